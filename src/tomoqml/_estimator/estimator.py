"""The front door: joins the model and the engine."""

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array, FilePath, Maps, Pair, Spectra
from .._core.version import __version__
from .._model.bins import Bins, check_coarser
from .._model.data import Data
from .._model.field import Field, check_fields
from .._model.weights import NoiseModel, Weights
from .._qml.bands import Bands
from .._qml.mixing import mixed
from .._qml.moments import Moments
from .._qml.rebinning import Rebinning
from .._qml.statistics import Quality, realisations_per_batch
from .._results.measurement import FieldSummary, Measurement
from .._results.result import Result
from .._runtime.progress import Tracker, reporter
from .._runtime.threads import serial_blas
from .._solvers.dense import build as engine
from .._solvers.dense.costs import Costs
from .._solvers.dense.schedule import Plan, Site
from .._solvers.dense.weights import TiledWeights
from . import diagnostics
from .setup import Basis, Options, Setup, setup_bytes

# Covariances under another truth take turns: each one plans with all the memory that is left.
_another_truth = threading.Lock()


class Estimator:
    """The QML estimator of some fields' spectra. Making it does the costly work, once.

    Args:
        fields: How each field was observed.
        fiducial: C_ell from ell 0 by pair of components, before the beam and without noise. Either
            order names a pair, and an absent pair is zero.
        bins: The bands.
        pairs: The spectra to estimate; by default all. The rest are held at the fiducial.
        deproject_below: Multipoles below this are removed; by default those below the first band.
        lmax: The covariance holds the signal up to here. By default that is as far as the
            fiducial and a field's beam go: at most 8 nside, or 3 nside - 1 with no beam.
        cross_only: True, or groups of field names. The weights then link no two groups, so
            cross-spectra between groups use no auto-power, and those are the default `pairs`.
        weights: `"optimal"`, `"decoupled"`, `"uniform"` (pseudo-C_ell), other spectra, or `Weights`.
        basis: By component, one stack of maps V for each band. The band's derivative of the
            covariance is then V^T V, in place of its harmonics. See `band_basis`.
        precision: `"double"`, or `"single"` for half the time and memory.
        memory: A cap on the process's peak, such as `"20GB"`; by default what the machine has.
        workdir: A folder for checkpoints, and for tiles that do not fit the memory.
        client: A `distributed.Client`, to run on its cluster.
        progress: Whether long work shows a bar, or a function of (stage, fraction of the job).
    """

    def __init__(
        self,
        fields: Sequence[Field],
        fiducial: Spectra,
        bins: Bins,
        *,
        pairs: Sequence[Pair] | None = None,
        deproject_below: int | None = None,
        lmax: int | None = None,
        cross_only: bool | Sequence[Sequence[str]] = False,
        weights: str | Spectra | Weights = "optimal",
        basis: Basis | None = None,
        precision: str = "double",
        memory: str | int | None = None,
        workdir: FilePath | None = None,
        client: Any = None,
        progress: bool | Callable[[str, float], None] = True,
    ) -> None:
        options = Options(pairs, deproject_below, lmax, cross_only, weights, basis, precision)
        site = Site(memory, workdir, client)
        self._adopt(*build(fields, fiducial, bins, options, site, progress), site)

    def _adopt(
        self, setup: Setup, weights: TiledWeights, response: Moments, quality: Quality, site: Site
    ) -> None:
        self._setup, self._filter, self._quality, self._site = setup, weights, quality, site
        self._use(setup.bins, response)

    def _use(self, bins: Bins, response: Moments) -> None:
        problem = self._filter.problem.with_bands(response.index.bands)
        self._bins, self._response = bins, response
        self._filter = replace(self._filter, problem=problem)
        with serial_blas():
            trouble = diagnostics.band_trouble(
                response, self.pairs, self._quality.rounding, problem.dtype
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
        """The spectra of full-sky RING maps, given by field name.

        With a leading axis of realisations on every map, the estimates gain that axis. Values
        outside a field's mask are never used.
        """
        if self._refusal:
            raise InputError(self._refusal)
        data, response, problem = Data(self.fields, maps), self._response, self._filter.problem
        estimates = np.empty((data.count, len(response.index)))
        chi2 = np.empty((data.count, len(self.fields)))
        step = realisations_per_batch(problem.sky.size)
        with serial_blas():
            for first in range(0, data.count, step):
                batch = slice(first, first + step)
                q, chi2[batch], correction = self._filter.statistics(data.vectors(batch))
                estimates[batch] = response.estimate(q)
                if correction is not None:
                    diagnostics.check_refinement(response, correction, estimates[batch])
        modes = problem.deprojection.degrees_of_freedom if problem.weighting is None else None
        diagnostics.check_fit(chi2, self._quality, self._setup.survey.names, modes)
        which = slice(None) if data.stacked else 0
        return Result(
            Measurement(
                self._summaries(),
                self.pairs,
                self.bins,
                response,
                estimates[which],
                np.array(chi2.sum(axis=1)[which]),
                self._quality.dof,
                self._provenance(),
            )
        )

    def _summaries(self) -> tuple[FieldSummary, ...]:
        return tuple(
            FieldSummary(f.name, f.spin, f.nside, float(f.mask.mean()), lmax, f.unit or "")
            for f, (lmax, _) in zip(self.fields, self._setup.survey.limits, strict=True)
        )

    def _provenance(self) -> dict[str, Any]:
        options = self._setup.options
        return {
            "tomoqml": __version__,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "weights": options.weights if isinstance(options.weights, str) else "custom",
            "basis": "harmonics" if self._filter.problem.derivatives.basis is None else "custom",
            "precision": options.precision,
            "deproject_below": options.deproject_below,
            "cross_only": options.cross_only,
            "observations": [repr(field) for field in self.fields],
        }

    def covariance(self, spectra: Spectra | None = None, noise: NoiseModel | None = None) -> Array:
        """The exact covariance of the bandpowers, pair-major, if the truth is not the model.

        Args:
            spectra: The true spectra; by default the fiducial. They count up to the model's lmax.
            noise: The true noise, by field name or pair of names, where it differs.
        """
        if self._refusal:
            raise InputError(self._refusal)
        response, problem = self._response, self._filter.problem
        squares = response.covariance
        if spectra is not None or noise is not None:
            truth = self._setup.covariance(spectra, noise, "the true spectra")
            rotated = np.count_nonzero(problem.mixing, axis=1) > 1
            if any(rotated[field] for pair in truth.dense for field in pair):
                raise InputError(
                    "decoupled weights that rotate fields cannot take dense noise as another "
                    "truth: build the estimator with that noise"
                )
            problem = problem.with_truth(mixed(problem.sky, problem.mixing, truth))
            with _another_truth, diagnostics.explained(self.fields, self._setup.options.precision):
                layout = self._site.layout_beside(Costs(problem), self._filter.matrix, self.fields)
                spread = engine.spread_of(replace(self._filter, problem=problem), layout)
            squares = response.propagate(spread)
        every = np.arange(response.index.nbandpower)
        return squares.between(every, every)

    def rebin(self, bins: Bins) -> "Estimator":
        """This estimator with wider or fewer bands, at almost no cost. It keeps the deprojection.

        It works even where these bands are too narrow for `estimate`.
        """
        check_coarser(bins, self.bins)
        if self._filter.problem.derivatives.basis is not None:
            raise InputError("an estimator with its own basis cannot be rebinned: build another")
        other = copy.copy(self)
        other._use(
            bins,
            Rebinning(self._response.index, Bands(bins.edges, bins.shape)).moments(self._response),
        )
        return other

    def save(self, path: FilePath) -> None:
        """Write the estimator, with its whole weight matrix, to an HDF5 file for `load`."""
        from .estimator_file import write_estimator

        write_estimator(self, path)

    def _discard_checkpoint(self) -> None:
        """Free the workdir of an estimator that will not be used again."""
        if self._site.workdir is not None:
            from .._runtime.runners.disk import DiskRunner

            assert isinstance(self._filter.runner, DiskRunner)
            self._filter.runner.discard()

    def __repr__(self) -> str:
        return (
            f"<Estimator: {len(self.fields)} fields, {len(self.pairs)} pairs, {len(self.bins)} bands "
            f"from ell {self.bins.lmin} to {self.bins.lmax}, {self._provenance()['weights']} weights>"
        )


def _prepare(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options, site: Site
) -> tuple[Setup, Costs]:
    fields = check_fields(fields)
    site.screen(fields, options.precision, setup_bytes(fields, fiducial, options))
    setup = Setup(fields, fiducial, bins, options)
    return setup, Costs(setup.problem)


def build(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    site: Site,
    progress: bool | Callable[[str, float], None],
) -> tuple[Setup, TiledWeights, Moments, Quality]:
    """Check, plan and run a job."""
    with serial_blas():
        setup, costs = _prepare(fields, fiducial, bins, options, site)
        problem, survey = setup.problem, setup.survey
        with site.reserved_layout(costs, survey.fields) as layout:
            with diagnostics.explained(survey.fields, options.precision):
                problem.require_solvable()
            problem.deprojection.removed  # noqa: B018  (found now, before the tiles take the memory)
            with (
                reporter(progress) as report,
                diagnostics.explained(survey.fields, options.precision),
                site.runner(problem, layout) as runner,
            ):
                tracker = Tracker(costs.work(), report)
                return setup, *engine.build(problem, layout, runner, tracker)


def price(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options, site: Site
) -> Plan:
    """Make the checks of `build`, and say what it would take."""
    setup, costs = _prepare(fields, fiducial, bins, options, site)
    layout = site.layout(costs, setup.survey.fields)
    with diagnostics.explained(setup.survey.fields, options.precision):
        setup.problem.require_solvable()
    return site.plan(costs, layout)


def split_keywords(keywords: dict[str, Any], real: bool = True) -> tuple[Options, Site]:
    """The keywords of `Estimator`, other than `progress`, as what to estimate and where."""
    where = [keywords.get(name) for name in ("memory", "workdir", "client")]
    rest = {
        k: v for k, v in keywords.items() if k not in ("memory", "workdir", "client", "progress")
    }
    return Options(**rest), Site(where[0], where[1], where[2], real)


def plan(fields: Sequence[Field], fiducial: Spectra, bins: Bins, **keywords: Any) -> Plan:
    """The time, memory and disk that `Estimator` would take with these arguments, without the work.

    It makes all of `Estimator`'s checks and raises the same `InputError`, but for rounding and
    bands that are too narrow, which show only in the work. `memory` may exceed this machine's.
    """
    return price(fields, fiducial, bins, *split_keywords(keywords, real=False))
