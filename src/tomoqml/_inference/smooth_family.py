"""The spectra among which an iteration with no model chooses: smooth, and positive definite throughout.

At a few multipoles, the nodes, the matrix of spectra is the exponential of any symmetric matrix X, and
between them X is linear in ln ell. For one field that is a broken power law. For several, it also keeps
the small differences between strongly correlated fields, which separate fits of each spectrum lose.

Past the last node the correlations stay as they are, and each component goes on as the power law of its
last octave, which is never taken to rise. Where the fine map shows the power at about 9 nside, a tilt on
that slope is fitted too. It holds to 12 nside, and no spectrum rises further than that.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from .._core.types import Array
from .matrix_functions import function_of

# The slope past the last node bends over to zero within about this much.
_SOFTNESS = 0.1
# A tilt holds up to this many times the last node, which lies a little below 3 nside.
_TILT_REACH = 4.5
# No spectrum is more than this many e-folds from its component's scale, nor a correlation this near one.
_MOST_EFOLDS = 60.0
_LEAST_EIGENVALUE = 1e-10


def log_ell(ell: Array) -> Array:
    """Return the coordinate in which spectra are smooth."""
    return np.asarray(np.log(ell + 0.5))


def interpolation(ell: Array, nodes: Array) -> Array:
    """Return the matrix (ell, node) that interpolates linearly in `log_ell`, and is constant outside."""
    columns = [np.interp(log_ell(ell), log_ell(nodes), unit) for unit in np.eye(len(nodes))]
    return np.stack(columns, axis=1)


def logarithm(spectra: Array) -> Array:
    """Return X for spectra with axes (node, component, component), whose diagonal must be positive."""
    padded = spectra * (1 + _LEAST_EIGENVALUE * np.eye(spectra.shape[1]))
    return function_of(padded, lambda v: np.log(np.maximum(v, 1e-14 * v[:, -1:])))


def _capped(slope: Array) -> Array:
    return np.asarray(-_SOFTNESS * np.logaddexp(0, -slope / _SOFTNESS))


class SmoothFamily:
    """Gives the spectra at the ascending multipoles `ell`, which must hold all whole ones up to the last node."""

    def __init__(self, nodes: Array, ell: Array) -> None:
        self._count = np.count_nonzero(ell <= nodes[-1])
        self._spread = interpolation(ell[: self._count], nodes)
        self._octave = int(np.searchsorted(ell, max(nodes[-1] // 2, nodes[0])))
        x = log_ell(ell)
        self._span = max(x[self._count - 1] - x[self._octave], 0.1)
        past = x[self._count :] - x[self._count - 1]
        self._tilted = np.minimum(past, np.log(_TILT_REACH))
        self._further = past - self._tilted

    def spectra(
        self, logs: Array, tilts: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """Return the spectra (ell, component, component) of X at the nodes and each component's tilt.

        The function that comes with them takes a gradient by the spectra to those by X and the tilts.
        """
        values, vectors = np.linalg.eigh(np.tensordot(self._spread, logs, 1))
        values, turned = np.clip(values, -_MOST_EFOLDS, _MOST_EFOLDS), vectors.swapaxes(1, 2)
        inside = (vectors * np.exp(values)[:, None]) @ turned
        last, earlier = inside[-1].diagonal(), inside[self._octave].diagonal()
        slope = np.log(last / earlier) / self._span
        tilted = _capped(slope) + tilts
        efolds = np.outer(self._tilted, tilted) + np.outer(self._further, _capped(tilted))
        fall = np.exp(np.maximum(efolds, -_MOST_EFOLDS) / 2)
        both = fall[:, :, None] * fall[:, None]

        def backwards(by_spectra: Array) -> tuple[Array, Array]:
            by_inside, by_past = by_spectra[: self._count].copy(), by_spectra[self._count :] * both
            by_efolds = np.einsum("lac,ac->la", by_past, inside[-1])
            by_tilts = self._tilted @ by_efolds + self._further @ by_efolds * expit(
                -tilted / _SOFTNESS
            )
            by_slope = by_tilts * expit(-slope / _SOFTNESS) / self._span
            by_inside[-1] += by_past.sum(axis=0) + np.diag(by_slope / last)
            by_inside[self._octave] -= np.diag(by_slope / earlier)
            # The derivative of a matrix's exponential holds the divided differences of its eigenvalues.
            half = np.maximum(np.abs(values[:, :, None] - values[:, None]) / 2, 1e-8)
            divided = np.exp((values[:, :, None] + values[:, None]) / 2) * np.sinh(half) / half
            by_logs = vectors @ (turned @ by_inside @ vectors * divided) @ turned
            return np.tensordot(self._spread.T, by_logs, 1), by_tilts

        return np.concatenate([inside, both * inside[-1]]), backwards
