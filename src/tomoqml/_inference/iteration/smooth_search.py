"""A family of smooth, positive-definite spectra, and the search for the member that best fits some bandpowers.

**The family.** The matrix of spectra is C_ell = exp(X_ell). The symmetric matrix X is free at a few multipoles,
the nodes, and linear in ln ell between them. For one field that is a broken power law. For several, it also keeps
the small differences between strongly correlated fields, which separate fits of each spectrum lose.

Past the last node the correlations stay as they are, and each component goes on as the power law of its last
octave, which is never taken to rise. Where the fine map shows the power at about 9 nside, a tilt on that slope
is fitted too. It holds to 12 nside, and no spectrum rises further than that.

**The search.** A band of nu modes has the observed total power D, and the predicted one T. The search minimises

    sum over bands of nu (tr(T^-1 D) + ln det T) / 2,

which is minus a Wishart ln L, plus a penalty on the bends of X and weak Gaussian priors. The error bars therefore
follow the fit, and not the fiducial that a result happened to have, so that one round comes close to the answer
from anywhere. Gradients are analytic, by the chain rule taken backwards.

Matrices have axes (..., component, component).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import expit

from ..._core.types import Array
from ..._qml.roots import function_of

#: A free noise level stays above this share of the first guess.
LEAST_LEVEL = 1e-3
# The slope past the last node is capped at zero, with a transition of about this width.
_CAP_WIDTH = 0.1
# A tilt holds up to this many times the last node, which lies a little below 3 nside.
_TILT_REACH = 4.5
# No spectrum is more than this many e-folds from its component's scale, nor a correlation this near one.
_MOST_EFOLDS = 60.0
_LEAST_EIGENVALUE = 1e-10
# A node that lies b e-folds off the line of its neighbours costs _BEND_COST ln(1 + (b / _BEND_SCALE)^2).
# That keeps small bends small, and lets a real feature such as a strong quadrupole stand.
_BEND_COST, _BEND_SCALE = 0.7, 0.18
# The widths of the priors, which matter only where the maps say nothing. Those on X and on the noise levels
# are in e-folds, about the error bars and the first guess. That on a tilt is in units of the slope. Real
# spectra turn by as much: the CMB's EE falls as 1 / ell behind its reionisation bump, and then rises as ell.
_SPECTRUM_PRIOR, _LEVEL_PRIOR, _TILT_PRIOR = 4.0, 2.0, 2.0
# The entries of X off its diagonal bend only after this many modes for each component. With fewer,
# chance would leave combinations of fields with no power, and the error bars far too small.
_MODES_PER_COMPONENT = 3


def log_ell(ell: Array) -> Array:
    """Return the coordinate in which spectra are smooth."""
    return np.asarray(np.log(ell + 0.5))


def interpolation(ell: Array, nodes: Array) -> Array:
    """Return the matrix (ell, node) that interpolates linearly in `log_ell`, and is constant outside."""
    columns = [np.interp(log_ell(ell), log_ell(nodes), unit) for unit in np.eye(len(nodes))]
    return np.stack(columns, axis=1)


def matrix_log(spectra: Array) -> Array:
    """Return X = ln C for spectra with axes (node, component, component), whose diagonal must be positive."""
    padded = spectra * (1 + _LEAST_EIGENVALUE * np.eye(spectra.shape[1]))
    return function_of(padded, lambda v: np.log(np.maximum(v, 1e-14 * v[:, -1:])))


def _capped(slope: Array) -> Array:
    """Return a smooth form of min(slope, 0)."""
    return np.asarray(-_CAP_WIDTH * np.logaddexp(0, -slope / _CAP_WIDTH))


class SmoothFamily:
    """Evaluates the family at the ascending multipoles `ell`, which must hold every one up to the last node."""

    def __init__(self, nodes: Array, ell: Array) -> None:
        self._count = np.count_nonzero(ell <= nodes[-1])
        self._interpolation = interpolation(ell[: self._count], nodes)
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

        The function that comes with them applies the chain rule: from the gradient of anything by the spectra,
        it gives those by X and by the tilts.
        """
        values, vectors = np.linalg.eigh(np.tensordot(self._interpolation, logs, 1))
        values, transposed = np.clip(values, -_MOST_EFOLDS, _MOST_EFOLDS), vectors.swapaxes(1, 2)
        inside = (vectors * np.exp(values)[:, None]) @ transposed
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
                -tilted / _CAP_WIDTH
            )
            by_slope = by_tilts * expit(-slope / _CAP_WIDTH) / self._span
            by_inside[-1] += by_past.sum(axis=0) + np.diag(by_slope / last)
            by_inside[self._octave] -= np.diag(by_slope / earlier)
            # The derivative of a matrix's exponential holds the divided differences of its eigenvalues.
            half = np.maximum(np.abs(values[:, :, None] - values[:, None]) / 2, 1e-8)
            divided = np.exp((values[:, :, None] + values[:, None]) / 2) * np.sinh(half) / half
            by_logs = vectors @ (transposed @ by_inside @ vectors * divided) @ transposed
            return np.tensordot(self._interpolation.T, by_logs, 1), by_tilts

        return np.concatenate([inside, both * inside[-1]]), backwards


class Point(NamedTuple):
    """The parameters of the search, or a gradient by them."""

    #: X, with axes (node, component, component).
    logs: Array
    #: What is added to each component's slope past the last node.
    tilts: Array
    #: The logarithm of the factor on each free noise.
    log_levels: Array


class Powers(NamedTuple):
    """The powers that are fitted, each of signal plus noise."""

    #: Axes (band, component, component).
    bands: Array
    #: Powers that are single numbers: the estimated noise levels and the subpixel powers.
    scalars: Array


@dataclass(frozen=True)
class RoughWindows:
    """Approximate windows: the linear map from spectra on a `grid` of multipoles, and noise levels, to `Powers`."""

    grid: Array
    #: Axes (band, grid, component). The square roots of the auto-spectra's windows: that of a
    #: cross-spectrum is the product of two.
    roots: Array
    #: What each free noise adds to the auto-spectra, with axes (level, band, component).
    noise: Array
    #: The same two for the scalars, with axes (scalar, grid, component) and (scalar, level).
    scalar_windows: Array
    scalar_noise: Array

    def powers(self, spectra: Array, levels: Array) -> Powers:
        """Return the powers of some spectra and levels."""
        bands = np.einsum("bla,lac,blc->bac", self.roots, spectra, self.roots)
        bands += np.tensordot(levels, self.noise, 1)[..., None] * np.eye(spectra.shape[1])
        scalars = np.einsum("nla,laa->n", self.scalar_windows, spectra)
        return Powers(bands, scalars + self.scalar_noise @ levels)

    def backwards(self, gradient: Powers) -> tuple[Array, Array]:
        """Apply the transpose: from a gradient by the powers to those by the spectra and by the levels."""
        by_spectra = np.einsum("bla,bac,blc->lac", self.roots, gradient.bands, self.roots)
        by_autos = np.tensordot(gradient.scalars, self.scalar_windows, 1)
        by_levels = np.einsum("nba,baa->n", self.noise, gradient.bands)
        by_spectra += by_autos[..., None] * np.eye(by_autos.shape[1])
        return by_spectra, by_levels + gradient.scalars @ self.scalar_noise


@dataclass(frozen=True)
class Search:
    """The penalised fit, with one node for each band."""

    nodes: Array
    windows: RoughWindows
    #: The number of modes behind each power.
    modes: Powers
    #: The mean of the prior on X.
    prior_mean: Array
    #: Which components have a tilt.
    is_tilted: Array

    @cached_property
    def _family(self) -> SmoothFamily:
        return SmoothFamily(self.nodes, self.windows.grid)

    @cached_property
    def _bends(self) -> Array:
        """The matrix (inner node, node) that gives how far each inner node lies off the line of its neighbours."""
        spacing = np.diff(log_ell(self.nodes))
        slopes = np.diff(np.eye(len(self.nodes)), axis=0) / spacing[:, None]
        return np.asarray(np.diff(slopes, axis=0) * np.sqrt(spacing[1:] * spacing[:-1])[:, None])

    @cached_property
    def _correlation_interpolation(self) -> Array:
        """The matrix (node, node) that interpolates X off its diagonal, between the nodes where that may bend."""
        enough = _MODES_PER_COMPONENT * len(self.is_tilted)
        free: list[int] = []
        gathered = enough / 2
        for node, modes in enumerate(self.modes.bands):
            gathered += modes
            if gathered >= enough + modes / 2 or (node == len(self.nodes) - 1 and not free):
                free.append(node)
                gathered = modes / 2
        matrix = np.zeros((len(self.nodes),) * 2)
        matrix[:, free] = interpolation(self.nodes, self.nodes[free])
        return matrix

    @property
    def pooled_bands(self) -> int:
        """The number of bands that share the correlations of the first, if that has fewer modes than components."""
        is_scarce = self.modes.bands[0] < len(self.is_tilted)
        return int(self._correlation_interpolation.diagonal().argmax()) + 1 if is_scarce else 0

    def powers(self, point: Point) -> Powers:
        """Return the part of the powers that depends on the point."""
        return self.windows.powers(self._family.spectra(*point[:2])[0], np.exp(point.log_levels))

    def cost(self, point: Point, observed: Powers, fixed: Powers) -> tuple[float, Point]:
        """Return minus the penalised ln L and its gradient. `fixed` is the power that no point changes."""
        (spectra, backwards), levels = self._family.spectra(*point[:2]), np.exp(point.log_levels)
        bands, scalars = map(np.add, self.windows.powers(spectra, levels), fixed)
        inverse, modes = np.linalg.inv(bands), self.modes
        ratio, ratios = inverse @ observed.bands, observed.scalars / scalars
        cost = modes.bands @ (np.einsum("baa->b", ratio) + np.linalg.slogdet(bands)[1]) / 2
        cost += modes.scalars @ (ratios - np.log(ratios)) / 2
        by_bands = modes.bands[:, None, None] / 2 * (inverse - ratio @ inverse)
        by_scalars = modes.scalars / 2 * (1 - ratios) / scalars
        by_spectra, by_levels = self.windows.backwards(Powers(by_bands, by_scalars))
        by_logs, by_tilts = backwards(by_spectra)

        bends = np.tensordot(self._bends, point.logs, 1) / _BEND_SCALE
        softened = np.eye(len(self.is_tilted)) + bends @ bends
        cost += _BEND_COST * np.linalg.slogdet(softened)[1].sum()
        by_bends = 2 * _BEND_COST / _BEND_SCALE * np.linalg.solve(softened, bends)
        by_logs += np.tensordot(self._bends.T, by_bends, 1)

        gradient = Point(by_logs, by_tilts, levels * by_levels)
        offsets = point._replace(logs=point.logs - self.prior_mean)
        widths = _SPECTRUM_PRIOR, _TILT_PRIOR, _LEVEL_PRIOR
        for part, offset, width in zip(gradient, offsets, widths, strict=True):
            cost += np.sum(offset**2) / (2 * width**2)
            part += offset / width**2
        return cost, gradient

    def best(self, start: Point, observed: Powers, fixed: Powers) -> Point:
        """Minimise the cost, in variables that are scaled to about their errors."""
        size, (a, c) = len(self.is_tilted), np.triu_indices(len(self.is_tilted))
        twice, is_off = np.where(a == c, 1, 2), a != c
        curvature = np.outer(self.modes.bands / 2 + 4 * _BEND_COST / _BEND_SCALE**2, twice)
        others = np.full(size + len(start.log_levels), 10 + self.modes.scalars.max(initial=0) / 4)
        steps = np.append(curvature, others) ** -0.5
        steps[curvature.size :][:size] *= self.is_tilted
        origin = np.concatenate([start.logs[:, a, c], start.tilts, start.log_levels], axis=None)

        def point_at(x: Array) -> Point:
            flat, tilts, log_levels = np.split(
                origin + steps * x, np.cumsum([curvature.size, size])
            )
            entries, logs = flat.reshape(curvature.shape), np.empty(start.logs.shape)
            logs[:, a, c] = logs[:, c, a] = np.where(
                is_off, self._correlation_interpolation @ entries, entries
            )
            return Point(logs, tilts, log_levels)

        def cost(x: Array) -> tuple[float, Array]:
            value, (by_logs, *rest) = self.cost(point_at(x), observed, fixed)
            by_entries = by_logs[:, a, c] * twice
            by_entries = np.where(
                is_off, self._correlation_interpolation.T @ by_entries, by_entries
            )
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
