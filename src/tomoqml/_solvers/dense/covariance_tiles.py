"""The pixel covariance as tiles, from one kernel per pair of rings.

Its isotropic part is C[p, q] = sum over mu of trig[mu, p] K[m, ring(p), ring(q)] trig[mu, q].
"""

import numpy as np

from ..._core.types import Array
from ..._qml.covariance import Covariance
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Task
from ..._runtime.threads import workspace
from ..._sphere.rings import Rings, turned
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
    if cl.any():
        _isotropic(out, *rows, *columns, trimmed(cl))
    else:
        out.fill(0)
    out[local[0], local[1]] += local[2]
    if dense[1] is not None:
        out += dense[0] * dense[1]


def trimmed(cl: Array) -> Array:
    """Spectra without the zeros at their end."""
    return cl[..., : np.flatnonzero(cl.any(axis=(0, 1))).max(initial=-1) + 1]


def ring_kernels(
    a: Rings, rows: range, b: Rings, columns: range, cl: Array, m: range, dtype: str
) -> dict[bool, Array]:
    """K with axes (m, ring, ring): the sum over ell of C_ell times two Legendre tables.

    Where just one of the two components is a B mode, cosines pair with sines. That kernel is kept
    apart, under True.
    """
    modes = slice(m.start, m.stop), slice(m.start, cl.shape[2])
    kernels: dict[bool, Array] = {}
    for i, j in zip(*np.nonzero(cl.any(axis=2)), strict=True):
        left = a.tables[i][*modes, rows.start : rows.stop] * cl[i, j, m.start :, None]
        kernel = left.transpose(0, 2, 1) @ b.tables[j][*modes, columns.start : columns.stop]
        kernels[i != j] = kernels.get(i != j, 0) + (-kernel if i > j else kernel)
    return {odd: np.where(np.abs(k) < 1e-25, 0, k).astype(dtype) for odd, k in kernels.items()}


def _isotropic(out: Array, a: Rings, rows: Segment, b: Rings, columns: Segment, cl: Array) -> None:
    nell, dtype = cl.shape[2], out.dtype.name
    kernels = ring_kernels(a, rows.rings, b, columns.rings, cl, range(nell), dtype)
    row_trig = a.factored(dtype).trig[: 2 * nell]
    trig = np.ascontiguousarray(b.factored(dtype).trig[: 2 * nell, columns.own])
    trig = trig.reshape(nell, 2, -1)
    terms = [(kernel, turned(trig) if odd else trig) for odd, kernel in kernels.items()]
    counts = np.diff(b.bounds[columns.rings.start : columns.rings.stop + 1])
    with workspace() as space:
        weighted = space.array("weighted", trig.shape, dtype)
        for place, ring in enumerate(rows.rings):
            for term, (kernel, waves) in enumerate(terms):
                by_pixel = np.repeat(kernel[:, place, None], counts, axis=2)
                if term:
                    weighted += by_pixel * waves
                else:
                    np.multiply(by_pixel, waves, out=weighted)
            lo, hi = a.bounds[ring : ring + 2]
            target = out[lo - rows.own.start : hi - rows.own.start]
            np.matmul(row_trig[:, lo:hi].T, weighted.reshape(2 * nell, -1), out=target)
