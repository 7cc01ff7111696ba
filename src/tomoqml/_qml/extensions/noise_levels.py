"""The traces of a free noise level, whose derivative P_E is one field's noise. The paper has none.

A trace is a sum over the columns e of the identity, and only those within the field count:

    tr(X P_E X P) = sum over e of u^T P v,        u = X P_E e,        v = X e.

So the two vectors of each column go through the transforms of any map, and their cross-power gives the
coupling to every spectrum and multipole at once. X is M for F and R, or M C M for G.
"""

from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._model.bins import band_matrix
from ..._runtime.threads import in_order
from ..amplitudes import pair_factors, pair_index
from ..blocks import Block, BlockDiagonal
from ..moments import Coupling
from ..problem import Problem
from ..sky import Groups, Sky
from ..small_scales import by_component
from ..statistics import Operator

# The columns that meet X together hold about this many numbers, and one thread takes this many of them.
_NUMBERS = 2**21
_COLUMNS = 64


class NoiseTraces(NamedTuple):
    """These are the rows of the noise levels. The first axis of each runs over them."""

    #: tr(X P_E X P_A) / 2, for every amplitude A.
    matrix: Array
    #: Axes (level, all pairs, column of R). Without windows the last axis is empty.
    coupling: Array
    #: tr(X P_E) / 2.
    q_mean: Array


def noise_shapes(problem: Problem, windows: bool) -> list[tuple[int, ...]]:
    """Return the shapes of the arrays of `NoiseTraces`."""
    sky, count = problem.sky, len(problem.derivatives.extras)
    ncolumn = sky.ncolumn if windows else 0
    return [(count, len(problem.index)), (count, len(problem.fiducial), ncolumn), (count,)]


def noise_bytes(problem: Problem, threads: int) -> int:
    """Count the most that `noise_traces` holds: copies of a batch, and each thread's transforms."""
    sky = problem.sky
    batch = sky.size * _batch(sky)
    harmonics = 2 * sky.ncomp * (sky.last_harmonic + 1) ** 2
    return int(8 * (9 * batch + threads * _columns(sky) * (4 * harmonics + 6 * sky.size)))


def _batch(sky: Sky) -> int:
    return int(np.clip(_NUMBERS // sky.size, 2 * _columns(sky), 8 * _COLUMNS))


def _columns(sky: Sky) -> int:
    return min(_COLUMNS, max(8, sky.vectors_per_transform(sky.last_harmonic)))


def noise_traces(
    problem: Problem, times: Operator, windows: bool, done: Callable[[float], None]
) -> NoiseTraces:
    """Return the traces with the matrix that `times` applies, and call `done` with the share finished."""
    sky, mixing, extras = problem.sky, problem.mixing_of_values, problem.derivatives.extras
    out = NoiseTraces(*(np.zeros(shape) for shape in noise_shapes(problem, windows)))
    own = [sky.values[field] for field in problem.derivatives.noisy_fields]
    total, finished, step = sum(values.stop - values.start for values in own), 0, _columns(sky)
    for level, (noise, values) in enumerate(zip(extras, own, strict=True)):
        for first in range(values.start, values.stop, _batch(sky)):
            unit = np.eye(sky.size, min(_batch(sky), values.stop - first), -first)
            spread = noise.times(sky, unit)
            u, v = (mixing.T @ times(mixing @ each) for each in (spread, unit))
            out.q_mean[level] += np.vdot(spread, v) / 2
            parts = (
                (u[:, i : i + step].copy(), v[:, i : i + step].copy())
                for i in range(0, u.shape[1], step)
            )
            for row, coupling in in_order(lambda both: _forms(problem, *both, windows), parts):
                out.matrix[level] += row
                out.coupling[level] += coupling
            finished += u.shape[1]
            done(finished / total)
    return out


def _forms(problem: Problem, u: Array, v: Array, windows: bool) -> tuple[Array, Array]:
    """Return the sum over columns of u^T P v / 2, for each amplitude and for each column of R."""
    sky, derivatives, nell = problem.sky, problem.derivatives, problem.bands.lmax + 1
    fields = [field for field, values in enumerate(sky.values) if v[values].any()]
    power = _cross_power(sky, fields, u, v, sky.last_harmonic if windows else nell - 1)
    power[..., : problem.deprojection.below] = 0
    if derivatives.basis is None:
        by_band = power[..., :nell] @ band_matrix(problem.bands, nell).T
    else:
        sides = ([derivatives.project(band, x) for x in (u, v)] for band in derivatives.basis)
        by_band = np.stack([np.einsum("amr,cmr->ac", *both) for both in sides], axis=2)
    levels = [np.vdot(u, noise.times(sky, v)) / 2 for noise in derivatives.extras]
    row = np.append(by_pair(by_band, *problem.index.pairs.T), levels)
    if not windows:
        return row, np.zeros((len(problem.fiducial), 0))
    power = np.concatenate([power, _gaussian_power(sky, fields, u, v)], axis=2)
    return row, by_pair(power, *np.triu_indices(sky.ncomp))


def by_pair(power: Array, a: Array, c: Array) -> Array:
    """Return u^T P v / 2 for some pairs, from the cross-`power` (component, component, column)."""
    return np.asarray((power[a, c] + power[c, a]) * pair_factors(a, c)[:, None] / 2)


def _cross_power(sky: Sky, fields: list[int], u: Array, v: Array, lmax: int) -> Array:
    """Return the sums over m and columns of (Y u)(Y v), with axes (component, component, ell).

    The vectors must be zero outside the `fields`.
    """
    left, right = (
        np.concatenate([sky.responses[f].analyse(x[sky.values[f]], lmax) for f in fields])
        for x in (u, v)
    )
    out, where = np.zeros((sky.ncomp, sky.ncomp, lmax + 1)), sky.components_of(fields)
    for ell in range(lmax + 1):
        first, second = (x[:, ell, : 2 * ell + 2].reshape(len(x), -1) for x in (left, right))
        out[where[:, None], where, ell] = first @ second.T
    return out


def _gaussian_power(sky: Sky, fields: list[int], u: Array, v: Array) -> Array:
    """Return the sums of u^T S_j v, with axes (component, component, Gaussian).

    Over all columns they are symmetric, so only half is computed.
    """
    out = np.zeros((sky.ncomp, sky.ncomp, sky.ngaussian))
    if not sky.ngaussian:
        return out
    left, right = (
        {f: by_component(x[sky.values[f], :, None], sky.responses[f].spin) for f in fields}
        for x in (u, v)
    )
    sharing: dict[tuple[int, int], list[int]] = {}
    for a, c in combinations_with_replacement(fields, 2):
        if matrices := sky.gaussian_covariances(a, c):
            sharing.setdefault((id(matrices), c), []).append(a)
    for (_, c), partners in sharing.items():
        rows = np.concatenate([left[a].reshape(-1, left[a].shape[2]).T for a in partners])
        first, second = sky.components_of(partners), sky.components[c]
        for gaussian, matrix in enumerate(sky.gaussian_covariances(partners[0], c)):
            spread = matrix @ right[c].reshape(len(right[c]), -1)
            power = rows @ spread.reshape(rows.shape[1], -1)
            out[second, first, gaussian], out[first, second, gaussian] = power.T, power
    return out


def with_noise_rows(
    problem: Problem,
    groups: Groups,
    blocks: Iterable[tuple[Block, Coupling]],
    traces: NoiseTraces,
) -> tuple[BlockDiagonal, list[Coupling]]:
    """Add the noise levels to the `blocks` of the bandpowers, for a matrix that links the user's `groups`.

    A level couples only to the spectra within its field's group, which may have no block yet.
    """
    sky, first, out = problem.sky, problem.index.nbandpower, list(blocks)
    for group in groups:
        levels = np.flatnonzero(np.isin(problem.derivatives.noisy_fields, group))
        if not levels.size:
            continue
        within = list(combinations_with_replacement(sky.components_of(group), 2))
        sources = np.sort(pair_index(np.array(within), sky.ncomp))
        rows = traces.coupling[np.ix_(levels, sources)]
        place = next((i for i, (_, old) in enumerate(out) if sources[0] in old.sources), len(out))
        if place == len(out):
            out.append((Block(levels[:0], np.zeros((0, 0))), Coupling(sources, rows[:0])))
        block, coupling = out[place]
        indices, size = np.append(block.indices, first + levels), len(block.indices)
        border = traces.matrix[np.ix_(levels, indices)]
        matrix = np.pad(block.matrix, (0, levels.size))
        matrix[size:], matrix[:size, size:] = border, border[:, :size].T
        matrix[size:, size:] = (border[:, size:] + border[:, size:].T) / 2
        out[place] = Block(indices, matrix), Coupling(sources, np.vstack([coupling.matrix, rows]))
    return BlockDiagonal(block for block, _ in out), [coupling for _, coupling in out]
