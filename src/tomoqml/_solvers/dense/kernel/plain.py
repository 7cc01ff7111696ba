"""The Fisher kernel in plain matrix products.

A sector's rows of Y M have the axes (m, ell, cosine or sine, first component and second field, value).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy import sparse

from ...._core.types import Array
from ...._geometry.rings import Rings
from ...._model.bins import band_matrix, band_of, multipoles
from ...._qml.small_scales import by_component
from ...._runtime.tasks import Piece, Strip, Summand
from ...._runtime.threads import in_order
from ...._runtime.workspace import Buffer
from ..tiles import TiledMatrix
from .gram import Gram, GramColumns, Sector
from .totals import Totals

# About this many rows of Y M go through the second side together.
_ROWS = 128


@dataclass(frozen=True)
class PlainKernel:
    """This `Kernel` takes all multipoles of a few orders m as a slab."""

    columns: GramColumns
    totals: Totals

    def _orders_per_slab(self, modes: int) -> int:
        bands = self.totals.bands
        return int(np.clip(modes // (2 * len(multipoles(bands))), 1, bands.lmax + 1))

    def summands(self, matrix: TiledMatrix, modes: int) -> Iterator[tuple[Summand, float]]:
        columns, totals, top = self.columns, self.totals, self.totals.bands.lmax + 1
        sky, step = columns.problem.sky, self._orders_per_slab(modes)
        gaussians = {
            (i, j): [each.astype(totals.outer_dtype) for each in sky.gaussian_covariances(a, b)]
            for (i, a), (j, b) in product(enumerate(columns.second_fields), repeat=2)
            if totals.ngaussian
        }
        second_side = _SecondSide(totals, columns.entries()[0], gaussians)
        for m in (range(first, min(first + step, top)) for first in range(0, top, step)):
            size = 2 * len(m) * len(_multipoles_at(totals, m)) * totals.numbers_per_mode
            pieces = list(self._first_side(matrix, m))
            yield Summand(size, pieces, partial(second_side.add, m)), m.stop / top

    def _first_side(self, matrix: TiledMatrix, m: range) -> Iterator[Piece]:
        """Yield the work of Y_a M_ab, for each field a and each column of tiles of a field b."""
        sky, segments = self.columns.problem.sky, matrix.segments
        for (a, b), (bundle, sector, place) in self.columns.places.items():
            rings = sky.rings[a]
            where = sum(len(each.sectors) for each in self.totals.bundles[:bundle]) + sector, place
            for j in matrix.indices([b]):
                strips = [
                    Strip(
                        matrix.key(i, j),
                        rings.nodes_of(segments[i].rings),
                        _sum_along_rings,
                        (rings, m, segments[i].rings.start, i < j),
                    )
                    for i in matrix.indices([a])
                ]
                field = rings, sky.responses[a].beam
                store = partial(_store, self.totals, m, *field, *where, segments[j].within_field)
                yield Piece(
                    Buffer("sums", (rings.nnode, 2 * len(m), segments[j].size)), strips, store
                )

    def slab_bytes(self, modes: int) -> int:
        rows = 2 * self._orders_per_slab(modes) * len(multipoles(self.totals.bands))
        return 8 * rows * self.totals.numbers_per_mode

    def thread_bytes(self, modes: int, tile: int) -> int:
        totals, nell = self.totals, len(multipoles(self.totals.bands))
        top = totals.window.stop if totals.window else totals.bands.lmax + 1
        every = [sector.rings for sector in totals.sectors]
        columns = max(min(rings.size, tile + rings.longest) for rings in every)
        nodes, ncomp = max(rings.nnode for rings in every), max(rings.ncomp for rings in every)
        per_mode = 2 * self._orders_per_slab(modes) * columns
        # A row has its sums along rings, and H twice; or its copies on the way through the Gaussians.
        per_row = 2 * top * (nodes + 2 * ncomp * top) + 6 * max(rings.size for rings in every)
        results = 8 * (nell + totals.nsecond) * max(_ROWS, totals.width) * totals.width
        second = max(_ROWS, 2 * totals.width) * per_row + results
        return 8 * (per_mode * nodes + max(per_mode * ncomp * nell, second))


def _multipoles_at(totals: Totals, m: range) -> range:
    return range(max(m.start, totals.bands.lmin), totals.bands.lmax + 1)


def _rows_in(buffer: Array, totals: Totals, m: range) -> list[Array]:
    """Return each sector's rows of Y M, as views of the buffer of a slab."""
    out, shape = [], (len(m), len(_multipoles_at(totals, m)), 2)
    for sector in totals.sectors:
        size = np.prod(shape) * sector.count * sector.rings.size
        out.append(buffer[:size].reshape(*shape, sector.count, -1))
        buffer = buffer[size:]
    return out


def _sum_along_rings(
    out: Array, tile: Array, rings: Rings, m: range, first_ring: int, transpose: bool
) -> None:
    rings.fourier(tile.T if transpose else tile, m, out, first_ring)


def _store(
    totals: Totals,
    m: range,
    rings: Rings,
    beam: Array,
    sector: int,
    place: int,
    values: slice,
    buffer: Array,
    sums: Array,
) -> None:
    """Turn the `sums` along rings into some `values` of the rows of Y M."""
    ell = _multipoles_at(totals, m)
    alm = rings.legendre(sums, m, ell, beam).reshape(rings.ncomp, len(ell), len(m), 2, -1)
    rows = _rows_in(buffer, totals, m)[sector]
    rows[..., place : place + rings.ncomp, values] = alm.transpose(2, 1, 3, 0, 4)


@dataclass(frozen=True)
class _SecondSide:
    """Takes the rows of Y M to H and its Gram products. It travels to the workers of a cluster."""

    totals: Totals
    gram: Gram
    #: By two sectors, the sparse covariance of each Gaussian.
    gaussians: dict[tuple[int, int], list[sparse.csr_array]]

    def add(self, m: range, total: Array, buffer: Array, threads: int) -> None:
        """Add one slab to the `total`."""
        for part in in_order(lambda step: step(), self._steps(m, _rows_in(buffer, self.totals, m))):
            part(*self.totals.split(total))

    def _steps(self, m: range, rows: list[Array]) -> Iterator[Callable[[], Callable[..., None]]]:
        """Yield pieces of work, each of which returns a function that adds its result to the sums."""
        totals, ell = self.totals, _multipoles_at(self.totals, m)
        step = max(1, _ROWS // (2 * totals.width))
        for order in m:
            for first in range(max(order, ell.start), ell.stop, step):
                some = slice(first - ell.start, first - ell.start + step)
                own = [each[order - m.start, some] for each in rows]
                yield partial(self._within_bands, order, ell[some], own)
        for band, (lo, hi) in enumerate(pairwise(totals.bands.edges)):
            modes = [(order, one) for order in m for one in range(max(order, lo), hi)]
            for first in range(0, len(modes) if totals.outer or totals.ngaussian else 0, step):
                orders, ells = np.transpose(modes[first : first + step])
                places = orders - m.start, ells - ell.start
                yield partial(self._outside_bands, band, ells, rows, places)

    def _within_bands(self, m: int, ell: range, rows: list[Array]) -> Callable[..., None]:
        """Take one order and some multipoles, with all ell' of the bands and m' <= m."""
        totals, others = self.totals, multipoles(self.totals.bands)
        h = self._transformed(rows, range(m + 1), others)
        diagonal = h[np.array(ell) - others.start, range(len(ell)), -2:]
        traces = np.einsum("lccw->lw", diagonal)
        # The swapped modes are added below, and they count m' = m again.
        h[:, :, -2:] *= np.sqrt(0.5)
        values = self._entries(h.reshape(len(others), len(ell), -1, totals.width))
        shapes = band_matrix(totals.bands, others.stop)
        mirror = np.tensordot(shapes[:, others.start :], values[..., self.gram.transposed], 1)
        if totals.window is None:
            values = np.tensordot(shapes[:, others.start :], values, 1)

        def add(sums: Array, of_traces: Array) -> None:
            for place, own in enumerate(ell):
                band, shape = band_of(totals.bands, own), totals.bands.shape[own]
                of_traces[band] += shape * traces[place]
                if totals.window is None:
                    sums[band] += shape * values[:, place]
                    sums[:, band] += shape * mirror[:, place]
                else:
                    sums[band, totals.places_of(others)] += shape * values[:, place]
                    sums[:, own - totals.window.start] += mirror[:, place]

        return add

    def _outside_bands(
        self, band: int, ell: Array, slab: list[Array], places: tuple[Array, Array]
    ) -> Callable[..., None]:
        """Take some modes of one band, with the multipoles outside the bands and with any Gaussians."""
        totals, found = self.totals, []
        root = np.sqrt(totals.bands.shape[ell])[:, None, None, None]
        rows = [(root * each[places]).astype(totals.outer_dtype) for each in slab]
        for others in totals.outer:
            h = self._transformed(rows, range(others.stop), others)
            found.append(
                (totals.places_of(others), self._entries(h.reshape(len(h), -1, totals.width)))
            )
        if totals.ngaussian:
            found.append((slice(-totals.ngaussian, None), self._with_gaussians(rows)))

        def add(sums: Array, of_traces: Array) -> None:
            for where, values in found:
                sums[band, where] += values

        return add

    def _transformed(self, rows: list[Array], m: range, ell: range) -> Array:
        """Return H with axes (ell', mode, mu', cosine or sine of the mode, column)."""
        count = len(rows[0])
        h = np.empty((len(ell), count, 2 * len(m), 2, self.totals.width), rows[0].dtype)
        for (sector, columns), own in zip(self._sectors(), rows, strict=True):
            rings, x = sector.rings, own.reshape(-1, sector.rings.size).T
            sums = np.empty((rings.nnode, 2 * len(m), x.shape[1]), x.dtype)
            rings.fourier(x, m, sums)
            alm = rings.legendre(sums, m, ell, sector.beam)
            for target, part in zip(
                np.split(h[..., columns], rings.ncomp, axis=4), alm, strict=True
            ):
                target[...] = part.reshape(len(ell), -1, count, 2, sector.count).swapaxes(1, 2)
        return h

    def _with_gaussians(self, rows: list[Array]) -> Array:
        """Return the entries (Gaussian, entry) of (Y M) S_j (Y M)^T, summed over the modes."""
        totals, sectors = self.totals, list(self._sectors())
        sides = [
            by_component(own.reshape(-1, *own.shape[2:]).transpose(2, 0, 1), sector.rings.spin)
            for (sector, _), own in zip(sectors, rows, strict=True)
        ]
        products = np.zeros((totals.ngaussian, totals.width, totals.width), totals.outer_dtype)
        for (i, j), matrices in self.gaussians.items():
            left, right = sides[i].reshape(-1, sides[i].shape[2]), sides[j]
            for out, matrix in zip(products, matrices if i <= j else (), strict=False):
                spread = matrix @ right.reshape(len(right), -1)
                out[sectors[i][1], sectors[j][1]] = left.T @ spread.reshape(len(left), -1)
        return self.gram.entries_of(products[:, i, j] for i, j in self._bundle_pairs())

    def _entries(self, h: Array) -> Array:
        """Return the entries of the Gram products of `h`, whose last axes are (term, column)."""
        return self.gram.entries_of(h[..., i].mT @ h[..., j] for i, j in self._bundle_pairs())

    def _bundle_pairs(self) -> Iterator[tuple[slice, slice]]:
        bundles = self.totals.bundles
        return ((bundles[i].columns, bundles[j].columns) for i, j in self.totals.products)

    def _sectors(self) -> Iterator[tuple[Sector, slice]]:
        """Yield each sector, and its columns among those of all bundles."""
        for bundle in self.totals.bundles:
            for sector in bundle.sectors:
                first = bundle.first + sector.first
                yield sector, slice(first, first + sector.width)
