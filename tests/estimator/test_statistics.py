"""The estimator on skies that healpy makes, and the simulator against the model."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_follows, cap, errors, predicted, red, shared, table, two_fields
from random_cases import Case

import tomoqml as tq
from validation.skies import healpy_maps


def test_full_sky_recovers_the_spectra_of_the_input_alm():
    nside, lmax, rng = 8, 12, np.random.default_rng(1)
    size = hp.Alm.getsize(lmax)
    ell, m = hp.Alm.getlm(lmax)
    alm = (rng.normal(size=(3, size)) + 1j * (m > 0) * rng.normal(size=(3, size))) * (ell >= 2)
    t, *polarisation = hp.alm2map(alm, nside)
    everywhere, noise = np.ones(t.size), tq.WhiteNoise(1e-7)
    fields = [
        tq.Field("T", everywhere, noise=noise),
        tq.Field("P", everywhere, spin=2, noise=noise),
    ]
    names = ["T", "P.E", "P.B"]
    qml = tq.Estimator(fields, {(a, a): np.ones(lmax + 1) for a in names}, tq.Bins.linear(2, lmax))
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):  # they hold no noise
        result = qml.estimate({"T": t, "P": polarisation})
    for pair, cl in tq.from_list(hp.alm2cl(alm), names, order="healpy").items():
        np.testing.assert_allclose(result[pair], cl[2:], atol=1e-5)


@pytest.mark.parametrize("weights", ["optimal", "uniform"])
def test_means_and_scatter_of_healpy_maps(weights):
    cl, beam = red(23), hp.gauss_beam(0.1, 23)
    fields = [
        tq.Field("a", cap(8, 0.5), noise=tq.WhiteNoise(3e-3), beam=beam),
        tq.Field(
            "s", cap(8, 0.6, (0, 1, 1)), spin=2, noise=tq.PixelNoise(np.linspace(0.1, 0.4, 768))
        ),
    ]
    truth = {
        ("a", "a"): cl,
        ("a", "s.E"): -0.5 * cl,
        ("s.E", "s.E"): cl,
        ("s.B", "s.B"): 0.3 * cl,
        ("a", "s.B"): 0.2 * cl,
    }
    qml = tq.Estimator(fields, truth, tq.Bins.linear(2, 16, 5), weights=weights)
    result = qml.estimate(healpy_maps(fields, truth, 1500, 2))
    assert_follows(result, truth)
    assert result.chi2.mean() == pytest.approx(result.dof, rel=0.01)


@pytest.mark.parametrize("shape", ["Cl", "Dl"])
def test_predict_is_the_mean_for_a_steep_spectrum_in_one_wide_band(shape):
    ell = np.arange(12.0)
    truth = {("a", "a"): 1 / np.maximum(ell * (ell + 1), 1)}
    fields = [tq.Field("a", cap(4, 0.7), noise=tq.WhiteNoise(1e-3))]
    qml = tq.Estimator(fields, truth, tq.Bins.from_edges([2, 10], shape=shape))
    result = qml.estimate(healpy_maps(fields, truth, 3000, 3))
    assert_follows(result, truth)
    if shape == "Dl":
        assert result.predict(truth)["a", "a"] == pytest.approx(truth["a", "a"][2:10].mean())


def test_predict_follows_a_sky_that_differs_outside_the_bands():
    fields, fiducial = two_fields()
    truth = {pair: cl * np.where(np.arange(12) > 7, 5, 1) for pair, cl in fiducial.items()}
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 7, 3), pairs=[("b", "a")])
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        result = qml.estimate(tq.simulate(fields, truth, 20_000, 4))
    sampling = np.sqrt(qml.covariance(truth).diagonal() / 20_000)
    mean = table(result).mean(axis=0)
    assert np.abs((mean - predicted(result, truth)) / sampling).max() < 4
    assert np.abs((mean - predicted(result, fiducial)) / sampling).max() > 6


@pytest.mark.parametrize("footprint", ["DES", "cap"])
def test_pure_e_skies_give_no_b_modes(footprint):
    mask = cap(16, 0.12)
    if footprint == "DES":
        mask = tq.degrade(tq.read_map(shared("data/masks/DES.fits")), 16).map > 0.5
    fields = [tq.Field("s", mask, spin=2, noise=tq.WhiteNoise(1e-5))]
    truth = {("s.E", "s.E"): red(47)}
    result = tq.Estimator(fields, truth, tq.Bins.linear(2, 41, 8)).estimate(
        healpy_maps(fields, truth, 2000, 5)
    )
    assert_follows(result, truth)
    pulls = result["s.B", "s.B"] / result.error("s.B", "s.B")
    print(
        f"{footprint}: B-mode means {pulls.mean(axis=0).round(3)}, scatter {pulls.std(axis=0).round(3)}"
    )
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(2000)
    assert np.all(result.error("s.B", "s.B") < 0.2 * result.error("s.E", "s.E"))


@pytest.mark.parametrize("seed", range(20, 28))
def test_simulated_maps_have_the_model_covariance(seed):
    case, count = Case(seed), 3000
    data = case.model.vectors(tq.simulate(case.fields, case.fiducial, count, seed))
    white = np.linalg.solve(np.linalg.cholesky(case.covariance()), data.T)
    deviation = (white @ white.T / count - np.eye(len(white))) * np.sqrt(count)
    assert np.std(deviation) == pytest.approx(1, abs=0.03)
    assert abs(np.trace(deviation)) < 4.5 * np.sqrt(2 * len(white))


def test_simulate_noise_that_is_a_covariance_only_as_a_sum():
    mask, shared_noise = cap(2, 0.8), tq.SpectrumNoise(np.full(6, 0.2))
    fields = [
        tq.Field("a", mask, noise=tq.WhiteNoise(1)),
        tq.Field("b", mask, noise=tq.WhiteNoise(1), cross_noise={"a": shared_noise}),
    ]
    maps = tq.simulate(fields, {}, 4000, 1)
    assert np.mean((maps["a"] * maps["b"])[:, mask]) == pytest.approx(
        0.2 * 36 / (4 * np.pi), rel=0.06
    )


def test_simulate_is_seeded_and_fresh_without_a_seed():
    fields, fiducial = two_fields()
    first, again, fresh, other = (
        tq.simulate(fields, fiducial, 2, rng)["a"]
        for rng in (1, np.random.default_rng(1), None, None)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(fresh, other)


def test_cross_only_ignores_what_only_one_map_holds():
    fields, fiducial = two_fields()
    maps, bins = tq.simulate(fields, fiducial, None, 1), tq.Bins.linear(2, 11, 5)
    qml = tq.Estimator(fields, fiducial, bins, cross_only=True)
    with pytest.warns(tq.AnalysisWarning):
        result = qml.estimate({"a": 100 * maps["a"], "b": 0 * maps["b"]})
    assert result.pairs == (("a", "b"),)
    assert np.abs(table(result) / errors(result)).max() < 1e-10


def test_unlinked_fields_are_inverted_alone():
    fields, fiducial = two_fields()
    bins, size = tq.Bins.linear(2, 9, 2), fields[0].mask.sum()
    autos = {pair: cl for pair, cl in fiducial.items() if pair[0] == pair[1]}
    assert tq.plan(fields, fiducial, bins).groups == (2 * size,)
    assert tq.plan(fields, autos, bins).groups == (size, size)
    linked = [fields[0], fields[1].replace(cross_noise={"a": tq.WhiteNoise(1e-3)})]
    assert tq.plan(linked, autos, bins).groups == (2 * size,)
    result = tq.Estimator(fields, autos, bins).estimate(tq.simulate(fields, autos, None, 1))
    assert not result.covariance(("a", "a"), ("a", "b")).any()
    assert not result.window(("a", "b"), ("b", "b")).any()
