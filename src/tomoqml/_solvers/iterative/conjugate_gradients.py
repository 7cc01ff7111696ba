"""Applying the weights M by preconditioned conjugate gradients, for each group of linked fields.

M b is the x with Z^T x = 0 for which C x differs from b only by columns of Z. So the residual is cleared of
Z before each use (Gould, Hribar and Nocedal 2001), and no solve is spent on Z.

Each step lowers the error (x - M b)^T C (x - M b) by a known amount. The steps still to come are taken
to shrink as the last few did, which estimates the error that is left. A tolerance is the root of that, as
a share of b^T M b.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.failures import NoConvergenceError, SingularCovarianceError
from ..._qml.gridded import GriddedCovariance
from ..._qml.mixing import decoupling
from ..._qml.problem import Problem
from ..._qml.sky import Groups, linked_and_alike, on_values
from ..._runtime import interrupts
from ..._runtime.threads import for_each, serial_blas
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
            if _remaining_error(gain, norms) <= tolerance**2 * gained:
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


def _remaining_error(gain: float, norms: list[float]) -> float:
    """Estimate the error that is left, from the last step's `gain` and the norms of all residuals."""
    if norms[-1] <= 0:
        return 0.0
    span = max(1, len(norms) // 4)
    rate = (norms[-1] / norms[-1 - span]) ** (1 / span)
    return _CAUTION * gain * norms[-1] / norms[-2] / (1 - rate) if rate < 1 else np.inf


@dataclass(frozen=True)
class IterativeWeights:
    """Applies M to all fields, with one `LinkedSystem` for each group.

    Each field has its own preconditioner, which knows nothing of the others. So fields on the same pixels
    are first rotated until they are nearly independent. Unlike for decoupled weights, what still links them
    stays in C, and M is exact.
    """

    #: This takes the solver's vectors to the rotated fields.
    rotation: sparse.csr_array
    systems: list[LinkedSystem]
    #: For each system, its entries of a vector.
    places: list[Array]

    @classmethod
    def of(cls, problem: Problem, done: Callable[[float], None] = lambda share: None) -> Self:
        """Make the preconditioners, and call `done` with the share that is finished."""
        sky, covariance, removed = problem.sky, problem.inverted, problem.deprojection.removed
        sets, rotation = _rotatable(problem), np.eye(sky.nfield)
        if len(sets) < sky.nfield:
            nell = sky.last_harmonic + 1
            rotation = decoupling(sky, covariance, sets, range(2, nell))
            covariance = covariance.mixed(sky, rotation)
        preconditioners = []
        for field in range(sky.nfield):
            preconditioners.append(Preconditioner.of(covariance, sky, field, removed[field]))
            done((field + 1) / sky.nfield)
        systems = [
            LinkedSystem(
                group,
                GriddedCovariance.of(covariance, sky, group),
                [preconditioners[field] for field in group],
            )
            for group in problem.groups
        ]
        places = [np.flatnonzero(np.isin(sky.field_of_value, group)) for group in problem.groups]
        return cls(on_values(sky, rotation), systems, places)

    def approach(
        self, b: Array, tolerance: float, threads: int = 1
    ) -> Iterator[Callable[[], Array]]:
        """Take one step after another in all groups. After each, yield a function that returns M b so far."""
        rotated, latest = self.rotation @ b, dict[int, Array]()
        running = {
            group: system.steps(rotated[where], tolerance, threads)
            for group, (system, where) in enumerate(zip(self.systems, self.places, strict=True))
            if rotated[where].any()
        }

        def so_far() -> Array:
            x = np.zeros(b.size)
            for group, part in latest.items():
                x[self.places[group]] = part
            return np.asarray(self.rotation.T @ x)

        while stepped := {
            g: x for g, steps in running.items() if (x := next(steps, None)) is not None
        }:
            latest.update(stepped)
            yield so_far

    def solve(self, b: Array, tolerance: float, threads: int = 1) -> tuple[Array, int]:
        """Return M b for one vector, and the number of steps that it took."""
        results = list(self.approach(b, tolerance, threads))
        return results[-1]() if results else np.zeros(b.size), len(results)

    def times(self, x: Array, tolerance: float) -> Array:
        """Return M x, for `x` with axes (value, width). Threads that get no column help the transforms."""
        out = np.empty(x.shape)
        with serial_blas() as threads:
            each = max(1, threads // max(x.shape[1], 1))

            def solve(column: int) -> None:
                out[:, column] = self.solve(x[:, column], tolerance, each)[0]

            for_each(solve, range(x.shape[1]))
        return out


def _rotatable(problem: Problem) -> Groups:
    """Return the sets of linked fields that share their pixels, their templates and any Gaussians."""
    sky, templates = problem.sky, problem.deprojection.templates

    def are_alike(a: int, b: int) -> bool:
        return (
            sky.responses[a].bare is sky.responses[b].bare
            and np.array_equal(templates[a], templates[b])
            and sky.gaussian_basis(a) is sky.gaussian_basis(b)
        )

    return linked_and_alike(problem.inverted.links(sky), are_alike)
