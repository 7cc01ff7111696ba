"""The likelihood for low multipoles, where a result has all spectra among some components.

On the full sky, a band of nu modes whose matrix of total spectra (signal plus noise) is T has the Wishart likelihood

    ln L = -nu (tr(T^-1 estimate) + ln det T) / 2.                                       (1)

A cut sky needs three changes.

**The bands are decorrelated** (`WishartMatrices`). Estimate and theory pass through one fixed linear map, the inverse
square root of the fiducial covariance. It gives one matrix for each band, scaled so that the fiducial's is the
identity, and T stands for that matrix below. The map mixes neighbouring bands about half as much as the mask does.
So it keeps what undoing the mask would hide: two maps that are weighted differently are not perfectly correlated,
even where their skies are.

**Each combination of the components has its own number of modes** (`_wishart`): a faint B has fewer than a bright E,
and a cleaned map has fewer than its foreground. Order the combinations by their nu_k, the fewest first, and let s_k
be the power of combination k that those before it do not explain, which is the k-th pivot of T. Then

    ln L = Phi(T) + tr(dPhi / dT (estimate - T)),        Phi = -sum nu_k (1 + ln s_k) / 2,      (2)

which is (1) if all nu_k are equal. It is the likelihood of maps which are zero in the modes that they lack, so cosmic
variance cancels only in those that they share. As it is linear in the estimate, its slope has a mean of zero at the
true theory, however far that is from the fiducial, and the estimate may be negative.

**Any remaining covariance is corrected for** (`CovarianceCorrection`): that between separate sets of components, and
that of mocks which scatter otherwise than Gaussian fields do.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._core.types import Array, Spectra
from .._qml.amplitudes import as_matrices
from .._qml.roots import function_of
from .._qml.sky import linked_sets
from .data_vector import DataVector

# A band that the mask leaves with next to nothing is taken to have this many modes.
_LEAST_MODES = 0.1
# The iteration for a band's frame halves the logarithm of its error in each of this many steps.
_FRAME_STEPS = 12
# The Gauss-Legendre rule for the integral in `CovarianceCorrection`.
_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)


class CutSkyWishart:
    """The likelihood of a data vector of complete sets of spectra. Call it with a theory for ln L.

    It has one `WishartMatrices` for each set of components that the pairs link. Its constant makes it equal
    the Gaussian ln L at the data vector's `reference`.
    """

    def __init__(self, vector: DataVector) -> None:
        self._vector, self._reference = vector, vector.reference
        mocks = vector.measurement.mocks
        self._places = [each[np.triu_indices(len(each))] for each in _places_by_set(vector)]
        self._sets = [_matrices_of(vector, places) for places in self._places]
        self._correction = None
        if mocks is not None:
            change = vector.mean_of_mocks - vector.fiducial
            for matrices, places in zip(self._sets, self._places, strict=True):
                matrices.centre_on(change[places])
                # The error of the mocks' mean stays, however little power a theory has.
                matrices.floors = np.hypot(matrices.floors, np.sqrt(mocks.gives_mean / len(mocks)))
        if mocks is not None or len(self._sets) > 1:
            shape = self._reference.shape
            rows = np.hstack(self._whitened(vector.covariance().reshape(-1, *shape)))
            covariance = np.hstack(self._whitened(rows.T.reshape(-1, *shape)))
            self._correction = CovarianceCorrection(self._sets, covariance * vector.mean_inflation)
        self._data = self._whitened(vector.data - self._reference)
        at_reference = self._sum(self._whitened(0 * self._reference), np.ones(1))
        self._offset = vector.gaussian_log_likelihood(self._reference) - at_reference

    def _whitened(self, change: Array) -> list[Array]:
        """Split a change of the bandpowers into the linked sets, and whiten each."""
        both = zip(self._sets, self._places, strict=True)
        return [matrices.whitened(change[..., places, :]) for matrices, places in both]

    def _sum(self, theories: list[Array], eigenvalues: Array) -> Array:
        """Return ln L up to a constant, given each set's whitened theory and the eigenvalues of all their T."""
        out = np.asarray(sum(map(_wishart, self._sets, self._data, theories)))
        if self._correction is None:
            return out
        rest = self._correction(np.concatenate(self._data, axis=-1), theories, eigenvalues)
        return np.asarray(self._correction.weight * out + rest)

    def __call__(self, spectra: Spectra) -> Array:
        theories = self._whitened(self._vector.expected(spectra) - self._reference)
        totals = map(WishartMatrices.total, self._sets, theories)
        eigenvalues = np.concatenate([np.linalg.eigvalsh(each).ravel() for each in totals])
        if eigenvalues.min() <= 0 and not self._is_possible(spectra):
            return np.asarray(self._offset - np.inf)
        return np.asarray(self._sum(theories, eigenvalues) + self._offset)

    def _is_possible(self, spectra: Spectra) -> bool:
        """Say whether spectra are a covariance even without the noise."""
        measurement = self._vector.measurement
        matrices = as_matrices(measurement.laid_out(spectra).T, len(measurement.components))
        sigma = np.sqrt(np.abs(np.einsum("laa->la", matrices))) + 1e-150
        return bool(np.linalg.eigvalsh(matrices / sigma[:, None] / sigma[..., None]).min() > -1e-6)


class WishartMatrices:
    """The linear map from the bandpowers of one linked set to an uncorrelated matrix T for each band.

    Bandpowers have axes (entry, band), where the entries are those of an upper triangle. A change of them is
    first `whitened`, to a vector w of unit covariance. Entry (j, k) of T, for j <= k, then changes from the
    identity by sqrt(2 / nu_k) times its w, over sqrt(2) if it lies off the diagonal.

    Args:
        signal: The fiducial's bandpowers.
        total: The same with the noise, and with what leaks in from multipoles that are held fixed.
        covariance: That of the bandpowers under the fiducial, with two axes.
    """

    def __init__(self, signal: Array, total: Array, covariance: Array) -> None:
        self._size = size = math.isqrt(2 * len(total))
        self._upper = first, second = np.triu_indices(size)
        # With these factors, the length of a vector of entries is the Frobenius norm of its matrix.
        self._norms = np.where(first == second, 1, np.sqrt(2))[:, None]
        covariance = covariance.reshape(2 * total.shape) * np.multiply.outer(*[self._norms] * 2)

        frames = self._frames(covariance)
        correlation = self._transformed_twice(frames, covariance).reshape(total.size, -1)
        weights = function_of(correlation, lambda v: v**-0.5).reshape(covariance.shape)
        # A power over its error is sqrt(nu / 2), so those are the eigenvalues of the whitened total. Its
        # eigenvectors are the combinations, in ascending order of nu.
        roots, axes = np.linalg.eigh(
            self._matrices(np.tensordot(self._transformed(frames, total * self._norms), weights))
        )
        weights = self._transformed_twice(axes.swapaxes(1, 2), weights)
        self._whitening = self._transformed(frames.swapaxes(1, 2) @ axes, weights) * self._norms
        # Where bands are narrower than the mask resolves, the power above them rings, and takes from some.
        inside = self.whitened(signal).reshape(signal.shape)[first == second].T
        ringing = np.maximum(inside - roots, 0)
        roots = roots + ringing
        #: nu, with axes (band, combination).
        self.modes = 2 * np.maximum(roots, np.sqrt(_LEAST_MODES / 2)) ** 2
        self._sigma = np.sqrt(2 / self.modes.T[second])
        #: Axes (band, combination): about how far below zero a possible theory can take a power in T.
        self.floors = self._floors(weights) + ringing * np.sqrt(2 / self.modes)

    def _matrices(self, vectors: Array) -> Array:
        """Turn vectors (..., entry, band) into matrices (..., band, component, component)."""
        return as_matrices((vectors / self._norms).swapaxes(-1, -2), self._size)

    def _vectors(self, matrices: Array) -> Array:
        return np.asarray(matrices[..., *self._upper].swapaxes(-1, -2) * self._norms)

    def _transformed(self, frames: Array, vectors: Array) -> Array:
        """Take each band's matrix X to A X A^T, where the `frames` A have axes (band, new, old)."""
        return self._vectors(frames @ self._matrices(vectors) @ frames.swapaxes(-1, -2))

    def _transformed_twice(self, frames: Array, matrix: Array) -> Array:
        """Apply `_transformed` to both sides of a symmetric matrix with axes (entry, band, entry, band)."""
        return self._transformed(frames, self._transformed(frames, matrix).transpose(2, 3, 0, 1))

    def _frames(self, covariance: Array) -> Array:
        """Return combinations of the components in which each band's errors are alike and uncorrelated.

        There the square of the error matrix averages to a multiple of the identity, as it does on the full
        sky where T is the identity. T itself cannot serve, as undoing the mask may leave it negative.
        """
        errors = self._matrices(np.linalg.cholesky(np.einsum("pbqb->bpq", covariance)).T)
        sigma = np.sqrt(np.einsum("rbaa,rbaa->ba", errors, errors))
        frames = np.eye(self._size) / np.sqrt(sigma[:, None])
        for _ in range(_FRAME_STEPS):
            transformed = frames @ errors @ frames.swapaxes(1, 2)
            square = np.sum(transformed @ transformed, axis=0) * 2 / (self._size + 1)
            frames = function_of(square, lambda v: v**-0.25) @ frames
        return np.asarray(frames)

    def _floors(self, weights: Array) -> Array:
        """Bound how far the decorrelating `weights` can take a valid theory's T from being positive definite.

        For an auto-spectrum that is the sum of its negative weights. For a cross-spectrum it is the excess over
        one of the sum of their sizes, by which a correlation can be stretched. On the full sky both are zero.
        """
        first, second = self._upper
        is_auto = first == second
        sums = np.abs(np.einsum("pbpc->pb", weights)[is_auto])
        powers = np.sqrt(self.modes.T / 2) / np.maximum(sums, 1)
        shares = weights * self._sigma[:, :, None, None] * np.sqrt(powers[first] * powers[second])
        floors = np.maximum(np.einsum("pbpc->pb", np.abs(shares)) - 1, 0)
        floors[is_auto] = np.maximum(-shares[is_auto][:, :, is_auto], 0).sum(axis=(2, 3))
        return np.asarray(np.tril(as_matrices(floors.T, self._size)).max(axis=2) + 1e-12)

    def whitened(self, change: Array) -> Array:
        """Take a change of the bandpowers to one axis, on which they have unit covariance."""
        flat = change.reshape(*change.shape[:-2], -1)
        return np.asarray(flat @ self._whitening.reshape(flat.shape[-1], -1).T)

    def total(self, whitened: Array) -> Array:
        """Return T, with axes (band, combination, combination), after a `whitened` change."""
        excess = self._matrices(self._sigma * whitened.reshape(self._sigma.shape))
        return np.asarray(excess + np.eye(self._size))

    def whitened_slope(self, gradient: Array) -> Array:
        """Turn a gradient by T into one by the whitened bandpowers."""
        return np.ravel(self._vectors(gradient) * self._sigma)

    def rescalings(self, whitened: Array, points: Array) -> Array:
        """Return the A that make A T A^T the identity, at `points` from 0 to 1 on the way to a change.

        They have axes (point, band, new, old), and are triangular, which keeps the order of the combinations.
        """
        least, t = self.floors.max(axis=1, keepdims=True) + 1e-7, points[:, None, None, None]
        end = function_of(self.total(whitened), lambda v: np.hypot(v, least) / np.hypot(1, least))
        return np.linalg.inv(np.linalg.cholesky(t * end + (1 - t) * np.eye(self._size)))

    def rescaled(self, rescalings: Array, whitened: Array) -> Array:
        """Return a whitened change after each band's change X of T has gone to A X A^T, for `rescalings` A."""
        moved = self._transformed(rescalings, self._sigma * whitened.reshape(self._sigma.shape))
        return np.asarray((moved / self._sigma).reshape(*rescalings.shape[:-3], -1))

    def rescaled_transpose(self, rescalings: Array, weights: Array) -> Array:
        """Apply the transpose of `rescaled`."""
        shaped = weights.reshape(*weights.shape[:-1], *self._sigma.shape)
        moved = self._transformed(rescalings.swapaxes(-1, -2), shaped / self._sigma)
        return np.asarray((moved * self._sigma).reshape(weights.shape))

    def centre_on(self, change: Array) -> None:
        """Rescale the map so that T is the identity after this change of the bandpowers.

        The whitened values then have unit covariance under a theory that makes this change.
        """
        (rescalings,) = self.rescalings(self.whitened(change), np.ones(1))
        columns = self._transformed(rescalings, self._whitening.transpose(2, 3, 0, 1) * self._sigma)
        self._whitening = np.ascontiguousarray((columns / self._sigma).transpose(2, 3, 0, 1))


class CovarianceCorrection:
    """What is added to the Wishart ln L if the whitened values of all `sets` have a `covariance` S other than 1.

    S is taken to hold for every theory, in units that make that theory's T the identity. In those units,

        d ln L = dT . S^-1 (estimate - T).

    Write S^-1 = weight + K. The first part integrates to `weight` times the Wishart ln L. This class integrates
    the second along the straight line from the identity to T, as for a quasi-likelihood (Wedderburn 1974). That
    is exact for any amplitude.
    """

    def __init__(self, sets: Sequence[WishartMatrices], covariance: Array) -> None:
        self._sets = sets
        #: The factor on the Wishart form.
        self.weight = float(len(covariance) / covariance.trace())
        self._matrix = linalg.inv(covariance) - self.weight * np.eye(len(covariance))

    def __call__(self, data: Array, theories: Sequence[Array], eigenvalues: Array) -> Array:
        """Return the integral, given the whitened data, each set's whitened theory, and the eigenvalues of all T."""
        points, widths = _quadrature(eigenvalues)
        rescalings, steps = [], []
        for matrices, theory in zip(self._sets, theories, strict=True):
            rescalings.append(matrices.rescalings(theory, points))
            steps.append(matrices.rescaled(rescalings[-1], theory))
        ends = np.cumsum([theory.size for theory in theories[:-1]], dtype=int)
        pulls = np.split(np.hstack(steps) @ self._matrix, ends, axis=1)
        slopes = np.hstack(
            list(map(WishartMatrices.rescaled_transpose, self._sets, rescalings, pulls))
        )
        return np.asarray(
            data @ (widths @ slopes) - (points * widths) @ slopes @ np.hstack(theories)
        )


def _quadrature(eigenvalues: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of a quadrature from 0 to 1, along the line from the identity to T.

    They crowd towards the places, just before 0 and just after 1, where an eigenvalue would pass through zero.
    """
    before, after = 1 / eigenvalues.max(initial=1), max(eigenvalues.min(initial=1), 1e-4)
    low, high = np.log(before / (1 + after)), np.log((1 + before) / after)
    share = 1 / (1 + np.exp(-low - (high - low) * (_NODES + 1) / 2))
    length = 1 + before + after
    return length * share - before, length * share * (1 - share) * (high - low) * _WIDTHS / 2


def _matrices_of(vector: DataVector, places: Array) -> WishartMatrices:
    """Return the map for the chosen pairs at some `places`, which make up an upper triangle."""
    total = vector.select(vector.measurement.moments.marginal_totals)
    return WishartMatrices(
        vector.fiducial[places], total[places], vector.analytic_covariance(places)
    )


def _wishart(matrices: WishartMatrices, data: Array, theory: Array) -> Array:
    """Return equation (2), for the whitened changes of the data and the theory."""
    potential, gradient = _potential_and_gradient(
        matrices.total(theory), matrices.modes, matrices.floors
    )
    return np.asarray(potential + (data - theory) @ matrices.whitened_slope(gradient))


def _potential_and_gradient(total: Array, modes: Array, floors: Array) -> tuple[Array, Array]:
    """Return Phi, the sum of nu_k f(s_k) / 2 over bands and combinations, and its gradient by each band's T.

    Gaussian elimination gives each s_k, and the way back through it gives the gradient.
    """
    rest, steps, out = total, [], 0.0
    for nu, floor in zip(modes.T, floors.T, strict=True):
        pivot, column = rest[:, 0, 0], rest[:, 1:, 0]
        value, slope, curvature = _softened_log(pivot, floor)
        # This is 1 / pivot, kept finite as f is.
        inverse, inverse_slope = np.array([slope, curvature]) / _softened_log(1.0, floor)[1]
        rest = rest[:, 1:, 1:] - inverse[:, None, None] * column[:, :, None] * column[:, None]
        out += nu @ value / 2
        steps.append((nu * slope / 2, column, inverse, inverse_slope))
    gradient = np.zeros(total.shape)
    for k, (own, column, inverse, inverse_slope) in reversed(list(enumerate(steps))):
        pulled = np.einsum("bij,bj->bi", gradient[:, k + 1 :, k + 1 :], column)
        gradient[:, k, k] = own - inverse_slope * np.sum(pulled * column, axis=1)
        gradient[:, k, k + 1 :] = gradient[:, k + 1 :, k] = -inverse[:, None] * pulled
    return np.asarray(out), gradient


def _softened_log(x: Array | float, floor: Array) -> tuple[Array, Array, Array]:
    """Return f, f' and f'' = (1 + floor^2) / (x^2 + floor^2). With no floor, f is -1 - ln x.

    1 / f'' is the variance of an estimate of mean x. It goes as x^2, but the floor keeps it from vanishing, so
    ln L stays finite where x is zero or negative.
    """
    slope, size, scale = -np.arctan2(floor, x) / floor, np.hypot(x, floor), 1 + floor**2
    return scale * (x * slope - np.log(size)), scale * slope, scale / size**2


def _places_by_set(vector: DataVector) -> list[Array]:
    """Return, for each linked set, the matrix (component, component) of the places of its pairs in the data vector."""
    names = vector.measurement.components
    place = np.full((len(names), len(names)), -1)
    place[*vector.pairs.T] = place[*vector.pairs.T[::-1]] = np.arange(len(vector.pairs))
    sets = [linked for linked in linked_sets(place >= 0) if (place[linked] >= 0).any()]
    return [place[np.ix_(linked, linked)] for linked in sets]
