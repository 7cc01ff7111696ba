"""Angular spectra of sources, exact or in Limber's approximation.

    C_ab(ell) = (2 / pi) int dk k^2 Delta_a(k) Delta_b(k),

where Delta is a tracer's response, as in `ccl_sources`. All tracers share the nodes of that integral, so
each matrix is a sum of outer products, and a valid covariance. Integrals over distance break at the knots
of the kernels, so no edge or thin shell can fall between their nodes.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy

from .._core.errors import warn
from .._core.types import Array
from .ccl_sources import LOG_K, Source

Tracers = Sequence[Sequence[Source]]

# Spectra are found at this many multipoles for each factor of e, which resolves the baryon wiggles of
# a thin shell.
_NODES_PER_E_FOLD = 20
# Kernels fade out within this distance of the observer, in Mpc, and the integrals start well inside it.
_NEAR = 5e-4
_NEAREST = _NEAR / 25
# The period of the Fourier series in ln(chi) and ln(k). It exceeds the range of any kernel by a factor
# of a thousand, which keeps its copies apart.
_PERIOD = 28.0
# The least and the most terms of a series, and the share of a spectrum that it may miss.
_SHORTEST, _LONGEST, _MISSED = 1280, 2**17, 5e-4
# This share of the terms counts in full, and the others fade out.
_WHOLE = 0.75


def limber_spectra(tracers: Tracers, lmax: int) -> Array:
    """Return Limber's spectra with axes (tracer, tracer, ell from 0).

    j_ell(x) becomes sqrt(pi / 2 nu) delta(x - nu), with nu = ell + 1/2. As in CCL, its derivatives are
    first written in terms of j_ell and j_(ell+1).
    """
    sources = [source for tracer in tracers for source in tracer]
    knots = np.concatenate([source.knots for source in sources])
    of_derivatives = np.concatenate([[], *(each.knots for each in sources if each.order > 0)])

    def matrix(ell: float) -> Array:
        nu = ell + 0.5
        shift = (nu + 1) / nu
        chi, weights = _quadrature(np.union1d(knots, of_derivatives / shift), 0.025)
        log_k = np.log(nu / chi)
        of_this = {-1: nu**-2, 0: 1, 1: ell / nu, 2: ell * (ell - 1) / nu**2 - 1}
        of_next = {1: -(shift**-0.5), 2: 2 * shift**-0.5 / (nu + 1)}
        responses = np.zeros((len(tracers), chi.size))
        for response, tracer in zip(responses, tracers, strict=True):
            for source in tracer:
                for factors, at in (of_this, chi), (of_next, chi * shift):
                    if source.order in factors:
                        part = source.covers(at)
                        values = source.kernel(at[part]) * source.amplitude(log_k[part], at[part])
                        response[part] += factors[source.order] * source.prefactor(ell) * values
        return np.asarray(responses * (weights / chi**2) @ responses.T)

    return _at_every_multipole(matrix, lmax)


def exact_spectra(tracers: Tracers, lmax: int, terms: int) -> Array:
    """Return the spectra with axes (tracer, tracer, ell from 0), from series of so many `terms`.

    This is FFTLog (Hamilton 2000). W v / sqrt(chi) is a Fourier series in ln(chi). Each of its terms has
    a Bessel integral in closed form, and these make k^(3/2) Delta a Fourier series in ln(k).
    """
    points = 2 * terms
    step = _PERIOD / points
    s = 1.5 - 2j * np.pi / _PERIOD * np.arange(terms)
    places = np.arange(np.ceil(LOG_K[0] / step), LOG_K[-1] / step).astype(int)
    parts = [
        (row, source, _fourier_series(source, terms), source.spectral(places * step).T.copy())
        for row, tracer in enumerate(tracers)
        for source in tracer
    ]
    orders = {source.order for _, source, _, _ in parts}

    def matrix(ell: float) -> Array:
        # No source lies far enough to respond below ell times the least wavenumber.
        used = slice(int(np.log(ell) / step), None)
        integrals = dict(_bessel_integrals(ell, s, orders))
        responses = np.zeros((len(tracers), places[used].size))
        for row, source, series, spectral in parts:
            periodic = scipy.fft.irfft(series * integrals[source.order], points, norm="forward")
            both = periodic.take(places[used], axis=1, mode="wrap"), spectral[:, used]
            responses[row] += source.prefactor(ell) * np.einsum("rk,rk->k", *both)
        return np.asarray(2 / np.pi * step * responses @ responses.T)

    return _at_every_multipole(matrix, lmax)


def series_length(tracers: Tracers, lmax: int) -> int:
    """Return how many terms of a Fourier series resolve every source, at the first multipole and the last."""
    sources, missed = [source for tracer in tracers for source in tracer], np.zeros(_LONGEST + 1)
    densities = {source.ends for source in sources if source.order == 0}
    for source in sources:
        # Derivatives favour fine ripples. Beside a density, that is a small part of the spectrum.
        derivatives = 0 if source.ends in densities else max(source.order, 0)
        for shares in _shares(source, derivatives, [1, lmax]):
            beyond = np.cumsum(shares[::-1])[::-1]
            missed = np.maximum(missed, beyond / (beyond[0] or 1))
    if (share := missed[_LONGEST // 2]) > 10 * _MISSED:
        warn(
            f"a shell is too thin to resolve, so its spectrum may be low by {share:.0%} or more: "
            "widen its n(z) to a thousandth of its redshift"
        )
    needed = int(np.count_nonzero(missed > _MISSED) / _WHOLE)
    return int(scipy.fft.next_fast_len(max(needed, _SHORTEST), real=True))


def _shares(source: Source, derivatives: int, ells: Sequence[int]) -> Iterator[Array]:
    """Yield roughly what each term adds to the spectrum at each multipole, up to a factor.

    A ripple of frequency eta in ln(chi) sees the power at k = sqrt(ell^2 + eta^2) / chi.
    """
    eta = 2 * np.pi / _PERIOD * np.arange(_LONGEST + 1)
    edges = _NEAREST * np.exp(np.linspace(0, _PERIOD, 2 * _LONGEST + 1))
    inside = source.covers(edges)
    edges = edges[max(inside.start - 1, 0) : inside.stop + 1]
    masses, chi = np.diff(source.kernel.antiderivative()(edges.clip(*source.ends))), edges[1:]
    few = np.union1d(source.samples, chi[::500]).clip(chi[0], source.ends[1])
    for ell in ells if masses.any() else ():
        values = masses * np.interp(chi, few, source.amplitude(np.log(ell / few), few)) / chi**1.5
        power = source.amplitude(LOG_K, chi[np.abs(values).argmax()]) ** 2
        log_k = np.log(np.hypot(ell, eta) / np.average(chi, weights=np.abs(masses)))
        slant = (np.hypot(np.sqrt(ell), eta) / np.hypot(ell, eta)) ** derivatives
        series = np.abs(scipy.fft.rfft(values, 2 * _LONGEST)) * slant
        yield series**2 * np.interp(log_k, LOG_K, power)


def _quadrature(knots: Array, step: float) -> tuple[Array, Array]:
    """Return Gauss nodes and weights in chi. Cells end at the knots, and span at most `step` in ln(chi)."""
    even = np.exp(np.arange(np.log(_NEAREST), np.log(knots[-1]), step))
    edges = np.union1d(knots[knots > _NEAREST], even[even > knots[0]])
    half = np.diff(edges)[:, None] / 2
    chi = (edges[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))).ravel()
    return chi, np.repeat(half, 2) * (1 - np.exp(-((chi / _NEAR) ** 4)))


def _fourier_series(source: Source, terms: int) -> Array:
    """Return the c of W v / sqrt(chi) = sum c exp(-i eta ln(chi)), with axes (r, eta from 0)."""
    from ducc0.nufft import nu2u

    chi, weights = _quadrature(source.knots, _PERIOD / (2 * terms))
    values = source.radial(chi).T * weights / chi**1.5 / _PERIOD
    phases = 2 * np.pi / _PERIOD * np.log(chi)[:, None]
    out = np.empty((len(values), 2 * terms), complex)
    for row, series in zip(values.astype(complex, order="C"), out, strict=True):
        nu2u(points=row, coord=phases, forward=False, epsilon=1e-10, out=series)
    # A series that stopped abruptly would ring at every distance, also where P is far larger.
    rest = np.linspace(1, 0, terms) / (1 - _WHOLE)
    return np.asarray(out[:, terms:] * np.sin(np.pi / 2 * np.minimum(rest, 1)) ** 2)


def _bessel_integrals(ell: float, s: Array, orders: set[int]) -> Iterator[tuple[int, Array]]:
    """Yield each order with the integral of x^(s - 1) J(x) from zero to infinity."""

    def plain(s: Array) -> Array:
        logs = scipy.special.loggamma((ell + s) / 2) - scipy.special.loggamma((ell + 3 - s) / 2)
        return np.asarray(np.sqrt(np.pi) * np.exp(logs + (s - 2) * np.log(2)))

    yield 0, (itself := plain(s))
    yield -1, (over_square := itself / ((ell + s - 2) * (ell + 3 - s)))
    yield 2, (s - 1) * (s - 2) * over_square
    if 1 in orders:
        yield 1, (1 - s) * plain(s - 1)


def _at_every_multipole(matrix: Callable[[float], Array], lmax: int) -> Array:
    """Interpolate a covariance between a few multipoles, for axes (tracer, tracer, ell from 0)."""
    nodes = np.unique(np.geomspace(1, lmax, int(_NODES_PER_E_FOLD * np.log(lmax)) + 2).round())
    # The power of ell levels the spectra, which fall steeply.
    level = np.array([matrix(node) * node for node in nodes])
    ell, out = np.arange(1, lmax + 1), np.zeros((lmax + 1, *level.shape[1:]))
    spline = scipy.interpolate.CubicSpline(np.log(nodes), level)
    out[1:] = spline(np.log(ell)) / ell[:, None, None]
    out[nodes.astype(int)] = level / nodes[:, None, None]  # a zero there stays exact

    # Where tracers are nearly alike, the spline can leave a slightly negative eigenvalue.
    sizes = np.sqrt(np.abs(np.einsum("laa->la", out)))
    scale = sizes[:, None] * sizes[..., None]
    values, vectors = np.linalg.eigh(out / np.where(scale, scale, 1))
    out -= scale * (vectors * np.minimum(values, 0)[:, None] @ vectors.swapaxes(1, 2))
    return np.moveaxis(out, 0, 2)
