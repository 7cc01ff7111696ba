"""Tasks on threads, with checkpoints in a folder, and with the tiles there if memory is short.

Every array is written to a new file, and a checkpoint is a manifest that names the files of one
moment and counts the steps before it. It replaces the last manifest atomically, and only then are
the last one's files removed. So a job can be killed at any point.
"""

import fcntl
import json
import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ..tasks import Key, Round, Task
from ..threads import for_each
from .local import LocalRunner

#: Between stages, checkpoints are this many seconds apart, or more if they are slow to write.
INTERVAL = 60.0


class DiskRunner(LocalRunner):
    """A `Runner` that resumes from the checkpoint in `folder`. Use it within `building`."""

    def __init__(self, folder: Path, resident: bool) -> None:
        super().__init__()
        self._folder, self._resident = folder, resident
        self._files: dict[Key, Path] = {}
        self._in_manifest: set[Path] = set()
        self._step = self._saved_step = 0
        self._due = time.monotonic() + INTERVAL
        self._building = False
        self._later: tempfile.TemporaryDirectory[str] | None = None
        self._lock = threading.Lock()

    @contextmanager
    def building(self) -> Iterator[None]:
        """Hold the folder against other jobs, and take up its checkpoint."""
        with self._disk_errors():
            self._folder.mkdir(parents=True, exist_ok=True)
            lock = (self._folder / "lock").open("w")
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"the same job is already running in {self._folder}: wait for it to end, "
                    "or give this one another workdir"
                ) from None
            except OSError:
                pass  # some cluster file systems have no locks
            self._resume()
            self._building = True
            try:
                yield
            finally:
                self._building = False
                self._remove_strays()

    def _resume(self) -> None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads((self._folder / "manifest.json").read_text())
            entries = [
                (Key(*key), self._folder / name, size) for key, name, size in manifest["files"]
            ]
            if all(path.stat().st_size == size for _, path, size in entries):
                files = {key: path for key, path, _ in entries}
                if self._resident:
                    self.arrays = {key: np.load(path) for key, path in files.items()}
                self._files, self._in_manifest = files, set(files.values())
                self._saved_step = manifest["step"]
        self._remove_strays()

    def _remove_strays(self) -> None:
        for path in set(self._folder.glob("*.npy")) - self._in_manifest:
            path.unlink(missing_ok=True)

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot use the workdir {self._folder.parent} ({error.strerror or error}): free "
                "some space or choose another; the job resumes from its last checkpoint"
            ) from error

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
        self._call(task, out)
        self._write(task.key, out)

    def _add(self, key: Key, step: Round, buffer: Array) -> None:
        if self._is_behind():
            return
        if key not in self.arrays:
            self.arrays[key] = np.array(self.fetch(key))
        super()._add(key, step, buffer)
        self._forget([key])
        self._after_step()

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        if not self._is_behind():
            super().note(key, function)
            self._forget([key])

    def fetch(self, key: Key) -> Array:
        if key in self.arrays:
            return self.arrays[key]
        with self._disk_errors():
            return np.asarray(np.load(self._files[key], mmap_mode="r"))

    def drop(self, keys: Iterable[Key]) -> None:
        if self._step >= self._saved_step:
            keys = list(keys)
            super().drop(keys)
            self._forget(keys)

    def _forget(self, keys: Iterable[Key]) -> None:
        """Let go of the files of some keys. Those of the last checkpoint stay until the next."""
        for key in keys:
            path = self._files.pop(key, None)
            if path is not None and path not in self._in_manifest:
                path.unlink(missing_ok=True)

    def _write(self, key: Key, array: Array) -> None:
        with self._disk_errors():
            folder = self._folder if self._building else self._scratch()
            path = folder / f"{uuid.uuid4().hex}.npy"
            with path.open("wb") as file:
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, header)
                file.write(array.data)  # unlike np.save, this reports why it fails
        self._forget([key])
        self._files[key] = path

    def _scratch(self) -> Path:
        """The folder for work after the build, which is not kept."""
        with self._lock:
            if self._later is None:
                self._later = tempfile.TemporaryDirectory(dir=self._folder)
        return Path(self._later.name)

    def checkpoint(self) -> None:
        if not self._building or self._step <= self._saved_step:
            return
        start = time.monotonic()
        for key in self.arrays.keys() - self._files.keys():
            self._write(key, self.arrays[key])
        with self._disk_errors():
            draft = self._folder / "manifest.draft"
            files = [(key, path.name, path.stat().st_size) for key, path in self._files.items()]
            draft.write_text(json.dumps({"step": self._step, "files": files}))
            for path in (*(set(self._files.values()) - self._in_manifest), draft):
                with path.open("rb") as file:
                    os.fsync(file.fileno())
            draft.replace(self._folder / "manifest.json")
        self._in_manifest, self._saved_step = set(self._files.values()), self._step
        self._remove_strays()
        now = time.monotonic()
        self._due = now + INTERVAL * max(1.0, (now - start) / 3)
