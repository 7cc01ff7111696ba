"""One pass over a tiled matrix, which gives its traces with every P_A and every pair of them.

A pass over M gives F and R, and with optimal weights the mean of q. Other weights need a second
pass, over M C M, for G and that mean. The sums come from the Fisher kernel, or from the factors of
a basis if the problem has one. Free noise levels add their own rows. The sums wait in the
runner's store, where checkpoints cover them.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._model.bins import band_matrix
from ..._qml.amplitudes import pair_factors, pair_index
from ..._qml.blocks import Block, BlockDiagonal
from ..._qml.extensions.noise_levels import NoiseTraces, noise_shapes, noise_traces, with_noise_rows
from ..._qml.moments import Coupling
from ..._qml.problem import Problem
from ..._qml.sky import on_components
from ..._runtime.tasks import Key, Runner, Summand, zeros
from ..._runtime.threads import for_each
from .factors import FactorSums, factor_shapes, factor_sums
from .kernel.compiled.fisher import CompiledKernel
from .kernel.gram import GramColumns, block_pairs, blocks_of, by_amplitude
from .kernel.plain import PlainKernel
from .kernel.totals import Kernel, Totals, amplifies_rounding, outer_dtype
from .tiles import TiledMatrix

# A pass with fewer operations than this would not repay compiling the kernel.
_COMPILED_FROM = 2e9


def kernel_for(columns: GramColumns, totals: Totals) -> Kernel:
    """Return the quicker kernel. Single precision is for large jobs, and always takes the compiled one."""
    is_small = totals.outer_dtype == "float64" and totals.operations < _COMPILED_FROM
    return PlainKernel(columns, totals) if is_small else CompiledKernel(columns, totals)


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
        """Do the work, in batches of up to `modes` modes, and call `done` with the share finished."""
        runner, problem, basis = self._runner, self._problem, self._problem.derivatives.basis
        if basis is None:
            self._modes = modes
            self._accumulate(runner, outer_dtype(self._columns) if self._windows else None, done)
            return

        def flat() -> Array:
            times = partial(self._matrix.times, runner)
            sums = factor_sums(times, problem, basis, self._windows, done)
            return np.concatenate(sums, axis=None)

        runner.note(self._key, flat)

    def _accumulate(self, runner: Runner, outer: str | None, done: Callable[[float], None]) -> None:
        columns = self._columns
        self._entries, self._totals = columns.entries()[1], Totals.of(columns, outer)
        shares = deque[float]()

        def summands() -> Iterator[Summand]:
            for summand, share in kernel_for(columns, self._totals).summands(
                self._matrix, self._modes
            ):
                shares.append(share)
                yield summand

        total = zeros(self._key, self._totals.shape, self._matrix.dtype)
        runner.fold(total, summands(), lambda: done(shares.popleft()))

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
        traces = self._traces(self._runner, noise)
        is_rounded = problem.derivatives.basis is None and self._totals.outer_dtype != problem.dtype
        if is_rounded and amplifies_rounding(traces.matrix):
            del traces
            with self._runner.scratch() as runner:
                self._accumulate(runner, problem.dtype, lambda share: None)
                traces = self._traces(runner, noise)
        return traces

    @staticmethod
    def _taken(runner: Runner, key: Key) -> Array:
        total = runner.fetch(key)
        runner.drop([key])
        return total

    def _traces(self, runner: Runner, noise: NoiseTraces | None) -> Traces:
        problem, total = self._problem, self._taken(runner, self._key)
        if problem.derivatives.basis is None:
            traces = traces_of_kernel(self._columns, self._totals, self._entries, total)
        else:
            sums = FactorSums(*_unflattened(total, factor_shapes(problem)))
            traces = traces_of_factors(self._columns, sums)
        return traces if noise is None else with_noise(self._columns, traces, noise)


def traces_of_kernel(columns: GramColumns, totals: Totals, entries: Array, total: Array) -> Traces:
    """Sort the `total` of a Fisher kernel into blocks over the user's bandpowers."""
    q_mean = mean_of_q(columns, totals, total)
    if totals.window is None:
        return Traces(q_covariance(columns, totals, entries, total), [], q_mean)
    return Traces(*fisher_and_coupling(columns, totals, entries, total), q_mean)


def traces_of_factors(columns: GramColumns, sums: FactorSums) -> Traces:
    """Sort the `sums` of a basis into blocks over the user's bandpowers."""
    blocks, coupling = [], []
    for pairs, sources in user_blocks(columns):
        indices = columns.problem.index.of_pairs(pairs)
        blocks.append(Block(indices, sums.fisher[np.ix_(indices, indices)]))
        coupling.append(Coupling(sources, sums.coupling[np.ix_(indices, sources)]))
    return Traces(BlockDiagonal(blocks), coupling, np.array(sums.q_mean))


def with_noise(columns: GramColumns, traces: Traces, noise: NoiseTraces) -> Traces:
    """Add the rows of the free noise levels to the `traces` of the bandpowers."""
    problem, coupling = columns.problem, traces.coupling
    if not noise.coupling.shape[2]:  # the pass has no windows
        coupling = [
            Coupling(sources, np.zeros((len(pairs) * len(problem.bands), len(sources), 0)))
            for pairs, sources in user_blocks(columns)
        ]
    blocks = zip(traces.matrix.blocks, coupling, strict=True)
    return Traces(
        *with_noise_rows(problem, columns.user_groups, blocks, noise),
        np.append(traces.q_mean, noise.q_mean),
    )


def _unflattened(total: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = np.split(total, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def user_blocks(columns: GramColumns) -> Iterator[tuple[Array, Array]]:
    """Yield for each block of F its estimated pairs, and all its pairs as ascending `pair_index`."""
    problem, groups = columns.problem, columns.user_groups
    estimated = problem.index.spectra
    for g, h in blocks_of(groups, columns.wanted):
        sources = pair_index(block_pairs(problem.sky, groups[g], groups[h]), problem.sky.ncomp)
        yield np.flatnonzero(np.isin(estimated, sources)), np.sort(sources)


def _pair_mixing(components: Array, sources: Array) -> Array:
    """Return the linear map between spectra, with axes (solver's pair, user's pair), times the former's w.

    If the solver's fields are K times the user's, their spectra are K C_ell K^T. That is a linear map
    between pairs, and each side of the kernel's sums goes through it.
    """
    a, c = (side[sources] for side in np.triu_indices(len(components)))
    both = components[np.ix_(a, a)] * components[np.ix_(c, c)]
    both += components[np.ix_(a, c)] * components[np.ix_(c, a)]
    w = pair_factors(a, c)
    return np.asarray(w[:, None] * both * w)


def _tables(
    columns: GramColumns, totals: Totals, entries: Array, total: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each block's pairs, its sources, and its sums (pair, band, source, ell' or band)."""
    problem, sums = columns.problem, totals.split(total)[0]
    components = on_components(problem.sky, problem.mixing)
    estimated = problem.index.spectra
    first = 0 if totals.window is None else totals.window.start
    for pairs, sources in user_blocks(columns):
        chosen = np.flatnonzero(np.isin(entries[:, 0], sources))
        rows = np.searchsorted(sources, estimated[pairs])
        out = np.zeros((len(pairs), len(sums), len(sources), first + totals.nsecond))
        places = np.searchsorted(sources, entries[chosen]).T
        _transform(sums, chosen, places, _pair_mixing(components, sources), rows, out[..., first:])
        yield pairs, sources, out


def _transform(
    sums: Array, chosen: Array, places: Array, mix: Array, rows: Array, out: Array
) -> None:
    """Set out[:, band] to some `rows` of mix^T S mix, where S holds the `chosen` entries at `places`."""
    n, nsecond = len(mix), sums.shape[1]
    scaling = np.count_nonzero(mix) == n == np.count_nonzero(mix.diagonal())
    factor = np.outer(mix.diagonal()[rows], mix.diagonal())
    flat_places = places[0] * n + places[1]

    def one(part: tuple[slice, slice]) -> None:
        values = np.take(sums[part], chosen, axis=2)
        dense = np.zeros((*values.shape[:2], n * n))
        dense[..., flat_places] = values
        dense = dense.reshape(*values.shape[:2], n, n)
        mixed = dense[:, :, rows] * factor if scaling else mix[:, rows].T @ dense @ mix
        out[:, part[0], :, part[1]] = mixed.transpose(2, 0, 3, 1)

    across = min(nsecond, max(8, 2**17 // n**2))
    down = max(1, 2**17 // (across * n**2))
    parts = [
        (slice(band, band + down), slice(second, second + across))
        for band in range(0, len(sums), down)
        for second in range(0, nsecond, across)
    ]
    for_each(one, parts)


def _block(problem: Problem, pairs: Array, table: Array) -> Block:
    """Make a symmetric block from a `table` with axes (pair, band, pair, band)."""
    matrix = table.reshape(len(pairs) * table.shape[1], -1)
    matrix = matrix + matrix.T
    matrix /= 2
    return Block(problem.index.of_pairs(pairs), matrix)


def fisher_and_coupling(
    columns: GramColumns, totals: Totals, entries: Array, total: Array
) -> tuple[BlockDiagonal, list[Coupling]]:
    """Return F and R, from the total of a kernel that took M and has windows."""
    problem, blocks, coupling = columns.problem, [], []
    estimated = problem.index.spectra
    binning = band_matrix(problem.bands, problem.sky.ncolumn).T
    for pairs, sources, table in _tables(columns, totals, entries, total):
        places = np.searchsorted(sources, estimated[pairs])
        fisher = np.empty((len(pairs), len(problem.bands), len(pairs), len(problem.bands)))
        for out, rows in zip(fisher, table, strict=True):
            np.matmul(rows[:, places], binning, out=out)
        blocks.append(_block(problem, pairs, fisher))
        coupling.append(Coupling(sources, table.reshape(-1, *table.shape[2:])))
    return BlockDiagonal(blocks), coupling


def q_covariance(
    columns: GramColumns, totals: Totals, entries: Array, total: Array
) -> BlockDiagonal:
    """Return G, from the total of a kernel that took M C M and has no windows."""
    problem = columns.problem
    return BlockDiagonal(
        _block(problem, pairs, table[:, :, np.searchsorted(sources, problem.index.spectra[pairs])])
        for pairs, sources, table in _tables(columns, totals, entries, total)
    )


def mean_of_q(columns: GramColumns, totals: Totals, total: Array) -> Array:
    """Return tr(X P_A) / 2 for the matrix X that the kernel took."""
    problem = columns.problem
    sums = np.where(columns.column >= 0, totals.split(total)[1][:, columns.column], 0)
    components = on_components(problem.sky, problem.mixing)
    return by_amplitude(problem, components.T @ sums @ components)
