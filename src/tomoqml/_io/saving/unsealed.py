"""What can be checked in a saved file that has no seal, as those of format version 1 have none."""

import math
import mmap
import struct
from itertools import product
from typing import Any, BinaryIO

import h5py
import numpy as np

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
