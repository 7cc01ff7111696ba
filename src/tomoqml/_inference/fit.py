"""Fitting a model's parameters to a likelihood, by an optimiser or by a chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from .._core.checks import frozen, one_of, random_generator
from .._core.errors import InputError, optional, suggest, warn
from .._core.types import Array
from .likelihood import BandpowerLikelihood, data_vector_of, is_least_squares
from .parameters import (
    Model,
    Parameters,
    as_vector,
    by_name,
    check_model,
    covariance_from,
    slopes_of,
)

# Stands for minus ln L where a model is impossible: optimisers cannot work with infinity.
_WALL = 1e12

Bounds = Mapping[str, tuple[float | None, float | None]]


def fit(
    likelihood: BandpowerLikelihood,
    model: Model,
    start: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    method: str = "optimiser",
    rng: np.random.Generator | int | None = None,
) -> Parameters:
    """Fit a model to one realisation, with flat priors.

    Args:
        likelihood: A `GaussianLikelihood` or a `WishartLikelihood`.
        model: Takes the parameters as keywords, and returns spectra like a fiducial.
        start: A first guess of each parameter.
        bounds: The lower and upper limit of any parameters; None leaves an end open. Where the
            best fit is on a bound, take an upper limit from the `samples` of `"emcee"`.
        method: `"optimiser"` for the maximum and the curvature there, or `"emcee"` for the mean
            and covariance of a chain. That needs the extra `emcee`.
        rng: A generator or a seed for the chain.

    Returns:
        The fitted values in the order of `start`, with their covariance.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> result = tq.Estimator(fields, model(1.0), tq.Bins.linear(2, 17, 4)).estimate(maps)
        >>> found = tq.fit(tq.WishartLikelihood(result), model, {"amplitude": 1.5})
        >>> list(found.values), round(found.errors["amplitude"], 1)
        (['amplitude'], 0.1)
    """
    if not isinstance(likelihood, BandpowerLikelihood):
        raise InputError("fit takes a GaussianLikelihood or a WishartLikelihood")
    one_of(method, "method", ("optimiser", "emcee"))
    data = data_vector_of(likelihood)
    data.measurement.single("a fit")
    check_model(model, start)
    first, names, generator = as_vector(start), list(start), random_generator(rng)
    limits = _limits(bounds, names)
    if not np.all((first >= limits[0]) & (first <= limits[1]) & (limits[0] < limits[1])):
        raise InputError(f"the start {dict(start)} must lie within bounds that increase")

    def residuals(vector: Array) -> Array:
        return data.residuals(model(**by_name(names, vector))).ravel()

    def log_probability(vector: Array) -> float:
        if np.any((vector < limits[0]) | (vector > limits[1])):
            return -np.inf
        return float(np.asarray(likelihood(model(**by_name(names, vector)))).item())

    def gaussian_covariance(vector: Array) -> Array:
        """Return the inverse of the Gaussian likelihood's Fisher matrix at some parameters."""
        slopes = slopes_of(residuals, vector, limits)
        return covariance_from(slopes @ slopes.T, names)

    if is_least_squares(likelihood):
        found = scipy.optimize.least_squares(
            residuals,
            first,
            lambda x: slopes_of(residuals, x, limits).T,
            bounds=limits,
            x_scale="jac",
            gtol=None,
            max_nfev=1000 * first.size,
        )
        best, success = found.x, found.success
        covariance = frozen(gaussian_covariance(best) * data.inflation(2 * found.cost))
    else:
        best = first
        for _ in range(2):  # the second search has axes of the right size
            rough = frozen(gaussian_covariance(best) * data.mean_inflation)
            best, covariance, success = _maximum(log_probability, best, rough)
    if not success:
        warn("the fit did not converge: try another start, or bounds")
    if method == "optimiser":
        return Parameters(by_name(names, best), covariance)
    samples = _chain(log_probability, best, covariance, limits, generator)
    covariance = frozen(np.atleast_2d(np.cov(samples.T)))
    return Parameters(by_name(names, samples.mean(axis=0)), covariance, frozen(samples))


def _limits(bounds: Bounds | None, names: Sequence[str]) -> Array:
    """Return bounds with axes (lower or upper, parameter). An end that is absent or None is infinite."""
    is_empty = isinstance(bounds, list | tuple) and not bounds
    if not (is_empty or isinstance(bounds, Mapping | None)):
        raise InputError(f"give bounds by name, as in {{{names[0]!r}: (0, None)}}")
    limits = np.outer([-np.inf, np.inf], np.ones(len(names)))
    for name, ends in (bounds or {}).items():
        if name not in names:
            raise InputError(
                f"bounds names {name!r}, which is no parameter: {suggest(name, names)}"
            )
        try:
            low, high = ends
            limits[:, names.index(name)] = (
                -np.inf if low is None else low,
                np.inf if high is None else high,
            )
        except (TypeError, ValueError):
            raise InputError(
                f"the bounds of {name!r} must be (lower, upper), each a number or None, not {ends!r}"
            ) from None
    return limits


def _maximum(
    log_probability: Callable[[Array], float], start: Array, covariance: Array
) -> tuple[Array, Array, bool]:
    """Return the maximum, the inverse of the curvature there, and whether the search converged.

    The search is in variables that a rough `covariance` whitens, so that its steps are in sigmas.
    """
    if not np.isfinite(log_probability(start)):
        raise InputError("the model is no covariance at the start: choose other first parameters")
    axes, eye = np.linalg.cholesky(covariance), np.eye(start.size)

    def cost(x: Array) -> float:
        return min(-log_probability(start + axes @ x), _WALL)

    def slope(x: Array) -> Array:
        # Beside bright foregrounds, ln L rounds too coarsely for the optimiser's own tiny steps.
        return np.array([50 * (cost(x + step) - cost(x - step)) for step in eye / 100])

    found = scipy.optimize.minimize(
        cost, 0 * start, method="BFGS", jac=slope, options={"gtol": 3e-3}
    )
    if not found.success:  # gradients fail at a bound
        options = {
            "initial_simplex": found.x + np.vstack([0 * start, eye / 2]),
            "maxfev": 2000 * start.size,
        }
        found = scipy.optimize.minimize(cost, found.x, method="Nelder-Mead", options=options)
    # The Hessian, by central differences with steps of 1/50 sigma.
    x, steps = found.x, eye / 50
    corners = np.zeros((start.size, start.size, 4))
    for i, j in zip(*np.triu_indices(start.size), strict=True):
        corners[i, j] = corners[j, i] = [
            cost(x + s * steps[i] + t * steps[j]) for s in (1, -1) for t in (s, -s)
        ]
    curvature = corners @ [1, -1, 1, -1] * 50**2 / 4
    # On a bound there is no curvature to measure, and the Gaussian one stands.
    if corners.max() < _WALL and np.linalg.eigvalsh(curvature)[0] > 0:
        covariance = frozen(axes @ np.linalg.solve(curvature, axes.T))
    return start + axes @ x, covariance, bool(found.success)


def _chain(
    log_probability: Callable[[Array], float],
    best: Array,
    covariance: Array,
    limits: Array,
    rng: np.random.Generator,
) -> Array:
    """Return samples from a chain that runs until it is 30 autocorrelation times long."""
    emcee: Any = optional("emcee", "emcee")
    walkers = max(12, 4 * best.size)
    offsets = 0.1 * np.sqrt(covariance.diagonal()) * rng.standard_normal((walkers, best.size))
    inside = (best + offsets > limits[0]) & (best + offsets < limits[1])
    seeded = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State(
        np.clip(best + np.where(inside, offsets, -offsets), *limits), random_state=seeded
    )
    sampler = emcee.EnsembleSampler(walkers, best.size, log_probability)
    for _ in range(40):
        state = sampler.run_mcmc(state, 500)
        autocorrelation = sampler.get_autocorr_time(tol=0).max()
        if sampler.iteration > 30 * autocorrelation:
            break
    else:
        warn("the chain is short of 30 autocorrelation times: give bounds, or use your own sampler")
    return np.asarray(
        sampler.get_chain(discard=int(min(4 * autocorrelation, sampler.iteration / 2)), flat=True)
    )
