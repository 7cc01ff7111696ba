"""The windows of averaged fields to the bumps of their tails; see `_qml.tails`.

For a multipole of the rings, the Fisher kernel sums products of H = Y M Y^T. For a bump, its sparse
covariance S_j stands between the rows of Y M instead:

    T[ab, cd] = sum over m of (Y_a M_ab)[ell m] S_j (Y_c M_cd)[ell m]^T.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._qml.tails import by_component
from .gram import Bundle, GramColumns, Sector

# The rows of Y M meet a sparse matrix in parts of about this many columns, which stay in the cache.
COLUMNS = 128


class _SectorLink(NamedTuple):
    """These sectors on the left all have the same bump covariances with one sector on the right."""

    left: list[int]
    right: int
    covariances: list[sparse.csr_array]


@dataclass(frozen=True)
class BumpProducts:
    """Holds the bump covariances between the sectors of each product of two bundles."""

    bundles: list[Bundle]
    nbump: int
    links: dict[tuple[int, int], list[_SectorLink]]

    @classmethod
    def of(cls, columns: GramColumns) -> Self | None:
        """Return what the products of some columns need, or None if no field has a tail."""
        tails, dtype = columns.problem.sky.tails, columns.problem.dtype
        if tails is None:
            return None
        field_of = {place[:2]: b for (_, b), place in columns.places.items()}
        converted: dict[int, list[sparse.csr_array]] = {}
        links = {}
        for i, j in columns.by_product:
            found: dict[tuple[int, int], _SectorLink] = {}
            for left, right in np.ndindex(*(len(columns.bundles[k].sectors) for k in (i, j))):
                if matrices := tails.covariances(field_of[i, left], field_of[j, right]):
                    if id(matrices) not in converted:
                        converted[id(matrices)] = [m.astype(dtype, copy=False) for m in matrices]
                    link = _SectorLink([], right, converted[id(matrices)])
                    found.setdefault((id(matrices), right), link).left.append(left)
            links[i, j] = list(found.values())
        return cls(columns.bundles, tails.nbump, links)

    def between(self, i: int, j: int, rows: list[list[Array]]) -> Array:
        """Return T for two bundles, with axes (bump, column, column).

        `rows` holds Y M at one multipole by bundle and sector, with axes (mu, place, value).
        """
        first, second = self.bundles[i], self.bundles[j]
        out = np.zeros((self.nbump, first.width, second.width), rows[i][0].dtype)
        step = max(1, COLUMNS // max(_width(sector) for sector in second.sectors))
        for start in range(0, len(rows[i][0]), step):
            sides = {
                k: [
                    by_component(
                        x[start : start + step, :, : s.rings.size].transpose(2, 0, 1), s.rings.spin
                    )
                    for x, s in zip(rows[k], self.bundles[k].sectors, strict=True)
                ]
                for k in {i, j}
            }
            for link in self.links[i, j]:
                right, columns = sides[j][link.right], _columns(second.sectors[link.right])
                for target, covariance in zip(out, link.covariances, strict=False):
                    spread = (covariance @ right.reshape(len(right), -1)).reshape(
                        -1, right.shape[2]
                    )
                    for k in link.left:
                        left = sides[i][k].reshape(len(spread), -1)
                        target[_columns(first.sectors[k]), columns] += left.T @ spread
        return out


def _width(sector: Sector) -> int:
    return sector.count * sector.rings.ncomp


def _columns(sector: Sector) -> slice:
    return slice(sector.first, sector.first + _width(sector))


def bump_bytes(bundles: list[Bundle], nbump: int, item: int) -> int:
    """Count the most that one call of `between` holds: both sides, their copies and the products."""
    most = 0
    for bundle in bundles:
        step = max(1, COLUMNS // max(map(_width, bundle.sectors)))
        side = step * sum(_width(sector) * sector.rings.size for sector in bundle.sectors)
        most = max(most, 4 * side + 3 * nbump * bundle.width**2)
    return item * most
