"""The iterative estimator against the dense one. `python -m validation iterative` does so on many more."""

import numpy as np
import pytest
from helpers import cap, errors, matrix_distance, red, table, two_fields

import tomoqml as tq
from tomoqml._core.errors import collected_warnings
from tomoqml._solvers.iterative import schedule
from tomoqml._solvers.iterative.costs import IterativeCosts
from validation.iterative import KINDS, Comparison

BINS = tq.Bins.linear(2, 9, 4)
ROUGHLY = {"solver": "iterative", "accuracy": 0.3}


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_the_dense_solver_within_what_it_reports(kind):
    found = Comparison.at_random(kind, seed=0, nside=4).agreement(seed=0, accuracy=0.3)
    assert found.stated.max() <= 0.3
    assert found.stated_errors.max() <= 0.03
    assert np.abs(found.shifts / found.stated).max() < 4
    assert np.abs(found.predictions).max() < 4 * 0.3
    # An error bar that is exact but for the tolerance of the solves is off by a few times its square.
    assert np.all(np.abs(found.errors) < 4 * found.stated_errors + 0.01)


def test_the_scatter_over_seeds_is_what_it_reports_and_the_covariance_includes_it():
    """With 12 seeds and 4 bands, a root mean square is known to 10%."""
    job = (
        [tq.Field("g", cap(8, 0.5), noise=tq.WhiteNoise(1e-2))],
        {("g", "g"): red(23)},
        tq.Bins.linear(8, 23, 4),
    )
    maps = tq.simulate(*job[:2], None, 1)
    exact = tq.Estimator(*job, deproject_below=2).estimate(maps)
    results = [
        tq.Estimator(*job, deproject_below=2, seed=seed, **ROUGHLY).estimate(maps)
        for seed in range(12)
    ]
    stated, stated_errors = (
        np.array([each.provenance["monte_carlo"][name] for each in results])
        for name in ("bandpowers", "errors")
    )
    shifts = np.array([(table(each) - table(exact))[0] for each in results]) / errors(exact)
    changes = (
        np.array([errors(each)[0] for each in results]) / errors(exact) / np.hypot(1, stated) - 1
    )
    assert np.sqrt(np.mean(shifts**2) / np.mean(stated**2)) == pytest.approx(1, abs=0.35)
    assert np.sqrt(np.mean(changes**2) / np.mean(stated_errors**2)) == pytest.approx(1, abs=0.35)
    assert abs(changes.mean()) < 4 * stated_errors.mean() / np.sqrt(changes.size)


@pytest.fixture(scope="module")
def pair():
    fields, fiducial = two_fields()
    fields[0] = tq.Field("a", fields[0].mask, noise=fields[0].noise, templates=[np.arange(192) % 5])
    maps = tq.simulate(fields, fiducial, None, 1)
    return (
        maps,
        tq.Estimator(fields, fiducial, BINS),
        tq.Estimator(fields, fiducial, BINS, **ROUGHLY),
    )


def test_a_spectrum_of_the_bands_own_shape_is_not_biased_by_the_probes(pair):
    result = pair[2].estimate(pair[0])
    rest = {key: cl * (np.arange(12) > 9) for key, cl in result.fiducial.items()}
    steps = {key: cl + np.repeat([0, 1.0, 3.0, 0], [2, 4, 4, 2]) for key, cl in rest.items()}
    for predicted in result.predict(steps).values():
        np.testing.assert_allclose(predicted, [1, 3], atol=1e-10)


def test_the_windows_of_an_averaged_field_reach_through_its_tail():
    """A sum over a window is known about as well as F, which is to 2%."""
    mask = cap(16, 0.8) & (np.arange(3072) % 7 > 0)
    job = (
        [tq.Field("g", mask, noise=tq.WhiteNoise(1e-4), nside=2)],
        {("g", "g"): red(47)},
        tq.Bins([2, 6]),
    )
    maps, above = tq.simulate(*job[:2], None, 1), {("g", "g"): 1.0 * (np.arange(48) > 5)}
    with collected_warnings():  # of aliasing
        exact, ours = (
            tq.Estimator(*job, solver=solver).estimate(maps).predict(above)["g", "g"]
            for solver in ("dense", "iterative")
        )
    assert ours == pytest.approx(exact, rel=4 * 0.02)


def test_what_needs_no_traces_is_as_exact_as_the_solves(pair):
    maps, dense, iterative = pair
    ours, theirs = iterative.estimate(maps), dense.estimate(maps)
    assert (ours.chi2, ours.dof) == pytest.approx((theirs.chi2, theirs.dof), rel=1e-4)
    np.testing.assert_allclose(
        ours.template_amplitudes("a"), theirs.template_amplitudes("a"), rtol=1e-5
    )
    for name, filtered in iterative.wiener_filter(maps).items():
        np.testing.assert_allclose(filtered, dense.wiener_filter(maps)[name], atol=1e-6)


def test_the_covariance_under_another_truth(pair):
    truth = {("a", "a"): 3 * red(11), ("b", "b"): red(11, 1)}, {"a": tq.WhiteNoise(1e-2)}
    # Beside 4 sigma of a variance, it includes the scatter of the estimates.
    assert (
        matrix_distance(pair[2].covariance(*truth), pair[1].covariance(*truth)) < 8 * 0.03 + 0.3**2
    )


def test_merged_bands_keep_the_accuracy(pair):
    ours, theirs = (each.rebin(tq.Bins([2, 10])).estimate(pair[0]) for each in (pair[2], pair[1]))
    assert np.abs((table(ours) - table(theirs)) / errors(theirs)).max() < 4 * 0.3
    np.testing.assert_allclose(errors(ours), errors(theirs), rtol=4 * 0.03 + 0.3**2 / 2)


BRIGHT = [tq.Field("g", cap(8, 0.5), noise=tq.WhiteNoise(1e-2))], {("g", "g"): red(23)}


@pytest.mark.filterwarnings("ignore:the model is far from the maps")
@pytest.mark.parametrize("edges", [[2, 13, 24], [8, 16, 24]])
def test_the_accuracy_holds_for_maps_far_from_the_fiducial(edges, tmp_path):
    """Unrefined, the probes would move these estimates by tens of sigmas."""
    job, maps = (*BRIGHT, tq.Bins(edges)), {"g": 10 * tq.simulate(*BRIGHT, None, 1)["g"]}
    exact, qml = tq.Estimator(*job).estimate(maps), tq.Estimator(*job, **ROUGHLY)
    qml.save(tmp_path / "estimator.h5")
    for each in (qml, tq.load(tmp_path / "estimator.h5")):
        result = each.estimate(maps)
        assert np.abs((table(result) - table(exact)) / errors(exact)).max() < 3 * 0.3
        assert each.estimate(maps).provenance["monte_carlo"] == result.provenance["monte_carlo"]


def test_maps_that_follow_the_fiducial_take_no_more_probes():
    qml = tq.Estimator(*BRIGHT, tq.Bins([2, 13, 24]), **ROUGHLY)
    before = qml.covariance()
    qml.estimate(tq.simulate(*BRIGHT, 20, 1))
    assert np.array_equal(qml.covariance(), before)


def test_maps_that_need_too_many_probes_are_refused_and_the_estimator_is_kept(monkeypatch):
    monkeypatch.setattr(IterativeCosts, "most_probes", lambda self, resources: 50)
    qml, maps = (
        tq.Estimator(*BRIGHT, tq.Bins([2, 13, 24]), **ROUGHLY),
        tq.simulate(*BRIGHT, None, 1),
    )
    before = qml.estimate(maps)
    with pytest.raises(tq.InputError, match=r"so far from the fiducial.*units.*iterate"):
        qml.estimate({"g": 1e3 * maps["g"]})
    assert np.array_equal(table(qml.estimate(maps)), table(before))


def test_an_iteration_with_no_theory_converges_to_that_of_the_dense_solver():
    fields, bins = [tq.Field("g", cap(8, 0.8), noise=tq.WhiteNoise(1e-3))], tq.Bins.linear(4, 19, 8)
    maps = tq.simulate(fields, {("g", "g"): red(23)}, None, 1)
    exact, ours = (tq.iterate(fields, maps, bins, **more) for more in ({}, ROUGHLY))
    assert ours.converged
    assert ours.result.provenance["accuracy"] == 0.3
    assert np.abs((table(ours.result) - table(exact.result)) / errors(exact.result)).max() < 4 * 0.3


def test_bands_that_couple_strongly_get_closer_solves():
    """Their probes are exact, so any error of the error bars is that of the tolerance."""
    job = (
        [tq.Field("g", cap(4, 0.5), noise=tq.WhiteNoise(1e-4))],
        {("g", "g"): red(11)},
        tq.Bins.linear(2, 7),
    )
    maps = tq.simulate(*job[:2], None, 1)
    exact, ours = (
        tq.Estimator(*job, **more).estimate(maps) for more in ({}, {"solver": "iterative"})
    )
    scatter = ours.provenance["monte_carlo"]
    change = errors(ours) / np.hypot(1, scatter["bandpowers"]) / errors(exact) - 1
    assert np.all(np.abs(change) < 4 * np.array(scatter["errors"]) + 0.002)


def test_bands_that_no_probes_could_tell_apart_are_refused():
    fields, bins = [tq.Field("g", cap(4, 0.03), noise=tq.WhiteNoise(1e-3))], tq.Bins.linear(2, 11)
    with pytest.raises(tq.InputError, match=r"Fisher matrix is singular.*use bands of width"):
        tq.Estimator(fields, {("g", "g"): red(11)}, bins, **ROUGHLY)


def test_a_noise_level_that_no_probes_could_tell_from_the_bands_is_refused(monkeypatch):
    monkeypatch.setattr("tomoqml._solvers.iterative.sampling._ANYWAY", 30)
    fields = [tq.Field("g", cap(4, 0.3), noise=tq.WhiteNoise(1e-3))]
    with pytest.raises(tq.InputError, match=r"singular.*leave out free amplitudes"):
        tq.Estimator(
            fields, {("g", "g"): red(30)}, tq.Bins([2, 16, 31]), lmax=30, free_noise=True, **ROUGHLY
        )


def test_samples_go_to_the_kinds_that_need_them():
    variances, most = (
        np.array([[40.0, 0], [0, 0], [0, 400], [50, 50]]),
        np.array([1e9, 1e9, 16, np.inf]),
    )
    counts = schedule.counts_needed(variances, np.array([2, 2, 2, 20]), most, np.ones(4))
    assert counts[1:3].tolist() == [2, 16]
    assert 0.75 < 40 / counts[0] + 50 / counts[3] <= 1
