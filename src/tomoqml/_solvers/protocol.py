"""What a solver is: a way to apply M, and to take the traces that `Moments` holds.

All else is common to every solver. `statistics_of` gives q from any function that applies M, and
`Moments` turns q into estimates with their covariance and windows.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from .._core.types import Array
from .._model.bins import Bins
from .._model.footprint import Footprint
from .._qml.covariance import Covariance
from .._qml.moments import Moments, QMoments
from .._qml.problem import Problem
from .._qml.statistics import Quality, Statistics
from .._runtime.progress import Report
from .._runtime.resources import Resources
from .plan import Plan


class Built(Protocol):
    """Holds the weights of one problem, and is all that an estimator needs of its solver."""

    @property
    def problem(self) -> Problem:
        """This is what the solver was built for."""

    @property
    def moments(self) -> Moments:
        """These hold F, R and the mean and covariance of q, over the amplitudes that are estimated."""

    @property
    def quality(self) -> Quality:
        """This holds the moments of d^T M d, and how accurately M is applied."""

    def weigh(self, x: Array) -> Array:
        """Return M x, for `x` with axes (value, width) in the mixed fields."""

    def statistics(self, data: Array) -> Statistics:
        """Return q and d^T M d for the user's data vectors, which have axes (value, realisation)."""

    def q_moments(self, truth: Covariance) -> QMoments:
        """Return <q> and G for data whose covariance, in the mixed fields, is another than the model's."""

    def refined(self, departures: Array, report: Report | None) -> Self:
        """Return a solver whose random traces keep their accuracy for some estimates, or this one if they do.

        The `departures` of the estimates from the fiducial's have axes (realisation, amplitude).
        """

    def rebinned(self, bands: Bins) -> Self:
        """Return the solver of the same M for wider or fewer bands, and leave this one as it is."""

    def store(self, file: Any) -> dict[str, Any]:
        """Write what applying M needs to an open HDF5 file, and return any notes, fit for JSON."""

    def discard(self) -> None:
        """Free whatever this solver keeps in the workdir, as it will not be used again."""


class Solver(Built, Protocol):
    """The class checks, prices and builds a problem. An instance is `Built`.

    Where a problem has no answer, the methods raise the errors of `_qml.failures`.
    """

    @classmethod
    def screen(cls, footprints: Sequence[Footprint], dtype: str, resources: Resources) -> None:
        """Refuse a job that is far too large, before anything of its size is allocated."""

    @classmethod
    def plan(cls, problem: Problem, resources: Resources) -> Plan:
        """Make the checks of `build`, and say what it would take."""

    @classmethod
    def build(cls, problem: Problem, resources: Resources, report: Report | None) -> Self:
        """Do the costly work, and call `report` with each stage and the fraction that is done."""

    @classmethod
    def restore(
        cls, problem: Problem, moments: Moments, quality: Quality, stored: "Stored"
    ) -> Self:
        """Return the solver that `store` wrote."""

    def with_moments(self, moments: Moments) -> Self:
        """Return the solver of the same M, with a corrected mean or covariance of q."""


class Stored(NamedTuple):
    """A solver is restored from these."""

    #: The HDF5 file, which is closed when `restore` returns.
    file: Any
    #: Where the file is, for a solver that reads from it later.
    path: Path
    #: The estimator's description, with the notes that `store` returned among its keys.
    notes: dict[str, Any]
