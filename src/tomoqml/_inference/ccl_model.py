"""A cosmology and its tracers, as a fiducial and as a model to fit.

Each field is a sum of terms (density, magnification, ...) whose factors are linear in its parameters. The spectra
of the terms depend on the cosmology alone, so they are cached, and a field's are a quadratic form in them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError, listing, suggest
from .._core.types import Array, Pair
from .._model.field import checked_name
from .._model.tracers import checked_nz, finely_sampled
from .._results.result import Result
from .ccl import by_pair, checked_lmax, using_ccl
from .ccl_integrals import exact_spectra, kernels_of, limber_spectra, series_length, sources_of

#: By quantity, the keys that a tracer may have beside that.
_TRACER_KEYS = {
    "galaxy_density": ("nz", "bias", "magnification", "rsd"),
    "cluster_density": ("nz", "bias", "magnification", "rsd"),
    "galaxy_shear": ("nz", "alignment"),
    "cmb_convergence": (),
}
#: The keys whose values are parameters.
NUMBERS = ("bias", "magnification", "alignment")
_CMB_REDSHIFT = 1100
# The keywords of pyccl.Cosmology that may be varied though the fiducial leaves them at their defaults.
_WITH_DEFAULTS = ("Omega_k", "w0", "wa", "m_nu", "Neff")
# The spectra of this many cosmologies are kept, so that varying a bias costs nothing.
_CACHE_SIZE = 16


class Term(NamedTuple):
    """One effect in one field, such as its magnification."""

    #: Takes pyccl and a cosmology, and returns the `pyccl.Tracer` of this effect alone.
    tracer: Callable[[Any, Any], Any]
    #: Its factor is constant + slope times the field's parameter under `key`.
    constant: float = 1.0
    slope: float = 0.0
    key: str | None = None


def _checked_tracer(name: str, tracer: Any) -> dict[str, Any]:
    """Return the description of a field's tracer in plain numbers and lists."""
    quantity = tracer.get("quantity") if isinstance(tracer, Mapping) else None
    if not isinstance(quantity, str) or quantity not in _TRACER_KEYS:
        raise InputError(
            f"for CCL, field {name!r} needs a quantity, which is one of {listing(_TRACER_KEYS)}"
        )
    allowed, out = _TRACER_KEYS[quantity], {"quantity": quantity}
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


def _terms_of(tracer: Mapping[str, Any]) -> list[Term]:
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


class CCLModel:
    """Galaxy counts, shear and CMB lensing from pyccl. Call it for spectra. It needs the extra `ccl`.

    With no arguments it gives the fiducial, and with some parameters changed it is a model for `fit`,
    `forecast`, `iterate` and Cobaya. For other tracers, use `from_ccl`.

    Args:
        cosmology: The keywords of `pyccl.Cosmology`. Those that are numbers are parameters.
        tracers: By field name, its `quantity` and what that takes. `"galaxy_density"` and
            `"cluster_density"` take `nz` as (z, n), a constant linear `bias`, and optionally the slope s of
            `magnification` and `rsd=True`. `"galaxy_shear"` takes `nz`, and optionally the amplitude of
            intrinsic `alignment`. `"cmb_convergence"` takes nothing. The numbers are parameters too,
            with names such as `bias_g1`. An `nz` holds samples of a density, evenly spaced or not. It is
            interpolated without overshoot, and is zero outside its table.
        lmax: The last multipole. Give three times the nside of the finest map.
        limber: Whether to use Limber's approximation throughout.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> cosmology = dict(Omega_c=0.25, Omega_b=0.05, h=0.67, n_s=0.96, sigma8=0.8)
        >>> z = np.linspace(0, 2, 200)
        >>> nz = z, z**2 * np.exp(-((z / 0.5) ** 2))
        >>> tracers = {
        ...     "g": {"quantity": "galaxy_density", "nz": nz, "bias": 1.5},
        ...     "s": {"quantity": "galaxy_shear", "nz": nz},
        ... }
        >>> model = tq.CCLModel(cosmology | {"transfer_function": "bbks"}, tracers, 47, limber=True)
        >>> list(model.parameters)
        ['Omega_c', 'Omega_b', 'h', 'n_s', 'sigma8', 'bias_g']
    """

    def __init__(
        self,
        cosmology: Mapping[str, Any],
        tracers: Mapping[str, Mapping[str, Any]],
        lmax: int,
        *,
        limber: bool = False,
    ) -> None:
        if not (isinstance(cosmology, Mapping) and isinstance(tracers, Mapping) and tracers):
            raise InputError(
                "CCLModel takes the keywords of pyccl.Cosmology, and a description of each field by "
                "its name: for pyccl's own objects, use from_ccl"
            )
        self._cosmology = copy.deepcopy(dict(cosmology))
        self._tracers = {
            checked_name(name): _checked_tracer(name, each) for name, each in tracers.items()
        }
        self._lmax, self._limber = checked_lmax(lmax), bool(limber)
        self._cache: dict[tuple[tuple[str, float], ...], Array] = {}
        self._series_length: int | None = None
        with using_ccl() as ccl:
            ccl.Cosmology(**self._cosmology)

    @classmethod
    def of(cls, result: Result) -> CCLModel:
        """Give the model that made the fiducial of a job.

        Args:
            result: The result of a job file whose theory is a `cosmology`.

        Returns:
            The model, with that job's cosmology and tracers.

        Examples:
            >>> found = tq.fit(likelihood, tq.CCLModel.of(result), {"sigma8": 0.8})  # doctest: +SKIP
        """
        arguments = result.provenance.get("ccl") if isinstance(result, Result) else None
        if arguments is None:
            raise InputError(
                "only the result of a job file with a cosmology under [theory] holds a CCL model: "
                "make a CCLModel of your own"
            )
        return cls(**arguments)

    @property
    def parameters(self) -> dict[str, float]:
        """The fiducial value of each parameter."""
        numbers = {
            key: float(value)
            for key, value in self._cosmology.items()
            if isinstance(value, Real) and not isinstance(value, bool)
        }
        return numbers | self._field_parameters()

    def _field_parameters(self) -> dict[str, float]:
        return {
            f"{key}_{name}": tracer[key]
            for name, tracer in self._tracers.items()
            for key in NUMBERS
            if key in tracer
        }

    def __call__(self, **parameters: float) -> dict[Pair, Array]:
        """Compute the spectra.

        Args:
            **parameters: Those that differ from the fiducial. `Omega_k`, `w0`, `wa`, `m_nu` and `Neff`
                may be among them in any case.

        Returns:
            C_ell from ell 0 for every pair of scalars and E modes.

        Examples:
            >>> round(float(model(bias_g=3.0)["g", "g"][10] / model()["g", "g"][10]), 6)
            4.0
        """
        known, fiducial = parameter_names(self), self.parameters
        of_fields = self._field_parameters()
        for name, value in parameters.items():
            if name not in known:
                raise InputError(f"the model has no parameter {name!r}: {suggest(name, known)}")
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"the parameter {name!r} must be a finite number, not {value!r}")
        changes = {
            name: float(value)
            for name, value in parameters.items()
            if name not in of_fields and value != fiducial.get(name)
        }
        values = of_fields | parameters
        factors = np.array(
            [
                (term.constant + term.slope * values.get(f"{term.key}_{name}", 0)) * row
                for (name, tracer), row in zip(
                    self._tracers.items(), np.eye(len(self._tracers)), strict=True
                )
                for term in _terms_of(tracer)
            ]
        )
        cl = np.einsum(
            "sa,stl,tb->abl", factors, self._spectra_of_terms(changes), factors, optimize=True
        )
        is_shear = {
            name: each["quantity"] == "galaxy_shear" for name, each in self._tracers.items()
        }
        return by_pair(cl, [name + ".E" * is_shear[name] for name in self._tracers])

    def _spectra_of_terms(self, changes: Mapping[str, float]) -> Array:
        """Return the spectra with axes (term, term, ell), for some `changes` of the cosmology."""
        key = tuple(sorted(changes.items()))
        if key in self._cache:
            return self._cache[key]
        if changes and self._series_length is None and not self._limber:
            # The fiducial's length of series serves all, so that derivatives are smooth.
            self._spectra_of_terms({})
        terms = [term for tracer in self._tracers.values() for term in _terms_of(tracer)]
        with using_ccl() as ccl:
            cosmology = ccl.Cosmology(**(self._cosmology | dict(changes)))
            tracers = [term.tracer(ccl, cosmology) for term in terms]
            sources = sources_of(cosmology, tracers, [kernels_of(each) for each in tracers])
        if self._limber:
            cl = limber_spectra(sources, self._lmax)
        else:
            self._series_length = self._series_length or series_length(sources, self._lmax)
            cl = exact_spectra(sources, self._lmax, self._series_length)
        self._cache = dict(list(self._cache.items())[1 - _CACHE_SIZE :]) | {key: cl}
        return cl

    def __repr__(self) -> str:
        return f"<CCLModel: {', '.join(self._tracers)} to ell {self._lmax}>"


def parameter_names(model: CCLModel) -> list[str]:
    """Return every parameter that a model can be called with."""
    return list(dict.fromkeys([*model.parameters, *_WITH_DEFAULTS]))


def arguments_of(model: CCLModel) -> dict[str, Any]:
    """Return the arguments of `CCLModel` that make the same model."""
    return {
        "cosmology": model._cosmology,
        "tracers": model._tracers,
        "lmax": model._lmax,
        "limber": model._limber,
    }
