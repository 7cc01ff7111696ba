"""`read_map`, and the `MapFile` beneath it, which job files use too.

Whatever the file holds, maps come back full-sky, in RING order and with HEALPix's sign of U.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from ..._core.checks import whole_number
from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array, FilePath
from ..._geometry import healpix
from ..._geometry.frames import frame_of, rotation_to
from ..._geometry.matching import Matching
from ..._model.degrade import resampled
from ..._model.rotation import remember, rotated
from ..._runtime.machine import require_memory
from ..containers.files import reading
from ..containers.header import Header, given_nest
from ..containers.opening import open_parts
from .map_layouts import StoredMap, maps_in, read_harmonics, synthesised
from .sparse_maps import other_sparse_maps, sparse_maps_in

MAX_NSIDE = 8192
_KIND = "a HEALPix map"
Columns = int | str | Sequence[int | str]
# Beside the maps themselves, reading holds at most this many arrays of their size.
_WORKING_COPIES = 4


class MapStack(NamedTuple):
    """Some maps of a file, and what it says of them."""

    #: Axes (map, RING pixel).
    values: Array
    headers: list[Header]
    unit: str | None
    #: The multipoles that they hold, if they were made from a_lm and so have no pixel window.
    multipoles: range | None = None


class Resolution(NamedTuple):
    """The `nside` to read maps at, by default the file's, and the value to `fill` blanks with first."""

    nside: int | None = None
    fill: float | None = None


def read_map(
    path: FilePath,
    column: Columns | None = None,
    *,
    nest: bool | None = None,
    nside: int | None = None,
    fill: float | None = None,
    spin: int | None = None,
    frame: str | None = None,
    rotate_to: str | None = None,
) -> Array:
    """Read HEALPix maps from a table or an array, a HealSparse map, a MOC, or a file of a_lm.

    Args:
        path: The file. It may be compressed, or hold part of the sky. HealSparse and MOCs need the
            extras `healsparse` and `moc`.
        column: A number from 0, counted through all extensions, or a name, from the first
            extension that has it. A list of them gives a stack, such as (Q, U). A column of pixel
            indices does not count. U is negated if the header says `POLCCONV = 'IAU'`. The
            default is the first map, or the primary column of HealSparse records.
        nest: Whether the file is NESTED, if it does not state its ordering.
        nside: The resolution of the result; by default the file's. A larger pixel is the mean of
            those of its parts that have a value. For a MOC or a boolean HealSparse map, that is the
            share of it which is covered. A set of a_lm is summed at the pixels' centres, up to ell
            3 nside - 1; by default at the first power of two that reaches half of its last ell.
            For a list of pixels that states no nside, it is that of their numbers.
        fill: The value of blank pixels, before any mean is taken. Give 0 for a completeness.
        spin: 2 says that the two columns are Q and U, or for a_lm E and B. It matters for `nside`
            and for `rotate_to`. By default they are scalars, but columns that are named as Q or U are
            rotated only if you say which they are.
        frame: That of the file, if it does not state it.
        rotate_to: The frame of the result, such as `"galactic"`, `"equatorial"` or `"ecliptic"`. Each
            pixel moves whole, to within about one pixel of its true place, so masks and noise stay
            what they are, and the estimator models each value at its true place. Rotate all maps of a
            field at one nside. If you save them, or mix them with other maps, give the `Field` `rotated`.

    Returns:
        A full-sky RING map of float64 in the file's unit, with NaN in blank pixels. Its shape is
        (npix,), or (column, npix) for a list of columns.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> import healpy as hp
        >>> hp.write_map("tqu.fits", np.ones((3, 192)), nest=True, coord="G", dtype=np.float32)
        >>> tq.read_map("tqu.fits", ["Q_POLARISATION", "U_POLARISATION"]).shape
        (2, 192)
        >>> tq.read_map("tqu.fits", [1, 2], spin=2, rotate_to="equatorial").shape
        (2, 192)
    """
    nest = given_nest(nest)
    if nside is not None:
        nside = whole_number(nside, "nside", least=1, most=MAX_NSIDE)
    if not isinstance(fill, numbers.Real | None):
        raise InputError(f"fill must be a number, not {fill!r}")
    with open_maps(path, nside) as file:
        chosen = file.find(column)
        if spin not in (None, 0, 2) or (spin and len(chosen) != 2):
            raise InputError("spin must be 0, or 2 with two columns, as in column=[1, 2]")
        stack = file.read(chosen, nest, ("Q", "U") if spin else None, None, Resolution(nside, fill))
    if nest is not None and any(header.nested == (not nest) for header in stack.headers):
        warn(
            f"{path} states its ordering, so nest={nest} is ignored; the map returned is always RING"
        )
    values, rotation = stack.values, None
    if frame is not None or rotate_to is not None:
        rotation = rotation_to(path, frame_of(path, stack.headers[0].frame, frame), rotate_to)
    # healpy gives these names to any two or three maps, so they do not decide.
    if spin is None and any({"Q", "U"} & set(each.stokes.letters) for each in chosen):
        advice = "read Q and U together, with spin=2, or give spin=0 if they are scalars"
        if rotation is not None:
            raise InputError(
                f"columns of {path} are named as Q or U, which turn with the axes in a rotation: {advice}"
            )
        if values.shape[-1] < chosen[0].npix:
            warn(f"columns of {path} are named as Q or U, but are averaged as scalars: {advice}")
    if rotation is not None:
        values = rotated(values, rotation, spin or 0, path)
        remember(values, Matching(rotation, healpix.nside_of(values.shape[-1], str(path))))
    return values[0] if isinstance(column, int | np.integer | str | None) else values


@contextmanager
def open_maps(path: FilePath, nside: int | None = None) -> Iterator[MapFile]:
    """Yield the maps of a file, as `maps_in` finds them. Any failure to read them is an `InputError`."""
    with reading(path, _KIND, or_folder=True) as file, ExitStack() as stack:
        sparse = other_sparse_maps(file)
        parts = [] if sparse else stack.enter_context(open_parts(file, _KIND))
        sparse = sparse or sparse_maps_in(file, parts)
        maps = [*map(StoredMap.of_sparse, sparse)] or [
            m for part in parts for m in maps_in(part, nside)
        ]
        if not maps:
            for part in parts:
                part.header.require_healpix()
            raise InputError(
                f"{path} holds no HEALPix map: no array in it has 12 nside^2 pixels. If a column "
                'lists the pixels, name it "pixel"'
            )
        yield MapFile(path, maps)


class MapFile:
    """An open file, with the list of its `maps`."""

    def __init__(self, path: FilePath, maps: list[StoredMap]) -> None:
        self._path, self.maps = path, maps

    def find(self, columns: Columns | None) -> list[StoredMap]:
        """Return the maps with some numbers or names; by default the first, or HealSparse's primary one."""
        if columns is None:
            maps = [each for each in self.maps if not each.sparse or each.sparse.is_primary]
            return [min(maps, key=lambda each: each.is_coordinate)]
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
            or (each.part and wanted.strip("/") == f"{each.part.name}/{each.name}")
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
        resolution: Resolution = Resolution(),  # noqa: B008  (a tuple cannot change)
    ) -> MapStack:
        """Read some maps, within a `cap` on memory.

        `roles` gives the Stokes letters of each, such as `"QU"`, if the user has said what they are.
        """
        headers, npix, (nside, fill) = [each.header for each in chosen], chosen[0].npix, resolution
        spin = 2 if roles is not None and tuple(roles) == ("Q", "U") else 0
        for each in (each for each in chosen if each.npix and not each.sparse):
            each.header.require_healpix()
        if any(each.npix != npix for each in chosen):
            raise InputError(f"these columns of {self._path} differ in nside: read them one by one")
        if not npix:
            sets = [read_harmonics(each.part) for each in chosen if each.part]
            values, multipoles = synthesised(sets, nside, spin, f"reading {self._path}", cap)
            return MapStack(values, headers, chosen[0].unit, multipoles)

        file_nside = healpix.nside_of(npix, str(self._path))
        nside = nside or file_nside
        if max(nside, file_nside) % min(nside, file_nside):
            raise InputError(
                f"{self._path} is at nside {file_nside}, which does not nest with {nside}"
            )
        # Q and U are parallel-transported as they are averaged, which needs the whole map.
        is_reduced = chosen[0].sparse is not None and not spin
        working_nside = min(nside, file_nside) if is_reduced else file_nside
        fix = "give it a lower nside" if is_reduced else "degrade it first"
        if working_nside > MAX_NSIDE:
            raise InputError(f"{self._path} is above the limit of nside {MAX_NSIDE}: {fix}")
        size = 8 * 12 * max(working_nside, nside) ** 2 * (len(chosen) + _WORKING_COPIES)
        require_memory(size, f"reading {self._path}", f"{fix}, or allow more memory", cap)
        values = np.empty((len(chosen), 12 * working_nside**2))
        for place, (out, each) in enumerate(zip(values, chosen, strict=True)):
            if each.sparse is None:
                _load_as_ring(
                    out, each, bool(nest if each.header.nested is None else each.header.nested)
                )
            else:
                out[:] = each.sparse.resampled(working_nside, fill)
            if each.header.iau and self._is_odd_in_u(each, out, roles[place] if roles else None):
                out *= -1
        unstated = [i for i, x in enumerate(chosen) if not x.sparse and x.header.nested is None]
        if unstated and nest is None:
            _warn_of_unknown_ordering(self._path, values[unstated[0]])
        if fill is not None:
            values[np.isnan(values)] = fill
        return MapStack(_at_nside(values, nside, spin), headers, chosen[0].unit)

    def _is_odd_in_u(self, stored: StoredMap, values: Array, role: str | None) -> bool:
        """Return whether a map changes sign between the IAU's and HEALPix's conventions.

        That goes by its name or its `role`. Failing those, U is the third map, or the second of
        two.
        """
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


def _load_as_ring(out: Array, stored: StoredMap, is_nested: bool) -> None:
    """Set `out` to a stored map in RING order, one run of its pixels at a time."""
    first = 0
    for run in stored.load():
        if is_nested:
            healpix.place_nested(out, first, run)
        else:
            out[first : first + run.size] = run
        first += run.size


def _at_nside(maps: Array, nside: int, spin: int) -> Array:
    """Upgrade maps by copying, or degrade them by averaging the subpixels that have a value."""
    if maps.shape[1] <= 12 * nside**2:
        return resampled(maps, nside, "the map")
    is_known = np.asarray(np.isfinite(maps).all(axis=0) if spin else np.isfinite(maps))
    share = resampled(is_known, nside, "the map")
    return np.asarray(
        resampled(np.where(is_known, maps, 0), nside, "the map", spin)
        / np.where(share, share, np.nan)
    )


def _warn_of_unknown_ordering(path: FilePath, values: Array) -> None:
    """Warn that RING is assumed, and strongly so if the map is smoother as NESTED."""
    nside = healpix.nside_of(values.size, str(path))
    message = f"{path} does not state its ordering, and is read as RING"
    if nside > 2 and not nside & (nside - 1):
        sample = np.arange(0, values.size, max(1, values.size // 50_000))
        neighbours = healpix.neighbours(nside, sample)
        known = np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e300, 1e300)
        as_ring, as_nested = (
            np.abs(each[sample] - each[neighbours]).mean()
            for each in (known, healpix.nested_to_ring(known))
        )
        if as_nested < 0.7 * as_ring:
            message += ". THIS IS PROBABLY WRONG: the map is far smoother read as NESTED"
    warn(f"{message}. Set nest to say which it is")
