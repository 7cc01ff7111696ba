"""The weight matrix M as tiles in a runner's store, and the two things that it does to vectors."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.types import Array
from ..._qml.problem import Problem
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Runner, Task
from .tiles import TiledMatrix


@dataclass(frozen=True)
class TiledWeights:
    """Holds the matrix M of a problem, wherever its tiles are."""

    problem: Problem
    matrix: TiledMatrix
    runner: Runner

    def times(self, x: Array) -> Array:
        """Return M x, for `x` with axes (value, width) in the solver's fields."""
        return self.matrix.times(self.runner, x)

    def quadratic_forms(self, x: Array) -> Array:
        """Return x^T P_A x / 2, with the transforms as tasks. A basis is large, and stays here."""
        derivatives = self.problem.derivatives
        if derivatives.basis is not None:
            return derivatives.quadratic_forms(x)
        # The tails hold every subpixel, and like the noise are of no use to the workers.
        light = replace(derivatives, sky=Sky(derivatives.sky.responses), extras=())
        step = self.problem.sky.vectors_per_transform(self.problem.bands.ell.stop)
        parts = (np.ascontiguousarray(x[:, i : i + step]) for i in range(0, x.shape[1], step))
        tasks = (
            Task(Key("powers", 0, count), light.bandpower_forms, (part,))
            for count, part in enumerate(parts)
        )
        bandpowers = np.concatenate(list(self.runner.stream(tasks)))
        return np.hstack([bandpowers, derivatives.extra_forms(x)])
