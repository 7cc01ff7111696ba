"""A chunk of the objects of a catalogue."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array
from ..._sphere.frames import Rotation

#: With fewer objects, the range of their positions says nothing of their unit.
TELLING_COUNT = 20
# A pole in single-precision radians lies just past 90 degrees.
_POLE = 90 + 1e-5
# The fourth powers of weights and values must not overflow.
_LARGEST = 1e70


class Objects(NamedTuple):
    """Holds rows of float64, but for the `bins`."""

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
