"""Jobs that the quickest model of averaged fields gets wrong, against the brute-force covariance."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from helpers import cap, dense_estimator, distance

import tomoqml as tq
from tomoqml._estimator import fidelity_ladder
from tomoqml._geometry.averaging.mean_response import QUICKEST
from tomoqml._qml.model_error import bandpower_biases
from validation.averaged import Truth, error_ratios
from validation.masks import with_holes

pytestmark = pytest.mark.filterwarnings("ignore:power from below the pixels")
MOST_BIAS, MOST_ERROR = 0.05, 0.02
BINS = tq.Bins([2, 6, 11])


def checkerboard(fine):
    x, y, _ = hp.pix2xyf(fine, np.arange(12 * fine**2))
    return (x + y) % 2 == 0


def spike(lmax, at, height=1e3):
    return 1 + height * (np.arange(lmax + 1) == at)


def falling(lmax):
    return 1 / (1 + np.arange(lmax + 1.0))


HOLED = with_holes(cap(32, 0.2), 0.1)
#: The mask, the nside, N_ell and the spectra.
JOBS = {
    "pure E": (HOLED, 8, 1e-6, {("p.E", "p.E"): falling(32)}),
    "noisier E": (HOLED, 8, 3e-5, {("p.E", "p.E"): falling(32)}),
    "pure E with a tail": (HOLED, 8, 1e-7, {("p.E", "p.E"): falling(95) * (np.arange(96) < 45)}),
    "peak": (checkerboard(16), 4, 1e-4, {("a", "a"): spike(47, 42)}),
    "peak in specks": (with_holes(cap(16, 0.9), 0.97), 4, 1e-4, {("a", "a"): spike(47, 42)}),
    "blue": (checkerboard(16), 4, 1e-3, {("a", "a"): falling(47) ** -2}),
    "ordinary": (HOLED, 8, 1e-3, {("a", "a"): falling(95)}),
}


@cache
def job(name):
    """The arguments of the estimator, the truth of its fields, and their true covariance."""
    mask, nside, level, spectra = JOBS[name]
    is_polarised = ("p.E", "p.E") in spectra
    noise = tq.WhiteNoise(level)
    field = tq.Field("ap"[is_polarised], mask, spin=2 * is_polarised, noise=noise, nside=nside)
    truth = Truth([field], [mask])
    covariance = truth.signal(spectra) + truth.noise([level * mask.size / (4 * np.pi)])
    return ([field], spectra, BINS), truth, covariance


def estimator(name, **keywords):
    fields, spectra, bins = job(name)[0]
    return dense_estimator(fields, spectra, bins, lmax=len(*spectra.values()) - 1, **keywords)


def largest_bias(name, qml):
    (_, spectra, _), truth, covariance = job(name)
    return np.abs(truth.biases(qml, spectra, covariance)).max()


def assert_right(name, qml):
    assert largest_bias(name, qml) < MOST_BIAS
    assert np.abs(error_ratios(qml, job(name)[2]) - 1).max() < MOST_ERROR


@pytest.mark.parametrize("name", JOBS)
def test_the_model_is_as_fine_as_the_job_needs(name):
    qml = estimator(name)
    assert_right(name, qml)
    assert (qml._solution.choice.fidelity == QUICKEST) == (name == "ordinary")


@pytest.mark.parametrize("keywords", [{"weights": "uniform"}, {"deproject_below": 2}])
def test_with_other_weights(keywords):
    assert_right("peak", estimator("peak", **keywords))


def test_a_large_job_keeps_its_gaussians_for_the_highest_multipoles(monkeypatch):
    monkeypatch.setattr(fidelity_ladder, "_SMALL_TABLES", 0)
    qml = estimator("pure E with a tail")
    assert qml._solution.problem.sky.small_scales.is_precise
    assert_right("pure E with a tail", qml)


@pytest.mark.filterwarnings("ignore:the model is far from the maps")
@pytest.mark.parametrize("name", ["pure E", "noisier E", "peak in specks"])
def test_the_quickest_model_is_biased_and_the_check_sees_it(name, monkeypatch):
    """Eight probes give a mean square to 50% even if it is that of one mode."""
    monkeypatch.setattr(fidelity_ladder, "MOST_BIAS", np.inf)
    qml = estimator(name)
    solution, bias = qml._solution, largest_bias(name, qml)
    measured = bandpower_biases(
        solution.problem, solution.moments, solution.solver.weigh, solution.statistics
    )
    assert bias > 0.1
    assert sum(measured) > bias / 2


@pytest.mark.parametrize("ell", [215, 250])
def test_a_peak_far_above_the_pixels_that_a_patterned_mask_folds_into_the_bands(ell):
    mask, spectra = checkerboard(96) & cap(96, 0.06), {("a", "a"): spike(287, ell)}
    field = tq.Field("a", mask, nside=8)
    truth, qml = Truth([field], [mask]), dense_estimator([field], spectra, tq.Bins([2, 17]))
    assert np.abs(truth.biases(qml, spectra, truth.signal(spectra))).max() < MOST_BIAS


@pytest.mark.parametrize(
    ("name", "solver"), [("pure E", "dense"), ("peak", "dense"), ("peak", "iterative")]
)
def test_a_saved_estimator_keeps_its_model(name, solver, tmp_path):
    fields, spectra, _ = job(name)[0]
    qml = estimator(name, solver=solver, **({"accuracy": 0.5} if solver == "iterative" else {}))
    maps = tq.simulate(fields, spectra, None, 1)
    qml.save(tmp_path / "qml.h5")
    assert qml._solution.choice.fidelity != QUICKEST
    assert distance(tq.load(tmp_path / "qml.h5").estimate(maps), qml.estimate(maps)) < 1e-6


@pytest.mark.parametrize("name", ["peak", "peak in specks"])
def test_a_workdir_keeps_only_the_model_that_was_accepted(name, tmp_path):
    """The quickest model of the first cannot be inverted, and that of the second is biased."""
    assert_right(name, estimator(name, workdir=tmp_path))
    assert len({each.parent for each in tmp_path.rglob("*.npy")}) == 1


def test_a_model_that_is_out_of_reach_is_refused_with_the_cause(monkeypatch):
    monkeypatch.setattr(fidelity_ladder, "MAX_ELL", 45)
    with pytest.raises(tq.InputError, match=r"of 'a' could bias the result by .* larger nside"):
        estimator("peak in specks")


def test_a_singular_covariance_is_still_refused_as_such():
    mask, cl = with_holes(cap(16, 0.2), 0.1), falling(47)
    fields = [tq.Field(name, mask, nside=4) for name in "ab"]
    with pytest.raises(tq.InputError, match="too little noise"):
        dense_estimator(fields, dict.fromkeys([("a", "a"), ("a", "b"), ("b", "b")], cl), BINS)


@pytest.mark.parametrize("name", ["pure E", "peak", "peak in specks"])
def test_the_pixel_likelihood_refines_its_model_when_a_theory_needs_that(name):
    (fields, spectra, _), truth, covariance = job(name)
    lmax = len(*spectra.values()) - 1
    maps = tq.simulate(fields, spectra, None, 1, lmax=lmax)
    d = truth.matrices[0] @ maps[fields[0].name].ravel()
    exact = -(d @ np.linalg.solve(covariance, d) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    likelihood = tq.PixelLikelihood(fields, maps, deproject_below=0, lmax=lmax)
    likelihood({pair: 1e-9 * cl for pair, cl in spectra.items()})
    assert likelihood._fidelity == QUICKEST
    assert likelihood(spectra) == pytest.approx(exact, abs=0.3)
