"""Bands of multipoles (section 2.3 of the paper, equations 22 and 39).

A mask of angular size theta cannot tell multipoles apart that differ by less than 1 / theta. So
the spectrum is given one amplitude c_b in each band, and a fixed shape within it:

    C_ell = c_b shape[ell]    for ell in band b.

The paper calls this matrix from bandpowers to multipoles S; here it is `Bands.matrix`.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.types import Array


@dataclass(frozen=True)
class Bands:
    """Band b holds the multipoles from edges[b] up to, but not including, edges[b + 1]."""

    edges: Array
    shape: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def ell(self) -> range:
        """These are the multipoles that the bands cover."""
        return range(self.edges[0], self.edges[-1])

    def is_like(self, other: "Bands") -> bool:
        """Return whether two sets of bands have the same edges."""
        return np.array_equal(self.edges, other.edges)

    def after(self, others: "Bands") -> "Bands":
        """Return these bands with some `others` before them, which end where these start."""
        shape = np.append(others.shape, self.shape[self.ell.start :])
        return Bands(np.append(others.edges[:-1], self.edges), shape)

    def of(self, ell: int) -> int:
        """Return the band that holds a multipole."""
        return int(np.searchsorted(self.edges, ell, side="right")) - 1

    def matrix(self, nell: int) -> Array:
        """Return the derivative of C_ell by each bandpower, with axes (band, ell)."""
        out = np.zeros((len(self), nell))
        for band, (lo, hi) in enumerate(pairwise(self.edges)):
            out[band, lo:hi] = self.shape[lo:hi]
        return out
