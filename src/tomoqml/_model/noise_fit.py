"""A smooth model of the noise in some realisations: a variance that changes slowly, and a spectrum."""

from itertools import pairwise

import numpy as np

from .._core.types import Array
from .._runtime.threads import thread_count
from .._sphere import pixels
from .._sphere.transforms import pseudo_spectra
from .._sphere.window import pixel_window
from .footprint import Footprint
from .noise import Noise, PixelNoise, SpectrumNoise

# Each variance is the mean of at least so many squares, and so good to 9%.
_POOL = 256
# The spectrum is measured in bands whose edges have this ratio, and counts if one is so many sigmas from white.
_BAND_RATIO, _SIGNIFICANT = 1.4, 4.5
# At least this share of the variance is left to the pixels, so that the model can be inverted.
_LEAST_LOCAL = 0.01


def pooled(footprint: Footprint, squares: Array, least: int) -> tuple[Array, Array]:
    """Average `squares` (realisation, value) over the smallest HEALPix pixel that holds `least` of them.

    Returns:
        For each observed pixel, that mean and the number of squares in it.
    """
    nside, observed = footprint.nside, np.flatnonzero(footprint.mask)
    own = squares.reshape(-1, observed.size)
    means, counts = np.full(observed.size, own.mean()), np.full(observed.size, own.size)
    for coarse in (each for each in range(1, nside + 1) if nside % each == 0):
        parents = pixels.parents(nside, coarse, observed)
        count = len(own) * np.bincount(parents)[parents]
        total = np.bincount(parents, own.sum(axis=0))[parents]
        is_enough = (count >= least) & (total > 0)
        means, counts = (
            np.where(is_enough, total / count, means),
            np.where(is_enough, count, counts),
        )
    return means, counts


def smooth_model(footprint: Footprint, values: Array, white: Array) -> Noise:
    """Fit realisations (realisation, value), given the variance that `white` noise has in each value."""
    nside, mask = footprint.nside, footprint.mask
    if not footprint.spin:  # offsets and dipoles may be large, and are usually deprojected
        low = np.column_stack(
            [np.ones(mask.sum()), *pixels.directions(nside, np.flatnonzero(mask))]
        )
        values = values - np.linalg.lstsq(low, values.T)[0].T @ low.T
    variance = pooled(footprint, values**2 / white, _POOL)[0] * white[: mask.sum()]
    whole = np.zeros(mask.size)
    whole[mask] = variance
    colour = _colour(footprint, values / np.sqrt(np.tile(variance, footprint.ncomp)))
    if colour is None:
        return PixelNoise(whole)
    local = float(np.clip(colour.min(), _LEAST_LOCAL, 1))
    extra, modes = np.maximum(colour - local, 0), 2 * np.arange(3 * nside) + 1
    # The mask spreads power to where there is little, so the two parts add up to more than the variance.
    total = local + (extra[:, 2:] @ modes[2:]).mean() / mask.size
    local, n_ell = local / total, extra / total * np.median(variance) * pixels.pixel_area(nside)
    if footprint.means is not None:  # a spectrum describes the fine map
        n_ell /= pixel_window(nside, 3 * nside - 1) ** 2
    return PixelNoise(local * whole) + SpectrumNoise(
        np.pad(n_ell, ((0, 0), (0, 5 * nside + 1))).squeeze()
    )


def _colour(footprint: Footprint, values: Array) -> Array | None:
    """Return the smoothed power (component, ell) of values of unit variance over a white one's, if it differs."""
    nside, count = footprint.nside, footprint.mask.sum()
    maps = footprint.maps_of(values).reshape(len(values), footprint.ncomp, -1)
    power = pseudo_spectra(maps, nside, footprint.spin, 3 * nside - 1, thread_count())
    steps = max(2, round(np.log(1.5 * nside) / np.log(_BAND_RATIO)) + 1)
    edges = np.unique(np.geomspace(2, 3 * nside, steps).round().astype(int))
    ratios = (
        np.array([power[:, lo:hi].mean(axis=1) for lo, hi in pairwise(edges)]).T * 4 * np.pi / count
    )
    modes = len(values) * np.diff(edges**2) * count / footprint.mask.size
    if np.all(np.abs(ratios - 1) * np.sqrt(modes / 2) < _SIGNIFICANT):
        return None
    x, centres = np.log(np.arange(3 * nside) + 0.5), np.log(edges[:-1] * edges[1:]) / 2
    return np.exp([np.interp(x, centres, np.log(row + 1e-30)) for row in ratios])
