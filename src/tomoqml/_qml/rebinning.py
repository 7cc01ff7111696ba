"""Merging bands after the work is done (equations 20 to 25 of the paper).

The derivative P of a wide band is a sum of those of the narrow bands within it, P' = J P. Each of
q, R, F and G is linear in every P that it holds, so

    q' = J q,        R' = J R,        F' = J F J^T,        G' = J G J^T.

That is exactly the estimator that the wide bands would have given with the same M. It never
inverts the narrow bands' F, which may be singular. Extra amplitudes pass through unchanged. Where
the power above or below the bands is free, bands that are dropped from that end join them.
"""

import math
from dataclasses import replace

import numpy as np

from .._core.types import Array
from .._model.bins import Bins, band_matrix, band_of
from .amplitudes import above_name, below_name
from .blocks import Block, BlockDiagonal
from .buffers import buffers_below
from .moments import Coupling, Moments

# The maps may hold nothing on a buffer, or on the difference of two, as for E and B on a small patch. That
# must not make F singular, so each buffer gets a prior with this share of its own information.
_PRIOR = {"float64": 1e-9, "float32": 1e-3}


class Rebinning:
    """Applies J, from the amplitudes of some `moments` to those of wider or fewer `bands`.

    If the power below the bands is free, `buffer_width` is the least width of its buffers.
    """

    def __init__(
        self,
        moments: Moments,
        bands: Bins,
        is_free_above: bool = False,
        buffer_width: int | None = None,
        dtype: str = "float64",
    ) -> None:
        self._old, self._prior = moments.index, _PRIOR[dtype]
        old, edges = moments.index, moments.index.bands.edges
        #: J for one spectrum: to the new bands, and to the extra amplitudes that it gains.
        self._merge = _merging(old.bands, bands)
        is_freed = (edges[:-1] >= bands.lmax + 1) & is_free_above
        self._free = np.eye(len(old.bands))[is_freed]
        freed = [(above_name, ell) for ell in edges[:-1][is_freed]]
        if buffer_width is not None and old.bands.lmin < bands.lmin:
            choices = edges[edges <= bands.lmin]
            buffers = buffers_below(choices, buffer_width, moments.fiducial, old.ncomp)
            self._free = np.vstack([self._free, _merging(old.bands, buffers)])
            freed += [(below_name, ell) for ell in buffers.edges[:-1]]
        names = [name(place, ell) for place in range(len(old.pairs)) for name, ell in freed]
        #: The index of the new amplitudes.
        self.index = replace(old, bands=bands, extras=(*old.extras, *names))

    def vectors(self, q: Array) -> Array:
        """Return J q, for `q` with axes (..., amplitude)."""
        return self._columns(q, len(self._old.pairs))

    def matrix(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Return J times a symmetric matrix times J^T."""
        blocks = []
        for indices, values in matrix.blocks:
            places = self._old.pairs_among(indices)
            count = len(self._free)
            freed = len(self._old.extras) + places[:, None] * count + np.arange(count)
            extras = self.index.nbandpower + np.append(self._old.extras_among(indices), freed)
            merged = self._rows(self._columns(values, len(places)), len(places))
            blocks.append(Block(np.append(self.index.of_pairs(places), extras), merged))
        return BlockDiagonal(blocks)

    def moments(self, moments: Moments) -> Moments:
        """Return the moments of the new amplitudes."""
        coupling = [
            Coupling(sources, self._rows(matrix, len(self._old.pairs_among(block.indices))))
            for block, (sources, matrix) in zip(
                moments.fisher.blocks, moments.coupling, strict=True
            )
        ]
        last_bands = [band_of(self._old.bands, edge - 1) for edge in self.index.bands.edges[1:]]
        return Moments(
            self.index,
            self._with_prior(self.matrix(moments.fisher)),
            coupling,
            self.vectors(moments.q_mean),
            moments.q_covariance and self._with_prior(self.matrix(moments.q_covariance)),
            moments.fiducial,
            moments.small_scales,
            moments.methods and tuple(moments.methods[band] for band in last_bands),
        )

    def _with_prior(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Add the prior of each new buffer to F or G, in place."""
        buffers = self.index.of_kind("below")
        buffers = buffers[buffers >= self.index.nbandpower + len(self._old.extras)]
        for indices, values in matrix.blocks:
            rows = np.flatnonzero(np.isin(indices, buffers))
            values[rows, rows] = np.where(values[rows, rows] > 0, values[rows, rows], 1)
            values[rows, rows] *= 1 + self._prior
        return matrix

    def _columns(self, values: Array, npair: int) -> Array:
        """Merge the last axis, which holds the bands of `npair` pairs and then any extras."""
        leading, (new, old) = values.shape[:-1], self._merge.shape
        by_band = values[..., : npair * old].reshape(*leading, npair, old)
        merged = (by_band @ self._merge.T).reshape(*leading, npair * new)
        freed = (by_band @ self._free.T).reshape(*leading, npair * len(self._free))
        return _joined(merged, [values[..., npair * old :], freed], axis=-1)

    def _rows(self, values: Array, npair: int) -> Array:
        """Merge the first axis, in the same way."""
        trailing, (new, old) = values.shape[1:], self._merge.shape
        by_band = values[: npair * old].reshape(npair, old, math.prod(trailing))
        merged = (self._merge @ by_band).reshape(npair * new, *trailing)
        freed = (self._free @ by_band).reshape(npair * len(self._free), *trailing)
        return _joined(merged, [values[npair * old :], freed], axis=0)


def _merging(old: Bins, new: Bins) -> Array:
    """Return how much of each old band makes up each new one, with axes (new band, old band)."""
    narrow, wide = band_matrix(old, old.lmax + 1), band_matrix(new, old.lmax + 1)
    return np.asarray(wide @ narrow.T / (narrow**2).sum(axis=1))


def _joined(bandpowers: Array, extras: list[Array], axis: int) -> Array:
    has_extras = any(each.size for each in extras)
    return np.concatenate([bandpowers, *extras], axis=axis) if has_extras else bandpowers
