"""The covariance of bandpowers, and perhaps their mean, as the user's mocks give them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.errors import InputError
from .._core.types import Array

# With fewer mocks than bandpowers plus this, the variance of a fitted parameter is not finite.
_SPARE = 3


@dataclass(frozen=True, eq=False)
class Mocks:
    """Holds what the estimator made of some mocks."""

    #: Axes (mock, amplitude).
    amplitudes: Array
    #: Whether their mean was used to correct the estimates, which adds its own error to those.
    gives_mean: bool

    def __len__(self) -> int:
        return len(self.amplitudes)

    @cached_property
    def _deviations(self) -> Array:
        count = len(self)
        weight = (1 + self.gives_mean / count) / (count - 1)
        return np.asarray(np.sqrt(weight) * (self.amplitudes - self.amplitudes.mean(axis=0)))

    @cached_property
    def errors(self) -> Array:
        """These are the standard deviations of the estimates."""
        return np.asarray(np.linalg.norm(self._deviations, axis=0))

    def between(self, rows: Array, columns: Array) -> Array:
        """Return the covariance between two lists of amplitudes."""
        return np.asarray(self._deviations[:, rows].T @ self._deviations[:, columns])

    def require_enough_for(self, size: int) -> None:
        """Refuse to invert the covariance of more bandpowers than the mocks can bear."""
        if len(self) < size + _SPARE:
            raise InputError(
                f"{len(self)} mocks cannot give the covariance of {size} bandpowers: make at least "
                f"{size + _SPARE}, and better {2 * size + _SPARE}, or use fewer pairs or wider bands"
            )
