"""The paper's rank-truncated basis of bands."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._model.bins import Bins, check_bins
from .._model.field import Field
from .survey import Survey


def band_basis(
    fields: Sequence[Field], bins: Bins, tolerance: float = 1e-6
) -> dict[str, list[Array]]:
    """Low-rank factors of each band's derivative of the covariance, for `Estimator(basis=...)`.

    On a small patch the harmonics of a band are nearly dependent. This keeps the combinations of
    them whose eigenvalue, on the observed pixels, is above `tolerance` times the largest.
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}")
    survey = Survey(fields, {}, check_bins(bins).lmax, "the bands")
    sky = survey.sky
    out: dict[str, list[Array]] = {name: [] for name in survey.components}
    for lo, hi in pairwise(bins.edges.tolist()):
        harmonics = [
            np.concatenate(
                [
                    np.sqrt(bins.shape[ell]) * response.harmonics(ell, component)
                    for ell in range(lo, hi)
                ]
            )
            for response in sky.responses
            for component in range(response.ncomp)
        ]
        # All components keep the same combinations, so that their cross-spectra stay right.
        joint = np.hstack([each / (np.linalg.norm(each) or 1) for each in harmonics])
        vectors, strength, _ = np.linalg.svd(joint, full_matrices=False)
        kept = vectors[:, strength**2 >= tolerance * strength[0] ** 2]
        for name, field, each in zip(
            survey.components, sky.field_of_component, harmonics, strict=True
        ):
            out[name].append(survey.footprints[field].maps_of(kept.T @ each))
    return out
