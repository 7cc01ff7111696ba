"""The amplitudes of the templates that deprojection removes.

With C the covariance that the weights invert, d - C M d is the least-squares fit of Z to the data. If the
columns of D pick the templates' amplitudes from any map that Z spans, those of the fit are K^T d, with

    K = D - M C D.

As M Z = 0, they are unbiased with any weights. Their covariance is K^T (the true C) K.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._core.types import Array
from .mixing import on_values
from .problem import Problem
from .rounding import Operator


@dataclass(frozen=True)
class TemplateFit:
    """Fits the templates of all fields, in order."""

    #: K for the user's data vectors, with axes (value, template).
    filters: Array
    #: The standard deviation of each amplitude. It is infinite where other removed maps add up to a template.
    errors: Array

    @classmethod
    def of(cls, problem: Problem, weigh: Operator) -> Self:
        """Return the fit, given a solver's way to apply M."""
        sky, deprojection = problem.sky, problem.deprojection
        unmixing = on_values(sky, np.linalg.inv(problem.mixing))
        filters, variances = [np.zeros((sky.size, 0))], [np.zeros(0)]
        for field in (f for f, templates in enumerate(deprojection.templates) if len(templates)):
            own, is_distinct = deprojection.duals(field)
            duals = np.zeros((sky.size, own.shape[1]))
            duals[sky.values[field]] = own
            duals = unmixing.T @ duals
            mixed = duals - deprojection.remove(weigh(problem.inverted.times(sky, duals)))
            variance = np.sum(mixed * problem.truth.times(sky, mixed), axis=0)
            variances.append(np.where(is_distinct, variance, np.inf))
            filters.append(problem.mixing_of_values.T @ mixed)
        return cls(np.hstack(filters), np.sqrt(np.concatenate(variances)))

    def amplitudes(self, data: Array) -> Array:
        """Return those of data vectors (value, realisation), with axes (realisation, template)."""
        return np.where(np.isfinite(self.errors), data.T @ self.filters, np.nan)
