"""Which products of blocks of G = Y M Y^T the Fisher matrix needs, and where each one lands.

A column is an ordered pair (a, b) of components of one group: the block G_ab. With the modes of
two multipoles as rows, one Gram product of columns gives T[ab, cd] for all pairs at once, and

    F[(ac, ell), (bd, ell')] = w_ac w_bd (T[ab, cd] + T[ad, cb]),

with w = 1/2 for an auto-spectrum and 1 for a cross. Columns between groups are zero and are left
out, so F splits into one block for each pair of groups.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.amplitudes import pair_index
from ..._qml.groups import Groups, linked_sets, same_group
from ..._qml.problem import Problem
from ..._qml.sky import Sky
from ..._sphere.rings import Rings

# Small groups share a panel of up to this many columns: one product beats many tiny ones.
_PANEL = 64


class Sector(NamedTuple):
    """The columns of a panel whose second field has given harmonics: they are transformed as one."""

    rings: Rings
    #: How many (first component, second field) it holds.
    count: int  # type: ignore[assignment]
    #: Its first column in the panel. The columns of E all come before those of B.
    first: int


class Panel(NamedTuple):
    """The columns of one or more groups."""

    sectors: list[Sector]
    width: int
    #: Its first column among those of all panels.
    first: int


class Product(NamedTuple):
    """The Gram product of two panels, and the entries of F that are read from it."""

    left: int
    right: int
    entries: slice
    #: Flat indices of T[ab, cd].
    direct: Array
    #: Flat indices of T[ad, cb], for the leading entries: those within one group.
    crossed: Array


@dataclass(frozen=True)
class Gram:
    """The panels and products of one Fisher calculation. Its entries are pairs of pairs."""

    panels: list[Panel]
    products: list[Product]
    #: For each entry (p, q), the index of the entry (q, p).
    transposed: Array

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(panel.width for panel in self.panels)

    @property
    def values_per_mode(self) -> int:
        """The size of one row of Y M, over all columns."""
        return sum(s.count * padded(s.rings.size) for panel in self.panels for s in panel.sectors)


def padded(size: int) -> int:
    """A row length that keeps the rows of an array in different cache sets."""
    return (-(-size // 16) | 1) * 16


def block_pairs(sky: Sky, first: list[int], second: list[int]) -> Array:
    """All pairs of components, with axes (pair, 2), within one group or between two."""
    a, c = sky.components_of(first), sky.components_of(second)
    if first == second:
        return np.asarray(a[np.stack(np.triu_indices(len(a)), axis=1)])
    return np.stack([np.repeat(a, len(c)), np.tile(c, len(a))], axis=1)


def blocks_of(groups: Groups, wanted: Array) -> list[tuple[int, int]]:
    """The pairs of groups (g <= h) between which the matrix `wanted` names some pair of fields."""
    member = np.array([np.isin(np.arange(len(wanted)), group) for group in groups], int)
    touched = member @ (wanted | wanted.T) @ member.T
    return [(int(g), int(h)) for g, h in np.argwhere(np.triu(touched))]


class GramColumns:
    """Lays out the Fisher calculation for a matrix that is zero between `groups`."""

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self.problem, self.groups = problem, groups
        sky, mixed = problem.sky, problem.mixing != 0
        #: The user's fields that the matrix links.
        self.user_groups = linked_sets(same_group(groups, sky.nfield) | mixed)
        #: Which pairs of the user's fields are estimated.
        self.wanted = np.zeros_like(mixed)
        self.wanted[tuple(sky.field_of_component[problem.index.pairs.T])] = True
        member = same_group(self.user_groups, sky.nfield).astype(int)
        self.blocks = blocks_of(groups, member @ self.wanted @ member > 0)

        #: The column of each ordered pair of components, or -1.
        self.column = np.full((sky.ncomp, sky.ncomp), -1)
        #: By fields (a, b): the panel, the sector, and the place there of a's first component.
        self.places: dict[tuple[int, int], tuple[int, int, int]] = {}
        self.panels: list[Panel] = []
        self._panel_of: dict[int, int] = {}
        sharing: list[int] = []
        for g in sorted({g for block in self.blocks for g in block}):
            if sharing and sum(self._ncomp(h) ** 2 for h in (*sharing, g)) > _PANEL:
                self._add_panel(sharing)
                sharing = []
            sharing.append(g)
        self._add_panel(sharing)

    def _ncomp(self, group: int) -> int:
        return sum(self.problem.sky.rings[field].ncomp for field in self.groups[group])

    def _add_panel(self, members: list[int]) -> None:
        sky = self.problem.sky
        by_rings: dict[Rings, list[tuple[int, int]]] = {}
        for g in members:
            self._panel_of[g] = len(self.panels)
            for b in self.groups[g]:
                rings = sky.responses[b].factored(self.problem.dtype)
                by_rings.setdefault(rings, []).extend((a, b) for a in self.groups[g])
        first, width = sum(panel.width for panel in self.panels), 0
        sectors: list[Sector] = []
        for rings, fields in by_rings.items():
            count, place = sum(sky.rings[a].ncomp for a, _ in fields), 0
            for a, b in fields:
                self.places[a, b] = len(self.panels), len(sectors), place
                offsets = np.arange(sky.rings[a].ncomp)[:, None] + count * np.arange(rings.ncomp)
                self.column[sky.components[a], sky.components[b]] = first + width + place + offsets
                place += sky.rings[a].ncomp
            sectors.append(Sector(rings, count, width))
            width += count * rings.ncomp
        self.panels.append(Panel(sectors, width, first))

    def block_size(self, g: int, h: int) -> int:
        """The number of pairs of components in a block."""
        n = self._ncomp(g)
        return n * (n + 1) // 2 if g == h else n * self._ncomp(h)

    @cached_property
    def by_product(self) -> dict[tuple[int, int], list[tuple[int, int]]]:
        """The blocks that each product of two panels serves, with those within a group first."""
        out: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for g, h in sorted(self.blocks, key=lambda block: block[0] != block[1]):
            out.setdefault((self._panel_of[g], self._panel_of[h]), []).append((g, h))
        return out

    def entries(self) -> tuple[Gram, Array]:
        """The calculation, and the two pairs (as `pair_index`) of each of its entries."""
        sky, products, pairs, transposed = self.problem.sky, [], [], []
        total = 0
        for (i, j), blocks in self.by_product.items():
            left, right = self.column - self.panels[i].first, self.column - self.panels[j].first
            width, start = self.panels[j].width, total
            direct, crossed = [], [np.zeros(0, int)]
            for g, h in blocks:
                block = block_pairs(sky, self.groups[g], self.groups[h])
                a, c = block.T
                direct.append((left[a[:, None], a] * width + right[c[:, None], c]).ravel())
                if g == h:
                    crossed.append((left[a[:, None], c] * width + right[c[:, None], a]).ravel())
                index, n = pair_index(block, sky.ncomp), len(block)
                pairs.append(np.stack([np.repeat(index, n), np.tile(index, n)], axis=1))
                transposed.append(total + np.arange(n * n).reshape(n, n).T.ravel())
                total += n * n
            where = slice(start, total)
            products.append(Product(i, j, where, np.concatenate(direct), np.concatenate(crossed)))
        return Gram(self.panels, products, np.concatenate(transposed)), np.concatenate(pairs)
