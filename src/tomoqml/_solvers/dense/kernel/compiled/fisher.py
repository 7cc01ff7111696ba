"""The compiled kernel: from the rows of Y M in a slab to the sums of `Totals`."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ....._core.types import Array
from ....._model.bins import Bins, band_of, multipoles
from ....._runtime.tasks import Summand
from ....._runtime.threads import for_each
from ....._runtime.workspace import Workspace, lanes_of, workspace
from ...tiles import TiledMatrix
from ..gram import Gram, GramColumns
from ..totals import Totals
from .first_side import Slab, first_sides, pieces, slabs
from .gaussians import GaussianProducts
from .second_side import PartOfH, SecondSide, add_gram, repeated
from .shapes import KernelShapes

#: A step does some work in a workspace, and returns the function that adds its result to a total.
_Step = Callable[[Workspace], Callable[[Array], None]]


class CompiledKernel:
    """This `Kernel` takes some lines of m, at all or some multipoles, as a slab."""

    def __init__(self, columns: GramColumns, totals: Totals) -> None:
        self._columns = columns
        self._shapes = KernelShapes(*(getattr(totals, each.name) for each in fields(totals)))

    def summands(self, matrix: TiledMatrix, modes: int) -> Iterator[tuple[Summand, float]]:
        columns, shapes = self._columns, self._shapes
        gaussians = GaussianProducts.of(columns, shapes.outer_dtype) if shapes.ngaussian else None
        sums, size = _SlabSums(columns.entries()[0], shapes, gaussians), shapes.slab_numbers(modes)
        every = slabs(shapes.bands, modes, lanes_of(shapes.dtype))
        work = np.cumsum([slab.modes for slab in every])
        for slab, share in zip(every, work / work[-1], strict=True):
            yield Summand(size, list(pieces(columns, matrix, slab)), partial(sums.add, slab)), share

    def slab_bytes(self, modes: int) -> int:
        shapes = self._shapes
        return np.dtype(shapes.dtype).itemsize * shapes.slab_numbers(modes) + shapes.table_bytes

    def thread_bytes(self, modes: int, tile: int) -> int:
        return self._shapes.thread_bytes(modes, tile)


@dataclass(frozen=True)
class _SlabSums:
    """Adds the sums of one slab after another to a total. It travels to the workers of a cluster."""

    gram: Gram
    shapes: KernelShapes
    gaussians: GaussianProducts | None = None

    @property
    def bands(self) -> Bins:
        """These are the bands of the bandpowers."""
        return self.shapes.bands

    def add(self, slab: Slab, total: Array, buffer: Array, threads: int) -> None:
        """Add one slab, whose first side is in `buffer`."""
        steps = list(self._steps(slab, first_sides(buffer, self.shapes.bundles, slab)))
        added = [threading.Event() for _ in steps]

        def one(place: int) -> None:
            try:
                with workspace() as space:
                    commit = steps[place](space)
                    # Steps take turns at the total, which makes the rounding the same in every run.
                    if place:
                        added[place - 1].wait()
                    commit(total)
            finally:
                added[place].set()

        for_each(one, range(len(steps)), threads)

    def _steps(self, slab: Slab, sides: list[list[Array]]) -> Iterator[_Step]:
        """Yield the work on a slab. Steps of about the same length follow each other."""
        shapes, step = self.shapes, self.shapes.lines_per_call
        if shapes.outer or shapes.ngaussian:
            most = step * lanes_of(shapes.outer_dtype) // lanes_of(shapes.dtype)
            for band, edges in enumerate(pairwise(self.bands.edges)):
                own = range(max(edges[0], slab.ell.start), min(edges[1], slab.ell.stop))
                lines = [(line, ell) for line, present in slab.lines(own) for ell in present]
                for first in range(0, len(lines), most):
                    yield partial(self._outer, slab, sides, band, lines[first : first + most])
        for stop in range(len(slab.ell), 0, -step):
            yield partial(self._inner, slab, sides, slab.ell[max(stop - step, 0) : stop])

    @cached_property
    def _inner_side(self) -> SecondSide:
        return SecondSide(self.shapes, multipoles(self.bands), self.shapes.dtype)

    @cached_property
    def _outer_sides(self) -> list[SecondSide]:
        return [SecondSide(self.shapes, ell, self.shapes.outer_dtype) for ell in self.shapes.outer]

    @cached_property
    def _rows(self) -> tuple[int, ...]:
        """For each ell' from 0, this is its place among those that the total keeps apart."""
        if (window := self.shapes.window) is None:
            return tuple(band_of(self.bands, ell) for ell in range(self.bands.lmax + 1))
        return tuple(range(-window.start, len(window)))

    @cached_property
    def _weights(self) -> tuple[float, ...]:
        """For each ell' from 0, this multiplies what goes there."""
        if self.shapes.window is None:
            return tuple(self.bands.shape.tolist())
        return (1.0,) * self.shapes.window.stop

    def _inner(
        self, slab: Slab, sides: list[list[Array]], run: range, space: Workspace
    ) -> Callable[[Array], None]:
        """Take a run of a slab's multipoles with all ell' of the bands, for m' <= m."""
        shapes, others = self.shapes, multipoles(self.bands)
        first, stop = self._rows[others[0]], self._rows[others[-1]] + 1
        rows = tuple(row - first for row in self._rows)
        products = self._zero_products(space, stop - first, len(run), shapes.dtype)
        traces = np.zeros((len(run), shapes.width))
        for line, ell in slab.lines(run):
            own = [[side[line, slab.rows(ell)] for side in of_bundle] for of_bundle in sides]
            m, present = slab.m[line], slice(ell.start - run.start, None)
            for part in self._inner_side.parts(space, own, range(m, m + slab.m.step)):
                if m in part.m:
                    _add_traces(part, m, ell, traces[present])
                for (left, right), out in zip(shapes.products, products, strict=True):
                    add_gram(part, left, right, out[:, present], rows, self._weights)
        values = self._entries(space, products)
        mirrors = [self._mirror(values[:, place], others) for place in range(len(run))]

        def commit(total: Array) -> None:
            sums, of_traces = shapes.split(total)
            for place, (ell, mirror) in enumerate(zip(run, mirrors, strict=True)):
                band, shape = band_of(self.bands, ell), float(self.bands.shape[ell])
                of_traces[band] += shape * traces[place]
                sums[band, first:stop] += (
                    values[:, place] if shape == 1 else shape * values[:, place]
                )
                weight = self._weights[ell]
                sums[-len(mirror) :, self._rows[ell]] += mirror if weight == 1 else weight * mirror

        return commit

    def _mirror(self, values: Array, others: range) -> Array:
        """Return what entries (ell' or band, entry) give to the bands of the `others`, with the pairs swapped."""
        bands = self.bands
        if self.shapes.window is not None and len(bands) < len(multipoles(bands)):
            edges = np.append(others.start, bands.edges[bands.edges > others.start])
            shape = bands.shape[others.start :].astype(values.dtype)
            values = np.array(
                [shape[lo:hi] @ values[lo:hi] for lo, hi in pairwise(edges - others.start)]
            )
        return np.take(values, self.gram.transposed, axis=1)

    def _outer(
        self,
        slab: Slab,
        sides: list[list[Array]],
        band: int,
        lines: list[tuple[int, int]],
        space: Workspace,
    ) -> Callable[[Array], None]:
        """Take some lines (m, ell) of one band with the multipoles outside the bands, and any Gaussians."""
        shapes, packed = self.shapes, self._packed(space, slab, sides, lines)
        above = self._rows[self.bands.lmax] + 1
        below = self._rows[self.bands.lmin]
        rows = tuple(row if row < below else row - (above - below) for row in self._rows)
        nrow = shapes.nsecond - (above - below)
        products = self._zero_products(space, nrow, 1, shapes.outer_dtype)
        # Every line adds to the same place.
        shared = [repeated(out, len(packed[0][0])) for out in products]
        for second in self._outer_sides:
            for part in second.parts(space, packed):
                for (left, right), out in zip(shapes.products, shared, strict=True):
                    add_gram(part, left, right, out, rows, self._weights)
        if self.gaussians is not None:
            for (left, right), out in zip(shapes.products, shared, strict=True):
                self.gaussians.add(space, left, right, packed, out[nrow - shapes.ngaussian :])
        values = self._entries(space, products)[:, 0]

        def commit(total: Array) -> None:
            sums = shapes.split(total)[0][band]
            sums[:below] += values[:below]
            sums[above:] += values[below:]

        return commit

    def _packed(
        self, space: Workspace, slab: Slab, sides: list[list[Array]], lines: list[tuple[int, int]]
    ) -> list[list[Array]]:
        """Copy some lines in the precision of the windows, times the root of the band's shape."""
        shapes, lanes = self.shapes, lanes_of(self.shapes.dtype)
        per_line = lanes_of(shapes.outer_dtype) // lanes
        count, out = -(-len(lines) // per_line), list[list[Array]]()
        for i, bundle in enumerate(shapes.bundles):
            out.append([])
            for j, (sector, side) in enumerate(zip(bundle.sectors, sides[i], strict=True)):
                packed = space.take(shapes.packed(i, j, count), shapes.outer_dtype)
                size, half = sector.rings.size, sector.rings.size // 2
                own, turned = np.split(packed[:, :, :size], [sector.count], axis=1)
                own[-1, ..., lanes * (len(lines) - per_line * (count - 1)) :] = 0
                for place, (line, ell) in enumerate(lines):
                    target = own[place // per_line, ..., lanes * (place % per_line) :][..., :lanes]
                    target[...] = side[line, ell - slab.ell.start, :, :size]
                    if (shape := self.bands.shape[ell]) != 1:
                        target *= np.sqrt(shape)
                if turned.size:  # the Gaussians see a B mode as an E mode in (U, -Q)
                    turned[:, :, :half] = own[:, :, half:]
                    np.negative(own[:, :, :half], out=turned[:, :, half:])
                out[i].append(packed)
        return out

    def _zero_products(self, space: Workspace, rows: int, lines: int, dtype: str) -> list[Array]:
        out = [
            space.take(self.shapes.gram(place, rows, lines), dtype)
            for place in range(len(self.shapes.products))
        ]
        for each in out:
            each.fill(0)
        return out

    def _entries(self, space: Workspace, products: list[Array]) -> Array:
        """Read the entries (row, line, entry) from Gram products."""
        values = space.take(self.shapes.values(*products[0].shape[:2]), products[0].dtype)
        return self.gram.entries_of(products, values)


def _add_traces(part: PartOfH, m: int, ell: range, out: Array) -> None:
    """Add the diagonal of H to `out` (ell, column), from the part whose m' are those of the lanes."""
    for place, own in enumerate(ell):
        if own in part.ell:
            modes = slice(2 * (m - part.m.start), 2 * (min(own + 1, part.m.stop) - part.m.start))
            squares = (h[own - part.ell.start, place, :, modes] for h in part.values)
            # This part is scaled so that its products count half.
            out[place] += np.sqrt(2) * np.hstack([h.trace(0, 1, 2, float) for h in squares])
