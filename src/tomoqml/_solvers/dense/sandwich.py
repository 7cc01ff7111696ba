"""The sandwich M C M, for weights M that are not the inverse of C (appendix A of the paper).

With X = M C M, the covariance of q is G_AB = tr(X P_A X P_B) / 2 and its mean is tr(X P_A) / 2.
These have the form of F and of tr(M P_A) / 2, so the same kernel gives them. C M comes from ring
transforms of the columns of M, and M times that is a plain product of tiles.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ..._core.types import Array
from ..._qml.problem import Problem
from ..._runtime import blas
from ..._runtime.tasks import Key, Runner, Task
from .covariance_tiles import by_fields, tile_task
from .ring_product import product_tasks
from .tiles import TiledMatrix

# Blocks of M C M are formed together until their covariance has this many entries.
_BATCH = 2**24


def form_sandwich(
    runner: Runner,
    problem: Problem,
    weights: TiledMatrix,
    out: TiledMatrix,
    done: Callable[[float], None],
) -> list[Key]:
    """Store M C M as `out`. Returns the keys of pairs of numbers that sum to tr(M C), tr(M C M C)."""
    batches, segments = list(_batches(weights, out)), weights.segments
    traces, between = [], by_fields(problem.sky, problem.truth)
    for count, batch in enumerate(batches, 1):
        cov, half, whole, sums = [], [], [], []
        for first, second in batch:
            for field in first:
                half += product_tasks("half", problem.sky, problem.truth, field, weights, second)
            for i, j in product(weights.indices(first), weights.indices(second)):
                if first is second and i < j:
                    continue
                key, total = _lower("cov", i, j), _lower(f"{out.name} traces", i, j)
                rows, columns = segments[key.row], segments[key.column]
                cov.append(tile_task(key, problem.sky, between, rows, columns, 1, problem.dtype))
                whole.append(_sandwich_task(weights, out, first, i, j))
                diagonal = Key("half", segments[i].field, j) if i == j else None
                arguments = (key, out.key(i, j), diagonal, segments[i].within_field)
                sums.append(Task(total, _traces, arguments, (2,)))
        runner.run([replace(task, passing=True) for task in half + cov])
        runner.run(whole)
        runner.run(sums)
        runner.drop(task.key for task in half + cov)
        traces += [task.key for task in sums]
        done(count / len(batches))
    return traces


def sandwich_numbers(sizes: Sequence[int], joined_sizes: Sequence[int]) -> int:
    """Count the numbers of C and of C M that one batch holds, given the sizes of the groups."""
    largest, every = max(sizes) ** 2, sum(size**2 for size in joined_sizes)
    return 2 * (largest if largest >= _BATCH else min(_BATCH + largest, every))


def _lower(name: str, i: int, j: int) -> Key:
    return Key(name, max(i, j), min(i, j))


def _batches(weights: TiledMatrix, out: TiledMatrix) -> Iterator[list[tuple[list[int], list[int]]]]:
    """Yield batches of the blocks of M C M, each block as two groups of M."""
    batch, entries = [], 0
    for joined in out.groups:
        members = [group for group in weights.groups if group[0] in joined]
        sizes = [sum(weights.segments[i].size for i in weights.indices(g)) for g in members]
        for g, rows in enumerate(members):
            for h, columns in enumerate(members[: g + 1]):
                batch.append((rows, columns))
                entries += sizes[g] * sizes[h]
                if entries >= _BATCH:
                    yield batch
                    batch, entries = [], 0
    if batch:
        yield batch


def _sandwich_task(
    weights: TiledMatrix, out: TiledMatrix, group: list[int], i: int, j: int
) -> Task:
    """Return the task for tile (i, j) of M times C M, for a segment i of `group`."""
    segments, key = weights.segments, out.key(i, j)
    terms = [
        [weights.key(i, k), i < k, Key("half", segments[k].field, j), segments[k].within_field]
        for k in weights.indices(group)
    ]
    return Task(key, _sum_of_products, (terms, i < j), out.shape(key), out.dtype)


def _sum_of_products(
    out: Array, terms: list[tuple[Array, bool, Array, slice]], transpose: bool
) -> None:
    for count, (tile, turn, half, rows) in enumerate(terms):
        a, b = tile.T if turn else tile, half[rows]
        left, right = (b.T, a.T) if transpose else (a, b)
        blas.add_product(out, 1.0, left, right, float(count > 0))


def _traces(
    out: Array, covariance: Array, sandwich: Array, half: Array | None, rows: slice
) -> None:
    """Set `out` to one tile's share of the two traces. `half`, which is C M, is given on the diagonal only."""
    overlap = np.einsum("ij,ij->i", covariance, sandwich).sum(dtype=float)
    if half is None:
        out[:] = 0, 2 * overlap
    else:
        out[:] = half[rows].trace(dtype=float), overlap
