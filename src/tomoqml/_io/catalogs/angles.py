"""The unit of a catalogue's positions."""

import re

from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath
from ..._model.points.objects import look_like_radians
from ..containers.parts import Part
from ..containers.units import degrees_in


def units_of_positions(table: Part, unit: str | None) -> list[float | None]:
    """Return the degrees in the unit of a table's first two columns, as the file states or the user says."""
    path = table.header.path
    given: list[float | None] = [None, None]
    if unit is not None:
        size = degrees_in(unit) if isinstance(unit, str) else None
        if size is None:
            raise InputError(f'unit must be "deg", "rad" or "hour", not {unit!r}')
        given = [size, 1.0 if size == degrees_in("hour") else size]
    out = []
    for column, said in zip(table.columns, given, strict=False):
        stated = table.header.degrees_in(column.name, column.unit)
        if stated and said and stated != said:
            raise InputError(
                f"{path} states another unit for {column.name!r} than {unit!r}: leave unit out"
            )
        out.append(stated or said)
    for remark in table.remarks if out[0] is None else ():
        if re.search(r"\bradians?\b|(\bin |[\[(:=] ?)(rad|hours?)\b", remark, re.IGNORECASE):
            raise InputError(
                f"{path} states no unit for its positions, and has the remark {remark!r}: give "
                'unit = "deg", "rad" or "hour"'
            )
    if None in out and degrees_in("rad") in out:
        raise InputError(
            f'{path} states radians for only one of its positions: give unit = "rad" '
            "if both have them"
        )
    return out


def warn_of_other_units(path: FilePath, least: Array, most: Array) -> None:
    """Warn if the range of the longitudes and latitudes suggests another unit than degrees."""
    is_hours = least[0] >= 0 and most[0] <= 24 and most[1] - least[1] > 1.5 * (most[0] - least[0])
    is_radians = look_like_radians(least, most)
    if is_radians or is_hours:
        warn(
            f"{path} states no unit for its positions, which are read as degrees but look like "
            f'{"radians" if is_radians else "hours"}: give unit = "deg", "rad" or "hour"'
        )
