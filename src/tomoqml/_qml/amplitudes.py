"""The flat index A of everything that is estimated (the index of the paper's equations 1 and 2).

An amplitude is a number c_A on which the covariance depends linearly. The bandpowers come first,
pair by pair and within a pair band by band:

    A = (place of the pair) * (number of bands) + band.

Any other amplitudes follow, by name, such as a factor on a field's noise. Each of those is counted
from its value in the fiducial, where it is therefore zero. All of q, F and the covariance use this
one index, so the algebra of `Moments` is the same for both kinds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.types import Array
from .._model.bins import Bins


@dataclass(frozen=True)
class AmplitudeIndex:
    """Numbers the bandpowers of some pairs of components, and then any extra amplitudes."""

    #: The two components of each estimated spectrum, with axes (pair, 2).
    pairs: Array
    #: The number of components of all fields together.
    ncomp: int
    bands: Bins
    #: The names of the amplitudes that are not bandpowers.
    extras: tuple[str, ...] = ()

    @property
    def nbandpower(self) -> int:
        """This is the number of bandpowers, and so the index of the first extra amplitude."""
        return len(self.pairs) * len(self.bands)

    def __len__(self) -> int:
        return self.nbandpower + len(self.extras)

    @cached_property
    def spectra(self) -> Array:
        """This holds the `pair_index` of each estimated pair."""
        return pair_index(self.pairs, self.ncomp)

    def of_pairs(self, places: ArrayLike) -> Array:
        """Return the indices of all bandpowers of the pairs at some `places` in `pairs`."""
        nband = len(self.bands)
        return np.asarray(np.reshape(places, (-1, 1)) * nband + np.arange(nband)).ravel()

    def of_extra(self, name: str) -> int:
        """Return the index of an extra amplitude."""
        return self.nbandpower + self.extras.index(name)

    def of_kind(self, kind: str) -> Array:
        """Return the indices of the extra amplitudes of one kind: "noise", "above" or "below"."""
        return self.nbandpower + np.flatnonzero([name.startswith(kind) for name in self.extras])

    def pairs_among(self, indices: Array) -> Array:
        """Undo `of_pairs`, and pass over any extra amplitudes among the `indices`."""
        nband = len(self.bands)
        return np.asarray(indices[indices < self.nbandpower][::nband] // nband)

    def extras_among(self, indices: Array) -> Array:
        """Return the places in `extras` of the extra amplitudes among some `indices`."""
        return np.asarray(indices[indices >= self.nbandpower] - self.nbandpower)

    def bandpowers(self, amplitudes: Array) -> Array:
        """Pick the bandpowers from `amplitudes` (..., A), and give them axes (..., pair, band)."""
        shape = (*amplitudes.shape[:-1], len(self.pairs), len(self.bands))
        return amplitudes[..., : self.nbandpower].reshape(shape)


def noise_name(field: int) -> str:
    """Name the extra amplitude of a field's noise. Saved files hold these names."""
    return f"noise {field}"


def above_name(place: int, first: int) -> str:
    """Name the extra amplitude of the pair at some `place`, in the range that starts at ell `first`."""
    return f"above {place} {first}"


def below_name(place: int, first: int) -> str:
    """Name the extra amplitude of the pair at some `place`, in the buffer that starts at ell `first`."""
    return f"below {place} {first}"


def pair_index(pairs: Array, ncomp: int) -> Array:
    """Return the place of each pair among all pairs, in row-major upper-triangular order."""
    a, c = pairs.min(axis=-1), pairs.max(axis=-1)
    return np.asarray(a * ncomp - a * (a + 1) // 2 + c)


def as_matrices(by_pair: Array, ncomp: int) -> Array:
    """Lay values with axes (..., all pairs) out as symmetric matrices (..., component, component)."""
    every = np.moveaxis(np.indices((ncomp, ncomp)), 0, -1)
    return by_pair.take(pair_index(every, ncomp), axis=-1)


def pair_factors(a: Array, c: Array) -> Array:
    """Return w, which is 1/2 where components `a` and `c` make an auto-spectrum, and else 1.

    A cross-spectrum stands twice in the symmetric matrix of spectra, and an auto-spectrum once.
    """
    return np.where(a == c, 0.5, 1.0)
