"""Free amplitudes of the power below the first band. The paper deprojects those multipoles.

On a small patch, the harmonics below some multipole also span most of the modes just above it, so
deprojecting them takes nearly all that the first bands know. In its place, the solver is given a few
more bands, the buffers, which are estimated with the others and marginalised. That costs one number
for each buffer and spectrum, where deprojection costs one for each mode.
"""

from itertools import pairwise

import numpy as np

from .._core.types import Array
from .._model.bins import Bins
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
