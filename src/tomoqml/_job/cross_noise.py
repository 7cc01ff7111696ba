"""The noise between a job's fields: what the job states, and that of objects which two fields both hold."""

import logging
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from .._catalogs.shared_objects import noise_of_shared_counts, noise_of_shared_values
from .._core.errors import InputError, suggest, warn
from .._core.types import Array
from .._model.field import Field, footprint_of
from .._model.noise import Noise
from .catalogs import JobCatalogs
from .entries import Entry, has_values, holds_counts
from .files import JobFiles
from .job_noise import NoiseReader, summed
from .observe import Observation
from .schema import CrossNoise, File

log = logging.getLogger("tomoqml")


def with_cross_noise(
    files: JobFiles,
    catalogs: JobCatalogs,
    listed: Sequence[Entry],
    observations: Sequence[Observation],
    stated: Sequence[CrossNoise],
) -> list[Field]:
    """Return the fields of a job, with the noise between them. What it states for a pair is all of that."""
    observed = {each.field.name: each for each in observations}
    fields = {name: each.field for name, each in observed.items()}

    def add(first: str, second: str, noise: Noise) -> None:
        fields[first] = fields[first].replace(
            cross_noise={**fields[first].cross_noise, second: noise}
        )

    for keys in stated:
        for name in (name for name in keys.fields if name not in fields):
            raise InputError(
                f"[[cross_noise]] names {name!r}, which is no field: {suggest(name, fields)}"
            )
        first, second = keys.fields
        is_counts = all(holds_counts(entry.keys) for entry in listed if entry.name in keys.fields)
        if keys.shared is not None and not is_counts:
            raise InputError(
                f"[[cross_noise]] for {keys.fields} has shared, which is for two fields of counts"
            )
        noise = _stated_noise(files, keys, observed[first], observed[second])
        if noise is None or second in fields[first].cross_noise:
            raise InputError(
                f"give one [[cross_noise]] for {keys.fields}, with at least one kind of noise"
            )
        add(first, second, noise)
    is_stated = {frozenset(keys.fields) for keys in stated}
    for a, b, shared in _sharing(catalogs, listed, is_stated):
        try:
            add(a.name, b.name, _of_shared(a, b, fields, shared))
        except InputError as error:
            warn(
                f"{error}. Any noise that they share stays in their cross-spectrum, unless "
                "[[cross_noise]] gives it, with white_noise = 0 if there is none"
            )
        else:
            log.info(f"fields {a.name!r} and {b.name!r} share objects, whose noise is modelled")
    return list(fields.values())


def _stated_noise(
    files: JobFiles, keys: CrossNoise, a: Observation, b: Observation
) -> Noise | None:
    noise = NoiseReader(files).between(keys, (a.side, b.side))
    if keys.shared is None:
        return noise
    shared = (
        files.maps(keys.shared, a.side).values
        if isinstance(keys.shared, File)
        else np.array(keys.shared)
    )
    of_objects = noise_of_shared_counts(footprint_of(a.field), footprint_of(b.field), shared)
    return summed([of_objects, *filter(None, [noise])])


def _sharing(
    catalogs: JobCatalogs, listed: Sequence[Entry], stated: set[frozenset[str]]
) -> Iterator[tuple[Entry, Entry, Array]]:
    """Yield the pairs, but for those `stated`, that take the same rows of a file, with their `shared_weights`."""
    groups: dict[int, list[Entry]] = {}
    for entry in listed:
        groups.setdefault(entry.group, []).append(entry)

    def rows_of(entry: Entry) -> object:
        """The noise of counts, of a scalar and of a shear are independent, even for the same objects."""
        catalog = entry.keys.catalog
        return catalog and (catalog.table, catalog.lon.lower(), len(catalog.values))

    for ones, others in combinations(groups.values(), 2):
        wanted = {frozenset((a.name, b.name)) for a in ones for b in others} - stated
        if wanted and ones[0].keys.catalog and rows_of(ones[0]) == rows_of(others[0]):
            for (i, j), shared in catalogs.shared(ones[0], others[0]).items():
                if shared.any() and {ones[i].name, others[j].name} in wanted:
                    yield ones[i], others[j], shared


def _of_shared(a: Entry, b: Entry, fields: dict[str, Field], shared: Array) -> Noise:
    first, second = footprint_of(fields[a.name]), footprint_of(fields[b.name])
    if not has_values(a.keys):
        return noise_of_shared_counts(first, second, shared)
    return noise_of_shared_values(first, second, shared, np.sign(a.keys.scale * b.keys.scale))
