"""The HDF5 container of saved results and estimators: its versions, its seal and its arrays.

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

import h5py
import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array, FilePath
from .._runtime import interrupts
from .containers.files import reading
from .writing import replacing

# A checksum of a whole HDF5 file, in the block that HDF5 leaves to its user at the start.
#
# HDF5's own checksums pass a chunk that is all zeros, and damage to its heaps can make it loop for
# ever. So a file is checked from outside, before HDF5 reads more than its version.


#: The size of the user block.
SIZE = 512
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _expected(stream: BinaryIO) -> bytes:
    """Return the seal of what follows the block."""
    digest = hashlib.sha256()
    stream.seek(SIZE)
    while block := stream.read(2**22):
        digest.update(block)
        interrupts.deliver()
    return f"tomoqml sha256 {digest.hexdigest()}\n".encode().ljust(SIZE, b"\0")


def seal(stream: BinaryIO) -> None:
    """Write the seal of a finished file."""
    block = _expected(stream)
    stream.seek(0)
    stream.write(block)


def has_room_for_seal(stream: BinaryIO) -> bool:
    """Return whether HDF5's part of a file starts after a user block, whatever that block now holds."""
    stream.seek(SIZE)
    return stream.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE


def is_intact(stream: BinaryIO) -> bool:
    """Return whether a file is, byte for byte, what was sealed."""
    stream.seek(0)
    return stream.read(SIZE) == _expected(stream)


_HEAP = b"GCOL\x01\0\0\0"


class DamageError(ValueError):
    """A file contradicts itself. The argument says where."""


def check_heaps(stream: BinaryIO) -> None:
    """Walk the global heaps, which hold the text. HDF5 never leaves a heap with a zeroed entry."""
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_HEAP)
        while start >= 0:
            at, end = start + 16, start + struct.unpack_from("<Q", content, start + 8)[0]
            while at + 16 <= end:
                index, _, size = struct.unpack_from("<HH4xQ", content, at)
                # Entry 0 is the free space, and runs to the end.
                if index == 0 and at + size != end:
                    raise DamageError("its text is damaged")
                at += size if index == 0 else 16 + -(-size // 8) * 8
            start = content.find(_HEAP, start + 16)


def check_datasets(file: Any) -> None:
    """Look for lost chunks, and for zeros where the format allows none."""

    def check(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not _is_plausible(name, item):
            raise DamageError(f"{name} is damaged")

    file.visititems(check)


def _has_all_chunks(dataset: Any) -> bool:
    """Return whether the index lists each chunk once, with its data. HDF5 may crash on a zeroed entry."""
    chunks: list[Any] = []
    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(chunks.append)
    else:  # which is slower, but all that HDF5 before 1.12.3 has
        chunks += map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    places = [tuple(each.chunk_offset) for each in chunks if each.byte_offset and each.size]
    axes = zip(dataset.shape, dataset.chunks, strict=True)
    starts = [range(0, length, step) for length, step in axes]
    # The count comes first, as a damaged shape may be too large to list its chunks.
    return len(places) == math.prod(map(len, starts)) and sorted(places) == list(product(*starts))


def _is_plausible(name: str, dataset: Any) -> bool:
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


#: The version that each format is written in; they rise together. Every earlier one must stay readable.
VERSIONS = {"tomoqml result": 5, "tomoqml estimator": 5}


@contextmanager
def creating(path: FilePath, kind: str) -> Iterator[Any]:
    """Yield a new file of one of the formats, which is sealed and replaces `path` when complete."""
    import h5py

    # Through a Python file, a full disk is an OSError wherever HDF5 meets it, and HDF5 takes no
    # locks. From its layout of version 1.8 on, it has checksums in the headers of its objects.
    with replacing(path) as draft, draft.open("w+b") as stream:
        with h5py.File(stream, "w", userblock_size=SIZE, libver=("v108", "v108")) as file:
            file.attrs.update(format=kind, format_version=VERSIONS[kind])
            yield file
        seal(stream)


@contextmanager
def opening(path: FilePath) -> Iterator[tuple[Any, Path]]:
    """Open a file of either format, and yield it with its full path. A damaged file is refused."""
    import h5py

    with reading(path, "a saved result or estimator") as name, name.open("rb") as stream:
        is_sealed = has_room_for_seal(stream)
        if not is_sealed:
            check_heaps(stream)
        with h5py.File(stream, "r") as file:
            version = _version(path, file)
            if is_sealed and not is_intact(stream):
                raise InputError(
                    f"{path} cannot be read, as it fails its checksum: it was damaged or changed "
                    "after it was saved. Use another copy, or run the job again"
                )
            if not is_sealed:
                check_datasets(file)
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
