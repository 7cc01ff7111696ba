"""The files of checkpoints, and the folder that holds those of one job.

Every array that a job resumes from is in a `CheckpointFile`, which ends in a checksum. A file that was
cut short by a kill, or damaged later, fails that checksum, and its arrays are computed again.
"""

import io
import json
import os
import shutil
import socket
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
import psutil
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._core.types import Array
from .tasks import Arrays, Key

MANIFEST = "manifest.json"
_CHECKSUM_BYTES = 4


class DamagedFileError(ValueError):
    """A file of a checkpoint is not what was written. The argument is its path."""


class CheckpointFile:
    """A file of arrays in NumPy's .npy format, one after another, and then the CRC-32 of all that.

    If a `checksum` is given, the file must also have that one.
    """

    def __init__(self, path: Path, checksum: int | None = None) -> None:
        self.path, self.checksum = path, checksum
        #: The size and the time of the file when this process last knew it to be sound.
        self._trusted_stamp: tuple[int, int] | None = None

    @classmethod
    def write(cls, path: Path, *arrays: ArrayLike) -> Self:
        """Write some arrays to `path`."""
        checksum = 0
        with path.open("wb") as file:
            for each in arrays:
                array, header = np.asarray(each, order="C"), io.BytesIO()
                np.lib.format.write_array_header_1_0(
                    header, np.lib.format.header_data_from_array_1_0(array)
                )
                for part in (header.getvalue(), array.data):
                    file.write(part)  # unlike np.save, this reports why it fails
                    checksum = zlib.crc32(part, checksum)
            file.write(checksum.to_bytes(_CHECKSUM_BYTES))
        written = cls(path, checksum)
        written._trusted_stamp = written._stamp()
        return written

    def read(self, mapped: bool) -> Array:
        """Return the first array, either in memory or `mapped` from the file."""
        self.verify()
        return np.asarray(np.load(self.path, mmap_mode="r" if mapped else None))

    def verify(self) -> None:
        """Check the bytes, unless this process has done so and the file is untouched since."""
        stamp, checksum = self._stamp(), 0
        if stamp == self._trusted_stamp:
            return
        size = stamp[0] - _CHECKSUM_BYTES
        with self.path.open("rb") as file:
            for start in range(0, size, 2**20):
                checksum = zlib.crc32(file.read(min(2**20, size - start)), checksum)
            if self.checksum is None:
                self.checksum = int.from_bytes(file.read())
        if size <= 0:
            raise DamagedFileError(self.path)
        if checksum != self.checksum:
            raise DamagedFileError(self.path)
        self._trusted_stamp = stamp

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write named arrays as a `CheckpointFile`, whose first array holds the names."""
    CheckpointFile.write(path, list(arrays), *arrays.values())


def read_arrays(path: Path) -> Arrays | None:
    """Return what `write_arrays` wrote, or None if the file is missing or damaged."""
    with suppress(OSError, DamagedFileError):
        CheckpointFile(path).verify()
        with path.open("rb") as file:
            return {name: np.load(file) for name in np.load(file).tolist()}
    return None


class CheckpointFolder:
    """The folder of one job's checkpoints, within the user's workdir."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: Whether this run has added to the checkpoint, rather than found it finished.
        self.was_written = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Make the folder, and keep other runs of the same job out of it."""
        with ExitStack() as stack:
            with self.explaining_errors():
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path))
            yield

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn the errors of the file system into messages that say what to do."""
        try:
            yield
        except (DamagedFileError, FileNotFoundError) as error:
            raise InputError(
                f"a file in {self.path} was changed or removed while it was in use: run the job "
                "again, in a workdir of its own"
            ) from error
        except OSError as error:
            raise InputError(
                f"cannot use the workdir {self.path.parent} ({error.strerror or error}): free some "
                "space or choose another; the job resumes from its last checkpoint"
            ) from error

    def discard(self) -> None:
        """Remove the folder, unless it was finished before and so may serve another estimator."""
        if self.was_written:
            shutil.rmtree(self.path, ignore_errors=True)


def write_manifest(folder: Path, step: int, files: Mapping[Key, CheckpointFile]) -> None:
    """Make some files, which are safely on disk, the checkpoint after `step` steps."""
    entries = [(key, file.path.name, file.checksum) for key, file in files.items()]
    content = {"step": step, "files": entries, "checksum": _checksum(step, entries)}
    draft = folder / "manifest.draft"
    draft.write_text(json.dumps(content))
    flush(draft)
    draft.replace(folder / MANIFEST)


def read_manifest(folder: Path) -> tuple[int, dict[Key, CheckpointFile]]:
    """Return the step and the files of a folder's checkpoint. If any of it is damaged, there is none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((folder / MANIFEST).read_text())
        if content["checksum"] == _checksum(content["step"], content["files"]):
            files = {
                Key(*key): CheckpointFile(folder / name, crc) for key, name, crc in content["files"]
            }
            for file in files.values():
                file.verify()
            return content["step"], files
    return 0, {}


def _checksum(step: int, entries: object) -> int:
    return zlib.crc32(json.dumps([step, entries]).encode())


def flush(path: Path) -> None:
    """Wait until a file is on the disk. Where that cannot be done, the checksums stand in."""
    with suppress(OSError), path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other jobs.

    Some cluster file systems have no locks. There the lock file names its owner, which keeps out
    jobs of the same machine for as long as that process lives.
    """
    import fcntl  # it exists on Unix only

    with (folder / "lock").open("a+", errors="replace") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = False
        except BlockingIOError:
            taken = True
        except OSError:
            lock.seek(0)
            taken = _is_alive(lock.read())
        if taken:
            raise InputError(
                f"the same job is already running in {folder}: wait for it to end, "
                "or give this one another workdir"
            )
        try:
            lock.truncate(0)
            print(_identity(os.getpid()), file=lock, flush=True)
            yield
        finally:
            with suppress(OSError):
                lock.truncate(0)


def _identity(pid: int) -> str:
    """Name a process by number, machine and start, as numbers are used again."""
    return f"{pid} {socket.gethostname()} {psutil.Process(pid).create_time():.0f}"


def _is_alive(owner: str) -> bool:
    try:
        return owner.strip() == _identity(int(owner.split()[0]))
    except (IndexError, ValueError, psutil.Error):
        return False
