"""pyccl's tracers as sources: the functions of distance and wavenumber that their spectra integrate.

The harmonics of a tracer respond to a mode k by a sum over its sources of

    f(ell) int dchi W(chi) T(k, chi) sqrt(P(k, chi)) J(k chi).

W is a radial kernel, T a transfer function such as a bias, and P the matter's nonlinear power. J is the
spherical Bessel function j_ell or one of its derivatives. The root makes the power between two times the
geometric mean of the powers at each. Distances are in Mpc.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from .._core.errors import InputError
from .._core.types import Array
from .._model.redshifts import without_overshoot

#: Distances, and the values of W there.
Kernel = tuple[Array, Array]

#: The logarithms of the wavenumbers at which P is tabulated. As in CCL, it is zero above the last.
LOG_K = np.linspace(np.log(1e-6), np.log(1e3), 700)
# P is tabulated at this many scale factors.
_TIMES = 48
# T sqrt(P) is written as a sum of products, down to this share of the largest.
_SMALLEST_PRODUCT = 1e-4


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
        lit = every[at_few.any(axis=0) | ~at_few.any()]  # a bias may be zero in places
        table = amplitude(slice(None), lit[np.searchsorted(lit, np.linspace(lit[0], lit[-1], 33))])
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
    times = np.linspace(cosmology.scale_factor_of_chi(farthest), 1, _TIMES)
    power = cosmology.nonlin_matter_power(np.exp(LOG_K), times)
    if not np.isfinite(power).all():
        raise InputError("CCL gives a power spectrum that is not finite: check the cosmology")
    # Over the scale factor, the root is level at early times.
    level = scipy.interpolate.CubicSpline(times, np.sqrt(power).T / times, axis=1)

    def source(tracer: Any, part: int, chi: Array, kernel: Array) -> Source:
        def amplitude(rows: slice, distances: Array) -> Array:
            a = cosmology.scale_factor_of_chi(distances)
            root = scipy.interpolate.PPoly(level.c[..., rows], times)(a).T * a
            return np.asarray(tracer.get_transfer(LOG_K[rows], a)[part] * root)

        order = tracer.get_bessel_derivative()[part]
        return Source(chi, kernel, amplitude, order, lambda ell: tracer.get_f_ell(ell)[part])

    return [
        [source(tracer, part, *table) for part, table in enumerate(parts)]
        for tracer, parts in zip(tracers, kernels, strict=True)
    ]
