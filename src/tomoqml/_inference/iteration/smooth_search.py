"""The search for smooth spectra and noise levels, given rough windows and what was found through them.

It maximises a Wishart likelihood of each band's total power, less a penalty on bends. The error bars
therefore follow the fit, and not the fiducial that a result happened to have, so that one round comes
close to the answer from anywhere. Matrices have axes (..., component, component).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import expit

from ..._core.types import Array
from ..matrix_functions import function_of

# The spectra among which an iteration with no model chooses: smooth, and positive definite throughout.
#
# At a few multipoles, the nodes, the matrix of spectra is the exponential of any symmetric matrix X, and
# between them X is linear in ln ell. For one field that is a broken power law. For several, it also keeps
# the small differences between strongly correlated fields, which separate fits of each spectrum lose.
#
# Past the last node the correlations stay as they are, and each component goes on as the power law of its
# last octave, which is never taken to rise. Where the fine map shows the power at about 9 nside, a tilt on
# that slope is fitted too. It holds to 12 nside, and no spectrum rises further than that.


# The slope past the last node bends over to zero within about this much.
_SOFTNESS = 0.1
# A tilt holds up to this many times the last node, which lies a little below 3 nside.
_TILT_REACH = 4.5
# No spectrum is more than this many e-folds from its component's scale, nor a correlation this near one.
_MOST_EFOLDS = 60.0
_LEAST_EIGENVALUE = 1e-10


def log_ell(ell: Array) -> Array:
    """Return the coordinate in which spectra are smooth."""
    return np.asarray(np.log(ell + 0.5))


def interpolation(ell: Array, nodes: Array) -> Array:
    """Return the matrix (ell, node) that interpolates linearly in `log_ell`, and is constant outside."""
    columns = [np.interp(log_ell(ell), log_ell(nodes), unit) for unit in np.eye(len(nodes))]
    return np.stack(columns, axis=1)


def logarithm(spectra: Array) -> Array:
    """Return X for spectra with axes (node, component, component), whose diagonal must be positive."""
    padded = spectra * (1 + _LEAST_EIGENVALUE * np.eye(spectra.shape[1]))
    return function_of(padded, lambda v: np.log(np.maximum(v, 1e-14 * v[:, -1:])))


def _capped(slope: Array) -> Array:
    return np.asarray(-_SOFTNESS * np.logaddexp(0, -slope / _SOFTNESS))


class SmoothFamily:
    """Gives the spectra at the ascending multipoles `ell`, which must hold all whole ones up to the last node."""

    def __init__(self, nodes: Array, ell: Array) -> None:
        self._count = np.count_nonzero(ell <= nodes[-1])
        self._spread = interpolation(ell[: self._count], nodes)
        self._octave = int(np.searchsorted(ell, max(nodes[-1] // 2, nodes[0])))
        x = log_ell(ell)
        self._span = max(x[self._count - 1] - x[self._octave], 0.1)
        past = x[self._count :] - x[self._count - 1]
        self._tilted = np.minimum(past, np.log(_TILT_REACH))
        self._further = past - self._tilted

    def spectra(
        self, logs: Array, tilts: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """Return the spectra (ell, component, component) of X at the nodes and each component's tilt.

        The function that comes with them takes a gradient by the spectra to those by X and the tilts.
        """
        values, vectors = np.linalg.eigh(np.tensordot(self._spread, logs, 1))
        values, turned = np.clip(values, -_MOST_EFOLDS, _MOST_EFOLDS), vectors.swapaxes(1, 2)
        inside = (vectors * np.exp(values)[:, None]) @ turned
        last, earlier = inside[-1].diagonal(), inside[self._octave].diagonal()
        slope = np.log(last / earlier) / self._span
        tilted = _capped(slope) + tilts
        efolds = np.outer(self._tilted, tilted) + np.outer(self._further, _capped(tilted))
        fall = np.exp(np.maximum(efolds, -_MOST_EFOLDS) / 2)
        both = fall[:, :, None] * fall[:, None]

        def backwards(by_spectra: Array) -> tuple[Array, Array]:
            by_inside, by_past = by_spectra[: self._count].copy(), by_spectra[self._count :] * both
            by_efolds = np.einsum("lac,ac->la", by_past, inside[-1])
            by_tilts = self._tilted @ by_efolds + self._further @ by_efolds * expit(
                -tilted / _SOFTNESS
            )
            by_slope = by_tilts * expit(-slope / _SOFTNESS) / self._span
            by_inside[-1] += by_past.sum(axis=0) + np.diag(by_slope / last)
            by_inside[self._octave] -= np.diag(by_slope / earlier)
            # The derivative of a matrix's exponential holds the divided differences of its eigenvalues.
            half = np.maximum(np.abs(values[:, :, None] - values[:, None]) / 2, 1e-8)
            divided = np.exp((values[:, :, None] + values[:, None]) / 2) * np.sinh(half) / half
            by_logs = vectors @ (turned @ by_inside @ vectors * divided) @ turned
            return np.tensordot(self._spread.T, by_logs, 1), by_tilts

        return np.concatenate([inside, both * inside[-1]]), backwards


#: A free noise level stays above this share of the first guess.
LEAST_LEVEL = 1e-3
# A node that lies b e-folds off the line of its neighbours costs _BEND_COST ln(1 + (b / _GENTLE)^2).
# That keeps small bends small, and lets a real feature such as a strong quadrupole stand.
_BEND_COST, _GENTLE = 0.7, 0.18
# Where the maps say nothing, X stays within so many e-folds of the error bars, and a level of its guess.
_LOOSE_SPECTRA, _LOOSE_LEVELS = 4.0, 2.0
# The same for a tilt, in units of the slope. Real spectra turn by this much: the CMB's EE falls as 1 / ell
# behind its reionisation Gaussian, and then rises as ell.
_LOOSE_TILTS = 2.0
# The entries of X off its diagonal bend only after this many modes for each component. With fewer,
# chance would leave combinations of fields with no power, and the error bars far too small.
_MODES_PER_COMPONENT = 3


class Point(NamedTuple):
    """A point of the search, or a gradient there."""

    #: X at the nodes.
    logs: Array
    #: One for each component.
    tilts: Array
    #: The logarithm of the factor on each free noise.
    log_levels: Array


class Powers(NamedTuple):
    """These are the total powers in the bands, as matrices, and some single numbers that are powers too."""

    bands: Array
    numbers: Array


@dataclass(frozen=True)
class RoughWindows:
    """Says roughly what spectra on a `grid` of multipoles and the free levels add to some `Powers`."""

    grid: Array
    #: Axes (band, grid, component). A spectrum's window is the product of those of its two components.
    roots: Array
    #: Axes (level, band, component).
    noise: Array
    #: Axes (number, grid, component), and (number, level).
    number_windows: Array
    number_noise: Array

    def powers(self, spectra: Array, levels: Array) -> Powers:
        """Return the powers of some spectra and levels."""
        bands = np.einsum("bla,lac,blc->bac", self.roots, spectra, self.roots)
        bands += np.tensordot(levels, self.noise, 1)[..., None] * np.eye(spectra.shape[1])
        numbers = np.einsum("nla,laa->n", self.number_windows, spectra)
        return Powers(bands, numbers + self.number_noise @ levels)

    def backwards(self, gradient: Powers) -> tuple[Array, Array]:
        """Take a gradient by the powers to those by the spectra and by the levels."""
        by_spectra = np.einsum("bla,bac,blc->lac", self.roots, gradient.bands, self.roots)
        by_autos = np.tensordot(gradient.numbers, self.number_windows, 1)
        by_levels = np.einsum("nba,baa->n", self.noise, gradient.bands)
        by_spectra += by_autos[..., None] * np.eye(by_autos.shape[1])
        return by_spectra, by_levels + gradient.numbers @ self.number_noise


@dataclass(frozen=True)
class Search:
    """Finds the best point, with one node for each band."""

    nodes: Array
    windows: RoughWindows
    #: The number of modes behind each power.
    modes: Powers
    #: X where the maps say nothing.
    centre: Array
    #: Which components have a tilt.
    is_tilted: Array

    @cached_property
    def _family(self) -> SmoothFamily:
        return SmoothFamily(self.nodes, self.windows.grid)

    @cached_property
    def _bends(self) -> Array:
        """This matrix gives how far each inner node lies off the line of its neighbours."""
        spacing = np.diff(log_ell(self.nodes))
        slopes = np.diff(np.eye(len(self.nodes)), axis=0) / spacing[:, None]
        return np.asarray(np.diff(slopes, axis=0) * np.sqrt(spacing[1:] * spacing[:-1])[:, None])

    @cached_property
    def _ties(self) -> Array:
        """This matrix (node, node) interpolates between the nodes at which correlations may bend."""
        enough = _MODES_PER_COMPONENT * len(self.is_tilted)
        free: list[int] = []
        gathered = enough / 2
        for node, modes in enumerate(self.modes.bands):
            gathered += modes
            if gathered >= enough + modes / 2 or (node == len(self.nodes) - 1 and not free):
                free.append(node)
                gathered = modes / 2
        ties = np.zeros((len(self.nodes),) * 2)
        ties[:, free] = interpolation(self.nodes, self.nodes[free])
        return ties

    @property
    def pooled_bands(self) -> int:
        """If the first band has fewer modes than components, so many bands share its correlations."""
        is_scarce = self.modes.bands[0] < len(self.is_tilted)
        return int(self._ties.diagonal().argmax()) + 1 if is_scarce else 0

    def powers(self, point: Point) -> Powers:
        """Return what a point adds to the powers."""
        return self.windows.powers(self._family.spectra(*point[:2])[0], np.exp(point.log_levels))

    def cost(self, point: Point, found: Powers, fixed: Powers) -> tuple[float, Point]:
        """Return minus the penalised ln L and its gradient. `fixed` is the power that no point changes."""
        (spectra, backwards), levels = self._family.spectra(*point[:2]), np.exp(point.log_levels)
        bands, numbers = map(np.add, self.windows.powers(spectra, levels), fixed)
        inverse, modes = np.linalg.inv(bands), self.modes
        ratio, ratios = inverse @ found.bands, found.numbers / numbers
        cost = modes.bands @ (np.einsum("baa->b", ratio) + np.linalg.slogdet(bands)[1]) / 2
        cost += modes.numbers @ (ratios - np.log(ratios)) / 2
        by_bands = modes.bands[:, None, None] / 2 * (inverse - ratio @ inverse)
        by_numbers = modes.numbers / 2 * (1 - ratios) / numbers
        by_spectra, by_levels = self.windows.backwards(Powers(by_bands, by_numbers))
        by_logs, by_tilts = backwards(by_spectra)

        bends = np.tensordot(self._bends, point.logs, 1) / _GENTLE
        softened = np.eye(len(self.is_tilted)) + bends @ bends
        cost += _BEND_COST * np.linalg.slogdet(softened)[1].sum()
        by_bends = 2 * _BEND_COST / _GENTLE * np.linalg.solve(softened, bends)
        by_logs += np.tensordot(self._bends.T, by_bends, 1)

        gradient = Point(by_logs, by_tilts, levels * by_levels)
        astray = point._replace(logs=point.logs - self.centre)
        widths = _LOOSE_SPECTRA, _LOOSE_TILTS, _LOOSE_LEVELS
        for part, offset, width in zip(gradient, astray, widths, strict=True):
            cost += np.sum(offset**2) / (2 * width**2)
            part += offset / width**2
        return cost, gradient

    def best(self, start: Point, found: Powers, fixed: Powers) -> Point:
        """Minimise the cost, in variables that are scaled to about their errors."""
        size, (a, c) = len(self.is_tilted), np.triu_indices(len(self.is_tilted))
        twice, is_off = np.where(a == c, 1, 2), a != c
        curvature = np.outer(self.modes.bands / 2 + 4 * _BEND_COST / _GENTLE**2, twice)
        others = np.full(size + len(start.log_levels), 10 + self.modes.numbers.max(initial=0) / 4)
        steps = np.append(curvature, others) ** -0.5
        steps[curvature.size :][:size] *= self.is_tilted
        origin = np.concatenate([start.logs[:, a, c], start.tilts, start.log_levels], axis=None)

        def point_at(x: Array) -> Point:
            flat, tilts, log_levels = np.split(
                origin + steps * x, np.cumsum([curvature.size, size])
            )
            entries, logs = flat.reshape(curvature.shape), np.empty(start.logs.shape)
            logs[:, a, c] = logs[:, c, a] = np.where(is_off, self._ties @ entries, entries)
            return Point(logs, tilts, log_levels)

        def cost(x: Array) -> tuple[float, Array]:
            value, (by_logs, *rest) = self.cost(point_at(x), found, fixed)
            by_entries = by_logs[:, a, c] * twice
            by_entries = np.where(is_off, self._ties.T @ by_entries, by_entries)
            return value, steps * np.concatenate([by_entries, *rest], axis=None)

        # No one search goes further than this, so that no trial step overflows.
        reach = np.concatenate([np.full(curvature.size, 12.0), np.full(others.size, 5.0)])
        lowest, scale = -reach, np.where(steps > 0, steps, 1)
        of_levels = slice(curvature.size + size, None)
        lowest[of_levels] = np.clip(np.log(LEAST_LEVEL) - start.log_levels, -5, 0)
        options = {"maxiter": 1000, "maxcor": 20, "ftol": 0, "gtol": 1e-3}
        bounds = scipy.optimize.Bounds(lowest / scale, reach / scale)
        return point_at(
            scipy.optimize.minimize(
                cost, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        )
