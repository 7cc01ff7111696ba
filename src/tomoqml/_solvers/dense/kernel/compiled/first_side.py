"""The first side of the kernel, Y M, for a slab of modes at a time.

A slab holds all ell of its m where it can, so that no sum along a ring is repeated.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ....._core.types import Array
from ....._geometry.rings import Rings
from ....._model.bins import Bins
from ....._runtime.tasks import Piece, Strip
from ....._runtime.workspace import LINE_BYTES, Buffer, aligned, lanes_of
from ...tiles import TiledMatrix
from ..gram import Bundle, GramColumns
from .products import Blocks, Stage, combine, multiply_lanes

# This many columns go through all rings of a tile together, if they lie along its rows or across them.
_ALONG, _ACROSS = 12, 96
# The sums over nodes take the columns in sets of about this many bytes, which stay in the cache.
_SET_BYTES = 2**17


class Slab(NamedTuple):
    """A slab is a rectangle of modes: some lines of m, at some multipoles."""

    #: The first m of each line.
    m: range
    ell: range

    @property
    def modes(self) -> int:
        """This counts its cosines and sines, with the empty places where m exceeds ell."""
        return 2 * self.m.step * len(self.m) * len(self.ell)

    def lines(self, ell: range) -> Iterator[tuple[int, range]]:
        """Yield the place of each line of m, and those of some multipoles at which it holds any mode."""
        for place, m in enumerate(self.m):
            if present := range(max(m, ell.start), ell.stop):
                yield place, present

    def rows(self, ell: range) -> slice:
        """Return the places of some of its multipoles."""
        return slice(ell.start - self.ell.start, ell.stop - self.ell.start)


def leading_slabs(bands: Bins, modes: int, lanes: int) -> Iterator[Slab]:
    """Yield for each run of m its first and largest slab, of at most `modes` modes or else one line."""
    orders, top, most = range(0, bands.lmax + 1, lanes // 2), bands.lmax + 1, max(modes // lanes, 1)
    while orders:
        ell = range(max(orders[0], bands.lmin), top)
        count, parts = max(most // len(ell), 1), -(-len(ell) // most)
        yield Slab(orders[:count], ell[: -(-len(ell) // parts)])
        orders = orders[count:]


def slabs(bands: Bins, modes: int, lanes: int) -> list[Slab]:
    """Return slabs of up to `modes` modes that cover the bands."""
    top = bands.lmax + 1
    return [
        Slab(m, range(first, min(first + len(ell), top)))
        for m, ell in leading_slabs(bands, modes, lanes)
        for first in range(ell.start, top, len(ell))
    ]


def _regions(bundles: list[Bundle], slab: Slab) -> list[list[tuple[int, tuple[int, ...]]]]:
    """Return, by bundle and sector, the start and the shape (line, ell, place, value, lane) of its Y M.

    A place is one of the sector's pairs of a first component and a second field.
    """
    out, start = [], 0
    for bundle in bundles:
        of_bundle: list[tuple[int, tuple[int, ...]]] = []
        for sector in bundle.sectors:
            shape = (len(slab.m), len(slab.ell), sector.count, sector.length, 2 * slab.m.step)
            of_bundle.append((start, shape))
            start += slab.modes * sector.count * sector.length
        out.append(of_bundle)
    return out


def _view(buffer: Array, start: int, shape: tuple[int, ...]) -> Array:
    return np.ndarray(shape, buffer.dtype, buffer, start * buffer.itemsize)


def first_sides(buffer: Array, bundles: list[Bundle], slab: Slab) -> list[list[Array]]:
    """Return the views of Y M in a filled buffer, by bundle and sector."""
    return [
        [_view(buffer, *region) for region in of_bundle] for of_bundle in _regions(bundles, slab)
    ]


def _as_lines(by_mu: Array, lanes: int) -> Array:
    """Turn axes (mu, any, any) into (line, any, any, lane), with zeros in the lanes that are left."""
    out = aligned((-(-len(by_mu) // lanes), *by_mu.shape[1:], lanes), by_mu.dtype)
    out[-1, ..., len(by_mu) - lanes * (len(out) - 1) :] = 0
    for line, first in zip(out, range(0, len(by_mu), lanes), strict=True):
        some = by_mu[first : first + lanes]
        line[..., : len(some)] = some.transpose(1, 2, 0)
    return out


def _sum_rows(out: Array, tile: Array, rings: Rings, m: range, own: range, transpose: bool) -> None:
    """Sum a tile along the rings `own` of its rows, into `out` with axes (node, line, column, lane)."""
    bounds = np.array(rings.bounds[own.start : own.stop + 1])
    trig = rings.trig(out.dtype)[:, 2 * m.start : 2 * (m[-1] + m.step), bounds[0] : bounds[-1]]
    lines = _as_lines(trig.swapaxes(0, 1), 2 * m.step).swapaxes(0, 1)
    by_ring = out.reshape(len(own), rings.depth, *out.shape[1:])
    columns, step = (tile, _ALONG) if transpose else (tile.T, _ACROSS)
    blocks = _column_blocks(tuple((bounds - bounds[0]).tolist()), len(columns), step)
    # Across the rows, the processor cannot guess what comes next. It is told of the next ring.
    ahead = 0 if transpose else tile.shape[0] // len(own)
    combine([Stage(blocks, columns[None], lines[None], by_ring, ahead)], together=True)


@lru_cache(maxsize=32)
def _column_blocks(bounds: tuple[int, ...], columns: int, step: int) -> Blocks:
    firsts = np.arange(0, columns, step)[:, None]
    rows = firsts, np.minimum(firsts + step, columns)
    return Blocks((0, 0), np.arange(len(bounds) - 1), rows, (bounds[:-1], bounds[1:]))


def _store(
    rings: Rings,
    beam: Array,
    slab: Slab,
    region: tuple[int, tuple[int, ...]],
    place: int,
    values: slice,
    buffer: Array,
    sums: Array,
) -> None:
    """Sum over the nodes, which gives some `values` of the rows of Y M."""
    side, nodes, orders = _view(buffer, *region), rings.distinct_nodes, slab.m.step
    if nodes < len(sums):
        sums[:nodes] += sums[nodes:]
    for line, ell in slab.lines(slab.ell):
        m, own = slice(slab.m[line], slab.m[line] + orders), slice(ell.start, ell.stop)
        for component, table in enumerate(rings.tables):
            factors = (table[m, own, :nodes] * beam[own, None]).astype(sums.dtype, copy=False)
            factors = _as_lines(factors.repeat(2, axis=0), 2 * orders)[0]
            # The cosine of B is minus the sum over sines, and its sine that over cosines.
            if component:
                factors[..., 1::2] *= -1
            out = side[line, slab.rows(ell), place + component, values]
            _over_nodes(factors, sums[:nodes, line].swapaxes(0, 1), out, swap=component == 1)


def _over_nodes(factors: Array, sums: Array, out: Array, swap: bool) -> None:
    """Set `out` (ell, column, lane) from `factors` (ell, node, lane) and `sums` (column, node, lane)."""
    nell, nodes, _ = factors.shape
    blocks = Blocks((0, 0), 0, (0, nell), (0, nodes))
    step = min(max(_SET_BYTES // (6 * LINE_BYTES * nodes), 1) * 6, len(sums))
    whole = len(sums) // step * step
    for columns, size in ((slice(whole), step), (slice(whole, None), len(sums) - whole)):
        if size:
            right = sums[columns].reshape(-1, size, *sums.shape[1:])
            left = np.broadcast_to(factors, (len(right), *factors.shape))
            target = out[:, columns].reshape(nell, len(right), size, -1).swapaxes(0, 1)
            multiply_lanes(blocks, left[None], right[None], target[None], swap)


def first_side_sums(rings: Rings, lines: int, columns: int, dtype: str) -> Buffer:
    """Describe some columns of M, summed along the rings of its rows: (node, line, column, lane)."""
    # The second side reuses this memory, under the same name.
    shape = (lines, columns, rings.nnode, lanes_of(dtype))
    return Buffer(("transformed", 0), shape, axes=(2, 0, 1, 3))


def pieces(columns: GramColumns, matrix: TiledMatrix, slab: Slab) -> Iterator[Piece]:
    """Yield the work of Y_a M_ab, for each field a and each segment of a field b."""
    regions, segments = _regions(columns.bundles, slab), matrix.segments
    of_field = [matrix.indices([field]) for field in range(columns.problem.sky.nfield)]
    for (a, b), (bundle, sector, place) in columns.places.items():
        response = columns.problem.sky.responses[a]
        rings, beam = response.rings, response.beam
        for j in of_field[b]:
            strips = [
                Strip(
                    matrix.key(i, j),
                    rings.nodes_of(segments[i].rings),
                    _sum_rows,
                    (rings, slab.m, segments[i].rings, i < j),
                )
                for i in of_field[a]
            ]
            store = partial(
                _store, rings, beam, slab, regions[bundle][sector], place, segments[j].within_field
            )
            yield Piece(
                first_side_sums(rings, len(slab.m), segments[j].size, matrix.dtype), strips, store
            )
