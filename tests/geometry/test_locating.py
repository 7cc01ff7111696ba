"""The compiled search for pixels gives healpy's, even on their edges."""

import healpy as hp
import numpy as np
import pytest

from tomoqml._geometry import healpix as pixels


@pytest.mark.parametrize("nside", [1, 3, 64, 8192])
def test_many_positions(nside):
    lon, z = np.random.default_rng(nside).uniform([[-720], [-1]], [[720], [1]], (2, 60_000))
    lat = np.degrees(np.arcsin(z))
    for case in (lon, lat), (lon.round(), lat.round()), (lon, np.sign(z) * (90 - abs(lat) / 1000)):
        np.testing.assert_array_equal(
            pixels.pixels_at(nside, *case), hp.ang2pix(nside, *case, lonlat=True)
        )


@pytest.mark.parametrize("nside", [1, 12, 512, 8192])
def test_positions_within_rounding_of_an_edge(nside):
    rng = np.random.default_rng(nside)
    chosen = np.r_[rng.integers(0, 12 * nside**2, 5000), np.arange(12), 12 * nside**2 - 1]
    edges = hp.boundaries(nside, chosen, step=4).transpose(0, 2, 1).reshape(-1, 3)
    shifts = rng.choice([-1, 1], (2, len(edges))) * 10 ** rng.uniform(-15, -9, (2, len(edges)))
    lon, lat = hp.vec2ang(edges, lonlat=True) + shifts
    lon, lat = lon + 360 * rng.integers(-2, 2, lon.size), lat.clip(-90, 90)
    np.testing.assert_array_equal(
        pixels.pixels_at(nside, lon, lat), hp.ang2pix(nside, lon, lat, lonlat=True)
    )
