"""The likelihood for low multipoles.

On the full sky, the Wishart likelihood of total spectra T (signal plus noise) is linear in the
estimate. Around the fiducial T_f, with Sigma the covariance of the estimate, it is exactly

    ln L = -X^T Sigma^-1 X / 2 + U^T Sigma^-1 (estimate - T_f) + constant,

where U = T_f - T_f T^-1 T_f, and X is the Hamimeche-Lewis vector of the fiducial under the theory.
On a cut sky the same form is used with the true Sigma. Both U and X are T - T_f times a function of
the ratio T / T_f, and that ratio is averaged over the bands that the mask couples, as no mode on the
cut sky sees one band alone. The estimate passes through no logarithm, so it may be negative.
"""

from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array, Spectra
from .._qml.groups import linked_sets
from .selection import Selection


class _LinkedSet(NamedTuple):
    """The chosen pairs link these components, whose spectra make one matrix in each band."""

    #: Axes (component, component): the place of each entry among the chosen pairs.
    entries: Array
    #: S and its inverse, with S S^T = T_f; axes (band, component, component).
    root: Array
    inverse_root: Array
    #: Axes (band, band): the share of each band in the modes of another.
    shares: Array


class CutSkyWishart:
    """Gives ln L of some chosen bandpowers when it is called with theory spectra."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        names, moments = selection.measurement.components, selection.measurement.moments
        self._fiducial = selection.cut(selection.measurement.fiducial_bandpowers)
        self._offsets = selection.whitened(selection.data - self._fiducial)
        total = selection.cut(moments.totals)
        place = np.full((len(names), len(names)), -1)
        place[*selection.pairs.T] = place[*selection.pairs.T[::-1]] = np.arange(
            len(selection.pairs)
        )
        self._sets = []
        for linked in (linked for linked in linked_sets(place >= 0) if (place[linked] >= 0).any()):
            entries = place[np.ix_(linked, linked)]
            if (entries < 0).any():
                absent = [
                    (names[linked[a]], names[linked[b]])
                    for a, b in np.argwhere(np.triu(entries < 0))
                ]
                raise InputError(
                    "this likelihood needs every spectrum among linked components, but "
                    f"{listing(absent, 4)} are not used: add them, or use GaussianLikelihood"
                )
            root = self._root(total[entries].transpose(2, 0, 1))
            self._sets.append(
                _LinkedSet(entries, root, np.linalg.inv(root), self._shares(total, entries))
            )

    def _root(self, matrices: Array) -> Array:
        """Return a root that scales with the fields' units, and changes smoothly from band to band."""
        sigma = np.sqrt(np.abs(np.einsum("baa->ba", matrices)))[..., None]
        values, vectors = np.linalg.eigh(matrices / sigma / sigma.swapaxes(1, 2))
        if values.min() <= 0:
            ell = self._selection.measurement.bins.edges[
                self._selection.bands[np.argmin(values.min(axis=1))]
            ]
            raise InputError(
                f"the fiducial's signal plus noise is no covariance in the band from ell {ell}: "
                "leave it out with lmin or lmax, or use wider bands"
            )
        return np.asarray(sigma * ((vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)))

    def _shares(self, total: Array, entries: Array) -> Array:
        """Return each band's share in the modes of another, from the Fisher matrix of their amplitudes."""
        totals = np.isin(np.arange(len(total)), entries)[:, None] * total
        amplitudes = self._selection.whitened(totals * np.eye(total.shape[1])[:, None])
        fisher = np.maximum(amplitudes @ amplitudes.T, 0)
        return np.asarray(fisher / fisher.sum(axis=1, keepdims=True))

    def __call__(self, spectra: Spectra) -> Array:
        change = self._selection.expected(spectra) - self._fiducial
        both = np.empty((2, *change.shape))
        for entries, root, inverse_root, shares in self._sets:
            relative = (
                inverse_root @ change[entries].transpose(2, 0, 1) @ inverse_root.swapaxes(1, 2)
            )
            excess, vectors = np.linalg.eigh(np.tensordot(shares, relative, 1))
            if excess.min() <= -1:
                return np.full(self._offsets.shape[:-1], -np.inf)
            factors = np.sqrt([_hamimeche_lewis(excess), 1 / (1 + excess)])
            scaling = root @ (vectors * factors[:, :, None]) @ vectors.swapaxes(1, 2)
            both[:, entries] = np.moveaxis(scaling @ relative @ scaling.swapaxes(2, 3), 1, 3)
        x, u = self._selection.whitened(both)
        return np.asarray(self._offsets @ u - (x @ x + (self._offsets**2).sum(axis=-1)) / 2)


def _hamimeche_lewis(excess: Array) -> Array:
    """Return |g(x) / excess| at x = 1 / (1 + excess), where g(x)^2 = 2 (x - ln x - 1)."""
    small = np.abs(excess) < 1e-4
    safe = np.where(small, 1, excess)
    exact = np.sqrt(2 * (np.log1p(safe) - safe / (1 + safe))) / np.abs(safe)
    return np.asarray(np.where(small, 1 - 2 * excess / 3 + 19 * excess**2 / 36, exact))
