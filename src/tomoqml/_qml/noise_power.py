"""Any noise as an equivalent N_ell, for a likelihood that needs the total power of spectra that were not estimated.

Some random harmonics of one multipole are weighted towards the quiet pixels. Their variance under the noise,
over that under a sky with C_ell = 1, is the N_ell that would be as large.
"""

from itertools import zip_longest

import numpy as np

from .._core.types import Array
from .covariance import Covariance
from .sky import Sky, linked_sets

# N_ell is found at so many multipoles, with so many harmonics at each, and is interpolated between them.
_MULTIPOLES, _DRAWS = 8, 4


def noise_power(sky: Sky, noise: Covariance, ell: range) -> Array:
    """Return N_ell with axes (component, component, ell), without the beams. It is zero below the range."""
    nodes = np.unique(np.geomspace(max(ell.start, 2), max(ell[-1], 2), _MULTIPOLES).round()).astype(
        int
    )
    hats = [np.interp(np.arange(ell.stop), nodes, row) for row in np.eye(len(nodes))]
    out, rest = noise.spectra(sky)[..., : ell.stop].copy(), noise.without_spectra()
    for slot in range(max(response.ncomp for response in sky.responses)):
        components = [each.start + slot for each in sky.components if each.start + slot < each.stop]
        ratios = [_ratios(sky, rest, components, node) for node in nodes]
        out[np.ix_(components, components)] += np.stack(ratios, axis=-1) @ hats
    out[..., : ell.start] = 0
    beams = sky.through_beams(np.ones(out.shape))
    return np.asarray(out / np.where(beams > 0, beams, np.inf))


def _ratios(sky: Sky, noise: Covariance, components: list[int], ell: int) -> Array:
    """Return the matrix of N_ell among some components, which belong to different fields."""
    alm = np.zeros((sky.ncomp, ell + 1, 2 * ell + 2, _DRAWS))
    alm[components, ell] = np.random.default_rng(ell).standard_normal(alm.shape[2:])
    x, variance = sky.bare.synthesise(alm), noise.pixel_noise(sky).diagonal()
    for values in sky.values:
        if (typical := np.median(variance[values])) > 0:
            x[values] /= np.maximum(variance[values, None] / typical, 1)
    # One product serves a field from each of the sets that the noise links.
    of_noise, links = np.zeros((sky.nfield, sky.nfield)), noise.links(sky)
    for turn in zip_longest(*linked_sets(links)):
        chosen = [field for field in turn if field is not None]
        product = noise.times(sky, x * np.isin(sky.field_of_value, chosen)[:, None])
        of_noise[chosen] = links[chosen] * np.bincount(sky.field_of_value, np.vecdot(x, product))
    of_sky = np.sum(sky.bare.analyse(x, min(2 * ell + 16, sky.last_harmonic)) ** 2, axis=(1, 2, 3))
    fields = sky.field_of_component[components]
    rms = np.sqrt(np.bincount(sky.field_of_component, of_sky)[fields])
    return np.asarray(of_noise[np.ix_(fields, fields)] / np.outer(rms, rms))
