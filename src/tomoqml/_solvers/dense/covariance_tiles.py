"""The covariance as tiles.

Its isotropic part has the same value for all pixels of two rings at one difference in longitude:

    C[p, q] = sum over mu of trig[mu, p] K[m, ring(p), ring(q)] trig[mu, q],

where K is the sum over ell of C_ell times the two rings' Legendre functions. For rings with several
nodes, the sum also runs over the nodes on both sides.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ..._core.types import Array
from ..._qml.covariance import Between, Covariance
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Task
from ..._runtime.workspace import workspace
from ..._sphere.rings import Rings, turned
from .tiles import Segment, longest_segment

# Rings with several nodes are taken a few at a time, so that K times trig has about this many numbers.
_WEIGHTED_NUMBERS = 2**22


def by_fields(sky: Sky, covariance: Covariance) -> Callable[[int, int], Between]:
    """Return `covariance.between` as a function that remembers enough for one row of tiles."""
    return lru_cache(sky.nfield)(partial(covariance.between, sky))


def tile_task(
    key: Key,
    sky: Sky,
    between: Callable[[int, int], Between],
    rows: Segment,
    columns: Segment,
    sign: int,
    dtype: str,
) -> Task:
    """Return the task that stores `sign` times one tile of the covariance `between` fields."""
    a, b = rows.field, columns.field
    cl, near, (factor, dense) = between(a, b)
    local = near[rows.within_field, columns.within_field].tocoo()
    arguments = (
        (sky.rings[a], rows),
        (sky.rings[b], columns),
        sign * cl,
        (local.row, local.col, sign * local.data),
        (sign * factor, None if dense is None else dense[rows.within_field, columns.within_field]),
    )
    return Task(key, _fill, arguments, (rows.size, columns.size), dtype)


def _fill(
    out: Array,
    rows: tuple[Rings, Segment],
    columns: tuple[Rings, Segment],
    cl: Array,
    local: tuple[Array, Array, Array],
    dense: tuple[float, Array | None],
) -> None:
    if cl.any():
        has_one_node = rows[0].depth == columns[0].depth == 1
        (_isotropic if has_one_node else _isotropic_by_nodes)(out, *rows, *columns, trimmed(cl))
    else:
        out.fill(0)
    out[local[0], local[1]] += local[2]
    if dense[1] is not None:
        out += dense[0] * dense[1]


def trimmed(cl: Array) -> Array:
    """Return spectra without the zeros at their end."""
    return cl[..., : np.flatnonzero(cl.any(axis=(0, 1))).max(initial=-1) + 1]


def ring_covariances(
    a: Rings, rows: range, b: Rings, columns: range, cl: Array, m: range, dtype: str
) -> dict[bool, Array]:
    """Return K between some rings of two fields, with axes (m, node, node).

    Where just one of the two components is a B mode, cosines pair with sines. That part is kept
    apart, under the key True.
    """
    modes = slice(m.start, m.stop), slice(m.start, cl.shape[2])
    between_rings: dict[bool, Array] = {}
    for i, j in zip(*np.nonzero(cl.any(axis=2)), strict=True):
        left = a.tables[i][*modes, a.nodes_of(rows)] * cl[i, j, m.start :, None]
        covariances = left.transpose(0, 2, 1) @ b.tables[j][*modes, b.nodes_of(columns)]
        between_rings[i != j] = between_rings.get(i != j, 0) + (
            -covariances if i > j else covariances
        )
    return {
        odd: np.where(np.abs(k) < 1e-25, 0, k).astype(dtype) for odd, k in between_rings.items()
    }


def _isotropic(out: Array, a: Rings, rows: Segment, b: Rings, columns: Segment, cl: Array) -> None:
    nell, dtype = cl.shape[2], out.dtype.name
    between_rings = ring_covariances(a, rows.rings, b, columns.rings, cl, range(nell), dtype)
    row_trig = a.factored(dtype).trig[0, : 2 * nell]
    trig = np.ascontiguousarray(b.factored(dtype).trig[0, : 2 * nell, columns.within_field])
    trig = trig.reshape(nell, 2, -1)
    terms = [
        (covariances, turned(trig) if odd else trig) for odd, covariances in between_rings.items()
    ]
    counts = np.diff(b.bounds[columns.rings.start : columns.rings.stop + 1])
    with workspace() as space:
        weighted = space.array("weighted", trig.shape, dtype)
        for place, ring in enumerate(rows.rings):
            for term, (covariances, waves) in enumerate(terms):
                by_pixel = np.repeat(covariances[:, place, None], counts, axis=2)
                if term:
                    weighted += by_pixel * waves
                else:
                    np.multiply(by_pixel, waves, out=weighted)
            lo, hi = a.bounds[ring : ring + 2]
            target = out[lo - rows.within_field.start : hi - rows.within_field.start]
            np.matmul(row_trig[:, lo:hi].T, weighted.reshape(2 * nell, -1), out=target)


def _isotropic_by_nodes(
    out: Array, a: Rings, rows: Segment, b: Rings, columns: Segment, cl: Array
) -> None:
    """Do the work of `_isotropic` with small matrix products, which sum over the nodes of a ring."""
    nell, dtype = cl.shape[2], out.dtype.name
    row_trig = a.factored(dtype).trig[:, : 2 * nell]
    trig = b.factored(dtype).trig[:, : 2 * nell, columns.within_field]
    trig = trig.reshape(b.depth, nell, 2, -1)
    waves = {False: trig, True: turned(trig)}
    bounds = np.array(b.bounds[columns.rings.start : columns.rings.stop + 1])
    step = max(1, _WEIGHTED_NUMBERS // (2 * nell * a.depth * max(columns.size, b.nnode)))
    for first in range(0, len(rows.rings), step):
        rings = rows.rings[first : first + step]
        between_rings = ring_covariances(a, rings, b, columns.rings, cl, range(nell), dtype)
        with workspace() as space:
            weighted = space.array("weighted", (a.depth * len(rings), *trig.shape[1:]), dtype)
            for place, (lo, hi) in enumerate(pairwise(bounds - bounds[0])):
                nodes = b.nodes_of(range(place, place + 1))
                target = weighted[..., lo:hi].transpose(1, 2, 0, 3)
                for term, (odd, covariances) in enumerate(between_rings.items()):
                    factors = (
                        covariances[:, None, :, nodes],
                        waves[odd][..., lo:hi].transpose(1, 2, 0, 3),
                    )
                    if term:
                        target += np.matmul(*factors)
                    else:
                        np.matmul(*factors, out=target)
            for ring, of_ring in zip(rings, np.split(weighted, len(rings)), strict=True):
                lo, hi = a.bounds[ring : ring + 2]
                np.matmul(
                    row_trig[..., lo:hi].reshape(-1, hi - lo).T,
                    of_ring.reshape(-1, columns.size),
                    out=out[lo - rows.within_field.start : hi - rows.within_field.start],
                )


def fill_bytes(sky: Sky, tile: int, item: int) -> tuple[int, int]:
    """Count what `_isotropic_by_nodes` leaves in a thread's workspace, and what else it holds.

    Both are zero where every ring has one node, as the buffers of `_isotropic` are small.
    """
    nell, depth = sky.last_harmonic + 1, max(rings.depth for rings in sky.rings)
    if depth == 1:
        return 0, 0
    columns = max(min(rings.size, longest_segment(rings.nside, tile)) for rings in sky.rings)
    nring, one_ring = max(rings.nring for rings in sky.rings), 2 * nell * depth * columns
    weighted = min(max(_WEIGHTED_NUMBERS, one_ring), nring * one_ring)
    # K has one number for each node where that buffer has two for each pixel. It is held up to
    # six times in double precision while it is made, and the trig functions are held twice.
    nodes_per_pixel = max(rings.nnode / rings.size for rings in sky.rings)
    covariances = int(weighted * min(nodes_per_pixel, 1) / 2)
    return item * weighted, 6 * 8 * covariances + 2 * item * one_ring
