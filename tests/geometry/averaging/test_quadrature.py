"""The interpolation between a few latitudes, against sums over the subpixels themselves."""

import healpy as hp
import numpy as np
import pytest

from tomoqml._geometry.averaging.means import Means
from tomoqml._geometry.averaging.quadrature import ring_rules


@pytest.mark.parametrize("order", [24, 40, 56])
def test_many_nodes_on_scattered_latitudes_keep_their_digits(order):
    """As in a rotated map, each value lies at its own latitude. A ring has 64 of them."""
    rng, pixels = np.random.default_rng(0), np.arange(1504, 1568)
    theta, phi = rng.normal(hp.pix2ang(16, pixels), 0.04)
    places = hp.ang2pix(2**15, theta, phi)
    means = Means(16, 2**15, pixels, np.arange(65), places, stray=0.05)
    (rule,) = ring_rules(means, 0, 8, order)
    theta, phi = hp.pix2ang(2**15, places)
    found = np.cos(20 * rule.nodes) @ rule.waves(means.centres[1], 8)[0, :, 8]
    # The expansion in longitude ends at 1e-8.
    np.testing.assert_allclose(found, np.cos(20 * theta) * np.exp(8j * phi), atol=1e-7)
