"""Averaged fields against the brute-force covariance of their means, with no simulations."""

import healpy as hp
import numpy as np
import pytest
from helpers import cap, dense_estimator, red

import tomoqml as tq
from tomoqml._geometry.averaging import flat_sky, near_pairs
from tomoqml._geometry.averaging.gaussians import GaussianBasis
from tomoqml._geometry.averaging.integrand import AveragedField
from tomoqml._geometry.averaging.means import Means
from validation import masks
from validation.averaged import Truth, error_ratios
from validation.masks import MOST_BIAS, MOST_ERROR, with_holes

pytestmark = pytest.mark.filterwarnings("ignore:power from below the pixels")
BINS, ELL = tq.Bins.linear(2, 21, 10), np.arange(257.0)
#: Like that of the CMB, it rises past the pixels of nside 8, and has a peak.
EE = 1e-4 * (1 + 8 * np.exp(-(((ELL - 70) / 25) ** 2)))


def ragged(nside, fraction=0.2, holes=0.15, towards=(0.2, 0.1, 0.9)):
    """A cap with holes, which by default holds a pole."""
    return with_holes(cap(nside, fraction, towards), holes)


def assert_right(figures):
    bias, error = np.max(list(figures), axis=0)
    assert bias < MOST_BIAS
    assert error < MOST_ERROR


@pytest.mark.parametrize(("holes", "slope"), [(0, 0), (0.07, 1), (0.15, 2), (0.95, 0)])
def test_one_scalar_from_flat_to_steep(holes, slope):
    assert_right([masks.one_scalar(ragged(32, 0.3, holes), 8, slope)])


@pytest.mark.parametrize("holes", [0, 0.15])
def test_a_pure_e_sky_shows_no_b_modes(holes):
    assert_right(masks.pure_e(ragged(32, 0.25, holes), 8, EE).values())


def test_two_fields_with_their_own_masks_and_fine_nsides():
    both = [ragged(32, 0.25), ragged(24, 0.25, 0.07, towards=(0.6, 0, 0.8))]
    assert_right(masks.two_masks(both, 8).values())


def test_two_fields_that_share_no_sky():
    both = [ragged(16, 0.15), ragged(16, 0.15, towards=(0, 0, -1))]
    fields = [
        tq.Field(name, mask, noise=tq.WhiteNoise(1e-6), cross_noise=shared, nside=8)
        for name, mask, shared in zip("ab", both, ({"b": tq.WhiteNoise(1e-6)}, {}), strict=True)
    ]
    spectra = dict.fromkeys([("a", "a"), ("a", "b"), ("b", "b")], masks.galaxies(47, 1))
    truth, qml = Truth(fields, both), dense_estimator(fields, spectra, BINS, pairs=[("a", "a")])
    covariance = truth.signal(spectra) + truth.noise(2 * [1e-6 / hp.nside2pixarea(16)])
    assert np.abs(truth.biases(qml, spectra, covariance)).max() < MOST_BIAS


def test_whole_pixels_would_fail_these_limits():
    mask, spectra = ragged(32, 0.3), {("g", "g"): masks.galaxies(95, 0)}
    averaged = tq.Field("g", mask, nside=8)
    whole = tq.Field("g", averaged.mask, beam=tq.pixel_window(8, 64))
    truth = Truth([averaged], [mask])
    qml = dense_estimator([whole], spectra, BINS)
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        assert np.abs(truth.biases(qml, spectra, truth.signal(spectra))).max() > 10 * MOST_BIAS


@pytest.fixture(scope="module")
def survey():
    """A scalar and a spin-2 field that are averaged and a scalar that is not, with every pair linked."""
    depth = np.exp(hp.pix2vec(32, np.arange(12288))[0] * 3)
    weights = [
        ragged(32, 0.12) / depth,
        1.0 * ragged(16, 0.12, towards=(0.4, 0, 0.9)),
        1.0 * cap(8, 0.15),
    ]
    variances = [1e-3 * depth, 1e-3, 1e-4]
    beams = [tq.pixel_window(32, 110), tq.pixel_window(16, 60, 2), np.ones(24)]
    fields = [
        tq.Field(name, w > 0, spin=spin, noise=tq.PixelNoise(variance), beam=beam, nside=8)
        for name, spin, w, variance, beam in zip(
            "tpc", (0, 2, 0), weights, variances, beams, strict=True
        )
    ]
    names = [name for field in fields for name in field.components]
    padded = {c: np.pad(f.beam, (0, 111 - f.beam.size)) for f in fields for c in f.components}
    truth = Truth(fields, weights)

    def covariance(spectra):
        beamed = {(a, b): cl * padded[a] * padded[b] for (a, b), cl in spectra.items()}
        return truth.signal(beamed) + truth.noise(variances)

    pairs = [(a, b) for i, a in enumerate(names) for b in names[i:]]
    fiducial = {(a, b): 1e-3 * red(110, 1) * (1 if a == b else 0.4) for a, b in pairs}
    theory = {(a, b): 1e-3 * red(110, 0.8) * (1 if a == b else -0.2) for a, b in pairs}
    return fields, truth, (fiducial, covariance(fiducial)), (theory, covariance(theory))


@pytest.mark.filterwarnings("ignore:the model is far from the maps")
@pytest.mark.parametrize("kind", ["optimal", "uniform", "decoupled", "single", "cross", "basis"])
def test_every_pair_and_window_under_all_weights(kind, survey):
    fields, truth, (fiducial, covariance), other = survey
    keywords = {
        "single": {"precision": "single"},
        "cross": {"cross_only": True},
        "basis": {"basis": kind == "basis" and tq.band_basis(fields, BINS, 0)},
    }.get(kind, {"weights": kind})
    qml = dense_estimator(fields, fiducial, BINS, **keywords)
    assert np.abs(truth.biases(qml, fiducial, covariance)).max() < MOST_BIAS
    assert np.abs(error_ratios(qml, covariance) - 1).max() < MOST_ERROR
    assert np.abs(truth.biases(qml, *other)).max() < MOST_BIAS


def test_the_errors_under_another_truth(survey):
    fields, _, (fiducial, _), (theory, covariance) = survey
    qml = dense_estimator(fields, fiducial, BINS)
    stated = np.sqrt(qml.covariance(theory).diagonal() / qml.covariance().diagonal())
    assert np.abs(stated / error_ratios(qml, covariance).ravel() - 1).max() < MOST_ERROR


def test_the_windows_add_up_to_the_prediction(survey):
    fields, _, (fiducial, _), (theory, _) = survey
    result = dense_estimator(fields, fiducial, BINS).estimate(
        tq.simulate(fields, fiducial, None, 1)
    )
    for pair in result.pairs:
        change = sum(result.window(pair, s) @ (theory[s] - fiducial[s]) for s in result.pairs)
        expected = result.predict(theory)[pair] - result.predict(fiducial)[pair]
        assert np.abs((change - expected) / result.error(*pair)).max() < 1e-9


def test_the_pixel_likelihood(survey):
    """A relative error e in C moves ln p by about e sqrt(values / 2), and e is near 0.002."""
    fields, truth, *models = survey
    maps = tq.simulate(fields, models[0][0], None, 1)
    d = np.concatenate(
        [a @ maps[f.name].ravel() for a, f in zip(truth.matrices, fields, strict=True)]
    )
    spectra, covariance = models[0]
    exact = -(d @ np.linalg.solve(covariance, d) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    limit = 3 * 0.002 * np.sqrt(d.size / 2)
    likelihood = tq.PixelLikelihood(fields, maps, deproject_below=0)
    assert likelihood(spectra) == pytest.approx(exact, abs=limit)


def test_the_fine_pixels_fold_their_own_power_into_the_bands():
    """A beam that reaches 8 times the fine nside passes the multipoles where that grid aliases."""
    mask, beam, cl = ragged(16, 0.3), tq.pixel_window(16, 128), np.full(129, 1e-4)
    field = tq.Field("g", mask, beam=beam, nside=8)
    truth, qml = Truth([field], [mask]), dense_estimator([field], {("g", "g"): cl}, BINS)
    covariance = truth.signal({("g", "g"): cl * beam**2})
    assert np.abs(truth.biases(qml, {("g", "g"): cl}, covariance)).max() < MOST_BIAS


def test_large_jobs_take_the_same_integrals_by_gridding_and_in_blocks(monkeypatch):
    def covariances():
        field = AveragedField(Means.within(ragged(32, 0.05), 8), 2)
        return np.array(
            [
                each.toarray()
                for each in near_pairs.gaussian_covariances(field, field, GaussianBasis(8, 95))
            ]
        )

    direct = covariances()
    monkeypatch.setattr(flat_sky, "_MOST_DIRECT", 0)
    monkeypatch.setattr(near_pairs, "_BLOCK", 100)
    monkeypatch.setattr(near_pairs, "_BATCH_NUMBERS", 5000)
    assert np.abs(covariances() - direct).max() < 1e-4 * np.abs(direct).max()
