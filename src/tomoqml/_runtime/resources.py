"""What a job is given to run with: memory, threads, a workdir, a cluster or a GPU, and the speed of a core."""

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._core.errors import InputError
from .._core.types import FilePath
from .checkpoint import CheckpointFolder
from .cluster import ClusterRunner, engage, workers_of
from .device import Device
from .disk import DiskRunner
from .machine import format_size, memory_in_use, memory_limit, parse_size
from .tasks import LocalRunner, Runner
from .threads import for_each, thread_count

Choice = TypeVar("Choice")

# The planned peak of each build that is running in this process, which later jobs must leave it.
_promised: dict[object, int] = {}
_planning = threading.Lock()


def memory_taken() -> int:
    """Return what this process holds, or will hold once the running builds reach their peaks."""
    return max([memory_in_use(), *_promised.copy().values()])


@dataclass(frozen=True)
class Limits:
    """How much a job may use. Memory is in bytes."""

    #: The cap on this process, and how much of it is taken.
    memory: int
    in_use: int
    threads: int
    #: Whether there is a workdir.
    disk: bool = False
    #: On a cluster: the number of workers, and the least memory limit among them.
    workers: int = 0
    worker_memory: int = 0


class Resources:
    """Checks the memory cap, workdir and cluster that the user gave a job, and makes its runner.

    The cap on `memory` is also bounded by the machine's, unless the job `is_only_planned`.
    """

    def __init__(
        self,
        memory: str | float | None = None,
        workdir: FilePath | None = None,
        client: Any = None,
        is_only_planned: bool = False,
        device: Device | None = None,
    ) -> None:
        self.device = device
        self.client, self.workdir = client, None if workdir is None else _checked_workdir(workdir)
        if client is not None and workdir is not None:
            raise InputError("a cluster keeps the weights on its workers: give client or workdir")
        limit = int(0.95 * memory_limit())
        cap = limit if memory is None else parse_size(memory)
        self.limits = Limits(
            cap if is_only_planned else min(cap, limit),
            memory_taken(),
            thread_count(),
            workdir is not None,
        )
        if client is not None:
            self._engaged = engage(client)
            threads, limits = zip(*workers_of(client).values(), strict=True)
            self.limits = replace(
                self.limits,
                threads=sum(threads),
                workers=len(threads),
                worker_memory=min(limits),
            )
        #: The peak memory of the process while the spectra and noise are set up; see `admit_setup`.
        self.setup_peak = 0
        #: The folder of the last runner that had one.
        self._checkpoint: CheckpointFolder | None = None
        #: The bytes that are free in the workdir.
        self.free_disk = 0
        if self.workdir is not None:
            self.free_disk = shutil.disk_usage(_nearest_existing(self.workdir)).free

    @property
    def capacity(self) -> float:
        """The most bytes that can be stored, in memory, on disk or on the workers."""
        limits = self.limits
        if limits.workers:
            return limits.workers * (limits.worker_memory or np.inf)
        return max(limits.memory - limits.in_use, self.free_disk // 2)

    def admit_setup(self, size: int) -> None:
        """Refuse a job whose spectra and noise, of `size` bytes, would already pass the cap."""
        in_use = memory_taken()
        self.setup_peak = in_use + size
        if self.setup_peak > self.limits.memory:
            raise InputError(
                f"this job needs at least {format_size(self.setup_peak)} of memory for its spectra "
                f"and noise ({format_size(in_use)} is in use already), but the limit is "
                f"{format_size(self.limits.memory)}. Fewer fields or a lower lmax need less."
            )

    def as_now(self) -> "Resources":
        """Return these resources, or this machine alone if their cluster has been closed since."""
        is_closed = self.client is not None and self.client.status != "running"
        return Resources(self.limits.memory) if is_closed else self

    def measure(self) -> Limits:
        """Bring the memory that is in use up to date, and return the limits."""
        self.limits = replace(self.limits, in_use=memory_taken())
        return self.limits

    @contextmanager
    def reserving(
        self, choose: Callable[[], Choice], peak: Callable[[Choice], int]
    ) -> Iterator[Choice]:
        """Yield the plan that `choose` returns, and reserve its `peak` memory during the block.

        Other jobs that start in this process meanwhile count that memory as taken.
        """
        token = object()
        try:
            with _planning:
                choice = choose()
                _promised[token] = peak(choice)
            yield choice
        finally:
            _promised.pop(token, None)

    @contextmanager
    def runner(self, name: Callable[[], str], resident: bool) -> Iterator[Runner]:
        """Yield the runner for a job's work. It outlives the block, and keeps the arrays that it stored.

        With a workdir, `name` gives the folder of the checkpoints within it, and `resident` says
        whether the arrays also stay in memory.
        """
        if self.client is not None:
            cluster = ClusterRunner(self.client)
            try:
                yield cluster
            except BaseException:
                cluster.cancel()
                self._engaged = None
                raise
        elif self.workdir is not None:
            disk = DiskRunner(self.workdir / name(), resident)
            # Only the first runner in a folder can tell whether an earlier job had finished it.
            if self._checkpoint is None or self._checkpoint.path != disk.folder.path:
                self._checkpoint = disk.folder
            with disk.building():
                yield disk
        else:
            yield LocalRunner()

    def discard_checkpoint(self) -> None:
        """Remove the folder of the last `runner`, whose arrays will not be used again.

        A checkpoint that an earlier job had finished stays, as it may serve another estimator.
        """
        if self._checkpoint is not None:
            self._checkpoint.discard()
            self._checkpoint = None


def _checked_workdir(workdir: FilePath) -> Path:
    """Return the absolute path of a folder that can be written, or made."""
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


def usual_seconds(prepare: Callable[[], Callable[[], object]]) -> float:
    """Return the median time of the function that `prepare` returns.

    It is timed on two threads at once, where there are two, as cores slow each other in a real job.
    """
    times = list[float]()

    def repeat(_: int) -> None:
        work = prepare()
        for _ in range(8):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)

    _wait_for_idle_threads()
    for_each(repeat, range(2))
    return float(np.median(times))


def _wait_for_idle_threads() -> None:
    """Sleep until the other threads of this process rest, or for a quarter of a second.

    After a threaded product, OpenBLAS's threads spin for about a tenth of a second. On few cores they would
    halve the speed that is measured.
    """
    for _ in range(25):
        start = time.process_time()
        time.sleep(0.01)
        if time.process_time() - start < 0.002:
            return


@cache
def core_speed() -> float:
    """Measure the double-precision operations per second of one core, in a matrix product."""
    size = 384

    def product() -> Callable[[], object]:
        a, b, out = np.ones((3, size, size))  # touched now, as fresh memory is slow
        return partial(np.matmul, a, b, out=out)

    return 2 * size**3 / usual_seconds(product)
