"""What a job will take, as any solver reports it before the work."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._core.errors import InputError
from .._runtime.machine import format_size
from .._runtime.resources import Limits

#: What BLAS, the allocator and modules that load later add to a process, and to each thread.
PROCESS_BYTES, THREAD_BYTES = 30_000_000, 8_000_000
#: Dask pauses a worker at this share of its memory.
PAUSE = 0.8
#: The reason for a solver that the user names.
ASKED_FOR = "it was asked for"


class TooLargeError(InputError):
    """The matrices of a job do not fit its memory, disk or cluster."""

    #: The least memory in bytes with which it would, if memory is what it lacks.
    needed: float = math.inf

    def needing(self, size: float) -> Self:
        """Note that memory, and return this error."""
        self.needed = size
        return self


@dataclass(frozen=True)
class Plan:
    """What a job will take, from `plan`. `print` it for a summary.

    Attributes:
        seconds: The expected time, from the measured speed of one core, and of any GPU. For the
            iterative solver it is a guess, good to a factor of about two.
        memory: The peak of this process, in bytes.
        disk: The most that `workdir` will hold, in bytes.
        worker_memory: The peak of each worker of a cluster, in bytes; zero without one.
        storage: Where the weights live: `"memory"`, `"disk"`, `"cluster"` or `"device"`; or `"none"`
            for the iterative solver, which never forms them.
        threads: How many threads work, on all workers together.
        groups: The size of each matrix that is inverted.
        solver: The solver: `"direct"`, `"dense"` or `"iterative"`.
        reason: Why it is that one.
        device: The name of the GPU, if the job runs on one.
        device_memory: The peak on that GPU, in bytes; zero without one.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> tq.plan(fields, fiducial, tq.Bins.linear(2, 17, 4)).groups  # 500 observed pixels
        (500,)
    """

    seconds: float
    memory: int
    disk: int
    worker_memory: int
    storage: str
    threads: int
    groups: tuple[int, ...]
    solver: str
    reason: str = ASKED_FOR
    device: str | None = None
    device_memory: int = 0

    def __str__(self) -> str:
        place = {
            "memory": "in memory",
            "disk": "on disk",
            "cluster": "on the cluster",
            "device": f"on the {self.device}",
            "none": "by iteration",
        }
        workers = f", {format_size(self.worker_memory)} per worker" if self.worker_memory else ""
        on_gpu = f", and {format_size(self.device_memory)} on the GPU" if self.device else ""
        working = f"{'the GPU and ' if self.device else ''}{self.threads} threads"
        return (
            f"solver    {self.solver}, as {self.reason}\n"
            f"matrices  {len(self.groups)}, the largest of size {max(self.groups):,}; "
            f"weights {place[self.storage]}\n"
            f"time      about {format_time(self.seconds)} on {working}\n"
            f"memory    {format_size(self.memory)}{workers}{on_gpu}\n"
            f"disk      {format_size(self.disk)}"
        )


def memory_needed(peak: float, limits: Limits) -> str:
    """Say that a job needs more memory than it may have."""
    return (
        f"this job needs {format_size(peak)} of memory ({format_size(limits.in_use)} is in use "
        f"already), but the limit is {format_size(limits.memory)}."
    )


def format_time(seconds: float) -> str:
    """Return a time to two digits, in a unit that suits it."""
    amount, unit = next(
        (seconds / size, unit)
        for unit, size, below in (("s", 1, 120), ("min", 60, 7200), ("h", 3600, np.inf))
        if seconds < below
    )
    return f"{float(f'{amount:.2g}'):g} {unit}"
