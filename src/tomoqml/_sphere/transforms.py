"""Whole-sky harmonic transforms at any resolution, by ducc0. It is imported on use."""

import numpy as np

from .._core.types import Array


def synthesis(alm: Array, nside: int, spin: int, lmax: int, threads: int) -> Array:
    """Return RING maps (set, map, pixel) of complex coefficients (set, component, mode) in healpy's order."""
    import ducc0

    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return np.asarray(ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=threads, **rings))


def synthesis_at(alm: Array, theta: Array, phi: Array, spin: int, lmax: int, threads: int) -> Array:
    """Do the same at any colatitudes and longitudes, from 0 to 2 pi."""
    import ducc0

    keywords = {"loc": np.c_[theta, phi], "epsilon": 1e-10, "nthreads": threads}
    return np.array(
        [ducc0.sht.synthesis_general(alm=each, lmax=lmax, spin=spin, **keywords) for each in alm]
    )


def pseudo_spectra(maps: Array, nside: int, spin: int, lmax: int, threads: int) -> Array:
    """Return the power (component, ell) of the plain sums over pixels of Y times maps (set, map, pixel)."""
    import ducc0

    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    m, ell = np.triu_indices(lmax + 1)
    squares = np.zeros((maps.shape[1], ell.size))
    for one in maps:
        alm = ducc0.sht.adjoint_synthesis(map=one, lmax=lmax, spin=spin, nthreads=threads, **rings)
        squares += np.abs(alm) ** 2 * np.where(m, 2, 1) / (2 * ell + 1)
    return np.array([np.bincount(ell, each) for each in squares]) / len(maps)
