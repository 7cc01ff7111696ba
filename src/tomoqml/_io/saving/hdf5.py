"""What the two HDF5 formats share, and `load`, which opens either."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath, Pair
from ..._model.bins import Bins
from ..._qml.bands import Bands
from ..._qml.moments import Block, Moments, Square
from ..._qml.problem import pair_index
from ..._runtime import interrupts
from ..containers.files import reading
from . import seal, unsealed
from .writing import replacing

if TYPE_CHECKING:
    from ..._estimator.estimator import Estimator
    from ..._results.result import Result

#: The version that each format is written in; they rise together. Every earlier one must stay readable.
VERSIONS = {"tomoqml result": 2, "tomoqml estimator": 2}


@contextmanager
def creating(path: FilePath, kind: str) -> Iterator[Any]:
    """A new file of one of the formats, which is sealed and replaces `path` when it is complete."""
    # Through a Python file, a full disk is an OSError wherever HDF5 meets it, and HDF5 takes no
    # locks. From its layout of version 1.8 on, it has checksums in the headers of its objects.
    with replacing(path) as draft, draft.open("w+b") as stream:
        with h5py.File(stream, "w", userblock_size=seal.SIZE, libver=("v108", "v108")) as file:
            file.attrs.update(format=kind, format_version=VERSIONS[kind])
            yield file
        seal.seal(stream)


@interrupts.held()
def load(path: FilePath) -> "Result | Estimator":
    """Open a file that `Result.save` or `Estimator.save` wrote, and return what was saved.

    A file that was damaged or changed after it was saved is refused.
    """
    from ..._estimator.estimator_file import read_estimator
    from ..._results.result_file import read_result

    what = "a saved result or estimator"
    with reading(path, what) as name, name.open("rb") as stream:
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
            kind = file.attrs["format"]
            if kind not in VERSIONS:
                raise InputError(f"{path} is an HDF5 file, but not one that tomoqml saved")
            return read_result(file) if kind == "tomoqml result" else read_estimator(file, name)


def _version(path: FilePath, file: Any) -> int:
    """The format version of an open file, if this release can read it."""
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
    group.create_dataset(name, data=np.array(text, object), dtype=h5py.string_dtype())


def numbered(group: Any) -> list[Any]:
    """The members of a group that are named 0, 1, 2..."""
    return [group[str(i)] for i in range(len(group))]


def write_array(group: Any, name: str, array: Array) -> None:
    """Store a large array, with checksums that HDF5 checks for every program that reads it."""
    interrupts.deliver()
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def write_response(file: Any, pairs: Sequence[Pair], bins: Bins, response: Moments) -> None:
    """Store the bands, the pairs, and all that turns q into bandpowers."""
    write_text(file, "pairs", pairs)
    file["edges"], file["shape"] = bins.edges, bins.shape
    write_array(file, "fiducial", response.fiducial)
    write_array(file, "trace", response.trace)
    blocks = _write_squares(file, "fisher", [block.fisher for block in response.blocks])
    for group, block in zip(blocks, response.blocks, strict=True):
        group["sources"] = block.sources
        write_array(group, "response", block.response)
    if response.spread is not None:
        _write_squares(file, "spread", response.spread)
    if response.inverses is not None:
        _write_squares(file, "covariance", response.covariance)


def _write_squares(file: Any, name: str, squares: list[Square]) -> list[Any]:
    groups = [file.create_group(f"{name}/{i}") for i in range(len(squares))]
    for group, square in zip(groups, squares, strict=True):
        group["pairs"] = square.pairs
        write_array(group, "matrix", square.matrix)
    return groups


def read_bands(file: Any) -> tuple[tuple[Pair, ...], Bins]:
    """The estimated pairs and the bands."""
    pairs = tuple((a, b) for a, b in file["pairs"].asstr()[()])
    return pairs, Bins(file["edges"][()], shape=file["shape"][()])


def read_response(file: Any, components: Sequence[str]) -> Moments:
    """The inverse of `write_response`."""

    def squares(name: str) -> list[Square]:
        return [Square(group["pairs"][()], group["matrix"][()]) for group in numbered(file[name])]

    pairs, bins = read_bands(file)
    blocks = [
        Block(square, group["sources"][()], group["response"][()])
        for square, group in zip(squares("fisher"), numbered(file["fisher"]), strict=True)
    ]
    indices = np.array([[components.index(name) for name in pair] for pair in pairs])
    response = Moments(
        Bands(bins.edges, bins.shape),
        pair_index(indices, len(components)),
        blocks,
        file["trace"][()],
        file["fiducial"][()],
        squares("spread") if "spread" in file else None,
    )
    return response.knowing(squares("covariance")) if "covariance" in file else response
