"""The sky as all fields see it: Y, which stacks their responses.

A data vector runs over fields, and within a field over its observed values. Components are
numbered in the order of their fields, with E before B. Y is block diagonal, with one `Response`
for each field, and the signal in the data is Y^T a for a sky with harmonic coefficients a.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._core.types import Array
from .._geometry.response import Response
from .._geometry.rings import Rings
from .small_scales import SmallScalePower


class Sky:
    """Holds the responses of all fields, and where each field lies among values and components.

    If the signal of averaged fields goes further than the responses, `tails` holds the rest.
    """

    def __init__(
        self, responses: Sequence[Response], small_scales: SmallScalePower | None = None
    ) -> None:
        self.responses, self.nfield, self.small_scales = (
            list(responses),
            len(responses),
            small_scales,
        )
        #: The last multipole of the responses, and that of the spectra.
        self.last_harmonic = responses[0].lmax
        self.lmax = self.last_harmonic if small_scales is None else small_scales.lmax
        #: The number of Gaussians in the tails.
        self.ngaussian = 0 if small_scales is None else small_scales.ngaussian
        #: For each field, its entries of a data vector.
        self.values = _end_to_end([each.size for each in responses])
        #: For each field, its components.
        self.components = _end_to_end([each.ncomp for each in responses])
        self.size, self.ncomp = self.values[-1].stop, self.components[-1].stop
        self.field_of_component = np.repeat(np.arange(self.nfield), [r.ncomp for r in responses])

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel to other processes without the cached arrays."""
        return Sky, (self.responses, self.small_scales)

    @cached_property
    def bare(self) -> "Sky":
        """This is the same sky with no beams."""
        return Sky([response.bare for response in self.responses], self.small_scales)

    @cached_property
    def rings(self) -> list[Rings]:
        """These are the bare responses as tables over rings, in double precision."""
        return [response.bare.factored() for response in self.responses]

    @cached_property
    def field_of_value(self) -> Array:
        """This holds the field of each entry of a data vector."""
        return np.repeat(np.arange(self.nfield), [each.size for each in self.responses])

    def components_of(self, fields: Sequence[int]) -> Array:
        """Return the components of some fields."""
        return np.flatnonzero(np.isin(self.field_of_component, fields))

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


def _end_to_end(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *np.cumsum(lengths).tolist()])]


# Groups: the sets of fields that a covariance links (section 3.2 of the paper, equation 37).
#
# If no signal or noise correlates two sets of fields, C is block diagonal, and so is M. Each group
# is then inverted alone, and F splits into one block for each pair of groups: the spectrum of a
# field of group g with one of group h couples only to other spectra between g and h.


Groups = list[list[int]]


def linked_sets(links: Array) -> Groups:
    """Return the sets of indices that a square boolean matrix connects, by their first members."""
    count, labels = connected_components(links, directed=False)
    return sorted(np.flatnonzero(labels == label).tolist() for label in range(count))


def linked_and_alike(links: Array, are_alike: Callable[[int, int], bool]) -> Groups:
    """Return the same, counting only the links between indices that `are_alike`."""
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
