"""The terms of which a covariance is the sum, and what every kind of term must do.

A term is a symmetric matrix over data vectors, held in whatever form is cheapest. Solvers only ask it
to apply itself, or for its submatrix between two fields. So a new kind of term serves all of them.
"""

import dataclasses
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._geometry.correlation import PixelPairs, Samples
from .._geometry.ring_covariance import RingCovariance, column_runs
from .._runtime.threads import thread_count
from .sky import Sky, mix_by_ell, on_components, on_values


class Submatrix(Protocol):
    """This is a part of the covariance of one field with another. It can be sent to another process."""

    def part(self, rows: slice, columns: slice) -> "Submatrix":
        """Return the part between some values of the two fields, which are whole rings of each."""

    def write(self, out: Array, factor: float, adds: bool) -> None:
        """Set `out` to a multiple of this matrix, or add that."""

    def add_product(self, out: Array, parts: list[Array]) -> None:
        """Add to `out` this matrix times another, whose rows are given in `parts` of whole rings."""


class Term(Protocol):
    """This is one term of a covariance."""

    def times(self, sky: Sky, x: Array) -> Array:
        """Return its product with `x`, which has axes (value, width)."""

    def between(self, sky: Sky, a: int, b: int) -> list[Submatrix]:
        """Return matrices that add up to its part between fields `a` and `b`; none if that is zero."""

    def diagonal(self, sky: Sky) -> Array:
        """Return the approximate variance that it gives to each value. No estimate depends on that."""

    def links(self, sky: Sky) -> tuple[Array, Array]:
        """Return the two fields of each pair that it correlates. Pairs may repeat."""

    def within(self, sky: Sky, is_kept: Array) -> "Term | None":
        """Return the term with zeros between the pairs of fields at which the matrix `is_kept` is false."""

    def mixed(self, sky: Sky, mixing: Array) -> "Term":
        """Return K C K^T, for a `mixing` K of the fields."""

    def identity(self) -> tuple[Any, ...]:
        """Return numbers and arrays that identify this term, for comparisons and for hashes."""


@dataclasses.dataclass(frozen=True, eq=False)
class HarmonicTerm:
    """This `Term` is Y_bare^T cl Y_bare: the signal through the beams, plus any isotropic noise.

    For averaged fields, `small_scales` turns the highest multipoles of cl into a sparse matrix.
    """

    #: Axes (component, component, ell).
    cl: Array

    def times(self, sky: Sky, x: Array) -> Array:
        out = np.zeros(x.shape)
        cl = self._add_small_scales(sky, x, out) if self.cl.any() else self.cl
        by_ell = np.ascontiguousarray(cl.transpose(2, 0, 1))
        if not cl.any():
            return out
        if not sky.responses[0].is_tabulated:
            gridded = sky.gridded(range(sky.nfield))
            for target, values in zip(out.T, x.T, strict=True):
                alm = gridded.analyse(values, sky.last_harmonic, thread_count())
                target += gridded.synthesise(mix_by_ell(by_ell, alm), thread_count())
            return out
        step = sky.vectors_per_transform(sky.last_harmonic)
        for first in range(0, x.shape[1], step):
            alm = sky.bare.analyse(x[:, first : first + step], sky.last_harmonic)
            correlated = by_ell @ alm.reshape(*alm.shape[:2], -1).transpose(1, 0, 2)
            out[:, first : first + step] += sky.bare.synthesise(
                correlated.transpose(1, 0, 2).reshape(alm.shape)
            )
        return out

    def _add_small_scales(self, sky: Sky, x: Array, out: Array) -> Array:
        """Add to `out` the sparse part times `x`, and return the rest of the spectra."""
        if sky.small_scales is None:
            return self.cl
        cl = np.empty((sky.ncomp, sky.ncomp, sky.last_harmonic + 1))
        for a, b in combinations_with_replacement(range(sky.nfield), 2):
            first, second = sky.components[a], sky.components[b]
            rest, near = sky.small_scales.split(a, b, self.cl[first, second])
            cl[first, second], cl[second, first] = rest, rest.swapaxes(0, 1)
            if near is not None:
                out[sky.values[a]] += near @ x[sky.values[b]]
            if near is not None and a != b:
                out[sky.values[b]] += near.T @ x[sky.values[a]]
        return cl

    def between(self, sky: Sky, a: int, b: int) -> list[Submatrix]:
        cl, near = self.cl[sky.components[a], sky.components[b]], None
        if sky.small_scales is not None:
            cl, near = sky.small_scales.split(a, b, cl)
        first, second, out = sky.responses[a], sky.responses[b], list[Submatrix]()
        if cl.any() and sky.uses_correlations:
            out.append(CorrelationMatrix(first.samples, second.samples, cl))
        elif cl.any():
            rows, columns = (range(each.rings.nring) for each in (first, second))
            out.append(RingCovariance(first.rings, rows, second.rings, columns, cl))
        return out if near is None else [*out, SparseMatrix(near)]

    def diagonal(self, sky: Sky) -> Array:
        per_ell = (2 * np.arange(sky.lmax + 1) + 1) / (4 * np.pi)
        power = np.einsum("aal,al->a", self.cl, per_ell * sky.damping())
        return np.array([power[each].mean() for each in sky.components])[sky.field_of_value]

    def links(self, sky: Sky) -> tuple[Array, Array]:
        a, b = np.nonzero(self.cl.any(axis=2))
        return sky.field_of_component[a], sky.field_of_component[b]

    def within(self, sky: Sky, is_kept: Array) -> Self:
        fields = sky.field_of_component
        return type(self)(self.cl * is_kept[np.ix_(fields, fields)][..., None])

    def mixed(self, sky: Sky, mixing: Array) -> Self:
        components = on_components(sky, mixing)
        cl = components @ self.cl.transpose(2, 0, 1) @ components.T
        return type(self)(np.ascontiguousarray(cl.transpose(1, 2, 0)))

    def identity(self) -> tuple[Any, ...]:
        return (self.cl,)


@dataclasses.dataclass(frozen=True, eq=False)
class SparseTerm:
    """This `Term` is noise that links no two different pixels."""

    #: Axes (value, value).
    matrix: sparse.csr_array

    def times(self, sky: Sky, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    def between(self, sky: Sky, a: int, b: int) -> list[Submatrix]:
        matrix = self.matrix[sky.values[a], sky.values[b]]
        return [SparseMatrix(matrix)] if matrix.nnz else []

    def diagonal(self, sky: Sky) -> Array:
        return np.asarray(self.matrix.diagonal())

    def links(self, sky: Sky) -> tuple[Array, Array]:
        a, b = self.matrix.nonzero()
        return sky.field_of_value[a], sky.field_of_value[b]

    def within(self, sky: Sky, is_kept: Array) -> Self:
        matrix = self.matrix.tocoo(copy=True)
        matrix.data *= is_kept[sky.field_of_value[matrix.row], sky.field_of_value[matrix.col]]
        matrix.eliminate_zeros()
        return type(self)(matrix.tocsr())

    def mixed(self, sky: Sky, mixing: Array) -> Self:
        values = on_values(sky, mixing)
        return type(self)(sparse.csr_array(values @ self.matrix @ values.T))

    def identity(self) -> tuple[Any, ...]:
        matrix = self.matrix.sorted_indices()
        return matrix.data, matrix.indices, matrix.indptr


@dataclasses.dataclass(frozen=True, eq=False)
class DenseTerm:
    """This `Term` is noise that was given as a whole matrix, between fields `a` and `b` or within one."""

    a: int
    b: int
    #: Axes (value of a, value of b). It is never copied, so any scaling is held apart.
    matrix: Array
    factor: float = 1.0

    def times(self, sky: Sky, x: Array) -> Array:
        out, rows, columns = np.zeros(x.shape), sky.values[self.a], sky.values[self.b]
        out[rows] = self.factor * (self.matrix @ x[columns])
        if self.a != self.b:
            out[columns] = self.factor * (self.matrix.T @ x[rows])
        return out

    def between(self, sky: Sky, a: int, b: int) -> list[Submatrix]:
        if {a, b} != {self.a, self.b}:
            return []
        return [DenseMatrix(self.matrix if a == self.a else self.matrix.T, self.factor)]

    def diagonal(self, sky: Sky) -> Array:
        out = np.zeros(sky.size)
        if self.a == self.b:
            out[sky.values[self.a]] = self.factor * self.matrix.diagonal()
        return out

    def links(self, sky: Sky) -> tuple[Array, Array]:
        return np.array([self.a, self.b]), np.array([self.b, self.a])

    def within(self, sky: Sky, is_kept: Array) -> Self | None:
        return self if is_kept[self.a, self.b] else None

    def mixed(self, sky: Sky, mixing: Array) -> Self:
        """Fields with dense noise may only be scaled."""
        factor = self.factor * mixing[self.a, self.a] * mixing[self.b, self.b]
        return dataclasses.replace(self, factor=factor)

    def identity(self) -> tuple[Any, ...]:
        return self.a, self.b, self.factor, self.matrix


class SparseMatrix(NamedTuple):
    """This `Submatrix` links only near pixels."""

    matrix: sparse.csr_array

    def part(self, rows: slice, columns: slice) -> "SparseMatrix":
        return SparseMatrix(self.matrix[rows, columns])

    def write(self, out: Array, factor: float, adds: bool) -> None:
        if not adds:
            out.fill(0)
        entries = self.matrix.tocoo()
        out[entries.row, entries.col] += factor * entries.data

    def add_product(self, out: Array, parts: list[Array]) -> None:
        matrix = self.matrix.astype(out.dtype, copy=False)
        for columns in column_runs(out):
            out[:, columns] += matrix @ np.concatenate([x[:, columns] for x in parts])


class DenseMatrix(NamedTuple):
    """This `Submatrix` is a multiple of a dense matrix."""

    matrix: Array
    factor: float = 1.0

    def part(self, rows: slice, columns: slice) -> "DenseMatrix":
        return DenseMatrix(self.matrix[rows, columns], self.factor)

    def write(self, out: Array, factor: float, adds: bool) -> None:
        if not adds:
            out.fill(0)
        out += factor * self.factor * self.matrix

    def add_product(self, out: Array, parts: list[Array]) -> None:
        cuts = np.cumsum([len(x) for x in parts[:-1]], dtype=int)
        for columns, x in zip(np.split(self.matrix, cuts, axis=1), parts, strict=True):
            out += self.factor * (columns @ x)


class CorrelationMatrix(NamedTuple):
    """This `Submatrix` comes from the correlation functions of spectra (component of a, of b, ell)."""

    a: Samples
    b: Samples
    cl: Array

    def _written_out(self) -> DenseMatrix:
        pairs = PixelPairs(self.a, self.b, self.cl.shape[2] - 1)
        return DenseMatrix(pairs.covariances(self.cl[None])[0])

    def part(self, rows: slice, columns: slice) -> DenseMatrix:
        return self._written_out().part(rows, columns)

    def write(self, out: Array, factor: float, adds: bool) -> None:
        self._written_out().write(out, factor, adds)

    def add_product(self, out: Array, parts: list[Array]) -> None:
        self._written_out().add_product(out, parts)
