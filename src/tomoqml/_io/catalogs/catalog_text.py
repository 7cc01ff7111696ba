"""Catalogues as text: which line is the header, and the rows below it."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array
from ..containers.files import encoding_of, unpacked
from ..containers.header import Header, Scaling
from ..containers.tables import DELIMITERS, Heading, cells, headings, is_comment, is_prose, number
from ..containers.units import degrees_in, unit_in_yaml
from .rows import Request, Rows, places_of

_MOST_LINES_ABOVE = 5000
# The cells of this many lines are held at a time.
_MOST_LINES = 50_000
_NO_VALUE = ("", "--", "null", "none", "na", "n/a")
#: A line's number and its text.
Line = tuple[int, str]


class _Layout(NamedTuple):
    """Describes one way to read the rows."""

    headings: list[Heading]
    delimiter: str | None


@contextmanager
def text_rows(file: Path, request: Request) -> Iterator[Rows]:
    """Yield the requested columns of a text file."""
    names = request.names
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
        chunks = _chunks(file, rows, layout, places, request, header)
        hints = [_hint(above, name) for name in names[:2]]
        yield Rows(header, units, chunks, lambda _: _share_read(file, stream), hints)


def _share_read(file: Path, stream: Any) -> float:
    with suppress(OSError):  # a member of a zip file has no descriptor
        return os.lseek(stream.fileno(), 0, os.SEEK_CUR) / file.stat().st_size
    return 0.0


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
        if stated := unit_in_yaml(line, name):
            return stated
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
    file: Path,
    rows: Iterator[Line],
    layout: _Layout,
    places: list[int],
    request: Request,
    header: Header,
) -> Iterator[list[Array]]:
    while lines := list(islice(rows, min(request.chunk, _MOST_LINES))):
        if not request.words and (numbers := _plain_numbers(lines, layout)) is not None:
            yield [header.values(numbers[:, place], Scaling()) for place in places]
            continue
        table = [(count, _filled(file, count, line, layout)) for count, line in lines]
        yield [
            request.coded(name, np.array([row[place] for _, row in table]))
            if name in request.words
            else header.values(
                np.array([_value(file, count, row[place]) for count, row in table]), Scaling()
            )
            for name, place in zip(request.names, places, strict=True)
        ]


def _plain_numbers(lines: list[Line], layout: _Layout) -> Array | None:
    """Return some lines as an array if they hold nothing but numbers, which NumPy reads far faster."""
    with suppress(ValueError):
        texts = [line for _, line in lines]
        numbers = np.loadtxt(texts, delimiter=layout.delimiter, comments=None, ndmin=2)
        if numbers.shape == (len(lines), len(layout.headings)):
            return numbers
    return None


def _filled(file: Path, count: int, line: str, layout: _Layout) -> list[str]:
    """Return a cell for each column of the header."""
    width = len(layout.headings)
    row = _cells(line, layout.delimiter, width)
    # Without a delimiter, a missing cell would move the others.
    if len(row) > width or (len(row) < width and layout.delimiter is None):
        raise InputError(
            f"line {count} of {file} has {'more' if len(row) > width else 'fewer'} columns "
            "than the header: correct it"
        )
    return row + [""] * (width - len(row))


def _value(file: Path, count: int, cell: str) -> float:
    """Return the number in a cell. An empty cell is NaN."""
    try:
        return float(cell)
    except ValueError:
        value = np.nan if cell.strip().lower() in _NO_VALUE else number(cell.strip())
    if value is None:
        raise InputError(
            f"line {count} of {file} has {cell.strip()[:80]!r} where a number should be: correct it"
        )
    return value
