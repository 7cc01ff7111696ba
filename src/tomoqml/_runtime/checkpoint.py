"""The files of a checkpoint: arrays with checksums, the manifest that names them, and a lock."""

import fcntl
import io
import json
import os
import socket
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from .._core.errors import InputError
from .._core.types import Array
from .tasks import Key

MANIFEST = "manifest.json"


class DamagedFileError(ValueError):
    """A file of a checkpoint is not what was written. The argument is its path."""


class ArrayFile:
    """Holds an array in a file that is written once, with the CRC-32 of the file's bytes."""

    def __init__(self, path: Path, checksum: int) -> None:
        self.path, self.checksum = path, checksum
        self._trusted_stamp: tuple[int, int] | None = None

    @classmethod
    def write(cls, folder: Path, array: Array) -> "ArrayFile":
        """Store an array under a new name."""
        path, header = folder / f"{uuid.uuid4().hex}.npy", io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, np.lib.format.header_data_from_array_1_0(array)
        )
        with path.open("wb") as file:
            file.write(header.getvalue())
            file.write(array.data)  # unlike np.save, this reports why it fails
        written = cls(path, zlib.crc32(array.data, zlib.crc32(header.getvalue())))
        written._trusted_stamp = written._stamp()
        return written

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def verify(self) -> None:
        """Check the bytes, unless this process has done so and the file is untouched since."""
        stamp, checksum = self._stamp(), 0
        if stamp == self._trusted_stamp:
            return
        with self.path.open("rb") as file:
            while block := file.read(2**20):
                checksum = zlib.crc32(block, checksum)
        if checksum != self.checksum:
            raise DamagedFileError(self.path)
        self._trusted_stamp = stamp

    def read(self, mapped: bool) -> Array:
        """Return the array, either in memory or `mapped` from the file."""
        self.verify()
        return np.asarray(np.load(self.path, mmap_mode="r" if mapped else None))


def write_manifest(folder: Path, step: int, files: Mapping[Key, ArrayFile]) -> None:
    """Make some files, which are safely on disk, the checkpoint after `step` steps."""
    entries = [(key, file.path.name, file.checksum) for key, file in files.items()]
    content = {"step": step, "files": entries, "checksum": _checksum(step, entries)}
    draft = folder / "manifest.draft"
    draft.write_text(json.dumps(content))
    flush(draft)
    draft.replace(folder / MANIFEST)


def read_manifest(folder: Path) -> tuple[int, dict[Key, ArrayFile]]:
    """Return the step and the files of a folder's checkpoint. If any of it is damaged, there is none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((folder / MANIFEST).read_text())
        if content["checksum"] == _checksum(content["step"], content["files"]):
            files = {
                Key(*key): ArrayFile(folder / name, crc) for key, name, crc in content["files"]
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
