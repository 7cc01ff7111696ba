"""The weight matrix M, and M C M for weights that are not the inverse of C."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._types import Array
from . import blas
from .covariance import tile_task
from .problem import Covariance, Deprojection, Problem
from .progress import Tracker
from .sweep import Block, NotPositiveDefiniteError, sweep
from .tasks import Key, Runner, Task, zeros
from .tiles import Segment, TiledMatrix

# Blocks of M C M are formed together until their covariance has this many entries.
SANDWICH_BATCH = 2**24


class SingularCovarianceError(ArithmeticError):
    """The covariance of some fields, which are the argument, cannot be inverted."""


def invert(
    runner: Runner,
    matrix: TiledMatrix,
    covariance: Covariance,
    deprojection: Deprojection,
    tracker: Tracker,
) -> list[Key]:
    """Store the deprojected inverse as `matrix`.

    Returns the keys of numbers whose sum is ln det C + ln det Z^T C^-1 Z.
    """
    sky, segments = deprojection.sky, matrix.segments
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
        block, tasks = _border(matrix, deprojection, group, index)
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
) -> tuple[Block, list[Task]]:
    """A group's block, with its modes as extra segments from `index` on, and the tasks for them."""
    inner = {i: matrix.segments[i].size for i in matrix.indices(group)}
    counts = [deprojection.modes[field].shape[1] for field in group]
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
            modes = deprojection.modes[segment.field][segment.own]
            arguments = (modes[:, max(shift, 0) : max(shift + size, 0)], max(-shift, 0))
            shape = (size, segment.size)
            tasks.append(Task(Key(matrix.name, row, j), _place, arguments, shape, matrix.dtype))
    return Block(inner, border), tasks


def _place(out: Array, modes: Array, first: int) -> None:
    out.fill(0)
    out[first : first + modes.shape[1]] = modes.T


def sandwich(
    runner: Runner,
    problem: Problem,
    weights: TiledMatrix,
    out: TiledMatrix,
    done: Callable[[float], None],
) -> list[Key]:
    """Store M C M as `out`. Returns the keys of pairs of numbers that sum to tr(M C), tr(M C M C)."""
    batches = list(_batches(weights, out))
    traces = []
    for count, batch in enumerate(batches, 1):
        cov: dict[Key, Task] = {}
        half, whole, sums = [], [], []
        for rows, columns in batch:
            for i in rows:
                for j in columns:
                    key = _lower("cov", i, j)
                    shape = weights.segments[i].size, weights.segments[j].size
                    operands = [
                        (_lower("cov", i, k), i < k, weights.key(k, j), k < j) for k in columns
                    ]
                    half.append(_product_task(Key("half", i, j), operands, shape, out.dtype))
                    if rows is columns and i < j:
                        continue
                    cov[key] = _covariance_task(key, problem, weights.segments)
                    operands = [(weights.key(i, k), i < k, Key("half", k, j), False) for k in rows]
                    if i < j:
                        operands = [(b, not tb, a, not ta) for a, ta, b, tb in operands]
                    whole.append(_product_task(out.key(i, j), operands, out.shape(key), out.dtype))
                    arguments = (key, out.key(i, j), Key("half", i, j) if i == j else None)
                    sums.append(Task(_lower(f"{out.name} traces", i, j), _traces, arguments, (2,)))
        for stage in (cov.values(), half):
            runner.run([replace(task, passing=True) for task in stage])
        runner.run(whole)
        runner.run(sums)
        runner.drop([*cov, *(task.key for task in half)])
        traces += [task.key for task in sums]
        done(count / len(batches))
    return traces


def _lower(name: str, i: int, j: int) -> Key:
    return Key(name, max(i, j), min(i, j))


def _batches(weights: TiledMatrix, out: TiledMatrix) -> Iterator[list[tuple[list[int], list[int]]]]:
    """Blocks of M C M, each as the segments of two groups of M."""
    batch, entries = [], 0
    for joined in out.groups:
        members = [weights.indices(group) for group in weights.groups if group[0] in joined]
        sizes = [sum(weights.segments[i].size for i in member) for member in members]
        for g, rows in enumerate(members):
            for h, columns in enumerate(members[: g + 1]):
                batch.append((rows, columns))
                entries += sizes[g] * sizes[h]
                if entries >= SANDWICH_BATCH:
                    yield batch
                    batch, entries = [], 0
    if batch:
        yield batch


def _covariance_task(key: Key, problem: Problem, segments: list[Segment]) -> Task:
    rows, columns = segments[key.row], segments[key.column]
    return tile_task(key, problem.sky, problem.truth, rows, columns, 1, problem.dtype)


def _product_task(
    key: Key, operands: list[tuple[Key, bool, Key, bool]], shape: tuple[int, int], dtype: str
) -> Task:
    """The sum of products of two tiles, each followed in `operands` by whether to transpose it."""
    return Task(key, _sum_of_products, ([list(term) for term in operands],), shape, dtype)


def _sum_of_products(out: Array, operands: list[tuple[Array, bool, Array, bool]]) -> None:
    for count, (a, turn_a, b, turn_b) in enumerate(operands):
        blas.add_product(out, 1.0, a.T if turn_a else a, b.T if turn_b else b, float(count > 0))


def _traces(out: Array, covariance: Array, spread: Array, diagonal_half: Array | None) -> None:
    overlap = np.einsum("ij,ij->i", covariance, spread).sum(dtype=float)
    if diagonal_half is None:
        out[:] = 0, 2 * overlap
    else:
        out[:] = diagonal_half.trace(dtype=float), overlap
