"""A field's harmonic transform with no tables: ducc0 on some rings of points, and then a sparse matrix.

The tables of `Rings` grow as nside^3. These transforms hold nothing larger than a map.

Their coefficients are complex, with axes (component, ell, m) and one spare m. ducc0 strides along ell,
and is slow if that stride is a multiple of a large power of two. A real harmonic's cosine and sine are
the real and imaginary parts of a coefficient, times the `real_factors`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._core.types import Array


@dataclass(frozen=True)
class RingGrid:
    """Holds rings of evenly spaced points, and how the observed values are read from them."""

    spin: int
    #: For each ring: its colatitude, its number of points, and the longitude of the first.
    theta: Array
    counts: Array
    first_phi: Array
    #: The point that each pixel is; or a matrix (pixel, point), which for spin 2 acts on Q + iU.
    reading: Array | sparse.csr_array

    @property
    def ncomp(self) -> int:
        """This is the number of components, and of maps."""
        return 2 if self.spin else 1

    def synthesise(self, alm: Array, threads: int = 1) -> Array:
        """Return the values Y^T alm of one sky. For spin 2, `alm` may hold the E modes alone."""
        from ducc0.sht import synthesis

        points = synthesis(**self._arguments(alm, threads))
        if isinstance(self.reading, np.ndarray):
            return np.asarray(points.take(self.reading, axis=1).ravel())
        if not self.spin:
            return np.asarray(self.reading @ points[0])
        stokes = self.reading @ (points[0] + 1j * points[1])
        return np.concatenate([stokes.real, stokes.imag])

    def analyse(self, x: Array, out: Array, threads: int = 1) -> None:
        """Write Y x into `out`, for one vector of values. Entries with m above ell are left as they are."""
        from ducc0.sht import adjoint_synthesis

        maps = x.reshape(self.ncomp, -1)
        if isinstance(self.reading, np.ndarray):
            points = np.zeros((self.ncomp, self.counts.sum()))
            for target, values in zip(points, maps, strict=True):
                target[self.reading] = values
        elif not self.spin:
            points = (self.reading.T @ maps[0])[None]
        else:
            conjugate = self.reading.T @ (maps[0] - 1j * maps[1])
            points = np.stack([conjugate.real, -conjugate.imag])
        adjoint_synthesis(map=points, **self._arguments(out, threads))

    def _arguments(self, alm: Array, threads: int) -> dict[str, Any]:
        counts, lmax = self.counts.astype(np.uint64), alm.shape[1] - 1
        return {
            "alm": alm.reshape(len(alm), -1),
            "mode": "STANDARD" if len(alm) == self.ncomp else "GRAD_ONLY",
            "theta": self.theta,
            "nphi": counts,
            "phi0": self.first_phi,
            "ringstart": np.cumsum(counts) - counts,
            "spin": self.spin,
            "lmax": lmax,
            "mstart": np.arange(lmax + 1, dtype=np.uint64),
            "lstride": lmax + 2,
            "nthreads": threads,
            # The rings under averaged pixels are many, and have no mirror images to share the work.
            "theta_interpol": not isinstance(self.reading, np.ndarray),
        }


def zero_coefficients(ncomp: int, lmax: int) -> Array:
    """Return the coefficients of an empty sky. They go to ell 2 at least, as spin 2 needs."""
    lmax = max(lmax, 2)
    return np.zeros((ncomp, lmax + 1, lmax + 2), complex)


def real_factors(alm: Array) -> Array:
    """Return what takes `alm.view(float)`, whose last axis is mu, to the coefficients of real harmonics."""
    factors = np.tile([np.sqrt(2), -np.sqrt(2)], alm.shape[-1])
    factors[:2] = 1
    return factors


def random_signs(rng: np.random.Generator, ncomp: int, lmax: int) -> Array:
    """Return the coefficients of a sky that has plus or minus one in every real harmonic."""
    alm = zero_coefficients(ncomp, lmax)
    real = alm.view(float)
    np.divide(2 * rng.integers(2, size=real.shape, dtype=np.int8) - 1, real_factors(alm), out=real)
    return alm


def pixel_grid(nside: int, pixels: Array, spin: int) -> RingGrid:
    """Return the grid of the HEALPix rings that hold some sorted RING `pixels`."""
    theta, counts, first_phi, ring, place = rings_holding(nside, pixels)
    return RingGrid(spin, theta, counts, first_phi, (np.cumsum(counts) - counts)[ring] + place)


def rings_holding(nside: int, pixels: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Return the `RingGrid` geometry of the rings that hold some pixels, and each one's ring and place."""
    from ducc0.healpix import Healpix_Base

    every = Healpix_Base(nside, "RING").sht_info()
    starts = every["ringstart"].astype(int)
    own = np.searchsorted(starts, pixels, side="right") - 1
    used, ring = np.unique(own, return_inverse=True)
    counts = every["nphi"][used].astype(int)
    return every["theta"][used], counts, every["phi0"][used], ring, pixels - starts[own]
