"""From counts of objects to an overdensity field with its shot noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._averaging.detail import Detail, can_be_quartered, detail_of
from .._averaging.means import Means
from .._core.checks import binary_mask, float_array
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels
from .._sphere.window import window_of_counts
from .analysis_pixels import require_divisor
from .averaging import reader, whole_sky
from .field import Field, checked_name, field_on
from .noise import shot_noise
from .selection import SelectionFunction, finest_nside


class Density(NamedTuple):
    """Holds the overdensity of some counts, as maps at the nside of the analysis."""

    #: Its weights are the share of objects found in each subpixel.
    means: Means
    delta: Array
    #: The variance of its shot noise.
    variance: Array


def density_of(
    counts: Array, squares: Array | None, selection: SelectionFunction, means: Means
) -> Density:
    """Return the overdensity in the pixels of some plain `means` of a `selection`.

    With n objects where nbar are expected, it is n / nbar - 1, with the variance w / nbar. The factor w
    is the sum of the squared weights over the sum of the weights.
    """
    name, given = selection.name, pixels.nside_of(counts.size, "the counts")
    counted = means
    if given < means.fine:
        touched = np.zeros(counts.size, bool)
        for run in means.runs():
            touched[pixels.parents(means.fine, given, run.subpixels)] = True
        counted = Means.within(touched, means.nside)

    def checked(places: Array) -> Array:
        values = counts[places].astype(float)
        if np.any(values < 0):
            raise InputError(
                f"the counts of field {name!r} are negative in places: are they overdensities?"
            )
        if squares is None and np.any(np.abs((values + 0.5) % 1 - 0.5) > 1e-4):
            raise InputError(
                f"the counts of field {name!r} are not whole numbers, so their shot noise is "
                "unknown: give the sums of squared weights as squares"
            )
        return values

    total, area = counted.mean(checked) * counted.counts, means.mean(selection.found) * means.counts
    if not total.any():
        raise InputError(
            f"field {name!r} has no objects in the pixels that are kept: check the mask"
        )
    expected = area * total.sum() / area.sum()
    squared = total if squares is None else counted.mean(squares.__getitem__) * counted.counts
    return Density(
        means.weighted(selection.found),
        whole_sky(means, total / expected - 1),
        whole_sky(means, squared.sum() / total.sum() / expected),
    )


def detail_of_counts(
    counts: Array, squares: Array | None, selection: SelectionFunction, means: Means
) -> Detail | None:
    """Return the detail of the overdensity within some `means`, if the counts are fine enough for it."""
    if not can_be_quartered(means.nside, pixels.nside_of(counts.size, "the counts")):
        return None
    quarters = Means.within(means.fine_mask(), 2 * means.nside)
    _, delta, variance = density_of(counts, squares, selection, quarters)
    return detail_of(quarters, delta[None, quarters.pixels], variance[quarters.pixels], 0)


def overdensity(
    name: str,
    counts: ArrayLike,
    mask: ArrayLike | None,
    nside: int,
    *,
    completeness: ArrayLike | None = None,
    squares: ArrayLike | None = None,
    templates: Sequence[ArrayLike] = (),
    min_coverage: float = 0.0,
) -> tuple[Field, Array]:
    """Turn galaxy counts into an overdensity map, and the field that describes it.

    Each pixel at `nside` is modelled as the mean over its observed part, weighted by the completeness,
    at the finest resolution of the counts, the mask and the completeness. So the fiducial should go
    to three times that nside. The mean density comes from the counts, so deproject at least the
    monopole.

    Args:
        name: The field's name.
        counts: A RING map of shape (npix,): the number of objects, or the sum of their weights.
        mask: True where observed, at any nside; None if `completeness` says it all. Where it is finer
            than the counts, those must hold only objects inside it.
        nside: The resolution of the analysis.
        completeness: The expected share of objects found, at any nside. Zero is unobserved.
        squares: For weighted objects, the map of the sum of their squared weights.
        templates: Maps to deproject, at any nside.
        min_coverage: The observed fraction that a pixel needs to be kept; by default any.

    Returns:
        The field, with its shot noise and its pixel window; and the map of
        n / mean - 1, of shape (12 nside^2,), with NaN outside the field's mask.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> counts = np.random.default_rng(1).poisson(20, 12 * 32**2)
        >>> field, delta = tq.overdensity("g", counts, None, nside=8)
        >>> field.nside, delta.shape, bool(abs(delta.mean()) < 1e-12)
        (8, (768,), True)
    """
    number = float_array(counts, f"the counts of field {name!r}")
    squared = None if squares is None else float_array(squares, "the squared weights")
    if number.ndim != 1 or (squared is not None and squared.shape != number.shape):
        raise InputError(
            f"the counts of field {name!r}, and any squares, must be one map of one size"
        )
    given = pixels.nside_of(number.size, f"the counts of field {name!r}")
    inside = None if mask is None else binary_mask(mask, f"the mask of field {name!r}")
    share = None if completeness is None else float_array(completeness, "the completeness")
    require_divisor(checked_name(name), given, nside)
    selection = SelectionFunction(
        name, finest_nside(given, inside, share), np.isfinite(number), inside, share
    )
    means, delta, variance = density_of(
        number, squared, selection, selection.means(nside, min_coverage)
    )
    maps = [
        whole_sky(
            means, means.mean(reader(float_array(each, "a template"), means.fine, "a template"))
        )
        for each in templates
    ]
    footprint = selection.footprint(means, 0)
    if footprint.means is not None:
        footprint.window = window_of_counts(means.fine)
        footprint.made = delta.copy(), detail_of_counts(number, squared, selection, means)
    beam = window_of_counts(means.nside)
    return field_on(footprint, shot_noise(variance, footprint), beam, maps), delta
