"""The front door: `Estimator`, `plan` and `load`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Unpack

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Array, FilePath, Maps, Pair, Spectra
from .._core.version import __version__
from .._geometry.response import Response
from .._io import hdf5
from .._model.bins import Bins, check_coarser, multipoles
from .._model.data import Data
from .._model.field import Field, footprint_of, matching_of
from .._model.noise import NoiseModel
from .._qml.covariance import observed_covariance
from .._qml.fitting import TemplateFit, filtered_harmonics
from .._qml.noise_power import noise_power
from .._qml.statistics import realisations_per_batch
from .._results.hdf5 import read_result
from .._results.measurement import FieldSummary, Fitted, Measurement
from .._results.result import Result
from .._results.sky_maps import FilteredMaps
from .._runtime import interrupts
from .._runtime.threads import serial_blas
from .._solvers.plan import Plan
from . import diagnostics
from .building import build, pointing_to_iterative, price
from .estimator_file import read_estimator, write_estimator
from .options import Keywords, Options, shows_options
from .pixel_effects import aliasing_warnings, is_felt
from .solution import Solution


class Estimator:
    """The QML estimator of some fields' spectra. Making it does the costly work, once.

    Spectra are given by pair of components, as in `{("g", "s.E"): cl}`. Each is C_ell from ell 0,
    not D_ell, in the product of the two maps' units times steradians. Either order names a pair,
    and an absent pair is zero.

    Args:
        fields: How each field was observed.
        fiducial: The assumed spectra, before the beam and without noise. They set the weights and
            the error bars, and stand for the signal wherever no band is estimated.
        bins: The bands.

    Keyword Args:
        pairs (list): The spectra to estimate; by default all. The rest are held at the fiducial.
        deproject_below (int): Multipoles below this are removed, and any others below the bands are
            held at the fiducial. By default ell 0 and 1 are removed, as far as they lie below the
            bands, and the power of the others is estimated too and marginalised. If the fiducial
            starts above ell 2, the multipoles that it lacks are removed as well.
        lmax (int): The covariance holds the signal up to here. By default that is as far as the
            fiducial and a field's beam go: at most 8 nside, or 3 nside - 1 with no beam. For an
            averaged field, that is the nside of its fine map.
        cross_only (bool | list): True, or groups of field names. The weights then link no two
            groups, so spectra between groups use no auto-power. Those are the default `pairs`.
        free_noise (bool | list): True, or field names. A factor on each such field's own noise is
            estimated with the bandpowers, and marginalised. See `Result.noise_level`.
        free_above (bool): Whether the power above the last band is estimated too and marginalised,
            as up to three amplitudes of the fiducial's shape for each pair.
        weights (str | dict | Weights): `"optimal"`, `"decoupled"`, `"uniform"` (pseudo-C_ell),
            other spectra, or `Weights`.
        basis (dict): By component, one stack of maps V for each band. The band's derivative of the
            covariance is then V^T V, in place of its harmonics. See `band_basis`.
        precision (str): `"double"`, or `"single"` for half the dense solver's time and memory. The
            direct solver always takes double.
        solver (str): `"auto"` takes the quicker of the two exact solvers. `"dense"` suits large footprints,
            and ends near nside 64. `"direct"` suits some thousands of pixels at any nside. `"iterative"`
            gives the same estimator with no dense matrix, and takes its traces from random probes.
        accuracy (float): Those probes move a bandpower by at most this many sigmas rms, and its error
            bar by at most a tenth of this share. The covariance includes that scatter, and the result's
            `provenance["monte_carlo"]` says what was reached.
        seed (int): The probes are drawn from this. The same seed gives the same result on any number
            of threads or workers.
        memory (str | int): A cap on the process's peak, in bytes or as in `"20GB"`; by default
            what the machine has.
        workdir (str | Path): A folder for checkpoints, and for weights that do not fit the memory.
            The direct solver uses neither this nor a `client`.
        client (Client): A `distributed.Client`, to run on its cluster.
        device (str): `"cuda"` runs the dense solver on an NVIDIA GPU, in double precision and with no
            checkpoints. It needs the extra `cuda`. By default, or with `"cpu"`, no GPU is used.
        progress (bool | Callable): Whether long work shows a bar, or a function of (stage,
            fraction of the job).

    Raises:
        InputError: If the input is wrong, or the job does not fit. The message names the fix.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, width=4))
        >>> qml
        <Estimator: 1 fields, 1 pairs, 4 bands from ell 2 to 17, optimal weights>
    """

    @shows_options
    def __init__(
        self, fields: Sequence[Field], fiducial: Spectra, bins: Bins, **options: Unpack[Keywords]
    ) -> None:
        given = Options.from_keywords(options)
        self._adopt(build(fields, fiducial, bins, given), given)

    def _adopt(self, solution: Solution, options: Options | None) -> None:
        """Take a solution, and the options with which it can be built again for other fields, if it can."""
        self._solution, self._options = solution, options
        self._survey = solution.request.survey
        self._of_rotated: dict[object, Estimator] = {}
        with serial_blas():
            trouble = diagnostics.trouble(solution)
        self._refusal = trouble[0] if trouble and trouble[1] else None
        if trouble:
            warn(trouble[0])
            return
        is_lmax_given = solution.request.options.lmax is not None
        for message in aliasing_warnings(
            self._survey, solution.moments.without_extras, is_lmax_given
        ):
            warn(message)

    @property
    def fields(self) -> tuple[Field, ...]:
        """The fields, in order."""
        return self._survey.fields

    @property
    def bins(self) -> Bins:
        """The bands."""
        return self._solution.bins

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The estimated pairs, in order."""
        return self._solution.request.pairs

    def estimate(self, maps: Maps) -> Result:
        """Measure the spectra of some maps. This is quick, and can be repeated for any number.

        For maps that lie far from the fiducial, the iterative solver first takes more probes, until its
        accuracy holds for them. The estimator keeps those.

        Args:
            maps: Full-sky RING maps by field name, of shape (npix,) or for spin 2 (2, npix). All may
                have a leading axis of realisations. Values outside a field's mask are never used.
                An averaged field takes its fine maps, or their means as `overdensity` returns them.

        Returns:
            The bandpowers, with their covariance and windows. They have the axis of realisations if
            the maps do.

        Examples:
            >>> qml.estimate(tq.simulate(fields, fiducial, 100, rng=1))["g", "g"].shape
            (100, 4)
        """
        return self._estimate(Data(self.fields, maps), keeps_accuracy=True)

    def _estimate(self, data: Data, keeps_accuracy: bool) -> Result:
        return self._suited_to(data)._measured(data, keeps_accuracy)

    def _measured(self, data: Data, keeps_accuracy: bool) -> Result:
        self._require_estimates()
        solution = self._solution
        with serial_blas(), self._explained():
            amplitudes, chi2, fitted = self._measure(solution, data)
            if keeps_accuracy and (refined := solution.refined(amplitudes)) is not solution:
                self._solution = solution = refined
                amplitudes, chi2, fitted = self._measure(solution, data)
        which = slice(None) if data.stacked else 0
        created = datetime.now(UTC).isoformat(timespec="seconds")
        measurement = Measurement(
            self._summaries(),
            self.pairs,
            self.bins,
            solution.moments,
            amplitudes[which],
            np.array(chi2.sum(axis=1)[which]),
            solution.solver.quality.dof,
            {"tomoqml": __version__, "created": created, **solution.provenance()},
            self._by_field(fitted[which]),
            self._noise_power,
        )
        diagnostics.check_fit(measurement, chi2, solution)
        return Result(measurement)

    def _require_estimates(self) -> None:
        if self._refusal:
            raise InputError(self._refusal)

    def _suited_to(self, data: Data) -> Estimator:
        """Return this estimator, or the same one for maps that were rotated without their fields saying so."""
        moments = self._solution.moments.without_extras
        matters = partial(is_felt, self._survey, moments)
        fields = self.fields if self._refusal else data.fields_as_rotated(matters)
        if fields == self.fields:
            return self
        if (key := tuple(map(matching_of, fields))) not in self._of_rotated:
            self._of_rotated[key] = self._for_rotated(fields)
        return self._of_rotated[key]

    def _for_rotated(self, fields: Sequence[Field]) -> Estimator:
        if (options := self._options) is None:
            field = next(
                new for new, old in zip(fields, self.fields, strict=True) if new is not old
            )
            matching = matching_of(field)
            raise InputError(
                f"the map of field {field.name!r} was rotated, but this estimator was saved "
                "without that, and would lose power: build it again, with "
                f"rotated={matching and tuple(matching.rotation)} in that field"
            )
        if options.workdir is not None:
            options = replace(options, workdir=Path(options.workdir) / "rotated")
        names = self._survey.components
        fiducial = {(names[a], names[b]): cl for (a, b), cl in self._survey.tables.items()}
        solution = build(fields, fiducial, self._solution.request.bins, options)
        return estimator_of(replace(solution, bins=self.bins))

    def _measure(self, solution: Solution, data: Data) -> tuple[Array, Array, Array]:
        """Return the amplitudes, each field's part of d^T M d and the templates' fit, by realisation."""
        problem, moments = solution.problem, solution.moments
        amplitudes = np.empty((data.count, len(moments.index)))
        chi2 = np.empty((data.count, len(self.fields)))
        fitted = np.empty((data.count, sum(map(len, problem.deprojection.templates))))
        step = realisations_per_batch(problem.sky.size)
        for first in range(0, data.count, step):
            batch = slice(first, first + step)
            vectors = data.vectors(batch)
            q, chi2[batch], correction = solution.statistics(vectors)
            fitted[batch] = self._template_fit.amplitudes(vectors)
            amplitudes[batch] = moments.estimate(q)
            if correction is not None:
                diagnostics.check_refinement(moments, correction, amplitudes[batch])
        return amplitudes, chi2, fitted

    def _explained(self) -> AbstractContextManager[None]:
        return diagnostics.explained(self.fields, self._solution.problem.dtype)

    @cached_property
    def _template_fit(self) -> TemplateFit:
        return TemplateFit.of(self._solution.problem, self._solution.solver.weigh)

    def _by_field(self, amplitudes: Array) -> dict[str, Fitted]:
        counts = list(map(len, self._solution.problem.deprojection.templates))
        owners, errors = np.repeat(np.arange(len(counts)), counts), self._template_fit.errors
        return {
            self.fields[place].name: Fitted(
                amplitudes[..., owners == place], errors[owners == place]
            )
            for place in np.flatnonzero(counts)
        }

    @cached_property
    def _noise_power(self) -> Array | None:
        """A likelihood of cross-spectra needs this, unless the auto-spectra give it."""
        request, sky = self._solution.request, self._solution.problem.sky
        if all((name, name) in self.pairs for pair in self.pairs for name in pair):
            return None
        with serial_blas():
            return noise_power(sky, request.noise, multipoles(self.bins))

    def wiener_filter(self, maps: Maps) -> FilteredMaps:
        """Find the most likely sky behind some maps, under the fiducial.

        Every field informs those that it is correlated with, also behind their masks. Beams, templates and
        the deprojected multipoles are removed, and the sky goes up to ell 3 nside - 1. The answer is the
        same for any `weights`.

        Args:
            maps: One realisation, as for `estimate`.

        Returns:
            A dictionary of full-sky RING maps by component, at each field's `nside` and in its unit. The
            E and B of a spin-2 field are scalar maps. Its method `plot()` returns a Matplotlib figure.

        Examples:
            >>> filtered = qml.wiener_filter(tq.simulate(fields, fiducial, rng=1))
            >>> filtered["g"].shape
            (768,)
            >>> filtered.plot().savefig("filtered.png")
        """
        data = Data(self.fields, maps)
        if data.count > 1:
            raise InputError("the Wiener filter takes one realisation of the maps")
        solution = self._suited_to(data)._solution
        with serial_blas(), self._explained():
            return _filtered_maps(solution, data.vectors())

    def _summaries(self) -> tuple[FieldSummary, ...]:
        survey = self._survey
        return tuple(
            FieldSummary(
                f.name, f.spin, f.nside, where.used_sky, lmax, f.unit or "", where.observed_sky
            )
            for f, where, (lmax, _) in zip(
                self.fields, survey.footprints, survey.limits, strict=True
            )
        )

    def covariance(self, spectra: Spectra | None = None, noise: NoiseModel | None = None) -> Array:
        """Compute the covariance of the bandpowers, if the truth is not the model.

        It is exact, but for the iterative solver, which takes new probes, at about twice the cost of its build.

        Args:
            spectra: The true spectra; by default the fiducial. They count up to the model's lmax.
            noise: The true noise, by field name or pair of names, where it differs.

        Returns:
            A matrix whose rows and columns run over the pairs, and within each pair over the bands.

        Examples:
            >>> twice = qml.covariance({("g", "g"): 2 * fiducial["g", "g"]}, {"g": tq.WhiteNoise(2e-4)})
            >>> np.allclose(twice, 4 * qml.covariance(), rtol=1e-6, atol=0)
            True
        """
        self._require_estimates()
        solution = self._solution
        request, problem, moments = solution.request, solution.problem, solution.moments
        covariance = moments.covariance
        if spectra is not None or noise is not None:
            model = request.other_model(spectra, noise, "the true spectra")
            truth = observed_covariance(problem.sky, *model, self._survey.below)
            if np.any(np.count_nonzero(problem.mixing[truth.dense_fields], axis=1) > 1):
                raise InputError(
                    "decoupled weights that rotate fields cannot take dense noise as another "
                    "truth: build the estimator with that noise"
                )
            with self._explained():
                covariance = solution.covariance_under(truth, has_own_noise=noise is None)
        bandpowers = np.arange(moments.index.nbandpower)
        return covariance.between(bandpowers, bandpowers)

    def rebin(self, bins: Bins) -> Estimator:
        """Merge or drop bands, at almost no cost. It works even where these are too narrow to estimate.

        Args:
            bins: Bands whose edges are among the present ones, with the same shape.

        Returns:
            A new estimator, with the same weights and deprojection. Bands that are dropped from the
            bottom are marginalised, unless `deproject_below` was given.

        Examples:
            >>> qml.rebin(tq.Bins.from_edges([2, 10, 18])).bins.ell.tolist()
            [5.5, 13.5]
        """
        check_coarser(bins, self.bins)
        if self._solution.problem.derivatives.basis is not None:
            raise InputError("an estimator with its own basis cannot be rebinned: build another")
        return estimator_of(replace(self._solution, bins=bins), self._options)

    def save(self, path: FilePath) -> None:
        """Write the estimator, with any weight matrix, to an HDF5 file for `load`.

        Args:
            path: Where to write. An earlier file is replaced only on success.

        Examples:
            >>> qml.save("estimator.h5")
            >>> tq.load("estimator.h5").pairs
            (('g', 'g'),)
        """
        write_estimator(self._solution, path)

    def __repr__(self) -> str:
        return (
            f"<Estimator: {len(self.fields)} fields, {len(self.pairs)} pairs, {len(self.bins)} bands "
            f"from ell {self.bins.lmin} to {self.bins.lmax}, {self._solution.provenance()['weights']} weights>"
        )


def estimator_of(solution: Solution, options: Options | None = None) -> Estimator:
    """Return the estimator of a solution. With the user's `options`, it can be built again for rotated maps."""
    estimator = Estimator.__new__(Estimator)
    estimator._adopt(solution, options)
    return estimator


def rough_estimate(estimator: Estimator, maps: Maps) -> Result:
    """Estimate with the traces as they are, for a round of an iteration that will move the fiducial anyway."""
    return estimator._estimate(Data(estimator.fields, maps), keeps_accuracy=False)


def plan(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, **keywords: Unpack[Keywords]
) -> Plan:
    """Find the time, memory and disk that an `Estimator` would take, without doing its work.

    It makes all of the estimator's checks and raises the same `InputError`, but for rounding and
    bands that are too narrow, which show only in the work.

    Args:
        fields: As for `Estimator`.
        fiducial: As for `Estimator`.
        bins: As for `Estimator`.
        **keywords: Any of `Estimator`'s. Here `memory` may exceed this machine's.

    Returns:
        The plan, which prints as a summary.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> tq.plan(fields, fiducial, tq.Bins.linear(2, 17, 4), memory="64GB").storage
        'memory'
    """
    options = Options.from_keywords(keywords)
    priced = partial(
        price, fields, fiducial, bins, resources=options.resources(is_only_planned=True)
    )
    with pointing_to_iterative(options, priced):
        return priced(options)


def _filtered_maps(solution: Solution, data: Array) -> FilteredMaps:
    """Filter one data vector, which has axes (value, 1)."""
    survey, problem = solution.request.survey, solution.problem
    owners = {name: field for field in survey.fields for name in field.components}
    reach = {
        f.nside: min(max(3 * f.nside - 1, 2), problem.sky.last_harmonic) for f in survey.fields
    }
    alm = filtered_harmonics(problem, solution.solver.weigh, data, max(reach.values()))
    maps = {}
    for own, (name, field) in zip(alm, owners.items(), strict=True):
        top = reach[field.nside]
        whole = Response(footprint_of(field).pixelization, np.arange(field.mask.size), 0, top)
        maps[name] = whole.synthesise(own[None, : top + 1, : 2 * top + 2])[:, 0]
    return FilteredMaps(
        maps,
        {name: f.mask for name, f in owners.items()},
        {name: f.unit for name, f in owners.items()},
    )


@interrupts.held()
def load(path: FilePath) -> Result | Estimator:
    """Open a file that `Result.save` or `Estimator.save` wrote, in this release or an earlier one.

    Args:
        path: The HDF5 file. One that was damaged or changed after it was saved is refused.

    Returns:
        The result or the estimator that was saved.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4)).save("estimator.h5")
        >>> tq.load("estimator.h5").bins
        <Bins: 4 bands from ell 2 to 17>
    """
    with hdf5.opening(path) as (file, full_path):
        if file.attrs["format"] == "tomoqml result":
            return Result(read_result(file))
        return estimator_of(read_estimator(file, full_path))
