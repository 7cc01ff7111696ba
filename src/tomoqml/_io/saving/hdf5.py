"""The HDF5 container of saved results and estimators: its versions, its seal and its arrays.

h5py is imported on use, as many programs save nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath
from ..._runtime import interrupts
from ..containers.files import reading
from . import seal
from .writing import replacing

#: The version that each format is written in; they rise together. Every earlier one must stay readable.
VERSIONS = {"tomoqml result": 5, "tomoqml estimator": 5}


@contextmanager
def creating(path: FilePath, kind: str) -> Iterator[Any]:
    """Yield a new file of one of the formats, which is sealed and replaces `path` when complete."""
    import h5py

    # Through a Python file, a full disk is an OSError wherever HDF5 meets it, and HDF5 takes no
    # locks. From its layout of version 1.8 on, it has checksums in the headers of its objects.
    with replacing(path) as draft, draft.open("w+b") as stream:
        with h5py.File(stream, "w", userblock_size=seal.SIZE, libver=("v108", "v108")) as file:
            file.attrs.update(format=kind, format_version=VERSIONS[kind])
            yield file
        seal.seal(stream)


@contextmanager
def opening(path: FilePath) -> Iterator[tuple[Any, Path]]:
    """Open a file of either format, and yield it with its full path. A damaged file is refused."""
    import h5py

    from . import unsealed

    with reading(path, "a saved result or estimator") as name, name.open("rb") as stream:
        is_sealed = seal.has_room_for_seal(stream)
        if not is_sealed:
            unsealed.check_heaps(stream)
        with h5py.File(stream, "r") as file:
            version = _version(path, file)
            if is_sealed and not seal.is_intact(stream):
                raise InputError(
                    f"{path} cannot be read, as it fails its checksum: it was damaged or changed "
                    "after it was saved. Use another copy, or run the job again"
                )
            if not is_sealed:
                unsealed.check_datasets(file)
                if version > 1:
                    warn(f"{path} was rewritten by another program, and has lost its checksum")
            if file.attrs["format"] not in VERSIONS:
                raise InputError(f"{path} is an HDF5 file, but not one that tomoqml saved")
            yield file, name


def _version(path: FilePath, file: Any) -> int:
    """Return the format version of an open file, if this release can read it."""
    version, latest = file.attrs.get("format_version"), max(VERSIONS.values())
    if version is None:
        raise InputError(f"{path} is an HDF5 file, but not one that tomoqml saved, or is damaged")
    if version > latest:
        raise InputError(
            f"{path} has format version {version}, but this tomoqml reads up to {latest}: "
            "upgrade tomoqml"
        )
    return int(version)


def write_text(group: Any, name: str, text: Any) -> None:
    """Store a string, or an array of them, as UTF-8."""
    import h5py

    group.create_dataset(name, data=np.array(text, object), dtype=h5py.string_dtype())


def numbered(group: Any) -> list[Any]:
    """Return the members of a group that are named 0, 1, 2 and so on."""
    return [group[str(i)] for i in range(len(group))]


def write_array(group: Any, name: str, array: Array) -> None:
    """Store a large array, with checksums that HDF5 checks for every program that reads it."""
    interrupts.deliver()
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)
