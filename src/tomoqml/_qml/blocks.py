"""Matrices over amplitudes, held as their diagonal blocks.

Spectra between different pairs of groups do not couple (section 3.2 of the paper), so F, its
inverse and the covariance of q are all block diagonal once their rows are sorted. With 40 fields
the whole matrix would not fit the memory, but its blocks do.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._runtime.sweep import NotPositiveDefiniteError, dense_inverse
from .._runtime.threads import product, serial_blas

# A block is copied this many rows at a time, so that no second copy of it is held.
_ROWS = 256


class Block(NamedTuple):
    """One diagonal block covers the whole of some pairs' bandpowers, and then any extra amplitudes."""

    #: The amplitudes of its rows and columns, in ascending order.
    indices: Array
    matrix: Array


class BlockDiagonal:
    """Holds a square matrix that is zero outside some `blocks`, which cover every amplitude once."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = list(blocks)
        size = sum(len(block.indices) for block in self.blocks)
        #: For each amplitude, the place of its block in `blocks`, and its row in that block.
        self.block_of, self.row_of = np.empty(size, int), np.empty(size, int)
        for place, (indices, _) in enumerate(self.blocks):
            self.block_of[indices], self.row_of[indices] = place, np.arange(len(indices))

    def diagonal(self) -> Array:
        """Return the diagonal of the whole matrix."""
        out = np.empty(len(self.block_of))
        for indices, matrix in self.blocks:
            out[indices] = matrix.diagonal()
        return out

    def times(self, y: Array) -> Array:
        """Return the matrix times `y`, whose last axis runs over the amplitudes."""
        vectors = y.reshape(-1, y.shape[-1])
        out = np.empty(vectors.shape)
        with serial_blas():
            for indices, matrix in self.blocks:
                out[:, indices] = product(vectors.take(indices, axis=1), matrix.T)
        return out.reshape(y.shape)

    def between(self, rows: Array, columns: Array) -> Array:
        """Return the part of the matrix between two lists of amplitudes, as a new array."""
        out = np.zeros((len(rows), len(columns)))
        row_blocks, column_blocks = self.block_of[rows], self.block_of[columns]
        for place in np.unique(row_blocks):
            i, j = np.flatnonzero(row_blocks == place), np.flatnonzero(column_blocks == place)
            matrix, across = self.blocks[place].matrix, self.row_of[columns[j]]
            for some in np.split(i, range(_ROWS, len(i), _ROWS)):
                out[some[:, None], j] = matrix[self.row_of[rows[some]]].take(across, axis=1)
        return out

    def plus(self, other: "BlockDiagonal", factor: float) -> "BlockDiagonal":
        """Add a multiple of another matrix, which must be zero outside these blocks."""
        return BlockDiagonal(
            Block(i, matrix + factor * other.between(i, i)) for i, matrix in self.blocks
        )

    def leading(self, size: int) -> "BlockDiagonal":
        """Return the part of the matrix over the first `size` amplitudes, as views."""
        counts = (np.count_nonzero(indices < size) for indices, _ in self.blocks)
        both = zip(self.blocks, counts, strict=True)
        return BlockDiagonal(Block(indices[:n], m[:n, :n]) for (indices, m), n in both if n)

    def inverse(self, is_symmetric: bool = True) -> "BlockDiagonal":
        """Return the inverse, or raise `NotPositiveDefiniteError`."""
        if not self.diagonal().min() > 0:
            raise NotPositiveDefiniteError
        invert = dense_inverse if is_symmetric else _general_inverse
        return BlockDiagonal(Block(indices, invert(matrix)) for indices, matrix in self.blocks)


def _general_inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError from None


def symmetric(matrix: Array) -> BlockDiagonal:
    """Return the symmetric part of a matrix over all amplitudes, as one block."""
    return BlockDiagonal([Block(np.arange(len(matrix)), (matrix + matrix.T) / 2)])
