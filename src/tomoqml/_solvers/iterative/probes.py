"""The probes of one band: signs z on its harmonics, the same in every component.

Their outer product averages to the identity. The signs of successive probes are rows of a Hadamard
matrix, shuffled and with random signs on its columns, so that all rows together give the exact trace.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from ..._core.types import Array
from ..._geometry.ring_grid import real_factors, zero_coefficients
from ..._qml.amplitudes import pair_factors
from ..._qml.problem import Problem
from ..._qml.sky import GriddedSky, on_components


def mode_count(first: int, stop: int) -> int:
    """Return the number of real harmonics from multipole `first` up to `stop`."""
    return int(stop**2 - first**2)


def probes_for_exact(first: int, stop: int) -> int:
    """Return after how many probes the traces of a band are exact."""
    return 1 << (mode_count(first, stop) - 1).bit_length()


@dataclass(frozen=True)
class BandProbes:
    """Makes the probes of one band."""

    first: int
    #: The components that are in any estimated pair.
    components: Array
    #: Axes (one of those, ell from `first`): its beam times the root of the band's shape.
    heights: Array
    #: Axes (solve, one of those). Each solve takes a combination of the components to which M gives about
    #: unit weight. Else a tolerance would neglect what strongly correlated fields have in common.
    whitening: Array
    #: The pairs of solves, with axes (pair, 2), and the matrix that takes their rows to the estimated pairs'.
    pairs: Array
    colouring: Array

    @classmethod
    def of_each_band(cls, problem: Problem) -> list[Self]:
        """Return the probes of all bands."""
        sky, bands, components = problem.sky, problem.bands, np.unique(problem.index.pairs)
        beams = np.ones((sky.ncomp, bands.lmax + 1))
        for response, own in zip(sky.responses, sky.components, strict=True):
            beams[own] = response.apply_beam(beams[own], axis=1)
        heights = (beams * np.sqrt(np.abs(bands.shape)))[components]
        weights = _isotropic_weights(problem)[:, components[:, None], components]
        out = []
        for first, stop in zip(bands.edges[:-1], bands.edges[1:], strict=True):
            own = heights[:, first:stop]
            weight = np.einsum("al,lac,cl->ac", own, weights[first:stop], own)
            whitening = _whitening(weight)
            colouring = _colouring(whitening, np.searchsorted(components, problem.index.pairs))
            out.append(cls(int(first), components, own, whitening, *colouring))
        return out

    @property
    def stop(self) -> int:
        """This is one past the last multipole."""
        return self.first + int(self.heights.shape[1])

    def vectors(self, sky: GriddedSky, rng: np.random.Generator, number: int) -> Array:
        """Return the whitened Y^T z of one probe, with axes (solve, value). All probes take the same `rng`."""
        count, rows = mode_count(self.first, self.stop), probes_for_exact(self.first, self.stop)
        columns, row = rng.permutation(rows)[:count], rng.permutation(rows)[number]
        signs = 1.0 - 2 * ((np.bitwise_count(columns & row) + rng.integers(2, size=count)) % 2)
        alm = zero_coefficients(sky.ncomp, self.stop - 1)
        ell, mu = np.ogrid[self.first : self.stop, : 2 * alm.shape[2]]
        z = np.zeros((ell.size, mu.size))
        z[(mu < 2 * ell + 2) & (mu != 1)] = signs
        z /= real_factors(alm)
        plain = np.empty((len(self.components), sky.size))
        for out, component, heights in zip(plain, self.components, self.heights, strict=True):
            band = alm.view(float)[component, self.first : self.stop]
            band[...] = heights[:, None] * z
            out[...] = sky.synthesise(alm)
            band[...] = 0
        return np.asarray(self.whitening @ plain)


def _isotropic_weights(problem: Problem) -> Array:
    """Return roughly what M is for the user's fields, as matrices with axes (ell, component, component)."""
    sky, covariance = problem.sky, problem.inverted
    diagonal = covariance.pixel_noise(sky).diagonal()
    noise = [
        np.median(diagonal[values]) * response.pixel_area
        for response, values in zip(sky.responses, sky.values, strict=True)
    ]
    total = covariance.spectra(sky)[..., : problem.bands.lmax + 1].transpose(2, 0, 1)
    total = total + np.diag(np.array(noise)[sky.field_of_component])
    sigma = np.sqrt(np.einsum("laa->la", total).clip(min=0))[..., None]
    scale = np.where(sigma > 0, sigma, 1)
    inverse = (
        np.linalg.pinv(total / scale / scale.mT, rcond=1e-10, hermitian=True) / scale / scale.mT
    )
    mixing = on_components(sky, problem.mixing)
    return np.asarray(mixing.T @ inverse @ mixing)


def _colouring(whitening: Array, estimated: Array) -> tuple[Array, Array]:
    """Undo the whitening: return the pairs of solves that are needed, and the matrix to the `estimated` pairs."""
    inverse = linalg.solve_triangular(whitening, np.eye(len(whitening)), lower=True)
    (a, c), (i, j) = estimated.T[..., None], np.triu_indices(len(whitening))
    matrix = pair_factors(a, c) * (inverse[a, i] * inverse[c, j] + inverse[a, j] * inverse[c, i])
    is_needed = matrix.any(axis=0)
    return np.column_stack([i, j])[is_needed], matrix[:, is_needed]


def _whitening(weight: Array) -> Array:
    """Return a triangular W with W `weight` W^T near the identity. It keeps unlinked components apart."""
    sigma = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1))
    values, vectors = np.linalg.eigh(weight / sigma / sigma[:, None])
    correlation = np.where(weight != 0, vectors * values.clip(min=0) @ vectors.T, 0)
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(len(sigma)))
    return np.asarray(linalg.solve_triangular(root, np.diag(1 / sigma), lower=True))
