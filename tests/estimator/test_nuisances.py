"""Free noise levels and free power above the bands, against the textbook estimator."""

from itertools import pairwise

import numpy as np
import pytest
import textbook
from averaged_cases import AveragedCase
from helpers import (
    assert_follows,
    cap,
    distance,
    errors,
    exact_mean,
    matrix_distance,
    predicted,
    red,
    table,
    two_fields,
)
from random_cases import Case

import tomoqml as tq
from tomoqml._qml.extensions import noise_levels

# The random cases end their spectra early, and many can hardly tell their noise from signal.
pytestmark = pytest.mark.filterwarnings("ignore:the signal of field|the maps can hardly tell")
FIELDS, FIDUCIAL = two_fields(8)
BINS = tq.Bins.linear(2, 13, 3, shape=red(23))


def own_noise(case, field):
    inside = np.zeros(case.model.size)
    inside[case.model.slices[field]] = 1
    return case.noise * np.outer(inside, inside)


def random_case(seed):
    """A case with some kind of weights, its keywords, and the weight matrix of the textbook."""
    case = AveragedCase(seed) if seed % 5 == 4 else Case(seed, alike=seed % 5 == 3)
    keywords, inverted = {}, case.covariance()
    if seed % 5 == 1:
        keywords, inverted = {"weights": "uniform"}, np.eye(case.model.size)
    if seed % 5 == 2 and len(case.fields) > 1:
        field = np.repeat(range(len(case.fields)), [s.stop - s.start for s in case.model.slices])
        keywords, inverted = {"cross_only": True}, inverted * (field[:, None] == field)
    if seed % 5 == 3:
        solution = case.estimator(weights="decoupled")._solution
        mixing = solution.problem.mixing_of_values.toarray()
        return case, {"weights": "decoupled"}, mixing.T @ solution.solver.weigh(mixing)
    return case, keywords, case.model.weights(inverted, case.below)


@pytest.mark.parametrize("seed", range(1001, 1009))
@pytest.mark.parametrize("solver", ["dense", "direct"])
def test_free_noise_is_the_textbook_estimator_with_the_noise_as_a_derivative(
    solver, seed, monkeypatch
):
    monkeypatch.setattr(noise_levels, "_COLUMNS", 9 + seed % 7)
    case, keywords, m = random_case(seed)
    freed = [i for i in range(len(case.fields)) if i == 0 or case.rng.random() < 0.6]
    names = [case.fields[i].name for i in freed]
    qml = case.estimator(free_noise=names, solver=solver, **keywords)
    bands = case.reference(m=m).p
    reference = case.reference(m=m, derivatives=[*bands, *(own_noise(case, i) for i in freed)])
    reference.shape, size = (1, len(reference.p)), len(bands)
    result, covariance = qml.estimate(case.maps), reference.covariance()
    sigma = np.sqrt(covariance.diagonal())

    levels, level_errors = zip(*map(result.noise_level, names), strict=True)
    excess = np.transpose(levels) - 1 + reference.predict(case.fiducial)[0, size:]
    ours = np.column_stack([table(result).reshape(2, -1), excess])
    assert np.abs((ours - reference.estimate(case.maps)[:, 0]) / sigma).max() < 1e-7
    np.testing.assert_allclose(level_errors, sigma[size:], rtol=1e-7)
    assert matrix_distance(result.covariance(), covariance[:size, :size]) < 1e-7
    source = case.every[case.rng.integers(len(case.every))]
    windows = np.concatenate([result.window(pair, source) for pair in result.pairs])
    assert np.abs((windows - reference.window(source)[0, :size]) / sigma[:size, None]).max() < 1e-7
    if seed % 2:
        truth = case.spectra()
        expected = reference.covariance(case.model.signal(truth) + case.noise)
        assert matrix_distance(qml.covariance(truth), expected[:size, :size]) < 1e-7


@pytest.mark.parametrize("seed", range(1020, 1025))
def test_wrong_noise_and_wrong_power_above_the_bands_bias_nothing(seed):
    case, keywords, _ = random_case(seed)
    case.bins = tq.Bins.from_edges([case.bins.lmin, 4, 6])
    qml = case.estimator(pairs=None, free_noise=True, free_above=True, **keywords)
    factor = np.where(np.arange(case.lmax + 1) > 5, 1.5, 1)
    truth = {
        pair: cl * (factor if {pair, pair[::-1]} & set(qml.pairs) else 1)
        for pair, cl in case.fiducial.items()
    }
    noise = case.noise + 0.3 * sum(own_noise(case, i) for i in range(len(case.fields)))
    result = exact_mean(qml, case.model, case.model.signal(truth) + noise)
    for spectra in (truth, case.fiducial):
        bias = (table(result).mean(axis=0) - predicted(result, spectra)) / errors(result)
        assert np.abs(bias).max() < 1e-6
    level, error = result.noise_level(case.fields[0].name)
    assert level.mean() == pytest.approx(1.3, abs=1e-6 * error)
    # The windows hold for any other sky too.
    other = case.spectra()
    result = exact_mean(qml, case.model, case.model.signal(other) + case.noise)
    assert (
        np.abs((table(result).mean(axis=0) - predicted(result, other)) / errors(result)).max()
        < 1e-6
    )


@pytest.mark.parametrize("weights", ["optimal", "uniform"])
def test_the_scatter_is_the_stated_covariance(weights):
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, weights=weights, free_noise=True, free_above=True)
    result = qml.estimate(tq.simulate(FIELDS, FIDUCIAL, 2000, 1))
    assert_follows(result, FIDUCIAL)
    level, error = result.noise_level("b")
    assert level.std() == pytest.approx(error, rel=4 / np.sqrt(2 * 2000))
    assert matrix_distance(qml.covariance(FIDUCIAL), qml.covariance()) < 1e-8


def test_the_guards_lose_little_against_the_exact_statistics_of_the_stretches():
    qml, pair = tq.Estimator(FIELDS[:1], {("a", "a"): red(23)}, BINS, free_above=True), ("a", "a")
    model, ell = textbook.Model(FIELDS[:1], [23]), np.arange(24)
    noise = 2e-3 * 768 / (4 * np.pi) * np.eye(model.size)
    m = model.weights(model.signal({pair: red(23)}) + noise, 2)
    edges = [*BINS.edges[:-1], *qml._solution.problem.above.starts, 24]
    shapes = [red(23) * (ell >= lo) * (ell < hi) for lo, hi in pairwise(edges)]
    derivatives = [model.signal({pair: shape / shape[shape > 0].mean()}) for shape in shapes]
    exact = textbook.Estimator(model, {pair: red(23)}, noise, BINS, [pair], m, derivatives)
    ratio = np.sqrt(qml.covariance().diagonal() / exact.covariance().diagonal()[: len(BINS)])
    assert 1 - 1e-9 < ratio.min() <= ratio.max() < 1.01


def test_saving_and_rebinning_keep_the_free_amplitudes(tmp_path):
    keywords = {"free_noise": ["b"], "free_above": True}
    wide, maps = tq.Bins.from_edges([2, 8, 14], shape=red(23)), tq.simulate(FIELDS, FIDUCIAL, 3, 1)
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, **keywords)
    result, merged = qml.estimate(maps), qml.rebin(wide)
    for name, saved in (("result", result), ("estimator", qml), ("merged", merged)):
        saved.save(tmp_path / f"{name}.h5")
    for ours, expected in (
        (tq.load(tmp_path / "result.h5"), result),
        (tq.load(tmp_path / "estimator.h5").estimate(maps), result),
        (tq.load(tmp_path / "merged.h5").estimate(maps), merged.estimate(maps)),
        (result.rebin(wide), merged.estimate(maps)),
    ):
        assert distance(ours, expected) < 1e-9
        np.testing.assert_allclose(ours.noise_level("b")[0], expected.noise_level("b")[0])
    # The power in bands that are dropped from the top stays free.
    low = tq.Bins.from_edges([2, 5, 8], shape=red(23))
    for cut in (qml.rebin(low).estimate(maps), result.rebin(low)):
        ours, whole = (table(each) - predicted(each, each.fiducial) for each in (cut, result))
        np.testing.assert_allclose(ours, whole[..., :2], rtol=1e-6)
        np.testing.assert_allclose(errors(cut), errors(result)[:, :2])


def test_a_basis_and_single_precision_give_the_same_level():
    maps = tq.simulate(FIELDS, FIDUCIAL, None, 1)
    plain, with_basis, single = (
        tq.Estimator(FIELDS, FIDUCIAL, BINS, free_noise=True, **keywords).estimate(maps)
        for keywords in ({}, {"basis": tq.band_basis(FIELDS, BINS, 0)}, {"precision": "single"})
    )
    assert distance(with_basis, plain) < 1e-8
    assert distance(single, plain) < 0.01


def test_a_forecast_marginalises_them_as_a_fit_does():
    def model(amplitude):
        return {pair: amplitude * cl for pair, cl in FIDUCIAL.items()}

    keywords, truth = {"free_noise": True, "free_above": True}, {"amplitude": 1.0}
    result = tq.Estimator(FIELDS, FIDUCIAL, BINS, **keywords).estimate(
        tq.simulate(FIELDS, FIDUCIAL, None, 1)
    )
    found = tq.fit(tq.GaussianLikelihood(result), model, truth)
    assert tq.forecast(FIELDS, model, truth, BINS, **keywords).errors == pytest.approx(found.errors)


@pytest.mark.filterwarnings("error")
def test_noise_that_looks_like_the_signal_is_reported_with_its_cures():
    field = tq.Field("g", cap(16, 0.9), noise=tq.WhiteNoise(1e-3), nside=4)
    white, bins = {("g", "g"): np.full(48, 1e-3)}, tq.Bins.linear(2, 7, 3)
    with pytest.warns(tq.AnalysisWarning, match="hardly tell the noise of 'g'.*splits.*free_above"):
        tq.Estimator([field], white, bins, free_noise=True, free_above=True)
    # Here the noise is exactly a sum of the bands.
    field = tq.Field("g", cap(4, 0.2), noise=tq.SpectrumNoise(np.ones(12)))
    with pytest.warns(tq.AnalysisWarning, match="cannot be estimated"):
        qml = tq.Estimator([field], {("g", "g"): np.ones(12)}, tq.Bins([2, 12]), free_noise=True)
    with pytest.raises(tq.InputError, match="hardly tell the noise"):
        qml.estimate({"g": np.zeros(192)})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"free_noise": ["c"]}, "free_noise names 'c', which is no field"),
        ({"free_noise": 1.3}, "True, or names of fields"),
        ({"free_noise": ["quiet"]}, "'quiet' has none"),
        ({"free_above": "yes"}, "True or False"),
        ({"free_above": True, "basis": {}}, "leave out basis or free_above"),
    ],
)
def test_bad_options_are_named(keywords, message):
    fields = [*FIELDS, tq.Field("quiet", cap(8, 0.3))]
    with pytest.raises(tq.InputError, match=message):
        tq.plan(fields, FIDUCIAL | {("quiet", "quiet"): red(23)}, BINS, **keywords)


def test_a_level_that_was_not_free_is_not_made_up():
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, free_noise="a")
    result = qml.estimate(tq.simulate(FIELDS, FIDUCIAL, None, 1))
    assert all(isinstance(each, float) for each in result.noise_level("a"))
    with pytest.raises(tq.InputError, match=r"free_noise=\['b'\]"):
        result.noise_level("b")
