"""Symmetric matrices over data vectors, such as C and M, held as the lower triangle of tiles of whole rings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.covariance import Covariance, write_sum
from ..._qml.problem import Problem
from ..._qml.sky import Groups, Sky
from ..._qml.terms import Submatrix
from ..._runtime.tasks import Key, Runner, Task


class Segment(NamedTuple):
    """A segment is some consecutive rings of one field: the rows, or the columns, of a tile."""

    field: int
    rings: range
    #: Its values within the field.
    within_field: slice
    #: Its values within the data vector.
    values: slice

    @property
    def size(self) -> int:
        """This is the number of its values."""
        return int(self.within_field.stop - self.within_field.start)


def segments_at(sky: Sky, cuts: Sequence[Sequence[int]]) -> list[Segment]:
    """Return the segments between each field's `cuts`, which count rings."""
    segments = []
    for field, (rings, values) in enumerate(zip(sky.rings, sky.values, strict=True)):
        for first, stop in zip(cuts[field], cuts[field][1:], strict=False):
            lo, hi = rings.bounds[first], rings.bounds[stop]
            place = slice(values.start + lo, values.start + hi)
            segments.append(Segment(field, range(first, stop), slice(lo, hi), place))
    return segments


def split(sky: Sky, size: int) -> list[Segment]:
    """Cut every field into nearly equal segments of about `size` values or fewer."""
    cuts = []
    for rings in sky.rings:
        even = np.linspace(0, rings.size, -(-rings.size // size) + 1)
        cuts.append(np.unique(np.abs(even[:, None] - rings.bounds).argmin(axis=1)).tolist())
    return segments_at(sky, cuts)


def tiled_numbers(size: int, tile: int) -> int:
    """Count the numbers in the tiles of one group: its lower triangle, with whole diagonal tiles."""
    return size * (size + min(tile, size)) // 2


@dataclass(frozen=True)
class TiledMatrix:
    """Names a symmetric matrix in a runner's store. It is zero between groups, and has no tiles there."""

    name: str
    segments: list[Segment]
    groups: Groups
    dtype: str

    def indices(self, fields: Sequence[int]) -> list[int]:
        """Return the places of the segments of some fields."""
        return [i for i, segment in enumerate(self.segments) if segment.field in fields]

    def key(self, i: int, j: int) -> Key:
        """Return the key of tile (i, j), which is stored as its transpose if i < j."""
        return Key(self.name, max(i, j), min(i, j))

    def tiles(self) -> Iterator[Key]:
        """Yield the key of every stored tile."""
        for group in self.groups:
            indices = self.indices(group)
            for count, i in enumerate(indices, 1):
                yield from (self.key(i, j) for j in indices[:count])

    def shape(self, key: Key) -> tuple[int, int]:
        """Return the shape of a tile."""
        return self.segments[key.row].size, self.segments[key.column].size

    def times(self, runner: Runner, x: Array) -> Array:
        """Return the matrix times `x`, which has axes (value, width).

        Each vector is scaled by a power of two, so that single precision holds it in any units.
        Segments in which all vectors are zero take no work.
        """
        scale = np.abs(x).max(axis=0)
        scale = np.exp2(np.ceil(np.log2(np.where(scale > 0, scale, 1))))
        parts = [(x[segment.values] / scale).astype(self.dtype) for segment in self.segments]
        live = [part if part.any() else None for part in parts]
        keys = [k for k in self.tiles() if live[k.row] is not None or live[k.column] is not None]
        tasks = (
            Task(k, _both_ways, (k, live[k.column], None if k.row == k.column else live[k.row]))
            for k in keys
        )
        out = np.zeros(x.shape)
        for key, (lower, upper) in zip(keys, runner.stream(tasks), strict=True):
            if lower is not None:
                out[self.segments[key.row].values] += lower
            if upper is not None:
                out[self.segments[key.column].values] += upper
        out *= scale
        return out


def _both_ways(
    tile: Array, right: Array | None, left: Array | None
) -> tuple[Array | None, Array | None]:
    return None if right is None else tile @ right, None if left is None else tile.T @ left


def by_fields(sky: Sky, covariance: Covariance) -> Callable[[int, int], list[Submatrix]]:
    """Return `covariance.between` as a function that remembers enough for one row of tiles."""
    return lru_cache(sky.nfield)(partial(covariance.between, sky))


def covariance_task(
    matrix: TiledMatrix, key: Key, between: Callable[[int, int], list[Submatrix]], sign: int
) -> Task:
    """Return the task that stores `sign` times a tile of the covariance `between` fields, cut like a `matrix`."""
    rows, columns = matrix.segments[key.row], matrix.segments[key.column]
    whole = between(rows.field, columns.field)
    parts = [each.part(rows.within_field, columns.within_field) for each in whole]
    return Task(key, write_sum, (parts, sign), matrix.shape(key), matrix.dtype)


@dataclass(frozen=True)
class TiledWeights:
    """Holds the matrix M of a problem, wherever its tiles are."""

    problem: Problem
    matrix: TiledMatrix
    runner: Runner

    def times(self, x: Array) -> Array:
        """Return M x, for `x` with axes (value, width) in the solver's fields."""
        return self.matrix.times(self.runner, x)
