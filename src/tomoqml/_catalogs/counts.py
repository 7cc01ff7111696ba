"""From counts of objects to an overdensity field with its shot noise."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array
from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .._geometry.averaging.subpixel_power import SubpixelPower, can_be_quartered, subpixel_power_of
from .._geometry.window import window_of_counts
from .._model.analysis_pixels import require_divisor
from .._model.degrade import reader, whole_sky
from .._model.field import Field, checked_name, field_on, footprint_of
from .._model.footprint import Census, Footprint
from .._model.noise import PixelNoise
from .._model.pooling import local_ratio
from .._model.rotation import matchings_behind, stated_matching
from .randoms import Randoms, kept_randoms, shaped_by
from .selection import SelectionFunction, finest_nside
from .shared_objects import noise_of_shared_counts

log = logging.getLogger("tomoqml")
# If more than this share of the objects lie where there are no randoms, the two do not belong together.
_ASTRAY = 0.01


class Counted(NamedTuple):
    """Maps of the sums of w and of w^2 over some objects, and of any randoms at the same nside."""

    counts: Array
    squares: Array | None
    randoms: Randoms | None = None


class Density(NamedTuple):
    """The overdensity `delta` of some counts, as a map at the nside of the analysis."""

    #: Each subpixel is weighted by the number of objects that it is expected to hold.
    means: Means
    delta: Array
    #: The variance of its shot noise.
    variance: Array
    census: Census


def density_of(counted: Counted, selection: SelectionFunction, means: Means) -> Density:
    """Return the overdensity in the pixels of some plain `means` of a `selection`, as `overdensity` defines it."""
    name, given = selection.name, healpix.nside_of(counted.counts.size, "the counts")
    summed = means
    if given < means.fine:
        touched = np.zeros(counted.counts.size, bool)
        for run in means.runs():
            touched[healpix.parents(means.fine, given, run.subpixels)] = True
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
    """Say what share of the objects is left out for want of randoms."""
    share = 1 - density.census.weights.sum() / totals.sum()
    message = (
        f"{100 * share:.2g}% of the objects of field {name!r} lie in pixels of nside "
        f"{density.means.nside} that hold no randoms, and are left out"
    )
    if share > _ASTRAY:
        warn(f"{message}: check that the randoms have the same footprint and frame, or use more")
    elif share > 1e-12:
        log.warning(message)


def subpixel_power_of_counts(
    counted: Counted, selection: SelectionFunction, means: Means
) -> SubpixelPower | None:
    """Return the subpixel power of the overdensity within some `means`, if the counts are fine enough for it."""
    if not can_be_quartered(means.nside, healpix.nside_of(counted.counts.size, "the counts")):
        return None
    quarters = Means.within(means.fine_mask(), 2 * means.nside)
    shaped, delta, variance, _ = density_of(counted, selection, quarters)
    quarters = quarters if counted.randoms is None else shaped
    return subpixel_power_of(quarters, delta[None, quarters.pixels], variance[quarters.pixels], 0)


def overdensity(
    name: str,
    counts: ArrayLike,
    mask: ArrayLike | None,
    nside: int,
    *,
    completeness: ArrayLike | None = None,
    squares: ArrayLike | None = None,
    randoms: ArrayLike | None = None,
    random_squares: ArrayLike | None = None,
    shared: Mapping[Field, ArrayLike] | None = None,
    templates: Sequence[ArrayLike] = (),
    min_coverage: float = 0.0,
    rotated: tuple[str, str] | None = None,
) -> tuple[Field, Array]:
    """Turn galaxy counts into an overdensity map, and the field that describes it.

    Each pixel at `nside` is modelled as the mean over its observed part, weighted by the completeness,
    at the finest resolution of the counts, the mask and the completeness. So the fiducial should go
    to three times that nside. The mean density comes from the counts, so deproject at least the
    monopole.

    With n objects where nbar are expected, the map is n / nbar - 1. Its variance is w / nbar, where w is
    the sum of the squared weights over the sum of the weights, as the pixels around it and those of like
    depth predict that. Randoms add their own variance.

    Args:
        name: The field's name.
        counts: A RING map of shape (npix,): the number of objects, or the sum of their weights.
        mask: True where observed, at any nside; None if `completeness` or `randoms` say it all. Where
            it is finer than the counts, those must hold only objects inside it.
        nside: The resolution of the analysis.
        completeness: The expected share of objects found, at any nside. Zero is unobserved.
        squares: For weighted objects, the map of the sum of their squared weights.
        randoms: In place of a completeness, the map of counts of randoms, at the nside of the counts.
            The estimator finds any randoms that fields share, and allows for their shot noise.
        random_squares: As `squares`, for weighted randoms.
        shared: For each earlier field of counts that holds some of the same objects, how many: a
            number for the sky that both observe, or a map. With weights, each object counts as the
            product of its two. This gives the `cross_noise`.
        templates: Maps to deproject, at any nside.
        min_coverage: The observed fraction that a pixel needs to be kept; by default any.
        rotated: As for `Field`, at the nside of the counts. By default it is found from them.

    Returns:
        The field, with its shot noise, and the window of its subpixels as its beam; and the map of
        n / mean - 1, of shape (12 nside^2,), with NaN outside the field's mask.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> counts = np.random.default_rng(1).poisson(20, 12 * 32**2)
        >>> field, delta = tq.overdensity("g", counts, None, nside=8)
        >>> field.nside, delta.shape, bool(abs(delta.mean()) < 1e-12)
        (8, (768,), True)
    """
    number = float_array(counts, f"the counts of field {checked_name(name)!r}")
    squared, random, random_squared = (
        None if each is None else float_array(each, f"the squares and randoms of field {name!r}")
        for each in (squares, randoms, random_squares)
    )
    alike = [each for each in (number, squared, random, random_squared) if each is not None]
    if any(each.shape != (number.size,) for each in alike):
        raise InputError(
            f"the counts of field {name!r}, and any squares and randoms, must be one map of one size"
        )
    if (random is None and random_squared is not None) or not (
        random is None or completeness is None
    ):
        raise InputError(
            f"field {name!r} takes either a completeness, or randoms with any random_squares"
        )
    if not isinstance(shared, Mapping | None) or not all(
        isinstance(f, Field) for f in shared or ()
    ):
        raise InputError("shared must map the other Field itself to the objects that are in both")
    given = healpix.nside_of(number.size, f"the counts of field {name!r}")
    inside = None if mask is None else binary_mask(mask, f"the mask of field {name!r}")
    share = None if completeness is None else float_array(completeness, "the completeness")
    require_divisor(name, given, nside)

    counted = Counted(number, squared, None if random is None else Randoms(random, random_squared))
    fine = finest_nside(given, inside, share) if random is None else given
    has_data = np.isfinite(number) if random is None else np.isfinite(number + random)
    selection = SelectionFunction(name, fine, has_data, inside, share)
    (means, delta, variance, _), footprint = observed_density(
        counted, selection, nside, min_coverage
    )
    maps = [
        whole_sky(
            means, means.mean(reader(float_array(each, "a template"), means.fine, "a template"))
        )
        for each in templates
    ]
    footprint.made_from = "objects"
    if footprint.means is not None:
        footprint.made = delta.copy(), subpixel_power_of_counts(counted, selection, means)
    cross_noise = {
        other.name: noise_of_shared_counts(
            footprint, footprint_of(other), float_array(both, "shared")
        )
        for other, both in (shared or {}).items()
    }
    matching = stated_matching(rotated, given, name)
    if rotated is None:
        found = matchings_behind(
            number, lambda: selection.observed, f"the counts of field {name!r}"
        )
        matching = next(iter(found), None)
    noise, beam = PixelNoise(variance), window_of_counts(means.fine)
    return field_on(footprint, noise, beam, maps, cross_noise, matching=matching), delta
