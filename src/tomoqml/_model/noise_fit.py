"""A smooth model of the noise in some realisations, of which there may be only one.

The model is a variance within pixels, which changes slowly over the sky, plus an isotropic spectrum N_ell that is
linear in ln ell between some nodes. Priors penalise the curvature of ln N_ell, so one map gives nearly a power
law, as for 1/f noise, and many give any smooth shape.

The spectrum is fitted to the realisations' pseudo-C_ell in bands. What each node adds to those is found by
simulation, so the mask does not flatten a steep spectrum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._core.types import Array
from .._geometry import healpix
from .._geometry.matching import prime_factors
from .._geometry.ring_grid import pseudo_spectra, synthesis
from .._geometry.window import pixel_window
from .._runtime.threads import thread_count
from .footprint import Footprint
from .noise import Noise, PixelNoise, SpectrumNoise, scaled_noise
from .pooling import local_ratio

# Each node is at about this times the ell of the one before, and at most this share of nside above it.
_NODE_RATIO, _LARGEST_STEP = 1.4, 0.25
# The spectrum counts if it lowers -2 ln L by this much. To miss one does more harm than a false alarm.
_SIGNIFICANT = 3.0
# Powers are not flat if white noise would scatter so much with less than this chance.
_FLAT = 0.02
# The priors' widths: of the slope d ln N / d ln ell, of its change at a node, and of ln(N_E / N_B).
_SLOPE, _BEND, _E_OVER_B = 3.0, 0.3, 1.0
# Flat power is put within the pixels: a prior of this width ties the log of their level to the last band's.
_LOCAL = 0.2
# Each node is simulated until it has so many modes on the mask, but within these numbers of maps.
_MODES, _DRAWS = 2000, (4, 48)
# The level within pixels is at least this share of the least power in any band, so that the model can be inverted.
_LEAST_LOCAL = 0.01
# Each variance is the mean of at least so many squares, and so good to 9%.
_POOL = 256
# No pixel gets under this share of the variance that its stated shape gives it.
_FLOOR = 0.01


class Colour(NamedTuple):
    """Coloured noise: the factor `local` on some variances of the pixels, plus a spectrum."""

    local: float
    #: Axes (component, ell), to 3 nside - 1.
    n_ell: Array


def model_of_others(footprint: Footprint, values: Array, white: Array) -> Noise:
    """Fit realisations (realisation, value) that are set aside. `white` is the variance of white noise."""
    squares = _without_dipole(footprint, values, white) ** 2 / white
    variance = np.tile(_pooled(footprint, squares), footprint.ncomp) * white
    colour = _fitted_colour(footprint, values, variance)
    return _with_colour(footprint, _pixel_noise(footprint, variance), colour)


def model_of_same(footprint: Footprint, values: Array, shape: Noise, variance: Array) -> Noise:
    """Fit realisations that also give the noise bias, starting from a noise `shape` with this `variance`.

    A weight that followed a pixel's own square would bias that power. So other pixels predict its variance.
    """
    pattern = _pattern_in_parents(footprint, values, variance)
    level = np.mean(values**2 / (pattern * variance))
    colour = _fitted_colour(footprint, values, level * pattern * variance)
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


def _pattern_in_parents(footprint: Footprint, values: Array, variance: Array) -> Array:
    """Return each value's relative variance, from the scatter within its parent pixel.

    Noise on large scales adds little to that scatter.
    """
    nside, observed = footprint.nside, np.flatnonzero(footprint.mask)
    coarse = nside // prime_factors(nside)[0] if nside > 1 else 1
    families, owners = np.unique(healpix.parents(nside, coarse, observed), return_inverse=True)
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
        parents = healpix.parents(nside, coarse, observed)
        count = len(own) * np.bincount(parents)[parents]
        total = np.bincount(parents, own.sum(axis=0))[parents]
        means = np.where((count >= _POOL) & (total > 0), total / count, means)
    return means


def _pixel_noise(footprint: Footprint, variance: Array) -> Noise:
    """Return the noise whose values are independent, and have some variances."""
    maps = footprint.maps_of(variance[None])[0]
    return PixelNoise(np.vstack([maps, 0 * maps[0]]) if footprint.spin else maps)


def _with_colour(footprint: Footprint, local: Noise, colour: Colour | None) -> Noise:
    """Return noise within pixels, rescaled and with a spectrum added if one was fitted."""
    if colour is None:
        return local
    nside, n_ell = footprint.nside, colour.n_ell
    if footprint.means is not None:  # a spectrum describes the fine map
        n_ell = n_ell / pixel_window(nside, 3 * nside - 1) ** 2
    spectrum = SpectrumNoise(np.pad(n_ell, ((0, 0), (0, 5 * nside + 1))).squeeze())
    return scaled_noise(local, colour.local) + spectrum


def _fitted_colour(footprint: Footprint, values: Array, variance: Array) -> Colour | None:
    """Fit a spectrum to realisations (realisation, value), or return None if they look white.

    `variance` is about that of each value.
    """
    nside, count, ncomp = footprint.nside, footprint.mask.sum(), footprint.ncomp
    nodes = _nodes(nside)
    if nodes.size < 3 or count < 2 * nodes.size + 4:
        return None
    ell = np.arange(3 * nside)
    hats = np.array([np.interp(np.log(ell.clip(2)), np.log(nodes), x) for x in np.eye(nodes.size)])
    bands = hats * (2 * ell + 1) * (ell >= 2)
    modes = bands.sum(axis=1) * count / footprint.mask.size

    def powers(values: Array) -> Array:
        """Return the power in each component's bands, then the mean square; all are one for white noise."""
        maps = footprint.maps_of(_without_dipole(footprint, values, variance) / np.sqrt(variance))
        maps = maps.reshape(len(values), ncomp, -1)
        spectra = pseudo_spectra(maps, nside, footprint.spin, ell[-1], thread_count())
        in_bands = spectra @ bands.T / bands.sum(axis=1) * 4 * np.pi / count
        return np.append(in_bands, np.sum(maps**2) / values.size)

    found, draws = powers(values), np.clip(_MODES // modes, *_DRAWS).astype(int)
    if not found.all() or _looks_white(found[:-1].reshape(ncomp, -1), len(values) * modes):
        return None
    unit = healpix.pixel_area(nside) / np.mean(1 / variance)
    response = _response(footprint, variance, unit * hats, draws, powers)
    # The simulations have a sampling error too.
    freedom = np.tile(modes / (1 / len(values) + 1 / draws), ncomp)
    freedom = np.append(freedom, freedom.sum())
    if (levels := _fit(found, freedom, response, nodes)) is None:
        return None
    return Colour(float(levels[0]), unit * levels[1:].reshape(ncomp, -1) @ hats)


def _nodes(nside: int) -> Array:
    """Return the multipoles of the nodes, from 2 to 3 nside - 1."""
    nodes = [3 * nside - 1]
    while nodes[-1] > 2:
        step = min(nodes[-1] * (1 - 1 / _NODE_RATIO), _LARGEST_STEP * nside)
        nodes.append(max(nodes[-1] - max(round(step), 1), 2))
    return np.array(nodes[::-1])


def _looks_white(found: Array, freedom: Array) -> bool:
    """Return whether powers (component, band) are flat, with no excess below any ell. That spares the fit."""
    ratios = found / np.average(found.mean(axis=0), weights=freedom)
    misfit = np.sum(freedom * (ratios - 1 - np.log(ratios)))
    counts = len(found) * np.cumsum(freedom)
    below = np.maximum(np.cumsum(freedom * ratios.sum(axis=0)) / counts, 1)
    is_red = np.any(counts * (below - 1 - np.log(below)) > _SIGNIFICANT)
    return not is_red and scipy.special.chdtrc(found.size - 1, misfit) > _FLAT


def _without_dipole(footprint: Footprint, values: Array, variance: Array) -> Array:
    """Take the offset and the dipole from realisations of a scalar. They may be large, and are usually deprojected."""
    if footprint.spin:
        return values
    observed, sigma = np.flatnonzero(footprint.mask), np.sqrt(variance)
    low = np.array([np.ones(observed.size), *healpix.directions(footprint.nside, observed)])
    return np.asarray(values - np.linalg.lstsq((low / sigma).T, (values / sigma).T)[0].T @ low)


def _response(
    footprint: Footprint,
    variance: Array,
    spectra: Array,
    draws: Array,
    powers: Callable[[Array], Array],
) -> Array:
    """Return the mean `powers` of noise with the `variance`, then with each of the `spectra` in each component."""
    rng = np.random.default_rng(0)
    columns = [powers(np.sqrt(variance) * rng.standard_normal((2 * draws.max(), variance.size)))]
    for component in range(footprint.ncomp):
        for spectrum, count in zip(spectra, draws, strict=True):
            top, values = np.flatnonzero(spectrum)[-1], []
            m, ell = np.triu_indices(top + 1)
            for _ in range(count):
                real, imaginary = rng.standard_normal((2, ell.size))
                alm = np.zeros((1, footprint.ncomp, ell.size), complex)
                alm[0, component] = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real)
                alm *= np.sqrt(spectrum[ell])
                maps = synthesis(alm, footprint.nside, footprint.spin, top, thread_count())
                values.append(maps[0][:, footprint.mask].ravel())
            columns.append(powers(np.array(values)))
    return np.transpose(columns)


def _fit(found: Array, freedom: Array, response: Array, nodes: Array) -> Array | None:
    """Return the most probable amplitudes of the columns of `response`, or None if the first will do."""
    ncomp, x = found.size // nodes.size, np.log(nodes)
    slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, None]
    rows = np.vstack([slopes.mean(axis=0) / _SLOPE, np.diff(slopes, axis=0) / _BEND])
    priors = np.kron(np.eye(ncomp), rows)
    if ncomp == 2:
        priors = np.vstack([priors, np.kron([1, -1], np.eye(x.size)[[0, -1]]) / _E_OVER_B])

    priors, ratios = scipy.linalg.block_diag(1 / _LOCAL, priors), found / response[:, 0]
    centre = np.r_[np.log(ratios[:-1].reshape(ncomp, -1)[:, -1].min()), np.zeros(ncomp * x.size)]

    def misfit(model: Array) -> float:
        return float(freedom @ (found / model - 1 - np.log(found / model)))

    def cost(logs: Array) -> tuple[float, Array]:
        """The priors are Student's t, so that they yield to a feature which the maps show clearly."""
        model, pulls = response @ np.exp(logs), priors @ (logs - centre)
        gradient = np.exp(logs) * ((freedom * (model - found) / model**2) @ response)
        gradient += (10 * pulls / (4 + pulls**2)) @ priors
        return misfit(model) + 5 * np.log1p(pulls**2 / 4).sum(), gradient

    white = np.average(ratios, weights=freedom)
    if (of_white := misfit(white * response[:, 0])) < _SIGNIFICANT:
        return None
    least, most = np.log(ratios.min()), np.log(ratios.max())
    bounds = [(least + np.log(_LEAST_LOCAL), most)] + [(least - 30, most + 15)] * (ncomp * x.size)
    red = np.tile(np.log(ratios[:2].mean()) - 2 * (x - x[0]), ncomp)
    # The first start is a power law over white noise, and the second follows the bands.
    starts = np.r_[np.log(white), red], np.log(np.r_[0.1 * ratios.min(), ratios[:-1]])
    best = min(
        (scipy.optimize.minimize(cost, each, jac=True, bounds=bounds) for each in starts),
        key=lambda each: each.fun,
    )
    return np.exp(best.x) if of_white - best.fun > _SIGNIFICANT else None
