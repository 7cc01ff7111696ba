"""The likelihood for low multipoles, where a result has all spectra among some components.

On the full sky, a band's matrix of total spectra T (signal plus noise) with nu modes has

    ln L = -nu (tr(T^-1 estimate) + ln det T) / 2.

On a cut sky, the uncorrelated matrices of `cells` take the bands' place. Estimate and theory pass through the
same fixed map, and ln L is linear in the estimate: it is a convex function of T, plus its gradient times
(estimate - T). Its slope therefore has a mean of zero at the true theory, however far that is from the
fiducial, and the estimate may be negative.

The combinations of a cell have different numbers of modes nu_k, the fewest first. Let s_k be the power of
combination k that those before it do not explain. The convex function is then -sum nu_k (1 + ln s_k) / 2. It is
that of maps which are zero in the modes that they lack, so cosmic variance cancels only in those that they share.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._core.types import Array, Spectra
from .._qml.amplitudes import as_matrices
from .._qml.sky import linked_sets
from .matrix_functions import function_of
from .selection import Selection

# The linear map from the bands of some linked components to uncorrelated matrices, here called cells.
#
# On the full sky, a cell is a band's matrix T of signal plus noise, in units that make the fiducial's the
# identity. On a cut sky the map is the inverse square root of the covariance, which mixes neighbouring bands
# about half as much as the mask does. So a cell keeps what undoing the mask would hide: two maps that are
# weighted differently are not perfectly correlated, even where their skies are.
#
# Each cell has its own combinations of the components, in the order of their numbers of modes. On a cut sky
# those differ: a faint B has fewer modes than a bright E, and a cleaned map has fewer than its foreground.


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


# What the covariance S of the whitened cells adds to their Wishart likelihood, where it is not the identity.
#
# The cells of separate sets of components may be correlated, and mocks may scatter otherwise than Gaussian fields
# do. S is taken to hold for every theory, in units that make that theory's cells T the identity. In those units,
#
#     d ln L = dT . S^-1 (estimate - T).
#
# With S^-1 = weight + K, the first part integrates to the Wishart form. The second is integrated along the straight
# line from the identity to T, as a quasi-likelihood is (Wedderburn 1974). That is exact for any amplitude.


_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)


class CellCoupling:
    """Gives the second part, for the `covariance` of the whitened values of all `sets` in turn."""

    def __init__(self, sets: Sequence[BandCells], covariance: Array) -> None:
        self._sets = sets
        #: The factor on the Wishart form.
        self.weight = float(len(covariance) / covariance.trace())
        self._matrix = linalg.inv(covariance) - self.weight * np.eye(len(covariance))

    def __call__(self, data: Array, theories: Sequence[Array], eigenvalues: Array) -> Array:
        """Take the whitened data, each set's whitened theory, and the `eigenvalues` of all its cells."""
        points, widths = _quadrature(eigenvalues)
        units, steps = [], []
        for cells, theory in zip(self._sets, theories, strict=True):
            units.append(cells.units(theory, points))
            steps.append(cells.in_units(units[-1], theory))
        ends = np.cumsum([theory.size for theory in theories[:-1]], dtype=int)
        pulls = np.split(np.hstack(steps) @ self._matrix, ends, axis=1)
        slopes = np.hstack(list(map(BandCells.weights_from_units, self._sets, units, pulls)))
        return np.asarray(
            data @ (widths @ slopes) - (points * widths) @ slopes @ np.hstack(theories)
        )


def _quadrature(eigenvalues: Array) -> tuple[Array, Array]:
    """Return points from 0 to 1 and their widths.

    They crowd towards the places, just before 0 and just after 1, where an eigenvalue would pass through zero.
    """
    before, after = 1 / eigenvalues.max(initial=1), max(eigenvalues.min(initial=1), 1e-4)
    low, high = np.log(before / (1 + after)), np.log((1 + before) / after)
    share = 1 / (1 + np.exp(-low - (high - low) * (_NODES + 1) / 2))
    length = 1 + before + after
    return length * share - before, length * share * (1 - share) * (high - low) * _WIDTHS / 2


class CutSkyWishart:
    """Gives ln L of some chosen bandpowers when it is called with theory spectra."""

    def __init__(self, selection: Selection) -> None:
        self._selection, self._reference = selection, selection.reference
        mocks = selection.measurement.mocks
        self._places = [each[np.triu_indices(len(each))] for each in _entries(selection)]
        self._sets = [_cells_of(selection, places) for places in self._places]
        self._coupling = None
        if mocks is not None:
            change = selection.mean_of_mocks - selection.fiducial
            for cells, places in zip(self._sets, self._places, strict=True):
                cells.centre_on(change[places])
                # The error of the mocks' mean stays, however little power a theory has.
                cells.floors = np.hypot(cells.floors, np.sqrt(mocks.gives_mean / len(mocks)))
        if mocks is not None or len(self._sets) > 1:
            shape = self._reference.shape
            rows = np.hstack(self._whitened(selection.covariance().reshape(-1, *shape)))
            covariance = np.hstack(self._whitened(rows.T.reshape(-1, *shape)))
            self._coupling = CellCoupling(self._sets, covariance * selection.mean_widening)
        self._data = self._whitened(selection.data - self._reference)
        at_reference = self._sum(self._whitened(0 * self._reference), np.ones(1))
        self._offset = selection.gaussian_at(self._reference) - at_reference

    def _whitened(self, change: Array) -> list[Array]:
        both = zip(self._sets, self._places, strict=True)
        return [cells.whitened(change[..., places, :]) for cells, places in both]

    def _sum(self, theories: list[Array], eigenvalues: Array) -> Array:
        out = np.asarray(sum(map(_wishart, self._sets, self._data, theories)))
        if self._coupling is None:
            return out
        rest = self._coupling(np.concatenate(self._data, axis=-1), theories, eigenvalues)
        return np.asarray(self._coupling.weight * out + rest)

    def __call__(self, spectra: Spectra) -> Array:
        theories = self._whitened(self._selection.expected(spectra) - self._reference)
        cells = map(BandCells.of, self._sets, theories)
        eigenvalues = np.concatenate([np.linalg.eigvalsh(each).ravel() for each in cells])
        if eigenvalues.min() <= 0 and not self._is_possible(spectra):
            return np.asarray(self._offset - np.inf)
        return np.asarray(self._sum(theories, eigenvalues) + self._offset)

    def _is_possible(self, spectra: Spectra) -> bool:
        """Say whether spectra are a covariance even without the noise."""
        measurement = self._selection.measurement
        matrices = as_matrices(measurement.laid_out(spectra).T, len(measurement.components))
        sigma = np.sqrt(np.abs(np.einsum("laa->la", matrices))) + 1e-150
        return bool(np.linalg.eigvalsh(matrices / sigma[:, None] / sigma[..., None]).min() > -1e-6)


def _cells_of(selection: Selection, places: Array) -> BandCells:
    """Return the cells of the chosen pairs at some `places`, which make up an upper triangle."""
    total = selection.cut(selection.measurement.moments.marginal_totals)
    return BandCells(
        selection.fiducial[places], total[places], selection.gaussian_covariance(places)
    )


def _wishart(cells: BandCells, data: Array, theory: Array) -> Array:
    """Return ln L up to a constant, for the whitened changes of data and theory."""
    potential, gradient = _chain_potential(cells.of(theory), cells.modes, cells.floors)
    return np.asarray(potential + (data - theory) @ cells.whitened_slope(gradient))


def _chain_potential(total: Array, modes: Array, floors: Array) -> tuple[Array, Array]:
    """Return the sum of nu_k f(s_k) / 2 over bands and combinations, and its gradient by each band's T.

    Gaussian elimination gives each s_k, and the way back through it gives the gradient.
    """
    rest, steps, out = total, [], 0.0
    for nu, floor in zip(modes.T, floors.T, strict=True):
        pivot, column = rest[:, 0, 0], rest[:, 1:, 0]
        value, slope, curvature = _potential(pivot, floor)
        # This is 1 / pivot, kept finite as f is.
        inverse, inverse_slope = np.array([slope, curvature]) / _potential(1.0, floor)[1]
        rest = rest[:, 1:, 1:] - inverse[:, None, None] * column[:, :, None] * column[:, None]
        out += nu @ value / 2
        steps.append((nu * slope / 2, column, inverse, inverse_slope))
    gradient = np.zeros(total.shape)
    for k, (own, column, inverse, inverse_slope) in reversed(list(enumerate(steps))):
        pulled = np.einsum("bij,bj->bi", gradient[:, k + 1 :, k + 1 :], column)
        gradient[:, k, k] = own - inverse_slope * np.sum(pulled * column, axis=1)
        gradient[:, k, k + 1 :] = gradient[:, k + 1 :, k] = -inverse[:, None] * pulled
    return np.asarray(out), gradient


def _potential(x: Array | float, floor: Array) -> tuple[Array, Array, Array]:
    """Return f, f' and f'' = (1 + floor^2) / (x^2 + floor^2). With no floor, f is -1 - ln x.

    The variance of an estimate is so taken to go as the square of its mean x, but never to vanish.
    """
    slope, size, scale = -np.arctan2(floor, x) / floor, np.hypot(x, floor), 1 + floor**2
    return scale * (x * slope - np.log(size)), scale * slope, scale / size**2


def _entries(selection: Selection) -> list[Array]:
    """Return the places of the chosen pairs as a matrix for each linked set."""
    names = selection.measurement.components
    place = np.full((len(names), len(names)), -1)
    place[*selection.pairs.T] = place[*selection.pairs.T[::-1]] = np.arange(len(selection.pairs))
    sets = [linked for linked in linked_sets(place >= 0) if (place[linked] >= 0).any()]
    return [place[np.ix_(linked, linked)] for linked in sets]
