"""A field's response: the linear map from the sky's harmonics to its observed values.

    signal = Y^T a,        Y = B Y_bare.

Y_bare holds the real spherical harmonics on the observed pixels, and B is the beam, which is one
number for each multipole. The beam lives here and nowhere else. The covariance, its derivatives P_A
and so the Fisher matrix all get it from `apply_beam`, and cannot disagree about it. Noise and
deprojected multipoles have no beam, and use the `bare` response.

Arrays of harmonic coefficients have the axes (component, ell, mu, width), where mu is 2 m for the
cosine and 2 m + 1 for the sine, and width counts the vectors that are transformed together.
"""

from typing import Any, Protocol

import numpy as np

from .._core.types import Array
from .ring_grid import RingGrid, real_factors, zero_coefficients
from .rings import Rings


class Response(Protocol):
    """The estimator asks this much of a field's pixels. `Rings` is the response of HEALPix maps."""

    nside: int
    spin: int
    #: The last multipole.
    lmax: int
    #: The number of components: one for spin 0, and E and B for spin 2.
    ncomp: int
    #: The number of observed values.
    size: int

    @property
    def bare(self) -> "Response":
        """This is the same response with no beam. Fields on the same pixels share one."""

    @property
    def grid(self) -> RingGrid:
        """This is Y_bare with no tables, for solvers that transform one vector at a time."""

    def apply_beam(self, values: Array, axis: int) -> Array:
        """Multiply `values`, whose given `axis` runs over ell from 0, by the beam."""

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return the coefficients Y x up to `lmax`, for `x` with axes (value, width)."""

    def synthesise(self, alm: Array) -> Array:
        """Return the values Y^T alm, with axes (value, width)."""

    def harmonics(self, ell: int, component: int) -> Array:
        """Return the 2 ell + 1 rows of Y for one multipole, with axes (mode, value)."""

    def identity(self) -> tuple[Any, ...]:
        """Return numbers and arrays that differ between any two different responses."""

    def factored(self, dtype: str = "float64") -> Rings:
        """Return Y as tables over rings, in a given precision, for solvers that work ring by ring."""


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
