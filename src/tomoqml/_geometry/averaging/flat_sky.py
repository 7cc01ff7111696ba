"""Fourier transforms of weighted points in a periodic square of the flat sky.

    F(k) = sum over i of share[i] exp(-i k . x_i).

The shares are real, so F is kept on half of the plane. Single precision is ample here.
"""

from functools import cached_property

import numpy as np

from ..._core.types import Array

# Past this many points times wave numbers, one gridded transform beats its share of a matrix product.
_MOST_DIRECT = 2**15
# The waves of a few sets are made together, as about this many numbers.
_WAVE_NUMBERS = 2**17


class WaveGrid:
    """Holds the wave vectors of a square with the given `side`, in radians, up to a length `reach`."""

    def __init__(self, side: float, reach: float) -> None:
        self.side, self.step = side, 2 * np.pi / side
        #: k_x runs over 0 to this many steps, and k_y over as many to both sides.
        self.count = int(reach / self.step) + 1

    @cached_property
    def vectors(self) -> Array:
        """These are the wave vectors as k_x + i k_y, in one row."""
        steps = np.arange(-self.count, self.count + 1)
        return np.asarray(self.step * (steps[self.count :, None] + 1j * steps).ravel())

    @cached_property
    def measure(self) -> Array:
        """This is d^2 k / (2 pi)^2 at each wave vector, with that of its mirror image."""
        return np.where(self.vectors.real > 0, 2, 1) / self.side**2

    def transform(self, points: Array, shares: Array) -> Array:
        """Return F with axes (set, wave vector), for `points` (set, x or y, point) and `shares`."""
        is_small = shares.shape[1] * self.count <= _MOST_DIRECT
        halves = (self._direct if is_small else self._gridded)(points, shares)
        return halves.reshape(len(points), -1)

    def _direct(self, points: Array, shares: Array) -> Array:
        """Sum products of the cosines and sines of both axes, in one matrix product for each set."""
        n = self.count + 1
        numbers = self.step * np.arange(n, dtype=np.float32)[:, None]
        out = np.empty((len(points), n, 2 * n - 1), np.complex64)
        step = max(_WAVE_NUMBERS // (4 * n * (shares.shape[1] + n)), 1)
        for some in (slice(first, first + step) for first in range(0, len(points), step)):
            phases = numbers * points[some, :, None]
            # Axes (set, x or y, cosines and then sines, point).
            waves = np.empty((len(phases), 2, 2 * n, shares.shape[1]), np.float32)
            np.cos(phases, out=waves[:, :, :n])
            np.sin(phases, out=waves[:, :, n:])
            waves[:, 0] *= shares[some, None]
            sums = waves[:, 0] @ waves[:, 1].mT
            cc, cs, sc, ss = sums[:, :n, :n], sums[:, :n, n:], sums[:, n:, :n], sums[:, n:, n:]
            above, below = out[some, :, n - 1 :], out[some, :, n - 1 :: -1]
            above.real, above.imag = cc - ss, -sc - cs
            below.real, below.imag = cc + ss, cs - sc
        return out

    def _gridded(self, points: Array, shares: Array) -> Array:
        from ducc0.nufft import nu2u

        n = self.count + 1
        out = np.empty((len(points), n, 2 * n - 1), np.complex64)
        for target, where, share in zip(out, points, shares, strict=True):
            where, share = where[:, share > 0], share[share > 0]
            # The library centres its wave numbers on zero. This factor moves k_x to start there.
            phase = np.float32(-(n // 2) * self.step) * where[0]
            strengths = np.empty(share.size, np.complex64)
            strengths.real, strengths.imag = share * np.cos(phase), share * np.sin(phase)
            nu2u(
                points=strengths,
                coord=np.ascontiguousarray(where.T),
                forward=True,
                epsilon=2e-5,
                out=target,
                periodicity=self.side,
            )
        return out
