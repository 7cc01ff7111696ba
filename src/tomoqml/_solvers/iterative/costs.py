"""The time and the memory of the iterative solver, from sizes alone.

The memory is known well. The time is not, as the steps and the probes that a job needs show only in its work.
"""

from functools import cache, cached_property, partial

import numpy as np

from ..._core.errors import InputError
from ..._geometry.ring_grid import synthesis
from ..._geometry.rings import Rings
from ..._qml.model_error import check_bytes
from ..._qml.problem import Problem
from ..._runtime.machine import format_size
from ..._runtime.resources import Resources, core_speed, usual_seconds
from ..plan import PAUSE, Plan, memory_needed
from . import schedule
from .sparse_factor import PIXELS_PER_ROW

# Measured, in operations about as long as those of a large matrix product. A transform and its adjoint take
# the first for each (ell, m, pair of rings), and the second for each point of the rings.
_PER_HARMONIC, _PER_POINT = 9.0, 2000.0
# One entry of a sparse matrix in a product, one entry of a pixel's matrix in the factor, and any one step.
_PER_ENTRY, _PER_LOCAL_ENTRY, _PER_STEP = 40.0, 1700.0, 5e6
# For each pixel of spin 2: the entries of a sparse matrix that take as much time and memory as its
# preconditioner, and the bytes that making that holds for a while.
_STOKES_ENTRIES, _STOKES_PASSING_BYTES = 78, 1700
# What numba holds once it has compiled the kernels of spin 2.
_COMPILER_BYTES = 12 * 10**7
# For each node of an averaged pixel: the points that it reads, and the numbers of its rules.
_POINTS_PER_NODE, _RULE_NUMBERS = 16, 45
# A solve holds this many vectors, and the measurement of the scatter this many matrices over the amplitudes.
_VECTORS, _MATRICES = 16, 18
# What one thread holds while it makes a part of a sparse factor.
_FACTOR_THREAD_BYTES = 2 * 10**7
# Maps that lie far from the fiducial may take the first number times the probes of a build, or the second.
_PATIENCE, _ANYWAY = 100, 20_000


class IterativeCosts:
    """Prices one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, sky = problem, problem.sky
        self._rings, self._gaussians = sky.rings, sky.gaussian_costs
        self._solves = np.unique(problem.index.pairs).size
        self._has_spin = any(rings.spin for rings in self._rings)
        self._compiler_bytes = _COMPILER_BYTES * self._has_spin
        # Rounds add probes to the first ones, above all for B modes.
        probes = schedule.first_counts(problem) * (4 if self._has_spin else 2)
        self._probes = int(np.minimum(probes, schedule.populations(problem)).sum())

    @cached_property
    def _near_entries(self) -> int:
        """This counts the entries of the sparse part of one covariance, once its fields are rotated."""
        problem, widest = self._problem, self._gaussians.widest
        nfield = max(map(len, problem.joined_groups))
        return int(
            nfield * (problem.truth.pixel_noise(problem.sky).nnz + problem.sky.nfield * widest)
        )

    @cached_property
    def _row_bytes(self) -> tuple[int, int]:
        """These count one probe's rows of R, and of F and G."""
        problem, pairs = self._problem, self._solves * (self._solves + 1) // 2
        columns = problem.sky.ncolumn
        copies = 1 if problem.weighting is None else 2
        return 8 * pairs * len(problem.fiducial) * columns, 8 * copies * pairs * len(problem.index)

    @cached_property
    def _sampler_bytes(self) -> int:
        """This counts what every process holds that does any jobs."""
        problem, sky = self._problem, self._problem.sky
        total = 12 * (sum(map(_factor_entries, self._rings)) + self._gaussians.entries)
        total += 12 * self._near_entries * (2 if problem.weighting is None else 3)
        total += sum(
            16 * r.size * problem.deprojection.largest_rank(f) for f, r in enumerate(self._rings)
        )
        total += sum((12 + 8 * bool(r.spin)) * _reading_entries(r) for r in set(self._rings))
        return int(total + sky.size * (60 + 16 * max(map(len, problem.groups))))

    @cached_property
    def _thread_bytes(self) -> int:
        """This counts what one probe holds."""
        sky, copies = self._problem.sky, 2 if self._problem.weighting is None else 3
        harmonics = 16 * (sky.last_harmonic + 2) ** 2 * sky.ncomp * max(self._solves, 2)
        # ducc0 holds the points of the rings, and for each ring the sums for every m.
        passing = max(
            24 * r.ncomp * _points(r) + 16 * (r.lmax + 1) * r.nnode // r.ncomp for r in self._rings
        )
        vectors = 8 * sky.size * (_VECTORS + copies * self._solves)
        return int(harmonics + passing + vectors + 4 * self._row_bytes[0])

    @cached_property
    def _passing_bytes(self) -> int:
        """This counts the most that is held for a while before the jobs start."""
        deprojection, most = self._problem.deprojection, 24 * self._near_entries
        for field, rings in enumerate(self._rings):
            harmonics = 48 * max(deprojection.below, 2) * rings.size * rings.depth
            patterns = rings.npix * (_STOKES_PASSING_BYTES if rings.spin else 300)
            most = max(
                most,
                deprojection.working_bytes(field) + harmonics,
                patterns,
                20 * _reading_entries(rings),
            )
        return max(most, self._gaussians.passing_bytes)

    def peak(self, resources: Resources, threads: int, is_built: bool = False) -> int:
        """Return the peak of this process. If the weights are built, they are in use already."""
        problem, (coupling, fisher) = self._problem, self._row_bytes
        tally = (
            3 * len(problem.bands) * coupling
            + self._probes * fisher
            + 8 * _MATRICES * len(problem.index) ** 2
        )
        rules = sum(8 * _RULE_NUMBERS * r.depth * r.npix for r in set(self._rings) if r.depth > 1)
        kept = 24 * self._near_entries if is_built else self._sampler_bytes + rules
        passing = self._passing_bytes + (1 if resources.client else threads) * _FACTOR_THREAD_BYTES
        # On a cluster, this process sends the sampler in place of running it.
        running = 2 * self._sampler_bytes if resources.client else threads * self._thread_bytes
        kept += self._compiler_bytes
        checking = 0 if is_built else check_bytes(problem)
        return int(resources.limits.in_use + kept + max(passing, running + tally, checking))

    def _worker_bytes(self, resources: Resources) -> int:
        """Count the peak of a worker, which holds the sampler twice while it arrives."""
        limits = resources.limits
        threads = -(-limits.threads // limits.workers)
        return int(
            2**28 + self._compiler_bytes + 2 * self._sampler_bytes + threads * self._thread_bytes
        )

    def threads_for(self, resources: Resources, is_built: bool = False) -> int:
        """Return how many threads fit the memory, or refuse the job."""
        limits = resources.measure()
        fitting = (
            n
            for n in range(limits.threads, 0, -1)
            if self.peak(resources, n, is_built) <= limits.memory
        )
        if (threads := next(fitting, None)) is None:
            need = memory_needed(self.peak(resources, 1, is_built), limits)
        elif limits.worker_memory and self._worker_bytes(resources) > PAUSE * limits.worker_memory:
            need = (
                f"this job needs {format_size(self._worker_bytes(resources) / PAUSE)} on each worker, "
                f"but they have {format_size(limits.worker_memory)}: give them more, or fewer threads."
            )
        else:
            return threads
        raise InputError(f"{need} {self._advice()}")

    def most_probes(self, resources: Resources) -> int:
        """Return how many probes may be spent on maps that lie far from the fiducial."""
        limits = resources.measure()
        spare = limits.memory - self.peak(resources, 1, is_built=True)
        patience = max(_PATIENCE * self._probes, _ANYWAY)
        return int(min(patience, self._probes + spare // (2 * self._row_bytes[1])))

    def _advice(self) -> str:
        deprojection = self._problem.deprojection
        if max(map(deprojection.largest_rank, range(len(self._rings)))) > 2 * PIXELS_PER_ROW:
            return (
                "Each deprojected multipole and template takes memory like a map: lower deproject_below "
                "(the bands need not start there), or use fewer templates."
            )
        return "A lower nside or lmax, fewer fields or pairs, or wider bands need less."

    def work(self) -> dict[str, float]:
        """Return, by stage, the operations of a large product that takes as long."""
        problem = self._problem
        step = _PER_ENTRY * self._near_entries + sum(map(_step_operations, self._rings))
        finished, short = (
            schedule.USUAL_STEPS * self._slowness() * np.array([1, 1 / 4]) + schedule.OVERHEAD
        )
        simulations = schedule.LEAST_SIMULATIONS * finished + short / problem.accuracy**2
        probes = self._probes * self._solves * short / len(problem.groups)
        steps = simulations * (2 if self._gaussians.sets else 1) + probes * (
            1 if problem.weighting is None else 2
        )
        local = sum(rings.size * rings.ncomp * PIXELS_PER_ROW**2 for rings in self._rings)
        return {
            "pixels": self._gaussians.operations,
            "weights": _PER_LOCAL_ENTRY * local,
            "probes": float(steps * step),
        }

    def _slowness(self) -> float:
        """Guess the steps against the usual number, from the signal to noise on the smallest scales.

        That number is for a ratio of about ten. Spin 2 takes about twice as many.
        """
        sky, covariance, ratios = self._problem.sky, self._problem.inverted, []
        diagonal = covariance.pixel_noise(sky).diagonal()
        for response, values, components in zip(
            sky.responses, sky.values, sky.components, strict=True
        ):
            signal = covariance.spectra(sky)[components.start, components.start]
            signal = signal[: 5 * response.pixelization.resolution // 2][-1]
            ratios.append(signal / max(np.median(diagonal[values]) * response.pixel_area, 1e-300))
        return float(np.clip(np.sqrt((1 + max(ratios)) / 12), 0.3, 1.2)) * (
            2 if self._has_spin else 1
        )

    def plan(self, resources: Resources, threads: int) -> Plan:
        """Sum up for the user what the job takes on some number of threads."""
        seconds = sum(
            operations / (core_speed() if stage == "pixels" else _transform_speed())
            for stage, operations in self.work().items()
        )
        return Plan(
            seconds=seconds / threads,
            memory=max(self.peak(resources, threads), resources.setup_peak),
            disk=0 if resources.workdir is None else self._probes * (sum(self._row_bytes) + 4096),
            worker_memory=resources.limits.workers and self._worker_bytes(resources),
            storage="none",
            threads=threads,
            groups=self._problem.group_sizes(),
            solver="iterative",
        )


def _factor_entries(rings: Rings) -> int:
    return int(rings.npix * (_STOKES_ENTRIES if rings.spin else PIXELS_PER_ROW))


def _reading_entries(rings: Rings) -> int:
    return int(
        rings.npix * (1 if rings.depth == 1 else _POINTS_PER_NODE * rings.depth // rings.ncomp)
    )


def _points(rings: Rings) -> int:
    """Count about how many points the rings of a field's grid have."""
    if rings.depth == 1:
        return int(rings.layout.counts.sum())
    return int(4.4 * rings.lmax * np.sin(rings.theta).sum() * rings.depth / rings.ncomp)


def _harmonic_operations(lmax: int, latitudes: float) -> float:
    """Count the Legendre sums of a scalar transform and its adjoint, on rings at some |latitudes|."""
    return _PER_HARMONIC * (lmax + 1) ** 2 * (60 + min(latitudes, lmax))


@cache
def _transform_speed() -> float:
    """Measure the operations per second of one core in a transform.

    Its ratio to the speed of a matrix product differs too much between processors to be assumed.
    """
    nside, lmax = 64, 191
    alm = np.ones((1, 1, (lmax + 1) * (lmax + 2) // 2), complex)
    with_adjoint = _harmonic_operations(lmax, 2 * nside) + _PER_POINT * 12 * nside**2
    return with_adjoint / 2 / usual_seconds(lambda: partial(synthesis, alm, nside, 0, lmax, 1))


def _step_operations(rings: Rings) -> float:
    """Count one field's part of a step."""
    latitudes = (
        np.unique(np.round(np.abs(np.cos(rings.theta)), 12)).size
        * rings.depth
        / rings.ncomp ** (rings.depth > 1)
    )
    harmonics = _harmonic_operations(rings.lmax, latitudes)
    entries = 2 * (_factor_entries(rings) + rings.ncomp**2 * _reading_entries(rings))
    transforms = harmonics * (2.6 if rings.spin else 1) + _PER_POINT * rings.ncomp * _points(rings)
    return float(transforms + _PER_ENTRY * entries + _PER_STEP)
