"""From the Fisher kernel's totals, in the solver's fields, to blocks over the user's amplitudes.

If the solver's fields are K times the user's, their spectra are K C_ell K^T. That is a linear map
between pairs, and each side of the kernel's sums goes through it.
"""

from collections.abc import Iterator

import numpy as np

from ..._core.types import Array
from ..._qml.amplitudes import pair_factors, pair_index
from ..._qml.blocks import Block, BlockDiagonal
from ..._qml.mixing import on_components
from ..._qml.moments import Coupling
from ..._qml.problem import Problem
from ..._runtime.threads import for_each
from .gram import GramColumns, block_pairs, blocks_of
from .kernel_shapes import KernelShapes


def user_blocks(columns: GramColumns) -> Iterator[tuple[Array, Array]]:
    """Yield for each block of F its estimated pairs, and all its pairs as ascending `pair_index`."""
    problem, groups = columns.problem, columns.user_groups
    estimated = problem.index.spectra
    for g, h in blocks_of(groups, columns.wanted):
        sources = pair_index(block_pairs(problem.sky, groups[g], groups[h]), problem.sky.ncomp)
        yield np.flatnonzero(np.isin(estimated, sources)), np.sort(sources)


def _pair_mixing(components: Array, sources: Array) -> Array:
    """Return how the spectra mix, with axes (solver's pair, user's pair), times the former's w."""
    a, c = (side[sources] for side in np.triu_indices(len(components)))
    both = components[np.ix_(a, a)] * components[np.ix_(c, c)]
    both += components[np.ix_(a, c)] * components[np.ix_(c, a)]
    w = pair_factors(a, c)
    return np.asarray(w[:, None] * both * w)


def _tables(
    columns: GramColumns, shapes: KernelShapes, entries: Array, total: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each block's pairs, its sources, and its sums (pair, band, source, ell' or band)."""
    problem, sums = columns.problem, shapes.split(total)[0]
    components = on_components(problem.sky, problem.mixing)
    estimated = problem.index.spectra
    first = 0 if shapes.window is None else shapes.window.start
    for pairs, sources in user_blocks(columns):
        chosen = np.flatnonzero(np.isin(entries[:, 0], sources))
        rows = np.searchsorted(sources, estimated[pairs])
        out = np.zeros((len(pairs), len(sums), len(sources), first + shapes.nsecond))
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
    columns: GramColumns, shapes: KernelShapes, entries: Array, total: Array
) -> tuple[BlockDiagonal, list[Coupling]]:
    """Return F and R, from the total of a kernel that took M and has windows."""
    problem, blocks, coupling = columns.problem, [], []
    estimated = problem.index.spectra
    binning = problem.bands.matrix(problem.sky.last_harmonic + 1 + problem.sky.nbump).T
    for pairs, sources, table in _tables(columns, shapes, entries, total):
        places = np.searchsorted(sources, estimated[pairs])
        fisher = np.empty((len(pairs), len(problem.bands), len(pairs), len(problem.bands)))
        for out, rows in zip(fisher, table, strict=True):
            np.matmul(rows[:, places], binning, out=out)
        blocks.append(_block(problem, pairs, fisher))
        coupling.append(Coupling(sources, table.reshape(-1, *table.shape[2:])))
    return BlockDiagonal(blocks), coupling


def q_covariance(
    columns: GramColumns, shapes: KernelShapes, entries: Array, total: Array
) -> BlockDiagonal:
    """Return G, from the total of a kernel that took M C M and has no windows."""
    problem = columns.problem
    return BlockDiagonal(
        _block(problem, pairs, table[:, :, np.searchsorted(sources, problem.index.spectra[pairs])])
        for pairs, sources, table in _tables(columns, shapes, entries, total)
    )


def q_mean(columns: GramColumns, shapes: KernelShapes, total: Array) -> Array:
    """Return tr(X P_A) / 2 for the matrix X that the kernel took."""
    problem = columns.problem
    sums = np.where(columns.column >= 0, shapes.split(total)[1][:, columns.column], 0)
    components = on_components(problem.sky, problem.mixing)
    return by_amplitude(problem, components.T @ sums @ components)


def by_amplitude(problem: Problem, matrices: Array) -> Array:
    """Return w times the estimated entries of `matrices` (band, component, component), flat."""
    a, c = problem.index.pairs.T
    both = matrices[:, a, c] + matrices[:, c, a]
    return np.asarray((both * pair_factors(a, c) / 2).T.ravel())
