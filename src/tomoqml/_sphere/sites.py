"""Where a field's values lie on the sphere, roughly, and along which axes their Q and U are measured."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array


class Sites(NamedTuple):
    """Takes each pixel as a round spot. The first axis of each array runs over the pixels."""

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
    """Return the factor that makes some `frames` parallel to those of near points."""
    overlap = np.sum(frames.conj() * others, axis=-1)
    return np.asarray(overlap / np.abs(overlap))


def sites_at(centroids: Array, centres: Array) -> Sites:
    """Return the sites of pixels, given the mean unit vector of each, and where its axes are defined."""
    lengths = np.linalg.norm(centroids, axis=1)
    points = centroids / lengths[:, None]
    frames = south_and_east(points)
    frames *= turn_between(frames, south_and_east(centres))[:, None]
    return Sites(points, frames, np.sqrt(np.maximum(1 - lengths**2 - 1e-15, 0)))
