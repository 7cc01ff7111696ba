"""Giving a measurement the covariance of some mocks, and perhaps their mean.

If the mocks' true spectra are given, the estimates are corrected by the bias that the mocks show:

    estimate - (mean of the mocks - prediction for their spectra).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.errors import InputError
from .._core.types import Array, Spectra
from .measurement import Measurement
from .mocks import Mocks


def with_mocks(
    measurement: Measurement, others: Sequence[Measurement], spectra: Spectra | None
) -> Measurement:
    """Return a measurement with the covariance of some mocks, and their mean if their `spectra` are given."""
    if measurement.mocks is not None or any(each.mocks is not None for each in others):
        raise InputError("mocks are added once: start from results that have none")
    if not all(_share_estimator(measurement, other) for other in others):
        raise InputError(
            "the mocks must come from the same estimator as the result, with the same bands: "
            "give their maps to its estimate"
        )
    stack = [np.atleast_2d(each.amplitudes)[:, _order(measurement, each)] for each in others]
    mocks = Mocks(
        np.vstack([np.zeros((0, len(measurement.moments.index))), *stack]), spectra is not None
    )
    mocks.require_enough_for(1)
    varies = mocks.errors > 1e-9 * measurement.moments.errors
    if not measurement.moments.index.bandpowers(varies).all():
        raise InputError("the mocks are all the same: give independent realisations")
    if spectra is None:
        return replace(measurement, mocks=mocks)
    laid_out = measurement.laid_out(spectra)
    expected = measurement.moments.predict(laid_out)
    amplitudes = measurement.amplitudes - (mocks.amplitudes.mean(axis=0) - expected)
    return replace(
        measurement,
        amplitudes=amplitudes,
        mocks=replace(mocks, expected=expected, spectra=laid_out),
    )


def _order(measurement: Measurement, other: Measurement) -> Array:
    """Return the place of each amplitude among another's. Rebinning in other steps orders the extras otherwise."""
    ours, theirs = measurement.moments.index, other.moments.index
    return np.array([*range(ours.nbandpower), *map(theirs.of_extra, ours.extras)])


def _share_estimator(measurement: Measurement, other: Measurement) -> bool:
    """Say whether two measurements have the same bands, Fisher matrix and mean of q, as one estimator's do."""
    ours, theirs = measurement.moments, other.moments
    if not (
        (measurement.pairs, set(ours.index.extras)) == (other.pairs, set(theirs.index.extras))
        and np.array_equal(ours.index.bands.edges, theirs.index.bands.edges)
    ):
        return False
    order, sigmas, share = _order(measurement, other), 1e-3, 1e-4
    provenance = measurement.provenance
    if "monte_carlo" in provenance and provenance["seed"] == other.provenance.get("seed"):
        # The estimator may have refined its random traces between the two.
        sigmas, share = 5 * provenance["accuracy"], provenance["accuracy"]
    shifts = ours.solve(theirs.q_mean[order] - ours.q_mean) / ours.errors
    return bool(
        np.abs(shifts).max() <= sigmas
        and np.allclose(ours.fisher.diagonal(), theirs.fisher.diagonal()[order], rtol=share, atol=0)
    )
