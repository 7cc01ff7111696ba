"""The weight matrix M: the inverse of a covariance, with some modes deprojected."""

import numpy as np

from ..._core.types import Array
from ..._qml.deprojection import Deprojection
from ..._qml.failures import SingularCovarianceError
from ..._qml.problem import Problem
from ..._runtime.progress import Tracker
from ..._runtime.sweep import BorderedMatrix, NotPositiveDefiniteError, sweep
from ..._runtime.tasks import Key, Runner, Task, zeros
from .covariance_tiles import tile_task
from .tiles import TiledMatrix


def invert(runner: Runner, matrix: TiledMatrix, problem: Problem, tracker: Tracker) -> list[Key]:
    """Store the deprojected inverse as `matrix`.

    Returns the keys of numbers whose sum is ln det C + ln det Z^T C^-1 Z.
    """
    sky, covariance, segments = problem.sky, problem.inverted, matrix.segments
    done = tracker.start("covariance")
    runner.run(
        [
            tile_task(
                key, sky, covariance, segments[key.row], segments[key.column], -1, matrix.dtype
            )
            for key in matrix.tiles()
        ]
    )
    blocks, border = [], []
    index = len(segments)
    for group in matrix.groups:
        block, tasks = _border(matrix, problem.deprojection, group, index)
        index += len(block.border)
        blocks.append(block)
        border += tasks
    runner.run(border)
    done(1.0)
    try:
        sweep(runner, matrix.name, blocks, matrix.dtype, tracker.start("inverse"))
    except NotPositiveDefiniteError as error:
        failed = next(n for n, b in enumerate(blocks) if error.args[0] in b.inner | b.border)
        raise SingularCovarianceError(matrix.groups[failed]) from None
    return [Key(f"{matrix.name} logdet", k) for k in range(index)]


def _border(
    matrix: TiledMatrix, deprojection: Deprojection, group: list[int], index: int
) -> tuple[BorderedMatrix, list[Task]]:
    """A group's block, with its modes as extra segments from `index` on, and the tasks for them."""
    inner = {i: matrix.segments[i].size for i in matrix.indices(group)}
    counts = [deprojection.removed[field].shape[1] for field in group]
    first_mode = dict(zip(group, np.cumsum([0, *counts]).tolist(), strict=False))
    step = max(*inner.values(), 256)
    border: dict[int, int] = {}
    tasks = []
    for row, first in enumerate(range(0, sum(counts), step), index):
        border[row] = size = min(step, sum(counts) - first)
        tasks += [zeros(Key(matrix.name, row, j), (size, border[j]), matrix.dtype) for j in border]
        for j in inner:
            segment = matrix.segments[j]
            shift = first - first_mode[segment.field]
            modes = deprojection.removed[segment.field][segment.own]
            arguments = (modes[:, max(shift, 0) : max(shift + size, 0)], max(-shift, 0))
            shape = (size, segment.size)
            tasks.append(Task(Key(matrix.name, row, j), _place, arguments, shape, matrix.dtype))
    return BorderedMatrix(inner, border), tasks


def _place(out: Array, modes: Array, first: int) -> None:
    out.fill(0)
    out[first : first + modes.shape[1]] = modes.T
