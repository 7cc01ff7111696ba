"""How much power a fine map has below the pixels of its analysis, for when no theory says so.

That power folds into the bands, and the means cannot tell it from the signal there. But each large pixel
has four quarters, and the fine map gives their checkerboard contrast

    (north - east - west + south) / 4.

It is blind to any offset, and to a gradient as far as the quarters' centroids make a parallelogram. Its
variance is a broad band of the spectrum around 9 times the nside of the analysis, close to the multipoles
that fold in. The little that it sees of large scales still counts under a steep spectrum or a wide beam.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .. import healpix
from ..wigner import wigner_d
from ..window import pixel_window
from .means import Means

_SIGNS = np.array([1, -1, -1, 1]) / 4
_FIRST, _SECOND = np.triu_indices(4, 1)
# A pixel serves if each quarter has this observed share, and at least this many pixels must serve.
_LEAST_COVERAGE, _LEAST_PIXELS = 0.7, 30
# The window takes the quarters as round, which is right to about as much as so many modes are.
_MOST_MODES = 800
# It is a mean over at least this many of the pixels, if there are so many.
_SAMPLE = 256


class SubpixelPower(NamedTuple):
    """Holds the mean square of the contrasts, summed over Q and U for spin 2."""

    power: float
    #: The part of it that white and pixel noise explain.
    noise: float
    modes: float
    #: The nside of the quarters and of the fine map.
    nside: int
    fine: int
    spin: int
    #: The angles between the centroids of any two quarters, with axes (some large pixels, pair).
    angles: Array

    def window(self, lmax: int) -> Array:
        """Return the derivative of `power` by the C_ell of each component of the fine map."""
        ell, contrast = np.arange(lmax + 1), np.zeros(lmax + 1)
        correlations = wigner_d(np.array([self.spin]), self.spin, self.angles.ravel(), lmax)
        for multipole, d in islice(enumerate(correlations), self.spin, None):
            of_pairs = d.reshape(self.angles.shape).mean(axis=0)
            contrast[multipole] = _SIGNS @ _SIGNS + 2 * of_pairs @ (
                _SIGNS[_FIRST] * _SIGNS[_SECOND]
            )
        quarter = pixel_window(self.nside, lmax) / pixel_window(self.fine, lmax)
        return np.asarray((2 * ell + 1) / (4 * np.pi) * np.maximum(contrast, 0) * quarter**2)


def can_be_quartered(nside: int, fine: int) -> bool:
    """Return whether the pixels of a map at nside `fine` make up quarters of those at `nside`."""
    return fine % (2 * nside) == 0


def subpixel_power_of(
    quarters: Means, values: Array, variance: Array, spin: int
) -> SubpixelPower | None:
    """Return the subpixel power, or None if too few pixels are nearly whole.

    Args:
        quarters: The means at twice the nside of the analysis.
        values: Their values, with axes (one map or Q and U, quarter).
        variance: That of their noise, summed over the maps.
    """
    nside = quarters.nside
    row = np.full(12 * nside**2, -1)
    is_whole = quarters.coverage >= _LEAST_COVERAGE
    row[quarters.pixels[is_whole]] = np.flatnonzero(is_whole)
    children = healpix.children(nside, nside // 2, np.arange(3 * nside**2))
    serving = np.flatnonzero((row[children] >= 0).all(axis=1))
    if serving.size < _LEAST_PIXELS:
        return None
    rows = row[children[serving]]
    four = values[0, rows]
    if spin:
        places = (
            healpix.angles(nside, children[serving]),
            healpix.angles(nside // 2, serving[:, None]),
        )
        four = (four + 1j * values[1, rows]) * np.exp(2j * healpix.transport_angle(*places))
    squares, noise = np.abs(four @ _SIGNS) ** 2, variance[rows] @ _SIGNS**2
    if not (typical := np.median(squares)) > 0:
        return None
    # Pixels of unusually high noise count for less.
    weights = np.maximum(noise / (typical + np.median(noise)), 1) ** -2.0
    weights /= weights.sum()
    modes = min(len(values) / (weights @ weights), _MOST_MODES)
    angles = _angles_between(quarters, rows[:: max(1, len(rows) // _SAMPLE)])
    return SubpixelPower(
        weights @ squares, weights @ noise, modes, nside, quarters.fine, spin, angles
    )


def _angles_between(quarters: Means, rows: Array) -> Array:
    """Return the angles between the centroids of the quarters at `rows`, whose axes are (pixel, quarter)."""
    is_kept = np.isin(np.arange(quarters.pixels.size), rows)
    centroids = quarters.only(is_kept).centroids
    units = (centroids / np.linalg.norm(centroids, axis=0))[:, (np.cumsum(is_kept) - 1)[rows]]
    chords = np.linalg.norm(units[..., _FIRST] - units[..., _SECOND], axis=0)
    return np.asarray(2 * np.arcsin(chords / 2))


def subpixel_power_of_map(
    means: Means, read: Callable[[Array], Array], covariance: Callable[[Array], Array], spin: int
) -> SubpixelPower | None:
    """Return the subpixel power of a fine map, given functions for its values and its noise at any subpixels."""
    if not can_be_quartered(means.nside, means.fine):
        return None
    quarters = Means.within(means.fine_mask(), 2 * means.nside)
    variance = quarters.mean(lambda subpixels: np.einsum("pii->p", covariance(subpixels)))
    values = np.atleast_2d(quarters.mean(read, spin))
    return subpixel_power_of(quarters, values, variance / quarters.counts, spin)
