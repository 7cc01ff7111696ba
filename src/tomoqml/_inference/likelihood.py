"""The Gaussian likelihood of a result's bandpowers, as a function of theory spectra."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._model.spectra import chosen_pairs
from .._qml.moments import gather
from .._results.result import Result


class GaussianLikelihood:
    """ln L = -chi^2 / 2 of the bandpowers, with the result's covariance. Call it with spectra.

    It returns a number, or one for each realisation. Below ell of about 20 an auto-spectrum is
    skewed: use `WishartLikelihood` there.

    Args:
        result: Estimated or loaded.
        lmin: Bands that start below this are left out.
        lmax: Bands that end above this are left out.
        pairs: The spectra to use; by default all that were estimated.
    """

    def __init__(
        self,
        result: Result,
        *,
        lmin: int | None = None,
        lmax: int | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> None:
        if not isinstance(result, Result):
            raise InputError("a likelihood takes a Result, from estimate or load")
        edges, names = result.bins.edges, result.components
        kept = (edges[:-1] >= (lmin or 0)) & (edges[1:] - 1 <= (np.inf if lmax is None else lmax))
        if not kept.any():
            raise InputError(
                f"no band lies within ell {lmin} to {lmax}: the edges are {edges.tolist()}"
            )
        self._result, self._bands = result, np.flatnonzero(kept)
        self._pairs = chosen_pairs(result.pairs if pairs is None else pairs, names)
        self._places = np.array([result._place((names[a], names[b])) for a, b in self._pairs])
        self._data = self._cut(result._estimates)
        # Blocks of the covariance are independent, and are whitened one by one.
        self._factors = []
        for square in result._response.covariance:
            own = np.flatnonzero(np.isin(self._places, square.pairs))
            if own.size:
                matrix = gather([square], self._places[own], self._places[own], len(kept))
                rows = np.tile(kept, own.size)
                self._factors.append((own, np.linalg.cholesky(matrix[np.ix_(rows, rows)])))

    def _cut(self, values: Array) -> Array:
        """From (..., pair, band) of the result to the chosen pairs and bands."""
        return values[..., self._places, :][..., self._bands]

    def _expected(self, spectra: Spectra) -> Array:
        result = self._result
        return self._cut(result._response.predict(result._theory(spectra)))

    def _whitened(self, values: Array) -> Array:
        """From (..., pair, band) to (..., datum), in which the covariance is the identity."""
        parts = [
            linalg.solve_triangular(
                factor,
                values[..., own, :].reshape(-1, len(factor)).T,
                lower=True,
                check_finite=False,
            )
            for own, factor in self._factors
        ]
        return np.concatenate(parts).T.reshape(*values.shape[:-2], -1)

    def _residuals(self, spectra: Spectra) -> Array:
        """Data minus theory, whitened."""
        return self._whitened(self._data - self._expected(spectra))

    def _evaluate(self, spectra: Spectra) -> Array:
        return np.asarray(-(self._residuals(spectra) ** 2).sum(axis=-1) / 2)

    def __call__(self, spectra: Spectra) -> float | Array:
        """ln L of theory spectra, given like a fiducial."""
        value = self._evaluate(spectra)
        return value if value.ndim else float(value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._places)} pairs in {len(self._bands)} bands>"
