"""The ring transform of `_sphere.rings` for lines of vectors, as the Fisher kernel's second side takes it.

Each line is summed along the rings and at once over the nodes, while its sums are in the cache. Pairing
rings across the equator would halve some of the arithmetic, but it saves no time: the stores then bind.
"""

from functools import lru_cache

import numpy as np

from ..._core.types import Array
from ..._runtime.lines.blocks import Blocks
from ..._runtime.lines.combinations import Stage, combine
from ..._sphere.rings import Rings


class LineTransform:
    """Takes lines of values to their harmonics at the multipoles `ell`, beam included."""

    def __init__(self, rings: Rings, ell: range, dtype: str) -> None:
        self._rings, self._ell, nodes = rings.factored(dtype), ell, rings.distinct_nodes
        self._ring_blocks: dict[int, Blocks] = {}
        beam = rings.apply_beam(np.ones(ell.stop), axis=0)[:, None]
        self._tables = np.empty((rings.ncomp, ell.stop, len(ell), nodes), dtype)
        for out, table in zip(self._tables, rings.tables, strict=True):
            for m in range(ell.stop):  # entries with m above ell are never read
                own = slice(max(m, ell.start), ell.stop)
                out[m, own.start - ell.start :] = table[m, own, :nodes] * beam[own]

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
            self._rings.trig[:, 2 * m.start :],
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


def transform_bytes(rings: Rings, ell: range, dtype: str) -> int:
    """Count the tables of a `LineTransform`."""
    return rings.ncomp * ell.stop * len(ell) * rings.distinct_nodes * np.dtype(dtype).itemsize
