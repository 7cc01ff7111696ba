"""The unit of a catalogue's positions."""

from collections.abc import Sequence

from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath
from ..._model.points.objects import look_like_radians
from ..containers.units import degrees_in
from .rows import Rows


def units_of_positions(rows: Rows, columns: Sequence[str], unit: str | None) -> list[float | None]:
    """Return the degrees in the unit of each position: as the file states, the user says, or remarks suggest."""
    given: list[float | None] = [None, None]
    if unit is not None:
        size = degrees_in(unit) if isinstance(unit, str) else None
        if size is None:
            raise InputError(f'unit must be "deg", "rad" or "hour", not {unit!r}')
        given = [size, 1.0 if size == degrees_in("hour") else size]
    out = []
    for name, column_unit, said, hint in zip(columns, rows.units, given, rows.hints, strict=False):
        stated = rows.header.degrees_in(name, column_unit)
        if stated and said and stated != said:
            raise InputError(
                f"{rows.header.path} states another unit for {name!r} than {unit!r}: leave unit out"
            )
        out.append(stated or said or hint)
    if None in out and degrees_in("rad") in out:
        raise InputError(
            f'{rows.header.path} states radians for only one of its positions: give unit = "rad" '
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
