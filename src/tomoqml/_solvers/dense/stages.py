"""The stages of a build, in order. The names in quotes are those that progress shows.

1. "covariance" and "inverse" make M. For averaged fields, "pixels" first finds their bumps' covariances.
2. "Fisher" is the pass over M, for F and R. "noise" adds the rows of any free noise levels.
3. "sandwich" forms M C M, and "errors" and "its noise" pass over it. Optimal weights need none of them.
4. "bandpowers" sorts the sums into `Moments`, and inverts F.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._qml.failures import RoundingError
from ..._qml.moments import Moments
from ..._qml.problem import Problem
from ..._qml.rounding import TOLERANCE, rounding_error
from ..._qml.statistics import Quality
from ..._runtime.progress import Tracker
from ..._runtime.tasks import Key, Runner
from .inverse import invert
from .layout import Layout
from .passes import Pass
from .sandwich import form_sandwich
from .tiles import TiledMatrix, split
from .weights import TiledWeights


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
    if (tails := problem.sky.tails) is not None:
        windows = tails.windows
        for sources, matrix in coupling:
            tails.remove_overlap(matrix, sources)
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
    if problem.sky.tails is not None:
        problem.sky.tails.prepare(tracker.start("pixels"))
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
