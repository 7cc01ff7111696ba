"""The inverse of a covariance C with some modes Z deprojected, computed in place as tasks on its tiles:

    M = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1.

This is the sweep operator (symmetric Gauss-Jordan elimination) in blocks. Start from A = -C, bordered by the
columns Z and a corner of zeros. Step k factors the diagonal tile, or pivot, as -A_kk = L L^T. It then forms
the panel, which is the column of tiles U_i = A_ik L^-T, and adds U_i U_j^T to every other tile A_ij.

These are the n^3 operations of a Cholesky inverse, ordered so that each step is one set of independent
products. After the steps over C, the matrix holds C^-1, C^-1 Z and Z^T C^-1 Z. The same step on the corner,
with the other sign, then leaves M.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from . import blas
from .tasks import Key, LocalRunner, Runner, Task


class NotPositiveDefiniteError(ArithmeticError):
    """A pivot has no Cholesky factor. The argument is its index."""


class BorderedMatrix(NamedTuple):
    """The tiling of one matrix: the number of rows in each row of tiles, by the index in their keys."""

    #: The rows of C.
    inner: dict[int, int]
    #: The rows of Z^T, whose indices come after those.
    border: dict[int, int]


def sweep(
    runner: Runner,
    name: str,
    matrices: Sequence[BorderedMatrix],
    dtype: str,
    done: Callable[[float], None],
) -> None:
    """Turn the lower tiles of -C and its border into M, and call `done` with the share finished.

    Tile (i, j) is stored as Key(name, i, j), and the `matrices` are independent and are swept side by side.
    The border is dropped. Key(name + " logdet", k) is left holding the log determinant of pivot k.
    """
    runner.run([_factor_task(name, bordered, min(bordered.inner)) for bordered in matrices])
    steps = list(zip_longest(*(range(len(b.inner) + len(b.border)) for b in matrices)))
    for count, numbers in enumerate(steps, 1):
        live = [(b, step) for b, step in zip(matrices, numbers, strict=True) if step is not None]
        panels = [
            task for bordered, step in live for task in _panel_tasks(name, bordered, step, dtype)
        ]
        runner.run(panels)
        runner.run(
            [task for bordered, step in live for task in _update_tasks(name, bordered, step)]
        )
        runner.drop(task.key for task in panels if task.key.name != f"{name} logdet")
        done(count / len(steps))
    runner.drop(
        Key(name, i, j)
        for bordered in matrices
        for i in bordered.border
        for j in bordered.inner | bordered.border
    )
    runner.run([Task(Key(name, i, i), _mirror) for bordered in matrices for i in bordered.inner])


def sweep_numbers(size: int, border: int, pivot: int) -> int:
    """Count the numbers that a sweep stores beside C: its border, and the panels of one step."""
    return (size + border) * (border + min(pivot, size))


def dense_inverse(matrix: Array) -> Array:
    """Return the inverse of a positive-definite matrix that is in memory whole."""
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
    bordered = BorderedMatrix({i: span.stop - span.start for i, span in enumerate(spans)}, {})
    sweep(runner, "A", [bordered], "float64", lambda _: None)
    out = np.empty(matrix.shape)
    for i, rows in enumerate(spans):
        for j, columns in enumerate(spans[: i + 1]):
            out[rows, columns] = runner.arrays[Key("A", i, j)]
            out[columns, rows] = runner.arrays.pop(Key("A", i, j)).T
    return out


def _pivot_and_rest(bordered: BorderedMatrix, step: int) -> tuple[int, list[int]]:
    """Return the pivot of a step, and the indices that it changes.

    Rows of the border that have been swept are left out, as they are not needed again.
    """
    order = [*bordered.inner, *bordered.border]
    rest = [i for n, i in enumerate(order) if n > step or (n < step and i in bordered.inner)]
    return order[step], rest


def _factor_task(name: str, bordered: BorderedMatrix, k: int, *panel: float | Key) -> Task:
    """Return the task that factors pivot k, after any last update by a sign and a tile of a `panel`."""
    return Task(Key(name, k, k), _factor, (k, -1.0 if k in bordered.inner else 1.0, *panel))


def _panel_tasks(name: str, bordered: BorderedMatrix, step: int, dtype: str) -> Iterator[Task]:
    """Yield the tasks that form the panel of a step: U_i = A_ik L^-T, and L^-1 in the pivot's own row."""
    k, rest = _pivot_and_rest(bordered, step)
    sizes, pivot = bordered.inner | bordered.border, Key(name, k, k)
    for i in rest:
        arguments = (Key(name, max(i, k), min(i, k)), pivot, i < k)
        yield Task(
            Key("panel", i, k), _divide, arguments, (sizes[i], sizes[k]), dtype, passing=True
        )
    if k in bordered.inner:
        yield Task(Key("panel", k, k), _invert, (pivot,), (sizes[k], sizes[k]), dtype, passing=True)
    yield Task(Key(f"{name} logdet", k), _logdet, (pivot,), (1,))


def _update_tasks(name: str, bordered: BorderedMatrix, step: int) -> Iterator[Task]:
    """Yield the tasks that update the tiles from the panel of a step."""
    k, rest = _pivot_and_rest(bordered, step)
    sign = 1.0 if k in bordered.inner else -1.0
    panel = {i: Key("panel", i, k) for i in (*rest, k)}
    # The next pivot is factored as soon as it is known, beside the rest of this step.
    following = next((i for i in rest if i > k), None)
    if following is not None:
        yield _factor_task(name, bordered, following, sign, panel[following])
    for count, i in enumerate(rest):
        for j in rest[:count]:
            yield Task(Key(name, i, j), _add_outer, (sign, panel[i], panel[j]))
    if k in bordered.inner:
        yield Task(Key(name, k, k), _square, (panel[k],))
        for i in rest:
            yield Task(Key(name, max(i, k), min(i, k)), _update_column, (panel[i], panel[k], i < k))
    for i in rest:
        if i != following:
            yield Task(Key(name, i, i), blas.add_square, (sign, panel[i]))


def _factor(
    tile: Array, k: int, pivot_sign: float, sign: float = 0.0, panel: Array | None = None
) -> None:
    if panel is not None:
        blas.add_square(tile, sign, panel)
    tile *= pivot_sign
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
    """Set the pivot to L^-T L^-1, given the `inverse` L^-1."""
    tile[...] = inverse
    blas.square_factor(tile)


def _add_outer(tile: Array, sign: float, left: Array, right: Array) -> None:
    blas.add_product(tile, sign, left, right.T)


def _update_column(tile: Array, panel: Array, inverse: Array, transpose: bool) -> None:
    """Set a tile of the pivot's column to -U_i L^-1, or one of its row to the transpose of that."""
    _copy(tile, panel, transpose)
    blas.multiply(tile, -1.0, inverse, transposed=transpose)


def _copy(out: Array, source: Array, transpose: bool) -> None:
    if not transpose:
        out[...] = source
        return
    for first in range(0, len(source), 64):  # a few rows at a time, which stay in the cache
        out[:, first : first + 64] = source[first : first + 64].T


def _mirror(tile: Array) -> None:
    """Copy the lower triangle to the upper one."""
    np.copyto(tile, tile.T, where=~np.tri(len(tile), dtype=bool))
