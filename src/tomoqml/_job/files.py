"""The maps of a job, each read with its field's settings and brought into the job's frame.

It also finds the first multipole that all of the job's files describe.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.frames import Rotation, frame_named, frame_of, rotation_to
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.maps.map_layouts import StoredMap
from .._io.maps.read_map import MapFile, Resolution, open_maps
from .._io.spectra.ell_functions import EllFunction, checked_values
from .._model.degrade import resampled
from .._model.field import Field, footprint_of
from .._model.footprint import Footprint
from .._model.rotation import rotated
from .columns import data_columns
from .entries import Folder
from .schema import FieldKeys, File, ObjectKeys

# Maps that many fields may share are kept, while they are this few and none has more bytes than this.
_MOST_KEPT, _LARGEST_KEPT = 8, 2**29
# Between the frames of one field, maps move on pixels that are this many times finer, up to this nside.
_FINER, _FINEST = 8, 512


class LowMultipoles:
    """Finds the first multipole that all of a job's files hold. Those below it are deprojected.

    Args:
        lmin: The first multipole of the bands.
        deproject_below: The job's own, if it has one.
    """

    def __init__(self, lmin: int, deproject_below: int | None) -> None:
        self._lmin, self._stated = lmin, deproject_below
        self._first, self._file = 2, ""

    def note(self, file: str, first: int, usual: int = 2) -> None:
        """Take note that a `file` starts at ell `first`. Nothing is missing if that is its `usual` start."""
        if first > max(self._lmin, usual):
            raise InputError(
                f"{file} starts at ell {first}, but the bands at {self._lmin}: start them at "
                f"{first} or above, or give a file that starts lower"
            )
        if self._stated is not None and first > max(self._stated, 2):
            raise InputError(
                f"{file} starts at ell {first}, but deproject_below = {self._stated} keeps lower "
                f"multipoles: raise that to {first}, leave it out, or give a file that starts lower"
            )
        if first > self._first:
            self._first, self._file = first, file

    def apply(self, fields: Iterable[Field]) -> None:
        """Have the estimator deproject what some file lacks, and say so."""
        if self._first == 2 or self._stated is not None:
            return
        for field in fields:
            footprint_of(field).first_known = self._first
        warn(
            f"{self._file} starts at ell {self._first}, so lower multipoles are deprojected. On a "
            "small part of the sky, that widens the errors of the first bands: a file that starts "
            "at ell 2 would avoid it"
        )


class ReadMaps(NamedTuple):
    """One map as it was read, or a stack of them, multiplied by its `scale`."""

    values: Array
    unit: str | None
    #: The size of the unit, if it is a temperature. It is known after a scale such as 1e6 too.
    kelvin: float | None
    #: What takes it to the job's frame, or has taken it there.
    rotation: Rotation | None = None
    #: The multipoles that it holds, if it was made from a_lm.
    multipoles: range | None = None


class Side(NamedTuple):
    """What is needed of a field to read noise for it. The noise between two fields has two sides."""

    spin: int
    nest: bool | None
    frame: str | None
    #: The size of its unit, if that is known to be a temperature.
    kelvin: float | None
    #: The nside of its map.
    nside: int
    #: Its observed pixels at the resolution of the analysis, once those are known.
    footprint: Footprint | None = None
    #: The unit of its map, as the file has it.
    unit: str | None = None


class JobFiles:
    """Reads maps within a `cap` on memory, and rotates them if the job asks for a frame."""

    def __init__(
        self, folder: Folder, cap: int | None, rotate_to: str | None, low: LowMultipoles
    ) -> None:
        self.low = low
        self.folder, self.cap, self.rotate_to = folder, cap, frame_named(rotate_to)
        self._frame: tuple[str, Path] | None = None
        self._kept: dict[str, ReadMaps] = {}
        #: Whether any map so far was in NESTED order.
        self.has_nested_maps = False

    @property
    def frame(self) -> str | None:
        """The frame of the job, if it or any of its files states them."""
        return self.rotate_to or (self._frame and self._frame[0])

    def rotation(
        self, source: File | ObjectKeys, stated: str | None, of_field: str | None
    ) -> Rotation | None:
        """Return what takes a file to the job's frame, given the frame that it `stated` and its field's."""
        path = self.folder.path(source.names[0] if isinstance(source, ObjectKeys) else source.file)
        frame = frame_of(path, stated, source.frame or (None if stated else of_field))
        if frame is not None and self.rotate_to is None:
            self._frame = self._frame or (frame, path)
            if self._frame[0] != frame:
                raise InputError(
                    f"{self._frame[1]} is in {self._frame[0]} coordinates, but {path} is in {frame} "
                    'ones: rotate one of them, as with rotate_to = "galactic" at the top of the job'
                )
        return rotation_to(path, frame, self.rotate_to)

    def unrotated(
        self,
        source: File,
        like: FieldKeys | Side,
        choose: Callable[[MapFile], tuple[list[StoredMap], Sequence[str] | None]],
        sparse: Resolution,
    ) -> ReadMaps:
        """Return the maps that `choose` picks, in the roles that it gives them, and in their own frame.

        A sparse map is read no finer than `sparse` says, unless its own keys say otherwise.
        """
        path = self.folder.path(source.file)
        nest = like.nest if source.nest is None else source.nest
        with open_maps(path, source.nside) as file:
            chosen, roles = choose(file)
            nside, stored = source.nside, chosen[0].sparse
            if nside is None and stored and sparse.nside and stored.nside > sparse.nside:
                nside = sparse.nside
            resolution = Resolution(nside, sparse.fill if source.fill is None else source.fill)
            values, headers, unit, multipoles = file.read(chosen, nest, roles, self.cap, resolution)
            rotations = [self.rotation(source, header.frame, like.frame) for header in headers]
        if source.nest is not None and any(each.nested == (not nest) for each in headers):
            warn(f"{path} states its ordering, so its nest = {str(nest).lower()} is ignored")
        self.has_nested_maps |= any(each.nested for each in headers)
        values *= source.scale
        return ReadMaps(
            values[0] if len(values) == 1 else values,
            unit if source.scale == 1 else None,
            kelvin_after(kelvin_in(unit), source.scale),
            rotations[0],
            multipoles,
        )

    def remembered(self, key: object, read: Callable[[], ReadMaps]) -> ReadMaps:
        """Return what `read` gives, or gave before under the same `key`."""
        maps = self._kept.get(repr(key)) or read()
        if len(self._kept) < _MOST_KEPT and maps.values.nbytes <= _LARGEST_KEPT:
            self._kept[repr(key)] = maps
        return maps

    def in_frame(self, maps: ReadMaps, spin: int, what: str, nside: int | None) -> ReadMaps:
        """Rotate maps that need it. That is done at their field's `nside`, so that all move alike."""
        if maps.rotation is None:
            return maps
        values = maps.values if nside is None else resampled(maps.values, nside, what, spin)
        return maps._replace(values=rotated(values, maps.rotation, spin, what, self.cap))

    def beside(
        self, maps: ReadMaps, spin: int, what: str, nside: int, own: Rotation | None
    ) -> Array:
        """Bring unrotated maps to the job's frame, beside a field's map at `nside` that took its `own` rotation.

        Those from another frame than that map's are first averaged over its pixels, and then move with them.
        """
        if maps.rotation == own:
            return self.in_frame(maps, spin, what, nside).values
        start, end = (each.start if each else str(self.rotate_to) for each in (maps.rotation, own))
        fine = nside_between_frames(nside)
        given = healpix.nside_of(maps.values.shape[-1], what)
        fine = fine if given % fine == 0 else math.lcm(fine, given)
        there = self.in_frame(maps._replace(rotation=Rotation(start, end)), spin, what, fine)
        return rotated(resampled(there.values, nside, what, spin), own, spin, what, self.cap)

    def template(self, source: File, keys: FieldKeys, nside: int, own: Rotation | None) -> Array:
        """Return a template in the job's frame, for a field whose map at `nside` took its `own` rotation."""

        def read() -> ReadMaps:
            choose = partial(data_columns, source=source, spin=keys.spin)
            maps = self.unrotated(source, keys, choose, Resolution(nside))
            return maps._replace(values=self.beside(maps, keys.spin, source.file, nside, own))

        return self.remembered((source, keys.nest, keys.frame, keys.spin, nside, own), read).values

    def maps(
        self,
        source: File,
        like: FieldKeys | Side,
        spin: int = 0,
        nside: int | None = None,
        keep: bool = True,
    ) -> ReadMaps:
        """Return one map, or (Q, U) for spin 2. It is to serve a field whose own map is at `nside`."""

        def read() -> ReadMaps:
            maps = self.unrotated(
                source, like, lambda file: data_columns(file, source, spin), Resolution(nside)
            )
            return self.in_frame(maps, spin, source.file, nside)

        return (
            self.remembered((source, like.nest, like.frame, spin, nside), read) if keep else read()
        )

    def function_values(self, source: File, function: EllFunction) -> Array:
        """Return a beam or a noise spectrum from ell 0, and take note of where its table starts."""
        self.low.note(source.file, function.first)
        return source.scale * checked_values(function)


def nside_between_frames(nside: int) -> int:
    """Return the nside at which a map goes to the frame of its field's own map, which is at `nside`."""
    return nside * min(_FINER, max(1, _FINEST // nside))
