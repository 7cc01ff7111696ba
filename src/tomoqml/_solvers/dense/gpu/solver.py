"""The build on a device, in the stages of `dense.solver`. M stays there for as long as the solver lives."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...._core.types import Array
from ...._qml.covariance import Covariance
from ...._qml.moments import Moments, QMoments
from ...._qml.problem import Problem
from ...._qml.statistics import (
    Operator,
    Quality,
    Statistics,
    checked_rounding,
    rounding_error,
    statistics_of,
)
from ...._runtime.device import Device
from ...._runtime.progress import Report, Tracker
from ...._runtime.resources import Resources
from ...._runtime.tasks import Key
from ...._runtime.threads import serial_blas
from ...plan import Plan
from ...protocol import SolverKind
from .. import solver as on_host
from ..passes import Traces
from ..tiles import Segment, TiledMatrix
from .costs import DeviceCosts, costs_for
from .covariance import sandwich, written_out
from .model import DeviceSky
from .pass_costs import Steps
from .traces import DevicePass, bandpower_forms, maps_per_step, times_on_host
from .triangle import Triangle

# Jobs take turns on the device, as each plans with all the memory that is left there.
_one_job = threading.RLock()


@dataclass(frozen=True)
class DeviceWeights:
    """Holds the matrix M of a problem, as one triangle for each group."""

    model: DeviceSky
    segments: list[Segment]
    triangles: list[Triangle]

    def times(self, x: Array) -> Array:
        """Return M x, for `x` with axes (value, width) in the solver's fields."""
        return times_on_host(self.model, self.triangles, x)


@dataclass(frozen=True)
class DeviceSolver:
    """This `Solver` holds M on a device."""

    problem: Problem
    weights: DeviceWeights
    moments: Moments
    quality: Quality
    resources: Resources

    def weigh(self, x: Array) -> Array:
        with self.weights.model.device.working():
            return self.weights.times(x)

    def statistics(self, data: Array) -> Statistics:
        with self.weights.model.device.working():
            return statistics_of(self.problem, self.weights.times, data, self._quadratic_forms)

    def _quadratic_forms(self, x: Array) -> Array:
        derivatives = self.problem.derivatives
        if derivatives.basis is not None:
            return derivatives.quadratic_forms(x)
        step = maps_per_step(self.problem)
        parts = np.split(x, range(step, x.shape[1], step), axis=1)
        bandpowers = [bandpower_forms(self.weights.model, self.problem, each) for each in parts]
        return np.hstack([np.concatenate(bandpowers), derivatives.extra_forms(x)])

    def q_moments(self, truth: Covariance) -> QMoments:
        problem, device = self.problem.with_truth(truth), self.weights.model.device
        costs = DeviceCosts(problem, self.weights.segments, device, is_built=True)
        with _one_job, serial_blas(), device.working():
            (steps,) = costs.steps_for(self.resources)
            traces, _ = _pass_over_sandwich(problem, self.weights, steps, Tracker())
        return QMoments(traces.q_mean, traces.matrix)

    def refined(self, departures: Array, report: Report | None) -> Self:
        return self


def _device_of(resources: Resources) -> Device:
    assert resources.device is not None
    return resources.device


def plan(problem: Problem, resources: Resources) -> Plan:
    """Say what `build` would take."""
    return costs_for(problem, _device_of(resources)).plan(resources)


def build(problem: Problem, resources: Resources, report: Report | None) -> DeviceSolver:
    """Find M and its traces."""
    device = _device_of(resources)

    def choose() -> tuple[DeviceCosts, list[Steps]]:
        costs = costs_for(problem, device)
        return costs, costs.steps_for(resources)

    with (
        _one_job,
        serial_blas() as threads,
        resources.reserving(choose, lambda chosen: chosen[0].host_bytes(resources)) as chosen,
        device.working(),
    ):
        problem.require_solvable()
        (costs, steps), segments = chosen, chosen[0].segments
        tracker = Tracker(costs.seconds(steps, threads), report)
        weights = _make_weights(problem, DeviceSky(device, problem.sky), segments, tracker)
        dof = float(problem.deprojection.degrees_of_freedom.sum())
        quality = Quality(dof, dof, checked_rounding(rounding_error(problem, weights.times)))
        first = DevicePass(weights.model, problem, weights.triangles, windows=True)
        fisher, coupling, q_mean = _run(
            first, problem, segments, steps[0], tracker, "Fisher", "noise"
        )
        q_covariance = None
        if problem.weighting is not None:
            (q_covariance, _, q_mean), own = _pass_over_sandwich(
                problem, weights, steps[1], tracker
            )
            quality = own._replace(rounding=max(own.rounding, quality.rounding))
        done = tracker.start("bandpowers")
        moments = on_host.with_covariance(problem.moments(fisher, coupling, q_mean, q_covariance))
        done(1.0)
    return DeviceSolver(problem, weights, moments, quality, resources)


def _make_weights(
    problem: Problem, model: DeviceSky, segments: list[Segment], tracker: Tracker
) -> DeviceWeights:
    problem.sky.prepare(tracker)
    done, count, triangles = tracker.start("covariance"), len(problem.groups), []
    for group in problem.groups:
        triangles.append(written_out(model, problem.inverted, segments, group))
        done(len(triangles) / count)
    done = tracker.start("inverse")
    for place, triangle in enumerate(triangles):
        triangle.invert(problem.deprojection.removed, _part_of(done, place, count))
    return DeviceWeights(model, segments, triangles)


def _run(
    work: DevicePass,
    problem: Problem,
    segments: list[Segment],
    steps: Steps,
    tracker: Tracker,
    *stages: str,
) -> Traces:
    """Run a pass as two stages: the bandpowers, and any free noise levels."""
    traces = work.bandpowers(steps.modes, tracker.start(stages[0]))
    if not problem.index.extras:
        return traces
    return work.with_noise_levels(traces, segments, steps.noise_columns, tracker.start(stages[1]))


def _pass_over_sandwich(
    problem: Problem, weights: DeviceWeights, steps: Steps, tracker: Tracker
) -> tuple[Traces, Quality]:
    """Form M C M, and run a pass over it."""
    model, segments, groups = weights.model, weights.segments, problem.joined_groups
    done, triangles, sums = tracker.start("sandwich"), [], np.zeros(2)
    for place, group in enumerate(groups):
        truth = written_out(model, problem.truth, segments, group)
        triangle, traces = sandwich(weights.triangles, truth, _part_of(done, place, len(groups)))
        del truth
        triangles.append(triangle)
        sums += traces
    times: Operator = partial(times_on_host, model, triangles)
    rounding = checked_rounding(rounding_error(problem, weights.times, times))
    quality = Quality(float(sums[0]), float(sums[1]), rounding)
    second = DevicePass(model, problem, triangles, windows=False)
    return _run(second, problem, segments, steps, tracker, "errors", "its noise"), quality


def _part_of(done: Callable[[float], None], place: int, count: int) -> Callable[[float], None]:
    return lambda share: done((place + share) / count)


def _write(solver: DeviceSolver, file: Any) -> dict[str, Any]:
    """Store M as the tiles of the dense solver, which reads them back with no device."""
    weights = solver.weights
    matrix = TiledMatrix("weights", weights.segments, solver.problem.groups, "float64")
    places = {
        index: (triangle, own)
        for triangle in weights.triangles
        for own, index in enumerate(matrix.indices(triangle.group))
    }

    def fetch(key: Key) -> Array:
        (triangle, i), (_, j) = places[key.row], places[key.column]
        return np.ascontiguousarray(weights.model.device.get(triangle.tile(i, j)))

    return on_host.write_tiles(file, matrix, fetch)


KIND = SolverKind("rings", plan, build, _write, on_host.KIND.read)
