"""Lists of small products, and the checks that keep compiled code inside its arrays."""

from operator import lt
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.types import Array
from ..machine_code import Code, Integer
from ..workspace import LINE_BYTES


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
