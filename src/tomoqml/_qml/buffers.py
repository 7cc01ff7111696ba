"""Buffer bands: further bands below and above the user's, whose power is estimated and then marginalised.

The paper deprojects the multipoles below the first band. But on a small patch, the harmonics below some
multipole also span most of the modes just above it, so that takes nearly all that the first bands know.
A buffer band costs one number for each spectrum, where deprojection costs one for each mode.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.types import Array
from .._model.bins import Bins, end_to_end
from .amplitudes import as_matrices

# The buffers reach this many widths below the first band, and one more holds the rest.
_DISTANCES = (1, 3)


def buffers_below(choices: Array, width: int, fiducial: Array, ncomp: int) -> Bins:
    """Lay out the buffers. The nearest leaks the most into the first band, so it is the narrowest.

    Args:
        choices: The ascending multipoles that may be edges. The last starts the first band.
        width: The least width of a buffer, if there is room.
        fiducial: Axes (all pairs, ell). Within a buffer, C_ell has the mean shape of its auto-spectra.
        ncomp: The number of components.
    """
    inner = [choices[-1]]
    for distance in _DISTANCES:
        highest = min(choices[-1] - distance * width, inner[0] - width)
        inner[:0] = choices[(choices <= highest) & (choices >= choices[0] + width)][-1:]
    edges, shape = np.unique([choices[0], *inner]), np.zeros(choices[-1])
    autos = fiducial[as_matrices(np.arange(len(fiducial)), ncomp).diagonal()]
    for lo, hi in pairwise(edges):
        logarithms = [
            np.interp(np.arange(hi - lo), np.flatnonzero(cl > 0), np.log(cl[cl > 0]))
            for cl in autos[:, lo:hi]
            if cl.max() > 0
        ]
        mean = np.exp(np.mean(logarithms, axis=0)) if logarithms else np.ones(hi - lo)
        shape[lo:hi] = mean / mean.mean()
    return Bins(edges, shape=shape)


@dataclass(frozen=True)
class AboveBands:
    """Says how the multipoles above the bands are cut up."""

    #: The edges of the buffer bands. The first is one past the last band.
    edges: tuple[int, ...]
    #: The first multipole of each range. The last range goes on to the end of the signal.
    starts: tuple[int, ...]

    def extended(self, bands: Bins) -> Bins:
        """Return some bands with the buffer bands after them, within which C_ell is flat."""
        return end_to_end(bands, Bins(self.edges))


def buffers_above(first: int, last: int, width: int) -> AboveBands | None:
    """Lay out buffer bands from multipole `first` to `last`, each at least `width` wide if there is room."""
    if last < first:
        return None
    count = int(np.clip((last + 1 - first) // width, 1, 6))
    edges = np.unique(np.round(np.geomspace(first + width, last + 1 + width, count + 1)) - width)
    ranges = min(count, 3 if last >= 2 * first else 2)
    starts = edges[np.arange(ranges) * (len(edges) - 1) // ranges]
    return AboveBands(
        tuple(edges.astype(int).tolist()), tuple(np.unique(starts).astype(int).tolist())
    )
