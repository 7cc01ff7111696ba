"""The tables of a file that hold functions of ell, whether it is text, FITS or NumPy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.errors import InputError, listing
from ..._core.types import Array, FilePath
from ..containers.files import format_of, reading
from ..containers.header import Header
from ..containers.opening import open_parts
from ..containers.parts import Part
from ..containers.tables import Heading, has_ell, read_table
from ..maps.map_layouts import holds_maps


@dataclass(frozen=True)
class Sheet:
    """A sheet is one table of a file."""

    #: That of its extension or array, if it has one.
    name: str
    #: Axes (row, column).
    values: Array
    #: Each line that could name the columns, the last one first.
    candidates: list[list[Heading]]
    remarks: Sequence[str]
    header: Header
    is_fits: bool = False

    def headers_with_ell(self) -> list[list[Heading]]:
        """Return the different candidates that name the multipole. A line of units or kinds is none."""
        found = list(
            {
                tuple(name for name, _ in each): each for each in self.candidates if has_ell(each)
            }.values()
        )
        return [each for each in found if len({name for name, _ in each}) == len(each)] or found[:1]

    def headings(self, fix: str) -> list[Heading] | None:
        """Return the columns' names, if the table has any. `fix` says what to do if it leaves them open."""
        found = self.headers_with_ell()
        if len(found) > 1:
            lines = listing(" ".join(name for name, _ in each) for each in found)
            raise InputError(
                f"{self.header.path} has several lines that could be its header, {lines}: {fix}"
            )
        return next(iter(found or self.candidates), None)


def read_sheets(path: FilePath, kind: str, width: int | None = None) -> list[Sheet]:
    """Return the tables of a file that should be `kind`, without its maps.

    An array has ell on its longer axis, unless only that axis has the `width` that the user gave.
    """
    with reading(path, kind) as file:
        found = format_of(file)
    if found not in ("FITS", "NumPy"):
        table = read_table(file, kind)
        header = Header.of_remarks(file, table.preamble)
        return [Sheet("", table.values, table.headers(), table.preamble, header)]
    with open_parts(file, kind) as parts:
        others = [part for part in parts if not holds_maps(part)]
        sheets = [s for part in others if (s := _sheet(part, found == "FITS", width)) is not None]
    if not sheets:
        what = "only maps" if parts and not others else "no table of numbers"
        raise InputError(f"{path} holds {what}, so it cannot be {kind}: check the file")
    return sheets


def _sheet(part: Part, is_fits: bool, width: int | None) -> Sheet | None:
    columns = [each for each in part.columns if each.read is not None and all(each.shape)]
    if not columns:
        return None
    if part.is_table:
        longest = max(math.prod(each.shape) for each in columns)
        columns = [each for each in columns if math.prod(each.shape) == longest]
        values = np.stack([each.values().ravel() for each in columns], axis=1)
        candidates = [[Heading(each.name, each.unit) for each in columns]]
        return Sheet(part.name, values, candidates, part.remarks, part.header, is_fits)
    if sum(length > 1 for length in columns[0].shape) > 2:
        return None
    values = np.atleast_2d(columns[0].values().squeeze())
    rows, across = values.shape
    is_turned = across != width and (rows == width or across > rows)
    return Sheet(
        part.name, values.T if is_turned else values, [], part.remarks, part.header, is_fits
    )
