"""The sky as all fields see it: Y, which stacks their responses.

A data vector runs over fields, and within a field over its observed values. Components are
numbered in the order of their fields, with E before B. Y is block diagonal, with one `Response`
for each field, and the signal in the data is Y^T a for a sky with harmonic coefficients a.

If nothing correlates two sets of fields, C is block diagonal, and so is M (section 3.2 of the paper,
equation 37). Each such group is then inverted alone, and F splits into one block for each pair of groups.

`DataLayout` holds the numbering, `Sky` adds the responses, and `GriddedSky` is Y for one vector at a time. The
functions at the end find groups, and extend a mixing of fields to their components or values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.types import Array
from .._geometry.averaging.gaussians import GaussianBasis, last_unfitted
from .._geometry.averaging.near_pairs import GaussianCosts, gaussian_costs, prepare
from .._geometry.response import Response
from .._geometry.ring_covariance import trimmed
from .._geometry.ring_grid import Transform, zero_coefficients
from .._geometry.rings import Rings
from .._runtime.progress import Tracker
from .small_scales import SmallScalePower

#: Sets of fields, each as a list of their places.
Groups = list[list[int]]


class DataLayout:
    """Says where each field lies in a data vector and among the components, given how many it has of each."""

    def __init__(self, sizes: Sequence[int], ncomps: Sequence[int], lmax: int) -> None:
        #: The number of fields, and the last multipole of their spectra.
        self.nfield, self.lmax = len(sizes), lmax
        #: For each field, its entries of a data vector, and its components.
        self.values, self.components = _end_to_end(sizes), _end_to_end(ncomps)
        self.size, self.ncomp = sum(sizes), sum(ncomps)
        self.field_of_component = np.repeat(np.arange(self.nfield), ncomps)

    @cached_property
    def field_of_value(self) -> Array:
        """This holds the field of each entry of a data vector."""
        return np.repeat(np.arange(self.nfield), [each.stop - each.start for each in self.values])

    def components_of(self, fields: Sequence[int]) -> Array:
        """Return the components of some fields."""
        return np.flatnonzero(np.isin(self.field_of_component, fields))


class Sky(DataLayout):
    """Holds the responses of all fields.

    Args:
        small_scales: The rest of the signal of averaged fields, if that goes further than the responses.
        uses_correlations: Whether covariances between pixels come from correlation functions, and not
            from the responses' tables.
    """

    def __init__(
        self,
        responses: Sequence[Response],
        small_scales: SmallScalePower | None = None,
        uses_correlations: bool = False,
    ) -> None:
        #: The last multipole of the responses.
        self.last_harmonic = responses[0].lmax
        lmax = self.last_harmonic if small_scales is None else small_scales.lmax
        super().__init__([r.size for r in responses], [r.ncomp for r in responses], lmax)
        self.responses, self.small_scales = list(responses), small_scales
        self.uses_correlations = uses_correlations
        #: The windows have a column for each multipole of the responses, and then for each Gaussian.
        self.ngaussian = 0 if small_scales is None else small_scales.ngaussian
        self.ncolumn = self.last_harmonic + 1 + self.ngaussian

    @cached_property
    def bare(self) -> "Sky":
        """This is the same sky with no beams."""
        responses = [response.bare for response in self.responses]
        return Sky(responses, self.small_scales, self.uses_correlations)

    @cached_property
    def rings(self) -> list[Rings]:
        """These are the bare responses as tables."""
        return [response.rings for response in self.responses]

    def gridded(self, fields: Sequence[int]) -> "GriddedSky":
        """Return the bare responses of some fields with no tables."""
        part = Sky([self.responses[field] for field in fields])
        return GriddedSky([each.grid for each in part.responses], part.values, part.components)

    def gaussian_basis(self, field: int) -> GaussianBasis | None:
        """Return the Gaussians in ell that stand for a field's small-scale power, if it has any."""
        return None if self.small_scales is None else self.small_scales.basis(field, field)

    def gaussian_covariances(self, a: int, b: int) -> list[sparse.csr_array]:
        """Return the covariance that each Gaussian in ell gives to two fields; none if they have none."""
        return [] if self.small_scales is None else self.small_scales.covariances(a, b)

    @cached_property
    def gaussian_costs(self) -> GaussianCosts:
        """This is the memory and the work of the Gaussians' covariances."""
        return gaussian_costs([] if self.small_scales is None else self.small_scales.distinct())

    def prepare(self, tracker: Tracker) -> None:
        """Compute the Gaussians' covariances now, as a stage of the progress."""
        if self.small_scales is not None:
            prepare(self.small_scales.distinct(), tracker.start("pixels"))

    def is_short(self, spectra: Array, others: Array) -> bool:
        """Return whether `spectra` end at a lower ell than the `others`; with Gaussians, before their fit starts."""
        if self.small_scales is None:
            return bool(trimmed(spectra).shape[2] < trimmed(others).shape[2])
        return bool(trimmed(spectra).shape[2] <= last_unfitted(self.small_scales.scale) + 1)

    def damping(self) -> Array:
        """Return the approximate squared pixel window of averaged fields, with axes (component, ell)."""
        if self.small_scales is None:
            return np.ones((self.ncomp, self.lmax + 1))
        return self.small_scales.damping()

    def through_beams(self, spectra: Array) -> Array:
        """Return B_a B_c C_ell, for `spectra` with axes (component a, component c, ell).

        By the identity Y^T C Y = Y_bare^T (B C B) Y_bare, the signal can then be added to
        isotropic noise, which has no beam, and both take one transform.
        """
        out = spectra.copy()
        for side in (out, out.swapaxes(0, 1)):
            for response, components in zip(self.responses, self.components, strict=True):
                side[components] = response.apply_beam(side[components], axis=2)
        return out

    def analyse(self, x: Array, lmax: int) -> Array:
        """Return Y x, from axes (value, width) to (component, ell, mu, width)."""
        fields = zip(self.responses, self.values, strict=True)
        return np.concatenate([response.analyse(x[values], lmax) for response, values in fields])

    def synthesise(self, alm: Array) -> Array:
        """Return Y^T alm, from axes (component, ell, mu, width) to (value, width)."""
        fields = zip(self.responses, self.components, strict=True)
        return np.concatenate([response.synthesise(alm[where]) for response, where in fields])

    def vectors_per_transform(self, lmax: int) -> int:
        """Return how many vectors to transform at once, so that their coefficients stay small."""
        return max(1, min(64, 2**20 // (self.ncomp * (lmax + 1) ** 2)))


@dataclass(frozen=True)
class GriddedSky:
    """This is Y with no beams and no tables, for one vector at a time. Its coefficients are those of `ring_grid`."""

    grids: list[Transform]
    #: For each field, its entries of a vector and its components.
    values: list[slice]
    components: list[slice]

    def without_b(self, has_power: Array) -> tuple[Self, Array]:
        """Return the transforms that skip each B unless it `has_power`, and the components that are left."""
        kept = [
            range(each.start, each.stop if has_power[each.stop - 1] else each.start + 1)
            for each in self.components
        ]
        components = _end_to_end([len(each) for each in kept])
        return replace(self, components=components), np.concatenate(kept)

    @property
    def sizes(self) -> list[int]:
        """These are the numbers of values of each field."""
        return [each.stop - each.start for each in self.values]

    @property
    def size(self) -> int:
        """This is the number of values."""
        return int(self.values[-1].stop)

    @property
    def ncomp(self) -> int:
        """This is the number of components."""
        return int(self.components[-1].stop)

    def analyse(self, x: Array, lmax: int, threads: int = 1, out: Array | None = None) -> Array:
        """Return Y x. If an array is given for it, that must hold zeros."""
        alm = zero_coefficients(self.ncomp, lmax) if out is None else out
        for grid, values, components in zip(self.grids, self.values, self.components, strict=True):
            if x[values].any():
                grid.analyse(x[values], alm[components], threads)
        return alm

    def synthesise(self, alm: Array, threads: int = 1) -> Array:
        """Return Y^T alm."""
        out = np.zeros(self.size)
        for grid, values, components in zip(self.grids, self.values, self.components, strict=True):
            if alm[components, :, 0].any() or alm[components].any():
                out[values] = grid.synthesise(alm[components], threads)
        return out


def mix_by_ell(matrices: Array, alm: Array) -> Array:
    """Multiply coefficients by `matrices` with axes (ell, component, component). It may overwrite them."""
    if len(alm) == 1:
        alm.view(float)[...] *= matrices[:, 0]
        return alm
    out = np.empty_like(alm)
    np.matmul(matrices, alm.view(float).swapaxes(0, 1), out=out.view(float).swapaxes(0, 1))
    return out


def _end_to_end(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *np.cumsum(lengths).tolist()])]


def on_components(sky: DataLayout, mixing: Array) -> Array:
    """Return a mixing of fields as a matrix over components."""
    field = sky.field_of_component
    place = np.arange(sky.ncomp) - np.array([where.start for where in sky.components])[field]
    return np.asarray(mixing[np.ix_(field, field)] * (place[:, None] == place))


def on_values(sky: DataLayout, mixing: Array) -> sparse.csr_array:
    """Return a mixing of fields as a sparse matrix over data vectors."""
    a, b = np.nonzero(mixing)
    index = [np.arange(where.start, where.stop) for where in sky.values]
    rows, columns = (np.concatenate([index[field] for field in side]) for side in (a, b))
    entries = np.repeat(mixing[a, b], [len(index[field]) for field in a])
    return sparse.csr_array((entries, (rows, columns)), shape=(sky.size, sky.size))


def linked_sets(links: Array) -> Groups:
    """Return the connected components of a boolean adjacency matrix, sorted by their first members."""
    count, labels = connected_components(links, directed=False)
    return sorted(np.flatnonzero(labels == label).tolist() for label in range(count))


def linked_and_alike(links: Array, are_alike: Callable[[int, int], bool]) -> Groups:
    """Return the connected components, counting only the links between indices that `are_alike`."""
    kept = np.zeros(links.shape, bool)
    for a, b in zip(*np.nonzero(np.triu(links, 1)), strict=True):
        kept[a, b] = are_alike(a, b)
    return linked_sets(kept)


def same_group(groups: Groups, size: int) -> Array:
    """Return a square boolean matrix that is true within each group."""
    links = np.zeros((size, size), bool)
    for group in groups:
        links[np.ix_(group, group)] = True
    return links
