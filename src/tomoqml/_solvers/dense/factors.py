"""FactorSums in a basis of low-rank factors: P_(ac, band) = V_a^T V_c, plus its transpose if a != c.

The factors take the place of the harmonics on one side of G, or on both. They have no ring
structure, so the matrix multiplies them like any maps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.amplitudes import pair_factors
from ..._qml.problem import Problem
from ..._runtime.tasks import Runner
from .assemble import by_amplitude
from .tiles import TiledMatrix


class FactorSums(NamedTuple):
    """One pass over a matrix gives these, for all amplitudes at once."""

    #: Axes (amplitude, amplitude).
    fisher: Array
    #: Axes (amplitude, all pairs, ell).
    coupling: Array
    q_mean: Array


def factor_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The shapes of the arrays of `FactorSums`."""
    size, sky = len(problem.index), problem.sky
    return [(size, size), (size, sky.ncomp * (sky.ncomp + 1) // 2, sky.lmax + 1), (size,)]


def factor_sums(
    runner: Runner,
    problem: Problem,
    basis: list[list[Array]],
    matrix: TiledMatrix,
    windows: bool,
    done: Callable[[float], None],
) -> FactorSums:
    """The moments under `matrix`. The response stays zero without `windows`."""
    sky, mixing = problem.sky, problem.mixing_of_values
    n, every = sky.ncomp, np.stack(np.triu_indices(sky.ncomp), axis=1)
    out = FactorSums(*(np.zeros(shape) for shape in factor_shapes(problem)))
    by_band = (len(problem.index.pairs), len(basis))
    fisher, coupling = (
        out.fisher.reshape(*by_band, *by_band),
        out.coupling.reshape(*by_band, len(every), -1),
    )
    trace = np.zeros((len(basis), n, n))
    step = max(1, 2**22 // (n * max(sky.size, 2 * n * (sky.lmax + 1) ** 2)))
    for band, factors in enumerate(basis):
        for first in range(0, len(factors[0]), step):
            modes = slice(first, first + step)
            x = np.zeros((sky.size, len(factors[0][modes]), n))
            for a, field in enumerate(sky.field_of_component):
                x[sky.values[field], :, a] = factors[a][modes].T
            half = mixing.T @ matrix.times(runner, mixing @ x.reshape(sky.size, -1))
            for other in range(band + 1):
                g = problem.derivatives.project(basis[other], half).reshape(n, -1, x.shape[1], n)
                fisher[:, band, :, other] += _entries(g, problem.index.pairs, problem.index.pairs)
                if other == band:
                    trace[band] += np.einsum("arrb->ab", g[:, modes])
            if windows:
                alm = sky.analyse(half, sky.lmax)
                for ell in range(problem.deprojection.below, sky.lmax + 1):
                    g = alm[:, ell, : 2 * ell + 2].reshape(n, -1, x.shape[1], n)
                    coupling[:, band, :, ell] += _entries(g, problem.index.pairs, every)
        fisher[:, :band, :, band] = fisher[:, band, :, :band].transpose(1, 2, 0)
        done((band + 1) / len(basis))
    return out._replace(q_mean=by_amplitude(problem, trace))


def _entries(g: Array, first: Array, second: Array) -> Array:
    """F between two lists of pairs, from G with axes (second's component, mode, mode, first's)."""
    n = len(g)
    columns = g.transpose(3, 0, 1, 2).reshape(n * n, -1)
    t = (columns @ columns.T).reshape(n, n, n, n)
    (a, c), (b, d) = first.T[:, :, None], second.T
    return np.asarray(pair_factors(a, c) * pair_factors(b, d) * (t[a, b, c, d] + t[a, d, c, b]))
