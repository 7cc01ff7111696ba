"""Tables of numbers as text, however an editor, a spreadsheet or Fortran saved them."""

import csv
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..._sphere.wigner import MAX_ELL
from .files import read_text
from .units import is_unit

#: What may separate cells, in the order in which it is tried. None stands for any spaces.
DELIMITERS = (";", "\t", ",", None)
_NUMBER = re.compile(
    r"[+-]?(?:(\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+|([+-]\d{3}))?|nan|inf(?:inity)?)", re.I | re.A
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = "#%!"
_LITTLE_WORDS = {"and", "are", "at", "by", "for", "from", "in", "is", "of", "the", "to", "with"}
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#+[,;\t]\s*[-\d])")


class Heading(NamedTuple):
    """Holds what a header says of one column."""

    name: str
    unit: str | None = None


@dataclass(frozen=True)
class Table:
    """Holds the numbers of a file, and the text above them."""

    #: Axes (row, column).
    values: Array
    #: The lines before the first row, without comment marks.
    preamble: list[str]
    #: Whether the last of those lines has no comment mark, as the header of a CSV file has none.
    ends_plain: bool

    def headers(self) -> list[list[Heading]]:
        """Return the lines of the preamble that could name the columns, the last line first."""
        width, out = self.values.shape[1], []
        for line in reversed(self.preamble):
            readings = [headings(line, delimiter) for delimiter in DELIMITERS]
            readings.append([heading(cell) for cell in re.split(r"\s{2,}", line.strip())])
            out += [each for each in readings if len(each) == width and not is_prose(each)][:1]
            if self.ends_plain and line is self.preamble[-1] and out and has_ell(out[0]):
                break  # a header that is no comment outranks the remarks above it
        return out


def heading(cell: str) -> Heading:
    """Split a cell such as `2:TT [uK^2]` or `ra(deg)`. The brackets of `dens[1]` are no unit."""
    text = re.sub(r"^\d+:(?=\D)", "", cell.strip())
    match = re.fullmatch(r"(.*?\S)(\s*)[\[(](.*)[\])]", text)
    if match and (match[2] or is_unit(match[3])):
        return Heading(match[1], match[3].strip())
    return Heading(text)


def headings(line: str, delimiter: str | None) -> list[Heading]:
    """Read a line as a header, without any label such as `Columns:` before it."""
    line = re.sub(r"^\s*(col(umn)?s?|fields?|header|names?)\s*[:=]\s*", "", line, flags=re.I)
    if delimiter is not None:
        return [heading(cell) for cell in cells(line, delimiter)]
    words = re.findall(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])]\S*)?', line)
    return [heading(word.strip("\"'")) for word in words]


def is_prose(line: list[Heading]) -> bool:
    """Return whether a line that has as many words as there are columns is a remark all the same."""
    return any(
        each.name.lower() in _LITTLE_WORDS or re.search(r"^[\d.]+$|[:=]$", each.name)
        for each in line
    )


def cells(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, without quotes, spaces or empty ones at the end."""
    if delimiter is None:
        out = [cell.strip("\"'") for cell in line.split()]
    else:
        try:
            out = [
                c.strip()
                for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error:
            return [line]
    while out and not out[-1]:
        out.pop()
    return out


def number(cell: str) -> float | None:
    """Return the value of a cell, with a decimal point or comma, or None if it is no number."""
    text = cell.replace("\u2212", "-").replace(",", ".").lstrip("'")
    match = _NUMBER.fullmatch(text)
    if match is None or (match[2] and "." not in text):
        return None
    if match[2]:  # Fortran drops the E of an exponent with three digits
        text = f"{text[:-4]}e{match[2]}"
    return float(text.lower().replace("d", "e"))


def is_comment(line: str) -> bool:
    """Return whether a line is a remark, and not a row that starts with an error such as #DIV/0!."""
    bare = line.strip().lstrip('"')
    return bare.startswith(tuple(_COMMENT)) and not _SPREADSHEET_ERROR.match(bare)


def _without_notes(path: FilePath, lines: list[str]) -> list[str]:
    """Drop the columns of a spreadsheet that have a heading, but no number in any row."""
    for delimiter in (";", "\t", ","):
        top = next(
            (i for i, line in enumerate(lines[:100]) if any(map(is_ell, cells(line, delimiter)))),
            None,
        )
        if top is None:
            continue
        names = cells(lines[top], delimiter)
        rows = {
            i: cells(lines[i], delimiter)
            for i in range(top + 1, len(lines))
            if not is_comment(lines[i])
        }
        # A number in an accountant's style, (1.5) or 1.5-, is no note: it is refused later.
        numeric = {
            j
            for row in rows.values()
            for j, cell in enumerate(row)
            if number(cell.strip("()").removesuffix("-")) is not None
        }
        notes = [j for j in range(len(names)) if j not in numeric]
        if notes and len(numeric) > 1:
            warn(
                f"columns of {path} that hold no numbers are left out: {listing(names[j] for j in notes)}"
            )
            for i, row in (rows | {top: names}).items():
                lines[i] = delimiter.join(
                    f'"{cell}"' for j, cell in enumerate(row) if j not in notes
                )
            break
    return lines


def _row(line: str) -> tuple[str | None, list[str]] | None:
    """Return the delimiter and the cells of a line that holds only numbers."""
    for delimiter in (";", "\t", None, ","):
        if delimiter is None or delimiter in line:
            row = cells(line, delimiter)
            # One cell with a comma is two cells, and "1, 2" is not two numbers with decimal commas.
            comma_separated = (
                delimiter is None and "," in line and (len(row) == 1 or row[0][-1:] == ",")
            )
            if row and not comma_separated and all(number(cell) is not None for cell in row):
                return delimiter, row
    return None


def read_table(path: FilePath, kind: str) -> Table:
    """Read a table. Text may stand above it, and blank lines and comments anywhere."""
    preamble: list[str] = []
    titles: list[tuple[int, str]] = []
    rows: list[tuple[int, list[str]]] = []
    delimiter, ends_plain = None, False
    for count, raw in enumerate(_without_notes(path, read_text(path, kind).split("\n")), 1):
        line = re.sub("[\u200b\u2060]", "", raw).replace("\xa0", " ").strip(" ")
        if not line.strip(',;\t "-='):
            continue
        if is_comment(line):
            if not rows:
                preamble.append(re.sub(f'^(\\s*"?)[{_COMMENT}]+ *', r"\1", line))
                ends_plain = False
            continue
        line = re.sub(r"\s#(\s.*|[a-z].*)?$", "", line)
        if rows:
            rows.append((count, cells(line, delimiter)))
        elif first := _row(line):
            delimiter = first[0]
            rows.append((count, first[1]))
        else:
            preamble.append(line)
            titles.append((count, line))
            ends_plain = True
    for count, line in titles:
        # A damaged first row must not pass for a title.
        row = cells(line, delimiter) if rows else re.split(r"[\s,;]+", line.strip())
        numbers = [number(cell) is not None for cell in row]
        if (
            any(numbers)
            and 2 * sum(numbers) >= len(row)
            and (numbers[0] or not rows or len(row) == len(rows[0][1]))
        ):
            rows.insert(0, (count, row))
            break
    if not rows:
        raise InputError(f"{path} holds no rows of numbers, so it cannot be {kind}")
    return Table(_values(path, rows), preamble, ends_plain)


def _values(path: FilePath, rows: list[tuple[int, list[str]]]) -> Array:
    width, values = len(rows[0][1]), []
    for count, row in rows:
        values.append([number(cell) for cell in row])
        if None in values[-1]:
            raise InputError(
                f"line {count} of {path} has {row[values[-1].index(None)]!r} where a number should "
                "be: correct it, or start the line with # if it is a remark"
            )
        if len(row) != width:
            raise InputError(
                f"line {count} of {path} has {len(row)} columns, but line {rows[0][0]} has {width}: "
                "give every row the same columns and separator"
            )
    commas = [(count, cell) for count, row in rows for cell in row if "," in cell]
    points = any("." in cell for _, row in rows for cell in row)
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"line {commas[0][0]} of {path} has {commas[0][1]!r}, whose comma may mark decimals or "
            "thousands: save the numbers with a decimal point and no grouping"
        )
    return np.array(values, float)


def is_ell(name: str) -> bool:
    """Return whether a column's name means the multipole."""
    return re.sub(r"^\d+:|[\\$]", "", name.strip().lower()) in (
        "l",
        "ell",
        "ells",
        "ls",
        "ℓ",
        "multipole",
    )


def has_ell(header: list[Heading]) -> bool:
    """Return whether exactly one column of a header is the multipole."""
    return sum(is_ell(each.name) for each in header) == 1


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
