"""The direct solver where it is at home, and how `solver="auto"` chooses it."""

import tracemalloc

import healpy as hp
import numpy as np
import psutil
import pytest
from helpers import cap, distance, errors, predicted, table, two_fields

import tomoqml as tq
from tomoqml._solvers import direct_costs
from validation.averaged import averaging

ELL = np.arange(800.0)
CL = (ELL > 1) / (10 + ELL) ** 2
FIDUCIAL = {("g", "g"): CL, ("g", "s.E"): CL / 2, ("s.E", "s.E"): CL}
BINS = tq.Bins([50, 200, 350, 500])


def patch(degrees, nside=256, **keywords):
    mask = np.zeros(12 * nside**2, bool)
    mask[hp.query_disc(nside, hp.ang2vec(30, 10, lonlat=True), np.radians(degrees))] = True
    noise = tq.WhiteNoise(1e-6)
    return [
        tq.Field(name, mask, spin=spin, noise=noise, **keywords)
        for name, spin in (("g", 0), ("s", 2))
    ]


def test_auto_takes_the_direct_solver_for_a_small_patch_and_says_why():
    plan = tq.plan(patch(3.6), FIDUCIAL, BINS)
    assert plan.solver == "direct"
    assert "solver    direct, as the dense one would take about" in str(plan)
    assert plan.seconds < tq.plan(patch(3.6), FIDUCIAL, BINS, solver="dense").seconds / 30


def test_auto_takes_the_dense_solver_for_a_large_footprint_and_for_a_quick_job():
    fields = [tq.Field("g", cap(16, 0.5), noise=tq.WhiteNoise(1e-4))]
    assert tq.plan(fields, {("g", "g"): CL}, tq.Bins.linear(2, 40)).solver == "dense"
    fields, fiducial = two_fields()
    result = tq.Estimator(fields, fiducial, tq.Bins([2, 9])).estimate(
        tq.simulate(fields, fiducial, rng=1)
    )
    assert result.provenance["solver"] == "dense"
    assert "the direct one" in result.provenance["solver_reason"]


def test_auto_takes_whichever_fits():
    assert (
        tq.plan(
            patch(3.6),
            FIDUCIAL,
            BINS,
            memory=tq.plan(patch(3.6), FIDUCIAL, BINS).memory - 5 * 10**8,
        ).solver
        == "direct"
    )
    fields, bins = [tq.Field("g", cap(32, 0.9), noise=tq.WhiteNoise(1e-4))], tq.Bins([2, 20])
    cap_bytes = tq.plan(fields, {("g", "g"): CL}, bins, solver="dense").memory + 10**8
    assert (
        tq.plan(fields, {("g", "g"): CL}, bins, memory=cap_bytes).reason
        == "the direct one does not fit"
    )
    with pytest.raises(tq.InputError, match=r"needs .* of memory .* the dense solver"):
        tq.plan(fields, {("g", "g"): CL}, bins, memory=cap_bytes, solver="direct")


def test_if_neither_fits_the_refusal_gives_the_smaller_need():
    with pytest.raises(tq.InputError, match="The direct solver holds 7 matrices"):
        tq.plan(patch(3.6), FIDUCIAL, BINS, memory=psutil.Process().memory_info().rss + 2 * 10**8)


def test_the_plan_says_that_a_workdir_gets_no_checkpoints(tmp_path):
    assert "keeps no checkpoints" in str(tq.plan(patch(3.6), FIDUCIAL, BINS, workdir=tmp_path))


def test_the_windows_of_a_patch_hold_at_high_multipoles():
    """A map that is one healpy harmonic has estimates whose sum over m is that multipole's window."""
    fields, bins, ell = patch(4.0, 64), tq.Bins([20, 80, 140]), 150
    with pytest.warns(tq.AnalysisWarning):
        qml = tq.Estimator(fields, FIDUCIAL, bins, solver="direct")
        maps = np.zeros((2 * ell + 2, 3, 12 * 64**2))
        modes = [(0, 1.0)] + [(m, z / np.sqrt(2)) for m in range(1, ell + 1) for z in (1, -1j)]
        for out, (m, value) in zip(maps, modes, strict=False):
            alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
            alm[[0, 2], hp.Alm.getidx(ell, ell, m)] = value
            out[...] = hp.alm2map(alm, 64, lmax=ell)
        result = qml.estimate({"g": maps[:, 0], "s": maps[:, 1:]})
    found = (table(result)[:-1] - table(result)[-1]).sum(axis=0)
    sources = [("g", "g"), ("g", "s.B"), ("s.B", "s.B")]
    expected = [sum(result.window(pair, each)[:, ell] for each in sources) for pair in result.pairs]
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


def test_averaged_pixels_are_exact_whatever_their_small_scales():
    """The dense solver approximates these. The truth is the covariance of the fine map, averaged."""
    mask = cap(32, 0.05) & (np.random.default_rng(0).random(12 * 32**2) < 0.7)
    cl = 1 / (5 + ELL[:96]) * (1 + 20 * (np.abs(ELL[:96] - 70) < 2))
    field = tq.Field("g", mask, noise=tq.PixelNoise(0.5), nside=8)
    points = np.array(hp.pix2vec(32, np.flatnonzero(mask)))
    fine = np.polynomial.legendre.legval(points.T @ points, cl * (2 * ELL[:96] + 1) / (4 * np.pi))
    means = averaging(1.0 * mask, 8, 0)[0][:, mask]
    root = np.linalg.cholesky(means @ (fine + 0.5 * np.eye(len(fine))) @ means.T)
    maps = np.zeros((len(root), 768))
    maps[:, field.mask] = root.T * np.sqrt(len(root))
    qml = tq.Estimator([field], {("g", "g"): cl}, tq.Bins([2, 10, 18]), solver="direct", lmax=95)
    result = qml.estimate({"g": maps})
    shifts = table(result).mean(axis=0) - predicted(result, {("g", "g"): cl})
    assert np.abs(shifts / errors(result)).max() < 1e-8


@pytest.mark.long
def test_small_batches_give_the_same_answer_within_their_planned_memory(monkeypatch):
    fields, bins = patch(5.0, 64), tq.Bins([20, 80, 140])
    maps, keywords = (
        tq.simulate(fields, FIDUCIAL, rng=1),
        {"solver": "direct", "weights": "uniform"},
    )
    expected = tq.Estimator(fields, FIDUCIAL, bins, **keywords).estimate(maps)
    roomy = tq.plan(fields, FIDUCIAL, bins, **keywords).memory
    for name in ("PROCESS_BYTES", "THREAD_BYTES", "_BATCH_BYTES"):
        monkeypatch.setattr(direct_costs, name, 0)
    monkeypatch.setattr("tomoqml._runtime.resources.memory_taken", lambda: 0)
    plan = tq.plan(fields, FIDUCIAL, bins, **keywords)
    tracemalloc.start()
    result = tq.Estimator(fields, FIDUCIAL, bins, **keywords).estimate(maps)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert distance(result, expected) < 1e-10
    assert used < plan.memory < roomy


def test_it_works_in_double_precision_and_says_so():
    fields, fiducial = two_fields()
    maps, bins = tq.simulate(fields, fiducial, rng=1), tq.Bins([2, 9])
    single, double = (
        tq.Estimator(fields, fiducial, bins, solver="direct", precision=each).estimate(maps)
        for each in ("single", "double")
    )
    assert distance(single, double) == 0
    assert single.provenance["precision"] == "double"
