"""The bias of the estimates from the approximate covariance of averaged fields, measured with random vectors.

If the true covariance is C + D, the mean of q is off by

    b_A = tr(M P_A M D) / 2.

That can be large for a tiny D, wherever the data have little power: in the B modes of a pure E sky, or
in the difference of two similar fields. It depends on the mask in ways that no formula foresees. But D
can be applied to a vector, by transforms of the fine map. So take a random z with the covariance that M
inverts. Then M z has the covariance M, and

    b_A = mean of z^T M P_A M (D M z) / 2.

Our z is drawn with C + D, which adds tr(M P_A M D M D) / 2 to that. This is the mean q of D M z, and it
is counted as a bias too, lest it hide one of the other sign.

One z scatters by about as many sigmas as the error bars are off, as a share. So a few are enough, and a
model that passes has the right errors too.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._geometry.averaging.mean_response import folding, grid_bytes, true_grid
from .._geometry.healpix import pixel_area
from .._geometry.ring_grid import random_signs, zero_coefficients
from .._runtime.threads import thread_count
from .moments import Moments
from .problem import Problem
from .roots import signed_roots
from .sky import Sky, on_values
from .small_scales import SmallScalePower
from .statistics import Operator, Statistics
from .terms import HarmonicTerm

#: The most that the model may move a bandpower, in its sigmas.
MOST_BIAS = 0.05
# An error bar that is off by this share counts as that bias.
_MOST_ERROR = 0.035
# What holds for all bands together, such as the bias of an amplitude, may be this many times as much.
_ALL_BANDS = 2.0
# The most that the model may change the logarithm of the maps' likelihood, as a root mean square.
_MOST_IN_LN_P = 0.3
# So many random vectors are taken first, and so many more unless those show less than this share of the limit.
_FIRST_PROBES, _MORE_PROBES, _CLEAR = 2, 6, 0.25
# Smooth spectra are checked to this many times the scale of the Gaussians. Further up, their power is
# nearly white between pixels, and the model's error is a harmless share of it.
_CHECKED = 24
# In maps up to this nside, whose transforms are quick, rough spectra are checked as far as they are rough.
_QUICK_NSIDE = 512
# The true response of a band can be rougher than that of `folding`: three times, for a checkerboard.
_ROUGHER = 5.0
# D M z is magnified by this, so that it stands out from the tolerance of an iterative solve.
_GAIN = 30.0
# Each probe takes so many vectors.
_VECTORS = 10


class Biases(NamedTuple):
    """These are the largest biases of any bandpower from each approximation, in its sigmas."""

    #: The interpolation between a few latitudes in each ring of large pixels.
    nodes: float
    #: The Gaussians in ell that stand for the highest multipoles.
    gaussians: float


def bandpower_biases(
    problem: Problem, moments: Moments, weigh: Operator, statistics: Callable[[Array], Statistics]
) -> Biases:
    """Measure the biases of a solver's bandpowers, given its ways to apply M and to find q."""
    if _is_exact(problem.sky):
        return Biases(0.0, 0.0)
    unmixing = on_values(problem.sky, np.linalg.inv(problem.mixing))

    def shifts(z: Array, errors: Array) -> Array:
        """Return the terms of first and of second order, with axes (order, approximation, amplitude)."""
        data = z[:, None] + _GAIN * np.c_[errors, -errors, 0 * z]
        more, less, plain = np.split(statistics(unmixing @ data).q, [2, 4])
        return np.array([(more - less) / (4 * _GAIN), ((more + less) / 2 - plain) / _GAIN**2])

    probes = _Probes(problem, weigh)
    found = [_pulls(moments, shifts(*each)) for each in probes.take(_FIRST_PROBES)]
    biases = np.abs(np.mean(found, axis=0)).sum(axis=0).max(axis=1)
    if biases.sum() > _CLEAR * MOST_BIAS:
        found += [_pulls(moments, shifts(*each)) for each in probes.take(_MORE_PROBES)]
        scatter = np.std(found, axis=0, ddof=1)[0] * MOST_BIAS / _MOST_ERROR
        biases = np.maximum(np.abs(np.mean(found, axis=0)).sum(axis=0), scatter).max(axis=1)
    return Biases(*biases.tolist())


def likelihood_biases(problem: Problem, weigh: Operator) -> Biases:
    """Bound the bias of any parameter of the maps' likelihood, in its sigmas, by sqrt(tr(M D M D) / 2).

    That is also the scatter of the error in ln p. Only a parameter that changed C just as D does would
    reach it, and D depends on the pixels far more than any spectrum does.
    """
    if _is_exact(problem.sky):
        return Biases(0.0, 0.0)
    errors = np.hstack([each for _, each in _Probes(problem, weigh).take(_FIRST_PROBES)])
    squares = np.einsum("vc,vc->c", errors, weigh(errors)).reshape(-1, 2).mean(axis=0)
    return Biases(*(np.sqrt(np.abs(squares) / 2) * MOST_BIAS / _MOST_IN_LN_P).tolist())


def check_bytes(problem: Problem) -> int:
    """Count about the most that measuring the biases holds, beside the solver."""
    sky = problem.sky
    if _is_exact(sky):
        return 0
    lmax = _last_checked(problem)
    kept, passing = zip(*(grid_bytes(each, lmax) for each in set(sky.bare.responses)), strict=True)
    harmonics = 16 * (lmax + 2) ** 2 * (sky.ncomp + max(each.ncomp for each in sky.responses))
    return int(sum(kept) + max(passing) + harmonics + 8 * _VECTORS * _MORE_PROBES * sky.size)


def _is_exact(sky: Sky) -> bool:
    """Return whether no field is averaged, or tables hold every multipole at every fine ring."""
    return sky.small_scales is None and all(response.is_exact for response in sky.responses)


def _pulls(moments: Moments, shifts: Array) -> Array:
    """Put shifts of q (order, approximation, amplitude) in sigmas: of q, of any estimates, and of their sums."""
    shifts = shifts.reshape(4, -1)
    variance = (moments.q_covariance or moments.fisher).diagonal()
    pulls = [shifts / np.sqrt(np.where(variance > 0, variance, np.inf))]
    if moments.inverse_fisher is not None:
        variance = moments.covariance.diagonal()
        pulls.append(moments.solve(shifts) / np.sqrt(np.where(variance > 0, variance, np.inf)))
    by_band = [moments.index.bandpowers(each) for each in pulls]
    pulls += [each.sum(axis=2) / np.sqrt(each.shape[2]) / _ALL_BANDS for each in by_band]
    return np.hstack(pulls).reshape(2, 2, -1)


class _Probes:
    """Draws z, and applies the two parts of D to M z."""

    def __init__(self, problem: Problem, weigh: Operator) -> None:
        self._problem, self._weigh, self._rng = problem, weigh, np.random.default_rng(0)
        sky = self._sky = problem.sky
        self._lmax = _last_checked(problem)
        grids = {each: true_grid(each, self._lmax) for each in set(sky.bare.responses)}
        self._grids = [grids[each] for each in sky.bare.responses]
        cl = problem.inverted.spectra(sky)[..., : self._lmax + 1]
        self._roots = signed_roots(cl.transpose(2, 0, 1))[0].transpose(1, 2, 0)

    def take(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield z, and D M z with axes (value, approximation)."""
        sky, remove = self._sky, self._problem.deprojection.remove
        left, right = self._draw(count)
        weighted = remove(self._weigh(remove(right)))
        of_rings, of_gaussians, by_gaussians = self._split(weighted)
        rings = HarmonicTerm(of_rings)
        model = np.stack([rings.times(Sky(sky.responses), weighted), by_gaussians], axis=2)
        for probe, x in enumerate(weighted.T):
            yield (
                left[:, probe],
                self._times_true_covariance([of_rings, of_gaussians], x) - model[:, probe],
            )

    def _draw(self, count: int) -> tuple[Array, Array]:
        """Return z (value, probe) twice, as two arrays whose mean outer product is the covariance.

        So the noise N needs no root: for signs g and its diagonal V, the outer product of V^1/2 g and
        N V^-1/2 g has the mean N.
        """
        sky, noise = self._sky, self._problem.inverted.without_spectra()
        signals = np.transpose(
            [
                self._synthesise(self._roots, random_signs(self._rng, sky.ncomp, self._lmax))
                for _ in range(count)
            ]
        )
        sigma = np.sqrt(np.abs(noise.diagonal(sky)))[:, None]
        signs = self._rng.choice([-1.0, 1.0], (sky.size, count))
        scaled = np.divide(signs, sigma, out=np.zeros_like(signs), where=sigma > 0)
        return signals + sigma * signs, signals + noise.times(sky, scaled)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the spectra that the rings and the Gaussians stand for, and what the model's Gaussians make of `x`."""
        sky, small_scales, cl = (
            self._sky,
            self._sky.small_scales,
            self._problem.truth.spectra(self._sky),
        )
        of_rings, of_gaussians = cl[..., : sky.last_harmonic + 1].copy(), np.zeros_like(cl)
        product = np.zeros_like(x)
        if small_scales is None:
            return of_rings, of_gaussians, product
        for a, b in combinations_with_replacement(range(sky.nfield), 2):
            first, second = sky.components[a], sky.components[b]
            checked = small_scales.without_gaussians_past(a, b, cl[first, second], self._lmax)
            # The windows take Gaussians even from spectra that end early, though C does not.
            rest, near = small_scales.fitted(a, b, checked)
            if near is not None and near.nnz:
                checked[..., : rest.shape[2]] -= rest
                of_gaussians[first, second], of_gaussians[second, first] = (
                    checked,
                    checked.swapaxes(0, 1),
                )
                product[sky.values[a]] += near @ x[sky.values[b]]
                if a != b:
                    product[sky.values[b]] += near.T @ x[sky.values[a]]
            if cl[first, second, rest.shape[2] :].any():
                of_rings[first, second], of_rings[second, first] = rest, rest.swapaxes(0, 1)
        return of_rings, of_gaussians, product

    def _times_true_covariance(self, spectra: list[Array], x: Array) -> Array:
        """Return `x` times the true covariance of each of some spectra, with axes (value, spectra)."""
        sky = self._sky
        alm = zero_coefficients(sky.ncomp, self._lmax)
        for grid, values, components in zip(self._grids, sky.values, sky.components, strict=True):
            grid.analyse(x[values], alm[components], thread_count())
        return np.transpose([self._synthesise(cl, alm) if cl.any() else 0 * x for cl in spectra])

    def _synthesise(self, by_ell: Array, alm: Array) -> Array:
        """Return the true values of a sky: `alm` times matrices with axes (component, component, ell)."""
        nell, values = min(by_ell.shape[2], alm.shape[1]), []
        real = alm[:, :nell, : nell + 1].view(float).swapaxes(0, 1)
        for grid, components in zip(self._grids, self._sky.components, strict=True):
            own = np.empty((components.stop - components.start, nell, nell + 1), complex)
            factors = np.ascontiguousarray(by_ell[components, :, :nell].transpose(2, 0, 1))
            np.matmul(factors, real, out=own.view(float).swapaxes(0, 1))
            values.append(grid.synthesise(own, thread_count()))
        return np.concatenate(values)


def _last_checked(problem: Problem) -> int:
    """Return the last multipole at which the model is compared with the exact covariance."""
    sky, small_scales = problem.sky, problem.sky.small_scales
    if small_scales is None:
        return sky.lmax
    last = max(_CHECKED * small_scales.scale, sky.last_harmonic)
    is_enough = last < sky.lmax and not any(
        _residual_matters(problem, small_scales, field, last) for field in range(sky.nfield)
    )
    return last if is_enough else sky.lmax


def _residual_matters(
    problem: Problem, small_scales: SmallScalePower, field: int, first: int
) -> bool:
    """Return whether the residual of the Gaussians' fit, from multipole `first` on, may bias a field's bands.

    That residual is orthogonal to any smooth function of ell. So it matters only if the bands' response is rough in
    ell too, as for a mask with a fine pattern.
    """
    sky, side, basis = problem.sky, small_scales.sides[field], small_scales.basis(field, field)
    if side is None or basis is None or side.means.fine > _QUICK_NSIDE:
        return False
    components, means = sky.components[field], side.means
    autos = np.einsum("aal->al", problem.truth.spectra(sky)[components, components])[
        :, : basis.lmax + 1
    ]
    cl, response = autos.sum(axis=0), folding(means, basis.lmax)
    missed, rough = (np.abs(each - basis.fit @ each @ basis.gaussians) for each in (cl, response))
    missed *= _ROUGHER
    end = slice(-round(basis.widths[-1]), None)
    missed[end] += cl[end]  # the Gaussians soften a sudden end
    variances = problem.truth.without_spectra().diagonal(sky)[sky.values[field]]
    power = np.median(variances) * pixel_area(means.nside)
    power += autos[:, : problem.bands.lmax + 1][:, -1].min()
    power += cl[3 * means.nside :] @ response[3 * means.nside :] / len(autos)
    return bool(missed[first:] @ rough[first:] * np.sqrt(means.pixels.size / 2) > MOST_BIAS * power)
