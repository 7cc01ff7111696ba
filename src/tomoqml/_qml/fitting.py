"""Linear fits to the maps: the Wiener filter of the sky, and the amplitudes of deprojected templates.

The Wiener filter is the mean of the sky's harmonic coefficients, given the maps and the fiducial:

    a = C_ell Y M d,

where M is the optimal weights. Any other weights serve to precondition conjugate gradients for that M d.

For the templates, let C be the covariance that the weights invert. Then d - C M d is the generalised
least-squares fit of Z to the data. If the columns of D pick the templates' amplitudes from any map that Z
spans, those of the fit are K^T d, with

    K = D - M C D.

As M Z = 0, they are unbiased with any weights. Their covariance is K^T (the true C) K.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core.errors import InputError
from .._core.types import Array
from .amplitudes import as_matrices
from .problem import Problem
from .sky import on_values
from .statistics import Operator

_TOLERANCE, _MOST_STEPS = 1e-8, 5000


def filtered_harmonics(problem: Problem, weigh: Operator, data: Array, lmax: int) -> Array:
    """Return the coefficients (component, ell, mu, 1) of one data vector with axes (value, 1)."""
    sky, mixing = problem.sky, problem.mixing_of_values
    x = _optimally_weighted(problem, weigh, problem.deprojection.remove(mixing @ data))
    spectra = as_matrices(problem.fiducial[:, : lmax + 1].T, sky.ncomp)
    return np.asarray(np.einsum("lac,clmr->almr", spectra, sky.analyse(mixing.T @ x, lmax)))


def _optimally_weighted(problem: Problem, weigh: Operator, d: Array) -> Array:
    if problem.weighting is None and problem.dtype == "float64":
        return weigh(d)

    def deprojected(operator: Operator) -> LinearOperator:
        remove = problem.deprojection.remove
        return LinearOperator(
            (d.size,) * 2, lambda x: remove(operator(x.reshape(-1, 1))), dtype=float
        )

    covariance = deprojected(lambda x: problem.truth.times(problem.sky, x))
    x, failed = cg(
        covariance, d.ravel(), M=deprojected(weigh), rtol=_TOLERANCE, maxiter=_MOST_STEPS
    )
    if failed:
        raise InputError(
            "the Wiener filter does not converge from these weights: use an estimator with optimal "
            "ones, in double precision"
        )
    return np.asarray(x[:, None])


@dataclass(frozen=True)
class TemplateFit:
    """Fits the templates of all fields, in order."""

    #: K for the user's data vectors, with axes (value, template).
    filters: Array
    #: The standard deviation of each amplitude. It is infinite where other removed maps add up to a template.
    errors: Array

    @classmethod
    def of(cls, problem: Problem, weigh: Operator) -> Self:
        """Return the fit, given a solver's way to apply M."""
        sky, deprojection = problem.sky, problem.deprojection
        unmixing = on_values(sky, np.linalg.inv(problem.mixing))
        filters, variances = [np.zeros((sky.size, 0))], [np.zeros(0)]
        for field in (f for f, templates in enumerate(deprojection.templates) if len(templates)):
            own, is_distinct = deprojection.duals(field)
            duals = np.zeros((sky.size, own.shape[1]))
            duals[sky.values[field]] = own
            duals = unmixing.T @ duals
            mixed = duals - deprojection.remove(weigh(problem.inverted.times(sky, duals)))
            variance = np.sum(mixed * problem.truth.times(sky, mixed), axis=0)
            variances.append(np.where(is_distinct, variance, np.inf))
            filters.append(problem.mixing_of_values.T @ mixed)
        return cls(np.hstack(filters), np.sqrt(np.concatenate(variances)))

    def amplitudes(self, data: Array) -> Array:
        """Return K^T d with axes (realisation, template), for `data` (value, realisation)."""
        return np.where(np.isfinite(self.errors), data.T @ self.filters, np.nan)
