"""One pass over a tiled matrix, which gives its traces with every P_A and every pair of them.

A pass over M gives F and R, and with optimal weights the mean of q. Other weights need a second
pass, over M C M, for G and that mean. The sums come from the Fisher kernel, or from the factors of
a basis if the problem has one. Free noise levels add their own rows. The sums wait in the
runner's store, where checkpoints cover them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.blocks import Block, BlockDiagonal
from ..._qml.moments import Coupling
from ..._qml.noise_traces import NoiseTraces, noise_shapes, noise_traces, with_noise_rows
from ..._qml.problem import Problem
from ..._runtime.tasks import Key, Runner
from . import assemble
from .bump_products import BumpProducts
from .factors import FactorSums, factor_shapes, factor_sums
from .fisher import Kernel, accumulate
from .gram import GramColumns
from .kernel_shapes import KernelShapes
from .outer_precision import amplifies_rounding, outer_dtype
from .tiles import TiledMatrix


class Traces(NamedTuple):
    """These are the results of a pass over a matrix X."""

    #: tr(X P_A X P_B) / 2, which is F for M and G for M C M.
    matrix: BlockDiagonal
    #: R for each block of `matrix`, if the pass has windows.
    coupling: list[Coupling]
    #: tr(X P_A) / 2.
    q_mean: Array


class Pass:
    """Runs a pass over `matrix`. With `windows` it also takes the coupling to every multipole."""

    def __init__(
        self, runner: Runner, problem: Problem, matrix: TiledMatrix, windows: bool
    ) -> None:
        self._runner, self._problem, self._matrix, self._windows = runner, problem, matrix, windows
        self._key, self._noise_key = Key(f"{matrix.name} total"), Key(f"{matrix.name} noise")
        self._columns = GramColumns(problem, matrix.groups)

    def run(self, modes: int, done: Callable[[float], None]) -> None:
        """Do the work, in slabs of up to `modes` modes, and call `done` with the share finished."""
        runner, problem, basis = self._runner, self._problem, self._problem.derivatives.basis
        if basis is None:
            self._modes = modes
            self._accumulate(runner, outer_dtype(self._columns) if self._windows else None, done)
            return

        def flat() -> Array:
            sums = factor_sums(runner, problem, basis, self._matrix, self._windows, done)
            return np.concatenate(sums, axis=None)

        runner.note(self._key, flat)

    def _accumulate(self, runner: Runner, outer: str | None, done: Callable[[float], None]) -> None:
        columns = self._columns
        gram, self._entries = columns.entries()
        self._shapes = KernelShapes.of(columns, outer)
        kernel = Kernel(gram, self._shapes, BumpProducts.of(columns, outer) if outer else None)
        accumulate(runner, self._key, self._matrix, columns, kernel, self._modes, done)

    def run_noise(self, start: Callable[[], Callable[[float], None]]) -> None:
        """Take the traces of any free noise levels. `start` begins their stage of the progress."""
        runner, problem = self._runner, self._problem
        if problem.index.extras:
            arguments = problem, partial(self._matrix.times, runner), self._windows, start()
            runner.checkpoint()
            runner.note(self._noise_key, lambda: np.concatenate(noise_traces(*arguments), None))

    def collect(self) -> Traces:
        """Take the sums out of the store, and sort them into blocks over the user's amplitudes.

        If F shows that the windows were not precise enough, this repeats the pass.
        """
        problem, noise = self._problem, None
        if problem.index.extras:
            total = self._taken(self._runner, self._noise_key)
            noise = NoiseTraces(*_unflattened(total, noise_shapes(problem, self._windows)))
        traces = self._with_noise(self._bandpowers(self._runner), noise)
        is_rounded = problem.derivatives.basis is None and self._shapes.outer_dtype != problem.dtype
        if is_rounded and amplifies_rounding(traces.matrix):
            del traces
            with self._runner.scratch() as runner:
                self._accumulate(runner, problem.dtype, lambda share: None)
                traces = self._with_noise(self._bandpowers(runner), noise)
        return traces

    @staticmethod
    def _taken(runner: Runner, key: Key) -> Array:
        total = runner.fetch(key)
        runner.drop([key])
        return total

    def _with_noise(self, traces: Traces, noise: NoiseTraces | None) -> Traces:
        if noise is None:
            return traces
        problem = self._problem
        coupling = (
            traces.coupling
            if self._windows
            else [
                Coupling(sources, np.zeros((len(pairs) * len(problem.bands), len(sources), 0)))
                for pairs, sources in assemble.user_blocks(self._columns)
            ]
        )
        blocks = zip(traces.matrix.blocks, coupling, strict=True)
        return Traces(
            *with_noise_rows(problem, self._columns.user_groups, blocks, noise),
            np.append(traces.q_mean, noise.q_mean),
        )

    def _bandpowers(self, runner: Runner) -> Traces:
        total = self._taken(runner, self._key)
        if self._problem.derivatives.basis is not None:
            return self._collect_factors(total)
        arguments = (self._columns, self._shapes, self._entries, total)
        q_mean = assemble.q_mean(self._columns, self._shapes, total)
        if self._windows:
            return Traces(*assemble.fisher_and_coupling(*arguments), q_mean)
        return Traces(assemble.q_covariance(*arguments), [], q_mean)

    def _collect_factors(self, total: Array) -> Traces:
        sums = FactorSums(*_unflattened(total, factor_shapes(self._problem)))
        blocks, coupling = [], []
        for pairs, sources in assemble.user_blocks(self._columns):
            indices = self._problem.index.of_pairs(pairs)
            blocks.append(Block(indices, sums.fisher[np.ix_(indices, indices)]))
            coupling.append(Coupling(sources, sums.coupling[np.ix_(indices, sources)]))
        return Traces(BlockDiagonal(blocks), coupling, np.array(sums.q_mean))


def _unflattened(total: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = np.split(total, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
