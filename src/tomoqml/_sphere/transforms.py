"""Whole-sky harmonic transforms at any resolution, by ducc0. It is imported on use."""

import numpy as np

from .._core.types import Array


def synthesis(alm: Array, nside: int, spin: int, lmax: int, threads: int) -> Array:
    """Return RING maps (set, map, pixel) of complex coefficients (set, component, mode) in healpy's order."""
    import ducc0

    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return np.asarray(ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=threads, **rings))
