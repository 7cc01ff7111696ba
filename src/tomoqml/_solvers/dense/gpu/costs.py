"""The memory and the time of a job on a device, from sizes alone. Memory is counted in doubles."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._geometry.averaging.integrand import levels_of
from ...._model.footprint import Footprint
from ...._qml.problem import Problem
from ...._qml.sky import Groups, Sky
from ...._qml.statistics import batch_bytes, realisations_per_batch
from ...._runtime.device import Device
from ...._runtime.machine import format_size
from ...._runtime.resources import Resources, core_speed
from ...plan import PROCESS_BYTES, THREAD_BYTES, Plan, TooLargeError, memory_needed
from ..costs import Costs
from ..kernel.gram import GramColumns
from ..tiles import Segment, split
from . import harmonics
from .harmonics import padded_size, table_numbers, weighted_per_ring
from .model import PATCH, near_key
from .power import GRAM_WIDTH, Columns
from .traces import columns_of, fields_as_columns, last_multipole, maps_per_step, numbers_per_map
from .triangle import triangle_numbers

# Tiles are about a sixteenth of the largest matrix, within these sides. The work holds a few rows of tiles, so
# they are smaller if memory is short.
_TILES, _LEAST_TILE = (1024, 4096), 256
# More terms at a time than these, or than fit in so many numbers, save next to no time. Fewer are too slow.
_MOST_TERMS, _MOST_WORKING, _LEAST_TERMS = 1024, 2**31, 4
# The allocator cannot use every gap between passing arrays. And the libraries take some memory themselves, on the
# device and on the host.
_GAPS, _LIBRARIES, _HOST_LIBRARIES = 1.15, 500_000_000, 1_000_000_000
# The transforms run at about this share of the speed of one large product, and products of strips at this one.
_TRANSFORM_EFFICIENCY, _STRIP_EFFICIENCY = 0.3, 0.7
# The host takes this many seconds to start one operation on the device.
_LAUNCH = 2e-5
_ADVICE = (
    "Use a larger GPU, a lower nside (give it to Field as nside) or fewer correlated fields. Or leave out "
    "device: the CPU's memory may do, and there a workdir lets the matrix live on disk."
)


class Steps(NamedTuple):
    """Says how many terms of a cross-power are taken at a time: modes of a band, or columns of a noise level."""

    modes: int
    noise_columns: int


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


def _near_shape(sky: Sky, a: int, b: int) -> tuple[int, int, int, int]:
    """Return about the shape of the `NearBlocks` of two fields."""
    power = sky.small_scales
    if power is None or (basis := power.basis(a, b)) is None:
        return 0, 0, 0, 0
    sides, (first, second) = (power.sides[a], power.sides[b]), (sky.responses[f] for f in (a, b))
    if sides[0] is None or sides[1] is None:
        return 0, 0, 0, 0
    # A patch meets its own area, and a margin along a perimeter a quarter longer than a square's.
    area, margin = PATCH * first.pixel_area, levels_of(sides[0], sides[1], basis)[0].distance
    area += 5 * math.sqrt(area) * margin + np.pi * margin**2
    met = min(math.ceil(area / second.pixel_area), second.pixels.size)
    return len(basis), -(-first.pixels.size // PATCH), met * second.ncomp, PATCH * first.ncomp


class _PowerCosts:
    """Prices a `CrossPower`. With `is_crossed`, its two sides differ."""

    def __init__(self, problem: Problem, columns: Columns, windows: bool, is_crossed: bool) -> None:
        sky, (lmax, ngaussian) = problem.sky, last_multipole(problem, windows)
        nell, sides, run = lmax + 1, 1 + is_crossed, 2 * min(harmonics.ORDERS, lmax + 1)
        sectors = [(sector.nvector, sky.rings[sector.field]) for sector in columns.sectors]
        entries = [columns.widths[i] * columns.widths[j] for i, j in columns.products]

        #: The numbers of each set of `NearBlocks`.
        self.near: dict[object, int] = {}
        #: For one term: the operations, and the numbers that are held.
        self.operations = 1.3 * nell**2 * 2 * sum(max(each, GRAM_WIDTH) for each in entries)
        self.operations += sides * sum(
            4 * nell * n * (r.depth * padded_size(r) + 0.6 * nell * r.nnode * r.ncomp)
            for n, r in sectors
        )
        passing = sides * sum(n * (padded_size(r) + run * nell * r.ncomp) for n, r in sectors)
        passing += max(n * run * (2 * r.nnode + 2 * r.ncomp * nell) for n, r in sectors)
        #: The operations that the host starts for any number of terms.
        self.launches = (
            math.ceil(nell / harmonics.ORDERS) * 8 * (sides * len(sectors) + len(entries))
        )
        batch = nell
        for _, s, t in columns.sector_pairs() if ngaussian else ():
            a, b = columns.sectors[s].field, columns.sectors[t].field
            count, patches, met, rows = shape = _near_shape(sky, a, b)
            left, right = (
                each.stop - each.start for each in (columns.places[s], columns.places[t])
            )
            self.near[near_key(sky, a, b)] = math.prod(shape)
            self.operations += 2 * count * patches * rows * right * (met + left)
            passing = max(passing, patches * (3 * rows * left + (met + 2 * rows) * right))
            self.launches, batch = self.launches + 8 * count, max(batch, patches)
        self.per_term = passing + sides * sum(n * r.size for n, r in sectors)
        #: The sums, with a product on its way into them or their entries on their way out.
        self.fixed = (nell + ngaussian + 2) * sum(entries)
        self.fixed += (2 * batch + ngaussian) * max(*entries, GRAM_WIDTH**2)
        self.fixed += max(run * (r.depth * padded_size(r) + nell * r.nnode) for _, r in sectors)


class _PassCosts:
    """Prices a `DevicePass` over a matrix that is zero between `groups`."""

    def __init__(
        self, problem: Problem, segments: list[Segment], groups: Groups, windows: bool
    ) -> None:
        self._problem, self._segments, sky = problem, segments, problem.sky
        self._layout = layout = GramColumns(problem, groups)
        self._bands = _PowerCosts(problem, columns_of(layout), windows, is_crossed=False)
        # The modes themselves are held too, and for a while their padded rows or one field's product.
        self._bands.per_term += sum(each.size * each.ncomp for each in set(sky.responses))
        self._bands.per_term += max(3 * r.depth * padded_size(r) for r in sky.rings)
        self._bands.per_term += 6 * max(problem.group_sizes(groups))
        self._levels = []
        for field in problem.derivatives.noisy_fields:
            (group,) = (each for each in layout.user_groups if field in each)
            level = _PowerCosts(problem, fields_as_columns(sky, group)[0], windows, is_crossed=True)
            level.per_term += 6 * problem.group_sizes([group])[0]
            level.fixed += sum(
                triangle_numbers(segments, [f]) for f in problem.derivatives.noisy_fields
            )
            self._levels.append(level)
        self.near = {k: n for each in (self._bands, *self._levels) for k, n in each.near.items()}

    def steps(self, room: float) -> Steps:
        """Return the steps that suit some room, or else the smallest."""

        def most(power: _PowerCosts) -> int:
            terms = min(room - power.fixed, _MOST_WORKING) // power.per_term
            return int(np.clip(terms, _LEAST_TERMS, _MOST_TERMS))

        edges, largest = self._problem.bands.edges, max(r.size for r in self._problem.sky.rings)
        return Steps(
            min(most(self._bands), int(np.diff(edges**2).max())),
            min([largest, *map(most, self._levels)]),
        )

    def numbers(self, steps: Steps) -> int:
        """Count what the pass holds beside its matrix."""
        powers = [
            (self._bands, steps.modes),
            *((each, steps.noise_columns) for each in self._levels),
        ]
        return max(power.fixed + terms * power.per_term for power, terms in powers)

    def seconds(self, steps: Steps, speed: float) -> tuple[float, float]:
        """Return the time of the bandpowers, and that of the noise levels."""
        problem, sky, groups = self._problem, self._problem.sky, self._layout.groups
        size_of = {
            f: n for g, n in zip(groups, problem.group_sizes(groups), strict=True) for f in g
        }

        def of_terms(power: _PowerCosts, terms: int, count: int, fields: dict[int, int]) -> float:
            """Price terms in some `count` of steps, given how many vectors of each field meet the matrix."""
            products = sum(2.0 * n * sky.rings[f].size * size_of[f] for f, n in fields.items())
            operations = products / _STRIP_EFFICIENCY + power.operations / _TRANSFORM_EFFICIENCY
            strips = len(fields) * len(self._segments) / len(groups)
            return max(terms * operations / speed, count * (power.launches + 4 * strips) * _LAUNCH)

        modes, used = np.diff(problem.bands.edges**2), {a for a, _ in self._layout.places}
        count = int(np.ceil(modes / steps.modes).sum())
        bands = of_terms(
            self._bands, int(modes.sum()), count, {a: sky.rings[a].ncomp for a in used}
        )
        noise = sum(
            of_terms(level, sky.rings[f].size, -(-sky.rings[f].size // steps.noise_columns), {f: 2})
            for level, f in zip(self._levels, problem.derivatives.noisy_fields, strict=True)
        )
        return bands, noise


class DeviceCosts:
    """Prices one problem. If it `is_built`, M and the tables are on the device, and only M C M is to come."""

    def __init__(
        self, problem: Problem, segments: list[Segment], device: Device, is_built: bool = False
    ) -> None:
        self._problem, self.segments, self._device = problem, segments, device
        self._on_host, self._is_built = Costs(problem), is_built
        self._side = max(segment.size for segment in segments)
        #: The pass over M and that over M C M, as far as they are needed, each with what stays beside it.
        self._passes: list[tuple[_PassCosts, int]] = []
        kept = 0
        if not is_built:
            first = _PassCosts(problem, segments, problem.groups, windows=True)
            kept = sum(map(table_numbers, set(problem.sky.rings))) + sum(first.near.values())
            kept += sum(self._triangles(problem.groups))
            self._passes.append((first, kept))
        self._kept = kept
        if problem.weighting is not None:
            second = _PassCosts(problem, segments, problem.joined_groups, windows=False)
            self._passes.append((second, kept + sum(self._triangles(problem.joined_groups))))

    def _triangles(self, groups: Groups) -> list[int]:
        return [triangle_numbers(self.segments, group) for group in groups]

    @cached_property
    def _before_passes(self) -> int:
        """This is the peak while the matrices are made, and while maps are estimated."""
        problem, sky, side = self._problem, self._problem.sky, self._side
        nell, every = sky.last_harmonic + 1, set(sky.rings)
        per_ring = max(weighted_per_ring(a, b, nell) for a in every for b in every)
        weighted = min(
            max(harmonics.WEIGHTED_NUMBERS, per_ring), per_ring * max(r.nring for r in every)
        )
        writing = 4 * weighted + max(8 * nell * r.depth * padded_size(r) for r in every)
        writing += 5 * side * max(r.size for r in every)
        removed = max(sum(map(problem.deprojection.largest_rank, g)) for g in problem.groups)
        inverting = 5 * (max(problem.group_sizes()) + side + removed) * max(side, removed)
        batch = realisations_per_batch(sky.size)
        estimating = 4 * sky.size * batch + numbers_per_map(problem) * min(
            batch, maps_per_step(problem)
        )
        stages = [writing, inverting, estimating]
        if problem.weighting is not None:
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
        totals = sum(each.total_bytes for each in (costs.first, costs.second) if each is not None)
        kept, passing = costs.result_bytes
        finish = kept + max(totals, passing, batch_bytes(self._problem), costs.check_bytes)
        preparing = [
            sky.gaussian_costs.passing_bytes,
            16 * self._side * max(r.size for r in sky.rings),
        ]
        preparing += map(self._problem.deprojection.working_bytes, range(sky.nfield))
        fixed = limits.in_use + PROCESS_BYTES + limits.threads * THREAD_BYTES + costs.near_bytes([])
        fixed += 0 if self._is_built else _HOST_LIBRARIES + costs.model_bytes
        return fixed + max(finish, *preparing)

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
        ) / (speed * _TRANSFORM_EFFICIENCY**2)
        passes = [each.seconds(s, speed) for (each, _), s in zip(self._passes, steps, strict=True)]
        out = {
            "pixels": on_host["pixels"],
            "covariance": per_entry * (sizes**2).sum() / 2,
            "inverse": (sizes**2 @ (sizes + 7 * self._side)) / (speed * _STRIP_EFFICIENCY),
            "Fisher": passes[0][0],
            "noise": passes[0][1],
        }
        if problem.weighting is not None:
            products = 4 * joined.max() * (sizes**2).sum() / (speed * _STRIP_EFFICIENCY)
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
