"""From the statistics q to estimates, with their covariance and windows (equations 3 to 6).

A solver finds four things. Here C is the covariance of the data under the fiducial, and P_s,ell is
its derivative by the spectrum s at one multipole.

    F_AB     = tr(M P_A M P_B) / 2           the Fisher matrix (equation 5)
    R_A,s,ell = tr(M P_A M P_s,ell) / 2      the coupling of q to every spectrum and multipole
    <q_A>    = tr(M P_A M C) / 2             the mean of q under the fiducial
    G_AB     = tr(M P_A M C M P_B M C) / 2   the covariance of q (appendix A)

The rest is algebra, and is the same for every solver:

    estimate   = F^-1 (q - b)                (equation 3)
    covariance = F^-1 G F^-1
    windows    = F^-1 R

With optimal weights M C M = M, so G = F and the covariance is F^-1 (equation 6).

The bias b is what q would average to if every estimated amplitude were zero: the paper's noise bias
n_A (equation 4), plus the fiducial signal at all that no band covers. No trace with the noise is
ever taken. The mean of q is linear in C, so (equation 15)

    b = <q> - R (the fiducial where the bands cover it),

which holds for any kind of noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._model.bins import multipoles
from .._runtime.sweep import NotPositiveDefiniteError
from .._runtime.threads import product, serial_blas
from .amplitudes import AmplitudeIndex
from .blocks import Block, BlockDiagonal
from .small_scales import SmallScaleWindows


class Coupling(NamedTuple):
    """The rows of R that belong to one block of F are zero but for a few spectra."""

    #: Those spectra, as ascending values of `pair_index`.
    sources: Array
    #: Axes (amplitude of the block, source, column). A column is a multipole, or a Gaussian of `small_scales`.
    matrix: Array


class QMoments(NamedTuple):
    """These are the mean of q and its covariance G, for data of some covariance."""

    mean: Array
    covariance: BlockDiagonal


@dataclass(frozen=True)
class Moments:
    """Holds all that turns q into estimates. Vectors run over the amplitudes of `index`."""

    index: AmplitudeIndex
    fisher: BlockDiagonal
    #: R, with one entry for each block of F. It is the largest array of a result.
    coupling: list[Coupling]
    q_mean: Array
    #: G, or None where it equals F. Each of its blocks is made of whole blocks of F.
    q_covariance: BlockDiagonal | None
    #: The fiducial spectra, with axes (all pairs, ell).
    fiducial: Array
    #: What the columns of R stand for, or None if each is one multipole.
    small_scales: SmallScaleWindows | None = None
    #: If the rows come from several estimators, that of each band. F is then not symmetric; see `extensions.joining`.
    methods: tuple[str, ...] | None = None

    @cached_property
    def inverse_fisher(self) -> BlockDiagonal | None:
        """This is F^-1, or None if F is singular."""
        try:
            return self.fisher.inverse(is_symmetric=self.methods is None)
        except NotPositiveDefiniteError:
            return None

    @cached_property
    def covariance(self) -> BlockDiagonal:
        """This is the covariance of the estimates."""
        return self._inverse() if self.q_covariance is None else self.propagate(self.q_covariance)

    @cached_property
    def errors(self) -> Array:
        """These are the standard deviations of the estimates."""
        return np.asarray(np.sqrt(self.covariance.diagonal()))

    @cached_property
    def covered(self) -> Array:
        """This is true at the entries of `fiducial` that an estimated band covers."""
        out, ell = np.zeros(self.fiducial.shape, bool), multipoles(self.index.bands)
        out[self.index.spectra, ell.start : ell.stop] = True
        return out

    @cached_property
    def bias(self) -> Array:
        """This is b: what the noise and the rest of the fiducial add to q."""
        return np.asarray(self.q_mean - self.couple(self.fiducial * self.covered))

    @cached_property
    def without_extras(self) -> "Moments":
        """These are the moments of the same weights if the extra amplitudes are known. They share R."""
        size = self.index.nbandpower
        if not self.index.extras:
            return self
        counts = [np.count_nonzero(block.indices < size) for block in self.fisher.blocks]
        both = zip(self.coupling, counts, strict=True)
        return replace(
            self,
            index=replace(self.index, extras=()),
            fisher=self.fisher.leading(size),
            coupling=[Coupling(sources, matrix[:n]) for (sources, matrix), n in both if n],
            q_mean=self.q_mean[:size],
            q_covariance=self.q_covariance and self.q_covariance.leading(size),
        )

    @cached_property
    def totals(self) -> Array:
        """These are the fiducial's signal plus noise in each band, with axes (pair, band)."""
        return self.index.bandpowers(self.without_extras.solve(self.without_extras.q_mean))

    @cached_property
    def marginal_totals(self) -> Array:
        """These are the `totals` with the buffer bands marginalised, as they are in `predict`."""
        totals, levels = self.solve(self.q_mean), self.index.of_kind("noise")
        if levels.size:  # a free level would take the noise out too
            columns = self._inverse().between(np.arange(len(self.index)), levels)
            totals = totals - columns @ np.linalg.solve(columns[levels], totals[levels])
        return self.index.bandpowers(totals)

    def knowing(self, covariance: BlockDiagonal) -> "Moments":
        """Set the cached `covariance` to one from a saved file, which spares a new inversion."""
        self.__dict__["covariance"] = covariance
        if self.q_covariance is None:
            self.__dict__["inverse_fisher"] = covariance
        return self

    def _inverse(self) -> BlockDiagonal:
        if self.inverse_fisher is None:
            raise NotPositiveDefiniteError
        return self.inverse_fisher

    def couple(self, spectra: Array) -> Array:
        """Return R times `spectra`, which have axes (all pairs, ell)."""
        out = np.empty(len(self.index))
        with serial_blas():
            columns = spectra if self.small_scales is None else self.small_scales.columns(spectra)
            for block, (sources, matrix) in zip(self.fisher.blocks, self.coupling, strict=True):
                out[block.indices] = product(
                    matrix.reshape(len(matrix), -1), columns[sources].ravel()
                )
        return out

    def solve(self, y: Array) -> Array:
        """Return F^-1 y, for `y` with axes (..., amplitude)."""
        return self._inverse().times(y)

    def estimate(self, q: Array) -> Array:
        """Return F^-1 (q - b), for `q` with axes (..., amplitude)."""
        return self.solve(q - self.bias)

    def predict(self, spectra: Array) -> Array:
        """Return the mean of the estimates for a sky whose `spectra` have axes (all pairs, ell)."""
        with serial_blas():  # set once, as a chain calls this many times
            return self.solve(self.couple(spectra - self.fiducial * ~self.covered))

    def window(self, indices: Array, source: int) -> Array:
        """Return F^-1 R from one spectrum to some amplitudes of one block, with axes (amplitude, ell)."""
        inverse = self._inverse()
        place = inverse.block_of[indices[0]]
        sources, matrix = self.coupling[place]
        if source not in sources:
            return np.zeros((len(indices), self.fiducial.shape[1]))
        rows = inverse.blocks[place].matrix[inverse.row_of[indices]]
        window = product(rows, matrix[:, np.searchsorted(sources, source)])
        return (
            window if self.small_scales is None else self.small_scales.by_multipole(window, source)
        )

    def propagate(self, q_covariance: BlockDiagonal) -> BlockDiagonal:
        """Return F^-1 G F^-1, the covariance of the estimates if that of q is G."""
        blocks = []
        for indices, of_q in q_covariance.blocks:
            inverse = self._inverse().between(indices, indices)
            matrix = product(product(inverse, of_q), inverse.T)
            blocks.append(Block(indices, (matrix + matrix.T) / 2))
        return BlockDiagonal(blocks)


def moments_bytes(
    blocks: Sequence[tuple[int, int]], ncolumn: int, q_blocks: Sequence[int]
) -> tuple[int, int]:
    """Count the bytes that `Moments` keeps, and those that forming its covariance holds beside them.

    Args:
        blocks: For each block of F, its numbers of amplitudes and of sources.
        ncolumn: The number of columns of R for each source.
        q_blocks: The size of each block of G; none if that equals F.
    """
    kept = sum(size * (sources * ncolumn + 2 * size) for size, sources in blocks)
    kept += 2 * sum(size**2 for size in q_blocks)
    passing = 3 * max(q_blocks) ** 2 if q_blocks else max(size for size, _ in blocks) ** 2
    return 8 * kept, 8 * passing
