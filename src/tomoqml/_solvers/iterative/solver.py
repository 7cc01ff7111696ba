"""The iterative solver: its plan, its build, and more samples for maps that lie far from the fiducial."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from ..._core.types import Array
from ..._qml.blocks import symmetric
from ..._qml.covariance import Covariance
from ..._qml.failures import DenseNoiseError
from ..._qml.moments import Moments, QMoments
from ..._qml.problem import Problem, fingerprint
from ..._qml.statistics import Quality, Statistics, statistics_of
from ..._runtime.progress import Report, Tracker
from ..._runtime.resources import Resources
from ..._runtime.threads import serial_blas
from ..plan import Plan
from ..protocol import SolverKind, Stored
from .conjugate_gradients import IterativeWeights
from .costs import IterativeCosts
from .sampler import Sampler
from .sampling import RunJobs, Sampling
from .scatter import Filters
from .schedule import map_tolerance

# The tolerance of `weigh`, whose callers take small differences.
_TIGHT = 1e-8
# The tolerance of maps allows for a d^T M d of up to this many times the model's.
_BRIGHT = 2.0


@dataclass(frozen=True)
class IterativeSolver:
    """This `Solver` applies M by conjugate gradients, and takes its traces at random."""

    problem: Problem
    moments: Moments
    quality: Quality
    resources: Resources
    #: This returns the weights. For a saved estimator, they are made when first needed.
    weights: Callable[[], IterativeWeights]
    #: The samples behind the moments, unless it was saved.
    sampling: Sampling | None = None

    def weigh(self, x: Array) -> Array:
        return self.weights().times(x, _TIGHT)

    def statistics(self, data: Array) -> Statistics:
        return statistics_of(self.problem, self._weigh_maps, data)

    def _weigh_maps(self, x: Array) -> Array:
        """Return M x, only as closely as the q of maps needs it."""
        tolerance = map_tolerance(self.problem)
        out = self.weights().times(x, tolerance)
        # A tolerance is a share of d^T M d, so maps that are far brighter than the model are solved again.
        brightness = np.einsum("vr,vr->r", x, out) / self.quality.dof
        if (is_bright := brightness > _BRIGHT).any():
            closer = max(tolerance / brightness.max(), _TIGHT)
            out[:, is_bright] = self.weights().times(x[:, is_bright], closer)
        return out

    def refined(self, departures: Array, report: Report | None) -> Self:
        problem, resources, costs = (
            self.problem,
            self.resources.as_now(),
            IterativeCosts(self.problem),
        )
        with serial_blas():
            if self.sampling is not None and self.sampling.suits(departures):
                return self
            sampler = Sampler.of(problem, self.weights())
            sampling = self.sampling.copy() if self.sampling else Sampling(problem, sampler.bands)
            done = Tracker({"refining": 1.0}, report).start("refining")
            with _running(
                problem, sampler, resources, costs.threads_for(resources, is_built=True)
            ) as run_jobs:
                moments, quality = sampling.run(
                    run_jobs, done, departures, costs.most_probes(resources)
                )
        return replace(self, moments=moments, quality=quality, sampling=sampling)

    def q_moments(self, truth: Covariance) -> QMoments:
        problem = self.problem.with_truth(truth)
        _refuse_dense_noise(problem)
        costs = IterativeCosts(problem)
        with serial_blas():
            sampler, threads = (
                Sampler.of(problem, self.weights()),
                costs.threads_for(self.resources, is_built=True),
            )
            with _running(problem, sampler, self.resources, threads) as run_jobs:
                moments, _ = Sampling(problem, sampler.bands).run(run_jobs, lambda share: None)
            # The errors of F and G cancel only if both come from the same probes, as the covariance does.
            covariance = Filters(self.problem, self.moments).as_q_covariance(
                Filters(problem, moments).covariance
            )
        return QMoments(moments.q_mean, symmetric(covariance))


def plan(problem: Problem, resources: Resources) -> Plan:
    """Say what `build` would take."""
    _refuse_dense_noise(problem)
    costs = IterativeCosts(problem)
    return costs.plan(resources, costs.threads_for(resources))


def build(problem: Problem, resources: Resources, report: Report | None) -> IterativeSolver:
    """Make the preconditioners, and take samples until the traces are accurate enough."""
    _refuse_dense_noise(problem)
    costs = IterativeCosts(problem)
    with (
        serial_blas(),
        resources.reserving(
            partial(costs.threads_for, resources), partial(costs.peak, resources)
        ) as threads,
    ):
        problem.require_solvable()
        tracker = Tracker(costs.work(), report)
        problem.sky.prepare(tracker)
        weights = IterativeWeights.of(problem, tracker.start("weights"))
        sampler = Sampler.of(problem, weights)
        with _running(problem, sampler, resources, threads) as run_jobs:
            sampling = Sampling(problem, sampler.bands)
            moments, quality = sampling.run(run_jobs, tracker.start("probes"))
    return IterativeSolver(problem, moments, quality, resources, lambda: weights, sampling)


def _read(problem: Problem, stored: Stored) -> IterativeSolver:
    weights = cache(lambda: IterativeWeights.of(problem))
    return IterativeSolver(problem, stored.moments, stored.quality, Resources(), weights)


def _refuse_dense_noise(problem: Problem) -> None:
    if fields := sorted({*problem.truth.dense_fields, *problem.inverted.dense_fields}):
        raise DenseNoiseError(fields)


@contextmanager
def _running(
    problem: Problem, sampler: Sampler, resources: Resources, threads: int
) -> Iterator[RunJobs]:
    """Yield a function that runs the jobs of a sampler: on threads, with checkpoints or on a cluster."""
    with resources.runner(
        lambda: f"{fingerprint(problem)}-seed{problem.seed}", resident=True
    ) as runner:
        yield partial(runner.map, sampler, threads=threads)


# Nothing is stored, as the preconditioners are quick to make again.
KIND = SolverKind("grid", plan, build, lambda solver, file: {}, _read)
