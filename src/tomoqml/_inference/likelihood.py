"""The likelihoods of a result's bandpowers, as functions of theory spectra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._results.result import Result, measurement_of
from .data_vector import DataVector
from .partial_wishart import PartialWishart
from .wishart import CutSkyWishart


class BandpowerLikelihood(ABC):
    """What the likelihoods of a result's bandpowers share. Each kind gives its own ln L, in `_log_likelihood_of`."""

    _is_least_squares: ClassVar[bool]

    def __init_subclass__(cls, least_squares: bool = False) -> None:
        """Note whether ln L falls with chi-squared alone. That is not inherited, as a subclass may change ln L."""
        cls._is_least_squares = least_squares

    def __init__(
        self,
        result: Result,
        *,
        lmin: int | None = None,
        lmax: int | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> None:
        if not isinstance(result, Result):
            raise InputError("a likelihood takes a Result, from estimate or load")
        self._vector = DataVector(measurement_of(result), lmin, lmax, pairs)
        self._evaluate = self._log_likelihood_of(self._vector)

    @staticmethod
    @abstractmethod
    def _log_likelihood_of(vector: DataVector) -> Callable[[Spectra], Array]:
        """Return the function that gives ln L of a theory, for each realisation."""

    def __call__(self, spectra: Spectra) -> float | Array:
        """Evaluate a theory. The windows are applied here.

        Args:
            spectra: C_ell by pair, like a fiducial.

        Returns:
            ln L with no normalisation, which in the Gaussian case is -chi^2 / 2. It is a number, or
            has shape (realisation,).
        """
        value = self._evaluate(spectra)
        return value if value.ndim else float(value)

    def __repr__(self) -> str:
        pairs, bands = self._vector.pairs, self._vector.bands
        return f"<{type(self).__name__}: {len(pairs)} pairs in {len(bands)} bands>"


class GaussianLikelihood(BandpowerLikelihood, least_squares=True):
    """The Gaussian likelihood of the bandpowers, with the result's covariance. Call it with spectra.

    Below ell of about 20 an auto-spectrum is skewed: use `WishartLikelihood` there. For a result
    `with_mocks` it is a t distribution, which allows for the scatter of their covariance.

    Args:
        result: An estimated or loaded result.
        lmin: Bands that start below this are left out, and so marginalised.
        lmax: Bands that end above this are left out.
        pairs: The spectra to use; by default all that were estimated.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> result = tq.Estimator(fields, model(1.0), tq.Bins.linear(2, 17, 4)).estimate(maps)
        >>> likelihood = tq.GaussianLikelihood(result, lmin=6)
        >>> likelihood
        <GaussianLikelihood: 1 pairs in 3 bands>
        >>> likelihood(model(1.0)) > likelihood(model(2.0))
        True
    """

    @staticmethod
    def _log_likelihood_of(vector: DataVector) -> Callable[[Spectra], Array]:
        return partial(_gaussian, vector)


class WishartLikelihood(BandpowerLikelihood):
    """The likelihood for low multipoles: the Wishart on the full sky, and its cut-sky extension.

    It is called like `GaussianLikelihood`, and equals it at the fiducial. It takes any `pairs`, such as
    cross-spectra alone, but the theory must hold the auto-spectra of their components, which set their
    scatter. A theory under which signal plus noise is no covariance gets minus infinity.

    Args:
        result: An estimated or loaded result.
        lmin: Bands that start below this are left out, and so marginalised.
        lmax: Bands that end above this are left out.
        pairs: The spectra to use; by default all that were estimated.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> result = tq.Estimator(fields, model(1.0), tq.Bins.linear(2, 17, 4)).estimate(maps)
        >>> wishart, gaussian = tq.WishartLikelihood(result), tq.GaussianLikelihood(result)
        >>> wishart(model(2.0)) > gaussian(model(2.0))  # more power also means more scatter
        True
    """

    @staticmethod
    def _log_likelihood_of(vector: DataVector) -> Callable[[Spectra], Array]:
        return CutSkyWishart(vector) if _is_complete(vector.pairs) else PartialWishart(vector)


def _gaussian(vector: DataVector, spectra: Spectra) -> Array:
    return vector.gaussian_log_likelihood(vector.expected(spectra))


def _is_complete(pairs: Array) -> bool:
    """Say whether some pairs are all the spectra among the components that they link."""
    used = np.zeros((pairs.max() + 1,) * 2, bool)
    used[*pairs.T] = used[*pairs.T[::-1]] = True
    return bool(np.array_equal(used @ used, used))


def data_vector_of(likelihood: BandpowerLikelihood) -> DataVector:
    """Return the bandpowers that a likelihood uses."""
    return likelihood._vector


def is_least_squares(likelihood: BandpowerLikelihood) -> bool:
    """Say whether a likelihood is largest where the sum of the squares of its whitened residuals is least."""
    return likelihood._is_least_squares
