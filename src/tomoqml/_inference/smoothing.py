"""Smooth, positive-definite spectra that fit a result: a fiducial that needs no model."""

from collections.abc import Sequence

import numpy as np
from scipy import interpolate, optimize

from .._core.types import Array, Maps, Pair
from .._estimator.survey import Survey
from .._model.data import Data
from .._model.field import Field
from .._qml.covariance import Covariance
from .._results.result import Result, measurement_of

# The least eigenvalue that a smoothed matrix of correlations may have.
_LEAST_EIGENVALUE = 1e-3
# How far the slope of ln C_ell against ln ell is expected to change from one knot to the next.
_BEND = 0.7


def flat_start(fields: Sequence[Field], maps: Maps, lmax: int | None) -> dict[Pair, Array]:
    """Return independent fields with flat ell (ell + 1) C_ell that explains each map's variance."""
    survey, data = Survey(fields, {}, lmax, "the start", below=1), Data(fields, maps).vectors()
    sky, ell = survey.sky, np.arange(survey.sky.lmax + 1.0)
    shape = 1 / np.maximum(ell * (ell + 1), 1)
    unit = np.eye(sky.ncomp)[..., None] * shape * survey.used
    noise = survey.noise()
    signal = survey.covariance(unit, Covariance(0 * noise.cl, 0 * noise.local)).variances(sky)
    data = survey.deprojection().remove(data)
    total = np.array([np.mean(data[values] ** 2) for values in sky.values])
    amplitude = np.maximum(total - noise.variances(sky), 0.05 * total) / signal
    return {
        (name, name): amplitude[field] * shape
        for name, field in zip(survey.components, sky.field_of_component, strict=True)
    }


def smoothed(result: Result) -> dict[Pair, Array]:
    """Return spectra whose predicted bandpowers fit the result, at every multipole of its model.

    Auto-spectra are cubic splines in the logarithms, and power laws past the bands. Correlation
    coefficients are splines too, and constant past the bands. Pairs that were not estimated are zero.
    """
    measurement, names, old = measurement_of(result), result.components, result.fiducial
    estimates, errors = measurement.single("iteration"), measurement.errors
    expected, nell = measurement.fiducial_bandpowers, measurement.moments.fiducial.shape[1]
    level, bend = _splines(result, nell, extend=True)
    flat, _ = _splines(result, nell, extend=False)

    def fitted(pair: Pair) -> tuple[Array, Array]:
        """Return a pair's window, and what that times its spectrum should equal, both over the errors."""
        place, window = measurement.place(pair), result.window(pair)
        target = estimates[place] - expected[place] + window @ old[pair]
        return window / errors[place, :, None], target / errors[place]

    sigma = np.array([np.sqrt(_auto(*fitted((a, a)), old[a, a], level, bend)) for a in names])
    correlation = np.tile(np.eye(len(names)), (nell, 1, 1))
    estimated = np.eye(len(names), dtype=bool)
    for a, b in ((names.index(a), names.index(b)) for a, b in result.pairs if a != b):
        window, target = fitted((names[a], names[b]))
        # Weak priors: coefficients are of order one, and change slowly.
        design = np.vstack(
            [
                window * (sigma[a] * sigma[b]) @ flat,
                np.diff(np.eye(flat.shape[1]), axis=0) / 0.15,
                np.eye(flat.shape[1]) / 2,
            ]
        )
        values = np.linalg.lstsq(design, np.pad(target, (0, len(design) - target.size)))[0]
        correlation[:, a, b] = correlation[:, b, a] = flat @ values
        estimated[a, b] = estimated[b, a] = True
    cl = _positive(correlation) * sigma.T[:, :, None] * sigma.T[:, None]
    return {(names[a], names[b]): cl[:, a, b] for a, b in np.argwhere(np.triu(estimated))}


def _splines(result: Result, nell: int, extend: bool) -> tuple[Array, Array]:
    """Return how values at the knots spread over ell, with axes (ell, knot), and their changes of slope."""
    x = np.log(np.arange(nell) + 1.0)
    lo, hi = np.log(result.ell[[0, -1]] + 1)
    count = min(len(result.ell), 2 + int((hi - lo) / 0.6))
    if count == 1:
        return np.ones((nell, 1)), np.zeros((0, 1))
    knots = np.linspace(lo, hi, count)
    spline = interpolate.CubicSpline(knots, np.eye(count), bc_type="natural")
    inside = np.clip(x, lo, hi)
    level = spline(inside) + extend * spline(inside, 1) * np.maximum(x - hi, 0)[:, None]
    return level, np.diff(np.eye(count), 2, axis=0) / (knots[1] - knots[0])


def _auto(window: Array, target: Array, old: Array, level: Array, bend: Array) -> Array:
    """Return a positive spectrum. Where the data say little, it stays within a few e-folds of `old`."""
    known = old > 0
    # A component with no power so far starts at the size of its error bars.
    floor = 1 / np.abs(window.sum(axis=1)).max()
    start = (
        np.linalg.lstsq(level[known], np.log(old[known]))[0]
        if known.any()
        else np.full(level.shape[1], np.log(floor))
    )
    start = np.maximum(start, np.log(floor) - 7)

    def spectrum(values: Array) -> Array:
        return np.asarray(np.exp(np.minimum(level @ values, start.max() + 40)))

    def residuals(values: Array) -> Array:
        return np.concatenate(
            [window @ spectrum(values) - target, bend @ values / _BEND, (values - start) / 4]
        )

    return spectrum(optimize.least_squares(residuals, start).x)


def _positive(correlation: Array) -> Array:
    """Shrink the matrices (ell, component, component) towards the identity until they are positive."""
    least = np.linalg.eigvalsh(correlation)[:, :1, None]
    shrink = (1 - _LEAST_EIGENVALUE) / (1 - np.minimum(least, _LEAST_EIGENVALUE))
    return np.asarray(shrink * correlation + (1 - shrink) * np.eye(correlation.shape[1]))
