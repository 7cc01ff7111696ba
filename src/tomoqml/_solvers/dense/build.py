"""The stages of an estimator, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.covariance import Covariance
from ..._qml.groups import Groups
from ..._qml.moments import Block, Moments, Square
from ..._qml.problem import Problem, pair_index
from ..._runtime.progress import Tracker
from ..._runtime.tasks import Key, Runner
from ..._runtime.threads import serial_blas
from . import assemble, factors
from .fisher import Kernel, accumulate
from .gram import Columns
from .inverse import invert
from .layout import Layout
from .sandwich import sandwich
from .tiles import TiledMatrix, split
from .weights import Filter, rounding_error

#: The most that rounding may move a bandpower, in its sigmas. Half is for the build, half for maps.
TOLERANCE = 0.01


class RoundingError(ArithmeticError):
    """Rounding may move the result by the argument, in sigmas."""


class Quality(NamedTuple):
    """What is known of an estimator beside its response."""

    #: The mean of d^T M d, and half its variance. Both count modes when the weights are optimal.
    dof: float
    half_variance: float
    #: See `rounding_error`.
    rounding: float


@dataclass
class _Pass:
    """One matrix through the Fisher kernel, or through the factors of a basis."""

    runner: Runner
    problem: Problem
    matrix: TiledMatrix
    windows: bool

    def run(self, modes: int, done: Callable[[float], None]) -> None:
        problem, basis = self.problem, self.problem.basis
        self.key = Key(f"{self.matrix.name} total")
        self.columns = Columns(problem, self.matrix.groups)
        if basis is None:
            gram, self.entries = self.columns.entries()
            window = range(problem.deprojection.below, problem.sky.lmax + 1)
            self.kernel = Kernel(gram, problem.bands, window if self.windows else None)
            accumulate(self.runner, self.key, self.matrix, self.columns, self.kernel, modes, done)
            return

        def flat() -> Array:
            parts = factors.moments(self.runner, problem, basis, self.matrix, self.windows, done)
            return np.concatenate(parts, axis=None)

        self.runner.note(self.key, flat)

    def collect(self) -> tuple[list[Block], list[Square], Array]:
        """The blocks if this pass has windows, else the squares; and the traces."""
        total = self.runner.fetch(self.key)
        self.runner.drop([self.key])
        if self.problem.basis is not None:
            return self._collect_factors(total)
        arguments = (self.columns, self.kernel, self.entries, total)
        trace = assemble.traces(self.columns, self.kernel, total)
        if self.windows:
            return assemble.response_blocks(*arguments), [], trace
        return [], assemble.spread_blocks(*arguments), trace

    def _collect_factors(self, total: Array) -> tuple[list[Block], list[Square], Array]:
        shapes = factors.shapes(self.problem)
        parts = np.split(total, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
        fisher, response, trace = (p.reshape(s) for p, s in zip(parts, shapes, strict=True))
        blocks = []
        for pairs, sources in assemble.user_blocks(self.columns):
            matrix = fisher[pairs][:, :, pairs].reshape(len(pairs) * trace.shape[1], -1)
            own = np.ascontiguousarray(response[pairs][:, :, sources])
            blocks.append(Block(Square(pairs, matrix), sources, own))
        return blocks, [block.fisher for block in blocks], np.array(trace)


def _matrix(name: str, problem: Problem, layout: Layout, groups: Groups) -> TiledMatrix:
    return TiledMatrix(name, split(problem.sky, layout.tile), groups, problem.dtype)


def _measure_rounding(weights: Filter, spread: TiledMatrix | None = None) -> float:
    key = Key("rounding", 0 if spread is None else 1)
    weights.runner.note(key, lambda: rounding_error(weights, spread))
    error = float(weights.runner.fetch(key)[0])
    if not error <= TOLERANCE / 2:
        raise RoundingError(error)
    return error


def _spread(weights: Filter, layout: Layout, tracker: Tracker) -> tuple[_Pass, Quality]:
    """Form M C M, pass it through the kernel, and forget it."""
    problem, runner = weights.problem, weights.runner
    matrix = replace(weights.matrix, name="spread", groups=problem.joined_groups)
    try:
        keys = sandwich(runner, problem, weights.matrix, matrix, tracker.start("sandwich"))
        rounding = _measure_rounding(weights, matrix)
        runner.note(Key("dof"), lambda: np.sum([runner.fetch(key) for key in keys], axis=0))
        runner.drop(keys)
        runner.checkpoint()
        second = _Pass(runner, problem, matrix, windows=False)
        second.run(layout.spread_modes, tracker.start("errors"))
    finally:
        runner.drop(matrix.tiles())
    dof, half_variance = runner.fetch(Key("dof")).tolist()
    return second, Quality(dof, half_variance, rounding)


def build(
    problem: Problem, fiducial: Array, layout: Layout, runner: Runner, tracker: Tracker
) -> tuple[Filter, Moments, Quality]:
    """The weights and the response of a problem whose `fiducial` has axes (all pairs, ell)."""
    with serial_blas():
        matrix = _matrix("weights", problem, layout, problem.groups)
        invert(runner, matrix, problem, tracker)
        weights = Filter(problem, matrix, runner)
        rounding = _measure_rounding(weights)
        runner.checkpoint()
        first = _Pass(runner, problem, matrix, windows=True)
        first.run(layout.modes, tracker.start("Fisher"))
        runner.checkpoint()
        second, dof = None, float(problem.deprojection.degrees_of_freedom.sum())
        quality = Quality(dof, dof, rounding)
        if problem.weight is not None:
            second, quality = _spread(weights, layout, tracker)
            quality = quality._replace(rounding=max(rounding, quality.rounding))
            runner.checkpoint()

        done = tracker.start("bandpowers")
        blocks, _, trace = first.collect()
        spread = None
        if second is not None:
            _, spread, trace = second.collect()
        pairs = pair_index(problem.pairs, problem.sky.ncomp)
        response = Moments(problem.bands, pairs, blocks, trace, fiducial, spread)
        if response.inverses is not None:
            response.covariance  # noqa: B018  (formed now, within the planned memory)
        done(1.0)
        return weights, response, quality


def other_truth(problem: Problem, truth: Covariance) -> Problem:
    """The same weights, on data of another covariance."""
    return replace(problem, truth=truth, weight=problem.inverted)


def spread_of(weights: Filter, layout: Layout) -> list[Square]:
    """G under the truth of `weights.problem`. The store of the weights is left as it was."""
    with serial_blas(), weights.runner.scratch() as runner:
        return _spread(replace(weights, runner=runner), layout, Tracker())[0].collect()[1]


def log_likelihood(problem: Problem, layout: Layout, runner: Runner, data: Array) -> Array:
    """ln p of data vectors (value, realisation) in the space that deprojection leaves."""
    with serial_blas():
        matrix = _matrix("weights", problem, layout, problem.groups)
        keys = invert(runner, matrix, problem, Tracker())
        weights = Filter(problem, matrix, runner)
        _measure_rounding(weights)
        scale, count = problem.mixing.diagonal(), problem.deprojection.degrees_of_freedom
        d = problem.deprojection.remove(data * scale[problem.sky.field_of_value, None])
        logdet = sum(runner.fetch(key)[0] for key in keys) - 2 * count @ np.log(scale)
        chi2 = np.einsum("vr,vr->r", d, weights.times(d))
        return np.asarray(-(chi2 + logdet + count.sum() * np.log(2 * np.pi)) / 2)
