"""The compiled search for pixels gives healpy's, even on their edges."""

import healpy as hp
import numpy as np
import pytest

from tomoqml._sphere import pixels


@pytest.mark.parametrize("nside", [1, 3, 64, 8192])
def test_many_positions(nside):
    lon, z = np.random.default_rng(nside).uniform([[-720], [-1]], [[720], [1]], (2, 60_000))
    lat = np.degrees(np.arcsin(z))
    for case in (lon, lat), (lon.round(), lat.round()), (lon, np.sign(z) * (90 - abs(lat) / 1000)):
        np.testing.assert_array_equal(
            pixels.pixels_at(nside, *case), hp.ang2pix(nside, *case, lonlat=True)
        )
