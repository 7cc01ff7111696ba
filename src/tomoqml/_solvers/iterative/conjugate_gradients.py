"""M b for one set of linked fields, by preconditioned conjugate gradients.

M b is the x with Z^T x = 0 for which C x differs from b only by columns of Z. So the residual is cleared of
Z before each use (Gould, Hribar and Nocedal 2001), and no solve is spent on Z.

Each step lowers the error (x - M b)^T C (x - M b) by a known amount. The steps still to come are taken
to shrink as the last few did, which estimates the error that is left. A tolerance is the root of that, as
a share of b^T M b.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.types import Array
from ..._qml.failures import NoConvergenceError, SingularCovarianceError
from ..._runtime import interrupts
from .gridded import GriddedCovariance
from .preconditioner import Preconditioner

#: A solve that needs more steps than this is an error.
MOST_STEPS = 3000
# The steps shrink ever more slowly at first, so the error that is left is taken as this many times more.
_CAUTION = 2.0


@dataclass(frozen=True)
class LinkedSystem:
    """Holds the covariance of some `fields`, and a preconditioner for each."""

    fields: list[int]
    covariance: GriddedCovariance
    preconditioners: list[Preconditioner]

    def steps(self, b: Array, tolerance: float, threads: int = 1) -> Iterator[Array]:
        """Yield one array again and again, which holds M b more closely after each step."""
        x, residual, gained = np.zeros(b.size), b.copy(), 0.0
        direction = self._preconditioned(residual)
        norms = [float(residual @ direction)]
        for _ in range(MOST_STEPS if norms[0] > 0 else 0):
            interrupts.deliver()
            image = self.covariance.times(direction, threads)
            if not (curvature := float(direction @ image)) > 0:
                raise SingularCovarianceError(self.fields)
            length = norms[-1] / curvature
            x += length * direction
            residual -= length * image
            gain = length * norms[-1]
            gained += gain
            yield x
            preconditioned = self._preconditioned(residual)
            norms.append(float(residual @ preconditioned))
            if _left(gain, norms) <= tolerance**2 * gained:
                return
            direction *= norms[-1] / norms[-2]
            direction += preconditioned
        if norms[0] > 0:
            raise NoConvergenceError(self.fields, MOST_STEPS)

    def _preconditioned(self, residual: Array) -> Array:
        """Clear the residual of Z, in place, and return P times it."""
        out = np.empty(residual.size)
        for each, values in zip(self.preconditioners, self.covariance.sky.values, strict=True):
            each.deproject(residual[values])
            out[values] = each.times(residual[values])
        return out


def _left(gain: float, norms: list[float]) -> float:
    """Estimate the error that is left, from the last step's `gain` and the norms of all residuals."""
    if norms[-1] <= 0:
        return 0.0
    span = max(1, len(norms) // 4)
    rate = (norms[-1] / norms[-1 - span]) ** (1 / span)
    return _CAUTION * gain * norms[-1] / norms[-2] / (1 - rate) if rate < 1 else np.inf
