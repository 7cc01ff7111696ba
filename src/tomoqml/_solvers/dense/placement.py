"""Fitting a job to its site: the layout to use there, or the reason why none fits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._core.errors import InputError
from ..._model.footprint import Footprint
from ..._qml.fingerprint import fingerprint
from ..._qml.problem import Problem
from ..._runtime.machine import format_size
from ..._runtime.site import Site, memory_taken
from ..._runtime.speed import core_speed
from ..plan import Plan, TooLargeError
from . import layout as layouts
from .costs import Costs
from .layout import Layout
from .tiles import TiledMatrix


def screen(footprints: Sequence[Footprint], dtype: str, site: Site) -> None:
    """Refuse a job whose tiles could not fit even if no two fields were linked."""
    item = np.dtype(dtype).itemsize
    needed = sum(footprint.size**2 * item // 2 for footprint in footprints)
    if needed > max(4 * site.capacity, 2**32):
        advice = _advice(site, max(footprint.nside for footprint in footprints), needed, item)
        raise TooLargeError(
            f"this job needs at least {format_size(needed)} for its covariance, but "
            f"{format_size(site.capacity)} is available. {advice}"
        )


def layout_for(costs: Costs, site: Site) -> Layout:
    """Return the layout of a checkpoint of the same job if it fits, and else the best that does."""
    resources = site.measure()
    layout = _resumable(costs, site) or layouts.choose(costs, resources)
    peak, stored = (
        layouts.peak_memory(costs, layout, resources),
        layouts.stored_bytes(costs, layout),
    )
    if peak > resources.memory:
        need = (
            f"{format_size(peak)} of memory ({format_size(resources.in_use)} is in use "
            f"already), but the limit is {format_size(resources.memory)}"
        )
    elif not layouts.fits(costs, layout, resources):
        each = layouts.worker_memory(costs, layout, resources) / layouts.PAUSE
        need = (
            f"{format_size(each)} on each of {resources.workers} workers, but they have "
            f"{format_size(resources.worker_memory)}: add workers or memory"
        )
    elif _disk_bytes(site, stored) > site.free_disk + _already_stored(costs.problem, layout, site):
        need = (
            f"{format_size(_disk_bytes(site, stored))} of disk, but {site.workdir} has "
            f"{format_size(site.free_disk)} free"
        )
    else:
        return layout
    raise TooLargeError(
        f"this job needs {need}. {_advice(site, _nside(costs), stored, costs.item)}"
    )


def layout_beside(costs: Costs, site: Site, weights: TiledMatrix, resident: bool) -> Layout:
    """Return a layout for M C M, given the finished `weights` of the same problem."""
    in_use = memory_taken()
    if resident and not site.resources.workers:  # the peak of a layout counts these tiles itself
        in_use -= costs.tile_bytes(costs.problem.groups, 0)
    tile = max(segment.size for segment in weights.segments)
    resources = replace(site.resources, in_use=max(in_use, 0))
    layout = layouts.choose_slabs(costs, resources, tile, resident)
    if not layouts.fits(costs, layout, resources):
        needed = layouts.stored_bytes(costs, layout)
        raise InputError(
            f"the covariance under another truth needs {format_size(needed)} for its tiles, "
            f"which does not fit. {_advice(site, _nside(costs), needed, costs.item)}"
        )
    return layout


def plan_of(costs: Costs, layout: Layout, site: Site) -> Plan:
    """Sum up for the user what a layout takes."""
    resources = site.resources
    return Plan(
        seconds=sum(costs.work().values()) / (core_speed() * resources.threads),
        memory=max(layouts.peak_memory(costs, layout, resources), site.setup_peak),
        disk=_disk_bytes(site, layouts.stored_bytes(costs, layout)),
        worker_memory=resources.workers and layouts.worker_memory(costs, layout, resources),
        storage="cluster" if resources.workers else "memory" if layout.resident else "disk",
        threads=resources.threads,
        groups=tuple(costs.sizes(costs.problem.groups)),
    )


def checkpoint_name(problem: Problem, layout: Layout) -> str:
    """Name the folder of a job's checkpoints. They serve only the same problem, cut up alike."""
    return f"{fingerprint(problem)}-{layout.tile}-{layout.modes}-{layout.sandwich_modes}"


def _resumable(costs: Costs, site: Site) -> Layout | None:
    if site.workdir is None:
        return None
    for manifest in sorted(site.workdir.glob(f"{fingerprint(costs.problem)}-*/manifest.json")):
        with suppress(ValueError):
            tile, modes, sandwich_modes = map(int, manifest.parent.name.split("-")[1:])
            for resident in (True, False):
                layout = Layout(tile, modes, sandwich_modes, resident)
                if layouts.fits(costs, layout, site.resources):
                    return layout
    return None


def _disk_bytes(site: Site, stored: int) -> int:
    """The last checkpoint stays on the disk while the next is written."""
    return 0 if site.workdir is None else 2 * stored


def _already_stored(problem: Problem, layout: Layout, site: Site) -> int:
    if site.workdir is None:
        return 0
    folder = site.workdir / checkpoint_name(problem, layout)
    return sum(path.stat().st_size for path in folder.glob("*.npy"))


def _nside(costs: Costs) -> int:
    return max(response.nside for response in costs.problem.sky.responses)


def _advice(site: Site, nside: int, needed: float, item: int) -> str:
    """Say what would fit, given the bytes that the tiles need at `nside`."""
    room, ways = 0.7 * site.capacity, []
    if needed > room:
        smaller, size = nside, needed
        while size > room and smaller > 1:
            smaller, size = smaller // 2, size / 16
        ways.append(f"nside {smaller} would fit (give it to Field as nside)")
        if item == 8 and needed / 2 < room:
            ways.append('so would precision="single"')
    ways.append("wider bands or fewer pairs need less")
    if site.workdir is None and site.client is None:
        ways.append("a workdir lets the tiles live on disk")
    text = "; ".join(ways)
    return f"{text[0].upper()}{text[1:]}."
