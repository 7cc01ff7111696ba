"""A model's parameters: `Parameters`, the Fisher `forecast`, and the checks and derivatives that `fit` shares.

The forecast needs no maps (equation 17 of the paper). With G the covariance of the statistics q, and R their
coupling to the spectra,

    F_ij = (d<q> / d theta_i)^T G^-1 (d<q> / d theta_j),        d<q> / d theta = R dC_ell / d theta.

This equals the paper's form in bandpowers wherever their Fisher matrix can be inverted, and holds where it cannot.
Free noise levels and the power above the bands are further parameters, and are marginalised.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np

from .._core.checks import float_array, frozen
from .._core.errors import InputError, listing
from .._core.types import Array, Spectra
from .._estimator.building import build
from .._estimator.options import Keywords, Options
from .._model.bins import Bins
from .._model.field import Field
from .._model.spectra import as_array, tables_of
from .._qml.blocks import Block, BlockDiagonal

Model = Callable[..., Spectra]


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model's parameters with their covariance, from `fit` or `forecast`.

    Attributes:
        values: The value of each parameter, by name.
        covariance: Their covariance, with shape (parameter, parameter).
        samples: A chain with shape (sample, parameter) if they were sampled, and else None.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> found = tq.forecast(fields, model, {"amplitude": 1.0}, tq.Bins.linear(2, 17, 4))
        >>> dict(found.values), found.covariance.shape, list(found.errors)
        ({'amplitude': 1.0}, (1, 1), ['amplitude'])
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


def forecast(
    fields: Sequence[Field],
    model: Model,
    parameters: Mapping[str, float],
    bins: Bins,
    **keywords: Unpack[Keywords],
) -> Parameters:
    """Forecast the errors of a model's parameters from a survey's exact Fisher matrix, with no maps.

    It holds even where the bands are too narrow to be estimated one by one. With single
    multipoles over all that the model changes, it is the information in the maps themselves.

    Args:
        fields: The survey.
        model: Takes the parameters as keywords, and returns spectra like a fiducial.
        parameters: The true values.
        bins: The bands.
        **keywords: Any of `Estimator`'s, such as `pairs`, `cross_only` or `weights`.

    Returns:
        The true values, with the covariance that a fit to the bandpowers would have.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> found = tq.forecast(fields, model, {"amplitude": 1.0}, tq.Bins.linear(2, 17))
        >>> round(found.errors["amplitude"], 2)  # about sqrt(2 / modes), for 65% of 320 modes
        0.1
    """
    check_model(model, parameters)
    truth, names = as_vector(parameters), list(parameters)
    solution = build(fields, model(**parameters), bins, Options.from_keywords(keywords))
    moments, survey = solution.moments, solution.request.survey
    del solution  # its weights take the memory, and are of no more use
    q_covariance = moments.q_covariance or moments.fisher
    variance = q_covariance.diagonal()
    sigma = np.sqrt(np.where(variance > 0, variance, 1))

    def statistics(vector: Array) -> Array:
        tables = tables_of(model(**by_name(names, vector)), survey.components, "the model")
        cl = as_array(tables, survey.components, survey.used, "the model")
        return np.asarray(moments.couple(cl[np.triu_indices(len(cl))]) / sigma)

    slopes = slopes_of(statistics, truth)
    inverse = BlockDiagonal(_inverse_correlation(block, sigma) for block in q_covariance.blocks)
    fisher = slopes @ inverse.times(slopes).T
    if extras := np.arange(moments.index.nbandpower, len(moments.index)).tolist():
        # Marginalising over the free amplitudes takes a Schur complement.
        nuisances = moments.fisher.between(np.array(extras), np.arange(len(sigma))) / sigma
        nuisances /= np.linalg.norm(nuisances, axis=1, keepdims=True)
        weighted = inverse.times(nuisances)
        shared = slopes @ weighted.T
        fisher -= shared @ np.linalg.pinv(nuisances @ weighted.T, 1e-12, hermitian=True) @ shared.T
    return Parameters(by_name(names, truth), covariance_from(fisher, names))


def _inverse_correlation(block: Block, sigma: Array) -> Block:
    """Return the pseudo-inverse of one block of the correlation matrix of q."""
    scale = sigma[block.indices]
    values, vectors = np.linalg.eigh(block.matrix / np.outer(scale, scale))
    # Rounding shows as negative eigenvalues, and nothing of that size can be trusted.
    kept = values > max(1e-13 * values[-1], -10 * values[0])
    return Block(block.indices, (vectors[:, kept] / values[kept]) @ vectors[:, kept].T)


def check_model(model: Model, values: Mapping[str, float]) -> None:
    """Refuse a model that cannot be called with these parameters as its keywords."""
    as_vector(values)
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


def as_vector(values: Mapping[str, float]) -> Array:
    """Return parameters that are given by name as one checked vector."""
    if not isinstance(values, Mapping) or not values:
        raise InputError('give the parameters by name, as in {"amplitude": 1.0}')
    vector = float_array(list(values.values()), "the parameters")
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"every parameter must be one finite number, not {dict(values)}")
    return vector


def by_name(names: Sequence[str], vector: Array) -> Mapping[str, float]:
    """Return a vector of parameters as a read-only mapping."""
    return MappingProxyType(dict(zip(names, vector.tolist(), strict=True)))


def covariance_from(fisher: Array, names: Sequence[str]) -> Array:
    """Invert a Fisher matrix of parameters, or name the combination that it leaves free."""
    scale = np.sqrt(np.where(fisher.diagonal() > 0, fisher.diagonal(), 1))
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    if not values[0] > 1e-11:
        free = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.1]
        raise InputError(
            f"these spectra leave a combination of {listing(free)} free: fix one of them"
        )
    return frozen((vectors / values) @ vectors.T / np.outer(scale, scale))


def slopes_of(function: Callable[[Array], Array], at: Array, limits: Array | None = None) -> Array:
    """Return the derivatives (parameter, output) of a function, by central differences.

    The steps stay within `limits`, which has axes (lower or upper, parameter). A parameter at zero, or
    within rounding of it, has no scale of its own. So each step is rescaled until it changes the output
    by about 1e-4 of its size, and one that changes nothing is tried again at the scale of one.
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
