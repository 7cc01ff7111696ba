"""The memory and the time of the direct solver, from sizes alone."""

import math
from itertools import combinations_with_replacement, groupby

import numpy as np

from .._geometry.correlation import angle_count, pair_bytes
from .._geometry.response import Response
from .._qml.moments import moments_bytes
from .._qml.problem import Problem
from .._qml.statistics import batch_bytes
from .._runtime.machine import format_size
from .._runtime.resources import Resources, core_speed
from .._runtime.threads import thread_count
from .plan import PROCESS_BYTES, THREAD_BYTES, Plan, TooLargeError, memory_needed

# So many matrices over all values are held at a time, and two more for each amplitude of a batch.
_MATRICES = 5
# A batch takes no more than this, unless one amplitude does. Larger ones save little time.
_BATCH_BYTES = 1e9
# These take as long as so many operations of a large product: finding the angle of two points and its place
# in a table; reading one table for two pixels; and one step of Wigner's recurrence, for one angle and for any.
_PER_POINT_PAIR, _PER_READING, _PER_WIGNER, _PER_MULTIPOLE = 7000, 900, 900, 1.5e6


def _point_count(response: Response) -> int:
    """Count the points of the sky that make up a field's pixels."""
    return response.pixels.size * response.samples_per_pixel


class DirectCosts:
    """Prices one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def peak(self, resources: Resources, batch: int, is_built: bool = False) -> int:
        """Return the peak of this process in bytes. If the weights are built, they are in use already."""
        problem, sky, threads = self._problem, self._problem.sky, thread_count()
        count, deprojection = len(problem.index) + 1, problem.deprojection
        matrices = (
            8 * sky.size**2 * (_MATRICES + (problem.weighting is not None) - is_built + 2 * batch)
        )
        tables = angle_count(sky.lmax, np.pi) * (800 + 32 * batch * (2 * threads + 3))
        points = [_point_count(each) for each in sky.responses]
        per_pixel = max(each.samples_per_pixel for each in sky.responses)
        pairs = pair_bytes(per_pixel, max(points), batch)
        traces = 8 * (3 * batch * sky.ncomp**2 + 2 * count * len(problem.fiducial)) * (sky.lmax + 1)
        # Turning buffer bands into free amplitudes copies the moments twice.
        moments = 3 * sum(moments_bytes([(count, len(problem.fiducial))], sky.lmax + 1, [count]))
        # The coefficients of a sky are held twice, and some small ones together.
        transforms = 36 * max(sky.ncomp * (sky.lmax + 2) ** 2, 2**20) + 200 * sum(points)
        finding_z = max(map(deprojection.working_bytes, range(sky.nfield)))
        working = max(
            tables + threads * pairs + traces, transforms, finding_z, batch_bytes(problem)
        )
        fixed = resources.limits.in_use + PROCESS_BYTES + threads * THREAD_BYTES
        return int(fixed + deprojection.kept_bytes() + matrices + moments + working)

    def batch_for(self, resources: Resources, is_built: bool = False) -> int:
        """Return how many amplitudes to take at a time, or refuse a job that does not fit with one."""
        limits, size = resources.measure(), self._problem.sky.size
        count = len(self._problem.index) + 1
        batch = int(np.clip(_BATCH_BYTES // (16 * size**2), 1, count))
        while (peak := self.peak(resources, batch, is_built)) > limits.memory and batch > 1:
            batch = 3 * batch // 4
        if peak > limits.memory:
            raise TooLargeError(
                f"{memory_needed(peak, limits)} The direct solver holds {_MATRICES + 2} matrices of "
                f"{format_size(8 * size**2)} each. Fewer pixels or a lower lmax need less, and on a "
                "wide footprint so does the dense solver."
            ).needing(peak)
        return math.ceil(count / math.ceil(count / batch))

    def work(self, batch: int) -> dict[str, float]:
        """Return, by stage, the operations of a large product that takes as long."""
        problem, sky = self._problem, self._problem.sky
        sizes, n = [float(each.size) for each in sky.responses], float(sky.size)
        every = list(combinations_with_replacement(range(sky.nfield), 2))
        nband, count = len(problem.bands), len(problem.index) + 1
        rounds = math.ceil(count / batch)
        fields = sky.field_of_component[problem.index.pairs].tolist()
        traces = sum(self._pass(a, b, sky.lmax, rounds, count) for a, b in every)
        for (a, b), pairs in groupby(fields):
            many = nband * len(list(pairs))
            traces += many * 2 * n * sizes[b] * (n + sizes[a])
            traces += self._pass(a, b, problem.bands.lmax, math.ceil(many / batch), many)
        traces += sum(2 * n * sizes[f] * (n + sizes[f]) for f in problem.derivatives.noisy_fields)
        # The derivatives of a basis are written out again in every round.
        modes = sum(len(factors[0]) for factors in problem.derivatives.basis or [])
        traces += sum(2 * (rounds + 1) * modes * sizes[a] * sizes[b] for a, b in fields)
        covariance = sum(self._pass(a, b, sky.lmax, 1, 1) for a, b in every)
        out = {"covariance": covariance, "inverse": n**3, "Fisher": traces}
        return (
            out if problem.weighting is None else out | {"errors": covariance + 4 * n**3 + traces}
        )

    def _pass(self, a: int, b: int, lmax: int, rounds: float, count: int) -> float:
        """Count some `rounds` over all pairs of two fields' points, for `count` matrices in all."""
        first, second = (self._problem.sky.responses[field] for field in (a, b))
        kinds = 2 if first.spin and second.spin else 1
        # A footprint is taken to be twice as wide as a disc of its area.
        area = max(each.pixels.size * each.pixel_area for each in (first, second))
        angles = angle_count(lmax, min(4 * math.sqrt(area / np.pi), np.pi))
        tables = thread_count() * lmax * (_PER_WIGNER * angles + _PER_MULTIPOLE)
        points = _PER_POINT_PAIR * _point_count(first) * _point_count(second)
        pixel_pairs = first.pixels.size * second.pixels.size
        readings = _PER_READING * pixel_pairs * (first.ncomp + second.ncomp) / 2
        return float(kinds * (rounds * (points + tables) + count * readings))

    def plan(self, resources: Resources) -> Plan:
        """Sum up for the user what the job takes."""
        batch, threads = self.batch_for(resources), thread_count()
        return Plan(
            seconds=sum(self.work(batch).values()) / (core_speed() * threads),
            memory=max(self.peak(resources, batch), resources.setup_peak),
            disk=0,
            worker_memory=0,
            storage="memory",
            threads=threads,
            groups=self._problem.group_sizes(),
            solver="direct",
        )
