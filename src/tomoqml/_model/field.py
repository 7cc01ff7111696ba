"""How one field was observed: `Field`, and what the rest of the package may ask of one."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, frozen, real_array
from .._core.errors import InputError, suggest
from .._core.types import Array
from .._geometry.healpix import nside_of
from .._geometry.matching import Matching
from .analysis_pixels import means_within, weighted_by_noise
from .footprint import Footprint
from .noise import Noise, averaged_to, check_noise, depends_on_pixels, marked, terms_of
from .rotation import stated_matching

MAX_FIELDS = 256


class FieldKeywords(TypedDict, total=False):
    """The arguments of `Field`, any of which `Field.replace` takes."""

    name: str
    mask: ArrayLike
    spin: int
    noise: Noise | None
    beam: ArrayLike | None
    templates: Sequence[ArrayLike] | Array | None
    cross_noise: Mapping[str, Noise] | None
    unit: str | None
    nside: int | None
    rotated: tuple[str, str] | None


class Field:
    """How one field was observed: its mask, noise, beam and templates.

    A field holds no data map, so one serves for any number of maps. It cannot be changed, but
    `replace` makes another like it. With npix = 12 nside^2, its maps have shape (npix,) for spin 0, and
    (2, npix) for spin 2.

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
        _refuse_rebuilding(name, mask, observed.size, [noise, *shared.values()], beam)
        means = weighted_by_noise(means_within(name, observed, nside), noise, spin)
        footprint = Footprint.of_means(name, means, int(spin))
        footprint.made_from = "mask"
        _refuse_other_means(footprint, [noise, *shared.values()], templates)
        matching = stated_matching(rotated, footprint.fine, name)
        self._describe(footprint, noise, beam, templates, cross_noise, unit, matching)

    def replace(self, **changes: Unpack[FieldKeywords]) -> Field:
        """Return the same field with other keywords. It keeps all else that it was made with.

        An averaged field keeps its subpixels and their weights, even under a new `noise`, so maps that
        are averaged already still belong to it. Its estimates are unbiased for any weights.

        Args:
            **changes: Any arguments of `Field`, each in place of the old value. `beam` and `noise`
                describe the fine map, as they do there. A `mask` at the field's `nside` cuts pixels
                out of `field.mask`. Only a field that `Field` made takes a `mask` at the fine nside,
                another `nside` or `rotated`; the first two make new means, weighted by the noise as
                those of a new field are. The `spin` cannot change.

        Returns:
            The new field.

        Raises:
            InputError: If a change needs what the field no longer holds, such as its objects, or
                the fine maps of its templates.

        Examples:
            >>> import numpy as np, tomoqml as tq
            >>> counts = np.random.default_rng(1).poisson(20, 12 * 32**2)
            >>> field, delta = tq.overdensity("g", counts, None, nside=8)
            >>> north = field.replace(name="north", mask=field.mask & (np.arange(768) < 384))
            >>> north.name, int(north.mask.sum()), north.nside
            ('north', 384, 8)
            >>> len(field.replace(templates=[*field.templates, np.arange(768)]).templates)
            1
        """
        for key in changes:
            if key not in (known := FieldKeywords.__annotations__):
                raise TypeError(f"Field.replace has no keyword {key!r}: {suggest(key, known)}")
        if changes.get("spin", self.spin) != self.spin:
            raise InputError(
                f"field {self.name!r} has spin {self.spin}, on which its maps, noise and templates "
                f"depend: for spin {changes['spin']!r}, make a new Field"
            )
        footprint, matching, new_mask = self._footprint, self._matching, None
        if (name := checked_name(changes.get("name", self.name))) != self.name:
            footprint = footprint.renamed(name)
        if "rotated" in changes:
            matching = self._matching_for(changes["rotated"])
        if "mask" in changes:
            mask = binary_mask(changes["mask"], f"the mask of field {name!r}")
            if self._is_cut(mask):
                footprint = footprint.cut(mask)
            else:
                new_mask = mask
        parts: dict[str, Any] = {
            key: changes.get(key, getattr(self, key))
            for key in ("noise", "beam", "templates", "cross_noise", "unit")
        }
        nside = changes.get("nside", self.nside)
        nside = footprint.fine if nside is None else nside
        if new_mask is None and nside == self.nside:
            return field_on(footprint, **parts, matching=matching)

        self._require_fine_inputs(changes, has_new_mask=new_mask is not None)
        mask = footprint.as_means().fine_mask() if new_mask is None else new_mask
        if not len(self._templates) and "templates" not in changes:
            del parts["templates"]
        rotated = matching and matching.rotation
        return Field(name, mask, spin=self.spin, nside=nside, rotated=rotated, **parts)

    def _is_cut(self, mask: Array) -> bool:
        """Return whether a new mask only leaves out pixels. Any other must be one of the fine map."""
        footprint = self._footprint
        if not mask.any():
            raise InputError(
                f"the mask of field {self.name!r} is empty: it must be true where observed"
            )
        is_coarse = mask.size == footprint.mask.size
        if is_coarse and footprint.mask[mask].all():
            return True
        if mask.size == footprint.fine_npix and footprint.made_from == "mask":
            return False
        if is_coarse:
            raise InputError(
                f"the new mask of field {self.name!r} has {np.sum(mask & ~footprint.mask)} pixels "
                "that the field does not observe: to cut it, give field.mask & mask"
            )
        if mask.size == footprint.fine_npix:
            raise self._made_elsewhere("a mask of its subpixels")
        sizes = " or ".join(map(str, sorted({footprint.mask.size, footprint.fine_npix})))
        raise InputError(
            f"the new mask of field {self.name!r} has {mask.size} pixels, but its maps have "
            f"{sizes}: give a mask like them"
        )

    def _matching_for(self, rotated: tuple[str, str] | None) -> Matching | None:
        """Return the matching of pixels for a new value of `rotated`."""
        old, new = self._matching, stated_matching(rotated, self._footprint.fine, self.name)
        if (old and old.rotation) == (new and new.rotation):
            return old
        if self._footprint.made_from != "mask":
            raise self._made_elsewhere("another rotation")
        return new

    def _require_fine_inputs(self, changes: FieldKeywords, has_new_mask: bool) -> None:
        """Refuse to make new means, unless all that the field keeps describes its fine map."""
        footprint = self._footprint
        if footprint.made_from != "mask":
            raise self._made_elsewhere("another nside")
        is_lost = {
            "templates": len(self._templates) and (footprint.means or has_new_mask),
            "noise": depends_on_pixels(self._noise, footprint, has_new_mask),
            "cross_noise": any(
                depends_on_pixels(each, footprint, has_new_mask)
                for each in self._cross_noise.values()
            ),
        }
        if missing := [key for key in is_lost if is_lost[key] and key not in changes]:
            raise InputError(
                f"field {self.name!r} holds its {' and '.join(missing)} only for its present pixels "
                f"at nside {self.nside}, which this mask or nside would change: give replace the "
                f"{' and '.join(missing)} too, at nside {footprint.fine}"
            )

    def _made_elsewhere(self, change: str) -> InputError:
        source = "objects" if self._footprint.made_from == "objects" else "files"
        return InputError(
            f"field {self.name!r} and its map were made from {source} that it no longer holds, so "
            f"it cannot take {change}: make both again, or only cut it with a mask at nside "
            f"{self.nside}"
        )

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
            self._noise = marked(self._noise, footprint.nside if footprint.means else None)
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

    def _marked(self, array: Array) -> Array:
        """Return a mask, a beam or templates, so that `Field` knows it again if this field is averaged."""
        if self._footprint.means is None:
            return array
        out = array.view(_OfAveragedField)
        out.source = self
        return out

    @property
    def name(self) -> str:
        """The field's name."""
        return self._name

    @property
    def mask(self) -> Array:
        """A boolean map of shape (npix,), true in each pixel at `nside` that has an observed part."""
        return self._marked(self._footprint.mask)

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

        It is that of the map before any averaging. For a field from `overdensity` or `catalog_field`,
        that is the window of its subpixels.
        """
        return None if self._beam is None else self._marked(self._beam)

    @property
    def templates(self) -> Array:
        """The deprojected maps at `nside`, along the first axis, with zeros outside the mask."""
        return self._marked(self._footprint.maps_of(self._templates))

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


class _OfAveragedField(np.ndarray):
    """The mask, the beam or the templates of an averaged field, or an array that was computed from those."""

    #: That field.
    source: Field | None

    def __array_finalize__(self, original: object) -> None:
        self.source = getattr(original, "source", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return super().__array_wrap__(array, context) if array.ndim else array[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _refuse_rebuilding(
    name: str, mask: ArrayLike, npix: int, noises: Sequence[Noise | None], beam: ArrayLike | None
) -> None:
    """Refuse a field that takes the means of an averaged one for whole pixels.

    It gives itself away by that field's noise or beam on a mask at the nside of the means, or else by
    that field's name and mask with no beam. Another field may well use the mask alone.
    """
    nside = nside_of(npix, f"the mask of field {name!r}")
    of_mask, of_beam = (
        each.source if isinstance(each, _OfAveragedField) else None for each in (mask, beam)
    )
    if nside in map(averaged_to, noises):
        part = "noise"
    elif (of_beam and of_beam.nside == nside) or (of_mask and _is_copy(beam, of_mask.beam)):
        part = "beam"
    elif of_mask and (of_mask.name, of_mask.nside) == (name, nside) and beam is None:
        part = "mask"
    else:
        return
    raise InputError(
        f"field {name!r} is built from the {part} of a field that is averaged to nside {nside}, and "
        "would lose that field's subpixels, which biases the spectra: use replace, as in "
        "field.replace(templates=...), which also takes a name, a mask, noise and cross_noise"
    )


def _refuse_other_means(
    footprint: Footprint, noises: Sequence[Noise | None], templates: Any
) -> None:
    """Refuse, for new means, the noise or the templates that describe the means of another field."""
    if footprint.means is None:
        return
    name, fine = footprint.name, footprint.fine
    for noise in noises:
        if averaged_to(noise) == footprint.nside and depends_on_pixels(noise, footprint, False):
            raise InputError(
                f"field {name!r} is given noise that describes the means of another field, whose "
                "subpixels and weights it would lose, which biases the spectra: use replace on that "
                f"field, or give the noise at nside {fine}"
            )
    for each in templates if isinstance(templates, list | tuple) else [templates]:
        source = each.source if isinstance(each, _OfAveragedField) else None
        if source and not footprint_of(source).as_means().is_like(footprint.means):
            raise InputError(
                f"field {name!r} is given templates that are means over other subpixels than its own, "
                f"and would not deproject them: give the maps at nside {fine}, not field.templates"
            )


def _is_copy(beam: ArrayLike | None, original: Array | None) -> bool:
    """Return whether a beam has the values of another, though it may be cut short or padded."""
    if beam is None or original is None:
        return False
    values = float_array(beam, "the beam").ravel()[: original.size]
    return bool(np.allclose(values, original[: values.size], rtol=1e-6, atol=0))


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
    """Return a field on a footprint that is already made, with any subpixels and weights it has."""
    field = Field.__new__(Field)
    field._describe(footprint, noise, beam, templates, cross_noise, unit, matching)
    return field


def footprint_of(field: Field) -> Footprint:
    """Return the pixels that a field observes."""
    return field._footprint


def matching_of(field: Field) -> Matching | None:
    """Return how the pixels of a field's maps were moved to another frame, if they were."""
    return field._matching


def template_values(field: Field) -> Array:
    """Return a field's templates on its observed pixels, with axes (template, value)."""
    return field._templates


def with_matching(field: Field, matching: Matching) -> Field:
    """Return the same field, for maps that were rotated by a `matching` of pixels."""
    out = copy.copy(field)
    out._matching = matching
    return out


def component_names(name: str, spin: int) -> tuple[str, ...]:
    """Return the names that spectra use for a field: its own, or those of its E and B modes."""
    return (f"{name}.E", f"{name}.B") if spin else (name,)


def place_of(name: Any, names: Sequence[str], what: str) -> int:
    """Return the place of a field among the `names` of all, or say that `what` names none."""
    if name not in names:
        raise InputError(f"{what} names {name!r}, which is no field: {suggest(name, names)}")
    return names.index(name)


def checked_name(name: object, what: str = "a field's name") -> str:
    """Return a field's name, if it is text that can be saved."""
    return _text(name, what)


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
