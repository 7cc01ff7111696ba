"""The likelihood for low multipoles, where a result has all spectra among some components.

On the full sky, a band's matrix of total spectra T (signal plus noise) with nu modes has

    ln L = -nu (tr(T^-1 estimate) + ln det T) / 2.

On a cut sky the bands are coupled. One fixed linear map takes them to matrices that are uncorrelated,
and that are the identity under the fiducial, and each is then treated as above. Estimate and theory pass
through the same map, and ln L is linear in the estimate. Its slope therefore has a mean of zero at the true
theory, however far that is from the fiducial, and the estimate may be negative.

Components that see different numbers of modes are nested: the first is counted alone in the modes that the
second lacks, the first two in those that the third lacks, and so on.

Sets of components whose cross-spectra are not used may still be correlated. The Wishart form is also
U . (estimate - 1) - X . X / 2, with U = 1 - T^-1 and the Hamimeche-Lewis vector X, and their correlation
goes into those two products.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._core.errors import InputError, listing
from .._core.types import Array, Spectra
from .._qml.amplitudes import as_matrices
from .._qml.groups import linked_sets
from .matrix_functions import function_of
from .selection import Selection

# A band that the mask leaves with next to nothing is taken to have this many modes.
_LEAST_MODES = 0.1


class _LinkedSet:
    """Decorrelates the bands of some components, given the place of each of their `entries` in a selection.

    Its own vectors have axes (..., entry, band), where the entries are those of the upper triangle.
    """

    def __init__(self, selection: Selection, entries: Array) -> None:
        measurement = selection.measurement
        total = selection.cut(measurement.moments.totals)
        modes = ((total / selection.cut(measurement.errors))[entries.diagonal()] ** 2).sum(axis=1)
        # The component with the most modes comes first. Those that differ by rounding keep their order.
        order = np.argsort(-np.round(modes / modes.max(), 6), kind="stable")
        self._size = len(order)
        self._upper = first, second = np.triu_indices(self._size)
        #: The places of its entries among the chosen pairs.
        self.places = entries[order[first], order[second]]
        self._inverse_root = _inverse_root(selection, self._matrices(total[self.places]))

        shape, is_auto = total[self.places].shape, first == second
        rows = self._relative(selection.covariance(self.places).reshape(-1, *shape))
        covariance = self._relative(np.moveaxis(rows, 0, -1).reshape(-1, *shape))
        self._whitening = function_of(covariance.reshape(len(rows), -1), lambda v: v**-0.5)
        weights = self._whitening.reshape(*shape, *shape)
        from_autos = weights[is_auto][:, :, is_auto]
        #: Axes (component, band).
        self._modes = 2 * np.maximum(from_autos.sum(axis=(2, 3)), np.sqrt(_LEAST_MODES / 2)) ** 2
        self._sigma = np.sqrt((1 + is_auto[:, None]) / self._modes[second])
        # The map may take a possible theory a little below zero: by negative weights on auto-spectra, or
        # by stretching a correlation. On the full sky it does neither.
        floors = np.maximum(self._sigma * np.einsum("pbpc->pb", np.abs(weights)) - 1, 0)
        floors[is_auto] = self._sigma[is_auto] * np.maximum(-from_autos, 0).sum(axis=(2, 3))
        self._floors = self._matrices(floors)

    def _matrices(self, vectors: Array) -> Array:
        """Lay vectors out with axes (..., band, component, component)."""
        return as_matrices(vectors.swapaxes(-1, -2), self._size)

    def _vectors(self, matrices: Array) -> Array:
        return matrices[..., *self._upper].swapaxes(-1, -2)

    def _relative(self, vectors: Array) -> Array:
        """Go to the frame in which the fiducial's T is the identity."""
        inverse = self._inverse_root
        return self._vectors(inverse @ self._matrices(vectors) @ inverse.swapaxes(1, 2))

    def whitened(self, change: Array) -> Array:
        """Take a change of all chosen bandpowers to one axis on which the set's have unit covariance."""
        relative = self._relative(change[..., self.places, :])
        return np.asarray(relative.reshape(*change.shape[:-2], -1) @ self._whitening)

    def _excess(self, whitened: Array) -> Array:
        """Return how far a change takes the uncorrelated matrices from the identity."""
        return self._matrices(
            self._sigma * whitened.reshape(*whitened.shape[:-1], *self._sigma.shape)
        )

    def log_likelihood(self, data: Array, theory: Array) -> Array:
        """Return ln L up to a constant, for the `whitened` changes of data and theory from the fiducial."""
        excess, residual = self._excess(theory), self._excess(data - theory)
        out = np.zeros(data.shape[:-1])
        for count, modes in enumerate(-np.diff(self._modes, axis=0, append=0), 1):
            values, vectors = np.linalg.eigh(excess[:, :count, :count] + np.eye(count))
            floor = self._floors[:, :count, :count].max(axis=(1, 2))[:, None]
            if np.any(values <= -floor * np.maximum(values[:, -1:], 1)):
                return out - np.inf
            potential, slope = _potential(values, floor)
            weights = (vectors * slope[:, None]) @ vectors.swapaxes(1, 2)
            linear = np.einsum("...bac,bac->...b", residual[..., :count, :count], weights)
            out += (linear + potential.sum(axis=1)) @ modes / 2
        return out

    def scaled(self, theory: Array, factor: Callable[[Array], Array]) -> Array:
        """Return a `whitened` theory, in which each eigenvalue e of its excess is multiplied by factor(e)."""
        least = self._floors.max(axis=(1, 2))[:, None] - 1
        matrices = function_of(self._excess(theory), lambda e: e * factor(np.maximum(e, least)))
        return np.ravel(self._vectors(matrices) / self._sigma)


class CutSkyWishart:
    """Gives ln L of some chosen bandpowers when it is called with theory spectra."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._fiducial = selection.cut(selection.measurement.fiducial_bandpowers)
        self._sets = [_LinkedSet(selection, entries) for entries in _entries(selection)]
        self._data = self._whitened(selection.data - self._fiducial)
        #: What correlations between the sets add to the inverse covariance of their whitened vectors.
        self._coupling = None
        if len(self._sets) > 1:
            shape = self._fiducial.shape
            rows = np.hstack(self._whitened(selection.covariance().reshape(-1, *shape)))
            correlation = np.hstack(self._whitened(rows.T.reshape(-1, *shape)))
            self._coupling = linalg.inv(correlation) - np.eye(len(correlation))
        self._offset = selection.gaussian_at(self._fiducial) - self._sum(0 * self._fiducial)

    def _whitened(self, change: Array) -> list[Array]:
        return [each.whitened(change) for each in self._sets]

    def _sum(self, change: Array) -> Array:
        parts = list(zip(self._sets, self._data, self._whitened(change), strict=True))
        out = np.sum([each.log_likelihood(data, theory) for each, data, theory in parts], axis=0)
        if self._coupling is None or np.isneginf(out).any():
            return np.asarray(out)
        x, u = (
            np.concatenate([each.scaled(theory, factor) for each, _, theory in parts])
            for factor in (_hamimeche_lewis, lambda excess: 1 / (1 + excess))
        )
        data = np.concatenate(self._data, axis=-1)
        return np.asarray(out + data @ (self._coupling @ u) - x @ self._coupling @ x / 2)

    def __call__(self, spectra: Spectra) -> Array:
        return np.asarray(
            self._sum(self._selection.expected(spectra) - self._fiducial) + self._offset
        )


def _potential(x: Array, floor: Array) -> tuple[Array, Array]:
    """Return f and f' for f'' = (1 + floor^2) / (x^2 + floor^2). With no floor, f is -1 - ln x.

    The variance of an estimate is so taken to go as the square of its mean x, but never to vanish.
    """
    floor = np.maximum(floor, 1e-12)
    slope = -np.arctan2(floor, x) / floor
    return (1 + floor**2) * (x * slope - np.log(np.hypot(x, floor))), (1 + floor**2) * slope


def _hamimeche_lewis(excess: Array) -> Array:
    """Return |g(x) / excess| at x = 1 / (1 + excess), where g(x)^2 = 2 (x - ln x - 1)."""
    small = np.abs(excess) < 1e-4
    safe = np.where(small, 1, excess)
    exact = np.sqrt(2 * (np.log1p(safe) - safe / (1 + safe))) / np.abs(safe)
    return np.asarray(np.where(small, 1 - 2 * excess / 3 + 19 * excess**2 / 36, exact))


def _inverse_root(selection: Selection, totals: Array) -> Array:
    """Return the inverse of the Cholesky factor of each band's matrix."""
    roots = []
    for band, matrix in zip(selection.bands, totals, strict=True):
        try:
            roots.append(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            raise InputError(
                "the fiducial's signal plus noise is no covariance in the band from ell "
                f"{selection.measurement.bins.edges[band]}: leave it out with lmin or lmax, or use "
                "wider bands"
            ) from None
    return np.linalg.inv(roots)


def _entries(selection: Selection) -> list[Array]:
    """Return the places of the chosen pairs as a matrix for each linked set, which must be complete."""
    names = selection.measurement.components
    place = np.full((len(names), len(names)), -1)
    place[*selection.pairs.T] = place[*selection.pairs.T[::-1]] = np.arange(len(selection.pairs))
    sets = [linked for linked in linked_sets(place >= 0) if (place[linked] >= 0).any()]
    for linked in sets:
        absent = np.argwhere(np.triu(place[np.ix_(linked, linked)] < 0))
        if absent.size:
            pairs = [(names[linked[a]], names[linked[b]]) for a, b in absent]
            raise InputError(
                "this likelihood needs every spectrum among linked components, or cross-spectra "
                f"alone, but {listing(pairs, 4)} are not used: add them, or use GaussianLikelihood"
            )
    return [place[np.ix_(linked, linked)] for linked in sets]
