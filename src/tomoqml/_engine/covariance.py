"""Tiles of the pixel covariance, from one kernel per pair of rings and one product per ring."""

import numpy as np

from .._sphere.rings import Rings, turned
from .._types import Array
from .problem import Covariance, Sky
from .tasks import Key, Task
from .threads import workspace
from .tiles import Segment


def tile_task(
    key: Key,
    sky: Sky,
    covariance: Covariance,
    rows: Segment,
    columns: Segment,
    sign: int,
    dtype: str,
) -> Task:
    """The task that stores `sign` times one block of the covariance; rows.field >= columns.field."""
    a, b = rows.field, columns.field
    local = covariance.local[rows.values, columns.values].tocoo()
    factor, dense = covariance.dense.get((a, b), (0.0, None))
    arguments = (
        (sky.rings[a], rows),
        (sky.rings[b], columns),
        sign * covariance.cl[sky.components[a], sky.components[b]],
        (local.row, local.col, sign * local.data),
        (sign * factor, None if dense is None else dense[rows.own, columns.own]),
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
    present = np.flatnonzero(cl.any(axis=(0, 1)))
    if present.size:
        _isotropic(out, *rows, *columns, cl[..., : present[-1] + 1])
    else:
        out.fill(0)
    out[local[0], local[1]] += local[2]
    if dense[1] is not None:
        out += dense[0] * dense[1]


def _isotropic(out: Array, a: Rings, rows: Segment, b: Rings, columns: Segment, cl: Array) -> None:
    """out[p, q] = sum over mu of trig[mu, p] K[m, ring(p), ring(q)] trig[mu, q].

    K is the sum over ell of C_ell times two Legendre tables. Where just one of the two components
    is a B mode, cosines pair with sines, and that kernel is kept apart.
    """
    nell, dtype = cl.shape[2], out.dtype.name
    kernels: dict[bool, Array] = {}
    for i, j in zip(*np.nonzero(cl.any(axis=2)), strict=True):
        left = a.tables[i][:nell, :nell, rows.rings.start : rows.rings.stop] * cl[i, j, :, None]
        right = b.tables[j][:nell, :nell, columns.rings.start : columns.rings.stop]
        kernel = left.transpose(0, 2, 1) @ right
        kernels[i != j] = kernels.get(i != j, 0) + (-kernel if i > j else kernel)

    row_trig = a.variant(None, dtype).trig[: 2 * nell]
    trig = np.ascontiguousarray(b.variant(None, dtype).trig[: 2 * nell, columns.own])
    trig = trig.reshape(nell, 2, -1)
    terms = [
        (np.where(np.abs(k) < 1e-25, 0, k).astype(dtype), turned(trig) if odd else trig)
        for odd, k in kernels.items()
    ]
    counts = np.diff(b.bounds[columns.rings.start : columns.rings.stop + 1])
    with workspace() as space:
        weighted = space.array("weighted", trig.shape, dtype)
        for place, ring in enumerate(rows.rings):
            for term, (kernel, waves) in enumerate(terms):
                spread = np.repeat(kernel[:, place, None], counts, axis=2)
                if term:
                    weighted += spread * waves
                else:
                    np.multiply(spread, waves, out=weighted)
            lo, hi = a.bounds[ring : ring + 2]
            target = out[lo - rows.own.start : hi - rows.own.start]
            np.matmul(row_trig[:, lo:hi].T, weighted.reshape(2 * nell, -1), out=target)
