"""A redshift distribution from a table."""

import re
from pathlib import Path

import numpy as np

from ..._core.errors import InputError, listing
from ..._core.types import Array
from ..containers.opening import open_parts
from ..containers.parts import places_of, table_with

_KIND = "a redshift distribution"
_REDSHIFT = re.compile(r"z|z_?(mid|cen\w*|mean)|redshifts?", re.I)


def read_nz(path: Path, column: int | str | None, z: int | str | None, table: str | None) -> Array:
    """Return the rows z and n(z). Columns go by name, or by number from 0.

    By default the redshifts are the column with such a name, or the first if none has a name. The other
    needs no naming if there are only two.
    """
    with open_parts(path, _KIND) as parts:
        if any(part.is_table for part in parts):
            wanted = [each for each in (column, z) if isinstance(each, str)]
            part = table_with(path, parts, wanted, table)
            columns = {each.name: each.values().ravel() for each in part.columns if each.read}
            named = [name for name in columns if _REDSHIFT.fullmatch(name)]
        else:
            array = np.atleast_2d(parts[0].columns[0].values())
            rows = array if len(array) < array.shape[1] else array.T
            columns, named = {str(place): row for place, row in enumerate(rows)}, ["0"]
    names = list(columns)

    def find(given: int | str | None, candidates: list[str], key: str, what: str) -> str:
        if given is None and len(candidates) != 1:
            raise InputError(
                f"say which of {listing(names)} in {path} holds {what}, with the key {key}"
            )
        text = candidates[0] if given is None else str(given)
        if text not in names and text.isdecimal() and int(text) < len(names):
            return names[int(text)]
        return names[places_of(path, names, [text])[0]]

    of_z = find(z, named, "z", "the redshifts at the centres of its bins")
    of_n = find(column, [name for name in names if name != of_z], "column", "this field's n(z)")
    if of_n == of_z or columns[of_n].size != columns[of_z].size:
        raise InputError(
            f"{of_n!r} in {path} is no n(z) at the redshifts {of_z!r}: check column, which counts from 0"
        )
    return np.array([columns[of_z], columns[of_n]])
