"""What the readers of beams and of theory spectra share.

`read_sheets` returns the numbers in a file, with a row for each multipole. The other functions tell
which column is ell, and whether a column is C_ell or D_ell = ell (ell + 1) C_ell / 2 pi.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..._geometry.wigner import MAX_ELL
from ..containers.opening import open_parts
from ..containers.parts import Part, is_pandas_index
from ..containers.text_cells import Heading
from ..maps.map_layouts import holds_maps

# The start of a name such as Cl_TT or D_ell^EE.
_PREFIX = re.compile(r"([CD])(?:_?(?:ell|l)[_^ ]?|[_^])", re.I)
# D_ell, or ell + 1 other than in the exponent of a Gaussian beam.
_MENTION_OF_DL = re.compile(
    r"(?<![A-Za-z])D[_{(\\]*(l|ell|ℓ|L)(?![a-z])|^(?!.*exp\b).*[lℓL] *\+ *1"
)


@dataclass(frozen=True)
class Sheet:
    """The numbers of one table or array of a file, with the names of their columns."""

    part: Part
    #: Axes (row, column).
    values: Array
    #: Empty if the columns have no names.
    headings: list[Heading]

    def from_ell_zero(self, ell_column: int | None) -> tuple[Array, int]:
        """Return the values with axes (ell from 0, column), and the first multipole of the file.

        Rows below that are zero. With no `ell_column`, the rows count the multipole.
        """
        path, values = self.part.header.path, self.values
        rows = np.arange(len(values))
        ell = self.part.header.first_ell + rows if ell_column is None else values[:, ell_column]
        fraction = np.where(np.isfinite(ell), ell, 0.5) % 1
        if (wrong := ~((ell >= 0) & (ell <= 1e6) & (fraction < 1e-9))).any():
            raise InputError(
                f"the multipoles of {path} must be whole numbers, but one is {ell[wrong][0]:g}: "
                "check which column is ell, and give every multipole rather than bands"
            )
        index = ell.astype(int)
        if index.min() > MAX_ELL:
            raise InputError(f"{path} starts at ell {index.min()}: check which column is ell")
        for before, after in pairwise(np.sort(index)):
            if after == before:
                raise InputError(f"{path} lists ell {after} twice: keep one row")
            if after > before + 1 and before >= MAX_ELL:  # CAMB's files thin out past ell 10,000
                values, index = values[index <= before], index[index <= before]
                break
            if after > before + 1:
                raise InputError(f"{path} skips from ell {before} to {after}: give every multipole")
        out = np.zeros((index.max() + 1, *values.shape[1:]))
        out[index] = values
        return out, int(index.min())


def read_sheets(path: FilePath, kind: str, width: int | None = None) -> list[Sheet]:
    """Return the tables of a file that should be `kind`, without its maps.

    An array has ell on its longer axis, unless only that axis has the `width` that the user gave.
    """
    with open_parts(path, kind, has_ell) as parts:
        others = [part for part in parts if part.is_text or not holds_maps(part)]
        sheets = [sheet for part in others if (sheet := _sheet(part, width)) is not None]
    if not sheets:
        what = "only maps" if parts and not others else "no table of numbers"
        raise InputError(f"{path} holds {what}, so it cannot be {kind}: check the file")
    return sheets


def _sheet(part: Part, width: int | None) -> Sheet | None:
    """Return the longest numeric columns of a part, or None if it has no table of numbers."""
    columns = [each for each in part.columns if each.read is not None and all(each.shape)]
    if has_ell([each.name for each in columns]):
        # A column with no name stays, as the user's `columns` count it.
        columns = [each for each in columns if not is_pandas_index(each.name, or_unnamed=False)]
    if not columns or sum(length > 1 for length in columns[0].shape) > 2:
        return None
    longest = max(math.prod(each.shape) for each in columns)
    columns = [each for each in columns if math.prod(each.shape) == longest]
    if not part.is_table:
        values = columns[0].values()
        values = values if part.is_text else np.atleast_2d(values.squeeze())
        rows, across = values.shape
        is_transposed = not part.is_text and across != width and (rows == width or across > rows)
        # Text has ell down its columns, unless only its first line counts it.
        is_transposed |= (
            across > max(rows, 3) and bool(np.all(np.diff(values[0]) == 1)) and across != width
        )
        return Sheet(part, values.T if is_transposed else values, [])
    if part.is_text:
        columns = [each for each in columns if not np.isnan(each.values()).all()] or columns
        if notes := [each.name for each in part.columns if each.name and each not in columns]:
            warn(
                f"columns of {part.header.path} that hold no numbers are left out: {listing(notes)}"
            )
    values = np.stack([each.values().ravel() for each in columns], axis=1)
    is_spacing = np.isnan(values).all(axis=1) & part.is_text & (len(columns) > 1)
    return Sheet(part, values[~is_spacing], [Heading(each.name, each.unit) for each in columns])


def is_ell(name: str) -> bool:
    """Return whether a column's name means the multipole."""
    return bool(re.fullmatch(r"(el)?ls?|ℓ|multipole", re.sub(r"[\\$]", "", name.strip().lower())))


def has_ell(names: list[str]) -> bool:
    """Return whether exactly one of some columns is the multipole."""
    return sum(map(is_ell, names)) == 1


def rises_like_ell(column: Array) -> bool:
    """Return whether a column rises by one or more in every row, as multipoles and band centres do."""
    return column.size > 1 and bool(np.all(_steps(column) > 0.99))


def even_step(column: Array) -> float:
    """Return the step of a column that rises evenly over ten rows or more, and else zero."""
    steps = _steps(column)
    return float(steps[0]) if steps.size > 8 and np.ptp(steps) < 1e-6 * steps[0] else 0.0


def _steps(column: Array) -> Array:
    return np.diff(np.nan_to_num(column).clip(-1e30, 1e30))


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
    return next((line for line in remarks if _MENTION_OF_DL.search(line)), None)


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
