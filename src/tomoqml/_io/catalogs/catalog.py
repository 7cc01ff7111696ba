"""Count maps from a catalogue, which is read in chunks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import float_array, whole_number
from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath
from ..._runtime.machine import require_memory
from ..._sphere import pixels
from ..containers.units import degrees_in
from ..maps.healpix_maps import MAX_NSIDE
from .catalog_rows import open_catalog
from .catalog_text import Rows

CHUNK = 200_000
# With fewer objects, the range of their positions says nothing of their unit.
_TELLING_COUNT = 20


class Counts(NamedTuple):
    """Holds RING maps with axes (redshift bin, pixel), for `overdensity`."""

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
    unit: str | None = None,
) -> Counts:
    """Count the objects of a FITS, text or NumPy catalogue in pixels, by redshift bin.

    Args:
        path: The file, which may be compressed. Text needs a header.
        nside: The resolution of the maps. Use the mask's.
        lon: The column of longitudes, in the frame of the mask.
        lat: The column of latitudes.
        weight: A column of weights; by default each object counts once.
        redshift: The column that `edges` divide.
        edges: Bin i is `edges[i] <= redshift < edges[i + 1]`. By default there is one bin.
        unit: That of the positions, if the file does not state it: `"deg"`, which is the default,
            `"rad"`, or `"hour"` for longitudes in hours and latitudes in degrees.

    Returns:
        A named tuple of RING maps for `overdensity`, each with shape (redshift bin, npix): `counts`
        is the sum of the weights, and `squares` that of their squares.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> rows = [[10, 20, 0.1], [30, -5, 0.4], [200, 60, 0.5]]
        >>> np.savetxt("galaxies.txt", rows, header="ra dec z")
        >>> found = tq.read_catalog("galaxies.txt", 8, redshift="z", edges=[0, 0.3, 0.6])
        >>> found.counts.shape, found.counts.sum(axis=1).tolist()
        ((2, 768), [1.0, 2.0])
    """
    return count_catalog(path, nside, CatalogColumns(lon, lat, weight, redshift), edges, unit)[0]


class CatalogColumns(NamedTuple):
    """Names the columns to read."""

    lon: str
    lat: str
    weight: str | None
    redshift: str | None


def count_catalog(
    path: FilePath,
    nside: int,
    columns: CatalogColumns,
    edges: ArrayLike | None,
    unit: str | None,
    cap: int | None = None,
) -> tuple[Counts, str | None]:
    """Do the work of `read_catalog` within a `cap` on memory. Also return the frame, if the file states one."""
    nside = whole_number(nside, "nside", least=1, most=MAX_NSIDE)
    limits = _limits(columns.redshift, edges)
    names = [*columns[:2], *(name for name in columns[2:] if name is not None)]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"the columns of a catalogue go by name, not by {names}")
    shape = (limits.size - 1, 12 * nside**2)
    require_memory(
        16 * math.prod(shape), f"counting {path}", "use a lower nside or fewer bins", cap
    )
    out = Counts(np.zeros(shape), np.zeros(shape))
    with open_catalog(path, names, CHUNK) as rows:
        frame = rows.header.frame_of_positions(columns.lon, columns.lat)
        degrees = _degrees(rows, columns, unit)
        done, unplaced, least, most = 0, 0, np.full(2, np.inf), np.full(2, -np.inf)
        for chunk in rows.chunks:
            with np.errstate(over="ignore"):
                chunk[:2] *= np.array([size or 1.0 for size in degrees])[:, None]
            _add(out, dict(zip(names, chunk, strict=True)), columns, limits, path, done)
            least = np.fmin(least, np.fmin.reduce(chunk[:2], axis=1))
            most = np.fmax(most, np.fmax.reduce(chunk[:2], axis=1))
            done += chunk.shape[1]
            unplaced += int(np.isnan(chunk[-1]).sum()) if columns.redshift else 0
    for empty in np.flatnonzero(~out.counts.any(axis=1))[:1]:
        within = f" from {columns.redshift} {limits[empty]:g} to {limits[empty + 1]:g}"
        raise InputError(
            f"{path} has no objects{within * (edges is not None)}: check the file and the edges"
        )
    if unplaced:
        warn(f"{unplaced} objects of {path} have no {columns.redshift}, and are in no bin")
    if degrees[0] is None and done >= _TELLING_COUNT:
        _warn_of_other_units(path, least, most)
    return out, frame


def _limits(redshift: str | None, edges: ArrayLike | None) -> Array:
    if (redshift is None) != (edges is None):
        raise InputError("give both the redshift column and the edges of its bins, or neither")
    limits = float_array([0, 1] if edges is None else edges, "the redshift edges")
    if limits.ndim != 1 or limits.size < 2 or not np.all(limits[1:] > limits[:-1]):
        raise InputError("the redshift edges must be two or more increasing numbers")
    return limits


def _degrees(rows: Rows, columns: CatalogColumns, unit: str | None) -> list[float | None]:
    """Return the size of the unit of each position: as the file states, the user says, or remarks suggest."""
    given: list[float | None] = [None, None]
    if unit is not None:
        size = degrees_in(unit) if isinstance(unit, str) else None
        if size is None:
            raise InputError(f'unit must be "deg", "rad" or "hour", not {unit!r}')
        given = [size, 1.0 if size == degrees_in("hour") else size]
    out = []
    for name, column_unit, said, hint in zip(
        columns[:2], rows.units, given, rows.hints, strict=False
    ):
        stated = rows.header.degrees_in(str(name), column_unit)
        if stated and said and stated != said:
            raise InputError(
                f"{rows.header.path} states another unit for {name!r} than {unit!r}: leave unit out"
            )
        out.append(stated or said or hint)
    if None in out and degrees_in("rad") in out:
        raise InputError(
            f'{rows.header.path} states radians for only one of its positions: give unit = "rad" '
            "if both have them"
        )
    return out


def _add(
    out: Counts,
    chunk: dict[str, Array],
    columns: CatalogColumns,
    limits: Array,
    path: FilePath,
    done: int,
) -> None:
    """Count a chunk of objects, after `done` others."""
    lon, lat = chunk[columns.lon], chunk[columns.lat]
    redshift = np.zeros(lon.size) if columns.redshift is None else chunk[columns.redshift]
    weight = np.ones(lon.size) if columns.weight is None else chunk[columns.weight]
    which = np.searchsorted(limits, redshift, side="right") - 1
    kept = (which >= 0) & (which < limits.size - 1)
    # A pole in single-precision radians lies just past 90 degrees.
    good = (np.abs(lon) <= 720) & (np.abs(lat) <= 90 + 1e-5) & (weight >= 0) & (weight < 1e150)
    if np.any(kept & ~good):
        row = np.flatnonzero(kept & ~good)[0]
        values = {name: float(column[row]) for name, column in chunk.items()}
        raise InputError(
            f"row {done + row + 1} of {path} has {values}: positions must be on the sphere, in "
            "degrees unless a unit is stated, and weights finite and zero or more"
        )
    nside = pixels.nside_of(out.counts.shape[1], "the counts")
    where = which[kept], pixels.pixels_at(nside, lon[kept], lat[kept].clip(-90, 90))
    np.add.at(out.counts, where, weight[kept])
    np.add.at(out.squares, where, weight[kept] ** 2)


def _warn_of_other_units(path: FilePath, least: Array, most: Array) -> None:
    """Warn if the range of the longitudes and latitudes suggests another unit than degrees."""
    is_radians = np.all(np.maximum(-least, most) <= np.array([2, 0.5]) * np.pi + 1e-5)
    is_hours = least[0] >= 0 and most[0] <= 24 and most[1] - least[1] > 1.5 * (most[0] - least[0])
    if is_radians or is_hours:
        warn(
            f"{path} states no unit for its positions, which are read as degrees but look like "
            f'{"radians" if is_radians else "hours"}: give unit = "deg", "rad" or "hour"'
        )
