"""Choose tiles and slabs so that a problem fits the memory, before any large allocation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._qml.groups import Groups
from ..._qml.noise_traces import noise_bytes
from ..._qml.statistics import batch_bytes
from ..._runtime.site import Resources
from ..._runtime.workspace import lanes_of
from .costs import Costs, PassCosts

# What BLAS, the allocator and modules that load later add to a process.
_OVERHEAD = 30_000_000
_PER_THREAD = 8_000_000
# A Dask worker's own memory once it has compiled the loops, and the share of its limit at which it stops
# taking tasks.
_WORKER = 245_000_000
PAUSE = 0.8


@dataclass(frozen=True)
class Layout:
    """Says how a problem is cut into tiles and slabs."""

    #: The most values on the side of a tile.
    tile: int
    #: The most modes in a slab, for M and for M C M.
    modes: int
    sandwich_modes: int
    #: Whether the tiles stay in memory.
    resident: bool = True


def peak_memory(costs: Costs, layout: Layout, resources: Resources) -> int:
    """Return the peak of this process, in bytes."""
    problem, threads = costs.problem, resources.threads
    base = resources.in_use + _OVERHEAD + threads * _PER_THREAD + costs.model_bytes
    totals = sum(each.total_bytes for each in (costs.first, costs.second) if each is not None)
    kept, passing = costs.result_bytes
    finish = kept + max(totals, passing, batch_bytes(problem), costs.check_bytes)
    preparing = [each.passing_bytes for each in costs.near]
    preparing += map(problem.deprojection.working_bytes, range(problem.sky.nfield))
    before_tiles = base + max(preparing)
    if problem.index.extras:
        finish = max(finish, totals + noise_bytes(problem, threads))
    finish += costs.near_bytes([])
    if resources.workers:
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
            operands = 2 * max(costs.sizes(problem.groups)) * layout.tile * costs.item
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


def worker_memory(costs: Costs, layout: Layout, resources: Resources) -> int:
    """Return the peak of one worker of a cluster, in bytes."""
    problem, threads = costs.problem, max(1, resources.threads // resources.workers)
    its_tiles = costs.tile_bytes(problem.groups, layout.tile) // resources.workers
    stages = [costs.sweep_bytes(layout.tile)]
    for each, modes in ((costs.first, layout.modes), (costs.second, layout.sandwich_modes)):
        if each is not None:
            # The ring sums of this slab and the next wait beside the buffer, and the total is copied.
            one_order = 2 * max(rings.nnode for rings in problem.sky.rings) * each.mode_bytes
            waiting = 3 * max(each.slab_bytes(modes), one_order) + each.total_bytes
            stages.append(_pass_bytes(each, modes, layout.tile, threads) + waiting)
    if costs.second is not None:
        sandwich = costs.tile_bytes(problem.joined_groups, layout.tile)
        stages[-1] += (sandwich + costs.sandwich_bytes()) // resources.workers
    tiles = threads * (3 * layout.tile**2 * costs.item + sum(costs.fill_bytes(layout.tile)))
    return _WORKER + costs.model_bytes + its_tiles + tiles + max(stages)


def fits(costs: Costs, layout: Layout, resources: Resources) -> bool:
    """Return whether a layout stays within the resources' memory."""
    limit = PAUSE * resources.worker_memory
    if limit and worker_memory(costs, layout, resources) > limit:
        return False
    return peak_memory(costs, layout, resources) <= resources.memory


def choose(costs: Costs, resources: Resources) -> Layout:
    """Return the fastest layout that fits, or else the one that needs the least."""
    return _first_fitting(costs, resources, _candidates(costs, resources))


def choose_slabs(costs: Costs, resources: Resources, tile: int, resident: bool) -> Layout:
    """Choose as `choose` does, for tiles that already exist."""
    best = replace(_roomy(costs, resources, tile), resident=resident)
    return _first_fitting(costs, resources, _shrinking(best, 2))


def _first_fitting(costs: Costs, resources: Resources, layouts: Iterator[Layout]) -> Layout:
    for layout in layouts:
        if fits(costs, layout, resources):
            break
    return layout


def _roomy(costs: Costs, resources: Resources, tile: int) -> Layout:
    """Return the layout to use where memory is no object."""
    problem = costs.problem

    def slab_modes(each: PassCosts | None, groups: Groups) -> int:
        """Each slab reads all tiles, so it is about as large as they are."""
        if each is None:
            return 0
        budget = np.clip(costs.tile_bytes(groups, tile), 2**26, 2**32)
        modes = min(budget // each.mode_bytes, problem.bands.ell.stop**2)
        if resources.workers:
            modes = min(modes // 2, problem.bands.ell.stop**2 // (2 * resources.workers))
        # A slab with only part of one m would repeat its sums along rings.
        return max(int(modes), lanes_of(problem.dtype) * len(problem.bands.ell))

    first = slab_modes(costs.first, problem.groups)
    return Layout(tile, first, slab_modes(costs.second, problem.joined_groups))


def _candidates(costs: Costs, resources: Resources) -> Iterator[Layout]:
    """Yield layouts from the fastest to the smallest."""
    problem = costs.problem
    largest = max(costs.sizes(problem.groups))
    if resources.workers:
        # A task costs the scheduler milliseconds, so tiles are as large as the workers allow.
        across = max(4, 2 * math.sqrt(resources.threads))
        tile = int(np.clip(largest / across, 64, 1536 if largest < 50_000 else 4096))
    else:
        across = max(8, 3 * math.sqrt(resources.threads)) / math.sqrt(len(problem.groups))
        tile = int(np.clip(largest / across, 384, 1024 if largest < 12_000 else 1536))

    best, one_order = _roomy(costs, resources, tile), 2 * len(problem.bands.ell)
    if resources.disk:
        yield from _shrinking(best, one_order // 2)
        best = replace(best, resident=False)
    yield from _shrinking(best, one_order // 2)
    for size in (min(tile, 512), min(tile, 256)):
        yield from _shrinking(replace(best, tile=size), 2)


def _shrinking(layout: Layout, least: int) -> Iterator[Layout]:
    """Yield `layout`, and then ever smaller slabs down to `least` modes."""
    yield layout
    least = max(least, 2)
    while max(layout.modes, layout.sandwich_modes) > least:
        modes, sandwich_modes = (
            min(n, max(least, int(0.9 * n))) for n in (layout.modes, layout.sandwich_modes)
        )
        layout = replace(layout, modes=modes, sandwich_modes=sandwich_modes)
        yield layout
