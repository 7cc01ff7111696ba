"""Square roots of noise covariances, for checking them and for drawing from them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.types import Array


def root(matrices: Array) -> Array | None:
    """Return R with R R^T = C for each of a stack of matrices, or None if one is not a covariance."""
    diagonal = np.einsum("...ii->...i", matrices)
    if diagonal.min() < 0:
        return None
    empty = diagonal == 0
    if np.any(matrices.any(axis=-1) & empty):
        return None
    sigma = np.sqrt(diagonal + empty)[..., None]
    values, vectors = np.linalg.eigh(matrices / sigma / sigma.swapaxes(-1, -2))
    if np.any(values[..., 0] < -1e-6 * values[..., -1]):
        return None
    # The symmetric root is unique, so a seed gives the same maps under every LAPACK.
    half = vectors * np.sqrt(np.where(values > 1e-13, values, 0))[..., None, :]
    return np.asarray(sigma * (half @ vectors.swapaxes(-1, -2)))


def sparse_root(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """Return the `root` of a sparse matrix that falls apart into small blocks, such as one per pixel."""
    labels = connected_components(matrix, directed=False)[1]
    order, size_of = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    out = sparse.csr_array(matrix.shape)
    for size in np.unique(size_of):
        members = order[size_of[order] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = root(np.asarray(matrix[rows, columns]).reshape(-1, size, size))
        if blocks is None:
            return None
        out = out + sparse.csr_array((blocks.ravel(), (rows, columns)), shape=matrix.shape)
    return out
