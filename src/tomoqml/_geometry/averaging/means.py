"""The weighted mean of a fine map over the observed part of each large pixel.

    mean[p] = sum over the observed subpixels i of p of share[i] map[i].

The shares of each large pixel add up to one. Q + iU is first carried to the large pixel's centre by
parallel transport. A fine map can have 200 million pixels, so all work goes a run of large pixels at
a time, and nothing here is as large as a map.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from .. import healpix

# A run of large pixels holds about this many subpixels.
_RUN = 2**20


class Run(NamedTuple):
    """A run is some consecutive large pixels, with their observed subpixels end to end."""

    #: The places of the large pixels among those that are kept.
    rows: slice
    #: For each subpixel, its RING number, its share, and the place of its large pixel within the run.
    subpixels: Array
    shares: Array
    owners: Array

    def sums(self, values: Array) -> Array:
        """Sum `values`, whose last axis runs over the subpixels, within each large pixel."""
        starts = np.searchsorted(self.owners, np.arange(self.rows.stop - self.rows.start))
        return np.add.reduceat(values, starts, axis=-1)


class Means:
    """Holds the large RING `pixels` at `nside` that are kept, and their subpixels at nside `fine`.

    The subpixels of large pixel p are subpixels[starts[p] : starts[p + 1]]. Their `weights` are
    positive, in any unit, or None if all are equal. Those of a rotated map are displaced from the pixels that
    hold their values, by the rms angle `stray`, and so may lie outside their large pixel.
    """

    def __init__(
        self,
        nside: int,
        fine: int,
        pixels: Array,
        starts: Array,
        subpixels: Array,
        weights: Array | None = None,
        stray: float = 0.0,
    ) -> None:
        self.nside, self.fine, self.pixels = nside, fine, pixels
        self.starts, self.subpixels, self.weights = starts, subpixels, weights
        self.stray = stray
        #: The number of observed subpixels of each large pixel.
        self.counts = np.diff(starts)

    @classmethod
    def within(cls, observed: Array, nside: int) -> Self:
        """Return the plain means over a boolean map, in every large pixel that has a part of it."""
        fine = healpix.nside_of(observed.size, "the mask")
        step = max(1, _RUN // (fine // nside) ** 2)
        subpixels = np.empty(np.count_nonzero(observed), np.int32)
        counts, filled = np.empty(12 * nside**2, int), 0
        for first in range(0, counts.size, step):
            parents = np.arange(first, min(first + step, counts.size))
            children = healpix.children(fine, nside, parents)
            is_observed = observed[children]
            counts[parents], found = is_observed.sum(axis=1), children[is_observed]
            subpixels[filled : filled + found.size] = found
            filled += found.size
        pixels = np.flatnonzero(counts)
        return cls(nside, fine, pixels, np.append(0, np.cumsum(counts[pixels])), subpixels)

    def weighted(self, weight_of: Callable[[Array], Array]) -> "Means":
        """Return these means with their weights times what a function gives for the subpixels.

        They are returned as they are, unless those factors differ and all are positive and finite.
        """
        factors = np.empty(self.subpixels.size)
        for first in range(0, factors.size, _RUN):
            factors[first : first + _RUN] = weight_of(self.subpixels[first : first + _RUN])
        if not 0 < factors.min() < factors.max() < np.inf:
            return self
        factors /= factors.max()
        if self.weights is not None:
            factors *= self.weights
        return Means(self.nside, self.fine, self.pixels, self.starts, self.subpixels, factors)

    def only(self, is_kept: Array) -> "Means":
        """Return the means of those large pixels for which `is_kept` is true."""
        if is_kept.all():
            return self
        stays = np.repeat(is_kept, self.counts)
        return Means(
            self.nside,
            self.fine,
            self.pixels[is_kept],
            np.append(0, np.cumsum(self.counts[is_kept])),
            self.subpixels[stays],
            None if self.weights is None else self.weights[stays],
        )

    @cached_property
    def totals(self) -> Array:
        """These are the sums of the weights in each large pixel."""
        if self.weights is None:
            return self.counts.astype(float)
        return np.add.reduceat(self.weights, self.starts[:-1])

    @property
    def coverage(self) -> Array:
        """This is the observed fraction of each large pixel."""
        return self.counts / (self.fine // self.nside) ** 2

    @cached_property
    def centres(self) -> tuple[Array, Array]:
        """These are the colatitudes and longitudes of the large pixels."""
        return healpix.angles(self.nside, self.pixels)

    @cached_property
    def centroids(self) -> Array:
        """These are the means of the subpixels' unit vectors, with axes (xyz, large pixel)."""
        return self.mean(partial(healpix.directions, self.fine))

    @cached_property
    def rings_across(self) -> int:
        """This is the most rings of the fine map that one ring of large pixels takes values from."""
        if not self.stray:
            return 2 * (self.fine // self.nside) - 1
        firsts = self.starts[np.unique(self.centres[0], return_index=True)[1]]
        rings = np.split(self.subpixels, firsts[1:])
        return max(np.unique(healpix.angles(self.fine, each)[0]).size for each in rings)

    def fine_mask(self) -> Array:
        """Return a new boolean map that is true at the subpixels."""
        mask = np.zeros(12 * self.fine**2, bool)
        for run in self.runs():
            mask[run.subpixels] = True
        return mask

    def runs(self) -> Iterator[Run]:
        """Yield all large pixels, a run at a time."""
        cuts = np.searchsorted(self.starts, range(0, self.starts[-1], _RUN))
        for first, stop in pairwise(np.unique(np.append(cuts, self.pixels.size)).tolist()):
            span = slice(self.starts[first], self.starts[stop])
            owners = np.repeat(np.arange(stop - first), self.counts[first:stop])
            weights = 1.0 if self.weights is None else self.weights[span]
            shares = weights / self.totals[first:stop][owners]
            yield Run(slice(first, stop), self.subpixels[span], shares, owners)

    def padded(self, rows: Array) -> tuple[Array, Array]:
        """Return the subpixels and shares of some large pixels, with axes (pixel, subpixel).

        Where a pixel has fewer than the others, its last subpixel is repeated with no share.
        """
        places = self.starts[rows, None] + np.arange(self.counts[rows].max())
        is_real = places < self.starts[rows + 1, None]
        places = np.minimum(places, self.starts[rows + 1, None] - 1)
        weights = is_real if self.weights is None else is_real * self.weights[places]
        return self.subpixels[places], weights / self.totals[rows, None]

    def turn(self, subpixels: Array, rows: Array, nside: int | None = None) -> Array:
        """Return the factor that carries Q + iU from subpixels to the centres of some large pixels.

        The subpixels are at the fine nside, unless another `nside` is given.
        """
        places = healpix.angles(nside or self.fine, subpixels)
        centres = (self.centres[0][rows], self.centres[1][rows])
        return np.exp(2j * healpix.transport_angle(places, centres))

    def matrix(self, spin: int) -> sparse.csr_array:
        """Return `mean` as a matrix from a whole fine map, with all of Q before all of U."""
        rows = np.repeat(np.arange(self.pixels.size), self.counts)
        shares = np.concatenate([run.shares for run in self.runs()])
        entries = shares * self.turn(self.subpixels, rows) if spin else shares
        shape = (self.pixels.size, 12 * self.fine**2)
        matrix = sparse.csr_array((entries, (rows, self.subpixels)), shape=shape)
        if not spin:
            return matrix
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        return sparse.block_array(blocks, format="csr")

    def mean(self, read: Callable[[Array], Array], spin: int = 0) -> Array:
        """Average maps, which `read` gives at any subpixels along its last axis.

        With a spin, the axis before the last holds Q and U. The last axis of the result runs over the
        large pixels.
        """
        parts = [read(self.subpixels[:0])]
        for run in self.runs():
            values = np.asarray(read(run.subpixels), float) * (
                1.0 if self.weights is None else run.shares
            )
            if spin:
                turn = self.turn(run.subpixels, run.owners + run.rows.start)
                values = _turned(values, turn ** (spin // 2))
            # Plain means are divided last, so that the mean of a mask is exactly one where it is whole.
            parts.append(run.sums(values) / (self.counts[run.rows] if self.weights is None else 1))
        return np.concatenate(parts, axis=-1, dtype=float)

    def spread(self, values: Array, maps: Array, spin: int = 0) -> None:
        """Add the `values` of the large pixels to their subpixels in `maps`, so that `mean` gains them."""
        for run in self.runs():
            rows = run.owners + run.rows.start
            part = values[..., rows]
            maps[..., run.subpixels] += (
                _turned(part, self.turn(run.subpixels, rows).conj()) if spin else part
            )

    def is_like(self, other: "Means") -> bool:
        """Return whether two sets of means are the same, to the rounding of single-precision weights."""
        if self is other:
            return True
        return (
            (self.nside, self.fine) == (other.nside, other.fine)
            and np.array_equal(self.subpixels, other.subpixels)
            and all(
                np.allclose(mine.shares, theirs.shares, rtol=1e-6, atol=0)
                for mine, theirs in zip(self.runs(), other.runs(), strict=True)
            )
        )

    @cached_property
    def digest(self) -> str:
        """This is a hash of the subpixels and their weights."""
        digest = hashlib.sha256(f"{self.nside} {self.fine}".encode())
        for array in (self.subpixels, self.weights):
            digest.update(b"" if array is None else array.data)
        return digest.hexdigest()


def _turned(stokes: Array, factor: Array) -> Array:
    """Multiply Q + iU by `factor`, for `stokes` with axes (..., Q or U, pixel)."""
    product = (stokes[..., 0, :] + 1j * stokes[..., 1, :]) * factor
    return np.stack([product.real, product.imag], axis=-2)
