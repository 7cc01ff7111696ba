"""Tasks on threads, with checkpoints in a folder, and with the arrays only there if memory is short.

Every array is written to a new file, and a checkpoint is a manifest that names the files of one
moment and counts the steps before it. It replaces the last manifest atomically, and only then are
the last one's files removed. So a job can be killed at any point. A checkpoint that fails its
checksums is computed again.
"""

import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from .._core.types import Array
from . import interrupts
from .checkpoint import (
    CheckpointFile,
    CheckpointFolder,
    flush,
    read_arrays,
    read_manifest,
    write_arrays,
    write_manifest,
)
from .tasks import Arrays, Keep, Key, LocalRunner, Runner, Summand, Task
from .threads import for_each

#: Between stages, checkpoints are this many seconds apart, or more if they are slow to write.
INTERVAL = 60.0


class DiskRunner(LocalRunner):
    """This `Runner` has its files in `folder`. Within `building`, it resumes and writes checkpoints."""

    def __init__(self, folder: Path, resident: bool, base: Runner | None = None) -> None:
        super().__init__(base)
        self.folder, self._resident = CheckpointFolder(folder), resident
        self._files: dict[Key, CheckpointFile] = {}
        self._in_manifest: set[Path] = set()
        self._step = self._saved_step = 0
        self._due = time.monotonic() + INTERVAL
        self._building = False

    @contextmanager
    def building(self) -> Iterator[None]:
        """Hold the folder against other jobs, and take up its checkpoint."""
        with self.folder.held():
            with self.folder.explaining_errors():
                self._resume()
            self._building = True
            try:
                yield
            finally:
                self._building = False
                with suppress(OSError):
                    self._remove_strays()

    @contextmanager
    def scratch(self) -> Iterator[Runner]:
        if self._resident:
            with super().scratch() as runner:
                yield runner
            return
        with self.folder.explaining_errors():
            folder = tempfile.TemporaryDirectory(dir=self.folder.path, ignore_cleanup_errors=True)
        with folder:
            yield DiskRunner(Path(folder.name), resident=False, base=self)

    def discard(self) -> None:
        """Remove the checkpoint, unless it was finished before and so may serve another estimator."""
        self.folder.discard()

    def _resume(self) -> None:
        self._saved_step, self._files = read_manifest(self.folder.path)
        self._in_manifest = {file.path for file in self._files.values()}
        if self._resident:
            self.arrays = {key: file.read(mapped=False) for key, file in self._files.items()}
        self._remove_strays()

    def _remove_strays(self) -> None:
        for path in set(self.folder.path.glob("array-*.npy")) - self._in_manifest:
            path.unlink(missing_ok=True)

    def _is_behind(self) -> bool:
        """Count a step, and say whether the checkpoint already holds it."""
        self._step += 1
        return self._step <= self._saved_step

    def _after_step(self) -> None:
        if time.monotonic() >= self._due:
            self.checkpoint()

    def run(self, tasks: Sequence[Task]) -> None:
        if self._is_behind():
            return
        if self._resident:
            super().run(tasks)
            self._forget(task.key for task in tasks)
        else:
            for_each(self._run_on_disk, tasks)
        self._after_step()

    def _run_on_disk(self, task: Task) -> None:
        out = (
            np.array(self.fetch(task.key))
            if task.shape is None
            else np.empty(task.shape, task.dtype)
        )
        self.call(task, out)
        self._write(task.key, out)

    def add_summand(self, key: Key, summand: Summand, buffer: Array) -> None:
        if self._is_behind():
            return
        if key not in self.arrays:
            self.arrays[key] = np.array(self.fetch(key))
        super().add_summand(key, summand, buffer)
        self._forget([key])
        self._after_step()

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        if not self._is_behind():
            super().note(key, function)
            self._forget([key])

    def map(
        self, function: Callable[[Any], Arrays], jobs: Sequence[Any], keep: Keep, threads: int
    ) -> None:
        def read_or_compute(job: Any) -> Arrays:
            path = self.folder.path / f"job-{sha256(repr(job).encode()).hexdigest()[:24]}.npy"
            if (result := read_arrays(path)) is None:
                result = function(job)
                with self.folder.explaining_errors():
                    write_arrays(path, result)
                self.folder.was_written = True
            return result

        super().map(read_or_compute, jobs, keep, threads)

    def fetch(self, key: Key) -> Array:
        if key in self.arrays or key not in self._files:
            return super().fetch(key)
        with self.folder.explaining_errors():
            return self._files[key].read(mapped=True)

    def drop(self, keys: Iterable[Key]) -> None:
        if self._step >= self._saved_step:
            keys = list(keys)
            super().drop(keys)
            self._forget(keys)

    def _forget(self, keys: Iterable[Key]) -> None:
        """Let go of the files of some keys. Those of the last checkpoint stay until the next."""
        for key in keys:
            file = self._files.pop(key, None)
            if file is not None and file.path not in self._in_manifest:
                file.path.unlink(missing_ok=True)

    def _write(self, key: Key, array: Array) -> None:
        with self.folder.explaining_errors():
            file = CheckpointFile.write(self.folder.path / f"array-{uuid.uuid4().hex}.npy", array)
        self._forget([key])
        self._files[key] = file

    def checkpoint(self) -> None:
        if not self._building or self._step <= self._saved_step:
            return
        start = time.monotonic()
        for key in self.arrays.keys() - self._files.keys():
            self._write(key, self.arrays[key])
        paths, earlier = {file.path for file in self._files.values()}, self._in_manifest
        with self.folder.explaining_errors():
            for path in paths - earlier:
                flush(path)
            with interrupts.held():  # or the files of the new manifest would count as strays
                write_manifest(self.folder.path, self._step, self._files)
                self._in_manifest, self._saved_step = paths, self._step
            self.folder.was_written = True
            self._remove_strays()
        now = time.monotonic()
        self._due = now + INTERVAL * max(1.0, (now - start) / 3)
