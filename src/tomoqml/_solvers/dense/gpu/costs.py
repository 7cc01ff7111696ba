"""The memory and the time of a job on a device, from sizes alone. Memory is counted in doubles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...._model.footprint import Footprint
from ...._qml.problem import Problem
from ...._qml.sky import Groups
from ...._qml.statistics import realisations_per_batch
from ...._runtime.device import Device
from ...._runtime.machine import format_size
from ...._runtime.resources import Resources, core_speed
from ...plan import PROCESS_BYTES, THREAD_BYTES, Plan, TooLargeError, memory_needed
from ..costs import Costs
from ..tiles import Segment, split
from . import harmonics
from .harmonics import padded_size, table_numbers, weighted_per_ring
from .pass_costs import STRIP_EFFICIENCY, TRANSFORM_EFFICIENCY, PassCosts, Steps
from .traces import maps_per_step, numbers_per_map
from .triangle import triangle_numbers

# Tiles are about a sixteenth of the largest matrix, within these sides. The work holds a few rows of tiles, so
# they are smaller if memory is short.
_TILES, _LEAST_TILE = (1024, 4096), 256
# The allocator cannot use every gap between passing arrays. And the libraries take some memory themselves, on the
# device and on the host.
_GAPS, _LIBRARIES, _HOST_LIBRARIES = 1.15, 500_000_000, 1_000_000_000
_ADVICE = (
    "Use a larger GPU, a lower nside (give it to Field as nside) or fewer correlated fields. Or leave out "
    "device: the CPU's memory may do, and there a workdir lets the matrix live on disk."
)


def screen(footprints: Sequence[Footprint], device: Device) -> None:
    """Refuse a job whose matrix could not fit even if no two fields were linked."""
    needed = sum(4 * footprint.size**2 for footprint in footprints)
    if needed > (free := device.free_memory()):
        raise _too_large(f"{format_size(needed)} for its matrix alone, and some more", free, device)


def _too_large(needed: str, free: int, device: Device) -> TooLargeError:
    return TooLargeError(
        f"on the GPU this job needs {needed}, but the {device.name} has {format_size(free)} free. "
        + _ADVICE
    )


class DeviceCosts:
    """Prices one problem. If it `is_built`, M and the tables are on the device, and only M C M is to come."""

    def __init__(
        self, problem: Problem, segments: list[Segment], device: Device, is_built: bool = False
    ) -> None:
        self._problem, self.segments, self._device = problem, segments, device
        self._on_host, self._is_built = Costs(problem), is_built
        self._side = max(segment.size for segment in segments)
        #: The pass over M and that over M C M, as far as they are needed, each with what stays beside it.
        self._passes: list[tuple[PassCosts, int]] = []
        kept = 0
        if not is_built:
            first = PassCosts(problem, segments, problem.groups, windows=True)
            kept = sum(map(table_numbers, set(problem.sky.rings))) + sum(first.near.values())
            kept += sum(self._triangles(problem.groups))
            self._passes.append((first, kept))
        self._kept = kept
        if problem.weighting is not None:
            second = PassCosts(problem, segments, problem.joined_groups, windows=False)
            self._passes.append((second, kept + sum(self._triangles(problem.joined_groups))))

    def _triangles(self, groups: Groups) -> list[int]:
        return [triangle_numbers(self.segments, group) for group in groups]

    @cached_property
    def _before_passes(self) -> int:
        """This is the peak while the matrices are made, and while maps are estimated."""
        problem, sky, side = self._problem, self._problem.sky, self._side
        # Writing C holds copies of K times trig, of the trig functions, and of one field's part of a strip.
        nell, every = sky.last_harmonic + 1, set(sky.rings)
        per_ring = max(weighted_per_ring(a, b, nell) for a in every for b in every)
        weighted = min(
            max(harmonics.WEIGHTED_NUMBERS, per_ring), per_ring * max(r.nring for r in every)
        )
        writing = 4 * weighted + max(8 * nell * r.depth * padded_size(r) for r in every)
        writing += 5 * side * max(r.size for r in every)
        # Inverting holds copies of a panel, or of C^-1 Z.
        removed = max(sum(map(problem.deprojection.largest_rank, g)) for g in problem.groups)
        inverting = 5 * (max(problem.group_sizes()) + side + removed) * max(side, removed)
        batch = realisations_per_batch(sky.size)
        estimating = numbers_per_map(problem) * min(batch, maps_per_step(problem))
        estimating += 4 * sky.size * batch
        stages = [writing, inverting, estimating]
        if problem.weighting is not None:
            # Forming M C M holds that, C within one group, and columns of each factor.
            joined = self._triangles(problem.joined_groups)
            forming = 5 * side * max(problem.group_sizes(problem.joined_groups))
            stages.append(sum(joined) + max(joined) + max(writing, forming))
        if problem.index.extras:
            levels = self._triangles([[field] for field in problem.derivatives.noisy_fields])
            stages.append(self._passes[-1][1] - self._kept + sum(levels) + writing)
        return self._kept + max(stages)

    def device_bytes(self, steps: list[Steps]) -> int:
        """Return the peak on the device, for the `steps` of each pass."""
        both = zip(self._passes, steps, strict=True)
        numbers = max(self._before_passes, *(kept + each.numbers(s) for (each, kept), s in both))
        return int(8 * (self._kept + _GAPS * (numbers - self._kept)) + _LIBRARIES)

    def host_bytes(self, resources: Resources) -> int:
        """Return the peak of this process."""
        costs, limits, sky = self._on_host, resources.limits, self._problem.sky
        preparing = [
            sky.gaussian_costs.passing_bytes,
            16 * self._side * max(r.size for r in sky.rings),
        ]
        preparing += map(self._problem.deprojection.working_bytes, range(sky.nfield))
        fixed = limits.in_use + PROCESS_BYTES + limits.threads * THREAD_BYTES + costs.near_bytes([])
        fixed += 0 if self._is_built else _HOST_LIBRARIES + costs.model_bytes
        return fixed + max(costs.finish_bytes, *preparing)

    def steps_within(self, free: int) -> list[Steps]:
        """Return the steps of each pass that suit some `free` bytes, or else the smallest."""
        room = self._kept + ((free - _LIBRARIES) / 8 - self._kept) / _GAPS
        return [each.steps(room - kept) for each, kept in self._passes]

    def steps_for(self, resources: Resources) -> list[Steps]:
        """Return the steps of each pass, or refuse a job that does not fit the device or the host."""
        free = self._device.free_memory()
        steps = self.steps_within(free)
        if (needed := self.device_bytes(steps)) > free:
            raise _too_large(format_size(needed), free, self._device)
        limits = resources.measure()
        if (peak := self.host_bytes(resources)) > limits.memory:
            raise TooLargeError(
                f"{memory_needed(peak, limits)} That is on the host, which holds the results and "
                f"about {format_size(_HOST_LIBRARIES)} of the GPU's libraries: raise memory, or use "
                "wider bands or fewer pairs."
            )
        return steps

    def seconds(self, steps: list[Steps], threads: int) -> dict[str, float]:
        """Return the time of each stage."""
        problem, sky, speed = self._problem, self._problem.sky, self._device.speed
        on_host = {k: n / (core_speed() * threads) for k, n in self._on_host.work().items()}
        sizes, joined = (
            np.array(problem.group_sizes(each), float)
            for each in (problem.groups, problem.joined_groups)
        )
        per_entry = max(
            4 * (r.lmax + 1) * r.depth * (padded_size(r) / r.size) ** 2 for r in sky.rings
        ) / (speed * TRANSFORM_EFFICIENCY**2)
        passes = [each.seconds(s, speed) for (each, _), s in zip(self._passes, steps, strict=True)]
        out = {
            "pixels": on_host["pixels"],
            "covariance": per_entry * (sizes**2).sum() / 2,
            "inverse": (sizes**2 @ (sizes + 7 * self._side)) / (speed * STRIP_EFFICIENCY),
            "Fisher": passes[0][0],
            "noise": passes[0][1],
        }
        if problem.weighting is not None:
            products = 4 * joined.max() * (sizes**2).sum() / (speed * STRIP_EFFICIENCY)
            out["sandwich"] = products + per_entry * (joined**2).sum() / 2
            out["errors"], out["its noise"] = passes[-1]
        return out | {"bandpowers": on_host["bandpowers"]}

    def plan(self, resources: Resources) -> Plan:
        """Sum up for the user what the job takes."""
        steps, threads = self.steps_for(resources), resources.limits.threads
        return Plan(
            seconds=float(sum(self.seconds(steps, threads).values())),
            memory=max(self.host_bytes(resources), resources.setup_peak),
            disk=0,
            worker_memory=0,
            storage="device",
            threads=threads,
            groups=self._problem.group_sizes(),
            solver="dense",
            device=self._device.name,
            device_memory=self.device_bytes(steps),
        )


def costs_for(problem: Problem, device: Device) -> DeviceCosts:
    """Return the costs with the quickest tiles that fit, or else with the smallest."""
    free, tile = device.free_memory(), int(np.clip(max(problem.group_sizes()) // 16, *_TILES))
    while True:
        costs = DeviceCosts(problem, split(problem.sky, tile), device)
        if tile <= _LEAST_TILE or costs.device_bytes(costs.steps_within(free)) <= free:
            return costs
        tile = max(tile // 2, _LEAST_TILE)
