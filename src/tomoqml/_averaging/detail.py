"""How much power a fine map has below the pixels of its analysis, for when no theory says so.

That power folds into the bands, and the means cannot tell it from the signal there. But each large pixel
has four quarters, and the fine map gives their checkerboard contrast

    (north - east - west + south) / 4.

It is blind to any offset or gradient, and so to large scales and to the mask. Its variance is a broad band
of the spectrum around 9 times the nside of the analysis, close to the multipoles that fold in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from .._core.types import Array
from .._sphere import pixels
from .._sphere.window import pixel_window
from .means import Means

_SIGNS = np.array([1, -1, -1, 1]) / 4
# A pixel serves if each quarter has this observed share, and at least this many pixels must serve.
_LEAST_COVERAGE, _LEAST_PIXELS = 0.7, 30
# The window takes the quarters as whole and round, which is right to about as much as so many modes are.
_MOST_MODES = 800


class Detail(NamedTuple):
    """Holds the mean square of the contrasts, summed over Q and U for spin 2."""

    power: float
    #: The part of it that white and pixel noise explain.
    noise: float
    modes: float
    #: The nside of the quarters and of the fine map, and the large pixels that served.
    nside: int
    fine: int
    pixels: Array

    def window(self, lmax: int) -> Array:
        """Return the derivative of `power` by the C_ell of each component of the fine map."""
        some = self.pixels[:: max(1, self.pixels.size // 64)]
        centres = pixels.directions(self.nside, pixels.children(self.nside, self.nside // 2, some))
        ell, contrast = np.arange(lmax + 1), np.full(lmax + 1, _SIGNS @ _SIGNS)
        for i, j in zip(*np.triu_indices(4, 1), strict=True):
            angles = np.linalg.norm(centres[..., i] - centres[..., j], axis=1)
            contrast += 2 * _SIGNS[i] * _SIGNS[j] * j0(np.outer(ell + 0.5, angles)).mean(axis=1)
        quarter = pixel_window(self.nside, lmax) / pixel_window(self.fine, lmax)
        return np.asarray((2 * ell + 1) / (4 * np.pi) * np.maximum(contrast, 0) * quarter**2)


def can_be_quartered(nside: int, fine: int) -> bool:
    """Return whether the pixels of a map at nside `fine` make up quarters of those at `nside`."""
    return fine % (2 * nside) == 0


def detail_of(quarters: Means, values: Array, variance: Array, spin: int) -> Detail | None:
    """Return the detail, or None if too few pixels are nearly whole.

    Args:
        quarters: The means at twice the nside of the analysis.
        values: Their values, with axes (one map or Q and U, quarter).
        variance: That of their noise, summed over the maps.
    """
    nside = quarters.nside
    row = np.full(12 * nside**2, -1)
    is_whole = quarters.coverage >= _LEAST_COVERAGE
    row[quarters.pixels[is_whole]] = np.flatnonzero(is_whole)
    children = pixels.children(nside, nside // 2, np.arange(3 * nside**2))
    serving = np.flatnonzero((row[children] >= 0).all(axis=1))
    if serving.size < _LEAST_PIXELS:
        return None
    rows = row[children[serving]]
    four = values[0, rows]
    if spin:
        places = (
            pixels.angles(nside, children[serving]),
            pixels.angles(nside // 2, serving[:, None]),
        )
        four = (four + 1j * values[1, rows]) * np.exp(2j * pixels.transport_angle(*places))
    squares, noise = np.abs(four @ _SIGNS) ** 2, variance[rows] @ _SIGNS**2
    if not (typical := np.median(squares)) > 0:
        return None
    # Pixels of unusually high noise count for less.
    weights = np.maximum(noise / (typical + np.median(noise)), 1) ** -2.0
    weights /= weights.sum()
    modes = min(len(values) / (weights @ weights), _MOST_MODES)
    return Detail(weights @ squares, weights @ noise, modes, nside, quarters.fine, serving)


def detail_of_map(
    means: Means, read: Callable[[Array], Array], covariance: Callable[[Array], Array], spin: int
) -> Detail | None:
    """Return the detail of a fine map, given functions for its values and its noise at any subpixels."""
    if not can_be_quartered(means.nside, means.fine):
        return None
    quarters = Means.within(means.fine_mask(), 2 * means.nside)
    variance = quarters.mean(lambda subpixels: np.einsum("pii->p", covariance(subpixels)))
    values = np.atleast_2d(quarters.mean(read, spin))
    return detail_of(quarters, values, variance / quarters.counts, spin)
