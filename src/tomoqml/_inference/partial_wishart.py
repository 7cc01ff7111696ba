"""The likelihood for low multipoles, where the pairs are not all the spectra among their components.

Cross-spectra alone are the usual case. Their scatter depends on the auto-spectra, which their mean does not fix,
so no ln L that is linear in the estimates can both be unbiased and have the right width. This one is an
approximate probability density of the estimates.

The bands are decorrelated (`KnoxBands`), and the pairs are sorted into groups of one kind, such as EE or TE. The
density is a product over the groups, each conditional on those before it. In each band, a group's whitened
residuals r are split along the direction e of the theory's whitened signal:

- The amplitude of the signal, x = e . r, is one number (`Amplitude`). It gets the variance, skewness and kurtosis
  that the Wishart distribution gives it under the theory. For cross-spectra of splits with little noise, that is
  the Wishart likelihood itself.
- The remainder r - x e, in which the theory expects nothing, is Gaussian, with a variance that is fitted to it
  (`_log_density_of_remainder`). With the theory's variance, the scatter of many cross-spectra would measure the
  auto-spectra, and bring back the noise and the systematics that they were chosen to avoid. For the same reason
  the fiducial's auto-spectra, not the theory's, set how that variance is shared among the pairs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.types import Array, Spectra
from .._qml.roots import function_of
from .data_vector import DataVector
from .knox import KnoxBands

# On the full sky a power has an edge at zero, but a mask can take an estimate past it. The edge of the density is
# blurred by this share of the theory's power plus the fiducial's.
_BLUR = 0.03
# The same for a variance that follows an earlier power: it is kept positive over about this width.
_SOFT_EDGE = 0.2
# The remainder's variance is fitted to at least this many numbers, from neighbouring bands, and stays within
# these factors of the theory's.
_LEAST_FITTED, _FITTED_RANGE = 5, (0.1, 10)
# A signal of fewer standard deviations than about this has no clear direction, and gives way to a default one.
_WEAK_SIGNAL = 3


class Amplitude(NamedTuple):
    """A weighted sum of the spectra in each band, with its distribution. Arrays have axes (band, ...).

    For nu modes whose covariance is made the identity, x = sqrt(nu) tr(W (estimate - 1)) has the cumulants

        <x^2> = 2 tr(W^2),    <x1 x2 x3> = 8 tr(W1 W2 W3) / sqrt(nu),    <x^4> - 3 <x^2>^2 = 48 tr(W^4) / nu.

    The amplitudes of different groups have unit variance and are uncorrelated. They still depend on each other:
    TE scatters more on a sky whose TT is high, and EE is high if TE is far from its mean. For a 2 x 2 Wishart
    matrix these two effects are all there is.
    """

    #: W, with axes (band, component, component).
    weights: Array
    #: nu, with axes (band, 1).
    modes: Array
    #: x, with axes (band, realisation). Its mean is 0, and its standard deviation `sigma`.
    values: Array
    sigma: Array
    skewness: Array
    #: The excess over a Gaussian's.
    kurtosis: Array
    #: What inexact regressions add to the blur of the edge.
    blur: Array | float = 0.0

    @classmethod
    def of(cls, weights: Array, modes: Array, values: Array) -> "Amplitude":
        """Return an amplitude of unit variance, with the skewness and kurtosis that its weights give."""
        square = weights @ weights
        skewness = 8 * _trace(square, weights) / np.sqrt(modes)
        kurtosis = 48 * _trace(square, square) / modes
        return cls(weights, modes, values, np.ones(modes.shape), skewness, kurtosis)

    def with_unit_variance_at(self, mean: Array) -> "Amplitude":
        """Return the amplitude if its variance is 1 not here, but at another `mean` of its Meixner family.

        That is sigma^2 + skewness sigma mean + mean^2 / k = 1, solved so that sigma stays positive.
        """
        spare = (self.kurtosis - 1.5 * self.skewness**2) / 2
        sigma = 1 / np.sqrt(1 + np.maximum(spare, 0) * mean**2) - self.skewness * mean / 2
        return self._replace(sigma=_positive(sigma))

    def given(self, others: Sequence["Amplitude"]) -> "Amplitude":
        """Return the amplitude conditional on `others`: less what they predict, with the variance that they leave."""
        values, variance = self.values / self.sigma, np.ones(self.sigma.shape)
        kurtosis, blur = self.kurtosis, self.blur
        for other in others:
            x, both = other.values / other.sigma, self.weights @ other.weights
            scale = 8 / np.sqrt(np.maximum(self.modes, other.modes))
            # Regress this amplitude on the other's square, and this one's square on the other.
            covariance = scale * _trace(both, other.weights)
            slope = covariance / (2 + other.kurtosis - other.skewness**2)
            values = values - slope * (x**2 - 1 - other.skewness * x)
            blur = blur + np.abs(slope)
            growth = scale * _trace(both, self.weights)
            variance = variance * (1 - slope * covariance) * _positive(1 + growth * x)
            kurtosis = (3 + kurtosis) / (1 + growth**2) - 3
        return self._replace(
            values=values * self.sigma,
            sigma=self.sigma * np.sqrt(variance),
            kurtosis=np.maximum(kurtosis, 1.5 * self.skewness**2 + 1e-6),
            blur=blur,
        )

    def log_density(self, variance: Array) -> Array:
        """Return ln p of all bands, for each realisation. The `variance` is relative to the fiducial's."""
        blur = self.blur + _BLUR * (1 + 1 / np.sqrt(variance))
        skewness = self.skewness / np.hypot(1, blur)
        k = 2 / (self.kurtosis - self.skewness**2)
        each = meixner(self.values / self.sigma, skewness, k) - np.log(self.sigma)
        return np.asarray(each.sum(axis=0))


def meixner(x: Array, skewness: Array, k: Array) -> Array:
    """Return ln p of the Meixner distribution with mean 0, variance 1, and the excess kurtosis skewness^2 + 2 / k.

    It is the exponential family whose variance is a quadratic in the mean with no real root, as that of a
    cross-spectrum is. Its limits are the normal and the gamma distribution. With y = k tan(phi) + x sqrt(k) / cos(phi),

        p(y) = (2 cos(phi))^k exp(phi y) |Gamma((k + i y) / 2)|^2 / (4 pi Gamma(k)).
    """
    phi = np.arcsin(skewness * np.sqrt(k) / 2)
    width = np.sqrt(k) / np.cos(phi)
    y = k * np.tan(phi) + width * x
    constant = k * np.log(2 * np.cos(phi)) - special.gammaln(k) + np.log(width / (4 * np.pi))
    return np.asarray(phi * y + 2 * special.loggamma((k + 1j * y) / 2).real + constant)


def _trace(first: Array, second: Array) -> Array:
    """Return the trace of the product of two matrices in each band, with axes (band, 1)."""
    return np.asarray(np.einsum("bac,bca->b", first, second)[:, None])


def _positive(x: Array) -> Array:
    """Return a smooth form of max(x, 0) that keeps the value 1."""
    return np.asarray((x + np.hypot(x, _SOFT_EDGE)) / (1 + np.hypot(1, _SOFT_EDGE)))


class _Group(NamedTuple):
    """The pairs of one kind, such as all EE cross-spectra."""

    places: slice
    #: The signal to use where the theory's is weak: the fiducial's, or else one that all maps share. It is None
    #: for EB and TB, which have little or no signal, and are all remainder.
    default_signal: Array | None


class _Theory(NamedTuple):
    """A theory's signal, covariances and residuals in the decorrelated bands. All have axes (band, row, column)."""

    signal: Array
    #: The Cholesky factor of T, and the inverse of that of V(T).
    root_total: Array
    gaussian_whitening: Array
    #: The Cholesky factor of the covariance, which mocks may change, and its inverse.
    root: Array
    whitening: Array
    #: The Cholesky factor of the remainder's covariance, up to the size that is fitted.
    root_fitted: Array
    #: The whitened data less prediction, with a column for each realisation.
    residuals: Array
    #: The same for the mean of mocks whose spectra are not known. The covariance holds there.
    to_mocks: Array | None


class _MockBands:
    """A second linear map, which removes the correlation between bands that mocks still show."""

    def __init__(self, vector: DataVector, bands: KnoxBands) -> None:
        shape = vector.data.shape[-2:]
        rows = bands.values(vector.covariance().reshape(*shape, *shape))
        covariance = bands.values(rows.transpose(2, 3, 0, 1))
        root = np.linalg.cholesky(np.einsum("bpbq->bpq", covariance))
        inverse = np.linalg.inv(root)
        correlation = np.einsum("bpr,brcs,cqs->bpcq", inverse, covariance, inverse, optimize=True)
        whitening = function_of(correlation.reshape(np.prod(shape), -1), lambda v: v**-0.5)
        whitening = whitening.reshape(covariance.shape)
        self._map = np.einsum("bpr,brcs,csq->bpcq", root, whitening, inverse, optimize=True)
        #: Few mocks raise a fit's variances by this factor twice: the data scatter more than their inverse
        #: covariance says, and the weights are not the best.
        self.inflation = np.sqrt(vector.mean_inflation)
        #: The Cholesky factor of the mocks' covariance in each band.
        self.root = root * np.sqrt(self.inflation)
        self.mean = self.values(bands.values(vector.reference))
        #: The matrix that takes the Cholesky factor of Knox's covariance to that one, if the mocks' spectra are known.
        self.excess = None
        mocks = vector.measurement.mocks
        if mocks is not None and mocks.spectra is not None and bands.has_autos(mocks.spectra):
            gaussian = np.linalg.cholesky(
                bands.covariance(bands.total(bands.signal(mocks.spectra)))
            )
            self.excess = self.root @ np.linalg.inv(gaussian)

    def values(self, values: Array) -> Array:
        return np.tensordot(values, self._map, ((-2, -1), (2, 3)))


class PartialWishart:
    """The likelihood of any data vector. Call it with a theory for ln L, which is the Gaussian one at the fiducial."""

    def __init__(self, vector: DataVector) -> None:
        self._vector, fiducial = vector, vector.measurement.moments.fiducial
        labels, is_parity_odd = _kinds(vector)
        order = np.argsort(labels, kind="stable")
        self._bands = bands = KnoxBands(vector, order, labels[order])
        self._mocks = None if vector.measurement.mocks is None else _MockBands(vector, bands)
        self._data = self._values(vector.data.reshape(-1, *vector.data.shape[-2:]))
        root = self._mocks.root if self._mocks else np.linalg.cholesky(bands.fiducial_covariance)
        self._whitening = np.linalg.inv(root)

        signal, ends = self._entries(bands.signal(fiducial)), np.cumsum(np.bincount(labels))
        self._groups = []
        for places in map(slice, [0, *ends], ends):
            default = _or_else(signal[:, places], bands.common_signal[:, places])[..., None]
            self._groups.append(
                _Group(places, None if is_parity_odd[order[places.start]] else default)
            )
        self._has_remainder = any(g.places.stop - g.places.start > 1 for g in self._groups)
        self._offset = vector.gaussian_log_likelihood(vector.fiducial) - self._log_density(fiducial)

    def __call__(self, spectra: Spectra) -> Array:
        return np.asarray(self._offset + self._log_density(self._bands.laid_out(spectra)))

    def _values(self, bandpowers: Array) -> Array:
        values = self._bands.values(bandpowers)
        return self._mocks.values(values) if self._mocks else values

    def _entries(self, signal: Array) -> Array:
        entries = self._bands.entries(signal)
        return self._mocks.values(entries) if self._mocks else entries

    def _theory(self, laid_out: Array) -> _Theory:
        bands, mocks, moments = self._bands, self._mocks, self._vector.measurement.moments
        signal = bands.signal(laid_out)
        total = bands.total(signal)
        root_total = np.linalg.cholesky(total)
        root = root_fitted = np.linalg.cholesky(bands.covariance(total))
        whitening = gaussian_whitening = np.linalg.inv(root)
        predicted = moments.index.bandpowers(moments.predict(laid_out))
        expected, to_mocks = self._values(self._vector.select(predicted)), None
        if mocks:
            root = mocks.root if mocks.excess is None else mocks.excess @ root
            root_fitted, whitening = mocks.root, np.linalg.inv(root)
            if mocks.excess is None:
                to_mocks = whitening @ (mocks.mean - expected)[..., None]
        elif self._has_remainder:
            shape = bands.total(bands.with_fiducial_autos(signal))
            root_fitted = np.linalg.cholesky(bands.covariance(shape))
        residuals = whitening @ np.moveaxis(self._data - expected, 0, -1)
        entries = self._entries(signal)[..., None]
        return _Theory(
            entries,
            root_total,
            gaussian_whitening,
            root,
            whitening,
            root_fitted,
            residuals,
            to_mocks,
        )

    def _log_density(self, laid_out: Array) -> Array:
        """Return ln p of the data up to a constant, for a theory with axes (all pairs, ell)."""
        shape = self._vector.data.shape[:-2]
        try:
            theory = self._theory(laid_out)
        except np.linalg.LinAlgError:
            return np.full(shape, -np.inf)
        out, earlier = np.zeros(len(self._data)), list[Amplitude]()
        for places, default in self._groups:
            if default is None:
                to_fitted = self._reference_whitening(places) @ theory.root[:, places, places]
                out += _log_density_of_remainder(
                    to_fitted, theory.residuals[:, places], to_fitted.shape[1]
                )
                continue
            signal = theory.signal[:, places]
            value, amplitude = self._log_density_of_group(
                theory, places, _or_else(signal, default), earlier
            )
            if signal.shape[1] > 1:
                # A signal that vanishes has no direction. To keep ln L continuous, mix in that of the default.
                square = np.sum((theory.whitening[:, places, places] @ signal) ** 2)
                share = _WEAK_SIGNAL**2 / (square + _WEAK_SIGNAL**2)
                value += share * (
                    self._log_density_of_group(theory, places, default, earlier)[0] - value
                )
            out += value
            earlier.append(amplitude)
        return out.reshape(shape) / (self._mocks.inflation if self._mocks else 1)

    def _log_density_of_group(
        self, theory: _Theory, places: slice, signal: Array, earlier: list[Amplitude]
    ) -> tuple[Array, Amplitude]:
        """Return ln p of a group given the `earlier` amplitudes, and its own amplitude of some `signal`."""
        residuals, count = theory.residuals[:, places], signal.shape[1]
        direction = theory.whitening[:, places, places] @ signal
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        weights = self._bands.matrix((direction.mT @ theory.gaussian_whitening[:, places])[:, 0])
        amplitude = Amplitude.of(
            theory.root_total.mT @ weights @ theory.root_total,
            self._bands.modes[:, places].mean(axis=1, keepdims=True),
            (direction.mT @ residuals)[:, 0],
        )
        if theory.to_mocks is not None:
            mean = (direction.mT @ theory.to_mocks[:, places])[:, 0]
            amplitude = amplitude.with_unit_variance_at(mean)
        amplitude = amplitude.given(earlier)

        # Both parts are densities in fixed units, in which the amplitude has this variance.
        root = theory.root[:, places, places]
        variance = np.sum((self._reference_whitening(places) @ root @ direction) ** 2, axis=1)
        out = amplitude.log_density(variance) - np.log(variance).sum() / 2
        if count > 1:
            fitted = theory.root_fitted[:, places, places]
            to_fitted = np.linalg.solve(fitted, root)
            along = to_fitted @ direction
            square = along.mT @ along
            to_fitted -= along / square @ (along.mT @ to_fitted)
            # The fitted covariance gives only a shape: its determinant in those units is taken out.
            diagonal = np.einsum("bpp,bpp->bp", self._reference_whitening(places), fitted)
            log_size = np.log(diagonal).sum(axis=1) + np.log(square[:, 0] / variance)[:, 0] / 2
            size = np.exp(log_size / (count - 1))[:, None, None]
            out += _log_density_of_remainder(size * to_fitted, residuals, count - 1)
        return out, amplitude

    def _reference_whitening(self, places: slice) -> Array:
        """Return the matrix that whitens a group under the fiducial, or in the mocks: the same for every theory."""
        return self._whitening[:, places, places]


def _log_density_of_remainder(to_fitted: Array, residuals: Array, count: int) -> Array:
    """Return the Gaussian ln L of `to_fitted` times the `residuals`, which leaves `count` numbers in each band.

    One variance is fitted to each run of bands. With n - 2 in place of the n numbers of a run, the curvature
    of ln L equals the variance of its slope.
    """
    variance = np.sum(to_fitted**2, axis=(1, 2))[:, None] / count
    chi2 = np.sum((to_fitted @ residuals) ** 2, axis=1)
    nrun = len(chi2) // int(np.ceil(_LEAST_FITTED / count))
    if not nrun:
        return np.asarray(-np.sum(chi2 / variance + count * np.log(variance), axis=0) / 2)
    starts = np.arange(nrun) * len(chi2) // nrun
    sizes, chi2 = np.diff(starts, append=len(chi2))[:, None], np.add.reduceat(chi2, starts)
    variance, dof = np.add.reduceat(variance, starts) / sizes, count * sizes - 2
    fitted = variance * np.clip(chi2 / dof / variance, *_FITTED_RANGE)
    return np.asarray(-np.sum(chi2 / fitted + dof * np.log(fitted), axis=0) / 2)


def _or_else(signal: Array, other: Array) -> Array:
    """Return a signal, or the `other` in the bands where it vanishes."""
    return np.where(np.any(np.abs(signal) > 1e-100, axis=1, keepdims=True), signal, other)


def _kinds(vector: DataVector) -> tuple[Array, Array]:
    """Number the kinds of the chosen pairs, and say which are TB or EB.

    Each auto-spectrum is a kind of its own, and comes before the cross-spectra TT, TE, EE, TB, EB and BB.
    """
    fields = vector.measurement.fields
    t_e_or_b = np.concatenate([[1, 2] if field.spin else [0] for field in fields])
    low, high = np.sort(t_e_or_b[vector.pairs], axis=1).T
    first, second = vector.pairs.T
    keys = np.where(first == second, first - len(t_e_or_b), 3 * high + low)
    return np.unique(keys, return_inverse=True)[1], (low < 2) & (high == 2)
