"""The overdensity of some counts in large pixels, against a selection function or against randoms."""

import logging
from typing import NamedTuple

import numpy as np

from .._averaging.detail import Detail, can_be_quartered, detail_of
from .._averaging.means import Means
from .._core.errors import InputError, warn
from .._core.types import Array
from .._sphere import pixels
from .averaging import whole_sky
from .footprint import Census, Footprint
from .pooling import local_ratio
from .randoms import Randoms, kept_randoms, shaped_by
from .selection import SelectionFunction

log = logging.getLogger("tomoqml")
# If more than this share of the objects lie where there are no randoms, the two do not belong together.
_ASTRAY = 0.01


class Counted(NamedTuple):
    """Holds maps of the sums of some objects' weights and of their squares, and any randoms at that nside."""

    counts: Array
    squares: Array | None
    randoms: Randoms | None = None


class Density(NamedTuple):
    """Holds the overdensity of some counts, as maps at the nside of the analysis."""

    #: Its weights are the share of objects found in each subpixel.
    means: Means
    delta: Array
    #: The variance of its shot noise.
    variance: Array
    census: Census


def density_of(counted: Counted, selection: SelectionFunction, means: Means) -> Density:
    """Return the overdensity in the pixels of some plain `means` of a `selection`, as `overdensity` defines it."""
    name, given = selection.name, pixels.nside_of(counted.counts.size, "the counts")
    summed = means
    if given < means.fine:
        touched = np.zeros(counted.counts.size, bool)
        for run in means.runs():
            touched[pixels.parents(means.fine, given, run.subpixels)] = True
        summed = Means.within(touched, means.nside)
    total, squared = _sums(
        counted.counts, counted.squares, summed, f"the counts of field {name!r}", "squares"
    )

    if counted.randoms is None:
        depth = means.mean(selection.found)
        area, spread, hints = depth * means.counts, None, [depth]
        means = means.weighted(selection.found)
    else:
        area, spread = _sums(
            *counted.randoms, summed, f"the randoms of field {name!r}", "random_squares"
        )
        if not area.any():
            raise InputError(f"field {name!r} has no randoms inside its mask: check both")
        is_kept = area > 0
        total, squared, area, spread = (each[is_kept] for each in (total, squared, area, spread))
        hints, even = [area, spread / area], selection.by_coverage(means.only(is_kept))
        means = shaped_by(counted.randoms.counts, spread / area, even)
    if not total.any():
        raise InputError(
            f"field {name!r} has no objects in the pixels that are kept: check the mask"
        )
    expected = area * total.sum() / area.sum()
    mean_weight = local_ratio(squared, total, means.nside, means.pixels, 3, hints)
    census = Census(expected, mean_weight * expected, mean_weight / expected, total)
    variance = census.variance
    if spread is not None:
        variance = variance + spread / area**2
    return Density(
        means, whole_sky(means, total / expected - 1), whole_sky(means, variance), census
    )


def _sums(
    counts: Array, squares: Array | None, means: Means, what: str, key: str
) -> tuple[Array, Array]:
    """Return the sums of the weights and of their squares in large pixels. `key` names the latter for users."""

    def checked(places: Array) -> Array:
        values = counts[places].astype(float)
        if np.any(values < 0):
            raise InputError(f"{what} are negative in places: are they overdensities?")
        if squares is None and np.any(np.abs((values + 0.5) % 1 - 0.5) > 1e-4):
            raise InputError(
                f"{what} are not whole numbers, so their shot noise is unknown: give the sums of "
                f"squared weights as {key}"
            )
        return values

    total = means.mean(checked) * means.counts
    if squares is None:
        return total, total
    squared = means.mean(squares.__getitem__) * means.counts
    if wrong := np.count_nonzero(~((squared > 0) & (squared < np.inf)) & (total > 0)):
        raise InputError(
            f"{key} must be above zero wherever {what} are, but is not in {wrong} pixels: give the "
            "sums of the squared weights of the same objects"
        )
    return total, np.where(total > 0, squared, 0)


def observed_density(
    counted: Counted, selection: SelectionFunction, nside: int, min_coverage: float
) -> tuple[Density, Footprint]:
    """Return the overdensity in the pixels of which `min_coverage` is observed, and their footprint."""
    means = selection.means(nside, min_coverage)
    density = density_of(counted, selection, means)
    if counted.randoms is None:
        footprint = selection.footprint(density.means, 0)
    else:
        _report_strays(
            selection.name, means.mean(counted.counts.__getitem__) * means.counts, density
        )
        observed = density.means.subpixels.size / (12 * means.fine**2)
        if not (is_kept := density.means.coverage >= min_coverage).all():
            if not is_kept.any():
                raise InputError(
                    f"no pixel of field {selection.name!r} is left: lower min_coverage"
                )
            kept = means.only(np.isin(means.pixels, density.means.pixels[is_kept]))
            density = density_of(counted, selection, kept)
        footprint = Footprint.of_means(selection.name, density.means, 0, observed)
    footprint.census = density.census
    if counted.randoms is not None:
        footprint.census = density.census._replace(
            randoms=kept_randoms(counted.randoms, density.means)
        )
    return density, footprint


def _report_strays(name: str, totals: Array, density: Density) -> None:
    share = 1 - density.census.weights.sum() / totals.sum()
    message = (
        f"{100 * share:.2g}% of the objects of field {name!r} lie in pixels of nside "
        f"{density.means.nside} that hold no randoms, and are left out"
    )
    if share > _ASTRAY:
        warn(f"{message}: check that the randoms have the same footprint and frame, or use more")
    elif share > 1e-12:
        log.warning(message)


def detail_of_counts(counted: Counted, selection: SelectionFunction, means: Means) -> Detail | None:
    """Return the detail of the overdensity within some `means`, if the counts are fine enough for it."""
    if not can_be_quartered(means.nside, pixels.nside_of(counted.counts.size, "the counts")):
        return None
    quarters = Means.within(means.fine_mask(), 2 * means.nside)
    shaped, delta, variance, _ = density_of(counted, selection, quarters)
    quarters = quarters if counted.randoms is None else shaped
    return detail_of(quarters, delta[None, quarters.pixels], variance[quarters.pixels], 0)
