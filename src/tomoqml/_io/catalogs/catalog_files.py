"""The files of a catalogue: one, a list, a pattern, a folder of Parquet files, or a HATS catalogue."""

import configparser
import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._core.errors import InputError, listing, optional, warn
from ..._core.types import FilePath
from ..containers.files import existing, format_of, read_text, reading

Paths = FilePath | Sequence[FilePath]


class CatalogFile(NamedTuple):
    """Stands for one file of a catalogue."""

    file: Path
    #: The values that folders such as `bin=2` give to all of its rows, as text.
    constants: dict[str, str]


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
            with reading(match, "a catalogue", or_folder=True) as found:
                sources += _files_in(found) if found.is_dir() else [CatalogFile(found, {})]
    if not sources:
        raise InputError("the list of a catalogue's files is empty: name at least one")
    for file, count in Counter(each.file.resolve() for each in sources).most_common(1):
        if count > 1:
            raise InputError(f"{file} is named twice, so its objects would count twice: keep one")
    return sources


def _matches(path: Any) -> Sequence[FilePath]:
    try:
        return [existing(path, or_folder=True)]
    except InputError:
        pattern = os.path.expanduser(str(path))  # noqa: PTH111
        if found := sorted(glob.glob(pattern, recursive=True)):  # noqa: PTH207  (it may be absolute)
            return found
        raise


def _properties(folder: Path, *names: str) -> dict[str, str]:
    """Return what the first of some files of HATS states, or nothing if there is none."""
    parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    for file in [folder / name for name in names if (folder / name).is_file()][:1]:
        parser.read_string("[DEFAULT]\n" + read_text(file, "the properties of a HATS catalogue"))
    return dict(parser.defaults())


def _files_in(folder: Path) -> list[CatalogFile]:
    arrow, dataset, parquet = (
        optional(f"pyarrow{x}", "parquet") for x in ("", ".dataset", ".parquet")
    )
    if primary := _properties(folder, "collection.properties").get("hats_primary_table_url"):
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
        if stated := _properties(folder, "hats.properties", "properties").get("hats_nrows"):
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
