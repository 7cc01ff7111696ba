"""The bandpowers that a likelihood uses, and their Gaussian likelihood (equation 16 of the paper).

    ln L = -(estimate - prediction)^T Sigma^-1 (estimate - prediction) / 2.

With Sigma = L L^T, whitening a vector is multiplying it by L^-1, and ln L is minus half the sum of
the squares of the whitened residuals. Leaving out rows of Sigma marginalises over their bandpowers.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._model.spectra import chosen_pairs
from .._results.measurement import Measurement


class Selection:
    """Holds some pairs and bands of a measurement. Its arrays have axes (..., pair, band)."""

    def __init__(
        self,
        measurement: Measurement,
        lmin: int | None,
        lmax: int | None,
        pairs: Sequence[Pair] | None,
    ) -> None:
        edges, names = measurement.bins.edges, measurement.components
        kept = (edges[:-1] >= (lmin or 0)) & (edges[1:] - 1 <= (np.inf if lmax is None else lmax))
        if not kept.any():
            raise InputError(
                f"no band lies within ell {lmin} to {lmax}: the edges are {edges.tolist()}"
            )
        self.measurement = measurement
        #: The places of the chosen bands among those of the measurement.
        self.bands = np.flatnonzero(kept)
        #: The components of the chosen pairs, with axes (pair, 2).
        self.pairs = chosen_pairs(measurement.pairs if pairs is None else pairs, names)
        self._places = np.array([measurement.place((names[a], names[b])) for a, b in self.pairs])
        self.data = self.cut(measurement.estimates)
        # Blocks of the covariance are independent, and are whitened one by one.
        index, covariance = measurement.moments.index, measurement.moments.covariance
        chosen = self.cut(index.bandpowers(np.arange(len(index))))
        block_of_pair = covariance.block_of[chosen[:, 0]]
        self._factors = []
        for block in np.unique(block_of_pair):
            members = np.flatnonzero(block_of_pair == block)
            rows = chosen[members].ravel()
            self._factors.append((members, np.linalg.cholesky(covariance.between(rows, rows))))

    def cut(self, bandpowers: Array) -> Array:
        """Pick the chosen pairs and bands from all those of the measurement."""
        return bandpowers[..., self._places, :][..., self.bands]

    def expected(self, spectra: Spectra) -> Array:
        """Return the chosen bandpowers that a theory predicts."""
        return self.cut(self.measurement.predict(spectra))

    def whitened(self, values: Array) -> Array:
        """Take chosen bandpowers to axes (..., datum), in which their covariance is the identity."""
        parts = [
            linalg.solve_triangular(
                factor,
                values[..., members, :].reshape(-1, len(factor)).T,
                lower=True,
                check_finite=False,
            )
            for members, factor in self._factors
        ]
        return np.concatenate(parts).T.reshape(*values.shape[:-2], -1)

    def residuals(self, spectra: Spectra) -> Array:
        """Return the data less a theory's prediction, whitened."""
        return self.whitened(self.data - self.expected(spectra))

    def gaussian(self, spectra: Spectra) -> Array:
        """Return the Gaussian ln L of a theory, for each realisation."""
        return np.asarray(-(self.residuals(spectra) ** 2).sum(axis=-1) / 2)
