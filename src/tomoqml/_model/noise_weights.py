"""From inverse covariances, in which surveys publish their noise, to covariances."""

from collections.abc import Sequence

import numpy as np
import scipy

from .._core.checks import float_array, slices_of
from .._core.errors import InputError
from .._core.types import Array

#: The entries of a pixel's covariance, by the number of its maps, in the order in which they are given.
ENTRIES = {2: ("QQ", "UU"), 3: ("QQ", "UU", "QU"), 6: ("II", "IQ", "IU", "QQ", "QU", "UU")}
# A weight that is this small beside the others is the rounding of a zero, in single and in double precision.
_SINGLE_ZERO, _DOUBLE_ZERO = 1e-6, 1e-12


def squared_sigma(sigma_0: float) -> float:
    """Return the variance for a weight of one."""
    value = float_array(sigma_0, "sigma_0")
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"sigma_0 must be one number above zero, not {sigma_0!r}")
    return float(value) ** 2


def variances_of_weights(weights: Array, entries: Sequence[str], wanted: Sequence[str]) -> Array:
    """Invert each pixel's matrix of `weights` (entry, pixel), and return its `wanted` entries.

    Entries go by two Stokes letters, and those that are not given are zero. The result is NaN where
    the weights do not determine it, and negative where one on the diagonal is.
    """
    letters = sorted(set("".join(entries)))
    place = {a + b: (i, j) for i, a in enumerate(letters) for j, b in enumerate(letters)}
    out = np.empty((len(wanted), weights.shape[-1]))
    for part in slices_of(out.shape[1]):
        matrix = np.zeros((len(letters), len(letters), out[:, part].shape[1]))
        for entry, values in zip(entries, weights[:, part], strict=True):
            matrix[place[entry]] = matrix[place[entry[::-1]]] = values
        inverse = _inverted_blocks(matrix)
        out[:, part] = [inverse[place[entry]] for entry in wanted]
    return out


@np.errstate(all="ignore")
def _inverted_blocks(matrix: Array) -> Array:
    """Invert symmetric matrices with axes (row, column, pixel) by Gauss-Jordan sweeps, which overwrite them."""
    diagonal, is_empty = np.einsum("iip->ip", matrix).copy(), np.abs(matrix).sum(axis=1) == 0
    is_regular = np.ones(matrix.shape[-1], bool)
    for k in range(len(matrix)):
        pivot = np.where(is_empty[k], 1, matrix[k, k])
        is_regular &= pivot > _SINGLE_ZERO * diagonal[k]
        row = matrix[k] / pivot
        matrix -= matrix[:, k, None] * row
        matrix[k] = matrix[:, k] = row
        matrix[k, k] = -1 / pivot
    inverse = np.where(is_regular & ~is_empty & ~is_empty[:, None], -matrix, np.nan)
    return np.where((diagonal < 0).any(axis=0), -1.0, inverse)


def covariance_of_weights(weights: Array, what: str) -> tuple[Array, Array]:
    """Invert a dense N^-1 as a whole, so that any block of the result is the covariance of its pixels.

    Returns:
        The covariance, with NaN in the rows and columns of no weight; and the other modes of no
        weight, with axes (mode, value). Their noise is infinite, so the covariance holds only once
        they are deprojected.
    """
    if weights.shape[0] != weights.shape[1]:
        raise InputError(f"{what} has shape {weights.shape}, but an inverse covariance is square")
    kept = np.flatnonzero(np.nan_to_num(weights).any(axis=1))
    matrix = weights[np.ix_(kept, kept)]
    complaint = InputError(
        f"{what} is no inverse covariance, which is finite, symmetric, not all zero, and gives no "
        "mode a negative weight: check the file"
    )
    if not (kept.size and np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
        raise complaint
    with np.errstate(over="ignore"):
        zero = _SINGLE_ZERO if np.array_equal(matrix, matrix.astype(np.float32)) else _DOUBLE_ZERO
    # With a unit diagonal, shallow pixels are not mistaken for modes of no weight.
    sizes = matrix.diagonal() ** -0.5
    matrix *= np.outer(sizes, sizes)
    if np.abs(matrix - matrix.T).max() > 10 * _SINGLE_ZERO:
        raise complaint
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    if values[0] < -_SINGLE_ZERO * values[-1]:
        raise complaint
    is_free = values < max(zero * values[-1], -2 * values[0])
    vectors *= sizes[:, None]
    modes = np.zeros((np.count_nonzero(is_free), len(weights)))
    modes[:, kept] = vectors[:, is_free].T
    vectors /= np.sqrt(np.where(is_free, 1, values))
    covariance = np.full(weights.shape, np.nan)
    covariance[np.ix_(kept, kept)] = vectors @ vectors.T
    return covariance, modes
