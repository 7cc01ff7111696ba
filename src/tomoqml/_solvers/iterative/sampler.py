"""One simulation or one probe, from its number and the seed alone. A sampler travels whole to any worker."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.amplitudes import AmplitudeIndex, as_matrices
from ..._qml.problem import Problem
from .draws import Draws
from .forms import ALONE, Forms
from .gridded import GriddedCovariance
from .probes import BandProbes
from .weights import IterativeWeights

#: The arrays that a job returns, by name.
Arrays = dict[str, Array]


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
        nell = bands.ell.stop
        by_ell = self.forms.by_multipole(weighted, ALONE, nell)
        q = self.forms.by_amplitude(self.index, by_ell, weighted, ALONE)[0]
        powers = as_matrices(bands.matrix(nell) @ by_ell[0].T, self.index.ncomp)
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
            "coupling": np.concatenate([coupling, self.forms.by_bump(vectors, pairs)], axis=2),
            "fisher": self.forms.by_amplitude(self.index, coupling, vectors, pairs),
        }
        if sandwiched:
            vectors = np.array(sandwiched)
            coupling = self.forms.by_multipole(vectors, pairs, self.index.bands.ell.stop)
            out["sandwich"] = self.forms.by_amplitude(self.index, coupling, vectors, pairs)
        return out | {"traces": np.array(traces), "steps": np.array(steps)}
