"""The bandpowers that a likelihood uses, and their Gaussian likelihood (equation 16 of the paper).

    ln L = -(estimate - prediction)^T Sigma^-1 (estimate - prediction) / 2.

With Sigma = L L^T, whitening a vector is multiplying it by L^-1, and ln L is minus half the sum of
the squares of the whitened residuals. Leaving out rows of Sigma marginalises over their bandpowers.

If Sigma is the sample covariance of n mocks, for k bandpowers, the likelihood is a t distribution
(Sellentin and Heavens 2016):

    ln L = -m ln(1 + chi^2 / (n - 1)) / 2.

Their m = n gives intervals that are too narrow for the scatter of the best fit (Percival et al. 2022).
Here m = n - k + 1, with which those of one parameter of a linear model cover exactly.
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
        self._amplitudes = self.cut(index.bandpowers(np.arange(len(index))))
        block_of_pair = covariance.block_of[self._amplitudes[:, 0]]
        if measurement.mocks is not None:
            measurement.mocks.require_enough_for(self._amplitudes.size)
            block_of_pair = 0 * block_of_pair
        blocks = (np.flatnonzero(block_of_pair == block) for block in np.unique(block_of_pair))
        self._factors = [(members, self._root(members)) for members in blocks]

    def _root(self, members: Array) -> Array:
        try:
            return np.linalg.cholesky(self.covariance(members))
        except np.linalg.LinAlgError:
            raise InputError(
                "the covariance of these bandpowers is singular: use fewer pairs or wider bands, and "
                "no mock twice"
            ) from None

    def cut(self, bandpowers: Array) -> Array:
        """Pick the chosen pairs and bands from all those of the measurement."""
        return bandpowers[..., self._places, :][..., self.bands]

    def covariance(self, places: Array | slice = slice(None)) -> Array:
        """Return the covariance of the chosen bandpowers, or of those at some places among the pairs."""
        rows = self._amplitudes[places].ravel()
        return (self.measurement.mocks or self.measurement.moments.covariance).between(rows, rows)

    def gaussian_covariance(self, places: Array | slice = slice(None)) -> Array:
        """Return the same for Gaussian fields under the fiducial, even if there are mocks."""
        rows = self._amplitudes[places].ravel()
        return self.measurement.moments.covariance.between(rows, rows)

    @property
    def fiducial(self) -> Array:
        """These are the chosen bandpowers that the fiducial predicts."""
        return self.cut(self.measurement.fiducial_bandpowers)

    @property
    def mean_of_mocks(self) -> Array:
        """These are the chosen bandpowers of the mocks, on average."""
        assert self.measurement.mocks is not None
        return np.asarray(self.measurement.mocks.amplitudes.mean(axis=0)[self._amplitudes])

    @property
    def reference(self) -> Array:
        """These are the bandpowers of the theory for which `covariance` holds: the fiducial, or the mocks'."""
        mocks = self.measurement.mocks
        if mocks is not None and not mocks.gives_mean:
            return self.mean_of_mocks
        if mocks is not None and mocks.expected is not None:
            return np.asarray(mocks.expected[self._amplitudes])
        return self.fiducial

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
        return self.gaussian_at(self.expected(spectra))

    def gaussian_at(self, expected: Array) -> Array:
        """Return the same for the bandpowers that a theory predicts."""
        chi2 = np.sum(self.whitened(self.data - expected) ** 2, axis=-1)
        if (mocks := self.measurement.mocks) is None:
            return np.asarray(-chi2 / 2)
        return np.asarray(-(self._spare_mocks + 1) / 2 * np.log1p(chi2 / (len(mocks) - 1)))

    @property
    def _spare_mocks(self) -> int:
        return len(self.measurement.mocks or ()) - self._amplitudes.size

    def widening(self, best_chi2: float) -> float:
        """Return the factor by which the scatter of a covariance from mocks raises a fit's variances."""
        mocks = self.measurement.mocks
        return 1.0 if mocks is None else (len(mocks) - 1 + best_chi2) / (self._spare_mocks - 2)

    @property
    def mean_widening(self) -> float:
        """This is that factor on average over the data, for a likelihood that must stay linear in them."""
        mocks, size = self.measurement.mocks, self._amplitudes.size
        if mocks is None:
            return 1.0
        return self.widening((len(mocks) - 1) * (size - 1) / (self._spare_mocks - 1))
