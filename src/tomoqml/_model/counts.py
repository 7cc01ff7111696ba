"""From counts of objects to an overdensity field with its shot noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels
from .._sphere.window import pixel_window
from .averaging import MIN_COVERAGE, Coarsening, resampled
from .field import Field
from .noise import PixelNoise


def counts_to_density(
    name: str, counts: Array, squares: Array | None, completeness: Array, coarse: Coarsening
) -> tuple[Array, Array]:
    """Return the overdensity of the large pixels, and the variance of its shot noise.

    With n objects where nbar are expected, they are n / nbar - 1 and w / nbar. The factor w is the sum
    of the squared weights over the sum of the weights.
    """
    if np.any(counts[coarse.observed] < 0):
        raise InputError(
            f"the counts of field {name!r} are negative in places: are they overdensities?"
        )
    if squares is None and np.any(np.abs((counts[coarse.observed] + 0.5) % 1 - 0.5) > 1e-4):
        raise InputError(
            f"the counts of field {name!r} are not whole numbers, so their shot noise is unknown: "
            "give the sums of squared weights as squares"
        )
    total, area = coarse.sum(counts), coarse.sum(completeness)
    if not total[coarse.mask].any():
        raise InputError(
            f"field {name!r} has no objects in the pixels that are kept: check the mask"
        )
    expected = area * total[coarse.mask].sum() / area[coarse.mask].sum()
    squared = total if squares is None else coarse.sum(squares)
    weight = squared[coarse.mask].sum() / total[coarse.mask].sum()
    return coarse.per_pixel(total, expected) - 1, coarse.per_pixel(
        np.full(area.size, weight), expected
    )


def overdensity(
    name: str,
    counts: ArrayLike,
    mask: ArrayLike | None,
    nside: int,
    *,
    completeness: ArrayLike | None = None,
    squares: ArrayLike | None = None,
    templates: Sequence[ArrayLike] = (),
    min_coverage: float = MIN_COVERAGE,
) -> tuple[Field, Array]:
    """Turn galaxy counts into an overdensity map, and the field that describes it.

    The mean density comes from the counts, so deproject at least the monopole.

    Args:
        name: The field's name.
        counts: A RING map of shape (npix,): the number of objects, or the sum of their weights.
        mask: True where observed, at any nside; None if `completeness` says it all.
        nside: The resolution of the analysis.
        completeness: The expected share of objects found, at any nside. Zero is unobserved.
        squares: For weighted objects, the map of the sum of their squared weights.
        templates: Maps to deproject, at any nside.
        min_coverage: The observed fraction that a pixel needs to be kept.

    Returns:
        The field, with its shot noise and its pixel window to ell 8 nside; and the map of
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
    fine = pixels.nside_of(number.size, f"the counts of field {name!r}")
    observed, found = selection(
        fine,
        None if mask is None else binary_mask(mask, f"the mask of field {name!r}"),
        None if completeness is None else float_array(completeness, "the completeness"),
        min_coverage,
    )
    coarse = Coarsening(observed & np.isfinite(number), nside, min_coverage)
    delta, variance = counts_to_density(name, number, squared, found, coarse)
    maps = [
        coarse.mean(resampled(float_array(t, "a template"), fine, "a template")) for t in templates
    ]
    beam = pixel_window(nside, 8 * nside)
    return Field(name, coarse.mask, noise=PixelNoise(variance), beam=beam, templates=maps), delta


def selection(
    nside: int, mask: Array | None, completeness: Array | None, min_coverage: float
) -> tuple[Array, Array]:
    """Return which pixels of a map at `nside` are observed, and the share of objects found in each."""
    covered = np.ones(12 * nside**2) if mask is None else resampled(mask, nside, "the mask") * 1.0
    found = covered
    if completeness is not None:
        if completeness.ndim != 1 or np.any(completeness < 0) or np.isinf(completeness).any():
            raise InputError("the completeness must be one map of finite values, zero or more")
        found = covered * resampled(np.nan_to_num(completeness), nside, "the completeness")
    return (covered >= min_coverage) & (found > 0), found
