"""`open_parts`, which opens a file of any format, and the reader of NumPy's files."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array, FilePath
from .arrow_file import arrow_part
from .astropy_tables import archive_parts
from .files import format_of, read_text, reading, unpacked
from .fits_file import fits_parts
from .hdf5_file import hdf5_parts
from .header import Header
from .parts import Part, array_column, with_astropy_masks
from .text_tables import HeaderTest, TextTable


@contextmanager
def open_parts(
    path: FilePath, kind: str, is_header: HeaderTest = lambda _: False, by_path: bool = False
) -> Iterator[list[Part]]:
    """Yield the tables and arrays of a file. Any failure to read them is an `InputError`.

    `kind` is what messages say the file should be, such as "a HEALPix map". In text, `is_header`
    tells the header from other lines above the rows. In HDF5, `by_path` gives one table, with names
    like `shear/e1`.
    """
    with reading(path, kind) as file, ExitStack() as stack:
        found = format_of(file)
        if found == "FITS":
            parts = stack.enter_context(fits_parts(file))
        elif found == "HDF5":
            parts = stack.enter_context(hdf5_parts(file, by_path))
        elif found == "NumPy":
            parts = _numpy_parts(file)
        elif found in ("Parquet", "Feather"):
            parts = [arrow_part(file)]
        elif found == "text" and not file.name.lower().endswith((".fits", ".fit", ".npy", ".npz")):
            parts = archive_parts(file, kind) or [
                TextTable(file, read_text(file, kind).split("\n"), is_header).whole()
            ]
        else:
            raise InputError(
                f"{file} cannot be read as {kind}, as it is {found}: check that it is complete, "
                "unpack it, or convert it to FITS, .npy or CSV"
            )
        yield [with_astropy_masks(part) for part in parts]


def _numpy_parts(file: Path) -> list[Part]:
    """Return the parts of a NumPy file.

    In an .npz, arrays of one length form a table, and single values form the header.
    """
    arrays = _load_arrays(file)
    single = {name: array.item() for name, array in arrays.items() if array.size == 1 and name}
    header = Header(file, {k: v.decode() if isinstance(v, bytes) else v for k, v in single.items()})
    parts: list[Part] = []
    tables: dict[int, Part] = {}

    def table(name: str, columns: Mapping[str, Array]) -> Part:
        return Part(name, header, [array_column(*each, header) for each in columns.items()], True)

    for name, array in arrays.items():
        if array.dtype.names:
            parts.append(table(name, {key: np.atleast_1d(array[key]) for key in array.dtype.names}))
        elif array.dtype.kind == "c" and array.ndim in (1, 2):  # each row is one set of a_lm
            parts += [table(name, {"real": x.real, "imag": x.imag}) for x in np.atleast_2d(array)]
        elif array.ndim > 1 or (array.ndim and not name):
            parts.append(Part(name, header, [array_column("", array, header)], False))
        elif array.ndim:
            if len(array) not in tables:
                parts.append(tables.setdefault(len(array), table("", {})))
            tables[len(array)].columns.append(array_column(name, array, header))
    return parts


def _load_arrays(file: Path) -> Mapping[str, Any]:
    """Return the arrays of a file by name. That of an .npy has none, and is memory-mapped if not packed."""
    with unpacked(file) as stream:
        is_plain = stream.read(6) == b"\x93NUMPY" and getattr(stream, "raw", None) is not None
        stream.seek(0)
        loaded = np.load(file, mmap_mode="r") if is_plain else np.load(stream)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        # A zip of a folder has the folder's name before each, and members that are no arrays.
        arrays = {name: each for name, each in loaded.items() if isinstance(each, np.ndarray)}
        short = {Path(name).name: each for name, each in arrays.items()}
        return short if len(short) == len(arrays) else arrays
