"""Any built solver, with its guards turned into amplitudes of the power above the bands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from .._core.types import Array
from .._qml.above import AboveBands, Projection
from .._qml.bands import Bands
from .._qml.covariance import Covariance
from .._qml.moments import Moments, QMoments
from .._qml.problem import Problem
from .._qml.rebinning import Rebinning
from .._qml.statistics import Quality, Statistics
from .protocol import Built


@dataclass(frozen=True)
class FreeAbove:
    """Wraps a solver whose last bands are the guards of `_qml.above`. `Built` describes its methods."""

    guarded: Built
    projection: Projection
    #: The bands of the result, which may be wider than those of the projection.
    bands: Bands

    @classmethod
    def around(cls, guarded: Built, above: AboveBands) -> Self:
        """Return the solver of the bands below the guards."""
        projection = Projection(guarded.moments, above, guarded.problem.dtype)
        return cls(guarded, projection, projection.index.bands)

    @cached_property
    def _rebinning(self) -> Rebinning:
        return Rebinning(self.projection.index, self.bands, is_free_above=True)

    @property
    def problem(self) -> Problem:
        return self.guarded.problem

    @cached_property
    def moments(self) -> Moments:
        moments = self.projection.moments(self.guarded.moments)
        return moments if self.bands is moments.index.bands else self._rebinning.moments(moments)

    @property
    def quality(self) -> Quality:
        return self.guarded.quality

    def weigh(self, x: Array) -> Array:
        return self.guarded.weigh(x)

    def _vectors(self, q: Array) -> Array:
        return self._rebinning.vectors(self.projection.vectors(q))

    def statistics(self, data: Array) -> Statistics:
        q, chi2, correction = self.guarded.statistics(data)
        return Statistics(
            self._vectors(q), chi2, None if correction is None else self._vectors(correction)
        )

    def q_moments(self, truth: Covariance) -> QMoments:
        mean, covariance = self.guarded.q_moments(truth)
        return QMoments(
            self._vectors(mean), self._rebinning.matrix(self.projection.matrix(covariance))
        )

    def rebinned(self, bands: Bands) -> Self:
        return replace(self, bands=bands)

    def store(self, file: Any) -> dict[str, Any]:
        return self.guarded.store(file)

    def discard(self) -> None:
        self.guarded.discard()
