"""Sums over the objects in each small pixel, which grow a chunk of objects at a time."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from ..._core.checks import whole_number
from ..._core.types import Array
from ..._runtime.machine import require_memory
from ..._sphere import pixels
from ..analysis_pixels import MAX_NSIDE, subpixel_nside
from .cells import Cells
from .objects import Objects
from .repeats import (
    SpotSample,
    are_pixel_centres,
    has_repeats,
    in_parts,
    merged,
    row_type,
    share_noise,
)

log = logging.getLogger("tomoqml")
# Where the axes turn by less than this angle across a pixel, ignoring it changes a mean by under 1e-4.
_SLIGHT_TURN = 0.02
# So many positions tell whether those of a catalogue are the centres of pixels.
_TELLING = 1000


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
        self._nside, self._what = whole_number(nside, "nside", least=1, most=MAX_NSIDE), what
        self._fine = subpixel_nside(self._nside)
        self.totals = _zeros((bins, 12 * self._fine**2, 4 + 2 * ncomp), what, cap)
        self._sample, self._positions = SpotSample(ncomp), np.zeros((2, 0))
        self._row_squares: Array | None = None

    def add(self, objects: Objects) -> None:
        """Add the values of some more objects."""
        from .kernels import add_values

        places, values = self._placed(objects)
        add_values(objects.bins, places, objects.weights, values, self.totals)
        self._sample.add(_rows(objects, places, values, self._sample.limit))
        if self._positions.shape[1] < _TELLING:
            some = np.flatnonzero(objects.bins >= 0)[:_TELLING]
            self._positions = np.c_[self._positions, [objects.lon[some], objects.lat[some]]]

    def merge_repeats(self, again: Iterable[Objects]) -> None:
        """Take rows at one spot as one object, once all are added. They are read `again` only if need be."""
        from .kernels import add_values

        rows, share = self._sample.rows(), self._sample.share
        if not has_repeats(rows) or (share < 1 and not share_noise(rows, self._nside)):
            return
        if are_pixel_centres(self._positions[0], self._positions[1], self._nside):
            return
        chunks = (_rows(objects, *self._placed(objects)) for objects in again)
        self._row_squares, repeats = self.totals[..., 1].copy(), 0
        self.totals[:] = 0
        for part in [rows] if share == 1 else in_parts(chunks, len(rows) / share, self._what):
            single = merged(part)
            columns = single["bin"], single["cell"], single["weight"], single["values"].T
            add_values(*map(np.ascontiguousarray, columns), self.totals)
            repeats += len(part) - len(single)
        log.info(
            f"{self._what}: {repeats:,} rows repeat the position of another, and are merged with it"
        )

    def _placed(self, objects: Objects) -> tuple[Array, Array]:
        """Return the pixels of some objects, and their values on the axes of those."""
        places = pixels.pixels_at(self._fine, objects.lon, objects.lat).astype(np.int32, copy=False)
        values = self._at_centres(objects, places) if len(objects.values) == 2 else objects.values
        return places, np.ascontiguousarray(values)

    def _at_centres(self, objects: Objects, places: Array) -> Array:
        """Carry Q and U to the centres of their pixels. That matters only towards the poles."""
        latitude = math.degrees(math.atan(_SLIGHT_TURN * self._fine))
        polar = np.flatnonzero(np.abs(objects.lat) > latitude)
        if not polar.size:
            return objects.values
        own = np.radians(90 - objects.lat[polar]), np.radians(objects.lon[polar])
        turn = np.exp(2j * pixels.transport_angle(own, pixels.angles(self._fine, places[polar])))
        values = objects.values.copy()
        stokes = (values[0, polar] + 1j * values[1, polar]) * turn
        values[:, polar] = stokes.real, stokes.imag
        return values

    def cells(self, place: int) -> Cells:
        """Return the pixels that hold objects of one bin."""
        held = np.flatnonzero(self.totals[place, :, 0])
        sums = np.ascontiguousarray(self.totals[place, held].T)
        of_rows = None if self._row_squares is None else self._row_squares[place, held]
        return Cells(self._fine, held, sums, of_rows)


def _rows(objects: Objects, places: Array, values: Array, limit: int = 2**64 - 1) -> Array:
    """Return the rows of the objects that count, and whose spot is at most `limit`."""
    from .kernels import number_spots

    spots = np.empty(places.size, np.uint64)
    number_spots(objects.bins, places, objects.lon, objects.lat, spots)
    kept = np.flatnonzero(spots <= np.uint64(limit))
    kept = kept[(objects.bins[kept] >= 0) & (objects.weights[kept] > 0)]
    rows = np.zeros(kept.size, row_type(len(values)))
    rows["spot"], rows["bin"], rows["cell"] = spots[kept], objects.bins[kept], places[kept]
    rows["weight"], rows["values"] = objects.weights[kept], values[:, kept].T
    return rows
