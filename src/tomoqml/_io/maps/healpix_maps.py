"""HEALPix maps from FITS, NumPy and text files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array, FilePath
from ..._runtime.machine import require_memory
from ..._sphere import pixels
from ..containers.header import Header, given_nest
from ..containers.opening import open_parts
from .map_layouts import StoredMap, maps_in

MAX_NSIDE = 8192
Columns = int | str | Sequence[int | str]
# Beside the maps themselves, reading holds at most this many arrays of their size.
_WORKING_COPIES = 4


class MapStack(NamedTuple):
    """Holds some maps of a file, and what it says of them."""

    #: Axes (map, RING pixel).
    values: Array
    headers: list[Header]
    unit: str | None


def read_map(path: FilePath, column: Columns = 0, *, nest: bool | None = None) -> Array:
    """Read HEALPix maps from a FITS, NumPy or text file.

    Args:
        path: The file. It may be compressed, or hold part of the sky.
        column: A number from 0, counted through all extensions, or a name, from the first
            extension that has it. A list of them gives a stack, such as (Q, U). A column of pixel
            indices does not count. U is negated if the header says `POLCCONV = 'IAU'`.
        nest: Whether the file is NESTED, if it does not state its ordering.

    Returns:
        A full-sky RING map of float64 in the file's unit, with NaN in blank pixels. Its shape is
        (npix,), or (column, npix) for a list of columns.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> import healpy as hp
        >>> hp.write_map("tqu.fits", np.ones((3, 192)), nest=True, dtype=np.float32)
        >>> tq.read_map("tqu.fits", ["Q_POLARISATION", "U_POLARISATION"]).shape
        (2, 192)
    """
    nest = given_nest(nest)
    with open_maps(path) as file:
        stack = file.read(file.find(column), nest)
    if nest is not None and any(header.nested == (not nest) for header in stack.headers):
        warn(
            f"{path} states its ordering, so nest={nest} is ignored; the map returned is always RING"
        )
    return stack.values[0] if isinstance(column, int | np.integer | str) else stack.values


@contextmanager
def open_maps(path: FilePath) -> Iterator[MapFile]:
    """Yield the maps of a file. Any failure to read them is an `InputError`."""
    with open_parts(path, "a HEALPix map") as parts:
        maps = [each for part in parts for each in maps_in(part)]
        if not maps:
            for part in parts:
                part.header.require_healpix()
            raise InputError(f"{path} holds no HEALPix map: no array in it has 12 nside^2 pixels")
        yield MapFile(path, maps)


class MapFile:
    """Reads the one or more `maps` of an open file."""

    def __init__(self, path: FilePath, maps: list[StoredMap]) -> None:
        self._path, self.maps = path, maps

    def find(self, columns: Columns) -> list[StoredMap]:
        """Return the maps with some numbers or names."""
        wanted = (
            list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
        )
        if not wanted:
            raise InputError(f"no column of {self._path} is asked for: name at least one")
        return [self._find(each) for each in wanted]

    def _find(self, wanted: object) -> StoredMap:
        names = [each.name for each in self.maps]
        if isinstance(wanted, int | np.integer) and 0 <= wanted < len(names):
            return self.maps[wanted]
        if not isinstance(wanted, str):
            raise InputError(
                f"{self._path} has no column {wanted!r}: its {len(names)}, counted from 0, are "
                f"{listing(names)}"
            )
        places = [
            i
            for i, each in enumerate(self.maps)
            if wanted.upper() in (each.name.upper(), each.column.upper())
        ]
        if not places:
            raise InputError(f"{self._path} has no column {wanted!r}: {suggest(wanted, names)}")
        places = [i for i in places if names[i] == wanted] or places
        places = [i for i in places if self.maps[i].header is self.maps[places[0]].header]
        if len(places) > 1:
            raise InputError(
                f"{self._path} has several maps named {wanted!r}: ask for one by its number, "
                f"among {listing(places)}"
            )
        return self.maps[places[0]]

    def read(
        self,
        chosen: list[StoredMap],
        nest: bool | None,
        roles: Sequence[str] | None = None,
        cap: int | None = None,
    ) -> MapStack:
        """Read some maps, within a `cap` on memory.

        `roles` gives the Stokes letters of each, such as `"QU"`, if the user has said what they are.
        """
        npix = chosen[0].npix
        for each in chosen:
            each.header.require_healpix()
        if any(each.npix != npix for each in chosen):
            raise InputError(f"these columns of {self._path} differ in nside: read them one by one")
        if npix > 12 * MAX_NSIDE**2:
            raise InputError(
                f"{self._path} is above the limit of nside {MAX_NSIDE}: degrade it first"
            )
        size = 8 * npix * (len(chosen) + _WORKING_COPIES)
        require_memory(size, f"reading {self._path}", "degrade it first, or allow more memory", cap)
        values = np.empty((len(chosen), npix))
        for place, (out, each) in enumerate(zip(values, chosen, strict=True)):
            _fill(out, each, bool(nest if each.header.nested is None else each.header.nested))
            if each.header.iau and self._is_odd_in_u(each, out, roles[place] if roles else None):
                out *= -1
        unstated = [place for place, each in enumerate(chosen) if each.header.nested is None]
        if unstated and nest is None:
            _warn_of_unknown_ordering(self._path, values[unstated[0]])
        return MapStack(values, [each.header for each in chosen], chosen[0].unit)

    def _is_odd_in_u(self, stored: StoredMap, values: Array, role: str | None) -> bool:
        """Return whether a map changes sign between the conventions: by its name, its role, or its place."""
        if stored.stokes == ("U", "noise"):  # a realisation has both signs, and a level has one
            return bool(np.any(values < 0))
        if role is not None:
            return stored.stokes.is_odd_in_u or role in ("U", "QU")
        if not stored.stokes.is_unknown or any(each.stokes.is_odd_in_u for each in self.maps):
            return stored.stokes.is_odd_in_u
        usual = self.maps[1:3][-1:]
        is_usual = any(each is stored for each in usual)
        if not (stored.header.polarised and len(self.maps) >= 3):
            warn(
                f"{self._path} has the IAU's sign of U, but does not say which column is U, and "
                f"{stored.name!r} is read as {'U, and negated' if is_usual else 'another'}: name its "
                "columns, as with U_STOKES"
            )
        return is_usual


def _fill(out: Array, stored: StoredMap, is_nested: bool) -> None:
    """Set `out` to a stored map in RING order, one run of its pixels at a time."""
    first = 0
    for run in stored.load():
        if is_nested:
            pixels.place_nested(out, first, run)
        else:
            out[first : first + run.size] = run
        first += run.size


def _warn_of_unknown_ordering(path: FilePath, values: Array) -> None:
    nside = pixels.nside_of(values.size, str(path))
    message = f"{path} does not state its ordering, and is read as RING"
    if nside > 2 and not nside & (nside - 1):
        sample = np.arange(0, values.size, max(1, values.size // 50_000))
        beside = pixels.neighbours(nside, sample)
        known = np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e300, 1e300)
        as_ring, as_nested = (
            np.abs(each[sample] - each[beside]).mean()
            for each in (known, pixels.nested_to_ring(known))
        )
        if as_nested < 0.7 * as_ring:
            message += ". THIS IS PROBABLY WRONG: the map is far smoother read as NESTED"
    warn(f"{message}. Set nest to say which it is")
