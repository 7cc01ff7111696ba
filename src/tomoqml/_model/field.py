"""How one field was observed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, frozen, real_array
from .._core.errors import InputError, suggest
from .._core.types import Array
from .._geometry.matching import Matching
from .analysis_pixels import means_within, of_same_objects, weighted_by_noise
from .footprint import Footprint
from .noise import Noise, check_noise, terms_of
from .rotation import stated_matching

MAX_FIELDS = 256


class Field:
    """How one field was observed: its mask, noise, beam and templates.

    A field holds no data map, so one serves for any number of maps. It cannot be changed. With
    npix = 12 nside^2, its maps have shape (npix,) for spin 0, and (2, npix) for spin 2.

    With `nside`, everything describes the map as it is, and the estimator works on its means in larger
    pixels. Each is taken over the observed part of its pixel, with weights that follow the inverse of
    any white and pixel noise, and is modelled as just that. No observed sky is left out.

    Args:
        name: Any text. A spin-2 field `"s"` has the components `"s.E"` and `"s.B"`.
        mask: A RING HEALPix map of shape (npix,) that is true, or 1, where the field is observed.
        spin: 0, or 2 for maps (Q, U) in the HEALPix convention.
        noise: The field's noise, if it has any.
        beam: The amplitude B_ell from ell 0, without a unit. It must include any pixel window.
        templates: Maps to deproject, each shaped like the data. Their units do not matter.
        cross_noise: By the name of another field, the covariance of this field's noise with that
            one's. State it on one of the two.
        unit: The unit of the maps. It labels results, and converts nothing.
        nside: The resolution of the analysis, which must divide the mask's; by default the mask's.
        rotated: The frames that `read_map` rotated its maps from and to, at the mask's nside, as in
            `("galactic", "equatorial")`. Each value is then modelled at its true place. By default
            that is found from the maps, and an `Estimator` is built again for them where it matters.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> shear = tq.Field("s", np.arange(768) < 384, spin=2, noise=tq.PixelNoise(0.01))
        >>> shear
        <Field 's': spin 2, nside 8, 50.0% of the sky, PixelNoise(0.01), no beam>
        >>> shear.components
        ('s.E', 's.B')
        >>> tq.Field("g", np.arange(49152) % 10 > 0, nside=8)
        <Field 'g': spin 0, nside 8 from 64, 90.0% of the sky, no noise, no beam>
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
        nside: int | None = None,
        rotated: tuple[str, str] | None = None,
    ) -> None:
        name = checked_name(name)
        if spin not in (0, 2):
            raise InputError(f"the spin of field {name!r} must be 0 or 2, not {spin!r}")
        observed = binary_mask(mask, f"the mask of field {name!r}")
        noise, shared = _checked_noise(name, noise, cross_noise)
        footprint = None
        if nside is None:
            footprint = of_same_objects(name, observed, int(spin), noise, shared.values(), beam)
        if footprint is None:
            means = weighted_by_noise(means_within(name, observed, nside), noise, spin)
            footprint = Footprint.of_means(name, means, int(spin))
        matching = stated_matching(rotated, footprint.fine, name)
        self._describe(footprint, noise, beam, templates, cross_noise, unit, matching)

    def _describe(
        self,
        footprint: Footprint,
        noise: Noise | None,
        beam: ArrayLike | None,
        templates: Sequence[ArrayLike] | Array | None,
        cross_noise: Mapping[str, Noise] | None,
        unit: str | None,
        matching: Matching | None,
    ) -> None:
        name = footprint.name
        self._footprint, self._name, self._matching = footprint, name, matching
        self._beam = None if beam is None else frozen(self._checked_beam(beam))
        self._templates = frozen(self._checked_templates(templates))
        self._unit = _text(unit, f"the unit of field {name!r}") if unit else None
        self._noise, self._cross_noise = _checked_noise(name, noise, cross_noise)
        if self._noise is not None:
            terms_of(self._noise, footprint, footprint)  # this checks it against the mask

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
        if self._footprint.means and isinstance(templates, list | tuple) and templates:
            # Fine maps are not stacked, which would copy them. Means may stand among them.
            maps = [real_array(each, what) for each in templates]
            if all(each.ndim == self._footprint.ncomp for each in maps):
                return np.concatenate([self._footprint.values_of(each, what) for each in maps])
        array = real_array([] if templates is None else templates, what)
        if not array.size:
            return np.zeros((0, self._footprint.size))
        return self._footprint.values_of(array, what)

    @property
    def name(self) -> str:
        """The field's name."""
        return self._name

    @property
    def mask(self) -> Array:
        """A boolean map of shape (npix,), true in each pixel at `nside` that has an observed part."""
        return self._footprint.mask

    @property
    def nside(self) -> int:
        """The HEALPix resolution of the analysis."""
        return self._footprint.nside

    @property
    def spin(self) -> int:
        """The spin, which is 0 or 2."""
        return self._footprint.spin

    @property
    def components(self) -> tuple[str, ...]:
        """The names that spectra use for this field."""
        return component_names(self._name, self.spin)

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
        """The amplitude B_ell from ell 0, or None for no beam.

        For a field from `overdensity` or `catalog_field`, it is the window that its pixels would have
        if all were whole.
        """
        return self._beam

    @property
    def templates(self) -> Array:
        """The deprojected maps at `nside`, along the first axis, with zeros outside the mask."""
        return self._footprint.maps_of(self._templates)

    @property
    def unit(self) -> str | None:
        """The unit of the maps."""
        return self._unit

    def __repr__(self) -> str:
        footprint = self._footprint
        parts = [
            f"spin {self.spin}",
            f"nside {self.nside}" + (f" from {footprint.fine}" if footprint.means else ""),
            f"{footprint.used_sky:.1%} of the sky",
        ]
        if self._matching is not None:
            parts.append("rotated from {} to {}".format(*self._matching.rotation))
        parts.append("no noise" if self._noise is None else repr(self._noise))
        parts.append("no beam" if self._beam is None else f"beam to ell {self._beam.size - 1}")
        if len(self._templates):
            parts.append(f"{len(self._templates)} templates")
        return f"<Field {self._name!r}: {', '.join(parts)}>"


def _checked_noise(
    name: str, noise: Noise | None, cross_noise: Mapping[str, Noise] | None
) -> tuple[Noise | None, dict[str, Noise]]:
    if not isinstance(cross_noise, Mapping | None):
        raise InputError(f"cross_noise of field {name!r} must map other fields' names to noise")
    shared = {
        other: check_noise(kind, f"the noise between {name!r} and {other!r}")
        for other, kind in (cross_noise or {}).items()
    }
    return None if noise is None else check_noise(noise, f"the noise of field {name!r}"), shared


def field_on(
    footprint: Footprint,
    noise: Noise | None = None,
    beam: ArrayLike | None = None,
    templates: Sequence[ArrayLike] | Array | None = None,
    cross_noise: Mapping[str, Noise] | None = None,
    unit: str | None = None,
    matching: Matching | None = None,
) -> Field:
    """Return a field whose footprint is already made, with weights of its own."""
    field = Field.__new__(Field)
    field._describe(footprint, noise, beam, templates, cross_noise, unit, matching)
    return field


def footprint_of(field: Field) -> Footprint:
    """Return the pixels that a field observes."""
    return field._footprint


def matching_of(field: Field) -> Matching | None:
    """Return how the pixels of a field's maps were moved to another frame, if they were."""
    return field._matching


def beam_of(field: Field) -> Array | None:
    """Return the beam of the map that a field describes, which for an averaged field is the fine map."""
    return field.beam if field._footprint.window is None else field._footprint.window


def template_values(field: Field) -> Array:
    """Return a field's templates on its observed pixels, with axes (template, value)."""
    return field._templates


def changed(field: Field, **changes: Any) -> Field:
    """Return a copy of a field in which some keyword arguments are replaced."""
    names = ("noise", "beam", "templates", "cross_noise", "unit")
    kept: dict[str, Any] = {key: getattr(field, key) for key in names}
    kept["matching"] = field._matching
    return field_on(field._footprint, **(kept | changes))


def component_names(name: str, spin: int) -> tuple[str, ...]:
    """Return the names that spectra use for a field: its own, or those of its E and B modes."""
    return (f"{name}.E", f"{name}.B") if spin else (name,)


def place_of(name: Any, names: Sequence[str], what: str) -> int:
    """Return the place of a field among the `names` of all, or say that `what` names none."""
    if name not in names:
        raise InputError(f"{what} names {name!r}, which is no field: {suggest(name, names)}")
    return names.index(name)


def checked_name(name: object) -> str:
    """Return a field's name, if it is text that can be saved."""
    return _text(name, "a field's name")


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
    """Return one field or several as a tuple, and refuse names that are used twice."""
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
