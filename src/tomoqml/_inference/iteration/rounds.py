"""The rounds of an iteration: build an estimator, estimate, and update the fiducial and the noise levels.

With a model, the update is its best fit. With none it is a smooth fit, and the first fiducial and any missing
noise are guessed from the variance of the maps.
"""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import collected_warnings, warn
from ..._core.types import Array, Maps, Pair, Spectra
from ..._estimator.building import build
from ..._estimator.estimator import Estimator, estimator_of, rough_estimate
from ..._estimator.nuisances import first_kept, freed_fields
from ..._estimator.options import Options
from ..._estimator.survey import Survey
from ..._model.bins import Bins
from ..._model.data import Data
from ..._model.field import Field
from ..._model.noise import scaled_noise
from ..._qml.covariance import Covariance, observed_covariance
from ..._qml.sky import Sky
from ..._results.result import Result, measurement_of, with_notes
from ..._runtime.resources import Resources
from ..._runtime.threads import serial_blas
from ..fit import fit
from ..likelihood import BandpowerLikelihood
from ..parameters import Model, Parameters, check_model
from .journal import Journal, Round
from .last_estimate import (
    warn_of_steep_bands,
    with_aliasing_error,
    with_own_autos,
    with_power_law_weights,
)
from .planning import plan_iteration, round_settings, with_guessed_noise
from .smooth_search import LEAST_LEVEL
from .smoothing import Guess, Smoother, SubpixelBand, subpixel_bands

log = logging.getLogger("tomoqml")

# Noise that is not given is first taken to be this share of the map's variance.
_FIRST_NOISE = 0.1
# A step is halved if it would undo more than this share of the one before.
_OVERSHOOT = 0.3
# Steps that shrink by a ratio r sum to 1 / (1 - r) times the first. No larger r than this is trusted.
_MAX_RATIO = 0.55


class Step(NamedTuple):
    """The record of one round of an iteration."""

    #: The fiducial that the round used.
    fiducial: Spectra
    #: The fit to its result, if there is a model.
    parameters: Parameters | None
    #: The most that the update moved a parameter, or without a model a fiducial bandpower, in sigmas.
    change: float
    #: Its d^T M d per degree of freedom.
    reduced_chi2: float


class Rounds:
    """Runs the rounds of one iteration. Only one estimator at a time has memory and a checkpoint."""

    def __init__(
        self,
        fields: Sequence[Field],
        maps: Maps,
        options: Options,
        tolerance: float,
        max_rounds: int,
    ) -> None:
        self._fields, self._maps, self._options = fields, maps, options
        self._tolerance, self._max_rounds = tolerance, max_rounds
        self._last: tuple[Resources, Estimator] | None = None
        #: By name, the first guess of N_ell for the fields that came with no noise.
        self._white: dict[str, float] = {}
        self._subpixel_bands: list[SubpixelBand] = []
        self.history: list[Step] = []

    @property
    def estimator(self) -> Estimator:
        """The estimator that was built last."""
        assert self._last is not None
        return self._last[1]

    @property
    def has_converged(self) -> bool:
        """Whether the last round's change was within the tolerance."""
        return bool(self.history and self.history[-1].change <= self._tolerance)

    def _finished(self) -> bool:
        return len(self.history) >= self._max_rounds or self.has_converged

    def _allow_for_scatter(self, options: Options) -> None:
        """Raise the tolerance to the accuracy of any random traces, which change from round to round."""
        if options.is_iterative:
            self._tolerance = max(self._tolerance, options.accuracy)

    def _first_levels(self) -> dict[str, float]:
        """Return a factor of one on the noise of each field whose level is free."""
        free = freed_fields(self._options.free_noise, self._fields)
        return {self._fields[place].name: 1.0 for place in free}

    def _build(self, guess: Guess, bins: Bins, options: Options) -> None:
        if self._last is not None:
            self._last[0].discard_checkpoint()
        self._last = None
        fields, resources = _at_levels(self._fields, guess.levels), options.resources()
        self._last = resources, estimator_of(build(fields, guess.spectra, bins, options, resources))

    def _estimate(self, levels: Mapping[str, float], is_final: bool) -> Result:
        """Estimate with the last estimator, and note by what factors its noise has been scaled."""
        estimate = Estimator.estimate if is_final else rough_estimate
        result = estimate(self.estimator, self._maps)
        factors = {name: level * self._white.get(name, 1) for name, level in levels.items()}
        return with_notes(result, noise_factors=factors) if factors else result

    def _record(self, step: Step) -> None:
        self.history.append(step)
        log.info(f"round {len(self.history)}: the fiducial moves by {step.change:.2g} sigma")

    def _blank_survey(self, below: int) -> Survey:
        """Return the survey of the fields with no spectra yet."""
        return Survey(self._fields, {}, self._options.lmax, "the start", below)

    def _guess_noise(self, below: int) -> None:
        """Give the fields that have no noise some white noise, whose level is free."""
        if any(field.noise is None for field in self._fields):
            survey = self._blank_survey(below)
            sky = survey.sky()
            self._white = {
                field.name: float(_FIRST_NOISE * variance * response.pixel_area)
                for field, response, variance in zip(
                    self._fields,
                    sky.responses,
                    _map_variances(survey, sky, self._maps),
                    strict=True,
                )
                if field.noise is None
            }
            for name in self._white:
                log.info(f"field {name!r} has no noise, so a level of white noise is fitted")
        self._fields, self._options = with_guessed_noise(self._fields, self._options, self._white)

    def without_model(self, bins: Bins, start: Spectra | None) -> Result:
        """Update the fiducial to the smoothed estimate, and then estimate in the user's `bins`."""
        # A job that cannot run is refused now, and not once its fields have become linked.
        plan_iteration(self._fields, bins, self._options)
        below = first_kept(self._options, bins, self._blank_survey(0))
        self._guess_noise(below)
        fields, maps, options = self._fields, self._maps, self._options
        survey = self._blank_survey(below)
        spectra = _copied(start or {}) or _flat_start(survey, maps)
        round_bins, round_options = round_settings(fields, spectra, bins, options)
        self._allow_for_scatter(round_options)
        journal = Journal.of(fields, spectra, maps, round_bins, round_options)
        self._subpixel_bands = subpixel_bands(survey, maps)
        guess, earlier = Guess(spectra, self._first_levels()), None
        while True:
            found = journal.read(len(self.history))
            if found is None:
                found = self._round(guess, earlier, round_bins, round_options)
                journal.write(len(self.history), found)
            self._record(Step(guess.spectra, None, found.change, found.reduced_chi2))
            # The start may be anything, so the step from it is no measure for the next.
            guess, earlier = found.update, guess if len(self.history) > 1 else None
            if self._finished():
                break
        guess = guess._replace(
            spectra=with_own_autos(guess.spectra, survey.components, found.own_autos)
        )
        last = with_power_law_weights(options, guess.spectra, bins)
        self._build(guess, bins, last)
        measurement = measurement_of(self._estimate(guess.levels, is_final=True))
        warn_of_steep_bands(measurement)
        measured = [band.field for band in self._subpixel_bands]
        return Result(with_aliasing_error(measurement, measured))

    def _round(self, guess: Guess, earlier: Guess | None, bins: Bins, options: Options) -> Round:
        """Run one round with no model. `earlier` is the guess of the round before, if that is known."""
        with collected_warnings():  # an early fiducial is expected to be far from the maps
            self._build(guess, bins, options)
            result = self._estimate(guess.levels, is_final=False)
            with serial_blas():
                smoother = Smoother(measurement_of(result), guess.levels, self._subpixel_bands)
                update = smoother.fit()
                step = smoother.shifts(update)
                back = 0 * step if earlier is None else smoother.shifts(earlier)
                own_autos = smoother.own_autos()
        change = float(np.abs(step).max())
        # The projection of this step on the last one, in units of that. `back` is minus the last step.
        repeated = -(step @ back) / (back @ back) if back.any() else 0.0
        if repeated < -_OVERSHOOT:
            update = _halfway(guess, update)
        elif repeated > 0 and change > self._tolerance and len(self.history) % 2 == 0:
            # Sum the geometric series of steps (Aitken extrapolation). Its ratio needs two plain steps
            # in a row, so this is done in every other round at most.
            ratio = min(repeated, _MAX_RATIO)
            update = smoother.fit(beyond=ratio / (1 - ratio))
        return Round(update, own_autos, change, _reduced_chi2(result))

    def with_model(
        self,
        bins: Bins,
        model: Model,
        values: Mapping[str, float],
        likelihood: Callable[[Result], BandpowerLikelihood],
        fitting: dict[str, Any],
    ) -> Result:
        """Update the fiducial to the model's `fit`, which gets the keywords in `fitting`."""
        check_model(model, values)
        levels = self._first_levels()
        while True:
            guess = Guess(_copied(model(**values)), dict(levels))
            with collected_warnings() as messages:
                self._build(guess, bins, self._options)
            with collected_warnings():
                result = self._estimate(guess.levels, is_final=False)
            self._allow_for_scatter(self._options)
            found = fit(likelihood(result), model, values, **fitting)
            changes = [abs(found.values[k] - v) / found.errors[k] for k, v in values.items()]
            for name, old in dict(levels).items():
                level, error = result.noise_level(name)
                levels[name] = _next_level(old, np.asarray(level).item(), error)
                changes.append(abs(levels[name] - old) / error)
            self._record(Step(guess.spectra, found, float(max(changes)), _reduced_chi2(result)))
            if self._finished():
                for message in messages:
                    warn(message)
                return self._estimate(guess.levels, is_final=True)
            values = found.values
            del result


def _at_levels(fields: Sequence[Field], levels: Mapping[str, float]) -> list[Field]:
    """Return the fields, with the noise of some multiplied by their levels."""
    return [
        field
        if field.noise is None or levels.get(field.name, 1) == 1
        else field.replace(noise=scaled_noise(field.noise, levels[field.name]))
        for field in fields
    ]


def _next_level(old: float, found: float, error: float) -> float:
    """Return the next factor on a free noise. One that is consistent with zero gets the size of its error."""
    return max(found, min(error, 1.0), old / 10, LEAST_LEVEL)


def _halfway(first: Guess, second: Guess) -> Guess:
    return Guess(
        {pair: np.add(first.spectra[pair], cl) / 2 for pair, cl in second.spectra.items()},
        {name: (first.levels[name] + level) / 2 for name, level in second.levels.items()},
    )


def _copied(spectra: Spectra) -> Spectra:
    """Copy spectra, so that a model cannot change them by its next call."""
    return copy.deepcopy(dict(spectra)) if isinstance(spectra, Mapping) else spectra


def _reduced_chi2(result: Result) -> float:
    return float(np.mean(result.chi2)) / result.dof


def _map_variances(survey: Survey, sky: Sky, maps: Maps) -> Array:
    """Return the mean square of each field's values, without what is deprojected."""
    data = survey.deprojection(sky).remove(Data(survey.fields, maps).vectors())
    return np.array([np.mean(data[values] ** 2) for values in sky.values])


def _flat_start(survey: Survey, maps: Maps) -> dict[Pair, Array]:
    """Return auto-spectra with flat ell (ell + 1) C_ell, which with the noise give each map's variance."""
    sky, ell = survey.sky(), np.arange(survey.layout.lmax + 1.0)
    shape = 1 / np.maximum(ell * (ell + 1), 1)
    unit = np.eye(sky.ncomp)[..., None] * shape * survey.used
    noise, total = survey.noise(), _map_variances(survey, sky, maps)
    signal = observed_covariance(sky, unit, Covariance([]), survey.below).variances(sky)
    amplitude = np.maximum(total - noise.variances(sky), 0.05 * total) / signal
    return {
        (name, name): amplitude[field] * shape
        for name, field in zip(survey.components, sky.field_of_component, strict=True)
    }
