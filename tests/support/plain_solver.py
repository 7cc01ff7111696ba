"""A second `Solver`, with every matrix written out. It is the shortest example of the protocol.

Unlike the textbook estimator, it takes the package's own `Problem`. It handles extra amplitudes,
and any `Response`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from tomoqml._model.bins import band_matrix
from tomoqml._qml.blocks import Block, BlockDiagonal
from tomoqml._qml.moments import Coupling, Moments, QMoments
from tomoqml._qml.problem import Problem
from tomoqml._qml.rebinning import Rebinning
from tomoqml._qml.statistics import Quality, statistics_of
from tomoqml._solvers.plan import Plan


def as_matrix(covariance, sky):
    return covariance.times(sky, np.eye(sky.size))


def signal_matrices(problem):
    """The derivative of C by each spectrum at each ell, with axes (spectrum, ell, value, value)."""
    sky = problem.sky
    out = np.zeros((len(problem.fiducial), sky.lmax + 1, sky.size, sky.size))
    y = sky.analyse(problem.mixing_of_values.T.toarray(), sky.lmax)
    for spectrum, (a, c) in enumerate(zip(*np.triu_indices(sky.ncomp), strict=True)):
        half = y[a].swapaxes(1, 2) @ y[c]
        out[spectrum] = half if a == c else half + half.swapaxes(1, 2)
    out[:, : problem.deprojection.below] = 0
    return out


def derivative_matrices(problem):
    """Every P_A, in the mixed fields."""
    index, mixing = problem.index, problem.mixing_of_values.toarray()
    by_ell = signal_matrices(problem)[index.spectra]
    bands = np.einsum("bl,plij->pbij", band_matrix(index.bands, by_ell.shape[1]), by_ell)
    extras = [
        mixing @ as_matrix(each, problem.sky) @ mixing.T for each in problem.derivatives.extras
    ]
    return np.array([*bands.reshape(-1, *mixing.shape), *extras])


def half_traces(left, right):
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T / 2


def one_block(matrix):
    return BlockDiagonal([Block(np.arange(len(matrix)), matrix)])


@dataclass(frozen=True)
class PlainSolver:
    problem: Problem
    moments: Moments
    quality: Quality
    m: np.ndarray

    @classmethod
    def screen(cls, footprints, dtype, resources):
        assert sum(footprint.size for footprint in footprints) < 1000

    @classmethod
    def plan(cls, problem, resources):
        problem.require_solvable()
        return Plan(1.0, 8 * problem.sky.size**2, 0, 0, "memory", 1, (problem.sky.size,))

    @classmethod
    def build(cls, problem, resources, report):
        problem.require_solvable()
        sky, z = problem.sky, linalg.block_diag(*problem.deprojection.removed)
        inverse, c = np.linalg.inv(as_matrix(problem.inverted, sky)), as_matrix(problem.truth, sky)
        m = inverse - inverse @ z @ np.linalg.solve(z.T @ inverse @ z, z.T @ inverse)
        p, signal = derivative_matrices(problem), signal_matrices(problem)
        weighted = m @ p @ m
        coupling = half_traces(weighted, signal.reshape(-1, *m.shape))
        moments = Moments(
            problem.index,
            one_block(half_traces(weighted, p)),
            [Coupling(np.arange(len(signal)), coupling.reshape(len(p), len(signal), -1))],
            half_traces(weighted, c[None])[:, 0],
            None
            if problem.weighting is None
            else one_block(half_traces(weighted, c @ weighted @ c)),
            problem.fiducial,
        )
        if report:
            report("everything", 1.0)
        return cls(problem, moments, Quality(np.sum(m * c), np.sum(m @ c * (c @ m)), 0.0), m)

    @classmethod
    def restore(cls, problem, moments, quality, stored):
        return cls(problem, moments, quality, stored.file[stored.notes["dataset"]][()])

    def weigh(self, x):
        return self.m @ x

    def statistics(self, data):
        return statistics_of(
            self.problem, self.weigh, self.problem.derivatives.quadratic_forms, data
        )

    def q_moments(self, truth):
        weighted = self.m @ derivative_matrices(self.problem) @ self.m
        c = as_matrix(truth, self.problem.sky)
        mean = half_traces(weighted, c[None])[:, 0]
        return QMoments(mean, one_block(half_traces(weighted, c @ weighted @ c)))

    def refined(self, departures, report):
        return self

    def with_moments(self, moments):
        return replace(self, moments=moments)

    def rebinned(self, bands):
        moments = Rebinning(self.moments, bands).moments(self.moments)
        return replace(self, problem=self.problem.with_bands(bands), moments=moments)

    def store(self, file):
        file["m"] = self.m
        return {"dataset": "m"}

    def discard(self):
        pass
