"""The maps that users give, as the data vector d: all fields' observed values, one field after another."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._core.checks import real_array
from .._core.errors import InputError, suggest
from .._core.types import Array, Maps
from .._geometry.matching import Matching
from .field import Field, footprint_of, matching_of, with_matching
from .rotation import matchings_behind


class Data:
    """The user's maps of some fields, which are read a batch of realisations at a time.

    Attributes:
        stacked: Whether the maps have a leading axis of realisations.
        count: The number of realisations.
    """

    def __init__(self, fields: Sequence[Field], maps: Maps) -> None:
        names = [field.name for field in fields]
        if not isinstance(maps, Mapping):
            raise InputError(f"give the maps by field name, as in {{{names[0]!r}: map}}")
        for name in names:
            if name not in maps:
                strangers = [key for key in maps if key not in names]
                hint = (
                    f"; for {strangers[0]!r}, {suggest(strangers[0], names)}" if strangers else ""
                )
                raise InputError(f"there is no map of field {name!r}{hint}")
        self._fields = fields
        self._parts = [
            (footprint_of(field), real_array(maps[field.name], what), what)
            for field in fields
            for what in [f"the map of field {field.name!r}"]
        ]
        counts = {f.name: f.count_maps(array, what) for f, array, what in self._parts}
        if len(set(counts.values())) > 1:
            raise InputError(f"every map needs the same leading axis of realisations, not {counts}")
        count = counts[names[0]]
        self.stacked, self.count = count is not None, count or 1

    def vectors(self, realisations: slice = slice(None)) -> Array:
        """Return the data vectors of some realisations, with axes (value, realisation)."""
        parts = [
            footprint.values_of(array[realisations] if self.stacked else array, what).T
            for footprint, array, what in self._parts
        ]
        return np.ascontiguousarray(np.concatenate(parts))

    def fields_as_rotated(
        self, matters: Callable[[str, Matching], bool] = lambda name, matching: True
    ) -> tuple[Field, ...]:
        """Return the fields, each with the rotation that its maps went through if that `matters` for its name."""
        both = zip(self._fields, self._parts, strict=True)
        return tuple(_as_rotated(field, array, matters) for field, (_, array, _) in both)


def _as_rotated(field: Field, maps: Array, matters: Callable[[str, Matching], bool]) -> Field:
    footprint, stated = footprint_of(field), matching_of(field)
    if not footprint.is_healpix:
        return field
    what = f"the maps of field {field.name!r}"
    found = matchings_behind(
        maps,
        lambda: footprint.as_means().fine_mask(),
        what,
        lambda matching: matching != stated and matters(field.name, matching),
    )
    if not found:
        return field
    if len(found) > 1 or stated:
        ways = [
            f"from {each.rotation.start} to {each.rotation.end} at nside {each.nside}"
            for each in filter(None, [stated, *found])
        ]
        raise InputError(
            f"field {field.name!r} and its maps are rotated in different ways, "
            f"{' and '.join(ways)}: rotate all of its maps alike, at the nside of its mask"
        )
    return with_matching(field, found[0])
