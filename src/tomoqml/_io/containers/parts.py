"""What all formats have in common: a file is a list of parts, each with a header and columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.checks import float_array
from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array, FilePath
from .header import Header
from .text_cells import heading

Reader = Callable[[slice], Array]
#: What pyarrow calls an index of pandas that has no name.
PANDAS_INDEX = "__index_level_0__"


@dataclass(frozen=True)
class Column:
    """A column of a table, or a whole array. Its values are read only when they are asked for."""

    name: str
    #: The first axis counts rows.
    shape: tuple[int, ...]
    #: Takes some rows, and returns their numbers in the file's own type, masked where they are missing.
    #: None for text and the like.
    read: Reader | None
    unit: str | None = None
    #: For text, takes some rows and returns an array of str or bytes, and the index of each row in it.
    read_text: Callable[[slice], tuple[Array, Any]] | None = None

    def values(self, rows: slice = slice(None)) -> Array:
        """Return some rows as float64, with NaN where an entry is missing."""
        assert self.read is not None
        return floats(self.read(rows))


@dataclass(frozen=True)
class Part:
    """One table or array of a file, such as a FITS extension or an HDF5 group."""

    name: str
    header: Header
    columns: list[Column]
    #: Whether the columns share their rows. If not, there is one column, which is an array.
    is_table: bool
    #: Free text that describes the columns.
    remarks: Sequence[str] = ()
    #: Whether the file is plain text or ECSV.
    is_text: bool = False
    #: In text, the different lines that could be the header, if there are several.
    rival_headers: Sequence[str] = ()


def floats(stored: Array) -> Array:
    """Return float64 values, with NaN where an entry is missing."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = float_array(np.ma.getdata(stored), "a column")
    if np.ma.is_masked(stored):
        values[np.ma.getmask(stored)] = np.nan
    return values


def column_of(
    name: str, shape: tuple[int, ...], dtype: Any, numbers: Reader, text: Reader, unit: str | None
) -> Column:
    """Return a column that is read by `numbers` or by `text`, whichever suits its `dtype`."""
    if dtype.kind in "SUO":
        return Column(
            name, shape, None, unit, lambda rows: (np.ma.filled(text(rows), ""), slice(None))
        )
    return Column(name, shape, numbers if dtype.kind in "biuf" else None, unit)


def array_column(name: str, array: Array, header: Header, unit: str | None = None) -> Column:
    """Return the column of an array that is in memory, or memory-mapped."""
    text = array.__getitem__
    return column_of(name, array.shape, array.dtype, lambda r: header.masked(array[r]), text, unit)


def with_astropy_masks(part: Part) -> Part:
    """Mask each column `z` by its column `z.mask`, in which astropy saves what is missing."""
    readers = {each.name: each.read for each in part.columns}

    def masked(column: Column, mask: Reader) -> Column:
        numbers, text = column.read, column.read_text

        def read(rows: slice) -> Array:
            assert numbers is not None
            return np.ma.masked_where(mask(rows), numbers(rows))

        def read_text(rows: slice) -> tuple[Array, slice]:
            assert text is not None
            words, places = text(rows)
            return np.ma.masked_where(mask(rows), words[places]).filled(""), slice(None)

        return replace(column, read=numbers and read, read_text=text and read_text)

    columns = [
        masked(each, mask) if (mask := readers.get(f"{each.name}.mask")) else each
        for each in part.columns
        if not (each.name.endswith(".mask") and each.name.removesuffix(".mask") in readers)
    ]
    return replace(part, columns=columns)


def find_table(file: FilePath, parts: list[Part], names: Sequence[str], table: str | None) -> Part:
    """Return the `table` that the user named, or else the first that has most of the column `names`."""
    tables = [part for part in parts if part.is_table]
    if not tables:
        raise InputError(f"{file} has no table with named columns: name them with columns")
    if table is not None:
        known = [part.name for part in tables]
        tables = [part for part in tables if part.name.lower() == table.strip("/").lower()]
        if not tables:
            fix = suggest(table, known) if any(known) else "leave table out"
            raise InputError(f"{file} has no table {table!r}: {fix}")
    wanted = {name.lower() for name in names}
    found = [len(wanted & {each.name.lower() for each in part.columns}) for part in tables]
    whole = [part.name for part, n in zip(tables, found, strict=True) if n == len(wanted)]
    if len(whole) > 1 and (wanted or any(whole)):
        warn(
            f"{len(whole)} tables of {file} have the columns {listing(names)}, and only the first "
            f"is read: choose among {listing(whole)} with table, or save them as one"
        )
    return tables[found.index(max(found))]


def column_indices(file: FilePath, known: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the index of each of `names` among the `known` columns. An exact match comes first."""
    out = []
    for name in names:
        places = [i for i, each in enumerate(known) if each == name] or [
            i for i, each in enumerate(known) if is_same_name(each, name)
        ]
        if not places:
            raise InputError(f"{file} has no column {name!r}: {suggest(name, known)}")
        if len(places) > 1:
            raise InputError(f"{file} has {len(places)} columns named {name!r}: rename all but one")
        out += places
    return out


def is_same_name(first: str, second: str) -> bool:
    """Return whether two names differ only in capitals, or in a unit such as that of `ra [deg]`."""
    return heading(first).name.lower() == heading(second).name.lower()


def is_pandas_index(name: str, *, or_unnamed: bool) -> bool:
    """Return whether a column is the index that pandas saves with a table.

    In Parquet and Feather it has a name of its own. In CSV it has none, so the caller says whether
    a column with no name counts.
    """
    return name == PANDAS_INDEX or (or_unnamed and not name)


def require_one_header(
    file: FilePath, rival_headers: Sequence[str], fix: str = "remove all but one"
) -> None:
    """Refuse a table in text if several of its lines could be the header."""
    if rival_headers:
        raise InputError(
            f"{file} has several lines that could be its header, {listing(rival_headers)}: {fix}"
        )
