"""The linear map from the bands of some linked components to uncorrelated matrices, here called cells.

On the full sky, a cell is a band's matrix T of signal plus noise, in units that make the fiducial's the
identity. On a cut sky the map is the inverse square root of the covariance, which mixes neighbouring bands
about half as much as the mask does. So a cell keeps what undoing the mask would hide: two maps that are
weighted differently are not perfectly correlated, even where their skies are.

Each cell has its own combinations of the components, in the order of their numbers of modes. On a cut sky
those differ: a faint B has fewer modes than a bright E, and a cleaned map has fewer than its foreground.
"""

import math

import numpy as np

from .._core.types import Array
from .._qml.amplitudes import as_matrices
from .matrix_functions import function_of

# A band that the mask leaves with next to nothing is taken to have this many modes.
_LEAST_MODES = 0.1
# Each step towards a band's frame halves the logarithm of what is left to do.
_STEPS = 12


class BandCells:
    """Decorrelates bandpowers with axes (entry, band), where the entries are those of an upper triangle.

    Args:
        signal: The fiducial's bandpowers.
        total: The same with the noise, and with what leaks in from multipoles that are held fixed.
        covariance: That of the bandpowers under the fiducial, with two axes.
    """

    def __init__(self, signal: Array, total: Array, covariance: Array) -> None:
        self._size = size = math.isqrt(2 * len(total))
        self._upper = first, second = np.triu_indices(size)
        # With these factors a rotation of the components keeps the length of a vector.
        self._lengths = np.where(first == second, 1, np.sqrt(2))[:, None]
        covariance = covariance.reshape(2 * total.shape) * np.multiply.outer(*[self._lengths] * 2)

        frames = self._frames(covariance)
        correlation = self._both_turned(frames, covariance).reshape(total.size, -1)
        weights = function_of(correlation, lambda v: v**-0.5).reshape(covariance.shape)
        # Uncorrelated, the total has eigenvalues sqrt(nu / 2). They come in ascending order.
        roots, axes = np.linalg.eigh(
            self._matrices(np.tensordot(self._turned(frames, total * self._lengths), weights))
        )
        weights = self._both_turned(axes.swapaxes(1, 2), weights)
        self._whitening = self._turned(frames.swapaxes(1, 2) @ axes, weights) * self._lengths
        # Where bands are narrower than the mask resolves, the power above them rings, and takes from some.
        inside = self.whitened(signal).reshape(signal.shape)[first == second].T
        ringing = np.maximum(inside - roots, 0)
        roots = roots + ringing
        #: Axes (band, combination).
        self.modes = 2 * np.maximum(roots, np.sqrt(_LEAST_MODES / 2)) ** 2
        self._sigma = np.sqrt(2 / self.modes.T[second])
        #: Axes (band, combination): about how far below zero a possible theory can take a cell.
        self.floors = self._floors(weights) + ringing * np.sqrt(2 / self.modes)

    def _matrices(self, vectors: Array) -> Array:
        """Lay vectors out with axes (..., band, component, component)."""
        return as_matrices((vectors / self._lengths).swapaxes(-1, -2), self._size)

    def _vectors(self, matrices: Array) -> Array:
        return np.asarray(matrices[..., *self._upper].swapaxes(-1, -2) * self._lengths)

    def _turned(self, frames: Array, vectors: Array) -> Array:
        """Take each band's matrix X to A X A^T, where the `frames` A have axes (band, new, old)."""
        return self._vectors(frames @ self._matrices(vectors) @ frames.swapaxes(-1, -2))

    def _both_turned(self, frames: Array, matrix: Array) -> Array:
        """Do the same on both sides of a symmetric matrix with axes (entry, band, entry, band)."""
        return self._turned(frames, self._turned(frames, matrix).transpose(2, 3, 0, 1))

    def _frames(self, covariance: Array) -> Array:
        """Return combinations of the components in which each band's errors are alike and uncorrelated.

        There the square of the error matrix averages to a multiple of the identity, as it does on the full
        sky where T is the identity. T itself cannot serve, as undoing the mask may leave it negative.
        """
        errors = self._matrices(np.linalg.cholesky(np.einsum("pbqb->bpq", covariance)).T)
        sigma = np.sqrt(np.einsum("rbaa,rbaa->ba", errors, errors))
        frames = np.eye(self._size) / np.sqrt(sigma[:, None])
        for _ in range(_STEPS):
            turned = frames @ errors @ frames.swapaxes(1, 2)
            square = np.sum(turned @ turned, axis=0) * 2 / (self._size + 1)
            frames = function_of(square, lambda v: v**-0.25) @ frames
        return np.asarray(frames)

    def _floors(self, weights: Array) -> Array:
        """Add up the negative weights on auto-spectra, or the stretch of a correlation. The full sky has none."""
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

    def of(self, whitened: Array) -> Array:
        """Return the cells (band, combination, combination) after a `whitened` change."""
        excess = self._matrices(self._sigma * whitened.reshape(self._sigma.shape))
        return np.asarray(excess + np.eye(self._size))

    def whitened_slope(self, gradient: Array) -> Array:
        """Turn a gradient by the cells into one by the whitened bandpowers."""
        return np.ravel(self._vectors(gradient) * self._sigma)

    def units(self, whitened: Array, points: Array) -> Array:
        """Return the A that make A T A^T the identity, at `points` from 0 to 1 on the way to a change.

        They have axes (point, band, new, old), and are triangular, which keeps the order of the combinations.
        """
        least, t = self.floors.max(axis=1, keepdims=True) + 1e-7, points[:, None, None, None]
        end = function_of(self.of(whitened), lambda v: np.hypot(v, least) / np.hypot(1, least))
        return np.linalg.inv(np.linalg.cholesky(t * end + (1 - t) * np.eye(self._size)))

    def in_units(self, units: Array, whitened: Array) -> Array:
        """Return a whitened change after each cell's change X has gone to A X A^T, for `units` A."""
        turned = self._turned(units, self._sigma * whitened.reshape(self._sigma.shape))
        return np.asarray((turned / self._sigma).reshape(*units.shape[:-3], -1))

    def weights_from_units(self, units: Array, weights: Array) -> Array:
        """Apply the transpose of `in_units`."""
        shaped = weights.reshape(*weights.shape[:-1], *self._sigma.shape)
        turned = self._turned(units.swapaxes(-1, -2), shaped / self._sigma)
        return np.asarray((turned * self._sigma).reshape(weights.shape))

    def centre_on(self, change: Array) -> None:
        """Take the units that make the cells the identity after this change of the bandpowers.

        The whitened values then have unit covariance under a theory that makes this change.
        """
        (units,) = self.units(self.whitened(change), np.ones(1))
        columns = self._turned(units, self._whitening.transpose(2, 3, 0, 1) * self._sigma)
        self._whitening = np.ascontiguousarray((columns / self._sigma).transpose(2, 3, 0, 1))
