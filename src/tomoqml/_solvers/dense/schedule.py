"""Where a job runs, whether it fits there, and what it will take."""

import os
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.types import FilePath
from ..._model.field import Field, footprint_of
from ..._qml.fingerprint import fingerprint
from ..._qml.problem import Problem
from ..._runtime.machine import format_size, memory_in_use, memory_limit, parse_size
from ..._runtime.runners.cluster import ClusterRunner, engage, workers_of
from ..._runtime.runners.local import LocalRunner
from ..._runtime.tasks import Runner
from ..._runtime.threads import thread_count
from . import layout as planner
from .costs import Costs
from .layout import Layout, Resources
from .tiles import TiledMatrix

# The planned peak of each build that is running in this process, which later jobs must leave it.
_promised: dict[object, int] = {}
_planning = threading.Lock()


def _memory_taken() -> int:
    """What this process holds, or will hold once the builds that are running reach their peak."""
    return max([memory_in_use(), *_promised.copy().values()])


@dataclass(frozen=True)
class Plan:
    """What a job will take. `print` it for a summary.

    Attributes:
        seconds: The expected time, from the measured speed of one core of this machine.
        memory: The peak of this process, in bytes.
        disk: The most that `workdir` will hold, in bytes.
        worker_memory: The peak of each worker of a cluster, in bytes; zero without one.
        storage: Where the tiles live: `"memory"`, `"disk"` or `"cluster"`.
        threads: How many threads work, on all workers together.
        groups: The size of each matrix that is inverted.
    """

    seconds: float
    memory: int
    disk: int
    worker_memory: int
    storage: str
    threads: int
    groups: tuple[int, ...]

    def __str__(self) -> str:
        amount, unit = next(
            (self.seconds / size, unit)
            for unit, size, below in (("s", 1, 120), ("min", 60, 7200), ("h", 3600, np.inf))
            if self.seconds < below
        )
        place = {"memory": "in memory", "disk": "on disk", "cluster": "on the cluster"}
        workers = f", {format_size(self.worker_memory)} per worker" if self.worker_memory else ""
        return (
            f"matrices  {len(self.groups)}, the largest of size {max(self.groups):,}; "
            f"tiles {place[self.storage]}\n"
            f"time      about {float(f'{amount:.2g}'):g} {unit} on {self.threads} threads\n"
            f"memory    {format_size(self.memory)}{workers}\n"
            f"disk      {format_size(self.disk)}"
        )


def _usable(workdir: FilePath) -> Path:
    """The absolute path of a folder that can be written, or made."""
    try:
        folder = Path(workdir).expanduser().absolute()
        nearest = _nearest_existing(folder)
    except (OSError, TypeError, ValueError, RuntimeError):
        raise InputError(f"the workdir {workdir!r} cannot name a folder: choose another") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"the workdir {workdir} is not a folder that can be written: choose another"
        )
    return folder


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


class Site:
    """The memory, folder and cluster that a job is given. If `real`, the machine bounds the cap."""

    def __init__(
        self, memory: str | float | None, workdir: FilePath | None, client: Any, real: bool = True
    ) -> None:
        self.client, self.workdir = client, None if workdir is None else _usable(workdir)
        if client is not None and workdir is not None:
            raise InputError("a cluster keeps its tiles on its workers: give client or workdir")
        limit = int(0.95 * memory_limit())
        cap = limit if memory is None else parse_size(memory)
        self.resources = Resources(
            min(cap, limit) if real else cap, _memory_taken(), thread_count(), workdir is not None
        )
        if client is not None:
            self._engaged = engage(client)
            threads, limits = zip(*workers_of(client).values(), strict=True)
            self.resources = replace(
                self.resources,
                threads=sum(threads),
                workers=len(threads),
                worker_memory=min(limits),
            )
        self._resident, self._setup_peak, self.free_disk = True, 0, 0
        if self.workdir is not None:
            self.free_disk = shutil.disk_usage(_nearest_existing(self.workdir)).free

    @property
    def capacity(self) -> float:
        """Bytes for tiles, at the very most."""
        resources = self.resources
        if resources.workers:
            return resources.workers * (resources.worker_memory or np.inf)
        return max(resources.memory - resources.in_use, self.free_disk // 2)

    def screen(self, fields: Sequence[Field], precision: str, setup_bytes: int = 0) -> None:
        """Refuse a job that is far too large, before anything of its size is allocated.

        `setup_bytes` is what it takes to describe the job to the planner.
        """
        item = 4 if precision == "single" else 8
        needed = sum(footprint_of(field).size ** 2 * item // 2 for field in fields)
        if needed > max(4 * self.capacity, 2**32):
            raise InputError(
                f"this job needs at least {format_size(needed)} for its covariance, but "
                f"{format_size(self.capacity)} is available. {self._advice(fields, needed, item)}"
            )
        in_use = _memory_taken()
        self._setup_peak = in_use + setup_bytes
        if self._setup_peak > self.resources.memory:
            raise InputError(
                f"this job needs at least {format_size(self._setup_peak)} of memory for its spectra "
                f"and noise ({format_size(in_use)} is in use already), but the limit is "
                f"{format_size(self.resources.memory)}. Fewer fields or a lower lmax need less."
            )

    def _advice(self, fields: Sequence[Field], needed: float, item: int) -> str:
        """What would fit, given the bytes that the tiles need."""
        nside, room = max(field.nside for field in fields), 0.7 * self.capacity
        options = []
        if needed > room:
            smaller, size = nside, needed
            while size > room and smaller > 1:
                smaller, size = smaller // 2, size / 16
            options.append(f"nside {smaller} would fit (see degrade)")
            if item == 8 and needed / 2 < room:
                options.append('so would precision="single"')
        options.append("wider bands or fewer pairs need less")
        if self.workdir is None and self.client is None:
            options.append("a workdir lets the tiles live on disk")
        text = "; ".join(options)
        return f"{text[0].upper()}{text[1:]}."

    def layout(self, costs: Costs, fields: Sequence[Field]) -> Layout:
        """The layout to use: that of a checkpoint of the same job if it fits, else the best."""
        resources = self.resources = replace(self.resources, in_use=_memory_taken())
        layout = self._resumable(costs) or planner.choose(costs, resources)
        peak, stored = (
            planner.peak_memory(costs, layout, resources),
            planner.stored_bytes(costs, layout),
        )
        if peak > resources.memory:
            problem = (
                f"{format_size(peak)} of memory ({format_size(resources.in_use)} is in use "
                f"already), but the limit is {format_size(resources.memory)}"
            )
        elif not planner.fits(costs, layout, resources):
            needed = planner.worker_memory(costs, layout, resources) / planner.PAUSE
            problem = (
                f"{format_size(needed)} on each of {resources.workers} workers, but they have "
                f"{format_size(resources.worker_memory)}: add workers or memory"
            )
        elif self._disk(stored) > self.free_disk + self._already_stored(costs.problem, layout):
            problem = (
                f"{format_size(self._disk(stored))} of disk, but {self.workdir} has "
                f"{format_size(self.free_disk)} free"
            )
        else:
            self._resident = layout.resident
            return layout
        raise InputError(f"this job needs {problem}. {self._advice(fields, stored, costs.item)}")

    @contextmanager
    def reserved_layout(self, costs: Costs, fields: Sequence[Field]) -> Iterator[Layout]:
        """The `layout`, with its memory kept from jobs that start in other threads meanwhile."""
        token = object()
        try:
            with _planning:
                layout = self.layout(costs, fields)
                _promised[token] = planner.peak_memory(costs, layout, self.resources)
            yield layout
        finally:
            _promised.pop(token, None)

    def layout_beside(self, costs: Costs, weights: TiledMatrix, fields: Sequence[Field]) -> Layout:
        """A layout for M C M, given the finished `weights` of the same problem."""
        if self.resources.workers or not self._resident:
            in_use = _memory_taken()
        else:
            in_use = _memory_taken() - costs.tile_bytes(costs.problem.groups, 0)
        tile = max(segment.size for segment in weights.segments)
        resources = replace(self.resources, in_use=max(in_use, 0))
        layout = planner.choose_slabs(costs, resources, tile, self._resident)
        if not planner.fits(costs, layout, resources):
            needed = planner.stored_bytes(costs, layout)
            raise InputError(
                f"the covariance under another truth needs {format_size(needed)} for its tiles, "
                f"which does not fit. {self._advice(fields, needed, costs.item)}"
            )
        return layout

    def _disk(self, stored: int) -> int:
        """The last checkpoint stays while the next is written."""
        return 0 if self.workdir is None else 2 * stored

    def _already_stored(self, problem: Problem, layout: Layout) -> int:
        if self.workdir is None:
            return 0
        return sum(path.stat().st_size for path in self._folder(problem, layout).glob("*.npy"))

    def _folder(self, problem: Problem, layout: Layout) -> Path:
        assert self.workdir is not None
        return (
            self.workdir
            / f"{fingerprint(problem)}-{layout.tile}-{layout.modes}-{layout.spread_modes}"
        )

    def _resumable(self, costs: Costs) -> Layout | None:
        if self.workdir is None:
            return None
        for manifest in sorted(self.workdir.glob(f"{fingerprint(costs.problem)}-*/manifest.json")):
            with suppress(ValueError):
                tile, modes, spread_modes = map(int, manifest.parent.name.split("-")[1:])
                for resident in (True, False):
                    layout = Layout(tile, modes, spread_modes, resident)
                    if planner.fits(costs, layout, self.resources):
                        return layout
        return None

    def plan(self, costs: Costs, layout: Layout) -> Plan:
        """The summary for users."""
        resources = self.resources
        return Plan(
            seconds=sum(costs.work().values()) / (planner.core_speed() * resources.threads),
            memory=max(planner.peak_memory(costs, layout, resources), self._setup_peak),
            disk=self._disk(planner.stored_bytes(costs, layout)),
            worker_memory=resources.workers and planner.worker_memory(costs, layout, resources),
            storage="cluster" if resources.workers else "memory" if layout.resident else "disk",
            threads=resources.threads,
            groups=tuple(costs.sizes(costs.problem.groups)),
        )

    @contextmanager
    def runner(self, problem: Problem, layout: Layout) -> Iterator[Runner]:
        """The runner for a build. It outlives the block, and holds the weights."""
        if self.client is not None:
            cluster = ClusterRunner(self.client)
            try:
                yield cluster
            except BaseException:
                cluster.cancel()
                self._engaged = None
                raise
        elif self.workdir is not None:
            from ..._runtime.runners.disk import DiskRunner

            disk = DiskRunner(self._folder(problem, layout), layout.resident)
            with disk.building():
                yield disk
        else:
            yield LocalRunner()
