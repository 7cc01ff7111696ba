"""The second side of the Fisher kernel: from some lines of Y M to H = Y M Y^T, and its Gram products.

H is made for some m' at a time, and is dropped once it has been multiplied.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....._core.types import Array
from ....._geometry.rings import Rings
from ....._runtime import blas
from ....._runtime.workspace import Workspace
from .products import Blocks, Stage, add_over_lanes, combine
from .shapes import KernelShapes

# From this many columns on both sides, a Gram product repays the copies that BLAS makes.
_WIDE = 192


class LineTransform:
    """Takes lines of values to their harmonics at the multipoles `ell`, beam included, as `Rings` would.

    Each line is summed along the rings and at once over the nodes, while its sums are in the cache. Pairing
    rings across the equator would halve some of the arithmetic, but it saves no time: writes to memory then limit it.
    """

    def __init__(self, rings: Rings, beam: Array, ell: range, dtype: str) -> None:
        self._rings, self._ell, nodes = rings, ell, rings.distinct_nodes
        self._ring_blocks: dict[int, Blocks] = {}
        self._tables = np.empty((rings.ncomp, ell.stop, len(ell), nodes), dtype)
        for out, table in zip(self._tables, rings.tables, strict=True):
            for m in range(ell.stop):  # entries with m above ell are never read
                own = slice(max(m, ell.start), ell.stop)
                out[m, own.start - ell.start :] = table[m, own, :nodes] * beam[own, None]

    def _along_rings(self, nmu: int) -> Blocks:
        """Return the sums along all rings. Nodes that have the same Legendre functions add up."""
        if nmu not in self._ring_blocks:
            rings, distinct = self._rings, self._rings.distinct_nodes
            node = np.arange(rings.nnode).reshape(-1, distinct).T
            ring, of_ring = np.divmod(node, rings.depth)
            values = np.take(rings.bounds, ring), np.take(rings.bounds, ring + 1)
            self._ring_blocks[nmu] = Blocks(
                (of_ring, 0), node % distinct, (0, nmu), values, adds=node >= distinct
            )
        return self._ring_blocks[nmu]

    def __call__(self, side: Array, m: range, halved: int, sums: Array, out: Array) -> None:
        """Transform a `side` (line, place, value, lane) at some orders, into `out` (ell, line, column, mu, lane).

        `out` starts at the first multipole that has any of these orders, and is not set where m exceeds ell.
        Orders from `halved` on are scaled so that their products count half. `sums` is room with axes
        (mu, node, lane).
        """
        (lines, count), skipped = side.shape[:2], len(self._ell) - len(out)
        shared, trig = (
            repeated(sums[:, None, None], lines, count),
            self._rings.trig(sums.dtype)[:, 2 * m.start :],
        )
        stages = [Stage(self._along_rings(2 * len(m)), trig, side[None], shared.swapaxes(0, 3))]
        for component, table in enumerate(self._tables):
            blocks = _over_nodes(
                m, self._ell[skipped:], table.shape[2], component, min(halved, m.stop)
            )
            columns = out[:, :, component * count : (component + 1) * count]
            stages.append(Stage(blocks, table[:, skipped:], shared, columns.swapaxes(0, 3)))
        combine(stages)


@lru_cache(maxsize=512)
def _over_nodes(m: range, ell: range, nodes: int, component: int, halved: int) -> Blocks:
    mu = np.arange(2 * len(m))
    order = m.start + mu // 2
    factor = np.where(order >= halved, np.sqrt(0.5), 1)
    if component:  # the cosine of B is minus the sum over sines, and its sine that over cosines
        factor[::2] *= -1
    rows = np.maximum(order - ell.start, 0), len(ell)
    return Blocks((order, mu ^ component), mu, rows, (0, nodes), factor)


def repeated(array: Array, *counts: int) -> Array:
    """Return a view that repeats the second axis and any after it, each of length one, some times."""
    shape, strides, axes = list(array.shape), list(array.strides), slice(1, 1 + len(counts))
    shape[axes], strides[axes] = counts, [0] * len(counts)
    return np.lib.stride_tricks.as_strided(array, shape, strides)


class PartOfH(NamedTuple):
    """A part of H holds some m' and ell' of the second side."""

    m: range
    ell: range
    #: By bundle, with axes (ell', line, column, mu', lane). Where m' exceeds ell', it is not set.
    values: list[Array]


class SecondSide:
    """Transforms lines of Y M to the multipoles `ell`, in some precision."""

    def __init__(self, shapes: KernelShapes, ell: range, dtype: str) -> None:
        self._shapes, self._ell, self._dtype = shapes, ell, dtype
        beams = {(s.rings, s.beam.tobytes()): s.beam for s in shapes.sectors}
        self._transforms = {key: LineTransform(key[0], b, ell, dtype) for key, b in beams.items()}

    def parts(
        self, space: Workspace, sides: list[list[Array]], own: range | None = None
    ) -> Iterator[PartOfH]:
        """Yield H in parts, each of which lasts until the next is made.

        `sides` holds Y M by bundle and sector, with axes (line, place, value, lane). Given the lines' `own`
        values of m, the m' end with those, which are scaled so that their products count half.
        """
        shapes, dtype, stop = self._shapes, self._dtype, self._ell.stop
        halved, last = (stop, stop) if own is None else (own.start, min(own.stop, stop))
        for m in shapes.chunks(range(last)):
            part = PartOfH(m, range(max(self._ell.start, m.start), stop), [])
            for i, bundle in enumerate(shapes.bundles):
                h = space.take(shapes.transformed(i, m, part.ell, len(sides[0][0]), dtype), dtype)
                for sector, side in zip(bundle.sectors, sides[i], strict=True):
                    self._transforms[sector.rings, sector.beam.tobytes()](
                        side[:, : sector.count],
                        m,
                        halved,
                        space.take(shapes.sums(sector, m, dtype), dtype),
                        h[:, :, sector.columns],
                    )
                part.values.append(h)
            yield part
            # A view would keep its buffer alive beside a larger one that replaces it.
            part.values.clear()
            del h


def add_gram(
    part: PartOfH,
    left: int,
    right: int,
    out: Array,
    rows: tuple[int, ...],
    weights: tuple[float, ...],
) -> None:
    """Add the Gram product of two bundles to `out` (row, line, column, column).

    `rows` and `weights` say, for each ell' from 0, where its product goes and what multiplies it. The
    product of a bundle with itself is found only on and above the diagonal.
    """
    a, b, span = part.values[left], part.values[right], slice(part.ell.start, part.ell.stop)
    if min(a.shape[2], b.shape[2]) < _WIDE:
        blocks = _gram_blocks(part.m, part.ell, a.shape[2], rows[span], weights[span])
        add_over_lanes(blocks, a, b, out, upper=left == right)
        return
    for place, line in np.ndindex(a.shape[:2]):
        ell = part.ell[place]
        terms = slice(2 * min(len(part.m), ell + 1 - part.m.start))
        x, y = (each[place, line, :, terms].reshape(each.shape[2], -1) for each in (a, b))
        if left == right:
            blas.add_square(out[rows[ell], line], weights[ell], x, upper=True)
        else:
            blas.add_product(out[rows[ell], line], weights[ell], x, y.T)


@lru_cache(maxsize=4096)
def _gram_blocks(
    m: range, ell: range, width: int, rows: tuple[int, ...], weights: tuple[float, ...]
) -> Blocks:
    place = np.arange(len(ell))
    terms = 0, 2 * np.minimum(len(m), ell.start + place + 1 - m.start)
    return Blocks((place, place), rows, (0, width), terms, weights)
