"""The likelihood for low multipoles, where only cross-spectra are used.

A band with nu modes and total spectra T (signal plus noise) has cross-spectra of covariance

    V(T)[ab, cd] = (T[a, c] T[b, d] + T[a, d] T[b, c]) / nu.

Their density has no closed form. But the slope of the Wishart ln L by the mean m of all spectra is
V^-1 (estimate - m), and that is defined for any part of them too. Its integral, here along the straight line
from the fiducial to the theory, is the quasi-likelihood of Wedderburn (1974). It has the skew of the Wishart
where the signal is strong, and is Gaussian where the noise is.

As in `wishart`, one fixed linear map first takes out the correlations between bands. T only sets the scatter
around the exact prediction, so a plain mean over each band serves for it.
"""

from functools import cache

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array, Spectra
from .._qml.amplitudes import pair_index
from .matrix_functions import function_of
from .selection import Selection

# The integral takes so many Gauss-Legendre points, evenly in the logarithm of the power.
_POINTS = 12
_legendre = cache(np.polynomial.legendre.leggauss)


class CrossWishart:
    """Gives ln L of some chosen cross-spectra when it is called with theory spectra."""

    def __init__(self, selection: Selection) -> None:
        self._selection, measurement = selection, selection.measurement
        self._components, places = np.unique(selection.pairs, return_inverse=True)
        self._first, self._second = places.reshape(-1, 2).T
        every = np.stack(np.meshgrid(self._components, self._components), axis=-1)
        self._spectra = pair_index(every, len(measurement.components))
        bands = measurement.moments.index.bands
        weights = (bands.matrix(bands.ell.stop) != 0) * (2 * np.arange(bands.ell.stop) + 1)
        means = weights / weights.sum(axis=1, keepdims=True)
        self._band_means = means[selection.bands]
        noise = measurement.noise_in_bands(self._components, means)[:, selection.bands]
        self._noise = noise.T[..., None] * np.eye(len(noise))

        total = self._totals(measurement.moments.fiducial)
        sigma = np.sqrt(np.einsum("baa->ba", total))
        self._scale = sigma[:, :, None] * sigma[:, None]
        #: The fiducial's T, in units that make its diagonal one.
        self._total = total / self._scale
        if not np.linalg.eigvalsh(self._total).min() > 0:
            raise InputError(
                "the fiducial's signal plus noise is no covariance in some band: give the fields "
                "their noise, or use GaussianLikelihood"
            )
        self._root = function_of(self._total, np.sqrt)
        self._inverse_root = np.linalg.inv(self._root)
        self._map, self._shares = self._decorrelation()
        self._fiducial = selection.cut(measurement.fiducial_bandpowers)
        self._data = self._decorrelated(selection.data)
        self._at_fiducial = selection.gaussian_at(self._fiducial)

    def _totals(self, spectra: Array) -> Array:
        """Return T with axes (band, component, component), for spectra with axes (all pairs, ell)."""
        signal = spectra[self._spectra, : self._band_means.shape[1]] @ self._band_means.T
        return np.asarray(np.moveaxis(signal, -1, 0) + self._noise)

    def _scatter(self, total: Array) -> Array:
        """Return V of one mode, with axes (band, pair, pair)."""
        a, b = self._first[:, None], self._second[:, None]
        return np.asarray(total[:, a, a.T] * total[:, b, b.T] + total[:, a, b.T] * total[:, b, a.T])

    def _decorrelation(self) -> tuple[Array, Array]:
        """Return the map, and each band's share in the modes of another.

        The map takes values with axes (pair, band) to ones with axes (band, pair), which under the fiducial
        have the covariance V of one mode in each band, and none between bands.
        """
        root = function_of(self._scatter(self._total), np.sqrt)
        inverse = np.linalg.inv(root) / self._scale[:, None, self._first, self._second]
        nband, npair = root.shape[:2]
        plain = self._selection.covariance().reshape(npair, nband, npair, nband)
        covariance = np.einsum("bpr,rbsc,cqs->pbqc", inverse, plain, inverse, optimize=True)
        whitening = function_of(covariance.reshape(npair * nband, -1), lambda v: v**-0.5)
        whitening = whitening.reshape(covariance.shape)
        shares = np.maximum(np.einsum("pbpc->bc", whitening), 0)
        return (
            np.einsum("bpr,rbsc,csq->bpqc", root, whitening, inverse, optimize=True),
            shares / shares.sum(axis=1, keepdims=True),
        )

    def _decorrelated(self, bandpowers: Array) -> Array:
        return np.tensordot(bandpowers - self._fiducial, self._map, ((-2, -1), (2, 3)))

    def __call__(self, spectra: Spectra) -> Array:
        selection, measurement = self._selection, self._selection.measurement
        laid_out, names = measurement.laid_out(spectra), measurement.components
        if absent := [(names[a],) * 2 for a in self._components if (names[a],) * 2 not in spectra]:
            raise InputError(
                "the scatter of cross-spectra depends on the auto-spectra, but the theory has no "
                f"{listing(absent, 4)}: add them, or take them from the result's fiducial"
            )
        inverse = self._inverse_root
        ratio = np.tensordot(
            self._shares, inverse @ (self._totals(laid_out) / self._scale) @ inverse, 1
        )
        values = np.linalg.eigvalsh(ratio)
        if values.min() <= 0:
            return np.asarray(self._at_fiducial - np.inf)
        change = self._root @ ratio @ self._root - self._total
        moments = measurement.moments
        shift = self._decorrelated(
            selection.cut(moments.index.bandpowers(moments.predict(laid_out)))
        )
        slope, curvature = np.zeros(shift.shape), 0.0
        for t, weight in zip(*_quadrature(values), strict=True):
            scatter = self._scatter(self._total + t[:, None, None] * change)
            weighted = weight[:, None] * np.linalg.solve(scatter, shift[..., None])[..., 0]
            slope += weighted
            curvature += t @ np.sum(weighted * shift, axis=1)
        return np.asarray(self._at_fiducial + np.tensordot(self._data, slope, 2) - curvature)


def _quadrature(ratios: Array) -> tuple[Array, Array]:
    """Return points from 0 to 1 and their weights (point, band), given the eigenvalues of T over the fiducial's."""
    logs, (x, weights) = np.log(ratios), _legendre(_POINTS)
    efolds = logs[:, 0] + logs[:, -1]
    efolds = np.where(np.abs(efolds) > 1e-6, efolds, 1e-6)
    grown = np.outer((x + 1) / 2, efolds)
    return np.expm1(grown) / np.expm1(efolds), weights[:, None] / 2 * efolds * np.exp(
        grown
    ) / np.expm1(efolds)
