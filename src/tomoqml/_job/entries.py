"""The fields of a job file one by one: defaults filled in, patterns expanded, and keys checked together."""

import glob
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from .._core.errors import InputError
from .._model.field import checked_name
from .schema import FieldKeys, File, JobKeys, ObjectKeys, RedshiftKeys

_DATA_KEYS = ("map", "counts", "catalog")
# These may list a number for each field of a [[field]].
_NUMBER_KEYS = ("bias", "magnification", "alignment")


def has_values(keys: FieldKeys) -> bool:
    """Return whether a field is made of values at points."""
    return keys.catalog is not None and bool(keys.catalog.values)


def holds_counts(keys: FieldKeys) -> bool:
    """Return whether a field is an overdensity of counts."""
    return keys.map is None and not has_values(keys)


@dataclass(frozen=True)
class Entry:
    """One field of a job, with its keys."""

    name: str
    #: A key that lists a number for each field holds only this one's, except `multiplicative_bias`.
    keys: FieldKeys
    #: Its map or counts; None for a catalogue.
    source: File | None
    #: Its place, from 0, among the fields of its [[field]].
    index: int
    white_noise: float | None
    #: The names that its components have in the theory table, if the job gives them.
    theory: list[str] | None
    #: The number of its [[field]], from 1.
    group: int


class Folder:
    """Finds the files that a job names."""

    def __init__(self, base: Path) -> None:
        self.base = base

    def path(self, name: str) -> Path:
        """Find a name relative to the base. Windows separators work everywhere."""
        if re.search(r"[\0-\x1f]", name):
            raise InputError(f"the path {name!r} has a control character: write / in place of \\")
        try:
            path = self.base / Path(name).expanduser()
            return path if path.exists() else self.base / Path(name.replace("\\", "/")).expanduser()
        except (OSError, RuntimeError) as error:
            raise InputError(f"the path {name!r} cannot be used: {error}") from None

    def matches(self, name: str) -> list[str]:
        """Return the files of a pattern, with numbers in their natural order; or the one name."""
        if not re.search(r"[*?\[]", name) or self.path(name).exists():
            return [name]
        pattern = str(Path(name.replace("\\", "/")).expanduser())
        found = glob.glob(pattern, root_dir=self.base)  # noqa: PTH207  (it may be absolute)
        if not found:
            raise InputError(f"no file in {self.base} matches {name!r}: check the pattern")
        return sorted(found, key=_natural)

    def catalog_paths(self, catalog: ObjectKeys) -> list[Path]:
        """Return the files or the folders of a catalogue."""
        return [self.path(each) for name in catalog.names for each in self.matches(name)]


def _natural(name: str) -> list[Any]:
    """Return a key by which bin2 sorts before bin10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", name, flags=re.ASCII)
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


def entries(job: JobKeys, folder: Folder) -> list[Entry]:
    """Return every field of a job, in order."""
    out: list[Entry] = []
    for number, stated in enumerate(job.field, 1):
        keys = job.defaults.model_copy(
            update={key: getattr(stated, key) for key in stated.model_fields_set}
        )
        out += _expand(keys, folder, number)
    return out


def _expand(keys: FieldKeys, folder: Folder, group: int) -> Iterator[Entry]:
    """Yield the fields of one [[field]]: one for each of its files, or each bin of its catalogue."""
    where = f"[[field]] number {group}"
    _check_keys(keys, where)
    sources: list[File | None] = [
        source.model_copy(update={"file": name})
        for source in keys.map or keys.counts or []
        for name in folder.matches(source.file)
    ]
    if keys.catalog is not None:
        sources = [None] * keys.catalog.count
    if not sources:
        raise InputError(f"{where} lists no files: name at least one")

    def each(value: Any, key: str) -> list[Any]:
        if isinstance(value, list) and len(value) != len(sources):
            raise InputError(f"{where} has {len(sources)} fields, but its {key} lists {len(value)}")
        return value if isinstance(value, list) else [value] * len(sources)

    default = "{stem}" if keys.catalog is None else "{stem}_{n}"
    names = each(default if keys.name is None else keys.name, "name")
    # For spin 2, a list of names is (E, B).
    theory = [keys.theory] * len(sources) if keys.spin else each(keys.theory, "theory")
    for index, (source, noise) in enumerate(
        zip(sources, each(keys.white_noise, "white_noise"), strict=True)
    ):
        file = source.file if source else keys.catalog.names[0] if keys.catalog else ""
        stem = re.sub(r"(\.\w+)(\.gz|\.fz)?$", "", re.split(r"[/\\]", file)[-1])
        marks = {"{n}": str(index + 1), "{stem}": stem}
        table = _fill(theory[index], marks)
        own = {key: each(getattr(keys, key), key)[index] for key in _NUMBER_KEYS}
        yield Entry(
            checked_name(_fill(names[index], marks), f"the name of {where}"),
            _with_stacks(_fill(keys.model_copy(update=own), marks), source, folder),
            source,
            index,
            noise,
            [table] if isinstance(table, str) else table,
            group,
        )


def _with_stacks(keys: FieldKeys, data: File | None, folder: Folder) -> FieldKeys:
    """Expand the patterns of maps that are like the `data`. They are read as it is, unless they say otherwise."""
    like = {} if data is None else data.model_dump(exclude_unset=True)
    stacks = {
        key: [
            File(**(like | source.model_dump(exclude_unset=True) | {"file": name}))
            for source in getattr(keys, key)
            for name in folder.matches(source.file)
        ]
        for key in ("noise_simulations", "splits", "mocks")
    }
    return keys.model_copy(update=stacks)


def _fill(value: Any, marks: dict[str, str]) -> Any:
    """Replace {n} and {stem} in all text within a value."""
    if isinstance(value, str):
        return re.sub(r"\{n\}|\{stem\}", lambda mark: marks[mark[0]], value)
    if isinstance(value, list):
        return [_fill(item, marks) for item in value]
    if isinstance(value, BaseModel):
        given = value.model_fields_set
        return value.model_copy(update={key: _fill(getattr(value, key), marks) for key in given})
    return value


def named_files(value: Any, folder: Folder) -> Iterator[str]:
    """Yield the files that some keys name, other than a field's maps and counts."""
    if isinstance(value, ObjectKeys):
        yield from (each for name in value.names for each in folder.matches(name))
    elif isinstance(value, File | RedshiftKeys):
        yield value.file
    elif isinstance(value, list):
        for item in value:
            yield from named_files(item, folder)
    elif isinstance(value, BaseModel):
        for key, item in value:
            if key not in ("map", "counts"):
                yield from named_files(item, folder)


def _check_keys(keys: FieldKeys, where: str) -> None:
    """Refuse keys that do not go together."""
    if sum(getattr(keys, key) is not None for key in _DATA_KEYS) != 1:
        raise InputError(f"{where} needs exactly one of map, counts and catalog")
    if holds_counts(keys) and (keys.spin or keys.scale != 1):
        raise InputError(
            f"{where} holds counts, which take no spin or scale: leave those out"
            + (", or name the catalog's values" if keys.catalog else "")
        )
    if not holds_counts(keys) and (keys.completeness or keys.squares or keys.randoms):
        raise InputError(
            f"{where} {'is a map' if keys.map else 'holds values'}, but completeness and squares "
            "apply to counts only, as do randoms"
        )
    if (keys.noise_simulations or keys.splits) and (
        keys.map is None or (keys.noise_simulations and keys.splits)
    ):
        raise InputError(f"{where} takes either noise_simulations or splits, and only with a map")
    if keys.hits and not (keys.noise_simulations or keys.splits):
        raise InputError(
            f"{where} has hits, which serve noise_simulations or splits: add one, or give that file "
            "as pixel_noise, with a sigma_0"
        )
    if keys.mocks and (keys.catalog or keys.squares):
        raise InputError(f"{where} has mocks, which must be maps, or counts with no weights")
    _check_objects(keys, where)


def _check_objects(keys: FieldKeys, where: str) -> None:
    """Refuse keys for catalogues and randoms that do not go together."""
    if keys.multiplicative_bias is not None and not has_values(keys):
        raise InputError(
            f"{where} has a multiplicative_bias, which needs a catalog with values: for a map, use scale"
        )
    if keys.catalog and keys.catalog.values:
        if len(keys.catalog.values) != (2 if keys.spin else 1):
            raise InputError(
                f"{where} has spin {keys.spin} and the values {keys.catalog.values}: name one "
                "column, or two with spin = 2"
            )
        if keys.pixel_noise is not None or keys.dense_noise or keys.min_coverage is not None:
            raise InputError(
                f"{where} holds values at points, which give its pixels and their noise: leave out "
                "pixel_noise, dense_noise and min_coverage"
            )
    if keys.random_squares and not (keys.randoms and keys.counts):
        raise InputError(f"{where} has random_squares, which go with maps of counts and of randoms")
    if keys.randoms is None:
        return
    if keys.completeness or keys.mocks:
        raise InputError(
            f"{where} has randoms, which take the place of a completeness and serve no mocks"
        )
    kind, words = (ObjectKeys, "a catalogue") if keys.catalog else (File, "a map")
    for key in sorted(keys.randoms.model_fields_set - set(kind.model_fields)):
        raise InputError(
            f"the randoms of {where} are {words}, like its objects, and take no {key!r}"
        )
    if not keys.catalog and isinstance(keys.randoms.file, list):
        raise InputError(f"the randoms of {where} are a map, like its objects: name one file")
    if keys.catalog and keys.randoms.count not in (1, keys.catalog.count):
        raise InputError(
            f"{where} has {keys.catalog.count} bins, but its randoms have {keys.randoms.count}: give "
            "them as many, or none"
        )
