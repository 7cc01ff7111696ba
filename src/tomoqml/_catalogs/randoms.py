"""What maps of randoms tell: where objects are expected, and how many randoms two fields share.

The sums of weights a and b that two sets of randoms have in a subpixel have the covariance X, the sum over the
shared randoms of one weight times the other. X is measured from the two maps alone, in blocks of subpixels, in
three ways:

- Where most subpixels hold equally many of both, there is one set, which may have been cut or reweighted by
  position. Then the lesser number in each subpixel is shared.
- Elsewhere X comes from the contrasts within each family of (mostly four) subpixels with one parent. The
  selection function adds to those too, and adds alike to independent randoms. But the Poisson part of each
  map's own contrasts is known from its sums of w^2, so the rest is selection, and is subtracted:

      X = <a b> - sqrt((<a a> - sum of w_a^2) (<b b> - sum of w_b^2)).

- That subtracts too much if the two have small holes of their own. Dense randoms then show what they share in
  how little a and b differ in most subpixels, which no selection can bring about.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .._geometry.matching import prime_factors
from .._model.analysis_pixels import subpixel_nside
from .._model.footprint import KeptRandoms
from .._model.pooling import local_ratio

# Even randoms pass for uneven in this share of the pixels, and independent sets for one in this share of surveys.
_FALSE_ALARMS = 1e-3
# A block holds one set if the numbers are equal in this share of its occupied subpixels, and in at least so many.
# Half that share will do where it is so many times what chance gives.
_MOSTLY, _LEAST_EQUAL, _OVER_CHANCE = 2 / 3, 5, 6
# The shares of the subpixels are smooth and the randoms are not, which can make a correlation this large.
_MOST = 1.05
# Effective numbers that differ by less than this count as equal. Weights may change a little across a subpixel.
_EQUAL = 0.02
# Contrasts that differ with a chance below this lie on an edge of only one of the maps.
_EDGE = 1e-6
# With this many randoms in a subpixel, differences are about Gaussian. They count up to so many sigmas, and
# only where they have under this share of the variance that independent randoms would give.
_DENSE, _CLIP, _SMALL = 4, 2, 0.5
# Shared randoms count from the first number of sigmas, and a selection from the second.
_SHARED, _SELECTED = 3.5, 2.5


class Randoms(NamedTuple):
    """Maps of the sums of w over some randoms, and of w^2 if they are weighted."""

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
    children = healpix.children(nside, means.nside, np.arange(12 * means.nside**2))
    return KeptRandoms(maps[:, children].sum(axis=-1), maps.astype(np.float32))


def within(coarse: int, fine: int, places: Array) -> Array:
    """Return the pixels at nside `coarse` that hold some at nside `fine`, at no cost if those are the same."""
    return places if coarse == fine else healpix.parents(fine, coarse, places)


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
        parts, part_of = _numbered(healpix.parents(even.fine, nside * factor, subpixels))
        _, whole_of = _numbered(healpix.parents(nside * factor, nside, parts))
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


def correlation_of_randoms(first: Array, second: Array, most: Array, nside: int) -> Array:
    """Return the map at `nside` of X over `most`, which is what X would be if all randoms were shared.

    `first` and `second` are the maps of the sums of w and w^2. They and `most` are at a multiple of `nside`.
    """
    fine, out = healpix.nside_of(most.size, "the randoms"), np.zeros(12 * nside**2)
    children = healpix.children(fine, nside, np.arange(out.size))
    blocks = np.flatnonzero(most[children].any(axis=1))
    if fine == nside or not blocks.size:
        return out
    side, step = prime_factors(fine // nside)[0], fine // nside
    # Axes (block, family, subpixel).
    children = children[blocks].reshape(-1, step // side, side, step // side, side).swapaxes(2, 3)
    children = children.reshape(blocks.size, -1, side**2)
    a, b, most = first[:, children], second[:, children], most[children]

    is_one_set, shared = _of_one_set(a, b, most > 0)
    correlation = shared / most.sum(axis=(1, 2))
    if (others := ~is_one_set).any():
        sums, counts, is_found = _of_contrasts(a, b, most)
        pooled = local_ratio(sums[others] * is_found, counts[others], nside, blocks[others], 1)
        robust = _of_differences(a[:, others], b[:, others], nside, blocks[others])
        correlation[others] = np.maximum(pooled, robust)
    out[blocks] = np.minimum(correlation, _MOST)
    return out


def _of_one_set(a: Array, b: Array, is_seen: Array) -> tuple[Array, Array]:
    """Return which blocks hold one set of randoms, and X in each block if it does."""
    numbers = [sums**2 / np.where(squares > 0, squares, np.inf) for sums, squares in (a, b)]
    fewer, more = np.minimum(*numbers), np.maximum(*numbers)
    is_occupied = is_seen & (more > 0)
    equal = np.sum(is_occupied & (more - fewer < _EQUAL + 1e-6 * more), axis=(1, 2))
    occupied = is_occupied.sum(axis=(1, 2))
    chance = (
        4 * np.pi * np.sum(more, axis=(1, 2), where=is_occupied) / occupied.clip(1) + 1
    ) ** -0.5
    is_one_set = equal > np.clip(_OVER_CHANCE * chance, _MOSTLY / 2, _MOSTLY) * occupied
    # A few subpixels may agree by chance, so a small block counts only if the whole sky is like it.
    # Among many blocks larger ones may too, so one of them must be beyond doubt.
    if equal.sum() <= _MOSTLY * occupied.sum():
        is_one_set &= equal >= _LEAST_EQUAL
        is_one_set &= special.bdtrc(equal - 1, occupied, chance).min() * equal.size < _FALSE_ALARMS
    shared = np.sqrt(a[1] * b[1] * fewer / np.where(is_occupied, more, np.inf))
    return is_one_set, shared.sum(axis=(1, 2), dtype=float)


def _of_contrasts(a: Array, b: Array, most: Array) -> tuple[Array, Array, bool]:
    """Return X and the most that it could be, by block and in numbers of randoms; and whether any are shared."""
    size, serves = most.shape[-1], (most > 0).all(axis=-1)
    totals = [np.sum(each.sum(axis=-1) * serves, axis=-1, dtype=float) for each in (a, b)]
    serves &= ((totals[0][0] > 0) & (totals[1][0] > 0))[:, None]
    (sum_a, squares_a), (sum_b, squares_b) = (np.where(t > 0, t, 1)[..., None] for t in totals)
    ratio, unit = sum_a / sum_b, np.sqrt(squares_a * squares_b / (sum_a * sum_b))

    def products(x: Array, y: Array) -> Array:
        return np.asarray(np.einsum("bfi,bfi->bf", x, y) * size / (size - 1))

    u, v = (each[0] - each[0].mean(axis=-1, keepdims=True) for each in (a, b))
    crossed, own_a, own_b = products(u, v), products(u, u) / ratio, products(v, v) * ratio
    shot_a, shot_b = a[1].sum(axis=-1) / ratio, b[1].sum(axis=-1) * ratio
    limit = special.chdtri(size - 1, _EDGE) / (size - 1)
    serves &= own_a + own_b - 2 * crossed <= limit * (shot_a + shot_b)
    crossed, rest_a, rest_b, counts = (
        each * serves / unit**2
        for each in (crossed, own_a - shot_a, own_b - shot_b, most.sum(axis=-1))
    )
    less, more = sorted((rest_a, rest_b), key=np.sum)
    scale = np.sqrt(more.sum() / less.sum()) if less.sum() > 0 else 1
    least = crossed - (less * scale + more / scale) / 2
    if _is_above(more - less, _SELECTED) and not _is_above(less, _SELECTED):
        # Only one map shows a selection, and the root would magnify the noise of the other's.
        shared = crossed - less
        least = least if less.sum() > 0 else shared
    else:
        shared = least if _is_above(less, _SELECTED) else crossed - (less + more) / 2
    return shared.sum(axis=1), counts.sum(axis=1), _is_above(least, _SHARED)


def _of_differences(a: Array, b: Array, nside: int, blocks: Array) -> Array:
    """Return the correlation in each block, where dense randoms differ little in most subpixels; else zero."""
    a, b = (each.reshape(2, blocks.size, -1).astype(float) for each in (a, b))
    is_held, out = (a[0] > 0) & (b[0] > 0), np.zeros(blocks.size)
    held = is_held.sum(axis=1)
    numbers = [x[0].sum(axis=1) ** 2 / x[1].sum(axis=1).clip(1e-30) for x in (a, b)]
    is_dense = (np.minimum(*numbers) > _DENSE * held) & (held > _LEAST_EQUAL)
    if not is_dense.any():
        return out
    a, b = (np.where(is_held, each, np.nan)[:, is_dense] for each in (a, b))
    ratio, freedom = np.nanmedian(a[0] / b[0], axis=1)[:, None], held[is_dense] - 1.0
    independent = a[1] + ratio**2 * b[1]
    squares = (a[0] - ratio * b[0]) ** 2 / independent
    variance = np.nanmedian(squares, axis=1) / special.chdtri(1, 0.5)
    variance = local_ratio(variance * freedom, freedom, nside, blocks[is_dense], 2)
    for _ in range(4):
        is_kept = squares <= _CLIP**2 * variance[:, None]
        sums = np.sum(squares, axis=1, where=is_kept) / special.chdtr(3, _CLIP**2)
        freedom = np.maximum(is_kept.sum(axis=1) - 1.0, 0)
        variance = local_ratio(sums, freedom, nside, blocks[is_dense], 2)
    factor = np.nanmean(independent / (2 * ratio * np.sqrt(a[1] * b[1])), axis=1)
    is_small = (variance < _SMALL) & (freedom.sum() * (1 - _SMALL) ** 2 > 2 * _SHARED**2)
    out[is_dense] = np.where(is_small, (1 - variance) * factor, 0)
    return out


def _is_above(terms: Array, sigmas: float) -> bool:
    """Return whether the sum of some independent terms is above zero by so many sigmas."""
    return bool(terms.sum() > sigmas * np.linalg.norm(terms - terms.mean()))
