"""The likelihood for low multipoles.

On the full sky, the Wishart likelihood of total spectra T (signal plus noise) is linear in the
estimate. Around the fiducial T_f, with Sigma the covariance of the estimate, it is exactly

    ln L = -X^T Sigma^-1 X / 2 + U^T Sigma^-1 (estimate - T_f) + constant,

where U = T_f - T_f T^-1 T_f, and X is the Hamimeche-Lewis vector of the fiducial under the theory.
On a cut sky the same form is used with the true Sigma. Both U and X are T - T_f times a function of
the ratio T / T_f, and that ratio is averaged over the bands that the mask couples, as no mode on the
cut sky sees one band alone. The estimate passes through no logarithm, so it may be negative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array, Pair, Spectra
from .._qml.groups import linked_sets
from .._results.result import Result
from .likelihood import GaussianLikelihood


class _Set(NamedTuple):
    """Components that the chosen pairs link."""

    #: Axes (component, component): the place of each entry among the chosen pairs.
    entries: Array
    #: S and its inverse, with S S^T = T_f; axes (band, component, component).
    root: Array
    inverse_root: Array
    #: Axes (band, band): the share of each band in the modes of another.
    coupling: Array


class WishartLikelihood(GaussianLikelihood):
    """The likelihood for low multipoles: the Wishart on the full sky, and its cut-sky extension.

    It takes the arguments of `GaussianLikelihood`, and equals it at the fiducial. Any components
    that `pairs` link need all their auto- and cross-spectra. A theory under which signal plus
    noise is no covariance gets minus infinity.
    """

    def __init__(
        self,
        result: Result,
        *,
        lmin: int | None = None,
        lmax: int | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> None:
        super().__init__(result, lmin=lmin, lmax=lmax, pairs=pairs)
        names, response = result.components, result._response
        self._fiducial = self._cut(response.predict(response.fiducial))
        self._offsets = self._whitened(self._data - self._fiducial)
        total = self._cut(response.solve(response.trace))
        place = np.full((len(names), len(names)), -1)
        place[*self._pairs.T] = place[*self._pairs.T[::-1]] = np.arange(len(self._pairs))
        self._sets = []
        for own in (own for own in linked_sets(place >= 0) if (place[own] >= 0).any()):
            entries = place[np.ix_(own, own)]
            if (entries < 0).any():
                absent = [
                    (names[own[a]], names[own[b]]) for a, b in np.argwhere(np.triu(entries < 0))
                ]
                raise InputError(
                    "this likelihood needs every spectrum among linked components, but "
                    f"{listing(absent, 4)} are not used: add them, or use GaussianLikelihood"
                )
            root = self._root(total[entries].transpose(2, 0, 1))
            self._sets.append(
                _Set(entries, root, np.linalg.inv(root), self._coupling(total, entries))
            )

    def _root(self, matrices: Array) -> Array:
        """A root that scales with the fields' units, and changes smoothly from band to band."""
        sigma = np.sqrt(np.abs(np.einsum("baa->ba", matrices)))[..., None]
        values, vectors = np.linalg.eigh(matrices / sigma / sigma.swapaxes(1, 2))
        if values.min() <= 0:
            ell = self._result.bins.edges[self._bands[np.argmin(values.min(axis=1))]]
            raise InputError(
                f"the fiducial's signal plus noise is no covariance in the band from ell {ell}: "
                "leave it out with lmin or lmax, or use wider bands"
            )
        return np.asarray(sigma * ((vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)))

    def _coupling(self, total: Array, entries: Array) -> Array:
        """From the Fisher matrix of the bands' overall amplitudes."""
        own = np.isin(np.arange(len(total)), entries)[:, None] * total
        amplitudes = self._whitened(own * np.eye(total.shape[1])[:, None])
        fisher = np.maximum(amplitudes @ amplitudes.T, 0)
        return np.asarray(fisher / fisher.sum(axis=1, keepdims=True))

    def _evaluate(self, spectra: Spectra) -> Array:
        change = self._expected(spectra) - self._fiducial
        both = np.empty((2, *change.shape))
        for entries, root, inverse_root, coupling in self._sets:
            relative = (
                inverse_root @ change[entries].transpose(2, 0, 1) @ inverse_root.swapaxes(1, 2)
            )
            excess, vectors = np.linalg.eigh(np.tensordot(coupling, relative, 1))
            if excess.min() <= -1:
                return np.full(self._offsets.shape[:-1], -np.inf)
            factors = np.sqrt([_hamimeche_lewis(excess), 1 / (1 + excess)])
            scaling = root @ (vectors * factors[:, :, None]) @ vectors.swapaxes(1, 2)
            both[:, entries] = np.moveaxis(scaling @ relative @ scaling.swapaxes(2, 3), 1, 3)
        x, u = self._whitened(both)
        return np.asarray(self._offsets @ u - (x @ x + (self._offsets**2).sum(axis=-1)) / 2)


def _hamimeche_lewis(excess: Array) -> Array:
    """|g(x) / excess| at x = 1 / (1 + excess), where g(x)^2 = 2 (x - ln x - 1)."""
    small = np.abs(excess) < 1e-4
    safe = np.where(small, 1, excess)
    exact = np.sqrt(2 * (np.log1p(safe) - safe / (1 + safe))) / np.abs(safe)
    return np.asarray(np.where(small, 1 - 2 * excess / 3 + 19 * excess**2 / 36, exact))
