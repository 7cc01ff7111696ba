"""From counts of objects to an overdensity field with its shot noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels
from .._sphere.window import window_of_counts
from .analysis_pixels import require_divisor
from .averaging import reader, whole_sky
from .density import Counted, detail_of_counts, observed_density
from .field import Field, checked_name, field_on, footprint_of
from .noise import shot_noise
from .randoms import Randoms
from .rotated_maps import matchings_behind
from .rotating import stated_matching
from .selection import SelectionFunction, finest_nside
from .shared_objects import noise_of_shared_counts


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
        The field, with its shot noise and its pixel window; and the map of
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
    given = pixels.nside_of(number.size, f"the counts of field {name!r}")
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
    if footprint.means is not None:
        footprint.window = window_of_counts(means.fine)
        footprint.made = delta.copy(), detail_of_counts(counted, selection, means)
    cross_noise = {
        other.name: noise_of_shared_counts(
            footprint, footprint_of(other), float_array(both, "shared")
        )
        for other, both in (shared or {}).items()
    }
    beam = window_of_counts(means.nside)
    matching = stated_matching(rotated, given, name)
    if rotated is None:
        found = matchings_behind(
            number, lambda: selection.observed, f"the counts of field {name!r}"
        )
        matching = next(iter(found), None)
    noise = shot_noise(variance, footprint)
    return field_on(footprint, noise, beam, maps, cross_noise, matching=matching), delta
