"""A sparse U with U U^T near the inverse covariance of one field (Vecchia 1988).

The pixels are put in a random order, and each is predicted from the nearest of those before it. The
errors of those predictions are nearly independent, and U^T makes them with unit variance. Early pixels
lie far apart, and so carry the large scales.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._core.types import Array
from ..._runtime.threads import for_each
from ..._sphere.correlation import Correlation
from ..._sphere.sites import Sites

#: A row of U^T holds this many pixels: its own, and those that predict it.
PIXELS_PER_ROW = 31
# This many pixels are predicted together.
_BATCH = 128
# This share of its variance is added to each value, which keeps a smooth field's matrices invertible.
_JITTER = 1e-9


def sparse_factor(sites: Sites, correlation: Correlation, noise: Array) -> tuple[Array, Array]:
    """Return U^T, given the signal's `correlation` and the `noise` with axes (pixel, Q or U, Q or U).

    Returns:
        The set of pixels in the rows of each pixel, and those rows with axes (pixel, Q or U, value of the set).
    """
    npix, ncomp = noise.shape[:2]
    count, order = min(PIXELS_PER_ROW, npix), np.random.default_rng(0).permutation(npix)
    sets, rows = np.empty((npix, count), np.int32), np.empty((npix, ncomp, ncomp * count))

    def predict(tree: KDTree, ranks: Array) -> None:
        near = _earlier_neighbours(tree, ranks, count)
        pixels, own = order[near], order[ranks]
        sets[own] = pixels
        rows[own] = _rows(correlation.among(sites, pixels), noise[pixels], near <= ranks[:, None])

    start = 0
    while start < npix:
        stop = min(npix, max(2 * count, start + start // 4))
        tree = KDTree(sites.points[order[:stop]], balanced_tree=False)
        # In the order of the map, the pixels of a batch are near one another.
        ranks = start + np.argsort(order[start:stop])
        for_each(partial(predict, tree), np.split(ranks, range(_BATCH, len(ranks), _BATCH)))
        start = stop
    return sets, rows


def _earlier_neighbours(tree: KDTree, ranks: Array, count: int) -> Array:
    """Return for some points of a tree their own rank, and then the nearest ranks, earlier ones first."""
    searched = tree.n if tree.n <= 2 * count else count + count // 2
    near = tree.query(tree.data[ranks], range(1, searched + 1))[1]
    kinds = np.where(near == ranks[:, None], -1, near > ranks[:, None])
    return np.take_along_axis(near, np.argsort(kinds, axis=1, kind="stable")[:, :count], axis=1)


def _rows(local: Array, noise: Array, is_earlier: Array) -> Array:
    """Return the rows of U^T for the first pixel of each set, with axes (set, Q or U, value of the set)."""
    nset, count, ncomp, _ = noise.shape
    np.einsum("sapcp->spac", local.reshape(nset, ncomp, count, ncomp, count))[...] += noise
    np.einsum("sii->si", local)[...] *= 1 + _JITTER
    if not is_earlier.all():
        is_used = np.tile(is_earlier, ncomp)
        local *= (is_used[:, None] & is_used[..., None]) | np.eye(ncomp * count, dtype=bool)
    inverse = np.linalg.solve(local, np.eye(ncomp * count)[None, :, ::count])
    # The table's errors can leave the first pixel's precision with a wrong sign. Any sign serves here.
    strengths, turn = np.linalg.eigh(inverse[:, ::count])
    return np.asarray((inverse @ (turn / np.sqrt(np.abs(strengths))[:, None])).mT)
