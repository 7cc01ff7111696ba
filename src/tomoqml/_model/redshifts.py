"""Redshift distributions, as SACC and CCL take them."""

from typing import Any

import numpy as np

from .._core.checks import float_array
from .._core.errors import InputError
from .._core.types import Array


def checked_nz(nz: Any, name: str) -> Array:
    """Return the (z, n(z)) of a field as an array of two rows."""
    what = f"the nz of field {name!r}"
    array = float_array(nz, what)
    if array.ndim != 2 or len(array) != 2 or array.shape[1] < 3:
        raise InputError(
            f"{what} must be (z, n), with three or more values each, not of shape {array.shape}"
        )
    z, n = array
    if not (np.isfinite(array).all() and z[0] >= 0 and np.all(np.diff(z) > 0) and n.sum() > 0):
        raise InputError(
            f"{what} needs redshifts that start at zero or more and increase, and a finite n(z) whose "
            "sum is positive: check the order of the two"
        )
    return array
