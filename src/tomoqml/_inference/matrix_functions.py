"""Functions of symmetric matrices."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array


def function_of(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of a stack of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))
