"""The second side of the Fisher kernel: from some lines of Y M to H = Y M Y^T, and its Gram products.

H is made for some m' at a time, and is dropped once it has been multiplied.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._runtime import blas
from ..._runtime.lines.blocks import Blocks
from ..._runtime.lines.lane_products import add_over_lanes
from ..._runtime.workspace import Workspace
from .kernel_shapes import KernelShapes
from .line_transform import LineTransform

# From this many columns on both sides, a Gram product repays the copies that BLAS makes.
_WIDE = 192


class PartOfH(NamedTuple):
    """A part of H holds some m' and ell' of the second side."""

    m: range
    ell: range
    #: By bundle, with axes (ell', line, column, mu', lane). Where m' exceeds ell', it is not set.
    values: list[Array]


class SecondSide:
    """Transforms lines of Y M to the multipoles `ell`, in some precision."""

    def __init__(self, shapes: KernelShapes, ell: range, dtype: str) -> None:
        self._shapes, self._ell, self._dtype = shapes, ell, dtype
        every = {sector.rings for sector in shapes.sectors}
        self._transforms = {rings: LineTransform(rings, ell, dtype) for rings in every}

    def parts(
        self, space: Workspace, sides: list[list[Array]], own: range | None = None
    ) -> Iterator[PartOfH]:
        """Yield H in parts, each of which lasts until the next is made.

        `sides` holds Y M by bundle and sector, with axes (line, place, value, lane). Given the lines' `own`
        values of m, the m' end with those, which are scaled so that their products count half.
        """
        shapes, dtype, stop = self._shapes, self._dtype, self._ell.stop
        halved, last = (stop, stop) if own is None else (own.start, min(own.stop, stop))
        for m in shapes.chunks(range(last)):
            part = PartOfH(m, range(max(self._ell.start, m.start), stop), [])
            for i, bundle in enumerate(shapes.bundles):
                h = space.take(shapes.transformed(i, m, part.ell, len(sides[0][0]), dtype), dtype)
                for sector, side in zip(bundle.sectors, sides[i], strict=True):
                    self._transforms[sector.rings](
                        side[:, : sector.count],
                        m,
                        halved,
                        space.take(shapes.sums(sector, m, dtype), dtype),
                        h[:, :, sector.columns],
                    )
                part.values.append(h)
            yield part
            # A view would keep its buffer alive beside a larger one that replaces it.
            part.values.clear()
            del h


def add_gram(
    part: PartOfH,
    left: int,
    right: int,
    out: Array,
    rows: tuple[int, ...],
    weights: tuple[float, ...],
) -> None:
    """Add the Gram product of two bundles to `out` (row, line, column, column).

    `rows` and `weights` say, for each ell' from 0, where its product goes and what multiplies it. The
    product of a bundle with itself is found only on and above the diagonal.
    """
    a, b, span = part.values[left], part.values[right], slice(part.ell.start, part.ell.stop)
    if min(a.shape[2], b.shape[2]) < _WIDE:
        blocks = _gram_blocks(part.m, part.ell, a.shape[2], rows[span], weights[span])
        add_over_lanes(blocks, a, b, out, upper=left == right)
        return
    for place, line in np.ndindex(a.shape[:2]):
        ell = part.ell[place]
        terms = slice(2 * min(len(part.m), ell + 1 - part.m.start))
        x, y = (each[place, line, :, terms].reshape(each.shape[2], -1) for each in (a, b))
        if left == right:
            blas.add_square(out[rows[ell], line], weights[ell], x, upper=True)
        else:
            blas.add_product(out[rows[ell], line], weights[ell], x, y.T)


@lru_cache(maxsize=4096)
def _gram_blocks(
    m: range, ell: range, width: int, rows: tuple[int, ...], weights: tuple[float, ...]
) -> Blocks:
    place = np.arange(len(ell))
    terms = 0, 2 * np.minimum(len(m), ell.start + place + 1 - m.start)
    return Blocks((place, place), rows, (0, width), terms, weights)
