"""Randoms, as the number of objects that each pixel is expected to hold."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._averaging.means import Means
from .._core.types import Array
from .._sphere import pixels
from .._sphere.matching import prime_factors
from .analysis_pixels import subpixel_nside
from .footprint import KeptRandoms

# Evenly spread randoms pass for uneven in this share of the pixels.
_FALSE_ALARMS = 1e-3


class Randoms(NamedTuple):
    """Holds maps of the sums of the weights of some randoms, and of their squares."""

    counts: Array
    squares: Array | None


def kept_randoms(randoms: Randoms, means: Means) -> KeptRandoms:
    """Return small maps of the randoms within some means: in single precision, and no finer than is of use."""
    nside = means.nside
    for factor in prime_factors(means.fine // means.nside):
        nside *= factor if nside * factor <= subpixel_nside(means.nside) else 1
    maps = np.zeros((2, 12 * nside**2))
    for run in means.runs():
        places = within(nside, means.fine, run.subpixels)
        np.add.at(maps[0], places, randoms.counts[run.subpixels])
        squares = randoms.counts if randoms.squares is None else randoms.squares
        np.add.at(maps[1], places, squares[run.subpixels])
    unit = maps[1].sum() / maps[0].sum()
    maps /= [[unit], [unit**2]]
    children = pixels.children(nside, means.nside, np.arange(12 * means.nside**2))
    return KeptRandoms(maps[:, children].sum(axis=-1), maps.astype(np.float32))


def within(coarse: int, fine: int, places: Array) -> Array:
    """Return the pixels at nside `coarse` that hold some at nside `fine`, at no cost if those are the same."""
    return places if coarse == fine else pixels.parents(fine, coarse, places)


def shaped_by(randoms: Array, mean_weight: Array, even: Means) -> Means:
    """Return means whose weights follow a map of `randoms`, where those depart from `even` weights.

    Weights that followed every random would hold their Poisson noise, and the model would take that for
    structure that folds small scales into the bands. So each pixel is cut into parts, again and again,
    and its weight is shared out by their randoms only if a likelihood-ratio test finds those uneven.
    `mean_weight` is the sum of the randoms' squared weights over the sum of their weights, in each pixel.
    """
    subpixels, nside = even.subpixels, even.nside
    found = randoms[subpixels] / np.repeat(mean_weight, even.counts)
    area = np.ones(subpixels.size) if even.weights is None else even.weights
    weights = area.copy()
    for factor in prime_factors(even.fine // even.nside):
        parts, part_of = _numbered(pixels.parents(even.fine, nside * factor, subpixels))
        _, whole_of = _numbered(pixels.parents(nside * factor, nside, parts))
        counts, areas = np.bincount(part_of, found), np.bincount(part_of, area)
        expected = areas * (np.bincount(whole_of, counts) / np.bincount(whole_of, areas))[whole_of]
        ratios = counts / np.where(expected > 0, expected, 1)
        statistic = 2 * np.bincount(whole_of, special.xlogy(counts, ratios))
        freedom = np.maximum(np.bincount(whole_of) - 1, 1)
        is_uneven = statistic > special.chdtri(np.arange(1, factor**2), _FALSE_ALARMS)[freedom - 1]
        weights *= np.where(is_uneven[whole_of], ratios, 1)[part_of]
        nside *= factor
    shape = np.zeros(12 * even.fine**2)
    shape[subpixels] = weights
    return Means.within(shape > 0, even.nside).weighted(shape.__getitem__)


def _numbered(numbers: Array) -> tuple[Array, Array]:
    """Return the distinct ones among some pixels, and the place of each pixel among those."""
    is_there = np.bincount(numbers) > 0
    return np.flatnonzero(is_there), (np.cumsum(is_there) - 1)[numbers]
