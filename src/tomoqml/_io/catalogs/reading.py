"""The objects of a catalogue, chosen, checked and turned into the wanted frame, a chunk at a time."""

import logging
import re
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._catalogs.sums import TELLING_COUNT, Objects, checked_objects, look_like_radians
from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..._geometry.frames import frame_of, rotation_to
from ..._runtime.progress import Report
from ..containers.astropy_tables import is_same_unit
from ..containers.parts import Part, floats
from ..containers.units import degrees_in
from .choice import ObjectChoice
from .rows import Chunk, ColumnRequest, Paths, chunks_of, files_of, name_of

log = logging.getLogger("tomoqml")
#: The number of rows that are read at a time.
CHUNK = 2**17


@dataclass(frozen=True)
class Sample:
    """Which objects of a catalogue to read, and how. The keywords of `Catalog` explain the members."""

    files: Paths
    lon: str
    lat: str
    weight: str | None
    choice: ObjectChoice
    unit: str | None = None
    table: str | None = None
    frame: str | None = None
    rotate_to: str | None = None
    columns: Sequence[str] | None = None
    #: The columns of the objects' values. A minus sign in front negates one.
    values: Sequence[str] = ()
    #: Takes positions in the wanted frame, and returns which of them a mask keeps.
    inside: Callable[[Array, Array], Array] | None = None
    #: What the values are divided by, with axes (bin, component).
    responses: Array | None = None

    @property
    def path(self) -> str:
        """What messages call the files."""
        return name_of(self.files)

    def request(self) -> ColumnRequest:
        """Return what must be read of the file."""
        others = [self.weight, *self.choice.columns, *self.values]
        for name in [self.lon, self.lat, *(each for each in others if each is not None)]:
            if not isinstance(name, str):
                raise InputError(f"the columns of a catalogue go by name, not by {name!r}")
        others = [self.weight, *self.choice.columns, *(each.lstrip("-") for each in self.values)]
        names = [self.lon, self.lat, *dict.fromkeys(each for each in others if each is not None)]
        given = self.columns
        is_listed = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
        if given is not None and not is_listed:
            raise InputError(f'columns must be a list of names, as in ["ra", "dec"], not {given!r}')
        return ColumnRequest(names, self.choice.words, self.table, given, CHUNK)

    def stated_frame(self) -> str | None:
        """Return the frame of the file's positions, if it or the user says what that is."""
        for source in files_of(self.files):
            with closing(chunks_of(source, self.request())) as chunks:
                for chunk in chunks:
                    return self.frame_in(chunk.part)
        return None

    def frame_in(self, table: Part) -> str | None:
        """Return the frame of the positions in one table, if it or the user says what that is."""
        header = table.header
        return frame_of(header.path, header.frame_of_positions(self.lon, self.lat), self.frame)


class _Tally:
    """Running counts of the rows that are used and left out, and the range of their positions."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.rows = self.cut = self.blank = self.masked = self.used = 0
        self.is_unit_known = True
        self.least, self.most = np.full(2, np.inf), np.full(2, -np.inf)

    def report(self) -> None:
        """Say what was left out, and what looks wrong."""
        path, column = self._sample.path, self._sample.choice.column
        if self.blank:
            warn(f"{self.blank} objects of {path} have no {column}, and are in no bin")
        if not self.is_unit_known and self.rows >= TELLING_COUNT:
            _warn_of_other_units(path, self.least, self.most)
        reasons = {
            "fail a cut": self.cut,
            "are in no bin": self.rows - self.used - self.cut - self.masked,
            "lie outside the mask": self.masked,
        }
        lost = "".join(f"; {count:,} {reason}" for reason, count in reasons.items() if count)
        log.info(f"{Path(path).name}: {self.used:,} of {self.rows:,} objects are used{lost}")


def objects_of(
    sample: Sample, report: Report | None = None, is_quiet: bool = False
) -> Generator[Objects, None, None]:
    """Yield the rows of a catalogue in chunks. At the end, unless it `is_quiet`, say which were left out."""
    request, tally, sources = sample.request(), _Tally(sample), files_of(sample.files)
    frames: dict[str | None, Path] = {}
    units: dict[str, tuple[str, FilePath]] = {}
    for place, source in enumerate(sources):
        before = tally.rows
        with closing(chunks_of(source, request)) as chunks:
            for chunk in chunks:
                frames.setdefault(frame := sample.frame_in(chunk.part), source.file)
                if len(frames) > 1:
                    raise InputError(
                        f"{listing(map(str, frames.values()))} do not state the same frame: give their "
                        "frame, or bring them to one"
                    )
                _require_same_units(chunk.part, units)
                objects = _objects_in(sample, chunk, tally.rows - before, tally)
                if (rotation := rotation_to(source.file, frame, sample.rotate_to)) is not None:
                    objects = objects.rotated(rotation)
                chosen = int(np.count_nonzero(objects.bins >= 0))
                if sample.inside is not None:
                    objects.bins[~sample.inside(objects.lon, objects.lat)] = -1
                used = int(np.count_nonzero(objects.bins >= 0))
                tally.used, tally.masked = tally.used + used, tally.masked + chosen - used
                if report is not None:
                    report("catalogue", (place + chunk.share) / len(sources))
                yield objects
    if not is_quiet:
        tally.report()


def _objects_in(sample: Sample, chunk: Chunk, first: int, tally: _Tally) -> Objects:
    """Return the objects of a chunk, whose `first` row has that number in its file."""
    columns, degrees = chunk.columns, _units_of_positions(chunk.part, sample.unit)
    with np.errstate(over="ignore"):
        lon, lat = (
            floats(columns[name]) if size in (None, 1) else floats(columns[name]) * size
            for name, size in zip((sample.lon, sample.lat), degrees, strict=True)
        )
    chosen = sample.choice.apply(columns, lon.size)
    values = np.empty((len(sample.values), lon.size))
    for out, name in zip(values, sample.values, strict=True):
        np.multiply(floats(columns[name.lstrip("-")]), -1 if name.startswith("-") else 1, out=out)
    if sample.responses is not None and np.any(sample.responses != 1):
        for out, responses in zip(values, sample.responses.T, strict=True):
            out /= responses.take(chosen.bins)
    weights = np.ones(lon.size) if sample.weight is None else floats(columns[sample.weight])

    def describe(row: int) -> str:
        entries = {name: float(floats(column)[row]) for name, column in columns.items()}
        return f"row {first + row + 1} of {chunk.part.header.path} has {entries}"

    objects, least, most = checked_objects(
        Objects(chosen.bins, lon, lat, weights, values), describe
    )
    tally.least, tally.most = np.fmin(tally.least, least), np.fmax(tally.most, most)
    tally.is_unit_known &= degrees[0] is not None
    tally.rows += lon.size
    tally.cut += chosen.cut
    tally.blank += chosen.blank
    return objects


def _require_same_units(table: Part, known: dict[str, tuple[str, FilePath]]) -> None:
    """Refuse a column whose unit differs from that `known` from another file. Only positions are converted."""
    for column in (each for each in table.columns[2:] if each.unit):
        unit, path = known.setdefault(column.name.lower(), (str(column.unit), table.header.path))
        if unit != column.unit and not is_same_unit(unit, str(column.unit)):
            raise InputError(
                f"{column.name!r} is in {unit} in {path}, but in {column.unit} in "
                f"{table.header.path}: bring the files to one unit"
            )


def _units_of_positions(table: Part, unit: str | None) -> list[float | None]:
    """Return the degrees in the units of longitude and latitude, or None where nothing says.

    They are the table's first two columns. The user's `unit` must not contradict the file.
    """
    path = table.header.path
    given: list[float | None] = [None, None]
    if unit is not None:
        size = degrees_in(unit) if isinstance(unit, str) else None
        if size is None:
            raise InputError(f'unit must be "deg", "rad" or "hour", not {unit!r}')
        given = [size, 1.0 if size == degrees_in("hour") else size]
    out = []
    for column, said in zip(table.columns, given, strict=False):
        stated = table.header.degrees_in(column.name, column.unit)
        if stated and said and stated != said:
            raise InputError(
                f"{path} states another unit for {column.name!r} than {unit!r}: leave unit out"
            )
        out.append(stated or said)
    for remark in table.remarks if out[0] is None else ():
        if re.search(r"\bradians?\b|(\bin |[\[(:=] ?)(rad|hours?)\b", remark, re.IGNORECASE):
            raise InputError(
                f"{path} states no unit for its positions, and has the remark {remark!r}: give "
                'unit = "deg", "rad" or "hour"'
            )
    if None in out and degrees_in("rad") in out:
        raise InputError(
            f'{path} states radians for only one of its positions: give unit = "rad" '
            "if both have them"
        )
    return out


def _warn_of_other_units(path: FilePath, least: Array, most: Array) -> None:
    """Warn if the range of the longitudes and latitudes suggests another unit than degrees."""
    is_hours = least[0] >= 0 and most[0] <= 24 and most[1] - least[1] > 1.5 * (most[0] - least[0])
    is_radians = look_like_radians(least, most)
    if is_radians or is_hours:
        warn(
            f"{path} states no unit for its positions, which are read as degrees but look like "
            f'{"radians" if is_radians else "hours"}: give unit = "deg", "rad" or "hour"'
        )
