"""Degrading maps, and counts to overdensities."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_follows, cap, red

import tomoqml as tq
from tomoqml._model.noise import noise_as_arrays

NSIDE, NPIX = 16, 3072
X, Y, Z = hp.pix2vec(NSIDE, np.arange(NPIX))
MAPS = np.array([X + Z**2, Y, X * Y + 2]).astype("f4").astype(float)
SEEN = cap(NSIDE, 0.4)


def test_degrading_integers_does_not_overflow():
    coarse = tq.degrade(np.ones(12 * 64**2, "u1"), 4, np.ones(12 * 64**2, "u1"))
    assert np.all(coarse.map == 1)
    assert coarse.mask.all()


def test_degrading_takes_the_mean_of_observed_subpixels(caplog):
    mask = np.random.default_rng(1).random(NPIX) < 0.7
    coarse = tq.degrade(np.where(mask, MAPS[0], 1e9), 4, mask, variance=3.0, min_coverage=0.75)
    coverage = hp.ud_grade(1.0 * mask, 4)
    kept = coverage >= 0.75
    np.testing.assert_array_equal(coarse.mask, kept)
    np.testing.assert_allclose(coarse.coverage, coverage)
    np.testing.assert_allclose(coarse.map[kept], (hp.ud_grade(MAPS[0] * mask, 4) / coverage)[kept])
    np.testing.assert_allclose(coarse.variance[kept], 3 / (16 * coverage[kept]))
    assert np.isnan(coarse.map[~kept]).all()
    assert f"leaves out {100 * coverage[~kept].sum() / coverage.sum():.2g}%" in caplog.text


def test_degrading_polarisation_transports_it():
    """A smooth field must come out as itself times the window, even at the poles."""
    alm = np.zeros((2, hp.Alm.getsize(2)), complex)
    alm[:, hp.Alm.getidx(2, 2, 2)] = 1, 0.5j
    fine, exact = (np.array(hp.alm2map_spin(alm, nside, 2, 2)) for nside in (64, 8))
    coarse = tq.degrade(fine, 8, spin=2).map
    assert np.abs(coarse - exact * tq.pixel_window(8, 2, 2)[2]).max() < 0.01 * np.abs(exact).max()
    assert np.abs(hp.ud_grade(fine, 8) - exact).max() > 0.2 * np.abs(exact).max()


def test_degraded_polarisation_noise():
    rng, variance = np.random.default_rng(1), np.array([[1.0], [0.1], [0.2]]) * np.ones(48)
    noise = np.linalg.cholesky([[1, 0.2], [0.2, 0.1]]) @ rng.standard_normal((3000, 2, 48))
    q, u = np.moveaxis([tq.degrade(each, 1, spin=2).map for each in noise], 1, 0)
    expected = tq.degrade(noise[0], 1, spin=2, variance=variance).variance
    np.testing.assert_allclose(np.mean([q * q, u * u, q * u], axis=1), expected, atol=0.025)


@pytest.mark.long("True")
@pytest.mark.parametrize("weighted", [False, True])
def test_shot_noise_has_no_pixel_window(weighted):
    """Poisson counts, 100 to a pixel, give estimates that average to zero at every ell."""
    rng, mask, count = np.random.default_rng(2), cap(32, 0.5), 300
    completeness = np.linspace(0.5, 1.5, 12 * 32**2) if weighted else None
    fields, maps = [], []
    for _ in range(count):
        n = rng.poisson(
            25 * (completeness / 2 if weighted else np.ones(mask.size)), (1 + weighted, mask.size)
        )
        counts, squares = ([0.5, 2] @ n, [0.25, 4] @ n) if weighted else (n[0], None)
        field, delta = tq.overdensity(
            "g", counts, mask, 16, completeness=completeness, squares=squares, min_coverage=0.5
        )
        fields.append(field)
        maps.append(delta)
    field = fields[0].replace(
        noise=tq.PixelNoise(np.mean([noise_as_arrays(f.noise)[0][1] for f in fields], axis=0)),
    )
    np.testing.assert_array_equal(field.beam, tq.pixel_window(32, 256))
    result = tq.Estimator(
        [field], {("g", "g"): 0 * red(47)}, tq.Bins.linear(2, 47, 1 + weighted)
    ).estimate({"g": maps})
    assert_follows(result, {})


def test_counts_that_are_not_counts():
    with pytest.raises(tq.InputError, match="negative"):
        tq.overdensity("g", np.round(5 * MAPS[1]), SEEN, 8)
    with pytest.raises(tq.InputError, match="squared weights"):
        tq.overdensity("g", MAPS[2], SEEN, 8)
    with pytest.raises(tq.InputError, match="completeness"):
        tq.overdensity("g", np.ones(NPIX), MAPS[2] / 3, 8)


def test_a_mask_finer_than_the_counts_is_a_weight():
    """Counts that are just what the mask leads one to expect have no contrast, in any pixel."""
    mask = cap(64, 0.6) & (np.random.default_rng(0).random(12 * 64**2) > 0.3)
    field, delta = tq.overdensity("g", 160 * hp.ud_grade(1.0 * mask, NSIDE), mask, 4)
    area = hp.ud_grade(1.0 * mask, 4)
    np.testing.assert_array_equal(field.mask, area > 0)
    np.testing.assert_allclose(delta[field.mask], 0, atol=1e-12)
    np.testing.assert_allclose(
        noise_as_arrays(field.noise)[0][1][area > 0], 1 / (2560 * area[area > 0])
    )
    assert "from 64" in repr(field)

    stated = tq.overdensity("g", 160 * hp.ud_grade(1.0 * mask, NSIDE), mask, 4, min_coverage=0.7)[0]
    np.testing.assert_array_equal(stated.mask, area >= 0.7)


@pytest.mark.parametrize("nside", [4, NSIDE, 32])
def test_templates_get_the_weights_of_the_counts(nside):
    completeness = np.random.default_rng(0).uniform(0, 1, 12 * 32**2)
    template = np.random.default_rng(1).normal(size=12 * nside**2)
    counts = hp.ud_grade(completeness * (1 + 0.1 * hp.ud_grade(template, 32)), NSIDE)
    field, delta = tq.overdensity(
        "g", counts, None, 4, completeness=completeness, squares=counts, templates=[template]
    )
    assert np.corrcoef(delta, field.templates[0])[0, 1] == pytest.approx(1, abs=1e-12)
