"""The first side of the Fisher kernel, Y M, for a slab of modes at a time.

A slab holds whole values of m where it can, so that no sum along a ring is repeated.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.bands import Bands
from ..._runtime.tasks import Part, Piece
from ..._sphere.rings import Rings
from .gram import Gram, GramColumns, padded
from .tiles import TiledMatrix


class Slab(NamedTuple):
    """A rectangle of modes."""

    m: range
    ell: range

    @property
    def modes(self) -> int:
        return 2 * len(self.m) * len(self.ell)

    def orders(self, ell: int) -> int:
        """How many of its m one multipole has."""
        return len(range(self.m.start, min(self.m.stop, ell + 1)))

    @property
    def cost(self) -> int:
        """Proportional to its work."""
        return sum(self.orders(ell) * (ell + 1) ** 2 for ell in self.ell)


def leading_slabs(bands: Bands, modes: int) -> Iterator[Slab]:
    """For each run of m, its first slab of at most `modes` modes (or else two), and its largest."""
    m, top = 0, bands.ell.stop
    while m < top:
        ell = range(max(m, bands.ell.start), top)
        count = min(max(modes // (2 * len(ell)), 1), top - m)
        yield Slab(range(m, m + count), ell[: max(modes // (2 * count), 1)])
        m += count


def slabs(bands: Bands, modes: int) -> list[Slab]:
    """Cover the modes of the bands."""
    top = bands.ell.stop
    return [
        Slab(m, range(first, min(first + len(ell), top)))
        for m, ell in leading_slabs(bands, modes)
        for first in range(ell.start, top, len(ell))
    ]


def _regions(gram: Gram, slab: Slab) -> list[list[tuple[int, tuple[int, ...]]]]:
    """By panel and sector, the start and the shape (ell, mu, place, pixel) of its first side."""
    out, start = [], 0
    for panel in gram.panels:
        own: list[tuple[int, tuple[int, ...]]] = []
        for sector in panel.sectors:
            length = padded(sector.rings.size)
            own.append((start, (len(slab.ell), 2 * len(slab.m), sector.count, length)))
            start += slab.modes * sector.count * length
        out.append(own)
    return out


def _view(buffer: Array, start: int, shape: tuple[int, ...]) -> Array:
    return np.ndarray(shape, buffer.dtype, buffer, start * buffer.itemsize)


def first_sides(buffer: Array, gram: Gram, slab: Slab) -> list[list[Array]]:
    """By panel and sector, the views of a filled buffer."""
    return [[_view(buffer, *region) for region in own] for own in _regions(gram, slab)]


def _sum_rows(out: Array, tile: Array, rings: Rings, m: range, first: int, transpose: bool) -> None:
    rings.fourier(tile.T if transpose else tile, m, out, first)


def _store(
    rings: Rings,
    slab: Slab,
    region: tuple[int, tuple[int, ...]],
    place: int,
    pixels: slice,
    buffer: Array,
    sums: Array,
) -> None:
    side = _view(buffer, *region)
    for component in range(rings.ncomp):
        rings.legendre(sums, slab.m, slab.ell, component, side[:, :, place + component, pixels])


def pieces(columns: GramColumns, gram: Gram, matrix: TiledMatrix, slab: Slab) -> Iterator[Piece]:
    """Y_a M_ab for each field a and each segment of a field b."""
    regions, segments = _regions(gram, slab), matrix.segments
    own = [matrix.indices([field]) for field in range(columns.problem.sky.nfield)]
    factored = [response.factored(matrix.dtype) for response in columns.problem.sky.responses]
    for (a, b), (panel, sector, place) in columns.places.items():
        rings = factored[a]
        for j in own[b]:
            parts = [
                Part(
                    matrix.key(i, j),
                    slice(segments[i].rings.start, segments[i].rings.stop),
                    _sum_rows,
                    (rings, slab.m, segments[i].rings.start, i < j),
                )
                for i in own[a]
            ]
            store = partial(_store, rings, slab, regions[panel][sector], place, segments[j].own)
            yield Piece((rings.nring, 2 * len(slab.m), segments[j].size), parts, store)
