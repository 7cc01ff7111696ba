"""Whether a table holds C_ell or D_ell = ell (ell + 1) C_ell / 2 pi, by its names and remarks."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._types import Array

_PREFIX = re.compile(r"([CD])(?:_?(?:ell|l)[_^ ]?|[_^])", re.I)
# These match a remark in lower case, with l for ell and without spaces, stars or TeX.
_FACTOR = r"(?:l\((?:l\+1|1\+l)\.?0?\)|\((?:l\+1|1\+l)\.?0?\)l|\(l\^?2\+l\))"
_OVER_TWO_PI = r"/\(?(?:2\.?0?/?pi|twopi|pi/2|6\.28)"
_SQUARED = rf"{_FACTOR}[\])]?\^?(?:2(?!pi)|\(?3/2|1\.5)"
# A remark with one of these words says what the columns are not, or how to convert them.
_HEDGE = r"\b(no|not|without|multiply|divide|convert\w*|conversion|to (get|obtain)|remove\w*|if)\b"


class Remarks(NamedTuple):
    """What the remarks of a table say of its scaling."""

    #: `"Cl"` or `"Dl"`, if a formula or `kind = ...` states it.
    stated: str | None
    #: Whether they name D_ell and nothing against it, which counts unless the user says otherwise.
    suggest_dl: bool
    #: Whether they speak of D_ell or of a factor ell (ell + 1) at all.
    mention_scaling: bool


def read_remarks(lines: Iterable[str]) -> Remarks:
    """A mention of C_ell decides nothing, as people call D_ell that too."""
    stated, names, is_hedged, has_factor = set[str](), set[str](), False, False
    for line in lines:
        stated |= {
            f"{letter.upper()}l" for letter in re.findall(r"\bkind *[=:] *\W?([cd])l\b", line, re.I)
        }
        plain = _plain(line)
        own_names = set(re.findall(r"(?<![A-Za-z])([CD])[_{(\\]*(?:l|ell|ℓ|L)(?![a-z])", line))
        factor = re.search(_FACTOR, plain)
        hedged = bool(re.search(_HEDGE, line.lower()))
        if (
            factor
            and not hedged
            and re.search(_OVER_TWO_PI, plain)
            and not re.search(_SQUARED, plain)
        ):
            stated.add("Dl")
        names |= own_names
        is_hedged |= hedged and "D" in own_names
        has_factor |= bool(factor)
    return Remarks(
        stated.pop() if len(stated) == 1 else None,
        names == {"D"} and not is_hedged and not has_factor,
        "D" in names or has_factor,
    )


def _plain(line: str) -> str:
    text = line.lower().replace("ell", "l").replace("ℓ", "l").replace("π", "pi").replace("²", "^2")
    text = re.sub(r"\*\*", "^", re.sub(r"\}\s*\{", "/", text))  # the second is TeX's \frac
    return re.sub(
        r"\\left|\\right|\\frac|\\cdot|\\,|(np|numpy|math)\.|m_(?=pi)|[\s*·×$\\{}]", "", text
    )


def _prefix_of(name: str) -> re.Match[str] | None:
    """The Cl or Dl of a name such as Dl_TT. A name like clxcl, or c_1xc_2, has none."""
    match = _PREFIX.match(name)
    if match is None or match[0].lower() in name[match.end() :].lower():
        return None
    rest = name[match.end() :]
    return match if not rest or match[0][-1] in "_^ " or rest.isupper() else None


def split_kind(name: str) -> tuple[str | None, str]:
    """The `"Cl"` or `"Dl"` that a column's name starts or ends with, if any, and the rest of it."""
    if match := _prefix_of(name):
        return f"{match[1].upper()}l", name[match.end() :] or name
    match = re.fullmatch(r"(.+)[_ ]([CD])_?(?:ell|l)", name, re.I)
    if match and name[match.end(1) :].lower() not in match[1].lower():
        return f"{match[2].upper()}l", match[1]
    return None, name


def dl_to_cl(values: Array) -> Array:
    """From D_ell to C_ell, for rows from ell 0. The monopole, which D_ell does not hold, is zero."""
    ell = np.arange(1.0, values.size)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.append(0.0, values[1:] * (2 * np.pi / (ell * (ell + 1))))
