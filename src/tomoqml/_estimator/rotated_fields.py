"""Whether an estimator may take a rotated map as if its values lay at the centres of their new pixels."""

import numpy as np

from .._qml.moments import Moments
from .._sphere.matching import Matching
from .survey import Survey

# It may if no spectrum could move by this many sigmas, in all of its bands together.
_NEGLIGIBLE = 0.03


def is_felt(survey: Survey, moments: Moments, name: str, matching: Matching) -> bool:
    """Return whether the displacements of the values of the field called `name` could move a spectrum.

    They take the share `damping` of the power at each multipole, and may give it to another component
    of that field, as from E to B.
    """
    index, owners = moments.index, survey.sky.field_of_component
    last = index.bands.edges[1:] - 1
    power = np.zeros((survey.sky.nfield, len(last)))
    for (a, b), cl in survey.tables.items():
        if a == b:
            in_bands = np.pad(cl, (0, last[-1] + 1))[: last[-1] + 1]
            peaks = np.maximum.reduceat(np.nan_to_num(in_bands), index.bands.edges[:-1])
            power[owners[a]] = np.maximum(power[owners[a]], peaks)
    first, second = owners[index.pairs.T]
    shifts = matching.damping(last) * np.sqrt(power[first] * power[second])
    sigmas = np.linalg.norm(shifts / index.bandpowers(moments.errors), axis=1)
    field = survey.names.index(name)
    return bool(np.any(sigmas[(first == field) | (second == field)] > _NEGLIGIBLE))
