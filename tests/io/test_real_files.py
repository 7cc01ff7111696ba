"""The real files of the reference material read to the values that their notes state."""

import healpy as hp
import numpy as np
import pytest
from helpers import shared

import tomoqml as tq

WMAP = "cmb/wmap_band_iqumap_r9_7yr_{}_v4_udgraded32{}.fits"
WMAP_MASK = "masks/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
PLANCK = "theory/COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"
CAMB = {"columns": ["ell", "TT", "EE", "BB", "TE"], "kind": "Dl"}


def read(name, column=0):
    return tq.read_map(shared(f"data/{name}"), column)


@pytest.mark.parametrize(
    ("name", "nside", "kept"),
    [
        (WMAP_MASK, 32, 7602),
        ("masks/com_mask_cutoff_0.9_nside_16.fits", 16, 1981),
        ("masks/DES.fits", 64, 6082),
    ],
)
def test_masks(name, nside, kept):
    field = tq.Field("a", read(name))
    assert (field.nside, field.mask.sum()) == (nside, kept)


def test_wmap():
    mask = read(WMAP_MASK, "U_STOKES") == 1
    v, w, cut = (
        read(WMAP.format(*band), [0, 1, 2]) for band in (("V", ""), ("W", ""), ("W", "_masked"))
    )
    assert (v[0, mask].mean(), v[0, mask].std()) == pytest.approx((0.016, 0.059), abs=5e-4)
    assert np.corrcoef(v[0, mask], w[0, mask])[0, 1] == pytest.approx(0.993, abs=5e-4)
    assert np.isnan(cut).sum(axis=1).tolist() == [4686] * 3
    np.testing.assert_array_equal(cut[:, mask], w[:, mask])


def test_smica():
    values = read("cmb/map_smica_nside_16.fits")
    beam = hp.gauss_beam(np.radians(640 / 60), 47) * tq.pixel_window(16, 47)
    assert abs(values.mean()) < 1e-3 * values.std()
    assert (hp.anafast(values) / beam**2)[2:4] * [6, 12] / (2 * np.pi) == pytest.approx(
        [201, 921], abs=0.5
    )


def test_quaia_is_a_completeness():
    values = read("galaxies/sel_quaia.fits")
    assert (values.size, np.sum(values == 0), round(values.max(), 3)) == (12 * 64**2, 6299, 0.961)
    with pytest.raises(tq.InputError, match="completeness"):
        tq.Field("q", values)


def test_dust():
    values = read("masks/tmp.fits")
    assert (values.size, round(values.min(), 2), round(values.max(), 4)) == (
        12 * 64**2,
        -67.07,
        -0.0044,
    )


def test_wise():
    mask, deltas = read("galaxies/WISExSCOSmask.fits"), []
    assert round(mask.mean(), 3) == 0.681
    for name, total, mean in (("0.13-0.17", 3_198_694, 5.46), ("0.17-0.21", 3_496_825, 6.02)):
        counts = read(f"galaxies/wise_z{name}.fits")
        assert (counts.sum(), round(counts[mask == 1].mean(), 2)) == (total, mean)
        field, delta = tq.overdensity("g", counts, mask, 32, min_coverage=1)
        deltas.append(delta[field.mask])
    assert len(deltas[0]) == 7956
    assert round(np.corrcoef(deltas)[0, 1], 2) == 0.69


@pytest.mark.parametrize(
    ("name", "keywords", "lmax", "quadrupole"),
    [
        (
            PLANCK,
            {},
            2508,
            {"TT": 1016.73, "TE": 2.61753, "EE": 0.0308827, "PP": 5.01352e-8 / 6},
        ),
        ("theory/totcls.dat", CAMB, 2000, {"TT": 1726.1, "BB": 0.027107, "TE": 3.6347}),
        ("theory/test_lensedCls.dat", CAMB, 2600, {"TT": 1065.3, "BB": 3.4557e-7}),
        (
            "theory/explanatory00_cl.dat",
            {},
            3000,
            {"TT": 1.381337e-10, "TE": 3.515761e-13, "BB": 0},
        ),
        (
            "cmb/COM_PowerSpect_CMB-TT-full_R3.01.txt",
            {"columns": ["ell", "TT", "", ""]},
            2508,
            {"TT": 225.895},
        ),
        (
            "cmb/wmap_tt_spectrum_9yr_v5.txt",
            {"columns": ["ell", "TT", "", "", ""], "kind": "Dl"},
            1200,
            {"TT": 150.64},
        ),
    ],
)
def test_spectra(name, keywords, lmax, quadrupole):
    spectra = tq.read_spectra(shared(f"data/{name}"), **keywords)
    for pair, dl in quadrupole.items():
        assert spectra[tuple(pair)].size == lmax + 1
        assert spectra[tuple(pair)][2] * 6 / (2 * np.pi) == pytest.approx(dl, rel=1e-5, abs=0)


def test_camb_source_windows():
    path = shared("data/theory/base_fid_scalCovCls.dat")
    cl = tq.read_spectra(path, {"a": "W1", "b": "W2"})
    assert cl["a", "b"].size == 501
    correlation = cl["a", "b"][[2, 100]] / np.sqrt(cl["a", "a"] * cl["b", "b"])[[2, 100]]
    assert correlation.round(2).tolist() == [0.89, 0.99]
    assert ("T", "W2") in tq.read_spectra(path, kind="Dl")
    with pytest.raises(tq.InputError, match="version of CAMB"):
        tq.read_spectra(path, {"kappa": "P"}, kind="Dl")


def test_instrument_files():
    path = shared("data/instrument/gaussbeam_10arcmin_lmax512_pol.fits")
    expected = hp.gauss_beam(np.radians(10 / 60), 512, pol=True)
    for row in range(4):
        np.testing.assert_allclose(tq.read_beam(path, row), expected[:, row], rtol=1e-6)
    for nside in (8, 16, 32, 64):
        path = shared(f"data/instrument/pixel_window_n{nside:04}.fits")
        assert tq.read_beam(path).shape == (4 * nside + 1,)
        assert tq.read_beam(path, "POLARIZATION")[:3].round().tolist() == [0, 0, 1]


def test_the_hits_of_so_and_a_lensing_noise_curve():
    assert read("instrument/norm_nHits_SA_35FOV.fits").size == 12 * 64**2
    path = shared("data/instrument/nlkk.dat")
    ell, noise, total = np.loadtxt(path).T
    for column, values in enumerate([noise, total]):
        np.testing.assert_array_equal(tq.read_beam(path, column)[ell.astype(int)], values)
