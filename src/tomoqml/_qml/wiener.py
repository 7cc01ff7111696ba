"""The Wiener filter: the mean of the sky's harmonic coefficients, given the maps and the fiducial.

    a = C_ell Y M d,

where M is the optimal weights. Any other weights serve to precondition conjugate gradients for that M d.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core.errors import InputError
from .._core.types import Array
from .amplitudes import as_matrices
from .problem import Problem
from .rounding import Operator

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
