"""Tables in plain text or ECSV.

`layout_of` finds the separator, the header and the first row. `TextTable` then has astropy parse
the rows, all at once or in blocks.

Any text may stand above the rows. The header is a line there with a name for each column. Each
reader brings a `HeaderTest` that looks for the names it needs, such as ell, or ra and dec, so that
a title is not taken for the header.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array
from ..._geometry.healpix import is_map_size
from .astropy_tables import metadata_of, quietly
from .header import Header
from .parts import Column, Part, array_column
from .text_cells import (
    BadCell,
    Heading,
    Line,
    are_plain,
    cells,
    has_only_words,
    headings,
    is_value,
    lines_of,
    number,
    numbers_of,
    shows_decimal_comma,
)
from .units import is_unit, stated_unit

# Of separators that find equally many numbers, the first is taken.
_DELIMITERS = (";", "\t", "|", " ", ",")
# The layout is found from this many lines at the top, and the separator from the last few of them.
_TOP, _SAMPLE = 5000, 20
#: Takes the words of a line, and says whether they include the columns that a reader needs.
HeaderTest = Callable[[list[str]], bool]


class SampleRows(NamedTuple):
    """Some typical rows, split into equally many cells."""

    delimiter: str
    rows: list[list[str]]

    @property
    def length(self) -> int:
        """The number of cells in a row."""
        return max(map(len, self.rows), default=0)

    @property
    def width(self) -> int:
        """The number of cells, without those at the end that are empty in all rows."""
        return max(map(_filled_width, self.rows), default=0)

    @property
    def numeric(self) -> list[int]:
        """The indices of the columns that mostly hold numbers."""
        columns = enumerate(zip(*self.rows, strict=True))
        return [place for place, own in columns if 2 * sum(map(is_value, own)) >= len(own)]


class TextLayout(NamedTuple):
    """Where a table's rows start, how they are separated, and what its columns are called."""

    sample: SampleRows
    #: The lines above its rows that are not blank.
    above: list[Line]
    #: Empty if it has no header.
    headings: list[Heading]
    #: The number of the last line that is no row.
    end: int
    #: The comments that could each be the header, if they differ.
    rivals: Sequence[str] = ()
    #: Comments below the header that have a word for each column too.
    later: Sequence[str] = ()


def layout_of(top: list[Line], is_header: HeaderTest) -> TextLayout:
    """Return the layout of a table, given its first lines.

    Among the lines above the rows that have a word for each column, the header is the last that
    passes `is_header`, or else the last. A row of units may follow it.
    """
    start, delimiters = _below_header(top, is_header)
    sample = _sample(top, start, delimiters)
    first_row = next((i for i in range(start, len(top)) if _is_row(top[i], sample)), len(top))
    above = [line for line in top[:first_row] if line.text]
    sure = top[start - 1] if start else None
    candidates = {line: own for line in above if (own := _as_header(line, sample, line is sure))}
    if not candidates:
        return TextLayout(sample, above, [], above[-1].number if above else 0)

    names = {line: [each.name for each in own] for line, own in candidates.items()}
    passing = [line for line in candidates if is_header(names[line])]
    passing = [line for line in passing if len(set(names[line])) == len(names[line])] or passing
    units = {x: row for x in above if x not in passing and (row := _as_units(x, sample))}
    others = [line for line in candidates if line not in units]
    header = (passing or others or list(candidates))[-1]

    own, end = candidates[header], header.number
    for line in (line for line in units if line.number > header.number):
        pairs = zip_longest(own, units[line][: len(own)])
        own, end = [Heading(x.name, x.unit or stated_unit(unit)) for x, unit in pairs], line.number
    # A header that is no comment outranks the remarks above it.
    is_ambiguous = header.is_comment and len({str(names[line]).lower() for line in passing}) > 1
    rivals = [line.bare for line in passing if is_ambiguous]
    later = [line.bare for line in others if line.is_comment and line.number > header.number]
    return TextLayout(sample, above, own, end, rivals, later)


def is_pandas_header(line: str) -> bool:
    """Return whether a line is 0,1,2..., which pandas writes above columns with no names."""
    return line == ",".join(map(str, range(line.count(",") + 1)))


def _below_header(top: list[Line], is_header: HeaderTest) -> tuple[int, set[str]]:
    """Return the index below any header that is no comment, and the separators of all possible headers."""
    start, delimiters, plain = 0, set[str](), 0
    if top and top[0].text[:1] == "," and is_pandas_header(top[0].text[1:]):
        return 1, {","}
    for place, line in enumerate(top):
        splits = {x: [name for name, _ in headings(line.bare, x)] for x in _DELIMITERS}
        if own := {each for each, names in splits.items() if is_header(names)}:
            start, delimiters = start if line.is_comment else place + 1, delimiters | own
        elif line.text and not line.is_comment:
            plain += 1
            if plain > _SAMPLE or (delimiters and any(map(is_value, chain(*splits.values())))):
                break
    return start, delimiters


def _sample(top: list[Line], start: int, of_headers: set[str]) -> SampleRows:
    """Split the last lines at the separator that gives most numbers, preferring those `of_headers`."""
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
        +scores, key=lambda each: (each[0] in of_headers - {" "}, scores[each]), default=(",", 0)
    )
    rows = [row for row in split[delimiter] if len(row) == length and any(map(is_value, row))]
    return SampleRows(delimiter, rows)


def _filled_width(row: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _is_row(line: Line, sample: SampleRows) -> bool:
    """Return whether a line is data. A damaged row counts, so that it is not lost as a title."""
    if line.is_comment or not any(map(is_value, row := cells(line.text, sample.delimiter))):
        return False
    right = [is_value(row[place]) for place in sample.numeric if any(row[place : place + 1])]
    fits = is_value(row[0]) or len(row) == sample.length or len(right) == sum(right) > 1
    return fits and 2 * sum(right) >= len(right) > 0


def _as_header(line: Line, sample: SampleRows, is_sure: bool) -> list[Heading]:
    """Return the headings in a line, if it has one for each column.

    Numbers may be among them only if the line `is_sure` to be the header.
    """
    for delimiter in (*sample.delimiter.strip(" "), *",;\t| ", "  "):
        found = headings(line.bare, delimiter)
        names = [each.name for each in found]
        # Neither "nside = 64" nor "RA and Dec" names three columns.
        is_statement = any(number(x) is not None or re.search("[:=]$", x) for x in names)
        if (is_statement and not is_sure) or "and" in names:
            continue
        if _filled_width(names) == sample.width or (not sample.rows and len(names) > 1):
            return found[: _filled_width(names)]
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


class _Rows(NamedTuple):
    """The text of some rows, and the numbers of their lines."""

    numbers: Sequence[int]
    texts: list[str]

    @classmethod
    def of(cls, lines: list[Line]) -> "_Rows":
        return cls([each.number for each in lines], [each.text for each in lines])


class TextTable:
    """An open table in text. Its columns go by the line that passes `is_header`, or by the user's `names`."""

    def __init__(
        self,
        file: Path,
        text: Iterable[str],
        is_header: HeaderTest,
        names: Sequence[str] | None = None,
    ) -> None:
        self._file, self._unread = file, enumerate(text, 1)
        lines = lines_of(self._unread)
        top = list(islice(lines, _TOP))
        while not any(line.text for line in top[-_TOP // 2 :]) and (more := [*islice(lines, _TOP)]):
            top += more  # a map may start with many blank pixels
        self.layout = layout = layout_of(top, is_header)
        self._sample, self._remarks = layout.sample, [line.bare for line in layout.above]
        self._top = top
        self._has_commas = any(map(shows_decimal_comma, chain(*layout.sample.rows)))
        is_ecsv = self._remarks and self._remarks[0].startswith("ECSV")
        yaml = [line.text[2:] for line in layout.above[1:] if is_ecsv and line.is_comment]
        self._stated, cards = metadata_of(yaml)
        self._header = Header(file, cards) if yaml else Header.of_remarks(file, self._remarks)
        is_named = is_header([each.name for each in layout.headings])
        if not is_named and (listed := self._sextractor_headings()):
            self.layout = layout._replace(headings=listed, later=())
        if names is not None:
            self._rename(names, is_named and not layout.rivals)
        self._width = len(self.layout.headings) or self._sample.width

    def _is_row(self, line: Line) -> bool:
        """Return whether a line is data, and warn of a comment that may be a row with a name like #2."""
        if line.is_comment and line.number > self.layout.end and re.match(r"#\d", line.text):
            is_named = self._sample.numeric[:1] != [0]
            if is_named and len(cells(line.text, self._sample.delimiter)) == self._sample.length:
                warn(
                    f"rows of {self._file} that start with # are read as comments: if those are "
                    "names, remove the #"
                )
        return line.number > self.layout.end and not line.is_comment

    def _sextractor_headings(self) -> list[Heading]:
        """Read a header that has a line for each column, such as `# 1 ALPHA_J2000 Position [deg]`."""
        from astropy.io import ascii

        listed = [line.text for line in self.layout.above if re.match(r"#\s*\d+\s+\w", line.text)]
        if not (1 < len(listed) <= self._sample.width and listed[0][1:].split()[0] == "1"):
            return []
        with quietly():
            table = ascii.read(
                [*listed, "0 " * self._sample.width], format="sextractor", guess=False
            )
        return [Heading(each.name, stated_unit(each.unit)) for each in table.itercols()]

    def _rename(self, names: Sequence[str], has_header: bool) -> None:
        """Give the columns the user's names, unless those contradict the file's header."""
        own, sample = [each.name.lower() for each in self.layout.headings], self._sample
        if sample.rows and not sample.width <= len(names) <= max(sample.length, len(own)):
            raise InputError(
                f'{self._file} has {sample.width} columns: name each one in columns, with "" to skip one'
            )
        for name, given in zip(own, names, strict=False):
            if has_header and given.lower() in {*own} - {"", name}:
                raise InputError(
                    f"the header of {self._file} has {name!r} where columns has {given!r}: leave columns out"
                )
        units = chain((each.unit for each in self.layout.headings), [None] * len(names))
        self.layout = self.layout._replace(
            headings=[*map(Heading, names, units)], rivals=(), later=()
        )

    def whole(self) -> Part:
        """Return all rows: as a table, or with no header as an array."""
        rows = list(filter(self._is_row, chain(self._top, lines_of(self._unread))))
        delimiter, last = self._sample.delimiter, max([0, *self._sample.numeric])
        if not self._sample.rows:
            raise InputError(f"{self._file} holds no rows of numbers: check the file")
        # Rows of only separators are a spreadsheet's spacing, unless they are a map's blank pixels.
        rows = rows if is_map_size(len(rows)) else [line for line in rows if line.text]
        for line in rows if delimiter != " " else ():
            if line.text and line.text.count(delimiter) < last:
                raise self._wrong_width(line.number, "fewer")
        part = self._part(_Rows.of(rows), range(self._width), ())
        # Rules and spare separators leave columns with no name and no value.
        columns = [
            x for x in part.columns if x.name or (x.read and np.ma.count(x.read(slice(None))))
        ]
        if self.layout.headings:
            return replace(part, columns=columns)
        values = np.stack([each.values() for each in columns], axis=1)
        return replace(part, columns=[array_column("", values, part.header)], is_table=False)

    def blocks(
        self, size: int, places: Collection[int], of_text: Collection[int]
    ) -> Iterator[Part]:
        """Yield the columns at some places, about `size` rows at a time. Those `of_text` are left as text."""

        def filled(lines: Iterable[Line]) -> _Rows:
            return _Rows.of([line for line in lines if self._is_row(line) and line.text])

        if (rows := filled(self._top)).texts:
            yield self._part(rows, places, of_text)
        while block := list(islice(self._unread, size)):
            if are_plain(texts := [text for _, text in block]):
                rows = _Rows(range(block[0][0], block[-1][0] + 1), [x.strip("\n ") for x in texts])
            else:
                rows = filled(lines_of(iter(block), self._unread))
            if rows.texts:
                yield self._part(rows, places, of_text)

    def _refuse_header_of_numbers(self, rows: _Rows) -> None:
        """Refuse rows from line 1 if that line could as well be pandas' header."""
        first, second = rows.texts[0], rows.texts[:2][-1]
        # "0,1" may well be a beam's first row, if ell 1 follows.
        is_ambiguous = is_pandas_header(first) and "." in second and not second.startswith("1,")
        if is_ambiguous and not is_map_size(len(rows.texts)):
            raise InputError(
                f"line 1 of {self._file}, {first!r}, may be a row or the header that pandas gives to "
                "columns with no names: delete it if it is that, or else write its 0 as 0.0"
            )

    def _part(self, rows: _Rows, places: Collection[int], of_text: Collection[int]) -> Part:
        if rows.numbers[0] == 1:
            self._refuse_header_of_numbers(rows)
        table = self._parsed(rows, places, of_text)
        columns = [self._column(each, table[f"c{each}"], rows) for each in sorted(set(places))]
        return Part("", self._header, columns, True, self._remarks, True, self.layout.rivals)

    def _parsed(self, rows: _Rows, places: Collection[int], of_text: Collection[int]) -> Any:
        """Return astropy's table of the columns at some `places`, named c0, c1 and so on."""
        from astropy.io import ascii

        delimiter, names = self._sample.delimiter, [f"c{place}" for place in range(self._width)]
        blank = delimiter.join(['""'] * self._width)
        if delimiter == " ":
            texts = [text.replace("\t", " ") or blank for text in rows.texts]
        else:
            texts = [text.rstrip(delimiter + " ") or blank for text in rows.texts]
        if delimiter == "\t":  # astropy would strip the tab of an empty cell along with any spaces
            delimiter, texts = "\1", [text.replace("\t", "\1") for text in texts]
        options = {"converters": {names[place]: str for place in of_text}} if of_text else {}
        # The format csv fills up a short row. Between spaces, a missing cell would move the others.
        try:
            with quietly():
                table = ascii.read(
                    [delimiter.join(names), *texts],
                    format="basic" if delimiter == " " else "csv",
                    guess=False,
                    delimiter=delimiter,
                    comment=None,
                    include_names=[names[place] for place in places],
                    **options,
                )
            if len(table) == len(texts):
                return table
        except ascii.InconsistentTableError:
            pass
        for line, text in zip(rows.numbers, texts, strict=True):
            count = len(cells(text, delimiter))
            if count > self._width or (count < self._width and delimiter == " "):
                raise self._wrong_width(line, "more" if count > self._width else "fewer")
        raise InputError(
            f"a quote below line {rows.numbers[0]} of {self._file} is not closed: close it"
        )

    def _wrong_width(self, line: int, amount: str) -> InputError:
        return InputError(
            f"line {line} of {self._file} has {amount} columns than the table's {self._width}: "
            "give every row the same columns and separator"
        )

    def _column(self, place: int, parsed: Any, rows: _Rows) -> Column:
        named = self.layout.headings
        name, unit = named[place] if named else Heading("")
        stated, stored = self._stated.get(name, {}), np.ma.asarray(parsed.data)
        text = stored.filled("") if stored.dtype.kind == "U" else None

        def read(some: slice) -> Array:
            try:
                numbers = stored if text is None else numbers_of(text, self._has_commas)
            except BadCell as error:
                cell, complaint = error.args
                line = rows.numbers[int(np.argmax(text == cell))]
                raise InputError(
                    f"line {line} of {self._file} has {cell[:80]!r}{complaint}"
                ) from None
            if stated.get("datatype") in ("float16", "float32"):
                numbers = numbers.astype(stated["datatype"])
            return self._header.masked(numbers[some])

        # With no header, columns go by number, so only the last may be notes.
        is_notes = (
            text is not None
            and has_only_words(text)
            and (named or place > max(self._sample.numeric))
        )
        return Column(
            name,
            stored.shape,
            None if is_notes else read,
            stated_unit(stated.get("unit")) or unit,
            None if text is None else lambda some: (text[some], slice(None)),
        )
