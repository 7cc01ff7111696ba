"""Some columns of one file of a catalogue, in any format, a chunk of rows at a time."""

import math
import os
import unicodedata
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array
from ..containers.arrow_file import arrow_blocks
from ..containers.astropy_tables import archive_parts
from ..containers.files import format_of, opened_text, reading
from ..containers.opening import open_parts
from ..containers.parts import Column, Part, is_same_name, places_of, table_with, with_masks
from ..containers.text_cells import are_notes, numbers_of
from ..containers.text_tables import TextTable
from .catalog_files import CatalogFile

_KIND = "a catalogue"
# The cells of this many lines of text are held at a time.
_MOST_LINES = 50_000


class Request(NamedTuple):
    """Says which columns to read, and how many rows at a time."""

    #: The first two are the positions.
    names: list[str]
    #: For each column of text, the words that are looked for in it.
    words: Mapping[str, Sequence[str]]
    #: The extension or the group that holds the columns, if the user names it.
    table: str | None
    #: The user's names for all columns of a file that has none.
    columns: Sequence[str] | None
    chunk: int


class Chunk(NamedTuple):
    """Holds some rows of the columns of a `Request`."""

    #: Their table, with the requested columns in order.
    part: Part
    #: By name, as `Column.read` gives them. Text is its place among the `words`, or -1.
    columns: dict[str, Array]
    #: The share of the file that is read with them.
    share: float


def chunks_of(source: CatalogFile, request: Request) -> Generator[Chunk, None, None]:
    """Yield the rows of a file. A row of its table may hold many objects, as when IDL writes it."""
    with reading(source.file, _KIND) as file:
        for block, share in _blocks(source, request):
            if request.table is not None and share is not None:
                raise InputError(f"{file} has one table only: leave table out")
            part = _requested(source, with_masks(block), request)
            count, *within = part.columns[0].shape
            step = max(1, request.chunk // math.prod(within))
            for first in range(0, count, step):
                rows, columns = slice(first, first + step), {}
                for name, each in zip(request.names, part.columns, strict=True):
                    if name in request.words and each.read_text:
                        columns[name] = _coded(*each.read_text(rows), request.words[name]).ravel()
                    elif each.read:
                        columns[name] = each.read(rows).reshape(-1)
                yield Chunk(
                    part, columns, min((first + step) / count, 1) if share is None else share
                )


def _blocks(source: CatalogFile, request: Request) -> Iterator[tuple[Part, float | None]]:
    """Yield a file's table: in blocks with the share that each completes, or whole if it is read by slices."""
    file, found = source.file, format_of(source.file)
    if found == "text" and not (parts := archive_parts(file, _KIND)):
        yield from _text_blocks(file, request)
    elif request.columns is not None and found != "NumPy":
        raise InputError(f"{file} has names for its columns: leave columns out")
    elif found == "text":
        yield table_with(file, parts, request.names, request.table), None
    elif found in ("Parquet", "Feather"):
        yield from arrow_blocks(file, request.names, source.constants, request.chunk)
    else:
        with open_parts(file, _KIND, by_path=any("/" in name for name in request.names)) as parts:
            if request.columns is not None:
                parts = [_named(file, parts, request.columns)]
            yield table_with(file, parts, request.names, request.table), None


def _text_blocks(file: Path, request: Request) -> Iterator[tuple[Part, float]]:
    def has_positions(names: list[str]) -> bool:
        return all(any(is_same_name(x, each) for x in names) for each in request.names[:2])

    with opened_text(file) as text:
        table = TextTable(file, text, has_positions, request.columns)
        known = [each.name for each in table.layout.headings]
        if not has_positions(known):
            raise InputError(
                f"{file} has no header that names {listing(request.names[:2])} and fits its rows"
                f"{f' (it has {listing(known)})' if known else ''}: name the positions with lon and "
                'lat, or all of its columns, as in columns = ["ra", "dec", "z"]'
            )
        if table.layout.rivals:
            raise InputError(
                f"{file} has several lines that could be its header, {listing(table.layout.rivals)}: "
                "remove all but one, or give columns"
            )
        for line in table.layout.later:
            warn(f"{line!r} in {file} is read as a remark, and not as its header: give columns")
        places = places_of(file, known, request.names)
        of_text = [
            x for x, name in zip(places, request.names, strict=True) if name in request.words
        ]
        places += [place for place, name in enumerate(known) if name.endswith(".mask")]
        for block in table.blocks(min(request.chunk, _MOST_LINES), places, of_text):
            share = 0.0
            with suppress(OSError):  # a member of a zip file has no descriptor
                share = os.lseek(text.fileno(), 0, os.SEEK_CUR) / file.stat().st_size
            yield block, share


def _named(file: Path, parts: list[Part], names: Sequence[str]) -> Part:
    """Return an array as a table, with one of its axes named."""
    whole = parts[0].columns[0]
    if (
        len(parts) > 1
        or parts[0].is_table
        or len(whole.shape) != 2
        or len(names) not in whole.shape
    ):
        raise InputError(
            f"{file} is no array of {len(names)} columns: check columns, or leave it out"
        )

    def column(place: int, name: str) -> Column:
        read: Any = whole.read
        if whole.shape[1] == len(names):
            return Column(name, whole.shape[:1], lambda rows: read(rows)[:, place])
        return Column(name, whole.shape[1:], lambda rows: read(slice(place, place + 1))[0, rows])

    return replace(parts[0], columns=[column(*each) for each in enumerate(names)], is_table=True)


def _requested(source: CatalogFile, part: Part, request: Request) -> Part:
    """Return a table with only the requested columns, once they are known to hold what is wanted of them."""
    known = {each.name for each in part.columns}
    shape = part.columns[0].shape if part.columns else (0,)
    constants = [
        _constant(*each, shape) for each in source.constants.items() if each[0] not in known
    ]
    listed = [*part.columns, *constants]
    columns = [listed[i] for i in places_of(source.file, [x.name for x in listed], request.names)]
    for name, each in zip(request.names, columns, strict=True):
        if name in request.words and not each.read_text:
            raise InputError(
                f"the column {name!r} of {source.file} does not hold text, but is compared with "
                f"{request.words[name][0]!r}: give a number without quotes"
            )
        if each.shape != columns[0].shape or not (each.read or name in request.words):
            example = (
                f" (it starts with {str(each.read_text(slice(1))[0].ravel()[0])[:40]!r})"
                if each.read_text
                else ""
            )
            raise InputError(
                f"the column {name!r} of {source.file} does not hold one number for each object{example}: "
                f"name another, or {'put its labels in quotes' if each.read_text else 'convert it'}"
            )
        if part.is_text and name in request.words and each.read_text:
            _warn_of_spellings(source.file, each.read_text(slice(None))[0], request.words[name])
    return replace(part, columns=columns)


def _warn_of_spellings(file: Path, text: Array, words: Sequence[str]) -> None:
    """Warn of typed entries that differ from one of the `words` only in capitals or a last period."""
    others = np.unique(text[_coded(text, slice(None), words) < 0]).tolist()
    plain = {x: unicodedata.normalize("NFKC", x).lower().rstrip(".") for x in (*words, *others)}
    if near := [each for each in others if plain[each] in map(plain.get, words)]:
        warn(
            f"{file} has {listing(near)}, which do not count as {listing(words)}: check the spelling"
        )


def _constant(name: str, value: str, shape: tuple[int, ...]) -> Column:
    text, places = np.array([value]), np.zeros(shape, np.int8)
    read = None if are_notes(text) else lambda rows: numbers_of(text)[places[rows]]
    return Column(name, shape, read, None, lambda rows: (text, places[rows]))


def _coded(text: Array, index: Any, words: Sequence[str]) -> Array:
    """Return the place among some `words` of each entry of `text[index]`, and -1 for any other."""
    if text.dtype.kind == "O":
        text = np.array(
            [each.encode() if isinstance(each, str) else each or b"" for each in text], "S"
        )
    text, codes = np.strings.strip(text), np.full(text.shape, -1, np.int16)
    for place, word in enumerate(words):
        for form in {unicodedata.normalize(each, word) for each in ("NFC", "NFD")}:
            codes[text == (form.encode() if text.dtype.kind == "S" else form)] = place
    return np.asarray(codes[index])
