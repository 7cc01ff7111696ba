"""Averaging fine maps, and their noise, into the larger pixels of an analysis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, whole_number
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels

MIN_COVERAGE = 0.9


class Degraded(NamedTuple):
    """`degrade` returns a map at the resolution of the analysis, with what belongs to it."""

    #: The mean over observed subpixels, and NaN outside `mask`.
    map: Array
    #: True where the coverage is enough.
    mask: Array
    #: The observed fraction of each pixel.
    coverage: Array
    #: The noise variance of the mean, for `PixelNoise`, if that of the subpixels was given.
    variance: Array | None


class Coarsening:
    """Sums and averages over the `observed` subpixels of each pixel at a lower `nside`."""

    def __init__(self, observed: Array, nside: int, min_coverage: float) -> None:
        self.fine = pixels.nside_of(observed.size, "the map")
        self.nside = whole_number(nside, "nside", least=1)
        if self.fine % self.nside:
            raise InputError(
                f"a map at nside {self.fine} cannot be degraded to {nside}: choose a divisor"
            )
        if not 0 <= min_coverage <= 1:
            raise InputError(f"min_coverage must be from 0 to 1, not {min_coverage!r}")
        self.observed, self._where = observed, np.flatnonzero(observed)
        self._parents = pixels.parents(self.fine, self.nside, self._where)
        self.count = np.bincount(self._parents, minlength=12 * self.nside**2)
        self.coverage = self.count / (self.fine // self.nside) ** 2
        self.mask = (self.coverage >= min_coverage - 1e-12) & (self.count > 0)

    def sum(self, values: Array, spin: int = 0) -> Array:
        """Sum a map over subpixels. With a spin, first turn its two maps to the large pixel's axes."""
        seen = values[..., self._where]
        if not spin:
            return np.bincount(self._parents, seen, self.count.size)
        turned = (seen[0] + 1j * seen[1]) * np.exp(1j * spin * self._turn())
        return np.stack(
            [np.bincount(self._parents, p, self.count.size) for p in (turned.real, turned.imag)]
        )

    def _turn(self) -> Array:
        """Return the angle by which parallel transport to the large pixel's centre turns a direction."""
        return pixels.transport_angle(
            pixels.angles(self.fine, self._where), pixels.angles(self.nside, self._parents)
        )

    def per_pixel(self, sums: Array, divisor: Array) -> Array:
        """Divide `sums` by `divisor` in the pixels that are kept, and leave NaN in the others."""
        out = np.full(sums.shape, np.nan)
        np.divide(sums, divisor, out=out, where=self.mask)
        return out

    def mean(self, values: Array, spin: int = 0) -> Array:
        """Average a map over the observed subpixels, turned as in `sum`."""
        return self.per_pixel(self.sum(values, spin), self.count)

    def covariance(self, variance: Array, other: Coarsening) -> Array:
        """Return the covariance of this mean with the mean of `other`, pixel by pixel.

        The `variance` of the subpixels is a number, a map, or three maps of QQ, UU and QU. Of those, the
        mean of QQ and UU has spin 0 and the rest has spin 4.
        """
        if variance.shape not in [(), self.observed.shape, (3, *self.observed.shape)]:
            raise InputError(
                f"the variance has shape {variance.shape}: give a number, or maps like the data"
            )
        shared = np.where(other.observed, variance, 0)
        if shared.ndim == 1:
            sums = self.sum(shared)
        else:
            mean = self.sum((shared[0] + shared[1]) / 2)
            excess, qu = self.sum(np.stack([(shared[0] - shared[1]) / 2, shared[2]]), spin=4)
            sums = np.stack([mean + excess, mean - excess, qu])
        return self.per_pixel(sums, self.count * np.maximum(other.count, 1))


def resampled(values: Array, nside: int, what: str, spin: int = 0) -> Array:
    """Bring maps to another nside, by copying coarser pixels or averaging finer ones."""
    given = pixels.nside_of(values.shape[-1], what)
    if given == nside:
        return values
    if max(given, nside) % min(given, nside):
        raise InputError(f"{what} has nside {given}, which does not nest with the map's {nside}")
    if given < nside:
        return values[..., pixels.parents(nside, given, np.arange(12 * nside**2))]
    means = Coarsening(np.ones(values.shape[-1], bool), nside, 1)
    if spin or values.ndim == 1:
        return means.mean(values.astype(float), spin)
    return np.stack([means.mean(row) for row in values])


def degrade(
    values: ArrayLike,
    nside: int,
    mask: ArrayLike | None = None,
    *,
    spin: int = 0,
    variance: ArrayLike | None = None,
    min_coverage: float = MIN_COVERAGE,
) -> Degraded:
    """Average a RING map over the observed subpixels of larger pixels.

    The signal then has the window `pixel_window(nside, ...)`, which belongs in the field's beam.
    The noise has none.

    Args:
        values: A map of shape (npix,), or (Q, U) of shape (2, npix). Blank pixels are unobserved.
        nside: The new resolution, which must divide the map's.
        mask: True where observed, at any nside.
        spin: 0 or 2. Q and U are parallel-transported before they are averaged.
        variance: The noise variance of the small pixels, as for `PixelNoise`.
        min_coverage: The observed fraction that a pixel needs to be kept.

    Returns:
        A named tuple of maps at `nside`: the mean `map` in the unit of `values`, with NaN outside
        the boolean `mask`; the observed fraction of each pixel as `coverage`; and the noise
        `variance` of the mean, or None if none was given.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> coarse = tq.degrade(np.full(3072, 7.0), nside=4, variance=1.6)
        >>> coarse.map.shape, float(coarse.map[0]), round(float(coarse.variance[0]), 3)
        ((192,), 7.0, 0.1)
    """
    array = float_array(values, "the map")
    if spin not in (0, 2) or array.shape[:-1] != ((2,) if spin else ()) or not array.ndim:
        raise InputError(f"degrade takes one map, or (Q, U) with spin=2, not shape {array.shape}")
    observed = np.isfinite(np.atleast_2d(array)).all(axis=0)
    if mask is not None:
        fine = pixels.nside_of(observed.size, "the map")
        observed &= resampled(binary_mask(mask, "the mask"), fine, "the mask") >= max(
            min_coverage, 1e-9
        )
    coarse = Coarsening(observed, nside, min_coverage)
    noise = (
        None
        if variance is None
        else coarse.covariance(float_array(variance, "the variance"), coarse)
    )
    return Degraded(coarse.mean(array, spin), coarse.mask, coarse.coverage, noise)
