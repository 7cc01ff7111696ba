"""What a field traces: its quantity, in the words of the SACC format, and its redshift distribution.

A distribution is a table (z, n) of samples of the density n(z). It is interpolated by monotone cubics, which
do not overshoot, and is zero outside the table.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from .._core.checks import float_array, one_of
from .._core.errors import InputError, suggest
from .._core.types import Array

#: What a field may measure, and the spin of that quantity.
QUANTITIES = {
    "galaxy_density": 0,
    "galaxy_convergence": 0,
    "galaxy_shear": 2,
    "cluster_density": 0,
    "cmb_temperature": 0,
    "cmb_polarization": 2,
    "cmb_convergence": 0,
    "cmb_tSZ": 0,
    "cmb_kSZ": 0,
}
# A finely sampled n(z) has at least this many intervals.
_INTERVALS = 256


def check_quantities(quantities: Mapping[str, str], spins: Mapping[str, int | None]) -> None:
    """Refuse quantities that SACC does not know, or that have another spin than their field.

    `spins` holds each name that may have a quantity, with None where its spin is unknown.
    """
    if not isinstance(quantities, Mapping):
        raise InputError(f'quantities must be like {{"g": "galaxy_density"}}, not {quantities!r}')
    for name, quantity in quantities.items():
        if name not in spins:
            raise InputError(
                f"quantities names {name!r}, which is no field: {suggest(name, spins)}"
            )
        possible = [known for known, spin in QUANTITIES.items() if spins[name] in (spin, None)]
        kind = "field" if spins[name] is None else f"spin-{spins[name]} field"
        one_of(quantity, f"the quantity of the {kind} {name!r}", possible)


def checked_nz(nz: Any, name: str) -> Array:
    """Return the (z, n(z)) of a field as an array of two rows."""
    what = f"the nz of field {name!r}"
    array = float_array(nz, what)
    if array.ndim != 2 or len(array) != 2 or array.shape[1] < 3:
        raise InputError(
            f"{what} must be (z, n), with three or more values each, not of shape {array.shape}"
        )
    z, n = array
    is_ordered = np.isfinite(array).all() and z[0] >= 0 and np.all(np.diff(z) > 0)
    if not (is_ordered and np.trapezoid(n, z) > 0):
        raise InputError(
            f"{what} needs redshifts that start at zero or more and increase, and a finite n(z) whose "
            "integral is positive: check the order of the two"
        )
    return array


def without_overshoot(x: Array, y: Array) -> Any:
    """Return the monotone cubic (PCHIP) through a table, without the intervals of zeros at its ends."""
    y = np.where(np.abs(y) < 1e-10 * np.abs(y).max(), 0, y)
    cubic = scipy.interpolate.PchipInterpolator(x, y)
    used = np.flatnonzero((y[1:] != 0) | (y[:-1] != 0) | ~y.any())
    first, end = used[0], used[-1] + 1
    return scipy.interpolate.PPoly(cubic.c[:, first:end], x[first : end + 1])


def finely_sampled(z: Array, n: Array) -> tuple[Array, Array]:
    """Return the same distribution without its outer zeros, sampled so finely that any spline follows it."""
    density = without_overshoot(z, n / n.max())
    widths = np.diff(density.x)
    # A spline would carry the slope of a narrow interval far into a wide one beside it.
    is_wide = widths > 2 * scipy.ndimage.minimum_filter1d(widths, 3)
    pieces = np.maximum(np.ceil(_INTERVALS * widths / widths.sum()), np.where(is_wide, 4, 1))
    places = np.concatenate([[0], np.cumsum(pieces)])
    fine = np.interp(np.arange(places[-1] + 1), places, density.x)
    return fine, density(fine)
