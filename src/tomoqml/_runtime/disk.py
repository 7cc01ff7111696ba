"""The runner of a job with a workdir: threads, with checkpoints on disk.

The work is counted in steps: each call of `run` or `note`, and each summand of a `fold`. A checkpoint is a
manifest that gives the number of finished steps, and names the files of the arrays at that moment. A job
that resumes skips that many steps.

A changed array always goes to a new file. The manifest is replaced atomically, and only then are the files
of the last one removed, so a job can be killed at any point. The jobs of `map` need no manifest, as each
has a file of its own that never changes.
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
from .atomic import flush
from .checkpoint import CheckpointFile, CheckpointFolder
from .tasks import Arrays, Keep, Key, LocalRunner, Runner, Summand, Task
from .threads import for_each

#: Between stages, checkpoints are this many seconds apart, or more if they are slow to write.
INTERVAL = 60.0


class DiskRunner(LocalRunner):
    """A `Runner` with its files in `folder`. Within `building`, it resumes and writes checkpoints.

    If the arrays are `resident`, they stay in memory and are written only for checkpoints. If not, each is
    written as soon as it is made, and is mapped from its file when it is needed.
    """

    def __init__(self, folder: Path, resident: bool, base: Runner | None = None) -> None:
        super().__init__(base)
        self.folder, self._resident = CheckpointFolder(folder), resident
        #: The file of each array that has not changed since it was written.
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
                    self._remove_unlisted_files()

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

    def _resume(self) -> None:
        self._saved_step, self._files = self.folder.read_manifest()
        self._in_manifest = {file.path for file in self._files.values()}
        if self._resident:
            self.arrays = {key: file.read(mapped=False) for key, file in self._files.items()}
        self._remove_unlisted_files()

    def _remove_unlisted_files(self) -> None:
        """Remove the files of arrays that the manifest does not name."""
        for path in set(self.folder.path.glob("array-*.npy")) - self._in_manifest:
            path.unlink(missing_ok=True)

    def _skips_step(self) -> bool:
        """Count a step, and say whether the checkpoint already holds it."""
        self._step += 1
        return self._step <= self._saved_step

    def _checkpoint_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.checkpoint()

    def run(self, tasks: Sequence[Task]) -> None:
        if self._skips_step():
            return
        if self._resident:
            super().run(tasks)
            self._release_files(task.key for task in tasks)
        else:
            for_each(self._run_on_disk, tasks)
        self._checkpoint_if_due()

    def _run_on_disk(self, task: Task) -> None:
        out = (
            np.array(self.fetch(task.key))
            if task.shape is None
            else np.empty(task.shape, task.dtype)
        )
        self.call(task, out)
        self._write(task.key, out)

    def add_summand(self, key: Key, summand: Summand, buffer: Array) -> None:
        if self._skips_step():
            return
        if key not in self.arrays:
            self.arrays[key] = np.array(self.fetch(key))
        super().add_summand(key, summand, buffer)
        self._release_files([key])
        self._checkpoint_if_due()

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        if not self._skips_step():
            super().note(key, function)
            self._release_files([key])

    def map(
        self, function: Callable[[Any], Arrays], jobs: Sequence[Any], keep: Keep, threads: int
    ) -> None:
        def read_or_compute(job: Any) -> Arrays:
            name = f"job-{sha256(repr(job).encode()).hexdigest()[:24]}"
            if (result := self.folder.read_arrays(name)) is None:
                result = function(job)
                self.folder.write_arrays(name, result)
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
            self._release_files(keys)

    def _release_files(self, keys: Iterable[Key]) -> None:
        """Let go of the files of some keys. Those of the last checkpoint stay until the next."""
        for key in keys:
            file = self._files.pop(key, None)
            if file is not None and file.path not in self._in_manifest:
                file.path.unlink(missing_ok=True)

    def _write(self, key: Key, array: Array) -> None:
        with self.folder.explaining_errors():
            file = CheckpointFile.write(self.folder.path / f"array-{uuid.uuid4().hex}.npy", array)
        self._release_files([key])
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
            with interrupts.held():  # or the files of the new manifest could be removed as unlisted
                self.folder.write_manifest(self._step, self._files)
                self._in_manifest, self._saved_step = paths, self._step
            self._remove_unlisted_files()
        now = time.monotonic()
        self._due = now + INTERVAL * max(1.0, (now - start) / 3)
