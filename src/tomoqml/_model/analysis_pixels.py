"""The pixels of a field's analysis: the limits on their nside, and the weights of their subpixels."""

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError
from .._core.types import Array
from .._geometry.averaging.means import Means
from .._geometry.healpix import nside_of
from .noise import Noise, covariance_at

MAX_NSIDE = 1024
MAX_FINE_NSIDE = 8192


def require_divisor(name: str, fine: int, nside: int) -> int:
    """Return the `nside` of a field's analysis, if its maps at nside `fine` can be averaged to it."""
    nside = whole_number(nside, f"nside of field {name!r}", least=1)
    if fine % nside:
        raise InputError(
            f"field {name!r} is at nside {fine}, and cannot be degraded to {nside}: choose a divisor"
        )
    return nside


def subpixel_nside(nside: int) -> int:
    """Return the nside at which objects are placed within the pixels of an analysis at `nside`."""
    return nside * (16 if nside <= 32 else 8 if nside <= 64 else 4)


def means_within(name: str, observed: Array, nside: int | None) -> Means:
    """Check a field's boolean mask and its `nside`, and return the plain means over that mask."""
    fine = nside_of(observed.size, f"the mask of field {name!r}")
    nside = fine if nside is None else require_divisor(name, fine, nside)
    if nside > MAX_NSIDE:
        raise InputError(
            f"field {name!r} has nside {nside}, above the limit of {MAX_NSIDE}: give it a lower "
            "nside to be averaged to (most analyses use 16 to 64)"
        )
    if fine > MAX_FINE_NSIDE:
        raise InputError(
            f"field {name!r} is at nside {fine}, above the limit of {MAX_FINE_NSIDE} for maps that "
            "are averaged: bring it down to that with degrade"
        )
    if not observed.any():
        raise InputError(f"the mask of field {name!r} is empty: it must be true where observed")
    return Means.within(observed, nside)


def weighted_by_noise(means: Means, noise: Noise | None, spin: int) -> Means:
    """Divide the weights of some means by the variance of the fine map, if that is positive throughout."""

    def inverse(subpixels: Array) -> Array:
        with np.errstate(all="ignore"):
            covariance = covariance_at(noise, means.fine, subpixels, 2 if spin else 1)
            return np.asarray(1 / np.einsum("pii->p", covariance))

    return means.weighted(inverse) if noise and means.fine > means.nside else means
