"""A symmetric matrix on a device, held as its lower triangle.

Each `Segment` has one strip: its whole row of tiles, up to and with the one on the diagonal. Vectors are
dictionaries by field, with axes (value, width), in which an absent field is zero.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ...._core.types import Array
from ...._qml.failures import SingularCovarianceError
from ...._runtime.device import Device, DeviceArray
from ..tiles import Segment

Vectors = dict[int, DeviceArray]


class Triangle:
    """Holds the matrix of one `group` of fields, which starts as zeros."""

    def __init__(self, device: Device, segments: Sequence[Segment], group: list[int]) -> None:
        self.device, self.group = device, group
        self.segments = [segment for segment in segments if segment.field in group]
        ends = [0, *accumulate(segment.size for segment in self.segments)]
        #: The rows of each segment, and those of each field.
        self.rows = [slice(lo, hi) for lo, hi in pairwise(ends)]
        self.rows_of_field = {
            segment.field: slice(rows.stop - segment.within_field.stop, rows.stop)
            for segment, rows in zip(self.segments, self.rows, strict=True)
        }
        self.size = ends[-1]
        self.strips = [device.zeros(rows.stop - rows.start, rows.stop) for rows in self.rows]

    def by_field(self, x: DeviceArray) -> Vectors:
        """Cut vectors over all rows into their fields."""
        return {field: x[rows, :] for field, rows in self.rows_of_field.items()}

    def tile(self, i: int, j: int) -> DeviceArray:
        """Return the tile between two of its segments, for i >= j."""
        return self.strips[i][:, self.rows[j]]

    def columns(self, k: int) -> DeviceArray:
        """Return the whole columns of one of its segments."""
        above = self.strips[k][:, : self.rows[k].start].T
        return self.device.xp.concat([above, *(self.tile(i, k) for i in range(k, len(self.rows)))])

    def times(self, x: Vectors) -> DeviceArray:
        """Return the matrix times some vectors, over all its rows. Other groups' fields do not count."""
        out = self.device.zeros(self.size, next(iter(x.values())).shape[1])
        for field in x.keys() & self.rows_of_field.keys():
            own = self.rows_of_field[field]
            for segment, rows, strip in zip(self.segments, self.rows, self.strips, strict=True):
                if segment.field == field:
                    out[: rows.stop, :] += strip.T @ x[field][segment.within_field, :]
                if (stop := min(rows.start, own.stop)) > own.start:
                    out[rows, :] += strip[:, own.start : stop] @ x[field][: stop - own.start, :]
        return out

    def invert(self, removed: Sequence[Array], done: Callable[[float], None]) -> None:
        """Turn C into M, given each field's Z, and call `done` with the share that is finished.

        This is the sweep of `_runtime.sweep`. With the pivot's row and column cleared, and -L^-T as the
        pivot's own tile of the panel U, a whole step is to add U U^T.
        """
        for strip in self.strips:
            strip *= -1  # the sweep starts from -C
        for k, pivot in enumerate(self.rows):
            panel = self.columns(k)
            matrix = -panel[pivot, :]
            panel[pivot, :] = -self.device.xp.eye(
                matrix.shape[0], dtype=matrix.dtype, device=self.device.place
            )
            panel = self._divided(panel, matrix)
            self.strips[k][...] = 0.0
            for strip in self.strips[k + 1 :]:
                strip[:, pivot] = 0.0
            self._add_square(panel, panel)
            done((k + 1) / len(self.rows))

        z = {field: self.device.put(removed[field]) for field in self.group if removed[field].size}
        if z:
            xp = self.device.xp
            half = xp.concat([self.times({field: each}) for field, each in z.items()], axis=1)
            corner = xp.concat([each.T @ half[self.rows_of_field[f], :] for f, each in z.items()])
            half = self._divided(half, (corner + corner.T) / 2)
            self._add_square(-half, half)

    def _divided(self, x: DeviceArray, matrix: DeviceArray) -> DeviceArray:
        """Return x L^-T, for a `matrix` L L^T.

        The standard has no triangular solve. A product with the inverse would lose two more digits of an
        ill-conditioned covariance, and one step of refinement wins them back.
        """
        xp = self.device.xp
        try:
            root = xp.linalg.cholesky(matrix).T
            inverse = xp.linalg.inv(root)
        except self.device.not_definite:
            raise SingularCovarianceError(self.group) from None
        if not xp.all(xp.isfinite(inverse)):
            raise SingularCovarianceError(self.group)
        out = x @ inverse
        out += (x - out @ root) @ inverse
        return out

    def _add_square(self, left: DeviceArray, right: DeviceArray) -> None:
        """Add left right^T, which must be symmetric."""
        for rows, strip in zip(self.rows, self.strips, strict=True):
            strip += left[rows, :] @ right[: rows.stop, :].T


def times(matrix: Iterable[Triangle], x: Vectors) -> Vectors:
    """Return a matrix that is zero between groups, times some vectors."""
    out: Vectors = {}
    for triangle in matrix:
        if not x.keys().isdisjoint(triangle.group):
            out |= triangle.by_field(triangle.times(x))
    return out


def mixed(mixing: Array, x: Vectors) -> Vectors:
    """Return the combinations of the fields that the rows of `mixing` give."""
    sources = ([b for b in np.flatnonzero(row).tolist() if b in x] for row in mixing)
    return {a: sum(float(mixing[a, b]) * x[b] for b in own) for a, own in enumerate(sources) if own}


def triangle_numbers(segments: Sequence[Segment], group: list[int]) -> int:
    """Count the numbers of a `Triangle`."""
    sizes = [segment.size for segment in segments if segment.field in group]
    return sum(size * end for size, end in zip(sizes, accumulate(sizes), strict=True))
