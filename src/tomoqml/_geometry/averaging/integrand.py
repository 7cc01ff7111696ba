"""The flat-sky integral that gives a Gaussian's covariance between two pixels p and q.

    S[p, q] = integral of d^2 k / (2 pi)^2 Gaussian(k) F_p(k) F_q(k)* u(k) v(k).

F is the transform of a pixel's shares on the plane that touches the sphere at p. For spin 0, u and v
are one. For an E mode they are cos 2 psi in Q and sin 2 psi in U, where psi is the direction of k.

The sphere's curvature enters at 1 / nside^2. That is little, but the B modes of a pure E sky are a
small difference of two large terms, so its two leading effects are kept.

1. The correlation function with Wigner's d^ell_mn(theta) is nearly that with J_(m-n)(k theta), where
   k^2 = (ell + 1/2)^2 - (m^2 + m n + n^2) / 3.
2. Q + iU is turned by twice the area that its path encloses, and the plane bends geodesics. For two
   points a vector r apart, in pixels a vector d apart, the term with exp(4i psi) gains on average
   the phase 2 r x d / 3. That shifts it in k, at a right angle to d.

The integral is a sum over a grid of k. Gaussians of similar width share a grid, and are called a `Level`.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._core.types import Array
from .flat_sky import WaveGrid
from .gaussians import GaussianBasis
from .means import Means

# A Gaussian of width sigma is taken to link points up to this many radians / sigma apart. It is more
# between two fields of spin 2, where what is left out would show as B modes.
_RANGE, _POLARISED_RANGE = 4.2, 5.0
# The subpixels of a large pixel lie typically, and at most, this many radians / nside from its centre.
_TYPICAL_RADIUS, _LARGEST_RADIUS = 0.8, 1.07
# The first Gaussian of each level.
_LEVEL_STARTS = (0, 3, 6)
# Spectra that end below this many times the scale do so where B modes still feel it.
_EARLY_END = 20


class AveragedField(NamedTuple):
    """This is all that the covariance of a Gaussian needs to know of a field."""

    means: Means
    spin: int

    @property
    def ncomp(self) -> int:
        return 2 if self.spin else 1


class Level(NamedTuple):
    """A level is some consecutive Gaussians, which share their pairs of pixels and one grid."""

    gaussians: slice
    #: Pixels whose centres are further apart than this angle are not linked.
    distance: float
    grid: WaveGrid
    #: The end of the spectra is softened over this width in ell, as a sharp one rings without end.
    edge: float


def levels_of(a: AveragedField, b: AveragedField, basis: GaussianBasis) -> list[Level]:
    """Group the Gaussians. The lower ones link more pixels, and the higher need more wave vectors."""
    cuts = sorted({min(cut, len(basis)) for cut in (*_LEVEL_STARTS, len(basis))})
    sizes, is_polarised = 1 / a.means.nside + 1 / b.means.nside, bool(a.spin and b.spin)
    ends_early = is_polarised and basis.lmax < _EARLY_END * basis.scale
    sharpest = float(basis.widths[0 if ends_early else cuts[-2]])
    out = []
    for first, stop in pairwise(cuts):
        width, top, edge = basis.widths[first], float(basis.ends[stop - 1]) + 1, sharpest / 2
        if top > basis.lmax:
            width, top = min(width, sharpest), top + 3.5 * edge
        stray = math.hypot(a.means.stray, b.means.stray)
        if basis.is_precise:
            distance = half_side = _POLARISED_RANGE / width + _LARGEST_RADIUS * sizes + 3 * stray
        else:
            reach = (_POLARISED_RANGE if is_polarised else _RANGE) / width + 1.5 * stray
            distance = np.hypot(reach, _TYPICAL_RADIUS * sizes)
            half_side = np.hypot(reach, _LARGEST_RADIUS * sizes)
        # In a square of this size, the periodic images of a linked pixel are not linked.
        grid = WaveGrid(2 * float(half_side), top)
        out.append(Level(slice(first, stop), float(distance), grid, edge))
    return out


class Integrand:
    """Integrates products of transforms, for the Gaussians of one `level` between fields of two spins."""

    def __init__(self, spins: tuple[int, int], basis: GaussianBasis, level: Level) -> None:
        self._basis, self._level, k = basis, level, level.grid.vectors
        #: The axes of one pair's result: (Gaussian, Q or U of p, Q or U of q).
        self.shape = (len(basis.widths[level.gaussians]), *(2 if spin else 1 for spin in spins))
        self._slopes: Array | None = None
        if all(spins):
            plus, minus = self._term(2, 2)(k).real / 2, self._term(2, -2)
            self._kernel = _columns(_stokes(minus(k) / 2, plus))
            slopes = [(minus(k + step / 2) - minus(k - step / 2)) / 2 for step in (1, 1j)]
            self._slopes = _columns(np.stack([_stokes(2j * slope / 3) for slope in slopes]))
        elif any(spins):
            term = self._term(2, 0)(k)
            self._kernel = _columns(np.stack([term.real, term.imag], axis=1))
        else:
            self._kernel = _columns(self._term(0, 0)(k).real)

    def _term(self, m: int, n: int) -> Callable[[Array], Array]:
        """Return the Gaussians that go with d^ell_mn, as a function of the wave vectors k_x + i k_y."""

        def term(k: Array) -> Array:
            ell = np.sqrt(np.abs(k) ** 2 + (m * m + m * n + n * n) / 3) - 0.5
            inside = _soft_step((self._basis.lmax + 0.5 - ell) / self._level.edge)
            factor = inside * self._level.grid.measure * np.exp(1j * (m - n) * np.angle(k))
            return np.asarray(self._basis.at(ell, self._level.gaussians) * factor)

        return term

    def __call__(self, products: Array, separations: Array) -> Array:
        """Return S on the axes of p, given F_p F_q* (pair, wave vector) and d (pair, x or y)."""
        out = np.ascontiguousarray(products.real) @ self._kernel
        if self._slopes is not None:
            along_x, along_y = np.split(np.ascontiguousarray(products.imag) @ self._slopes, 2, 1)
            out += along_y * separations[:, :1] - along_x * separations[:, 1:]
        return np.reshape(out, (-1, *self.shape))


def _soft_step(x: Array) -> Array:
    """Return a smooth step at zero. Under any quadratic it has the same integral as a sharp one."""
    return np.asarray(ndtr(x) + x / 2 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi))


def _stokes(minus: Array, plus: Array | float = 0.0) -> Array:
    """Return QQ, QU, UQ and UU on a new second axis, from the terms with and without exp(4i psi)."""
    return np.stack([plus + minus.real, minus.imag, minus.imag, plus - minus.real], axis=1)


def _columns(values: Array) -> Array:
    """Turn all axes but the last into the columns of a single-precision matrix."""
    return values.reshape(-1, values.shape[-1]).T.astype(np.float32, order="C")
