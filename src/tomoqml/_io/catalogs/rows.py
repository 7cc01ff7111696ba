"""What is asked of a catalogue's file, and what the reader of each format gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, suggest
from ..._core.types import Array
from ..containers.header import Header


class Request(NamedTuple):
    """Says which columns to read, and how many rows at a time."""

    #: The first two are the positions.
    names: list[str]
    #: For each column of text, the words that are looked for in it.
    words: Mapping[str, Sequence[str]]
    #: The extension or the group that holds the columns, if the user names it.
    table: str | None
    chunk: int

    def coded(self, name: str, text: Array) -> Array:
        """Return the place of each entry of a column of `text` among its `words`, and -1 for any other."""
        if text.dtype.kind == "O":
            text = np.array(
                [each.encode() if isinstance(each, str) else each or b"" for each in text]
            )
        text, codes = np.strings.strip(text), np.full(text.shape, -1.0)
        for place, word in enumerate(self.words[name]):
            codes[text == (word.encode() if text.dtype.kind == "S" else word)] = place
        return codes

    def require_kind(self, file: Path, name: str, is_number: bool, is_text: bool) -> None:
        """Refuse a column that does not hold what is wanted of it."""
        if name in self.words and not is_text:
            raise InputError(
                f"the column {name!r} of {file} does not hold text, but is compared with "
                f"{self.words[name][0]!r}: give a number without quotes"
            )
        if name not in self.words and not is_number:
            fix = "put its labels in quotes" if is_text else "convert it"
            raise InputError(
                f"the column {name!r} of {file} does not hold one number for each object: "
                f"name another, or {fix}"
            )


class Rows(NamedTuple):
    """Gives the columns of a `Request`."""

    header: Header
    #: As the file states them for each column.
    units: list[str | None]
    #: Each holds a row of float64 for each column, with NaN where an entry is missing. Text is `coded`.
    chunks: Iterator[list[Array]]
    #: Takes the number of rows that are read, and returns their share of the file.
    share_read: Callable[[int], float]
    #: The degrees in the unit of each position, where only a remark speaks of it.
    hints: Sequence[float | None] = (None, None)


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
