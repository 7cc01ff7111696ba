"""Some columns of a catalogue in any format, a chunk of rows at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array, FilePath
from ..containers.files import format_of, reading
from ..containers.hdf5_file import hdf5_parts
from ..containers.opening import open_parts
from ..containers.parts import Column, Part
from .catalog_parquet import parquet_rows
from .catalog_text import text_rows
from .rows import Request, Rows, places_of

_KIND = "a catalogue"


@contextmanager
def open_catalog(path: FilePath, request: Request) -> Iterator[Rows]:
    """Yield the requested columns of a file, or of a folder of Parquet files. Any failure is an `InputError`."""
    with reading(path, _KIND, or_folder=True) as file:
        found = "Parquet" if file.is_dir() else format_of(file)
        if found in ("text", "Parquet") and request.table is not None:
            raise InputError(f"{file} is {found}, which has one table only: leave table out")
        if found == "Parquet":
            yield parquet_rows(file, request)
        elif found == "text":
            with text_rows(file, request) as rows:
                yield rows
        else:
            has_paths = any("/" in name for name in request.names)
            with (
                hdf5_parts(file, has_paths) if found == "HDF5" else open_parts(file, _KIND) as parts
            ):
                yield _rows_of(file, table_with(file, parts, request.names, request.table), request)


def table_with(file: Path, parts: list[Part], names: Sequence[str], table: str | None) -> Part:
    """Return the named `table`, or else the first that has all the columns, or the one that has most."""
    tables = [part for part in parts if part.is_table]
    if not tables:
        raise InputError(f"{file} has no table with named columns: add names")
    if table is not None:
        known = [part.name for part in tables]
        tables = [part for part in tables if part.name.lower() == table.strip("/").lower()]
        if not tables:
            raise InputError(f"{file} has no table {table!r}: {suggest(table, known)}")
    wanted = {name.lower() for name in names}
    found = [len(wanted & {each.name.lower() for each in part.columns}) for part in tables]
    if found.count(len(wanted)) > 1:
        whole = [part.name for part, n in zip(tables, found, strict=True) if n == len(wanted)]
        warn(
            f"{len(whole)} tables of {file} have the columns {listing(names)}, and only the first "
            f"is read: choose among {listing(whole)} with table, or save them as one"
        )
    return tables[found.index(max(found))]


def _rows_of(file: Path, part: Part, request: Request) -> Rows:
    places = places_of(file, [each.name for each in part.columns], request.names)
    columns = [part.columns[place] for place in places]
    for name, each in zip(request.names, columns, strict=True):
        fits = each.shape == columns[0].shape
        request.require_kind(file, name, fits and bool(each.read), fits and bool(each.read_text))
    count = math.prod(columns[0].shape)
    units = [each.unit for each in columns]
    return Rows(part.header, units, _chunks(columns, request), lambda done: done / count)


def _chunks(columns: list[Column], request: Request) -> Iterator[list[Array]]:
    """Yield the columns in chunks. A row of the table may hold many objects, as when IDL writes it."""
    count, *within = columns[0].shape
    step = max(1, request.chunk // math.prod(within))
    for first in range(0, count, step):
        rows = slice(first, first + step)
        yield [
            request.coded(name, each.read_text(rows).ravel())
            if each.read_text
            else each.values(rows).ravel()
            for name, each in zip(request.names, columns, strict=True)
        ]
