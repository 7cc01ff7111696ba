"""Fourier transforms of weighted points in a periodic square of the flat sky.

    F(k) = sum over i of share[i] exp(-i k . x_i).

The shares are real, so F is kept on half of the plane. Single precision is ample here.
"""

from functools import cached_property

import numpy as np

from ..._core.types import Array
from ..._runtime.workspace import aligned
from .wave_loops import PADDING, half_planes, waves

# Past this many points times wave numbers, one gridded transform beats its share of a matrix product.
_MOST_DIRECT = 2**15
# The waves of a few sets are made together, as about this many numbers.
_WAVE_NUMBERS = 2**19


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
        n, (count, size) = self.count + 1, shares.shape
        padded, numbers = -(-size // PADDING) * PADDING, self.step * np.arange(n, dtype=np.float32)
        points, shares = (_padded(each, padded) for each in (points, shares))
        step = min(max(_WAVE_NUMBERS // (4 * n * (padded + n)), 1), count)
        room, sums = (
            aligned((step, 2, 2, n, padded), np.float32),
            np.empty((step, 2 * n, 2 * n), np.float32),
        )
        out = np.empty((count, n, 2 * n - 1), np.complex64)
        for first in range(0, count, step):
            some, length = slice(first, first + step), min(step, count - first)
            waves(numbers, points[some], shares[some], room[:length])
            of_x, of_y = room[:length].reshape(length, 2, 2 * n, padded)[..., :size].swapaxes(0, 1)
            half_planes(np.matmul(of_x, of_y.mT, out=sums[:length]), out[some])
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


def _padded(values: Array, length: int) -> Array:
    out = np.zeros((*values.shape[:-1], length), np.float32)
    out[..., : values.shape[-1]] = values
    return out
