"""Bandpower windows at high multipoles, for averaged fields.

There C_ell is expanded in Gaussians g_j(ell), each with a sparse pixel covariance S_j. For a multipole, the
kernel sums products of H = Y M Y^T. For a Gaussian, S_j stands between the rows of Y M instead:

    T[ab, cd] = sum over m of (Y_a M_ab)[ell m] S_j (Y_c M_cd)[ell m]^T.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ....._core.types import Array
from ....._runtime.workspace import LINE_BYTES, Buffer, Workspace, lanes_of
from ..gram import Bundle, GramColumns, Sector
from .products import ROWS, Blocks, Stage, add_over_lanes, combine

# This many Gaussians are applied together, to as many values as fill these bytes, but to no fewer than these.
_GAUSSIANS = 3
_SPREAD_BYTES = 2**21
_LEAST_VALUES = 32 * ROWS


class _Stack:
    """Holds the covariances of a few Gaussians as one sparse matrix, whose rows run over (value, Gaussian).

    Consecutive rows have nearly the same terms, so they are kept in sets that share them.
    """

    def __init__(self, gaussians: range, covariances: list[sparse.csr_array], dtype: str) -> None:
        self.gaussians, (self.size, width) = gaussians, covariances[0].shape
        rows = sparse.vstack([each.astype(dtype) for each in covariances], format="csr")
        rows = rows[np.arange(rows.shape[0]).reshape(len(gaussians), -1).T.ravel()]
        rows.resize(-(-rows.shape[0] // ROWS) * ROWS, width)
        sets = rows.tobsr((ROWS, 1))
        self._numbers, self._places = sets.data.T, sets.indices.astype(np.int32)
        self._starts = sets.indptr
        self._blocks: dict[tuple[range, int], tuple[Blocks, Blocks]] = {}

    def _blocks_of(self, values: range, columns: int) -> tuple[Blocks, Blocks]:
        first, stop = values.start * len(self.gaussians), values.stop * len(self.gaussians)
        starts, gaussian = (
            self._starts[first // ROWS : -(-stop // ROWS) + 1],
            np.arange(len(self.gaussians)),
        )
        return (
            Blocks((0, 0), np.arange(len(starts) - 1), (0, ROWS), (starts[:-1], starts[1:])),
            Blocks((0, gaussian), self.gaussians.start + gaussian, (0, columns), (0, len(values))),
        )

    def add(self, left: Array, right: Array, room: Array, out: Array, upper: bool) -> None:
        """Add T to `out` (Gaussian, line, column, column), for two sides (line, column, value, lane)."""
        lines, columns, _, lanes = right.shape
        step = (room.shape[2] - 1) // _GAUSSIANS
        by_set = room[:, :, :-1].reshape(lines, columns, -1, ROWS, lanes).transpose(2, 0, 1, 3, 4)
        by_gaussian = room[:, :, : step * len(self.gaussians)].reshape(
            lines, columns, step, -1, lanes
        )
        for first in range(0, self.size, step):
            values = range(first, min(first + step, self.size))
            key = values, left.shape[1]
            if key not in self._blocks:
                self._blocks[key] = self._blocks_of(*key)
            spreading, summing = self._blocks[key]
            combine([Stage(spreading, self._numbers, right[None], by_set)], places=self._places)
            add_over_lanes(
                summing, left[None, :, :, first:], by_gaussian.transpose(3, 0, 1, 2, 4), out, upper
            )


def _stacks(covariances: list[sparse.csr_array], dtype: str) -> list[_Stack]:
    """Stack the Gaussians that link the same pixels, a few at a time."""
    out = []
    for _, alike in groupby(
        range(len(covariances)), key=lambda gaussian: covariances[gaussian].nnz
    ):
        gaussians = list(alike)
        for first in range(gaussians[0], gaussians[-1] + 1, _GAUSSIANS):
            some = range(first, min(first + _GAUSSIANS, gaussians[-1] + 1))
            out.append(_Stack(some, [covariances[gaussian] for gaussian in some], dtype))
    return out


class _SectorLink(NamedTuple):
    """A link holds the Gaussian covariances between a sector on the left and one on the right."""

    left: int
    right: int
    stacks: list[_Stack]


@dataclass(frozen=True)
class GaussianProducts:
    """Holds the links between the sectors of each product of two bundles."""

    bundles: list[Bundle]
    links: dict[tuple[int, int], list[_SectorLink]]

    @classmethod
    def of(cls, columns: GramColumns, dtype: str) -> Self | None:
        """Return what the products of some columns need, or None if there are no Gaussians."""
        sky = columns.problem.sky
        if not sky.ngaussian:
            return None
        field_of = {place[:2]: b for (_, b), place in columns.places.items()}
        known: dict[int, list[_Stack]] = {}
        links: dict[tuple[int, int], list[_SectorLink]] = {}
        for i, j in columns.by_product:
            links[i, j] = []
            for left, right in np.ndindex(*(len(columns.bundles[k].sectors) for k in (i, j))):
                if i != j or left <= right:
                    matrices = sky.gaussian_covariances(field_of[i, left], field_of[j, right])
                    if matrices and id(matrices) not in known:
                        known[id(matrices)] = _stacks(matrices, dtype)
                    links[i, j] += (
                        [_SectorLink(left, right, known[id(matrices)])] if matrices else []
                    )
        return cls(columns.bundles, links)

    def add(self, space: Workspace, i: int, j: int, sides: list[list[Array]], out: Array) -> None:
        """Add T of two bundles to `out` (Gaussian, line, column, column); for one, its upper triangle.

        `sides` holds Y M by bundle and sector, with axes (line, column, value, lane), and with its
        columns as `by_component` makes them.
        """
        for left, right, stacks in self.links[i, j]:
            first, second = self.bundles[i].sectors[left], self.bundles[j].sectors[right]
            room = space.take(gaussian_buffer(second, out.shape[1], out.dtype.name), out.dtype)
            target = out[:, :, first.columns, second.columns]
            for stack in stacks:
                stack.add(sides[i][left], sides[j][right], room, target, (i, left) == (j, right))
            del room  # a view would keep its buffer alive beside a larger one that replaces it


def gaussian_buffer(sector: Sector, lines: int, dtype: str) -> Buffer:
    """Describe S_j times some lines of a sector, with axes (line, column, value and Gaussian, lane)."""
    fitting = _SPREAD_BYTES // (LINE_BYTES * _GAUSSIANS * lines * sector.width)
    values = max(fitting // _LEAST_VALUES, 1) * _LEAST_VALUES
    return Buffer("spread", (lines, sector.width, values * _GAUSSIANS + 1, lanes_of(dtype)))
