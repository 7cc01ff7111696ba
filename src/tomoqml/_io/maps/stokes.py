"""What a column's name says about the Stokes parameters that it holds."""

import re
from typing import NamedTuple

# Words for the kind of quantity, in the order in which they are looked for.
_KINDS = {
    "weight": r"I(NV)?_?(VAR|COV)|WEI(GHTS?)?|WGTS?|HITS?|N_?OBS|MASK",
    "variance": r"(CO)?VAR(IANCE)?|COV",
    "deviation": r"SIG(?!NAL)(MA)?|S?ERR(OR)?S?|RMS|STD(DEV)?|DEPTH",
    "noise": r"NOISE",
}
_FILLER = r"STOKES|POL(AR(I[SZ]ATION)?)?|MAP|SIGNAL"
_SYNONYMS = {
    r"TEMP(ERATURE)?|INTENSITY|T": "I",
    r"(G|GAMMA|E|SHEAR)1": "Q",
    r"(G|GAMMA|E|SHEAR)2": "U",
}


class Stokes(NamedTuple):
    """Holds the meaning of a name such as `U_STOKES`, `QU_COV` or `SIGMA_Q`."""

    #: One of I, Q and U; two of them in order, for a covariance; or none, if the name does not say.
    letters: str
    #: `"signal"`, or `"weight"`, `"variance"`, `"deviation"` or `"noise"`.
    kind: str

    @property
    def is_unknown(self) -> bool:
        """This says whether this could be a map of any Stokes parameter."""
        return not self.letters and self.kind == "signal"

    @property
    def is_odd_in_u(self) -> bool:
        """This says whether it changes sign with U. The variance or the weight of U does not."""
        return self.letters.count("U") == 1 and (len(self.letters) == 2 or self.kind == "signal")

    @property
    def covariance(self) -> str:
        """This is the entry of a covariance that this names, such as `"QQ"`, or empty text."""
        if self.kind == "variance" and len(self.letters) == 1:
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
