"""Angular spectra of pyccl's tracers, exact or in Limber's approximation.

    C_ab(ell) = (2 / pi) int dk k^2 Delta_a(k) Delta_b(k).

A tracer's response Delta to a mode k is a sum over its sources, such as its density and its magnification, of

    f(ell) int dchi W(chi) T(k, chi) sqrt(P(k, chi)) J(k chi).

W is a radial kernel, T a transfer function such as a bias, and P the matter's nonlinear power. J is the
spherical Bessel function j_ell or one of its derivatives. The root makes the power between two times the
geometric mean of the powers at each. Distances are in Mpc.

All tracers share the nodes of the integral over k, so each matrix of spectra is a sum of outer products, and a
valid covariance. Integrals over distance break at the knots of the kernels, so no edge or thin shell can fall
between their nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from .._core.errors import InputError, warn
from .._core.types import Array
from .._model.tracers import without_overshoot

#: Distances, and the values of W there.
Kernel = tuple[Array, Array]

#: The logarithms of the wavenumbers at which P is tabulated. As in CCL, it is zero above the last.
LOG_K = np.linspace(np.log(1e-6), np.log(1e3), 700)
# P is tabulated at this many scale factors.
_SCALE_FACTORS = 48
# T sqrt(P) is separated into a sum of products by an SVD, down to this share of the largest singular value.
_SMALLEST_PRODUCT = 1e-4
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
# This share of the terms counts in full, and the others are tapered to zero.
_UNTAPERED = 0.75


class Source:
    """One part of a tracer, such as its magnification, with T sqrt(P) = sum_r u_r(k) v_r(chi).

    Args:
        chi: The distances at which the kernel is sampled.
        kernel: Its samples. It is interpolated without overshoot, and is zero outside them.
        amplitude: Takes a slice of `LOG_K` and distances, and returns T sqrt(P) with axes (k, chi).
        order: The derivative of j_ell(x) that J is, or -1 for j_ell(x) / x^2.
        prefactor: Returns f(ell).
    """

    def __init__(
        self,
        chi: Array,
        kernel: Array,
        amplitude: Callable[[slice, Array], Array],
        order: int,
        prefactor: Callable[[float], float],
    ) -> None:
        self.order, self.prefactor = order, prefactor
        self.kernel = without_overshoot(chi, kernel)
        #: W is a cubic between these distances, and zero outside them.
        self.knots: Array = self.kernel.x
        self.ends = self.knots[0], self.knots[-1]
        #: The v_r are linear between these distances.
        self.samples = np.union1d(self.knots, np.linspace(*self.ends, 257))

        # A few distances give the u_r, and then a few wavenumbers give the v_r at every distance.
        few, every = slice(None, None, 10), self.samples
        at_few = amplitude(few, every)
        nonzero = every[at_few.any(axis=0) | ~at_few.any()]  # a bias may be zero in places
        table = amplitude(
            slice(None), nonzero[np.searchsorted(nonzero, np.linspace(nonzero[0], nonzero[-1], 33))]
        )
        sizes = np.linalg.norm(table, axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        u, strengths, _ = np.linalg.svd(table / sizes, full_matrices=False)
        u = u[:, strengths >= _SMALLEST_PRODUCT * strengths[0]]
        v = np.linalg.lstsq(u[few], at_few / sizes[few])[0]
        self._u = scipy.interpolate.CubicSpline(LOG_K, u * sizes)
        self._v = scipy.interpolate.make_interp_spline(every, v.T, k=1)

    def covers(self, chi: Array) -> slice:
        """Return the part of some rising distances that lies within the kernel."""
        return slice(*np.searchsorted(chi, self.ends))

    def radial(self, chi: Array) -> Array:
        """Return W v with axes (chi, r), for distances within the kernel."""
        return np.asarray(self.kernel(chi)[:, None] * self._v(chi))

    def spectral(self, log_k: Array) -> Array:
        """Return u with axes (k, r)."""
        return np.asarray(self._u(log_k) * (log_k <= LOG_K[-1])[:, None])

    def amplitude(self, log_k: Array, chi: Array) -> Array:
        """Return T sqrt(P) for pairs of a wavenumber and a distance."""
        return np.asarray(np.einsum("...r,...r->...", self.spectral(log_k), self._v(chi)))


#: The sources of each tracer.
Tracers = Sequence[Sequence[Source]]


def kernels_of(tracer: Any) -> list[Kernel]:
    """Return the kernel of each part of a `pyccl.Tracer`."""
    values, distances = tracer.get_kernel()
    if not values or len(values) != len(tracer.get_bessel_derivative()):
        raise InputError("each part of a pyccl tracer needs a kernel: give add_tracer one")
    if not np.isfinite(np.concatenate(values)).all():
        raise InputError("a pyccl tracer has a kernel that is not finite: check its n(z)")
    return list(zip(distances, values, strict=True))


def sources_of(
    cosmology: Any, tracers: Sequence[Any], kernels: Sequence[Sequence[Kernel]]
) -> list[list[Source]]:
    """Return the sources of each `pyccl.Tracer`, given the `kernels` of its parts."""
    farthest = max(chi[-1] for parts in kernels for chi, _ in parts)
    times = np.linspace(cosmology.scale_factor_of_chi(farthest), 1, _SCALE_FACTORS)
    power = cosmology.nonlin_matter_power(np.exp(LOG_K), times)
    if not np.isfinite(power).all():
        raise InputError("CCL gives a power spectrum that is not finite: check the cosmology")
    # sqrt(P) / a is constant at early times, so that is what is interpolated.
    flattened = scipy.interpolate.CubicSpline(times, np.sqrt(power).T / times, axis=1)

    def source(tracer: Any, part: int, chi: Array, kernel: Array) -> Source:
        def amplitude(rows: slice, distances: Array) -> Array:
            a = cosmology.scale_factor_of_chi(distances)
            root = scipy.interpolate.PPoly(flattened.c[..., rows], times)(a).T * a
            return np.asarray(tracer.get_transfer(LOG_K[rows], a)[part] * root)

        order = tracer.get_bessel_derivative()[part]
        return Source(chi, kernel, amplitude, order, lambda ell: tracer.get_f_ell(ell)[part])

    return [
        [source(tracer, part, *table) for part, table in enumerate(parts)]
        for tracer, parts in zip(tracers, kernels, strict=True)
    ]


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
        for shares in _power_by_term(source, derivatives, [1, lmax]):
            beyond = np.cumsum(shares[::-1])[::-1]
            missed = np.maximum(missed, beyond / (beyond[0] or 1))
    if (share := missed[_LONGEST // 2]) > 10 * _MISSED:
        warn(
            f"a shell is too thin to resolve, so its spectrum may be low by {share:.0%} or more: "
            "widen its n(z) to a thousandth of its redshift"
        )
    needed = int(np.count_nonzero(missed > _MISSED) / _UNTAPERED)
    return int(scipy.fft.next_fast_len(max(needed, _SHORTEST), real=True))


def _power_by_term(source: Source, derivatives: int, ells: Sequence[int]) -> Iterator[Array]:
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
        derivative_factor = (np.hypot(np.sqrt(ell), eta) / np.hypot(ell, eta)) ** derivatives
        series = np.abs(scipy.fft.rfft(values, 2 * _LONGEST)) * derivative_factor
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
    rest = np.linspace(1, 0, terms) / (1 - _UNTAPERED)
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
    # The spectra fall steeply, so ell C_ell is interpolated.
    flattened = np.array([matrix(node) * node for node in nodes])
    ell, out = np.arange(1, lmax + 1), np.zeros((lmax + 1, *flattened.shape[1:]))
    spline = scipy.interpolate.CubicSpline(np.log(nodes), flattened)
    out[1:] = spline(np.log(ell)) / ell[:, None, None]
    out[nodes.astype(int)] = flattened / nodes[:, None, None]  # a zero there stays exact

    # Where tracers are nearly alike, the spline can leave a slightly negative eigenvalue.
    sizes = np.sqrt(np.abs(np.einsum("laa->la", out)))
    scale = sizes[:, None] * sizes[..., None]
    values, vectors = np.linalg.eigh(out / np.where(scale, scale, 1))
    out -= scale * (vectors * np.minimum(values, 0)[:, None] @ vectors.swapaxes(1, 2))
    return np.moveaxis(out, 0, 2)
