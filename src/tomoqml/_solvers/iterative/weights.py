"""M x for all fields, in the solver's mixing.

Each field has its own preconditioner, which knows nothing of the others. So fields on the same pixels
are first rotated until they are nearly independent. Unlike for decoupled weights, what still links them
stays in C, and M is exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.bands import Bands
from ..._qml.groups import Groups, linked_and_alike
from ..._qml.mixing import decoupling, mixed, on_values
from ..._qml.problem import Problem
from ..._runtime.threads import for_each, serial_blas
from .conjugate_gradients import LinkedSystem
from .gridded import GriddedCovariance
from .preconditioner import Preconditioner


@dataclass(frozen=True)
class IterativeWeights:
    """Holds one system for each group of the rotated fields."""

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
            rotation = decoupling(sky, covariance, sets, Bands(np.array([2, nell]), np.ones(nell)))
            covariance = mixed(sky, rotation, covariance)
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
    """Return the sets of linked fields that share their pixels, their templates and any tails."""
    sky, templates = problem.sky, problem.deprojection.templates

    def are_alike(a: int, b: int) -> bool:
        return (
            sky.responses[a].bare is sky.responses[b].bare
            and np.array_equal(templates[a], templates[b])
            and (sky.tails is None or sky.tails.basis(a, a) is sky.tails.basis(b, b))
        )

    return linked_and_alike(problem.inverted.links(sky), are_alike)
