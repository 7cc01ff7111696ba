"""The dense solver: its build, the likelihood of maps, and its tiles in a saved file.

The build has these stages. The names in quotes are those that progress shows.

1. "covariance" and "inverse" make M. For averaged fields, "pixels" first finds the Gaussians' covariances.
2. "Fisher" is the pass over M, for F and R. "noise" adds the rows of any free noise levels.
3. "sandwich" forms M C M, and "errors" and "its noise" pass over it. Optimal weights need none of them.
4. "bandpowers" sorts the sums into `Moments`, and inverts F.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._core.types import Array
from ..._io import hdf5
from ..._qml.covariance import Covariance
from ..._qml.failures import RoundingError, SingularCovarianceError
from ..._qml.moments import Moments, QMoments
from ..._qml.problem import Problem
from ..._qml.statistics import (
    Operator,
    Quality,
    Statistics,
    checked_rounding,
    rounding_error,
    statistics_of,
)
from ..._runtime import interrupts
from ..._runtime.progress import Report, Tracker
from ..._runtime.resources import Resources
from ..._runtime.tasks import Key, LocalRunner, Runner
from ..._runtime.threads import serial_blas
from ..plan import Plan
from ..protocol import SolverKind, Stored
from . import layout as layouts
from .costs import Costs
from .inverse import invert
from .layout import Layout
from .passes import Pass
from .sandwich import form_sandwich
from .tiles import TiledMatrix, TiledWeights, segments_at, split

# Covariances under another truth take turns: each one plans with all the memory that is left.
_another_truth = threading.Lock()


@dataclass(frozen=True)
class DenseSolver:
    """This `Solver` holds M as tiles in the store of a runner."""

    weights: TiledWeights
    moments: Moments
    quality: Quality
    resources: Resources
    #: Whether the tiles stay in memory.
    resident: bool = True

    def weigh(self, x: Array) -> Array:
        return self.weights.times(x)

    def statistics(self, data: Array) -> Statistics:
        return statistics_of(self.weights.problem, self.weigh, data)

    def q_moments(self, truth: Covariance) -> QMoments:
        problem, matrix = self.weights.problem.with_truth(truth), self.weights.matrix
        with _another_truth:
            layout = layouts.layout_beside(Costs(problem), self.resources, matrix, self.resident)
            with serial_blas(), self.weights.runner.scratch() as runner:
                weights = TiledWeights(problem, matrix, runner)
                covariance, _, mean = _pass_over_sandwich(weights, layout, Tracker())[0].collect()
        return QMoments(mean, covariance)

    def refined(self, departures: Array, report: Report | None) -> Self:
        return self


def plan(problem: Problem, resources: Resources) -> Plan:
    """Say what `build` would take."""
    costs = Costs(problem)
    return layouts.plan_of(costs, layouts.layout_for(costs, resources), resources)


def build(problem: Problem, resources: Resources, report: Report | None) -> DenseSolver:
    """Find M and its traces, or take up a checkpoint of that work."""
    costs = Costs(problem)
    with (
        serial_blas(),
        resources.reserving(
            lambda: layouts.layout_for(costs, resources),
            lambda layout: layouts.peak_memory(costs, layout, resources.limits),
        ) as layout,
    ):
        problem.require_solvable()
        problem.deprojection.removed  # noqa: B018  (found now, before the tiles take the memory)
        name = partial(layouts.checkpoint_name, problem, layout)
        try:
            with resources.runner(name, layout.resident) as runner:
                built = _run_stages(problem, layout, runner, Tracker(costs.work(), report))
        except (SingularCovarianceError, RoundingError):
            resources.discard_checkpoint()  # no run could go on from it
            raise
    return DenseSolver(*built, resources, layout.resident)


def _run_stages(
    problem: Problem, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[TiledWeights, Moments, Quality]:
    """Build the weights and the moments of a problem, with a checkpoint after each stage."""
    weights, _, rounding = _make_weights(problem, layout, runner, tracker)
    runner.checkpoint()
    first = Pass(runner, problem, weights.matrix, windows=True)
    first.run(layout.modes, tracker.start("Fisher"))
    first.run_noise(partial(tracker.start, "noise"))
    runner.checkpoint()
    second, dof = None, float(problem.deprojection.degrees_of_freedom.sum())
    quality = Quality(dof, dof, rounding)
    if problem.weighting is not None:
        second, quality = _pass_over_sandwich(weights, layout, tracker)
        quality = quality._replace(rounding=max(rounding, quality.rounding))
        runner.checkpoint()
    done = tracker.start("bandpowers")
    fisher, coupling, q_mean = first.collect()
    q_covariance = None
    if second is not None:
        q_covariance, _, q_mean = second.collect()
    moments = with_covariance(problem.moments(fisher, coupling, q_mean, q_covariance))
    done(1.0)
    return weights, moments, quality


def with_covariance(moments: Moments) -> Moments:
    """Form the covariance of the estimates now, within the planned memory, unless F is singular."""
    if moments.inverse_fisher is not None:
        moments.covariance  # noqa: B018  (it is cached)
    return moments


def _make_weights(
    problem: Problem, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[TiledWeights, list[Key], float]:
    """Return M, the keys of the log determinants that `invert` leaves, and the rounding of M."""
    problem.sky.prepare(tracker)
    matrix = TiledMatrix("weights", split(problem.sky, layout.tile), problem.groups, problem.dtype)
    determinants = invert(runner, matrix, problem, tracker)
    weights = TiledWeights(problem, matrix, runner)
    return weights, determinants, _checked_rounding(weights)


def _pass_over_sandwich(
    weights: TiledWeights, layout: Layout, tracker: Tracker
) -> tuple[Pass, Quality]:
    """Form M C M, run a pass over it, and drop its tiles."""
    problem, runner = weights.problem, weights.runner
    sandwich = replace(weights.matrix, name="sandwich", groups=problem.joined_groups)
    try:
        keys = form_sandwich(runner, problem, weights.matrix, sandwich, tracker.start("sandwich"))
        rounding = _checked_rounding(weights, sandwich)
        runner.note(Key("dof"), lambda: np.sum([runner.fetch(key) for key in keys], axis=0))
        runner.drop(keys)
        runner.checkpoint()
        second = Pass(runner, problem, sandwich, windows=False)
        second.run(layout.sandwich_modes, tracker.start("errors"))
        second.run_noise(partial(tracker.start, "its noise"))
    finally:
        runner.drop(sandwich.tiles())
    dof, half_variance = runner.fetch(Key("dof")).tolist()
    return second, Quality(dof, half_variance, rounding)


def _checked_rounding(weights: TiledWeights, sandwich: TiledMatrix | None = None) -> float:
    """Measure the rounding of M, or of M C M, and raise `RoundingError` if it could matter."""
    runner, key = weights.runner, Key("rounding", 0 if sandwich is None else 1)
    times = None if sandwich is None else partial(sandwich.times, runner)
    runner.note(key, lambda: np.array([rounding_error(weights.problem, weights.times, times)]))
    return checked_rounding(float(runner.fetch(key)[0]))


def log_likelihood(problem: Problem, resources: Resources, data: Array) -> tuple[Array, Operator]:
    """Return ln p of the user's `data` (value, realisation), and M. The problem's mixing may only scale.

    With Z marginalised, the paper's equation 11 is

        -2 ln p = d^T M d + ln det C + ln det (Z^T C^-1 Z) + (degrees of freedom) ln 2 pi.

    The sweep that makes M passes both determinants on its way. Z is orthonormal, so this is the density
    of the data in the space that deprojection leaves.
    """
    layout, runner = layouts.layout_for(Costs(problem), resources), LocalRunner()
    with serial_blas():
        weights, determinants, _ = _make_weights(problem, layout, runner, Tracker())
        scale, dof = problem.mixing.diagonal(), problem.deprojection.degrees_of_freedom
        d = problem.deprojection.remove(data * scale[problem.sky.field_of_value, None])
        logdet = sum(runner.fetch(key)[0] for key in determinants) - 2 * dof @ np.log(scale)
        chi2 = np.einsum("vr,vr->r", d, weights.times(d))
        return np.asarray(-(chi2 + logdet + dof.sum() * np.log(2 * np.pi)) / 2), weights.times


def _write(solver: DenseSolver, file: Any) -> dict[str, Any]:
    return write_tiles(file, solver.weights.matrix, solver.weights.runner.fetch)


def write_tiles(file: Any, matrix: TiledMatrix, fetch: Callable[[Key], Array]) -> dict[str, Any]:
    """Store the tiles one at a time, and return the notes that `_read_tiles` needs."""
    for key in matrix.tiles():
        with interrupts.allowed():  # a cluster may be slow to answer
            tile = fetch(key)
        hdf5.write_array(file, _tile_name(key), tile)
    cuts = [
        [0, *(segment.rings.stop for segment in matrix.segments if segment.field == field)]
        for field in range(matrix.segments[-1].field + 1)
    ]
    return {"groups": matrix.groups, "cuts": cuts}


def _read_tiles(problem: Problem, stored: Stored) -> DenseSolver:
    """Load the tiles if they fit the memory well, and else leave them in the file."""
    segments, resources = segments_at(problem.sky, stored.notes["cuts"]), Resources()
    matrix = TiledMatrix("weights", segments, stored.notes["groups"], problem.dtype)
    if sum(tile.nbytes for tile in stored.file["tiles"].values()) >= 0.8 * resources.capacity:
        runner: LocalRunner = _FileRunner(stored.path)
    else:
        runner = LocalRunner()
        for key in matrix.tiles():
            runner.arrays[key] = stored.file[_tile_name(key)][()]
            interrupts.deliver()
    weights = TiledWeights(problem, matrix, runner)
    return DenseSolver(weights, stored.moments, stored.quality, resources)


def _tile_name(key: Key) -> str:
    return f"tiles/{key.row} {key.column}"


class _FileRunner(LocalRunner):
    """Reads each tile when it is needed, for weights that do not fit the memory."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        import h5py

        self._file = h5py.File(path, "r", locking=False)

    def fetch(self, key: Key) -> Array:
        return np.asarray(self._file[_tile_name(key)])


KIND = SolverKind("rings", plan, build, _write, _read_tiles)
