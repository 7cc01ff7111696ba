"""Whether a table holds C_ell or D_ell = ell (ell + 1) C_ell / 2 pi, by its names and remarks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Array

_PREFIX = re.compile(r"([CD])(?:_?(?:ell|l)[_^ ]?|[_^])", re.I)
# These match a remark in lower case, with l for ell and without spaces, stars or TeX.
_FACTOR = r"(?:l\((?:l\+1|1\+l)\.?0?\)|\((?:l\+1|1\+l)\.?0?\)l|\(l\^?2\+l\))"
_OVER_TWO_PI = r"/\(?(?:2\.?0?/?pi|twopi|pi/2|6\.28)"
_SQUARED = rf"{_FACTOR}[\])]?\^?(?:2(?!pi)|\(?3/2|1\.5)"
_DL_FORMULA = rf"[\[(]?{_FACTOR}[\])]?(?:c_?l)?{_OVER_TWO_PI}"
# These say what the columns are not, or how to convert them.
_LACKS_SCALING = (
    rf"(?:no|not|without)(?:the|any|factors?|of|multipliedby|scaledby|times)*"
    rf"(?:d_?l(?![a-z])|[\[(]?{_FACTOR})|multiplyby{_DL_FORMULA}"
)
_HAS_SCALING = rf"(?:^|[^a-z])divideby{_DL_FORMULA}"
# A formula in a remark with one of these words need not describe the columns.
_HEDGE = r"\b(no|not|without|multiply|divide|convert\w*|conversion|to (get|obtain)|remove\w*|if)\b"
# These write D_ell, and call it C_ell.
_WRITERS_OF_DL = r"\b(camb|class|cosmomc|cmbfast|planck|wmap)"


class Remarks(NamedTuple):
    """Holds what the remarks of a table say of its scaling."""

    #: `"Cl"` or `"Dl"`, if a formula or `kind = ...` states it.
    stated: str | None
    #: The same, from words such as "D_l" or "raw C_l". It counts unless the user says otherwise.
    implied: str | None
    #: Whether they speak of D_ell or of a factor ell (ell + 1) at all.
    mention_scaling: bool
    #: Whether they name C_ell, and nothing that speaks for D_ell, which people call C_ell too.
    mention_only_cl: bool


def read_remarks(lines: Sequence[str]) -> Remarks:
    """Collect what each line says. Lines that disagree leave the question open."""
    stated, implied, names = set[str](), set[str](), set[str]()
    is_hedged = has_factor = is_raw = False
    scaling_lines: list[str] = []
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
        if factor or "D" in own_names:
            scaling_lines.append(line)
        is_raw |= not hedged and bool(re.search(r"\braw +c_?(l|ell|ℓ)", line, re.I))
        names |= own_names
        is_hedged |= hedged and "D" in own_names
        has_factor |= bool(factor)
    if any(re.search(_HAS_SCALING, _plain(line)) for line in scaling_lines) or (
        names == {"D"} and not is_hedged and not has_factor
    ):
        implied.add("Dl")
    if _denies_scaling(scaling_lines) if scaling_lines else is_raw:
        implied.add("Cl")
    names_a_writer = any(re.search(_WRITERS_OF_DL, line, re.I) for line in lines)
    return Remarks(
        stated.pop() if len(stated) == 1 else None,
        implied.pop() if len(implied) == 1 else None,
        "D" in names or has_factor,
        names == {"C"} and not has_factor and not names_a_writer,
    )


def _denies_scaling(lines: Sequence[str]) -> bool:
    """Return whether the `lines` that speak of D_ell or its factor say that no column has it.

    A denial that follows another mention, or stands beside one, may be about some columns only.
    """
    if len(lines) != 1 or not re.search(_HEDGE, lines[0].lower()):
        return False
    plain = _plain(lines[0])
    denial = re.search(_LACKS_SCALING, plain)
    return denial is not None and not re.search(rf"d_?l|{_FACTOR}", plain[: denial.start()])


def _plain(line: str) -> str:
    text = line.lower().replace("ell", "l").replace("ℓ", "l").replace("π", "pi").replace("²", "^2")
    text = re.sub(r"\*\*", "^", re.sub(r"\}\s*\{", "/", text))  # the second is TeX's \frac
    return re.sub(
        r"\\left|\\right|\\frac|\\cdot|\\,|(np|numpy|math)\.|m_(?=pi)|[\s*·×$\\{}]", "", text
    )


def _prefix_of(name: str) -> re.Match[str] | None:
    """Return the Cl or Dl of a name such as Dl_TT. A name like clxcl, or c_1xc_2, has none."""
    match = _PREFIX.match(name)
    if match is None or match[0].lower() in name[match.end() :].lower():
        return None
    rest = name[match.end() :]
    return match if not rest or match[0][-1] in "_^ " or rest.isupper() else None


def split_kind(name: str) -> tuple[str | None, str]:
    """Return the `"Cl"` or `"Dl"` that a column's name starts or ends with, if any, and the rest of it."""
    if match := _prefix_of(name):
        return f"{match[1].upper()}l", name[match.end() :] or name
    match = re.fullmatch(r"(.+)[_ ]([CD])_?(?:ell|l)", name, re.I)
    if match and name[match.end(1) :].lower() not in match[1].lower():
        return f"{match[2].upper()}l", match[1]
    return None, name


def dl_to_cl(values: Array) -> Array:
    """Convert D_ell to C_ell, for rows from ell 0. The monopole, which D_ell does not hold, is zero."""
    ell = np.arange(1.0, values.size)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.append(0.0, values[1:] * (2 * np.pi / (ell * (ell + 1))))
