"""The extensions of a FITS file.

astropy finds the stored numbers, and `Header` turns them into values. The sizes that the headers
state are checked first, as astropy allocates, and seeks, whatever they say.
"""

import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.types import Array
from ..._runtime.machine import require_memory
from .files import unpacked
from .header import Header, Scaling
from .parts import Column, Part
from .units import stated_unit

_BLOCK = 2880
_MOST_HEADER_BLOCKS = 2000
# What astropy would act on. It also refuses columns with no name, or with the same one.
_COLUMN_KEYWORDS = re.compile(r"T(TYPE|SCAL|ZERO|NULL|DIM|DISP|UNIT)\d+")
# Warning filters belong to the whole process, so threads change them in turn.
_quiet = threading.RLock()


@contextmanager
def fits_parts(file: Path) -> Iterator[list[Part]]:
    """Yield the parts of a FITS file that hold data, with astropy's remarks on untidy headers silenced."""
    from astropy.io import fits

    with _quiet, warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", module="astropy")
        stream = stack.enter_context(unpacked(file))
        cards = list(_checked_headers(file, stream))
        stream.seek(0)
        hdus = stack.enter_context(fits.open(stream, do_not_scale_image_data=True))
        headers: list[Header] = []
        parts = []
        for index, keywords in enumerate(cards):
            hdu = hdus[index]
            if keywords.get("ZIMAGE") is True:
                keywords = _cards(hdu.header)
            headers.append(Header(file, keywords, list(headers)))
            is_table = keywords.get("XTENSION") in ("TABLE", "BINTABLE")
            if is_table or (hdu.is_image and keywords["NAXIS"]):
                remarks = [*map(str, hdu.header.get("COMMENT", ())), *_labels(hdu.header)]
                columns = (
                    _table_columns(hdu, keywords, headers[-1], stream)
                    if is_table
                    else _image(hdu, keywords, headers[-1])
                )
                parts.append(
                    Part(str(keywords.get("EXTNAME", "")), headers[-1], columns, is_table, remarks)
                )
        yield parts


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


def _labels(header: Any) -> list[str]:
    """Return the comments on the columns' names."""
    return [card.comment for card in header.cards if card.keyword.startswith("TTYPE")]


def _checked_headers(file: Path, stream: Any) -> Iterator[dict[str, Any]]:
    """Yield the keywords of each header, once the file is known to hold all the data that it promises."""
    from astropy.io import fits

    while (block := stream.read(_BLOCK)).startswith((b"SIMPLE", b"XTENSION")):
        blocks = [block]
        while not any(blocks[-1].startswith(b"END     ", at) for at in range(0, _BLOCK, 80)):
            if len(blocks[-1]) < _BLOCK or len(blocks) > _MOST_HEADER_BLOCKS:
                raise ValueError("a header has no end")
            blocks.append(stream.read(_BLOCK))
        cards = _cards(
            fits.Header.fromstring(
                b"".join(blocks).decode("ascii", "replace").replace("\ufffd", "?")
            )
        )
        size, start = _data_size(cards), stream.tell()
        if size:
            stream.seek(start + size - 1)
            if not stream.read(1):
                raise ValueError("it ends before its data do")
        if cards.get("ZTABLE") is True:
            raise InputError(f"{file} has a table that fpack compressed: run funpack on it")
        if cards.get("ZIMAGE") is True:
            require_memory(_data_size(cards, "Z"), f"unpacking {file}", "check its header")
        yield cards
        stream.read(-size % _BLOCK)


def _data_size(cards: dict[str, Any], prefix: str = "") -> int:
    """Return the bytes of an extension's data, or with the prefix Z those of its unpacked image."""

    def count(key: str, most: float = math.inf, default: int | None = None) -> int:
        value = cards.get(key, default)
        if not isinstance(value, int) or not 0 <= value <= most:
            raise ValueError(f"its header has {key} = {value!r}")
        return value

    bits = cards.get(f"{prefix}BITPIX")
    if bits not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"its header has {prefix}BITPIX = {bits!r}")
    count("TFIELDS", most=999, default=0)
    axes = [count(f"{prefix}NAXIS{n + 1}") for n in range(count(f"{prefix}NAXIS", most=999))]
    heap = 0 if prefix else count("PCOUNT", default=0)
    return (
        abs(int(bits)) // 8 * (heap + math.prod(axes)) * count("GCOUNT", default=1) if axes else 0
    )


def _scaling(header: Header, scale: str, zero: str, null: str | None) -> Scaling:
    factor = header.number(scale)
    return Scaling(
        1.0 if factor is None else factor,
        header.number(zero) or 0.0,
        None if null is None else header.number(null),
    )


def _image(hdu: Any, cards: dict[str, Any], header: Header) -> list[Column]:
    def read(rows: slice) -> Array:
        return header.values(hdu.data[rows], _scaling(header, "BSCALE", "BZERO", "BLANK"))

    return [Column("", tuple(hdu.shape), read, stated_unit(cards.get("BUNIT")))]


def _table_columns(hdu: Any, cards: dict[str, Any], header: Header, stream: Any) -> list[Column]:
    numbers, is_text = range(1, cards["TFIELDS"] + 1), cards["XTENSION"] == "TABLE"
    for key in filter(_COLUMN_KEYWORDS.fullmatch, cards):
        hdu.header.remove(key, remove_all=True)
    hdu.header.update({f"TTYPE{n}": f"c{n}" for n in numbers})
    if not is_text and numbers and hdu.columns.dtype.itemsize != cards["NAXIS1"]:
        raise ValueError("the columns of a table do not add up to its width")

    @lru_cache(maxsize=1)
    def records(first: int, stop: int) -> Array:
        if is_text or stop - first == cards["NAXIS2"]:
            return np.ndarray.view(hdu.data, np.ndarray)[first:stop]
        # astropy would unpack all of a packed file, and keep in memory all rows that it has mapped.
        stream.seek(hdu.fileinfo()["datLoc"] + first * cards["NAXIS1"])
        data = stream.read((stop - first) * cards["NAXIS1"])
        return np.frombuffer(data, hdu.columns.dtype.newbyteorder(">"))

    def cells(n: int, rows: slice) -> Array:
        return records(*rows.indices(cards["NAXIS2"])[:2])[f"c{n}"]

    def read(n: int, code: str, rows: slice) -> Array:
        stored = cells(n, rows)
        if is_text:
            stored = _parsed(stored, str(cards.get(f"TNULL{n}", "")))
        elif code == "L":
            stored = np.where(stored == 0, np.nan, stored == ord("T"))
        null = None if is_text else f"TNULL{n}"
        return header.values(stored, _scaling(header, f"TSCAL{n}", f"TZERO{n}", null))

    columns = []
    for n in numbers:
        repeat, code = re.findall(r"(\d*)([A-Z])", cards[f"TFORM{n}"].upper())[0]
        shape = (
            (cards["NAXIS2"],)
            if is_text or code == "A" or int(repeat or 1) == 1
            else (cards["NAXIS2"], int(repeat))
        )
        reader = partial(read, n, code) if code in "LBIJKEDF" and all(shape[1:]) else None
        name, unit = str(cards.get(f"TTYPE{n}") or "").strip(), stated_unit(cards.get(f"TUNIT{n}"))
        columns.append(
            Column(name, shape, reader, unit, partial(cells, n) if code == "A" else None)
        )
    return columns


def _parsed(cells: Array, null: str) -> Array:
    """Return the numbers of a column of an ASCII table. Fortran may write an exponent with a D."""
    text: Array = np.strings.strip(cells)
    missing = (text == null.strip().encode()) | (text == b"")
    return np.where(missing, b"nan", np.strings.replace(text, b"D", b"E")).astype(float)
