"""Random vectors whose outer products average to a given covariance.

Every real harmonic and every value gets plus or minus one, which scatters less than Gaussian numbers.

The terms of a covariance need not have square roots: the rest that the tails of averaged fields leave of
a spectrum can be negative. So a draw is two vectors, with

    mean of (s s^T - t t^T) = C.

For a spectrum, t takes the negative part. A sparse matrix T with the diagonal D gives, for signs z,

    s, t = (D^1/2 +- T D^-1/2) z / 2.

Most covariances have roots, and no t.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._geometry.ring_grid import random_signs
from ..._qml.covariance import Covariance
from ..._qml.roots import signed_roots, sparse_root
from ..._qml.sky import Sky
from .gridded import GriddedCovariance, GriddedSky, mix_by_ell


@dataclass(frozen=True)
class Draws:
    """Holds the roots of one covariance."""

    sky: GriddedSky
    #: Those of the positive and of the negative part of the spectra, with axes (ell, component, component).
    roots: tuple[Array, Array]
    #: The root of the noise of the pixels, and T.
    noise: sparse.csr_array
    rootless: sparse.csr_array

    @classmethod
    def of(cls, covariance: Covariance, sky: Sky) -> Self:
        """Return the draws of a covariance that has no dense term."""
        local, empty = covariance.local, sparse.csr_array(covariance.local.shape)
        is_diagonal = local.nnz == np.count_nonzero(local.diagonal() > 0)
        noise = local.sqrt() if is_diagonal else sparse_root(local)
        rest = covariance if noise is None else replace(covariance, local=empty)
        gridded = GriddedCovariance.of(rest, sky, range(sky.nfield))
        roots = signed_roots(gridded.cl)
        return cls(gridded.sky, roots, empty if noise is None else noise, gridded.near)

    def draw(self, rng: np.random.Generator) -> list[tuple[int, Array]]:
        """Return s and any t, each after its sign."""
        s, t = (self._isotropic(root, rng) for root in self.roots)
        s += self.noise @ self._signs(rng)
        if self.rootless.nnz:
            diagonal = np.abs(self.rootless.diagonal())
            if not diagonal.all():
                diagonal = np.where(diagonal > 0, diagonal, abs(self.rootless).sum(axis=1))
            left = np.sqrt(diagonal) * self._signs(rng) / 2
            right = self.rootless @ (left / np.where(diagonal > 0, diagonal, 1))
            s, t = s + left + right, t + left - right
        return [(sign, vector) for sign, vector in ((1, s), (-1, t)) if vector.any()]

    def _isotropic(self, root: Array, rng: np.random.Generator) -> Array:
        if not root.any():
            return np.zeros(self.sky.size)
        return self.sky.synthesise(
            mix_by_ell(root, random_signs(rng, self.sky.ncomp, len(root) - 1))
        )

    def _signs(self, rng: np.random.Generator) -> Array:
        return 2.0 * rng.integers(2, size=self.sky.size) - 1
