"""Groups: the sets of fields that a covariance links (section 3.2 of the paper, equation 37).

If no signal or noise correlates two sets of fields, C is block diagonal, and so is M. Each group
is then inverted alone, and F splits into one block for each pair of groups: the spectrum of a
field of group g with one of group h couples only to other spectra between g and h.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._core.types import Array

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
