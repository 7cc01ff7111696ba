"""Catalogues as one Parquet file or a folder of them, through pyarrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError, optional
from ..._core.types import Array
from ..containers.header import Header, Scaling
from ..containers.units import stated_unit, unit_in_yaml
from .rows import Request, Rows, places_of

# Files are read this many bytes at a time, however large their groups of rows are.
_BUFFER = 2**22


def parquet_rows(path: Path, request: Request) -> Rows:
    """Return the requested columns. Folders that are named like `bin=2` count as a column too."""
    arrow, datasets = optional("pyarrow", "parquet"), optional("pyarrow.dataset", "parquet")
    files = [str(each) for each in (_files_in(path) if path.is_dir() else [path])]
    keywords = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    dataset = datasets.dataset(files, format="parquet", **keywords)
    schema, count = dataset.schema, dataset.count_rows()
    fields = [schema.field(place) for place in places_of(path, schema.names, request.names)]
    for name, field in zip(request.names, fields, strict=True):
        kind = field.type.value_type if arrow.types.is_dictionary(field.type) else field.type
        is_text = any(word in str(kind) for word in ("string", "binary")) and not kind.num_fields
        is_number = str(kind).startswith(("int", "uint", "bool", "double", "decimal"))
        request.require_kind(path, name, is_number or arrow.types.is_floating(kind), is_text)

    stated = _decoded(schema.metadata)
    header = Header(path, {key.removeprefix("table::"): value for key, value in stated.items()})
    units = [
        stated_unit(own.get("unit") or own.get("units"))
        or unit_in_yaml(stated.get("table_meta_yaml", ""), field.name)
        for field in fields
        for own in [_decoded(field.metadata)]
    ]
    chunks = _chunks(dataset, [field.name for field in fields], request, header)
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


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


def _chunks(
    dataset: Any, columns: list[str], request: Request, header: Header
) -> Iterator[list[Array]]:
    arrow, parquet = optional("pyarrow", "parquet"), optional("pyarrow.parquet", "parquet")
    partition_keys = optional("pyarrow.dataset", "parquet").get_partition_keys

    def converted(name: str, column: Any) -> Array:
        if name in request.words:
            listed = (
                column if arrow.types.is_dictionary(column.type) else column.dictionary_encode()
            )
            codes = request.coded(name, listed.dictionary.to_numpy(zero_copy_only=False))
            return np.asarray(np.append(codes, -1)[listed.indices.fill_null(-1).to_numpy()])
        values = column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
        return header.values(values, Scaling())

    for fragment in dataset.get_fragments():
        constants = partition_keys(fragment.partition_expression)
        with parquet.ParquetFile(fragment.path, buffer_size=_BUFFER, pre_buffer=False) as file:
            stored = [name for name in dict.fromkeys(columns) if name not in constants]
            places_of(Path(fragment.path), file.schema_arrow.names, stored)
            for batch in file.iter_batches(request.chunk, columns=stored):
                yield [
                    converted(name, batch[column])
                    if column in stored
                    else converted(name, arrow.array([constants[column]])).repeat(len(batch))
                    for name, column in zip(request.names, columns, strict=True)
                ]
