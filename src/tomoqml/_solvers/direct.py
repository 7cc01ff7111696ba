"""The paper's estimator as it is written, with matrices over all pairs of pixels.

    M    = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1        equation 31
    F_AB = tr(M P_A M P_B) / 2                           equation 5

C and each P_A come from correlation functions of the angle between two pixels. M P_A M takes two matrix
products, and its sums over the pairs at each angle give its trace with every multipole at once: a row of
F, and the windows. So the cost hardly depends on lmax, and this solver suits small patches of fine pixels.
It always works in double precision, and an averaged pixel is the exact sum over its subpixels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby
from typing import Any, Self

import numpy as np
from scipy import linalg

from .._core.types import Array
from .._geometry.correlation import PixelPairs
from .._io import hdf5
from .._model.bins import band_matrix
from .._qml.amplitudes import pair_factors
from .._qml.blocks import symmetric
from .._qml.covariance import Covariance, write_sum
from .._qml.failures import SingularCovarianceError
from .._qml.moments import Coupling, Moments, QMoments
from .._qml.problem import Problem
from .._qml.statistics import (
    Operator,
    Quality,
    Statistics,
    checked_rounding,
    rounding_error,
    statistics_of,
)
from .._runtime.progress import Report, Tracker
from .._runtime.resources import Resources
from .._runtime.sweep import NotPositiveDefiniteError, dense_inverse
from .._runtime.threads import product, serial_blas
from .direct_costs import DirectCosts
from .protocol import SolverKind, Stored


@dataclass(frozen=True)
class DirectSolver:
    """This `Solver` holds M as one matrix."""

    problem: Problem
    weights: Array
    moments: Moments
    quality: Quality
    resources: Resources

    def weigh(self, x: Array) -> Array:
        return product(self.weights, x)

    def statistics(self, data: Array) -> Statistics:
        return statistics_of(self.problem, self.weigh, data)

    def q_moments(self, truth: Covariance) -> QMoments:
        batch = DirectCosts(self.problem).batch_for(self.resources, is_built=True)
        with serial_blas():
            sandwich, _ = _sandwich(self.problem, self.weights, truth)
            of_q, _, mean = _traces(self.problem, sandwich, batch, lambda share: None)
        return QMoments(mean, symmetric(of_q))

    def refined(self, departures: Array, report: Report | None) -> Self:
        return self


def build(problem: Problem, resources: Resources, report: Report | None) -> DirectSolver:
    """Find M and its traces."""
    costs = DirectCosts(problem)
    with (
        serial_blas(),
        resources.reserving(
            lambda: costs.batch_for(resources), lambda batch: costs.peak(resources, batch)
        ) as batch,
    ):
        problem.require_solvable()
        tracker = Tracker(costs.work(batch), report)
        weights = _weights(problem, tracker)
        weigh: Operator = weights.__matmul__
        rounding = checked_rounding(rounding_error(problem, weigh))
        fisher, coupling, q_mean = _traces(problem, weights, batch, tracker.start("Fisher"))

        dof = half_variance = float(problem.deprojection.degrees_of_freedom.sum())
        q_covariance = None
        if problem.weighting is not None:  # then M C M is not M (appendix A)
            done = tracker.start("errors")
            sandwich, (dof, half_variance) = _sandwich(problem, weights, problem.truth)
            rounding = max(
                rounding, checked_rounding(rounding_error(problem, weigh, sandwich.__matmul__))
            )
            of_q, _, q_mean = _traces(problem, sandwich, batch, done)
            q_covariance = symmetric(of_q)
    every = Coupling(np.arange(len(problem.fiducial)), coupling)
    moments = problem.moments(symmetric(fisher), [every], q_mean, q_covariance)
    return DirectSolver(problem, weights, moments, Quality(dof, half_variance, rounding), resources)


def _weights(problem: Problem, tracker: Tracker) -> Array:
    """Return M, which is zero between groups of fields that nothing links."""
    sky = problem.sky
    tracker.start("covariance")
    matrix = problem.inverted.matrix(sky)
    tracker.start("inverse")
    for group in problem.groups:
        own = np.ix_(*2 * [np.isin(sky.field_of_value, group)])
        z = linalg.block_diag(*(problem.deprojection.removed[field] for field in group))
        try:
            inverse = dense_inverse(matrix[own])
            half = product(inverse, z)
            inverse -= product(half, linalg.cho_solve(linalg.cho_factor(z.T @ half), half.T))
        except (NotPositiveDefiniteError, linalg.LinAlgError):
            raise SingularCovarianceError(group) from None
        matrix[own] = inverse
    return matrix


def _sandwich(problem: Problem, weights: Array, truth: Covariance) -> tuple[Array, list[float]]:
    """Return M C M, with tr(M C) and tr(M C M C)."""
    covariance = truth.matrix(problem.sky)
    sandwich = product(product(weights, covariance), weights)
    return sandwich, [float(np.vdot(each, covariance)) for each in (weights, sandwich)]


def _traces(
    problem: Problem, matrix: Array, batch: int, done: Callable[[float], None]
) -> tuple[Array, Array, Array]:
    """Return tr(X P_A X P_B) / 2, the same with every multipole in place of B, and tr(X P_A) / 2.

    X is M or M C M, given as a `matrix` in the mixed fields. The products X P_A X are held for a `batch` of
    amplitudes at a time.
    """
    sky, count, mixing = problem.sky, len(problem.index), problem.mixing_of_values
    x = np.ascontiguousarray(mixing.T @ (mixing.T @ matrix).T)
    by_amplitude = np.empty((count + 1, count))
    by_multipole = np.empty((count + 1, len(problem.fiducial), sky.lmax + 1))
    # X itself takes the place of one more product.
    stack = np.empty((min(batch, count + 1), *x.shape))
    for first in range(0, count + 1, batch):
        some = slice(first, min(first + batch, count + 1))
        held = stack[: some.stop - first]
        for out, (a, b, half) in zip(held, _derivatives(problem, range(count)[some]), strict=False):
            half = product(product(x[:, sky.values[a]], half), x[sky.values[b]])
            np.add(half, half.T, out=out)
        if some.stop > count:
            held[-1] = x
        by_amplitude[some], by_multipole[some] = _with_derivatives(problem, held)
        done(some.stop / (count + 1))
    return by_amplitude[:-1], by_multipole[:-1], by_amplitude[-1]


def _derivatives(problem: Problem, amplitudes: range) -> Iterator[tuple[int, int, Array]]:
    """Yield two fields and a matrix between them for each amplitude. P_A is that plus its transpose."""
    sky, index, basis = problem.sky, problem.index, problem.derivatives.basis
    shapes = band_matrix(index.bands, index.bands.lmax + 1)
    bandpowers = [divmod(each, len(shapes)) for each in amplitudes if each < index.nbandpower]
    for (a, b), of_fields in groupby(
        bandpowers, lambda each: sky.field_of_component[index.pairs[each[0]]].tolist()
    ):
        places, bands = np.transpose(list(of_fields))
        i, j = index.pairs[places].T
        w = pair_factors(i, j)
        if basis is not None:
            for band, first, second, factor in zip(bands, i, j, w, strict=True):
                yield a, b, factor * basis[band][first].T @ basis[band][second]
            continue
        first, second = sky.responses[a], sky.responses[b]
        spectra = np.zeros((len(bands), first.ncomp, second.ncomp, shapes.shape[1]))
        i, j = i - sky.components[a].start, j - sky.components[b].start
        spectra[np.arange(len(bands)), i, j] = w[:, None] * shapes[bands]
        spectra = first.apply_beam(second.apply_beam(spectra, axis=3), axis=3)
        pairs = PixelPairs(first.samples, second.samples, index.bands.lmax)
        yield from ((a, b, matrix) for matrix in pairs.covariances(spectra))
    for level in index.extras_among(np.array(amplitudes, int)):
        field = problem.derivatives.noisy_fields[level]
        half = np.empty((sky.responses[field].size,) * 2)
        write_sum(half, problem.derivatives.extras[level].between(sky, field, field), 0.5)
        yield field, field, half


def _with_derivatives(problem: Problem, matrices: Array) -> tuple[Array, Array]:
    """Return tr(W P) / 2 for a stack of symmetric W, with axes (W, amplitude) and (W, all pairs, ell)."""
    sky, index = problem.sky, problem.index
    traces = np.zeros((len(matrices), sky.ncomp, sky.ncomp, sky.lmax + 1))
    for a, b in combinations_with_replacement(range(sky.nfield), 2):
        pairs = PixelPairs(sky.responses[a].samples, sky.responses[b].samples, sky.lmax)
        between = matrices[:, sky.values[a], sky.values[b]]
        traces[:, sky.components[a], sky.components[b]] = pairs.traces(between)
    traces *= sky.through_beams(np.ones(traces.shape[1:]))
    i, j = np.triu_indices(sky.ncomp)
    by_multipole = pair_factors(i, j)[:, None] * traces[:, i, j]
    by_multipole[..., : problem.deprojection.below] = 0

    by_band = by_multipole[:, index.spectra] @ band_matrix(index.bands, sky.lmax + 1).T
    by_amplitude = np.pad(by_band.reshape(len(matrices), -1), ((0, 0), (0, len(index.extras))))
    # A derivative that is no sum over multipoles is written out.
    others = range(index.nbandpower if problem.derivatives.basis is None else 0, len(index))
    for place, (a, b, half) in zip(others, _derivatives(problem, others), strict=True):
        between = matrices[:, sky.values[a], sky.values[b]]
        by_amplitude[:, place] = np.einsum("npq,pq->n", between, half)
    return by_amplitude, by_multipole


def _write(solver: DirectSolver, file: Any) -> dict[str, Any]:
    hdf5.write_array(file, "weights", solver.weights)
    return {}


def _read(problem: Problem, stored: Stored) -> DirectSolver:
    weights = stored.file["weights"][()]
    return DirectSolver(problem, weights, stored.moments, stored.quality, Resources())


KIND = SolverKind(
    "samples", lambda problem, resources: DirectCosts(problem).plan(resources), build, _write, _read
)
