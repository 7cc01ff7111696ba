"""Parquet and Feather files, as pyarrow reads them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import optional
from ..._core.types import Array
from .astropy_tables import with_astropy_metadata
from .files import format_of
from .header import Header
from .parts import PANDAS_INDEX, Column, Part, is_same_name
from .text_cells import numbers_of
from .units import stated_unit

# Parquet is read this many bytes at a time, however large its groups of rows are.
_BUFFER = 2**22


def arrow_part(file: Path) -> Part:
    """Return a whole table."""
    module = optional(f"pyarrow.{format_of(file).lower()}", "parquet")
    with file.open("rb") as stream:  # from a path, pyarrow would add columns for its folders
        table = module.read_table(stream)
    # pandas saves an index that counts evenly as a range, and not as a column.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict):
            name, numbers = index["name"], np.arange(index["start"], index["stop"], index["step"])
            is_default = name is None and np.array_equal(numbers, np.arange(len(table)))
            if not is_default and numbers.size == len(table) and name not in table.column_names:
                table = table.append_column(str(name or PANDAS_INDEX), [numbers])
    return _part(file, table)


def arrow_blocks(
    file: Path, names: Sequence[str], others: Iterable[str], size: int
) -> Iterator[tuple[Part, float]]:
    """Yield a table in blocks of about `size` rows, each with the fraction of the file read so far.

    Only the columns in `names` are read from Parquet. If one is neither in the file nor among the
    `others` that its folders give, all are read, so that the error can list them.
    """
    if format_of(file) == "Feather":
        with optional("pyarrow.ipc", "parquet").open_file(file) as opened:
            for place in range(count := opened.num_record_batches):
                yield _part(file, opened.get_batch(place)), (place + 1) / count
        return
    parquet, done = optional("pyarrow.parquet", "parquet"), 0
    with parquet.ParquetFile(file, buffer_size=_BUFFER, pre_buffer=False) as opened:
        known = opened.schema_arrow.names
        found = [
            {x for x in (*known, *others) if is_same_name(x.removesuffix(".mask"), n)}
            for n in names
        ]
        wanted = [x for x in known if any(x in each for each in found)] if all(found) else None
        for batch in opened.iter_batches(size, columns=wanted):
            done += len(batch)
            yield _part(file, batch), done / opened.metadata.num_rows


def _part(file: Path, table: Any) -> Part:
    stated = _decoded(table.schema.metadata)
    header = Header(file, {key.removeprefix("table::"): value for key, value in stated.items()})
    columns = [_column(*each, header) for each in zip(table.schema, table.columns, strict=True)]
    yaml = stated.get("table_meta_yaml", "").splitlines()
    return with_astropy_metadata(Part("", header, columns, True), yaml)


def _decoded(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


def _column(field: Any, entries: Any, header: Header) -> Column:
    """Return a column of pyarrow's as numbers, as text, or as neither."""
    arrow, stated = optional("pyarrow", "parquet"), _decoded(field.metadata)
    types = arrow.types
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type

    def read(rows: slice) -> Array:
        some = entries[rows].cast("float64" if types.is_null(kind) else kind)
        if types.is_decimal(kind):  # only their digits give the nearest floats
            some = some.cast("string")
            if not kind.scale:
                return numbers_of(some.fill_null("").to_numpy(zero_copy_only=False).astype(str))
            some = some.cast("float64")
        if not some.null_count or types.is_floating(some.type):
            return header.masked(some.to_numpy(zero_copy_only=False))
        filled = some.fill_null(False if types.is_boolean(kind) else 0)
        is_null = some.is_null().to_numpy(zero_copy_only=False)
        return header.masked(np.ma.masked_array(filled.to_numpy(zero_copy_only=False), is_null))

    def read_text(rows: slice) -> tuple[Array, Array]:
        some = entries[rows]
        if types.is_dictionary(field.type):  # pyarrow cannot index polars' string_view
            some = some.cast(arrow.dictionary(field.type.index_type, arrow.large_string()))
        listed = some.cast("large_string").fill_null("").dictionary_encode()
        return listed.dictionary.to_numpy(zero_copy_only=False), listed.indices.to_numpy()

    numbers = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    is_text = any(word in str(kind) for word in ("string", "binary", "null"))
    return Column(
        field.name,
        (len(entries),),
        read if any(is_one(kind) for is_one in numbers) else None,
        stated_unit(stated.get("unit") or stated.get("units")),
        read_text if is_text and not kind.num_fields else None,
    )
