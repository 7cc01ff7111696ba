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
            gram, self._entries = self._columns.entries()
            bumps = BumpProducts.of(self._columns) if self._windows else None
            self._kernel = Kernel(gram, KernelShapes.of(self._columns, self._windows), bumps)
            accumulate(runner, self._key, self._matrix, self._columns, self._kernel, modes, done)
            return

        def flat() -> Array:
            sums = factor_sums(runner, problem, basis, self._matrix, self._windows, done)
            return np.concatenate(sums, axis=None)

        runner.note(self._key, flat)

    def run_noise(self, start: Callable[[], Callable[[float], None]]) -> None:
        """Take the traces of any free noise levels. `start` begins their stage of the progress."""
        runner, problem = self._runner, self._problem
        if problem.index.extras:
            arguments = problem, partial(self._matrix.times, runner), self._windows, start()
            runner.checkpoint()
            runner.note(self._noise_key, lambda: np.concatenate(noise_traces(*arguments), None))

    def collect(self) -> Traces:
        """Take the sums out of the store, and sort them into blocks over the user's amplitudes."""
        problem, traces = self._problem, self._collect_bandpowers()
        if not problem.index.extras:
            return traces
        total = self._runner.fetch(self._noise_key)
        noise = NoiseTraces(*_unflattened(total, noise_shapes(problem, self._windows)))
        self._runner.drop([self._noise_key])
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

    def _collect_bandpowers(self) -> Traces:
        total = self._runner.fetch(self._key)
        self._runner.drop([self._key])
        if self._problem.derivatives.basis is not None:
            return self._collect_factors(total)
        arguments = (self._columns, self._kernel, self._entries, total)
        q_mean = assemble.q_mean(self._columns, self._kernel, total)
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
