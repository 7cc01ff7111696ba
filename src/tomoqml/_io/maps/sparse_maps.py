"""HealSparse maps and multi-order coverage maps (MOCs), which may be far too fine to hold as an array."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np

from ..._core.checks import float_array, slices_of
from ..._core.errors import InputError, optional
from ..._core.types import Array
from ..._sphere import pixels
from ..containers.files import format_of, read_text, unpacked
from ..containers.header import Header
from ..containers.parts import Part

# A MOC holds ranges of the NESTED pixels at this nside.
_MOC_NSIDE = 2**29
_MOC_AS_TEXT = {"json": rb'\s*\{\s*"\d+"\s*:\s*\[', "ascii": rb"\s*s?\d+/[\d\s,/-]*$"}


class SparseMap(ABC):
    """One map of such a file. If it `is_region`, it is one in some pixels and zero in all others."""

    name: str
    header: Header
    nside: int
    is_region: bool
    #: Whether it is the main one of its file.
    is_primary = True

    @abstractmethod
    def at(self, longitude: Array, latitude: Array) -> Array:
        """Return its values at some positions in degrees, with NaN where it has none."""

    @abstractmethod
    def means(self, nside: int, of: Callable[[Array], Array] = np.asarray) -> Array:
        """Return the RING map of the means `of` its values in pixels no smaller than its own.

        A pixel with no value counts as zero.
        """

    def resampled(self, nside: int, fill: float | None) -> Array:
        """Return the means of its values at `nside`. With no `fill`, only pixels with a value count."""
        out = self.means(nside)
        if self.is_region or fill == 0:
            return out
        covered = self.means(nside, np.ones_like)
        for part in slices_of(out.size):
            if fill is None:
                out[part] /= np.where(covered[part] > 0, covered[part], np.nan)
            else:
                out[part] += fill * (1 - covered[part])
        return out


class _HealSparse(SparseMap):
    def __init__(self, stored: Any, column: str | None, header: Header) -> None:
        self._stored, self._column = stored, column
        self.name, self.header, self.nside = column or "SPARSE", header, int(stored.nside_sparse)
        self.is_region, self.is_primary = stored.dtype == bool, column in (None, stored.primary)

    def _numbers(self, values: Array) -> Array:
        return float_array(values if self._column is None else values[self._column], self.name)

    def at(self, longitude: Array, latitude: Array) -> Array:
        is_valid = self._stored.get_values_pos(longitude, latitude, valid_mask=True)
        values = self._numbers(self._stored.get_values_pos(longitude, latitude))
        return np.where(is_valid, values, 0 if self.is_region else np.nan)

    def means(self, nside: int, of: Callable[[Array], Array] = np.asarray) -> Array:
        stored, out = self._stored, np.zeros(12 * nside**2)
        # A region's bits can be counted, a byte or more at a time, with no list of its billions of pixels.
        if self.is_region and 4 * (counted := max(nside, stored.nside_coverage)) <= self.nside:
            stored = stored.fracdet_map(counted)
        children = (stored.nside_sparse // nside) ** 2
        for nested in stored.iter_valid_pixels_by_covpix():
            values = self._numbers(stored.get_values_pix(nested))
            is_known = ~np.isnan(values)
            values = values * of(np.ones(1)) if self.is_region else of(values[is_known])
            places = pixels.ring_numbers(nside, nested[is_known] // children)
            np.add.at(out, places, values / children)
        return out


class _Moc(SparseMap):
    def __init__(self, moc: Any, header: Header) -> None:
        self.name, self.header, self.is_region = "MOC", header, True
        self.nside, self._moc = 2 ** int(moc.max_order), moc

    def at(self, longitude: Array, latitude: Array) -> Array:
        from astropy.coordinates import Latitude, Longitude

        inside = self._moc.contains_lonlat(Longitude(longitude, "deg"), Latitude(latitude, "deg"))
        return np.asarray(inside, float)

    def means(self, nside: int, of: Callable[[Array], Array] = np.asarray) -> Array:
        starts, stops = np.vstack([[0, 0], self._moc.to_depth29_ranges.astype(np.int64)]).T
        totals, size = np.cumsum(stops - starts), (_MOC_NSIDE // nside) ** 2
        out = np.empty(12 * nside**2)
        for part in slices_of(out.size):
            edges = size * np.arange(part.start, min(part.stop, out.size) + 1)
            last = np.searchsorted(starts, edges, side="right") - 1
            covered_before = totals[last] - np.maximum(stops[last] - edges, 0)
            pixels.place_nested(out, part.start, np.diff(covered_before) / size * of(np.ones(1)))
        return out


def sparse_maps_in(file: Path, parts: list[Part]) -> list[SparseMap]:
    """Return the maps of a FITS file if it is HealSparse or a MOC, and else none."""
    for part in parts:
        header, names = part.header, [each.name.upper() for each in part.columns]
        if header.word("PIXTYPE") == "HEALSPARSE":
            return _healsparse_maps(file, parts[-1].header)
        # A multi-order map has the same ordering, and columns of values beside it.
        if header.word("ORDERING") in ("NUNIQ", "RANGE") and len(names) == 1:
            if header.word("MOCDIM") not in ("", "SPACE"):
                raise InputError(f"{file} is a MOC of more than the sky: save its spatial part")
            with unpacked(file) as stream, TemporaryDirectory() as folder:
                plain = Path(
                    folder, "moc.fits"
                )  # mocpy takes only the path of a file that is not packed
                plain.write_bytes(stream.read())
                moc = optional("mocpy", "moc").MOC.load(plain)
            return [_Moc(moc, header if header.frame else header.with_cards(COORDSYS="C"))]
    return []


def other_sparse_maps(path: Path) -> list[SparseMap]:
    """Do the same for HealSparse as Parquet or HDF5, and for a MOC as text."""
    found = "folder" if path.is_dir() else format_of(path)
    if found == "folder" and not (path / "_coverage.parquet").exists():
        raise InputError(f"{path} is a folder: name a file")
    if found == "folder" or (found == "HDF5" and _is_healsparse(path)):
        return _healsparse_maps(path, Header(path, {}))
    with unpacked(path) as stream:
        start = stream.read(400).removeprefix(b"\xef\xbb\xbf")
    for form in (form for form, pattern in _MOC_AS_TEXT.items() if re.match(pattern, start)):
        moc = optional("mocpy", "moc").MOC.from_string(read_text(path, "a MOC"), format=form)
        return [_Moc(moc, Header(path, {"COORDSYS": "C"}))]
    return []


def _is_healsparse(path: Path) -> bool:
    with unpacked(path) as stream, h5py.File(stream) as file:
        return "map/cov_index_map" in file


def _healsparse_maps(path: Path, header: Header) -> list[SparseMap]:
    stored = optional("healsparse", "healsparse").HealSparseMap.read(str(path))
    if stored.is_wide_mask_map:
        raise InputError(
            f"{path} is a wide mask of bit flags, and does not say which of them mean observed: "
            "save a boolean HealSparse map of the observed pixels"
        )
    return [_HealSparse(stored, column, header) for column in stored.dtype.names or [None]]
