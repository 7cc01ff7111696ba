"""Many independent calls of one large function: on threads, with checkpoints, or on a Dask cluster.

The results are always handed over in the order of the jobs, and in the thread that asked for them.
"""

import shutil
import threading
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .cluster import Sealed, lost_cluster, wait_for, workers_of
from .machine import keep_freed_memory
from .threads import for_each, serial_blas

#: A function takes a job, whose `repr` names it, and returns arrays by name.
Function = Callable[[Any], dict[str, Array]]
Keep = Callable[[Any, dict[str, Array]], None]


class Jobs(Protocol):
    """Runs the jobs of one function."""

    def run(self, jobs: Sequence[Any], keep: Keep) -> None:
        """Call `keep` with each job and its result."""


class ThreadJobs:
    """These `Jobs` run on some number of threads."""

    def __init__(self, function: Function, threads: int) -> None:
        self._function, self._threads = function, threads

    def run(self, jobs: Sequence[Any], keep: Keep) -> None:
        keep_freed_memory()
        waiting, results = deque(enumerate(jobs)), dict[int, dict[str, Array]]()
        caller = threading.current_thread()

        def hand_over() -> None:
            while waiting and waiting[0][0] in results:
                place, job = waiting.popleft()
                keep(job, results.pop(place))

        def work(place: int) -> None:
            results[place] = self._function(jobs[place])
            if threading.current_thread() is caller:
                hand_over()

        for_each(work, range(len(jobs)), self._threads)
        hand_over()


class Checkpoints:
    """Wraps a function so that each result is a file in a `folder`, and is computed only if that is missing.

    A file appears whole or not at all, and one that fails its checksums is computed again.
    """

    def __init__(self, function: Function, folder: Path) -> None:
        self._function, self._folder, self._has_written = function, folder, False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the folder against other jobs."""
        from .checkpoint import locked  # its locks exist on Unix only

        with ExitStack() as stack:
            with self._disk_errors():
                self._folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self._folder))
            yield

    def __call__(self, job: Any) -> dict[str, Array]:
        path = self._folder / f"{sha256(repr(job).encode()).hexdigest()[:24]}.npz"
        with suppress(OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile):
            with zipfile.ZipFile(path) as archive:
                is_sound = archive.testzip() is None
            with np.load(path) as file:
                # A damaged directory can hide whole arrays, so their names are stored too.
                if is_sound and sorted(file) == sorted(["names", *file["names"]]):
                    return {str(name): file[name] for name in file["names"]}
        result, draft = self._function(job), path.with_suffix(".draft")
        with self._disk_errors():
            with draft.open("wb") as stream:
                np.savez(stream, **dict[str, Any](result, names=list(result)))
            draft.replace(path)
        self._has_written = True
        return result

    def discard(self) -> None:
        """Remove the folder, unless it was finished before and so may serve another estimator."""
        if self._has_written:
            shutil.rmtree(self._folder, ignore_errors=True)

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise unusable_workdir(self._folder.parent, error) from error


def unusable_workdir(workdir: Path, error: OSError) -> InputError:
    """Explain why a checkpoint could not be written."""
    return InputError(
        f"cannot use the workdir {workdir} ({error.strerror or error}): free some space or choose "
        "another; the job resumes from its last checkpoint"
    )


class ClusterJobs:
    """These `Jobs` run on the cluster of a `distributed.Client`. The function travels once to each worker."""

    def __init__(self, function: Function, client: Any) -> None:
        self._client = client
        # As a task and not scattered, it is made again if every worker that held it is lost.
        with lost_cluster(client), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._function = client.submit(_unsealed, Sealed(function), pure=False)

    def run(self, jobs: Sequence[Any], keep: Keep) -> None:
        running: deque[tuple[Any, Any]] = deque()
        waiting = deque(jobs)
        try:
            while waiting or running:
                # Enough jobs wait to keep every thread busy, and to let an adaptive cluster grow.
                ahead = 4 * sum(threads for threads, _ in workers_of(self._client).values())
                with lost_cluster(self._client):
                    while waiting and len(running) < ahead:
                        job = waiting.popleft()
                        running.append(
                            (
                                job,
                                self._client.submit(_call, self._function, Sealed(job), pure=False),
                            )
                        )
                    wait_for(self._client, [running[0][1]])
                    result = running[0][1].result()
                keep(running.popleft()[0], result)
        finally:
            with suppress(
                Exception
            ):  # a cluster that is gone holds nothing, and has been explained
                self._client.cancel([future for _, future in running])


def _unsealed(sealed: Sealed) -> Any:
    return sealed.value


def _call(function: Function, job: Sealed) -> dict[str, Array]:
    with serial_blas():
        return function(job.value)
