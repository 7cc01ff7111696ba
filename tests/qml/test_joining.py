"""A result whose low bands come from optimal weights, and whose high bands from uniform ones."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import errors, matrix_distance, predicted, table
from random_cases import Case

import tomoqml as tq
from tomoqml._qml.blocks import symmetric
from tomoqml._qml.extensions.joining import joined, rows_of
from tomoqml._results.result import Result, measurement_of


def joined_result(case, merge):
    """The result, and from the textbook's matrices its estimates, covariance and mean under a theory."""
    case.bins, case.below = tq.Bins([2, 3, 5, 7, 8]), 2
    references = case.reference(), case.reference(np.eye(case.model.size))
    is_low = np.tile(np.arange(4) < 2, len(case.pairs))
    quadratic = np.where(is_low[:, None, None], *(each.quadratic for each in references))
    halves, d = quadratic @ case.covariance(), case.model.vectors(case.maps)
    of_q, q = (
        2 * np.einsum("aij,bji->ab", halves, halves),
        np.einsum("ari,ri->ra", d @ quadratic, d),
    )

    low, high = (
        measurement_of(case.estimator(weights=each).estimate(case.maps))
        for each in ("optimal", "uniform")
    )
    # Uniform weights are defined up to a factor for each field, which scales their rows.
    scale = np.where(is_low, 1, high.moments.fisher.diagonal() / references[1].fisher.diagonal())
    rows = rows_of(low.moments, slice(2), "qml") + rows_of(high.moments, slice(2, 4), "pseudo")
    covariance = symmetric(of_q * np.outer(scale, scale))
    moments = joined(low.moments.index, low.moments.fiducial, rows, covariance)
    result = Result(replace(low, moments=moments, amplitudes=moments.estimate(q * scale)))

    merging = np.kron(np.eye(len(case.pairs)), merge)
    response = np.where(is_low[:, None], *(each.fisher for each in references))
    filters = np.linalg.solve(merging @ (scale[:, None] * response) @ merging.T, merging * scale)
    bias, theory = np.where(is_low, *(each.bias for each in references)), case.spectra()
    mean = np.einsum("aij,ij->a", quadratic, case.model.signal(theory) + case.noise)
    return (
        result,
        (q - bias) @ filters.T,
        filters @ of_q @ filters.T,
        theory,
        filters @ (mean - bias),
    )


@pytest.mark.long("*-[024]")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_rebinned", [False, True])
def test_joined_rows_are_the_textbook_estimator_of_their_statistics(seed, is_rebinned, tmp_path):
    merge = np.kron(np.eye(2), [1, 1]) if is_rebinned else np.eye(4)
    result, estimates, covariance, theory, mean = joined_result(Case(seed), merge)
    result.save(tmp_path / "joined.h5")
    result = tq.load(tmp_path / "joined.h5")
    result = result.rebin(tq.Bins([2, 5, 8])) if is_rebinned else result
    sigma = errors(result).ravel()
    assert result.methods == (
        ("qml", "pseudo") if is_rebinned else ("qml", "qml", "pseudo", "pseudo")
    )
    assert np.abs((table(result).reshape(estimates.shape) - estimates) / sigma).max() < 1e-8
    assert matrix_distance(result.covariance(), covariance) < 1e-8
    assert np.abs((predicted(result, theory).ravel() - mean) / sigma).max() < 1e-8
