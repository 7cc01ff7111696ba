"""Rotating a map by moving each of its pixels, whole, to a pixel of the new frame.

Interpolation would smooth the noise, and a harmonic transform would spread the edges of the mask.
Either changes what the map's noise and mask say of it. Here the two sets of pixels are matched one to
one instead, so masks stay binary, counts stay whole numbers, and noise that was independent between
pixels stays so. Each value lands a little off its true place, but that place is known, so a field's
response to the sky is taken there.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.checks import frozen, slices_of
from .._core.types import Array
from . import healpix
from .frames import Rotation

#: The root mean square distance of a value from its true place, in sides of a pixel.
DISPLACEMENT = 0.77
#: Matching holds this many bytes for each pixel.
BYTES_PER_PIXEL = 72
# Cuts go along the axes of this tilted frame, so that no ring of pixels lies in one.
_TILT = np.linalg.qr(np.array([[3.0, 1, 4], [1, 5, 9], [2, 6, 5]]))[0]


class Matching(NamedTuple):
    """Says that the pixels of a map at `nside` were moved whole, by a `rotation`."""

    rotation: Rotation
    nside: int

    @property
    def sources(self) -> Array:
        """This is the old pixel of each new one."""
        return _sources(self.nside, self.rotation)

    @property
    def stray(self) -> float:
        """This is the root mean square angle between a value's pixel and its true place."""
        return float(DISPLACEMENT * np.sqrt(healpix.pixel_area(self.nside)))

    def damping(self, ell: Array | int) -> Array:
        """Return the share of the power at some multipoles that is lost if values are taken to lie at their pixels."""
        return np.asarray(-np.expm1(-((ell * self.stray) ** 2) / 2))

    def true_directions(self, fine: int, places: Array) -> Array:
        """Return where some new pixels really lie, as unit vectors (xyz, pixel).

        Their nside `fine` may be a multiple of the matching's. The parts of a pixel then move with it.
        """
        whole = places if fine == self.nside else healpix.parents(fine, self.nside, places)
        true = self.rotation.matrix @ healpix.directions(self.nside, self.sources[whole])
        if fine > self.nside:
            true += healpix.directions(fine, places) - healpix.directions(self.nside, whole)
            true /= np.linalg.norm(true, axis=0)
        return np.asarray(true)


def rotated_maps(maps: Array, rotation: Rotation, spin: int = 0) -> Array:
    """Return RING maps in another frame. With a spin, the axis before the last holds Q and U."""
    nside = healpix.nside_of(maps.shape[-1], "the map")
    sources = _sources(nside, rotation)
    out = maps[..., sources]
    for part in slices_of(sources.size if spin else 0):
        places = sources[part], np.arange(*part.indices(sources.size))
        turn = rotation.turn(*(healpix.directions(nside, each).T for each in places))
        stokes = (out[..., 0, part] + 1j * out[..., 1, part]) * turn ** (spin // 2)
        out[..., 0, part], out[..., 1, part] = stokes.real, stokes.imag
    return out


def rotated_variances(maps: Array, rotation: Rotation) -> Array:
    """Rotate maps of QQ, UU and any QU. (QQ + UU) / 2 has spin 0, and (QQ - UU) / 2 + i QU has spin 4."""
    mean = rotated_maps(maps[:2].mean(axis=0), rotation)
    rest = np.stack([(maps[0] - maps[1]) / 2, maps[2] if len(maps) == 3 else 0 * mean])
    excess, qu = rotated_maps(rest, rotation, spin=4)
    return np.stack([mean + excess, mean - excess, qu])


@lru_cache(maxsize=2)
def _sources(nside: int, rotation: Rotation) -> Array:
    """Return the old pixel of each new one. Both sets are cut into equal parts again and again."""
    npix = 12 * nside**2
    new, old = (_centres(nside, matrix)[:, None] for matrix in (_TILT, _TILT @ rotation.matrix))
    new_numbers, old_numbers = (np.arange(npix, dtype=np.int32)[None] for _ in range(2))
    for parts in sorted(prime_factors(npix), reverse=True):
        # A sample shows well enough along which axis each group is longest.
        step = max(1, new.shape[2] // 1000)
        axis = new[:, :, ::step].var(axis=2).argmax(axis=0)
        new, new_numbers = _cut(new, new_numbers, axis, parts)
        old, old_numbers = _cut(old, old_numbers, axis, parts)
    sources = np.empty(npix, np.int32)
    sources[new_numbers.ravel()] = old_numbers.ravel()
    return frozen(sources)


def _centres(nside: int, matrix: Array) -> Array:
    out = np.empty((3, 12 * nside**2), np.float32)
    for part in slices_of(out.shape[1]):
        out[:, part] = matrix @ healpix.directions(nside, np.arange(*part.indices(out.shape[1])))
    return out


def _cut(points: Array, numbers: Array, axis: Array, parts: int) -> tuple[Array, Array]:
    """Cut each group of `points` (xyz, group, point) into equal parts along its `axis`."""
    groups, size = numbers.shape
    order = np.argpartition(points[axis, np.arange(groups)], np.arange(1, parts) * size // parts)
    order += size * np.arange(groups)[:, None]
    order = order.reshape(groups * parts, -1)
    return points.reshape(3, -1).take(order, axis=1), numbers.take(order)


def prime_factors(number: int) -> list[int]:
    """Return the prime factors of a number, in ascending order."""
    for factor in range(2, number + 1):
        if number % factor == 0:
            return [factor, *prime_factors(number // factor)]
    return []
