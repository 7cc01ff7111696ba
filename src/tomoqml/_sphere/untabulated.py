"""The `Response` of any pixels at any resolution, through the transforms of `ring_grid`."""

from typing import Any

import numpy as np

from .._core.types import Array
from .ring_grid import RingGrid, real_factors, zero_coefficients
from .rings import Rings


class Untabulated:
    """Gives what some `rings` give, and never makes their tables. `Response` describes its methods."""

    def __init__(self, rings: Rings, bare: "Untabulated | None" = None) -> None:
        self._rings, self._bare = rings, bare
        self.nside, self.spin, self.lmax = rings.nside, rings.spin, rings.lmax
        self.ncomp, self.size = rings.ncomp, rings.size
        self._through: dict[Rings, Untabulated] = {rings: self}

    @property
    def bare(self) -> "Untabulated":
        return self._bare or self

    def through_beam(self, beam: Array) -> "Untabulated":
        """Return the bare harmonics times a `beam`. Equal beams give the same object."""
        bare, rings = self.bare, self._rings.through_beam(beam)
        return bare._through.setdefault(rings, Untabulated(rings, bare))

    @property
    def grid(self) -> RingGrid:
        return self._rings.grid

    def apply_beam(self, values: Array, axis: int) -> Array:
        return self._rings.apply_beam(values, axis)

    def analyse(self, x: Array, lmax: int) -> Array:
        out = np.empty((self.ncomp, lmax + 1, 2 * lmax + 2, x.shape[1]))
        alm = zero_coefficients(self.ncomp, lmax)
        for column, values in enumerate(x.T):
            self.grid.analyse(values, alm)
            out[..., column] = (alm.view(float) * real_factors(alm))[:, : lmax + 1, : 2 * lmax + 2]
        return self.apply_beam(out, axis=1)

    def synthesise(self, alm: Array) -> Array:
        _, nell, nmu, width = alm.shape
        out, one = np.empty((self.size, width)), zero_coefficients(self.ncomp, nell - 1)
        for column in range(width):
            real = self.apply_beam(alm[..., column], axis=1)
            one.view(float)[:, :nell, :nmu] = real / real_factors(one)[:nmu]
            out[:, column] = self.grid.synthesise(one)
        return out

    def harmonics(self, ell: int, component: int) -> Array:
        beam = self.apply_beam(np.ones(ell + 1), axis=0)[ell]
        return np.asarray(beam * self._rings.truncated(ell).harmonics(ell, component))

    def identity(self) -> tuple[Any, ...]:
        return self._rings.identity()

    def factored(self, dtype: str = "float64") -> Rings:
        return self._rings.factored(dtype)
