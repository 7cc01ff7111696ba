"""Which spectra the options `pairs` and `cross_only` ask for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.types import Array, Pair
from .._model.spectra import chosen_pairs
from .._qml.groups import Groups, same_group
from .survey import Survey


def cross_groups(survey: Survey, cross_only: Any) -> Groups | None:
    """Return the groups of fields that `cross_only` keeps apart, if it is set."""
    is_switch = isinstance(cross_only, bool | np.bool | None)
    if is_switch and not cross_only:
        return None
    named = [] if is_switch else cross_only
    if isinstance(named, Iterator):
        named = list(named)
    if (
        isinstance(named, str)
        or not np.iterable(named)
        or not all(isinstance(g, list | tuple) for g in named)
    ):
        raise InputError('cross_only must be True, or groups of fields like [["a", "b"], ["c"]]')
    groups = [sorted(survey.index(name, "cross_only") for name in g) for g in named if g]
    listed = [field for group in groups for field in group]
    if len(set(listed)) < len(listed):
        raise InputError("cross_only lists a field twice: each belongs to one group")
    groups += [[field] for field in range(len(survey.fields)) if field not in listed]
    if len(groups) < 2:
        raise InputError("cross_only needs at least two fields, in different groups")
    return sorted(groups)


def estimated_pairs(survey: Survey, pairs: Sequence[Pair] | None, groups: Groups | None) -> Array:
    """Return the components of the user's pairs, or of the default ones, with axes (pair, 2)."""
    sky = survey.sky
    if pairs is not None:
        return chosen_pairs(pairs, survey.components)
    every = np.stack(np.triu_indices(sky.ncomp), axis=1)
    if groups is None:
        return every
    return np.asarray(every[~same_group(groups, sky.nfield)[*sky.field_of_component[every.T]]])
