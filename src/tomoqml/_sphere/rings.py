"""The ring-factored harmonic transform of one field, on its observed pixels only.

A real harmonic is Y[(ell, mu), p] = table[m, ell, ring(p)] * trig[mu, p], where mu = 2 m for the
cosine and 2 m + 1 for the sine. The sine of m = 0 is kept, as zeros, so that every m looks alike.

A spin-2 field is its Q pixels followed by its U pixels, each with rings of their own. The U rings
carry the trig functions (sin, -cos), which makes E one more table over all rings. So is B, except
that its cosine is minus the sum over the sine rows, and its sine the sum over the cosine rows.

A pixel that is the mean over an area takes a sum of a few such terms, which are called the nodes of
its ring. So the tables run over nodes, and a map of point values has one node for each ring.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._core.types import Array
from . import pixels as healpix
from .ring_grid import RingGrid, pixel_grid
from .sites import Sites, sites_at
from .wigner import legendre_table, polarised_tables

# This many values of m share one call, at the price of a few products with zeros.
ORDERS_PER_PRODUCT = 6


class Rings:
    """This is the `Response` of a map on the sorted RING `pixels`, with harmonics up to `lmax`.

    It is made with no beam and in double precision; `through_beam` and `factored` give the others.
    """

    #: The number of nodes of each ring.
    depth = 1

    def __init__(self, nside: int, pixels: Array, spin: int, lmax: int) -> None:
        self.nside, self.pixels, self.spin, self.lmax = nside, pixels, spin, lmax
        self.dtype = "float64"
        self.ncomp = 2 if spin else 1
        self.size = self.ncomp * pixels.size
        #: `phi` is the longitude of each pixel, and `theta` the colatitude of each ring.
        theta, self.phi = healpix.angles(nside, pixels)
        self.theta, count = np.unique(theta, return_counts=True)
        #: Ring r holds the values from bounds[r] up to bounds[r + 1].
        self.bounds: list[int] = [0, *np.cumsum(np.tile(count, self.ncomp)).tolist()]
        self.nring = len(self.bounds) - 1
        self.beam: Array | None = None
        self._bare: Rings | None = None
        self._variants: dict[tuple[bytes | None, str], Rings] = {}
        self._known_runs: dict[tuple[int, int], list[tuple[slice, int, int, Array]]] = {}

    def __reduce__(self) -> tuple[Callable[..., "Rings"], tuple[Any, ...]]:
        """Travel without the tables: each process makes its own, once."""
        beam = None if self.beam is None else self.beam.tobytes()
        where = self.pixels.astype(np.int32).tobytes()
        return _restore, (self.nside, where, self.spin, self.lmax, beam, self.dtype)

    @property
    def bare(self) -> "Rings":
        """These are the same harmonics with no beam, in double precision."""
        return self._bare or self

    @property
    def nnode(self) -> int:
        """This is the number of nodes of all rings together."""
        return self.depth * self.nring

    def nodes_of(self, rings: range) -> slice:
        """Return the places of some rings' nodes."""
        return slice(self.depth * rings.start, self.depth * rings.stop)

    def through_beam(self, beam: Array) -> "Rings":
        """Return the bare harmonics times a `beam`, which runs from ell 0 to `lmax` or further."""
        return self.bare._variant(None if np.all(beam == 1) else beam, "float64")

    def factored(self, dtype: str = "float64") -> "Rings":
        """Return this response with its tables in a given precision."""
        return self.bare._variant(self.beam, dtype)

    def _variant(self, beam: Array | None, dtype: str) -> "Rings":
        """Equal requests get the same object, so that fields with one beam share their tables."""
        if beam is None and dtype == self.dtype:
            return self
        key = (None if beam is None else beam.tobytes(), dtype)
        if key not in self._variants:
            other = self._twin()
            other._bare, other.beam, other.dtype = self, beam, dtype
            self._variants.setdefault(key, other)
        return self._variants[key]

    def _twin(self) -> "Rings":
        return Rings(self.nside, self.pixels, self.spin, self.lmax)

    @cached_property
    def grid(self) -> RingGrid:
        """This is the bare transform in the form that needs no tables."""
        return self._make_grid() if self._bare is None else self._bare.grid

    def _make_grid(self) -> RingGrid:
        return pixel_grid(self.nside, self.pixels, self.spin)

    def sites(self) -> Sites:
        """Return where the pixels lie."""
        centres = healpix.directions(self.nside, self.pixels).T
        return sites_at(centres, centres)

    def truncated(self, lmax: int) -> "Rings":
        """Return the bare harmonics up to a low `lmax`, whose tables are small."""
        return Rings(self.nside, self.pixels, self.spin, lmax)

    def apply_beam(self, values: Array, axis: int) -> Array:
        """Multiply `values`, whose given `axis` runs over ell from 0, by the beam."""
        if self.beam is None:
            return values
        beam = self.beam[: values.shape[axis]]
        return np.asarray((values.swapaxes(axis, -1) * beam).swapaxes(axis, -1))

    def identity(self) -> tuple[Any, ...]:
        """Return all that defines this response."""
        return self.nside, self.spin, self.lmax, self.pixels, self.beam

    @property
    def table_bytes(self) -> int:
        """This is the memory that the tables and the copies of `trig` take."""
        count = (self.lmax + 1) * (6 * self.size + self.ncomp * (self.lmax + 1) * self.nring)
        return self.depth * count * np.dtype(self.dtype).itemsize

    @cached_property
    def trig(self) -> Array:
        """These are the cosines and sines along the rings, with axes (node of a ring, mu, pixel)."""
        if self._bare is not None:
            return self._bare.trig.astype(self.dtype, copy=False)
        return self._make_trig().reshape(self.depth, -1, self.size)

    def _make_trig(self) -> Array:
        angle = np.arange(self.lmax + 1)[:, None] * self.phi
        trig = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        trig[0, 0] = 1
        return np.concatenate([trig, -turned(trig)], axis=2) if self.spin else np.asarray(trig)

    @cached_property
    def tables(self) -> list[Array]:
        """These are the Legendre functions times the beam: for each component, (m, ell, node)."""
        if self._bare is not None:
            beamed = (self.apply_beam(table, axis=1) for table in self._bare.tables)
            return [table.astype(self.dtype, order="C", copy=False) for table in beamed]
        return self._make_tables()

    def _make_tables(self) -> list[Array]:
        if not self.spin:
            return [legendre_table(0, self.theta, self.lmax)]
        w, x = polarised_tables(self.theta, self.lmax)
        return [np.concatenate([w, x], axis=2), np.concatenate([x, w], axis=2)]

    def fourier(self, x: Array, m: range, out: Array, first_ring: int = 0) -> None:
        """Sum along rings. `x` is (pixel, width) and `out` (node, mu, width), from `first_ring`."""
        (down, across), mu = x.strides, slice(2 * m.start, 2 * m.stop)
        span = ((len(x) - 1) * down + (x.shape[1] - 1) * across) // x.itemsize + 1
        memory = as_strided(x, (span,), (x.itemsize,), writeable=False)
        out = out.reshape(-1, self.depth, *out.shape[1:])
        for rings, start, step, trig in self._runs(first_ring, len(out)):
            shape, strides = (
                (len(trig), 1, trig.shape[3], x.shape[1]),
                (step * down, 0, down, across),
            )
            windows = np.ndarray(shape, x.dtype, memory, start * down, strides)
            # With few rows, a product is bound by memory, and BLAS streams these forms fastest.
            if len(m) <= 2:
                np.matmul(trig[:, :, mu, None], windows[:, None], out=out[rings, :, :, None])
            elif len(m) <= 8 and down < across:
                out[rings] = (windows.mT @ trig[:, :, mu].mT).mT
            else:
                np.matmul(trig[:, :, mu], windows, out=out[rings])

    def _runs(self, first: int, count: int) -> list[tuple[slice, int, int, Array]]:
        """Group rings of similar length, so that one call serves each group.

        Fewer calls keep threads from queueing for Python's lock. A run is its rings, the start and
        the step of equal windows of pixels that hold one ring each, and the trig functions with
        axes (ring, node, mu, pixel of the window), which are zero outside the ring.
        """
        if (first, count) not in self._known_runs:
            bounds = np.array(self.bounds[first : first + count + 1]) - self.bounds[first]
            trig, runs = self.trig[..., self.bounds[first] :], []
            for rings, start, step, length in _even_windows(bounds):
                stack = np.zeros((rings.stop - rings.start, *trig.shape[:2], length), self.dtype)
                for i, (lo, hi) in enumerate(pairwise(bounds[rings.start : rings.stop + 1])):
                    stack[i, ..., lo - start - i * step : hi - start - i * step] = trig[..., lo:hi]
                runs.append((rings, start, step, stack))
            self._known_runs[first, count] = runs
        return self._known_runs[first, count]

    def legendre(self, sums: Array, m: range, ell: range, component: int, out: Array) -> None:
        """Sum over nodes, from `sums` (node, mu, width) to `out` (ell, mu, width).

        The last axis of `out` may be split in two. Entries are left untouched where ell is below
        the first m of their batch.
        """
        width = sums.shape[2]
        direct = out.ndim == 3 or out.strides[2] == out.shape[3] * out.itemsize
        if direct:
            out = out.reshape(*out.shape[:2], width)
        source = sums.reshape(self.nnode, -1, 2, width).transpose(1, 2, 0, 3)
        target = out.reshape(len(out), -1, 2, *out.shape[2:]).swapaxes(0, 1).swapaxes(1, 2)
        if component:
            source = source[:, ::-1]
        table, stop = self.tables[component][:, None], min(m.stop, ell.stop)
        for lo in range(m.start, stop, ORDERS_PER_PRODUCT):
            hi, first = min(lo + ORDERS_PER_PRODUCT, stop), max(lo, ell.start)
            part = slice(lo - m.start, hi - m.start)
            into = target[part, :, first - ell.start :]
            result = np.matmul(
                table[lo:hi, :, first : ell.stop], source[part], out=into if direct else None
            )
            if component:
                result[:, 0] *= -1
            if not direct:
                into[...] = result.reshape(into.shape)

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return Y x, from axes (pixel, width) to (component, ell, mu, width)."""
        every = range(lmax + 1)
        sums = np.empty((self.nnode, 2 * len(every), x.shape[1]), self.dtype)
        self.fourier(x, every, sums)
        out = np.zeros((self.ncomp, len(every), *sums.shape[1:]), self.dtype)
        for component in range(self.ncomp):
            self.legendre(sums, every, every, component, out[component])
        return out

    def synthesise(self, alm: Array) -> Array:
        """Return Y^T alm, from axes (component, ell, mu, width) to (pixel, width)."""
        _, nell, nmu, width = alm.shape
        sums = np.zeros((nell, self.nnode, 2, width))
        for component, table in enumerate(self.tables):
            part = alm[component].reshape(nell, nell, 2, width)
            if component:
                part = np.stack([part[:, :, 1], -part[:, :, 0]], axis=2)
            by_m = part.reshape(nell, nell, -1).transpose(1, 0, 2)
            sums += (table[:nell, :nell].transpose(0, 2, 1) @ by_m).reshape(sums.shape)
        out = np.empty((self.size, width))
        by_ring = sums.reshape(nell, self.nring, self.depth, 2, width).transpose(1, 2, 0, 3, 4)
        for of_ring, (lo, hi) in zip(by_ring, pairwise(self.bounds), strict=True):
            trig = self.trig[:, :nmu, lo:hi].reshape(-1, hi - lo)
            out[lo:hi] = trig.T @ of_ring.reshape(-1, width)
        return out

    def harmonics(self, ell: int, component: int) -> Array:
        """Return the 2 ell + 1 harmonics of one multipole, with axes (mode, pixel)."""
        table = self.tables[component][: ell + 1, ell].reshape(ell + 1, self.nring, self.depth)
        rows = np.repeat(table, np.diff(self.bounds), axis=1)
        trig = self.trig[:, : 2 * ell + 2].reshape(self.depth, ell + 1, 2, -1)
        modes = np.einsum("mpk,kmcp->mcp", rows, turned(trig) if component else trig)
        return np.asarray(np.delete(modes.reshape(-1, self.size), 1, axis=0))


def _even_windows(bounds: Array) -> Iterator[tuple[slice, int, int, int]]:
    """Yield runs of rings, with the start, step and length of windows that waste a tenth at most."""
    first, edges = 0, bounds.tolist()
    while first < len(edges) - 1:
        best = (slice(first, first + 1), edges[first], 0, edges[first + 1] - edges[first])
        for stop in range(first + 2, min(first + 25, len(edges))):
            run_edges, count = edges[first : stop + 1], stop - first
            step = round((run_edges[-1] - run_edges[0]) / count)
            drift = [edge - i * step for i, edge in enumerate(run_edges)]
            start = min(drift[:-1])
            length = max(drift[1:]) + step - start
            inside = start >= 0 and start + (count - 1) * step + length <= edges[-1]
            if inside and count * length <= 1.1 * (run_edges[-1] - run_edges[0]):
                best = (slice(first, stop), start, step, length)
        yield best
        first = best[0].stop


def turned(trig: Array) -> Array:
    """Return the trig functions (..., cosine or sine, pixel) as B modes see them."""
    return np.stack([-trig[..., 1, :], trig[..., 0, :]], axis=-2)


@lru_cache(maxsize=64)
def _restore(
    nside: int, pixels: bytes, spin: int, lmax: int, beam: bytes | None, dtype: str
) -> Rings:
    if beam is None and dtype == "float64":
        return Rings(nside, np.frombuffer(pixels, np.int32), spin, lmax)
    rings = _restore(nside, pixels, spin, lmax, None, "float64")
    return (rings if beam is None else rings.through_beam(np.frombuffer(beam))).factored(dtype)
