"""Square roots and other functions of symmetric matrices, for checking covariances and for drawing from them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.types import Array

# An eigenvalue of a correlation matrix counts as zero below this. A negative one costs work, so it gets a margin.
_ROUNDING, _NEGATIVE_ROUNDING = 1e-13, 1e-12


def root(matrices: Array) -> Array | None:
    """Return R with R R^T = C for each of a stack of matrices, or None if one is not a covariance."""
    diagonal = np.einsum("...ii->...i", matrices)
    if diagonal.min() < 0:
        return None
    if np.any(matrices.any(axis=-1) & (diagonal == 0)):
        return None
    sigma, values, vectors = _decomposed(matrices)
    if np.any(values[..., 0] < -1e-6 * values[..., -1]):
        return None
    return sigma * _symmetric_root(values, vectors, _ROUNDING)


def signed_roots(matrices: Array) -> tuple[Array, Array]:
    """Return A and B with A A^T - B B^T = C for each of a stack of symmetric matrices."""
    sigma, values, vectors = _decomposed(matrices)
    return (
        sigma * _symmetric_root(values, vectors, _ROUNDING),
        sigma * _symmetric_root(-values, vectors, _NEGATIVE_ROUNDING),
    )


def _decomposed(matrices: Array) -> tuple[Array, Array, Array]:
    """Return the roots of the diagonals as columns, and the eigenvalues and vectors of the correlations."""
    diagonal = np.abs(np.einsum("...ii->...i", matrices))
    sigma = np.sqrt(diagonal + (diagonal == 0))[..., None]
    return sigma, *np.linalg.eigh(matrices / sigma / sigma.mT)


def _symmetric_root(values: Array, vectors: Array, least: float) -> Array:
    """Return V sqrt(values) V^T. This root is unique, so a seed gives the same maps under every LAPACK."""
    half = vectors * np.sqrt(np.where(values > least, values, 0))[..., None, :]
    return np.asarray(half @ vectors.mT)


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


def function_of(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of a stack of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))
