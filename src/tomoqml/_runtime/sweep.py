"""The deprojected inverse of a symmetric matrix, in place, in one sweep over its submatrices.

Start from -C, bordered by some columns Z and a corner of zeros. Step k factors the pivot A_kk as
L L^T, forms the panel U_i = A_ik L^-T, and adds U_i U_j^T to every other submatrix A_ij. These are
the n^3 operations of a Cholesky inverse, ordered so that each step is one set of independent
products. After the steps over C the matrix holds C^-1, C^-1 Z and Z^T C^-1 Z; the same step, with
the other sign, on the corner then leaves M = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1.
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
    """One independent matrix is given by the sizes of its pivots, by index: those of C, and of Z."""

    inner: dict[int, int]
    border: dict[int, int]


def sweep(
    runner: Runner,
    name: str,
    matrices: Sequence[BorderedMatrix],
    dtype: str,
    done: Callable[[float], None],
) -> None:
    """Turn the lower submatrices of -C and its border into M, and call `done` with the share finished.

    The border is dropped. Key(name + " logdet", k) is left holding the log determinant of pivot k.
    """
    runner.run([_factor_task(name, bordered, min(bordered.inner)) for bordered in matrices])
    steps = list(zip_longest(*(range(len(b.inner) + len(b.border)) for b in matrices)))
    for count, places in enumerate(steps, 1):
        live = [(b, place) for b, place in zip(matrices, places, strict=True) if place is not None]
        panels = [task for bordered, place in live for task in _panel(name, bordered, place, dtype)]
        runner.run(panels)
        runner.run([task for bordered, place in live for task in _update(name, bordered, place)])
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


def _step(bordered: BorderedMatrix, place: int) -> tuple[int, list[int]]:
    """Return the pivot of a step, and the indices that it changes. A swept border is of no more use."""
    order = [*bordered.inner, *bordered.border]
    rest = [i for n, i in enumerate(order) if n > place or (n < place and i in bordered.inner)]
    return order[place], rest


def _factor_task(name: str, bordered: BorderedMatrix, k: int, *panel: float | Key) -> Task:
    return Task(Key(name, k, k), _factor, (k, -1.0 if k in bordered.inner else 1.0, *panel))


def _panel(name: str, bordered: BorderedMatrix, place: int, dtype: str) -> Iterator[Task]:
    k, rest = _step(bordered, place)
    sizes, pivot = bordered.inner | bordered.border, Key(name, k, k)
    for i in rest:
        arguments = (Key(name, max(i, k), min(i, k)), pivot, i < k)
        yield Task(
            Key("panel", i, k), _divide, arguments, (sizes[i], sizes[k]), dtype, passing=True
        )
    if k in bordered.inner:
        yield Task(Key("panel", k, k), _invert, (pivot,), (sizes[k], sizes[k]), dtype, passing=True)
    yield Task(Key(f"{name} logdet", k), _logdet, (pivot,), (1,))


def _update(name: str, bordered: BorderedMatrix, place: int) -> Iterator[Task]:
    k, rest = _step(bordered, place)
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
            yield Task(Key(name, max(i, k), min(i, k)), _finish, (panel[i], panel[k], i < k))
    for i in rest:
        if i != following:
            yield Task(Key(name, i, i), blas.add_square, (sign, panel[i]))


def _factor(
    submatrix: Array, k: int, pivot_sign: float, sign: float = 0.0, panel: Array | None = None
) -> None:
    if panel is not None:
        blas.add_square(submatrix, sign, panel)
    submatrix *= pivot_sign
    if not blas.cholesky(submatrix) or not np.isfinite(submatrix.diagonal()).all():
        raise NotPositiveDefiniteError(k)


def _logdet(out: Array, factor: Array) -> None:
    out[0] = 2 * np.log(factor.diagonal().astype(float)).sum()


def _divide(out: Array, submatrix: Array, factor: Array, transpose: bool) -> None:
    _copy(out, submatrix, transpose)
    blas.divide(out, factor)


def _invert(out: Array, factor: Array) -> None:
    out[...] = factor
    blas.invert_factor(out)


def _square(submatrix: Array, inverse: Array) -> None:
    submatrix[...] = inverse
    blas.square_factor(submatrix)


def _add_outer(submatrix: Array, sign: float, left: Array, right: Array) -> None:
    blas.add_product(submatrix, sign, left, right.T)


def _finish(submatrix: Array, panel: Array, inverse: Array, transpose: bool) -> None:
    _copy(submatrix, panel, transpose)
    blas.multiply(submatrix, -1.0, inverse, transposed=transpose)


def _copy(out: Array, source: Array, transpose: bool) -> None:
    if not transpose:
        out[...] = source
        return
    for first in range(0, len(source), 64):  # in strips, which stay in the cache
        out[:, first : first + 64] = source[first : first + 64].T


def _mirror(submatrix: Array) -> None:
    np.copyto(submatrix, submatrix.T, where=~np.tri(len(submatrix), dtype=bool))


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
