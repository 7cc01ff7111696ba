"""Catalogues as one Parquet file or a folder of them, through pyarrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..._core.errors import InputError, optional
from ..._core.types import Array
from ..containers.header import Header, Scaling
from ..containers.tables import number
from ..containers.units import stated_unit, unit_in_yaml
from .rows import Request, Rows, places_of

# Files are read this many bytes at a time, however large their groups of rows are.
_BUFFER = 2**22
# This names the folder of the rows that have no value.
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def parquet_rows(path: Path, request: Request) -> Rows:
    """Return the requested columns. Folders that are named like `bin=2` count as a column too."""
    parquet = optional("pyarrow.parquet", "parquet")
    files = {
        file: _partition(file, path) for file in (_files_in(path) if path.is_dir() else [path])
    }
    count = sum(parquet.read_metadata(file).num_rows for file in files)
    first, partition = next(iter(files.items()))
    schema = parquet.read_schema(first)
    known = list(dict.fromkeys([*schema.names, *partition]))
    columns = [known[place] for place in places_of(path, known, request.names)]

    stated = _decoded(schema.metadata)
    header = Header(path, {key.removeprefix("table::"): value for key, value in stated.items()})
    of_columns = {field.name: _decoded(field.metadata) for field in schema}
    units = [
        stated_unit(own.get("unit") or own.get("units"))
        or unit_in_yaml(stated.get("table_meta_yaml", ""), name)
        for name in columns
        for own in [of_columns.get(name, {})]
    ]
    chunks = (
        chunk
        for file, each in files.items()
        for chunk in _chunks(file, each, columns, request, header)
    )
    return Rows(header, units, chunks, lambda done: done / count)


def _files_in(folder: Path) -> list[Path]:
    """Return the Parquet files of a folder. Names that start with _ or a dot hold no rows, by convention."""

    def is_parquet(file: Path) -> bool:
        with file.open("rb") as stream:
            return stream.read(4) == b"PAR1" or file.suffix in (".parquet", ".parq", ".pq")

    files = [
        each
        for each in sorted(folder.rglob("*"))
        if not any(part.startswith(("_", ".")) for part in each.relative_to(folder).parts)
        and each.is_file()
        and is_parquet(each)
    ]
    if not files:
        raise InputError(f"{folder} is a folder with no Parquet files: name a file")
    return files


def _partition(file: Path, folder: Path) -> dict[str, str]:
    """Return the values that the folders above a file give to all of its rows."""
    pairs = (part.split("=", 1) for part in file.relative_to(folder).parts[:-1] if "=" in part)
    return {unquote(name): unquote(value) for name, value in pairs}


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


def _chunks(
    file: Path, partition: dict[str, str], columns: list[str], request: Request, header: Header
) -> Iterator[list[Array]]:
    parquet = optional("pyarrow.parquet", "parquet")
    with parquet.ParquetFile(file, buffer_size=_BUFFER, pre_buffer=False) as opened:
        stored = [name for name in dict.fromkeys(columns) if name in opened.schema_arrow.names]
        for name in (name for name in columns if name not in (*stored, *partition)):
            raise InputError(
                f"{file} lacks the column {name!r}, which the files before it have: move it away"
            )
        for batch in opened.iter_batches(request.chunk, columns=stored):
            yield [
                _converted(file, name, batch[column], request, header)
                if column in stored
                else np.full(len(batch), _constant(file, name, partition[column], request))
                for name, column in zip(request.names, columns, strict=True)
            ]


def _constant(file: Path, name: str, text: str, request: Request) -> float:
    if name in request.words:
        return float(request.coded(name, np.array([text]))[0])
    words = {_NO_PARTITION.lower(): np.nan, "true": 1.0, "false": 0.0}
    value = words.get(text.lower(), number(text))
    request.require_kind(file, name, value is not None, True)
    return float(value or 0)


def _converted(file: Path, name: str, column: Any, request: Request, header: Header) -> Array:
    types = optional("pyarrow.types", "parquet")
    is_listed = types.is_dictionary(column.type)
    kind = column.type.value_type if is_listed else column.type
    numbers = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    is_text = any(word in str(kind) for word in ("string", "binary")) and not kind.num_fields
    request.require_kind(file, name, any(is_one(kind) for is_one in numbers), is_text)
    if not is_text:
        values = column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
        return header.values(values, Scaling())
    listed = column if is_listed else column.dictionary_encode()
    codes = request.coded(name, listed.dictionary.to_numpy(zero_copy_only=False))
    return np.asarray(np.append(codes, -1)[listed.indices.cast("int64").fill_null(-1).to_numpy()])
