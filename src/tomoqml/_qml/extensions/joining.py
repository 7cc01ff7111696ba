"""One set of moments whose rows come from several estimators.

The algebra of `Moments` asks little of q: one quadratic statistic for each bandpower, with its coupling R to
every multipole, its mean, and the covariance G of all. The statistics need not share their weights. The
response of q to the bandpowers,

    F_AB = sum over the multipoles of band B of R_A,ell shape[ell],

is then not symmetric, but F^-1 (q - b) is unbiased all the same, and has the covariance F^-1 G F^-T.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._model.bins import band_matrix
from ..amplitudes import AmplitudeIndex
from ..blocks import Block, BlockDiagonal
from ..moments import Coupling, Moments
from ..sky import linked_sets
from ..small_scales import SmallScaleWindows


class Rows(NamedTuple):
    """Holds the statistics that one estimator gives for some bandpowers."""

    #: What `Result.methods` says of their bands.
    method: str
    #: The bandpower that each row measures.
    amplitudes: Array
    coupling: Coupling
    mean: Array


def rows_of(moments: Moments, bands: slice, method: str) -> list[Rows]:
    """Return the rows of some `bands`, with one entry for each block of F."""
    wanted = moments.index.bandpowers(np.arange(len(moments.index)))[:, bands]
    out = []
    for (indices, _), (sources, matrix) in zip(
        moments.fisher.blocks, moments.coupling, strict=True
    ):
        is_wanted = np.isin(indices, wanted)
        amplitudes = indices[is_wanted]
        coupling = Coupling(sources, matrix[is_wanted])
        out.append(Rows(method, amplitudes, coupling, moments.q_mean[amplitudes]))
    return out


def joined(
    index: AmplitudeIndex,
    fiducial: Array,
    every: Sequence[Rows],
    covariance: BlockDiagonal,
    small_scales: SmallScaleWindows | None = None,
) -> Moments:
    """Return the moments of rows that measure each bandpower of an `index` once, given their joint `covariance`.

    The columns of all their couplings must stand for the same multipoles and `small_scales`.
    """
    nband, ncolumn = len(index.bands), every[0].coupling.matrix.shape[2]
    shapes, mean = band_matrix(index.bands, ncolumn), np.empty(len(index))
    methods: dict[int, str] = {}
    feels = np.array([np.isin(np.arange(len(fiducial)), rows.coupling.sources) for rows in every])
    blocks, couplings = [], []
    # Rows that feel any spectrum in common make one block of F.
    for members in linked_sets(feels @ feels.T):
        indices = np.sort(np.concatenate([every[each].amplitudes for each in members]))
        sources = np.flatnonzero(feels[members].any(axis=0))
        matrix = np.zeros((len(indices), len(sources), ncolumn))
        for rows in (every[each] for each in members):
            places = np.searchsorted(indices, rows.amplitudes)
            matrix[places[:, None], np.searchsorted(sources, rows.coupling.sources)] = (
                rows.coupling.matrix
            )
            mean[rows.amplitudes] = rows.mean
            methods |= dict.fromkeys((rows.amplitudes % nband).tolist(), rows.method)
        estimated = np.searchsorted(sources, index.spectra[index.pairs_among(indices)])
        blocks.append(Block(indices, (matrix[:, estimated] @ shapes.T).reshape(len(indices), -1)))
        couplings.append(Coupling(sources, matrix))
    by_band = tuple(methods[band] for band in range(nband))
    return Moments(
        index, BlockDiagonal(blocks), couplings, mean, covariance, fiducial, small_scales, by_band
    )
