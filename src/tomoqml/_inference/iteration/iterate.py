"""Iteration to a fiducial that agrees with its own estimate (sections 2.2 and 4.4 of the paper).

An estimate is one Newton step from its fiducial towards the maximum of the likelihood of the maps
(equation 13). Taking the step again from where it ends converges to that maximum.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..._core.checks import random_generator, whole_number
from ..._core.errors import InputError, warn
from ..._core.types import Maps
from ..._estimator.estimator import Estimator
from ..._estimator.options import Keywords, Options
from ..._model.bins import Bins
from ..._model.data import Data
from ..._model.field import Field, check_fields
from ..._results.result import Result, with_notes
from ..fit import Bounds
from ..likelihood import BandpowerLikelihood, WishartLikelihood
from ..parameters import Model, Parameters
from .planning import options_without_model
from .rounds import Rounds, Step

_TOLERANCE, _MAX_ROUNDS = 0.2, 10


@dataclass(frozen=True, eq=False)
class Iteration:
    """What `iterate` found.

    Attributes:
        result: The estimate under the last fiducial.
        parameters: The fit to that result, if there is a model.
        history: One `Step` for each round, with its `fiducial`, `parameters`, `change` and
            `reduced_chi2`.
        converged: Whether the last change was within the tolerance.
        fields: The fields with their noise as it was fitted. With the result's `fiducial`, they make an
            `Estimator` for more maps.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> found = tq.iterate(fields, maps, tq.Bins.linear(2, 17, 4))  # with no model
        >>> found.result["g", "g"].shape, found.parameters, found.history[-1].change <= 0.2
        ((4,), None, True)
    """

    result: Result
    parameters: Parameters | None
    history: tuple[Step, ...]
    converged: bool
    fields: tuple[Field, ...] = ()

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
    likelihood: Callable[[Result], BandpowerLikelihood] = WishartLikelihood,
    bounds: Bounds | None = None,
    method: str = "optimiser",
    rng: np.random.Generator | int | None = None,
    tolerance: float = _TOLERANCE,
    max_rounds: int = _MAX_ROUNDS,
    **keywords: Unpack[Keywords],
) -> Iteration:
    """Estimate, update the fiducial from the estimate, and repeat until it stops moving.

    With a `model`, the update is its `fit`. Without one it is a smooth, positive-definite fit to all
    multipoles that the maps resolve. Then `free_above` is true by default, and a field with no noise
    gets white noise of a free level, for which `Result.noise_level` gives N_ell. Under `free_noise`
    the noise is updated too, so that the error bars suit the level that is found.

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
        tolerance: The change, in sigmas, at which to stop. Under the iterative solver it is no less
            than the accuracy of a round.
        max_rounds: The most rounds. If they do not suffice, there is a warning, and `converged`
            is false.
        **keywords: Any of `Estimator`'s.

    Returns:
        The last result and fit, with the history of the rounds.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> bins = tq.Bins.linear(2, 17, 4)
        >>> found = tq.iterate(fields, maps, bins, model=model, start={"amplitude": 5.0})
        >>> found.converged, abs(found.parameters.values["amplitude"] - 1) < 0.3
        (True, True)
    """
    fields = Data(check_fields(fields), maps).fields_as_rotated()
    max_rounds = whole_number(max_rounds, "max_rounds", least=1)
    if not isinstance(tolerance, numbers.Real) or np.isnan(float(tolerance)):
        raise InputError(f"tolerance must be a number of sigmas, not {tolerance!r}")
    if Data(fields, maps).count > 1:
        raise InputError("iteration takes one realisation of the maps")
    if model is not None and start is None:
        raise InputError("give the model's first parameters as start")
    options = options_without_model(keywords) if model is None else Options.from_keywords(keywords)
    rounds = Rounds(fields, maps, options, tolerance, max_rounds)
    if model is None:
        result = rounds.without_model(bins, start)
    else:
        fitting = {"bounds": bounds, "method": method, "rng": random_generator(rng)}
        result = rounds.with_model(bins, model, start or {}, likelihood, fitting)
    return _concluded(rounds, result)


def iterate_without_model(
    fields: Sequence[Field], maps: Maps, bins: Bins, keywords: Mapping[str, Any]
) -> tuple[Iteration, Estimator]:
    """Iterate with the default tolerance and number of rounds, and return the last estimator too."""
    rounds = Rounds(fields, maps, options_without_model(keywords), _TOLERANCE, _MAX_ROUNDS)
    return _concluded(rounds, rounds.without_model(bins, None)), rounds.estimator


def _concluded(rounds: Rounds, result: Result) -> Iteration:
    """Warn if the rounds did not converge, and note their history in the result."""
    history, converged = rounds.history, rounds.has_converged
    if not converged:
        warn(
            f"after {len(history)} rounds the fiducial still moves by {history[-1].change:.2g} sigma: "
            "allow more rounds, or check the noise, beams and lmax"
        )
    noted = with_notes(
        result, iteration={"changes": [step.change for step in history], "converged": converged}
    )
    return Iteration(
        noted, history[-1].parameters, tuple(history), converged, rounds.estimator.fields
    )
