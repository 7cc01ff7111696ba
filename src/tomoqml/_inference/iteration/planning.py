"""The options, bands and cost of an iteration with no model.

The rounds must measure a whole fiducial, whatever the user asked for. So they estimate all pairs, in bands
of their own that reach every multipole which the maps resolve, and fit the noise of fields that have none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.types import Spectra
from ..._estimator.building import pointing_to_iterative, price
from ..._estimator.nuisances import freed_fields, resolved_width
from ..._estimator.options import Options
from ..._estimator.request import Request, admit
from ..._estimator.responses import beams_of
from ..._estimator.survey import Survey
from ..._model.bins import Bins
from ..._model.field import Field
from ..._model.noise import WhiteNoise
from ..._model.spectra import all_pairs
from ..._runtime.resources import Resources
from ..._solvers.plan import Plan
from .last_estimate import with_power_law_weights

#: An iteration is priced with this many rounds, which is the median on simulated skies.
USUAL_ROUNDS = 3
# The width of a band of the rounds, as a fraction of its first multipole.
_RELATIVE_WIDTH = 0.3
# The maps themselves give a fiducial only to one sigma. So in the rounds, the `accuracy` of the iterative
# solver is this many times that of the result, up to a limit.
_ACCURACY_FACTOR, _WORST_ACCURACY = 3.0, 0.5


def options_without_model(keywords: Mapping[str, Any]) -> Options:
    """Return the user's options, with the power above the bands free by default, as no theory gives it."""
    return Options.from_keywords({"free_above": keywords.get("basis") is None, **keywords})


def with_guessed_noise(
    fields: Sequence[Field], options: Options, white: Mapping[str, float]
) -> tuple[list[Field], Options]:
    """Give the fields that `white` names white noise of that N_ell, and make its level free."""
    fields = [f.replace(noise=WhiteNoise(white[f.name])) if f.name in white else f for f in fields]
    asked = {fields[place].name for place in freed_fields(options.free_noise, fields)}
    names = [field.name for field in fields if field.name in asked or field.name in white]
    return fields, replace(options, free_noise=names)


def round_settings(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options
) -> tuple[Bins, Options]:
    """Return the bands and options that measure a whole fiducial: all pairs, at all resolved ell."""
    request = Request(fields, fiducial, bins, options)
    survey, accuracy = request.survey, request.options.accuracy
    first = max(survey.below, *(field.spin for field in fields))
    resolved = [
        min(limit, 3 * field.nside - 1)
        for field, (limit, _) in zip(fields, survey.limits, strict=True)
    ]
    # Under a strong beam, bands would see nothing at all.
    seen = np.abs(beams_of(survey.fields, [limit for limit, _ in survey.limits]))
    visible = np.flatnonzero((seen > 1e-3 * seen.max(axis=1, keepdims=True)).all(axis=0))
    last = min(*resolved, max(bins.lmax, visible[-1]))
    edges, width = [first], resolved_width(fields)
    while edges[-1] <= last:
        edges.append(edges[-1] + max(width, round(_RELATIVE_WIDTH * edges[-1])))
    # A last band of under half its width joins the one before.
    is_short = len(edges) > 2 and 2 * (last + 1) < edges[-1] + edges[-2]
    edges[-2 if is_short else -1 :] = [last + 1]
    pairs = all_pairs(survey.components)
    return Bins.from_edges(edges), replace(
        options,
        pairs=pairs,
        deproject_below=survey.below,
        basis=None,
        free_above=False,
        accuracy=max(accuracy, min(_ACCURACY_FACTOR * accuracy, _WORST_ACCURACY)),
    )


def plan_iteration(
    fields: Sequence[Field], bins: Bins, options: Options, is_only_planned: bool = False
) -> Plan:
    """Return the time and memory of an iteration with no model, if it has the usual number of rounds.

    After the first round, all fields are linked and have power at every multipole. Spectra of that
    form are priced, with the bands of the rounds and with those of the result.
    """
    priced = partial(_plan_iteration, fields, bins, resources=options.resources(is_only_planned))
    with pointing_to_iterative(options, priced):
        return priced(options)


def _plan_iteration(
    fields: Sequence[Field], bins: Bins, options: Options, resources: Resources
) -> Plan:
    admit(Survey(fields, {}, options.lmax, "the start"), options, resources)
    unknown = {field.name: 1.0 for field in fields if field.noise is None}
    fields, options = with_guessed_noise(fields, options, unknown)
    survey = Survey(fields, {}, options.lmax, "the start")
    power = np.ones(survey.layout.lmax + 1)
    linked = {(a, b): power if a == b else power / 2 for a, b in all_pairs(survey.components)}
    last = price(fields, linked, bins, with_power_law_weights(options, linked, bins), resources)
    each_round = price(fields, linked, *round_settings(fields, linked, bins, options), resources)
    largest = {
        name: max(getattr(plan, name) for plan in (each_round, last))
        for name in ("memory", "disk", "worker_memory", "device_memory")
    }
    seconds = USUAL_ROUNDS * each_round.seconds + last.seconds
    return replace(last if last.storage == "disk" else each_round, seconds=seconds, **largest)
