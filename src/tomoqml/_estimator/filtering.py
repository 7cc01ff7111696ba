"""Wiener-filtered harmonics as maps of each component."""

import numpy as np

from .._core.types import Array
from .._qml.wiener import filtered_harmonics
from .._results.filtered_maps import FilteredMaps
from .._solvers.protocol import Built
from .._sphere.rings import Rings
from .._sphere.untabulated import Untabulated
from .survey import Survey


def filtered_maps(survey: Survey, solver: Built, data: Array) -> FilteredMaps:
    """Filter one data vector, which has axes (value, 1)."""
    owners = {name: field for field in survey.fields for name in field.components}
    reach = {f.nside: min(max(3 * f.nside - 1, 2), survey.sky.last_harmonic) for f in survey.fields}
    alm = filtered_harmonics(solver.problem, solver.weigh, data, max(reach.values()))
    whole = {
        nside: Untabulated(Rings(nside, np.arange(12 * nside**2), 0, top))
        for nside, top in reach.items()
    }
    maps = {}
    for own, (name, field) in zip(alm, owners.items(), strict=True):
        top = reach[field.nside]
        maps[name] = whole[field.nside].synthesise(own[None, : top + 1, : 2 * top + 2])[:, 0]
    return FilteredMaps(
        maps,
        {name: f.mask for name, f in owners.items()},
        {name: f.unit for name, f in owners.items()},
    )
