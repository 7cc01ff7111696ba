"""The Fisher kernel: sums of products of blocks of G = Y M Y^T, which is never stored.

For each ell of a slab of Y M, the second side is transformed for ell' <= ell, and for the
multipoles above the bands, in pieces that fit the cache; Gram products then add up over modes. With
few fields, a run of ell goes through that transform together, as thin matrix products are slow.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..._core.types import Array
from ..._qml.bands import Bands
from ..._runtime.tasks import Key, Round, Runner, zeros
from ..._runtime.threads import Workspace, for_each, workspace
from ..._sphere.rings import ORDERS_PER_PRODUCT
from .gram import Gram, GramColumns, Product, Sector
from .slabs import Slab, first_sides, pieces, slabs
from .tiles import TiledMatrix

# Numbers in the piece of G that one call of the second transform makes.
_BLOCK = 2**23
# A run of multipoles is at most this long. Its columns number at most this times the top ell, as
# only a large job repays the first touch of wide buffers.
_RUN = 8
_RUN_WIDTH = 1.25
# Numbers in the Gram products that are held before their entries are read.
_PRODUCTS = 2**17


def orders_per_call(width: int, bands: Bands) -> int:
    """How many values of m are transformed together, for `width` columns in all."""
    return max(1, _BLOCK // (4 * width * bands.ell.stop**2))


def multipoles_per_call(width: int, bands: Bands, orders: int) -> int:
    """How many values of ell are transformed together, if each has this many `orders` m."""
    most = min(int(_RUN_WIDTH * bands.ell.stop / (2 * width)), 2 * orders_per_call(width, bands))
    return min(max(most // orders, 1), _RUN)


@dataclass(frozen=True)
class Kernel:
    """Adds slabs to a total with one row per band: entries by (column, entry), then traces."""

    gram: Gram
    bands: Bands
    #: With windows, the multipoles that get a column each; without, None: columns are bands.
    window: range | None

    @property
    def ncolumn(self) -> int:
        return len(self.bands if self.window is None else self.window)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bands), self.ncolumn * len(self.gram.transposed) + self.gram.width

    def split(self, total: Array) -> tuple[Array, Array]:
        """Views of the sums of T, axes (band, column, entry), and of tr G, (band, Gram column)."""
        cut = total.shape[1] - self.gram.width
        return total[:, :cut].reshape(len(total), self.ncolumn, -1), total[:, cut:]

    def add(self, slab: Slab, total: Array, buffer: Array, threads: int) -> None:
        """Add one slab, whose first side is in `buffer`."""
        sides, runs = first_sides(buffer, self.gram, slab), list(self._runs(slab))
        added = {run.start: threading.Event() for run in runs}

        def one(run: range) -> None:
            try:
                with workspace() as space:
                    values, traces = self._multipoles(space, sides, slab, run)
                    # Only the multipoles of one band write to the same places. They take turns,
                    # which also makes the rounding the same in every run.
                    if run.stop in added and self.bands.of(run.stop) == self.bands.of(run[-1]):
                        added[run.stop].wait()
                    for place, ell in enumerate(run):
                        self._commit(total, ell, values[:, place], traces[place])
            finally:
                added[run.start].set()

        for_each(one, runs, threads)

    def _runs(self, slab: Slab) -> Iterator[range]:
        """Cover the slab's multipoles, from the dearest down."""
        rest = slab.ell
        while rest:
            count = multipoles_per_call(self.gram.width, self.bands, slab.orders(rest[-1]))
            yield rest[-count:]
            rest = rest[:-count]

    def _spans(self, ell: int) -> list[range]:
        """The multipoles ell' that are paired with `ell`."""
        if self.window is None:
            return [range(self.bands.ell.start, ell + 1)]
        above = range(self.bands.ell.stop, self.window.stop)
        step = max(self.bands.ell.stop // 2, 16)
        return [range(self.window.start, ell + 1)] + [
            above[i : i + step] for i in range(0, len(above), step)
        ]

    def _multipoles(
        self, space: Workspace, sides: list[list[Array]], slab: Slab, run: range
    ) -> tuple[Array, Array]:
        """The entries (ell', ell, entry) and traces (ell, column) of the slab's modes in a run."""
        gram, dtype, spans = self.gram, sides[0][0].dtype, self._spans(run[-1])
        shape = (sum(map(len, spans)), len(run), len(gram.transposed))
        values, traces = space.array("values", shape, dtype), np.zeros((len(run), gram.width))
        count = slab.orders(run[-1])
        calls = -(-count // orders_per_call(gram.width, self.bands))
        for lo, hi in pairwise(2 * (count * call // calls) for call in range(calls + 1)):
            sums = [
                [
                    _ring_sums(
                        space, (i, j), sector, _rows(space, side, slab, run, lo, hi), spans[-1]
                    )
                    for j, (sector, side) in enumerate(zip(panel.sectors, sides[i], strict=True))
                ]
                for i, panel in enumerate(gram.panels)
            ]
            row = 0
            for span in spans:
                blocks = [
                    self._block(space, i, each, span, (hi - lo, len(run)))
                    for i, each in enumerate(sums)
                ]
                for place, ell in enumerate(run if run[-1] in span else ()):
                    own = slice(2 * slab.m.start + lo, min(2 * slab.m.start + hi, 2 * ell + 2))
                    diagonals = [block[ell - span.start, own, :, place] for block in blocks]
                    traces[place] += np.concatenate([each.trace(dtype=float) for each in diagonals])
                for product in gram.products:
                    target = values[row : row + len(span), :, product.entries]
                    _gram_product(space, product, blocks, span, target, fresh=lo == 0)
                row += len(span)
        return values, traces

    def _block(
        self, space: Workspace, i: int, sums: list[Array], span: range, modes: tuple[int, int]
    ) -> Array:
        """G for one panel, with axes (ell', mu', mu, ell, column). `modes` counts mu and ell."""
        panel = self.gram.panels[i]
        shape = (len(span), 2 * span.stop, modes[0] * modes[1], panel.width)
        block = space.rows(("block", i), shape, sums[0].dtype)
        for sector, each in zip(panel.sectors, sums, strict=True):
            for component in range(sector.rings.ncomp):
                first = sector.first + component * sector.count
                out = block[..., first : first + sector.count]
                sector.rings.legendre(each, range(span.stop), span, component, out)
        return block.reshape(*shape[:2], *modes, -1)

    def _commit(self, total: Array, ell: int, values: Array, trace: Array) -> None:
        """Add the entries of (ell, ell') to the band of ell, and their mirror to that of ell'.

        The rows of `values` run past ell to the end of its run, and then above the bands.
        """
        sums, traces = self.split(total)
        bands, band = self.bands, self.bands.of(ell)
        start = bands.ell.start if self.window is None else self.window.start
        weight = float(bands.shape[ell])
        traces[band] += weight * trace
        below = self._by_band(values[bands.ell.start - start : ell - start], ell)
        mirrored = np.take(below, self.gram.transposed, axis=1)
        if self.window is None:
            sums[band, : len(below)] += weight * below
            sums[band, band] += weight**2 * values[ell - start]
            sums[: len(below), band] += weight * mirrored
            return
        sums[: len(below), ell - start] += mirrored
        if weight != 1:
            values *= weight
        sums[band, : ell + 1 - start] += values[: ell + 1 - start]
        above = sums[band, bands.ell.stop - start :]
        above += values[len(values) - len(above) :]

    def _by_band(self, values: Array, stop: int) -> Array:
        """Sum rows, which run from the first multipole of the bands up to `stop`, into bands."""
        bands = self.bands
        if len(bands) == len(bands.ell):
            return values
        edges = np.append(bands.edges[bands.edges < stop], stop)
        shape, first = bands.shape.astype(values.dtype), bands.ell.start
        out = np.empty((len(edges) - 1, values.shape[1]), values.dtype)
        for row, (lo, hi) in zip(out, pairwise(edges), strict=True):
            np.matmul(shape[lo:hi], values[lo - first : hi - first], out=row)
        return out


def _rows(space: Workspace, side: Array, slab: Slab, run: range, lo: int, hi: int) -> Array:
    """The first side of a run, at the slab's mu from `lo` to `hi`, as (mu, ell, place, pixel)."""
    own = side[run.start - slab.ell.start : run.stop - slab.ell.start, lo:hi]
    if len(run) == 1:
        return own.swapaxes(0, 1)
    out = space.array("rows", (hi - lo, len(run), *side.shape[2:]), side.dtype)
    for place, ell in enumerate(run):
        present = max(2 * slab.orders(ell) - lo, 0)
        out[:present, place], out[present:, place] = own[place, :present], 0
    return out


def _ring_sums(
    space: Workspace, name: tuple[int, int], sector: Sector, x: Array, last: range
) -> Array:
    """Sum a first side (..., pixel) along rings, to (ring, mu', its other axes as one)."""
    rings, columns = sector.rings, x.reshape(-1, x.shape[-1]).T
    out = space.rows(("sums", *name), (rings.nring, 2 * last.stop, columns.shape[1]), x.dtype)
    rings.fourier(columns, range(last.stop), out)
    return out


def _gram_product(
    space: Workspace, product: Product, blocks: list[Array], span: range, out: Array, fresh: bool
) -> None:
    """Set `out` (ell', ell, entry) to the entries of one product of panels, or add them to it."""
    left, right = (
        block.reshape(len(span), -1, *block.shape[3:]).swapaxes(1, 2)
        for block in (blocks[product.left], blocks[product.right])
    )
    size = (out.shape[1], left.shape[3], right.shape[3])
    left, nmu = left.swapaxes(2, 3), blocks[0].shape[2]
    batch = ORDERS_PER_PRODUCT if size[1] < 32 else ORDERS_PER_PRODUCT // 2
    step = max(1, _PRODUCTS // math.prod(size))
    for first in range(0, len(span), step):
        stop = min(first + step, len(span))
        gram = space.array("gram", (stop - first, *size), out.dtype)
        lo = first
        while lo < stop:
            # Within a batch of multipoles, the transform has written zeros wherever m' > ell'.
            hi = min(lo + batch - span[lo] % batch, stop)
            rows = slice(2 * (span[hi - 1] + 1) * nmu)
            np.matmul(
                left[lo:hi, ..., rows], right[lo:hi, :, rows], out=gram[lo - first : hi - first]
            )
            lo = hi
        flat, target = gram.reshape(*gram.shape[:2], -1), out[first:stop]
        if fresh:
            np.take(flat, product.direct, axis=2, out=target, mode="clip")
        else:
            target += np.take(flat, product.direct, axis=2, mode="clip")
        if product.crossed.size:
            target[..., : product.crossed.size] += np.take(
                flat, product.crossed, axis=2, mode="clip"
            )


def accumulate(
    runner: Runner,
    key: Key,
    matrix: TiledMatrix,
    columns: GramColumns,
    kernel: Kernel,
    modes: int,
    done: Callable[[float], None],
) -> None:
    """Store the kernel's total over all modes under `key`, from slabs of up to `modes` modes."""
    every = slabs(kernel.bands, modes)
    size = max(slab.modes for slab in every) * kernel.gram.values_per_mode
    rounds = (
        Round(size, list(pieces(columns, kernel.gram, matrix, slab)), partial(kernel.add, slab))
        for slab in every
    )
    costs = np.cumsum([slab.cost for slab in every])
    shares = iter(costs / costs[-1])
    runner.fold(zeros(key, kernel.shape, matrix.dtype), rounds, lambda: done(next(shares)))
