"""The noise between fields that hold some of the same objects, or that use the same randoms.

Two means of counts, with variances V and with shares s of their subpixels j, have the covariance

    N = sum over j of correlation[j] sqrt(V_a s_a[j] V_b s_b[j]).

The correlation is one where the two hold the same objects with the same weights.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._geometry.matching import prime_factors
from .._model.degrade import resampled
from .._model.field import Field, footprint_of
from .._model.footprint import Census, Footprint
from .._model.noise import Noise, PixelNoise
from .._model.pooling import local_ratio
from .randoms import correlation_of_randoms, within

# Totals that are counted in slightly different areas may make a correlation this much above one.
_SLACK = 1.02
# Shared randoms are measured in blocks of at least this many subpixels a side.
_BLOCK_SIDE = 4
# The noise that the randoms of two footprints share, which every estimator of them would measure again.
_MEASURED: WeakKeyDictionary[Footprint, WeakKeyDictionary[Footprint, Array]] = WeakKeyDictionary()


def _censuses(a: Footprint, b: Footprint) -> tuple[Census, Census]:
    if a.census is None or b.census is None:
        raise InputError(
            f"only fields of counts can share objects, but {(b if a.census else a).name!r} was made "
            "otherwise: give their cross_noise"
        )
    return a.census, b.census


def _have_same_means(a: Footprint, b: Footprint) -> bool:
    if a.means is None or b.means is None:
        return a.means is b.means and np.array_equal(a.mask, b.mask)
    return a.means.digest == b.means.digest


def _shared_out(footprint: Footprint, values: Array, nside: int) -> Array:
    """Divide the `values` of a field's pixels among their subpixels by share, and sum those at `nside`."""
    out = np.zeros(12 * nside**2)
    for run in footprint.as_means().runs():
        parts = run.shares * values[run.rows][run.owners]
        np.add.at(out, within(nside, footprint.fine, run.subpixels), parts)
    return out


def _summed(maps: Array, nside: int) -> Array:
    """Return maps of sums at a lower `nside`."""
    return np.asarray(resampled(maps, nside, "the map") * (maps.shape[-1] / (12 * nside**2)))


def _overlap(a: Footprint, b: Footprint, of_a: Array, of_b: Array, nside: int) -> Array:
    """Return the map at `nside` of the sum of sqrt(of_a s_a of_b s_b), given values in each field's pixels."""
    if a.nside % nside == 0 and _have_same_means(a, b):
        whole = np.zeros(a.mask.size)
        whole[a.mask] = np.sqrt(of_a * of_b)
        return _summed(whole, nside)
    fine = math.gcd(a.fine, b.fine)
    return _summed(np.sqrt(_shared_out(a, of_a, fine) * _shared_out(b, of_b, fine)), nside)


def _covariance(a: Footprint, b: Footprint, of_a: Array, of_b: Array, correlation: Array) -> Array:
    """Return the map for `PixelNoise`, given the variances of two fields and the map of their `correlation`."""
    if a.nside == b.nside:
        whole = _overlap(a, b, of_a, of_b, a.nside)
    else:
        fine = min(a.fine, b.fine)
        if max(a.fine, b.fine) % fine:
            raise InputError(
                f"fields {a.name!r} and {b.name!r} share objects or randoms, but their counts at "
                f"nsides {a.fine} and {b.fine} do not nest: count them at one nside"
            )
        # Its subpixels have the variances V / s, and the inverses of those add up.
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = _shared_out(a, 1 / of_a, fine) * _shared_out(b, 1 / of_b, fine)
        whole = np.where(inverse > 0, inverse, np.inf) ** -0.5
    nside = healpix.nside_of(whole.size, "the map")
    return np.asarray(whole * resampled(correlation, nside, "the correlation"))


def _of_randoms(a: Footprint, b: Footprint) -> Array:
    """Return the map for `PixelNoise` of the randoms that two fields share, or zero."""
    if b not in (known := _MEASURED.setdefault(a, WeakKeyDictionary())):
        known[b] = _measured(a, b)
    return known[b]


def _measured(a: Footprint, b: Footprint) -> Array:
    """Return what `_of_randoms` does, without its cache."""
    first, second = (each.census.randoms if each.census else None for each in (a, b))
    if first is None or second is None:
        return np.zeros(())
    (sum_a, squares_a), (sum_b, squares_b) = first.in_pixels[:, a.mask], second.in_pixels[:, b.mask]
    maps = first.in_subpixels, second.in_subpixels
    if _have_same_means(a, b) and np.array_equal(*maps):
        correlation = np.ones(12)
    else:
        fine = math.gcd(*(healpix.nside_of(each.shape[1], "the randoms") for each in maps))
        nside = math.gcd(a.nside, b.nside)
        while fine < _BLOCK_SIDE * nside and nside > 1:
            nside //= prime_factors(nside)[0]
        most = _overlap(a, b, squares_a, squares_b, fine)
        correlation = correlation_of_randoms(
            _summed(maps[0], fine), _summed(maps[1], fine), most, nside
        )
    if not correlation.any():
        return np.zeros(())
    return _covariance(a, b, squares_a / sum_a**2, squares_b / sum_b**2, correlation)


def noise_of_shared_counts(a: Footprint, b: Footprint, shared: Array) -> Noise:
    """Return the noise between two overdensities, from any common randoms and the objects in both.

    `shared` is the sum over those objects of one weight times the other: a map, or a number if they are
    spread like the samples.
    """
    first, second = _censuses(a, b)
    what, nside = f"the objects that {a.name!r} and {b.name!r} share", math.gcd(a.nside, b.nside)
    if shared.ndim > 1:
        raise InputError(f"{what} must be a number or one map, not of shape {shared.shape}")
    if shared.ndim:
        nside = math.gcd(nside, healpix.nside_of(shared.size, what))
    most = _overlap(a, b, first.squares, second.squares, nside)
    both = np.flatnonzero(most)
    if shared.ndim:
        shared = _summed(np.nan_to_num(shared), nside)[both]
    if not np.all((shared >= 0) & (shared < np.inf)):
        raise InputError(f"{what} must be finite, and zero or more")
    if shared.sum() > _SLACK * most.sum():
        raise InputError(
            f"{what} add up to {shared.sum():.6g}, but the samples allow {most.sum():.6g} at most: "
            "count only those inside both masks, each with the product of its two weights"
        )
    correlation = np.zeros(most.size)
    if shared.ndim and shared.any():
        correlation[both] = _local_correlation(a, b, shared, most[both], nside, both)
    elif shared.any():
        correlation[both] = shared / most.sum()
    of_objects = _covariance(a, b, first.variance, second.variance, np.minimum(correlation, 1))
    return PixelNoise(of_objects + _of_randoms(a, b))


def _local_correlation(
    a: Footprint, b: Footprint, shared: Array, most: Array, nside: int, both: Array
) -> Array:
    """Return `shared` over `most` in the pixels `both`, free of their own clustering and shot noise."""
    sums = []
    for footprint, census in zip((a, b), _censuses(a, b), strict=True):
        maps = footprint.maps_of(np.array([census.weights, census.squares, census.found]))
        sums.append(_summed(maps, nside)[:, both])
    unit = np.sqrt(np.prod([squares / weights for weights, squares, _ in sums], axis=0))
    # The shared objects rise and fall with the smaller sample, which may be all of them.
    weights, _, found = min(sums, key=lambda each: np.sum(each[0] ** 2 / each[1]))
    return local_ratio(shared / unit, most * found / weights / unit, nside, both, 1)


def noise_of_shared_values(a: Footprint, b: Footprint, shared: Array, sign: float) -> Noise:
    """Return the noise between two fields of the same values at points, or of opposite ones.

    `shared` is the map of the sum over the objects in both of one weight times the other, times the
    correlation of the noise in their two values.
    """
    (first, second), nside = _censuses(a, b), math.gcd(a.nside, b.nside)
    most = _overlap(a, b, first.squares, second.squares, nside)
    correlation = _summed(shared, nside) / np.where(most > 0, most, np.inf)
    if a.nside != b.nside:  # Within one pixel, the sums themselves keep the noise possible.
        correlation = np.clip(correlation, -1, 1)
    return PixelNoise(sign * _covariance(a, b, first.variance, second.variance, correlation))


def with_shared_randoms(fields: Sequence[Field]) -> tuple[Field, ...]:
    """Give fields that share randoms the noise between them, unless that is stated already."""
    out = list(fields)
    censuses = [footprint_of(field).census for field in fields]
    with_randoms = [i for i, census in enumerate(censuses) if census and census.randoms]
    for i, j in combinations(with_randoms, 2):
        a, b = footprint_of(out[i]), footprint_of(out[j])
        if a.name in out[j].cross_noise or b.name in out[i].cross_noise:
            continue
        if (covariance := _of_randoms(a, b)).any():
            noise = {**out[j].cross_noise, a.name: PixelNoise(covariance)}
            out[j] = out[j].replace(cross_noise=noise)
    return tuple(out)
