"""The covariance that some spectra give to two fields, ring by ring.

It has the same value for all pixels of two rings at one difference in longitude:

    C[p, q] = sum over mu of trig[mu, p] K[m, ring(p), ring(q)] trig[mu, q],

where K is the sum over ell of C_ell times the two rings' Legendre functions. For rings with several
nodes, the sum also runs over the nodes on both sides. C can be written out from K, or applied through it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._runtime.workspace import Buffer, workspace, workspace_bytes
from .rings import Rings, turned

# The rows' rings are taken a few at a time, so that K has about this many numbers, and K times trig these.
_RING_NUMBERS = 2**22
_WEIGHTED_NUMBERS = 2**22
# This many values of m share one product for K, at the price of some zeros.
_ORDERS = 16
# A product takes this many columns at a time, and as many m as keep K to this many numbers.
_COLUMNS = 256
_PRODUCT_NUMBERS = 2**20


class RingCovariance(NamedTuple):
    """This is the covariance between the `rows` of `a` and the `columns` of `b`, which count rings."""

    a: Rings
    rows: range
    b: Rings
    columns: range
    #: Axes (component of a, component of b, ell).
    cl: Array

    def part(self, rows: slice, columns: slice) -> "RingCovariance":
        """Return the part between some values of the two fields, which must be whole rings."""
        (down,) = self.a.rings_between([rows.start, rows.stop])
        (across,) = self.b.rings_between([columns.start, columns.stop])
        return self._replace(rows=down, columns=across)

    def write(self, out: Array, factor: float, adds: bool) -> None:
        """Set `out` to a multiple of this matrix, or add that."""
        target = np.empty_like(out) if adds else out
        _write(target, self.a, self.rows, self.b, self.columns, factor * trimmed(self.cl))
        if adds:
            out += target

    def add_product(self, out: Array, parts: list[Array]) -> None:
        """Add the whole matrix times another, which is given in `parts` of whole rings."""
        cl = trimmed(self.cl)
        step = _orders_per_step(max(self.a.nnode, self.b.nnode), cl.shape[2])
        for m in _cut(range(cl.shape[2]), step):
            _add_orders(out, self.a, self.b, cl, parts, m)


def trimmed(cl: Array) -> Array:
    """Return spectra without the zeros at their end."""
    return cl[..., : np.flatnonzero(cl.any(axis=(0, 1))).max(initial=-1) + 1]


def _ring_covariances(
    a: Rings, rows: range, b: Rings, columns: range, cl: Array, m: range, dtype: str
) -> dict[bool, Array]:
    """Return K between some rings of two fields, with axes (m, node, node).

    Where just one of the two components is a B mode, cosines pair with sines. That part is kept
    apart, under the key True.
    """
    down, across, nell = a.nodes_of(rows), b.nodes_of(columns), cl.shape[2]
    shape = (len(m), a.depth * len(rows), b.depth * len(columns))
    terms = np.argwhere(cl.any(axis=2))
    out = {bool(i != j): np.zeros(shape, dtype) for i, j in terms}
    for first in range(0, len(m), _ORDERS):
        some = m[first : first + _ORDERS]
        modes = slice(some.start, some.stop), slice(some.start, nell)
        for i, j in terms:
            left = a.tables[i][*modes, down] * (-1 if i > j else 1) * cl[i, j, some.start :, None]
            covariances = left.mT @ b.tables[j][*modes, across]
            covariances[np.abs(covariances) < 1e-25] = 0  # subnormal products are slow
            out[bool(i != j)][first : first + _ORDERS] += covariances
    return out


def _write(out: Array, a: Rings, rows: range, b: Rings, columns: range, cl: Array) -> None:
    """Set `out` to the covariance between some rings. If that is symmetric, only the lower part is computed."""
    nell, dtype = cl.shape[2], out.dtype.name
    is_symmetric = a is b and rows == columns and np.array_equal(cl, cl.swapaxes(0, 1))
    row_trig = a.trig(dtype)[:, : 2 * nell, a.values_of(rows)]
    trig = b.trig(dtype)[:, : 2 * nell, b.values_of(columns)].reshape(b.depth, nell, 2, -1)
    waves = {False: trig} | ({True: turned(trig)} if _has_odd_terms(cl) else {})
    down, across = (
        np.array(rings.bounds[own.start : own.stop + 1]) - rings.bounds[own.start]
        for rings, own in ((a, rows), (b, columns))
    )
    outer, inner = _steps(a.depth, nell, b.depth * len(columns), out.shape[1])
    for some in _cut(range(len(rows)), outer):
        own = rows[some.start : some.stop]
        reach = columns[: some.stop] if is_symmetric else columns
        between_rings = _ring_covariances(a, own, b, reach, cl, range(nell), dtype)
        for few in _cut(some, inner):
            bounds = across[: few.stop + 1] if is_symmetric else across
            nodes = a.nodes_of(range(few.start - some.start, few.stop - some.start))
            terms = [(k[:, nodes], waves[odd]) for odd, k in between_rings.items()]
            with workspace() as space:
                shape = (len(few) * a.depth, nell, 2, int(bounds[-1]))
                weighted = space.array("weighted", shape, dtype)
                (_weigh_points if b.depth == 1 else _weigh_nodes)(weighted, terms, bounds)
                for ring, of_ring in zip(few, np.split(weighted, len(few)), strict=True):
                    lo, hi = down[ring : ring + 2]
                    left = row_trig[..., lo:hi].reshape(-1, hi - lo).T
                    np.matmul(left, of_ring.reshape(-1, shape[3]), out=out[lo:hi, : shape[3]])
                del weighted, of_ring
    for lo, hi in pairwise(down) if is_symmetric else ():
        out[:lo, lo:hi] = out[lo:hi, :lo].T


def _has_odd_terms(cl: Array) -> bool:
    return any(i != j for i, j in np.argwhere(cl.any(axis=2)))


def _cut(rings: range, step: int) -> list[range]:
    return [rings[first : first + step] for first in range(0, len(rings), step)]


def _steps(depth: int, nell: int, nodes: int, columns: int) -> tuple[int, int]:
    """Return how many of the rows' rings share one K, and one buffer of K times trig."""
    outer = max(1, _RING_NUMBERS // (nell * depth * nodes))
    return outer, min(outer, max(1, _WEIGHTED_NUMBERS // (2 * nell * depth * columns)))


def _weigh_points(out: Array, terms: list[tuple[Array, Array]], bounds: Array) -> None:
    """Set `out` (node, m, cosine or sine, column) to K times trig, for columns whose rings have one node."""
    for term, (covariances, waves) in enumerate(terms):
        of_rings = covariances[..., : len(bounds) - 1].swapaxes(0, 1)
        factors = (
            np.repeat(of_rings[:, :, None], np.diff(bounds), axis=3),
            waves[0, ..., : bounds[-1]],
        )
        if term:
            out += np.multiply(*factors)
        else:
            np.multiply(*factors, out=out)


def _weigh_nodes(out: Array, terms: list[tuple[Array, Array]], bounds: Array) -> None:
    """Set `out` to K times trig for rings with several nodes, over which small matrix products sum."""
    depth = len(terms[0][1])
    for ring, (lo, hi) in enumerate(pairwise(bounds)):
        target, nodes = (
            out[..., lo:hi].transpose(1, 2, 0, 3),
            slice(depth * ring, depth * (ring + 1)),
        )
        for term, (covariances, waves) in enumerate(terms):
            factors = covariances[:, None, :, nodes], waves[..., lo:hi].transpose(1, 2, 0, 3)
            if term:
                target += np.matmul(*factors)
            else:
                np.matmul(*factors, out=target)


def fill_bytes(every: Sequence[Rings], side: int, item: int) -> tuple[int, int]:
    """Count what writing a submatrix of about some `side` leaves in a thread's workspace, and what else it holds."""
    nell, depth = every[0].lmax + 1, max(rings.depth for rings in every)
    columns = max(min(rings.size, side + rings.longest) for rings in every)
    nring, one_ring = max(rings.nring for rings in every), 2 * nell * depth * columns
    weighted = min(max(_WEIGHTED_NUMBERS, one_ring), nring * one_ring)
    nodes = depth * min(nring, columns)
    covariances = min(max(_RING_NUMBERS, nell * depth * nodes), nell * nodes**2)
    # K has an odd part only for spin 2, and so has trig. The rest is a part of K while it is made.
    parts = max(rings.ncomp for rings in every)
    passing = item * (parts * covariances + 2 * (parts - 1) * one_ring + parts * weighted)
    return item * weighted, passing + 8 * _ORDERS * (2 * nell * nodes + 2 * covariances // nell)


def column_runs(out: Array) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, out.shape[1], _COLUMNS)]


def _add_orders(out: Array, a: Rings, b: Rings, cl: Array, parts: list[Array], m: range) -> None:
    """Add the terms of some m: sum along rings, apply K, and spread along rings."""
    dtype = out.dtype.name
    between_rings = _factors_of_k(a, b, cl, m, dtype)
    of_parts = b.rings_between(np.cumsum([0, *map(len, parts)]))
    trig = a.trig(dtype)[:, 2 * m.start : 2 * m.stop].reshape(a.depth, len(m), 2, a.size)
    waves = {odd: (-turned(trig) if odd else trig).reshape(-1, a.size) for odd in between_rings}
    with workspace() as space:
        for columns in column_runs(out):
            width = out[:, columns].shape[1]
            buffers = _buffers(a, b, len(m), width)
            sums, mixed, result = (space.take(buffer, dtype) for buffer in buffers)
            for rings, x in zip(of_parts, parts, strict=True):
                b.fourier(x[:, columns], m, sums[b.nodes_of(rings)], rings.start)
            by_m = sums.reshape(b.nnode, len(m), -1).swapaxes(0, 1)
            for odd, (left, right) in between_rings.items():
                np.matmul(left, by_m if right is None else right @ by_m, out=mixed.swapaxes(0, 1))
                for ring, (lo, hi) in enumerate(pairwise(a.bounds)):
                    of_ring = mixed[a.nodes_of(range(ring, ring + 1))].reshape(-1, width)
                    np.matmul(waves[odd][:, lo:hi].T, of_ring, out=result[lo:hi])
                out[:, columns] += result


def _factors_of_k(
    a: Rings, b: Rings, cl: Array, m: range, dtype: str
) -> dict[bool, tuple[Array, Array | None]]:
    """Return `_ring_covariances` as two factors. Where the nodes outnumber the multipoles, those are cheaper."""
    terms, modes = (
        np.argwhere(cl.any(axis=2)),
        (slice(m.start, m.stop), slice(m.start, cl.shape[2])),
    )
    rank = a.ncomp * (cl.shape[2] - m.start)
    # In single precision, the small values of the factors would be slow.
    if dtype != "float64" or rank * (a.nnode + b.nnode) >= a.nnode * b.nnode:
        whole = _ring_covariances(a, range(a.nring), b, range(b.nring), cl, m, dtype)
        return {odd: (covariances, None) for odd, covariances in whole.items()}
    out: dict[bool, tuple[Array, Array | None]] = {}
    for odd in {bool(i != j) for i, j in terms}:
        own = [(i, j) for i, j in terms if (i != j) == odd]
        left = [
            a.tables[i][modes] * (-1 if i > j else 1) * cl[i, j, modes[1], None] for i, j in own
        ]
        out[odd] = np.hstack(left).mT, np.hstack([b.tables[j][modes] for _, j in own])
    return out


def _orders_per_step(nnode: int, nell: int) -> int:
    return max(1, _PRODUCT_NUMBERS // (nnode * max(nnode, nell)))


def _buffers(a: Rings, b: Rings, orders: int, width: int) -> list[Buffer]:
    """Describe the sums along the rings of `b`, those sums on the rings of `a`, and their spread."""
    return [
        Buffer("source", (b.nnode, 2 * orders, width), is_padded=True),
        Buffer("mixed", (a.nnode, orders, 2 * width), is_padded=True),
        Buffer("result", (a.size, width)),
    ]


def product_bytes(every: Sequence[Rings], item: int) -> int:
    """Count the most that `add_product` holds."""
    nnode, size = max(rings.nnode for rings in every), max(rings.size for rings in every)
    nell, depth = every[0].lmax + 1, max(rings.depth for rings in every)
    orders = min(nell, _orders_per_step(nnode, nell))
    buffers = [each for rings in set(every) for each in _buffers(rings, rings, orders, _COLUMNS)]
    # Beside them: four doubles' worth of ring covariances, two turned copies of the trig
    # functions, and the columns of M on their way through the sparse noise.
    passing = 32 * orders * nnode * max(nnode, nell)
    passing += item * orders * nnode * _COLUMNS  # and the product with one factor of K
    passing += item * size * (4 * orders * depth + 2 * _COLUMNS)
    return workspace_bytes(buffers, item) + passing
