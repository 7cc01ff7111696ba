"""Products of two matrices of lines, in which each lane meets only the same lane."""

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

from ..._core.types import Array
from ..machine_code import Code, Integer, Strided, register_bytes, routine
from ..workspace import LINE_BYTES, lanes_of
from .blocks import BlockRow, Blocks, arguments_of

_Ending = Literal["lanes", "swapped", "sum"]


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
    _routine(dtype.name, ending, _held_shape(ending, blocks.nrow, ncolumn))(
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
def _routine(dtype: str, ending: _Ending, held: tuple[int, int]) -> Code:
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
