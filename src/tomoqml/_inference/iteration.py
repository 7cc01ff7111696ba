"""Iteration to a fiducial that agrees with its own estimate."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import whole_number
from .._errors import AnalysisWarning, InputError, warn
from .._estimator import Estimator
from .._model.bins import Bins, check_bins
from .._model.field import Data, Field, check_fields
from .._result import Result
from .._setup import Options, Setup
from .._types import Maps, Spectra
from .likelihood import GaussianLikelihood
from .parameters import Bounds, Model, Parameters, fit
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
    fields, generator = check_fields(fields), np.random.default_rng(rng)
    max_rounds = whole_number(max_rounds, "max_rounds", least=1)
    if Data(fields, maps).count > 1:
        raise InputError("iteration takes one realisation of the maps")
    if model is not None and start is None:
        raise InputError("give the model's first parameters as start")
    values = start or {}
    fiducial = (
        (start or flat_start(fields, maps, keywords.get("lmax")))
        if model is None
        else model(**values)
    )
    own_bins, own_keywords = bins, keywords
    if model is None:
        own_bins, own_keywords = _survey_of_scales(fields, fiducial, check_bins(bins), keywords)

    history: list[Step] = []
    update: Spectra
    while len(history) < max_rounds and not (history and history[-1].change <= tolerance):
        with warnings.catch_warnings(record=True) as remarks:
            # An early fiducial is expected to be far from the maps.
            warnings.simplefilter("always", AnalysisWarning)
            result = Estimator(fields, fiducial, own_bins, **own_keywords).estimate(maps)
        if model is None:
            parameters, update = None, smoothed(result)
            response = result._response
            shifts = response.predict(result._theory(update)) - response.predict(response.fiducial)
            change = np.abs(shifts / response.errors).max()
        else:
            parameters = fit(
                likelihood(result), model, values, bounds=bounds, method=method, rng=generator
            )
            change = max(
                abs(parameters.values[k] - v) / parameters.errors[k] for k, v in values.items()
            )
            values, update = parameters.values, model(**parameters.values)
        history.append(
            Step(fiducial, parameters, float(change), float(np.mean(result.chi2)) / result.dof)
        )
        log.info(f"round {len(history)}: the fiducial moves by {change:.2g} sigma")
        fiducial = update

    converged = history[-1].change <= tolerance
    if model is None:
        result = Estimator(fields, fiducial, bins, **keywords).estimate(maps)
    else:
        for remark in remarks:
            warnings.warn(remark.message, stacklevel=2)
    if not converged:
        warn(
            f"after {max_rounds} rounds the fiducial still moves by {history[-1].change:.2g} sigma: "
            "allow more rounds, or check the noise, beams and lmax"
        )
    noted = result._noted(
        iteration={"changes": [step.change for step in history], "converged": converged}
    )
    return Iteration(noted, history[-1].parameters, tuple(history), converged)


def _survey_of_scales(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, keywords: dict[str, Any]
) -> tuple[Bins, dict[str, Any]]:
    """The bands and keywords that measure a whole fiducial: all pairs, at all resolved multipoles."""
    options = {
        name: value for name, value in keywords.items() if name in Options.__dataclass_fields__
    }
    setup = Setup(fields, fiducial, bins, Options(**options))
    survey = setup.survey
    first = max(survey.below, *(field.spin for field in fields))
    resolved = [
        min(limit, 3 * field.nside - 1)
        for field, (limit, _) in zip(fields, survey.limits, strict=True)
    ]
    # Past 2.5 nside the bands mostly see aliasing, and under a strong beam nothing at all.
    visible = np.flatnonzero(
        (np.abs(survey.beams) > 1e-3 * np.abs(survey.beams).max(axis=1, keepdims=True)).all(axis=0)
    )
    last = min(*resolved, max(bins.lmax, min(visible[-1], int(2.5 * min(f.nside for f in fields)))))
    width = max(np.diff(bins.edges).min(), round(1 / min(field.mask.mean() for field in fields)))
    edges = [first]
    while edges[-1] <= last:
        edges.append(edges[-1] + max(width, min(edges[-1] // 4, 2 * width)))
    edges[-2 if len(edges) > 2 and last + 1 - edges[-2] < width else -1 :] = [last + 1]
    names = survey.components
    every = [(a, b) for i, a in enumerate(names) for b in names[i:]]
    return Bins.from_edges(edges), keywords | {
        "pairs": every,
        "deproject_below": survey.below,
        "basis": None,
    }
