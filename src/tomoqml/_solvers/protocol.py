"""What a solver is: a way to apply M, and to take the traces that `Moments` holds.

All else is common to every solver. `statistics_of` gives q from any function that applies M, and
`Moments` turns q into estimates with their covariance and windows.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from .._core.types import Array
from .._qml.covariance import Covariance
from .._qml.moments import Moments, QMoments
from .._qml.problem import Problem
from .._qml.statistics import Quality, Statistics
from .._runtime.progress import Report
from .._runtime.resources import Resources
from .plan import Plan

#: The form of Y that a solver works with; see `Response`.
Transforms = Literal["rings", "grid", "samples"]


class Solver(Protocol):
    """Holds the weights of one `Problem`. Its vectors and covariances are those of the mixed fields."""

    @property
    def moments(self) -> Moments:
        """These hold F, R and the mean and covariance of q."""

    @property
    def quality(self) -> Quality:
        """This holds the moments of d^T M d, and how accurate the traces are."""

    def weigh(self, x: Array) -> Array:
        """Return M x, for `x` with axes (value, width)."""

    def statistics(self, data: Array) -> Statistics:
        """Return what `statistics_of` does for the user's maps, in this solver's quickest way."""

    def q_moments(self, truth: Covariance) -> QMoments:
        """Return the mean and the covariance of q, for data whose covariance is another than the model's."""

    def refined(self, departures: Array, report: Report | None) -> "Solver":
        """Return a solver whose random traces keep their accuracy for some estimates, or this one if they do.

        The `departures` of the estimates from the fiducial's have axes (realisation, amplitude).
        """


class Stored(NamedTuple):
    """A solver is read back from these."""

    moments: Moments
    quality: Quality
    #: The HDF5 file, which is open only while it is read; and where it is, for a solver that reads it later.
    file: Any
    path: Path
    #: The estimator's description, with the notes that `write` returned among its keys.
    notes: dict[str, Any]


class SolverKind(NamedTuple):
    """Says how one kind of solver is priced, built and stored.

    Where a problem has no answer, these raise the errors of `_qml.failures`.
    """

    transforms: Transforms
    #: Says what building would take, or refuses a job that does not fit.
    plan: Callable[[Problem, Resources], Plan]
    #: Does the costly work, and reports each stage with the fraction that is done.
    build: Callable[[Problem, Resources, Report | None], Solver]
    #: Writes what applying M needs to an open HDF5 file, and returns any notes, fit for JSON.
    write: Callable[[Any, Any], dict[str, Any]]
    read: Callable[[Problem, Stored], Solver]
