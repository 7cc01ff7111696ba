"""How one field was observed."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, frozen, real_array
from .._core.errors import InputError, suggest
from .._core.types import Array, Maps
from .._sphere.pixels import nside_of
from .noise import Noise, check_noise

MAX_NSIDE = 1024
MAX_FIELDS = 256


class Field:
    """How one field was observed. It holds no data map, and cannot be changed.

    Args:
        name: Any text. A spin-2 field `"s"` has the components `"s.E"` and `"s.B"`.
        mask: A RING HEALPix map that is true, or 1, where the field is observed.
        spin: 0, or 2 for maps (Q, U) in the HEALPix convention.
        noise: The field's noise, if it has any.
        beam: The amplitude B_ell from ell 0. It must include any pixel window.
        templates: Maps, shaped like the data, to deproject.
        cross_noise: By the name of another field, the covariance of this field's noise with that
            one's. State it on one of the two.
        unit: The unit of the maps, which labels results.
    """

    def __init__(
        self,
        name: str,
        mask: ArrayLike,
        *,
        spin: int = 0,
        noise: Noise | None = None,
        beam: ArrayLike | None = None,
        templates: Sequence[ArrayLike] | Array | None = None,
        cross_noise: Mapping[str, Noise] | None = None,
        unit: str | None = None,
    ) -> None:
        self._name = _text(name, "a field's name")
        if spin not in (0, 2):
            raise InputError(f"the spin of field {name!r} must be 0 or 2, not {spin!r}")
        self._spin = int(spin)
        self._mask = frozen(binary_mask(mask, f"the mask of field {name!r}"))
        self._nside = nside_of(self._mask.size, f"the mask of field {name!r}")
        if self._nside > MAX_NSIDE:
            raise InputError(
                f"field {name!r} has nside {self._nside}, above the limit of {MAX_NSIDE}: "
                "bring it down with degrade (most analyses use nside 16 to 64)"
            )
        if not self._mask.any():
            raise InputError(f"the mask of field {name!r} is empty: it must be true where observed")
        self._size = int(self._mask.sum()) * len(self.components)
        self._beam = None if beam is None else frozen(self._checked_beam(beam))
        self._templates = frozen(self._checked_templates(templates))
        self._unit = _text(unit, f"the unit of field {name!r}") if unit else None
        if not isinstance(cross_noise, Mapping | None):
            raise InputError(f"cross_noise of field {name!r} must map other fields' names to noise")
        self._cross_noise = {
            other: check_noise(kind, f"the noise between {name!r} and {other!r}")
            for other, kind in (cross_noise or {}).items()
        }
        self._noise = None if noise is None else check_noise(noise, f"the noise of field {name!r}")
        if self._noise is not None:
            self._noise._terms(self, self)

    def _checked_beam(self, beam: ArrayLike) -> Array:
        values = float_array(beam, f"the beam of field {self.name!r}")
        if values.ndim != 1 or not np.isfinite(values).all() or not values.any():
            raise InputError(
                f"the beam of field {self.name!r} must be one row of finite amplitudes from ell 0, "
                f"not all zero; this has shape {values.shape}"
            )
        return values

    def _checked_templates(self, templates: Any) -> Array:
        what = f"the templates of field {self.name!r}"
        array = real_array([] if templates is None else templates, what)
        if not array.size:
            return np.zeros((0, self._size))
        return self._observed(array, what)

    def _observed(self, array: Array, what: str) -> Array:
        """The observed values of one map or of a stack, with axes (map, value)."""
        self._count_maps(array, what)
        values = float_array(array.compress(self._mask, axis=-1), what).reshape(-1, self._size)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(-1, self._size // len(self.components)).all(axis=0)
            raise InputError(
                f"{what}: {bad.sum()} pixels inside the mask are blank or infinite; "
                "leave them out of the mask"
            )
        return values

    def _count_maps(self, array: Array, what: str) -> int | None:
        """The length of a leading axis, if there is one before the shape of the field's maps."""
        shape = (2, self._mask.size) if self._spin else (self._mask.size,)
        if array.shape == shape:
            return None
        if array.shape[1:] == shape and len(array):
            return len(array)
        kind = "(Q, U) " if self._spin else ""
        raise InputError(
            f"{what}: the shape is {array.shape}, but full-sky {kind}maps at nside {self._nside} "
            f"have shape {shape}, after an optional leading axis; degrade finer maps first"
        )

    def _full_sky(self, values: Array) -> Array:
        """Maps from values (map, value), with zeros outside the mask."""
        out = np.zeros((len(values), len(self.components), self._mask.size))
        out[..., self._mask] = values.reshape(*out.shape[:2], self._size // out.shape[1])
        return out if self._spin else out[:, 0]

    def _with(self, **changes: Any) -> "Field":
        """A copy with other keyword arguments."""
        names = ("spin", "noise", "beam", "templates", "cross_noise", "unit")
        return Field(self.name, self.mask, **({key: getattr(self, key) for key in names} | changes))

    @property
    def name(self) -> str:
        """The field's name."""
        return self._name

    @property
    def mask(self) -> Array:
        """Boolean, and true where observed."""
        return self._mask

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return self._nside

    @property
    def spin(self) -> int:
        """0 or 2."""
        return self._spin

    @property
    def components(self) -> tuple[str, ...]:
        """The names that spectra use for this field."""
        return component_names(self._name, self._spin)

    @property
    def noise(self) -> Noise | None:
        """The field's own noise."""
        return self._noise

    @property
    def cross_noise(self) -> Mapping[str, Noise]:
        """The noise that it shares with other fields, by their names."""
        return MappingProxyType(self._cross_noise)

    @property
    def beam(self) -> Array | None:
        """B_ell from ell 0."""
        return self._beam

    @property
    def templates(self) -> Array:
        """The deprojected maps along the first axis, zero outside the mask."""
        return self._full_sky(self._templates)

    @property
    def unit(self) -> str | None:
        """The unit of the maps."""
        return self._unit

    def __repr__(self) -> str:
        parts = [
            f"spin {self._spin}",
            f"nside {self._nside}",
            f"{self._mask.mean():.1%} of the sky",
        ]
        parts.append("no noise" if self._noise is None else repr(self._noise))
        parts.append("no beam" if self._beam is None else f"beam to ell {self._beam.size - 1}")
        if len(self._templates):
            parts.append(f"{len(self._templates)} templates")
        return f"<Field {self._name!r}: {', '.join(parts)}>"


def component_names(name: str, spin: int) -> tuple[str, ...]:
    """The names that spectra use for a field."""
    return (f"{name}.E", f"{name}.B") if spin else (name,)


def _text(value: object, what: str) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(f"{what} must be text that is not empty, not {value!r}")
    if any("\ud800" <= letter <= "\udfff" for letter in value):
        raise InputError(
            f"{what}, {value!r}, has bytes of an unknown encoding, as a file's name can have, and "
            "could not be saved: give another"
        )
    return str(value)


def check_fields(fields: Any) -> tuple[Field, ...]:
    """One field or several, as a tuple, with distinct names."""
    several = isinstance(fields, Sequence | Mapping) or hasattr(fields, "__iter__")
    out = tuple(fields) if several else (fields,)
    if not out or not all(isinstance(field, Field) for field in out):
        raise InputError("fields must be a list of one or more Field objects")
    if len(out) > MAX_FIELDS:
        raise InputError(f"{len(out)} fields are above the limit of {MAX_FIELDS}: merge some")
    names = [name for field in out for name in {field.name, *field.components}]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two fields or components are named {name!r}: rename one")
    return out


class Data:
    """The user's maps of some fields, which are read a batch of realisations at a time."""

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
        self._parts = [
            (field, real_array(maps[field.name], what), what)
            for field in fields
            for what in [f"the map of field {field.name!r}"]
        ]
        counts = {f.name: f._count_maps(array, what) for f, array, what in self._parts}
        if len(set(counts.values())) > 1:
            raise InputError(f"every map needs the same leading axis of realisations, not {counts}")
        count = counts[names[0]]
        self.stacked, self.count = count is not None, count or 1

    def vectors(self, realisations: slice = slice(None)) -> Array:
        """Axes (value, realisation)."""
        parts = [
            field._observed(array[realisations] if self.stacked else array, what).T
            for field, array, what in self._parts
        ]
        return np.ascontiguousarray(np.concatenate(parts))
