"""A model of the data that is used for weighting them only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .._core.types import Pair, Spectra
from .noise import Noise

NoiseModel = Mapping[str | Pair, Noise | None]


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights from other spectra, other noise or both. The estimate stays unbiased.

    Args:
        spectra: C_ell by pair, like a fiducial. By default the estimator's fiducial.
        noise: Replacements for the noise of fields, by name, and between fields, by pair of names.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> bins, cautious = tq.Bins.linear(2, 17, 4), tq.Weights(noise={"g": tq.WhiteNoise(1e-2)})
        >>> best = tq.Estimator(fields, fiducial, bins).covariance()
        >>> other = tq.Estimator(fields, fiducial, bins, weights=cautious).covariance()
        >>> bool(np.all(other.diagonal() > best.diagonal()))
        True
    """

    spectra: Spectra | None = None
    noise: NoiseModel | None = None
