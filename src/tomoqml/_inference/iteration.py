"""Iteration to a fiducial that agrees with its own estimate (sections 2.2 and 4.4 of the paper).

An estimate is one Newton step from its fiducial towards the maximum of the likelihood of the maps
(equation 13). Taking the step again from where it ends converges to that maximum.
"""

from __future__ import annotations

import copy
import logging
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import random_generator, whole_number
from .._core.errors import InputError, collected_warnings, warn
from .._core.types import Maps, Spectra
from .._estimator.building import build
from .._estimator.estimator import estimator_of
from .._estimator.options import Options
from .._model.bins import Bins
from .._model.data import Data
from .._model.field import Field, check_fields
from .._results.result import Result, measurement_of, with_notes
from .._solvers.protocol import Built
from .fit import Bounds, fit
from .journal import Journal, Round
from .likelihood import GaussianLikelihood
from .parameters import Model, Parameters, check_model
from .rounds_plan import plan_iteration, round_settings
from .smoothing import flat_start, smoothed

log = logging.getLogger("tomoqml")


class Step(NamedTuple):
    """A step records one round of an iteration."""

    #: The fiducial that the round used.
    fiducial: Spectra
    #: The fit to its result, if there is a model.
    parameters: Parameters | None
    #: The most that the update moved a parameter, or without a model a fiducial bandpower, in sigmas.
    change: float
    #: Its d^T M d per degree of freedom.
    reduced_chi2: float


@dataclass(frozen=True, eq=False)
class Iteration:
    """What `iterate` found.

    Attributes:
        result: The estimate under the last fiducial.
        parameters: The fit to that result, if there is a model.
        history: One `Step` for each round, with its `fiducial`, `parameters`, `change` and
            `reduced_chi2`.
        converged: Whether the last change was within the tolerance.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), None, rng=1)
        >>> found = tq.iterate(fields, maps, tq.Bins.linear(2, 17, 4))  # with no model
        >>> found.result["g", "g"].shape, found.parameters, found.history[-1].change <= 0.2
        ((4,), None, True)
    """

    result: Result
    parameters: Parameters | None
    history: tuple[Step, ...]
    converged: bool

    def __repr__(self) -> str:
        changes = ", ".join(f"{step.change:.2g}" for step in self.history)
        state = "converged" if self.converged else "not converged"
        return f"<Iteration: {state}, with changes of {changes} sigma; {self.parameters or self.result}>"


def iterate(
    fields: Sequence[Field],
    maps: Maps,
    bins: Bins,
    *,
    model: Model | None = None,
    start: Mapping[Any, Any] | None = None,
    likelihood: Callable[[Result], GaussianLikelihood] = GaussianLikelihood,
    bounds: Bounds | None = None,
    method: str = "optimiser",
    rng: np.random.Generator | int | None = None,
    tolerance: float = 0.2,
    max_rounds: int = 10,
    **keywords: Any,
) -> Iteration:
    """Estimate, update the fiducial from the estimate, and repeat until it stops moving.

    With a `model`, the update is its `fit`. Without one it is a smoothed, positive-definite
    version of the estimate, measured in wide bands over all multipoles that the maps resolve.

    Args:
        fields: How each field was observed.
        maps: One realisation, as for `Estimator.estimate`.
        bins: The bands of the result.
        model: Takes parameters as keywords, and returns spectra like a fiducial.
        start: The first parameters of the model. Without a model, an optional first fiducial.
        likelihood: Makes the likelihood of a result, for the fit.
        bounds: As for `fit`.
        method: As for `fit`.
        rng: As for `fit`.
        tolerance: The change, in sigmas, at which to stop.
        max_rounds: The most rounds. If they do not suffice, there is a warning.
        **keywords: Any of `Estimator`'s.

    Returns:
        The last result and fit, with the history of the rounds.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), None, rng=1)
        >>> bins = tq.Bins.linear(2, 17, 4)
        >>> found = tq.iterate(fields, maps, bins, model=model, start={"amplitude": 5.0})
        >>> found.converged, abs(found.parameters.values["amplitude"] - 1) < 0.3
        (True, True)
    """
    fields = check_fields(fields)
    max_rounds = whole_number(max_rounds, "max_rounds", least=1)
    if not isinstance(tolerance, numbers.Real) or np.isnan(float(tolerance)):
        raise InputError(f"tolerance must be a number of sigmas, not {tolerance!r}")
    if Data(fields, maps).count > 1:
        raise InputError("iteration takes one realisation of the maps")
    if model is not None and start is None:
        raise InputError("give the model's first parameters as start")
    rounds = _Rounds(fields, maps, Options.from_keywords(keywords), tolerance, max_rounds)
    if model is None:
        result = rounds.without_model(bins, start)
    else:
        fitting = {"bounds": bounds, "method": method, "rng": random_generator(rng)}
        result = rounds.with_model(bins, model, start or {}, likelihood, fitting)

    history = rounds.history
    converged = history[-1].change <= tolerance
    if not converged:
        warn(
            f"after {max_rounds} rounds the fiducial still moves by {history[-1].change:.2g} sigma: "
            "allow more rounds, or check the noise, beams and lmax"
        )
    noted = with_notes(
        result, iteration={"changes": [step.change for step in history], "converged": converged}
    )
    return Iteration(noted, history[-1].parameters, tuple(history), converged)


class _Rounds:
    """Runs the rounds of one iteration. Only one estimator at a time has memory and a checkpoint."""

    def __init__(
        self,
        fields: Sequence[Field],
        maps: Maps,
        options: Options,
        tolerance: float,
        most: int,
    ) -> None:
        self._fields, self._maps, self._options = fields, maps, options
        self._tolerance, self._most = tolerance, most
        self._last: Built | None = None
        self.history: list[Step] = []

    def _finished(self) -> bool:
        history = self.history
        return len(history) >= self._most or bool(history and history[-1].change <= self._tolerance)

    def _estimate(self, fiducial: Spectra, bins: Bins, options: Options) -> Result:
        if self._last is not None:
            self._last.discard()
        self._last = None
        setup, self._last = build(self._fields, fiducial, bins, options)
        return estimator_of(setup, self._last).estimate(self._maps)

    def _record(self, step: Step) -> None:
        self.history.append(step)
        log.info(f"round {len(self.history)}: the fiducial moves by {step.change:.2g} sigma")

    def without_model(self, bins: Bins, start: Spectra | None) -> Result:
        """Update the fiducial to the smoothed estimate, and then estimate in the user's `bins`."""
        fields, maps, options = self._fields, self._maps, self._options
        # A job that cannot run is refused now, and not once its fields have become linked.
        plan_iteration(fields, bins, options)
        fiducial = _copied(start or {}) or flat_start(fields, maps, options.lmax)
        round_bins, round_options = round_settings(fields, fiducial, bins, options)
        journal = Journal.of(fields, fiducial, maps, round_bins, round_options)
        while not self._finished():
            found = journal.read(len(self.history))
            if found is None:
                with collected_warnings():  # an early fiducial is expected to be far from the maps
                    result = self._estimate(fiducial, round_bins, round_options)
                update = smoothed(result)
                found = Round(update, _largest_shift(result, update), _reduced_chi2(result))
                journal.write(len(self.history), found)
                del result
            self._record(Step(fiducial, None, found.change, found.reduced_chi2))
            fiducial = found.update
        return self._estimate(fiducial, bins, options)

    def with_model(
        self,
        bins: Bins,
        model: Model,
        values: Mapping[str, float],
        likelihood: Callable[[Result], GaussianLikelihood],
        fitting: dict[str, Any],
    ) -> Result:
        """Update the fiducial to the model's `fit`, which gets the keywords in `fitting`."""
        check_model(model, values)
        while True:
            fiducial = _copied(model(**values))
            with collected_warnings() as remarks:
                result = self._estimate(fiducial, bins, self._options)
            found = fit(likelihood(result), model, values, **fitting)
            change = max(abs(found.values[k] - v) / found.errors[k] for k, v in values.items())
            self._record(Step(fiducial, found, float(change), _reduced_chi2(result)))
            if self._finished():
                for remark in remarks:
                    warn(remark)
                return result
            values = found.values
            del result


def _copied(spectra: Spectra) -> Spectra:
    """Copy spectra, so that a model cannot change them by its next call."""
    return copy.deepcopy(dict(spectra)) if isinstance(spectra, Mapping) else spectra


def _reduced_chi2(result: Result) -> float:
    return float(np.mean(result.chi2)) / result.dof


def _largest_shift(result: Result, update: Spectra) -> float:
    """Return how far new spectra move the predicted bandpowers from the fiducial's, in sigmas."""
    measurement = measurement_of(result)
    shifts = measurement.predict(update) - measurement.fiducial_bandpowers
    return float(np.abs(shifts / measurement.errors).max())
