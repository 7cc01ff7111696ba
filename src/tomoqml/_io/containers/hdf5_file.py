"""The tables of an HDF5 file: each group whose datasets are columns, and each dataset of records."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array
from .astropy_tables import with_astropy_metadata
from .files import unpacked
from .header import Header
from .parts import Column, Part, column_of
from .units import stated_unit


@contextmanager
def hdf5_parts(file: Path, by_path: bool = False) -> Iterator[list[Part]]:
    """Yield the tables of a file. `by_path` gives one table in their place, with names like `shear/e1`."""
    with unpacked(file) as stream, _opened(file, stream) as root:
        parts = list(_parts_in(root, Header(file, _attributes(root)), "", []))
        yield [_joined(parts)] if by_path and parts else parts


def _opened(file: Path, unpacked_stream: Any) -> Any:
    """Open a file by its path if it is not packed, as only that lets HDF5 follow links to other files."""
    if not h5py.is_hdf5(file):
        return h5py.File(unpacked_stream)
    # Neither call serves alone. HDF5 refuses locking=False for a file that this process has open
    # already, and its default fails on the file systems of clusters that have no locks.
    try:
        return h5py.File(file)
    except OSError:
        return h5py.File(file, locking=False)


def _joined(parts: list[Part]) -> Part:
    """Return one table with the columns of all, each named by its path."""
    columns = [
        replace(each, name=f"{part.name}/{each.name}".lstrip("/"))
        for part in parts
        for each in part.columns
    ]
    return Part("", parts[0].header, columns, True)


def _parts_in(group: Any, header: Header, name: str, ancestors: Sequence[Any]) -> Iterator[Part]:
    """Yield the tables of a group and of those within it. A broken link, or one that loops, gives none."""
    if "pandas_type" in group.attrs:
        raise InputError(
            f"{header.path} is in pandas' own layout, which holds pickles and is not safe to open: "
            "save the table with to_parquet or to_csv"
        )
    members = {key: group.get(key) for key in group}
    datasets = {key: each for key, each in members.items() if isinstance(each, h5py.Dataset)}
    columns = [
        _column(key, each, each, each.dtype, header)
        for key, each in datasets.items()
        if each.ndim and not each.dtype.names
    ]
    if columns:
        yield Part(name, header, columns, True)
    for key, each in members.items():
        path = f"{name}/{key}".lstrip("/")
        if isinstance(each, h5py.Group) and each not in (group, *ancestors):
            yield from _parts_in(
                each, header.with_cards(**_attributes(each)), path, [group, *ancestors]
            )
        elif key in datasets and each.ndim and each.dtype.names:
            own = header.with_cards(**_attributes(each))
            columns = [
                _column(n, each, each.fields(n), each.dtype[n], own) for n in each.dtype.names
            ]
            metadata = datasets.get(f"{key}.__table_column_meta__", [])
            yield with_astropy_metadata(
                Part(path, own, columns, True), [line.decode() for line in metadata[:]]
            )


def _column(name: str, dataset: Any, entries: Any, dtype: Any, header: Header) -> Column:
    """Return the column of a dataset, or of the `entries` of one of its fields."""
    attributes = _attributes(dataset)
    own = Header(header.path, attributes)

    def read(rows: slice) -> Array:
        stored = own.masked(entries[rows])
        # Only whole numbers are packed. On others, a scale factor is more likely the universe's.
        if dtype.kind in "iu" and (own.word("SCALEFACTOR") or own.word("ADDOFFSET")):
            stored = stored * (own.number("SCALEFACTOR") or 1.0) + (own.number("ADDOFFSET") or 0.0)
        return header.masked(stored)

    unit = None if dataset.dtype.names else attributes.get("unit") or attributes.get("units")
    return column_of(name, dataset.shape, dtype, read, entries.__getitem__, stated_unit(unit))


def _attributes(node: Any) -> dict[str, Any]:
    """Return those attributes of a group or a dataset that are one number or one piece of text."""
    single = {}
    for key in node.attrs:
        # It may have many values, or a type that NumPy lacks.
        with suppress(OSError, TypeError, ValueError):
            single[key] = np.asarray(node.attrs[key]).item()
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in single.items()}
