"""The iterative solver as a `Solver`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from ..._core.types import Array
from ..._model.bins import Bins
from ..._model.footprint import Footprint
from ..._qml.covariance import Covariance
from ..._qml.failures import DenseNoiseError
from ..._qml.moments import Moments, QMoments
from ..._qml.problem import Problem, fingerprint
from ..._qml.rebinning import Rebinning
from ..._qml.statistics import Quality, Statistics, statistics_of
from ..._runtime.progress import Report, Tracker
from ..._runtime.resources import Resources
from ..._runtime.threads import in_order, serial_blas, thread_count
from ..plan import Plan
from ..protocol import Stored
from .conjugate_gradients import IterativeWeights
from .costs import Price
from .sampler import ALONE, Forms, Sampler
from .sampling import RunJobs, Sampling
from .scatter import Filters
from .schedule import map_tolerance
from .tally import symmetric

# The tolerance of `weigh`, whose callers take small differences.
_TIGHT = 1e-8
# The tolerance of maps allows for a d^T M d of up to this many times the model's.
_BRIGHT = 2.0


@dataclass(frozen=True)
class IterativeSolver:
    """Applies M by conjugate gradients, and takes its traces at random. `Solver` describes its methods."""

    problem: Problem
    moments: Moments
    quality: Quality
    resources: Resources
    #: These return the weights and the forms. After a restore, they are made when first needed.
    weights: Callable[[], IterativeWeights]
    forms: Callable[[], Forms]
    #: The samples behind the moments, unless it was restored or rebinned.
    sampling: Sampling | None = None

    @classmethod
    def screen(cls, footprints: Sequence[Footprint], dtype: str, resources: Resources) -> None:
        """Nothing is far larger than the maps, and so there is nothing to refuse yet."""

    @classmethod
    def plan(cls, problem: Problem, resources: Resources) -> Plan:
        _refuse_dense_noise(problem)
        price = Price(problem)
        plan = price.plan(resources, price.threads_for(resources))
        problem.require_solvable()
        return plan

    @classmethod
    def build(cls, problem: Problem, resources: Resources, report: Report | None) -> Self:
        _refuse_dense_noise(problem)
        price = Price(problem)
        with (
            serial_blas(),
            resources.reserving(
                partial(price.threads_for, resources), partial(price.peak, resources)
            ) as threads,
        ):
            problem.require_solvable()
            tracker = Tracker(price.work(), report)
            if problem.sky.small_scales is not None:
                problem.sky.small_scales.prepare(tracker.start("pixels"))
            weights = IterativeWeights.of(problem, tracker.start("weights"))
            sampler = Sampler.of(problem, weights)
            with _running(problem, sampler, resources, threads) as run_jobs:
                sampling = Sampling(problem, sampler.bands)
                moments, quality = sampling.run(run_jobs, tracker.start("probes"))
        forms = sampler.forms
        return cls(problem, moments, quality, resources, lambda: weights, lambda: forms, sampling)

    @classmethod
    def restore(cls, problem: Problem, moments: Moments, quality: Quality, stored: Stored) -> Self:
        weights, forms = (
            cache(lambda: IterativeWeights.of(problem)),
            cache(lambda: Forms.of(problem)),
        )
        return cls(problem, moments, quality, Resources(), weights, forms)

    def weigh(self, x: Array) -> Array:
        return self.weights().times(x, _TIGHT)

    def statistics(self, data: Array) -> Statistics:
        return statistics_of(self.problem, self._weigh_maps, self._quadratic_forms, data)

    def _weigh_maps(self, d: Array) -> Array:
        """A tolerance is a share of d^T M d, so maps that are far brighter than the model are solved again."""
        tolerance = map_tolerance(self.problem)
        x = self.weights().times(d, tolerance)
        brightness = np.einsum("vr,vr->r", d, x) / self.quality.dof
        if (is_bright := brightness > _BRIGHT).any():
            closer = max(tolerance / brightness.max(), _TIGHT)
            x[:, is_bright] = self.weights().times(d[:, is_bright], closer)
        return x

    def refined(self, departures: Array, report: Report | None) -> Self:
        problem, resources, price = self.problem, self.resources.as_now(), Price(self.problem)
        with serial_blas():
            if self.sampling is not None and self.sampling.suits(departures):
                return self
            sampler = Sampler.of(problem, self.weights())
            sampling = self.sampling.copy() if self.sampling else Sampling(problem, sampler.bands)
            done = Tracker({"refining": 1.0}, report).start("refining")
            with _running(
                problem, sampler, resources, price.threads_for(resources, is_built=True)
            ) as run_jobs:
                moments, quality = sampling.run(
                    run_jobs, done, departures, price.most_probes(resources)
                )
        return replace(self, moments=moments, quality=quality, sampling=sampling)

    def _quadratic_forms(self, x: Array) -> Array:
        forms, threads = self.forms(), max(1, thread_count() // x.shape[1])

        def of_one(column: Array) -> Array:
            vectors, index = np.array([column]), self.problem.index
            by_ell = forms.by_multipole(vectors, ALONE, index.bands.lmax + 1, threads)
            return forms.by_amplitude(index, by_ell, vectors, ALONE)

        return np.vstack(list(in_order(of_one, x.T)))

    def q_moments(self, truth: Covariance) -> QMoments:
        problem = self.problem.with_truth(truth)
        _refuse_dense_noise(problem)
        price = Price(problem)
        with serial_blas():
            sampler, threads = (
                Sampler.of(problem, self.weights()),
                price.threads_for(self.resources, is_built=True),
            )
            with _running(problem, sampler, self.resources, threads) as run_jobs:
                moments, _ = Sampling(problem, sampler.bands).run(run_jobs, lambda share: None)
            # The errors of F and G cancel only if both come from the same probes, as the covariance does.
            covariance = Filters(self.problem, self.moments).as_q_covariance(
                Filters(problem, moments).covariance
            )
        return QMoments(moments.q_mean, symmetric(covariance))

    def with_moments(self, moments: Moments) -> Self:
        return replace(self, moments=moments)

    def rebinned(self, bands: Bins) -> Self:
        moments = Rebinning(self.moments, bands).moments(self.moments)
        return replace(self, problem=self.problem.with_bands(bands), moments=moments, sampling=None)

    def store(self, file: Any) -> dict[str, Any]:
        """Nothing is stored: the preconditioner is quick to make again."""
        return {}

    def discard(self) -> None:
        self.resources.discard_checkpoint()


def _refuse_dense_noise(problem: Problem) -> None:
    if pairs := [*problem.truth.dense, *problem.inverted.dense]:
        raise DenseNoiseError(np.unique(pairs).tolist())


@contextmanager
def _running(
    problem: Problem, sampler: Sampler, resources: Resources, threads: int
) -> Iterator[RunJobs]:
    """Yield a function that runs the jobs of a sampler: on threads, with checkpoints or on a cluster."""
    with resources.runner(
        lambda: f"{fingerprint(problem)}-seed{problem.seed}", resident=True
    ) as runner:
        yield partial(runner.map, sampler, threads=threads)
