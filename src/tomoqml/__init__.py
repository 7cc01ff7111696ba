"""Optimal (QML) angular power spectra of many correlated, masked sky maps.

The names in `__all__`, and `tomoqml.cobaya.QMLLikelihood`, are the whole public interface. Each is
imported at its first use, so that a program loads only the libraries that it needs.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._core.errors import AnalysisWarning, InputError
from ._core.version import __version__

if TYPE_CHECKING:
    from ._estimator.band_basis import band_basis
    from ._estimator.estimator import Estimator, plan
    from ._estimator.loading import load
    from ._estimator.simulate import simulate
    from ._inference.ccl import from_ccl
    from ._inference.ccl_model import CCLModel
    from ._inference.chi_squared import ChiSquared, chi_squared
    from ._inference.fit import fit
    from ._inference.forecast import forecast
    from ._inference.iteration import Iteration, iterate
    from ._inference.likelihood import GaussianLikelihood, WishartLikelihood
    from ._inference.parameters import Parameters
    from ._inference.pixel import PixelLikelihood
    from ._io.catalogs.catalog import Catalog, read_catalog
    from ._io.maps.matrices import read_covariance
    from ._io.maps.read_map import read_map
    from ._io.spectra.ell_functions import read_beam
    from ._io.spectra.theory import from_camb, from_list, read_spectra
    from ._model.averaging import degrade
    from ._model.bins import Bins
    from ._model.counts import overdensity
    from ._model.field import Field
    from ._model.noise import DenseNoise, Noise, PixelNoise, SpectrumNoise, WhiteNoise
    from ._model.points.point_field import catalog_field
    from ._model.simulated_noise import SimulatedNoise
    from ._model.weights import Weights
    from ._results.result import Result
    from ._solvers.plan import Plan
    from ._sphere.window import pixel_window

__all__ = [
    "AnalysisWarning",
    "Bins",
    "CCLModel",
    "Catalog",
    "ChiSquared",
    "DenseNoise",
    "Estimator",
    "Field",
    "GaussianLikelihood",
    "InputError",
    "Iteration",
    "Noise",
    "Parameters",
    "PixelLikelihood",
    "PixelNoise",
    "Plan",
    "Result",
    "SimulatedNoise",
    "SpectrumNoise",
    "Weights",
    "WhiteNoise",
    "WishartLikelihood",
    "__version__",
    "band_basis",
    "catalog_field",
    "chi_squared",
    "degrade",
    "fit",
    "forecast",
    "from_camb",
    "from_ccl",
    "from_list",
    "iterate",
    "load",
    "overdensity",
    "pixel_window",
    "plan",
    "read_beam",
    "read_catalog",
    "read_covariance",
    "read_map",
    "read_spectra",
    "simulate",
]

_HOMES = {
    "Bins": "._model.bins",
    "CCLModel": "._inference.ccl_model",
    "Catalog": "._io.catalogs.catalog",
    "ChiSquared": "._inference.chi_squared",
    "DenseNoise": "._model.noise",
    "Estimator": "._estimator.estimator",
    "Field": "._model.field",
    "GaussianLikelihood": "._inference.likelihood",
    "Iteration": "._inference.iteration",
    "Noise": "._model.noise",
    "Parameters": "._inference.parameters",
    "PixelLikelihood": "._inference.pixel",
    "PixelNoise": "._model.noise",
    "Plan": "._solvers.plan",
    "Result": "._results.result",
    "SimulatedNoise": "._model.simulated_noise",
    "SpectrumNoise": "._model.noise",
    "Weights": "._model.weights",
    "WhiteNoise": "._model.noise",
    "WishartLikelihood": "._inference.likelihood",
    "band_basis": "._estimator.band_basis",
    "catalog_field": "._model.points.point_field",
    "chi_squared": "._inference.chi_squared",
    "degrade": "._model.averaging",
    "fit": "._inference.fit",
    "forecast": "._inference.forecast",
    "from_camb": "._io.spectra.theory",
    "from_ccl": "._inference.ccl",
    "from_list": "._io.spectra.theory",
    "iterate": "._inference.iteration",
    "load": "._estimator.loading",
    "overdensity": "._model.counts",
    "pixel_window": "._sphere.window",
    "plan": "._estimator.estimator",
    "read_beam": "._io.spectra.ell_functions",
    "read_catalog": "._io.catalogs.catalog",
    "read_covariance": "._io.maps.matrices",
    "read_map": "._io.maps.read_map",
    "read_spectra": "._io.spectra.theory",
    "simulate": "._estimator.simulate",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
        return globals()[name]
