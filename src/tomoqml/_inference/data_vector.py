"""The data vector: the bandpowers that a likelihood uses, and their Gaussian ln L (equation 16 of the paper).

    ln L = -chi^2 / 2,        chi^2 = (estimate - prediction)^T Sigma^-1 (estimate - prediction).

With Sigma = L L^T, to whiten a vector is to multiply it by L^-1, and chi^2 is the sum of the squares of the
whitened residuals. Leaving out rows of Sigma marginalises over their bandpowers.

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


class DataVector:
    """The chosen pairs and bands of a measurement. Bandpowers have axes (..., pair, band)."""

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
        #: The estimates.
        self.data = self.select(measurement.estimates)
        index, covariance = measurement.moments.index, measurement.moments.covariance
        #: The place of each chosen bandpower among the amplitudes of the measurement.
        self._amplitudes = self.select(index.bandpowers(np.arange(len(index))))
        # Blocks of the covariance are independent, and are whitened one by one. That of mocks has one block.
        block_of_pair = covariance.block_of[self._amplitudes[:, 0]]
        if measurement.mocks is not None:
            measurement.mocks.require_enough_for(self._amplitudes.size)
            block_of_pair = 0 * block_of_pair
        blocks = (np.flatnonzero(block_of_pair == block) for block in np.unique(block_of_pair))
        self._factors = [(members, self._cholesky(members)) for members in blocks]

    def _cholesky(self, members: Array) -> Array:
        try:
            return np.linalg.cholesky(self.covariance(members))
        except np.linalg.LinAlgError:
            raise InputError(
                "the covariance of these bandpowers is singular: use fewer pairs or wider bands, and "
                "no mock twice"
            ) from None

    def select(self, bandpowers: Array) -> Array:
        """Pick the chosen pairs and bands from all those of the measurement."""
        return bandpowers[..., self._places, :][..., self.bands]

    def covariance(self, places: Array | slice = slice(None)) -> Array:
        """Return the covariance of the chosen bandpowers, or of those at some places among the pairs."""
        rows = self._amplitudes[places].ravel()
        return (self.measurement.mocks or self.measurement.moments.covariance).between(rows, rows)

    def analytic_covariance(self, places: Array | slice = slice(None)) -> Array:
        """Return that covariance for Gaussian fields under the fiducial, even if there are mocks."""
        rows = self._amplitudes[places].ravel()
        return self.measurement.moments.covariance.between(rows, rows)

    @property
    def fiducial(self) -> Array:
        """The chosen bandpowers that the fiducial predicts."""
        return self.select(self.measurement.fiducial_bandpowers)

    @property
    def mean_of_mocks(self) -> Array:
        """The chosen bandpowers of the mocks, on average."""
        assert self.measurement.mocks is not None
        return np.asarray(self.measurement.mocks.amplitudes.mean(axis=0)[self._amplitudes])

    @property
    def reference(self) -> Array:
        """The bandpowers of the theory for which `covariance` holds: the fiducial, or the mocks'."""
        mocks = self.measurement.mocks
        if mocks is not None and not mocks.gives_mean:
            return self.mean_of_mocks
        if mocks is not None and mocks.expected is not None:
            return np.asarray(mocks.expected[self._amplitudes])
        return self.fiducial

    def expected(self, spectra: Spectra) -> Array:
        """Return the chosen bandpowers that a theory predicts."""
        return self.select(self.measurement.predict(spectra))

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

    def gaussian_log_likelihood(self, expected: Array) -> Array:
        """Return the Gaussian ln L of the `expected` bandpowers, or with mocks that of the t distribution."""
        chi2 = np.sum(self.whitened(self.data - expected) ** 2, axis=-1)
        if (mocks := self.measurement.mocks) is None:
            return np.asarray(-chi2 / 2)
        return np.asarray(-(self._spare_mocks + 1) / 2 * np.log1p(chi2 / (len(mocks) - 1)))

    @property
    def _spare_mocks(self) -> int:
        """n - k, the number of mocks beyond that of the bandpowers."""
        return len(self.measurement.mocks or ()) - self._amplitudes.size

    def inflation(self, best_chi2: float) -> float:
        """Return the factor by which the noise in a covariance from mocks raises a fit's variances.

        It is (n - 1 + chi^2) / (n - k - 2) at the best fit, and 1 with no mocks.
        """
        mocks = self.measurement.mocks
        return 1.0 if mocks is None else (len(mocks) - 1 + best_chi2) / (self._spare_mocks - 2)

    @property
    def mean_inflation(self) -> float:
        """The `inflation` at the mean chi^2, for a likelihood that must stay linear in the data."""
        mocks, size = self.measurement.mocks, self._amplitudes.size
        if mocks is None:
            return 1.0
        return self.inflation((len(mocks) - 1) * (size - 1) / (self._spare_mocks - 1))
