"""The files of a catalogue, and some of their columns a chunk of rows at a time.

`files_of` expands patterns, folders of Parquet files and HATS catalogues. `chunks_of` reads one
file of any format.
"""

import configparser
import glob
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, optional, warn
from ..._core.types import Array, FilePath
from ..containers.arrow_file import arrow_blocks
from ..containers.astropy_tables import archive_parts
from ..containers.files import existing, format_of, opened_text, read_text, reading
from ..containers.opening import open_parts
from ..containers.parts import (
    Column,
    Part,
    column_indices,
    find_table,
    is_same_name,
    require_one_header,
    with_astropy_masks,
)
from ..containers.text_cells import has_only_words, numbers_of
from ..containers.text_tables import TextTable

Paths = FilePath | Sequence[FilePath]
_KIND = "a catalogue"
# The cells of this many lines of text are held at a time.
_MOST_LINES = 50_000


class CatalogFile(NamedTuple):
    """One file of a catalogue."""

    file: Path
    #: The values that folders such as `bin=2` give to all of its rows, as text.
    constants: dict[str, str]


class ColumnRequest(NamedTuple):
    """Which columns to read, and how many rows at a time."""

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
    """Some rows of the columns of a `ColumnRequest`."""

    #: Their table, with the requested columns in order.
    part: Part
    #: By name, as `Column.read` gives them. Text is its place among the `words`, or -1.
    columns: dict[str, Array]
    #: The fraction of the file that has been read so far.
    share: float


def name_of(paths: Paths) -> str:
    """Return what messages call a catalogue."""
    if not isinstance(paths, list | tuple):
        return str(paths)
    if len(paths) > 1:
        return f"{paths[0]} (with {len(paths) - 1} more files)"
    return "".join(map(str, paths))


def files_of(paths: Paths) -> list[CatalogFile]:
    """Return the files that some paths stand for, in order."""
    sources = []
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        for match in _matches(path):
            with reading(match, _KIND, or_folder=True) as found:
                sources += _parquet_files_in(found) if found.is_dir() else [CatalogFile(found, {})]
    if not sources:
        raise InputError("the list of a catalogue's files is empty: name at least one")
    for file, count in Counter(each.file.resolve() for each in sources).most_common(1):
        if count > 1:
            raise InputError(f"{file} is named twice, so its objects would count twice: keep one")
    return sources


def _matches(path: Any) -> Sequence[FilePath]:
    """Return the path itself if it exists, and else what it matches as a pattern."""
    try:
        return [existing(path, or_folder=True)]
    except InputError:
        pattern = os.path.expanduser(str(path))  # noqa: PTH111
        if found := sorted(glob.glob(pattern, recursive=True)):  # noqa: PTH207  (it may be absolute)
            return found
        raise


def _hats_properties(folder: Path, *names: str) -> dict[str, str]:
    """Return the properties in the first of some files that a HATS folder has, if any."""
    parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    for file in [folder / name for name in names if (folder / name).is_file()][:1]:
        parser.read_string("[DEFAULT]\n" + read_text(file, "the properties of a HATS catalogue"))
    return dict(parser.defaults())


def _parquet_files_in(folder: Path) -> list[CatalogFile]:
    """Return the Parquet files below a folder, or only those of a HATS catalogue's objects."""
    arrow, dataset, parquet = (
        optional(f"pyarrow{x}", "parquet") for x in ("", ".dataset", ".parquet")
    )
    if primary := _hats_properties(folder, "collection.properties").get("hats_primary_table_url"):
        folder = existing(folder / Path(primary).name, or_folder=True)
    # With a schema, pyarrow only lists the files, less those whose names start with _ or a dot.
    files = [Path(each) for each in sorted(dataset.dataset(folder, arrow.schema([])).files)]
    # A damaged file must be refused, and not left out.
    files = [
        x for x in files if x.suffix in (".parquet", ".parq", ".pq") or format_of(x) == "Parquet"
    ]
    if not files:
        raise InputError(
            f"{folder} is a folder with no Parquet files: name a file, or a pattern such as "
            f"{folder / '*.fits'}"
        )
    # HATS has its objects in folders like Norder=1. Its margins and thumbnails repeat some of them.
    if leaves := [each for each in files if f"{os.sep}Norder=" in str(each)]:
        roots = {str(each).rsplit(f"{os.sep}Norder=", 1)[0] for each in leaves}
        if len(roots) > 1:
            raise InputError(
                f"{folder} holds several HATS catalogues: name one of {listing(sorted(roots))}"
            )
        files = leaves
        if stated := _hats_properties(folder, "hats.properties", "properties").get("hats_nrows"):
            count = sum(parquet.read_metadata(each).num_rows for each in files)
            if int(stated) != count:
                warn(
                    f"{folder} states {stated} objects, but its files hold {count}: check that it "
                    "is complete"
                )

    folders = [each.relative_to(folder).parent for each in files]
    keys = {name.split("=")[0] for each in folders for name in each.parts if "=" in name}
    hive = dataset.HivePartitioning(arrow.schema([(key, arrow.string()) for key in sorted(keys)]))
    stated_keys = (dataset.get_partition_keys(hive.parse(f"/{x.as_posix()}/")) for x in folders)
    return [
        CatalogFile(file, {key: value or "" for key, value in own.items()})
        for file, own in zip(files, stated_keys, strict=True)
    ]


def chunks_of(source: CatalogFile, request: ColumnRequest) -> Generator[Chunk, None, None]:
    """Yield the rows of a file. A row of its table may hold many objects, as when IDL writes it."""
    with reading(source.file, _KIND) as file:
        for block, share in _blocks(source, request):
            if request.table is not None and share is not None:
                raise InputError(f"{file} has one table only: leave table out")
            part = _requested(source, with_astropy_masks(block), request)
            count, *within = part.columns[0].shape
            step = max(1, request.chunk // math.prod(within))
            for first in range(0, count, step):
                rows, columns = slice(first, first + step), {}
                for name, each in zip(request.names, part.columns, strict=True):
                    if name in request.words and each.read_text:
                        columns[name] = _word_indices(
                            *each.read_text(rows), request.words[name]
                        ).ravel()
                    elif each.read:
                        columns[name] = each.read(rows).reshape(-1)
                yield Chunk(
                    part, columns, min((first + step) / count, 1) if share is None else share
                )


def _blocks(source: CatalogFile, request: ColumnRequest) -> Iterator[tuple[Part, float | None]]:
    """Yield a file's table in blocks, each with the fraction of the file read so far.

    Formats whose rows can be sliced on disk come as one block, with None for that fraction.
    """
    file, found = source.file, format_of(source.file)
    if found == "text" and not (parts := archive_parts(file, _KIND)):
        yield from _text_blocks(file, request)
    elif request.columns is not None and found != "NumPy":
        raise InputError(f"{file} has names for its columns: leave columns out")
    elif found == "text":
        yield find_table(file, parts, request.names, request.table), None
    elif found in ("Parquet", "Feather"):
        yield from arrow_blocks(file, request.names, source.constants, request.chunk)
    else:
        with open_parts(file, _KIND, by_path=any("/" in name for name in request.names)) as parts:
            if request.columns is not None:
                parts = [_array_as_table(file, parts, request.columns)]
            yield find_table(file, parts, request.names, request.table), None


def _text_blocks(file: Path, request: ColumnRequest) -> Iterator[tuple[Part, float]]:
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
        require_one_header(file, table.layout.rivals, "remove all but one, or give columns")
        for line in table.layout.later:
            warn(f"{line!r} in {file} is read as a remark, and not as its header: give columns")
        places = column_indices(file, known, request.names)
        of_text = [
            x for x, name in zip(places, request.names, strict=True) if name in request.words
        ]
        places += [place for place, name in enumerate(known) if name.endswith(".mask")]
        for block in table.blocks(min(request.chunk, _MOST_LINES), places, of_text):
            share = 0.0
            with suppress(OSError):  # a member of a zip file has no descriptor
                share = os.lseek(text.fileno(), 0, os.SEEK_CUR) / file.stat().st_size
            yield block, share


def _array_as_table(file: Path, parts: list[Part], names: Sequence[str]) -> Part:
    """Return a 2-d array as a table, with `names` along the axis that has their length."""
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


def _requested(source: CatalogFile, part: Part, request: ColumnRequest) -> Part:
    """Return a table with only the requested columns, once they are known to hold what is wanted of them."""
    known = {each.name for each in part.columns}
    shape = part.columns[0].shape if part.columns else (0,)
    constants = [
        _constant_column(*each, shape) for each in source.constants.items() if each[0] not in known
    ]
    listed = [*part.columns, *constants]
    columns = [
        listed[i] for i in column_indices(source.file, [x.name for x in listed], request.names)
    ]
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
    others = np.unique(text[_word_indices(text, slice(None), words) < 0]).tolist()
    plain = {x: unicodedata.normalize("NFKC", x).lower().rstrip(".") for x in (*words, *others)}
    if near := [each for each in others if plain[each] in map(plain.get, words)]:
        warn(
            f"{file} has {listing(near)}, which do not count as {listing(words)}: check the spelling"
        )


def _constant_column(name: str, value: str, shape: tuple[int, ...]) -> Column:
    """Return the column that a folder such as `bin=2` stands for."""
    text, places = np.array([value]), np.zeros(shape, np.int8)
    read = None if has_only_words(text) else lambda rows: numbers_of(text)[places[rows]]
    return Column(name, shape, read, None, lambda rows: (text, places[rows]))


def _word_indices(text: Array, index: Any, words: Sequence[str]) -> Array:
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
