"""A cheap approximation P to the inverse of one field's covariance. It sets the speed, and never the answer.

    P = U U^T + sum over v of v v^T / (v^T C v).

U comes from `sparse_factor`. The patterns v come from `b_patterns`, and are for spin 2 only.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ..._core.types import Array
from ..._geometry.frames import PixelCentres
from ..._geometry.response import Response
from ..._geometry.ring_grid import random_signs
from ..._qml.covariance import Covariance
from ..._qml.sky import Sky
from .b_patterns import Octave, OuterProducts, octaves_of, scales_for, weigh_b_modes
from .sparse_factor import RoughCorrelation, sparse_factor

# The variance of each B pattern is taken from this many random maps.
_MAPS = 16
# Pixels with more than this many times the typical noise count for less in those patterns.
_NOISY = 10.0


class _RealFactor(NamedTuple):
    """Holds P = U U^T, for a scalar field or one with no signal."""

    #: This is U^T.
    factor: sparse.csr_array

    def times(self, x: Array) -> Array:
        """Return P x."""
        return np.asarray(self.factor.T @ (self.factor @ x))


class _StokesFactor(NamedTuple):
    """Holds P = U U^T + the weights of B modes, for spin 2."""

    factor: OuterProducts
    octaves: list[Octave]

    def times(self, x: Array) -> Array:
        """Return P x."""
        stokes = _as_stokes(x)
        out = weigh_b_modes(self.octaves, stokes)
        self.factor.add_product(stokes, out)
        return np.concatenate([out.real, out.imag])


@dataclass(frozen=True)
class Preconditioner:
    """Holds P, and what deprojection needs."""

    matrix: _RealFactor | _StokesFactor
    #: Z, and P Z (Z^T P Z)^-1. Both have axes (value, column).
    removed: Array
    duals: Array

    @classmethod
    def of(cls, covariance: Covariance, sky: Sky, field: int, removed: Array) -> Self:
        """Return the preconditioner of one field, from which the columns of `removed` are deprojected."""
        matrix = _near_inverse(covariance, sky, field)
        if not removed.size:
            return cls(matrix, removed, removed)
        images = np.array([matrix.times(column) for column in removed.T])
        return cls(matrix, removed, linalg.solve(images @ removed, images, assume_a="sym").T)

    def times(self, x: Array) -> Array:
        """Return P x."""
        return self.matrix.times(x)

    def deproject(self, x: Array) -> None:
        """Take from `x` the part in Z that makes Z^T P x zero, in place. M x stays the same."""
        if self.removed.size:
            x -= self.removed @ (x @ self.duals)


def _near_inverse(covariance: Covariance, sky: Sky, field: int) -> _RealFactor | _StokesFactor:
    response, values = sky.responses[field], sky.values[field]
    spectra = np.einsum("aal->al", covariance.spectra(sky))[sky.components[field]].clip(min=0)
    local = covariance.pixel_noise(sky)[values, values]
    if not spectra.any():
        return _RealFactor(sparse.diags_array(local.diagonal() ** -0.5, format="csr"))
    centres = response.centres()
    spectra, excess = _as_spots(spectra, centres.spreads)
    noise = _by_pixel(local, response.ncomp) + excess[:, None, None] * np.eye(response.ncomp)
    correlation = RoughCorrelation(_for_few_neighbours(spectra, response.pixelization.resolution))
    if response.spin:
        factor = OuterProducts.of_factor(*sparse_factor(centres, correlation, noise))
        harmonic = spectra[:, : sky.last_harmonic + 1]
        return _StokesFactor(factor, _b_patterns(response, centres, harmonic, noise))
    sets, rows = sparse_factor(centres, correlation, noise)
    starts = np.arange(
        0, sets.size + 1, sets.shape[1], dtype=np.int32 if sets.size < 2**31 else int
    )
    return _RealFactor(sparse.csr_array((rows.ravel(), sets.ravel(), starts), shape=local.shape))


def _as_stokes(x: Array) -> Array:
    """Return Q + iU of a vector that holds all Q and then all U."""
    out = np.empty(x.size // 2, complex)
    out.real, out.imag = x.reshape(2, -1)
    return out


def _by_pixel(local: sparse.csr_array, ncomp: int) -> Array:
    """Return the noise with axes (pixel, Q or U, Q or U)."""
    npix = local.shape[0] // ncomp
    out = np.zeros((npix, ncomp, ncomp))
    np.einsum("paa->ap", out)[...] = local.diagonal().reshape(ncomp, npix)
    if ncomp == 2:
        out[:, 0, 1] = out[:, 1, 0] = local.diagonal(npix)
    return out


def _as_spots(spectra: Array, spreads: Array) -> tuple[Array, Array]:
    """Return spectra times a typical pixel's squared window, and each pixel's subpixel variance beyond those."""
    if not spreads.any():
        return spectra, spreads
    ell, typical = np.arange(spectra.shape[1]), np.median(spreads)
    window = np.exp(-((ell * typical) ** 2) / 4)
    # A real window starts like that Gaussian, and ends like ell^-1.5.
    tried = np.linspace(0, spreads.max(), 32)
    differences = (1 + (ell * tried[:, None]) ** 2 / 3) ** -0.75 - window
    excess = differences**2 @ (spectra.mean(axis=0) * (2 * ell + 1) / (4 * np.pi))
    return (spectra * window**2)[:, window > 1e-4], np.interp(spreads, tried, excess)


def _for_few_neighbours(spectra: Array, nside: int) -> Array:
    """Return adjusted `spectra`, whose sparse factor is a better preconditioner than their own.

    A few neighbours miss some of the power on the largest scales, so that is raised, and steeply for modes
    that span hundreds of pixels. Else those few modes would make the first steps of each solve differ, and
    simulations could not stop early. The neighbours also follow the ringing of a sharp end, so that is
    softened. The numbers were tuned on the benchmark jobs.
    """
    nell = 1 + np.flatnonzero(spectra.any(axis=0))[-1]
    longer = np.hstack([spectra[:, :nell], np.tile(spectra[:, nell - 1, None] / 10, nell // 6)])
    ell = np.maximum(np.arange(longer.shape[1]), 2)
    return np.asarray(longer * (1 + np.maximum(np.sqrt(nell / 25 / ell), (nside / 50 / ell) ** 2)))


def _b_patterns(
    response: Response, centres: PixelCentres, spectra: Array, noise: Array
) -> list[Octave]:
    variance = np.einsum("paa->p", noise) / 2
    typical = np.median(variance)
    scales = scales_for(response.pixelization.resolution, spectra + typical * response.pixel_area)
    if not scales:
        return []

    def maps() -> Iterator[Array]:
        rng = np.random.default_rng(0)
        for _ in range(_MAPS):
            alm = random_signs(rng, 2, spectra.shape[1] - 1) * np.sqrt(spectra)[..., None]
            yield _as_stokes(
                response.grid.synthesise(alm) + rng.normal(scale=np.tile(np.sqrt(variance), 2))
            )

    weights = np.divide(
        _NOISY * typical, variance, out=np.ones(variance.size), where=variance > _NOISY * typical
    )
    # Most pixels may have no noise at all. A cell of only noisy ones still needs a centroid.
    return octaves_of(centres, weights.clip(min=1e-9), scales, maps())
