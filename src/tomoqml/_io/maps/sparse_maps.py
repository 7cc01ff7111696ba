"""HealSparse maps and multi-order coverage maps (MOCs), which may be far too fine to hold as an array."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np

from ..._core.checks import UNSEEN, float_array, slices_of
from ..._core.errors import InputError, listing, optional
from ..._core.types import Array
from ..._geometry import healpix
from ..containers.files import format_of, opened_text, read_text, unpacked
from ..containers.header import Header
from ..containers.parts import Part

# A MOC holds ranges of the NESTED pixels at this nside.
_MOC_NSIDE = 2**29
# The start of a MOC as JSON or as ASCII, in which s marks cells of the sky and t those of time.
_MOC_AS_TEXT = r'[\s\[]*\{\s*("[st]"\s*:\s*\{\s*)?"\d+"\s*:\s*\[|[\sst]*\d+/[\d\s,/st-]*$'
_NOT_ONLY_SKY = "is a MOC of more than the sky: save its spatial part"


class SparseMap(ABC):
    """A map that is evaluated at points, or averaged in larger pixels, without being expanded.

    If it `is_region`, it is a footprint: one inside, and zero in all other pixels.
    """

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
        """Return the RING map of the mean of `of(value)` in each pixel at `nside`.

        That is at most its own nside. A subpixel with no value counts as zero.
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
        return np.where(is_valid | self.is_region, values, np.nan)

    def means(self, nside: int, of: Callable[[Array], Array] = np.asarray) -> Array:
        stored, out = self._stored, np.zeros(12 * nside**2)
        # A region's bits can be counted, a byte or more at a time, with no list of its billions of pixels.
        if self.is_region and 4 * (counted := max(nside, stored.nside_coverage)) <= self.nside:
            stored = stored.fracdet_map(counted)
        children = (stored.nside_sparse // nside) ** 2
        for nested in stored.iter_valid_pixels_by_covpix():
            values = self._numbers(stored.get_values_pix(nested))
            is_known = ~np.isnan(values)
            values = np.abs(values - stored.sentinel) if self.is_region else of(values[is_known])
            places = healpix.ring_numbers(nside, nested[is_known] // children)
            np.add.at(out, places, values / children)
        if self.is_region:  # So far, this is the share that differs from the sentinel.
            out -= self._stored.sentinel
            np.multiply(np.abs(out, out=out), of(np.ones(1)), out=out)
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
            healpix.place_nested(out, part.start, np.diff(covered_before) / size * of(np.ones(1)))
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
                raise InputError(f"{file} {_NOT_ONLY_SKY}")
            with unpacked(file) as stream, TemporaryDirectory() as folder:
                plain = Path(folder, "moc.fits")  # mocpy takes only the path of an unpacked file
                plain.write_bytes(stream.read())
                moc = optional("mocpy", "moc").MOC.load(plain)
            return [_Moc(moc, header if header.frame else header.with_cards(COORDSYS="C"))]
    return []


def other_sparse_maps(path: Path) -> list[SparseMap]:
    """Return the maps of HealSparse as Parquet or HDF5, or of a MOC as text, and else none."""
    found = "folder" if path.is_dir() else format_of(path)
    if found == "folder" and not (path / "_coverage.parquet").exists():
        raise InputError(f"{path} is a folder: name a file")
    group = _healsparse_group(path) if found == "HDF5" else None
    if found == "folder" or group:
        return _healsparse_maps(path, None, group or "map")
    with opened_text(path) as text:
        start = text.read(400)
    if found == "text" and re.match(_MOC_AS_TEXT, start):
        return [_Moc(_moc_in_text(path), Header(path, {"COORDSYS": "C"}))]
    return []


def _moc_in_text(path: Path) -> Any:
    """Read a MOC with mocpy, which takes no prefix, commas or overlaps, and checks few of its cells."""
    text, kind = read_text(path, "a MOC"), optional("mocpy", "moc").MOC
    if re.search(r'\bt|\b([3-9]\d|\d{3,})(/|"\s*:)', text):  # only time has orders above 29
        raise InputError(f"{path} {_NOT_ONLY_SKY}")
    if "{" in text:
        cells = json.loads(text)
        text = " ".join(f"{order}/{str(x)[1:-1]}" for order, x in cells.get("s", cells).items())
    orders = re.split(r"\s(?=\d+/)", text.replace(",", " ").strip().removeprefix("s").strip())
    mocs = [kind.from_string(each) for each in orders]
    ranges = np.vstack([each.to_depth29_ranges for each in mocs])
    if np.any((ranges[:, 0] >= ranges[:, 1]) | (ranges[:, 1] > 12 * _MOC_NSIDE**2)):
        raise InputError(f"{path} has a falling range, or a cell that its order lacks: correct it")
    return kind.from_depth29_ranges(max(each.max_order for each in mocs), ranges)


def _healsparse_group(path: Path) -> str | None:
    """Return the group of an HDF5 file that holds a HealSparse map, if any does."""
    with unpacked(path) as stream, h5py.File(stream) as file:
        groups = list[str]()
        file.visit(
            lambda x: groups.append(x.rpartition("/")[0]) if x.endswith("/cov_index_map") else None
        )
    if len(groups) > 1 and "map" not in groups:
        raise InputError(f"{path} holds the HealSparse maps {listing(groups)}: save one alone")
    return "map" if "map" in groups else next(iter(groups), None)


def _healsparse_maps(path: Path, header: Header | None, group: str = "map") -> list[SparseMap]:
    """Return a map for each column, given the `header` if the file is FITS, or the `group` of HDF5."""
    healsparse = optional("healsparse", "healsparse")
    if header and (header.word("PRIMARY") or header.number("BZERO")):
        stored = _decoded(path, healsparse)
    elif path.is_dir():
        folders = sorted(each.name for each in path.glob("iopix=*"))
        if folders != sorted(folders, key=len):  # healsparse takes iopix=1000 before iopix=101
            raise InputError(f"healsparse misplaces the pixels of {path}: write it with nside_io=8")
        stored, cards = healsparse.HealSparseMap.read(str(path), header=True)
        header = Header(path, cards)
    else:
        stored = healsparse.HealSparseMap.read(str(path), hdf5_group=group)
    if stored.is_wide_mask_map:
        raise InputError(
            f"{path} is a wide mask of bit flags, and does not say which of them mean observed: "
            "save a boolean HealSparse map of the observed pixels"
        )
    header = header or Header(path, stored.metadata or {})
    return [_HealSparse(stored, column, header) for column in stored.dtype.names or [None]]


def _decoded(path: Path, healsparse: Any) -> Any:
    """Read a FITS map whose booleans, or integers with an offset, healsparse would leave as they are stored."""
    from astropy.io import fits
    from astropy.table import Table

    with unpacked(path) as stream, fits.open(stream) as hdus:
        cards, values = hdus["SPARSE"].header, hdus["SPARSE"].data
        primary = cards.get("PRIMARY")
        values = Table(values, copy=False).as_array() if primary else values.ravel()
        coverage = healsparse.HealSparseCoverage(np.array(hdus["COV"].data), cards["NSIDE"])
    if values.dtype == float:  # as from rustfits, which is one short in the offset of uint64
        raise InputError(f"the BZERO of {path} fits no type of integer: save the map as int64")
    sentinel = (values[primary] if primary else values).dtype.type(cards.get("SENTINEL", UNSEEN))
    return healsparse.HealSparseMap(
        coverage, None, values, cards["NSIDE"], primary=primary, sentinel=sentinel
    )
