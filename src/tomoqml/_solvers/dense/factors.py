"""A pass in a basis of low-rank factors, where P_A = w (V_a^T V_c + V_c^T V_a) (the paper's section 3.3).

The factors take the place of the harmonics in H = Y M Y^T: on both sides for F, and on one for the
coupling R. They have no ring structure, so the matrix multiplies them like any maps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._qml.amplitudes import pair_factors
from ..._qml.problem import Problem
from ..._qml.sky import Sky
from ..._qml.small_scales import by_component
from ..._qml.statistics import Operator
from .kernel.gram import by_amplitude

# The vectors that meet the matrix together, or their harmonics, are about this many numbers.
_NUMBERS = 2**22
#: What one thread holds of them: a step's vectors, and their product with the matrix.
FACTOR_THREAD_BYTES = 2 * 8 * _NUMBERS


class FactorSums(NamedTuple):
    """One pass over a matrix gives these, for all amplitudes at once."""

    #: Axes (amplitude, amplitude).
    fisher: Array
    #: Axes (amplitude, all pairs, column).
    coupling: Array
    q_mean: Array


def factor_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """Return the shapes of the arrays of `FactorSums`."""
    size, sky = problem.index.nbandpower, problem.sky
    ncolumn = sky.ncolumn
    return [(size, size), (size, sky.ncomp * (sky.ncomp + 1) // 2, ncolumn), (size,)]


def factor_sums(
    times: Operator,
    problem: Problem,
    basis: list[list[Array]],
    windows: bool,
    done: Callable[[float], None],
) -> FactorSums:
    """Return the sums of a pass over the matrix that `times` applies.

    The coupling stays zero without `windows`.
    """
    sky, mixing = problem.sky, problem.mixing_of_values
    n, every = sky.ncomp, np.stack(np.triu_indices(sky.ncomp), axis=1)
    out = FactorSums(*(np.zeros(shape) for shape in factor_shapes(problem)))
    by_band = (len(problem.index.pairs), len(basis))
    fisher, coupling = (
        out.fisher.reshape(*by_band, *by_band),
        out.coupling.reshape(*by_band, len(every), -1),
    )
    trace = np.zeros((len(basis), n, n))
    step = max(1, _NUMBERS // (n * max(sky.size, 2 * n * (sky.last_harmonic + 1) ** 2)))
    for band, factors in enumerate(basis):
        for first in range(0, len(factors[0]), step):
            modes = slice(first, first + step)
            x = np.zeros((sky.size, len(factors[0][modes]), n))
            for a, field in enumerate(sky.field_of_component):
                x[sky.values[field], :, a] = factors[a][modes].T
            half = mixing.T @ times(mixing @ x.reshape(sky.size, -1))
            for other in range(band + 1):
                h = problem.derivatives.project(basis[other], half).reshape(n, -1, x.shape[1], n)
                fisher[:, band, :, other] += _entries(h, problem.index.pairs, problem.index.pairs)
                if other == band:
                    trace[band] += np.einsum("arrb->ab", h[:, modes])
            if windows:
                alm = sky.analyse(half, sky.last_harmonic)
                for ell in range(problem.deprojection.below, sky.last_harmonic + 1):
                    h = alm[:, ell, : 2 * ell + 2].reshape(n, -1, x.shape[1], n)
                    coupling[:, band, :, ell] += _entries(h, problem.index.pairs, every)
                for column, t in enumerate(_gaussian_sums(sky, half), sky.last_harmonic + 1):
                    coupling[:, band, :, column] += _between_pairs(t, problem.index.pairs, every)
        fisher[:, :band, :, band] = fisher[:, band, :, :band].transpose(1, 2, 0)
        done((band + 1) / len(basis))
    return out._replace(q_mean=by_amplitude(problem, trace))


def _entries(h: Array, first: Array, second: Array) -> Array:
    """Return F between two lists of pairs, from H with axes (second's component, mode, mode, first's)."""
    n = len(h)
    columns = h.transpose(3, 0, 1, 2).reshape(n * n, -1)
    return _between_pairs((columns @ columns.T).reshape(n, n, n, n), first, second)


def _gaussian_sums(sky: Sky, half: Array) -> Array:
    """Return the tensor T of `kernel.gram` for each Gaussian, from M V^T (value; row and component)."""
    n = sky.ncomp
    out = np.zeros((sky.ngaussian, n, n, n, n))
    if not sky.ngaussian:
        return out
    sides = [
        by_component(half[values].reshape(response.size, -1, n), response.spin)
        for values, response in zip(sky.values, sky.responses, strict=True)
    ]
    for b, d in np.ndindex(sky.nfield, sky.nfield):
        left, right = (
            side.reshape(len(side), side.shape[1], -1, n) for side in (sides[b], sides[d])
        )
        for t, covariance in zip(out, sky.gaussian_covariances(b, d), strict=False):
            spread = (covariance @ right.reshape(len(right), -1)).reshape(-1, *right.shape[1:])
            products = np.tensordot(left, spread, axes=([0, 1], [0, 1]))
            t[:, sky.components[b], :, sky.components[d]] = products.transpose(1, 0, 3, 2)
    return out


def _between_pairs(t: Array, first: Array, second: Array) -> Array:
    """Return F between two lists of pairs, from the tensor T[a, b, c, d] of `kernel.gram`."""
    (a, c), (b, d) = first.T[:, :, None], second.T
    return np.asarray(pair_factors(a, c) * pair_factors(b, d) * (t[a, b, c, d] + t[a, d, c, b]))
