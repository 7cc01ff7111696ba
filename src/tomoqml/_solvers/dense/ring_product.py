"""The covariance times a tiled matrix, through the K of `covariance_tiles` and with no tiles of C."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._geometry.rings import Rings, turned
from ..._qml.covariance import Covariance
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Task
from ..._runtime.workspace import Buffer, workspace, workspace_bytes
from .covariance_tiles import ring_covariances, trimmed
from .tiles import Segment, TiledMatrix

# A product takes this many columns at a time, and as many m as keep K to this many numbers.
_COLUMNS = 256
_RING_NUMBERS = 2**20


class _Link(NamedTuple):
    """This is the covariance of one field with another, whose `rings` and `segments` these are."""

    rings: Rings
    segments: list[Segment]
    cl: Array
    local: sparse.csr_array
    dense: tuple[float, Array | None]


def product_tasks(
    name: str, sky: Sky, covariance: Covariance, a: int, matrix: TiledMatrix, group: list[int]
) -> list[Task]:
    """Store the rows of field `a` of C times `matrix`, as Key(name, a, j) for each j of a group."""
    links, of_field = [], [matrix.indices([b]) for b in group]
    for b, indices in zip(group, of_field, strict=True):
        cl, near, dense = covariance.between(sky, a, b)
        segments = [matrix.segments[k] for k in indices]
        links.append(_Link(sky.rings[b], segments, trimmed(cl), near.astype(matrix.dtype), dense))
    return [
        Task(
            Key(name, a, j),
            _times,
            (sky.rings[a], links, [[[matrix.key(k, j), k < j] for k in each] for each in of_field]),
            (sky.rings[a].size, matrix.segments[j].size),
            matrix.dtype,
        )
        for j in matrix.indices(group)
    ]


def _times(out: Array, a: Rings, links: list[_Link], tiles: list[list[tuple[Array, bool]]]) -> None:
    out.fill(0)
    for link, of_link in zip(links, tiles, strict=True):
        parts = [tile.T if transpose else tile for tile, transpose in of_link]
        if link.local.nnz:
            for columns in _column_runs(out):
                out[:, columns] += link.local @ np.concatenate([x[:, columns] for x in parts])
        factor, dense = link.dense
        if dense is not None:
            for segment, x in zip(link.segments, parts, strict=True):
                out += factor * (dense[:, segment.within_field] @ x)
        nell = link.cl.shape[2]
        step = _orders_per_step(max(a.nnode, link.rings.nnode), nell)
        for first in range(0, nell, step):
            _add_isotropic(out, a, link, parts, range(first, min(first + step, nell)))


def _column_runs(out: Array) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, out.shape[1], _COLUMNS)]


def _add_isotropic(out: Array, a: Rings, link: _Link, parts: list[Array], m: range) -> None:
    """Add the terms of some m: sum along rings, apply K, and spread along rings."""
    b, dtype = link.rings, out.dtype.name
    between_rings = _factors_of_k(a, b, link.cl, m, dtype)
    trig, source = a.factored(dtype).trig[:, 2 * m.start : 2 * m.stop], b.factored(dtype)
    trig = trig.reshape(a.depth, len(m), 2, a.size)
    waves = {odd: (-turned(trig) if odd else trig).reshape(-1, a.size) for odd in between_rings}
    with workspace() as space:
        for columns in _column_runs(out):
            width = out[:, columns].shape[1]
            buffers = _buffers(a, b, len(m), width)
            sums, mixed, result = (space.take(buffer, dtype) for buffer in buffers)
            for segment, x in zip(link.segments, parts, strict=True):
                rings = segment.rings
                source.fourier(x[:, columns], m, sums[b.nodes_of(rings)], rings.start)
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
    """Return `ring_covariances` as two factors. Where the nodes outnumber the multipoles, those are cheaper."""
    terms, modes = (
        np.argwhere(cl.any(axis=2)),
        (slice(m.start, m.stop), slice(m.start, cl.shape[2])),
    )
    rank = a.ncomp * (cl.shape[2] - m.start)
    # In single precision, the small values of the factors would be slow.
    if dtype != "float64" or rank * (a.nnode + b.nnode) >= a.nnode * b.nnode:
        whole = ring_covariances(a, range(a.nring), b, range(b.nring), cl, m, dtype)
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
    return max(1, _RING_NUMBERS // (nnode * max(nnode, nell)))


def _buffers(a: Rings, b: Rings, orders: int, width: int) -> list[Buffer]:
    """Describe the sums along the rings of `b`, those sums on the rings of `a`, and their spread."""
    return [
        Buffer("source", (b.nnode, 2 * orders, width), is_padded=True),
        Buffer("mixed", (a.nnode, orders, 2 * width), is_padded=True),
        Buffer("result", (a.size, width)),
    ]


def product_bytes(sky: Sky, item: int) -> int:
    """Count the most that one task of `product_tasks` holds."""
    nnode, size = max(rings.nnode for rings in sky.rings), max(rings.size for rings in sky.rings)
    nell, depth = sky.last_harmonic + 1, max(rings.depth for rings in sky.rings)
    orders = min(nell, _orders_per_step(nnode, nell))
    buffers = [
        each for rings in set(sky.rings) for each in _buffers(rings, rings, orders, _COLUMNS)
    ]
    # Beside them: four doubles' worth of ring covariances, two turned copies of the trig
    # functions, and the columns of M on their way through the sparse noise.
    passing = 32 * orders * nnode * max(nnode, nell)
    passing += item * orders * nnode * _COLUMNS  # and the product with one factor of K
    passing += item * size * (4 * orders * depth + 2 * _COLUMNS)
    return workspace_bytes(buffers, item) + passing
