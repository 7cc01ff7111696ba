"""What the engine is asked, as plain arrays.

Data vectors run over fields, and within a field over its observed pixels (Q, then U). Components
are numbered in the order of their fields (E, then B).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.types import Array
from .._sphere.rings import Rings

Groups = list[list[int]]


def linked_sets(links: Array) -> Groups:
    """The sets of indices that a square boolean matrix connects, in order of their first member."""
    count, labels = connected_components(links, directed=False)
    return sorted(np.flatnonzero(labels == label).tolist() for label in range(count))


def same_group(groups: Groups, size: int) -> Array:
    """A square boolean matrix that is true within each group."""
    links = np.zeros((size, size), bool)
    for group in groups:
        links[np.ix_(group, group)] = True
    return links


class Sky:
    """The pixels and components of all fields. Fields on the same pixels share one `Rings`."""

    def __init__(self, rings: Sequence[Rings]) -> None:
        self.rings = list(rings)
        self.nfield, self.lmax = len(rings), rings[0].lmax
        self.values = _runs([r.size for r in rings])
        self.components = _runs([r.ncomp for r in rings])
        self.size, self.ncomp = self.values[-1].stop, self.components[-1].stop
        self.field_of_component = np.repeat(np.arange(self.nfield), [r.ncomp for r in rings])

    @cached_property
    def field_of_value(self) -> Array:
        """The field of each entry of a data vector."""
        return np.repeat(np.arange(self.nfield), [r.size for r in self.rings])

    def components_of(self, fields: Sequence[int]) -> Array:
        """The components of some fields."""
        return np.flatnonzero(np.isin(self.field_of_component, fields))

    def analyse(self, x: Array, lmax: int) -> Array:
        """Y x, from (value, width) to (component, ell, mu, width)."""
        parts = zip(self.rings, self.values, strict=True)
        return np.concatenate([rings.analyse(x[own], lmax) for rings, own in parts])

    def synthesise(self, alm: Array) -> Array:
        """Y^T alm, from (component, ell, mu, width) to (value, width)."""
        parts = zip(self.rings, self.components, strict=True)
        return np.concatenate([rings.synthesise(alm[own]) for rings, own in parts])

    def batch(self, lmax: int) -> int:
        """How many vectors to transform at once."""
        return max(1, min(64, 2**20 // (self.ncomp * (lmax + 1) ** 2)))


def _runs(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *np.cumsum(lengths).tolist()])]


@dataclass(frozen=True)
class Covariance:
    """A pixel covariance that is never formed whole: Y^T cl Y + local + dense."""

    #: Axes (component, component, ell): the signal through the beams, plus isotropic noise.
    cl: Array
    #: Sparse, axes (value, value): noise that links no two different pixels.
    local: sparse.csr_array
    #: By fields (a, b) with a >= b: a factor, and the matrix that it multiplies.
    dense: dict[tuple[int, int], tuple[float, Array]] = field(default_factory=dict)

    def links(self, sky: Sky) -> Array:
        """Which fields the covariance correlates, as a square boolean matrix."""
        links = np.eye(sky.nfield, dtype=bool)
        a, b = np.nonzero(self.cl.any(axis=2))
        links[sky.field_of_component[a], sky.field_of_component[b]] = True
        a, b = self.local.nonzero()
        links[sky.field_of_value[a], sky.field_of_value[b]] = True
        for pair in self.dense:
            links[pair] = links[pair[::-1]] = True
        return links

    def within(self, sky: Sky, groups: Groups) -> "Covariance":
        """This covariance without its terms between different groups of fields."""
        kept = same_group(groups, sky.nfield)
        local = self.local.tocoo(copy=True)
        local.data *= kept[sky.field_of_value[local.row], sky.field_of_value[local.col]]
        local.eliminate_zeros()
        cl = self.cl * kept[np.ix_(sky.field_of_component, sky.field_of_component)][..., None]
        return Covariance(cl, local.tocsr(), {k: v for k, v in self.dense.items() if kept[k]})

    def variances(self, sky: Sky) -> Array:
        """Each field's typical variance in a pixel."""
        modes = (2 * np.arange(sky.lmax + 1) + 1) / (4 * np.pi)
        power, diagonal = np.einsum("aal,l->a", self.cl, modes), self.local.diagonal()
        out = np.empty(sky.nfield)
        for a, own in enumerate(sky.values):
            factor, matrix = self.dense.get((a, a), (0.0, np.zeros((1, 1))))
            noise = np.median(diagonal[own] + factor * matrix.diagonal())
            out[a] = power[sky.components[a]].mean() + noise
        return out

    def times(self, sky: Sky, x: Array) -> Array:
        """C x, in double precision, for `x` with axes (value, width)."""
        out: Array = self.local @ x
        step = sky.batch(sky.lmax)
        for first in range(0, x.shape[1] if self.cl.any() else 0, step):
            alm = sky.analyse(x[:, first : first + step], sky.lmax)
            by_ell = alm.reshape(*alm.shape[:2], -1).transpose(1, 0, 2)
            mixed = np.ascontiguousarray(self.cl.transpose(2, 0, 1)) @ by_ell
            out[:, first : first + step] += sky.synthesise(
                mixed.transpose(1, 0, 2).reshape(alm.shape)
            )
        for (a, b), (factor, matrix) in self.dense.items():
            out[sky.values[a]] += factor * (matrix @ x[sky.values[b]])
            if a != b:
                out[sky.values[b]] += factor * (matrix.T @ x[sky.values[a]])
        return out


@dataclass(frozen=True)
class Bands:
    """Band b is edges[b] <= ell < edges[b + 1], within which C_ell is proportional to shape[ell]."""

    edges: Array
    shape: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def ell(self) -> range:
        """The multipoles that the bands cover."""
        return range(self.edges[0], self.edges[-1])

    def of(self, ell: int) -> int:
        """The band that holds a multipole."""
        return int(np.searchsorted(self.edges, ell, side="right")) - 1

    def matrix(self, nell: int) -> Array:
        """Axes (band, ell): the derivative of C_ell by each bandpower."""
        out = np.zeros((len(self), nell))
        for band, (lo, hi) in enumerate(pairwise(self.edges)):
            out[band, lo:hi] = self.shape[lo:hi]
        return out


class Deprojection:
    """The modes that the weights remove: multipoles under `below`, and each field's templates."""

    def __init__(self, sky: Sky, below: int, templates: Sequence[Array]) -> None:
        self.sky, self.below = sky, below
        #: By field, with axes (template, value).
        self.templates = list(templates)

    def most(self, field: int) -> int:
        """An upper bound on a field's number of modes that takes no work to find."""
        rings = self.sky.rings[field]
        return min(self._harmonic_count(rings) + len(self.templates[field]), rings.size)

    def _harmonic_count(self, rings: Rings) -> int:
        return rings.ncomp * max(self.below**2 - rings.spin**2, 0)

    def working_bytes(self, field: int) -> int:
        """What finding a field's `modes` holds for a while: the copies and factors of an SVD."""
        rings = self.sky.rings[field]
        rows = min(self._harmonic_count(rings), 2 * (rings.size + self.below))
        rows = max(rows, len(self.templates[field]))
        rank = min(rows, rings.size)
        return 8 * (3 * rows * rings.size + rank * (2 * rings.size + 2 * rows + 4 * rank))

    @cached_property
    def modes(self) -> list[Array]:
        """By field, an orthonormal basis with axes (value, mode)."""
        low = {rings: self._low_multipoles(rings) for rings in set(self.sky.rings)}
        parts = zip(self.sky.rings, self.templates, strict=True)
        return [_extend(low[rings], templates.T) for rings, templates in parts]

    def _low_multipoles(self, rings: Rings) -> Array:
        modes: list[Array] = []
        for ell, component in product(range(rings.spin, self.below), range(rings.ncomp)):
            modes.append(rings.harmonics(ell, component))
            # A small patch has far fewer values than modes. R of QR has the same singular vectors.
            if sum(map(len, modes)) > 2 * rings.size:
                modes = [np.asarray(np.linalg.qr(np.concatenate(modes), mode="r"))]
        if not modes:
            return np.zeros((rings.size, 0))
        basis, strength, _ = np.linalg.svd(np.concatenate(modes).T, full_matrices=False)
        return np.asarray(basis[:, strength > 1e-13 * strength[0]])

    def remove(self, x: Array) -> Array:
        """`x` (value, width) without the modes, whose amplitude then costs no digits."""
        out = x.copy()
        for own, modes in zip(self.sky.values, self.modes, strict=True):
            out[own] -= modes @ (modes.T @ x[own])
        return out


def _extend(basis: Array, templates: Array) -> Array:
    """Add to an orthonormal basis whatever is new in the columns of `templates`.

    A part smaller than the rounding of a single-precision file does not count as new.
    """
    templates = templates[:, templates.any(axis=0)]
    if not templates.size:
        return basis
    rest = templates / np.abs(templates).max(axis=0)
    rest /= np.linalg.norm(rest, axis=0)
    for _ in range(2):
        rest -= basis @ (basis.T @ rest)
    extra, strength, _ = np.linalg.svd(rest, full_matrices=False)
    return np.hstack([basis, extra[:, strength > 2e-7]])


@dataclass(frozen=True)
class Problem:
    """Everything that defines an estimator."""

    sky: Sky
    #: The covariance of the data.
    truth: Covariance
    #: The covariance whose inverse weights the data, or None if that is `truth`.
    weight: Covariance | None
    deprojection: Deprojection
    #: Axes (field, ell); zero past each field's own lmax.
    beams: Array
    bands: Bands
    #: Axes (pair, 2): the components of each estimated spectrum.
    pairs: Array
    #: Axes (field, field): the engine's fields are these combinations of the user's.
    mixing: Array
    dtype: str
    #: By band and component, factors (mode, value) that replace the harmonics of the band.
    basis: list[list[Array]] | None = None

    @property
    def inverted(self) -> Covariance:
        """The covariance that is inverted."""
        return self.truth if self.weight is None else self.weight

    @cached_property
    def groups(self) -> Groups:
        """The sets of fields that are inverted together."""
        return linked_sets(self.inverted.links(self.sky))

    @cached_property
    def joined_groups(self) -> Groups:
        """The sets of fields that M C M links."""
        return linked_sets(self.inverted.links(self.sky) | self.truth.links(self.sky))

    def beamed(self, field: int, dtype: str | None = None) -> Rings:
        """A field's harmonics times its beam, by default in the working precision."""
        return self.sky.rings[field].variant(self.beams[field], dtype or self.dtype)

    @cached_property
    def observed(self) -> Sky:
        """The sky through the beams, in double precision."""
        return Sky([self.beamed(field, "float64") for field in range(self.sky.nfield)])


def pair_index(pairs: Array, ncomp: int) -> Array:
    """The place of each pair of components in row-major upper-triangular order."""
    a, c = pairs.min(axis=-1), pairs.max(axis=-1)
    return np.asarray(a * ncomp - a * (a + 1) // 2 + c)
