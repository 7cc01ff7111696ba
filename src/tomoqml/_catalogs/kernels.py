"""The compiled loops of `sums`, which imports them late because numba is slow to load."""

import numpy as np

from .._core.compiling import compiled, prefetch
from .._core.types import Array

# For objects in no order, most time goes to cache misses. So the sums of a pixel lie side by side, and are
# prefetched this many objects early.
_AHEAD = 32
# Positions are rounded to this many spots a degree. At 36 arcseconds, an edge seldom parts two rows of one object.
_SPOTS = 100
# A product with this, 2^64 over the golden ratio, spreads every bit of a number to the highest ones.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@compiled
def _fetch_ahead(row: int, bins: Array, pixels: Array, totals: Array) -> None:
    later, steps = row + _AHEAD if row + _AHEAD < bins.size else row, totals.strides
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


@compiled
def number_spots(bins: Array, pixels: Array, lon: Array, lat: Array, spots: Array) -> None:
    """Hash each object's bin, pixel and rounded position into the 64 bits of its spot."""
    for i in range(bins.size):
        x = np.int32((lon[i] - 360 * np.floor(lon[i] * (1 / 360))) * _SPOTS + 0.5)
        y = np.int32((lat[i] + 90) * _SPOTS + 0.5)
        bits = np.uint64((np.int64(bins[i]) << 40) | (np.int64(x) << 20) | y) * _MIXER
        spots[i] = ((bits ^ (bits >> np.uint64(32))) + np.uint64(pixels[i])) * _MIXER
