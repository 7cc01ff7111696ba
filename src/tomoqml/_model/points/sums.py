"""Sums over the objects in each small pixel, which grow a chunk of objects at a time."""

import math

import numpy as np

from ..._core.checks import whole_number
from ..._core.types import Array
from ..._runtime.machine import require_memory
from ..._sphere import pixels
from ..analysis_pixels import MAX_NSIDE, subpixel_nside
from .cells import Cells
from .objects import Objects

# Where the axes turn by less than this angle across a pixel, ignoring it changes a mean by under 1e-4.
_SLIGHT_TURN = 0.02


def _zeros(shape: tuple[int, ...], what: str, cap: int | None) -> Array:
    require_memory(8 * math.prod(shape), what, "use a lower nside or fewer bins", cap)
    return np.zeros(shape)


class CountSums:
    """Holds the `totals` of w and w^2 for weights w, with axes (bin, RING pixel at `nside`, which)."""

    def __init__(self, bins: int, nside: int, what: str, cap: int | None = None) -> None:
        self._nside, self.totals = nside, _zeros((bins, 12 * nside**2, 2), what, cap)

    def add(self, objects: Objects) -> None:
        """Count some more objects."""
        from .kernels import add_counts

        places = pixels.pixels_at(self._nside, objects.lon, objects.lat).astype(
            np.int32, copy=False
        )
        add_counts(objects.bins, places, objects.weights, self.totals)


class ValueSums:
    """Holds the sums of `Cells` as `totals` (bin, RING pixel, which), for an analysis at `nside`."""

    def __init__(
        self, bins: int, nside: int, ncomp: int, what: str, cap: int | None = None
    ) -> None:
        self._fine = subpixel_nside(whole_number(nside, "nside", least=1, most=MAX_NSIDE))
        self.totals = _zeros((bins, 12 * self._fine**2, 4 + 2 * ncomp), what, cap)

    def add(self, objects: Objects) -> None:
        """Add the values of some more objects."""
        from .kernels import add_values

        places = pixels.pixels_at(self._fine, objects.lon, objects.lat).astype(np.int32, copy=False)
        values = self._at_centres(objects, places) if len(objects.values) == 2 else objects.values
        add_values(objects.bins, places, objects.weights, np.ascontiguousarray(values), self.totals)

    def _at_centres(self, objects: Objects, places: Array) -> Array:
        """Carry Q and U to the centres of their pixels. That matters only towards the poles."""
        latitude = math.degrees(math.atan(_SLIGHT_TURN * self._fine))
        polar = np.flatnonzero(np.abs(objects.lat) > latitude)
        own = np.radians(90 - objects.lat[polar]), np.radians(objects.lon[polar])
        turn = np.exp(2j * pixels.transport_angle(own, pixels.angles(self._fine, places[polar])))
        values = objects.values.copy()
        stokes = (values[0, polar] + 1j * values[1, polar]) * turn
        values[:, polar] = stokes.real, stokes.imag
        return values

    def cells(self, place: int) -> Cells:
        """Return the pixels that hold objects of one bin."""
        held = np.flatnonzero(self.totals[place, :, 0])
        return Cells(self._fine, held, np.ascontiguousarray(self.totals[place, held].T))
