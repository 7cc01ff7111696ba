"""Deprojection: giving some maps no weight (sections 2.5 and 2.6 of the paper).

The columns of Z are the harmonics below some multipole, and the templates. Adding alpha Z Z^T to
the covariance and letting alpha grow without limit turns its inverse into (equations 29 to 31)

    M = C^-1 - C^-1 Z (Z^T C^-1 Z)^-1 Z^T C^-1,

which is also the paper's projected pseudo-inverse (equation 28). The code relies on three
identities:

    M Z = 0,        M C M = M,        tr(M C) = (number of values) - (rank of Z).

M depends only on the space that Z spans, so Z is made orthonormal here.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from .._core.types import Array
from .._geometry.response import Response
from .sky import Sky

# A part of a template that is smaller than the rounding of a single-precision file does not count as new.
_NEW = 2e-7


class Deprojection:
    """Holds what is removed: the multipoles under `below`, and each field's templates."""

    def __init__(self, sky: Sky, below: int, templates: Sequence[Array]) -> None:
        self.below = below
        #: For each field, its templates with axes (template, value).
        self.templates = list(templates)
        # A beam may be zero at a multipole, which must be removed all the same.
        self._sky = sky.bare

    @cached_property
    def removed(self) -> list[Array]:
        """For each field, this is an orthonormal Z with axes (value, column)."""
        responses = self._sky.responses
        low = {response: self._low_multipoles(response) for response in set(responses)}
        fields = zip(responses, self.templates, strict=True)
        return [_extend(low[response], templates.T) for response, templates in fields]

    @property
    def degrees_of_freedom(self) -> Array:
        """For each field, this is the number of its values less the rank of its Z."""
        return np.array([len(z) - z.shape[1] for z in self.removed])

    def remove(self, x: Array) -> Array:
        """Project Z out of `x` (value, width). M x stays the same, but a large dipole costs no digits."""
        out = x.copy()
        for values, z in zip(self._sky.values, self.removed, strict=True):
            out[values] -= z @ (z.T @ x[values])
        return out

    def duals(self, field: int) -> tuple[Array, Array]:
        """Return the dual basis D (value, template): for a map x that Z spans, D^T x is its amplitudes.

        Also return whether each amplitude is defined, which it is unless the other columns of Z span its template.
        """
        low, templates = self._low_multipoles(self._sky.responses[field]), self.templates[field].T
        sizes = np.linalg.norm(templates, axis=0)
        sizes[sizes == 0] = 1
        vectors, strength, turn = np.linalg.svd(
            _project_out(low, templates / sizes), full_matrices=False
        )
        kept = strength > _NEW
        is_distinct = np.sum(turn[kept] ** 2, axis=0) > 1 - 1e-6
        duals = _project_out(low, (vectors[:, kept] / strength[kept]) @ turn[kept])
        return duals / sizes, is_distinct

    def largest_rank(self, field: int) -> int:
        """Return an upper bound on the rank of a field's Z that takes no work to find."""
        response = self._sky.responses[field]
        return min(self._harmonic_count(response) + len(self.templates[field]), response.size)

    def kept_bytes(self) -> int:
        """Count the bytes of `removed`, and of the copies that applying the largest of them takes."""
        sizes = {
            (response, field if len(templates) else -1): response.size * self.largest_rank(field)
            for field, (response, templates) in enumerate(
                zip(self._sky.responses, self.templates, strict=True)
            )
        }
        return 8 * (sum(sizes.values()) + 3 * max(sizes.values()))

    def working_bytes(self, field: int) -> int:
        """Count the bytes that finding a field's Z holds for a while: the copies and factors of an SVD."""
        response = self._sky.responses[field]
        rows = min(self._harmonic_count(response), 2 * (response.size + self.below))
        rows = max(rows, len(self.templates[field]))
        rank = min(rows, response.size)
        return 8 * (3 * rows * response.size + rank * (2 * response.size + 2 * rows + 4 * rank))

    def _harmonic_count(self, response: Response) -> int:
        return response.ncomp * max(self.below**2 - response.spin**2, 0)

    def _low_multipoles(self, response: Response) -> Array:
        rows: list[Array] = []
        for ell, component in product(range(response.spin, self.below), range(response.ncomp)):
            rows.append(response.harmonics(ell, component))
            # A small patch has far fewer values than modes. R of QR has the same singular vectors.
            if sum(map(len, rows)) > 2 * response.size:
                rows = [np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))]
        if not rows:
            return np.zeros((response.size, 0))
        vectors, strength, _ = np.linalg.svd(np.concatenate(rows).T, full_matrices=False)
        return np.asarray(vectors[:, strength > 1e-13 * strength[0]])


def _extend(basis: Array, templates: Array) -> Array:
    """Add to an orthonormal basis whatever is new in the columns of `templates`."""
    templates = templates[:, templates.any(axis=0)]
    if not templates.size:
        return basis
    rest = templates / np.abs(templates).max(axis=0)
    rest /= np.linalg.norm(rest, axis=0)
    extra, strength, _ = np.linalg.svd(_project_out(basis, rest), full_matrices=False)
    return np.hstack([basis, extra[:, strength > _NEW]])


def _project_out(basis: Array, columns: Array) -> Array:
    """Project an orthonormal basis out of some columns, in place.

    This is done twice. Of a column that lies nearly within the basis, the first pass leaves a small remainder,
    whose rounding errors are not orthogonal to the basis. The second removes those.
    """
    for _ in range(2):
        columns -= basis @ (basis.T @ columns)
    return columns
