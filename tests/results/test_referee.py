"""What a referee asks of a result: templates, filtered maps, differences and mocks."""

import numpy as np
import pytest
import textbook
from helpers import (
    assert_follows,
    cap,
    distance,
    errors,
    mixed_spins,
    red,
    small_result,
    table,
    two_fields,
)
from random_cases import Case
from scipy import stats

import tomoqml as tq
from tomoqml._model.field import footprint_of


def template_columns(case):
    columns = []
    for field, kept, own in zip(case.fields, case.model.kept, case.model.slices, strict=True):
        for template in field.templates:
            columns.append(np.zeros(case.model.size))
            columns[-1][own] = template.ravel()[kept]
    return np.array(columns).T


@pytest.mark.parametrize(
    ("seed", "weights"), [(20, "optimal"), (21, "optimal"), (22, "decoupled"), (23, "uniform")]
)
def test_template_amplitudes_are_a_least_squares_fit_with_the_true_covariance(seed, weights):
    case = Case(seed, alike=weights == "decoupled")
    case.fields = [f.replace(templates=[*f.templates, case.maps[f.name][0]]) for f in case.fields]
    if weights == "decoupled":
        case.fields = [f.replace(templates=case.fields[0].templates) for f in case.fields]
    templates, c = template_columns(case), case.covariance()
    model = textbook.Model([f.replace(templates=[]) for f in case.fields], case.model.lmaxes)
    m = model.weights(c, case.below) if case.below else np.linalg.inv(c)
    best = np.linalg.inv(templates.T @ m @ templates)

    # An amplitude is linear in the data, so its filter follows from maps with one pixel each.
    unit = {
        f.name: footprint_of(f).maps_of(np.eye(len(c))[:, own])
        for f, own in zip(case.fields, model.slices, strict=True)
    }
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        result = case.estimator(weights=weights).estimate(unit)
    filters, sigma = map(
        np.hstack, zip(*(result.template_amplitudes(f.name) for f in case.fields), strict=True)
    )
    np.testing.assert_allclose(filters.T @ templates, np.eye(len(best)), atol=1e-9)
    np.testing.assert_allclose(sigma**2, np.diag(filters.T @ c @ filters), rtol=1e-8)
    if weights == "optimal":
        np.testing.assert_allclose(filters, m @ templates @ best, atol=1e-9)
    assert np.all(sigma**2 > best.diagonal() * (1 - 1e-8))


def test_a_template_that_others_add_up_to_has_no_amplitude(tmp_path):
    (a, b), fiducial = two_fields()
    first, second = np.random.default_rng(0).normal(size=(2, 192))
    fields = [a.replace(templates=[first, 2 * first, second, np.ones(192), 0 * first]), b]
    maps = tq.simulate(fields, fiducial, None, 1)
    maps["a"] += 50 * second + 7
    tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 2)).estimate(maps).save(tmp_path / "r.h5")
    result = tq.load(tmp_path / "r.h5")
    amplitudes, sigma = result.template_amplitudes("a")
    assert np.isnan(amplitudes).tolist() == np.isinf(sigma).tolist() == [1, 1, 0, 1, 1]
    assert amplitudes[2] == pytest.approx(50, abs=4 * sigma[2])
    with pytest.raises(tq.InputError, match="no amplitudes of templates of 'b'"):
        result.template_amplitudes("b")


@pytest.mark.parametrize(
    ("seed", "keywords"),
    [
        (20, {}),
        (21, {"weights": "uniform"}),
        (22, {"precision": "single"}),
        (24, {"weights": "decoupled"}),
    ],
)
def test_the_wiener_filter_is_the_conditional_mean_with_any_weights(seed, keywords):
    case = Case(seed, alike=keywords.get("weights") == "decoupled")
    maps = {name: stack[0] for name, stack in case.maps.items()}
    x = case.model.weights(case.covariance(), case.below) @ case.model.vectors(maps)[0]
    qml = case.estimator(**keywords)
    ours, fiducial = qml.wiener_filter(maps), qml.estimate(maps).fiducial
    for field in case.fields:
        for name in field.components:
            expected = sum(
                fiducial[name, other][ell]
                * (case.model.modes(other, ell) @ x)
                @ textbook.harmonics(field.nside, 0, ell)[0]
                for other in case.components
                for ell in range(min(3 * field.nside, case.model.lmax + 1))
            )
            np.testing.assert_allclose(ours[name], expected, atol=1e-6 * np.abs(expected).max())
    assert len(ours.plot().axes) == 2 * len(case.components)


def two_views(spin):
    """One sky through two beams and masks, with noise that is partly shared."""
    ell, cl = np.arange(12), red(11)
    fields = [
        tq.Field(
            "v", cap(4, 0.8), spin=spin, noise=tq.WhiteNoise(2e-3), beam=np.exp(-0.004 * ell**2)
        ),
        tq.Field(
            "w",
            cap(4, 0.7, (1, 0, 0.3)),
            spin=spin,
            noise=tq.WhiteNoise(4e-3),
            cross_noise={"v": tq.WhiteNoise(1e-3)},
        ),
    ]
    parts = [".E", ".B"] if spin else [""]
    return fields, {(a + p, b + p): cl for a, b in ("vv", "vw", "ww") for p in parts}


@pytest.mark.parametrize("spin", [0, 2])
def test_a_difference_follows_its_covariance_and_shows_what_the_fields_do_not_share(spin, tmp_path):
    fields, fiducial = two_views(spin)
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4))
    null = qml.estimate(tq.simulate(fields, fiducial, 3000, 1)).difference("v", "w")
    assert_follows(null, {})
    assert not np.any(list(null.fiducial.values()))
    v, w, (first, *_) = fields[0].components[0], fields[1].components[0], null.pairs
    assert np.all(
        null.error(*first) < 0.3 * qml.estimate(tq.simulate(fields, fiducial, None, 1)).error(v, v)
    )

    extra = 2e-3 * red(11, 0.5)
    truth = fiducial | {
        (v, v): red(11) + extra / 4,
        (w, w): red(11) + extra / 4,
        (v, w): red(11) - extra / 4,
    }
    whole = qml.estimate(tq.simulate(fields, truth, None, 2))
    change = {pair: whole.predict(truth)[pair] - whole.predict(fiducial)[pair] for pair in truth}
    found = whole.difference("v", "w")
    np.testing.assert_allclose(
        found.predict({first: extra})[first],
        change[v, v] + change[w, w] - 2 * change[v, w],
        rtol=1e-7,
    )
    found.save(tmp_path / "null.h5")
    assert distance(tq.load(tmp_path / "null.h5"), found) < 1e-9
    np.testing.assert_allclose(table(whole.difference("w", "v")), table(found), rtol=1e-7)


def test_differences_that_mean_nothing_are_refused():
    fields, fiducial = mixed_spins()
    maps, bins = tq.simulate(fields, fiducial, None, 1), tq.Bins.linear(2, 9, 4)
    result = tq.Estimator(fields, fiducial, bins, cross_only=True).estimate(maps)
    for names, message in (
        ["as", "of one spin"],
        ["aa", "two different"],
        ["ab", "not estimated"],
        ["ax", "no field"],
    ):
        with pytest.raises(tq.InputError, match=message):
            result.difference(*names)


def with_skewed_mocks():
    fields, fiducial = two_fields()
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 2), free_noise="a", free_above=True)
    maps = {
        name: each + 0.05 * each**2 for name, each in tq.simulate(fields, fiducial, 61, 1).items()
    }
    return (
        qml,
        fiducial,
        *({name: each[part] for name, each in maps.items()} for part in (0, slice(1, None))),
    )


@pytest.mark.filterwarnings("ignore:the maps can hardly tell")
def test_mocks_give_the_covariance_and_the_mean_through_files_and_rebinning(tmp_path):
    qml, fiducial, data, mock_maps = with_skewed_mocks()
    result, mocks = qml.estimate(data), qml.estimate(mock_maps)
    sample = np.cov(table(mocks).reshape(60, -1).T)
    np.testing.assert_allclose(result.with_mocks(mocks).covariance(), sample, rtol=1e-9)
    np.testing.assert_array_equal(table(result.with_mocks(mocks)), table(result))

    shifted = result.with_mocks(mocks, fiducial)
    np.testing.assert_allclose(errors(shifted).ravel() ** 2, sample.diagonal() * 61 / 60)
    offset = table(mocks).mean(axis=0) - list(result.predict(fiducial).values())
    np.testing.assert_allclose(table(shifted), table(result) - offset)
    singly = [qml.estimate({k: v[i] for k, v in mock_maps.items()}) for i in range(60)]
    assert distance(result.with_mocks(singly, fiducial), shifted) < 1e-9

    shifted.save(tmp_path / "r.h5")
    wide, loaded = tq.Bins.from_edges([2, 6, 10]), tq.load(tmp_path / "r.h5")
    assert (
        distance(loaded.rebin(wide), result.rebin(wide).with_mocks(mocks.rebin(wide), fiducial))
        < 1e-8
    )
    assert "errors from 60 mocks" in repr(loaded)
    null = (table(mocks)[:, 0] - 2 * table(mocks)[:, 1] + table(mocks)[:, 2]).std(axis=0, ddof=1)
    np.testing.assert_allclose(errors(result.with_mocks(mocks).difference("a", "b"))[0], null)


def test_mocks_that_cannot_serve_are_refused():
    result, mocks = small_result(), small_result(n=10)
    with pytest.raises(
        tq.InputError, match=r"10 mocks cannot give the covariance of 12 .* at least 15"
    ):
        tq.GaussianLikelihood(result.with_mocks(mocks))
    with pytest.raises(tq.InputError, match="10 mocks cannot give the covariance of 12"):
        tq.WishartLikelihood(result.with_mocks(mocks))
    for others, message in [
        (mocks.rebin(tq.Bins.linear(2, 9, 4)), "same estimator"),
        (table(mocks), "takes results"),
        ([result] * 5, "all the same"),
        ([], "0 mocks"),
        (mocks.with_mocks(mocks), "added once"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            result.with_mocks(others)


def test_chi_squared_is_the_plain_one_and_so_is_its_probability_with_many_modes():
    result, pairs = small_result(n=3), [("b", "a"), ("b", "b")]
    kept = np.arange(4, 12)
    rest = {("a", "a"): result.fiducial["a", "a"]}
    residuals = (table(result) - list(result.predict(rest).values())).reshape(3, -1)[:, kept]
    expected = np.sum(
        residuals @ np.linalg.inv(result.covariance()[np.ix_(kept, kept)]) * residuals, axis=1
    )
    np.testing.assert_allclose(tq.chi_squared(result, 0, pairs=pairs).value, expected)
    np.testing.assert_allclose(
        tq.chi_squared(result).value, -2 * tq.GaussianLikelihood(result)(result.fiducial)
    )
    with pytest.raises(tq.InputError, match="or 0 for a null test"):
        tq.chi_squared(result, 1)

    fields, fiducial = (
        [tq.Field("a", np.ones(768), noise=tq.WhiteNoise(1e-3))],
        {("a", "a"): red(23)},
    )
    qml = tq.Estimator(fields, fiducial, tq.Bins.from_edges([2, 16, 23]))
    found = tq.chi_squared(qml.estimate(tq.simulate(fields, fiducial, 20, 1)))
    # With 250 modes a band, the variance is 2.4% above that of a chi-squared.
    np.testing.assert_allclose(found.probability, stats.chi2(2).sf(found.value), atol=0.01)
