"""The compiled loops of `sums`. The sums of one pixel lie side by side, and take one trip to memory."""

from ..._core.compiling import compiled
from ..._core.types import Array


@compiled
def add_counts(bins: Array, pixels: Array, weights: Array, totals: Array) -> None:
    """Add to the `totals` of `CountSums`."""
    for i in range(bins.size):
        if bins[i] >= 0:
            totals[bins[i], pixels[i], 0] += weights[i]
            totals[bins[i], pixels[i], 1] += weights[i] ** 2


@compiled
def add_values(bins: Array, pixels: Array, weights: Array, values: Array, totals: Array) -> None:
    """Add to the `totals` of `ValueSums`."""
    ncomp = len(values)
    for i in range(bins.size):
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
