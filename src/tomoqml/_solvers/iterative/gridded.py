"""The covariance of some fields as plain arrays, which is applied to one vector at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise
from typing import Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._geometry.ring_grid import RingGrid, zero_coefficients
from ..._qml.covariance import Covariance
from ..._qml.sky import Sky


@dataclass(frozen=True)
class GriddedSky:
    """This is Y with no beams. Its coefficients are those of `ring_grid`, for all components."""

    grids: list[RingGrid]
    #: For each field, its entries of a vector and its components.
    values: list[slice]
    components: list[slice]

    @classmethod
    def of(cls, sky: Sky, fields: Sequence[int]) -> Self:
        """Return the transforms of some fields."""
        part = Sky([sky.responses[field] for field in fields])
        return cls([response.grid for response in part.responses], part.values, part.components)

    def without_b(self, has_power: Array) -> tuple[Self, Array]:
        """Return the transforms that skip each B unless it `has_power`, and the components that are left."""
        kept = [
            range(each.start, each.stop if has_power[each.stop - 1] else each.start + 1)
            for each in self.components
        ]
        ends = np.cumsum([0, *map(len, kept)]).tolist()
        return replace(self, components=[slice(*each) for each in pairwise(ends)]), np.concatenate(
            kept
        )

    @property
    def size(self) -> int:
        """This is the number of values."""
        return int(self.values[-1].stop)

    @property
    def ncomp(self) -> int:
        """This is the number of components."""
        return int(self.components[-1].stop)

    def analyse(self, x: Array, lmax: int, threads: int = 1, out: Array | None = None) -> Array:
        """Return Y x. If an array is given for it, that must hold zeros."""
        alm = zero_coefficients(self.ncomp, lmax) if out is None else out
        for grid, values, components in zip(self.grids, self.values, self.components, strict=True):
            if x[values].any():
                grid.analyse(x[values], alm[components], threads)
        return alm

    def synthesise(self, alm: Array, threads: int = 1) -> Array:
        """Return Y^T alm."""
        out = np.zeros(self.size)
        for grid, values, components in zip(self.grids, self.values, self.components, strict=True):
            if alm[components, :, 0].any() or alm[components].any():
                out[values] = grid.synthesise(alm[components], threads)
        return out


def mix_by_ell(matrices: Array, alm: Array) -> Array:
    """Multiply coefficients by `matrices` with axes (ell, component, component). It may overwrite them."""
    if len(alm) == 1:
        alm.view(float)[...] *= matrices[:, 0]
        return alm
    out = np.empty_like(alm)
    np.matmul(matrices, alm.view(float).swapaxes(0, 1), out=out.view(float).swapaxes(0, 1))
    return out


@dataclass(frozen=True)
class GriddedCovariance:
    """Holds C = Y^T cl Y + near."""

    sky: GriddedSky
    #: Axes (ell, component, component), up to the last multipole with any power. It may be empty.
    cl: Array
    #: The noise of the pixels, and the tails of averaged fields.
    near: sparse.csr_array

    @classmethod
    def of(cls, covariance: Covariance, sky: Sky, fields: Sequence[int]) -> Self:
        """Return the covariance among some fields."""
        part = GriddedSky.of(sky, fields)
        cl = np.zeros((sky.last_harmonic + 1, part.ncomp, part.ncomp))
        blocks = np.full((len(fields), len(fields)), None)
        for i, j in combinations_with_replacement(range(len(fields)), 2):
            spectra, near, _ = covariance.between(sky, fields[i], fields[j])
            first, second = part.components[i], part.components[j]
            cl[: spectra.shape[2], first, second] = spectra.transpose(2, 0, 1)
            cl[: spectra.shape[2], second, first] = spectra.transpose(2, 1, 0)
            blocks[j, i] = near if i == j else near.T.tocsr()
            blocks[i, j] = near
        with_power = np.flatnonzero(cl.any(axis=(1, 2)))
        nell = max(with_power[-1] + 1, 3) if with_power.size else 0
        whole = blocks[0, 0] if len(fields) == 1 else sparse.block_array(blocks, format="csr")
        part, kept = part.without_b(np.count_nonzero(cl, axis=(0, 1)) > 0)
        return cls(part, np.ascontiguousarray(cl[:nell, kept[:, None], kept]), whole)

    def times(self, x: Array, threads: int = 1) -> Array:
        """Return C x."""
        out: Array = self.near @ x
        if len(self.cl):
            alm = self.sky.analyse(x, len(self.cl) - 1, threads)
            out += self.sky.synthesise(mix_by_ell(self.cl, alm), threads)
        return out
