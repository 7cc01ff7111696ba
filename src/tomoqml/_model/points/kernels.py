"""The compiled loops of `sums`. The sums of one pixel lie side by side, and take one trip to memory."""

import numpy as np

from ..._core.compiling import compiled, prefetch
from ..._core.types import Array

# If objects come in no order, most time goes to those trips. So each starts this many objects early.
_AHEAD = 32


@compiled
def _fetch_ahead(row: int, bins: Array, pixels: Array, totals: Array) -> None:
    later, steps = min(row + _AHEAD, bins.size - 1), totals.strides
    first = np.int64(totals.ctypes.data) + bins[later] * steps[0] + pixels[later] * steps[1]
    prefetch(first)
    prefetch(first + steps[1] - 1)


@compiled
def add_counts(bins: Array, pixels: Array, weights: Array, totals: Array) -> None:
    """Add to the `totals` of `CountSums`."""
    for i in range(bins.size):
        _fetch_ahead(i, bins, pixels, totals)
        if bins[i] >= 0:
            totals[bins[i], pixels[i], 0] += weights[i]
            totals[bins[i], pixels[i], 1] += weights[i] ** 2


@compiled
def add_values(bins: Array, pixels: Array, weights: Array, values: Array, totals: Array) -> None:
    """Add to the `totals` of `ValueSums`."""
    ncomp = len(values)
    for i in range(bins.size):
        _fetch_ahead(i, bins, pixels, totals)
        if bins[i] >= 0:
            place, pixel, weight, power = bins[i], pixels[i], weights[i], 0.0
            for k in range(ncomp):
                power += values[k, i] ** 2
                totals[place, pixel, 4 + k] += weight * values[k, i]
                totals[place, pixel, 4 + ncomp + k] += weight**2 * values[k, i]
            totals[place, pixel, 0] += weight
            totals[place, pixel, 1] += weight**2
            totals[place, pixel, 2] += weight**3
            totals[place, pixel, 3] += weight**2 * power
