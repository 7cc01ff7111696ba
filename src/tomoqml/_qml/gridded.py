"""A covariance made ready for many products with one vector at a time, and for random draws.

It uses the transforms with no tables, and holds nothing but plain arrays, so it can be sent to any worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._geometry.ring_covariance import RingCovariance
from .._geometry.ring_grid import random_signs
from .covariance import Covariance
from .roots import signed_roots, sparse_root
from .sky import GriddedSky, Sky, mix_by_ell
from .terms import SparseMatrix, SparseTerm, Submatrix


@dataclass(frozen=True)
class GriddedCovariance:
    """Holds C = Y^T cl Y + near + others."""

    sky: GriddedSky
    #: Axes (ell, component, component), up to the last multipole with any power. It may be empty.
    cl: Array
    #: All that is sparse: the noise of the pixels, and the small-scale power of averaged fields.
    near: sparse.csr_array
    #: Any other terms, each with the places of its rows and of its columns.
    others: list[tuple[slice, slice, Submatrix]]

    @classmethod
    def of(cls, covariance: Covariance, sky: Sky, fields: Sequence[int]) -> Self:
        """Return the covariance among some fields."""
        part, others = sky.gridded(fields), []
        cl, sizes = np.zeros((sky.last_harmonic + 1, part.ncomp, part.ncomp)), part.sizes
        near = [[sparse.csr_array((rows, columns)) for columns in sizes] for rows in sizes]
        for i, j in combinations_with_replacement(range(len(fields)), 2):
            first, second = part.components[i], part.components[j]
            for place, matrix in enumerate(covariance.between(sky, fields[i], fields[j])):
                if isinstance(matrix, RingCovariance):
                    cl[: matrix.cl.shape[2], first, second] = matrix.cl.transpose(2, 0, 1)
                    cl[: matrix.cl.shape[2], second, first] = matrix.cl.transpose(2, 1, 0)
                elif isinstance(matrix, SparseMatrix):
                    near[j][i] = matrix.matrix if i == j else matrix.matrix.T.tocsr()
                    near[i][j] = matrix.matrix
                else:
                    others.append((part.values[i], part.values[j], matrix))
                    if i != j:
                        mirror = covariance.between(sky, fields[j], fields[i])[place]
                        others.append((part.values[j], part.values[i], mirror))
        with_power = np.flatnonzero(cl.any(axis=(1, 2)))
        nell = max(with_power[-1] + 1, 3) if with_power.size else 0
        whole = near[0][0] if len(fields) == 1 else sparse.block_array(near, format="csr")
        part, kept = part.without_b(np.count_nonzero(cl, axis=(0, 1)) > 0)
        return cls(part, np.ascontiguousarray(cl[:nell, kept[:, None], kept]), whole, others)

    def times(self, x: Array, threads: int = 1) -> Array:
        """Return C x."""
        out = self.times_in_pixels(x)
        if len(self.cl):
            alm = self.sky.analyse(x, len(self.cl) - 1, threads)
            out += self.sky.synthesise(mix_by_ell(self.cl, alm), threads)
        return out

    def times_in_pixels(self, x: Array) -> Array:
        """Return (near + others) x, which is C x without the term that takes transforms."""
        out: Array = self.near @ x
        for rows, columns, matrix in self.others:
            matrix.add_product(out[rows, None], [x[columns, None]])
        return out


@dataclass(frozen=True)
class Draws:
    """Makes random vectors whose outer products average to a covariance.

    Every real harmonic and every value gets plus or minus one, which scatters less than Gaussian numbers.
    The terms of a covariance need not have square roots: for averaged fields, what the Gaussians leave of a
    spectrum can be negative. So a draw is two vectors, with

        mean of (s s^T - t t^T) = C.

    For a spectrum, t takes the negative part. Any other matrix T, with about the diagonal D, gives for signs z

        s, t = (D^1/2 +- T D^-1/2) z / 2.

    Most covariances have roots, and no t.
    """

    #: The roots of the positive and of the negative part of the spectra, with axes (ell, component, component).
    roots: tuple[Array, Array]
    #: The root of the noise of the pixels.
    noise: sparse.csr_array
    #: All else, whose part in pixels is T; and D, which is zero if there is no T.
    rest: GriddedCovariance
    diagonal: Array

    @classmethod
    def of(cls, covariance: Covariance, sky: Sky) -> Self:
        """Return the draws of a covariance."""
        local = covariance.pixel_noise(sky)
        is_diagonal = local.nnz == np.count_nonzero(local.diagonal() > 0)
        noise = local.sqrt() if is_diagonal else sparse_root(local)
        others = Covariance(term for term in covariance.terms if not isinstance(term, SparseTerm))
        rest = GriddedCovariance.of(covariance if noise is None else others, sky, range(sky.nfield))
        diagonal = np.abs(rest.near.diagonal() + others.without_spectra().diagonal(sky))
        if not diagonal.all():
            diagonal = np.where(diagonal > 0, diagonal, abs(rest.near).sum(axis=1))
        noise = sparse.csr_array(local.shape) if noise is None else noise
        return cls(signed_roots(rest.cl), noise, rest, diagonal)

    def draw(self, rng: np.random.Generator) -> list[tuple[int, Array]]:
        """Return s and any t, each after its sign."""
        s, t = (self._isotropic(root, rng) for root in self.roots)
        s += self.noise @ self._signs(rng)
        if self.diagonal.any():
            left = np.sqrt(self.diagonal) * self._signs(rng) / 2
            right = self.rest.times_in_pixels(left / np.where(self.diagonal > 0, self.diagonal, 1))
            s, t = s + left + right, t + left - right
        return [(sign, vector) for sign, vector in ((1, s), (-1, t)) if vector.any()]

    def _isotropic(self, root: Array, rng: np.random.Generator) -> Array:
        sky = self.rest.sky
        if not root.any():
            return np.zeros(sky.size)
        return sky.synthesise(mix_by_ell(root, random_signs(rng, sky.ncomp, len(root) - 1)))

    def _signs(self, rng: np.random.Generator) -> Array:
        return 2.0 * rng.integers(2, size=self.diagonal.size) - 1
