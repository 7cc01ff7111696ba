"""HEALPix geometry. Every call to healpy is here; it is imported on use, as that takes a second."""

import math
from typing import Any

import numpy as np

from .._core.checks import slices_of
from .._core.errors import InputError
from .._core.types import Array

# So many positions repay the import of a compiled loop, if more are to come.
_MANY_POSITIONS = 50_000


def _healpy() -> Any:
    import healpy

    return healpy


def is_map_size(npix: int) -> bool:
    """Return whether a full-sky map can have `npix` pixels."""
    return npix > 0 and 12 * math.isqrt(npix // 12) ** 2 == npix


def nside_of(npix: int, what: str) -> int:
    """Return the nside of a full-sky map with `npix` pixels."""
    if not is_map_size(npix):
        raise InputError(f"{what} has {npix} pixels, but a full-sky HEALPix map has 12 nside^2")
    return math.isqrt(npix // 12)


def pixel_area(nside: int) -> float:
    """Return the area of one pixel in steradians."""
    return math.pi / (3 * nside**2)


def angles(nside: int, pixels: Array) -> tuple[Array, Array]:
    """Return the colatitude and longitude of RING pixels, in radians."""
    theta, phi = _healpy().pix2ang(nside, pixels)
    return theta, phi


def pixels_at(nside: int, longitude: Array, latitude: Array) -> Array:
    """Return the RING pixels that hold some positions, which are rows of float64 in degrees."""
    if longitude.size < _MANY_POSITIONS or 12 * nside**2 >= 2**31:
        return np.asarray(_healpy().ang2pix(nside, longitude, latitude, lonlat=True))
    from .locating import locate

    out = np.empty(longitude.size, np.int32)
    locate(nside, longitude, latitude, out)
    if out.min() < 0:
        close = np.flatnonzero(out < 0)
        out[close] = _healpy().ang2pix(nside, longitude[close], latitude[close], lonlat=True)
    return out


def pixels_towards(nside: int, directions: Array) -> Array:
    """Return the RING pixels that hold some unit vectors (xyz, point)."""
    return np.asarray(_healpy().vec2pix(nside, *directions))


def nested_to_ring(values: Array) -> Array:
    """Reorder NESTED maps, on the last axis, to RING."""
    out = np.empty_like(values)
    place_nested(out, 0, values)
    return out


def ring_numbers(nside: int, nested: Array) -> Array:
    """Return the RING numbers of some NESTED pixels."""
    return np.asarray(_healpy().nest2ring(nside, nested))


def place_nested(out: Array, first: int, values: Array) -> None:
    """Write the `values` of the NESTED pixels from `first` on into the RING maps `out`."""
    nside = nside_of(out.shape[-1], "the map")
    if nside & (nside - 1):
        raise InputError(f"a NESTED map needs an nside that is a power of 2, not {nside}")
    for part in slices_of(values.shape[-1]):  # all the indices of a fine map would take gigabytes
        some = values[..., part]
        out[..., ring_numbers(nside, first + part.start + np.arange(some.shape[-1]))] = some


def parents(fine: int, coarse: int, pixels: Array) -> Array:
    """Return the RING pixel at nside `coarse` that holds each RING pixel at nside `fine`."""
    x, y, face = _healpy().pix2xyf(fine, pixels)
    step = fine // coarse
    return np.asarray(_healpy().xyf2pix(coarse, x // step, y // step, face))


def children(fine: int, coarse: int, pixels: Array) -> Array:
    """Return the RING pixels at nside `fine` within some at nside `coarse`, with axes (pixel, child)."""
    if fine == coarse:  # so a field that is not averaged need not load healpy
        return pixels[:, None].copy()
    x, y, face = (each[:, None, None] for each in _healpy().pix2xyf(coarse, pixels))
    step = fine // coarse
    within = np.arange(step)
    found = _healpy().xyf2pix(fine, x * step + within[:, None], y * step + within, face)
    return np.reshape(found, (len(pixels), step**2))


def directions(nside: int, pixels: Array) -> Array:
    """Return the unit vectors of RING pixels, along a new axis before the last."""
    return np.stack(_healpy().pix2vec(nside, pixels), axis=-2)


def transport_angle(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
    """Return the angle by which parallel transport turns a direction against the local axes.

    Both places are given as (colatitude, longitude). Q + iU is carried from `start` to `end` by the
    factor exp(2i angle).
    """
    across = (start[1] - end[1] + np.pi) % (2 * np.pi) - np.pi
    ratio = np.cos((start[0] + end[0]) / 2) / np.cos((start[0] - end[0]) / 2)
    return np.asarray(2 * np.arctan(np.tan(across / 2) * ratio))


def neighbours(nside: int, pixels: Array) -> Array:
    """Return, for each RING pixel, one that shares an edge with it."""
    return np.asarray(all_neighbours(nside, pixels)[0])


def all_neighbours(nside: int, pixels: Array) -> Array:
    """Return the RING pixels around each of some, with axes (eight, pixel). A few have -1 for one of them."""
    return np.asarray(_healpy().get_all_neighbours(nside, pixels))


def points_within(nside: int, pixels: Array, u: Array, v: Array) -> Array:
    """Return unit vectors (pixel, point, xyz) at the equal-area coordinates 0 < u, v < 1 of each pixel."""
    healpy, zoom = _healpy(), 2**20
    x, y, face = (a[:, None].astype(np.int64) for a in healpy.pix2xyf(nside, pixels))
    fine = healpy.xyf2pix(
        nside * zoom, x * zoom + (u * zoom).astype(int), y * zoom + (v * zoom).astype(int), face
    )
    return np.stack(healpy.pix2vec(nside * zoom, fine), axis=-1)
