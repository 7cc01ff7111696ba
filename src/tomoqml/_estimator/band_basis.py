"""The paper's rank-truncated basis of bands (section 3.3)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._model.bins import Bins, check_bins
from .._model.field import Field
from .._qml.sky import Sky
from .survey import Survey


def band_basis(
    fields: Sequence[Field], bins: Bins, tolerance: float = 1e-6
) -> dict[str, list[Array]]:
    """Find low-rank factors of each band's derivative of the covariance, for `Estimator`'s `basis`.

    On a small patch the harmonics of a band are nearly dependent, and fewer maps span them.

    Args:
        fields: How each field was observed.
        bins: The bands.
        tolerance: A combination of a band's harmonics is kept if its eigenvalue, on the observed
            pixels, is at least this share of the largest.

    Returns:
        By component, a list with one stack of maps for each band. A stack has shape (rank, npix),
        or (rank, 2, npix) for spin 2.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> patch = tq.Field("g", np.arange(768) < 100)
        >>> (stack,) = tq.band_basis([patch], tq.Bins.from_edges([8, 12]), 1e-3)["g"]
        >>> len(stack) < 12**2 - 8**2, stack.shape[1]
        (True, 768)
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}")
    survey = Survey(fields, {}, check_bins(bins).lmax, "the bands")
    sky = survey.sky()
    out: dict[str, list[Array]] = {name: [] for name in survey.components}
    for band in range(len(bins)):
        harmonics = band_harmonics(sky, bins, band)
        # All components keep the same combinations, so that their cross-spectra stay right.
        joint = np.hstack([each / (np.linalg.norm(each) or 1) for each in harmonics])
        vectors, strength, _ = np.linalg.svd(joint, full_matrices=False)
        kept = vectors[:, strength**2 >= tolerance * strength[0] ** 2]
        for name, field, each in zip(
            survey.components, sky.field_of_component, harmonics, strict=True
        ):
            out[name].append(survey.footprints[field].maps_of(kept.T @ each))
    return out


def band_harmonics(sky: Sky, bands: Bins, band: int) -> list[Array]:
    """Return the exact factors of one band, for each component with axes (mode, value)."""
    ells = range(*bands.edges[band : band + 2])
    return [
        np.concatenate([np.sqrt(bands.shape[ell]) * response.harmonics(ell, part) for ell in ells])
        for response in sky.responses
        for part in range(response.ncomp)
    ]
