"""A ratio that varies over the sky, such as a mean weight or a variance, predicted from other pixels.

Noise that is taken from a pixel's own data biases the spectra: where it is low by chance, the pixel both weighs
more and has too little subtracted. So the ratio is measured in pools of other pixels: ever smaller
neighbourhoods, and pixels of like depth. The prediction is a sum of those, whose coefficients are fitted to
the pixels' own ratios by non-negative least squares.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from .._core.types import Array
from .._geometry import healpix
from .._geometry.matching import prime_factors

# Pixels are alike if the logarithm of a hint differs by about this much.
_ALIKE = 0.05
# A ratio counts as even unless the pools predict it at so many sigmas.
_SIGNIFICANT = 3.0
# No pixel counts in the fit as if its ratio were below this share of the mean.
_FLOOR = 0.01


def local_ratio(
    sums: Array, counts: Array, nside: int, places: Array, power: int, hints: Sequence[Array] = ()
) -> Array:
    """Return the expected ratio of `sums` to `counts` in the RING pixels `places`.

    The variance of a sum is taken to follow counts ratio^power. The ratio may be a function of any of the
    `hints`, which are positive, and independent of the data.
    """
    mean = sums.sum() / counts.sum() if counts.any() else 0.0
    even, is_held = np.full(places.size, max(mean, 0.0)), counts > 0
    if mean <= 0 or np.allclose(sums, mean * counts, rtol=1e-6, atol=0):
        return even
    sums, prior, pools = sums / mean, 0.1 * counts.mean(), [np.ones(places.size)]
    for of_sums, of_counts in _pools(np.array([sums, counts]), nside, places, hints):
        pools.append(np.maximum(of_sums + prior * pools[-1], 0) / (of_counts + prior))
    predictors, own, ratio = np.transpose(pools), sums[is_held] / counts[is_held], pools[0]
    for _ in range(4):
        weights = counts[is_held] / np.maximum(ratio[is_held], _FLOOR) ** power
        root = np.sqrt(weights)
        ratio = predictors @ scipy.optimize.nnls(predictors[is_held] * root[:, None], own * root)[0]
    # Each term of this covariance has a mean of zero if the ratio is even.
    terms = (ratio[is_held] - 1) * (own - 1) * counts[is_held]
    return np.asarray(mean * ratio) if terms.sum() > _SIGNIFICANT * np.linalg.norm(terms) else even


def _pools(values: Array, nside: int, places: Array, hints: Sequence[Array]) -> Iterator[Array]:
    """Yield sums of `values` (row, pixel) over other pixels: ever nearer ones, then those with like hints."""
    for coarse in np.cumprod([1, *prime_factors(nside)]).tolist():
        blocks, block_of = np.unique(healpix.parents(nside, coarse, places), return_inverse=True)
        # A neighbour that does not exist has the number -1, and so finds the spare entry.
        totals = np.array(
            [np.bincount(blocks[block_of], row, 12 * coarse**2 + 1) for row in values]
        )
        around = totals[:, blocks] + totals[:, healpix.all_neighbours(coarse, blocks)].sum(axis=1)
        yield around[:, block_of] - values
    for hint in hints:
        _, class_of = np.unique(np.round(np.log(hint / hint.max()) / _ALIKE), return_inverse=True)
        yield np.array([np.bincount(class_of, row)[class_of] for row in values]) - values
