"""From all the bands that a solver measures to the user's, with the others as free amplitudes."""

import numpy as np

from ..._core.types import Array
from ..._model.bins import Bins
from ..blocks import BlockDiagonal
from ..moments import Moments
from ..problem import Problem
from ..rebinning import Rebinning
from .outside_bands import Projection


class Marginalising:
    """Applies the linear steps q' = J q of `above` and of `rebinning`, as far as a problem needs them."""

    def __init__(self, problem: Problem, moments: Moments, bands: Bins) -> None:
        self._steps: list[Projection | Rebinning] = []
        if problem.above is not None:
            self._steps.append(Projection(moments, problem.above, problem.dtype))
            moments = self._steps[-1].moments(moments)
        if not np.array_equal(bands.edges, moments.index.bands.edges):
            is_free_above = problem.above is not None
            self._steps.append(
                Rebinning(moments, bands, is_free_above, problem.buffer_width, problem.dtype)
            )
            moments = self._steps[-1].moments(moments)
        #: The moments of the new amplitudes.
        self.moments = moments

    def vectors(self, q: Array) -> Array:
        """Return J q, for `q` with axes (..., amplitude)."""
        for step in self._steps:
            q = step.vectors(q)
        return q

    def matrix(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Return J times a symmetric matrix times J^T."""
        for step in self._steps:
            matrix = step.matrix(matrix)
        return matrix
