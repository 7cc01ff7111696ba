"""Compiled routines for batches of small matrix products, with checks that keep them inside their arrays.

A table of `Blocks` lists the products of a batch. With r and c for rows and columns, t for the terms of a
sum, and v for lanes, the routines compute

    combine          out[r, v]    = sum over t of matrix[r, t] lines[t, v]
    multiply_lanes   out[r, c, v] = sum over t of left[r, t, v] right[c, t, v]
    add_over_lanes   out[r, c]   += sum over t and v of left[r, t, v] right[c, t, v]
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice, product
from operator import lt
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ....._core.types import Array
from ....._runtime.workspace import LINE_BYTES, lanes_of
from .machine_code import Code, Integer, Strided, register_bytes, routine

#: This many rows of a result stay in registers while their terms are summed.
ROWS = 6
# The last rows go in sets of this many. Fewer would take as long.
_FEW_ROWS = 4
# The length of `Stage.integers`.
_STAGE_INTEGERS = 17

_Ending = Literal["lanes", "swapped", "sum"]


class Blocks:
    """Lists small products. Each argument has one entry for each product, or one for all.

    Args:
        sources: The places of its two factors, along the first axes of their arrays.
        target: The place of its result.
        rows: The first of its rows, and one past the last.
        terms: The same for the terms of its sums.
        factor: What multiplies it.
        adds: Whether it is added to the target, which it otherwise replaces.
    """

    def __init__(
        self,
        sources: tuple[ArrayLike, ArrayLike],
        target: ArrayLike,
        rows: tuple[ArrayLike, ArrayLike],
        terms: tuple[ArrayLike, ArrayLike],
        factor: ArrayLike = 1.0,
        adds: ArrayLike = False,
    ) -> None:
        columns = (*sources, target, *rows, *terms, adds, np.asarray(factor, float).view(np.int64))
        table = np.empty((*np.broadcast(*columns).shape, len(columns)), np.int64)
        for place, column in enumerate(columns):
            table[..., place] = column
        self._table = table.reshape(-1, len(columns))
        if self._table[:, :-1].min(initial=0) < 0:
            raise IndexError("the blocks have a negative index")
        last = BlockRow(*self._table.max(axis=0, initial=-1).tolist())
        #: How long the first axes of the two factors and of the target must be.
        self.lengths = last.left + 1, last.right + 1, last.target + 1
        #: How many rows and terms the arrays must have.
        self.nrow, self.nterm = last.row_stop, last.term_stop

    @property
    def arguments(self) -> tuple[int, int]:
        """These are the address and the length of the table."""
        return self._table.ctypes.data, len(self._table)


class BlockRow(NamedTuple):
    """This is one row of the table of `Blocks`."""

    left: Any
    right: Any
    target: Any
    first_row: Any
    row_stop: Any
    first_term: Any
    term_stop: Any
    adds: Any
    factor: Any

    @classmethod
    def read(cls, code: Code, table: Integer, number: Integer) -> Self:
        """Write the instructions that read a row."""
        row = table + number * (8 * len(cls._fields))
        *integers, factor = (row + 8 * column for column in range(len(cls._fields)))
        return cls(*map(code.load_integer, integers), code.load_factor(factor))  # type: ignore[call-arg]


def arguments_of(array: Array, least: tuple[int, ...], dtype: Any) -> tuple[int, ...]:
    """Return the address and strides of an array, after checking that its axes have the `least` lengths.

    An axis after those must be a line.
    """
    shape, strides = array.shape, array.strides
    if array.dtype != dtype or len(shape) < len(least) or any(map(lt, shape, least)):
        raise IndexError(f"{least} {dtype} numbers do not fit in {shape} of {array.dtype}")
    line = shape[len(least) :], strides[len(least) :]
    if line[0] and line != ((LINE_BYTES // array.itemsize,), (array.itemsize,)):
        raise IndexError("the last axis must be one contiguous line")
    return array.ctypes.data, *strides[: len(least)]


class Stage(NamedTuple):
    """For each block, a stage sets out[target, i, j] to the factor times matrices[left] @ lines[right, i, j]."""

    blocks: Blocks
    #: Axes (left, row, term).
    matrices: Array
    #: Axes (right, i, j, term, lane).
    lines: Array
    #: Axes (target, i, j, row, lane).
    out: Array
    #: This many terms ahead, the matrices are fetched into the cache.
    ahead: int = 0

    def integers(self, copies: tuple[int, ...], is_sparse: bool) -> tuple[int, ...]:
        """Return what the compiled code reads of this stage, after checking its arrays."""
        blocks, dtype = self.blocks, self.out.dtype
        left, right, target = blocks.lengths
        if (self.matrices.ndim, self.lines.ndim, self.out.ndim) != (3, 5, 5):
            raise IndexError("an array lacks an axis")
        return (
            *blocks.arguments,
            self.ahead * self.matrices.strides[2],
            *arguments_of(self.matrices, (left, blocks.nrow, blocks.nterm), dtype),
            *arguments_of(self.lines, (right, *copies, 0 if is_sparse else blocks.nterm), dtype),
            *arguments_of(self.out, (target, *copies, blocks.nrow), dtype),
        )


def combine(stages: Sequence[Stage], together: bool = False, places: Array | None = None) -> None:
    """Run some stages for one copy (i, j) after another, so that each finds the last one's result in the cache.

    Args:
        stages: The products. An array between two stages can serve all copies, with strides of zero.
        together: Whether each block takes all copies at once instead, to read large matrices only once.
        places: For sparse matrices, where each term lies in the lines. These int32 are not checked.
    """
    last, is_sparse = stages[-1].out, places is not None
    copies = last.shape[1:3]
    table = np.array([stage.integers(copies, is_sparse) for stage in stages])
    nterm = max(stage.blocks.nterm for stage in stages)
    _combining(last.dtype.name, is_sparse)(
        table.ctypes.data,
        len(table),
        *((1, 1, *copies) if together else (*copies, 1, 1)),
        0 if places is None else arguments_of(places, (nterm,), np.int32)[0],
    )


@routine
def _combining(dtype: str, is_sparse: bool) -> Code:
    code = Code(7, dtype, lanes_of(dtype))
    stages, nstage, outer_i, outer_j, inner_i, inner_j, places = (code.argument() for _ in range(7))

    def stage(i: Integer, j: Integer, number: Integer) -> None:
        row = stages + number * (8 * _STAGE_INTEGERS)
        integers = (code.load_integer(row + 8 * place) for place in range(_STAGE_INTEGERS))
        table, count, ahead = islice(integers, 3)
        matrices, lines, out = (
            Strided(next(integers), list(islice(integers, n))) for n in (3, 4, 4)
        )

        def all_copies(number: Integer) -> None:
            block = BlockRow.read(code, table, number)

            def one(i: Integer, j: Integer) -> None:
                arrays = (
                    matrices.at(block.left),
                    lines.at(block.right, i, j),
                    out.at(block.target, i, j),
                )
                _write_product(code, block, *arrays, ahead, places if is_sparse else None)

            code.each(i, i + inner_i, lambda i: code.each(j, j + inner_j, partial(one, i)))

        code.each(0, count, all_copies)

    def all_stages(i: Integer, j: Integer) -> None:
        code.each(0, nstage, partial(stage, i, j))

    code.each(0, outer_i, lambda i: code.each(0, outer_j, partial(all_stages, i)))
    return code


def _write_product(
    code: Code,
    block: BlockRow,
    matrix: Strided,
    lines: Strided,
    out: Strided,
    ahead: Integer,
    places: Integer | None,
) -> None:
    def write_rows(first: Integer, size: int) -> None:
        # Past the last row, that row is found again.
        rows = [(first + r).at_most(block.row_stop - 1) for r in range(size)]
        starts = [matrix.at(row).address for row in rows]
        targets = [out.at(row).address for row in rows]
        for address in targets:
            code.prefetch(address)

        def add_term(term: Integer, sums: list[Any]) -> tuple[Integer, list[Any]]:
            place = term if places is None else code.load_integer(places + term * 4, bits=32)
            line, across = code.load(lines.at(place).address, code.vector), matrix.strides[1] * term
            code.prefetch(starts[0] + ahead + across)
            numbers = (code.spread(code.load(start + across, code.number)) for start in starts)
            both = zip(numbers, sums, strict=True)
            return term + 1, [code.multiply_add(number, line, total) for number, total in both]

        sums = code.loop(block.first_term, block.term_stop, add_term, [code.zero] * size)
        _write_results(code, block, sums, targets)

    def write_some(first: Integer, _: list[Any]) -> tuple[Integer, list[Any]]:
        rest, builder = block.row_stop - first, code.builder
        two_sets = builder.and_(rest.compared(">", ROWS), rest.compared("<=", 2 * _FEW_ROWS))
        are_few = builder.or_(rest.compared("<=", _FEW_ROWS), two_sets)
        with builder.if_else(are_few) as (few, many):
            with few:
                write_rows(first, _FEW_ROWS)
            with many:
                write_rows(first, ROWS)
        return first + code.either(are_few, _FEW_ROWS, ROWS), []

    if places is None:
        code.loop(block.first_row, block.row_stop, write_some)
    else:
        code.each(block.first_row, block.row_stop, lambda first: write_rows(first, ROWS), ROWS)


def _write_results(code: Code, block: BlockRow, sums: list[Any], targets: list[Integer]) -> None:
    factor = code.spread(block.factor)
    with code.builder.if_else(block.adds.compared("!=", 0)) as (adding, replacing):
        with adding:
            # All are read before any is written, as two may be the same row.
            olds = [code.load(address, code.vector) for address in targets]
            for total, old, address in zip(sums, olds, targets, strict=True):
                code.store(code.multiply_add(factor, total, old), address)
        with replacing:
            for total, address in zip(sums, targets, strict=True):
                code.store(code.builder.fmul(factor, total), address)


def multiply_lanes(blocks: Blocks, left: Array, right: Array, out: Array, swap: bool) -> None:
    """For each block and lane, set out[target, i] to left[left, i] @ right[right, i].T.

    Args:
        blocks: The products. Their `factor` and `adds` are not used.
        left: Axes (left, i, row, term, lane).
        right: Axes (right, i, column, term, lane).
        out: Axes (target, i, row, column, lane).
        swap: Whether each even lane of the result changes places with the next.
    """
    _call(blocks, left, right, out, "swapped" if swap else "lanes", upper=False)


def add_over_lanes(blocks: Blocks, left: Array, right: Array, out: Array, upper: bool) -> None:
    """For each block, add its factor times the products of `multiply_lanes`, summed over the lanes.

    Here `out` has no axis of lanes. With `upper`, only the entries on and above its diagonal are sure
    to be found.
    """
    _call(blocks, left, right, out, "sum", upper)


def _call(
    blocks: Blocks, left: Array, right: Array, out: Array, ending: _Ending, upper: bool
) -> None:
    lengths, (copies, _, ncolumn), dtype = blocks.lengths, out.shape[1:4], out.dtype
    if (left.ndim, right.ndim, out.ndim) != (5, 5, 4 if ending == "sum" else 5):
        raise IndexError("an array lacks an axis")
    _multiplying(dtype.name, ending, _held_shape(ending, blocks.nrow, ncolumn))(
        *blocks.arguments,
        copies,
        ncolumn,
        upper,
        *arguments_of(left, (lengths[0], copies, blocks.nrow, blocks.nterm), dtype),
        *arguments_of(right, (lengths[1], copies, ncolumn, blocks.nterm), dtype),
        *arguments_of(out, (lengths[2], copies, blocks.nrow, ncolumn), dtype),
    )


def _held_shape(ending: _Ending, rows: int, columns: int) -> tuple[int, int]:
    """Return the shape of the results that stay in registers while their terms are summed."""
    if ending == "sum" and columns == 1:
        return 1, 1
    return (3, 3) if ending == "sum" and rows in (3, 6, 9) else (4, 3)


@routine
def _multiplying(dtype: str, ending: _Ending, held: tuple[int, int]) -> Code:
    height, width = held
    size = register_bytes() if width > 1 else LINE_BYTES
    code = Code(20, dtype, lanes_of(dtype) * size // LINE_BYTES)
    table, count, copies, ncolumn, upper = (code.argument() for _ in range(5))
    lefts, rights, out = code.array(4), code.array(4), code.array(4)

    def square(block: BlockRow, i: Integer, first_row: Integer, first_column: Integer) -> None:
        # Past the last row or column, that one is found again.
        rows = [(first_row + r).at_most(block.row_stop - 1) for r in range(height)]
        columns = [(first_column + c).at_most(ncolumn - 1) for c in range(width)]
        factors = (
            [lefts.at(block.left, i, row) for row in rows],
            [rights.at(block.right, i, column) for column in columns],
        )
        targets = [out.at(block.target, i, *place).address for place in product(rows, columns)]
        _write_square(code, block, factors, targets, ending)

    def copy(block: BlockRow, i: Integer) -> None:
        def some_rows(row: Integer) -> None:
            code.each(row * upper, ncolumn, lambda column: square(block, i, row, column), width)

        code.each(block.first_row, block.row_stop, some_rows, height)

    def all_copies(number: Integer) -> None:
        block = BlockRow.read(code, table, number)
        code.each(0, copies, lambda i: copy(block, i))

    code.each(0, count, all_copies)
    return code


def _write_square(
    code: Code,
    block: BlockRow,
    factors: tuple[list[Strided], list[Strided]],
    targets: list[Integer],
    ending: _Ending,
) -> None:
    def sums_over(offsets: Sequence[int]) -> list[Any]:
        def add_term(term: Integer, sums: list[Any]) -> tuple[Integer, list[Any]]:
            for offset in offsets:
                lefts, rights = (
                    [each.at(term).address + offset for each in side] for side in factors
                )
                across, earlier, sums = (
                    [code.load(at, code.vector) for at in rights],
                    iter(sums),
                    [],
                )
                for address in lefts:
                    left = code.load(address, code.vector)
                    sums += [code.multiply_add(left, right, next(earlier)) for right in across]
            return term + 1, sums

        return code.loop(block.first_term, block.term_stop, add_term, [code.zero] * len(targets))

    # A line may take several registers.
    parts, builder = range(0, LINE_BYTES, code.lanes * code.item), code.builder
    if ending == "sum":
        sums = sums_over(parts)
        # All are read before any is written, as two may be the same entry.
        olds = [code.load(address, code.number) for address in targets]
        for total, old, address in zip(sums, olds, targets, strict=True):
            added = builder.fmul(block.factor, code.sum_of_lanes(total))
            code.store(builder.fadd(old, added), address)
        return
    order = [lane ^ (ending == "swapped") for lane in range(code.lanes)]
    for address in targets:
        code.prefetch(address)
    for offset in parts:
        for total, address in zip(sums_over([offset]), targets, strict=True):
            code.store(code.shuffled(total, order), address + offset)
