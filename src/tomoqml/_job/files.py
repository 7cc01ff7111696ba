"""The files of a job, each read with its field's settings, and all checked to share a frame."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.types import Array
from .._io.catalogs.binning import Counts, counts_of
from .._io.catalogs.choice import ObjectChoice
from .._io.catalogs.reading import Sample
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.maps.healpix_maps import MapFile, open_maps
from .._io.maps.map_layouts import StoredMap
from .._io.maps.matrices import Axis, in_our_convention, read_matrix
from .._io.spectra.ell_functions import EllFunction, checked_values
from .._model.footprint import Footprint
from .columns import data_columns, variance_columns
from .entries import Folder
from .schema import Catalog, File

log = logging.getLogger("tomoqml")
# Maps that many fields may share are kept, while they are this few and none has more bytes than this.
_MOST_KEPT, _LARGEST_KEPT = 8, 2**29


class ReadMaps(NamedTuple):
    """Holds one map, or a stack of them, after its `scale`."""

    values: Array
    unit: str | None
    #: The size of the unit, if it is a temperature. It is known after a scale such as 1e6 too.
    kelvin: float | None


class Side(NamedTuple):
    """Holds what a file of noise needs to know of a field."""

    spin: int
    nest: bool | None
    #: The size of its unit, if that is known to be a temperature.
    kelvin: float | None
    #: That of its map.
    nside: int
    #: Its observed pixels at the resolution of the analysis, once those are known.
    footprint: Footprint | None = None


class JobFiles:
    """Reads maps, catalogues and matrices, within a `cap` on memory."""

    def __init__(self, folder: Folder, cap: int | None) -> None:
        self.folder, self._cap = folder, cap
        self._frame: tuple[str, Path] | None = None
        self._catalog: tuple[Catalog, int, Counts] | None = None
        self._kept: dict[str, ReadMaps] = {}
        self._has_nested_maps = False

    @property
    def frame(self) -> str | None:
        """These are the coordinates that the files state, if any does."""
        return self._frame and self._frame[0]

    def _note_frames(self, frames: Iterable[str | None], path: Path) -> None:
        for frame in filter(None, frames):
            self._frame = self._frame or (frame, path)
            if self._frame[0] != frame:
                raise InputError(
                    f"{self._frame[1]} is in {self._frame[0]} coordinates, but {path} is in {frame} "
                    "ones: rotate one of them"
                )

    def _read(
        self,
        source: File,
        nest: bool | None,
        choose: Callable[[MapFile], tuple[list[StoredMap], Sequence[str] | None]],
        keep_as: str | None,
    ) -> ReadMaps:
        """Return the maps that `choose` picks, in the roles that it gives them."""
        path, key = self.folder.path(source.file), repr((source, nest, keep_as))
        if key in self._kept:
            return self._kept[key]
        nest = nest if source.nest is None else source.nest
        with open_maps(path) as file:
            chosen, roles = choose(file)
            values, headers, unit, _ = file.read(chosen, nest, roles, self._cap)
            self._note_frames([header.frame for header in headers], path)
        if source.nest is not None and any(each.nested == (not nest) for each in headers):
            warn(f"{path} states its ordering, so its nest = {str(nest).lower()} is ignored")
        self._has_nested_maps |= any(each.nested for each in headers)
        values *= source.scale
        maps = ReadMaps(
            values[0] if len(values) == 1 else values,
            unit if source.scale == 1 else None,
            kelvin_after(kelvin_in(unit), source.scale),
        )
        if keep_as and len(self._kept) < _MOST_KEPT and values.nbytes <= _LARGEST_KEPT:
            self._kept[key] = maps
        return maps

    def maps(self, source: File, nest: bool | None, spin: int = 0, keep: bool = True) -> ReadMaps:
        """Return one map, or (Q, U) for spin 2."""
        return self._read(
            source,
            nest,
            lambda file: data_columns(file, source, spin),
            f"spin {spin}" if keep else None,
        )

    def variance(self, source: File, a: Side, b: Side) -> Array:
        """Return the covariance of two fields' pixels: a map, or maps of QQ, UU and QU."""
        nest = _shared_nest(source, a, b)
        read = self._read(
            source, nest, lambda file: variance_columns(file, source, a.spin), f"variance {a.spin}"
        )
        factor = unit_factor(source, read.unit, a, b)
        return read.values if factor == 1 else factor * read.values

    def covariance(self, source: File, a: Side, b: Side) -> Array:
        """Return the dense covariance of two fields' pixels, in RING order."""
        path = self.folder.path(source.file)
        if isinstance(source.column, list):
            raise InputError(
                f"dense noise is one matrix of {source.file}, not {listing(source.column)}"
            )
        stored = read_matrix(path, source.column, self._cap)
        self._note_frames([stored.header.frame], path)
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
        matrix *= source.scale * unit_factor(source, stored.unit, a, b)
        for axis, footprint in enumerate((a.footprint, b.footprint)):
            # A matrix of the whole sky could otherwise pass for one of the fine pixels.
            if footprint and footprint.means and matrix.shape[axis] > footprint.size:
                matrix = matrix.compress(np.tile(footprint.mask, footprint.ncomp), axis=axis)
        return matrix

    def function_values(self, source: File, function: EllFunction, lmin: int) -> Array:
        """Return a beam or a noise spectrum from ell 0, if its table covers bands that start at `lmin`."""
        path = self.folder.path(source.file)
        if function.first > max(lmin, 2):
            raise InputError(
                f"{path} starts at ell {function.first}, but the bands at {lmin}: extend the "
                "table, or raise lmin"
            )
        return source.scale * checked_values(path, function)

    def counts(self, catalog: Catalog, nside: int) -> Counts:
        """Return all bins of a catalogue."""
        if self._catalog is None or self._catalog[:2] != (catalog, nside):
            path = self.folder.path(catalog.file)
            choice = ObjectChoice((), catalog.redshift, catalog.edges, None, None)
            sample = Sample(path, catalog.lon, catalog.lat, catalog.weight, choice, catalog.unit)
            self._note_frames([sample.stated_frame()], path)
            counts = counts_of(sample, nside, True, self._cap)
            self._catalog = catalog, nside, counts
        return self._catalog[2]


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


def unit_factor(source: File, unit: str | None, a: Side, b: Side) -> float:
    """Return the factor from a squared `unit` of temperature to that of the fields, for noise with no `scale`."""
    of_noise, first, second = kelvin_in(unit, squared=True), a.kelvin, b.kelvin
    if "scale" in source.model_fields_set or not (of_noise and first and second):
        return 1.0
    factor = of_noise / first * of_noise / second
    if not np.isclose(factor, 1):
        log.info(f"{source.file} is converted from {unit} to the unit of its field")
    return factor
