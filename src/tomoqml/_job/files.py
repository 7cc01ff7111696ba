"""The files of a job, each read with its field's settings, and all brought into one frame."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.frames import Rotation, frame_named, frame_of, rotation_to
from .._io.containers.units import kelvin_after, kelvin_in, temperature_power
from .._io.maps.map_layouts import StoredMap
from .._io.maps.matrices import Axis, in_our_convention, read_matrix
from .._io.maps.read_map import MapFile, Resolution, open_maps
from .._io.spectra.ell_functions import EllFunction, checked_values
from .._model.degrade import resampled
from .._model.field import Field, footprint_of
from .._model.footprint import Footprint
from .._model.local_noise import ENTRIES, covariance_of_weights, variances_of_weights
from .._model.rotation import VARIANCES, rotated
from .columns import data_columns, noise_columns
from .entries import Folder
from .schema import FieldKeys, File, NoiseFile, ObjectKeys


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


log = logging.getLogger("tomoqml")
# Maps that many fields may share are kept, while they are this few and none has more bytes than this.
_MOST_KEPT, _LARGEST_KEPT = 8, 2**29
# Between the frames of one field, maps move on pixels that are this many times finer, up to this nside.
_FINER, _FINEST = 8, 512


class ReadMaps(NamedTuple):
    """Holds one map, or a stack of them, after its `scale`."""

    values: Array
    unit: str | None
    #: The size of the unit, if it is a temperature. It is known after a scale such as 1e6 too.
    kelvin: float | None
    #: What takes it to the job's frame, or has taken it there.
    rotation: Rotation | None = None
    #: The multipoles that it holds, if it was made from a_lm.
    multipoles: range | None = None


class Side(NamedTuple):
    """Holds what a file of noise needs to know of a field."""

    spin: int
    nest: bool | None
    frame: str | None
    #: The size of its unit, if that is known to be a temperature.
    kelvin: float | None
    #: That of its map.
    nside: int
    #: Its observed pixels at the resolution of the analysis, once those are known.
    footprint: Footprint | None = None
    #: That of its map, as the file has it.
    unit: str | None = None


class JobFiles:
    """Reads maps and matrices within a `cap` on memory, and rotates them if the job asks for a frame."""

    def __init__(
        self, folder: Folder, cap: int | None, rotate_to: str | None, low: LowMultipoles
    ) -> None:
        self.low = low
        self.folder, self.cap, self.rotate_to = folder, cap, frame_named(rotate_to)
        self._frame: tuple[str, Path] | None = None
        self._kept: dict[str, ReadMaps] = {}
        self._has_nested_maps = False

    @property
    def frame(self) -> str | None:
        """These are the coordinates of the job, if it or any of its files states them."""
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
        self._has_nested_maps |= any(each.nested for each in headers)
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
        """Return a template `beside` a field's map."""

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

    def variance(self, source: NoiseFile, a: Side, b: Side) -> Array:
        """Return the covariance of two fields' pixels: a map, or maps of QQ, UU and any QU."""
        like, entries = a._replace(nest=_shared_nest(source, a, b)), list[str]()

        def choose(file: MapFile) -> tuple[list[StoredMap], None]:
            chosen = noise_columns(self.folder.path(source.file), file, source, a.spin, a.unit)
            entries.extend(each.stokes.letters for each in chosen)
            return chosen, None

        def read() -> ReadMaps:
            maps = self.unrotated(source, like, choose, Resolution())
            values = np.atleast_2d(maps.values)
            if source.stated_kind == "deviation":
                values *= np.abs(values)  # a negative one is then refused as a variance
            elif source.stated_kind == "inverse":
                has_both = a.spin and {*ENTRIES[2]} <= {*entries}
                values = variances_of_weights(
                    values, entries, ENTRIES[3] if has_both else entries[:1]
                )
            maps = maps._replace(values=values[0] if len(values) == 1 else values)
            return self.in_frame(maps, VARIANCES if len(values) > 1 else 0, source.file, None)

        if source.nside is not None:
            raise InputError(
                f"the variance in {source.file} cannot be brought to another nside: leave that out, "
                "and save it at the map's"
            )
        maps = self.remembered((source, like.nest, like.frame, "variance", a.spin, a.unit), read)
        factor = _noise_factor(source, maps.unit, a, b)
        return maps.values if factor == 1 else factor * maps.values

    def covariance(self, source: NoiseFile, a: Side, b: Side) -> tuple[Array, list[Array]]:
        """Return the dense covariance of two fields' RING pixels, and maps of any modes of infinite noise."""
        path, kind = self.folder.path(source.file), source.stated_kind
        if kind == "deviation":
            raise InputError(
                f"the deviations in {path} are no dense noise: give them as pixel_noise"
            )
        if isinstance(source.column, list):
            raise InputError(
                f"dense noise is one matrix of {source.file}, not {listing(source.column)}"
            )
        stored = read_matrix(path, source.column, self.cap, kind)
        if self.rotation(source, stored.header.frame, a.frame):
            raise InputError(
                f"the dense noise in {path} cannot be rotated: rotate the job to its frame"
            )
        nested = (
            _shared_nest(source, a, b) if stored.header.nested is None else stored.header.nested
        )
        if nested is None and self._has_nested_maps:
            warn(
                f"{path} does not state its ordering, and is read as RING, though maps of this job "
                "are NESTED. Set nest to say which it is"
            )
        axes = [
            _axis(path, side, size) for side, size in zip((a, b), stored.values.shape, strict=True)
        ]
        matrix = in_our_convention(stored, axes, bool(nested))
        modes: list[Array] = []
        scale = source.scale
        if kind == "inverse":
            if scale <= 0:
                raise InputError(f"the scale of the inverse in {path} must be above zero")
            matrix, modes = _inverted(path, matrix, axes[0], a)
            scale = 1 / scale
        matrix *= scale * _noise_factor(source, stored.unit, a, b)
        for axis, footprint in enumerate((a.footprint, b.footprint)):
            # A matrix of the whole sky could otherwise pass for one of the fine pixels.
            if footprint and footprint.means and matrix.shape[axis] > footprint.size:
                matrix = matrix.compress(np.tile(footprint.mask, footprint.ncomp), axis=axis)
        return matrix, modes

    def function_values(self, source: File, function: EllFunction) -> Array:
        """Return a beam or a noise spectrum from ell 0, and take note of where its table starts."""
        self.low.note(source.file, function.first)
        return source.scale * checked_values(function)


def nside_between_frames(nside: int) -> int:
    """Return the nside at which a map goes to the frame of its field's own map, which is at `nside`."""
    return nside * min(_FINER, max(1, _FINEST // nside))


def _shared_nest(source: File, a: Side, b: Side) -> bool | None:
    """Return the ordering that the job gives a file of two fields."""
    given = {side.nest for side in (a, b)} - {None} if source.nest is None else {source.nest}
    if len(given) > 1:
        raise InputError(
            f"the two fields of {source.file} differ in nest: give the file a nest of its own"
        )
    return given.pop() if given else None


def _axis(path: Path, side: Side, size: int) -> Axis:
    """Return what an axis of some size runs over, in the matrix of a file."""
    footprint, maps = side.footprint, "QU" if side.spin else "I"
    assert footprint is not None
    for mask in (footprint.mask, np.ones_like(footprint.mask)):
        if mask.sum() * len(maps) == size:
            return Axis(mask, maps)
    raise InputError(
        f"the dense noise in {path} has an axis of {size}, but at nside {footprint.nside} field "
        f"{footprint.name!r} has {footprint.mask.size * len(maps)} values on the whole sky and "
        f"{footprint.size} within its mask: use one of those sizes"
    )


def _inverted(path: Path, weights: Array, axis: Axis, side: Side) -> tuple[Array, list[Array]]:
    """Return the covariance of a field's dense `weights`, and maps of the modes that have none."""
    assert side.footprint is not None
    covariance, modes = covariance_of_weights(weights, str(path))
    name, shape = side.footprint.name, (len(axis.maps), -1)
    is_blank = np.isnan(covariance.diagonal()).reshape(shape).any(axis=0)
    if count := np.count_nonzero(is_blank & side.footprint.mask[axis.mask]):
        raise InputError(
            f"{path} gives no weight to {count} observed pixels of field {name!r}, whose noise is "
            "thus infinite: give the field a mask that leaves them out"
        )
    maps = np.zeros((len(modes), len(axis.maps), axis.mask.size))
    for out, mode in zip(maps, modes, strict=True):
        out[:, axis.mask] = mode.reshape(shape)
    if len(modes):
        log.warning(f"field {name!r}: deprojected {len(modes)} modes that have no weight in {path}")
    return covariance, list(maps if side.spin else maps[:, 0])


def _noise_factor(source: NoiseFile, unit: str | None, a: Side, b: Side) -> float:
    """Return the factor that takes the covariance from a file in some `unit` to that of the fields."""
    size, power = temperature_power(unit) or (None, None)
    is_per_area = re.search(r"K\S*[ .*-](a(rc)?min|sr$)", unit or "")
    if is_per_area and source.sigma_0 is None and "scale" not in source.model_fields_set:
        side = 60 * math.degrees(math.sqrt(healpix.pixel_area(a.nside)))
        raise InputError(
            f"{source.file} is in {unit}, so it is not the noise of one pixel: give it the scale that "
            f"makes it so, in its field's unit. A pixel is {side:.5g} arcmin wide"
        )
    if source.sigma_0 is not None:
        if power == -2:
            raise InputError(
                f'{source.file} is in {unit}, so it holds its sigma_0 already: give kind = "inverse" '
                "in its place"
            )
        return source.sigma_0**2
    if "scale" in source.model_fields_set or not (size and a.kelvin and b.kelvin):
        return 1.0
    expected = {"inverse": -2, "deviation": 1}.get(str(source.kind), 2)
    if power != expected and not np.allclose([a.kelvin, b.kelvin], size, atol=0):
        raise InputError(
            f"the unit {unit} of {source.file} does not suit its kind, and cannot be converted to "
            "that of its field: give the file a scale"
        )
    return _converted(source, unit, size / a.kelvin * size / b.kelvin)


def unit_factor(source: File, unit: str | None, a: Side, b: Side) -> float:
    """Return the factor from a squared `unit` of temperature to that of the fields, for noise with no `scale`."""
    of_noise, first, second = kelvin_in(unit, squared=True), a.kelvin, b.kelvin
    if "scale" in source.model_fields_set or not (of_noise and first and second):
        return 1.0
    return _converted(source, unit, of_noise / first * of_noise / second)


def _converted(source: File, unit: str | None, factor: float) -> float:
    if not np.isclose(factor, 1):
        log.info(f"{source.file} is converted from {unit} to the unit of its field")
    return factor
