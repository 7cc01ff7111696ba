"""Some columns of a catalogue in any format, a chunk of rows at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..containers.files import format_of, reading
from ..containers.opening import open_parts
from ..containers.parts import Column, Part
from .catalog_text import Rows, places_of, text_rows

_KIND = "a catalogue"


@contextmanager
def open_catalog(path: FilePath, names: list[str], chunk: int) -> Iterator[Rows]:
    """Yield the columns with some `names`, the positions first. Any failure is an `InputError`."""
    with reading(path, _KIND) as file:
        if format_of(file) == "text":
            with text_rows(file, names, chunk) as rows:
                yield rows
            return
        with open_parts(file, _KIND) as parts:
            part = _table_with(file, parts, names)
            places = places_of(file, [each.name for each in part.columns], names)
            columns = [part.columns[place] for place in places]
            for each in columns:
                if each.read is None or each.shape != columns[0].shape:
                    raise InputError(
                        f"the column {each.name!r} of {file} does not hold one number for each "
                        "object: name another, or convert it"
                    )
            yield Rows(part.header, [each.unit for each in columns], _chunks(columns, chunk))


def _table_with(file: Path, parts: list[Part], names: list[str]) -> Part:
    """Return the first table that has all the columns, or else the one that has most of them."""
    tables = [part for part in parts if part.is_table]
    if not tables:
        raise InputError(
            f"{file} has no table with named columns, so it cannot be {_KIND}: add names"
        )
    wanted = {name.lower() for name in names}
    found = [len(wanted & {each.name.lower() for each in part.columns}) for part in tables]
    if found.count(len(wanted)) > 1:
        warn(
            f"{found.count(len(wanted))} tables of {file} have the columns {listing(names)}, and "
            "only the first is read: to use another or all, save them as one table"
        )
    return tables[found.index(max(found))]


def _chunks(columns: list[Column], chunk: int) -> Iterator[Array]:
    """Yield the columns in chunks. A row of the table may hold many objects, as when IDL writes it."""
    rows, *within = columns[0].shape
    step = max(1, chunk // math.prod(within))
    for first in range(0, rows, step):
        yield np.stack([each.values(slice(first, first + step)).ravel() for each in columns])
