import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import shared

import tomoqml as tq


@pytest.mark.parametrize("nside", [8, 16, 32, 64])
@pytest.mark.parametrize(("spin", "column"), [(0, "TEMPERATURE"), (2, "POLARIZATION")])
def test_pixel_window_matches_the_healpix_tables(nside, spin, column):
    table = fits.getdata(shared(f"data/instrument/pixel_window_n{nside:04}.fits"))[column]
    difference = np.abs(tq.pixel_window(nside, 4 * nside, spin) - table).max()
    print(f"nside {nside}, spin {spin}: {difference:.1e}")
    assert difference < 2e-3


def test_pixel_window_beyond_the_tables_is_the_power_of_a_pixel():
    """The mean over pixels of the spectrum of a map that is one within the pixel."""
    nside, fine, lmax = 2, 128, 20
    owner = hp.ring2nest(fine, np.arange(12 * fine**2)) // (fine // nside) ** 2
    power = np.mean(
        [
            hp.anafast(1.0 * (owner == p), lmax=lmax, iter=0)
            for p in (*range(4), *range(16, 20), *range(32, 36))
        ],
        axis=0,
    )
    np.testing.assert_allclose(tq.pixel_window(nside, lmax), np.sqrt(power / power[0]), atol=5e-4)


def test_pixel_window_far_past_the_pixel_size_is_within_its_stated_error():
    owner = hp.ring2nest(256, np.arange(12 * 256**2)) // 256**2
    north, equator = (hp.anafast(1.0 * (owner == p), lmax=220, iter=0) for p in (0, 4))
    power = 2 * north + equator
    np.testing.assert_allclose(tq.pixel_window(1, 220), np.sqrt(power / power[0]), atol=1e-3)


def test_pixel_window_does_not_depend_on_lmax():
    np.testing.assert_array_equal(tq.pixel_window(8, 64)[:11], tq.pixel_window(8, 10))


@pytest.mark.parametrize("arguments", [(0, 10), (8.5, 10), (8, -1), (8, 10, 1)])
def test_pixel_window_refuses_nonsense(arguments):
    with pytest.raises(tq.InputError):
        tq.pixel_window(*arguments)


def test_the_tail_of_the_pixel_window_continues_its_mean_power():
    """Porod's law is the first term of a series, and the ripples average out over 80 multipoles."""
    ell = np.arange(261)
    scaled = tq.pixel_window(2, 260) ** 2 * (ell + 0.5) ** 3
    assert scaled[201:].mean() == pytest.approx(scaled[120:201].mean(), rel=0.1)
