"""What the covariance S of the whitened cells adds to their Wishart likelihood, where it is not the identity.

The cells of separate sets of components may be correlated, and mocks may scatter otherwise than Gaussian fields
do. S is taken to hold for every theory, in units that make that theory's cells T the identity. In those units,

    d ln L = dT . S^-1 (estimate - T).

With S^-1 = weight + K, the first part integrates to the Wishart form. The second is integrated along the straight
line from the identity to T, as a quasi-likelihood is (Wedderburn 1974). That is exact for any amplitude.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._core.types import Array
from .cells import BandCells

_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)


class CellCoupling:
    """Gives the second part, for the `covariance` of the whitened values of all `sets` in turn."""

    def __init__(self, sets: Sequence[BandCells], covariance: Array) -> None:
        self._sets = sets
        #: The factor on the Wishart form.
        self.weight = float(len(covariance) / covariance.trace())
        self._matrix = linalg.inv(covariance) - self.weight * np.eye(len(covariance))

    def __call__(self, data: Array, theories: Sequence[Array], eigenvalues: Array) -> Array:
        """Take the whitened data, each set's whitened theory, and the `eigenvalues` of all its cells."""
        points, widths = _quadrature(eigenvalues)
        units, steps = [], []
        for cells, theory in zip(self._sets, theories, strict=True):
            units.append(cells.units(theory, points))
            steps.append(cells.in_units(units[-1], theory))
        ends = np.cumsum([theory.size for theory in theories[:-1]], dtype=int)
        pulls = np.split(np.hstack(steps) @ self._matrix, ends, axis=1)
        slopes = np.hstack(list(map(BandCells.weights_from_units, self._sets, units, pulls)))
        return np.asarray(
            data @ (widths @ slopes) - (points * widths) @ slopes @ np.hstack(theories)
        )


def _quadrature(eigenvalues: Array) -> tuple[Array, Array]:
    """Return points from 0 to 1 and their widths.

    They crowd towards the places, just before 0 and just after 1, where an eigenvalue would pass through zero.
    """
    before, after = 1 / eigenvalues.max(initial=1), max(eigenvalues.min(initial=1), 1e-4)
    low, high = np.log(before / (1 + after)), np.log((1 + before) / after)
    share = 1 / (1 + np.exp(-low - (high - low) * (_NODES + 1) / 2))
    length = 1 + before + after
    return length * share - before, length * share * (1 - share) * (high - low) * _WIDTHS / 2
