"""Symmetric matrices over data vectors, held as the lower triangle of tiles of whole rings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.groups import Groups
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Runner, Task


class Segment(NamedTuple):
    """Consecutive rings of one field: the rows, or the columns, of a tile."""

    field: int
    rings: range
    #: Its values within the field.
    own: slice
    #: Its values within the data vector.
    values: slice

    @property
    def size(self) -> int:
        return int(self.own.stop - self.own.start)


def segments_at(sky: Sky, cuts: Sequence[Sequence[int]]) -> list[Segment]:
    """The segments between each field's `cuts`, which count rings."""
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


@dataclass(frozen=True)
class TiledMatrix:
    """A symmetric matrix in a runner's store. It is zero between groups, and no tile is kept there."""

    name: str
    segments: list[Segment]
    groups: Groups
    dtype: str

    def indices(self, fields: Sequence[int]) -> list[int]:
        """The segments of some fields."""
        return [i for i, segment in enumerate(self.segments) if segment.field in fields]

    def key(self, i: int, j: int) -> Key:
        """The tile that holds block (i, j), or its transpose if i < j."""
        return Key(self.name, max(i, j), min(i, j))

    def tiles(self) -> Iterator[Key]:
        """Every stored tile."""
        for group in self.groups:
            indices = self.indices(group)
            for count, i in enumerate(indices, 1):
                yield from (self.key(i, j) for j in indices[:count])

    def shape(self, key: Key) -> tuple[int, int]:
        """The shape of a tile."""
        return self.segments[key.row].size, self.segments[key.column].size

    def times(self, runner: Runner, x: Array) -> Array:
        """The matrix times `x`, which has axes (value, width)."""
        scale = np.abs(x).max(axis=0)
        scale = np.exp2(np.ceil(np.log2(np.where(scale > 0, scale, 1))))
        parts = [(x[segment.values] / scale).astype(self.dtype) for segment in self.segments]
        keys = list(self.tiles())
        tasks = (
            Task(key, _both_ways, (key, parts[key.column], parts[key.row], key.row == key.column))
            for key in keys
        )
        out = np.zeros(x.shape)
        for key, (lower, upper) in zip(keys, runner.stream(tasks), strict=True):
            out[self.segments[key.row].values] += lower
            if upper is not None:
                out[self.segments[key.column].values] += upper
        out *= scale
        return out


def _both_ways(
    tile: Array, right: Array, left: Array, diagonal: bool
) -> tuple[Array, Array | None]:
    return tile @ right, None if diagonal else tile.T @ left
