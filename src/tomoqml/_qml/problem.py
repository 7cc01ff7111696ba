"""What the engine is asked, as plain arrays.

Data vectors run over fields, and within a field over its observed pixels (Q, then U). Components
are numbered in the order of their fields (E, then B).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from .bands import Bands
from .covariance import Covariance
from .deprojection import Deprojection
from .groups import Groups, linked_sets
from .sky import Sky


@dataclass(frozen=True)
class Problem:
    """Everything that defines an estimator."""

    sky: Sky
    #: The covariance of the data.
    truth: Covariance
    #: The covariance whose inverse weights the data, or None if that is `truth`.
    weight: Covariance | None
    deprojection: Deprojection
    bands: Bands
    #: Axes (pair, 2): the components of each estimated spectrum.
    pairs: Array
    #: Axes (field, field): the engine's fields are these combinations of the user's.
    mixing: Array
    dtype: str
    #: By band and component, factors (mode, value) that replace the harmonics of the band.
    basis: list[list[Array]] | None = None

    @property
    def inverted(self) -> Covariance:
        """The covariance that is inverted."""
        return self.truth if self.weight is None else self.weight

    @cached_property
    def groups(self) -> Groups:
        """The sets of fields that are inverted together."""
        return linked_sets(self.inverted.links(self.sky))

    @cached_property
    def joined_groups(self) -> Groups:
        """The sets of fields that M C M links."""
        return linked_sets(self.inverted.links(self.sky) | self.truth.links(self.sky))


def pair_index(pairs: Array, ncomp: int) -> Array:
    """The place of each pair of components in row-major upper-triangular order."""
    a, c = pairs.min(axis=-1), pairs.max(axis=-1)
    return np.asarray(a * ncomp - a * (a + 1) // 2 + c)
