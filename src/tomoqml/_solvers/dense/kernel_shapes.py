"""How the Fisher kernel cuts up its work, and the shape of every array that it makes.

The kernel allocates from these shapes, and the planner counts the same ones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from ..._qml.bands import Bands
from ..._runtime.workspace import Buffer, workspace_bytes
from .bump_products import bump_bytes
from .gram import Bundle, GramColumns, Sector
from .slabs import first_side_sums, leading_slabs
from .tiles import longest_segment

# Numbers in the part of H that one call of the second transform makes.
_TRANSFORMED = 2**23
# A run of multipoles is at most this long. Its columns number at most this times the top ell, as
# only a large job repays the first touch of wide buffers.
_RUN = 8
_RUN_WIDTH = 1.25
# Numbers in the Gram products that are held before their entries are read.
_PRODUCTS = 2**17


@dataclass(frozen=True)
class KernelShapes:
    """Gives the shapes for some bundles of columns. `nmu` counts the modes of each ell in one call."""

    bundles: list[Bundle]
    #: The number of pairs of pairs that are summed.
    nentry: int
    bands: Bands
    #: With windows, the multipoles ell' that the total keeps apart. Without, it keeps bands.
    window: range | None
    #: With windows, the number of bumps that follow those multipoles.
    nbump: int

    @classmethod
    def of(cls, columns: GramColumns, windows: bool) -> Self:
        """Return the shapes of a pass over the given columns."""
        problem = columns.problem
        nentry = sum(columns.block_size(*block) ** 2 for block in columns.blocks)
        window = range(problem.deprojection.below, problem.sky.last_harmonic + 1)
        nbump = problem.sky.nbump if windows else 0
        return cls(columns.bundles, nentry, problem.bands, window if windows else None, nbump)

    @cached_property
    def width(self) -> int:
        """This is the number of columns of all bundles."""
        return sum(bundle.width for bundle in self.bundles)

    @cached_property
    def sectors(self) -> list[Sector]:
        """These are the sectors of all bundles."""
        return [sector for bundle in self.bundles for sector in bundle.sectors]

    @property
    def nsecond(self) -> int:
        """This is the number of multipoles ell' and bumps, or of bands, that the total keeps apart."""
        return len(self.bands if self.window is None else self.window) + self.nbump

    @property
    def total(self) -> tuple[int, int]:
        """The total has a row for each band: its sums by (ell' or band, entry), then its traces."""
        return len(self.bands), self.nsecond * self.nentry + self.width

    @cached_property
    def numbers_per_mode(self) -> int:
        """This is the size of one row of Y M, over all columns."""
        return sum(sector.count * sector.length for sector in self.sectors)

    def slab_numbers(self, modes: int) -> int:
        """Return the size of the buffer that holds Y M for any slab of up to `modes` modes."""
        return max(slab.modes for slab in leading_slabs(self.bands, modes)) * self.numbers_per_mode

    @property
    def orders_per_call(self) -> int:
        """This many values of m are transformed together."""
        return max(1, _TRANSFORMED // (4 * self.width * self.bands.ell.stop**2))

    def multipoles_per_call(self, orders: int) -> int:
        """Return how many values of ell make a run, if each has this many `orders` m."""
        most = min(
            int(_RUN_WIDTH * self.bands.ell.stop / (2 * self.width)), 2 * self.orders_per_call
        )
        return min(max(most // orders, 1), _RUN)

    def spans(self, ell: int) -> list[range]:
        """Return the multipoles ell' that are paired with `ell`, in spans that are transformed apart."""
        if self.window is None:
            return [range(self.bands.ell.start, ell + 1)]
        above = range(self.bands.ell.stop, self.window.stop)
        step = max(self.bands.ell.stop // 2, 16)
        return [range(self.window.start, ell + 1)] + [
            above[i : i + step] for i in range(0, len(above), step)
        ]

    def values(self, run: range) -> Buffer:
        """Describe the sums of one run, with axes (ell' or bump, ell, entry)."""
        nrow = sum(map(len, self.spans(run[-1]))) + self.nbump
        return Buffer("values", (nrow, len(run), self.nentry))

    def gathered(self, sector: Sector, run: range, nmu: int) -> Buffer:
        """Describe the rows of Y M of a run of several ell, with axes (mu, ell, place, pixel)."""
        return Buffer("gathered", (nmu, len(run), sector.count, sector.length))

    def ring_sums(self, i: int, j: int, run: range, nmu: int) -> Buffer:
        """Describe those rows of sector j of bundle i, summed along rings: (node, mu', the rest)."""
        sector, stop = self.bundles[i].sectors[j], self.spans(run[-1])[-1].stop
        shape = (sector.rings.nnode, 2 * stop, nmu * len(run) * sector.count)
        return Buffer(("sums", i, j), shape, is_padded=True)

    def transformed(self, i: int, span: range, run: range, nmu: int) -> Buffer:
        """Describe H for bundle i, with axes (ell', mu', mu and ell as one, column)."""
        shape = (len(span), 2 * span.stop, nmu * len(run), self.bundles[i].width)
        return Buffer(("transformed", i), shape, is_padded=True)

    def products(self, left: int, right: int, span: range, run: range) -> Buffer:
        """Describe the Gram products of two bundles for a few ell', with axes (ell', ell, column, column)."""
        each = (len(run), self.bundles[left].width, self.bundles[right].width)
        return Buffer("products", (min(max(1, _PRODUCTS // math.prod(each)), len(span)), *each))

    def thread_bytes(self, modes: int, tile: int, item: int) -> int:
        """Count the most that one thread holds, for slabs of `modes` modes and tiles of side `tile`."""
        orders = max(len(slab.m) for slab in leading_slabs(self.bands, modes))
        buffers = [
            first_side_sums(s.rings, orders, longest_segment(s.rings.nside, tile))
            for s in self.sectors
        ]
        # Runs are shorter the more orders they have, so each length has one largest nmu.
        most_nmu = {
            self.multipoles_per_call(n): 2 * min(n, self.orders_per_call)
            for n in range(1, orders + 1)
        }
        for length, nmu in most_nmu.items():
            buffers += self._buffers(self.bands.ell[-length:], nmu)
        # Entries are copied out of the products, and thrice by band on their way to the total.
        copies = 2 * max(buffer.size(item) for buffer in buffers if buffer.name == "products")
        copies += bump_bytes(self.bundles, self.nbump, item) if self.nbump else 0
        return workspace_bytes(buffers, item) + copies + 3 * item * len(self.bands) * self.nentry

    def _buffers(self, run: range, nmu: int) -> Iterator[Buffer]:
        """Yield every buffer that one call for a run takes."""
        spans = self.spans(run[-1])
        yield self.values(run)
        for i, bundle in enumerate(self.bundles):
            for j, sector in enumerate(bundle.sectors):
                yield self.ring_sums(i, j, run, nmu)
                if len(run) > 1:
                    yield self.gathered(sector, run, nmu)
            for span in spans:
                yield self.transformed(i, span, run, nmu)
                yield self.products(i, i, span, run)
