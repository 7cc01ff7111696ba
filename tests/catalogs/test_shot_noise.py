"""The shot noise of weighted counts, and that which samples and randoms share, against the objects themselves."""

import healpy as hp
import numpy as np
import pytest
from scipy import sparse

import tomoqml as tq
from tomoqml._catalogs.shared_objects import with_shared_randoms
from tomoqml._model.field import footprint_of
from tomoqml._model.noise import noise_as_arrays, terms_of

X, Y, Z = hp.pix2vec(16, np.arange(3072))
EVEN, ROUGH = np.ones(3072), np.random.default_rng(0).uniform(0.5, 1.5, 3072)
WAVY = 1 + 0.6 * np.sin(5 * Z)


def variance_of(noise):
    return noise_as_arrays(noise)[0][1]


def weighted_counts(density, weight, rng):
    """Return the sums of w and w^2, for weights that scatter by 30% about a map."""
    places = np.repeat(np.arange(3072), rng.poisson(density))
    weights = weight[places] * rng.lognormal(-0.045, 0.3, places.size)
    return np.bincount(places, weights, 3072), np.bincount(places, weights**2, 3072)


@pytest.mark.parametrize("weight", [1 + (X > 0), ROUGH, WAVY])
def test_weights_that_objects_and_randoms_both_carry_cancel(weight):
    counts = np.random.default_rng(1).poisson(200, 3072)
    randoms = {"randoms": 1e6 * weight, "random_squares": 1e6 * weight**2}
    field, _ = tq.overdensity("g", counts * weight, None, 16, squares=counts * weight**2, **randoms)
    ratios = 200 * variance_of(field.noise)
    assert ratios.mean() == pytest.approx(1, abs=4 / np.sqrt(counts.sum()))
    assert ratios.std() < 0.02


@pytest.mark.parametrize("density", [0.5, 5])
@pytest.mark.parametrize(("depth", "weight"), [(EVEN, EVEN), (EVEN, 1 + (X > 0)), (WAVY, 1 / WAVY)])
def test_the_noise_of_sparse_weighted_samples_is_unbiased(density, depth, weight):
    """The statistic is what an estimator that the noise dominates leaves of that noise."""
    rng, left = np.random.default_rng(2), []
    for _ in range(20):
        counts, squares = weighted_counts(density * depth, weight, rng)
        field, delta = tq.overdensity(
            "g", counts, None, 16, squares=squares, completeness=depth * weight
        )
        variance = variance_of(field.noise)
        left.append(np.sum((delta**2 - variance) / variance**2) / np.sum(1 / variance))
    assert abs(np.mean(left)) < 4 * np.std(left) / np.sqrt(20) < 0.04


def test_objects_that_are_shared_in_half_of_the_sky():
    rng, share = np.random.default_rng(3), 0.8 * (X > 0)
    both, first, second = (rng.poisson(50 * each) for each in (share, 1 - share, 1 - share))
    weight = 1 + (Z > 0)
    a, _ = tq.overdensity("a", both + first, None, 8)
    keywords = {"completeness": weight, "shared": {a: both * weight}}
    counts = (both + second) * weight
    b, _ = tq.overdensity("b", counts, None, 8, squares=counts * weight, **keywords)
    correlation, (x, _, z) = 200 * variance_of(b.cross_noise["a"]), hp.pix2vec(8, np.arange(768))
    for half in z > 0.2, z < -0.2:
        assert correlation[half & (x > 0.3)].mean() == pytest.approx(0.8, abs=0.02)
        assert correlation[half & (x < -0.3)].mean() < 0.02


def test_squares_that_are_not_those_of_the_counts():
    with pytest.raises(tq.InputError, match="squares must be above zero wherever"):
        tq.overdensity("g", EVEN, None, 4, squares=1.0 * (X > 0))


# Randoms lie in the pixels of nside 128. A case gives the weights of each in two fields, from its place and its lot.
FINE = hp.pix2vec(128, np.arange(12 * 128**2))
HOLES = np.random.default_rng(4).random((2, 12 * 64**2))[:, hp.vec2pix(64, *FINE)] > 0.04
DEPTH = np.random.default_rng(5).uniform(0.3, 1.7, 12 * 32**2)[hp.vec2pix(32, *FINE)]
CASES = {
    "two footprints": lambda p, lot: (FINE[2][p] > -0.5, FINE[0][p] < 0.7),
    "holes of their own": lambda p, lot: HOLES[:, p],
    "holes and weights": lambda p, lot: (HOLES[0, p] * (0.5 + lot), HOLES[1, p]),
    "weights by position": lambda p, lot: (1 + 0 * lot, DEPTH[p]),
    "partly shared": lambda p, lot: (lot < 0.7, lot > 0.3),
    "a subset": lambda p, lot: (lot < 1, lot < 0.3),
    "shared in the north": lambda p, lot: (lot < 0.5, (lot < 0.5) == (FINE[2][p] > 0)),
    "independent": lambda p, lot: (lot < 0.5, lot > 0.5),
    "independent and reweighted": lambda p, lot: (lot < 0.5, (lot > 0.5) * DEPTH[p]),
}


def correlations(case, density, nsides):
    """Return the modelled and the true correlation of two fields' randoms, as their spectra feel it."""
    rng = np.random.default_rng(6)
    places = np.repeat(np.arange(DEPTH.size), rng.poisson(density / 16 * DEPTH))
    weights = [1.0 * each for each in CASES[case](places, rng.random(places.size))]
    fields, rows, precisions = [], [], []
    for name, w, (nside, fine) in zip("ab", weights, nsides, strict=True):
        small, large = (hp.vec2pix(each, *FINE)[places] for each in (fine, nside))
        sums, squares = (np.bincount(small, each, 12 * fine**2) for each in (w, w**2))
        keywords = {"squares": squares, "randoms": sums, "random_squares": squares}
        fields.append(tq.overdensity(name, sums, None, nside, **keywords)[0])
        matrix = sparse.csr_array((w, (large, np.arange(w.size))))[np.flatnonzero(fields[-1].mask)]
        rows.append(sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix)
        precisions.append(1 / rows[-1].power(2).sum(axis=1))
    a, b = with_shared_randoms(fields)
    true = rows[0] @ rows[1].T
    ours = 0 * true
    if b.cross_noise:
        ours = terms_of(b.cross_noise["a"], footprint_of(a), footprint_of(b))[0].local
    norm = np.sqrt(precisions[0].sum() * precisions[1].sum())
    return [precisions[0] @ each @ precisions[1] / norm for each in (ours, true)]


@pytest.mark.parametrize("density", [1, 30])
@pytest.mark.parametrize("case", CASES)
def test_shared_randoms_are_measured_and_a_common_selection_is_not(case, density):
    """A correlation from 9,000 contrasts has an error of about 0.01."""
    ours, true = correlations(case, density, [(8, 32), (8, 32)])
    assert ours == pytest.approx(true, abs=0.04 if true else 0)


@pytest.mark.parametrize("nsides", [[(8, 64), (8, 32)], [(8, 32), (4, 64)], [(16, 64), (8, 8)]])
def test_randoms_at_two_nsides(nsides):
    ours, true = correlations("two footprints", 10, nsides)
    assert ours == pytest.approx(true, abs=0.04)


def test_a_saved_estimator_keeps_the_noise_between_two_nsides(tmp_path):
    rng = np.random.default_rng(7)
    randoms = rng.poisson(20, 3072)
    made = [
        tq.overdensity(name, rng.poisson(20, 3072), None, nside, randoms=randoms)
        for name, nside in [("a", 2), ("b", 4)]
    ]
    qml = tq.Estimator([field for field, _ in made], {}, tq.Bins([2, 5]))
    qml.save(tmp_path / "qml.h5")
    again = tq.Estimator(tq.load(tmp_path / "qml.h5").fields, {}, tq.Bins([2, 5]))
    assert again.fields[1].cross_noise
    np.testing.assert_allclose(again.covariance(), qml.covariance(), rtol=1e-8)
