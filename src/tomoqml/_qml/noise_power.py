"""Any noise as a rough N_ell, for a likelihood that needs the total power of spectra that were not estimated.

Some random harmonics of one multipole are weighted towards the quiet pixels. Their variance under the noise,
over that under a sky with C_ell = 1, is the N_ell that would be as large.
"""

from dataclasses import replace

import numpy as np

from .._core.types import Array
from .covariance import Covariance
from .sky import Sky

# N_ell is found at so many multipoles, with so many harmonics at each, and is interpolated between them.
_MULTIPOLES, _DRAWS = 8, 4


def noise_power(sky: Sky, noise: Covariance, ell: range) -> Array:
    """Return N_ell with axes (component, ell from 0), without the beams. It is zero below the range."""
    noise = noise.within(sky, [[field] for field in range(sky.nfield)])
    nodes = np.unique(np.geomspace(max(ell.start, 2), max(ell[-1], 2), _MULTIPOLES).round()).astype(
        int
    )
    out = np.einsum("aal->al", noise.cl)[:, : ell.stop].copy()
    for slot in range(max(response.ncomp for response in sky.responses)):
        components = [each.start + slot for each in sky.components if each.start + slot < each.stop]
        ratios = [_ratios(sky, replace(noise, cl=0 * noise.cl), components, node) for node in nodes]
        for component, ratio in zip(components, np.transpose(ratios), strict=True):
            out[component] += np.interp(np.arange(ell.stop), nodes, ratio)
    out[:, : ell.start] = 0
    beams = sky.through_beams(np.ones((sky.ncomp, sky.ncomp, ell.stop))).diagonal().T
    return np.asarray(out / np.where(beams > 0, beams, np.inf))


def _ratios(sky: Sky, noise: Covariance, components: list[int], ell: int) -> Array:
    """Return N_ell of some components, which belong to different fields."""
    alm = np.zeros((sky.ncomp, ell + 1, 2 * ell + 2, _DRAWS))
    alm[components, ell] = np.random.default_rng(ell).standard_normal(alm.shape[2:])
    x, variance = sky.bare.synthesise(alm), noise.local.diagonal()
    for values in sky.values:
        if (typical := np.median(variance[values])) > 0:
            x[values] /= np.maximum(variance[values, None] / typical, 1)
    of_noise = np.bincount(sky.field_of_value, np.sum(x * noise.times(sky, x), axis=1))
    of_sky = np.sum(sky.bare.analyse(x, min(2 * ell + 16, sky.last_harmonic)) ** 2, axis=(1, 2, 3))
    fields = sky.field_of_component
    return np.asarray(
        of_noise[fields[components]] / np.bincount(fields, of_sky)[fields[components]]
    )
