"""The stages of an estimator, in order."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.types import Array
from ..._qml.blocks import BlockDiagonal
from ..._qml.failures import RoundingError
from ..._qml.groups import Groups
from ..._qml.moments import Moments
from ..._qml.problem import Problem
from ..._qml.rounding import TOLERANCE, rounding_error
from ..._qml.statistics import Quality
from ..._runtime.progress import Tracker
from ..._runtime.tasks import Key, Runner
from ..._runtime.threads import serial_blas
from .inverse import invert
from .layout import Layout
from .passes import Pass
from .sandwich import sandwich
from .tiles import TiledMatrix, split
from .weights import TiledWeights


def _matrix(name: str, problem: Problem, layout: Layout, groups: Groups) -> TiledMatrix:
    return TiledMatrix(name, split(problem.sky, layout.tile), groups, problem.dtype)


def _measure_rounding(weights: TiledWeights, spread: TiledMatrix | None = None) -> float:
    key = Key("rounding", 0 if spread is None else 1)
    times = None if spread is None else partial(spread.times, weights.runner)
    weights.runner.note(
        key, lambda: np.array([rounding_error(weights.problem, weights.times, times)])
    )
    error = float(weights.runner.fetch(key)[0])
    if not error <= TOLERANCE / 2:
        raise RoundingError(error)
    return error


def _spread(weights: TiledWeights, layout: Layout, tracker: Tracker) -> tuple[Pass, Quality]:
    """Form M C M, pass it through the kernel, and forget it."""
    problem, runner = weights.problem, weights.runner
    matrix = replace(weights.matrix, name="spread", groups=problem.joined_groups)
    try:
        keys = sandwich(runner, problem, weights.matrix, matrix, tracker.start("sandwich"))
        rounding = _measure_rounding(weights, matrix)
        runner.note(Key("dof"), lambda: np.sum([runner.fetch(key) for key in keys], axis=0))
        runner.drop(keys)
        runner.checkpoint()
        second = Pass(runner, problem, matrix, windows=False)
        second.run(layout.spread_modes, tracker.start("errors"))
    finally:
        runner.drop(matrix.tiles())
    dof, half_variance = runner.fetch(Key("dof")).tolist()
    return second, Quality(dof, half_variance, rounding)


def build(
    problem: Problem, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[TiledWeights, Moments, Quality]:
    """The weights and the response of a problem whose `fiducial` has axes (all pairs, ell)."""
    with serial_blas():
        matrix = _matrix("weights", problem, layout, problem.groups)
        invert(runner, matrix, problem, tracker)
        weights = TiledWeights(problem, matrix, runner)
        rounding = _measure_rounding(weights)
        runner.checkpoint()
        first = Pass(runner, problem, matrix, windows=True)
        first.run(layout.modes, tracker.start("Fisher"))
        runner.checkpoint()
        second, dof = None, float(problem.deprojection.degrees_of_freedom.sum())
        quality = Quality(dof, dof, rounding)
        if problem.weighting is not None:
            second, quality = _spread(weights, layout, tracker)
            quality = quality._replace(rounding=max(rounding, quality.rounding))
            runner.checkpoint()

        done = tracker.start("bandpowers")
        fisher, coupling, q_mean = first.collect()
        q_covariance = None
        if second is not None:
            q_covariance, _, q_mean = second.collect()
        moments = Moments(problem.index, fisher, coupling, q_mean, q_covariance, problem.fiducial)
        if moments.inverse_fisher is not None:
            moments.covariance  # noqa: B018  (formed now, within the planned memory)
        done(1.0)
        return weights, moments, quality


def spread_of(weights: TiledWeights, layout: Layout) -> BlockDiagonal:
    """G under the truth of `weights.problem`. The store of the weights is left as it was."""
    with serial_blas(), weights.runner.scratch() as runner:
        return _spread(replace(weights, runner=runner), layout, Tracker())[0].collect().matrix


def log_likelihood(problem: Problem, layout: Layout, runner: Runner, data: Array) -> Array:
    """ln p of data vectors (value, realisation) in the space that deprojection leaves."""
    with serial_blas():
        matrix = _matrix("weights", problem, layout, problem.groups)
        keys = invert(runner, matrix, problem, Tracker())
        weights = TiledWeights(problem, matrix, runner)
        _measure_rounding(weights)
        scale, count = problem.mixing.diagonal(), problem.deprojection.degrees_of_freedom
        d = problem.deprojection.remove(data * scale[problem.sky.field_of_value, None])
        logdet = sum(runner.fetch(key)[0] for key in keys) - 2 * count @ np.log(scale)
        chi2 = np.einsum("vr,vr->r", d, weights.times(d))
        return np.asarray(-(chi2 + logdet + count.sum() * np.log(2 * np.pi)) / 2)
