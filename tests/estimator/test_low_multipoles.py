"""By default the monopole and the dipole are removed, and the rest below the bands is marginalised."""

import numpy as np
import pytest
import textbook
from helpers import (
    assert_follows,
    cap,
    distance,
    errors,
    exact_mean,
    matrix_distance,
    mixed_spins,
    red,
    table,
)

import tomoqml as tq

PAIR = ("a", "a")


def scalar(fraction, **keywords):
    return [tq.Field("a", cap(8, fraction), noise=tq.WhiteNoise(1e-5), **keywords)]


def noise_of(model):
    return 1e-5 * 768 / (4 * np.pi) * np.eye(model.size)


def test_it_is_the_textbook_estimator_with_more_bands_below():
    fields, fiducial = scalar(0.7), {PAIR: red(23)}
    model, maps = textbook.Model(fields, [23]), tq.simulate(fields, fiducial, 2, 1)
    result = tq.Estimator(fields, fiducial, tq.Bins([12, 16, 20], shape=red(23))).estimate(maps)
    m = model.weights(model.signal(fiducial) + noise_of(model), 2)
    bins = tq.Bins([2, 6, 10, 12, 16, 20], shape=red(23))
    reference = textbook.Estimator(model, fiducial, noise_of(model), bins, [PAIR], m)
    assert np.abs((table(result) - reference.estimate(maps)[..., 3:]) / errors(result)).max() < 1e-6
    assert matrix_distance(result.covariance(), reference.covariance()[3:, 3:]) < 1e-6


def test_the_first_band_of_a_patch_is_as_good_as_with_a_free_band_below():
    field = tq.Field("p", cap(8, 0.15), spin=2, noise=tq.WhiteNoise(1e-6))
    fiducial = {("p.E", "p.E"): np.full(24, 2e-4), ("p.B", "p.B"): np.full(24, 2e-6)}
    default, free, deprojected = (
        tq.Estimator([field], fiducial, tq.Bins(edges), **keywords).covariance().diagonal()
        for edges, keywords in (
            ([8, 15, 22], {}),
            ([2, 8, 15, 22], {}),
            ([8, 15, 22], {"deproject_below": 8}),
        )
    )
    assert np.sqrt(default.reshape(3, 2) / free.reshape(3, 3)[:, 1:]).max() < 1.2
    assert np.sqrt(deprojected / default).max() > 10


def test_wrong_power_below_the_bands_and_any_dipole_leave_no_bias():
    fields, ell = scalar(0.3), np.arange(24)
    model, truth = textbook.Model(fields, [23]), red(23) * np.where(ell < 10, 3, 1)
    truth[:2] = 1e4
    covariance, shifts = model.signal({PAIR: truth}) + noise_of(model), []
    for keywords in ({}, {"deproject_below": 2}):
        qml = tq.Estimator(fields, {PAIR: red(23)}, tq.Bins([10, 15, 20]), **keywords)
        result = exact_mean(qml, model, covariance)
        bias = result[PAIR].mean(axis=0) - result.predict({PAIR: red(23)})[PAIR]
        shifts.append(np.abs(bias / result.error(*PAIR)).max())
    assert shifts[0] < 1e-6 and shifts[1] > 0.3


@pytest.mark.parametrize(("start", "missing"), [(10, 0), (6, 0), (10, np.nan)])
def test_power_that_a_late_fiducial_lacks_leaves_no_bias_and_honest_errors(
    start, missing, caplog, tmp_path
):
    fields, truth = scalar(0.4), {PAIR: red(23)}
    fiducial = {PAIR: np.where(np.arange(24) < start, missing, red(23))}
    tq.Estimator(fields, fiducial, tq.Bins([10, 15, 20])).save(tmp_path / "qml.h5")
    assert f"the fiducial of 'a' starts at ell {start}" in caplog.text
    qml, model = tq.load(tmp_path / "qml.h5"), textbook.Model(fields, [23])
    result = exact_mean(qml, model, model.signal(truth) + noise_of(model))
    bias = result[PAIR].mean(axis=0) - result.predict(truth)[PAIR]
    assert np.abs(bias / result.error(*PAIR)).max() < 1e-6
    assert_follows(qml.estimate(tq.simulate(fields, truth, 1000, 1)), truth)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_beam_that_passes_nothing_below_the_bands_costs_nothing(solver):
    fields, bins = scalar(0.6, beam=np.arange(24) >= 10), tq.Bins([10, 15, 20])
    default = tq.Estimator(fields, {PAIR: red(23)}, bins, solver=solver)
    held = tq.Estimator(fields, {PAIR: red(23)}, bins, deproject_below=2)
    assert matrix_distance(default.covariance(), held.covariance()) < 0.06


def test_the_iterative_solver_marginalises_alike():
    (fields, fiducial), bins = mixed_spins(), tq.Bins([5, 7, 10])
    maps = tq.simulate(fields, fiducial, 3, 1)
    dense, iterative = (
        tq.Estimator(fields, fiducial, bins, solver=solver).estimate(maps)
        for solver in ("dense", "iterative")
    )
    assert np.sqrt(np.mean(((table(iterative) - table(dense)) / errors(dense)) ** 2)) < 0.13
    assert np.abs(errors(iterative) / errors(dense) - 1).max() < 0.04


@pytest.mark.parametrize("keywords", [{}, {"free_above": True, "free_noise": ["b"]}])
def test_saving_and_rebinning_keep_the_buffers(keywords, tmp_path):
    fields, fiducial = mixed_spins()
    maps, wide = tq.simulate(fields, fiducial, 60, 1), tq.Bins([6, 9])
    qml = tq.Estimator(fields, fiducial, tq.Bins([4, 6, 7, 9]), **keywords)
    result, merged = qml.estimate(maps), qml.rebin(wide).estimate(maps)
    qml.save(tmp_path / "estimator.h5")
    result.save(tmp_path / "result.h5")
    loaded = tq.load(tmp_path / "estimator.h5")
    assert distance(loaded.estimate(maps), result) < 1e-8
    assert distance(loaded.rebin(wide).estimate(maps), merged) < 1e-8
    assert distance(again := tq.load(tmp_path / "result.h5").rebin(wide), merged) < 1e-6
    assert distance(again.with_mocks(merged, fiducial), merged.with_mocks(merged, fiducial)) < 1e-6


def test_a_basis_gets_exact_buffers(tmp_path):
    fields, fiducial, bins = scalar(0.5), {PAIR: red(23)}, tq.Bins([9, 14, 19])
    maps = tq.simulate(fields, fiducial, 2, 1)
    tq.Estimator(fields, fiducial, bins, basis=tq.band_basis(fields, bins, 0)).save(tmp_path / "q")
    plain = tq.Estimator(fields, fiducial, bins).estimate(maps)
    assert distance(tq.load(tmp_path / "q").estimate(maps), plain) < 1e-7
