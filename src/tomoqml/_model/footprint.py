"""Where a field is observed, and the step between its maps and its observed values.

A map covers the whole sky. The estimator sees only the observed values: the pixels inside the mask
in RING order, and for spin 2 all of Q followed by all of U.
"""

import numpy as np

from .._core.checks import float_array
from .._core.errors import InputError
from .._core.types import Array
from .._sphere.pixels import nside_of


class Footprint:
    """Holds the observed pixels of the field called `name`, given its checked boolean `mask`."""

    def __init__(self, name: str, mask: Array, spin: int) -> None:
        self.name, self.mask, self.spin = name, mask, spin
        self.nside = nside_of(mask.size, f"the mask of field {name!r}")
        #: One map for spin 0, and two for spin 2. The field has as many components.
        self.ncomp = 2 if spin else 1
        #: The number of observed values.
        self.size = int(mask.sum()) * self.ncomp

    def values_of(self, maps: Array, what: str) -> Array:
        """Return the observed values of one map or of a stack, with axes (map, value)."""
        self.count_maps(maps, what)
        values = float_array(maps.compress(self.mask, axis=-1), what).reshape(-1, self.size)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(-1, self.size // self.ncomp).all(axis=0)
            raise InputError(
                f"{what}: {bad.sum()} pixels inside the mask are blank or infinite; "
                "leave them out of the mask"
            )
        return values

    def maps_of(self, values: Array) -> Array:
        """Spread values with axes (map, value) into full-sky maps that are zero outside the mask."""
        out = np.zeros((len(values), self.ncomp, self.mask.size))
        out[..., self.mask] = values.reshape(*out.shape[:2], self.size // self.ncomp)
        return out if self.spin else out[:, 0]

    def count_maps(self, maps: Array, what: str) -> int | None:
        """Return the number of maps in a stack, or None for one map with no leading axis."""
        shape = (2, self.mask.size) if self.spin else (self.mask.size,)
        if maps.shape == shape:
            return None
        if maps.shape[1:] == shape and len(maps):
            return len(maps)
        kind = "(Q, U) " if self.spin else ""
        raise InputError(
            f"{what}: the shape is {maps.shape}, but full-sky {kind}maps at nside {self.nside} "
            f"have shape {shape}, after an optional leading axis; degrade finer maps first"
        )
