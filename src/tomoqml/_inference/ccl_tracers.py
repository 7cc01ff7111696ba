"""The tracers of a `CCLModel`, each as a sum of terms in which one parameter is a plain factor."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError, listing, suggest
from .._model.redshifts import checked_nz, finely_sampled

#: By quantity, the keys that a tracer may have beside that.
TRACER_KEYS = {
    "galaxy_density": ("nz", "bias", "magnification", "rsd"),
    "cluster_density": ("nz", "bias", "magnification", "rsd"),
    "galaxy_shear": ("nz", "alignment"),
    "cmb_convergence": (),
}
#: The keys whose values are parameters.
NUMBERS = ("bias", "magnification", "alignment")
_CMB_REDSHIFT = 1100


class Term(NamedTuple):
    """A term is one effect in one field, such as its magnification."""

    #: Takes pyccl and a cosmology, and returns the `pyccl.Tracer` of this effect alone.
    tracer: Callable[[Any, Any], Any]
    #: Its factor is constant + slope times the field's parameter under `key`.
    constant: float = 1.0
    slope: float = 0.0
    key: str | None = None


def checked_tracer(name: str, tracer: Any) -> dict[str, Any]:
    """Return the description of a field's tracer in plain numbers and lists."""
    quantity = tracer.get("quantity") if isinstance(tracer, Mapping) else None
    if not isinstance(quantity, str) or quantity not in TRACER_KEYS:
        raise InputError(
            f"for CCL, field {name!r} needs a quantity, which is one of {listing(TRACER_KEYS)}"
        )
    allowed, out = TRACER_KEYS[quantity], {"quantity": quantity}
    for key in (key for key in tracer if key not in ("quantity", *allowed)):
        hint = suggest(key, allowed) if allowed else "leave it out"
        raise InputError(f"field {name!r} is a {quantity}, which takes no {key!r}: {hint}")
    for key in (key for key in ("nz", "bias") if key in allowed and key not in tracer):
        raise InputError(f"for CCL, field {name!r} needs its {key}")
    for key in (key for key in NUMBERS if key in tracer):
        if not isinstance(tracer[key], Real) or not np.isfinite(float(tracer[key])):
            raise InputError(f"the {key} of field {name!r} must be one number, not {tracer[key]!r}")
    values: dict[str, Any] = {key: float(tracer[key]) for key in NUMBERS if key in tracer}
    if "nz" in tracer:
        values["nz"] = checked_nz(tracer["nz"], name).tolist()
    return out | values | ({"rsd": True} if tracer.get("rsd") else {})


def terms_of_tracer(tracer: Mapping[str, Any]) -> list[Term]:
    """Return the terms of a checked tracer."""
    if tracer["quantity"] == "cmb_convergence":
        keywords = {"z_source": _CMB_REDSHIFT, "n_samples": 512}
        return [Term(lambda ccl, cosmology: ccl.CMBLensingTracer(cosmology, **keywords))]
    z, n = finely_sampled(*np.array(tracer["nz"]))
    one, zero = (z, np.ones(z.size)), (z, np.zeros(z.size))

    def shear(**keywords: Any) -> Callable[[Any, Any], Any]:
        return lambda ccl, cosmology: ccl.WeakLensingTracer(cosmology, dndz=(z, n), **keywords)

    def counts(**keywords: Any) -> Callable[[Any, Any], Any]:
        return lambda ccl, cosmology: ccl.NumberCountsTracer(cosmology, dndz=(z, n), **keywords)

    if tracer["quantity"] == "galaxy_shear":
        alignment = Term(shear(has_shear=False, ia_bias=one), 0, 1, "alignment")
        return [Term(shear()), *[alignment] * ("alignment" in tracer)]
    # A slope s of the counts magnifies them by 2 - 5 s.
    magnification = Term(counts(has_rsd=False, mag_bias=zero), 1, -2.5, "magnification")
    return [
        Term(counts(has_rsd=False, bias=one), 0, 1, "bias"),
        *[magnification] * ("magnification" in tracer),
        *[Term(counts(has_rsd=True))] * ("rsd" in tracer),
    ]
