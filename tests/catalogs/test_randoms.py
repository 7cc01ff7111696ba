"""Counts against randoms, and samples that share objects."""

import numpy as np
import pytest
from helpers import assert_follows, cap

import tomoqml as tq
from tomoqml._core.errors import collected_warnings
from tomoqml._model.field import footprint_of
from tomoqml._model.noise import noise_as_arrays

MASK, BINS = cap(16, 0.6), tq.Bins.linear(2, 9, 4)
DEPTH = MASK * (1 + 0.5 * np.sin(np.arange(3072) / 200))


def variance_of(noise):
    return noise_as_arrays(noise)[0][1]


def test_the_formulas_with_weights():
    rng = np.random.default_rng(0)
    counts, randoms = rng.poisson(5, 192), 1 + rng.poisson(50, 192)
    field, delta = tq.overdensity(
        "g",
        2 * counts,
        None,
        4,
        squares=4 * counts,
        randoms=0.1 * randoms,
        random_squares=0.01 * randoms,
    )
    expected = randoms * counts.sum() / randoms.sum()
    np.testing.assert_allclose(delta, counts / expected - 1, atol=1e-12)
    np.testing.assert_allclose(variance_of(field.noise), 1 / expected + 1 / randoms)


def test_even_randoms_give_even_weights_and_an_edge_is_found():
    randoms = np.random.default_rng(1).poisson(30 * MASK)
    field, _ = tq.overdensity("g", randoms // 3, None, 4, randoms=randoms)
    means = footprint_of(field).means
    np.testing.assert_array_equal(means.fine_mask(), MASK)
    whole = np.repeat(means.coverage == 1, means.counts)
    assert np.mean(means.weights[whole] == np.median(means.weights[whole])) > 0.97


@pytest.mark.parametrize("has_randoms", [False, True])
def test_shot_noise_of_shared_objects_and_randoms_is_taken_off(has_randoms):
    """There is no signal, and the first sky's estimator serves all."""
    rng, maps, fields = np.random.default_rng(2), {"a": [], "b": []}, None
    for _ in range(300):
        both, own, other = (rng.poisson(share * DEPTH) for share in (12, 18, 8))
        seen = {"randoms": rng.poisson(40 * DEPTH)} if has_randoms else {"completeness": DEPTH}
        a, first = tq.overdensity("a", both + own, None, 4, **seen)
        b, second = tq.overdensity("b", both + other, None, 4, shared={a: both}, **seen)
        fields = fields or [a, b]
        maps["a"].append(first)
        maps["b"].append(second)
    assert_follows(tq.Estimator(fields, {}, BINS).estimate(maps), {})


def test_the_same_randoms_are_shared_unasked():
    rng = np.random.default_rng(3)
    randoms = rng.poisson(40 * DEPTH)
    a, _ = tq.overdensity("a", rng.poisson(20 * DEPTH), None, 4, randoms=randoms)
    counts = rng.poisson(20 * DEPTH)
    others = [
        tq.overdensity("b", counts, None, 4, randoms=randoms),
        tq.overdensity("b", counts, None, 4, randoms=randoms, shared={a: 0}),
        tq.overdensity("b", counts, None, 4, randoms=rng.poisson(40 * DEPTH)),
    ]
    with collected_warnings():
        empty = dict.fromkeys("ab", np.zeros(192))
        estimates = [tq.Estimator([a, b], {}, BINS).estimate(empty)["a", "b"] for b, _ in others]
    # With empty maps, an estimate is minus the noise: the area over the number of randoms, through the window.
    np.testing.assert_allclose(estimates[0], estimates[1])
    noise = 4 * np.pi * MASK.mean() / randoms.sum() / tq.pixel_window(4, 4)[4] ** 2
    assert estimates[0][0] == pytest.approx(-noise, rel=0.2)
    np.testing.assert_allclose(estimates[2], 0, atol=1e-12)


def test_a_subsample_in_a_smaller_area_shares_all_of_its_noise():
    counts, part = np.random.default_rng(4).poisson(30 * MASK), cap(16, 0.3)
    whole, _ = tq.overdensity("all", counts, MASK, 4)
    some, _ = tq.overdensity("some", counts * part, part, 4, shared={whole: counts * part})
    shared = variance_of(some.cross_noise["all"])[some.mask]
    np.testing.assert_allclose(shared, variance_of(whole.noise)[some.mask], rtol=0.02)


def test_objects_with_no_randoms_are_left_out_aloud():
    with pytest.warns(
        tq.AnalysisWarning, match="of the objects of field 'g' lie in pixels .* no randoms"
    ):
        field, _ = tq.overdensity("g", np.ones(3072), None, 4, randoms=20 * MASK)
    assert field.mask.mean() < 0.8


def test_bad_randoms_and_shares():
    a, _ = tq.overdensity("a", 5 * MASK, MASK, 4)
    for keywords, message in [
        ({"randoms": np.ones(768)}, "one map of one size"),
        ({"randoms": DEPTH}, "as random_squares"),
        ({"randoms": 0 * MASK}, "no randoms"),
        ({"randoms": MASK, "completeness": MASK}, "either a completeness"),
        ({"shared": {"a": 1}}, "the other Field itself"),
        ({"shared": {a: 6 * MASK}}, "at most"),
        ({"shared": {a: -1}}, "zero or more"),
        ({"shared": {tq.Field("t", a.mask): 1}}, "'t' was made otherwise"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            tq.overdensity("b", 5 * MASK, MASK, 4, **keywords)
