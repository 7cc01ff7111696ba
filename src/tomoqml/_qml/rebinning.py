"""Merging bands after the work is done (equations 20 to 25 of the paper).

The derivative P of a wide band is a sum of those of the narrow bands within it, P' = J P. Each of
q, R, F and G is linear in every P that it holds, so

    q' = J q,        R' = J R,        F' = J F J^T,        G' = J G J^T.

That is exactly the estimator that the wide bands would have given with the same M. It never
inverts the narrow bands' F, which may be singular. Extra amplitudes pass through unchanged. Where
the power above the bands is free, bands that are dropped from the top join them.
"""

import math
from dataclasses import replace

import numpy as np

from .._core.types import Array
from .amplitudes import AmplitudeIndex, above_name
from .bands import Bands
from .blocks import Block, BlockDiagonal
from .moments import Coupling, Moments


class Rebinning:
    """Takes whatever runs over the amplitudes of `old` to wider or fewer `bands`."""

    def __init__(self, old: AmplitudeIndex, bands: Bands, is_free_above: bool = False) -> None:
        self._old, starts = old, old.bands.edges[:-1]
        #: The old bands that become extra amplitudes.
        self._freed = np.flatnonzero((starts >= bands.ell.stop) & is_free_above)
        names = [above_name(p, ell) for p in range(len(old.pairs)) for ell in starts[self._freed]]
        #: The index of the new amplitudes.
        self.index = replace(old, bands=bands, extras=(*old.extras, *names))
        narrow, wide = old.bands.matrix(old.bands.ell.stop), bands.matrix(old.bands.ell.stop)
        #: J for one spectrum, with axes (new band, old band).
        self._merge = wide @ narrow.T / (narrow**2).sum(axis=1)

    def vectors(self, q: Array) -> Array:
        """Return J q, for `q` with axes (..., amplitude)."""
        return self._columns(q, len(self._old.pairs))

    def matrix(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Return J times a symmetric matrix times J^T."""
        blocks = []
        for indices, values in matrix.blocks:
            places = self._old.pairs_among(indices)
            count = len(self._freed)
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
        return Moments(
            self.index,
            self.matrix(moments.fisher),
            coupling,
            self.vectors(moments.q_mean),
            moments.q_covariance and self.matrix(moments.q_covariance),
            moments.fiducial,
            moments.tails,
        )

    def _columns(self, values: Array, npair: int) -> Array:
        """Merge the last axis, which holds the bands of `npair` pairs and then any extras."""
        leading, (new, old) = values.shape[:-1], self._merge.shape
        by_band = values[..., : npair * old].reshape(*leading, npair, old)
        merged = (by_band @ self._merge.T).reshape(*leading, npair * new)
        freed = by_band[..., self._freed].reshape(*leading, npair * len(self._freed))
        return _joined(merged, [values[..., npair * old :], freed], axis=-1)

    def _rows(self, values: Array, npair: int) -> Array:
        """Merge the first axis, in the same way."""
        trailing, (new, old) = values.shape[1:], self._merge.shape
        by_band = values[: npair * old].reshape(npair, old, math.prod(trailing))
        merged = (self._merge @ by_band).reshape(npair * new, *trailing)
        freed = by_band[:, self._freed].reshape(npair * len(self._freed), *trailing)
        return _joined(merged, [values[npair * old :], freed], axis=0)


def _joined(bandpowers: Array, extras: list[Array], axis: int) -> Array:
    has_extras = any(each.size for each in extras)
    return np.concatenate([bandpowers, *extras], axis=axis) if has_extras else bandpowers
