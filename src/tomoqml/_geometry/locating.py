"""The RING pixels of many positions, several times as fast as healpy finds them.

Reading a catalogue takes a few nanoseconds for each number, so this would be most of the time of
binning it. The formulas are those of Gorski et al. (2005, section 4). The loop has no branches and
calls no library, so that the compiler can work on several positions at once.
"""

import math

import numpy as np

from .._core.compiling import compiled
from .._core.types import Array

# The series of sin(x) / x in x^2, from its last term. It is exact to rounding up to pi / 4.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
# Rounding, here or in healpy, moves a position by under 1e-14 nside pixels. Within this share of nside
# from an edge, healpy decides. Few catalogues have any such position, so most are spared its import.
_MARGIN = 1e-13


@compiled
def locate(nside: int, longitude: Array, latitude: Array, out: Array) -> None:
    """Write the pixels of positions in degrees to `out`, and -1 for those next to an edge or a pole."""
    margin = _MARGIN * nside
    for i in range(out.size):
        # With half the angle to the nearer pole, 1 - |z| = 2 sine^2 keeps its digits there.
        half = (90 - abs(latitude[i])) * (math.pi / 360)
        sine = 0.0
        for term in _SINE:
            sine = sine * half * half + term
        sine *= half
        height = 1 - 2 * sine * sine
        z = math.copysign(height, latitude[i])
        quarters = longitude[i] * (1 / 90)
        quarters -= 4 * np.floor(quarters * 0.25)
        within, is_cap = quarters - np.floor(quarters), height > 2 / 3

        # These two coordinates count the edges of pixels that rise and that fall to the east.
        across = nside * math.sqrt(6) * sine
        rising = within * across if is_cap else nside * (0.5 + quarters - 0.75 * z)
        falling = (1 - within) * across if is_cap else nside * (0.5 + quarters + 0.75 * z)
        up, down = np.floor(rising), np.floor(falling)

        ring = up + down + 1
        place = np.floor(quarters * ring)
        in_cap = 2 * ring * (ring - 1) if z > 0 else 12.0 * nside * nside - 2 * ring * (ring + 1)
        in_cap += place

        ring = nside + 1 + up - down
        place = np.floor((up + down - nside + 2 - (ring - 2 * np.floor(ring * 0.5))) * 0.5)
        place -= 4 * nside if place >= 4 * nside else 0
        in_belt = 2 * nside * (nside - 1) + (ring - 1) * 4 * nside + place

        is_close = abs(height - 2 / 3) < margin
        is_close |= abs(rising - up - 0.5) > 0.5 - margin
        is_close |= abs(falling - down - 0.5) > 0.5 - margin
        out[i] = np.int32(-1.0 if is_close else in_cap if is_cap else in_belt)
