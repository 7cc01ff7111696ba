"""The dense solver as a `Solver`."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._core.types import Array
from ..._io import hdf5
from ..._model.bins import Bins
from ..._model.footprint import Footprint
from ..._qml.covariance import Covariance
from ..._qml.failures import RoundingError, SingularCovarianceError
from ..._qml.moments import Moments, QMoments
from ..._qml.problem import Problem
from ..._qml.rebinning import Rebinning
from ..._qml.statistics import (
    TOLERANCE,
    Operator,
    Quality,
    Statistics,
    rounding_error,
    statistics_of,
)
from ..._runtime import interrupts
from ..._runtime.progress import Report, Tracker
from ..._runtime.resources import Resources
from ..._runtime.tasks import Key, LocalRunner, Runner
from ..._runtime.threads import serial_blas
from ..plan import Plan
from ..protocol import Stored
from . import layout as layouts
from .costs import Costs
from .inverse import invert
from .layout import Layout, layout_for, peak_memory
from .passes import Pass
from .sandwich import form_sandwich
from .tiles import TiledMatrix, TiledWeights, segments_at, split


def write_tiles(weights: TiledWeights, file: Any) -> dict[str, Any]:
    """Store the tiles one at a time, and return the notes that `read_tiles` needs."""
    matrix = weights.matrix
    for key in matrix.tiles():
        with interrupts.allowed():  # a cluster may be slow to answer
            tile = weights.runner.fetch(key)
        hdf5.write_array(file, _tile_name(key), tile)
    cuts = [
        [0, *(segment.rings.stop for segment in matrix.segments if segment.field == field)]
        for field in range(weights.problem.sky.nfield)
    ]
    return {"groups": matrix.groups, "cuts": cuts}


def read_tiles(problem: Problem, stored: Stored, room: float) -> TiledWeights:
    """Load the tiles if they fit in `room` bytes, and else leave them in the file."""
    segments = segments_at(problem.sky, stored.notes["cuts"])
    matrix = TiledMatrix("weights", segments, stored.notes["groups"], problem.dtype)
    if sum(tile.nbytes for tile in stored.file["tiles"].values()) >= room:
        return TiledWeights(problem, matrix, _FileRunner(stored.path))
    runner = LocalRunner()
    for key in matrix.tiles():
        runner.arrays[key] = stored.file[_tile_name(key)][()]
        interrupts.deliver()
    return TiledWeights(problem, matrix, runner)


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


# The stages of a build, in order. The names in quotes are those that progress shows.
#
# 1. "covariance" and "inverse" make M. For averaged fields, "pixels" first finds their Gaussians' covariances.
# 2. "Fisher" is the pass over M, for F and R. "noise" adds the rows of any free noise levels.
# 3. "sandwich" forms M C M, and "errors" and "its noise" pass over it. Optimal weights need none of them.
# 4. "bandpowers" sorts the sums into `Moments`, and inverts F.


def run_stages(
    problem: Problem, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[TiledWeights, Moments, Quality]:
    """Build the weights and the moments of a problem, with a checkpoint after each stage."""
    weights, _, rounding = make_weights(problem, layout, runner, tracker)
    runner.checkpoint()
    first = Pass(runner, problem, weights.matrix, windows=True)
    first.run(layout.modes, tracker.start("Fisher"))
    first.run_noise(partial(tracker.start, "noise"))
    runner.checkpoint()
    second, dof = None, float(problem.deprojection.degrees_of_freedom.sum())
    quality = Quality(dof, dof, rounding)
    if problem.weighting is not None:
        second, quality = pass_over_sandwich(weights, layout, tracker)
        quality = quality._replace(rounding=max(rounding, quality.rounding))
        runner.checkpoint()
    done = tracker.start("bandpowers")
    fisher, coupling, q_mean = first.collect()
    q_covariance = None
    if second is not None:
        q_covariance, _, q_mean = second.collect()
    windows = None
    if (small_scales := problem.sky.small_scales) is not None:
        windows = small_scales.windows
        for sources, matrix in coupling:
            small_scales.remove_overlap(matrix, sources)
    moments = Moments(
        problem.index,
        fisher,
        coupling,
        q_mean,
        q_covariance,
        problem.fiducial,
        windows,
    )
    if moments.inverse_fisher is not None:
        moments.covariance  # noqa: B018  (formed now, within the planned memory)
    done(1.0)
    return weights, moments, quality


def make_weights(
    problem: Problem, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[TiledWeights, list[Key], float]:
    """Return M, the keys of the log determinants that `invert` leaves, and the rounding of M."""
    if problem.sky.small_scales is not None:
        problem.sky.small_scales.prepare(tracker.start("pixels"))
    matrix = TiledMatrix("weights", split(problem.sky, layout.tile), problem.groups, problem.dtype)
    determinants = invert(runner, matrix, problem, tracker)
    weights = TiledWeights(problem, matrix, runner)
    return weights, determinants, _checked_rounding(weights)


def pass_over_sandwich(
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
    error = float(runner.fetch(key)[0])
    if not error <= TOLERANCE / 2:
        raise RoundingError(error)
    return error


# Covariances under another truth take turns: each one plans with all the memory that is left.
_another_truth = threading.Lock()


@dataclass(frozen=True)
class DenseSolver:
    """Holds M as tiles, and takes every trace exactly. `Solver` describes its methods."""

    weights: TiledWeights
    moments: Moments
    quality: Quality
    resources: Resources
    #: Whether the tiles stay in memory.
    resident: bool = True

    @classmethod
    def screen(cls, footprints: Sequence[Footprint], dtype: str, resources: Resources) -> None:
        layouts.screen(footprints, dtype, resources)

    @classmethod
    def plan(cls, problem: Problem, resources: Resources) -> Plan:
        costs = Costs(problem)
        layout = layouts.layout_for(costs, resources)
        problem.require_solvable()
        return layouts.plan_of(costs, layout, resources)

    @classmethod
    def build(cls, problem: Problem, resources: Resources, report: Report | None) -> Self:
        costs = Costs(problem)
        with (
            serial_blas(),
            resources.reserving(
                lambda: layouts.layout_for(costs, resources),
                lambda layout: peak_memory(costs, layout, resources.limits),
            ) as layout,
        ):
            problem.require_solvable()
            problem.deprojection.removed  # noqa: B018  (found now, before the tiles take the memory)
            name = partial(layouts.checkpoint_name, problem, layout)
            with resources.runner(name, layout.resident) as runner:
                try:
                    built = run_stages(problem, layout, runner, Tracker(costs.work(), report))
                except (SingularCovarianceError, RoundingError):
                    runner.discard()  # no run could go on from its checkpoint
                    raise
        return cls(*built, resources, layout.resident)

    @classmethod
    def restore(cls, problem: Problem, moments: Moments, quality: Quality, stored: Stored) -> Self:
        resources = Resources()
        return cls(
            read_tiles(problem, stored, 0.8 * resources.capacity), moments, quality, resources
        )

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
            layout = layouts.layout_beside(Costs(problem), self.resources, matrix, self.resident)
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

    def rebinned(self, bands: Bins) -> Self:
        weights = replace(self.weights, problem=self.problem.with_bands(bands))
        moments = Rebinning(self.moments, bands).moments(self.moments)
        return replace(self, weights=weights, moments=moments)

    def store(self, file: Any) -> dict[str, Any]:
        return write_tiles(self.weights, file)

    def discard(self) -> None:
        self.weights.runner.discard()


# The Gaussian likelihood of the maps themselves (equation 11 of the paper), with Z marginalised.
#
#     -2 ln p = d^T M d + ln det C + ln det (Z^T C^-1 Z) + (degrees of freedom) ln 2 pi.
#
# The sweep that makes M passes both determinants on its way. Z is orthonormal, so this is the density
# of the data in the space that deprojection leaves.


def log_likelihood(problem: Problem, resources: Resources, data: Array) -> tuple[Array, Operator]:
    """Return ln p of the user's `data` (value, realisation), and M. The problem's mixing may only scale."""
    layout, runner = layout_for(Costs(problem), resources), LocalRunner()
    with serial_blas():
        weights, determinants, _ = make_weights(problem, layout, runner, Tracker())
        scale, dof = problem.mixing.diagonal(), problem.deprojection.degrees_of_freedom
        d = problem.deprojection.remove(data * scale[problem.sky.field_of_value, None])
        logdet = sum(runner.fetch(key)[0] for key in determinants) - 2 * dof @ np.log(scale)
        chi2 = np.einsum("vr,vr->r", d, weights.times(d))
        return np.asarray(-(chi2 + logdet + dof.sum() * np.log(2 * np.pi)) / 2), weights.times
