"""The HDF5 files of saved results and estimators: their format versions and their checksums.

HDF5's own checksums pass a chunk that is all zeros, and a damaged heap can make it loop for ever.
So each file starts with a SHA-256 of all that follows, in the block that HDF5 leaves to its user.
Files of format version 1, and those that another program has rewritten, have none, and are checked
for zeroed sectors instead.

h5py is imported on use, as many programs save nothing.
"""

import hashlib
import math
import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array, FilePath
from .._runtime import interrupts
from .containers.files import reading
from .writing import replacing

#: The version that each format is written in; they rise together. Every earlier one must stay readable.
VERSIONS = {"tomoqml result": 5, "tomoqml estimator": 5}
# The size in bytes of HDF5's user block, which holds our checksum.
_USER_BLOCK = 512
# The first bytes of HDF5's own part of a file, and those of each of its global heaps.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"


@contextmanager
def creating(path: FilePath, kind: str) -> Iterator[Any]:
    """Yield a new file of a `kind` in `VERSIONS`. Once complete, it gets its checksum and replaces `path`."""
    import h5py

    # Through a Python file, a full disk is an OSError wherever HDF5 meets it, and HDF5 takes no
    # locks. From its layout of version 1.8 on, it has checksums in the headers of its objects.
    with replacing(path) as draft, draft.open("w+b") as stream:
        with h5py.File(stream, "w", userblock_size=_USER_BLOCK, libver=("v108", "v108")) as file:
            file.attrs.update(format=kind, format_version=VERSIONS[kind])
            yield file
        checksum = _checksum(stream)
        stream.seek(0)
        stream.write(checksum)


def write_array(group: Any, name: str, array: Array) -> None:
    """Store a large array, with checksums that HDF5 checks for every program that reads it."""
    interrupts.deliver()
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def write_text(group: Any, name: str, text: Any) -> None:
    """Store a string, or an array of them, as UTF-8."""
    import h5py

    group.create_dataset(name, data=np.array(text, object), dtype=h5py.string_dtype())


@contextmanager
def opening(path: FilePath) -> Iterator[tuple[Any, Path]]:
    """Open a file of either format, and yield it with its full path. A damaged file is refused."""
    import h5py

    with reading(path, "a saved result or estimator") as name, name.open("rb") as stream:
        # A zeroed user block is a wrong checksum, and not a missing one.
        stored_checksum = stream.read(_USER_BLOCK)
        has_checksum = stream.read(len(_SIGNATURE)) == _SIGNATURE
        if not has_checksum:
            _check_heaps(stream)
        with h5py.File(stream, "r") as file:
            version = _version(path, file)
            if has_checksum and stored_checksum != _checksum(stream):
                raise InputError(
                    f"{path} cannot be read, as it fails its checksum: it was damaged or changed "
                    "after it was saved. Use another copy, or run the job again"
                )
            if not has_checksum:
                _check_datasets(file)
                if version > 1:
                    warn(f"{path} was rewritten by another program, and has lost its checksum")
            if file.attrs["format"] not in VERSIONS:
                raise InputError(f"{path} is an HDF5 file, but not one that tomoqml saved")
            yield file, name


def numbered(group: Any) -> list[Any]:
    """Return the members of a group that are named 0, 1, 2 and so on."""
    return [group[str(i)] for i in range(len(group))]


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


def _checksum(stream: BinaryIO) -> bytes:
    """Return what the user block should hold: the SHA-256 of the rest of the file."""
    digest = hashlib.sha256()
    stream.seek(_USER_BLOCK)
    while block := stream.read(2**22):
        digest.update(block)
        interrupts.deliver()
    return f"tomoqml sha256 {digest.hexdigest()}\n".encode().ljust(_USER_BLOCK, b"\0")


def _check_heaps(stream: BinaryIO) -> None:
    """Refuse a zeroed entry in the global heaps, which hold the text: HDF5 would loop on it."""
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_HEAP_SIGNATURE)
        while start >= 0:
            at, end = start + 16, start + struct.unpack_from("<Q", content, start + 8)[0]
            while at + 16 <= end:
                index, _, size = struct.unpack_from("<HH4xQ", content, at)
                # Entry 0 is the free space, and runs to the end.
                if index == 0 and at + size != end:
                    raise ValueError("its text is damaged")
                at += size if index == 0 else 16 + -(-size // 8) * 8
            start = content.find(_HEAP_SIGNATURE, start + 16)


def _check_datasets(file: Any) -> None:
    """Refuse a file that has lost chunks, or has zeros where the format allows none."""
    import h5py

    def check(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not _is_plausible(name, item):
            raise ValueError(f"{name} is damaged")

    file.visititems(check)


def _is_plausible(name: str, dataset: Any) -> bool:
    """Return whether a dataset shows no sign of having been partly overwritten with zeros."""
    import h5py

    if dataset.chunks and not _has_all_chunks(dataset):
        return False
    if h5py.check_string_dtype(dataset.dtype):
        return name == "units" or all(np.ravel(np.array(dataset[()], object)))
    last = name.split("/")[-1]
    if last in ("sources", "edges"):
        return bool(np.all(np.diff(dataset[()]) > 0))
    if last == "pairs":
        return bool(np.unique(dataset[()]).size == dataset.size)
    if name in ("dof", "errors", "shape") or (
        name == "estimates" and dataset.file["chi2"][()].any()
    ):
        return bool(np.any(dataset[()]))
    # An estimator may have a band that it cannot measure, but a result has none.
    is_inverted = name.startswith("fisher/") and last == "matrix" and "estimates" in dataset.file
    if name == "mixing" or name.startswith("covariance/") or is_inverted:
        return bool(np.any(dataset[()], axis=1).all())
    return True


def _has_all_chunks(dataset: Any) -> bool:
    """Return whether the index lists each chunk once, with its data. HDF5 may crash on a zeroed entry."""
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    places = [tuple(each.chunk_offset) for each in chunks if each.byte_offset and each.size]
    axes = zip(dataset.shape, dataset.chunks, strict=True)
    starts = [range(0, length, step) for length, step in axes]
    # The count comes first, as a damaged shape may be too large to list its chunks.
    return len(places) == math.prod(map(len, starts)) and sorted(places) == list(product(*starts))
