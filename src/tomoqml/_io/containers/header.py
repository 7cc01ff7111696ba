"""What a file states about its values, in a FITS header or its like in other formats.

Every reader asks here, so all honour the same keywords. A keyword is looked at only when a reader
needs it. One that is not understood, or that another contradicts, is then refused.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._core.errors import InputError, listing
from ..._core.types import Array, FilePath
from ..._geometry.frames import FRAMES
from .units import degrees_in, stated_unit

T = TypeVar("T")

# Keywords, without their underscores. HEALPix's own come first; the rest are those of surveys.
_ORDERING = ("ORDERING", "ORDER", "HPXORDER", "HPXORDR", "PIXORDER", "SCHEME", "HPXSCHEME")
_IS_NESTED = ("HPXNEST", "NEST", "NESTED", "ISNEST", "ISNESTED", "HPNEST", "HPIXNEST")
_NSIDE = ("NSIDE", "HPXNSIDE", "HPXNSID", "HPNSIDE")
_LOG2_NSIDE = ("ORDER", "HPXORDER", "RESOLUTN")
_FRAME = ("COORDSYS", "SKYCOORD", "COORD", "COORDS", "COORSYS", "CSYS", "FRAME", "HPXCOORD")
_EQUATORIAL_SYSTEM = ("RADESYS", "RADECSYS")
_POLARISATION = ("POLCCONV", "POLCONV", "POLCCON", "POLARCON", "POLCONVENTION")
_SENTINELS = (
    "BADDATA",
    "BADVAL",
    "BADVALUE",
    "NODATA",
    "NULLVAL",
    "SENTINEL",
    "FILLVAL",
    "FILLVALUE",
)
_FIRST_ELL = ("MINLPOL", "LMIN")

# The frame that the name of a column of positions implies.
_FRAMES_OF_COLUMNS = {
    r"(RA|DEC?|ALPHA|DELTA)_?B?1950": "B1950 equatorial",
    r"(\w+_)?(RA|DEC)(_\w+|J?2000|DEG)?|(ALPHA|DELTA|DE)_?(J2000|ICRS)": "equatorial",
    r"([LB]|[LB]II|G(AL_?)?(LON|LAT)|GAL_?[LB]|[LB]_GAL)(_DEG|_RAD)?": "Galactic",
    r"E(CL_?)?(LON|LAT)(_DEG|_RAD)?": "ecliptic",
    r"SG[LB]": "supergalactic",
}
_BOOLEANS = {"T": True, "TRUE": True, "1": True, "YES": True}
_BOOLEANS |= {"F": False, "FALSE": False, "0": False, "NO": False}


class Header:
    """The keywords of one part of a file, in capitals and without underscores.

    Where it says nothing, the `inherited` headers count. In FITS those are the earlier ones,
    starting with the primary. A property is None if no header states it, unless it has a usual
    value.
    """

    def __init__(
        self, path: FilePath, cards: Mapping[str, Any], inherited: Sequence["Header"] = ()
    ) -> None:
        self.path, self._inherited = path, inherited
        self._cards = {re.sub(r"[\s_-]", "", key.upper()): value for key, value in cards.items()}

    @classmethod
    def of_remarks(cls, path: FilePath, lines: Iterable[str]) -> "Header":
        """Return the statements of a text file's remarks, such as `ORDERING = 'NESTED'` or `nside: 64`."""
        pattern = r"""\b([A-Za-z]\w*) *[=:] *['"]?([\w.+-]+)"""
        return cls(path, {key: value for line in lines for key, value in re.findall(pattern, line)})

    def with_cards(self, /, **cards: object) -> "Header":
        """Return this header with more keywords. Those that are None are left out."""
        stated = {key: value for key, value in cards.items() if value is not None}
        return Header(self.path, self._cards | stated, self._inherited)

    def word(self, key: str) -> str:
        """Return one of this header's own values in capitals, and empty if it states none."""
        value = self._cards.get(key)
        return "" if value is None else (stated_unit(str(value)) or "").upper()

    def number(self, key: str) -> float | None:
        """Return one of this header's own values as a number, if it states one."""
        if not (word := self.word(key)):
            return None
        try:
            return float(word.replace("D", "E"))
        except ValueError:
            raise self._refusal(key, "a number") from None

    def _refusal(self, key: str, expected: str) -> InputError:
        return InputError(
            f"{self.path} states {key} = {self.word(key)!r}, where {expected} is expected: "
            "correct its header, or convert the file"
        )

    def _stated(
        self,
        keys: Iterable[str],
        read: Callable[["Header", str], T | None],
        inherit: int | None = None,
    ) -> T | None:
        """Return the value on which some synonymous `keys` agree, each parsed by `read`.

        It comes from this header, or else from the first that states it among the `inherited` ones.
        `inherit` limits how many of those count.
        """
        for header in (self, *self._inherited[:inherit]):
            found = {key: read(header, key) for key in keys if header.word(key)}
            found = {key: value for key, value in found.items() if value is not None}
            if len(set(found.values())) > 1:
                cards = listing(f"{key} = {header.word(key)}" for key in found)
                raise InputError(
                    f"the header of {self.path} contradicts itself, with {cards}: correct it"
                )
            if found:
                return next(iter(found.values()))
        return None

    def _boolean(self, key: str) -> bool | None:
        return _BOOLEANS.get(self.word(key).strip("."))

    def _is_nested(self, key: str) -> bool | None:
        word = self.word(key)
        if word.startswith(("RING", "NEST")):
            return word.startswith("NEST")
        if key == "ORDERING" or word == "NUNIQ":
            raise self._refusal(key, "RING or NESTED at one nside")
        if key in _ORDERING:  # which have other uses too
            return None
        if (truth := self._boolean(key)) is None:
            raise self._refusal(key, "true or false")
        return truth != (key == "RING")

    @property
    def nested(self) -> bool | None:
        """Whether the pixels are NESTED."""
        return self._stated((*_ORDERING, *_IS_NESTED, "RING"), Header._is_nested)

    def _whole_number(self, key: str) -> int | None:
        value = self.number(key)
        if value is None or not 0 <= value < 2**62 or value % 1:
            raise self._refusal(key, "a whole number, zero or more")
        return int(value)

    def whole_number(self, key: str) -> int | None:
        """Return a count or an index that this header or the primary one states."""
        return self._stated([key], Header._whole_number, inherit=1)

    @property
    def nside(self) -> int | None:
        """The resolution. Other extensions may have another, so only the primary header's is inherited."""
        return self._stated(
            _NSIDE, lambda header, key: header._whole_number(key) or None, inherit=1
        )

    @property
    def nside_by_order(self) -> int | None:
        """The resolution from keywords for log2(nside), which may also mean something else."""
        order = self._stated(
            _LOG2_NSIDE,
            lambda h, key: int(w) if (w := h.word(key)).isdecimal() else None,
            inherit=1,
        )
        return None if order is None or order > 29 else int(2**order)

    @property
    def first_ell(self) -> int:
        """The multipole of the first row of a table that has no column for it."""
        return self._stated(_FIRST_ELL, Header._whole_number, inherit=0) or 0

    def _frame(self, key: str) -> str | None:
        word = self.word(key).split(",")[0].split(" ")[0]
        known = _matching(FRAMES, word)
        # Only COORDSYS and SKYCOORD are sure to mean a frame, whatever their value.
        return known or (repr(word) if key in _FRAME[:2] else None)

    @property
    def frame(self) -> str | None:
        """The coordinate frame, in words for a message. One that is not known stands for itself."""
        stated, system = (
            self._stated(keys, Header._frame) for keys in (_FRAME, _EQUATORIAL_SYSTEM)
        )
        return (system or stated) if stated in (None, "equatorial") else stated

    def frame_of_positions(self, lon: str, lat: str) -> str | None:
        """Return the frame of two columns, by their names or else by the header."""
        named = {_matching(_FRAMES_OF_COLUMNS, name.upper()) for name in (lon, lat)} - {None}
        if len(named) > 1:
            raise InputError(
                f"the columns {lon!r} and {lat!r} of {self.path} belong to different frames: "
                "name those of one with lon and lat"
            )
        if named == {"equatorial"}:
            return self._stated(_EQUATORIAL_SYSTEM, Header._frame) or "equatorial"
        return named.pop() if named else self.frame

    def _is_iau(self, key: str) -> bool:
        if not self.word(key).startswith(("IAU", "COSMO", "HEALPIX")):
            raise self._refusal(key, "COSMO or IAU")
        return self.word(key).startswith("IAU")

    @property
    def iau(self) -> bool:
        """Whether U has the IAU's sign, which is the opposite of HEALPix's."""
        return bool(self._stated(_POLARISATION, Header._is_iau))

    @property
    def polarised(self) -> bool:
        """Whether the file states that it has HEALPix's layout of T, Q and U."""
        return bool(self._stated(["POLAR"], Header._boolean))

    @property
    def is_fits(self) -> bool:
        """Whether the header is that of a FITS file."""
        return bool(self.word("BITPIX"))

    def require_healpix(self) -> None:
        """Refuse a header that describes other pixels than those of one HEALPix map."""
        kind = self._stated(["PIXTYPE"], Header.word, inherit=1) or "HEALPIX"
        if not kind.startswith(("HEALPIX", "HPX")):
            raise self._refusal("PIXTYPE", "HEALPIX")
        if self.word("INDXSCHM") not in ("", "IMPLICIT", "EXPLICIT"):
            raise self._refusal("INDXSCHM", "IMPLICIT or EXPLICIT")
        if re.fullmatch(r"[\w-]{4}-[A-Z]{3}.*", self.word("CTYPE1")):
            raise self._refusal("CTYPE1", "a HEALPix map and no projected image")
        self.nested  # noqa: B018  (which refuses a multi-order map)

    def degrees_in(self, column: str, unit: str | None) -> float | None:
        """Return the size of the unit of a column of angles, if it or the column's name states one."""
        if unit is None:
            ending = re.search(r"_(deg|rad|hr?|hours)$", column.lower())
            return None if ending is None else degrees_in(ending[1])
        if (size := degrees_in(unit)) is None:
            raise InputError(
                f"the column {column!r} of {self.path} has the unit {unit!r}, which is no known "
                "angle: convert it to degrees, or correct the header"
            )
        return size

    def masked(self, stored: Array) -> Array:
        """Return numbers in their own type, masked where they equal a keyword such as BAD_DATA."""
        for sentinel in () if stored.dtype == bool else self._sentinels:
            stored = np.ma.masked_where(_equals(np.ma.getdata(stored), sentinel), stored)
        return stored

    @cached_property
    def _sentinels(self) -> list[float]:
        stated = (self._stated([key], Header._sentinel) for key in _SENTINELS)
        return [each for each in stated if each is not None]

    def _sentinel(self, key: str) -> float | None:
        # HealSparse gives a boolean map a boolean blank.
        return None if self.word(key) in ("TRUE", "FALSE") else self.number(key)


def given_nest(nest: object) -> bool | None:
    """Return the user's `nest`. Text goes by its meaning, as Python takes even "RING" to be true."""
    if nest is None:
        return None
    if isinstance(nest, int | np.integer | np.bool) and nest in (0, 1):
        return bool(nest)
    meanings = _BOOLEANS | {"RING": False, "NEST": True, "NESTED": True}
    if isinstance(nest, str) and nest.strip().upper() in meanings:
        return meanings[nest.strip().upper()]
    raise InputError(f"nest must be True for NESTED or False for RING, not {nest!r}")


def _equals(values: Array, sentinel: float) -> Array:
    """Return where values equal a sentinel, which a header may give to more digits than they hold."""
    tolerance = 1e-6 * abs(sentinel) * (values.dtype.kind == "f")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(
            (values >= np.float64(sentinel - tolerance))
            & (values <= np.float64(sentinel + tolerance))
        )


def _matching(meanings: Mapping[str, str], word: str) -> str | None:
    """Return the meaning of the first regular expression that matches all of a word."""
    return next(
        (meaning for pattern, meaning in meanings.items() if re.fullmatch(pattern, word)), None
    )
