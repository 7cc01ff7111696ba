"""Covariances as triangles on a device, and the sandwich M C M (appendix A of the paper)."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._geometry.ring_covariance import RingCovariance
from ...._qml.covariance import Covariance
from ...._qml.terms import SparseMatrix, Submatrix
from ...._runtime.device import Device, DeviceArray
from ..tiles import Segment, by_fields
from .model import DeviceSky
from .triangle import Triangle, times


def written_out(
    model: DeviceSky,
    covariance: Covariance,
    segments: Sequence[Segment],
    group: list[int],
) -> Triangle:
    """Return a covariance within one group of fields."""
    out, between = Triangle(model.device, segments, group), by_fields(model.sky, covariance)
    for segment, rows, strip in zip(out.segments, out.rows, out.strips, strict=True):
        for field, columns in out.rows_of_field.items():
            if field > segment.field:
                break
            own = slice(columns.start, min(columns.stop, rows.stop))
            # The rings come last, so that the device works on them while the host finds the next parts.
            for matrix in reversed(between(segment.field, field)):
                part = matrix.part(segment.within_field, slice(0, own.stop - own.start))
                _add(model, strip, own, part)
    return out


def _add(model: DeviceSky, strip: DeviceArray, columns: slice, part: Submatrix) -> None:
    """Add a matrix to some columns of a strip."""
    if isinstance(part, RingCovariance):
        strip[:, columns] += model.rings(part.a).covariance(model.rings(part.b), part)
    elif isinstance(part, SparseMatrix):
        _add_sparse(model.device, strip, columns.start, part)
    else:
        matrix = np.empty((strip.shape[0], columns.stop - columns.start))
        part.write(matrix, 1.0, adds=False)
        strip[:, columns] += model.device.put(matrix)


def _add_sparse(device: Device, strip: DeviceArray, first: int, part: SparseMatrix) -> None:
    """Add a sparse matrix from some `first` column on.

    The standard cannot assign to a list of places, so each place looks itself up among the entries.
    """
    xp, entries = device.xp, part.matrix.tocsr().sorted_indices().tocoo()
    if not entries.nnz:
        return
    lo, hi = int(entries.col.min()), int(entries.col.max()) + 1
    size = strip.shape[0] * (hi - lo)
    places = device.put(np.append(entries.row.astype(int) * (hi - lo) + (entries.col - lo), size))
    values = device.put(np.append(entries.data.astype(float), 0))
    every = xp.arange(size, dtype=places.dtype, device=device.place)
    found = xp.searchsorted(places, every)
    dense = xp.where(xp.take(places, found) == every, xp.take(values, found), values[-1])
    strip[:, first + lo : first + hi] += xp.reshape(dense, (-1, hi - lo))


def sandwich(
    weights: Sequence[Triangle], truth: Triangle, done: Callable[[float], None]
) -> tuple[Triangle, list[float]]:
    """Return M C M within the group of the covariance `truth`, with tr(M C) and tr(M C M C)."""
    device, xp = truth.device, truth.device.xp
    out, traces = Triangle(device, truth.segments, truth.group), [0.0, 0.0]
    own = [each for each in weights if each.group[0] in truth.group]
    places = [(each, k) for each in own for k in range(len(each.segments))]
    for count, (triangle, k) in enumerate(places, 1):
        i = truth.segments.index(triangle.segments[k])
        half = truth.times(triangle.by_field(triangle.columns(k)))
        whole = times(own, truth.by_field(half))
        columns = xp.concat([whole.pop(field) for field in truth.group])
        out.strips[i][...] = columns[: out.rows[i].stop, :].T
        traces[0] += float(xp.linalg.trace(half[truth.rows[i], :]))
        traces[1] += float(xp.sum(columns * truth.columns(i)))
        del half, columns
        done(count / len(places))
    return out, traces
