"""Which products of blocks of H = Y M Y^T the Fisher matrix needs, and where each one lands.

A column is an ordered pair (a, b) of components of one group, and holds the block H_ab. The paper's
tensor t (equation 35) is a sum over the modes of two multipoles,

    T[ab, cd] = sum over m, m' of H_ab[ell m, ell' m'] H_cd[ell m, ell' m'].

With those modes as rows, one Gram product of the columns gives T for all pairs at once, and then
(equation 34)

    F[(ac, ell), (bd, ell')] = w_ac w_bd (T[ab, cd] + T[ad, cb]),

with w = 1/2 for an auto-spectrum and 1 for a cross. Columns between groups are zero and are left
out, so F splits into one block for each pair of groups.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._core.types import Array
from ...._geometry.response import Response
from ...._geometry.rings import Rings
from ...._qml.amplitudes import pair_factors, pair_index
from ...._qml.problem import Problem
from ...._qml.sky import Groups, Sky, linked_sets, same_group

# Small groups share a `Bundle` of up to this many columns: one product beats many tiny ones.
_BUNDLE = 64


class Sector(NamedTuple):
    """A sector holds the columns of a bundle whose second fields share a response, and so a transform."""

    rings: Rings
    beam: Array
    #: How many (first component, second field) it holds.
    count: int  # type: ignore[assignment]
    #: Its first column in the bundle. The columns of E all come before those of B.
    first: int

    @property
    def length(self) -> int:
        """This is the room for a row of Y M. It is odd, so that rows fall in different sets of the cache."""
        return self.rings.size | 1

    @property
    def width(self) -> int:
        """This is the number of its columns."""
        return self.count * self.rings.ncomp

    @property
    def columns(self) -> slice:
        """These are its columns in the bundle."""
        return slice(self.first, self.first + self.width)


class Bundle(NamedTuple):
    """A bundle holds the columns of one or more groups, which go through a Gram product together."""

    sectors: list[Sector]
    width: int
    #: Its first column among those of all bundles.
    first: int

    @property
    def columns(self) -> slice:
        """These are its columns among those of all bundles."""
        return slice(self.first, self.first + self.width)


class Product(NamedTuple):
    """This is the Gram product of two bundles, with the entries of F that are read from it."""

    left: int
    right: int
    entries: slice
    #: Flat indices of T[ab, cd].
    direct: Array
    #: Flat indices of T[ad, cb], for the leading entries: those within one group.
    crossed: Array


@dataclass(frozen=True)
class Gram:
    """These are the products of one Fisher calculation. Each of its entries is a pair of pairs."""

    products: list[Product]
    #: For each entry (p, q), the index of the entry (q, p).
    transposed: Array

    def entries_of(self, grams: Iterable[Array], out: Array | None = None) -> Array:
        """Return the entries (..., entry), given each of the `products` with axes (..., column, column)."""
        for product, gram in zip(self.products, grams, strict=True):
            if out is None:
                out = np.empty((*gram.shape[:-2], self.transposed.size), gram.dtype)
            flat, target = gram.reshape(*gram.shape[:-2], -1), out[..., product.entries]
            np.take(flat, product.direct, axis=-1, out=target, mode="clip")
            target[..., : product.crossed.size] += np.take(flat, product.crossed, -1, mode="clip")
        return np.asarray(out)


def block_pairs(sky: Sky, first: list[int], second: list[int]) -> Array:
    """Return all pairs of components within one group or between two, with axes (pair, 2)."""
    a, c = sky.components_of(first), sky.components_of(second)
    if first == second:
        return np.asarray(a[np.stack(np.triu_indices(len(a)), axis=1)])
    return np.stack([np.repeat(a, len(c)), np.tile(c, len(a))], axis=1)


def blocks_of(groups: Groups, wanted: Array) -> list[tuple[int, int]]:
    """Return the pairs of groups (g <= h) between which the matrix `wanted` names some pair of fields."""
    member = np.array([np.isin(np.arange(len(wanted)), group) for group in groups], int)
    touched = member @ (wanted | wanted.T) @ member.T
    return [(int(g), int(h)) for g, h in np.argwhere(np.triu(touched))]


def _flat_indices(width: int, is_symmetric: bool, rows: Array, columns: Array) -> Array:
    """Return where some entries lie in a Gram product. Of a symmetric one, the upper triangle is read."""
    if is_symmetric:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.asarray((rows * width + columns).ravel())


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
        #: By fields (a, b): the bundle, the sector, and the place there of a's first component.
        self.places: dict[tuple[int, int], tuple[int, int, int]] = {}
        self.bundles: list[Bundle] = []
        #: For each sector of all bundles, one of its second fields.
        self.second_fields: list[int] = []
        self._bundle_of: dict[int, int] = {}
        sharing: list[int] = []
        for g in sorted({g for block in self.blocks for g in block}):
            if sharing and sum(self._ncomp(h) ** 2 for h in (*sharing, g)) > _BUNDLE:
                self._add_bundle(sharing)
                sharing = []
            sharing.append(g)
        self._add_bundle(sharing)

    def _ncomp(self, group: int) -> int:
        return sum(self.problem.sky.rings[field].ncomp for field in self.groups[group])

    def _add_bundle(self, members: list[int]) -> None:
        sky = self.problem.sky
        by_response: dict[Response, list[tuple[int, int]]] = {}
        for g in members:
            self._bundle_of[g] = len(self.bundles)
            for b in self.groups[g]:
                by_response.setdefault(sky.responses[b], []).extend((a, b) for a in self.groups[g])
        first, width = sum(bundle.width for bundle in self.bundles), 0
        sectors: list[Sector] = []
        for response, fields in by_response.items():
            rings = response.rings
            self.second_fields.append(fields[0][1])
            count, place = sum(sky.rings[a].ncomp for a, _ in fields), 0
            for a, b in fields:
                self.places[a, b] = len(self.bundles), len(sectors), place
                offsets = np.arange(sky.rings[a].ncomp)[:, None] + count * np.arange(rings.ncomp)
                self.column[sky.components[a], sky.components[b]] = first + width + place + offsets
                place += sky.rings[a].ncomp
            sectors.append(Sector(rings, response.beam, count, width))
            width += count * rings.ncomp
        self.bundles.append(Bundle(sectors, width, first))

    def block_size(self, g: int, h: int) -> int:
        """Return the number of pairs of components in a block."""
        n = self._ncomp(g)
        return n * (n + 1) // 2 if g == h else n * self._ncomp(h)

    @cached_property
    def by_product(self) -> dict[tuple[int, int], list[tuple[int, int]]]:
        """These are the blocks that each product of two bundles serves, those within a group first."""
        out: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for g, h in sorted(self.blocks, key=lambda block: block[0] != block[1]):
            out.setdefault((self._bundle_of[g], self._bundle_of[h]), []).append((g, h))
        return out

    def entries(self) -> tuple[Gram, Array]:
        """Return the products, and the two pairs (as `pair_index`) of each of their entries."""
        sky, products, pairs, transposed = self.problem.sky, [], [], []
        total = 0
        for (i, j), blocks in self.by_product.items():
            left, right = self.column - self.bundles[i].first, self.column - self.bundles[j].first
            width, start = self.bundles[j].width, total
            direct, crossed = [], [np.zeros(0, int)]
            for g, h in blocks:
                block = block_pairs(sky, self.groups[g], self.groups[h])
                a, c = block.T
                flat = partial(_flat_indices, width, i == j)
                direct.append(flat(left[a[:, None], a], right[c[:, None], c]))
                if g == h:
                    crossed.append(flat(left[a[:, None], c], right[c[:, None], a]))
                index, n = pair_index(block, sky.ncomp), len(block)
                pairs.append(np.stack([np.repeat(index, n), np.tile(index, n)], axis=1))
                transposed.append(total + np.arange(n * n).reshape(n, n).T.ravel())
                total += n * n
            where = slice(start, total)
            products.append(Product(i, j, where, np.concatenate(direct), np.concatenate(crossed)))
        return Gram(products, np.concatenate(transposed)), np.concatenate(pairs)


def by_amplitude(problem: Problem, matrices: Array) -> Array:
    """Return w times the estimated entries of `matrices` (band, component, component), flat."""
    a, c = problem.index.pairs.T
    both = matrices[:, a, c] + matrices[:, c, a]
    return np.asarray((both * pair_factors(a, c) / 2).T.ravel())
