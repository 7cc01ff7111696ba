"""Matrices of plain numbers times vectors of lines, which transforms many vectors at once."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._core.types import Array
from ..machine_code import Code, Integer, Strided, routine
from ..workspace import lanes_of
from .blocks import BlockRow, Blocks, arguments_of

#: This many rows of a result stay in registers while their terms are summed.
ROWS = 6
# The last rows go in sets of this many. Fewer would take as long.
_FEW_ROWS = 4
# The length of `Stage.integers`.
_STAGE_INTEGERS = 17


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
    _routine(last.dtype.name, is_sparse)(
        table.ctypes.data,
        len(table),
        *((1, 1, *copies) if together else (*copies, 1, 1)),
        0 if places is None else arguments_of(places, (nterm,), np.int32)[0],
    )


@routine
def _routine(dtype: str, is_sparse: bool) -> Code:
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
