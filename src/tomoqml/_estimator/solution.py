"""A problem that a solver has solved, seen in the user's bands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core.types import Array
from .._model.bins import Bins
from .._qml.blocks import BlockDiagonal
from .._qml.covariance import Covariance
from .._qml.extensions.outside_bands import Marginalising
from .._qml.moments import Moments
from .._qml.problem import Problem
from .._qml.statistics import SLACK, Statistics
from .._runtime.progress import reporter
from .._solvers.protocol import Solver
from .noise_stacks import model_of, q_of_stack, with_stack_scatter
from .options import DECIDING
from .request import Choice, Request


@dataclass(frozen=True)
class Solution:
    """Holds a built solver, with all that it was built from.

    The solver may have narrower bands than the user's `bins`, and buffer bands beside them. Everything here
    runs over the amplitudes of a result: the user's bandpowers, and then those that are marginalised.
    """

    request: Request
    problem: Problem
    solver: Solver
    choice: Choice
    #: The solver's moments, with the corrections of any simulated noise.
    unmerged: Moments
    bins: Bins

    @cached_property
    def _marginalising(self) -> Marginalising:
        return Marginalising(self.problem, self.unmerged, self.bins)

    @property
    def moments(self) -> Moments:
        """These turn `statistics` into estimates."""
        return self._marginalising.moments

    def statistics(self, data: Array) -> Statistics:
        """Return q and d^T M d for the user's data vectors, which have axes (value, realisation)."""
        q, chi2, correction = self.solver.statistics(data)
        vectors = self._marginalising.vectors
        return Statistics(vectors(q), chi2, None if correction is None else vectors(correction))

    def covariance_under(self, truth: Covariance, has_own_noise: bool) -> BlockDiagonal:
        """Return the covariance of the estimates, for data whose covariance in the user's fields is `truth`.

        If they have the fields' own noise, any simulated part of that scatters as its realisations do.
        """
        of_q, problem = self._q_covariance(truth), self.problem
        for joint in self.request.stacks:
            modelled = self._q_covariance(model_of(self.request.survey, problem, joint))
            q = q_of_stack(problem.sky, self.statistics, joint)
            of_q = with_stack_scatter(of_q, modelled, q, has_own_noise)
        return self.moments.propagate(of_q)

    def _q_covariance(self, truth: Covariance) -> BlockDiagonal:
        mixed = truth.mixed(self.problem.sky, self.problem.mixing)
        return self._marginalising.matrix(self.solver.q_moments(mixed).covariance)

    def refined(self, amplitudes: Array) -> Self:
        """Return a solution whose random traces, if it has any, keep their accuracy for some estimates."""
        moments, scatter = self.moments, self.solver.quality.scatter
        if scatter is None:
            return self
        departures = amplitudes - moments.predict(moments.fiducial)
        if scatter.at(moments, departures) <= SLACK * self.problem.accuracy:
            return self
        merging = self._marginalising.vectors(np.eye(len(self.unmerged.index)))
        with reporter(self.request.options.progress) as report:
            solver = self.solver.refined(departures @ merging.T, report)
        if solver is self.solver:
            return self
        return replace(self, solver=solver, unmerged=solver.moments)

    @property
    def precision(self) -> str:
        """This is the precision in which the solver works."""
        return "single" if self.problem.dtype == "float32" else "double"

    def provenance(self) -> dict[str, Any]:
        """Return what decides a result, with every default filled in, fit for JSON."""
        options, survey = self.request.options, self.request.survey
        scatter = self.solver.quality.scatter
        return {name: getattr(options, name) for name in DECIDING} | {
            "pairs": [list(pair) for pair in self.request.pairs],
            "deproject_below": survey.below,
            "buffer_width": self.problem.buffer_width,
            "lmax": {
                name: lmax for name, (lmax, _) in zip(survey.names, survey.limits, strict=True)
            },
            "weights": options.weights if isinstance(options.weights, str) else "custom",
            "basis": "harmonics" if self.problem.derivatives.basis is None else "custom",
            "precision": self.precision,
            "solver": self.choice.solver,
            "solver_reason": self.choice.reason,
            **({"device": self.choice.device} if self.choice.device else {}),
            **({"monte_carlo": scatter.for_users()} if scatter else {}),
            "observations": [repr(field) for field in survey.fields],
            "sky": {
                each.name: {"observed": each.observed_sky, "used": each.used_sky}
                for each in survey.footprints
            },
        }
