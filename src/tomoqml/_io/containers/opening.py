"""Opening a FITS, NumPy or text file as parts, whatever its name."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array, FilePath
from ..._sphere.pixels import is_map_size
from .files import format_of, reading, unpacked
from .fits_file import fits_parts
from .header import Header, Scaling
from .parts import Column, Part
from .tables import Heading, read_table


@contextmanager
def open_parts(path: FilePath, kind: str) -> Iterator[list[Part]]:
    """Yield the parts of a file that should be `kind`. Any failure to read them is an `InputError`."""
    with reading(path, kind) as file:
        found = format_of(file)
        if found == "FITS":
            with fits_parts(file) as parts:
                yield parts
        elif found == "NumPy":
            yield _numpy_parts(file)
        elif found == "text" and not file.name.lower().endswith((".fits", ".fit", ".npy", ".npz")):
            yield [_text_part(file, kind)]
        else:
            raise InputError(
                f"{file} cannot be read as {kind}, as it is {found}: check that it is complete, or "
                "convert it to FITS, .npy or CSV"
            )


def _column(name: str, array: Array, header: Header, unit: str | None = None) -> Column:
    def read(rows: slice) -> Array:
        return header.values(array[rows], Scaling())

    if array.dtype.kind in "SU":
        return Column(name, array.shape, None, unit, array.__getitem__)
    return Column(name, array.shape, read if array.dtype.kind in "biuf" else None, unit)


def _numpy_parts(file: Path) -> list[Part]:
    """Return the parts of a NumPy file. In an .npz, arrays of one length form a table, and single values a header."""
    arrays = _load_arrays(file)
    single = {name: array.item() for name, array in arrays.items() if array.size == 1 and name}
    header = Header(file, {k: v.decode() if isinstance(v, bytes) else v for k, v in single.items()})
    parts, tables = [], dict[int, list[Column]]()
    for name, array in arrays.items():
        if array.dtype.names:
            columns = [_column(key, np.atleast_1d(array[key]), header) for key in array.dtype.names]
            parts.append(Part(name, header, columns, True))
        elif array.dtype.kind == "c" and array.ndim in (1, 2):  # each row is one set of a_lm
            for row in np.atleast_2d(array):
                columns = [_column("real", row.real, header), _column("imag", row.imag, header)]
                parts.append(Part(name, header, columns, True))
        elif array.ndim > 1 or (array.ndim and not name):
            parts.append(Part(name, header, [_column("", array, header)], False))
        elif array.ndim:
            if len(array) not in tables:
                parts.append(Part("", header, tables.setdefault(len(array), []), True))
            tables[len(array)].append(_column(name, array, header))
    return parts


def _load_arrays(file: Path) -> Mapping[str, Any]:
    with unpacked(file) as stream:
        is_plain = stream.read(6) == b"\x93NUMPY" and getattr(stream, "raw", None) is not None
        stream.seek(0)
        loaded = np.load(file, mmap_mode="r") if is_plain else np.load(stream)
        return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _text_part(file: Path, kind: str) -> Part:
    """Read a text file as a table if a line names its columns, and else as an array."""
    table = read_table(file, kind)
    header, values = Header.of_remarks(file, table.preamble), table.values
    names: list[Heading] = next(iter(table.headers()), [])
    if not names and values.shape[1] > 1 and _counts_pixels(values[:, 0], header):
        names = [Heading("PIXEL"), *(Heading(str(i)) for i in range(values.shape[1] - 1))]
    if not names:
        return Part("", header, [_column("", values, header)], False, table.preamble)
    columns = [
        _column(n, stored, header, unit) for (n, unit), stored in zip(names, values.T, strict=True)
    ]
    return Part("", header, columns, True, table.preamble)


def _counts_pixels(column: Array, header: Header) -> bool:
    """Return whether an unnamed column numbers the pixels: all of them, or some of a stated nside's."""
    if header.nside is not None and column.size < 12 * header.nside**2:
        return bool(
            np.all(column == np.floor(column)) and np.unique(column).size == column.size > 1
        )
    return is_map_size(column.size) and np.array_equal(np.sort(column), np.arange(column.size))
