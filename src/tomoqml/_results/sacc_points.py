"""Bandpowers in the form that readers of SACC assume: a plain weighted mean of one spectrum.

Our bandpower differs from that in three ways. It is net of the fiducial outside the bands, it may
respond a little to other spectra, and its window need not add up to one. So a file holds

    (bandpower + offset) / scale,

whose mean is the sum over ell of C_ell times the window, over the sum of the window. That is exact for
any C_ell of its own spectrum, and takes the others to be the fiducial's.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .measurement import Measurement


class PlainBands(NamedTuple):
    """Describes the bands of all pairs. The first two axes of each array are (pair, band)."""

    #: Each adds up to one along a last axis of ell from 0.
    windows: Array
    offsets: Array
    scales: Array
    #: What the fiducial's other spectra add to a bandpower, in units of its error.
    from_others: Array


def plain_bands(measurement: Measurement) -> PlainBands:
    """Return the windows, and the offsets and scales that make them hold."""
    moments, spectra = measurement.moments, measurement.moments.index.spectra
    is_used = measurement.used_multipoles()
    windows = np.array(
        [
            measurement.window(pair) * is_used[a] * is_used[b]
            for pair, (a, b) in zip(measurement.pairs, moments.index.pairs, strict=True)
        ]
    )
    own = np.einsum("pbl,pl->pb", windows, moments.fiducial[spectra])
    whole = moments.index.bandpowers(moments.solve(moments.couple(moments.fiducial)))
    sums = windows.sum(axis=2)
    scales = np.where(sums != 0, sums, 1)
    offsets = own - measurement.fiducial_bandpowers
    return PlainBands(
        windows / scales[..., None], offsets, scales, (whole - own) / measurement.errors
    )


def shear_opposes_convergence(measurement: Measurement, places: list[int]) -> bool:
    """Return whether E modes are minus the convergence, as in the manual, given their pairs with tracers of matter.

    Lensing correlates the convergence positively with those. The fiducial says which sign the user
    has, and where it is silent, estimates that are clearly positive do.
    """
    errors = measurement.errors[places]
    fiducial = measurement.moments.fiducial[measurement.moments.index.spectra[places]]
    if fiducial.any():
        return bool(np.sum(measurement.fiducial_bandpowers[places] / errors) < 0)
    pulls = measurement.single("a SACC file")[places] / errors
    return bool(pulls.sum() < 3 * np.sqrt(pulls.size))
