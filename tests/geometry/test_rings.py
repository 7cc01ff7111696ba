"""The harmonics on rings."""

import numpy as np
import pytest

from tomoqml._geometry.pixelization import Healpix
from tomoqml._geometry.rings import Rings


@pytest.mark.parametrize("spin", [0, 2])
def test_harmonics_obey_the_addition_theorem_at_high_ell(spin):
    rings = Rings(Healpix(64).rings(np.array([0, 2000, 24000])), spin, 700)
    for ell in (2, 333, 700):
        squares = sum((rings.harmonics(ell, c) ** 2).sum(axis=0) for c in range(rings.ncomp))
        np.testing.assert_allclose(squares, (2 * ell + 1) / (4 * np.pi), rtol=1e-10)
