"""A smooth model of the noise in some realisations: a variance that changes slowly, and a spectrum."""

import numpy as np

from .._core.types import Array
from .._sphere import pixels
from .._sphere.matching import prime_factors
from .._sphere.window import pixel_window
from .footprint import Footprint
from .noise import Noise, PixelNoise, SpectrumNoise, scaled_noise
from .noise_colour import Colour, colour_of, without_dipole
from .pooling import local_ratio

# Each variance is the mean of at least so many squares, and so good to 9%.
_POOL = 256
# No pixel gets under this share of the variance that its stated shape gives it.
_FLOOR = 0.01


def model_of_others(footprint: Footprint, values: Array, white: Array) -> Noise:
    """Fit realisations (realisation, value) that serve nothing else. `white` noise has those variances."""
    squares = without_dipole(footprint, values, white) ** 2 / white
    variance = np.tile(_pooled(footprint, squares), footprint.ncomp) * white
    colour = colour_of(footprint, values, variance)
    return _with_colour(footprint, _pixel_noise(footprint, variance), colour)


def model_of_same(footprint: Footprint, values: Array, shape: Noise, variance: Array) -> Noise:
    """Fit realisations whose power is also subtracted, starting from a `shape` that has some `variance`.

    A weight that followed a pixel's own square would bias that power. So other pixels predict its variance.
    """
    pattern = _of_families(footprint, values, variance)
    level = np.mean(values**2 / (pattern * variance))
    colour = colour_of(footprint, values, level * pattern * variance)
    if colour is None:
        observed = np.flatnonzero(footprint.mask)
        squares = np.reshape(values**2 / variance, (-1, observed.size))
        pattern = _pattern(
            squares.sum(axis=0), np.full(observed.size, len(squares)), footprint.nside, observed
        )
        pattern = np.tile(pattern, footprint.ncomp)
        level = np.mean(values**2 / (pattern * variance))
    if np.ptp(pattern):
        shape = _pixel_noise(footprint, pattern * variance)
    return _with_colour(footprint, scaled_noise(shape, float(level)), colour)


def _pattern(sums: Array, freedom: Array, nside: int, places: Array) -> Array:
    """Return the variance of some pixels over its mean, given their sums of squares."""
    ratio = local_ratio(sums, freedom, nside, places, 2)
    return np.maximum(ratio / ratio.mean(), _FLOOR) if ratio.any() else np.ones(ratio.size)


def _of_families(footprint: Footprint, values: Array, variance: Array) -> Array:
    """Return the pattern in each value, from the scatter within parent pixels, to which red noise adds little."""
    nside, observed = footprint.nside, np.flatnonzero(footprint.mask)
    coarse = nside // prime_factors(nside)[0] if nside > 1 else 1
    families, owners = np.unique(pixels.parents(nside, coarse, observed), return_inverse=True)
    # Q and U have their own means.
    groups = np.concatenate([owners + k * families.size for k in range(footprint.ncomp)])
    totals, squares = np.bincount(groups, 1 / variance), np.zeros(variance.size)
    for each in values:
        squares += (each - (np.bincount(groups, each / variance) / totals)[groups]) ** 2 / variance
    owners, freedom = (
        groups % families.size,
        footprint.ncomp * len(values) * (np.bincount(owners) - 1.0),
    )
    return np.asarray(_pattern(np.bincount(owners, squares), freedom, coarse, families)[owners])


def _pooled(footprint: Footprint, squares: Array) -> Array:
    """Average `squares` (realisation, value) over the smallest HEALPix pixel that holds enough of them."""
    nside, observed = footprint.nside, np.flatnonzero(footprint.mask)
    own = squares.reshape(-1, observed.size)
    means = np.full(observed.size, own.mean())
    for coarse in (each for each in range(1, nside + 1) if nside % each == 0):
        parents = pixels.parents(nside, coarse, observed)
        count = len(own) * np.bincount(parents)[parents]
        total = np.bincount(parents, own.sum(axis=0))[parents]
        means = np.where((count >= _POOL) & (total > 0), total / count, means)
    return means


def _pixel_noise(footprint: Footprint, variance: Array) -> Noise:
    """Return the noise whose values are independent, and have some variances."""
    maps = footprint.maps_of(variance[None])[0]
    return PixelNoise(np.vstack([maps, 0 * maps[0]]) if footprint.spin else maps)


def _with_colour(footprint: Footprint, local: Noise, colour: Colour | None) -> Noise:
    if colour is None:
        return local
    nside, n_ell = footprint.nside, colour.n_ell
    if footprint.means is not None:  # a spectrum describes the fine map
        n_ell = n_ell / pixel_window(nside, 3 * nside - 1) ** 2
    spectrum = SpectrumNoise(np.pad(n_ell, ((0, 0), (0, 5 * nside + 1))).squeeze())
    return scaled_noise(local, colour.local) + spectrum
