"""Chunks of a catalogue's objects, checked, and their running sums in each subpixel."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._geometry.frames import Rotation
from .._model.analysis_pixels import MAX_NSIDE, subpixel_nside
from .._runtime.machine import require_memory
from .repeats import (
    SpotSample,
    are_pixel_centres,
    has_repeats,
    in_parts,
    merged,
    row_type,
    share_noise,
)
from .scatter import Cells

log = logging.getLogger("tomoqml")
#: With fewer objects, the range of their positions says nothing of their unit.
TELLING_COUNT = 20
# A pole in single-precision radians lies just past 90 degrees.
_POLE = 90 + 1e-5
# The fourth powers of weights and values must not overflow.
_LARGEST = 1e70
# Where the axes turn by less than this angle across a pixel, ignoring it changes a mean by under 1e-4.
_SLIGHT_TURN = 0.02
# So many positions tell whether those of a catalogue are the centres of pixels.
_TESTED_POSITIONS = 1000


class Objects(NamedTuple):
    """A chunk of objects. Each column is float64, but for the `bins`."""

    #: The bin of each object, or -1 for one that is left out.
    bins: Array
    #: In degrees.
    lon: Array
    lat: Array
    weights: Array
    #: Axes (component, object). There is no component for counts, one for a scalar, and two for Q and U.
    values: Array

    def rotated(self, rotation: Rotation) -> "Objects":
        """Return the same objects in another frame."""
        lon, lat, values = rotation.points(self.lon, self.lat, self.values)
        return Objects(self.bins, lon, lat, self.weights, values)


def checked_objects(
    objects: Objects, describe: Callable[[int], str]
) -> tuple[Objects, Array, Array]:
    """Refuse any object that counts and is impossible. `describe` says what its row holds.

    Returns:
        The objects, with harmless entries for impossible ones that do not count; and the least and
        the greatest longitude and latitude.
    """
    columns = [objects.lon, objects.lat, objects.weights, *objects.values]
    most = np.array([720, 90, *[_LARGEST] * (len(columns) - 2)])
    least = np.where(np.arange(len(columns)) == 2, 0, -most)
    low = np.array([each.min(initial=np.inf) for each in columns])
    high = np.array([each.max(initial=-np.inf) for each in columns])
    if np.all((low >= least) & (high <= most)):
        return objects, low[:2], high[:2]

    least[1], most[1] = -_POLE, _POLE
    entries = np.array(columns)
    is_good = ((entries >= least[:, None]) & (entries <= most[:, None])).all(axis=0)
    # Surveys give no weight to the objects whose shapes they could not measure.
    for row in np.flatnonzero(~is_good & (objects.bins >= 0) & (objects.weights != 0))[:1]:
        raise InputError(
            f"{describe(int(row))}: positions must be on the sphere, in degrees unless a unit is "
            "stated, weights finite and zero or more, and values finite. Correct it, or cut it out"
        )
    entries[:, ~is_good] = 0
    lon, lat, weights = entries[0], entries[1].clip(-90, 90), entries[2]
    positions = entries[:2, is_good]
    return (
        Objects(np.where(is_good, objects.bins, np.int16(-1)), lon, lat, weights, entries[3:]),
        positions.min(axis=1, initial=np.inf),
        positions.max(axis=1, initial=-np.inf),
    )


def look_like_radians(least: Array, most: Array) -> bool:
    """Return whether the range of some longitudes and latitudes would fit on the sphere in radians."""
    return bool(np.all(np.maximum(-least, most) <= np.array([2, 0.5]) * np.pi + 1e-5))


def _zeros(shape: tuple[int, ...], what: str, cap: int | None) -> Array:
    require_memory(8 * math.prod(shape), what, "use a lower nside or fewer bins", cap)
    return np.zeros(shape)


class CountSums:
    """The `totals` of w and w^2 for weights w, with axes (bin, RING pixel at `nside`, which)."""

    def __init__(self, bins: int, nside: int, what: str, cap: int | None = None) -> None:
        self._nside, self.totals = nside, _zeros((bins, 12 * nside**2, 2), what, cap)

    def add(self, objects: Objects) -> None:
        """Count some more objects."""
        from .kernels import add_counts

        places = healpix.pixels_at(self._nside, objects.lon, objects.lat).astype(
            np.int32, copy=False
        )
        add_counts(objects.bins, places, objects.weights, self.totals)


class ValueSums:
    """The sums that `Cells` describes, as `totals` (bin, RING pixel, which), for an analysis at `nside`."""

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
        if self._positions.shape[1] < _TESTED_POSITIONS:
            some = np.flatnonzero(objects.bins >= 0)[:_TESTED_POSITIONS]
            self._positions = np.c_[self._positions, [objects.lon[some], objects.lat[some]]]

    def merge_repeats(self, again: Iterable[Objects]) -> None:
        """Take rows at one position as one object, once all are added. They are read `again` only if need be."""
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
        places = healpix.pixels_at(self._fine, objects.lon, objects.lat).astype(
            np.int32, copy=False
        )
        values = self._at_centres(objects, places) if len(objects.values) == 2 else objects.values
        return places, np.ascontiguousarray(values)

    def _at_centres(self, objects: Objects, places: Array) -> Array:
        """Carry Q and U to the centres of their pixels. That matters only towards the poles."""
        latitude = math.degrees(math.atan(_SLIGHT_TURN * self._fine))
        polar = np.flatnonzero(np.abs(objects.lat) > latitude)
        if not polar.size:
            return objects.values
        own = np.radians(90 - objects.lat[polar]), np.radians(objects.lon[polar])
        turn = np.exp(2j * healpix.transport_angle(own, healpix.angles(self._fine, places[polar])))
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
