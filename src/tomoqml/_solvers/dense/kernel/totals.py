"""The sums that a Fisher kernel adds up, and the two savings that every kernel makes.

Swapping the modes (ell, m) and (ell', m') only swaps the two pairs (equation 36 of the paper), so within
the bands just m' <= m is computed.

The multipoles outside the bands serve only the windows, and take most of a real job's time. No estimate or
error bar depends on them, so they are taken in single precision. Its rounding moves a prediction by about
1e-7 of what those multipoles add to it, times the root of the factor by which coupling inflates a variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from ...._core.types import Array
from ...._model.bins import Bins, multipoles
from ...._qml.blocks import BlockDiagonal
from ...._runtime.sweep import NotPositiveDefiniteError
from ...._runtime.tasks import Summand
from ..tiles import TiledMatrix
from .gram import Bundle, GramColumns, Sector

# Below this many operations, single precision has no time to save.
_LEAST_OPERATIONS = 5e9
# Up to this variance inflation F_AA (F^-1)_AA, rounding stays below 1e-4 of what those multipoles add.
_MOST_INFLATION = 1e6
# Beams that peak outside this range could leave that of single precision.
_BEAM_PEAKS = (1e-3, 1e3)
#: Applying a Gaussian's sparse covariance to one value takes as long as this many operations.
PER_GAUSSIAN = 100


class Kernel(Protocol):
    """Adds up the `Totals` of one tiled matrix, a slab of at most some number of `modes` at a time."""

    def summands(self, matrix: TiledMatrix, modes: int) -> Iterator[tuple[Summand, float]]:
        """Yield the work on each slab, with the share of all work that is finished after it."""

    def slab_bytes(self, modes: int) -> int:
        """Count what all threads share: the rows of Y M of the largest slab, and any tables."""

    def thread_bytes(self, modes: int, tile: int) -> int:
        """Count the most that one thread holds, for tiles of side `tile`."""


@dataclass(frozen=True)
class Totals:
    """Describes the sums of one pass over some bundles of columns."""

    bundles: list[Bundle]
    #: The pairs of bundles whose Gram products are taken.
    products: list[tuple[int, int]]
    #: The number of pairs of pairs that are summed.
    nentry: int
    bands: Bins
    #: With windows, the multipoles ell' that the total keeps apart. Without, it keeps bands.
    window: range | None
    #: With windows, the number of Gaussians that follow those multipoles.
    ngaussian: int
    #: The precision of the matrix, and that of the windows outside the bands.
    dtype: str
    outer_dtype: str

    @classmethod
    def of(cls, columns: GramColumns, outer_dtype: str | None) -> Self:
        """Return the totals of a pass over the given columns. It has windows if they have a precision."""
        problem, sky = columns.problem, columns.problem.sky
        return cls(
            columns.bundles,
            list(columns.by_product),
            sum(columns.block_size(*block) ** 2 for block in columns.blocks),
            problem.bands,
            range(problem.deprojection.below, sky.last_harmonic + 1) if outer_dtype else None,
            sky.ngaussian if outer_dtype else 0,
            problem.dtype,
            outer_dtype or problem.dtype,
        )

    @cached_property
    def width(self) -> int:
        """This is the number of columns of all bundles."""
        return sum(bundle.width for bundle in self.bundles)

    @cached_property
    def sectors(self) -> list[Sector]:
        """These are the sectors of all bundles."""
        return [sector for bundle in self.bundles for sector in bundle.sectors]

    @cached_property
    def outer(self) -> list[range]:
        """These are the multipoles of the windows below the bands and above them."""
        if self.window is None:
            return []
        ell = multipoles(self.bands)
        both = range(self.window.start, ell.start), range(ell.stop, self.window.stop)
        return [each for each in both if each]

    @property
    def nsecond(self) -> int:
        """This is the number of multipoles ell' and Gaussians, or of bands, that the total keeps apart."""
        return len(self.bands if self.window is None else self.window) + self.ngaussian

    @property
    def shape(self) -> tuple[int, int]:
        """The total has a row for each band: its sums by (ell' or band, entry), then its traces."""
        return len(self.bands), self.nsecond * self.nentry + self.width

    def split(self, total: Array) -> tuple[Array, Array]:
        """Return views of the sums of T (band, ell' or band, entry), and of tr H (band, column)."""
        cut = total.shape[1] - self.width
        return total[:, :cut].reshape(len(total), self.nsecond, -1), total[:, cut:]

    @cached_property
    def numbers_per_mode(self) -> int:
        """This is the size of one row of Y M, over all columns."""
        return sum(sector.count * sector.length for sector in self.sectors)

    def places_of(self, ell: range) -> slice:
        """Return where some multipoles ell' of the windows lie in the sums."""
        assert self.window is not None
        return slice(ell.start - self.window.start, ell.stop - self.window.start)

    @property
    def operations(self) -> float:
        """This counts the floating-point operations of a kernel. One in a lower precision counts half."""
        m = np.arange(self.bands.lmax + 1)
        # For each order: its modes in the bands, and the orders m' and modes (ell', m') that they meet.
        modes = 2.0 * (m.size - np.maximum(m, self.bands.lmin))
        cheaper = np.dtype(self.outer_dtype).itemsize / np.dtype(self.dtype).itemsize
        orders = modes @ (2 * m + 4 + cheaper * sum(2 * ell.stop for ell in self.outer))
        outside = cheaper * sum(ell.stop**2 - ell.start**2 for ell in self.outer)
        pairs, total = modes @ (np.cumsum(modes) + outside), 0.0
        for rings, _, count, _ in self.sectors:
            first = (
                2 * m.size * rings.size * rings.depth / rings.ncomp
                + modes.sum() * rings.distinct_nodes
            )
            second = orders * rings.size * rings.depth + pairs * rings.distinct_nodes * rings.ncomp
            gaussians = self.ngaussian * modes.sum() * rings.ncomp**2 * (PER_GAUSSIAN + count) / 2
            total += 2 * count * (rings.size * (first + cheaper * gaussians) + second)
        for i, j in self.products:
            total += (1 if i == j else 2) * self.bundles[i].width * self.bundles[j].width * pairs
        return float(total)


def outer_dtype(columns: GramColumns) -> str:
    """Return the precision for the windows outside the bands: single, where that is safe and saves time."""
    problem, stop = columns.problem, columns.problem.bands.lmax + 1
    sectors = [sector for bundle in columns.bundles for sector in bundle.sectors]
    nodes = sum(sector.width * sector.rings.distinct_nodes for sector in sectors)
    operations = 2 * nodes * stop**2 * ((problem.sky.last_harmonic + 1) ** 2 - stop**2)
    peaks = [abs(sector.beam).max() for sector in sectors]
    is_in_range = all(_BEAM_PEAKS[0] < peak < _BEAM_PEAKS[1] for peak in peaks)
    # Free amplitudes above the bands are measured through the windows, so estimates depend on them.
    is_worthwhile = operations > _LEAST_OPERATIONS and problem.above is None
    return "float32" if is_worthwhile and is_in_range else problem.dtype


def amplifies_rounding(fisher: BlockDiagonal) -> bool:
    """Return whether the windows need double precision, as some F_AA (F^-1)_AA is too large."""
    try:
        inflation = fisher.diagonal() * fisher.inverse().diagonal()
    except NotPositiveDefiniteError:
        return True
    return not inflation.max() <= _MOST_INFLATION
