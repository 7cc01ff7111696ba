"""HEALPix maps from FITS and NumPy files."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import float_array
from .._errors import InputError, listing, suggest, warn
from .._sphere import pixels
from .._types import Array, FilePath
from .files import reading

MAX_NSIDE = 8192
Columns = int | str | Sequence[int | str]

_FRAMES = {"G": "Galactic", "E": "ecliptic"} | dict.fromkeys("CQIF", "equatorial")
_INDEX_NAMES = ("PIXEL", "PIX", "HPXPIX", "HPIX", "IPIX", "HEALPIX", "HPXPIXEL")
# U itself, and its covariances with I and Q.
_ODD_IN_U = re.compile(r"(^|[^A-Z])(U|[IQT]U|U[IQT])($|[^A-Z]|STOKES|POL|COV)|STOKESU")


class MapFile(NamedTuple):
    """A map, and what its header says."""

    values: Array
    frame: str | None
    unit: str | None


@dataclass(frozen=True)
class _Column:
    name: str
    load: Callable[[], Array]
    #: Header keywords, with those of the primary header.
    header: dict[str, Any]
    unit: str | None = None


def read_map(path: FilePath, column: Columns = 0, *, nest: bool | None = None) -> Array:
    """A full-sky RING float64 map, with NaN in blank pixels, from a FITS or .npy file.

    Args:
        path: The file. It may be compressed, or hold part of the sky.
        column: A number from 0 or a name; a list of them gives a stack, such as (Q, U). A column
            of pixel indices does not count. U is negated if the header says `POLCCONV = 'IAU'`.
        nest: Whether the file is NESTED, if it does not state its ordering.
    """
    return read_map_file(path, column, nest, remark=True).values


def read_map_file(
    path: FilePath, column: Columns, nest: bool | None, remark: bool = False
) -> MapFile:
    """Read a map and its header. With `remark`, warn if the header overrules `nest`."""
    wanted = [column] if isinstance(column, int | np.integer | str) else list(column)
    with reading(path, "a HEALPix map") as file, _columns_of(file) as columns:
        chosen = [columns[_find(path, columns, each)] for each in wanted]
        values = np.stack([each.load() for each in chosen])
    pixels.nside_of(values.shape[1], str(path))
    header = chosen[0].header
    if any(
        str(header.get(key)).strip().upper() == "IAU" for key in ("POLCCONV", "POLCONV", "POL_CONV")
    ):
        odd = [c for c in columns if _ODD_IN_U.search(c.name.upper())]
        odd = odd or columns[1:3][-1:]
        values[[any(each is other for other in odd) for each in chosen]] *= -1

    stated = is_nested(path, header)
    if stated is None and nest is None:
        _warn_of_unknown_ordering(path, values[0])
    elif remark and None not in (stated, nest) and stated != nest:
        warn(
            f"{path} states its ordering, so nest={nest} is ignored; the map returned is always RING"
        )
    if nest if stated is None else stated:
        values = pixels.nested_to_ring(values)
    single = isinstance(column, int | np.integer | str)
    return MapFile(
        values[0] if single else values, frame_named(header.get("COORDSYS")), chosen[0].unit
    )


def frame_named(text: object) -> str | None:
    """The coordinate frame that a header's word means."""
    word = str(text or "").strip().upper()
    return "equatorial" if word.startswith("EQ") else _FRAMES.get(word[:1])


def is_nested(path: FilePath, header: Any) -> bool | None:
    """The ordering that a header states, if it does."""
    word = str(header.get("ORDERING") or "").strip().upper()
    if word.startswith(("RING", "NEST")):
        return word.startswith("NEST")
    if word in ("", "UNKNOWN"):
        return None
    raise InputError(f"{path} has the ordering {word!r}: convert it to RING or NESTED at one nside")


def _warn_of_unknown_ordering(path: FilePath, values: Array) -> None:
    nside = pixels.nside_of(values.size, str(path))
    message = f"{path} does not state its ordering, and is read as RING"
    if nside > 2 and not nside & (nside - 1):
        sample = np.arange(0, values.size, max(1, values.size // 50_000))
        beside, known = pixels.neighbours(nside, sample), np.nan_to_num(values, posinf=0, neginf=0)
        as_ring, as_nested = (
            np.abs(each[sample] - each[beside]).mean()
            for each in (known, pixels.nested_to_ring(known))
        )
        if as_nested < 0.7 * as_ring:
            message += ". THIS IS PROBABLY WRONG: the map is far smoother read as NESTED"
    warn(f"{message}. Set nest to say which it is")


def _find(path: FilePath, columns: list[_Column], wanted: int | str) -> int:
    names = [column.name for column in columns]
    if isinstance(wanted, str):
        if wanted.upper() not in map(str.upper, names):
            raise InputError(f"{path} has no column {wanted!r}: {suggest(wanted, names)}")
        return [name.upper() for name in names].index(wanted.upper())
    if not 0 <= wanted < len(columns):
        raise InputError(
            f"{path} has no column {wanted}: its {len(names)}, counted from 0, are {listing(names)}"
        )
    return wanted


@contextmanager
def open_fits(file: Path) -> Iterator[Any]:
    """A FITS file, with astropy's remarks on untidy headers silenced."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        with fits.open(file, ignore_missing_simple=False) as hdus:
            yield hdus


@contextmanager
def _columns_of(file: Path) -> Iterator[list[_Column]]:
    if file.suffix.lower() in (".npy", ".npz"):
        loaded = np.load(file)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        columns = [
            c for name, array in arrays.items() for c in _array_columns(file, name, array, {})
        ]
        yield _some(file, columns)
        return
    with open_fits(file) as hdus:
        primary, columns = dict(hdus[0].header), []
        if str(primary.get("PIXTYPE")).strip() == "HEALSPARSE":
            raise InputError(
                f"{file} is a HealSparse map: save its generate_healpix_map as HEALPix"
            )
        for hdu in hdus:
            header = primary | dict(hdu.header)
            if not hdu.is_image:
                columns += _table_columns(file, hdu, header)
            elif hdu.data is not None:
                columns += _array_columns(file, hdu.name, hdu.data, header)
        yield _some(file, columns)


def _some(file: Path, columns: list[_Column]) -> list[_Column]:
    if not columns:
        raise InputError(f"{file} holds no HEALPix map: no array in it has 12 nside^2 pixels")
    return columns


def _unit(text: object) -> str | None:
    unit = str(text or "").strip()
    return None if unit.lower() in ("", "unknown", "none") else unit


def _array_columns(file: Path, name: str, array: Array, header: dict[str, Any]) -> list[_Column]:
    if array.dtype.names:
        parts = {key: array[key] for key in array.dtype.names}
    elif array.ndim == 1 or array.size == 12 * int(header.get("NSIDE", 0)) ** 2:
        parts = {name or "0": array}
    elif array.ndim == 2:
        rows = array if array.shape[1] >= array.shape[0] else array.T
        parts = {f"{name}{i}": row for i, row in enumerate(rows)}
    else:
        parts = {}
    return [
        _Column(key, partial(_values, file, part, header), header, _unit(header.get("BUNIT")))
        for key, part in parts.items()
        if pixels.is_map_size(part.size)
    ]


def _table_columns(file: Path, hdu: Any, header: dict[str, Any]) -> list[_Column]:
    described = list(hdu.columns)
    words = [str(header.get(key, "")).strip().upper() for key in ("INDXSCHM", "OBJECT")]
    index = next((c for c in described if c.name.upper() in _INDEX_NAMES), None)
    if index is None and described and words[0] == "EXPLICIT":
        index = described[0]
    is_nested(file, header)
    out = []
    for column in (c for c in described if c is not index):
        data, where = hdu.data[column.name], None if index is None else hdu.data[index.name].ravel()
        first, npix = int(header.get("FIRSTPIX", 0)), 12 * int(header.get("NSIDE", 0)) ** 2
        if where is None and data.size < npix and header.get("LASTPIX") == first + data.size - 1:
            where = first + np.arange(data.size)
        if data.dtype.kind in "biuf" and (where is not None or pixels.is_map_size(data.size)):
            load = partial(_values, file, data, header | {"BLANK": column.null}, where)
            out.append(_Column(column.name, load, header, _unit(column.unit)))
    return out


def _values(file: Path, data: Array, header: dict[str, Any], where: Array | None = None) -> Array:
    """One column as a full-sky map, in the file's ordering. `where` lists the pixels of a cut sky."""
    nside = int(header.get("NSIDE", 0))
    if (
        not nside
        and where is not None
        and not np.array_equal(np.sort(where), np.arange(where.size))
    ):
        raise InputError(f"{file} lists pixels but states no NSIDE: add it to the header")
    npix = 12 * nside**2 or data.size
    if npix > 12 * MAX_NSIDE**2:
        raise InputError(f"{file} is above the limit of nside {MAX_NSIDE}: degrade it first")
    values = float_array(data, str(file)).ravel()
    for blank in (header.get("BAD_DATA"), header.get("BLANK")):
        if isinstance(blank, int | float):
            values[np.isclose(values, blank, rtol=1e-6 * (data.dtype.kind == "f"), atol=0)] = np.nan
    if where is None:
        if values.size != npix:
            raise InputError(
                f"{file} states nside {nside} but has {values.size} pixels: correct its header"
            )
        return values
    if where.size and not 0 <= where.min() <= where.max() < npix:
        raise InputError(
            f"{file} lists pixels that nside {nside} does not have: correct its header"
        )
    if np.unique(where).size < where.size:
        raise InputError(
            f"{file} lists a pixel twice, so it is no map: read a catalogue with read_catalog"
        )
    out = np.full(npix, np.nan)
    out[where.astype(np.int64)] = values
    return out
