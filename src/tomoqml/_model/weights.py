"""A model of the data that is used for weighting them only."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._core.types import Pair, Spectra
from .noise import Noise

NoiseModel = Mapping[str | Pair, Noise | None]


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights from other spectra, other noise or both. The estimate stays unbiased.

    Args:
        spectra: Like a fiducial. By default the estimator's fiducial.
        noise: Replacements for the noise of fields, by name, and between fields, by pair of names.
    """

    spectra: Spectra | None = None
    noise: NoiseModel | None = None
