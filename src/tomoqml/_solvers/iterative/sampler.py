"""What one simulation or one probe gives, from its number and the seed alone.

Both apply M to some random vectors. From the results x_a, `Forms` takes for every derivative P of the covariance

    w (x_a^T P x_c),        with w = 1/2 if a = c, and else 1.

For one vector that is its q. For the vectors M Y_a^T z of one probe z in several components a, its mean
is the row of R and F that belongs to the pair (a, c). So one solve for each component serves all pairs.

A `Sampler` holds all that this needs, and can be sent to any worker.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, islice
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._geometry.ring_grid import zero_coefficients
from ..._model.bins import band_matrix
from ..._qml.amplitudes import AmplitudeIndex, as_matrices, pair_factors
from ..._qml.gridded import Draws, GriddedCovariance
from ..._qml.problem import Problem
from ..._qml.sky import GriddedSky
from ..._qml.small_scales import by_component
from .conjugate_gradients import IterativeWeights
from .probes import BandProbes

# The products of the multipoles that are taken together hold about this many numbers.
_NUMBERS = 2**18
#: These are the `pairs` of a single vector.
ALONE = np.zeros((1, 2), int)

#: The arrays that a job returns, by name.
Arrays = dict[str, Array]


@dataclass(frozen=True)
class Forms:
    """Computes the bilinear forms w x_a^T P x_c. All `vectors` have axes (vector, value), in the user's fields."""

    sky: GriddedSky
    #: Axes (all pairs, ell): the product of two beams, which is zero where multipoles are deprojected.
    beams: Array
    #: For two fields in order, the covariance of each Gaussian of their small-scale power.
    gaussians: dict[tuple[int, int], list[sparse.csr_array]]
    ngaussian: int
    #: The derivative by each free noise level.
    noises: list[GriddedCovariance]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the forms of a problem."""
        sky, fields = problem.sky, range(problem.sky.nfield)
        beams = sky.through_beams(np.ones((sky.ncomp, sky.ncomp, sky.last_harmonic + 1)))
        beams[..., : problem.deprojection.below] = 0
        pairs = combinations_with_replacement(fields, 2)
        gaussians = {pair: found for pair in pairs if (found := sky.gaussian_covariances(*pair))}
        noises = [GriddedCovariance.of(each, sky, fields) for each in problem.derivatives.extras]
        return cls(
            sky.gridded(fields),
            beams[np.triu_indices(sky.ncomp)],
            gaussians,
            sky.ngaussian,
            noises,
        )

    def by_multipole(self, vectors: Array, pairs: Array, nell: int, threads: int = 1) -> Array:
        """Return the forms of some `pairs` of vectors, with axes (pair, spectrum, ell)."""
        alm = zero_coefficients(len(vectors) * self.sky.ncomp, nell - 1)
        for x, own in zip(vectors, np.split(alm, len(vectors)), strict=True):
            self.sky.analyse(x, nell - 1, threads, out=own)
        # Every other m stands for two real harmonics, each of which has twice its square.
        alm[..., 0] *= np.sqrt(0.5)
        out, step = (
            np.empty((len(pairs), len(self.beams), nell)),
            max(1, min(64, _NUMBERS // len(alm) ** 2)),
        )
        for first in range(0, nell, step):
            stop = min(first + step, nell)
            some = alm.view(float)[:, first:stop, : 2 * stop].swapaxes(0, 1)
            out[..., first:stop] = self._by_pair(2 * (some @ some.mT), pairs)
        out *= self.beams[:, :nell]
        return out

    def by_gaussian(self, vectors: Array, pairs: Array) -> Array:
        """Return the forms with each Gaussian's covariance S_j, with axes (pair, spectrum, Gaussian)."""
        sky, count = self.sky, len(vectors)
        products = np.zeros((self.ngaussian, count, sky.ncomp, count, sky.ncomp))
        for (a, c), matrices in self.gaussians.items():
            left, right = (
                by_component(vectors.T[sky.values[f], :, None], sky.grids[f].spin) for f in (a, c)
            )
            first, second = sky.components[a], sky.components[c]
            for of_gaussian, matrix in zip(products, matrices, strict=False):
                spread = (matrix @ right.reshape(len(right), -1)).reshape(-1, *right.shape[1:])
                of_gaussian[:, first, :, second] = block = np.tensordot(left, spread, (0, 0))
                of_gaussian[:, second, :, first] = block.transpose(2, 3, 0, 1)
        return self._by_pair(products.reshape(self.ngaussian, *(count * sky.ncomp,) * 2), pairs)

    def by_amplitude(
        self, index: AmplitudeIndex, by_ell: Array, vectors: Array, pairs: Array
    ) -> Array:
        """Return the forms with each P_A, with axes (pair, amplitude), given those `by_ell`."""
        by_band = by_ell[:, index.spectra] @ band_matrix(index.bands, by_ell.shape[2]).T
        a, c = pairs.T
        levels = [
            pair_factors(a, c) * np.array([vectors @ noise.times(x) for x in vectors])[a, c]
            for noise in self.noises
        ]
        return np.column_stack([by_band.reshape(len(pairs), -1), *levels])

    def _by_pair(self, products: Array, pairs: Array) -> Array:
        """Pick from `products`, whose last two axes each run over the vectors and then the components."""
        (a, c), (i, j) = pairs.T[..., None], np.triu_indices(self.sky.ncomp)
        rows, columns = a * self.sky.ncomp, c * self.sky.ncomp
        both = products[:, rows + i, columns + j] + products[:, rows + j, columns + i]
        return np.asarray(both * pair_factors(a, c) * pair_factors(i, j)).transpose(1, 2, 0)


class Simulation(NamedTuple):
    """A simulation gives `steps`, and `statistics` with one row for each stage.

    A row holds q, then band by band the traces that `Probe` also gives, then d^T M d and d^T M C M d.
    """

    number: int
    #: The statistics are taken after each of these numbers of steps.
    stages: tuple[int, ...]
    tolerance: float
    #: Whether the solve goes on until it meets the tolerance, which makes one more stage.
    is_finished: bool


class Probe(NamedTuple):
    """A probe gives `steps`, the `traces` z^T Y M C M Y^T z of its solves, and its rows of R, F and any G.

    Those are `coupling`, `fisher` and `sandwich`. Their first axis runs over the pairs of solves.
    """

    #: The place of its band. The free noise levels count on from the bands, and have one row each.
    stratum: int
    number: int
    tolerance: float


@dataclass(frozen=True)
class Sampler:
    """Holds all that the jobs of one problem share."""

    index: AmplitudeIndex
    seed: int
    weights: IterativeWeights
    forms: Forms
    #: This takes the user's vectors to the solver's.
    mixing: sparse.csr_array
    #: C, if M is not its inverse.
    truth: GriddedCovariance | None
    maps: Draws
    bands: list[BandProbes]
    noises: list[Draws]

    @classmethod
    def of(cls, problem: Problem, weights: IterativeWeights) -> Self:
        """Return the sampler of a problem."""
        sky = problem.sky
        truth = None
        if problem.weighting is not None:
            truth = GriddedCovariance.of(problem.truth, sky, range(sky.nfield))
        return cls(
            problem.index,
            problem.seed,
            weights,
            Forms.of(problem),
            problem.mixing_of_values,
            truth,
            Draws.of(problem.truth, sky),
            BandProbes.of_each_band(problem),
            [Draws.of(noise, sky) for noise in problem.derivatives.extras],
        )

    def __call__(self, job: Simulation | Probe) -> Arrays:
        """Do one job."""
        if isinstance(job, Simulation):
            return self._simulate(job)
        return self._probe_band(job) if job.stratum < len(self.bands) else self._probe_noise(job)

    def _rng(self, *place: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=place))

    def _simulate(self, job: Simulation) -> Arrays:
        total, steps = np.zeros((len(job.stages) + job.is_finished, 1)), 0
        for sign, d in self.maps.draw(self._rng(0, job.is_finished, job.number)):
            rows, x, step = [], np.zeros(d.size), 0
            most = None if job.is_finished else job.stages[-1]
            for step, so_far in enumerate(islice(self.weights.approach(d, job.tolerance), most), 1):
                if step in job.stages:
                    rows.append(self._statistics(d, so_far()))
            if len(rows) < len(total):
                rows += [self._statistics(d, so_far() if step else x)] * (len(total) - len(rows))
            total, steps = total + sign * np.array(rows), steps + step
        return {"statistics": total, "steps": np.array(steps)}

    def _statistics(self, d: Array, x: Array) -> Array:
        bands, weighted = self.index.bands, (self.mixing.T @ x)[None]
        nell = bands.lmax + 1
        by_ell = self.forms.by_multipole(weighted, ALONE, nell)
        q = self.forms.by_amplitude(self.index, by_ell, weighted, ALONE)[0]
        powers = as_matrices(band_matrix(bands, nell) @ by_ell[0].T, self.index.ncomp)
        powers *= 1 + np.eye(self.index.ncomp)
        traces = [
            np.sum(
                band.whitening @ power[np.ix_(band.components, band.components)] * band.whitening,
                axis=1,
            )
            for band, power in zip(self.bands, powers, strict=True)
        ]
        chi2 = d @ x
        return np.hstack(
            [q, *traces, chi2, chi2 if self.truth is None else x @ self.truth.times(x)]
        )

    def _probe_band(self, job: Probe) -> Arrays:
        band = self.bands[job.stratum]
        vectors = band.vectors(self.forms.sky, self._rng(1, band.first), job.number)
        return self._rows(vectors, band.pairs, job.tolerance)

    def _probe_noise(self, job: Probe) -> Arrays:
        level = job.stratum - len(self.bands)
        parts = [
            (sign, self._rows(vector[None], ALONE, job.tolerance))
            for sign, vector in self.noises[level].draw(self._rng(2, level, job.number))
        ]
        total = {
            name: np.sum([sign * part[name] for sign, part in parts], axis=0)
            for name in parts[0][1]
        }
        return total | {"steps": np.sum([part["steps"] for _, part in parts])}

    def _rows(self, vectors: Array, pairs: Array, tolerance: float) -> Arrays:
        """Weigh some `vectors` in place, and return what a probe gives for some `pairs` of them."""
        traces, steps, sandwiched = [], 0, []
        for vector in vectors:
            b = self.mixing @ vector
            x, count = self.weights.solve(b, tolerance)
            if self.truth is not None:
                b = self.truth.times(x)
                again, more = self.weights.solve(b, tolerance)
                sandwiched.append(self.mixing.T @ again)
                count += more + 1
            vector[...] = self.mixing.T @ x
            traces.append(b @ x)
            steps += count
        coupling = self.forms.by_multipole(vectors, pairs, self.forms.beams.shape[1])
        out = {
            "coupling": np.concatenate([coupling, self.forms.by_gaussian(vectors, pairs)], axis=2),
            "fisher": self.forms.by_amplitude(self.index, coupling, vectors, pairs),
        }
        if sandwiched:
            vectors = np.array(sandwiched)
            coupling = self.forms.by_multipole(vectors, pairs, self.index.bands.lmax + 1)
            out["sandwich"] = self.forms.by_amplitude(self.index, coupling, vectors, pairs)
        return out | {"traces": np.array(traces), "steps": np.array(steps)}
