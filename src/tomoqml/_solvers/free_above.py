"""Any built solver, with its probes turned into amplitudes of the power above the bands."""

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
    """Wraps a solver whose last bands are the probes of `_qml.above`. `Built` describes its methods."""

    probed: Built
    projection: Projection
    #: The bands of the result, which may be wider than those of the projection.
    bands: Bands

    @classmethod
    def around(cls, probed: Built, above: AboveBands) -> Self:
        """Return the solver of the bands below the probes."""
        projection = Projection(probed.moments, above, probed.problem.dtype)
        return cls(probed, projection, projection.index.bands)

    @cached_property
    def _rebinning(self) -> Rebinning:
        return Rebinning(self.projection.index, self.bands, is_free_above=True)

    @property
    def problem(self) -> Problem:
        return self.probed.problem

    @cached_property
    def moments(self) -> Moments:
        moments = self.projection.moments(self.probed.moments)
        return moments if self.bands is moments.index.bands else self._rebinning.moments(moments)

    @property
    def quality(self) -> Quality:
        return self.probed.quality

    def weigh(self, x: Array) -> Array:
        return self.probed.weigh(x)

    def _vectors(self, q: Array) -> Array:
        return self._rebinning.vectors(self.projection.vectors(q))

    def statistics(self, data: Array) -> Statistics:
        q, chi2, correction = self.probed.statistics(data)
        return Statistics(
            self._vectors(q), chi2, None if correction is None else self._vectors(correction)
        )

    def q_moments(self, truth: Covariance) -> QMoments:
        mean, covariance = self.probed.q_moments(truth)
        return QMoments(
            self._vectors(mean), self._rebinning.matrix(self.projection.matrix(covariance))
        )

    def rebinned(self, bands: Bands) -> Self:
        return replace(self, bands=bands)

    def store(self, file: Any) -> dict[str, Any]:
        return self.probed.store(file)

    def discard(self) -> None:
        self.probed.discard()
