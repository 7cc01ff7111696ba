"""The weights M = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1 (equation 31 of the paper), as tiles.

Each group's covariance is bordered by its Z, and one sweep inverts and deprojects it in place.
"""

import numpy as np

from ..._core.types import Array
from ..._qml.deprojection import Deprojection
from ..._qml.failures import SingularCovarianceError
from ..._qml.problem import Problem
from ..._runtime.progress import Tracker
from ..._runtime.sweep import BorderedMatrix, NotPositiveDefiniteError, sweep
from ..._runtime.tasks import Key, Runner, Task, zeros
from .tiles import TiledMatrix, by_fields, covariance_task


def invert(runner: Runner, matrix: TiledMatrix, problem: Problem, tracker: Tracker) -> list[Key]:
    """Store the deprojected inverse as `matrix`.

    Returns the keys of numbers whose sum is ln det C + ln det Z^T C^-1 Z.
    """
    sky, segments = problem.sky, matrix.segments
    between = by_fields(sky, problem.inverted)
    done = tracker.start("covariance")
    runner.run([covariance_task(matrix, key, between, -1) for key in matrix.tiles()])
    matrices, border = [], []
    index = len(segments)
    for group in matrix.groups:
        bordered, tasks = _border(matrix, problem.deprojection, group, index)
        index += len(bordered.border)
        matrices.append(bordered)
        border += tasks
    runner.run(border)
    done(1.0)
    try:
        sweep(runner, matrix.name, matrices, matrix.dtype, tracker.start("inverse"))
    except NotPositiveDefiniteError as error:
        failed = next(n for n, b in enumerate(matrices) if error.args[0] in b.inner | b.border)
        raise SingularCovarianceError(matrix.groups[failed]) from None
    return [Key(f"{matrix.name} logdet", k) for k in range(index)]


def _border(
    matrix: TiledMatrix, deprojection: Deprojection, group: list[int], index: int
) -> tuple[BorderedMatrix, list[Task]]:
    """Return a group's matrix, with Z as extra pivots from `index` on, and the tasks that store Z."""
    inner = {i: matrix.segments[i].size for i in matrix.indices(group)}
    counts = [deprojection.removed[field].shape[1] for field in group]
    first_column = dict(zip(group, np.cumsum([0, *counts]).tolist(), strict=False))
    step = max(*inner.values(), 256)
    border: dict[int, int] = {}
    tasks = []
    for row, first in enumerate(range(0, sum(counts), step), index):
        border[row] = size = min(step, sum(counts) - first)
        tasks += [zeros(Key(matrix.name, row, j), (size, border[j]), matrix.dtype) for j in border]
        for j in inner:
            segment = matrix.segments[j]
            shift = first - first_column[segment.field]
            z = deprojection.removed[segment.field][segment.within_field]
            arguments = (z[:, max(shift, 0) : max(shift + size, 0)], max(-shift, 0))
            shape = (size, segment.size)
            tasks.append(Task(Key(matrix.name, row, j), _place, arguments, shape, matrix.dtype))
    return BorderedMatrix(inner, border), tasks


def _place(out: Array, z: Array, first: int) -> None:
    out.fill(0)
    out[first : first + z.shape[1]] = z.T
