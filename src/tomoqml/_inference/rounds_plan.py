"""The bands and the price of the rounds of an iteration that has no model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.types import Spectra
from .._estimator.building import admit, price
from .._estimator.options import Options
from .._estimator.setup import Setup
from .._estimator.survey import Survey
from .._model.bins import Bins
from .._model.field import Field
from .._model.spectra import all_pairs
from .._solvers.plan import Plan


def plan_iteration(
    fields: Sequence[Field], bins: Bins, options: Options, is_only_planned: bool = False
) -> Plan:
    """Return the most that one estimator takes in an iteration with no model.

    After the first round, all fields are linked and have power at every multipole. Spectra of that
    form are priced, with the bands of the rounds and with those of the result.
    """
    site = options.site(is_only_planned)
    admit(fields, {}, options, site)
    survey = Survey(fields, {}, options.lmax, "the start")
    power = np.ones(survey.sky.lmax + 1)
    linked = {(a, b): power if a == b else power / 2 for a, b in all_pairs(survey.components)}
    last = price(fields, linked, bins, options, site)
    each_round = price(fields, linked, *round_settings(fields, linked, bins, options), site)
    largest = {
        name: max(getattr(plan, name) for plan in (each_round, last))
        for name in ("seconds", "memory", "disk", "worker_memory")
    }
    return replace(last if last.storage == "disk" else each_round, **largest)


def round_settings(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options
) -> tuple[Bins, Options]:
    """Return the bands and options that measure a whole fiducial: all pairs, at all resolved ell."""
    survey = Setup(fields, fiducial, bins, options).survey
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
    return Bins.from_edges(edges), replace(
        options, pairs=all_pairs(survey.components), deproject_below=survey.below, basis=None
    )
