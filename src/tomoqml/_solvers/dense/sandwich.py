"""The sandwich M C M, for weights M that are not the inverse of C (appendix A of the paper).

With X = M C M, the covariance of q is G_AB = tr(X P_A X P_B) / 2 and its mean is tr(X P_A) / 2.
These have the form of F and of tr(M P_A) / 2, so the same kernel gives them.

M is the deprojected inverse of some covariance C', so M C' M = M, and

    M C M = M + M (C - C') M.

Where the weights differ from the fiducial only at low multipoles, that difference is far quicker to apply.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.covariance import Covariance
from ..._qml.problem import Problem
from ..._qml.sky import Sky
from ..._qml.terms import HarmonicTerm, Submatrix
from ..._runtime import blas
from ..._runtime.tasks import Key, Runner, Task
from .tiles import TiledMatrix, by_fields, covariance_task

# Blocks of M C M are formed together until their covariance has this many entries.
_BATCH = 2**24
_ALL = slice(None)


# If the weights have more than this many times the true power, M and M (C - C') M cancel too many digits.
_MOST_EXCESS = 10


class InnerFactor(NamedTuple):
    """Holds the matrix between the two M of the sandwich: C, or the covariance difference C - C'."""

    #: The covariance that applies itself to M, or None if the tiles of C are multiplied instead.
    covariance: Covariance | None
    #: Whether that is the covariance difference C - C', so that M has to be added.
    is_difference: bool = False


def inner_factor(problem: Problem) -> InnerFactor:
    """Return the form of the inner factor that is quickest to apply, and accurate enough."""
    sky, truth, inverted = problem.sky, problem.truth, problem.inverted
    difference = truth.isotropic_difference(sky, inverted)
    true_power, power = (np.einsum("aal->al", each.spectra(sky)) for each in (truth, inverted))
    is_accurate = problem.dtype == "float64" and np.all(power <= _MOST_EXCESS * true_power)
    if difference is not None and is_accurate and sky.is_short(difference, truth.spectra(sky)):
        return InnerFactor(Covariance([HarmonicTerm(difference)]), is_difference=True)
    # With their nodes and their Gaussians, averaged fields cost more on rings than as tiles.
    return InnerFactor(None if sky.ngaussian else truth)


def form_sandwich(
    runner: Runner,
    problem: Problem,
    weights: TiledMatrix,
    out: TiledMatrix,
    done: Callable[[float], None],
) -> list[Key]:
    """Store M C M as `out`. Returns the keys of pairs of numbers that sum to tr(M C), tr(M C M C)."""
    batches = list(_batches(weights, out))
    traces, between, factor = [], by_fields(problem.sky, problem.truth), inner_factor(problem)
    for count, batch in enumerate(batches, 1):
        cov, half, whole, sums = (list[Task]() for _ in range(4))
        for first, second in batch:
            half += _half_tasks(problem, factor, weights, first, second)
            for i, j in product(weights.indices(first), weights.indices(second)):
                if first is second and i < j:
                    continue
                key, total = _lower("cov", i, j), _lower(f"{out.name} traces", i, j)
                cov.append(covariance_task(weights, key, between, 1))
                own = weights.key(i, j) if first is second else None
                terms = [_term(weights, factor, i, k, j) for k in weights.indices(first)]
                arguments = terms, i < j, own if factor.is_difference else None
                whole.append(
                    Task(out.key(i, j), _sum_of_products, arguments, out.shape(key), out.dtype)
                )
                sums.append(Task(total, _traces, (key, own, out.key(i, j), i == j), (2,)))
        for tasks in (cov, half):
            runner.run([replace(task, passing=True) for task in tasks])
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


def _half_tasks(
    problem: Problem, factor: InnerFactor, weights: TiledMatrix, first: list[int], second: list[int]
) -> Iterator[Task]:
    """Yield the tasks for a block of (inner factor) M: by fields for a `Covariance`, and else tile by tile."""
    if factor.covariance is not None:
        for field in first:
            yield from _product_tasks(problem.sky, factor.covariance, field, weights, second)
        return
    inner, segments = weights.indices(second), weights.segments
    for i, j in product(weights.indices(first), inner):
        terms = [[_lower("cov", i, k), i < k, weights.key(k, j), k < j, _ALL] for k in inner]
        shape = segments[i].size, segments[j].size
        yield Task(Key("half", i, j), _sum_of_products, (terms, False, None), shape, weights.dtype)


def _product_tasks(
    sky: Sky, covariance: Covariance, a: int, matrix: TiledMatrix, group: list[int]
) -> Iterator[Task]:
    """Yield the tasks for the rows of field `a` of a covariance times the columns of a `group`."""
    between = [covariance.between(sky, a, b) for b in group]
    of_field = [matrix.indices([b]) for b in group]
    for j in matrix.indices(group):
        tiles = [[[matrix.key(k, j), k < j] for k in indices] for indices in of_field]
        shape = sky.responses[a].size, matrix.segments[j].size
        yield Task(Key("half", a, j), _times, (between, tiles), shape, matrix.dtype)


def _times(
    out: Array, between: list[list[Submatrix]], tiles: list[list[tuple[Array, bool]]]
) -> None:
    out.fill(0)
    for matrices, of_field in zip(between, tiles, strict=True):
        parts = [tile.T if transpose else tile for tile, transpose in of_field]
        for matrix in matrices[1:] + matrices[:1]:  # the noise first, which is mostly the smaller
            matrix.add_product(out, parts)


def _term(weights: TiledMatrix, factor: InnerFactor, i: int, k: int, j: int) -> list[object]:
    """Return what segment k adds to tile (i, j) of M times the result of `_half_tasks`."""
    segment = weights.segments[k]
    row, rows = (k, _ALL) if factor.covariance is None else (segment.field, segment.within_field)
    return [weights.key(i, k), i < k, Key("half", row, j), False, rows]


def _sum_of_products(
    out: Array,
    terms: list[tuple[Array, bool, Array, bool, slice]],
    transpose: bool,
    start: Array | None,
) -> None:
    """Set `out` to any `start` plus a sum of products, or plus that sum's transpose.

    A term has two factors, each with whether to transpose it, and the rows of the second that it takes.
    """
    if start is not None:
        out[...] = start
    for count, (first, turn_first, second, turn_second, rows) in enumerate(terms):
        a, b = first.T if turn_first else first, (second.T if turn_second else second)[rows]
        left, right = (b.T, a.T) if transpose else (a, b)
        blas.add_product(out, 1.0, left, right, float(count > 0 or start is not None))


def _traces(
    out: Array, covariance: Array, weights: Array | None, sandwich: Array, is_diagonal: bool
) -> None:
    """Set `out` to one tile's share of the two traces. Where M is zero, it has no tile."""
    for place, tile in enumerate((weights, sandwich)):
        overlap = 0 if tile is None else np.einsum("ij,ij->i", covariance, tile).sum(dtype=float)
        out[place] = overlap if is_diagonal else 2 * overlap
