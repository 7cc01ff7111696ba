"""The covariance of any chosen bandpowers as a function of the theory, by Knox's formula in decorrelated bands.

One Gaussian mode whose matrix of signal plus noise is T gives spectra of covariance

    V(T)[ab, cd] = T[a, c] T[b, d] + T[a, d] T[b, c].

On a cut sky the bands are correlated, and the formula does not hold for them. So one fixed linear map takes the
bandpowers to values that have, under the fiducial, exactly the covariance V in each band and none between bands.
Under another theory, T changes as the spectra do within that band's window, and V with it.
"""

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array, Spectra
from .._qml.amplitudes import pair_index
from .._qml.roots import function_of
from .data_vector import DataVector

# A band that the mask leaves with next to nothing is taken to have this many modes.
_LEAST_MODES = 0.5
# In `with_fiducial_autos`, correlations go this fraction of the way from the fiducial's to the theory's. All the
# way, they could be nearly singular, and so magnify any error in the auto-spectra.
_THEORY_SHARE = 0.7
# The theory's correlations fade where it has less than this fraction of the fiducial's power.
_FAINT = 0.04


class KnoxBands:
    """The decorrelated bands of a data vector. A theory's covariance is `covariance(total(signal(theory)))`.

    Values have axes (..., band, pair). Matrices T have axes (band, component, component), in units that make
    the fiducial's diagonal one.

    Args:
        vector: The chosen bandpowers.
        order: The order in which their pairs are taken.
        labels: For each pair in that order, a number that pairs of one kind share, such as all EE.
    """

    def __init__(self, vector: DataVector, order: Array, labels: Array) -> None:
        self._vector, self._order, measurement = vector, order, vector.measurement
        self._components, places = np.unique(vector.pairs[order], return_inverse=True)
        self._first, self._second = places.reshape(-1, 2).T
        every = np.stack(np.meshgrid(self._components, self._components), axis=-1)
        self._spectra = pair_index(every, len(measurement.components))
        fiducial = measurement.moments.fiducial
        noise = self._noise_power()

        ell, edges = np.arange(noise.shape[-1]), measurement.bins.edges[:, None]
        modes = (((ell >= edges[:-1]) & (ell < edges[1:])) * (2 * ell + 1))[vector.bands]
        total = (fiducial[self._spectra, : len(ell)] + noise) @ modes.T / modes.sum(axis=1)
        total, sigma = _correlation(np.moveaxis(total, -1, 0))
        if not np.linalg.eigvalsh(total).min() > 0:
            raise InputError(
                "the fiducial's signal plus noise is no covariance in some band: give the fields "
                "their noise, or use GaussianLikelihood"
            )
        #: V under the fiducial.
        self.fiducial_covariance = self.covariance(total)
        units = sigma[:, self._first] * sigma[:, self._second]
        self._map = self._decorrelation(units)
        self._root_windows = np.sqrt(self._windows(units, labels)) / sigma[..., None]
        self._noise = self._in_windows(noise)
        # Values with the covariance of one mode have a mean of sqrt(nu) T, which gives the number of modes nu.
        self._signal = self.signal(fiducial)
        seen, gain = _correlation(self._signal + self._noise)
        #: nu, with axes (band, pair).
        self.modes = np.maximum((gain[:, self._first] * gain[:, self._second]) ** 2, _LEAST_MODES)
        # A S A^T takes the signal plus noise S in the windows to T, exactly so for the fiducial.
        self._frame = function_of(total, np.sqrt) @ function_of(seen, lambda v: v**-0.5)
        self._frame /= gain[:, None]
        #: The values of a signal that all maps share.
        self.common_signal = 1 / units

    def _noise_power(self) -> Array:
        """Return N_ell with axes (component, component, ell)."""
        measurement = self._vector.measurement
        if measurement.noise_power is not None:
            return np.asarray(measurement.noise_power[np.ix_(self._components, self._components)])
        moments = measurement.moments
        if not np.isin(self._spectra.diagonal(), moments.index.spectra).all():
            raise InputError(
                "this result is from a release that did not keep the noise power of cross-spectra: "
                "estimate again, or use GaussianLikelihood"
            )
        noise = np.zeros((len(moments.fiducial), len(measurement.bins)))
        noise[moments.index.spectra] = moments.totals - measurement.fiducial_bandpowers
        # Undoing the mask may leave the noise of a band negative.
        scaled, sigma = _correlation(np.moveaxis(noise[self._spectra], -1, 0))
        noise = function_of(scaled, lambda v: np.maximum(v, 0)) * sigma[:, None] * sigma[..., None]
        by_ell = np.repeat(noise.T, np.diff(measurement.bins.edges), axis=-1)
        return np.pad(by_ell, ((0, 0), (0, 0), (measurement.bins.lmin, 0)))

    def _decorrelation(self, units: Array) -> Array:
        """Return the map, with axes (band, pair, pair, band), for which the fiducial covariance becomes V."""
        root = function_of(self.fiducial_covariance, np.sqrt)
        inverse, (nband, npair) = np.linalg.inv(root) / units[:, None], units.shape
        plain = self._vector.analytic_covariance(self._order).reshape(npair, nband, npair, nband)
        covariance = np.einsum("bpr,rbsc,cqs->pbqc", inverse, plain, inverse, optimize=True)
        whitening = function_of(covariance.reshape(npair * nband, -1), lambda v: v**-0.5)
        whitening = whitening.reshape(covariance.shape)
        return np.asarray(np.einsum("bpr,rbsc,csq->bpqc", root, whitening, inverse, optimize=True))

    def _windows(self, units: Array, labels: Array) -> Array:
        """Return windows (band, component, ell): the mean of those of each component's pairs."""
        vector, names = self._vector, self._vector.measurement.components
        plain = [
            vector.measurement.window((names[a], names[b]))[vector.bands]
            for a, b in vector.pairs[self._order]
        ]
        components = np.arange(len(self._components))[:, None]
        members = (self._first == components) | (self._second == components)
        shares = members / members.sum(axis=1, keepdims=True)
        alike = self._map * (units[:, None] * (labels[:, None] == labels))[..., None]
        rows = np.einsum("ap,bpqc->baqc", shares, alike, optimize=True)
        return np.asarray(np.maximum(np.tensordot(rows, plain, 2), 0))

    def _in_windows(self, spectra: Array) -> Array:
        """Sum spectra (component, component, ell) over the geometric mean of each two components' windows."""
        roots = self._root_windows[..., : spectra.shape[-1]]
        return np.asarray(np.einsum("bal,acl,bcl->bac", roots, spectra, roots))

    def values(self, bandpowers: Array) -> Array:
        """Apply the map to chosen bandpowers, which have axes (..., pair, band)."""
        return np.tensordot(bandpowers[..., self._order, :], self._map, ((-2, -1), (2, 3)))

    def laid_out(self, spectra: Spectra) -> Array:
        """Check a user's theory, and lay it out with axes (all pairs, ell)."""
        measurement = self._vector.measurement
        laid_out = measurement.laid_out(spectra)
        autos = [(measurement.components[a],) * 2 for a in self._components]
        if absent := [pair for pair in autos if pair not in spectra]:
            raise InputError(
                "the scatter of cross-spectra depends on the auto-spectra, but the theory has no "
                f"{listing(absent, 4)}: add them, or take them from the result's fiducial"
            )
        return laid_out

    def has_autos(self, laid_out: Array) -> bool:
        """Say whether spectra hold the auto-spectra that their chosen cross-spectra need."""
        is_held = np.asarray(laid_out.any(axis=-1))[self._spectra]
        autos, first, second = is_held.diagonal(), self._first, self._second
        return bool(np.all((autos[first] & autos[second]) | ~is_held[first, second]))

    def signal(self, laid_out: Array) -> Array:
        """Return a theory's matrix of signal in each window."""
        return self._in_windows(laid_out[self._spectra])

    def with_fiducial_autos(self, signal: Array) -> Array:
        """Return the fiducial's signal, with correlations that lean towards those of another `signal`.

        A bias or an amplitude changes no correlation, so the scatter that this predicts cannot measure one.
        """
        own, wanted = (np.abs(np.einsum("baa->ba", each)) for each in (signal, self._signal))
        ratio = np.divide(own, wanted, out=np.full(own.shape, np.inf), where=wanted > 0)
        gain = np.hypot(ratio**2, _FAINT**2) ** -0.25
        out = (
            _THEORY_SHARE * signal * gain[:, None] * gain[..., None]
            + (1 - _THEORY_SHARE) * self._signal
        )
        np.einsum("baa->ba", out)[:] = wanted
        return function_of(out, lambda v: np.maximum(v, 0))

    def total(self, signal: Array) -> Array:
        """Return T, given the `signal` in each window."""
        return np.asarray(self._frame @ (signal + self._noise) @ self._frame.mT)

    def entries(self, matrices: Array) -> Array:
        """Pick the chosen pairs, with axes (band, pair)."""
        return matrices[:, self._first, self._second]

    def covariance(self, total: Array) -> Array:
        """Return V(T), with axes (band, pair, pair)."""
        a, b = total[:, self._first], total[:, self._second]
        c, d = self._first, self._second
        return np.asarray(a.take(c, 2) * b.take(d, 2) + a.take(d, 2) * b.take(c, 2))

    def matrix(self, weights: Array) -> Array:
        """Return the symmetric W for which tr(W T) is a weighted sum of the chosen entries of T."""
        out = np.zeros(self._noise.shape)
        out[:, self._first, self._second] = weights / 2
        return out + out.mT


def _correlation(matrices: Array) -> tuple[Array, Array]:
    """Return matrices with a diagonal of size one, or zero, and the scale of each row."""
    sigma = np.sqrt(np.abs(np.einsum("baa->ba", matrices)))
    sigma = np.where(sigma > 0, sigma, 1)
    return matrices / sigma[:, None] / sigma[..., None], sigma
