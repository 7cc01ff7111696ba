"""What a column's name says that it holds: which Stokes parameters, and signal or which kind of noise."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..._core.errors import InputError
from ..._core.types import FilePath
from ..containers.parts import Part
from ..containers.units import kelvin_in, reciprocal

# Words for the kind of quantity, in the order in which they are looked for.
_KINDS = {
    "inverse": r"N?INV(ERSE)?|IVAR|(?<!I)ICOV|(?<![A-Z])I_(VAR|COV)|PRECISION|WEI(GHTS?)?|WGTS?",
    "hits": r"(?<!W)N?HITS?|N_?OBS",
    "mask": r"MASK",
    "variance": r"(CO)?VAR(IANCE)?|COV",
    "deviation": r"SIG(?!NAL)(MA)?|S?ERR(OR)?S?|RMS|STD(DEV)?|DEPTH",
    "noise": r"NOISE",
}
# The same kinds as whole words, for remarks and the names of files.
_WORDS = {
    "inverse": r"N?INV(ERSE|ERTED|VAR|COV)?|IVAR|ICOV|[NC]\^[{(]?-1|PRECISION MATRIX|WEIGHTS?",
    "hits": r"N?HITS?(MAP)?|N_?OBS",
    "deviation": r"DEVIATIONS?|RMS|STD(DEV)?|SIGMA(?!\^?2|\*\*2)",
}
# What a message calls each kind, and the keys that the user must then give.
_MEANINGS = {
    "inverse": ("an inverse covariance", 'kind = "inverse", and any sigma_0 that it lacks'),
    "hits": ("hits", "sigma_0, the standard deviation of one hit"),
    "mask": ("weights", "sigma_0, the standard deviation for a weight of one"),
    "deviation": ("a standard deviation", 'kind = "deviation"'),
}
# Words that say nothing, and other names for I, Q and U.
_FILLER = r"STOKES|POL(AR(I[SZ]ATION)?)?|MAP|SIGNAL"
_SYNONYMS = {
    r"TEMP(ERATURE)?|INTENSITY|T": "I",
    r"(G|GAMMA|E|SHEAR)1": "Q",
    r"(G|GAMMA|E|SHEAR)2": "U",
}


class Stokes(NamedTuple):
    """The meaning of a name such as `U_STOKES`, `QU_COV` or `SIGMA_Q`."""

    #: One of I, Q and U; two of them in order, for a covariance; or none, if the name does not say.
    letters: str
    #: `"signal"`, or `"inverse"`, `"hits"`, `"mask"`, `"variance"`, `"deviation"` or `"noise"`.
    kind: str

    @property
    def is_unknown(self) -> bool:
        """Whether this could be a map of any Stokes parameter."""
        return not self.letters and self.kind == "signal"

    @property
    def is_odd_in_u(self) -> bool:
        """Whether it changes sign with U. The variance or the weight of U does not."""
        return self.letters.count("U") == 1 and (len(self.letters) == 2 or self.kind == "signal")

    @property
    def covariance(self) -> str:
        """Its entry in a covariance, or in the inverse or root of one, such as `"QQ"`; or empty text."""
        if self.kind in ("variance", "inverse", "hits", "deviation") and len(self.letters) == 1:
            return 2 * self.letters
        return self.letters if len(self.letters) == 2 else ""


def stokes_of(name: str, extension: str = "") -> Stokes:
    """Read a column's name. HEALPix's cut-sky files name the Stokes parameter in the extension's."""
    text = name.upper()
    kind = next((kind for kind, words in _KINDS.items() if re.search(words, text)), "signal")
    text = re.sub("|".join([*_KINDS.values(), _FILLER]), " ", text)
    letters = ""
    for word in re.findall(r"[A-Z]+\d*", re.sub(r"_(?=[12]\b)", "", text)):
        word = next(
            (letter for other, letter in _SYNONYMS.items() if re.fullmatch(other, word)), word
        )
        # WMAP's S is a spurious signal, whose covariance with U is odd too.
        if match := re.fullmatch(r"([IQU])\d*|[CNW]?([ISTQU]{2})", word):
            letters += (match[1] or match[2]).replace("T", "I")
    letters = "".join(sorted(letters)) if len(letters) <= 2 else ""
    if extension and letters in ("", "I") and (outer := stokes_of(extension)).letters in ("Q", "U"):
        return Stokes(outer.letters, outer.kind if kind == "signal" else kind)
    if extension and not letters and stokes_of(extension).letters == "I":
        return Stokes("I", kind)
    return Stokes(letters, kind)


def require_covariance(
    path: FilePath, name: str, unit: str | None, part: Part | None, map_unit: str | None = None
) -> None:
    """Refuse noise that seems to be an inverse, hits or a deviation, and ask for its `kind`.

    The evidence is the name of its column, extension or file, its unit, and the remarks.
    """
    own, others = stokes_of(name).kind, [c.name for c in part.columns] if part else []
    # Remarks describe all columns, so a word may belong to the neighbour of a variance.
    explained = {stokes_of(each).kind for each in others} if own == "variance" else set()
    remarks: Sequence[str] = part.remarks if part else ()
    found = [
        (kind, f"the name {text!r}")
        for text in (name, part.name if part else "")
        if (kind := stokes_of(text).kind) in _MEANINGS
    ]
    is_root = kelvin_in(unit) or (unit and unit == map_unit)
    is_count = (unit or "").lower() in ("count", "counts", "hits", "samples")
    of_unit = {"inverse": reciprocal(unit), "deviation": is_root, "hits": is_count}
    found += [(kind, f"the unit {unit!r}") for kind, is_so in of_unit.items() if is_so]
    for place, text in {"remarks": " ".join(remarks), "file name": Path(path).name}.items():
        for kind, words in _WORDS.items():
            match = re.search(f"(?<![A-Z])({words})(?![A-Z])", text, re.IGNORECASE)
            if match and kind not in explained:
                found.append((kind, f"the word {match[0]!r} in its {place}"))
    if found:
        kind, evidence = found[0]
        meaning, key = _MEANINGS[kind]
        raise InputError(
            f"{path} seems to hold {meaning}, by {evidence}: if so, give it {key}; if it holds "
            'variances or a covariance, give it kind = "covariance"'
        )
