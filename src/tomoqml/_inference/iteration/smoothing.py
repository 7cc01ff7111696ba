"""The next fiducial of an iteration with no model: smooth spectra and noise levels that fit a round's estimates.

Three kinds of measurement are fitted: the bandpowers of all pairs, the free noise levels, and the subpixel
power of each averaged field, which acts as one broad band far above the others.

The `Search` uses cheap approximate windows. It is repeated on the residuals of the exact prediction (a defect
correction), so where it ends does not depend on that approximation. Each component is divided by the size of
its own error bars, so the fit is the same in any units of the maps.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._core.checks import real_array
from ..._core.types import Array, Maps, Spectra
from ..._estimator.responses import beams_of
from ..._estimator.survey import Survey
from ..._geometry.averaging.subpixel_power import SubpixelPower, subpixel_power_of_map
from ..._model.field import Field, footprint_of, template_values
from ..._model.local_noise import describes_means
from ..._model.noise import covariance_at, noise_as_arrays
from ..._model.spectra import all_pairs
from ..._qml.amplitudes import as_matrices, noise_name
from ..._qml.roots import function_of
from ..._results.measurement import Measurement
from .smooth_search import (
    Point,
    Powers,
    RoughWindows,
    Search,
    SmoothFamily,
    interpolation,
    matrix_log,
)

# One search lowers no power to less than this share of its value.
_LEAST_SHARE = 0.1
# The searches end when one moves no prediction by this many sigmas, or after so many. The next round goes on
# from there, and convergence is judged by the rounds.
_SEARCH_TOLERANCE, _MAX_SEARCHES = 0.02, 6
# Above the bands, the search follows the spectra at this many multipoles.
_POINTS_ABOVE = 32


class Guess(NamedTuple):
    """The fiducial and the noise levels: all that changes from round to round."""

    spectra: Spectra
    #: By the name of each field whose noise is free, the factor on it.
    levels: Mapping[str, float]


class SubpixelBand(NamedTuple):
    """The subpixel power of one field, seen as a broad band of the sum of its auto-spectra."""

    field: str
    subpixel_power: SubpixelPower
    #: The derivative of that power by the sky's C_ell, through the beam, with axis (ell).
    window: Array
    #: What all of the stated noise adds to it.
    noise: float


def subpixel_bands(survey: Survey, maps: Maps) -> list[SubpixelBand]:
    """Return the subpixel band of each averaged field whose fine map allows it to be measured."""
    beams = beams_of(survey.fields, [limit for limit, _ in survey.limits])
    isotropic, out = np.einsum("aal->al", survey.noise().spectra(survey.layout)), []
    for field, beam, components in zip(survey.fields, beams, survey.layout.components, strict=True):
        subpixel_power = _subpixel_power(field, real_array(maps[field.name], "the map"))
        if subpixel_power is not None:
            window = subpixel_power.window(survey.layout.lmax)
            noise = subpixel_power.noise + isotropic[components].sum(axis=0) @ window
            out.append(SubpixelBand(field.name, subpixel_power, window * beam**2, float(noise)))
    return out


def _subpixel_power(field: Field, maps: Array) -> SubpixelPower | None:
    """Measure a field's subpixel power, or return None where that would be biased.

    It would be by templates, whose small scales stay in the fine map, and by noise that is only known for
    the averaged pixels.
    """
    footprint = footprint_of(field)
    if footprint.means is None or len(template_values(field)):
        return None
    if maps.shape[-1] == footprint.mask.size:
        return footprint.subpixel_power_behind(maps)
    for kind, values in noise_as_arrays(field.noise):
        if kind not in ("white", "spectrum") and (
            kind != "pixel" or describes_means(values, footprint)
        ):
            return None
    one = maps.reshape(maps.shape[-footprint.ncomp :])
    noise = partial(covariance_at, field.noise, footprint.fine, ncomp=footprint.ncomp)
    return subpixel_power_of_map(
        footprint.means, lambda places: one[..., places], noise, field.spin
    )


class Smoother:
    """Fits smooth spectra to a measurement of all pairs, made at some noise `levels`, and to any subpixel bands.

    The `scalars` of the search's `Powers` are first the estimated noise levels, and then the subpixel bands.
    """

    def __init__(
        self,
        measurement: Measurement,
        levels: Mapping[str, float],
        subpixel_bands: Sequence[SubpixelBand],
    ) -> None:
        self._measurement, self._subpixel_bands = measurement, subpixel_bands
        self._names, self._old_levels = list(levels), np.array(list(levels.values()))
        self._moments = moments = measurement.moments
        self._at_fixed_noise, self._pairs = (
            moments.without_extras,
            np.triu_indices(moments.index.ncomp),
        )
        self._autos = np.flatnonzero(self._pairs[0] == self._pairs[1]).tolist()
        #: The name of the field of each component.
        self._owners = np.array([field.name for field in measurement.field_of.values()])
        fields = [field.name for field in measurement.fields]
        extras = (noise_name(fields.index(name)) for name in levels)
        self._level_indices = np.array([moments.index.of_extra(name) for name in extras], int)
        self._ell, edges = np.arange(moments.fiducial.shape[1]), measurement.bins.edges

        sigma = self._at_fixed_noise.index.bandpowers(self._at_fixed_noise.errors)[self._autos].T
        scale = np.exp(np.log(sigma).mean(axis=0) / 2)
        #: The unit of each spectrum in the search, with axes (component, component).
        self._unit = np.outer(scale, scale)
        windows = self._rough_windows()
        fiducial = self._matrices(moments.fiducial[:, windows.grid]) / self._unit
        of_levels = windows.powers(fiducial, self._old_levels).scalars[: len(levels)]
        # A power P with the error sigma is worth 2 (P / sigma)^2 modes.
        level_modes = 2 * (of_levels / self._old_levels / moments.errors[self._level_indices]) ** 2
        sky_fraction = np.mean([field.sky_fraction for field in measurement.fields])
        self._search = Search(
            nodes=np.round(np.sqrt(edges[:-1] * (edges[1:] - 1))).astype(int),
            windows=windows,
            modes=Powers(
                sky_fraction * np.diff(edges**2),
                np.append(level_modes, [band.subpixel_power.modes for band in subpixel_bands]),
            ),
            prior_mean=np.log(sigma / scale**2)[:, :, None] * np.eye(len(scale)),
            is_tilted=np.isin(self._owners, [band.field for band in subpixel_bands]),
        )

    def _matrices(self, by_pair: Array) -> Array:
        """Lay values with axes (all pairs, ...) out with axes (..., component, component)."""
        return as_matrices(np.moveaxis(by_pair, 0, -1), len(self._autos))

    def _by_band(self, of_q: Array) -> Array:
        """Return F^-1 q at fixed noise levels, in the units of the search, as (band, component, component)."""
        index = self._at_fixed_noise.index
        bandpowers = index.bandpowers(self._at_fixed_noise.solve(of_q[: len(index)]))
        return np.asarray(self._matrices(bandpowers) / self._unit)

    def _rough_windows(self) -> RoughWindows:
        """Approximate each auto-spectrum's window by its positive part, within its band and above the last."""
        moments, ell, edges = self._moments, self._ell, self._measurement.bins.edges
        above = np.geomspace(min(edges[-1], ell[-1]), ell[-1], _POINTS_ABOVE)
        grid = np.union1d(ell[: edges[-1]], np.round(above).astype(int))
        onto_grid, is_above = interpolation(ell, grid), ell >= edges[-1]
        is_kept = (ell >= edges[:-1, None]) & (ell < edges[1:, None]) | is_above
        own = [
            self._at_fixed_noise.window(moments.index.of_pairs(p), p) * is_kept for p in self._autos
        ]

        count, size = len(self._names), len(self._autos)
        noise = np.zeros((count, len(edges) - 1, size))
        windows = np.zeros((count + len(self._subpixel_bands), size, len(ell)))
        scalar_noise = np.eye(len(windows), count)
        rows = moments.fisher.between(self._level_indices, np.arange(len(moments.index)))
        for i, (name, level) in enumerate(zip(self._names, self._old_levels, strict=True)):
            power = np.einsum("baa->ba", self._by_band(rows[i])) / level
            noise[i] = np.maximum(power, 0) * (self._owners == name)
            for a in np.flatnonzero(self._owners == name).tolist():
                windows[i, a] = (
                    level * is_above * moments.window(self._level_indices[[i]], self._autos[a])
                )
        for i, band in enumerate(self._subpixel_bands, count):
            windows[i, self._owners == band.field] = band.window / band.subpixel_power.power
            scalar_noise[i] = (
                np.isin(self._names, band.field) * band.noise / band.subpixel_power.power
            )
        windows = np.maximum(windows, 0) * self._unit.diagonal()[:, None] @ onto_grid
        roots = np.sqrt(np.maximum(own, 0) @ onto_grid).transpose(1, 2, 0)
        return RoughWindows(grid, roots, noise, windows.swapaxes(1, 2), scalar_noise)

    def _spectra(self, point: Point) -> Array:
        """Return the spectra of a point in the maps' units, with axes (all pairs, ell)."""
        spectra = SmoothFamily(self._search.nodes, self._ell).spectra(point.logs, point.tilts)[0]
        return np.asarray((spectra * self._unit)[:, *self._pairs].T)

    def _q_change(self, spectra: Array, levels: Array) -> Array:
        """Return how far spectra (all pairs, ell) and levels move q from its fiducial mean."""
        moments = self._moments
        amplitudes = np.zeros(len(moments.index))
        amplitudes[self._level_indices] = levels / self._old_levels - 1
        change = moments.couple(spectra - moments.fiducial) + moments.fisher.times(amplitudes)
        return np.asarray(change)

    def _in_sigmas(self, of_q: Array) -> Array:
        """Return the change of each estimate, over its error, for a change of q."""
        return np.asarray(self._moments.solve(of_q) / self._moments.errors)

    def shifts(self, guess: Guess) -> Array:
        """Return how far a guess's predictions are from those of the measurement's fiducial, in sigmas."""
        levels = np.array([guess.levels[name] for name in self._names])
        return self._in_sigmas(self._q_change(self._measurement.laid_out(guess.spectra), levels))

    def _observed_and_fixed(
        self, point: Point, change: Array, autos_only: bool = False
    ) -> tuple[Powers, Powers]:
        """Return the data of a search, and the power in them that it cannot vary.

        The fixed power is the exact prediction at `point` less the approximate one: mostly noise, and
        leakage between bands. The data are the sum of both plus the exact residual, kept positive definite.
        `change` is the `_q_change` of the point.
        """
        moments, varied = self._moments, self._search.powers(point)
        kept = np.eye(len(self._unit)) if autos_only else 1.0
        varied = varied._replace(bands=kept * varied.bands)
        q = moments.fisher.times(np.ravel(self._measurement.amplitudes)) + moments.bias
        residual = q - moments.q_mean - change
        rest = kept * self._by_band(moments.q_mean + change) - varied.bands
        sigma = np.sqrt(np.einsum("baa->ba", varied.bands + np.abs(rest)))
        size = sigma[:, :, None] * sigma[:, None]
        fixed = size * function_of(rest / size, lambda values: np.maximum(values, 1e-9))
        root = np.linalg.cholesky(varied.bands + fixed)
        inverse = np.linalg.inv(root)
        excess = inverse @ (kept * self._by_band(residual)) @ inverse.swapaxes(1, 2)
        ratio = function_of(excess, lambda values: np.maximum(1 + values, _LEAST_SHARE))

        of_levels = varied.scalars[: len(self._names)]
        levels = of_levels + self._old_levels * moments.solve(residual)[self._level_indices]
        observed = np.append(
            np.maximum(levels, _LEAST_SHARE * of_levels), np.ones(len(self._subpixel_bands))
        )
        noise = [
            (band.field not in self._names) * band.noise / band.subpixel_power.power
            for band in self._subpixel_bands
        ]
        return (
            Powers(root @ ratio @ root.swapaxes(1, 2), observed),
            Powers(fixed, np.append(0 * levels, noise)),
        )

    @cached_property
    def _start(self) -> Point:
        """The point that is nearest to the fiducial."""
        at_nodes = self._matrices(self._moments.fiducial[:, self._search.nodes]) / self._unit
        # A component with no power so far starts at the size of its error bars.
        is_empty = (np.einsum("baa->ba", at_nodes) <= 0)[..., None] * np.eye(len(self._unit))
        logs = matrix_log(at_nodes + is_empty * np.exp(self._search.prior_mean))
        return Point(logs, np.zeros(len(self._unit)), np.log(self._old_levels))

    @cached_property
    def _best(self) -> Point:
        """The best fit through the exact windows."""
        point, search = self._start, self._search
        change = self._q_change(self._spectra(point), self._old_levels)
        for _ in range(_MAX_SEARCHES):
            point = search.best(point, *self._observed_and_fixed(point, change))
            spectra, levels, before = self._spectra(point), np.exp(point.log_levels), change
            change = self._q_change(spectra, levels)
            if np.abs(self._in_sigmas(change - before)).max() < _SEARCH_TOLERANCE:
                break
        return point

    def own_autos(self) -> Array:
        """Return each auto-spectrum (component, ell) as fitted alone, over the bands that share correlations."""
        count, best = self._search.pooled_bands, self._best
        if not count:
            return np.zeros((len(self._unit), 0))
        change = self._q_change(self._spectra(best), np.exp(best.log_levels))
        apart = best._replace(
            logs=matrix_log(function_of(best.logs, np.exp) * np.eye(len(self._unit)))
        )
        alone = self._search.best(apart, *self._observed_and_fixed(best, change, autos_only=True))
        return self._spectra(alone)[self._autos, : self._measurement.bins.edges[count]]

    def fit(self, beyond: float = 0.0) -> Guess:
        """Return the best fit. With `beyond`, its spectra go on by that fraction of the step from the fiducial."""
        best = self._best
        point = best._replace(logs=best.logs + beyond * (best.logs - self._start.logs))
        return Guess(
            dict(zip(all_pairs(self._measurement.components), self._spectra(point), strict=True)),
            dict(zip(self._names, np.exp(point.log_levels).tolist(), strict=True)),
        )
