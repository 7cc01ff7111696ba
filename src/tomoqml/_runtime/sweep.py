"""The deprojected inverse of a tiled covariance, in place, in one sweep.

Start from -C, bordered by the deprojected modes Z and a corner of zeros. Step k factors the pivot
tile as L L^T, forms the panel U_i = A_ik L^-T, and adds U_i U_j^T to every other tile. These are
the n^3 operations of a Cholesky inverse, ordered so that each step is one round of independent
products. After the steps over C the matrix holds C^-1, C^-1 Z and Z^T C^-1 Z; the same step, with
the other sign, on the corner then leaves M = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from . import blas
from .runners.local import LocalRunner
from .tasks import Key, Runner, Task


class NotPositiveDefiniteError(ArithmeticError):
    """A pivot has no Cholesky factor. The argument is the index of its segment."""


class BorderedMatrix(NamedTuple):
    """One independent diagonal block: the sizes of its segments, and of those of its border."""

    inner: dict[int, int]
    border: dict[int, int]


def sweep(
    runner: Runner,
    name: str,
    blocks: Sequence[BorderedMatrix],
    dtype: str,
    done: Callable[[float], None],
) -> None:
    """Turn the tiles of -C, with their border, into M, and call `done` with the share finished.

    The border is dropped. Key(name + " logdet", k) is left holding the log determinant of pivot k.
    """
    runner.run([_factor_task(name, block, min(block.inner)) for block in blocks])
    steps = list(zip_longest(*(range(len(b.inner) + len(b.border)) for b in blocks)))
    for count, places in enumerate(steps, 1):
        live = [(b, place) for b, place in zip(blocks, places, strict=True) if place is not None]
        panels = [task for block, place in live for task in _panel(name, block, place, dtype)]
        runner.run(panels)
        runner.run([task for block, place in live for task in _update(name, block, place)])
        runner.drop(task.key for task in panels if task.key.name != f"{name} logdet")
        done(count / len(steps))
    runner.drop(
        Key(name, i, j)
        for block in blocks
        for i in block.border
        for j in block.inner | block.border
    )
    runner.run([Task(Key(name, i, i), _mirror) for block in blocks for i in block.inner])


def _step(block: BorderedMatrix, place: int) -> tuple[int, list[int]]:
    """The pivot of a step, and the segments that it changes. A swept border is of no more use."""
    order = [*block.inner, *block.border]
    rest = [i for n, i in enumerate(order) if n > place or (n < place and i in block.inner)]
    return order[place], rest


def _factor_task(name: str, block: BorderedMatrix, k: int, *panel: float | Key) -> Task:
    return Task(Key(name, k, k), _factor, (k, -1.0 if k in block.inner else 1.0, *panel))


def _panel(name: str, block: BorderedMatrix, place: int, dtype: str) -> Iterator[Task]:
    k, rest = _step(block, place)
    sizes, pivot = block.inner | block.border, Key(name, k, k)
    for i in rest:
        arguments = (Key(name, max(i, k), min(i, k)), pivot, i < k)
        yield Task(
            Key("panel", i, k), _divide, arguments, (sizes[i], sizes[k]), dtype, passing=True
        )
    if k in block.inner:
        yield Task(Key("panel", k, k), _invert, (pivot,), (sizes[k], sizes[k]), dtype, passing=True)
    yield Task(Key(f"{name} logdet", k), _logdet, (pivot,), (1,))


def _update(name: str, block: BorderedMatrix, place: int) -> Iterator[Task]:
    k, rest = _step(block, place)
    sign = 1.0 if k in block.inner else -1.0
    panel = {i: Key("panel", i, k) for i in (*rest, k)}
    # The next pivot is factored as soon as it is known, beside the rest of this step.
    following = next((i for i in rest if i > k), None)
    if following is not None:
        yield _factor_task(name, block, following, sign, panel[following])
    for count, i in enumerate(rest):
        for j in rest[:count]:
            yield Task(Key(name, i, j), _add_outer, (sign, panel[i], panel[j]))
    if k in block.inner:
        yield Task(Key(name, k, k), _square, (panel[k],))
        for i in rest:
            yield Task(Key(name, max(i, k), min(i, k)), _finish, (panel[i], panel[k], i < k))
    for i in rest:
        if i != following:
            yield Task(Key(name, i, i), blas.add_square, (sign, panel[i]))


def _factor(tile: Array, k: int, own: float, sign: float = 0.0, panel: Array | None = None) -> None:
    if panel is not None:
        blas.add_square(tile, sign, panel)
    tile *= own
    if not blas.cholesky(tile) or not np.isfinite(tile.diagonal()).all():
        raise NotPositiveDefiniteError(k)


def _logdet(out: Array, factor: Array) -> None:
    out[0] = 2 * np.log(factor.diagonal().astype(float)).sum()


def _divide(out: Array, tile: Array, factor: Array, transpose: bool) -> None:
    _copy(out, tile, transpose)
    blas.divide(out, factor)


def _invert(out: Array, factor: Array) -> None:
    out[...] = factor
    blas.invert_factor(out)


def _square(tile: Array, inverse: Array) -> None:
    tile[...] = inverse
    blas.square_factor(tile)


def _add_outer(tile: Array, sign: float, left: Array, right: Array) -> None:
    blas.add_product(tile, sign, left, right.T)


def _finish(tile: Array, panel: Array, inverse: Array, transpose: bool) -> None:
    _copy(tile, panel, transpose)
    blas.multiply(tile, -1.0, inverse, transposed=transpose)


def _copy(out: Array, source: Array, transpose: bool) -> None:
    if not transpose:
        out[...] = source
        return
    for first in range(0, len(source), 64):  # in strips, which stay in the cache
        out[:, first : first + 64] = source[first : first + 64].T


def _mirror(tile: Array) -> None:
    np.copyto(tile, tile.T, where=~np.tri(len(tile), dtype=bool))


def dense_inverse(matrix: Array) -> Array:
    """The inverse of a positive-definite matrix that is in memory whole."""
    if len(matrix) <= 512:
        out = np.array(matrix, order="C")
        _factor(out, 0, 1.0)
        blas.invert_factor(out)
        blas.square_factor(out)
        _mirror(out)
        return out
    cuts = np.linspace(0, len(matrix), max(6, len(matrix) // 768) + 1).astype(int).tolist()
    spans = [slice(lo, hi) for lo, hi in pairwise(cuts)]
    runner = LocalRunner()
    for i, rows in enumerate(spans):
        for j, columns in enumerate(spans[: i + 1]):
            runner.arrays[Key("A", i, j)] = np.negative(matrix[rows, columns], order="C")
    block = BorderedMatrix({i: span.stop - span.start for i, span in enumerate(spans)}, {})
    sweep(runner, "A", [block], "float64", lambda _: None)
    out = np.empty(matrix.shape)
    for i, rows in enumerate(spans):
        for j, columns in enumerate(spans[: i + 1]):
            out[rows, columns] = runner.arrays[Key("A", i, j)]
            out[columns, rows] = runner.arrays.pop(Key("A", i, j)).T
    return out
