"""Count maps from a catalogue, which is read in chunks."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import float_array, whole_number
from .._errors import InputError, listing, suggest, warn
from .._sphere import pixels
from .._types import Array, FilePath
from .files import encoding_of, reading
from .maps import MAX_NSIDE, open_fits
from .tables import cells, is_comment, number

CHUNK = 200_000


class Counts(NamedTuple):
    """RING maps with axes (redshift bin, pixel), for `overdensity`."""

    #: The sum of the weights.
    counts: Array
    #: The sum of the squared weights.
    squares: Array


def read_catalog(
    path: FilePath,
    nside: int,
    *,
    lon: str = "ra",
    lat: str = "dec",
    weight: str | None = None,
    redshift: str | None = None,
    edges: ArrayLike | None = None,
) -> Counts:
    """Count the objects of a FITS or CSV catalogue in pixels, by redshift bin.

    Returns the maps `counts` and `squares` for `overdensity`, with axes (redshift bin, pixel).

    Args:
        path: The file. A CSV file needs a header.
        nside: The resolution of the maps. Use the mask's.
        lon: The column of longitudes, in degrees and in the frame of the mask.
        lat: The column of latitudes.
        weight: A column of weights; by default each object counts once.
        redshift: The column that `edges` divide.
        edges: Bin i is `edges[i] <= redshift < edges[i + 1]`. By default there is one bin.
    """
    npix = 12 * whole_number(nside, "nside", least=1, most=MAX_NSIDE) ** 2
    if (redshift is None) != (edges is None):
        raise InputError("give both the redshift column and the edges of its bins, or neither")
    limits = float_array([0, 1] if edges is None else edges, "the redshift edges")
    if limits.ndim != 1 or limits.size < 2 or not np.all(np.diff(limits) > 0):
        raise InputError("the redshift edges must be two or more increasing numbers")
    names = [name for name in (lon, lat, weight, redshift) if name is not None]
    counts, squares = np.zeros((2, limits.size - 1, npix))
    with reading(path, "a catalogue") as file:
        with file.open("rb") as stream:
            start = stream.read(400)
        done = unplaced = 0
        is_fits = start.startswith((b"SIMPLE", b"\x1f\x8b"))
        for chunk in _fits_chunks(file, names) if is_fits else _text_chunks(file, names, start):
            column = dict(zip(names, chunk, strict=True))
            z = np.zeros(chunk.shape[1]) if redshift is None else column[redshift]
            which = np.searchsorted(limits, z, side="right") - 1
            kept = (which >= 0) & (which < len(counts))
            w = np.ones(z.size) if weight is None else column[weight]
            good = np.isfinite(chunk).all(axis=0) & (np.abs(column[lat]) <= 90) & (w >= 0)
            if np.any(kept & ~good):
                row = np.flatnonzero(kept & ~good)[0]
                raise InputError(
                    f"row {done + row + 1} of {path} has {dict(zip(names, chunk[:, row].tolist(), strict=True))}: "
                    "positions must be finite and in degrees, and weights zero or more"
                )
            where = which[kept], pixels.pixels_at(nside, column[lon][kept], column[lat][kept])
            np.add.at(counts, where, w[kept])
            np.add.at(squares, where, w[kept] ** 2)
            done, unplaced = done + z.size, unplaced + int(np.isnan(z).sum())
    for empty in np.flatnonzero(~counts.any(axis=1))[:1]:
        within = (
            "" if edges is None else f" from {redshift} {limits[empty]:g} to {limits[empty + 1]:g}"
        )
        raise InputError(f"{path} has no objects{within}: check the file and the edges")
    if unplaced:
        warn(f"{unplaced} objects of {path} have no {redshift}, and are in no bin")
    return Counts(counts, squares)


def _places(file: Path, known: Sequence[str], names: Sequence[str]) -> list[int]:
    folded = [name.lower() for name in known]
    for name in names:
        if name.lower() not in folded:
            raise InputError(f"{file} has no column {name!r}: {suggest(name, known)}")
    return [folded.index(name.lower()) for name in names]


def _fits_chunks(file: Path, names: list[str]) -> Iterator[Array]:
    """Axes (column, row)."""
    with open_fits(file) as hdus:
        table = next(hdu for hdu in hdus if not hdu.is_image)
        places = _places(file, table.columns.names, names)
        scale = np.ones((len(names), 1))
        for axis, place in enumerate(places[:2]):
            if str(table.columns[place].unit).lower().startswith("rad"):
                scale[axis] = 180 / np.pi
        for first in range(0, table.header["NAXIS2"], CHUNK):
            rows = table.data[first : first + CHUNK]
            yield scale * np.stack([np.ravel(rows.field(place)) for place in places])


def _text_chunks(file: Path, names: list[str], start: bytes) -> Iterator[Array]:
    with file.open(encoding=encoding_of(start), errors="replace") as stream:
        lines = enumerate(stream, 1)
        delimiter, header = _text_header(file, lines, names)
        places = _places(file, header, names)
        rows = (
            (count, line.strip("\r\n"))
            for count, line in lines
            if line.strip(',; \t\r\n"\x1a') and not is_comment(line)
        )
        while chunk := list(islice(rows, CHUNK)):
            values = np.empty((len(chunk), len(places)))
            for out, (count, line) in zip(values, chunk, strict=True):
                row = cells(line, delimiter) if '"' in line else line.split(delimiter)
                if any(cell.strip() for cell in row[len(header) :]):
                    raise InputError(
                        f"line {count} of {file} has more columns than the header: correct it"
                    )
                out[:] = [_cell(file, count, row[i] if i < len(row) else "") for i in places]
            yield values.T


def _text_header(
    file: Path, lines: Iterator[tuple[int, str]], names: list[str]
) -> tuple[str | None, list[str]]:
    """The delimiter and the names of the first line that names a wanted column."""
    wanted, first = {name.lower() for name in names[:2]}, ""
    for _, line in islice(lines, 1000):
        first = first or line.strip()
        for delimiter in (";", "\t", ",", None):
            header = cells(line.strip("\r\n").lstrip("# "), delimiter)
            if wanted <= {name.lower() for name in header}:
                return delimiter, header
    raise InputError(
        f"{file} has no header with the columns {listing(names[:2])} (it starts with "
        f"{first[:80]!r}): name its columns of positions with lon and lat"
    )


def _cell(file: Path, count: int, cell: str) -> float:
    """An empty cell is NaN, which only a redshift may be."""
    try:
        return float(cell)
    except ValueError:
        value = number(cell.strip()) if cell.strip() else np.nan
    if value is None:
        raise InputError(
            f"line {count} of {file} has {cell.strip()!r} where a number should be: correct it"
        )
    return value
