"""Maps made by healpy, which shares no code with the estimator or its simulator."""

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

import tomoqml as tq
from tomoqml._model.noise import noise_as_arrays


def draw_alm(components, spectra, lmax, rng):
    """Correlated a_lm in healpy's layout, with axes (component, coefficient)."""
    cl = np.zeros((lmax + 1, len(components), len(components)))
    for (a, b), values in spectra.items():
        i, j = components.index(a), components.index(b)
        cl[:, i, j] = cl[:, j, i] = values[: lmax + 1]
    values, vectors = np.linalg.eigh(cl)
    ell, m = hp.Alm.getlm(lmax)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2))[ell]
    while True:
        real, imaginary = rng.standard_normal((2, ell.size, len(components)))
        unit = np.where(m[:, None] > 0, (real + 1j * imaginary) / np.sqrt(2), real)
        yield np.ascontiguousarray(np.einsum("kab,kb->ak", root, unit))


# healpy's threads spin between small transforms, which is very slow beside other processes.
@threadpool_limits.wrap(limits=1, user_api="openmp")
def healpy_maps(fields, spectra, count, seed):
    """Skies to the end of the spectra, through the beams, with white or per-pixel noise."""
    rng, lmax = np.random.default_rng(seed), min(map(len, spectra.values())) - 1
    components = [name for field in fields for name in field.components]
    maps = {f.name: np.empty((count, len(f.components), f.mask.size)) for f in fields}
    for i, alm in zip(range(count), draw_alm(components, spectra, lmax, rng), strict=False):
        for field in fields:
            own = [alm[components.index(name)] for name in field.components]
            if field.beam is not None:
                own = [hp.almxfl(each, field.beam) for each in own]
            spin_map = (
                hp.alm2map_spin if field.spin else lambda a, n, _, top: hp.alm2map(a[0], n, top)
            )
            maps[field.name][i] = spin_map(own, field.nside, 2, lmax)
    for field in (field for field in fields if field.noise is not None):
        area = hp.nside2pixarea(field.nside) if isinstance(field.noise, tq.WhiteNoise) else 1
        maps[field.name] += np.sqrt(
            noise_as_arrays(field.noise)[0][1] / area
        ) * rng.standard_normal(maps[field.name].shape)
    return {
        field.name: maps[field.name] if field.spin else maps[field.name][:, 0] for field in fields
    }
