"""Bringing maps, and their noise, from one nside to another."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, whole_number
from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .rotation import matchings_behind

log = logging.getLogger("tomoqml")
#: A pixel that is modelled as whole needs this observed fraction, unless the user says otherwise.
MIN_COVERAGE = 0.9
# A map is upgraded to a higher nside this many pixels at a time.
_RUN = 2**20
# A rotated map that is this many times finer than its means loses under 0.5% of their power to ell 2 nside.
_FINE_ENOUGH = 16


class Degraded(NamedTuple):
    """What `degrade` returns: a map at the resolution of the analysis, with what belongs to it.

    Attributes:
        map: The mean over observed subpixels, and NaN outside `mask`.
        mask: True where the coverage is enough.
        coverage: The observed fraction of each pixel.
        variance: The noise variance of the mean, for `PixelNoise`, if that of the subpixels was given.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> tq.degrade(np.ones(3072), nside=4).coverage.shape
        (192,)
    """

    map: Array
    mask: Array
    coverage: Array
    variance: Array | None


def checked_coverage(min_coverage: float) -> float:
    """Return the least observed fraction that a pixel needs, less a margin for rounding."""
    if not isinstance(min_coverage, numbers.Real) or not 0 <= min_coverage <= 1:
        raise InputError(f"min_coverage must be from 0 to 1, not {min_coverage!r}")
    return float(min_coverage) - 1e-12


def reader(values: Array, nside: int, what: str, spin: int = 0) -> Callable[[Array], Array]:
    """Return a function that gives maps of any nside at some pixels of `nside`, as `resampled` would."""
    given = _nesting_nside(values, nside, what)
    if given < nside:
        return lambda places: values[..., healpix.parents(nside, given, places)]
    means = resampled(values, nside, what, spin)
    return lambda places: means[..., places]


def resampled(values: Array, nside: int, what: str, spin: int = 0) -> Array:
    """Bring maps to another nside, by copying coarser pixels or averaging finer ones."""
    given = _nesting_nside(values, nside, what)
    if given == nside:
        return values
    if given > nside:
        means = Means.within(np.ones(values.shape[-1], bool), nside)
        return means.mean(lambda subpixels: values[..., subpixels], spin)
    out, copy = (
        np.empty((*values.shape[:-1], 12 * nside**2), values.dtype),
        reader(values, nside, what),
    )
    for first in range(0, out.shape[-1], _RUN):
        out[..., first : first + _RUN] = copy(np.arange(first, min(first + _RUN, out.shape[-1])))
    return out


def _nesting_nside(values: Array, nside: int, what: str) -> int:
    given = healpix.nside_of(values.shape[-1], what)
    if max(given, nside) % min(given, nside):
        raise InputError(f"{what} has nside {given}, which does not nest with the map's {nside}")
    return given


def whole_sky(means: Means, values: Array) -> Array:
    """Return `values`, whose last axis runs over the pixels of some means, as maps with NaN elsewhere."""
    out = np.full((*values.shape[:-1], 12 * means.nside**2), np.nan)
    out[..., means.pixels] = values
    return out


def _variance_of(means: Means, variance: Array) -> Array:
    """Return the variance of plain means. The mean of QQ and UU has spin 0, and the rest spin 4."""
    if variance.ndim < 2:
        whole = np.broadcast_to(variance, 12 * means.fine**2)
        return np.asarray(means.mean(whole.__getitem__) / means.counts)
    mean = means.mean(lambda places: variance[:2, places].mean(axis=0))
    rest = np.array([[0.5, -0.5, 0], [0, 0, 1]])
    excess, qu = means.mean(lambda places: rest @ variance[:, places], spin=4)
    return np.asarray(np.stack([mean + excess, mean - excess, qu]) / means.counts)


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
    The noise has none. That model takes every pixel as whole, so those with too little coverage must
    go. `Field(..., nside=)` needs no degraded map, and keeps them all.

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
    observed, least = np.isfinite(np.atleast_2d(array)).all(axis=0), checked_coverage(min_coverage)
    fine, nside = healpix.nside_of(observed.size, "the map"), whole_number(nside, "nside", least=1)
    if fine % nside:
        raise InputError(f"a map at nside {fine} cannot be degraded to {nside}: choose a divisor")
    is_coarse = fine < _FINE_ENOUGH * nside
    for matching in matchings_behind(array, lambda: observed, "these maps", lambda _: is_coarse):
        warn(
            f"this map was rotated at nside {matching.nside}, and its degraded copy lacks up to "
            f"{matching.damping(2 * nside):.1%} of the power at ell {2 * nside}: give the map as it "
            f"is to a Field with nside={nside}, which loses none"
        )
    if mask is not None:
        observed &= resampled(binary_mask(mask, "the mask"), fine, "the mask") >= max(least, 1e-9)
    means = Means.within(observed, nside)
    coverage = np.nan_to_num(whole_sky(means, means.coverage))
    means, noise = means.only(means.coverage >= least), None
    if lost := np.count_nonzero(observed) - means.subpixels.size:
        log.warning(
            f"degrade leaves out {100 * lost / observed.sum():.2g}% of the observed sky, in pixels "
            f"that are less than {min_coverage:.0%} observed: Field(..., nside={nside}) keeps it all"
        )
    if variance is not None:
        noise = float_array(variance, "the variance")
        if noise.shape not in [(), observed.shape, (3, *observed.shape)]:
            raise InputError(
                f"the variance has shape {noise.shape}: give a number, or maps like the data"
            )
        noise = whole_sky(means, _variance_of(means, noise))
    mean = whole_sky(means, means.mean(lambda subpixels: array[..., subpixels], spin))
    return Degraded(mean, (coverage >= least) & (coverage > 0), coverage, noise)
