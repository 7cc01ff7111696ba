"""Whether a table holds C_ell or D_ell = ell (ell + 1) C_ell / 2 pi, by its names or its header."""

import re
from collections.abc import Sequence

import numpy as np

from ..._core.types import Array

_PREFIX = re.compile(r"([CD])(?:_?(?:ell|l)[_^ ]?|[_^])", re.I)
# D_ell, or ell + 1 other than in the exponent of a Gaussian beam.
_MENTION = re.compile(r"(?<![A-Za-z])D[_{(\\]*(l|ell|ℓ|L)(?![a-z])|^(?!.*exp\b).*[lℓL] *\+ *1")


def stated_kind(remarks: Sequence[str]) -> str | None:
    """Return the `"Cl"` or `"Dl"` of a remark `kind = ...`, or of the line with which CLASS opens its tables."""
    text = "\n".join(remarks)
    found = {f"{x.upper()}l" for x in re.findall(r"\bkind *[=:] *\W?([cd])l\b", text, re.I)}
    if "[l(l+1)/2pi] C_l's" in text:
        found.add("Dl")
    return found.pop() if len(found) == 1 else None


def has_camb_header(remarks: Sequence[str]) -> bool:
    """Return whether a table's only remark is a header in the fixed columns of CAMB, which Planck's has too."""
    lines = [line.strip() for line in remarks]
    names = lines[0].split()[1:] if len(lines) == 1 else []
    return len(names) > 1 and lines[0] == ("L    " + "".join(x.ljust(15) for x in names)).strip()


def mention_of_dl(remarks: Sequence[str]) -> str | None:
    """Return a remark that speaks of D_ell or of its factor. Whether the columns have that is left open."""
    return next((line for line in remarks if _MENTION.search(line)), None)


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
