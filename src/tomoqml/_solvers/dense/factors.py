"""FactorSums in a basis of low-rank factors: P_(ac, band) = V_a^T V_c, plus its transpose if a != c.

The factors take the place of the harmonics on one side of G, or on both. They have no ring
structure, so the matrix multiplies them like any maps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.mixing import on_values
from ..._qml.problem import Problem
from ..._runtime.tasks import Runner
from .assemble import by_pair
from .tiles import TiledMatrix


class FactorSums(NamedTuple):
    """What the Fisher kernel gives, over all pairs at once."""

    #: Axes (pair, band, pair, band).
    fisher: Array
    #: Axes (pair, band, all pairs, ell).
    response: Array
    #: Axes (pair, band).
    trace: Array


def shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The shapes of the arrays of `FactorSums`."""
    own, sky = (len(problem.pairs), len(problem.bands)), problem.sky
    return [(*own, *own), (*own, sky.ncomp * (sky.ncomp + 1) // 2, sky.lmax + 1), own]


def project(problem: Problem, factors: list[Array], x: Array) -> Array:
    """One band's factors times `x` (value, width), with axes (component, mode, width)."""
    own = [problem.sky.values[field] for field in problem.sky.field_of_component]
    return np.stack([factor @ x[values] for factor, values in zip(factors, own, strict=True)])


def moments(
    runner: Runner,
    problem: Problem,
    basis: list[list[Array]],
    matrix: TiledMatrix,
    windows: bool,
    done: Callable[[float], None],
) -> FactorSums:
    """The moments under `matrix`. The response stays zero without `windows`."""
    sky, mixing = problem.sky, on_values(problem.sky, problem.mixing)
    n, every = sky.ncomp, np.stack(np.triu_indices(sky.ncomp), axis=1)
    fisher, response, _ = (np.zeros(shape) for shape in shapes(problem))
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
                g = project(problem, basis[other], half).reshape(n, -1, x.shape[1], n)
                fisher[:, band, :, other] += _entries(g, problem.pairs, problem.pairs)
                if other == band:
                    trace[band] += np.einsum("arrb->ab", g[:, modes])
            if windows:
                alm = sky.analyse(half, sky.lmax)
                for ell in range(problem.deprojection.below, sky.lmax + 1):
                    g = alm[:, ell, : 2 * ell + 2].reshape(n, -1, x.shape[1], n)
                    response[:, band, :, ell] += _entries(g, problem.pairs, every)
        fisher[:, :band, :, band] = fisher[:, band, :, :band].transpose(1, 2, 0)
        done((band + 1) / len(basis))
    return FactorSums(fisher, response, by_pair(problem, trace))


def _entries(g: Array, first: Array, second: Array) -> Array:
    """F between two lists of pairs, from G with axes (second's component, mode, mode, first's)."""
    n = len(g)
    columns = g.transpose(3, 0, 1, 2).reshape(n * n, -1)
    t = (columns @ columns.T).reshape(n, n, n, n)
    (a, c), (b, d) = first.T[:, :, None], second.T
    return np.asarray(
        np.where(a == c, 0.5, 1) * np.where(b == d, 0.5, 1) * (t[a, b, c, d] + t[a, d, c, b])
    )
