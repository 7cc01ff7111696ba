"""Frames on the sphere: the local axes of Q and U at each pixel, and rotations between coordinate frames."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array

#: The name of each frame in messages, by the words that files and users have for it.
FRAMES = {
    r"G|GAL\w*": "Galactic",
    r"E|ECL\w*|\w*ECLIPTIC\w*": "ecliptic",
    r"C|Q|CEL\w*|EQ\w*|ICRS|FK5|J2000|RA.?DEC": "equatorial",
    r"FK4\w*|B1950( EQUATORIAL)?": "B1950 equatorial",
    r"SG|SGAL|SUPERGAL\w*": "supergalactic",
}
_IN_ASTROPY = {
    "Galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
    "equatorial": "icrs",
    "B1950 equatorial": "fk4noeterms",
    "supergalactic": "supergalactic",
}


class PixelCentres(NamedTuple):
    """Describes each pixel by its centroid, axes and size. The first axis of each array is the pixel."""

    #: The unit vector of its centroid.
    points: Array
    #: The unit vector along its first axis, plus i times that along its second.
    frames: Array
    #: The root mean square angle from the centroid, which is zero for a point.
    spreads: Array


def south_and_east(points: Array) -> Array:
    """Return the `frames` of the HEALPix convention, for unit vectors with axes (point, xyz)."""
    x, y, z = points.T
    sine = np.hypot(x, y)
    return np.stack([(z * x - 1j * y) / sine, (z * y + 1j * x) / sine, -sine], axis=-1)


def turn_between(frames: Array, others: Array) -> Array:
    """Return the phase exp(i psi) that rotates some `frames` parallel to the `others`, at near points."""
    overlap = np.sum(frames.conj() * others, axis=-1)
    return np.asarray(overlap / np.abs(overlap))


def centres_at(centroids: Array, centres: Array) -> PixelCentres:
    """Return the centres of pixels, given their mean unit vectors, and the `centres` that define their axes."""
    lengths = np.linalg.norm(centroids, axis=1)
    points = centroids / lengths[:, None]
    frames = south_and_east(points)
    frames *= turn_between(frames, south_and_east(centres))[:, None]
    return PixelCentres(points, frames, np.sqrt(np.maximum(1 - lengths**2 - 1e-15, 0)))


def frame_named(word: object) -> str | None:
    """Return the frame that a user names, or None for None."""
    if word is None:
        return None
    for pattern, frame in FRAMES.items():
        if isinstance(word, str) and re.fullmatch(pattern, word.strip().upper()):
            return frame
    raise InputError(f"{word!r} is no coordinate frame: choose from {listing(FRAMES.values())}")


def frame_of(what: object, stated: str | None, given: object) -> str | None:
    """Return the frame of a file, given the one that it `stated` and the one that the user says."""
    said = frame_named(given)
    if stated in _IN_ASTROPY and said not in (None, stated):
        raise InputError(f"{what} is in {stated} coordinates, not {said} ones: leave its frame out")
    return said or stated


class Rotation(NamedTuple):
    """Takes coordinates from the frame `start` to the frame `end`."""

    start: str
    end: str

    @property
    def matrix(self) -> Array:
        """This takes unit vectors from one frame to the other."""
        return _matrix(self.start, self.end)

    def positions(self, longitude: Array, latitude: Array) -> tuple[Array, Array]:
        """Return the new longitudes and latitudes. All are in degrees."""
        x, y, z = self.matrix @ unit_vectors(longitude, latitude).T
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def turn(self, old: Array, new: Array) -> Array:
        """Return the factor that carries Q + iU from `old` unit vectors (point, xyz) to `new` ones nearby."""
        overlap = np.sum(south_and_east(old).conj() @ self.matrix.T * south_and_east(new), axis=1)
        return np.asarray((overlap / np.abs(overlap)) ** 2)

    def points(
        self, longitude: Array, latitude: Array, values: Array
    ) -> tuple[Array, Array, Array]:
        """Return the new positions and `values` (component, point). Two components are Q and U."""
        moved = self.positions(longitude, latitude)
        if len(values) != 2:
            return *moved, values
        turn = self.turn(unit_vectors(longitude, latitude), unit_vectors(*moved))
        stokes = (values[0] + 1j * values[1]) * turn
        return *moved, np.array([stokes.real, stokes.imag])


def rotation_to(what: object, frame: str | None, wanted: object) -> Rotation | None:
    """Return the rotation of `what` from its `frame` to the one that a user wants, or None if it needs none."""
    end = frame_named(wanted)
    if end is None or end == frame:
        return None
    if frame not in _IN_ASTROPY:
        raise InputError(
            f"{what} states no known coordinate frame, so it cannot be rotated to the {end} one: "
            'give its frame, as in frame = "galactic"'
        )
    return Rotation(frame, end)


def unit_vectors(longitude: Array, latitude: Array) -> Array:
    """Return unit vectors (point, xyz) for positions in degrees."""
    phi, height = np.radians(longitude), np.radians(latitude)
    return np.stack(
        [np.cos(height) * np.cos(phi), np.cos(height) * np.sin(phi), np.sin(height)], -1
    )


@cache
def _matrix(start: str, end: str) -> Array:
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=_IN_ASTROPY[start])
    return np.asarray(axes.transform_to(_IN_ASTROPY[end]).cartesian.xyz.value)
