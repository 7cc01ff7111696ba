"""The dense solver as a `Solver`."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from ..._core.types import Array
from ..._model.footprint import Footprint
from ..._qml.bands import Bands
from ..._qml.covariance import Covariance
from ..._qml.failures import RoundingError, SingularCovarianceError
from ..._qml.moments import Moments, QMoments
from ..._qml.problem import Problem
from ..._qml.rebinning import Rebinning
from ..._qml.statistics import Quality, Statistics, statistics_of
from ..._runtime.progress import Report, Tracker
from ..._runtime.site import Site
from ..._runtime.threads import serial_blas
from ..plan import Plan
from ..protocol import Stored
from . import placement
from .costs import Costs
from .layout import peak_memory
from .stages import pass_over_sandwich, run_stages
from .tile_file import read_tiles, write_tiles
from .weights import TiledWeights

# Covariances under another truth take turns: each one plans with all the memory that is left.
_another_truth = threading.Lock()


@dataclass(frozen=True)
class DenseSolver:
    """Holds M as tiles, and takes every trace exactly. `Solver` describes its methods."""

    weights: TiledWeights
    moments: Moments
    quality: Quality
    site: Site
    #: Whether the tiles stay in memory.
    resident: bool = True

    @classmethod
    def screen(cls, footprints: Sequence[Footprint], dtype: str, site: Site) -> None:
        placement.screen(footprints, dtype, site)

    @classmethod
    def plan(cls, problem: Problem, site: Site) -> Plan:
        costs = Costs(problem)
        layout = placement.layout_for(costs, site)
        problem.require_solvable()
        return placement.plan_of(costs, layout, site)

    @classmethod
    def build(cls, problem: Problem, site: Site, report: Report | None) -> Self:
        costs = Costs(problem)
        with (
            serial_blas(),
            site.reserving(
                lambda: placement.layout_for(costs, site),
                lambda layout: peak_memory(costs, layout, site.resources),
            ) as layout,
        ):
            problem.require_solvable()
            problem.deprojection.removed  # noqa: B018  (found now, before the tiles take the memory)
            name = partial(placement.checkpoint_name, problem, layout)
            with site.runner(name, layout.resident) as runner:
                try:
                    built = run_stages(problem, layout, runner, Tracker(costs.work(), report))
                except (SingularCovarianceError, RoundingError):
                    runner.discard()  # no run could go on from its checkpoint
                    raise
        return cls(*built, site, layout.resident)

    @classmethod
    def restore(cls, problem: Problem, moments: Moments, quality: Quality, stored: Stored) -> Self:
        site = Site()
        return cls(read_tiles(problem, stored, 0.8 * site.capacity), moments, quality, site)

    @property
    def problem(self) -> Problem:
        return self.weights.problem

    def weigh(self, x: Array) -> Array:
        return self.weights.times(x)

    def statistics(self, data: Array) -> Statistics:
        return statistics_of(self.problem, self.weigh, self.weights.quadratic_forms, data)

    def q_moments(self, truth: Covariance) -> QMoments:
        problem, matrix = self.problem.with_truth(truth), self.weights.matrix
        with _another_truth:
            layout = placement.layout_beside(Costs(problem), self.site, matrix, self.resident)
            with serial_blas(), self.weights.runner.scratch() as runner:
                second, _ = pass_over_sandwich(
                    TiledWeights(problem, matrix, runner), layout, Tracker()
                )
                covariance, _, mean = second.collect()
        return QMoments(mean, covariance)

    def refined(self, departures: Array, report: Report | None) -> Self:
        return self

    def with_moments(self, moments: Moments) -> Self:
        return replace(self, moments=moments)

    def rebinned(self, bands: Bands) -> Self:
        weights = replace(self.weights, problem=self.problem.with_bands(bands))
        moments = Rebinning(self.moments, bands).moments(self.moments)
        return replace(self, weights=weights, moments=moments)

    def store(self, file: Any) -> dict[str, Any]:
        return write_tiles(self.weights, file)

    def discard(self) -> None:
        self.weights.runner.discard()
