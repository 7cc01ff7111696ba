"""A likelihood for Cobaya. It needs the extra `cobaya`."""

from typing import Any

from ._core.checks import one_of
from ._core.errors import InputError, optional
from ._estimator.estimator import load
from ._inference.ccl_model import CCLModel, parameter_names
from ._inference.likelihood import GaussianLikelihood, WishartLikelihood
from ._model.spectra import all_pairs, pair_of
from ._results.result import Result, measurement_of

__all__ = ["QMLLikelihood"]

_Likelihood: Any = optional("cobaya.likelihood", "cobaya").Likelihood
# Lensing brings power to every multipole from those far above it, and a theory code computes only
# as far as it is asked. Asked for ell 23 alone, CAMB's lensed BB is 31% low.
_LENSING_REACH = 2500
_KINDS = {"gaussian": GaussianLikelihood, "wishart": WishartLikelihood}


class QMLLikelihood(_Likelihood):  # type: ignore[misc]
    """The likelihood of a saved result.

    The spectra come from a theory that provides `tomoqml_spectra`, a mapping like a fiducial; or,
    if `cmb` is given, from the standard `Cl` of CAMB or CLASS; or, if `ccl` is, from pyccl.

    Attributes:
        result: The path of the saved result.
        kind: `"wishart"`, or `"gaussian"`, which suits only bands of many modes near the fiducial.
        lmin: As for `GaussianLikelihood`, and so are `lmax` and `pairs`.
        cmb: For each component, its letter in `Cl`: `t`, `e`, `b`, or `p` for the lensing
            potential. `Cl` is asked for to ell 2500 at least, which lensed spectra need.
        units: Those of `Cl`.
        ccl: A `CCLModel`, or true for that of the job which made the result. The likelihood then
            takes any of that model's parameters, and needs no theory.
    """

    result: str | None = None
    kind: str = "wishart"
    lmin: int | None = None
    lmax: int | None = None
    pairs: Any = None
    cmb: Any = None
    units: str = "FIRASmuK2"
    ccl: Any = None

    def initialize(self) -> None:
        saved = None if self.result is None else load(self.result)
        if not isinstance(saved, Result):
            raise InputError("set the option result to the path of a saved result")
        measurement = measurement_of(saved)
        measurement.single("a Cobaya likelihood")
        kind = _KINDS[one_of(self.kind, "kind", _KINDS)]
        self._likelihood = kind(saved, lmin=self.lmin, lmax=self.lmax, pairs=self.pairs)
        self._reach = measurement.moments.fiducial.shape[1] - 1
        self._model = CCLModel.of(saved) if self.ccl is True else self.ccl or None
        if not isinstance(self._model, CCLModel | None) or (self._model and self.cmb):
            raise InputError("ccl must be true or a CCLModel, and does not go with cmb")
        self._labels = {}
        if self.cmb:
            for name, letter in self.cmb.items():
                pair_of((name, name), saved.components, "cmb")
                one_of(letter, f"cmb for {name!r}", ("t", "e", "b", "p"))
            if set(self.cmb) != set(saved.components):
                raise InputError(f"cmb must give a letter for each of {list(saved.components)}")
            for a, b in all_pairs(saved.components):
                label = "".join(sorted((self.cmb[a], self.cmb[b]), key="tebp".index))
                if label.count("b") != 1:  # parity keeps B apart from the rest
                    self._labels[a, b] = label

    def get_can_support_params(self) -> list[str]:
        return [] if self._model is None else parameter_names(self._model)

    def get_requirements(self) -> dict[str, Any]:
        if self._model is not None:
            return {}
        if self.cmb:
            return {"Cl": dict.fromkeys(self._labels.values(), max(self._reach, _LENSING_REACH))}
        return {"tomoqml_spectra": None}

    def logp(self, _derived: Any = None, **parameters: float) -> float:
        if self._model is not None:
            spectra = self._model(**parameters)
        elif self.cmb:
            cl = self.provider.get_Cl(ell_factor=False, units=self.units)
            spectra = {pair: cl[label] for pair, label in self._labels.items()}
        else:
            spectra = self.provider.get_result("tomoqml_spectra")
        return float(self._likelihood(spectra))
