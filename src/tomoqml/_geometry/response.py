"""A field's response: the linear map from the sky's harmonics to its observed values.

    signal = Y^T a,        Y = B Y_bare.

Y_bare holds the real spherical harmonics on the observed pixels, and B is the beam, which is one
number for each multipole. The covariance, its derivatives P_A and so the Fisher matrix all get the beam
from `apply_beam`, and cannot disagree about it. Noise and deprojected multipoles have no beam, and use
the `bare` response.

Arrays of harmonic coefficients have the axes (component, ell, mu, width), where mu is 2 m for the
cosine and 2 m + 1 for the sine, and width counts the vectors that are transformed together.
"""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core.types import Array
from .._runtime.threads import thread_count
from .correlation import Samples
from .frames import PixelCentres, centres_at
from .pixelization import Pixelization
from .ring_grid import Transform, real_factors, zero_coefficients
from .rings import Rings


class Response:
    """This is the response of values at the centres of some ascending `pixels`, up to multipole `lmax`.

    It offers Y_bare in three forms, and makes each only when it is asked for:

        rings      tables of harmonics, for many vectors at once at a low resolution
        grid       transforms by ducc0, for one vector at a time at any resolution
        samples    the points of the sky that make up each value, for correlation functions
    """

    def __init__(self, pixelization: Pixelization, pixels: Array, spin: int, lmax: int) -> None:
        self.pixelization, self.pixels, self.spin, self.lmax = pixelization, pixels, spin, lmax
        #: The number of components and of maps: one for spin 0, and two for spin 2.
        self.ncomp = 2 if spin else 1
        #: The number of observed values.
        self.size = self.ncomp * pixels.size
        #: The area of a typical pixel, in steradians.
        self.pixel_area = float(np.median(pixelization.areas(pixels)))
        #: Whether `analyse` and `synthesise` use the `rings`, and not the `grid`.
        self.is_tabulated = False
        self._beam: Array | None = None
        self._bare: Self | None = None

    @property
    def bare(self) -> Self:
        """This is the same response with no beam. Fields on the same pixels share one."""
        return self._bare or self

    def through_beam(self, beam: Array) -> Self:
        """Return this bare response times a `beam` from ell 0."""
        if np.all(beam == 1):
            return self
        other = copy.copy(self)
        other._beam, other._bare = beam, self
        return other

    def apply_beam(self, values: Array, axis: int) -> Array:
        """Multiply `values`, whose given `axis` runs over ell from 0, by the beam."""
        if self._beam is None:
            return values
        beam = self._beam[: values.shape[axis]]
        return np.asarray((values.swapaxes(axis, -1) * beam).swapaxes(axis, -1))

    @property
    def beam(self) -> Array:
        """This is B at each multipole up to `lmax`."""
        return self.apply_beam(np.ones(self.lmax + 1), axis=0)

    @property
    def is_exact(self) -> bool:
        """This says whether the transforms are exact to rounding."""
        return True

    @cached_property
    def rings(self) -> Rings:
        """This is Y_bare as tables."""
        return self._make_rings() if self.bare is self else self.bare.rings

    @cached_property
    def grid(self) -> Transform:
        """This is Y_bare with no tables."""
        return self._make_grid() if self.bare is self else self.bare.grid

    @cached_property
    def samples(self) -> Samples:
        """These are the points whose weighted sums the values are."""
        return self._make_samples() if self.bare is self else self.bare.samples

    @property
    def samples_per_pixel(self) -> int:
        """This is the length of the second axis of the `samples`."""
        return 1

    def _make_rings(self) -> Rings:
        return Rings(self.pixelization.rings(self.pixels), self.spin, self.lmax)

    def _make_grid(self) -> Transform:
        return self.pixelization.transform(self.pixels, self.spin)

    def _make_samples(self) -> Samples:
        theta, phi = self.pixelization.angles(self.pixels[:, None])
        return Samples(self.spin, theta, phi, np.ones(theta.shape))

    def _rings_up_to(self, ell: int) -> Rings:
        """Return tables that reach a multipole, and are small if that is low."""
        return self.rings if self.is_tabulated else Rings(self.rings.layout, self.spin, ell)

    def centres(self) -> PixelCentres:
        """Return where the pixels lie."""
        points = self.pixelization.directions(self.pixels)
        return centres_at(points, points)

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return the coefficients Y x up to `lmax`, for `x` with axes (value, width)."""
        if self.is_tabulated:
            return self.apply_beam(self.rings.analyse(x, lmax), axis=1)
        out = np.empty((self.ncomp, lmax + 1, 2 * lmax + 2, x.shape[1]))
        alm = zero_coefficients(self.ncomp, lmax)
        real, factors = alm.view(float)[:, : lmax + 1, : 2 * lmax + 2], real_factors(alm)
        for column, values in enumerate(x.T):
            self.grid.analyse(values, alm, thread_count())
            np.multiply(real, factors[: 2 * lmax + 2], out=out[..., column])
        out *= self.beam[: lmax + 1, None, None]
        return out

    def synthesise(self, alm: Array) -> Array:
        """Return the values Y^T alm, with axes (value, width)."""
        if self.is_tabulated:
            return self.rings.synthesise(self.apply_beam(alm, axis=1))
        _, nell, nmu, width = alm.shape
        out, one = np.empty((self.size, width)), zero_coefficients(self.ncomp, nell - 1)
        for column in range(width):
            real = self.apply_beam(alm[..., column], axis=1)
            one.view(float)[:, :nell, :nmu] = real / real_factors(one)[:nmu]
            out[:, column] = self.grid.synthesise(one)
        return out

    def harmonics(self, ell: int, component: int) -> Array:
        """Return the 2 ell + 1 rows of Y for one multipole, with axes (mode, value)."""
        return np.asarray(self.beam[ell] * self._rings_up_to(ell).harmonics(ell, component))

    def identity(self) -> tuple[Any, ...]:
        """Return numbers, text and arrays that identify this response, for hashes."""
        return repr(self.pixelization), self.spin, self.lmax, self.pixels, self._beam
