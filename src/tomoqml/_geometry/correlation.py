"""The covariance between pixels, from correlation functions of the angle between them.

Write a field of spin s as one complex number, P = Q + iU, or just its value if s is 0. Measure Q and U at
two points along the great circle that joins them. Then (Kamionkowski, Kosowsky and Stebbins 1997)

    <P P'*> = sum over ell of (2 ell + 1) / 4 pi <(E + iB)(E' - iB')> d^ell_{s, s'}(theta),
    <P P'>  = sum over ell of (2 ell + 1) / 4 pi <(E + iB)(E' + iB')> d^ell_{s, -s'}(theta),

up to a sign for each spin 2, and a phase turns both to the points' own axes. These sums are tabulated on
even steps of the angle, and interpolated. That is a linear map from C_ell to a covariance matrix, and its
transpose gives the traces of any matrix with the derivative by every multipole.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from .._core.types import Array
from .._runtime.threads import in_order
from .wigner import wigner_d

# Lagrange's polynomial through 8 angles, 0.05 / lmax apart, gives the last multipole to 1e-13.
_ORDER, _STEP = 8, 0.05
# One thread takes about this many pairs of points at a time, and holds this many bytes for each.
_PAIRS, _BYTES_PER_PAIR = 2**15, 700
# So many multipoles go through one matrix product.
_MULTIPOLES = 32
# These make Q + iU of Q and U, and E + iB of E and B.
_ONE_AND_I = np.array([1, 1j])


class Samples(NamedTuple):
    """Says that each value of a field is a weighted sum over points. Arrays have axes (pixel, point)."""

    spin: int
    theta: Array
    phi: Array
    #: For spin 2 they act on Q + iU, and are complex if they turn it to other axes.
    weights: Array

    @property
    def ncomp(self) -> int:
        """This is the number of components, and of maps."""
        return 2 if self.spin else 1

    def of_pixels(self, pixels: slice) -> "Samples":
        """Return the samples of some pixels."""
        return Samples(self.spin, self.theta[pixels], self.phi[pixels], self.weights[pixels])

    def vectors(self) -> tuple[Array, Array]:
        """Return each point's unit vector, and that to its south plus i times that to its east."""
        sine, cosine = np.sin(self.theta).ravel(), np.cos(self.theta).ravel()
        x, y = np.cos(self.phi).ravel(), np.sin(self.phi).ravel()
        frames = [cosine * x - 1j * y, cosine * y + 1j * x, -sine]
        return np.column_stack([sine * x, sine * y, cosine]), np.column_stack(frames)


class PixelPairs:
    """Takes spectra up to `lmax` to the covariance of the values of `a` with those of `b`, and back.

    Spectra have axes (stack, component of a, component of b, ell), and matrices (stack, value of a, value of b).
    """

    def __init__(self, a: Samples, b: Samples, lmax: int) -> None:
        self._a, self._b, self._lmax = a, b, lmax
        self._vectors_of_b = b.vectors()
        self._step, count = _step_for(lmax), angle_count(lmax, _largest_angle(a, b))
        # Every d is even about 0 and pi, so the table can pass both ends. It avoids the ends themselves.
        # At small angles, the cosine in double precision would cost the recurrence lmax^2 times its rounding.
        angles = self._step * (np.arange(count, dtype=np.longdouble) + (1 - _ORDER) / 2)
        self._angles = np.abs((angles + np.pi) % (2 * np.pi) - np.pi)
        #: Whether b is conjugated, in each correlation. Unless both have a spin, one says it all.
        self._kinds = [True, False] if a.spin and b.spin else [False]
        self._factor = (-1) ** ((a.spin + b.spin) // 2) / len(self._kinds)

    def covariances(self, spectra: Array) -> Array:
        """Return the covariance matrix of each of a stack of spectra."""
        a, b, count = self._a, self._b, len(spectra)
        tables = [
            self._correlation(np.einsum("ij,nijl->ln", self._units(kind), spectra), kind)
            for kind in self._kinds
        ]
        out = np.zeros((count, a.ncomp, len(a.theta), b.ncomp, len(b.theta)))

        def fill(rows: slice) -> None:
            for kind, table, reading in zip(self._kinds, tables, self._readings(rows), strict=True):
                correlations = (reading @ table).T.reshape(count, -1, len(b.theta))
                for (i, j), unit in np.ndenumerate(self._units(kind)):
                    out[:, i, rows, j] += (unit.conjugate() * correlations).real

        list(in_order(fill, self._runs()))
        return out.reshape(count, a.ncomp * len(a.theta), -1)

    def traces(self, matrices: Array) -> Array:
        """Return the sums of each matrix times the derivative of the covariance by each C_ell."""
        a, b, count = self._a, self._b, len(matrices)
        by_map = matrices.reshape(count, a.ncomp, len(a.theta), b.ncomp, len(b.theta))

        def by_angle(rows: slice) -> list[Array]:
            return [
                reading.T
                @ np.einsum("ij,nipjq->pqn", self._units(kind).conj(), by_map[:, :, rows]).reshape(
                    -1, count
                )
                for kind, reading in zip(self._kinds, self._readings(rows), strict=True)
            ]

        totals = sum(map(np.array, in_order(by_angle, self._runs())), np.zeros(1))
        out = np.zeros((count, a.ncomp, b.ncomp, self._lmax + 1))
        for kind, total in zip(self._kinds, totals, strict=True):
            for ell, functions in self._wigner(kind):
                out[..., ell] += np.einsum("ij,ln->nijl", self._units(kind), functions @ total).real
        return out

    def _units(self, is_conjugated: bool) -> Array:
        """Return what multiplies each pair of Q and U in P P', and each pair of E and B."""
        first, second = _ONE_AND_I[: self._a.ncomp], _ONE_AND_I[: self._b.ncomp]
        units = np.outer(first, second.conj() if is_conjugated else second)
        return units if units.size > 1 else units.real

    def _correlation(self, spectra: Array, is_conjugated: bool) -> Array:
        """Return the correlation functions (angle, stack) of complex `spectra` (ell, stack)."""
        terms = (functions.T @ spectra[ell] for ell, functions in self._wigner(is_conjugated))
        return sum(terms, np.zeros(1))

    def _wigner(self, is_conjugated: bool) -> Iterator[tuple[slice, Array]]:
        """Yield some multipoles, and their terms of a correlation function with axes (ell, angle)."""
        second = self._b.spin if is_conjugated else -self._b.spin
        rows = wigner_d(np.array([self._a.spin]), second, self._angles, self._lmax)
        for first in range(0, self._lmax + 1, _MULTIPOLES):
            functions = np.concatenate(list(islice(rows, _MULTIPOLES)), dtype=float)
            ell = first + np.arange(len(functions))[:, None]
            yield (
                slice(first, ell[-1, 0] + 1),
                self._factor * (2 * ell + 1) / (4 * np.pi) * functions,
            )

    def _runs(self) -> list[slice]:
        """Cut the pixels of `a` into runs, each of which meets all of `b` at once."""
        npix, per_pixel = self._a.theta.shape
        step = max(1, _PAIRS // (per_pixel * self._b.theta.size))
        return [slice(first, first + step) for first in range(0, npix, step)]

    def _readings(self, rows: slice) -> Iterator[sparse.csr_array]:
        """Yield the matrix (pair of pixels, angle) that reads each correlation for some pixels of `a`."""
        a, b = self._a.of_pixels(rows), self._b
        (x, e), (y, f) = a.vectors(), self._vectors_of_b
        # Unlike the arc cosine, this keeps its digits at both ends.
        apart, together = (cdist(x, sign * y) for sign in (1, -1))
        theta = 2 * np.arctan2(apart, together).ravel()
        interpolation = _interpolation(theta / self._step, self._angles.size)
        # All pairs of points, in the order of their pairs of pixels.
        places = (
            np.arange(theta.size).reshape(*a.theta.shape, *b.theta.shape).swapaxes(1, 2).ravel()
        )
        starts = np.arange(0, theta.size + 1, a.theta.shape[1] * b.theta.shape[1])
        for is_conjugated in self._kinds:
            second = b.weights.conj() if is_conjugated else b.weights
            factors = np.outer(a.weights, second)
            if a.spin or b.spin:
                # This vanishes only where d does, so its phase is known wherever it counts.
                left, right = e if a.spin else x, f if b.spin else y
                overlap = left @ (right.conj() if is_conjugated else right).T
                factors = factors * np.square(np.sign(overlap))
            yield sparse.csr_array((factors.ravel()[places], places, starts)) @ interpolation


def _interpolation(position: Array, count: int) -> sparse.csr_array:
    """Return Lagrange's weights (point, entry) of a table whose entry k lies at k - 3.5, in steps."""
    first = (position + 0.5).astype(np.int32)
    distances = (position - first + (_ORDER - 1) / 2) - np.arange(_ORDER)[:, None]
    weights, before, after = np.empty(distances.shape), 1.0, 1.0
    for k in range(_ORDER):
        weights[k] = before / (math.factorial(k) * math.factorial(_ORDER - 1 - k))
        before = before * distances[k]
    for k in reversed(range(_ORDER)):
        weights[k] *= after
        after = after * -distances[k]
    entries = first[:, None] + np.arange(_ORDER, dtype=np.int32)
    starts = np.arange(0, entries.size + 1, _ORDER)
    return sparse.csr_array((weights.T.ravel(), entries.ravel(), starts), (position.size, count))


def _largest_angle(a: Samples, b: Samples) -> float:
    """Return a bound on the angle between two points: the sum of their largest angles from one place."""
    first, second = a.vectors()[0], b.vectors()[0]
    centre = first[np.argmax(first @ first.mean(axis=0))]
    radii = [np.arccos(np.clip((each @ centre).min(), -1, 1)) for each in (first, second)]
    return float(min(sum(radii) + 1e-6, np.pi))


def _step_for(lmax: int) -> float:
    return np.pi / math.ceil(np.pi * max(lmax, 2) / _STEP)


def angle_count(lmax: int, largest: float) -> int:
    """Return the length of a table that serves angles up to the `largest`."""
    return int(largest / _step_for(lmax) + 0.5) + _ORDER + 1


def pair_bytes(per_pixel: int, points: int, count: int) -> int:
    """Count what one thread holds for `count` matrices, if pixels of some points meet a field's `points`."""
    pairs = max(_PAIRS, per_pixel * points)
    return pairs * _BYTES_PER_PAIR + 64 * count * pairs // per_pixel
