"""Beams and noise spectra from files."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..._core.checks import one_of
from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..containers.parts import is_pandas_index, require_one_header
from ..containers.text_cells import Heading
from .sheets import (
    Sheet,
    dl_to_cl,
    even_step,
    has_camb_header,
    is_ell,
    mention_of_dl,
    read_sheets,
    rises_like_ell,
    split_kind,
    stated_kind,
)

# Names of the centres or edges of bands, and of the square of a beam.
_BAND_COLUMN = re.compile(r"(l|ell)_?(eff|min|max|lo|hi|mean|mid|bin|cent(er|re)|c|b)", re.I)
_SQUARED_BEAM = re.compile(r"([BW]|beam)_?(l|ell)?(\^2|\*\*2|²|_?sq(uared)?)", re.I)


class EllFunction(NamedTuple):
    """One column of a file, with its values from ell 0."""

    #: The column's name, or else its number from 0 among the functions of its table.
    name: str
    #: The name of its extension or array, if that has one.
    sheet: str
    values: Array
    #: The file's first multipole. Those below it have its value.
    first: int
    unit: str | None
    #: Why it cannot be used as it stands, and what to do, if that is so.
    problem: str | None
    is_fits: bool


def read_beam(path: FilePath, column: int | str = 0, *, kind: str | None = None) -> Array:
    """Read an amplitude B_ell, or another function of ell, from a table or an array.

    Multipoles below the file's first take its value, with a warning if that is above 2.
    A column that the header states as D_ell, or as B_ell^2, is converted.

    Args:
        path: The file. If it has no column of ell, its first row is ell 0.
        column: A name, or a number from 0 that counts neither a column of ell nor any maps.
        kind: `"Dl"` if the column has the factor ell (ell + 1) / 2 pi, or `"Cl"`. It is needed only if
            the file's remarks speak of that factor.

    Returns:
        One value for each multipole from ell 0, with shape (last ell + 1,).

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> np.savetxt("beam.txt", [[2, 0.99], [3, 0.97], [4, 0.94]], header="ell B_ell")
        >>> tq.read_beam("beam.txt").tolist()
        [0.99, 0.99, 0.99, 0.97, 0.94]
    """
    function = find_function(path, read_functions(path, kind), column)
    if function.first > 2:
        warn(
            f"{path} starts at ell {function.first}, and lower multipoles take its first value. The "
            "estimator uses them even below its bands: extend the table, or give it a "
            f"deproject_below of {function.first} or more"
        )
    return checked_values(function)


def checked_values(function: EllFunction) -> Array:
    """Return the values of a function, or raise the problem that makes it unusable."""
    if function.problem:
        raise InputError(function.problem)
    return function.values


def read_functions(path: FilePath, kind: str | None) -> list[EllFunction]:
    """Return all functions of ell in a file, in order. The user may say their `kind`."""
    if kind is not None:
        one_of(kind, "kind", ("Cl", "Dl"))
    out: list[EllFunction] = []
    for sheet in read_sheets(path, "a function of ell"):
        try:
            out += _functions(path, sheet, kind)
        except InputError:
            if not out:  # a later extension may be any other table
                raise
    if not out:
        raise InputError(f"{path} has a column of ell and no other: check the file")
    return out


def find_function(path: FilePath, functions: list[EllFunction], column: object) -> EllFunction:
    """Return the function with a number, or with a name: its own, or else that of its extension."""
    if isinstance(column, int | np.integer) and 0 <= column < len(functions):
        return functions[column]
    # A column with no name goes by its number alone, as a number in quotes could count ell too.
    if isinstance(column, str) and not (column.isdecimal() and functions[0].name == "0"):
        named = [each for each in functions if each.name.upper() == column.upper()]
        if sum(each.sheet == named[0].sheet for each in named) > 1:
            raise InputError(f"{path} has several columns named {column!r}: ask for one by number")
        for each in named or (each for each in functions if each.sheet.upper() == column.upper()):
            return each
    if functions[0].name == "0":
        raise InputError(
            f"{path} has no names for its {len(functions)} functions: in place of {column!r}, give a "
            "number from 0 without quotes, which does not count ell"
        )
    names = listing(each.name for each in functions)
    raise InputError(
        f"{path} has no column {column!r}: choose from {names}, or give a number from 0 without quotes"
    )


def _functions(path: FilePath, sheet: Sheet, given: str | None) -> list[EllFunction]:
    """Return the columns of one table other than ell, with D_ell as C_ell and B_ell^2 as B_ell."""
    require_one_header(path, sheet.part.rival_headers)
    values, remarks = sheet.values, sheet.part.remarks
    headings = sheet.headings or [Heading("")] * values.shape[1]
    names = [each.name for each in headings]
    indexes = [i for i, name in enumerate(names) if is_pandas_index(name, or_unnamed=any(names))]
    ell_column = _ell_column(names, values, indexes)
    table, first = sheet.from_ell_zero(ell_column)
    is_named = any(map(is_ell, names))
    out: list[EllFunction] = []
    for index, (name, unit) in enumerate(headings):
        if index == ell_column or index in indexes:
            continue
        function, start = table[:, index].copy(), first
        stated, problem = split_kind(name)[0] or stated_kind(remarks), None
        kind = stated or given or ("Dl" if has_camb_header(remarks) else None)
        if given not in (None, kind):
            problem = f"the header of {path} says {kind}, but kind is {given!r}: leave kind out"
        if kind is None and (remark := mention_of_dl(remarks)):
            problem = (
                f"{path} has the remark {remark!r}, and does not say whether its columns have the "
                'factor ell (ell + 1) / 2 pi: give kind = "Dl" if they do, or "Cl"'
            )
        if not out and index < len(headings) - 1 and not is_named and even_step(values[:, index]):
            problem = (
                f"a column of {path} rises evenly, as an angle or a second ell would: keep only a "
                'column named "ell" and the functions of it'
            )
        if kind == "Dl" and function.size > 1:
            function, start = dl_to_cl(function), max(first, 1)
        if _SQUARED_BEAM.fullmatch(name):
            function = np.sqrt(np.maximum(function, 0))
        function[:start] = function[start]
        name = name or str(len(out))
        out.append(
            EllFunction(
                name, sheet.part.name, function, first, unit, problem, sheet.part.header.is_fits
            )
        )
    return out


def _ell_column(names: list[str], values: Array, pandas_indexes: list[int]) -> int | None:
    """Return the column that is named as ell, or else one that could be ell, or None.

    Band centres count too, so that they are refused and not returned as the function.
    """
    for is_its_name in (is_ell, _BAND_COLUMN.fullmatch):
        for place, name in enumerate(names):
            if is_its_name(name):
                return place
    others = [place for place in range(len(names)) if place not in pandas_indexes]
    first = min(others, default=0)
    # Ell is usually first. In a later column it must rise in steps of one, or be pandas' index.
    candidates = [first] if len(others) > 1 else []
    candidates += [i for i in range(first + 1, len(names)) if even_step(values[:, i]) == 1]
    return next((i for i in candidates + pandas_indexes if _could_be_ell(values[:, i])), None)


def _could_be_ell(column: Array) -> bool:
    """Return whether a column rises like ell, or holds whole numbers of which most are distinct."""
    if not np.isfinite(column).all():
        return False
    is_distinct = 2 * np.unique(column).size > column.size + 1
    return rises_like_ell(column) or bool(is_distinct and np.all(column % 1 == 0))
