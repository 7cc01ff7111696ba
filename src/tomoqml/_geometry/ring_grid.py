"""Harmonic transforms with no tables, by ducc0: of a field's values, and of whole HEALPix maps.

The tables of `Rings` grow as nside^3. These transforms hold nothing larger than a map.

A field's coefficients are complex, with axes (component, ell, m) and one spare m. ducc0 strides along ell,
and is slow if that stride is a multiple of a large power of two. A real harmonic's cosine and sine are
the real and imaginary parts of a coefficient, times the `real_factors`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .._core.types import Array


class RingLayout(NamedTuple):
    """Says where some pixels lie on rings of evenly spaced points. The pixels of a ring are consecutive."""

    #: For each ring: its colatitude, its number of points, and the longitude of the first.
    theta: Array
    counts: Array
    first_phi: Array
    #: For each pixel: its ring, and its place among the points of that ring.
    ring: Array
    place: Array

    @property
    def longitudes(self) -> Array:
        """These are the longitudes of the pixels."""
        return np.asarray(
            self.first_phi[self.ring] + 2 * np.pi * self.place / self.counts[self.ring]
        )


class Transform(Protocol):
    """Applies Y and its transpose, with no beam, to one sky or one map at a time."""

    @property
    def spin(self) -> int:
        """This is 0 or 2."""

    def synthesise(self, alm: Array, threads: int = 1) -> Array:
        """Return the values Y^T alm of one sky. For spin 2, `alm` may hold the E modes alone."""

    def analyse(self, x: Array, out: Array, threads: int = 1) -> None:
        """Write Y x into `out`, for one vector of values. Entries with m above ell are left as they are."""


@dataclass(frozen=True)
class RingGrid:
    """This `Transform` holds rings of evenly spaced points, and how the values are read from them."""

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
        from ducc0.sht import synthesis

        points = synthesis(**self._arguments(alm, threads))
        if isinstance(self.reading, np.ndarray):
            return np.asarray(points.take(self.reading, axis=1).ravel())
        if not self.spin:
            return np.asarray(self.reading @ points[0])
        stokes = self.reading @ (points[0] + 1j * points[1])
        return np.concatenate([stokes.real, stokes.imag])

    def analyse(self, x: Array, out: Array, threads: int = 1) -> None:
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


def pixel_grid(rings: RingLayout, spin: int) -> RingGrid:
    """Return the grid whose values are those of some pixels, given the rings that hold them."""
    starts = np.cumsum(rings.counts) - rings.counts
    reading = starts[rings.ring] + rings.place
    return RingGrid(spin, rings.theta, rings.counts, rings.first_phi, reading)


def synthesis(alm: Array, nside: int, spin: int, lmax: int, threads: int) -> Array:
    """Return RING maps (set, map, pixel) of complex coefficients (set, component, mode) in healpy's order."""
    import ducc0

    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return np.asarray(ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=threads, **rings))


def synthesis_at(alm: Array, theta: Array, phi: Array, spin: int, lmax: int, threads: int) -> Array:
    """Return values (set, map, point) of such coefficients at any colatitudes, and longitudes in 0 to 2 pi."""
    import ducc0

    keywords = {"loc": np.c_[theta, phi], "epsilon": 1e-10, "nthreads": threads}
    return np.array(
        [ducc0.sht.synthesis_general(alm=each, lmax=lmax, spin=spin, **keywords) for each in alm]
    )


def pseudo_spectra(maps: Array, nside: int, spin: int, lmax: int, threads: int) -> Array:
    """Return the pseudo-C_ell (component, ell) of `maps` (set, map, pixel), averaged over the sets.

    The coefficients are plain sums over pixels, with no factor of the pixel area.
    """
    import ducc0

    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    m, ell = np.triu_indices(lmax + 1)
    squares = np.zeros((maps.shape[1], ell.size))
    for one in maps:
        alm = ducc0.sht.adjoint_synthesis(map=one, lmax=lmax, spin=spin, nthreads=threads, **rings)
        squares += np.abs(alm) ** 2 * np.where(m, 2, 1) / (2 * ell + 1)
    return np.array([np.bincount(ell, each) for each in squares]) / len(maps)
