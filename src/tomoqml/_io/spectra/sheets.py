"""The tables of a file that hold functions of ell, in any format."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..._sphere.wigner import MAX_ELL
from ..containers.opening import open_parts
from ..containers.parts import PANDAS_INDEX, Part
from ..containers.text_cells import Heading
from ..maps.map_layouts import holds_maps


@dataclass(frozen=True)
class Sheet:
    """A sheet holds the numbers of one `part` of a file."""

    part: Part
    #: Axes (row, column).
    values: Array
    #: Empty if the columns have no names.
    headings: list[Heading]

    @property
    def is_fits(self) -> bool:
        """This says whether it is of a FITS file, where rows may count the multipole."""
        return bool(self.part.header.word("BITPIX"))

    def require_one_header(self, fix: str) -> None:
        """Refuse a table that leaves its header open, and say what would `fix` that."""
        if lines := self.part.rival_headers:
            raise InputError(
                f"{self.part.header.path} has several lines that could be its header, "
                f"{listing(lines)}: {fix}"
            )


def read_sheets(path: FilePath, kind: str, width: int | None = None) -> list[Sheet]:
    """Return the tables of a file that should be `kind`, without its maps.

    An array has ell on its longer axis, unless only that axis has the `width` that the user gave.
    """
    with open_parts(path, kind, has_ell) as parts:
        others = [part for part in parts if part.is_text or not holds_maps(part)]
        sheets = [sheet for part in others if (sheet := _sheet(part, width)) is not None]
    if not sheets:
        what = "only maps" if parts and not others else "no table of numbers"
        raise InputError(f"{path} holds {what}, so it cannot be {kind}: check the file")
    return sheets


def _sheet(part: Part, width: int | None) -> Sheet | None:
    columns = [each for each in part.columns if each.read is not None and all(each.shape)]
    if has_ell([each.name for each in columns]):
        columns = [each for each in columns if each.name != PANDAS_INDEX]
    if not columns or sum(length > 1 for length in columns[0].shape) > 2:
        return None
    longest = max(math.prod(each.shape) for each in columns)
    columns = [each for each in columns if math.prod(each.shape) == longest]
    if not part.is_table:
        values = columns[0].values()
        values = values if part.is_text else np.atleast_2d(values.squeeze())
        rows, across = values.shape
        is_turned = not part.is_text and across != width and (rows == width or across > rows)
        # Text has ell down its columns, unless only its first line counts it.
        is_turned |= (
            across > max(rows, 3) and bool(np.all(np.diff(values[0]) == 1)) and across != width
        )
        return Sheet(part, values.T if is_turned else values, [])
    if part.is_text:
        columns = [each for each in columns if not np.isnan(each.values()).all()] or columns
        if notes := [each.name for each in part.columns if each.name and each not in columns]:
            warn(
                f"columns of {part.header.path} that hold no numbers are left out: {listing(notes)}"
            )
    values = np.stack([each.values().ravel() for each in columns], axis=1)
    is_spacing = np.isnan(values).all(axis=1) & part.is_text & (len(columns) > 1)
    return Sheet(part, values[~is_spacing], [Heading(each.name, each.unit) for each in columns])


def is_ell(name: str) -> bool:
    """Return whether a column's name means the multipole."""
    return bool(re.fullmatch(r"(el)?ls?|ℓ|multipole", re.sub(r"[\\$]", "", name.strip().lower())))


def has_ell(names: list[str]) -> bool:
    """Return whether exactly one of some columns is the multipole."""
    return sum(map(is_ell, names)) == 1


def from_ell_zero(path: FilePath, ell: Array, values: Array) -> tuple[Array, int]:
    """Place rows at their multipoles, with zeros below the first. Also returns that multipole."""
    wrong = ~((ell >= 0) & (ell <= 1e6) & (np.abs(np.where(np.isfinite(ell), ell, 0.5) % 1) < 1e-9))
    if wrong.any():
        raise InputError(
            f"the multipoles of {path} must be whole numbers, but one is {ell[wrong][0]:g}: "
            "check which column is ell, and give every multipole rather than bands"
        )
    index = ell.astype(int)
    if index.min() > MAX_ELL:
        raise InputError(f"{path} starts at ell {index.min()}: check which column is ell")
    ordered = np.sort(index)
    for before, after in pairwise(ordered):
        if after == before:
            raise InputError(f"{path} lists ell {after} twice: keep one row")
        if after > before + 1 and before >= MAX_ELL:  # CAMB's files thin out past ell 10,000
            values, index = values[index <= before], index[index <= before]
            break
        if after > before + 1:
            raise InputError(f"{path} skips from ell {before} to {after}: give every multipole")
    out = np.zeros((index.max() + 1, *values.shape[1:]))
    out[index] = values
    return out, int(ordered[0])
