"""Fitting a problem into its resources: the peak memory of a layout, the choice of one, and advice if none fits.

A layout sets the size of the tiles, and how many harmonic modes the Fisher kernel takes in one batch.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._core.errors import InputError
from ..._model.bins import multipoles
from ..._model.footprint import Footprint
from ..._qml.extensions.noise_levels import noise_bytes
from ..._qml.problem import Problem, fingerprint
from ..._qml.sky import Groups
from ..._runtime.machine import format_size
from ..._runtime.resources import Limits, Resources, core_speed, memory_taken
from ..._runtime.workspace import lanes_of
from ..plan import PAUSE, PROCESS_BYTES, THREAD_BYTES, Plan, TooLargeError, memory_needed
from .costs import Costs, PassCosts
from .tiles import TiledMatrix

# A Dask worker's own memory, once it has compiled the kernel.
_WORKER = 245_000_000


@dataclass(frozen=True)
class Layout:
    """Says how a problem is cut into tiles, and into batches of modes."""

    #: The most values on the side of a tile.
    tile: int
    #: The most modes in one batch of the Fisher kernel, for M and for M C M.
    modes: int
    sandwich_modes: int
    #: Whether the tiles stay in memory.
    resident: bool = True


def peak_memory(costs: Costs, layout: Layout, limits: Limits) -> int:
    """Return the peak of this process, in bytes."""
    problem, threads = costs.problem, limits.threads
    base = limits.in_use + PROCESS_BYTES + threads * THREAD_BYTES + costs.model_bytes
    totals, finish = costs.total_bytes, costs.finish_bytes
    preparing = [problem.sky.gaussian_costs.passing_bytes]
    preparing += map(problem.deprojection.working_bytes, range(problem.sky.nfield))
    before_tiles = base + max(preparing)
    if problem.index.extras:
        finish = max(finish, totals + noise_bytes(problem, threads))
    finish += costs.near_bytes([])
    if limits.workers:
        return max(
            before_tiles,
            base + max(finish, 2 * totals, 3 * costs.near_bytes(problem.joined_groups)),
        )

    tile = layout.tile**2 * costs.item
    buffers, scratch = (threads * each for each in costs.fill_bytes(layout.tile))
    filling = costs.near_bytes(problem.groups) + buffers + scratch
    stages = [finish, filling, _pass_bytes(costs.first, layout.modes, layout.tile, threads)]
    if layout.resident:
        base += costs.tile_bytes(problem.groups, layout.tile)
        stages.append(buffers + costs.sweep_bytes(layout.tile))
    else:
        # A thread maps one tile, and the allocator may keep two that it freed. A product needs four.
        base += 3 * threads * tile
        stages.append(buffers + threads * tile)
    if costs.second is not None:
        second = _pass_bytes(costs.second, layout.sandwich_modes, layout.tile, threads)
        forming = buffers + max(scratch, threads * costs.product_bytes)
        forming += 2 * costs.near_bytes(problem.joined_groups)
        if layout.resident:
            second = max(second, forming + costs.sandwich_bytes())
            second += costs.tile_bytes(problem.joined_groups, layout.tile)
        else:
            operands = 2 * max(costs.problem.group_sizes(problem.groups)) * layout.tile * costs.item
            second = max(second, forming + threads * (operands + tile))
        stages.append(costs.first.total_bytes + second)
    return max(before_tiles, base + max(stages))


def _pass_bytes(costs: PassCosts, modes: int, tile: int, threads: int) -> int:
    kernel = costs.slab_bytes(modes) + threads * costs.thread_bytes(modes, tile)
    noise = noise_bytes(costs.problem, threads) if costs.problem.index.extras else 0
    return costs.total_bytes + max(kernel, noise)


def stored_bytes(costs: Costs, layout: Layout) -> int:
    """Return the most that a runner stores at once."""
    problem = costs.problem
    extra = costs.sweep_bytes(layout.tile)
    if costs.second is not None:
        sandwich = costs.tile_bytes(problem.joined_groups, layout.tile) + costs.sandwich_bytes()
        extra = max(extra, sandwich + costs.second.total_bytes)
    return costs.tile_bytes(problem.groups, layout.tile) + costs.first.total_bytes + extra


def worker_memory(costs: Costs, layout: Layout, limits: Limits) -> int:
    """Return the peak of one worker of a cluster, in bytes."""
    problem, threads = costs.problem, max(1, limits.threads // limits.workers)
    its_tiles = costs.tile_bytes(problem.groups, layout.tile) // limits.workers
    stages = [costs.sweep_bytes(layout.tile)]
    for each, modes in ((costs.first, layout.modes), (costs.second, layout.sandwich_modes)):
        if each is not None:
            # The ring sums of this batch of modes and the next wait beside the buffer, and the total is copied.
            one_order = 2 * max(rings.nnode for rings in problem.sky.rings) * each.mode_bytes
            waiting = 3 * max(each.slab_bytes(modes), one_order) + each.total_bytes
            stages.append(_pass_bytes(each, modes, layout.tile, threads) + waiting)
    if costs.second is not None:
        sandwich = costs.tile_bytes(problem.joined_groups, layout.tile)
        stages[-1] += (sandwich + costs.sandwich_bytes()) // limits.workers
    tiles = threads * (3 * layout.tile**2 * costs.item + sum(costs.fill_bytes(layout.tile)))
    return _WORKER + costs.model_bytes + its_tiles + tiles + max(stages)


def fits(costs: Costs, layout: Layout, limits: Limits) -> bool:
    """Return whether a layout stays within the resources' memory."""
    limit = PAUSE * limits.worker_memory
    if limit and worker_memory(costs, layout, limits) > limit:
        return False
    return peak_memory(costs, layout, limits) <= limits.memory


def choose(costs: Costs, limits: Limits) -> Layout:
    """Return the fastest layout that fits, or else the one that needs the least."""
    return _first_fitting(costs, limits, _candidates(costs, limits))


def choose_slabs(costs: Costs, limits: Limits, tile: int, resident: bool) -> Layout:
    """Choose as `choose` does, for tiles that already exist."""
    best = replace(_fastest(costs, limits, tile), resident=resident)
    return _first_fitting(costs, limits, _shrinking(best, 2))


def _first_fitting(costs: Costs, limits: Limits, layouts: Iterator[Layout]) -> Layout:
    for layout in layouts:
        if fits(costs, layout, limits):
            break
    return layout


def _fastest(costs: Costs, limits: Limits, tile: int) -> Layout:
    """Return the fastest layout, regardless of the memory."""
    problem = costs.problem

    def batch_modes(each: PassCosts | None, groups: Groups) -> int:
        """Each batch of modes reads all tiles, so it may take about as much memory as they do."""
        if each is None:
            return 0
        budget = np.clip(costs.tile_bytes(groups, tile), 2**26, 2**32)
        modes = min(budget // each.mode_bytes, (problem.bands.lmax + 1) ** 2)
        if limits.workers:
            modes = min(modes // 2, (problem.bands.lmax + 1) ** 2 // (2 * limits.workers))
        # A batch with only part of one m would repeat its sums along rings.
        return max(int(modes), lanes_of(problem.dtype) * len(multipoles(problem.bands)))

    first = batch_modes(costs.first, problem.groups)
    return Layout(tile, first, batch_modes(costs.second, problem.joined_groups))


def _candidates(costs: Costs, limits: Limits) -> Iterator[Layout]:
    """Yield layouts from the fastest to the smallest."""
    problem = costs.problem
    largest = max(costs.problem.group_sizes(problem.groups))
    if limits.workers:
        # A task costs the scheduler milliseconds, so tiles are as large as the workers allow.
        across = max(4, 2 * math.sqrt(limits.threads))
        tile = int(np.clip(largest / across, 64, 1536 if largest < 50_000 else 4096))
    else:
        across = max(8, 3 * math.sqrt(limits.threads)) / math.sqrt(len(problem.groups))
        tile = int(np.clip(largest / across, 384, 1024 if largest < 12_000 else 1536))

    best, one_order = _fastest(costs, limits, tile), 2 * len(multipoles(problem.bands))
    if limits.disk:
        yield from _shrinking(best, one_order // 2)
        best = replace(best, resident=False)
    yield from _shrinking(best, one_order // 2)
    for size in (min(tile, 512), min(tile, 256)):
        yield from _shrinking(replace(best, tile=size), 2)


def _shrinking(layout: Layout, least: int) -> Iterator[Layout]:
    """Yield `layout`, and then ever smaller batches, down to `least` modes."""
    yield layout
    least = max(least, 2)
    while max(layout.modes, layout.sandwich_modes) > least:
        modes, sandwich_modes = (
            min(n, max(least, int(0.9 * n))) for n in (layout.modes, layout.sandwich_modes)
        )
        layout = replace(layout, modes=modes, sandwich_modes=sandwich_modes)
        yield layout


def screen(footprints: Sequence[Footprint], dtype: str, resources: Resources) -> None:
    """Refuse a job whose tiles could not fit even if no two fields were linked."""
    item = np.dtype(dtype).itemsize
    needed = sum(footprint.size**2 * item // 2 for footprint in footprints)
    if needed > max(4 * resources.capacity, 2**32):
        advice = _advice(resources, max(footprint.nside for footprint in footprints), needed, item)
        raise TooLargeError(
            f"this job needs at least {format_size(needed)} for its covariance, but "
            f"{format_size(resources.capacity)} is available. {advice}"
        )


def layout_for(costs: Costs, resources: Resources) -> Layout:
    """Return the layout of a checkpoint of the same job if it fits, and else the best that does."""
    limits = resources.measure()
    layout = _resumable(costs, resources) or choose(costs, limits)
    peak, stored = (
        peak_memory(costs, layout, limits),
        stored_bytes(costs, layout),
    )
    if peak > limits.memory:
        need = memory_needed(peak, limits)
    elif not fits(costs, layout, limits):
        each = worker_memory(costs, layout, limits) / PAUSE
        need = (
            f"this job needs {format_size(each)} on each of {limits.workers} workers, but they have "
            f"{format_size(limits.worker_memory)}: add workers or memory."
        )
    elif _disk_bytes(resources, stored) > resources.free_disk + _already_stored(
        costs.problem, layout, resources
    ):
        need = (
            f"this job needs {format_size(_disk_bytes(resources, stored))} of disk, but "
            f"{resources.workdir} has {format_size(resources.free_disk)} free."
        )
    else:
        return layout
    raise TooLargeError(f"{need} {_advice(resources, _nside(costs), stored, costs.item)}").needing(
        peak
    )


def layout_beside(
    costs: Costs, resources: Resources, weights: TiledMatrix, resident: bool
) -> Layout:
    """Return a layout for M C M, given the finished `weights` of the same problem."""
    in_use = memory_taken()
    if resident and not resources.limits.workers:  # the peak of a layout counts these tiles itself
        in_use -= costs.tile_bytes(costs.problem.groups, 0)
    tile = max(segment.size for segment in weights.segments)
    limits = replace(resources.limits, in_use=max(in_use, 0))
    layout = choose_slabs(costs, limits, tile, resident)
    if not fits(costs, layout, limits):
        needed = stored_bytes(costs, layout)
        raise InputError(
            f"the covariance under another truth needs {format_size(needed)} for its tiles, "
            f"which does not fit. {_advice(resources, _nside(costs), needed, costs.item)}"
        )
    return layout


def plan_of(costs: Costs, layout: Layout, resources: Resources) -> Plan:
    """Sum up for the user what a layout takes."""
    limits = resources.limits
    return Plan(
        seconds=sum(costs.work().values()) / (core_speed() * limits.threads),
        memory=max(peak_memory(costs, layout, limits), resources.setup_peak),
        disk=_disk_bytes(resources, stored_bytes(costs, layout)),
        worker_memory=limits.workers and worker_memory(costs, layout, limits),
        storage="cluster" if limits.workers else "memory" if layout.resident else "disk",
        threads=limits.threads,
        groups=costs.problem.group_sizes(),
        solver="dense",
    )


def checkpoint_name(problem: Problem, layout: Layout) -> str:
    """Name the folder of a job's checkpoints. They serve only the same problem, cut up alike."""
    return f"{fingerprint(problem)}-{layout.tile}-{layout.modes}-{layout.sandwich_modes}"


def _resumable(costs: Costs, resources: Resources) -> Layout | None:
    if resources.workdir is None:
        return None
    for manifest in sorted(resources.workdir.glob(f"{fingerprint(costs.problem)}-*/manifest.json")):
        with suppress(ValueError):
            tile, modes, sandwich_modes = map(int, manifest.parent.name.split("-")[1:])
            for resident in (True, False):
                layout = Layout(tile, modes, sandwich_modes, resident)
                if fits(costs, layout, resources.limits):
                    return layout
    return None


def _disk_bytes(resources: Resources, stored: int) -> int:
    """The last checkpoint stays on the disk while the next is written."""
    return 0 if resources.workdir is None else 2 * stored


def _already_stored(problem: Problem, layout: Layout, resources: Resources) -> int:
    if resources.workdir is None:
        return 0
    folder = resources.workdir / checkpoint_name(problem, layout)
    return sum(path.stat().st_size for path in folder.glob("*.npy"))


def _nside(costs: Costs) -> int:
    return max(response.pixelization.resolution for response in costs.problem.sky.responses)


def _advice(resources: Resources, nside: int, needed: float, item: int) -> str:
    """Say what would fit, given the bytes that the tiles need at `nside`."""
    room, ways = 0.7 * resources.capacity, []
    if needed > room:
        smaller, size = nside, needed
        while size > room and smaller > 1:
            smaller, size = smaller // 2, size / 16
        ways.append(f"nside {smaller} would fit (give it to Field as nside)")
        if item == 8 and needed / 2 < room:
            ways.append('so would precision="single"')
    ways.append("wider bands or fewer pairs need less")
    if resources.workdir is None and resources.client is None:
        ways.append("a workdir lets the tiles live on disk")
    text = "; ".join(ways)
    return f"{text[0].upper()}{text[1:]}."
