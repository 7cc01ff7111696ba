"""Iteration to a fiducial that agrees with its own estimate."""

import copy
import logging
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import random_generator, whole_number
from .._core.errors import InputError, collected_warnings, warn
from .._core.types import Maps, Spectra
from .._estimator.estimator import Estimator, price, split_keywords
from .._estimator.setup import Options, Setup, setup_bytes
from .._estimator.survey import Survey
from .._model.bins import Bins
from .._model.data import Data
from .._model.field import Field, check_fields
from .._model.spectra import all_pairs
from .._results.result import Result, measurement_of, with_notes
from .._solvers.dense.schedule import Plan
from .fit import Bounds, fit
from .journal import Journal, Round
from .likelihood import GaussianLikelihood
from .parameters import Model, Parameters, check_model
from .smoothing import flat_start, smoothed

log = logging.getLogger("tomoqml")


class Step(NamedTuple):
    """One round of an iteration."""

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
        maps: One realisation.
        bins: The bands of the result.
        model: Takes parameters as keywords, and returns spectra like a fiducial.
        start: The first parameters of the model. Without a model, an optional first fiducial.
        likelihood: Makes the likelihood of a result, for the fit.
        bounds: As for `fit`.
        method: As for `fit`.
        rng: As for `fit`.
        tolerance: The change, in sigmas, at which to stop.
        max_rounds: The most rounds. If they do not suffice, there is a warning.
        keywords: Any of `Estimator`'s.
    """
    fields = check_fields(fields)
    max_rounds = whole_number(max_rounds, "max_rounds", least=1)
    if not isinstance(tolerance, numbers.Real) or np.isnan(float(tolerance)):
        raise InputError(f"tolerance must be a number of sigmas, not {tolerance!r}")
    if Data(fields, maps).count > 1:
        raise InputError("iteration takes one realisation of the maps")
    if model is not None and start is None:
        raise InputError("give the model's first parameters as start")
    rounds = _Rounds(fields, maps, keywords, tolerance, max_rounds)
    if model is None:
        result = rounds.without_model(bins, start)
    else:
        options = {"bounds": bounds, "method": method, "rng": random_generator(rng)}
        result = rounds.with_model(bins, model, start or {}, likelihood, options)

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
    """The rounds of one iteration. Only one estimator at a time has memory and a checkpoint."""

    def __init__(
        self,
        fields: Sequence[Field],
        maps: Maps,
        keywords: dict[str, Any],
        tolerance: float,
        most: int,
    ) -> None:
        self._fields, self._maps, self._keywords = fields, maps, keywords
        self._tolerance, self._most = tolerance, most
        self._last: Estimator | None = None
        self.history: list[Step] = []

    def _finished(self) -> bool:
        history = self.history
        return len(history) >= self._most or bool(history and history[-1].change <= self._tolerance)

    def _estimate(self, fiducial: Spectra, bins: Bins, keywords: dict[str, Any]) -> Result:
        if self._last is not None:
            self._last._discard_checkpoint()
        self._last = None
        self._last = Estimator(self._fields, fiducial, bins, **keywords)
        return self._last.estimate(self._maps)

    def _record(self, step: Step) -> None:
        self.history.append(step)
        log.info(f"round {len(self.history)}: the fiducial moves by {step.change:.2g} sigma")

    def without_model(self, bins: Bins, start: Spectra | None) -> Result:
        """Update the fiducial to the smoothed estimate, and then estimate in the user's `bins`."""
        fields, maps, keywords = self._fields, self._maps, self._keywords
        # A job that cannot run is refused now, and not once its fields have become linked.
        plan_iteration(fields, bins, keywords, real=True)
        fiducial = _copied(start or {}) or flat_start(fields, maps, keywords.get("lmax"))
        own_bins, own_keywords = _survey_of_scales(fields, fiducial, bins, keywords)
        journal = Journal.of(fields, fiducial, maps, own_bins, own_keywords)
        while not self._finished():
            found = journal.read(len(self.history))
            if found is None:
                with collected_warnings():  # an early fiducial is expected to be far from the maps
                    result = self._estimate(fiducial, own_bins, own_keywords)
                update = smoothed(result)
                found = Round(update, _largest_shift(result, update), _reduced_chi2(result))
                journal.write(len(self.history), found)
                del result
            self._record(Step(fiducial, None, found.change, found.reduced_chi2))
            fiducial = found.update
        return self._estimate(fiducial, bins, keywords)

    def with_model(
        self,
        bins: Bins,
        model: Model,
        values: Mapping[str, float],
        likelihood: Callable[[Result], GaussianLikelihood],
        options: dict[str, Any],
    ) -> Result:
        """Update the fiducial to the model's `fit`, to which `options` are passed."""
        check_model(model, values)
        while True:
            fiducial = _copied(model(**values))
            with collected_warnings() as remarks:
                result = self._estimate(fiducial, bins, self._keywords)
            found = fit(likelihood(result), model, values, **options)
            change = max(abs(found.values[k] - v) / found.errors[k] for k, v in values.items())
            self._record(Step(fiducial, found, float(change), _reduced_chi2(result)))
            if self._finished():
                for remark in remarks:
                    warn(remark)
                return result
            values = found.values
            del result


def _copied(spectra: Spectra) -> Spectra:
    """Spectra that a model cannot change by its next call."""
    return copy.deepcopy(dict(spectra)) if isinstance(spectra, Mapping) else spectra


def _reduced_chi2(result: Result) -> float:
    return float(np.mean(result.chi2)) / result.dof


def _largest_shift(result: Result, update: Spectra) -> float:
    """How far new spectra move the predicted bandpowers from the fiducial's, in sigmas."""
    measurement = measurement_of(result)
    shifts = measurement.predict(update) - measurement.fiducial_bandpowers
    return float(np.abs(shifts / measurement.errors).max())


def plan_iteration(
    fields: Sequence[Field], bins: Bins, keywords: dict[str, Any], real: bool = False
) -> Plan:
    """The most that one estimator takes in an iteration with no model.

    After the first round, all fields are linked and have power at every multipole. Spectra of that
    form are priced, with the bands of the rounds and with those of the result.
    """
    options, site = split_keywords(keywords, real)
    site.screen(fields, options.precision, setup_bytes(fields, {}, options))
    survey = Survey(fields, {}, options.lmax, "the start")
    power = np.ones(survey.sky.lmax + 1)
    linked = {(a, b): power if a == b else power / 2 for a, b in all_pairs(survey.components)}
    last = price(fields, linked, bins, options, site)
    own_bins, own_keywords = _survey_of_scales(fields, linked, bins, keywords)
    each_round = price(fields, linked, own_bins, *split_keywords(own_keywords, real))
    largest = {
        name: max(getattr(plan, name) for plan in (each_round, last))
        for name in ("seconds", "memory", "disk", "worker_memory")
    }
    return replace(last if last.storage == "disk" else each_round, **largest)


def _survey_of_scales(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, keywords: dict[str, Any]
) -> tuple[Bins, dict[str, Any]]:
    """The bands and keywords that measure a whole fiducial: all pairs, at all resolved multipoles."""
    survey = Setup(fields, fiducial, bins, Options.among(keywords)).survey
    first = max(survey.below, *(field.spin for field in fields))
    resolved = [
        min(limit, 3 * field.nside - 1)
        for field, (limit, _) in zip(fields, survey.limits, strict=True)
    ]
    # Past 2.5 nside the bands mostly see aliasing, and under a strong beam nothing at all.
    flat = np.ones(survey.sky.lmax + 1)
    seen = np.abs([response.apply_beam(flat, axis=0) for response in survey.sky.responses])
    visible = np.flatnonzero((seen > 1e-3 * seen.max(axis=1, keepdims=True)).all(axis=0))
    last = min(*resolved, max(bins.lmax, min(visible[-1], int(2.5 * min(f.nside for f in fields)))))
    width = max(np.diff(bins.edges).min(), round(1 / min(field.mask.mean() for field in fields)))
    edges = [first]
    while edges[-1] <= last:
        edges.append(edges[-1] + max(width, min(edges[-1] // 4, 2 * width)))
    edges[-2 if len(edges) > 2 and last + 1 - edges[-2] < width else -1 :] = [last + 1]
    return Bins.from_edges(edges), keywords | {
        "pairs": all_pairs(survey.components),
        "deproject_below": survey.below,
        "basis": None,
    }
