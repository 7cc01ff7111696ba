"""Rounds of simulations and probes, until their measured scatter is within the accuracy.

What a round asks for depends only on the samples before it, and each sample only on its number and the
seed. So the answer is the same however the work is spread, stopped and resumed.

The errors of F multiply how far the estimates lie from the fiducial. So for maps that lie far off, the
rounds go on from where the build ended, until the accuracy holds for those maps.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from ..._core.types import Array
from ..._qml.blocks import symmetric
from ..._qml.failures import TooFarError, UnresolvedError
from ..._qml.moments import Moments
from ..._qml.problem import Problem
from ..._qml.statistics import SLACK, Quality, Scatter
from ..._runtime.sweep import NotPositiveDefiniteError
from ..._runtime.tasks import Keep
from . import schedule
from .probes import BandProbes
from .sampler import Arrays, Probe, Simulation
from .scatter import Filters, Variances, pooled_variance, variances_of
from .schedule import LEAST_SIMULATIONS, OVERHEAD, STAGES
from .tally import Tally

# A round multiplies the samples of a kind by this at most, as a few tell little of how many are needed.
_GROWTH = 4
# F counts as unresolved if it needs more probes than the first number times `plain_counts`, plus the second.
_PATIENCE, _ANYWAY = 20, 3000
# Probes are solved again if their tolerance is this many times looser than the conditioning of F needs.
_AMPLIFIED = 2.0
_LEAST_TOLERANCE = 1e-7
# That tolerance suits estimates within this many sigmas of the fiducial.
_NEAR = 5.0

#: Computes some samples, and hands over each result in their order; see `Runner.map`.
RunJobs = Callable[[Sequence[Simulation | Probe], Keep], None]


class Sampling:
    """Takes the traces of one problem, and keeps the samples."""

    def __init__(self, problem: Problem, bands: list[BandProbes]) -> None:
        self._problem = problem
        self._tally, self._most = Tally(problem, bands), schedule.populations(problem)
        self._tolerance, self._stages = schedule.probe_tolerance(problem), STAGES
        #: The steps of each finished simulation, and of each that stopped early.
        self._steps: tuple[list[int], list[int]] = [], []
        self._share = 0.0
        self._plain = np.minimum(schedule.plain_counts(problem), self._most).sum()

    def copy(self) -> "Sampling":
        """Return a sampling that goes on from this one, and leaves it as it is."""
        out = copy.copy(self)
        out._tally, out._steps = self._tally.copy(), copy.deepcopy(self._steps)
        return out

    def suits(self, departures: Array) -> bool:
        """Return whether the samples so far keep the accuracy for maps with some `departures`."""
        moments, binned = self._tally.moments()
        filters = Filters(self._problem, moments)
        of_estimates, _ = self._scatter(variances_of(self._tally, filters, binned, departures))
        return bool(
            self._tolerance <= _AMPLIFIED * self._needed_tolerance(_gain(filters, departures))
            and of_estimates[: filters.count].max() <= SLACK * self._problem.accuracy
        )

    def run(
        self,
        run_jobs: RunJobs,
        done: Callable[[float], None],
        departures: Array | None = None,
        most_probes: float = np.inf,
    ) -> tuple[Moments, Quality]:
        """Return the moments, whose G includes the scatter, and how large that is.

        Args:
            run_jobs: Runs the samples.
            done: Is called with the share of the work that is finished.
            departures: Axes (realisation, amplitude): how far the estimates for which the accuracy must
                hold lie from the fiducial. By default they follow it.
            most_probes: Departures that need more raise `TooFarError`.
        """
        problem, tally, self._share = self._problem, self._tally, 0.0
        usual = 0 if tally.stopped else max(LEAST_SIMULATIONS, round(problem.accuracy**-2))
        wanted = np.append(schedule.first_counts(problem), [LEAST_SIMULATIONS, 0])
        wanted = np.maximum(wanted, self._counts)
        while True:
            self._take(run_jobs, done, wanted, usual)
            moments, binned = tally.moments()
            try:
                filters = Filters(problem, moments)
            except NotPositiveDefiniteError:
                wanted = self._after_singular()
                continue
            wanted = counts = self._counts
            if self._tighten(_gain(filters, departures)):
                continue
            if not tally.stopped:
                self._choose_stage(filters)
                wanted[-1] = max(LEAST_SIMULATIONS, usual // 4)
                continue
            variances = variances_of(tally, filters, binned, departures)
            wanted = self._needed(variances, filters)
            if np.array_equal(wanted, counts):
                done(1.0)
                return self._with_scatter(moments, filters, variances)
            usual = 0
            if (probes := int(wanted[:-2].sum())) > most_probes:
                raise TooFarError(probes)
            is_hopeless = departures is None and probes > _PATIENCE * self._plain + _ANYWAY
            if is_hopeless and counts[:-2].sum() >= self._plain:
                raise UnresolvedError(probes)

    @property
    def _counts(self) -> Array:
        """These count the probes of each stratum, the finished simulations, and those that stopped early."""
        tally = self._tally
        return np.array(
            [*(len(each.probes) for each in tally.strata), len(tally.finished), len(tally.stopped)]
        )

    @property
    def _costs(self) -> Array:
        """These are the steps that one sample of each of those kinds takes, as far as is known."""
        solves = np.unique(self._problem.index.pairs).size
        full = np.mean(self._steps[0] or schedule.USUAL_STEPS)
        probes = [
            each.all_of("steps").mean() + solves * OVERHEAD
            if each.probes
            else solves * (full / 4 + OVERHEAD)
            for each in self._tally.strata
        ]
        return np.array(
            [*probes, full + 2 * OVERHEAD, np.mean(self._steps[1] or full / 4) + OVERHEAD]
        )

    def _take(
        self, run_jobs: RunJobs, done: Callable[[float], None], wanted: Array, usual: int
    ) -> None:
        """Do one round towards some `wanted` counts. At least the `usual` simulations are yet to be expected."""
        counts, tolerance = self._counts, schedule.simulation_tolerance(self._problem)
        stops = np.where(counts > 0, np.minimum(wanted, _GROWTH * counts), wanted)
        numbers = list(map(range, counts, stops))
        jobs: list[Simulation | Probe] = [
            *(Simulation(number, self._stages, tolerance, True) for number in numbers[-2]),
            *(
                Probe(place, n, self._tolerance)
                for place, own in enumerate(numbers[:-2])
                for n in own
            ),
            *(Simulation(number, self._stages, tolerance, False) for number in numbers[-1]),
        ]
        planned, costs = np.append(wanted[:-1], max(wanted[-1], usual)), self._costs
        # Something is kept back for the rounds that may follow.
        per_step = (1 - self._share) / ((planned - counts) @ costs + 0.05 * planned @ costs)

        def keep(job: Simulation | Probe, arrays: Arrays) -> None:
            if isinstance(job, Probe):
                kind = job.stratum
                self._tally.add_probe(kind, arrays)
            elif job.is_finished:
                kind = -2
                self._tally.finished.append(arrays["statistics"])
                self._steps[0].append(int(arrays["steps"]))
            else:
                kind = -1
                self._tally.stopped.append(arrays["statistics"][0])
                self._steps[1].append(int(arrays["steps"]))
            self._share += per_step * costs[kind]
            done(self._share)

        run_jobs(jobs, keep)

    def _after_singular(self) -> Array:
        """Return the counts that may make F positive definite, unless enough has been tried."""
        counts = self._counts
        if np.all(counts[:-2] == self._most) and self._tighten(np.inf):
            return counts
        if np.all(counts[:-2] == self._most) or counts[:-2].sum() > self._plain + _ANYWAY / 10:
            raise UnresolvedError(None)
        counts[:-2] = np.minimum(_GROWTH * counts[:-2], self._most)
        return counts

    def _needed_tolerance(self, amplification: float) -> float:
        return max(schedule.probe_tolerance(self._problem) / amplification, _LEAST_TOLERANCE)

    def _tighten(self, amplification: float) -> bool:
        """Forget the probes if their tolerance is too loose for an `amplification`, and say whether it was."""
        needed = self._needed_tolerance(amplification)
        if self._tolerance <= _AMPLIFIED * needed:
            return False
        # Powers of two let a resumed job find its probes again, even if its rounding differs.
        self._tolerance = 2.0 ** np.floor(np.log2(needed))
        self._tally.forget_probes()
        return True

    def _choose_stage(self, filters: Filters) -> None:
        """Decide after how many steps simulations stop, from those that were finished."""
        tally = self._tally
        q = np.array(tally.finished)[..., : len(self._problem.index)]
        changes = (q[:, :-1] - q[:, -1:]) @ filters.in_sigmas[: filters.count].T
        variances = np.array([pooled_variance(each).max() for each in changes.swapaxes(0, 1)])
        steps = float(np.mean(self._steps[0]))
        best = schedule.best_stage(
            schedule.caution(len(q)) * variances, steps, self._problem.accuracy
        )
        self._stages = (STAGES[best],)
        tally.finished = [each[[best, -1]] for each in tally.finished]

    def _needed(self, variances: Variances, filters: Filters) -> Array:
        """Return the counts that the measured variances ask for."""
        counts, accuracy, index = self._counts, self._problem.accuracy, filters.final.index
        shares = np.array([each.variance_share or np.inf for each in self._tally.strata])
        probes = variances.probes.copy()
        # A bandpower's error is mostly that of its own band's probes. Those may be only two, so their
        # variance is taken to be no lower than both neighbours'.
        places, bands = index.bandpowers(np.arange(len(index))), np.arange(len(index.bands))
        strata = self._problem.nbuffer + bands
        own = probes[strata, :, places]
        probes[strata, :, places] = np.maximum(own, scipy.ndimage.median_filter(own, (1, 3, 1)))
        # More probes also lean less on the simulations' traces. That part is known well, and needs no caution.
        probes += variances.controls / (shares * schedule.caution(counts[:-2]))[:, None, None]
        allowed = np.array([[accuracy], [schedule.ERROR_SHARE * accuracy]]) ** 2
        table = (np.concatenate([probes, variances.simulations]) / allowed)[..., : filters.count]
        most = np.append(self._most, [np.inf, np.inf])
        return schedule.counts_needed(table.reshape(len(table), -1), counts, most, self._costs)

    def _scatter(self, variances: Variances) -> Array:
        """Return the rms of each estimate in its sigmas, and of each error bar as a share of itself."""
        shares = 1 / self._counts - 1 / np.append(self._most, [np.inf, np.inf])
        total = np.tensordot(shares, np.concatenate([variances.probes, variances.simulations]), 1)
        return np.asarray(np.sqrt(total + variances.controls.sum(axis=0)))

    def _with_scatter(
        self, moments: Moments, filters: Filters, variances: Variances
    ) -> tuple[Moments, Quality]:
        counts, index = self._counts, filters.final.index
        of_estimates, _ = rms = self._scatter(variances)
        added = filters.as_q_covariance(np.outer(of_estimates, of_estimates) * filters.covariance)
        covariance = symmetric((moments.q_covariance or moments.fisher).blocks[0].matrix + added)
        bandpowers, errors = (
            [float(f"{worst:.3g}") for worst in each.max(axis=0)] for each in index.bandpowers(rms)
        )
        scatter = Scatter(
            index.bands.edges.tolist(),
            bandpowers,
            errors,
            int(counts[:-2].sum()),
            int(counts[-2:].sum()),
            float(self._tolerance),
        )
        dof, half_variance = self._tally.statistics[-2:]
        if self._problem.weighting is None:
            dof = half_variance = self._problem.deprojection.degrees_of_freedom.sum()
        quality = Quality(float(dof), float(half_variance), 0.0, scatter)
        return replace(moments, q_covariance=covariance), quality


def _gain(filters: Filters, departures: Array | None) -> float:
    """Return the factor by which probes must be solved more closely than usual. F errs by its square."""
    farthest = 0 if departures is None else filters.farthest(departures)
    return float(filters.amplification() * np.sqrt(max(farthest / _NEAR, 1)))
