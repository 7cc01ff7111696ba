"""The flat-sky integral that gives a bump's covariance between two pixels p and q.

    S[p, q] = integral of d^2 k / (2 pi)^2 bump(k) F_p(k) F_q(k)* u(k) v(k).

F is the transform of a pixel's shares on the plane that touches the sphere at p. For spin 0, u and v
are one. For an E mode they are cos 2 psi in Q and sin 2 psi in U, where psi is the direction of k.

The sphere's curvature enters at 1 / nside^2. That is little, but the B modes of a pure E sky are a
small difference of two large terms, so its two leading effects are kept.

1. The correlation function with Wigner's d^ell_mn(theta) is nearly that with J_(m-n)(k theta), where
   k^2 = (ell + 1/2)^2 - (m^2 + m n + n^2) / 3.
2. Q + iU is turned by twice the area that its path encloses, and the plane bends geodesics. For two
   points a vector r apart, in pixels a vector d apart, the term with exp(4i psi) gains on average
   the phase 2 r x d / 3. That shifts it in k, at a right angle to d.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from .._core.types import Array
from .levels import Level
from .tail_basis import TailBasis


class Integrand:
    """Integrates products of transforms, for the bumps of one `level` between fields of two spins."""

    def __init__(self, spins: tuple[int, int], basis: TailBasis, level: Level) -> None:
        self._basis, self._level, k = basis, level, level.grid.vectors
        #: The axes of one pair's result: (bump, Q or U of p, Q or U of q).
        self.shape = (len(basis.widths[level.bumps]), *(2 if spin else 1 for spin in spins))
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
        """Return the bumps that go with d^ell_mn, as a function of the wave vectors k_x + i k_y."""

        def term(k: Array) -> Array:
            ell = np.sqrt(np.abs(k) ** 2 + (m * m + m * n + n * n) / 3) - 0.5
            inside = _soft_step((self._basis.lmax + 0.5 - ell) / self._level.edge)
            factor = inside * self._level.grid.measure * np.exp(1j * (m - n) * np.angle(k))
            return np.asarray(self._basis.at(ell, self._level.bumps) * factor)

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
