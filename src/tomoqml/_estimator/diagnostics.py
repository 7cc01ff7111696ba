"""Whether a result can be trusted, and what to tell the user if not."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy.special import gammainc, gammaincc

from .._core.errors import InputError, listing, warn
from .._core.types import Array, Pair
from .._model.field import Field, footprint_of
from .._qml.conditioning import band_inflation, inflation, narrowest_width
from .._qml.failures import (
    DenseNoiseError,
    NoConvergenceError,
    NothingLeftError,
    RoundingError,
    SingularCovarianceError,
    TooFewModesError,
    UnresolvedError,
)
from .._qml.moments import Moments
from .._qml.rounding import TOLERANCE
from .._qml.statistics import Quality, Scatter
from .._solvers.protocol import Built
from .nuisances import nuisance_trouble, resolved_width

# Bands are too narrow for the sky when undoing their coupling raises a variance this many times.
_NARROW = 1e3
_COMFORTABLE = 30.0
# The relative rounding of the Fisher kernel's sums, which F^-1 amplifies.
_KERNEL_ROUNDING = {"float64": 1e-15, "float32": 3e-7}
# The user is told if a fiducial is so far off that random probes may err by this many times their accuracy.
_TOO_FAR = 2.0
_USE_DOUBLE = 'use precision="double"'
_ERRORS_OF_MODEL = (
    ". The free amplitudes keep the estimates unbiased, but the error bars are still those of the "
    "model: correct it by what was found, or let iterate do that"
)
_SAMPLE_COVARIANCE = (
    ". If a DenseNoise is the sample covariance of simulations, its inverse biases the spectra: give "
    "the simulations to SimulatedNoise"
)
_REGULARISE = (
    "add regularising noise to the maps and the same to the model, as with PixelNoise(variance) "
    "at about 1e-4 of the maps' variance, or add_noise in a job file"
)


@contextmanager
def explained(fields: Sequence[Field], precision: str) -> Iterator[None]:
    """Turn a solver's numerical failures into errors that name the cause and the fix."""
    try:
        yield
    except NothingLeftError as error:
        field = fields[error.args[0]]
        raise InputError(
            f"deprojection removes all {footprint_of(field).size} observed values of field "
            f"{field.name!r}: lower deproject_below, or use fewer templates"
        ) from None
    except SingularCovarianceError as error:
        may_be_rounding = precision == "single" and not isinstance(error, TooFewModesError)
        raise InputError(
            f"the covariance of {listing(fields[f].name for f in error.args[0])} is not positive "
            f"definite{' in single precision' * may_be_rounding}: there is too little noise for the "
            "modes that the signal leaves empty, or the noise is no covariance; "
            + (_USE_DOUBLE if may_be_rounding else _REGULARISE)
        ) from None
    except DenseNoiseError as error:
        raise InputError(
            f'solver="iterative" cannot take the DenseNoise of {listing(fields[f].name for f in error.args[0])}: '
            'describe that noise by PixelNoise and SpectrumNoise, or use solver="dense"'
        ) from None
    except NoConvergenceError as error:
        raise InputError(
            f"the iterative solve for {listing(fields[f].name for f in error.args[0])} has not converged in "
            f"{error.args[1]} steps. Most likely there is too little noise for the modes that the signal leaves "
            "empty: those above its lmax, B modes, or the difference of fields that are nearly the same. Raise "
            f"lmax if the maps hold smaller scales, or {_REGULARISE}"
        ) from None
    except UnresolvedError as error:
        state = "singular, as far as random probes can tell"
        if error.args[0]:
            state = (
                f"so nearly singular that this accuracy would take about {error.args[0]:,} probes"
            )
        raise InputError(
            f"the Fisher matrix is {state}: use bands of width {2 * resolved_width(fields)} or more, end "
            "them where the beam still passes signal, and leave out free amplitudes that the maps cannot tell "
            "from the bands"
        ) from None
    except RoundingError as error:
        raise InputError(
            f"rounding could move the result by {error.args[0]:.2g} sigma, which is not safely below "
            f"{TOLERANCE}, as there is too little noise for a well-conditioned covariance: "
            + (_USE_DOUBLE if precision == "single" else _REGULARISE)
        ) from None


def trouble(solver: Built, pairs: Sequence[Pair], names: Sequence[str]) -> tuple[str, bool] | None:
    """Return what is wrong with the bands or the free amplitudes, and whether it rules out estimates."""
    moments, rounding, dtype = solver.moments, solver.quality.rounding, solver.problem.dtype
    found = _band_trouble(moments.without_extras, pairs, rounding, dtype)
    if not moments.index.extras or (found and found[1]):
        return found
    if not _KERNEL_ROUNDING[dtype] * inflation(moments) <= TOLERANCE / 2:
        advice = f"; or {_USE_DOUBLE}" if dtype == "float32" else ""
        return f"{nuisance_trouble(moments, pairs, names, is_singular=True)}{advice}", True
    message = nuisance_trouble(moments, pairs, names, is_singular=False)
    return found or (None if message is None else (message, False))


def _band_trouble(
    moments: Moments, pairs: Sequence[Pair], rounding: float, dtype: str
) -> tuple[str, bool] | None:
    """Return what is wrong with the bands, if anything, and whether it rules out estimates."""
    from_bands = band_inflation(moments.fisher, moments.index)
    error = rounding * np.sqrt(from_bands) + _KERNEL_ROUNDING[dtype] * inflation(moments)
    fatal = not error <= TOLERANCE / 2
    if not fatal and from_bands < _NARROW:
        return None
    for place, band in np.argwhere(~(moments.index.bandpowers(moments.fisher.diagonal()) > 0))[:1]:
        return (
            f"the maps hold no information on {pairs[place]} in the band from ell "
            f"{moments.index.bands.edges[band]}: check the beams and what is deprojected, or leave "
            "that band out"
        ), True
    if from_bands < _NARROW and dtype == "float32":
        return (
            f"single precision could move the result by {error:.2g} sigma, above the limit of "
            f'{TOLERANCE}: use precision="double"'
        ), True
    if from_bands < _NARROW:
        return (
            "the maps cannot tell the estimated spectra apart to working precision: leave out "
            "fields that repeat others, estimate fewer pairs, or use wider bands and more noise"
        ), True
    width = narrowest_width(moments, _COMFORTABLE)
    state = "singular" if fatal else "nearly singular, and neighbouring bands are anticorrelated"
    return (
        f"there is too little sky for bands this narrow, so the Fisher matrix is {state}: use "
        + (f"bands of width {width} or more" if width else "one band, or more sky")
        + " (rebin does that without a new calculation)"
    ), fatal


def check_refinement(moments: Moments, correction: Array, estimates: Array) -> None:
    """Refuse single-precision estimates that a step in double precision moved too far."""
    pull = np.abs(estimates - moments.predict(moments.fiducial)) / moments.errors
    error = np.abs(moments.solve(correction) / moments.errors).max()
    error += _KERNEL_ROUNDING["float32"] * np.sqrt(inflation(moments)) * pull.max()
    if not error <= TOLERANCE / 2:
        raise InputError(
            f"single precision moves the estimates of these maps by up to {error:.2g} sigma: use "
            'precision="double", and check that the model has the units of the maps'
        )


def check_departure(
    moments: Moments, amplitudes: Array, scatter: Scatter, accuracy: float, pairs: Sequence[Pair]
) -> None:
    """Warn if estimates (realisation, amplitude) lie so far from the fiducial that the errors of random F matter."""
    index = moments.index
    departures = (amplitudes - moments.predict(moments.fiducial)) / moments.errors
    sigmas = index.bandpowers(np.sqrt(np.mean(departures**2, axis=0)))
    # F is off by twice the share of an error bar. Bands may have been merged since that was measured.
    first = np.searchsorted(scatter.edges, index.bands.edges[:-1])
    last = np.searchsorted(scatter.edges, index.bands.ell.stop)
    shifts = 2 * np.maximum.reduceat(scatter.errors[:last], first) * sigmas
    place, band = np.unravel_index(shifts.argmax(), shifts.shape)
    if shifts[place, band] > _TOO_FAR * accuracy:
        warn(
            f"{pairs[int(place)]} from ell {index.bands.edges[band]} lies {sigmas[place, band]:.0f} sigma from the "
            f"fiducial, so the random probes may move it by {shifts[place, band]:.2g} sigma, and not by "
            f"{accuracy:g}: use a fiducial that is closer to the maps, as from iterate"
        )


def check_fit(
    chi2: Array,
    quality: Quality,
    names: Sequence[str],
    dof_of_field: Array | None,
    has_extras: bool,
    has_dense_noise: bool,
) -> None:
    """Warn if d^T M d, with axes (realisation, field), is far from what the model expects.

    `dof_of_field` is each field's share of the degrees of freedom, where that is known.
    """
    ratio = chi2.sum(axis=1).mean() / quality.dof
    half = len(chi2) * quality.dof**2 / quality.half_variance / 2
    chance = min(gammainc(half, half * ratio), gammaincc(half, half * ratio))
    where = ""
    if dof_of_field is not None and len(names) > 1:
        each = chi2.mean(axis=0) / np.maximum(dof_of_field, 1)
        worst = int(np.argmax(np.abs(each - 1)))
        where = f", and {each[worst]:.3g} times for field {names[worst]!r}"
    if abs(ratio - 1) > 0.1 and chance < 1e-7:
        warn(
            f"the model is far from the maps: d^T M d is {ratio:.3g} times its {quality.dof:.0f} "
            f"degrees of freedom{where}. Check the units of maps and fiducial (C_ell, not D_ell), "
            "the noise level, the beam and pixel window, and the band limit (lmax): pixel averages "
            "hold power above 3 nside, and maps from synfast do not"
            + has_extras * _ERRORS_OF_MODEL
            + (_SAMPLE_COVARIANCE if has_dense_noise and ratio > 1 else "")
        )
