"""What stands between the two M of the sandwich, and whether rings or tiles apply it.

M is the deprojected inverse of some covariance C', so M C' M = M, and

    M C M = M + M (C - C') M.

Where the weights differ from the fiducial only at low multipoles, the difference is far quicker to apply.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._averaging.tail_basis import last_unfitted
from ..._qml.covariance import Covariance
from ..._qml.problem import Problem
from .covariance_tiles import trimmed

# If the weights have more than this many times the true power, the two terms cancel too many digits.
_MOST_EXCESS = 10


class Middle(NamedTuple):
    """Describes the middle factor of one problem's sandwich."""

    #: What ring transforms apply, or None if the tiles of C are multiplied instead.
    by_rings: Covariance | None
    #: Whether that is C - C', so that M has to be added.
    is_difference: bool = False


def middle_of(problem: Problem) -> Middle:
    """Return the quickest form of the middle factor."""
    if (difference := _short_difference(problem)) is not None:
        return Middle(difference, is_difference=True)
    # With their nodes and their sparse tails, averaged fields cost more on rings than as tiles.
    return Middle(problem.truth if problem.sky.tails is None else None)


def _short_difference(problem: Problem) -> Covariance | None:
    """Return C - C' if it is isotropic and leaves out the highest multipoles, and if no accuracy is lost by it."""
    truth, inverted = problem.truth, problem.inverted
    has_same_noise = not ((truth.local != inverted.local).nnz or truth.dense or inverted.dense)
    true_power, power = (np.einsum("aal->al", each.cl) for each in (truth, inverted))
    is_accurate = problem.dtype == "float64" and np.all(power <= _MOST_EXCESS * true_power)
    cl, tails = truth.cl - inverted.cl, problem.sky.tails
    most = trimmed(truth.cl).shape[2] - 1 if tails is None else last_unfitted(tails.scale) + 1
    if has_same_noise and is_accurate and trimmed(cl).shape[2] <= most:
        return Covariance(cl, sparse.csr_array(truth.local.shape))
    return None
