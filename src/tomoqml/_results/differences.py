"""The spectra of the difference of two fields, from those of the fields themselves.

    C[a - b] = C[a, a] - C[a, b] - C[b, a] + C[b, b].

The bandpowers are the sky's, with beams removed and noise subtracted. So this holds for any two beams and
masks, and the covariance follows from the result's. The moments that go with it are those of an estimator
whose q is the inverse of that covariance times the bandpowers.
"""

from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from .._core.errors import InputError, listing
from .._core.types import Array, Pair
from .._model.field import Field, place_of
from .._qml.amplitudes import AmplitudeIndex
from .._qml.blocks import Block, BlockDiagonal
from .._qml.moments import Coupling, Moments
from .._runtime.sweep import NotPositiveDefiniteError, dense_inverse
from .measurement import FieldSummary, Measurement

#: The spectra that add up to one of the difference, each with its sign.
Terms = list[tuple[Pair, int]]
# A variance that is less than this share of those that cancel in it is lost to rounding.
_LEAST_SHARE = 1e-11


def check_difference(
    a: Field | FieldSummary, b: Field | FieldSummary, estimated: Container[Pair]
) -> None:
    """Refuse two fields whose difference has no meaning, or needs pairs that are not `estimated`."""
    what = f"the difference of {a.name!r} and {b.name!r}"
    if a.name == b.name or a.spin != b.spin:
        raise InputError(f"{what} needs two different fields of one spin")
    if a.unit and b.unit and a.unit != b.unit:
        raise InputError(f"{what} needs maps in one unit, not {a.unit!r} and {b.unit!r}")
    needed = combinations_with_replacement(a.components + b.components, 2)
    if absent := [pair for pair in needed if pair not in estimated and pair[::-1] not in estimated]:
        raise InputError(
            f"{what} needs all their spectra, but {listing(absent, 4)} are not estimated: add them "
            "to pairs"
        )


def difference_of(measurement: Measurement, first: Any, second: Any) -> Measurement:
    """Return the measurement of one field: the first of two less the second."""
    names = [field.name for field in measurement.fields]
    a, b = (measurement.fields[place_of(name, names, "the difference")] for name in (first, second))
    check_difference(a, b, measurement.places)
    field = a._replace(
        name=f"{a.name}-{b.name}",
        sky_fraction=min(a.sky_fraction, b.sky_fraction),
        lmax=min(a.lmax, b.lmax),
        unit=a.unit or b.unit,
        observed_fraction=None,
    )
    numbers = np.stack(np.triu_indices(len(a.components)), axis=1)
    terms = [
        [
            ((x.components[i], y.components[j]), 1 if x is y else -1)
            for x, y in product((a, b), (a, b))
        ]
        for i, j in numbers
    ]
    old = measurement.moments
    combination = _signs(terms, measurement.place, len(measurement.pairs))

    def combined(amplitudes: Array) -> Array:
        bandpowers = combination @ old.index.bandpowers(amplitudes)
        return np.reshape(bandpowers, (*amplitudes.shape[:-1], -1))

    fisher = _inverse_covariance(measurement, combination, field.name)
    windows = [[_window(measurement, row, source) for row in terms] for source in terms]
    coupling = fisher @ np.reshape(windows, (len(terms), len(fisher), -1))
    moments = Moments(
        AmplitudeIndex(numbers, len(a.components), old.index.bands),
        BlockDiagonal([Block(np.arange(len(fisher)), fisher)]),
        [Coupling(np.arange(len(terms)), np.ascontiguousarray(coupling.swapaxes(0, 1)))],
        fisher @ (combination @ old.totals).ravel(),
        None,
        _signs(terms, measurement.spectrum, len(old.fiducial)) @ old.fiducial,
    )
    # With unlike masks or beams, the windows leave a residue of the signal that the fields share.
    residue = combined(old.predict(old.fiducial)) - moments.predict(moments.fiducial)
    mocks = measurement.mocks
    return Measurement(
        (field,),
        tuple((field.components[i], field.components[j]) for i, j in numbers),
        measurement.bins,
        moments,
        combined(measurement.amplitudes) - residue,
        measurement.chi2,
        measurement.dof,
        measurement.provenance | {"difference": [a.name, b.name], "free_above": False},
        mocks=mocks and replace(mocks.through(lambda each: combined(each) - residue), spectra=None),
    )


def _signs(terms: list[Terms], place: Callable[[Pair], int], size: int) -> Array:
    """Return the matrix that sums each row of terms, given the `place` of a pair among its columns."""
    out = np.zeros((len(terms), size))
    for row, of_row in zip(out, terms, strict=True):
        for pair, sign in of_row:
            row[place(pair)] += sign
    return out


def _window(measurement: Measurement, terms: Terms, source: Terms) -> Array:
    """Return the window of a sum of terms, if each field holds half of the difference."""
    spectra = {measurement.spectrum(pair): (pair, sign) for pair, sign in source}.values()
    parts = [s * t / 4 * measurement.window(p, q) for (p, s), (q, t) in product(terms, spectra)]
    return np.asarray(np.sum(parts, axis=0))


def _inverse_covariance(measurement: Measurement, combination: Array, name: str) -> Array:
    """Return the inverse covariance of a `combination` of the spectra, unless rounding has swamped it."""
    used, moments = np.flatnonzero(combination.any(axis=0)), measurement.moments
    rows, matrix = (
        moments.index.of_pairs(used),
        np.kron(combination[:, used], np.eye(len(measurement.bins))),
    )
    covariance = matrix @ moments.covariance.between(rows, rows) @ matrix.T
    if np.all(covariance.diagonal() > _LEAST_SHARE * matrix**2 @ moments.errors[rows] ** 2):
        with suppress(NotPositiveDefiniteError):
            return dense_inverse((covariance + covariance.T) / 2)
    raise InputError(
        f"the errors of {name!r} are too small beside the signal to survive rounding: subtract the "
        "maps yourself, and estimate that field"
    )
