"""The images and tables of a FITS file.

astropy reads the headers, images and ASCII tables. The rows of binary tables are read from the
stream, so that a catalogue of any size, packed or not, needs the memory of one chunk.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array
from .astropy_tables import quietly
from .files import unpacked
from .header import Header
from .parts import Column, Part
from .units import stated_unit

# Left to astropy, these would reshape the cells, or refuse columns with no name or with the same one.
_NOT_FOR_ASTROPY = re.compile(r"T(TYPE|DIM|DISP|UNIT)\d+|THEAP")
# The TNULL that astropy writes for missing unsigned integers.
_ASTROPY_NULLS = (999_999, 999_999 % 2**16)
# A FITS file is made of blocks of this many bytes.
_BLOCK = 2880


@contextmanager
def fits_parts(file: Path) -> Iterator[list[Part]]:
    """Yield the parts of a FITS file that hold data."""
    from astropy.io import fits

    with unpacked(file) as stream:
        with quietly():
            hdus = fits.open(stream)
            parts = list(_parts(file, hdus, stream))
        with hdus:
            yield parts


def _parts(file: Path, hdus: Any, stream: Any) -> Iterator[Part]:
    headers: list[Header] = []
    primary_remarks: list[str] = []
    for hdu in hdus:
        cards = _cards(hdu.header)
        if not _is_complete(hdu, stream) or cards.get("TFIELDS", 0) > 999:
            raise ValueError("it does not hold the data that a header states")
        if cards.get("ZTABLE") is True:
            raise InputError(f"{file} has a table that fpack compressed: run funpack on it")
        headers.append(header := Header(file, cards, list(headers)))
        name = str(cards.get("EXTNAME", ""))
        remarks = [*primary_remarks, *map(str, hdu.header.get("COMMENT", ()))]
        if len(headers) == 1 and not hdu.size:  # an empty primary header speaks for the whole file
            primary_remarks = remarks
        if hdu.is_image and hdu.shape:
            read = partial(_image, hdu, cards, header)
            image = Column("", tuple(hdu.shape), read, stated_unit(cards.get("BUNIT")))
            yield Part(name, header, [image], False, remarks)
        elif cards.get("XTENSION") in ("TABLE", "BINTABLE"):
            remarks += [card.comment for card in hdu.header["TTYPE*"].cards]
            yield Part(name, header, _table_columns(hdu, cards, header, stream), True, remarks)


def _is_complete(hdu: Any, stream: Any) -> bool:
    """Return whether the file holds an extension's last block. astropy would allocate whatever a header says."""
    place = hdu.fileinfo()
    stream.seek(place["datLoc"] + place["datSpan"] - _BLOCK)
    return place["datSpan"] >= 0 and bool(stream.read(1))


def _cards(header: Any) -> dict[str, Any]:
    """Return a header's keywords. A value that breaks the standard, such as text with no quotes, is text."""
    from astropy.io import fits

    out: dict[str, Any] = {}
    for card in header.cards:
        if card.keyword not in ("", "COMMENT", "HISTORY"):
            with suppress(fits.VerifyError):
                card.verify("silentfix+ignore")
            value = card.value
            out.setdefault(card.keyword, value if isinstance(value, str | int | float) else None)
    return out


@quietly()
def _image(hdu: Any, cards: dict[str, Any], header: Header, rows: slice) -> Array:
    values, blank = hdu.data[rows], header.number("BLANK")
    # astropy turns blanks into NaN, but ignores a BLANK that is written as a float, such as 0.0.
    if blank is not None and cards["BITPIX"] > 0 and not isinstance(cards.get("BLANK"), int):
        sentinel = cards.get("BZERO", 0) + cards.get("BSCALE", 1) * int(blank)
        values = np.ma.masked_where(values == sentinel, values)
    return header.masked(values)


def _table_columns(hdu: Any, cards: dict[str, Any], header: Header, stream: Any) -> list[Column]:
    """Return the columns of a table. For astropy they are renamed c1, c2 and so on."""
    count, width, numbers = cards["NAXIS2"], cards["NAXIS1"], range(1, cards["TFIELDS"] + 1)
    is_ascii, start = cards["XTENSION"] == "TABLE", hdu.fileinfo()["datLoc"]
    for key in filter(_NOT_FOR_ASTROPY.fullmatch, cards):
        hdu.header.remove(key, remove_all=True)
    hdu.header.update({f"TTYPE{n}": f"c{n}" for n in numbers})
    record = hdu.columns.dtype.newbyteorder(">")
    if numbers and record.itemsize != width and not is_ascii:
        raise ValueError("the columns of a table do not add up to its width")

    @lru_cache(maxsize=1)
    @quietly()
    def records(first: int, stop: int) -> Array:
        if is_ascii:
            return np.ndarray.view(hdu.data, np.ndarray)[first:stop]
        # astropy's own array would unpack all of a packed file, and keep all rows that it has read.
        stream.seek(start + first * width)
        return np.frombuffer(stream.read((stop - first) * width), record)

    def raw(n: int, rows: slice) -> tuple[Array, slice]:
        return records(*rows.indices(count)[:2])[f"c{n}"], slice(None)

    def read(n: int, code: str, rows: slice) -> Array:
        cells = raw(n, rows)[0]
        if is_ascii:
            with quietly():
                values = hdu.data.field(n - 1)[rows]
        elif code == "L":
            values = cells == ord("T")
        else:
            values = _scaled(cells, header.number(f"TSCAL{n}"), header.number(f"TZERO{n}"))
        nulls = _is_null(cells, values, cards.get(f"TNULL{n}"))
        return header.masked(np.ma.masked_array(values, nulls) if np.any(nulls) else values)

    columns = []
    for n in numbers:
        repeat, code = re.findall(r"(\d*)([A-Z])", cards[f"TFORM{n}"].upper())[0]
        shape = (count,) if code == "A" or int(repeat or 1) == 1 else (count, int(repeat))
        name, unit = str(cards.get(f"TTYPE{n}") or "").strip(), stated_unit(cards.get(f"TUNIT{n}"))
        reader = partial(read, n, code) if code in "LBIJKEDF" and all(shape[1:]) else None
        columns.append(Column(name, shape, reader, unit, partial(raw, n) if code == "A" else None))
    return columns


@np.errstate(over="ignore", invalid="ignore")
def _scaled(cells: Array, scale: float | None, zero: float | None) -> Array:
    """Apply TSCAL and TZERO. Integers stay whole where those only make them unsigned."""
    if scale in (None, 1) and not zero:
        return cells
    offset = 2 ** (8 * cells.itemsize - 1)
    if scale in (None, 1) and cells.dtype.kind == "i" and zero == offset:
        return np.asarray(cells.astype(f"u{cells.itemsize}") + offset)
    return np.asarray(cells.astype(float) * (1.0 if scale is None else scale) + (zero or 0.0))


def _is_null(raw: Array, values: Array, null: Any) -> Any:
    """Return where a column has no value, given its `raw` cells and its TNULL."""
    if raw.dtype.kind == "S":  # of an ASCII table
        return np.isin(np.strings.strip(raw), [b"", str(null).strip().encode()])
    if values.dtype == bool:
        return raw == 0
    if null is None or raw.dtype.kind == "f":
        return np.ma.nomask
    if values.dtype.kind != "u":
        return raw == null
    # By the standard, TNULL marks an unsigned integer before its offset, but astropy puts it after.
    return (values == null) | ((raw == null) & (null not in _ASTROPY_NULLS))
