"""The HEALPix pixel window, computed from the shapes of the pixels."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._core.checks import frozen, whole_number
from .._core.errors import InputError
from .._core.types import Array
from . import healpix
from .wigner import wigner_d

# Finer grids repeat these pixel shapes at a smaller scale.
_FINEST = 32
_NODES = 4096
# About this many pairs of points are taken at a time, which stay in the cache.
_PAIRS = 2**15
# The quadrature resolves multipoles up to this many nside.
_RESOLVED = 100
# A pixel's mean perimeter in radians, times nside.
_PERIMETER = 4.2


def pixel_window(nside: int, lmax: int, spin: int = 0) -> Array:
    """Compute the HEALPix pixel window, by which averaging over a pixel damps each multipole.

    Its square is the mean of P_ell(cos angle), or of Wigner's d^ell_22 for spin 2, over pairs of
    points within a pixel. Nothing is downloaded. Past 100 nside, where it is below 0.004, it is
    given without its ripples, to within 0.001.

    Args:
        nside: The resolution of the pixels.
        lmax: The last multipole, which may lie beyond the HEALPix tables.
        spin: 0 or 2.

    Returns:
        The amplitude w_ell from ell 0, of shape (lmax + 1,), for a field's `beam`.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> tq.pixel_window(16, 128)[[0, 32, 64]].round(2).tolist()
        [1.0, 0.82, 0.44]
    """
    nside = whole_number(nside, "nside", least=1)
    lmax = whole_number(lmax, "lmax", least=0, most=100_000)
    if spin not in (0, 2):
        raise InputError(f"spin must be 0 or 2, not {spin!r}")
    shapes = min(nside, _FINEST)
    # One rule serves up to 8 nside, so that the window does not depend on lmax there.
    order = min(4 + int(np.ceil(max(lmax / nside, 8))), 48)
    angle, weight = _separations(shapes, order)
    rows = wigner_d(np.array([spin]), spin, angle * shapes / nside, min(lmax, _RESOLVED * nside))
    resolved = np.maximum([row[0] @ weight for row in rows], 0.0)
    # Porod's law: the power of a shape with sharp edges tends to 2 perimeter / (area^2 ell^3).
    beyond = np.arange(resolved.size, lmax + 1) + 0.5
    tail = 2 * _PERIMETER / nside / healpix.pixel_area(nside) ** 2 / beyond**3
    return np.sqrt(np.concatenate([resolved, tail]))


@lru_cache(maxsize=16)
def window_of_counts(nside: int, spin: int = 0) -> Array:
    """Return the read-only window of objects in pixels at `nside`, as far as their signal goes."""
    return frozen(pixel_window(nside, 8 * nside, spin))


@lru_cache(maxsize=16)
def _separations(nside: int, order: int) -> tuple[Array, Array]:
    """Return the distribution of the angle between two points of one pixel, as nodes and weights."""
    x, w = np.polynomial.legendre.leggauss(order)
    u, v = (a.ravel() for a in np.meshgrid((x + 1) / 2, (x + 1) / 2))
    point_weight = np.outer(w, w).ravel()
    step = 2.3 / nside / _NODES  # no pixel is wider than 2.2 / nside
    shapes, copies = _distinct_pixels(nside)
    every = healpix.points_within(nside, shapes, u, v)
    total = copies @ np.array([_shares_of_nodes(points, point_weight, step) for points in every])
    return np.maximum(step * np.arange(_NODES + 1), 1e-100), total / total.sum()


def _shares_of_nodes(points: Array, weight: Array, step: float) -> Array:
    """Share each pair of points between the two nodes beside its angle. A pair counts in both orders."""
    total, rows = np.zeros(_NODES + 1), max(_PAIRS // len(points), 1)
    for first in range(0, len(points), rows):
        own = slice(first, first + rows)
        pair_weight = np.outer(weight[own], weight[first:])
        pair_weight[:, rows:] *= 2
        position = np.arccos(np.clip(points[own] @ points[first:].T, -1, 1)).ravel() / step
        node = position.astype(int)
        upper = np.bincount(node, (position - node) * pair_weight.ravel(), _NODES + 1)
        total += np.bincount(node, pair_weight.ravel(), _NODES + 1) - upper
        total[1:] += upper[:-1]
    return total


def _distinct_pixels(nside: int) -> tuple[Array, Array]:
    """Return one pixel of each shape, up to rotations and reflections, and how many share that shape."""
    theta, phi = healpix.angles(nside, np.arange(12 * nside**2))
    z = np.abs(np.cos(theta))
    from_middle = np.where(z > 0.666, np.abs(phi % (np.pi / 2) - np.pi / 4), 0)
    _, first, count = np.unique(
        np.round([z, from_middle], 8), axis=1, return_index=True, return_counts=True
    )
    return first, count
