"""Parameters of a model: fits to a result, and forecasts without maps."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import optimize

from .._core.checks import float_array, frozen, one_of, random_generator
from .._core.errors import InputError, listing, optional, suggest, warn
from .._core.types import Array, Spectra
from .._estimator.estimator import build, split_keywords
from .._model.bins import Bins
from .._model.field import Field
from .._model.spectra import as_array, tables_of
from .._qml.moments import Moments, Square, times
from .likelihood import GaussianLikelihood

# Stands for minus ln L where a model is impossible: optimisers cannot work with infinity.
_WALL = 1e12

Model = Callable[..., Spectra]
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class Parameters:
    """Values of a model's parameters, with their covariance in the same order.

    Attributes:
        values: By name.
        covariance: Axes (parameter, parameter).
        samples: Axes (sample, parameter), if they were sampled.
    """

    values: Mapping[str, float]
    covariance: Array
    samples: Array | None = None

    @property
    def errors(self) -> dict[str, float]:
        """Marginalised standard deviations, by name."""
        return dict(zip(self.values, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the values as a dictionary, as a read-only mapping cannot be."""
        return _restored, (dict(self.values), self.covariance, self.samples)

    def __repr__(self) -> str:
        parts = (
            f"{name} = {value:.5g} ± {self.errors[name]:.2g}" for name, value in self.values.items()
        )
        return f"<Parameters: {', '.join(parts)}>"


def _restored(values: dict[str, float], covariance: Array, samples: Array | None) -> Parameters:
    samples = None if samples is None else frozen(samples)
    return Parameters(MappingProxyType(values), frozen(covariance), samples)


def check_model(model: Model, values: Mapping[str, float]) -> None:
    """Refuse a model that cannot be called with these parameters as its keywords."""
    _vector(values)
    if not callable(model):
        raise InputError("the model must be a function of the parameters that returns spectra")
    try:
        inspect.signature(model).bind(**values)
    except TypeError as error:
        raise InputError(
            f"the model cannot take the parameters {listing(values)} ({error}): name them as its "
            "arguments are named"
        ) from None
    except ValueError:
        pass  # a compiled function may not show its arguments


def _limits(bounds: Bounds | None, names: Sequence[str]) -> Array:
    """Axes (lower or upper, parameter). An end that is absent or None is infinite."""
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


def _vector(values: Mapping[str, float]) -> Array:
    if not isinstance(values, Mapping) or not values:
        raise InputError('give the parameters by name, as in {"amplitude": 1.0}')
    vector = float_array(list(values.values()), "the parameters")
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"every parameter must be one finite number, not {dict(values)}")
    return vector


def _named(names: Sequence[str], vector: Array) -> Mapping[str, float]:
    return MappingProxyType(dict(zip(names, vector.tolist(), strict=True)))


def _covariance(fisher: Array, names: Sequence[str]) -> Array:
    scale = np.sqrt(np.where(fisher.diagonal() > 0, fisher.diagonal(), 1))
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    if not values[0] > 1e-11:
        free = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.1]
        raise InputError(
            f"these spectra leave a combination of {listing(free)} free: fix one of them"
        )
    return frozen((vectors / values) @ vectors.T / np.outer(scale, scale))


def _slopes(function: Callable[[Array], Array], at: Array, limits: Array | None = None) -> Array:
    """Derivatives, along the first axis, by differences that stay within `limits` (2, parameter).

    A parameter at zero, or within rounding of it, has no scale of its own. So each step is fitted
    to the change that it makes, and one that makes none is tried again at the scale of one.
    """
    out, centre = [], function(at)
    for i, unit in enumerate(np.eye(at.size)):
        step = 1e-4 * (abs(at[i]) or 1)
        for _ in range(8):
            ends = np.clip(
                [at[i] - step, at[i] + step],
                *((-np.inf, np.inf) if limits is None else limits[:, i]),
            )
            low, high = (function(at + (end - at[i]) * unit) for end in ends)
            size = np.abs(high - low).max() / (max(np.abs(centre).max(), np.abs(high).max()) or 1)
            if 1e-8 < size < 1e-2 or (size == 0 and step >= 1e-4):
                break
            step = 1e-4 if size == 0 else step * (1e-4 / size if size < 1 else 1e-4)
        out.append((high - low) / (ends[1] - ends[0]))
    return np.array(out)


def fit(
    likelihood: GaussianLikelihood,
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
    """
    if not isinstance(likelihood, GaussianLikelihood):
        raise InputError("fit takes a GaussianLikelihood or a WishartLikelihood")
    one_of(method, "method", ("optimiser", "emcee"))
    likelihood._result._single("a fit")
    check_model(model, start)
    first, names, generator = _vector(start), list(start), random_generator(rng)
    limits = _limits(bounds, names)
    if not np.all((first >= limits[0]) & (first <= limits[1]) & (limits[0] < limits[1])):
        raise InputError(f"the start {dict(start)} must lie within bounds that increase")

    def residuals(vector: Array) -> Array:
        return likelihood._residuals(model(**_named(names, vector))).ravel()

    def log_probability(vector: Array) -> float:
        if np.any((vector < limits[0]) | (vector > limits[1])):
            return -np.inf
        return float(likelihood._evaluate(model(**_named(names, vector))).item())

    def gaussian_covariance(vector: Array) -> Array:
        slopes = _slopes(residuals, vector, limits)
        return _covariance(slopes @ slopes.T, names)

    if type(likelihood) is GaussianLikelihood:
        found = optimize.least_squares(
            residuals,
            first,
            lambda x: _slopes(residuals, x, limits).T,
            bounds=limits,
            x_scale="jac",
            gtol=None,
            max_nfev=1000 * first.size,
        )
        best, covariance, success = found.x, gaussian_covariance(found.x), found.success
    else:
        best = first
        for _ in range(2):  # the second search has axes of the right size
            best, covariance, success = _maximum(log_probability, best, gaussian_covariance(best))
    if not success:
        warn("the fit did not converge: try another start, or bounds")
    if method == "optimiser":
        return Parameters(_named(names, best), covariance)
    samples = _chain(log_probability, best, covariance, limits, generator)
    covariance = frozen(np.atleast_2d(np.cov(samples.T)))
    return Parameters(_named(names, samples.mean(axis=0)), covariance, frozen(samples))


def _maximum(
    log_probability: Callable[[Array], float], start: Array, covariance: Array
) -> tuple[Array, Array, bool]:
    """The maximum and its curvature, searched along the axes of a rough `covariance`."""
    if not np.isfinite(log_probability(start)):
        raise InputError("the model is no covariance at the start: choose other first parameters")
    axes, eye = np.linalg.cholesky(covariance), np.eye(start.size)

    def cost(x: Array) -> float:
        return min(-log_probability(start + axes @ x), _WALL)

    found = optimize.minimize(cost, 0 * start, method="BFGS", jac="3-point", options={"gtol": 1e-3})
    if not found.success:  # gradients fail at a bound
        options = {
            "initial_simplex": found.x + np.vstack([0 * start, eye / 2]),
            "maxfev": 2000 * start.size,
        }
        found = optimize.minimize(cost, found.x, method="Nelder-Mead", options=options)
    x, steps = found.x, eye / 50
    corners = np.array(
        [
            [[cost(x + s * a + t * b) for s in (1, -1) for t in (s, -s)] for a in steps]
            for b in steps
        ]
    )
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
    """Samples from a chain that runs until it is 30 autocorrelation times long."""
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
        memory = sampler.get_autocorr_time(tol=0).max()
        if sampler.iteration > 30 * memory:
            break
    else:
        warn("the chain is short of 30 autocorrelation times: give bounds, or use your own sampler")
    return np.asarray(
        sampler.get_chain(discard=int(min(4 * memory, sampler.iteration / 2)), flat=True)
    )


def forecast(
    fields: Sequence[Field],
    model: Model,
    parameters: Mapping[str, float],
    bins: Bins,
    **keywords: Any,
) -> Parameters:
    """The exact Fisher forecast of a model's parameters from a survey's bandpowers, with no maps.

    It holds even where the bands are too narrow to be estimated one by one. With single
    multipoles over all that the model changes, it is the information in the maps themselves.

    Args:
        fields: The survey.
        model: Takes the parameters as keywords, and returns spectra like a fiducial.
        parameters: The true values.
        bins: The bands.
        keywords: Any of `Estimator`'s, such as `pairs`, `cross_only` or `weights`.
    """
    check_model(model, parameters)
    truth, names = _vector(parameters), list(parameters)
    progress = keywords.get("progress", True)
    setup, _, response, _ = build(
        fields, model(**parameters), bins, *split_keywords(keywords), progress
    )
    survey, sigma = setup.survey, _scatter(response)

    def statistics(vector: Array) -> Array:
        tables = tables_of(model(**_named(names, vector)), survey.components, "the model")
        cl = as_array(tables, survey.components, survey.used, "the model")
        return np.asarray(response.respond(cl[np.triu_indices(len(cl))]) / sigma)

    slopes = _slopes(statistics, truth)
    weighted = times([_whitening(square, sigma) for square in _spread(response)], slopes)
    fisher = slopes.reshape(truth.size, -1) @ weighted.reshape(truth.size, -1).T
    return Parameters(_named(names, truth), _covariance(fisher, names))


def _spread(response: Moments) -> list[Square]:
    return response.spread or [block.fisher for block in response.blocks]


def _scatter(response: Moments) -> Array:
    """The standard deviations of q, or one where it has none."""
    out = np.empty(response.trace.shape)
    for square in _spread(response):
        variance = square.matrix.diagonal()
        out[square.pairs] = np.sqrt(np.where(variance > 0, variance, 1)).reshape(
            len(square.pairs), -1
        )
    return out


def _whitening(square: Square, sigma: Array) -> Square:
    """The inverse of a block of the correlation of q, on the combinations that vary at all."""
    own = sigma[square.pairs].ravel()
    values, vectors = np.linalg.eigh(square.matrix / np.outer(own, own))
    # Rounding shows as negative eigenvalues, and nothing of that size can be trusted.
    kept = values > max(1e-13 * values[-1], -10 * values[0])
    return Square(square.pairs, (vectors[:, kept] / values[kept]) @ vectors[:, kept].T)
