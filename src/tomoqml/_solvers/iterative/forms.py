"""What some weighted vectors x_a give for every derivative P of the covariance:

    w (x_a^T P x_c),        with w = 1/2 if a = c, and else 1.

For one vector that is its q. For the vectors M Y_a^T z of one probe z in several components a, its mean
is the row of R and F that belongs to the pair (a, c). So one solve for each component serves all pairs.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.amplitudes import AmplitudeIndex, pair_factors
from ..._qml.problem import Problem
from ..._qml.tails import by_component
from ..._sphere.ring_grid import zero_coefficients
from .gridded import GriddedCovariance, GriddedSky

# The products of the multipoles that are taken together hold about this many numbers.
_NUMBERS = 2**18
#: These are the `pairs` of a single vector.
ALONE = np.zeros((1, 2), int)


@dataclass(frozen=True)
class Forms:
    """Holds the derivatives as plain arrays. Its `vectors` have axes (vector, value), in the user's fields."""

    sky: GriddedSky
    #: Axes (all pairs, ell): the product of two beams, which is zero where multipoles are deprojected.
    beams: Array
    #: For two fields in order, the covariance of each bump of their tails.
    bumps: dict[tuple[int, int], list[sparse.csr_array]]
    nbump: int
    #: The derivative by each free noise level.
    noises: list[GriddedCovariance]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the forms of a problem."""
        sky, fields = problem.sky, range(problem.sky.nfield)
        beams = sky.through_beams(np.ones((sky.ncomp, sky.ncomp, sky.last_harmonic + 1)))
        beams[..., : problem.deprojection.below] = 0
        bumps = {}
        if sky.tails is not None:
            bumps = {
                pair: sky.tails.covariances(*pair)
                for pair in combinations_with_replacement(fields, 2)
            }
        noises = [GriddedCovariance.of(each, sky, fields) for each in problem.derivatives.extras]
        return cls(
            GriddedSky.of(sky, fields), beams[np.triu_indices(sky.ncomp)], bumps, sky.nbump, noises
        )

    def by_multipole(self, vectors: Array, pairs: Array, nell: int, threads: int = 1) -> Array:
        """Return the forms of some `pairs` of vectors, with axes (pair, spectrum, ell)."""
        alm = zero_coefficients(len(vectors) * self.sky.ncomp, nell - 1)
        for x, own in zip(vectors, np.split(alm, len(vectors)), strict=True):
            self.sky.analyse(x, nell - 1, threads, out=own)
        # Every other m stands for two real harmonics, each of which has twice its square.
        alm[..., 0] *= np.sqrt(0.5)
        out, step = (
            np.empty((len(pairs), len(self.beams), nell)),
            max(1, min(64, _NUMBERS // len(alm) ** 2)),
        )
        for first in range(0, nell, step):
            stop = min(first + step, nell)
            some = alm.view(float)[:, first:stop, : 2 * stop].swapaxes(0, 1)
            out[..., first:stop] = self._by_pair(2 * (some @ some.mT), pairs)
        out *= self.beams[:, :nell]
        return out

    def by_bump(self, vectors: Array, pairs: Array) -> Array:
        """Return the same for the bumps of any tails, with axes (pair, spectrum, bump)."""
        sky, count = self.sky, len(vectors)
        products = np.zeros((self.nbump, count, sky.ncomp, count, sky.ncomp))
        for (a, c), matrices in self.bumps.items():
            left, right = (
                by_component(vectors.T[sky.values[f], :, None], sky.grids[f].spin) for f in (a, c)
            )
            first, second = sky.components[a], sky.components[c]
            for of_bump, matrix in zip(products, matrices, strict=False):
                spread = (matrix @ right.reshape(len(right), -1)).reshape(-1, *right.shape[1:])
                of_bump[:, first, :, second] = block = np.tensordot(left, spread, (0, 0))
                of_bump[:, second, :, first] = block.transpose(2, 3, 0, 1)
        return self._by_pair(products.reshape(self.nbump, *(count * sky.ncomp,) * 2), pairs)

    def by_amplitude(
        self, index: AmplitudeIndex, by_ell: Array, vectors: Array, pairs: Array
    ) -> Array:
        """Return the same with axes (pair, amplitude), given what `by_multipole` returned."""
        by_band = by_ell[:, index.spectra] @ index.bands.matrix(by_ell.shape[2]).T
        a, c = pairs.T
        levels = [
            pair_factors(a, c) * np.array([vectors @ noise.times(x) for x in vectors])[a, c]
            for noise in self.noises
        ]
        return np.column_stack([by_band.reshape(len(pairs), -1), *levels])

    def _by_pair(self, products: Array, pairs: Array) -> Array:
        """Pick from `products`, whose last two axes each run over the vectors and then the components."""
        (a, c), (i, j) = pairs.T[..., None], np.triu_indices(self.sky.ncomp)
        rows, columns = a * self.sky.ncomp, c * self.sky.ncomp
        both = products[:, rows + i, columns + j] + products[:, rows + j, columns + i]
        return np.asarray(both * pair_factors(a, c) * pair_factors(i, j)).transpose(1, 2, 0)
