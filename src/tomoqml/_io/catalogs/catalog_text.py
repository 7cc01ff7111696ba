"""Catalogues as text: which line is the header, and the rows below it."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array
from ..containers.files import encoding_of, unpacked
from ..containers.header import Header, Scaling
from ..containers.tables import DELIMITERS, Heading, cells, headings, is_comment, is_prose, number
from ..containers.units import degrees_in, stated_unit

_MOST_LINES_ABOVE = 5000
_NO_VALUE = ("", "--", "null", "none", "na", "n/a")
#: A line's number and its text.
Line = tuple[int, str]


class Rows(NamedTuple):
    """Gives the wanted columns of a catalogue."""

    header: Header
    #: As the file states them for each column.
    units: list[str | None]
    #: Axes (column, row).
    chunks: Iterator[Array]
    #: The degrees in the unit of each position, where only a remark speaks of it.
    hints: Sequence[float | None] = (None, None)


class _Layout(NamedTuple):
    """Describes one way to read the rows."""

    headings: list[Heading]
    delimiter: str | None


def places_of(file: Path, known: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return where some columns are. Capitals count only where they tell two columns apart."""
    out = []
    for name in names:
        places = [i for i, each in enumerate(known) if each == name]
        places = places or [i for i, each in enumerate(known) if each.lower() == name.lower()]
        if not places:
            raise InputError(f"{file} has no column {name!r}: {suggest(name, known)}")
        if len(places) > 1:
            raise InputError(f"{file} has {len(places)} columns named {name!r}: rename all but one")
        out += places
    return out


@contextmanager
def text_rows(file: Path, names: list[str], chunk: int) -> Iterator[Rows]:
    """Yield the columns with some `names`, of which the first two are the positions."""
    with unpacked(file) as stream:
        encoding = encoding_of(stream.read(400))
    with unpacked(file) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        lines = (
            (count, line.rstrip("\r\n\0\x1a").lstrip("\ufeff").replace("\xa0", " "))
            for count, line in enumerate(text, 1)
            if line.strip(',; \t\r\n"\0\x1a-=')
        )
        above, first = _split_at_first_row(lines, names)
        layout = _layout(file, above, first[0][1] if first else None, names)
        places = places_of(file, [each.name for each in layout.headings], names)
        units = [layout.headings[place].unit for place in places]
        for axis, place in enumerate(places[:2]):
            units[axis] = units[axis] or _unit_above(above, layout, place)
        header = Header.of_remarks(file, above)
        rows = (line for line in chain(first, lines) if not is_comment(line[1]))
        chunks = (
            header.values(each, Scaling()) for each in _chunks(file, rows, layout, places, chunk)
        )
        yield Rows(header, units, chunks, [_hint(above, name) for name in names[:2]])


def _bare(line: str) -> str:
    return re.sub(r'^(\s*"?)[#%!]+ *', r"\1", line)


def _readings(line: str, names: Sequence[str]) -> list[_Layout]:
    """Return the ways to read a line as a header that names the positions."""
    wanted = {name.lower() for name in names[:2]}
    if not all(name in line.lower() for name in wanted):
        return []
    found = [_Layout(headings(_bare(line), each), each) for each in DELIMITERS]
    # The user may name a column with its unit, as the file does.
    found += [
        _Layout([Heading(cell) for cell in cells(_bare(line), each)], each) for each in DELIMITERS
    ]
    return [each for each in found if wanted <= {name.lower() for name, _ in each.headings}]


def _split_at_first_row(lines: Iterator[Line], names: list[str]) -> tuple[list[str], list[Line]]:
    """Return the lines above the data, and the first row if there is one."""
    above: list[str] = []
    is_named = False
    for count, line in islice(lines, _MOST_LINES_ABOVE):
        is_header = bool(_readings(line, names))
        if not is_comment(line) and all(map(is_comment, above)):
            is_named = is_named or bool(_numbered(above, names))
        if is_named and not is_header and not is_comment(line) and not _is_units(line):
            return above, [(count, line)]
        above.append(line)
        is_named = is_named or is_header
    return above, []


def _is_units(line: str) -> bool:
    """Return whether a line gives units and no numbers, as that below the header of VizieR's files does."""
    words = re.split(r"[\s,;]+", _bare(line).strip())
    words = [word.strip("\"'[]()") for word in words]
    return any(len(word) > 1 and degrees_in(word) for word in words) and all(
        number(word) is None for word in words
    )


def _numbered(above: list[str], names: Sequence[str]) -> list[Heading]:
    """Read a header that has a line for each column, such as `# 1 ALPHA_J2000 [deg]` or `# Column 1: ra`."""
    pattern = r"\s*#+\s*(?:col(?:umn)?\.?\s*)?(\d{1,3})[\s:.)=-]+([^\s,;]+).*?(?:\[(.*)\])?\s*"
    found = {
        int(m[1]): Heading(m[2], m[3]) for line in above if (m := re.fullmatch(pattern, line, re.I))
    }
    if not {name.lower() for name in names[:2]} <= {name.lower() for name, _ in found.values()}:
        return []
    return [found.get(place, Heading("")) for place in range(min(1, *found), max(found) + 1)]


def _layout(file: Path, above: list[str], row: str | None, names: list[str]) -> _Layout:
    """Return the header that fits the first `row`. A line that is no comment outranks the comments."""
    for line in reversed(above):
        if not is_comment(line) and (readings := _readings(line, names)):
            fitting = [found for each in readings if (found := _fit(each, row))]
            if fitting or not is_prose(readings[0].headings):
                return (fitting or readings)[0]
    comments = [
        (place, found)
        for place, line in enumerate(above)
        for each in _readings(line, names)[:1]
        if not is_prose(each.headings) and (found := _fit(each, row))
    ]
    if not comments and (numbered := _numbered(above, names)):
        comments = [(len(above), found) for found in [_fit(_Layout(numbered, None), row)] if found]
    if not comments:
        raise InputError(
            f"{file} has no header that names {listing(names[:2])} and fits its rows (it starts "
            f"with {''.join(above[:1])[:80]!r}): give it a line with a name for each column, and "
            "name those of the positions with lon and lat"
        )
    if len({tuple(name.lower() for name, _ in each.headings) for _, each in comments}) > 1:
        lines = listing(above[place].strip() for place, _ in comments)
        raise InputError(
            f"{file} has several lines that could be its header, {lines}: remove all but one"
        )
    place, layout = comments[-1]
    for line in above[place + 1 :]:
        later = headings(_bare(line), layout.delimiter)
        if (
            len(later) == len(layout.headings)
            and not is_prose(later)
            and not _is_units(line)
            and re.search(r"\w", line)
        ):
            warn(
                f"{above[place]!r} is read as the header of {file}, and {line!r} as a remark: "
                "remove the one that is wrong"
            )
    return layout


def _fit(reading: _Layout, row: str | None) -> _Layout | None:
    """Return the reading with a delimiter that gives a row a cell for each name, and the most numbers."""
    if row is None:
        return reading
    numbers, width = {}, len(reading.headings)
    for delimiter in (reading.delimiter, *DELIMITERS):
        filled = _cells(row, delimiter, width)
        if len(filled) == width:
            numbers[delimiter] = sum(
                number(cell.strip()) is not None and cell[-1] != "," for cell in filled
            )
    return reading._replace(delimiter=max(numbers, key=numbers.__getitem__)) if numbers else None


def _unit_above(above: list[str], layout: _Layout, place: int) -> str | None:
    """Return a column's unit from a row of units, or from the metadata of astropy's ECSV."""
    name, width = layout.headings[place].name, len(layout.headings)
    for line in reversed(above):
        if match := re.search(rf"name: {re.escape(name)},.*?unit: ([^,}}]+)", line):
            return stated_unit(match[1].strip("'\" "))
        row = cells(_bare(line), layout.delimiter)
        is_aligned = len(row) == width or (
            layout.delimiter is not None and place < len(row) < width
        )
        if is_aligned and _is_units(line) and degrees_in(unit := row[place].strip("[]()")):
            return unit
    return None


def _hint(above: list[str], name: str) -> float | None:
    """Return the degrees in the unit that remarks such as "RA and Dec are in radians" give a column."""
    subject = rf"\b({re.escape(name)}|angles|positions|coordinates|units?)\b"
    unit = r"(?:\bin|[\[(:=])\s*(?:decimal\s+)?(deg|degrees|rad|radians|hours)\b"
    found = {
        degrees_in(m[2])
        for line in above
        if (m := re.search(f"{subject}.*?{unit}", line, re.I)) and "{" not in line
    }
    return found.pop() if len(found) == 1 else None


def _cells(line: str, delimiter: str | None, width: int) -> list[str]:
    """Return the cells of a row, without a remark or empty cells past the header's `width`."""
    if '"' not in line:
        row = line.split(delimiter)
    elif delimiter is None:
        row = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    else:
        row = cells(line, delimiter)
        row += [""] * (len(line) - len(line.rstrip(delimiter)))
    if len(row) > width and (remark := re.search(r"\s#", line)):
        return _cells(line[: remark.start()], delimiter, width)
    while len(row) > width and not row[-1].strip():
        row.pop()
    return row


def _chunks(
    file: Path, rows: Iterator[Line], layout: _Layout, places: list[int], chunk: int
) -> Iterator[Array]:
    width, delimiter = len(layout.headings), layout.delimiter
    while True:
        values = []
        for count, line in islice(rows, chunk):
            row = _cells(line, delimiter, width)
            # Without a delimiter, a missing cell would move the others.
            if len(row) > width or (len(row) < width and delimiter is None):
                raise InputError(
                    f"line {count} of {file} has {'more' if len(row) > width else 'fewer'} columns "
                    "than the header: correct it"
                )
            values.append([_value(file, count, row[i] if i < len(row) else "") for i in places])
        if not values:
            return
        yield np.array(values).T


def _value(file: Path, count: int, cell: str) -> float:
    """Return the number in a cell. An empty cell is NaN, which only a redshift may be."""
    try:
        return float(cell)
    except ValueError:
        value = np.nan if cell.strip().lower() in _NO_VALUE else number(cell.strip())
    if value is None:
        raise InputError(
            f"line {count} of {file} has {cell.strip()[:80]!r} where a number should be: correct it"
        )
    return value
