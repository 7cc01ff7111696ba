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

import numpy as np

from .._core.types import Array, Spectra
from .._qml.amplitudes import as_matrices
from .._qml.groups import linked_sets
from .cell_coupling import CellCoupling
from .cells import BandCells
from .selection import Selection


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
