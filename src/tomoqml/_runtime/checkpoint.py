"""The files of checkpoints, and the folder that holds those of one job.

Every array that a job resumes from is in a `CheckpointFile`, which ends in a checksum. A file that was
cut short by a kill, or damaged later, fails that checksum, and its arrays are computed again.
"""

import errno
import io
import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import filelock
import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._core.types import Array
from . import interrupts
from .atomic import atomic_write
from .tasks import Arrays, Key

#: This file names the stored arrays of a `DiskRunner` at one moment.
_MANIFEST = "manifest.json"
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
        if size <= 0:
            raise DamagedFileError(self.path)
        with self.path.open("rb") as file:
            for start in range(0, size, 2**20):
                checksum = zlib.crc32(file.read(min(2**20, size - start)), checksum)
            if self.checksum is None:
                self.checksum = int.from_bytes(file.read())
        if checksum != self.checksum:
            raise DamagedFileError(self.path)
        self._trusted_stamp = stamp

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class CheckpointFolder:
    """The folder of one job's checkpoints, within the user's workdir."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: Whether this run has added to the checkpoint, rather than found it finished.
        self.was_written = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Make the folder, and keep other runs of the same job out of it."""
        lock = filelock.FileLock(self.path / "lock", blocking=False)
        with ExitStack() as stack:
            with self.explaining_errors(), interrupts.held():
                self.path.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(lock)
                except filelock.Timeout:
                    raise InputError(
                        f"the same job is already running in {self.path}: wait for it to end, or give "
                        f"this one another workdir. If it is not running, delete {lock.lock_file}"
                    ) from None
                except OSError as error:
                    if error.errno not in (errno.ENOLCK, errno.ENOTSUP):
                        raise
                    raise InputError(
                        f"the file system of the workdir {self.path.parent} cannot lock files "
                        f"({error.strerror}): choose a workdir on another, such as a local disk"
                    ) from error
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

    def write_arrays(self, name: str, arrays: Mapping[str, ArrayLike]) -> Path:
        """Keep some named arrays in one file, whose first array holds their names. Return its path."""
        with self.explaining_errors():
            self.path.mkdir(parents=True, exist_ok=True)
            file = CheckpointFile.write(self.path / f"{name}.npy", list(arrays), *arrays.values())
        self.was_written = True
        return file.path

    def read_arrays(self, name: str) -> Arrays | None:
        """Return what `write_arrays` kept, or None if its file is missing or damaged."""
        path = self.path / f"{name}.npy"
        with suppress(OSError, DamagedFileError):
            CheckpointFile(path).verify()
            with path.open("rb") as file:
                return {each: np.load(file) for each in np.load(file).tolist()}
        return None

    def write_manifest(self, step: int, files: Mapping[Key, CheckpointFile]) -> None:
        """Make some files, which are safely on disk, the checkpoint after `step` steps."""
        entries = [(key, file.path.name, file.checksum) for key, file in files.items()]
        content = {"step": step, "files": entries, "checksum": _manifest_checksum(step, entries)}
        with atomic_write(self.path / _MANIFEST) as draft:
            draft.write_text(json.dumps(content))
        self.was_written = True

    def read_manifest(self) -> tuple[int, dict[Key, CheckpointFile]]:
        """Return the step and the files of the checkpoint. If any of it is damaged, there is none."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads((self.path / _MANIFEST).read_text())
            step, entries = content["step"], content["files"]
            if content["checksum"] == _manifest_checksum(step, entries):
                files = {
                    Key(*key): CheckpointFile(self.path / name, checksum)
                    for key, name, checksum in entries
                }
                for file in files.values():
                    file.verify()
                return step, files
        return 0, {}


def _manifest_checksum(step: int, entries: object) -> int:
    return zlib.crc32(json.dumps([step, entries]).encode())
