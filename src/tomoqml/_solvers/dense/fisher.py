"""The Fisher kernel: F_AB = tr(M P_A M P_B) / 2, with no P_A formed (section 3.1 of the paper).

Each P is a sum of products Y^T Y, so by the cyclic property of the trace F needs only the weights
between harmonics, H = Y M Y^T. Its entries are sums of products of two blocks of H (equations 34
and 35), and tr(M P_A) is a sum over the diagonal of H. `gram` says which blocks meet.

H is never stored. For each ell of a slab of Y M, the second side is transformed in spans that fit
the cache, and Gram products add up over the modes. Swapping ell and ell' only swaps the two pairs
(equation 36), so within the bands just ell' <= ell is computed. The multipoles outside the bands
are computed for the windows. With few fields, a run of several ell goes through the transform
together, as thin matrix products are slow.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..._core.types import Array
from ..._qml.bands import Bands
from ..._runtime.tasks import Key, Runner, Summand, zeros
from ..._runtime.threads import for_each
from ..._runtime.workspace import Workspace, workspace
from ..._sphere.rings import ORDERS_PER_PRODUCT
from .bump_products import BumpProducts
from .gram import Gram, GramColumns, Product
from .kernel_shapes import KernelShapes
from .slabs import Slab, first_sides, pieces, slabs
from .tiles import TiledMatrix


@dataclass(frozen=True)
class Kernel:
    """Adds the sums of one slab after another to a total, whose shape is `KernelShapes.total`."""

    gram: Gram
    shapes: KernelShapes
    bumps: BumpProducts | None = None

    @property
    def bands(self) -> Bands:
        """These are the bands of the bandpowers."""
        return self.shapes.bands

    def split(self, total: Array) -> tuple[Array, Array]:
        """Return views of the sums of T (band, ell' or band, entry), and of tr H (band, column)."""
        cut = total.shape[1] - self.shapes.width
        return total[:, :cut].reshape(len(total), self.shapes.nsecond, -1), total[:, cut:]

    def add(self, slab: Slab, total: Array, buffer: Array, threads: int) -> None:
        """Add one slab, whose first side is in `buffer`."""
        sides, runs = first_sides(buffer, self.shapes.bundles, slab), list(self._runs(slab))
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
            count = self.shapes.multipoles_per_call(slab.orders(rest[-1]))
            yield rest[-count:]
            rest = rest[:-count]

    def _multipoles(
        self, space: Workspace, sides: list[list[Array]], slab: Slab, run: range
    ) -> tuple[Array, Array]:
        """Return the entries (ell', ell, entry) and traces (ell, column) of the slab's modes in a run."""
        shapes = self.shapes
        values = space.take(shapes.values(run), sides[0][0].dtype)
        traces, count = np.zeros((len(run), shapes.width)), slab.orders(run[-1])
        calls = -(-count // shapes.orders_per_call)
        for lo, hi in pairwise(2 * (count * call // calls) for call in range(calls + 1)):
            sums, row = self._ring_sums(space, sides, slab, run, range(lo, hi)), 0
            for span in shapes.spans(run[-1]):
                h = [
                    self._transformed(space, i, each, span, run, hi - lo)
                    for i, each in enumerate(sums)
                ]
                for place, ell in enumerate(run if run[-1] in span else ()):
                    same_mu = slice(2 * slab.m.start + lo, min(2 * slab.m.start + hi, 2 * ell + 2))
                    diagonal = ell - span.start, same_mu, slice(None), place
                    traces[place] += np.hstack([each[diagonal].trace(dtype=float) for each in h])
                for product in self.gram.products:
                    buffer = shapes.products(product.left, product.right, span, run)
                    target = values[row : row + len(span), :, product.entries]
                    _gram_product(
                        space.take(buffer, values.dtype), product, h, span, target, fresh=lo == 0
                    )
                row += len(span)
                # A view would keep its buffer alive beside a larger one that replaces it.
                del h
            del sums
        if self.bumps is not None:
            self._bump_entries(self.bumps, sides, slab, run, values[row:])
        return values, traces

    def _bump_entries(
        self, bumps: BumpProducts, sides: list[list[Array]], slab: Slab, run: range, out: Array
    ) -> None:
        """Set `out` (bump, ell, entry) to the entries of the slab's modes in a run."""
        for place, ell in enumerate(run):
            modes = ell - slab.ell.start, slice(2 * slab.orders(ell))
            rows = [[side[modes] for side in of_bundle] for of_bundle in sides]
            for product in self.gram.products:
                flat = bumps.between(product.left, product.right, rows).reshape(len(out), -1)
                target = out[:, place, product.entries]
                target[...] = flat[:, product.direct]
                target[:, : product.crossed.size] += flat[:, product.crossed]

    def _ring_sums(
        self, space: Workspace, sides: list[list[Array]], slab: Slab, run: range, mu: range
    ) -> list[list[Array]]:
        """Sum the rows of Y M at some of the slab's `mu` along rings, by bundle and sector."""
        out: list[list[Array]] = []
        for i, bundle in enumerate(self.shapes.bundles):
            out.append([])
            for j, (sector, side) in enumerate(zip(bundle.sectors, sides[i], strict=True)):
                rows = side[
                    run.start - slab.ell.start : run.stop - slab.ell.start, mu.start : mu.stop
                ]
                if len(run) > 1:
                    gathered = space.take(self.shapes.gathered(sector, run, len(mu)), side.dtype)
                    for place, ell in enumerate(run):
                        present = max(2 * slab.orders(ell) - mu.start, 0)
                        gathered[:present, place], gathered[present:, place] = (
                            rows[place, :present],
                            0,
                        )
                    rows = gathered
                sums = space.take(self.shapes.ring_sums(i, j, run, len(mu)), side.dtype)
                sector.rings.fourier(
                    rows.reshape(-1, sector.length).T, range(sums.shape[1] // 2), sums
                )
                out[i].append(sums)
        return out

    def _transformed(
        self, space: Workspace, i: int, sums: list[Array], span: range, run: range, nmu: int
    ) -> Array:
        """Sum bundle i over rings, which gives H with axes (ell', mu', mu, ell, column)."""
        h = space.take(self.shapes.transformed(i, span, run, nmu), sums[0].dtype)
        for sector, each in zip(self.shapes.bundles[i].sectors, sums, strict=True):
            for component in range(sector.rings.ncomp):
                first = sector.first + component * sector.count
                out = h[..., first : first + sector.count]
                sector.rings.legendre(each, range(span.stop), span, component, out)
        return h.reshape(*h.shape[:2], nmu, len(run), -1)

    def _commit(self, total: Array, ell: int, values: Array, trace: Array) -> None:
        """Add the entries of (ell, ell') to the band of ell, and their mirror to that of ell'.

        The rows of `values` run past ell to the end of its run, then above the bands, and then
        over any bumps.
        """
        sums, traces = self.split(total)
        bands, band = self.bands, self.bands.of(ell)
        start = bands.ell.start if self.shapes.window is None else self.shapes.window.start
        shape_at_ell = float(bands.shape[ell])
        traces[band] += shape_at_ell * trace
        below = self._by_band(values[bands.ell.start - start : ell - start], ell)
        mirrored = np.take(below, self.gram.transposed, axis=1)
        if self.shapes.window is None:
            sums[band, : len(below)] += shape_at_ell * below
            sums[band, band] += shape_at_ell**2 * values[ell - start]
            sums[: len(below), band] += shape_at_ell * mirrored
            return
        sums[: len(below), ell - start] += mirrored
        if shape_at_ell != 1:
            values *= shape_at_ell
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


def _gram_product(
    room: Array, product: Product, h: list[Array], span: range, out: Array, fresh: bool
) -> None:
    """Set `out` (ell', ell, entry) to the entries of one product of bundles, or add them to it.

    The products are formed in `room`, for as many ell' at a time as that holds.
    """
    left, right = (
        each.reshape(len(span), -1, *each.shape[3:]).swapaxes(1, 2)
        for each in (h[product.left], h[product.right])
    )
    batch = ORDERS_PER_PRODUCT if left.shape[3] < 32 else ORDERS_PER_PRODUCT // 2
    left, nmu = left.swapaxes(2, 3), h[0].shape[2]
    for first in range(0, len(span), len(room)):
        stop = min(first + len(room), len(span))
        gram, lo = room[: stop - first], first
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
    size = kernel.shapes.slab_numbers(modes)
    summands = (
        Summand(size, list(pieces(columns, matrix, slab)), partial(kernel.add, slab))
        for slab in every
    )
    costs = np.cumsum([slab.cost for slab in every])
    shares = iter(costs / costs[-1])
    runner.fold(zeros(key, kernel.shapes.total, matrix.dtype), summands, lambda: done(next(shares)))
