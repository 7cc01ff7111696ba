"""The front door: `Estimator` and `plan`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array, FilePath, Maps, Pair, Spectra
from .._core.version import __version__
from .._model.bins import Bins, check_coarser
from .._model.data import Data
from .._model.field import Field
from .._model.weights import NoiseModel
from .._qml.bands import Bands
from .._qml.mixing import mixed
from .._qml.statistics import realisations_per_batch
from .._results.measurement import FieldSummary, Measurement
from .._results.result import Result
from .._runtime.threads import serial_blas
from .._solvers.plan import Plan
from .._solvers.protocol import Solver
from . import diagnostics
from .building import build, price
from .estimator_file import write_estimator
from .options import Options, shows_options
from .setup import Setup


class Estimator:
    """The QML estimator of some fields' spectra. Making it does the costly work, once."""

    @shows_options
    def __init__(
        self, fields: Sequence[Field], fiducial: Spectra, bins: Bins, **options: Any
    ) -> None:
        self._adopt(*build(fields, fiducial, bins, Options.from_keywords(options)), bins)

    def _adopt(self, setup: Setup, solver: Solver, bins: Bins) -> None:
        self._setup, self._solver, self._bins = setup, solver, bins
        with serial_blas():
            trouble = diagnostics.band_trouble(
                solver.moments, self.pairs, solver.quality.rounding, solver.problem.dtype
            )
        self._refusal = trouble[0] if trouble and trouble[1] else None
        if trouble:
            warn(trouble[0])

    @property
    def fields(self) -> tuple[Field, ...]:
        """The fields, in order."""
        return self._setup.survey.fields

    @property
    def bins(self) -> Bins:
        """The bands."""
        return self._bins

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The estimated pairs, in order."""
        return self._setup.pairs

    def estimate(self, maps: Maps) -> Result:
        """The spectra of full-sky RING maps, given by field name."""
        if self._refusal:
            raise InputError(self._refusal)
        data, solver = Data(self.fields, maps), self._solver
        problem, moments = solver.problem, solver.moments
        amplitudes = np.empty((data.count, len(problem.index)))
        chi2 = np.empty((data.count, len(self.fields)))
        step = realisations_per_batch(problem.sky.size)
        with serial_blas():
            for first in range(0, data.count, step):
                batch = slice(first, first + step)
                q, chi2[batch], correction = solver.statistics(data.vectors(batch))
                amplitudes[batch] = moments.estimate(q)
                if correction is not None:
                    diagnostics.check_refinement(moments, correction, amplitudes[batch])
        shares = problem.deprojection.degrees_of_freedom if problem.weighting is None else None
        diagnostics.check_fit(chi2, solver.quality, self._setup.survey.names, shares)
        which = slice(None) if data.stacked else 0
        measurement = Measurement(
            self._summaries(),
            self.pairs,
            self.bins,
            moments,
            amplitudes[which],
            np.array(chi2.sum(axis=1)[which]),
            solver.quality.dof,
            self._provenance(),
        )
        return Result(measurement)

    def _summaries(self) -> tuple[FieldSummary, ...]:
        return tuple(
            FieldSummary(f.name, f.spin, f.nside, float(f.mask.mean()), lmax, f.unit or "")
            for f, (lmax, _) in zip(self.fields, self._setup.survey.limits, strict=True)
        )

    def _provenance(self) -> dict[str, Any]:
        return {
            "tomoqml": __version__,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **self._setup.resolved_options(),
            "observations": [repr(field) for field in self.fields],
        }

    def covariance(self, spectra: Spectra | None = None, noise: NoiseModel | None = None) -> Array:
        """The exact covariance of the bandpowers, pair-major, if the truth is not the model."""
        if self._refusal:
            raise InputError(self._refusal)
        problem, moments = self._solver.problem, self._solver.moments
        covariance = moments.covariance
        if spectra is not None or noise is not None:
            truth = self._setup.covariance(spectra, noise, "the true spectra")
            rotated = np.count_nonzero(problem.mixing, axis=1) > 1
            if any(rotated[field] for pair in truth.dense for field in pair):
                raise InputError(
                    "decoupled weights that rotate fields cannot take dense noise as another "
                    "truth: build the estimator with that noise"
                )
            with diagnostics.explained(self.fields, self._setup.options.precision):
                of_q = self._solver.q_covariance(mixed(problem.sky, problem.mixing, truth))
            covariance = moments.propagate(of_q)
        bandpowers = np.arange(problem.index.nbandpower)
        return covariance.between(bandpowers, bandpowers)

    def rebin(self, bins: Bins) -> Estimator:
        """This estimator with wider or fewer bands."""
        check_coarser(bins, self.bins)
        if self._solver.problem.derivatives.basis is not None:
            raise InputError("an estimator with its own basis cannot be rebinned: build another")
        other = copy.copy(self)
        other._adopt(self._setup, self._solver.rebinned(Bands(bins.edges, bins.shape)), bins)
        return other

    def save(self, path: FilePath) -> None:
        """Write the estimator, with its whole weight matrix, to an HDF5 file for `load`."""
        write_estimator(self._setup, self._solver, self.bins, path)

    def __repr__(self) -> str:
        return (
            f"<Estimator: {len(self.fields)} fields, {len(self.pairs)} pairs, {len(self.bins)} bands "
            f"from ell {self.bins.lmin} to {self.bins.lmax}, {self._provenance()['weights']} weights>"
        )


def estimator_of(setup: Setup, solver: Solver) -> Estimator:
    """Return the estimator of a solver that is already built or restored."""
    estimator = Estimator.__new__(Estimator)
    estimator._adopt(setup, solver, setup.bins)
    return estimator


def plan(fields: Sequence[Field], fiducial: Spectra, bins: Bins, **keywords: Any) -> Plan:
    """The time, memory and disk that `Estimator` would take."""
    options = Options.from_keywords(keywords)
    return price(fields, fiducial, bins, options, options.site(is_only_planned=True))
