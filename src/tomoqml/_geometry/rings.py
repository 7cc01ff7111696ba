"""The ring-factored harmonic transform of one field, on its observed pixels only.

A real harmonic is Y[(ell, mu), p] = table[m, ell, ring(p)] * trig[mu, p], where mu = 2 m for the
cosine and 2 m + 1 for the sine. The sine of m = 0 is kept, as zeros, so that every m looks alike.

A spin-2 field is its Q pixels followed by its U pixels, each with rings of their own. The U rings
carry the trig functions (sin, -cos), which makes E one more table over all rings. So is B, except
that its cosine is minus the sum over the sine rows, and its sine the sum over the cosine rows.

A pixel that is the mean over an area takes a sum of a few such terms, which are called the nodes of
its ring. So the tables run over nodes, and a map of point values has one node for each ring.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.types import Array
from . import healpix
from .frames import PixelCentres, centres_at
from .pixelization import Healpix
from .ring_grid import RingGrid, pixel_grid
from .wigner import legendre_table, polarised_tables

# This many values of m share one call, at the price of a few products with zeros.
_ORDERS_PER_PRODUCT = 6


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
        theta, lengths, first_phi, ring, place = Healpix(nside).rings(pixels)
        #: `phi` is the longitude of each pixel, and `theta` the colatitude of each ring.
        self.theta, self.phi = theta, first_phi[ring] + 2 * np.pi * place / lengths[ring]
        count = np.bincount(ring)
        #: Ring r holds the values from bounds[r] up to bounds[r + 1].
        self.bounds: list[int] = [0, *np.cumsum(np.tile(count, self.ncomp)).tolist()]
        self.nring = len(self.bounds) - 1
        self.beam: Array | None = None
        self._bare: Rings | None = None
        self._variants: dict[tuple[bytes | None, str], Rings] = {}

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

    @property
    def distinct_nodes(self) -> int:
        """This many nodes have columns of their own in the `tables`. Any others repeat them, in order."""
        return self.nnode

    def nodes_of(self, rings: range) -> slice:
        """Return the places of some rings' nodes."""
        return slice(self.depth * rings.start, self.depth * rings.stop)

    def through_beam(self, beam: Array) -> "Rings":
        """Return the bare harmonics times a `beam`, which runs from ell 0 to `lmax` or further."""
        return self.bare._variant(None if np.all(beam == 1) else beam, "float64")

    def factored(self, dtype: str = "float64") -> "Rings":
        """Return this response with its trig functions in a given precision."""
        return self.bare._variant(self.beam, dtype)

    def _variant(self, beam: Array | None, dtype: str) -> "Rings":
        """Equal requests get the same object, so that fields with one beam are transformed together."""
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
        return pixel_grid(Healpix(self.nside).rings(self.pixels), self.spin)

    def centres(self) -> PixelCentres:
        """Return where the pixels lie."""
        centres = healpix.directions(self.nside, self.pixels).T
        return centres_at(centres, centres)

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
        """This is the memory of the `tables` and of `trig`, as far as they are not the bare response's."""
        trig = 2 * self.depth * (self.lmax + 1) * self.size
        if self._bare is not None:
            return 0 if self.dtype == "float64" or self.beam is not None else 4 * trig
        return 8 * (trig + self.ncomp * (self.lmax + 1) ** 2 * self.nnode)

    @cached_property
    def trig(self) -> Array:
        """These are the cosines and sines along the rings, with axes (node of a ring, mu, pixel)."""
        if self._bare is not None:
            if self.beam is not None:
                return self._bare.factored(self.dtype).trig
            return self._bare.trig.astype(self.dtype)
        return self._make_trig().reshape(self.depth, -1, self.size)

    def _make_trig(self) -> Array:
        angle = np.arange(self.lmax + 1)[:, None] * self.phi
        trig = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        trig[0, 0] = 1
        return np.concatenate([trig, -turned(trig)], axis=2) if self.spin else np.asarray(trig)

    @cached_property
    def tables(self) -> list[Array]:
        """These are the Legendre functions, with no beam and in double precision: by component, (m, ell, node)."""
        return self._make_tables() if self._bare is None else self._bare.tables

    def _make_tables(self) -> list[Array]:
        if not self.spin:
            return [legendre_table(0, self.theta, self.lmax)]
        w, x = polarised_tables(self.theta, self.lmax)
        return [np.concatenate([w, x], axis=2), np.concatenate([x, w], axis=2)]

    def fourier(self, x: Array, m: range, out: Array, first_ring: int = 0) -> None:
        """Sum along rings. `x` is (value, width) and `out` (node, mu, width), from `first_ring`."""
        trig, start = self.trig[:, 2 * m.start : 2 * m.stop], self.bounds[first_ring]
        by_ring = out.reshape(-1, self.depth, *out.shape[1:])
        for of_ring, (lo, hi) in zip(by_ring, pairwise(self.bounds[first_ring:]), strict=False):
            np.matmul(trig[..., lo:hi], x[lo - start : hi - start], out=of_ring)

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return Y x, from axes (value, width) to (component, ell, mu, width)."""
        nell, width = lmax + 1, x.shape[1]
        sums = np.empty((self.nnode, 2 * nell, width))
        self.bare.fourier(x, range(nell), sums)
        by_m = sums.reshape(self.nnode, nell, 2, width).transpose(1, 2, 0, 3)
        out = np.zeros((self.ncomp, nell, nell, 2, width))
        for component, table in enumerate(self.tables):
            source, target = (
                by_m[:, ::-1] if component else by_m,
                out[component].transpose(1, 2, 0, 3),
            )
            for first in range(0, nell, _ORDERS_PER_PRODUCT):
                m = slice(first, min(first + _ORDERS_PER_PRODUCT, nell))
                np.matmul(table[m, None, first:nell], source[m], out=target[m, :, first:])
        out[1:, :, :, 0] *= -1
        return self.apply_beam(out.reshape(self.ncomp, nell, 2 * nell, width), axis=1)

    def synthesise(self, alm: Array) -> Array:
        """Return Y^T alm, from axes (component, ell, mu, width) to (pixel, width)."""
        (_, nell, nmu, width), alm = alm.shape, self.apply_beam(alm, axis=1)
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
        modes *= 1 if self.beam is None else self.beam[ell]
        return np.asarray(np.delete(modes.reshape(-1, self.size), 1, axis=0))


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
