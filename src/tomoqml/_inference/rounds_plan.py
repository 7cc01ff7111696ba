"""The bands and the price of the rounds of an iteration that has no model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.types import Spectra
from .._estimator.building import admit, price
from .._estimator.nuisances import resolved_width
from .._estimator.options import Options
from .._estimator.setup import Setup
from .._estimator.solver_choice import pointing_to_iterative
from .._estimator.survey import Survey
from .._model.bins import Bins
from .._model.field import Field
from .._model.spectra import all_pairs
from .._runtime.site import Site
from .._solvers.plan import Plan
from .free_levels import with_guessed_noise
from .stiff_weights import with_stiff_weights

# A band of the rounds is about this share of its multipole wide.
_RELATIVE_WIDTH = 0.3
# The maps themselves give a fiducial only to one sigma. So random traces may be this many times less accurate
# in the rounds than in the result, up to a limit.
_ROUGHER, _ROUGHEST = 3.0, 0.5
#: An iteration is priced with this many rounds, which is the median on simulated skies.
USUAL_ROUNDS = 3


def options_without_model(keywords: Mapping[str, Any]) -> Options:
    """Return the options of an iteration that has no theory, and so cannot know the power above the bands."""
    return Options.from_keywords({"free_above": keywords.get("basis") is None, **keywords})


def plan_iteration(
    fields: Sequence[Field], bins: Bins, options: Options, is_only_planned: bool = False
) -> Plan:
    """Return what an iteration with no model takes, if it has the usual number of rounds.

    After the first round, all fields are linked and have power at every multipole. Spectra of that
    form are priced, with the bands of the rounds and with those of the result.
    """
    priced = partial(_plan_iteration, fields, bins, site=options.site(is_only_planned))
    with pointing_to_iterative(options, priced):
        return priced(options)


def _plan_iteration(fields: Sequence[Field], bins: Bins, options: Options, site: Site) -> Plan:
    admit(fields, {}, options, site)
    unknown = {field.name: 1.0 for field in fields if field.noise is None}
    fields, options = with_guessed_noise(fields, options, unknown)
    survey = Survey(fields, {}, options.lmax, "the start")
    power = np.ones(survey.sky.lmax + 1)
    linked = {(a, b): power if a == b else power / 2 for a, b in all_pairs(survey.components)}
    last = price(fields, linked, bins, with_stiff_weights(options, linked, bins), site)
    each_round = price(fields, linked, *round_settings(fields, linked, bins, options), site)
    largest = {
        name: max(getattr(plan, name) for plan in (each_round, last))
        for name in ("memory", "disk", "worker_memory")
    }
    seconds = USUAL_ROUNDS * each_round.seconds + last.seconds
    return replace(last if last.storage == "disk" else each_round, seconds=seconds, **largest)


def round_settings(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options
) -> tuple[Bins, Options]:
    """Return the bands and options that measure a whole fiducial: all pairs, at all resolved ell."""
    setup = Setup(fields, fiducial, bins, options)
    survey, accuracy = setup.survey, setup.options.accuracy
    first = max(survey.below, *(field.spin for field in fields))
    resolved = [
        min(limit, 3 * field.nside - 1)
        for field, (limit, _) in zip(fields, survey.limits, strict=True)
    ]
    # Under a strong beam, bands would see nothing at all.
    flat = np.ones(survey.sky.lmax + 1)
    seen = np.abs([response.apply_beam(flat, axis=0) for response in survey.sky.responses])
    visible = np.flatnonzero((seen > 1e-3 * seen.max(axis=1, keepdims=True)).all(axis=0))
    last = min(*resolved, max(bins.lmax, visible[-1]))
    edges, width = [first], resolved_width(fields)
    while edges[-1] <= last:
        edges.append(edges[-1] + max(width, round(_RELATIVE_WIDTH * edges[-1])))
    is_short = len(edges) > 2 and 2 * (last + 1) < edges[-1] + edges[-2]
    edges[-2 if is_short else -1 :] = [last + 1]
    pairs = all_pairs(survey.components)
    return Bins.from_edges(edges), replace(
        options,
        pairs=pairs,
        deproject_below=survey.below,
        basis=None,
        free_above=False,
        accuracy=max(accuracy, min(_ROUGHER * accuracy, _ROUGHEST)),
    )
