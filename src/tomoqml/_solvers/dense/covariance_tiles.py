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
from ..._geometry.rings import Rings, turned
from ..._qml.covariance import Between, Covariance
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Task
from ..._runtime.workspace import workspace
from .tiles import Segment, longest_segment

# The rows' rings are taken a few at a time, so that K has about this many numbers, and K times trig these.
_RING_NUMBERS = 2**22
_WEIGHTED_NUMBERS = 2**22
# This many values of m share one product for K, at the price of some zeros.
_ORDERS = 16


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
        _isotropic(out, *rows, *columns, trimmed(cl))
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


def _isotropic(out: Array, a: Rings, rows: Segment, b: Rings, columns: Segment, cl: Array) -> None:
    """Set a tile to the isotropic term. Of one that is symmetric, only the lower part is computed."""
    nell, dtype = cl.shape[2], out.dtype.name
    is_symmetric = a is b and rows.rings == columns.rings and np.array_equal(cl, cl.swapaxes(0, 1))
    row_trig = a.factored(dtype).trig[:, : 2 * nell, rows.within_field]
    trig = b.factored(dtype).trig[:, : 2 * nell, columns.within_field].reshape(b.depth, nell, 2, -1)
    waves = {False: trig} | ({True: turned(trig)} if _has_odd_terms(cl) else {})
    down, across = (
        np.array(rings.bounds[own.rings.start : own.rings.stop + 1]) - own.within_field.start
        for rings, own in ((a, rows), (b, columns))
    )
    outer, inner = _steps(a.depth, nell, b.depth * len(columns.rings), columns.size)
    for some in _cut(range(len(rows.rings)), outer):
        own = rows.rings[some.start : some.stop]
        reach = columns.rings[: some.stop] if is_symmetric else columns.rings
        between_rings = ring_covariances(a, own, b, reach, cl, range(nell), dtype)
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
    """Do the same with small matrix products, which sum over the nodes of each ring."""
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


def fill_bytes(sky: Sky, tile: int, item: int) -> tuple[int, int]:
    """Count what `_isotropic` leaves in a thread's workspace, and what else it holds."""
    nell, depth = sky.last_harmonic + 1, max(rings.depth for rings in sky.rings)
    columns = max(min(rings.size, longest_segment(rings.nside, tile)) for rings in sky.rings)
    nring, one_ring = max(rings.nring for rings in sky.rings), 2 * nell * depth * columns
    weighted = min(max(_WEIGHTED_NUMBERS, one_ring), nring * one_ring)
    nodes = depth * min(nring, columns)
    covariances = min(max(_RING_NUMBERS, nell * depth * nodes), nell * nodes**2)
    # K has an odd part only for spin 2, and so has trig. The rest is a part of K while it is made.
    parts = max(rings.ncomp for rings in sky.rings)
    passing = item * (parts * covariances + 2 * (parts - 1) * one_ring + parts * weighted)
    return item * weighted, passing + 8 * _ORDERS * (2 * nell * nodes + 2 * covariances // nell)
