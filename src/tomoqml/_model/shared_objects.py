"""The noise between fields that hold some of the same objects, or that use the same randoms."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array
from .averaging import resampled
from .field import Field, changed, footprint_of
from .footprint import Census, Footprint
from .noise import Noise, PixelNoise

# Totals that are counted in slightly different areas may make a correlation this much above one.
_SLACK = 1.02


def _in_common(a: Footprint, b: Footprint) -> tuple[Array, Census, Census]:
    """Return the pixels that two fields both observe, and the census of each field there."""
    if a.census is None or b.census is None:
        raise InputError(
            f"only fields of counts can share objects, but {(b if a.census else a).name!r} was made "
            "otherwise: give their cross_noise"
        )
    if a.nside != b.nside:
        raise InputError(
            f"fields {a.name!r} and {b.name!r} share objects or randoms, so their noise is "
            "correlated within pixels: give them one nside"
        )
    both = a.mask & b.mask
    return both, a.census.at(both[a.mask]), b.census.at(both[b.mask])


def _as_noise(both: Array, covariance: Array) -> Noise:
    out = np.zeros(both.size)
    out[both] = covariance
    return PixelNoise(out)


def _of_randoms(first: Census, second: Census) -> Array | float:
    """Where one field sees a part of what the other sees, the covariance is the smaller variance."""
    if first.randoms is None or first.randoms != second.randoms:
        return 0.0
    assert first.random_variance is not None and second.random_variance is not None
    return np.asarray(np.minimum(first.random_variance, second.random_variance))


def noise_of_shared_counts(a: Footprint, b: Footprint, shared: Array) -> Noise:
    """Return the noise between two overdensities, from any common randoms and the objects in both.

    `shared` is the sum over those objects of one weight times the other: a number, or a map. Only its
    total counts, as the objects are expected to be spread like the samples.
    """
    both, first, second = _in_common(a, b)
    what = f"the objects that {a.name!r} and {b.name!r} share"
    if shared.ndim == 1:
        shared = resampled(np.nan_to_num(shared), a.nside, what)[both] * shared.size / both.size
    elif shared.ndim:
        raise InputError(f"{what} must be a number or one map, not of shape {shared.shape}")
    if not np.all((shared >= 0) & (shared < np.inf)):
        raise InputError(f"{what} must be finite, and zero or more")
    areas = np.sort([first.coverage, second.coverage], axis=0)
    whole = np.sqrt(first.variance * second.variance * areas[0] / areas[1])
    most = whole @ (first.weights * second.weights)
    if shared.sum() > _SLACK * most:
        raise InputError(
            f"{what} add up to {shared.sum():.6g}, but the samples allow {most:.6g} at most: count "
            "only those inside both masks, each with the product of its two weights"
        )
    correlation = min(shared.sum() / most, 1) if most else 0
    return _as_noise(both, correlation * whole + _of_randoms(first, second))


def noise_of_shared_values(a: Footprint, b: Footprint, shared: Array, sign: float) -> Noise:
    """Return the noise between two fields of the same values at points, or of opposite ones.

    `shared` is the map of the sum over the objects in both of one weight times the other.
    """
    both, first, second = _in_common(a, b)
    correlation = np.minimum(shared[both] / np.sqrt(first.squares * second.squares), 1)
    return _as_noise(both, sign * correlation * np.sqrt(first.variance * second.variance))


def with_shared_randoms(fields: Sequence[Field]) -> tuple[Field, ...]:
    """Give fields with the same randoms the noise between them, unless that is stated already."""
    out = list(fields)
    for i, j in combinations(range(len(out)), 2):
        a, b = footprint_of(out[i]), footprint_of(out[j])
        if not (
            a.census and b.census and a.census.randoms and a.census.randoms == b.census.randoms
        ):
            continue
        if a.name in out[j].cross_noise or b.name in out[i].cross_noise:
            continue
        if a.nside != b.nside:
            warn(
                f"fields {a.name!r} and {b.name!r} use the same randoms, whose shot noise stays in "
                "their cross-spectrum: give them one nside, or randoms of their own"
            )
            continue
        noise = noise_of_shared_counts(a, b, np.array(0.0))
        out[j] = changed(out[j], cross_noise={**out[j].cross_noise, a.name: noise})
    return tuple(out)
