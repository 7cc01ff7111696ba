"""The quadratic statistics of the maps (the first term of the paper's equation 3).

    q_A = d^T M P_A M d / 2,        chi2 = d^T M d.

In the paper's words q_A is d^T Q_A d, with Q_A from equation 4. The maps are weighted once, and
the power of M d in every band and pair then follows from one transform. Under the model,

    mean of chi2 = tr(M C),        variance of chi2 = 2 tr(M C M C).

The numerical errors of q are here too: iterative refinement measures and removes those of rounding, and
`Scatter` records those of random traces. A solver reports both in its `Quality`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from .._model.bins import band_matrix
from .._runtime.threads import serial_blas
from .failures import RoundingError
from .moments import Moments
from .problem import Problem

#: The most that rounding may move a bandpower, in its sigmas. Half is for the traces, and half for the maps.
TOLERANCE = 0.01

#: A matrix as a function of vectors with axes (value, width), in the solver's fields.
Operator = Callable[[Array], Array]
#: Random traces are refined for maps whose estimates they move by this many times the accuracy.
SLACK = 1.25
# At most about this share of one amplitude's departure from the fiducial reaches another band, by errors of F.
_LEAKING = 0.25


class Statistics(NamedTuple):
    """This is all that an estimate needs to know of some realisations of the maps."""

    #: Axes (realisation, amplitude).
    q: Array
    #: Each field's part of d^T M d, with axes (realisation, field).
    chi2: Array
    #: In single precision, how much `q` moved when M d was refined in double; else None.
    correction: Array | None


class Scatter(NamedTuple):
    """This is the Monte Carlo error of a result whose traces are random, as a root mean square over seeds."""

    #: The edges of the bands for which it was measured.
    edges: list[int]
    #: For the worst spectrum in each band: the bandpower in its sigmas, and its error bar as a share.
    bandpowers: list[float]
    errors: list[float]
    #: The samples that were taken.
    probes: int
    simulations: int
    #: How closely the probes were solved, or about that for a file of version 4. F errs by a few times its square.
    tolerance: float = 0.045

    def for_users(self) -> dict[str, Any]:
        """Return what a result's provenance says of it."""
        return {name: value for name, value in self._asdict().items() if name != "tolerance"}

    def at(self, moments: Moments, departures: Array) -> float:
        """Bound how far the samples move any bandpower, in sigmas, of maps that lie off the fiducial.

        An error of F multiplies those `departures`, whose axes are (realisation, amplitude).
        """
        index = moments.index
        sigmas = np.sqrt(np.mean(departures**2, axis=0)) / moments.errors
        by_band = np.maximum(index.bandpowers(sigmas).max(axis=0), _LEAKING * sigmas.max())
        # Bands may have been merged since the scatter was measured.
        first = np.searchsorted(self.edges, index.bands.edges[:-1])
        last = np.searchsorted(self.edges, index.bands.lmax + 1)
        near, errors = (
            np.maximum.reduceat(each[:last], first) for each in (self.bandpowers, self.errors)
        )
        # F is off by twice the share of an error bar.
        return float(np.hypot(near, (2 * errors + 3 * self.tolerance**2) * by_band).max())


class Quality(NamedTuple):
    """This is what a solver knows of its weights beside the moments, for judging results."""

    #: The mean of d^T M d, and half its variance. With optimal weights both are the degrees of freedom.
    dof: float
    half_variance: float
    #: How far rounding may move q, in its sigmas.
    rounding: float
    #: This is None if the traces are exact.
    scatter: Scatter | None = None


def statistics_of(
    problem: Problem,
    weigh: Operator,
    data: Array,
    quadratic_forms: Callable[[Array], Array] | None = None,
) -> Statistics:
    """Return the statistics of the user's `data` vectors (value, realisation), given a way to apply M.

    A solver may bring its own way to take the `quadratic_forms` of `Derivatives`.
    """
    quadratic_forms = quadratic_forms or problem.derivatives.quadratic_forms
    mixing, is_single = problem.mixing_of_values, problem.dtype == "float32"
    with serial_blas():
        d = problem.deprojection.remove(mixing @ data)
        rough = weigh(d)
        x = refined(problem, weigh, d, rough) if is_single else rough
        q = quadratic_forms(mixing.T @ x)
        chi2 = np.stack([np.einsum("vr,vr->r", d[v], x[v]) for v in problem.sky.values], axis=1)
        return Statistics(q, chi2, q - quadratic_forms(mixing.T @ rough) if is_single else None)


def realisations_per_batch(size: int) -> int:
    """Return how many data vectors of `size` values are weighted at once."""
    return max(2**20 // size, min(size // 256, 64), 1)


def batch_bytes(problem: Problem) -> int:
    """Count the bytes that `statistics_of` holds for a full batch. Refinement takes three more copies."""
    size, copies = problem.sky.size, 9 if problem.dtype == "float32" else 6
    return int(8 * size * realisations_per_batch(size) * copies)


def refined(problem: Problem, weigh: Operator, x: Array, rough: Array) -> Array:
    """Improve `rough`, which is M x as `weigh` gave it, by one step against the exact covariance.

    C can be applied exactly, in double precision, with no matrix. And since M C M = M, the error of a product
    y = M x shows in the residual x - C y. So y + M (x - C y) has an error of second order. It is the exact
    product against which rounding is measured, and it makes estimates in single precision good to a small
    fraction of their error bars.
    """
    remove = problem.deprojection.remove
    rough = remove(rough)
    return rough + remove(weigh(remove(x - problem.inverted.times(problem.sky, rough))))


def checked_rounding(error: float) -> float:
    """Return what `rounding_error` found, or raise `RoundingError` if that could matter."""
    if not error <= TOLERANCE / 2:
        raise RoundingError(error)
    return error


def rounding_error(problem: Problem, weigh: Operator, sandwich: Operator | None = None) -> float:
    """Measure a bound on what rounding in M, or in a `sandwich` M C M, does to q, in its sigmas.

    Random vectors go through the operator and through its refinement. The relative difference in
    a band bounds that of the band's trace, which is sqrt(modes) times the scatter of q at most.
    """
    sky, remove = problem.sky, problem.deprojection.remove
    z = remove(np.random.default_rng(0).standard_normal((sky.size, 2)))
    rough = weigh(z)
    exact = refined(problem, weigh, z, rough)
    if sandwich is not None:
        y = remove(problem.truth.times(sky, exact))
        rough, exact = sandwich(z), refined(problem, weigh, y, weigh(y))
    nell = problem.bands.lmax + 1
    in_band = (band_matrix(problem.bands, nell) > 0).T

    def power(x: Array) -> Array:
        """Sum the squared harmonics of some vectors in each band. At a high lmax, one of them is large."""
        every = (sky.bare.analyse(column[:, None], nell - 1) for column in x.T)
        return sum((np.einsum("clmw,clmw->cl", alm, alm) @ in_band for alm in every), np.zeros(1))

    size, error = power(exact), power(rough - exact)
    modes = (2 * np.arange(nell) + 1) @ in_band
    ratio = np.divide(error, size, out=np.zeros_like(size), where=size > 0)
    return float(np.sqrt((ratio * modes).max()))
