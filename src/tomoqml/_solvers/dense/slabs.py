"""The first side of the Fisher kernel, Y M, for a slab of modes at a time.

A slab holds whole values of m where it can, so that no sum along a ring is repeated.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.bands import Bands
from ..._runtime.tasks import Piece, Strip
from ..._runtime.workspace import Buffer
from ..._sphere.rings import Rings
from .gram import Bundle, GramColumns
from .tiles import TiledMatrix


class Slab(NamedTuple):
    """A slab is a rectangle of modes: some values of m, at some multipoles."""

    m: range
    ell: range

    @property
    def modes(self) -> int:
        """This counts its cosines and sines, with the empty places where m exceeds ell."""
        return 2 * len(self.m) * len(self.ell)

    def orders(self, ell: int) -> int:
        """Return how many of its m one multipole has."""
        return len(range(self.m.start, min(self.m.stop, ell + 1)))

    @property
    def cost(self) -> int:
        """This is proportional to its work."""
        return sum(self.orders(ell) * (ell + 1) ** 2 for ell in self.ell)


def leading_slabs(bands: Bands, modes: int) -> Iterator[Slab]:
    """Yield for each run of m its first and largest slab, of at most `modes` modes or else two."""
    m, top = 0, bands.ell.stop
    while m < top:
        ell = range(max(m, bands.ell.start), top)
        count = min(max(modes // (2 * len(ell)), 1), top - m)
        yield Slab(range(m, m + count), ell[: max(modes // (2 * count), 1)])
        m += count


def slabs(bands: Bands, modes: int) -> list[Slab]:
    """Return slabs of up to `modes` modes that cover the bands."""
    top = bands.ell.stop
    return [
        Slab(m, range(first, min(first + len(ell), top)))
        for m, ell in leading_slabs(bands, modes)
        for first in range(ell.start, top, len(ell))
    ]


def _regions(bundles: list[Bundle], slab: Slab) -> list[list[tuple[int, tuple[int, ...]]]]:
    """Return, by bundle and sector, the start and the shape (ell, mu, place, pixel) of its Y M."""
    out, start = [], 0
    for bundle in bundles:
        of_bundle: list[tuple[int, tuple[int, ...]]] = []
        for sector in bundle.sectors:
            length = sector.length
            of_bundle.append((start, (len(slab.ell), 2 * len(slab.m), sector.count, length)))
            start += slab.modes * sector.count * length
        out.append(of_bundle)
    return out


def _view(buffer: Array, start: int, shape: tuple[int, ...]) -> Array:
    return np.ndarray(shape, buffer.dtype, buffer, start * buffer.itemsize)


def first_sides(buffer: Array, bundles: list[Bundle], slab: Slab) -> list[list[Array]]:
    """Return the views of Y M in a filled buffer, by bundle and sector."""
    return [
        [_view(buffer, *region) for region in of_bundle] for of_bundle in _regions(bundles, slab)
    ]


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


def first_side_sums(rings: Rings, orders: int, columns: int) -> Buffer:
    """Describe some columns of M, summed along the rings of its rows: (node, mu, column)."""
    # The second side's first sector reuses this memory, under the same name.
    return Buffer(("sums", 0, 0), (rings.nnode, 2 * orders, columns), is_padded=True)


def pieces(columns: GramColumns, matrix: TiledMatrix, slab: Slab) -> Iterator[Piece]:
    """Yield the work of Y_a M_ab, for each field a and each segment of a field b."""
    regions, segments = _regions(columns.bundles, slab), matrix.segments
    of_field = [matrix.indices([field]) for field in range(columns.problem.sky.nfield)]
    factored = [response.factored(matrix.dtype) for response in columns.problem.sky.responses]
    for (a, b), (bundle, sector, place) in columns.places.items():
        rings = factored[a]
        for j in of_field[b]:
            strips = [
                Strip(
                    matrix.key(i, j),
                    rings.nodes_of(segments[i].rings),
                    _sum_rows,
                    (rings, slab.m, segments[i].rings.start, i < j),
                )
                for i in of_field[a]
            ]
            store = partial(
                _store, rings, slab, regions[bundle][sector], place, segments[j].within_field
            )
            yield Piece(first_side_sums(rings, len(slab.m), segments[j].size), strips, store)
