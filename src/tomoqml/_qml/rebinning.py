"""Merging bands after the work is done (equations 20 to 25 of the paper).

The derivative P of a wide band is a sum of those of the narrow bands within it, P' = J P. Each of
q, R, F and G is linear in every P that it holds, so

    q' = J q,        R' = J R,        F' = J F J^T,        G' = J G J^T.

That is exactly the estimator that the wide bands would have given with the same M. It never
inverts the narrow bands' F, which may be singular. Extra amplitudes pass through unchanged.
"""

import math
from dataclasses import replace

import numpy as np

from .._core.types import Array
from .amplitudes import AmplitudeIndex
from .bands import Bands
from .blocks import Block, BlockDiagonal
from .moments import Coupling, Moments


class Rebinning:
    """Takes whatever runs over the amplitudes of `old` to wider or fewer `bands`."""

    def __init__(self, old: AmplitudeIndex, bands: Bands) -> None:
        self._old = old
        #: The index of the new amplitudes.
        self.index = replace(old, bands=bands)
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
            extras = self.index.nbandpower + self._old.extras_among(indices)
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
        merged = values[..., : npair * old].reshape(*leading, npair, old) @ self._merge.T
        return _joined(merged.reshape(*leading, npair * new), values[..., npair * old :], axis=-1)

    def _rows(self, values: Array, npair: int) -> Array:
        """Merge the first axis, in the same way."""
        trailing, (new, old) = values.shape[1:], self._merge.shape
        merged = self._merge @ values[: npair * old].reshape(npair, old, math.prod(trailing))
        return _joined(merged.reshape(npair * new, *trailing), values[npair * old :], axis=0)


def _joined(bandpowers: Array, extras: Array, axis: int) -> Array:
    return np.concatenate([bandpowers, extras], axis=axis) if extras.size else bandpowers
