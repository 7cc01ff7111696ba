"""How a table in text is laid out: its separator, its header, and where its rows start.

Any text may stand above the rows. A header is a line there with a name for each column. Each reader
says which names it wants, such as ell, or ra and dec, so the words of other lines are never weighed.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

from .text_cells import Heading, Line, cells, headings, is_value, number
from .units import is_unit, stated_unit

# Of separators that find equally many numbers, the first is taken.
_DELIMITERS = (";", "\t", "|", " ", ",")
_SAMPLE = 20
#: Takes the names of a line, and says whether they are those that a reader looks for.
Wanted = Callable[[list[str]], bool]


class SampleRows(NamedTuple):
    """Holds the cells of some rows, which are equally long."""

    delimiter: str
    rows: list[list[str]]

    @property
    def length(self) -> int:
        """This is the number of their cells."""
        return max(map(len, self.rows), default=0)

    @property
    def width(self) -> int:
        """This is that number, without the cells at the end that are empty in all."""
        return max(map(_trimmed, self.rows), default=0)

    @property
    def numeric(self) -> list[int]:
        """These are the places of the columns that mostly hold numbers."""
        columns = enumerate(zip(*self.rows, strict=True))
        return [place for place, own in columns if 2 * sum(map(is_value, own)) >= len(own)]


class TextLayout(NamedTuple):
    """Describes a table."""

    sample: SampleRows
    #: The lines above its rows that are not blank.
    above: list[Line]
    #: Empty if it has no header.
    headings: list[Heading]
    #: The number of the last line that is no row.
    end: int
    #: The wanted lines, if they differ.
    rivals: Sequence[str] = ()
    #: Comments below the header that have a word for each column too.
    later: Sequence[str] = ()


def layout_of(top: list[Line], is_wanted: Wanted) -> TextLayout:
    """Return the layout, given the first lines. The header is the last that `is_wanted`, or else the last."""
    start, named = _below_header(top, is_wanted)
    sample = _sample(top, start, named)
    first = next((i for i in range(start, len(top)) if _is_row(top[i], sample)), len(top))
    above = [line for line in top[:first] if line.text]
    sure = top[start - 1] if start else None
    found = {line: own for line in above if (own := _as_header(line, sample, line is sure))}
    names = {line: [each.name for each in own] for line, own in found.items()}
    wanted = [line for line in found if is_wanted(names[line])]
    wanted = [line for line in wanted if len(set(names[line])) == len(names[line])] or wanted
    units = {x: row for x in above if x not in wanted and (row := _as_units(x, sample))}
    others = [line for line in found if line not in units]
    if not found:
        return TextLayout(sample, above, [], above[-1].number if above else 0)

    header = (wanted or others or list(found))[-1]
    own, end = found[header], header.number
    for line in (line for line in units if line.number > header.number):
        pairs = zip_longest(own, units[line][: len(own)])
        own, end = [Heading(x.name, x.unit or stated_unit(unit)) for x, unit in pairs], line.number
    # A header that is no comment outranks the remarks above it.
    is_open = header.is_comment and len({str(names[line]).lower() for line in wanted}) > 1
    later = [line.bare for line in others if line.is_comment and line.number > header.number]
    return TextLayout(sample, above, own, end, [line.bare for line in wanted if is_open], later)


def counts_columns(line: str) -> bool:
    """Return whether a line is 0,1,2..., which is the header that pandas gives to columns with no names."""
    return line == ",".join(map(str, range(line.count(",") + 1)))


def _below_header(top: list[Line], is_wanted: Wanted) -> tuple[int, set[str]]:
    """Return the place below any wanted line that is no comment, and the separators of all wanted lines."""
    start, delimiters, plain = 0, set[str](), 0
    if top and top[0].text[:1] == "," and counts_columns(top[0].text[1:]):
        return 1, {","}
    for place, line in enumerate(top):
        splits = {x: [name for name, _ in headings(line.bare, x)] for x in _DELIMITERS}
        if own := {each for each, names in splits.items() if is_wanted(names)}:
            start, delimiters = start if line.is_comment else place + 1, delimiters | own
        elif line.text and not line.is_comment:
            plain += 1
            if plain > _SAMPLE or (delimiters and any(map(is_value, chain(*splits.values())))):
                break
    return start, delimiters


def _sample(top: list[Line], start: int, named: set[str]) -> SampleRows:
    """Split the last lines so that they hold most numbers, if possible at a separator that is `named`."""
    lines = [line.text for line in top[start:] if line.text and not line.is_comment][-_SAMPLE:]
    split = {each: [cells(line, each) for line in lines] for each in _DELIMITERS}
    # Two tabs in a row enclose an empty cell only if some full line has as many. Otherwise they align.
    tabs = {line.text.count("\t") for line in top if "\t\t" not in line.text}
    if any("\t\t" in line and line.count("\t") not in tabs for line in lines):
        del split["\t"]
    scores = Counter[tuple[str, int]]()
    for delimiter, rows in split.items():
        # A separator that is not there, or the comma of "1, 2", counts for nothing.
        for row in (row for row in rows if len(row) > 1 or delimiter == " "):
            scores[delimiter, len(row)] += sum(is_value(x) and x[-1] != "," for x in row)
    delimiter, length = max(
        +scores, key=lambda each: (each[0] in named - {" "}, scores[each]), default=(",", 0)
    )
    rows = [row for row in split[delimiter] if len(row) == length and any(map(is_value, row))]
    return SampleRows(delimiter, rows)


def _trimmed(row: Sequence[str]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _is_row(line: Line, sample: SampleRows) -> bool:
    """Return whether a line is data. A damaged row counts, so that it is not lost as a title."""
    if line.is_comment or not any(map(is_value, row := cells(line.text, sample.delimiter))):
        return False
    right = [is_value(row[place]) for place in sample.numeric if any(row[place : place + 1])]
    fits = is_value(row[0]) or len(row) == sample.length or len(right) == sum(right) > 1
    return fits and 2 * sum(right) >= len(right) > 0


def _as_header(line: Line, sample: SampleRows, is_sure: bool) -> list[Heading]:
    """Return a line as a name for each column, if it can be read so."""
    for delimiter in (*sample.delimiter.strip(" "), *",;\t| ", "  "):
        found = headings(line.bare, delimiter)
        names = [each.name for each in found]
        # Neither "nside = 64" nor "RA and Dec" names three columns.
        is_statement = any(number(x) is not None or re.search("[:=]$", x) for x in names)
        if (is_statement and not is_sure) or "and" in names:
            continue
        if _trimmed(names) == sample.width or (not sample.rows and len(names) > 1):
            return found[: _trimmed(names)]
        # Rows may end in empty cells, or leave those out.
        most = sample.length if line.is_comment else len(names)
        if delimiter == sample.delimiter != " " and sample.width <= len(names) <= most:
            return found
    return []


def _as_units(line: Line, sample: SampleRows) -> list[str]:
    """Return the cells of a row of units, such as VizieR puts below the header, or else none."""
    row = [cell.strip("[]()") for cell in cells(line.bare, sample.delimiter)]
    fits = sample.delimiter != " " or len(row) == sample.length
    return row if fits and any(is_unit(cell) and len(cell) > 1 for cell in row) else []
