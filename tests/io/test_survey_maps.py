"""HealSparse maps, MOCs and a_lm; maps at another nside, or in another frame."""

import gzip

import healpy as hp
import numpy as np
import pytest
from helpers import shared

import tomoqml as tq
from tomoqml._geometry import matching
from tomoqml._geometry.frames import Rotation
from validation.skies import draw_alm

pytestmark = pytest.mark.threaded

RNG = np.random.default_rng(0)
NESTED = np.where(RNG.uniform(size=3072) < 0.3, RNG.uniform(0.1, 1, 3072), np.nan)
ALM = next(draw_alm("TEB", {(a, a): np.r_[0, 0, np.ones(7)] for a in "TEB"}, 8, RNG))


def as_ring(nested, nside=16, mean=np.mean):
    return hp.reorder(mean(nested.reshape(12 * nside**2, -1), axis=1), n2r=True)


def test_the_real_healsparse_files():
    pytest.importorskip("healsparse")
    mask = tq.read_map(shared("data/healsparse/test_dr8_mask_hs.fit"))
    places = np.flatnonzero(np.isfinite(mask))
    assert (mask.size, places.size) == (12 * 2048**2, 4096)
    assert [mask[places].min(), mask[places].max(), mask[places].mean()] == pytest.approx(
        [0.016, 1, 0.9821], abs=5e-4
    )
    assert np.mean(hp.pix2ang(2048, places, lonlat=True), axis=1) == pytest.approx(
        [140, 65], abs=1.5
    )
    depth = tq.read_map(shared("data/healsparse/test_dr8_depth_hs.fit"), "limmag", nside=64)
    assert np.nanmean(depth) == pytest.approx(20.743, abs=5e-4)


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("form", ["fits", "hdf5", "parquet"])
def test_healsparse_values(form, tmp_path):
    healsparse = pytest.importorskip("healsparse")
    stored = healsparse.HealSparseMap.make_empty(4, 16, np.float64)
    stored[np.flatnonzero(NESTED > 0)] = NESTED[NESTED > 0]
    stored.write(str(path := tmp_path / "map"), format=form)
    np.testing.assert_array_equal(tq.read_map(path), as_ring(NESTED))
    for nside in (2, 8):
        np.testing.assert_allclose(
            tq.read_map(path, nside=nside), as_ring(NESTED, nside, np.nanmean)
        )
        for fill in (0, -1):
            expected = as_ring(np.nan_to_num(NESTED, nan=fill), nside)
            np.testing.assert_allclose(tq.read_map(path, nside=nside, fill=fill), expected)


@pytest.mark.parametrize("form", ["boolean", "bits", "fits", "fits.gz", "fits 1", "json", "ascii"])
def test_regions_give_the_covered_share(form, tmp_path):
    inside, path = np.flatnonzero(NESTED > 0), tmp_path / "region"
    if form in ("boolean", "bits"):
        stored = pytest.importorskip("healsparse").HealSparseMap.make_empty(
            4, 16, bool, bit_packed=form == "bits"
        )
        stored[inside] = True
        stored.write(str(path))
    else:
        moc = pytest.importorskip("mocpy").MOC.from_healpix_cells(inside, 4, 4)
        if form.startswith("fits"):
            is_version_1 = form == "fits 1"  # The releases of mocpy name this argument differently.
            moc.serialize("fits", None, is_version_1).writeto(path)
            path.write_bytes(
                gzip.compress(path.read_bytes()) if "gz" in form else path.read_bytes()
            )
        else:
            path.write_text(moc.to_string(form))
    np.testing.assert_array_equal(tq.read_map(path), as_ring(NESTED > 0))
    for nside in (2, 8):
        np.testing.assert_allclose(tq.read_map(path, nside=nside), as_ring(NESTED > 0, nside))


def test_sparse_maps_that_leave_something_open(tmp_path):
    healsparse = pytest.importorskip("healsparse")
    fine = healsparse.HealSparseMap.make_empty(128, 32768, bool, bit_packed=True)
    fine[np.arange(4**7)] = True
    fine.write(str(tmp_path / "fine.hs"))
    with pytest.raises(tq.InputError, match="give it a lower nside"):
        tq.read_map(tmp_path / "fine.hs")
    assert tq.read_map(tmp_path / "fine.hs", nside=64).sum() == 1 / 16
    flags = healsparse.HealSparseMap.make_empty(4, 16, healsparse.WIDE_MASK, wide_mask_maxbits=16)
    flags.write(str(tmp_path / "flags.hs"))
    with pytest.raises(tq.InputError, match="which of them mean observed"):
        tq.read_map(tmp_path / "flags.hs")


@pytest.mark.parametrize("form", ["fits", "npy"])
def test_harmonics(form, tmp_path):
    path, stored = tmp_path / f"alm.{form}", ALM.copy()
    stored[0, :2] = np.nan  # as in ACT's lensing maps
    hp.write_alm(path, list(stored)) if form == "fits" else np.save(path, stored)
    np.testing.assert_allclose(tq.read_map(path), hp.alm2map(ALM[0], 4), atol=1e-12)
    np.testing.assert_allclose(
        tq.read_map(path, [1, 2], spin=2, nside=8), hp.alm2map(ALM, 8)[1:], atol=1e-12
    )
    truncated = hp.almxfl(ALM[2], np.arange(9) < 6)
    np.testing.assert_allclose(tq.read_map(path, 2, nside=2), hp.alm2map(truncated, 2), atol=1e-12)


def test_a_rotated_map_keeps_its_values_and_nearly_their_places(tmp_path):
    maps = hp.alm2map(ALM, 32)
    hp.write_map(path := tmp_path / "tqu.fits", maps, coord="G", dtype=float)
    exact = hp.alm2map(hp.Rotator(coord="GE").rotate_alm(ALM), 32)
    scalar = tq.read_map(path, rotate_to="ecliptic")
    np.testing.assert_array_equal(np.sort(scalar), np.sort(maps[0]))
    # A displacement d changes a harmonic by ell d / sqrt(2) of its size.
    most = 8 * matching.DISPLACEMENT * hp.nside2resol(32) / np.sqrt(2)
    stokes = tq.read_map(path, [1, 2], spin=2, rotate_to="ecliptic")
    assert np.std(scalar - exact[0]) < most * exact[0].std()
    assert np.std(stokes - exact[1:]) < most * exact[1:].std()
    lost = 1 - hp.anafast(scalar, lmax=8)[8] / hp.anafast(exact[0], lmax=8)[8]
    assert lost == pytest.approx(
        matching.Matching(Rotation("Galactic", "ecliptic"), 32).damping(8), rel=0.3
    )
    np.testing.assert_array_equal(tq.read_map(path, rotate_to="galactic"), maps[0])
    with pytest.raises(tq.InputError, match="with spin=2, or give spin=0"):
        tq.read_map(path, [1, 2], rotate_to="ecliptic")
    with pytest.warns(tq.AnalysisWarning, match="are averaged as scalars"):
        tq.read_map(path, [1, 2], nside=8)
    np.testing.assert_array_equal(tq.read_map(path, 1, nside=32, rotate_to="galactic"), maps[1])
    as_scalar = tq.read_map(path, 1, spin=0, rotate_to="ecliptic")
    np.testing.assert_array_equal(np.sort(as_scalar), np.sort(maps[1]))


def test_rotated_variances_are_those_of_rotated_noise():
    rotation, stokes = Rotation("Galactic", "equatorial"), RNG.standard_normal((2, 192))
    q, u = matching.rotated_maps(stokes, rotation, spin=2)
    products = np.array([stokes[0] ** 2, stokes[1] ** 2, stokes[0] * stokes[1]])
    np.testing.assert_allclose(
        matching.rotated_variances(products, rotation), [q**2, u**2, q * u], atol=1e-12
    )


def test_a_rotation_needs_the_frame_of_the_file(tmp_path):
    hp.write_map(path := tmp_path / "map.fits", np.arange(192.0), dtype=float)
    with pytest.raises(tq.InputError, match="give its frame"):
        tq.read_map(path, rotate_to="galactic")
    assert tq.read_map(path, frame="equatorial", rotate_to="galactic")[0] != 0
