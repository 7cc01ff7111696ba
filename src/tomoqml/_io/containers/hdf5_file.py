"""The tables of an HDF5 file: each group whose datasets are columns, and each dataset of records."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._core.types import Array
from .files import unpacked
from .header import Header, Scaling
from .parts import Column, Part
from .units import stated_unit, unit_in_yaml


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
    try:
        return h5py.File(file)
    except OSError:  # not every file system has locks
        return h5py.File(file, locking=False)


def _joined(parts: list[Part]) -> Part:
    columns = [
        replace(each, name=f"{part.name}/{each.name}".lstrip("/"))
        for part in parts
        for each in part.columns
    ]
    return Part("", parts[0].header, columns, True)


def _parts_in(group: Any, header: Header, name: str, outer: Sequence[Any]) -> Iterator[Part]:
    """Yield the tables of a group and of those within it. A broken link, or one that loops, gives none."""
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
        if isinstance(each, h5py.Group) and each not in (group, *outer):
            yield from _parts_in(
                each, header.with_cards(**_attributes(each)), path, [group, *outer]
            )
        elif key in datasets and each.ndim and each.dtype.names:
            own = header.with_cards(**_attributes(each))
            yield Part(
                path, own, _fields(each, datasets.get(f"{key}.__table_column_meta__"), own), True
            )


def _fields(records: Any, metadata: Any, header: Header) -> list[Column]:
    """Return the columns of a dataset of records, with the units of any `metadata` by astropy."""
    text = "" if metadata is None else b"\n".join(metadata[()]).decode(errors="replace")
    return [
        replace(
            _column(name, records, records.fields(name), records.dtype[name], header),
            unit=unit_in_yaml(text, name),
        )
        for name in records.dtype.names
    ]


def _column(name: str, dataset: Any, entries: Any, dtype: Any, header: Header) -> Column:
    attributes = _attributes(dataset)
    own, unit = (
        Header(header.path, attributes),
        stated_unit(attributes.get("unit") or attributes.get("units")),
    )

    def read(rows: slice) -> Array:
        scaling = Scaling(null=next(iter(own.blanks), None))
        # Only whole numbers are packed. On others, a scale factor is more likely the universe's.
        if dtype.kind in "iu":
            scaling = Scaling(
                own.number("SCALEFACTOR") or 1.0, own.number("ADDOFFSET") or 0.0, scaling.null
            )
        return header.values(entries[rows], scaling)

    if h5py.check_string_dtype(dtype):
        return Column(name, dataset.shape, None, unit, entries.__getitem__)
    return Column(name, dataset.shape, read if dtype.kind in "biuf" else None, unit)


def _attributes(node: Any) -> dict[str, Any]:
    """Return those attributes of a group or a dataset that are one number or one piece of text."""
    single = {}
    for key in node.attrs:
        with suppress(
            OSError, TypeError, ValueError
        ):  # it has many values, or a type that NumPy lacks
            single[key] = np.asarray(node.attrs[key]).item()
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in single.items()}
