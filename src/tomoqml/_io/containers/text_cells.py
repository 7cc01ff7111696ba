"""The lines and the cells of tables in text, however an editor, a spreadsheet or Fortran wrote them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .units import is_unit, stated_unit

# A spreadsheet's errors are no comments. The tags and the closing ]]> are those of VizieR's XML.
_COMMENT = re.compile(
    r'\s*"?(#(?!DIV/0!|N/A|(NAME|NULL|NUM|REF|VALUE)[?!]|#+[,;\t]\s*[-\d])|[%!]'
    r"|</?[A-Z]{4}.*[>\[]\s*$|]]>)"
)
# A comment after the cells of a row.
_END_REMARK = re.compile(r'((?<=\d)\s+#|\s#\s)(?!.*[,;\t][-+.\d])[^"]*$')
_NO_CONTENT = ',;|\t "-=+:`'
# No-break spaces, minus signs and invisible characters, as pasted from a page.
_TYPOGRAPHY = str.maketrans("\xa0\u2212", " -", "\u200b\u2060\ufeff")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII
)
_BOOLEANS = {"true": True, "t": True, "false": False, "f": False}
_NO_VALUE = ("", "--", "null", "none", "na", "n/a", "<na>")
# A number whose comma may mark thousands.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
#: A line as the file has it, after its number from 1.
Numbered = tuple[int, str]


class Line(NamedTuple):
    """A line of a file, and its number from 1."""

    number: int
    text: str
    is_comment: bool

    @property
    def bare(self) -> str:
        """Its text without a comment mark."""
        return re.sub(r'^(\s*"?)([#%!]+ *)+', r"\1", self.text)


def are_plain(lines: Sequence[str]) -> bool:
    """Return whether some lines need no cleaning by `lines_of`, which is far slower than this test."""
    text = "".join(lines)
    has_marks = not text.isascii() or any(mark in text for mark in '#%!<]"\0\x1a')
    return not has_marks and all(map(str.strip, lines, repeat(_NO_CONTENT + "\n")))


def lines_of(numbered: Iterator[Numbered], rest: Iterable[Numbered] = ()) -> Iterator[Line]:
    """Yield the lines that are not empty, without remarks at their ends.

    A line of only separators or dashes has no text. A quoted cell may run on into the `rest`.
    """
    for count, line in numbered:
        is_comment = bool(_COMMENT.match(line))
        if not is_comment and line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
            for _, more in islice(chain(numbered, rest), 100):  # a quoted cell holds a line break
                line = f"{line.rstrip()} {more}"
                if more.count('"') % 2:
                    break
            else:
                raise ValueError(f"a quote in line {count} is not closed")
        line = (line if line.isascii() else line.translate(_TYPOGRAPHY)).replace("\0", "")
        if not is_comment and "#" in line:
            line = _END_REMARK.sub("", line)
        if line := line.strip("\n\x1a "):
            yield Line(count, line if line.strip(_NO_CONTENT) else "", is_comment)


class Heading(NamedTuple):
    """What a header says of one column."""

    name: str
    unit: str | None = None


class BadCell(ValueError):
    """A cell is no number. The arguments are the cell, and the end of a sentence about it."""


def cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line. A space as the delimiter stands for any blanks."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # such as a cell that is too long
        return [line]
    return [cell.strip() for cell in row]


def heading(cell: str) -> Heading:
    """Split a cell such as `2:TT [uK^2]` or `ra(deg)`. Those of `dens[1]` and `RA (J2000)` are no units."""
    text = re.sub(r"^\d+:(?=\D)", "", cell.strip().strip("\"'"))
    match = re.fullmatch(r"(.*?\S)(\s*)[\[(](?!J2000|ICRS)(.*)[\])]", text)
    if match and (match[2] or is_unit(match[3])):
        return Heading(match[1], stated_unit(match[3]))
    return Heading(text)


def headings(line: str, delimiter: str) -> list[Heading]:
    """Read a line as a header, without any label such as `Columns:` before it."""
    line = re.sub(r"^\s*(col(umn)?s?|fields?|header|names?)\s*[:=]\s*", "", line, flags=re.I)
    if delimiter == " ":
        return [*map(heading, re.findall(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])]\S*)?', line))]
    is_wide = delimiter == "  "
    return [*map(heading, re.split(r"\s{2,}", line.strip()) if is_wide else cells(line, delimiter))]


def number(cell: str) -> int | float | None:
    """Return the value of a cell, with a decimal point or comma, or None if it is no number."""
    text = cell.strip("' ").replace(",", ".").lower().replace("d", "e")
    text = re.sub(r"(\.\d+)([+-]\d{3})$", r"\1e\2", text)  # Fortran drops the E of a long exponent
    if not _NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdecimal() and len(text) < 21 else float(text)


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, true or false."""
    return number(cell) is not None or cell.lower() in ("true", "false")


def has_only_words(text: Array) -> bool:
    """Return whether a column is one of notes. A number such as (1.5), 1.5- or 1,234.5 is no word."""
    filled = (cell for cell in map(str.lower, text) if cell not in _NO_VALUE)
    plain = (re.sub(r"[.,'\s]", "", cell.strip("()-")) for cell in filled)
    is_word = (number(cell) is None and cell not in _BOOLEANS for cell in plain)
    return next(is_word, False) and all(is_word)


def shows_decimal_comma(cell: str) -> bool:
    """Return whether a cell is a number whose comma cannot mark thousands."""
    return "," in cell and number(cell) is not None and not _GROUPED.fullmatch(cell)


def numbers_of(text: Array, has_decimal_commas: bool = False) -> Array:
    """Return some cells as booleans, integers or floats, masked where they have no value."""
    distinct, places = np.unique(text, return_inverse=True)
    is_blank = np.isin(np.strings.lower(distinct), _NO_VALUE)
    filled = distinct[~is_blank].tolist()
    is_boolean = all(cell.lower() in _BOOLEANS for cell in filled)
    values = [_BOOLEANS[cell.lower()] if is_boolean else number(cell) for cell in filled]
    if None in values:
        raise BadCell(
            filled[values.index(None)],
            " where a number should be: correct it, or start the line with #",
        )
    commas = [cell for cell in filled if "," in cell]
    is_decimal = has_decimal_commas or any(map(shows_decimal_comma, commas))
    if commas and (not is_decimal or any("." in cell for cell in filled)):
        raise BadCell(
            commas[0],
            ", whose comma may mark decimals or thousands: save the numbers with a decimal point "
            "and no grouping",
        )
    known = np.array(values)
    if all(isinstance(each, int) and 0 <= each < 2**64 for each in values) and not is_boolean:
        known = np.array(values, np.uint64)
    out = np.ma.masked_array(
        np.zeros(distinct.size, float if known.dtype == object else known.dtype)
    )
    out[~is_blank], out[is_blank] = known, np.ma.masked
    return out[places]
