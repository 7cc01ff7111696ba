"""The Fisher forecast of a model's parameters, with no maps (equation 17 of the paper).

    F_ij = (d<q> / d theta_i)^T G^-1 (d<q> / d theta_j),        d<q> / d theta = R dC_ell / d theta.

This equals the paper's form in bandpowers wherever F can be inverted, and holds where it cannot.
Free noise levels and the power above the bands are further parameters, and are marginalised.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.types import Array
from .._estimator.building import build
from .._estimator.options import Options
from .._model.bins import Bins
from .._model.field import Field
from .._model.spectra import as_array, tables_of
from .._qml.blocks import Block, BlockDiagonal
from .parameters import (
    Model,
    Parameters,
    as_vector,
    by_name,
    check_model,
    covariance_from,
    slopes_of,
)


def forecast(
    fields: Sequence[Field],
    model: Model,
    parameters: Mapping[str, float],
    bins: Bins,
    **keywords: Any,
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
    setup, solver = build(fields, model(**parameters), bins, Options.from_keywords(keywords))
    moments = solver.moments
    del solver  # its weights take the memory, and are of no more use
    survey, q_covariance = setup.survey, moments.q_covariance or moments.fisher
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
        nuisances = moments.fisher.between(np.array(extras), np.arange(len(sigma))) / sigma
        nuisances /= np.linalg.norm(nuisances, axis=1, keepdims=True)
        weighted = inverse.times(nuisances)
        shared = slopes @ weighted.T
        fisher -= shared @ np.linalg.pinv(nuisances @ weighted.T, 1e-12, hermitian=True) @ shared.T
    return Parameters(by_name(names, truth), covariance_from(fisher, names))


def _inverse_correlation(block: Block, sigma: Array) -> Block:
    """Invert a block of the correlation of q, on the combinations that vary at all."""
    scale = sigma[block.indices]
    values, vectors = np.linalg.eigh(block.matrix / np.outer(scale, scale))
    # Rounding shows as negative eigenvalues, and nothing of that size can be trusted.
    kept = values > max(1e-13 * values[-1], -10 * values[0])
    return Block(block.indices, (vectors[:, kept] / values[kept]) @ vectors[:, kept].T)
