"""How the Fisher kernel cuts up its work, and the shape of every array that it makes.

The kernel allocates from these shapes, and the planner counts the same ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....._geometry.rings import Rings
from ....._model.bins import multipoles
from ....._runtime.workspace import LINE_BYTES, Buffer, lanes_of, workspace_bytes
from ..gram import Sector
from ..totals import Totals
from .first_side import first_side_sums, leading_slabs
from .gaussians import gaussian_buffer

# This many values of m' are transformed together. It is a multiple of those in a line.
_ORDERS = 48
# Lines are transformed together until they make this many with their columns, to share the tables.
_LINES = 16


@dataclass(frozen=True)
class KernelShapes(Totals):
    """Extends `Totals` with the shapes of the compiled kernel's intermediate arrays."""

    @cached_property
    def table_bytes(self) -> int:
        """This counts the tables of the second side, in the precision of the matrix."""
        every = {(s.rings, s.beam.tobytes()) for s in self.sectors}
        parts = [multipoles(self.bands), *self.outer]
        return sum(transform_bytes(rings, ell, self.dtype) for rings, _ in every for ell in parts)

    def slab_numbers(self, modes: int) -> int:
        """Return the size of the buffer that holds Y M for any slab of up to `modes` modes."""
        every = leading_slabs(self.bands, modes, lanes_of(self.dtype))
        return max(slab.modes for slab in every) * self.numbers_per_mode

    @property
    def lines_per_call(self) -> int:
        """This many lines of Y M are transformed together."""
        return -(-_LINES // self.width)

    def chunks(self, m: range) -> list[range]:
        """Cut some values of m' into chunks, which are transformed apart."""
        return [m[first : first + _ORDERS] for first in range(0, len(m), _ORDERS)]

    def sums(self, sector: Sector, m: range, dtype: str) -> Buffer:
        """Describe one line of Y M, summed along rings: (mu', node, lane)."""
        return Buffer("sums", (2 * len(m), sector.rings.distinct_nodes | 1, lanes_of(dtype)))

    def transformed(self, i: int, m: range, span: range, lines: int, dtype: str) -> Buffer:
        """Describe H for bundle i, with axes (ell', line, column, mu', lane)."""
        shape = (len(span), lines, self.bundles[i].width, 2 * len(m) + 1, lanes_of(dtype))
        return Buffer(("transformed", i), shape, is_padded=True)

    def gram(self, place: int, rows: int, lines: int) -> Buffer:
        """Describe one of the `products`, with axes (ell' or band or Gaussian, line, column, column)."""
        widths = (self.bundles[i].width for i in self.products[place])
        return Buffer(("gram", place), (rows, lines, *widths))

    def values(self, rows: int, lines: int) -> Buffer:
        """Describe the entries that are read from those."""
        return Buffer("values", (rows, lines, self.nentry))

    def packed(self, i: int, j: int, lines: int) -> Buffer:
        """Describe Y M of a sector in the precision of the windows: (line, column, value, lane)."""
        sector = self.bundles[i].sectors[j]
        columns = sector.width if self.ngaussian else sector.count
        return Buffer(("packed", i, j), (lines, columns, sector.length, lanes_of(self.outer_dtype)))

    def thread_bytes(self, modes: int, tile: int) -> int:
        """Count the most that one thread holds, for slabs of `modes` modes and tiles of side `tile`."""
        lanes = lanes_of(self.dtype)
        lines = max(len(slab.m) for slab in leading_slabs(self.bands, modes, lanes))
        buffers = [
            first_side_sums(s.rings, lines, tile + s.rings.longest, self.dtype)
            for s in self.sectors
        ]
        # Entries are copied out of a product, and twice more on their way to the total.
        item, nodes = LINE_BYTES // lanes, max(sector.rings.nnode for sector in self.sectors)
        copies = 2 * item * max(self._inner_rows, len(self.bands)) * self.nentry
        factors = 3 * LINE_BYTES * len(multipoles(self.bands)) * nodes
        return workspace_bytes([*buffers, *self._buffers()], item) + copies + factors

    @property
    def _inner_rows(self) -> int:
        return len(self.bands if self.window is None else multipoles(self.bands))

    def _buffers(self) -> Iterator[Buffer]:
        """Yield the largest buffers of the second side, with their lines in the precision of the matrix."""
        lines, lanes = self.lines_per_call, lanes_of(self.dtype)
        top = self.bands.lmax + 1 if self.window is None else self.window.stop
        m = range(min(_ORDERS, top))
        for rows, count in ((self._inner_rows, lines), (self.nsecond, 1)):
            yield self.values(rows, count)
            yield from (self.gram(place, rows, count) for place in range(len(self.products)))
        for i, bundle in enumerate(self.bundles):
            longest = max([multipoles(self.bands), *self.outer], key=len)
            yield self.transformed(i, m, longest, lines, self.dtype)
            for j, sector in enumerate(bundle.sectors):
                yield self.sums(sector, m, self.dtype)
                if self.outer or self.ngaussian:
                    packed = self.packed(i, j, lines)
                    yield packed._replace(shape=(*packed.shape[:-1], lanes))
                if self.ngaussian:
                    yield gaussian_buffer(sector, lines, self.dtype)


def transform_bytes(rings: Rings, ell: range, dtype: str) -> int:
    """Count the tables of a `LineTransform`."""
    return rings.ncomp * ell.stop * len(ell) * rings.distinct_nodes * np.dtype(dtype).itemsize
