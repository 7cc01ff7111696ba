"""The covariance of bandpowers, and perhaps their mean, as the user's mocks give them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.errors import InputError
from .._core.types import Array

# With fewer mocks than bandpowers plus this, the variance of a fitted parameter is not finite.
_SPARE = 3


@dataclass(frozen=True, eq=False)
class Mocks:
    """The estimates from some mocks."""

    #: Axes (mock, amplitude).
    amplitudes: Array
    #: Whether their mean was used to correct the estimates, which adds its own error to those.
    gives_mean: bool
    #: If so, the amplitudes that their true spectra predict. Files from before version 5 do not hold them.
    expected: Array | None = None
    #: Those spectra, with axes (all pairs, ell).
    spectra: Array | None = None

    def __len__(self) -> int:
        return len(self.amplitudes)

    def through(self, change: Callable[[Array], Array]) -> "Mocks":
        """Return the mocks after a `change` that the estimates undergo too."""
        expected = None if self.expected is None else change(self.expected)
        return Mocks(change(self.amplitudes), self.gives_mean, expected, self.spectra)

    @cached_property
    def _deviations(self) -> Array:
        """D, with axes (mock, amplitude), for which D^T D is the sample covariance, plus that of any mean used."""
        count = len(self)
        weight = (1 + self.gives_mean / count) / (count - 1)
        return np.asarray(np.sqrt(weight) * (self.amplitudes - self.amplitudes.mean(axis=0)))

    @cached_property
    def errors(self) -> Array:
        """The standard deviations of the estimates."""
        return np.asarray(np.linalg.norm(self._deviations, axis=0))

    def between(self, rows: Array, columns: Array) -> Array:
        """Return the covariance between two lists of amplitudes."""
        return np.asarray(self._deviations[:, rows].T @ self._deviations[:, columns])

    def require_enough_for(self, size: int) -> None:
        """Refuse to invert the covariance of more bandpowers than the mocks can determine."""
        if len(self) < size + _SPARE:
            raise InputError(
                f"{len(self)} mocks cannot give the covariance of {size} bandpowers: make at least "
                f"{size + _SPARE}, and better {2 * size + _SPARE}, or use fewer pairs or wider bands"
            )
