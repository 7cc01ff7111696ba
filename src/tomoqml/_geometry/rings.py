"""The harmonic transform of one field from tables, ring by ring, on its observed pixels only.

A real harmonic is Y[(ell, mu), p] = table[m, ell, ring(p)] * trig[mu, p], where mu = 2 m for the
cosine and 2 m + 1 for the sine. The sine of m = 0 is kept, as zeros, so that every m looks alike.

A spin-2 field is its Q pixels followed by its U pixels, each with rings of their own. The U rings
carry the trig functions (sin, -cos), which makes E one more table over all rings. So is B, except
that its cosine is minus the sum over the sine rows, and its sine the sum over the cosine rows.

A pixel that is the mean over an area takes a sum of a few such terms, which are called the nodes of
its ring. So the tables run over nodes, and a map of point values has one node for each ring.
"""

import pickle
import zlib
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core.types import Array
from .ring_grid import RingLayout
from .wigner import legendre_table, polarised_tables

# This many values of m share one call, at the price of a few products with zeros.
_ORDERS_PER_PRODUCT = 6


class Rings:
    """Holds the harmonics of some pixels up to `lmax`, with no beam. The tables are made at their first use."""

    #: The number of nodes of each ring.
    depth = 1

    def __init__(self, layout: RingLayout, spin: int, lmax: int) -> None:
        self.layout, self.spin, self.lmax = layout, spin, lmax
        self.ncomp = 2 if spin else 1
        self.npix, self.size = layout.ring.size, self.ncomp * layout.ring.size
        #: The colatitude of each ring.
        self.theta = layout.theta
        counts = np.bincount(layout.ring)
        #: Ring r holds the values from bounds[r] up to bounds[r + 1].
        self.bounds: list[int] = [0, *np.cumsum(np.tile(counts, self.ncomp)).tolist()]
        self.nring, self.longest = len(self.bounds) - 1, int(counts.max())
        self._trig: dict[str, Array] = {}

    def _arguments(self) -> tuple[Any, ...]:
        return self.layout, self.spin, self.lmax

    @cached_property
    def _recipe(self) -> bytes:
        return zlib.compress(pickle.dumps((type(self), self._arguments())), 1)

    def __reduce__(self) -> tuple[Callable[[bytes], "Rings"], tuple[bytes]]:
        """Travel without the tables: each process makes its own, once."""
        return _restored, (self._recipe,)

    @property
    def nnode(self) -> int:
        """This is the number of nodes of all rings together."""
        return self.depth * self.nring

    @property
    def distinct_nodes(self) -> int:
        """This many nodes have columns of their own in the `tables`. Any others repeat them, in order."""
        return self.nnode

    def nodes_of(self, rings: range) -> slice:
        """Return the places of some rings' nodes."""
        return slice(self.depth * rings.start, self.depth * rings.stop)

    def values_of(self, rings: range) -> slice:
        """Return the places of some rings' values."""
        return slice(self.bounds[rings.start], self.bounds[rings.stop])

    def rings_between(self, cuts: ArrayLike) -> list[range]:
        """Return the rings between each two `cuts`, which are places of values at which rings end."""
        return [range(*ends) for ends in pairwise(np.searchsorted(self.bounds, cuts).tolist())]

    def table_bytes(self, dtype: str = "float64") -> int:
        """Count the memory of the `tables` and of `trig`, with any copy of that in another precision."""
        trig = 2 * self.depth * (self.lmax + 1) * self.size
        tables = self.ncomp * (self.lmax + 1) ** 2 * self.nnode
        return 8 * (trig + tables) + (0 if dtype == "float64" else 4 * trig)

    def trig(self, dtype: DTypeLike = "float64") -> Array:
        """Return the cosines and sines along the rings, with axes (node of a ring, mu, value)."""
        if (name := np.dtype(dtype).name) not in self._trig:
            self._trig[name] = (
                self._double_trig if name == "float64" else self._double_trig.astype(dtype)
            )
        return self._trig[name]

    @cached_property
    def _double_trig(self) -> Array:
        return self._make_trig().reshape(self.depth, -1, self.size)

    def _make_trig(self) -> Array:
        angle = np.arange(self.lmax + 1)[:, None] * self.layout.longitudes
        trig = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        trig[0, 0] = 1
        return np.concatenate([trig, -turned(trig)], axis=2) if self.spin else np.asarray(trig)

    @cached_property
    def tables(self) -> list[Array]:
        """These are the Legendre functions of each component, with axes (m, ell, node)."""
        return self._make_tables()

    def _make_tables(self) -> list[Array]:
        if not self.spin:
            return [legendre_table(0, self.theta, self.lmax)]
        w, x = polarised_tables(self.theta, self.lmax)
        return [np.concatenate([w, x], axis=2), np.concatenate([x, w], axis=2)]

    def fourier(self, x: Array, m: range, out: Array, first_ring: int = 0) -> None:
        """Sum along rings. `x` is (value, width) and `out` (node, mu, width), from `first_ring`."""
        trig, start = self.trig(out.dtype)[:, 2 * m.start : 2 * m.stop], self.bounds[first_ring]
        by_ring = out.reshape(-1, self.depth, *out.shape[1:])
        for of_ring, (lo, hi) in zip(by_ring, pairwise(self.bounds[first_ring:]), strict=False):
            np.matmul(trig[..., lo:hi], x[lo - start : hi - start], out=of_ring)

    def legendre(self, sums: Array, m: range, ell: range, beam: Array | None = None) -> Array:
        """Sum over the nodes, from the `sums` of `fourier` to axes (component, ell, mu, width).

        It may overwrite the sums. Any `beam` runs from ell 0.
        """
        nodes, width = self.distinct_nodes, sums.shape[2]
        if nodes < len(sums):
            sums[:nodes] += sums[nodes:]
        by_m = sums[:nodes].reshape(nodes, len(m), 2, width).transpose(1, 2, 0, 3)
        out = np.zeros((self.ncomp, len(ell), len(m), 2, width), sums.dtype)
        for component, table in enumerate(self.tables):
            source = by_m[:, ::-1] if component else by_m
            target = out[component].transpose(1, 2, 0, 3)
            for first in range(0, len(m), _ORDERS_PER_PRODUCT):
                some = slice(first, first + _ORDERS_PER_PRODUCT)
                own = slice(max(m[first], ell.start), ell.stop)
                factors = table[m[first] : m[some].stop, None, own, :nodes]
                factors = factors if beam is None else factors * beam[own, None]
                np.matmul(
                    factors.astype(out.dtype, copy=False),
                    source[some],
                    out=target[some, :, own.start - ell.start :],
                )
        out[1:, :, :, 0] *= -1
        return out.reshape(self.ncomp, len(ell), -1, width)

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return Y x, from axes (value, width) to (component, ell, mu, width)."""
        every, sums = range(lmax + 1), np.empty((self.nnode, 2 * lmax + 2, x.shape[1]))
        self.fourier(x, every, sums)
        return self.legendre(sums, every, every)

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
            trig = self.trig()[:, :nmu, lo:hi].reshape(-1, hi - lo)
            out[lo:hi] = trig.T @ of_ring.reshape(-1, width)
        return out

    def harmonics(self, ell: int, component: int) -> Array:
        """Return the 2 ell + 1 harmonics of one multipole, with axes (mode, pixel)."""
        table = self.tables[component][: ell + 1, ell].reshape(ell + 1, self.nring, self.depth)
        rows = np.repeat(table, np.diff(self.bounds), axis=1)
        trig = self.trig()[:, : 2 * ell + 2].reshape(self.depth, ell + 1, 2, -1)
        modes = np.einsum("mpk,kmcp->mcp", rows, turned(trig) if component else trig)
        return np.asarray(np.delete(modes.reshape(-1, self.size), 1, axis=0))


def turned(trig: Array) -> Array:
    """Return (-sine, cosine), as B modes need them, for `trig` with axes (..., cosine or sine, pixel)."""
    return np.stack([-trig[..., 1, :], trig[..., 0, :]], axis=-2)


@lru_cache(maxsize=64)
def _restored(recipe: bytes) -> Rings:
    kind, arguments = pickle.loads(zlib.decompress(recipe))
    rings: Rings = kind(*arguments)
    return rings
