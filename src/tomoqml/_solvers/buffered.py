"""Any built solver, with the bands outside the user's turned into free amplitudes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core.types import Array
from .._model.bins import Bins
from .._qml.covariance import Covariance
from .._qml.extensions.marginalising import Marginalising
from .._qml.moments import Moments, QMoments
from .._qml.problem import Problem
from .._qml.statistics import Quality, Statistics
from .._runtime.progress import Report
from .protocol import Built


@dataclass(frozen=True)
class Buffered:
    """Wraps a solver that has bands below or above the result's `bands`. `Built` describes its methods."""

    inner: Built
    bands: Bins

    @cached_property
    def _marginalising(self) -> Marginalising:
        return Marginalising(self.problem, self.inner.moments, self.bands)

    @property
    def problem(self) -> Problem:
        return self.inner.problem

    @property
    def moments(self) -> Moments:
        return self._marginalising.moments

    @property
    def quality(self) -> Quality:
        return self.inner.quality

    def weigh(self, x: Array) -> Array:
        return self.inner.weigh(x)

    def statistics(self, data: Array) -> Statistics:
        q, chi2, correction = self.inner.statistics(data)
        vectors = self._marginalising.vectors
        return Statistics(vectors(q), chi2, None if correction is None else vectors(correction))

    def q_moments(self, truth: Covariance) -> QMoments:
        mean, covariance = self.inner.q_moments(truth)
        return QMoments(self._marginalising.vectors(mean), self._marginalising.matrix(covariance))

    def refined(self, departures: Array, report: Report | None) -> Self:
        joining = self._marginalising.vectors(np.eye(len(self.inner.moments.index)))
        inner = self.inner.refined(departures @ joining.T, report)
        return self if inner is self.inner else replace(self, inner=inner)

    def rebinned(self, bands: Bins) -> Self:
        return replace(self, bands=bands)

    def store(self, file: Any) -> dict[str, Any]:
        return self.inner.store(file)

    def discard(self) -> None:
        self.inner.discard()
