"""How maps are laid out in a table or an array.

`maps_in` lists the maps of one part of a file, without reading them. There are three layouts:

- Pixels in order, as HEALPix's implicit indexing has them: a column, or one axis of an array.
- A cut sky, with a column of pixel numbers: HEALPix's explicit indexing.
- Harmonic coefficients a_lm, from which `synthesised` makes maps.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array
from ..._geometry.healpix import is_map_size
from ..._geometry.ring_grid import synthesis
from ..._runtime.machine import require_memory
from ..._runtime.threads import thread_count
from ..containers.header import Header
from ..containers.parts import Column, Part, array_column, floats, is_pandas_index
from .sparse_maps import SparseMap
from .stokes import Stokes, stokes_of

# Names of a column of pixel numbers, which may add the ordering and the nside.
_PIXEL_COLUMN = re.compile(
    r"(HEALPIX|(HPX?|H|I)?_?PIX(EL)?S?|HPX|HP(?=_?\d)|IP(?=RING|NEST))(_?(ID|IDX|INDEX|NUM|NO))?"
    r"(_?(?P<ordering>RING|NEST)(ED)?|_?(?P<nside>\d+))*"
)
# Names of columns that say which row or where it is, and so are no file's default map.
_ROW_NUMBER = re.compile(r"Unnamed: 0|index|idx|id|row|cell", re.IGNORECASE)
_POSITIONS = [{"ra", "dec"}, {"lon", "lat"}, {"glon", "glat"}, {"theta", "phi"}]
# HEALPix writes this many pixels of a map to each row of a table.
_PIXELS_PER_ROW = 1024
# A column that is one whole map is read in runs of about this many pixels.
_RUN = 2**20

#: Returns the whole sky in the file's ordering, as one or more runs of pixels that follow each
#: other, with NaN in the pixels that the file leaves out.
Loader = Callable[[], Iterable[Array]]


@dataclass(frozen=True)
class StoredMap:
    """One map of a file, with the means to `load` it."""

    name: str
    #: The name of the column that holds it, which may hold others too.
    column: str
    stokes: Stokes
    unit: str | None
    header: Header
    npix: int
    load: Loader
    #: The table or array that holds it. For a_lm, `npix` is zero.
    part: Part | None = None
    #: What stands in for `part` and `load`, if the file is HealSparse or a MOC.
    sparse: SparseMap | None = None
    #: Whether it is only a row number or a position, such as ra, and so never the default map.
    is_coordinate: bool = False

    @classmethod
    def of_sparse(cls, sparse: SparseMap) -> "StoredMap":
        """Describe a HealSparse map or a MOC."""
        name, npix = sparse.name, 12 * sparse.nside**2
        return cls(name, name, stokes_of(name), None, sparse.header, npix, list, None, sparse)


def maps_in(part: Part, nside: int | None) -> list[StoredMap]:
    """Return the maps of a part, in order. Columns that are no maps, and pixel numbers, are left out.

    `nside` is the user's, which is that of pixel numbers if the file states none.
    """
    if holds_harmonics(part):
        unit = next(each.unit for each in part.columns if each.name.lower().startswith("real"))
        name = part.name or "a_lm"
        return [StoredMap(name, name, stokes_of(""), unit, part.header, 0, list, part)]
    if not _pixel_column(part):
        part = _with_pixel_column(part) if part.is_text else _with_shuffled_pixels(part)
    index = _pixel_column(part)
    header = part.header if index is None else _header_with_index(index.name, part.header)
    out = []
    for column in part.columns:
        if column is index or column.read is None:
            continue
        npix, loaders = (
            _unindexed_maps(part, column)
            if index is None
            else _indexed_maps(header, index, column, nside)
        )
        base = column.name or part.name
        stokes = (
            stokes_of(column.name, part.name) if column.name or len(loaders) == 1 else stokes_of("")
        )
        is_coordinate = bool(loaders) and _is_coordinate(part, column)
        for count, load in enumerate(loaders):
            name = base if len(loaders) == 1 and base else f"{base}{count}"
            found = StoredMap(name, base, stokes, column.unit, header, npix, load, part)
            out.append(replace(found, is_coordinate=is_coordinate))
    return out


def holds_maps(part: Part) -> bool:
    """Return whether a part says that it holds maps, and has their size."""
    header = part.header
    sizes = {size for each in part.columns for size in (math.prod(each.shape), *each.shape)}
    if header.nside is not None:
        return 12 * header.nside**2 in sizes or _pixel_column(part) is not None
    return (header.word("PIXTYPE") or header.word("ORDERING")) != "" and any(
        map(is_map_size, sizes)
    )


def _is_coordinate(part: Part, column: Column) -> bool:
    """Return whether a column is a row number or a position.

    A spectral index is no row number, as it is not whole, and a potential phi has no theta beside
    it.
    """
    is_index = is_pandas_index(column.name, or_unnamed=part.is_text)
    if column.read and (is_index or _ROW_NUMBER.fullmatch(column.name)):
        return column.read(slice(1)).dtype.kind in "iu"
    names = {each.name.lower() for each in part.columns}
    return any(column.name.lower() in pair and pair <= names for pair in _POSITIONS)


def _pixel_column(part: Part) -> Column | None:
    """Return the column of pixel numbers: by its name, as pandas' index, or as the header implies."""
    numeric = [column for column in part.columns if column.read is not None and part.is_table]
    named = [column for column in numeric if _PIXEL_COLUMN.fullmatch(column.name.upper())]
    indexes = [
        each
        for each in numeric
        if is_pandas_index(each.name, or_unnamed=part.is_text and each is numeric[0])
    ]
    named = named or indexes[-1:]
    header = part.header
    if len(numeric) > 1 and not named and header.word("INDXSCHM") != "IMPLICIT":
        stated = header.word("INDXSCHM") == "EXPLICIT" or header.whole_number("GRAIN")
        is_cut = header.word("OBJECT") == "PARTIAL" and not header.word("LASTPIX")
        if stated or (is_cut and not is_map_size(math.prod(numeric[0].shape))):
            return numeric[0]
    return named[0] if named and len(numeric) > 1 else None


def _with_pixel_column(part: Part) -> Part:
    """Name the first column of a text table PIXEL, if it numbers all pixels or some of a stated nside."""
    columns, nside = part.columns, part.header.nside
    if not part.is_table:
        array = enumerate(columns[0].values().T)
        columns = [array_column(str(place - 1), each, part.header) for place, each in array]
    if len(columns) < 2 or not columns[0].read:
        return part
    first = columns[0].values()
    if nside is not None and first.size < 12 * nside**2:
        is_index = np.all(first == np.floor(first)) and np.unique(first).size == first.size > 1
    else:
        is_index = np.array_equal(np.sort(first), np.arange(first.size))
    named = [replace(columns[0], name="PIXEL"), *columns[1:]]
    return replace(part, columns=named, is_table=True) if is_index else part


def _with_shuffled_pixels(part: Part) -> Part:
    """Name a first column such as `idx` PIXEL, if it holds each pixel's number once, out of order."""
    if (
        len(part.columns) < 2
        or not (first := part.columns[0]).read
        or not _is_coordinate(part, first)
    ):
        return part
    numbers = first.values().ravel()
    counted = np.arange(numbers.size)
    if np.array_equal(numbers, counted) or not np.array_equal(np.sort(numbers), counted):
        return part
    return replace(part, columns=[replace(first, name="PIXEL"), *part.columns[1:]])


def _header_with_index(index: str, header: Header) -> Header:
    """Return the header, with the ordering and nside in a column's name such as `hpix_nest_4096`."""
    match = _PIXEL_COLUMN.fullmatch(index.upper())
    if match is None:
        return header
    # A small number after the name is as likely the logarithm of nside.
    nside = match["nside"] if match["nside"] and int(match["nside"]) > 29 else None
    return header.with_cards(HPXSCHEME=match["ordering"], HPNSIDE=nside)


def _unindexed_maps(part: Part, column: Column) -> tuple[int, list[Loader]]:
    """Return npix, and a loader for each map in a column whose pixels are in order.

    That is one map, a stack of maps, or the range of pixels from FIRSTPIX to LASTPIX.
    """
    header, shape = part.header, column.shape
    size, stated = math.prod(shape), 12 * (header.nside or 0) ** 2
    first = header.whole_number("FIRSTPIX") or 0
    if size < stated and header.word("LASTPIX") == str(first + size - 1):
        return stated, [
            lambda: [_full_sky(header, stated, first + np.arange(size), column.values())]
        ]
    is_flat = (
        size == stated
        or size == max(shape)
        or (part.is_table and shape[1] == _PIXELS_PER_ROW and stated not in shape)
    )
    axis = None if is_flat else _pixel_axis(part, column, stated)
    npix = size if axis is None else shape[axis]
    if not is_map_size(npix) or (axis is None and not is_flat and not part.is_table):
        return 0, []

    def load(count: int) -> Iterable[Array]:
        if stated not in (0, npix):
            raise InputError(
                f"{header.path} states nside {header.nside} but has {npix} pixels: correct its header"
            )
        if axis is None:
            step = max(1, _RUN * shape[0] // size)
            return (column.values(slice(i, i + step)).ravel() for i in range(0, shape[0], step))
        _warn_of_ambiguous_axis(part, column, axis, stated)
        if axis == 0:
            return [column.values().reshape(npix, -1)[:, count]]
        row, within = divmod(count, size // npix // shape[0])
        return [column.values(slice(row, row + 1)).reshape(-1, npix)[within]]

    return npix, [partial(load, count) for count in range(size // npix)]


def _pixel_axis(part: Part, column: Column, stated: int) -> int | None:
    """Return whether the first or the last axis of a stack runs over pixels, or None if neither does."""
    first, last = column.shape[0], column.shape[-1]
    if stated in (first, last):
        return -1 if last == stated else 0
    if part.is_table and (stated or is_map_size(first * last)):
        if not stated and is_map_size(first):
            raise InputError(
                f"{part.header.path} has {first} rows of {last} values, which may be one map or "
                f"{last}: add NSIDE to its header"
            )
        return None
    if is_map_size(first) and is_map_size(last):
        return 0 if _is_usual_size(first) and not _is_usual_size(last) else -1
    return -1 if is_map_size(last) else 0 if is_map_size(first) else None


def _is_usual_size(npix: int) -> bool:
    """Return whether maps are commonly made with this many pixels: nside is 2, 4, 8 and so on."""
    return npix > 12 and (npix // 12).bit_count() == 1


def _warn_of_ambiguous_axis(part: Part, column: Column, axis: int, stated: int) -> None:
    first, last = column.shape[0], column.shape[-1]
    if not stated and is_map_size(first) and is_map_size(last) and (first > last or axis == 0):
        npix = column.shape[axis]
        warn(
            f"either axis of the shape {column.shape} in {part.header.path} could be the pixels, "
            f"and it is read as maps of {npix} pixels: to be sure, save one map to a file, or state "
            "nside in a FITS header or an .npz file"
        )


def _indexed_maps(
    header: Header, index: Column, column: Column, given: int | None
) -> tuple[int, list[Loader]]:
    """Return npix, and a loader for each map in a column whose pixels `index` lists.

    Each index stands for GRAIN consecutive pixels. The `given` nside counts if the file states
    none.
    """
    grain = header.whole_number("GRAIN") or 1
    listed, size = grain * math.prod(index.shape), math.prod(column.shape)
    count = 1 if size == listed else size // listed if len(index.shape) == 1 == grain else 0
    nside = header.nside or header.nside_by_order
    is_whole = not nside and is_map_size(listed) and _pixel_numbers(index).max() == listed - 1
    npix = listed if is_whole else 12 * (nside or given or 1) ** 2

    def load(place: int) -> Iterable[Array]:
        where = (_pixel_numbers(index).reshape(-1, 1) + np.arange(grain)).ravel()
        if not (nside or is_whole or (given and where.max() < npix)):
            raise InputError(
                f"{header.path} lists pixels up to {where.max():.0f} in {index.name!r}, but states no "
                "NSIDE: give theirs as nside"
            )
        if not (nside or is_whole) and 4 * where.max() < npix:
            warn(
                f"{header.path} states no NSIDE, and its pixel numbers are read at nside {given}, "
                "though they would fit a lower one: add NSIDE to its header"
            )
        return [_full_sky(header, npix, where, column.values().reshape(listed, count)[:, place])]

    return npix, [partial(load, place) for place in range(count)]


def _pixel_numbers(index: Column) -> Array:
    """Return the pixel numbers, even one that equals the file's sentinel for blanks, such as zero."""
    assert index.read is not None
    return floats(np.ma.getdata(index.read(slice(None))))


def _full_sky(header: Header, npix: int, where: Array, values: Array) -> Array:
    """Return a map that has `values` in the pixels `where`, and NaN in all others."""
    if not np.all((where >= 0) & (where < npix) & (where == np.floor(where))):
        raise InputError(
            f"{header.path} lists pixels that a map of {npix} does not have: correct its header"
        )
    if np.unique(where).size < where.size:
        raise InputError(
            f"{header.path} lists a pixel twice, so it is no map: read a catalogue with read_catalog"
        )
    out = np.full(npix, np.nan)
    out[where.astype(np.int64)] = values.ravel()
    return out


class Harmonics(NamedTuple):
    """One set of a_lm for m >= 0, with the ell and the m of each."""

    ell: Array
    m: Array
    values: Array


def holds_harmonics(part: Part) -> bool:
    """Return whether a part is a table of complex coefficients."""
    return {"real", "imag"} <= set(_numeric_columns(part))


def _numeric_columns(part: Part) -> dict[str, Column]:
    # HEALPix names the first column with its formula, as in "index=l^2+l+m+1".
    return {each.name.lower().split("=")[0].strip(): each for each in part.columns if each.read}


def read_harmonics(part: Part) -> Harmonics:
    """Read the coefficients of a table that has HEALPix's index, columns of ell and m, or healpy's order."""
    path, columns = (
        part.header.path,
        {k: v.values().ravel() for k, v in _numeric_columns(part).items()},
    )
    values = columns["real"] + 1j * columns["imag"]
    if "index" in columns:
        ell = np.floor(np.sqrt(np.maximum(columns["index"] - 1, 0)))
        m = columns["index"] - 1 - ell * (ell + 1)
    elif "m" in columns and {"l", "ell"} & set(columns):
        ell, m = columns.get("l", columns.get("ell", np.zeros(0))), columns["m"]
    else:
        count = math.isqrt(2 * values.size)
        if count * (count + 1) != 2 * values.size:
            raise InputError(
                f"{path} has {values.size} coefficients, which no lmax gives in healpy's order: "
                "save them with healpy.write_alm, which states the ell and m of each"
            )
        m, ell = np.triu_indices(count)
    if not np.all((np.abs(m) <= ell) & (ell < 2**20) & (ell == np.floor(ell)) & (m == np.floor(m))):
        raise InputError(f"{path} lists an ell or an m that no harmonic has: correct it")
    if blank := np.count_nonzero(~np.isfinite(values) & (ell > 1)):
        warn(f"{blank} coefficients of {path} above ell 1 are blank, and count as zero")
    # Those of negative m follow from the others, as the map is real.
    is_kept = np.isfinite(values) & (m >= 0) & (values != 0)
    return Harmonics(ell[is_kept].astype(int), m[is_kept].astype(int), values[is_kept])


def synthesised(
    sets: Sequence[Harmonics], nside: int | None, spin: int, what: str, cap: int | None
) -> tuple[Array, range]:
    """Return maps at the centres of the pixels, and the multipoles that they hold.

    For spin 2, the two sets are E and B, and the maps Q and U. By default `nside` is the first power of
    two to reach half of the last multipole. A map holds none above 3 nside - 1.
    """
    first = min(int(each.ell.min(initial=2**20)) for each in sets)
    last = max(spin, *(int(each.ell.max(initial=0)) for each in sets))
    nside = nside or 2 ** max(math.ceil(math.log2(max(last, 2) / 2)), 0)
    lmax = min(last, 3 * nside - 1)
    size = len(sets) * (96 * nside**2 + 8 * lmax**2)
    require_memory(2 * size, what, "give it a lower nside, or allow more memory", cap)
    alm = np.zeros((len(sets), (lmax + 1) * (lmax + 2) // 2), complex)
    for out, (ell, m, values) in zip(alm, sets, strict=True):
        out[(m * (2 * lmax + 1 - m) // 2 + ell)[ell <= lmax]] = values[ell <= lmax]
    maps = synthesis(alm[None] if spin else alm[:, None], nside, spin, lmax, thread_count())
    return maps.reshape(len(sets), -1), range(first, lmax + 1)
