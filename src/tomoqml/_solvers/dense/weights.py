"""Maps through the weights, to the quadratic statistics q and the goodness of fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.mixing import on_values
from ..._qml.problem import Problem
from ..._qml.sky import Sky
from ..._runtime.tasks import Key, Runner, Task
from ..._runtime.threads import serial_blas
from .factors import project
from .tiles import TiledMatrix


class Statistics(NamedTuple):
    """Of some realisations."""

    #: Axes (realisation, pair, band).
    q: Array
    #: Each field's part of d^T M d, with axes (realisation, field).
    chi2: Array
    #: In single precision, how much `q` moved when M d was refined in double; else None.
    correction: Array | None


def realisations_per_batch(size: int) -> int:
    """How many data vectors of `size` values meet the tiles at once."""
    return max(2**20 // size, min(size // 256, 64), 1)


@dataclass(frozen=True)
class Filter:
    """The matrix M of a problem, wherever its tiles are."""

    problem: Problem
    matrix: TiledMatrix
    runner: Runner

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        return on_values(self.problem.sky, self.problem.mixing)

    def times(self, x: Array) -> Array:
        """M x, in the engine's fields."""
        return self.matrix.times(self.runner, x)

    def refined(self, x: Array, product: Array) -> Array:
        """Improve a `product` M x by one step against the exact covariance, as M C M = M."""
        problem, remove = self.problem, self.problem.deprojection.remove
        product = remove(product)
        return product + remove(
            self.times(remove(x - problem.inverted.times(problem.sky, product)))
        )

    def statistics(self, data: Array) -> Statistics:
        """For data vectors with axes (value, realisation), in the user's fields."""
        problem, single = self.problem, self.problem.dtype == "float32"
        with serial_blas():
            d = problem.deprojection.remove(self._mixing @ data)
            rough = self.times(d)
            x = self.refined(d, rough) if single else rough
            q = self._powers(x)
            chi2 = np.stack([np.einsum("vr,vr->r", d[v], x[v]) for v in problem.sky.values], axis=1)
            return Statistics(q, chi2, q - self._powers(rough) if single else None)

    def _powers(self, x: Array) -> Array:
        problem = self.problem
        x = self._mixing.T @ x
        a, c = problem.pairs.T
        if problem.basis is None:
            sums = np.concatenate(list(self.runner.stream(self._power_tasks(x))))
        else:
            amplitudes = (project(problem, factors, x) for factors in problem.basis)
            sums = np.stack([np.einsum("amr,cmr->rac", y, y)[:, a, c] for y in amplitudes], axis=2)
        return np.asarray(sums * np.where(a == c, 0.5, 1.0)[:, None])

    def _power_tasks(self, x: Array) -> Iterator[Task]:
        problem, nell = self.problem, self.problem.bands.ell.stop
        step, binning = problem.sky.vectors_per_transform(nell), problem.bands.matrix(nell)
        for first in range(0, x.shape[1], step):
            part = np.ascontiguousarray(x[:, first : first + step])
            arguments = (problem.sky, part, problem.pairs, binning)
            yield Task(Key("powers", 0, first // step), _band_sums, arguments)


def _band_sums(sky: Sky, x: Array, pairs: Array, binning: Array) -> Array:
    """The sums over each band of (Y x)_a (Y x)_c, with axes (realisation, pair, band)."""
    alm = sky.analyse(x, binning.shape[1] - 1)
    sums = np.stack([np.einsum("lmr,lmr->rl", alm[a], alm[c]) for a, c in pairs], axis=1)
    return np.asarray(sums @ binning.T)


def rounding_error(weights: Filter, spread: TiledMatrix | None = None) -> Array:
    """A measured bound on what rounding in M, or in `spread` = M C M, does to q, in its sigmas.

    Random vectors go through the tiles and through the exact operator. The relative difference in
    a band bounds that of the band's trace, which is sqrt(modes) times the scatter of q at most.
    """
    problem, sky = weights.problem, weights.problem.sky
    z = problem.deprojection.remove(np.random.default_rng(0).standard_normal((sky.size, 2)))
    rough = weights.times(z)
    exact = weights.refined(z, rough)
    if spread is not None:
        y = problem.deprojection.remove(problem.truth.times(sky, exact))
        rough, exact = spread.times(weights.runner, z), weights.refined(y, weights.times(y))

    nell = problem.bands.ell.stop
    in_band = (problem.bands.matrix(nell) > 0).T
    power = (sky.bare.analyse(np.hstack([exact, rough - exact]), nell - 1) ** 2).sum(axis=2)
    size, error = (power[..., part].sum(axis=2) @ in_band for part in (slice(2), slice(2, 4)))
    modes = (2 * np.arange(nell) + 1) @ in_band
    ratio = np.divide(error, size, out=np.zeros_like(size), where=size > 0)
    return np.sqrt([(ratio * modes).max()])
