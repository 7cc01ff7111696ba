"""The covariance of the data (equation 1 of the paper), as a sum of `terms`.

    C = S + N,        S = Y^T C_ell Y.

The signal and any isotropic noise are one harmonic term. Noise that links no two pixels is a sparse term,
and each noise matrix a dense one.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from .._core.types import Array
from .sky import DataLayout, Groups, Sky, same_group
from .terms import DenseTerm, HarmonicTerm, SparseMatrix, SparseTerm, Submatrix, Term


class Covariance:
    """This is a symmetric matrix over data vectors, held as the sum of some `terms`."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = tuple(terms)

    def times(self, sky: Sky, x: Array) -> Array:
        """Return C x in double precision, for `x` with axes (value, width)."""
        products = (term.times(sky, x) for term in self.terms)
        return reduce(operator.iadd, products, np.zeros(x.shape))

    def between(self, sky: Sky, a: int, b: int) -> list[Submatrix]:
        """Return matrices that add up to the covariance of field `a` with field `b`."""
        parts = [part for term in self.terms for part in term.between(sky, a, b)]
        near = [part.matrix for part in parts if isinstance(part, SparseMatrix)]
        parts = [part for part in parts if not isinstance(part, SparseMatrix)]
        # A ring covariance comes first, as it is quicker to write than to add.
        return [
            *parts[:1],
            *([SparseMatrix(reduce(operator.add, near))] if near else []),
            *parts[1:],
        ]

    def matrix(self, sky: Sky) -> Array:
        """Return C as a dense matrix."""
        out = np.empty((sky.size, sky.size))
        for (a, rows), (b, columns) in product(enumerate(sky.values), repeat=2):
            if a <= b:
                write_sum(out[rows, columns], self.between(sky, a, b))
            else:
                out[rows, columns] = out[columns, rows].T
        return out

    def links(self, sky: Sky) -> Array:
        """Return which fields the covariance correlates, as a square boolean matrix."""
        links = np.eye(sky.nfield, dtype=bool)
        for term in self.terms:
            links[term.links(sky)] = True
        return links

    def within(self, sky: Sky, groups: Groups) -> "Covariance":
        """Return this covariance without what links different groups, as in the paper's section 2.4."""
        is_kept = same_group(groups, sky.nfield)
        return Covariance(filter(None, (term.within(sky, is_kept) for term in self.terms)))

    def mixed(self, sky: Sky, mixing: Array) -> "Covariance":
        """Return the covariance of some combinations of the fields; see `mixing`."""
        return Covariance(term.mixed(sky, mixing) for term in self.terms)

    def diagonal(self, sky: Sky) -> Array:
        """Return the approximate variance of each value."""
        return sum((term.diagonal(sky) for term in self.terms), np.zeros(sky.size))

    def variances(self, sky: Sky) -> Array:
        """Return each field's typical variance in a pixel."""
        diagonal = self.diagonal(sky)
        return np.array([np.median(diagonal[values]) for values in sky.values])

    def spectra(self, sky: DataLayout) -> Array:
        """Return the spectra (component, component, ell) of the part that is isotropic."""
        every = [term.cl for term in self.terms if isinstance(term, HarmonicTerm)]
        return reduce(np.add, every or [np.zeros((sky.ncomp, sky.ncomp, sky.lmax + 1))])

    def without_spectra(self) -> "Covariance":
        """Return the part that is not isotropic."""
        return Covariance(term for term in self.terms if not isinstance(term, HarmonicTerm))

    def pixel_noise(self, sky: DataLayout) -> sparse.csr_array:
        """Return the part that links no two pixels. With `spectra`, it is the model for preconditioners."""
        every = [term.matrix for term in self.terms if isinstance(term, SparseTerm)]
        return reduce(operator.add, every or [sparse.csr_array((sky.size, sky.size))])

    @property
    def dense_fields(self) -> list[int]:
        """These are the fields that have any noise as a whole matrix."""
        terms = [term for term in self.terms if isinstance(term, DenseTerm)]
        return sorted({field for term in terms for field in (term.a, term.b)})

    def isotropic_difference(self, sky: Sky, other: "Covariance") -> Array | None:
        """Return the spectra by which this covariance exceeds another, or None if they differ in more."""
        mine, theirs = (
            [part for term in each.without_spectra().terms for part in term.identity()]
            for each in (self, other)
        )
        is_same = len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))
        return self.spectra(sky) - other.spectra(sky) if is_same else None


def write_sum(out: Array, parts: list[Submatrix], factor: float = 1.0) -> None:
    """Set `out` to a multiple of the sum of some matrices."""
    if not parts:
        out.fill(0)
    for place, part in enumerate(parts):
        part.write(out, factor, adds=place > 0)


def observed_covariance(sky: Sky, signal: Array, noise: Covariance, below: int) -> Covariance:
    """Return S + N, for `signal` spectra with axes (component, component, ell) before the beams.

    M does not depend on the power in the deprojected multipoles, those under `below`. They are
    given that of the first multipole that is kept, which conditions C best.
    """
    cl = sky.through_beams(signal) + noise.spectra(sky)
    cl[..., :below] = cl[..., min(below, sky.lmax), None]
    return Covariance([HarmonicTerm(cl), *noise.without_spectra().terms])
