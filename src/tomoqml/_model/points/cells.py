"""The pixels that hold objects, with the sums over those. Here w is a weight, and v a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._averaging.means import Means
from ..._core.types import Array
from ..._sphere import pixels as healpix


@dataclass(frozen=True)
class Cells:
    """Holds some ascending RING `pixels` at `nside`, and `sums` with axes (which, pixel).

    The sums are those of w, w^2, w^3 and w^2 |v|^2; then of w v for each component; then of w^2 v.
    Q and U are measured on the axes of the pixel's centre.
    """

    nside: int
    pixels: Array
    sums: Array
    #: If repeated rows were merged into objects, the sums of w^2 over the rows.
    row_squares: Array | None = None

    @property
    def ncomp(self) -> int:
        """This is one for a scalar, and two for Q and U."""
        return (len(self.sums) - 4) // 2

    @property
    def weights(self) -> Array:
        """These are the sums of w."""
        return np.asarray(self.sums[0])

    @property
    def squares(self) -> Array:
        """These are the sums of w^2."""
        return np.asarray(self.sums[1])

    @property
    def means(self) -> Array:
        """These are the weighted means of v, with axes (component, pixel)."""
        return np.asarray(self.sums[4 : 4 + self.ncomp] / self.weights)

    @cached_property
    def freedom(self) -> Array:
        """These are the degrees of freedom of each pixel's scatter: its effective objects, less one."""
        return np.asarray(self.weights**2 / self.squares - 1)

    @cached_property
    def residuals(self) -> Array:
        """These are the sums of w^2 (v - mean)^2, for one component."""
        means = self.means
        crossed = np.sum(means * self.sums[4 + self.ncomp :], axis=0)
        total = self.sums[3] - 2 * crossed + self.squares * np.sum(means**2, axis=0)
        return np.asarray(np.maximum(total, 0) / self.ncomp)

    def expected_residuals(self) -> tuple[Array, Array]:
        """Return the means of `residuals` if an object's variance is one, and if it is 1 / w."""
        ratio = self.squares / self.weights
        return self.squares - 2 * self.sums[2] / self.weights + ratio**2, self.weights - ratio

    def powers(self) -> tuple[Array, Array]:
        """Return the sums of (w v)^2, and those of w v times w v over pairs of different objects.

        Both are for one component. A scalar is taken about its mean over all objects.
        """
        firsts, powers = self.sums[4 : 4 + self.ncomp], self.sums[3]
        if self.ncomp == 1:
            mean = firsts.sum() / self.weights.sum()
            firsts = firsts - mean * self.weights
            powers = np.maximum(powers - 2 * mean * self.sums[5] + mean**2 * self.squares, 0)
        return powers / self.ncomp, (np.sum(firsts**2, axis=0) - powers) / self.ncomp

    def owners(self, nside: int) -> tuple[Array, Array]:
        """Return the pixels at a lower `nside` that hold these, and the place of each one's among them."""
        parents, is_held = (
            healpix.parents(self.nside, nside, self.pixels),
            np.zeros(12 * nside**2, bool),
        )
        is_held[parents] = True
        return np.flatnonzero(is_held), (np.cumsum(is_held) - 1)[parents]

    def merged(self, nside: int) -> "Cells":
        """Return the sums in the pixels of a lower `nside`."""
        (held, owners), sums = self.owners(nside), list(self.sums)
        if self.ncomp == 2:
            own, centres = healpix.angles(self.nside, self.pixels), healpix.angles(nside, held)
            turn = np.exp(
                2j * healpix.transport_angle(own, (centres[0][owners], centres[1][owners]))
            )
            for q in (4, 6):
                stokes = (sums[q] + 1j * sums[q + 1]) * turn
                sums[q : q + 2] = stokes.real, stokes.imag
        return Cells(nside, held, np.array([np.bincount(owners, each) for each in sums]))

    def averaging(self, nside: int) -> Means:
        """Return the means at a lower `nside` in which each of these pixels counts by its weights."""
        weights = np.zeros(12 * self.nside**2)
        weights[self.pixels] = self.weights
        return Means.within(weights > 0, nside).weighted(weights.__getitem__)
