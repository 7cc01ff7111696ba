"""Whether a result can be trusted, and what to tell the user if not."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy.special import gammainc, gammaincc

from .._core.errors import InputError, listing, warn
from .._core.types import Array, Pair
from .._model.bins import Bins, multipoles
from .._model.field import Field, footprint_of
from .._qml.amplitudes import AmplitudeIndex
from .._qml.blocks import BlockDiagonal
from .._qml.failures import (
    DenseNoiseError,
    NoConvergenceError,
    NothingLeftError,
    RoundingError,
    SingularCovarianceError,
    TooFarError,
    TooFewModesError,
    UnresolvedError,
)
from .._qml.moments import Moments
from .._qml.problem import Problem
from .._qml.rebinning import Rebinning
from .._qml.statistics import TOLERANCE
from .._results.measurement import Measurement
from .nuisances import nuisance_trouble, resolved_width
from .solution import Solution

# How well the maps tell the amplitudes apart (section 2.3 of the paper, equation 19).
#
# If all other amplitudes were known, that of A would have the variance 1 / F_AA. Estimating them
# together raises it by the factor
#
#     inflation_A = F_AA (F^-1)_AA,
#
# which is one on the full sky, and grows without limit as bands become narrower than the mask
# resolves. It also amplifies any rounding in F.


def inflation(moments: Moments) -> float:
    """Return the largest inflation of any amplitude, or infinity if F is singular."""
    if moments.inverse_fisher is None:
        return np.inf
    return float((moments.fisher.diagonal() * moments.inverse_fisher.diagonal()).max())


def band_inflation(fisher: BlockDiagonal, index: AmplitudeIndex) -> float:
    """Return the largest inflation that comes from the coupling of one spectrum's bands alone."""
    nband, worst = len(index.bands), 1.0
    for indices, matrix in fisher.blocks:
        npair = len(index.pairs_among(indices))
        by_pair = matrix[: npair * nband, : npair * nband].reshape(npair, nband, npair, nband)
        within = np.einsum("papb->pab", by_pair)
        diagonal = np.einsum("paa->pa", within)
        if np.any(diagonal <= 0):
            return np.inf
        scale = diagonal**-0.5
        values, vectors = np.linalg.eigh(within * scale[:, :, None] * scale[:, None])
        if np.any(values <= 0):
            return np.inf
        worst = float((vectors**2 / values[:, None]).sum(axis=2).max(initial=worst))
    return worst


def narrowest_width(moments: Moments, most: float) -> int | None:
    """Return the least width of merged bands whose `band_inflation` is at most `most`, if any."""
    bands = moments.index.bands
    for width in range(2, len(multipoles(bands)) + 1):
        kept = [bands.edges[0]]
        for edge in bands.edges[1:]:
            if edge - kept[-1] >= width or edge == bands.edges[-1]:
                kept.append(edge)
        wider = Rebinning(moments, Bins(kept, shape=bands.shape))
        if band_inflation(wider.matrix(moments.fisher), wider.index) <= most:
            return int(np.diff(kept).max())
    return None


# Bands are too narrow for the sky when undoing their coupling raises a variance this many times.
_NARROW = 1e3
_COMFORTABLE = 30.0
# The relative rounding of the Fisher kernel's sums, which F^-1 amplifies.
_KERNEL_ROUNDING = {"float64": 1e-15, "float32": 3e-7}
# Power below the bands is told of if it is this many sigmas high, and its leak adds this share to a band's.
_SURELY, _WIDER = 10.0, 0.1
# A bandpower is named as a misfit from this many sigmas.
_NOTABLE = 4.0
_USE_DOUBLE = 'use precision="double"'
_DEPROJECTION = ". On a patch, deproject_below also takes modes from the bands: try without it"
_SAMPLE_COVARIANCE = (
    ". If a DenseNoise is the sample covariance of simulations, its inverse biases the spectra: give "
    "the simulations to SimulatedNoise"
)
_REGULARISE = (
    "add regularising noise to the maps and the same to the model, as with PixelNoise(variance) "
    "at about 1e-4 of the maps' variance, or add_noise in a job file"
)


@contextmanager
def explained(fields: Sequence[Field], dtype: str) -> Iterator[None]:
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
        may_be_rounding = dtype == "float32" and not isinstance(error, TooFewModesError)
        raise InputError(
            f"the covariance of {listing(fields[f].name for f in error.args[0])} is not positive "
            f"definite{' in single precision' * may_be_rounding}: there is too little noise for the "
            "modes that the signal leaves empty, or the noise is no covariance; "
            + (_USE_DOUBLE if may_be_rounding else _REGULARISE)
        ) from None
    except DenseNoiseError as error:
        raise InputError(
            f'solver="iterative" cannot take the DenseNoise of {listing(fields[f].name for f in error.args[0])}: '
            'describe that noise by PixelNoise and SpectrumNoise, or use solver="auto"'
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
    except TooFarError as error:
        raise InputError(
            "the maps lie so far from the fiducial that the iterative solver would need about "
            f"{error.args[0]:,} probes to keep its accuracy, which is too many. Check their units, and use a "
            'fiducial that is closer to them, as from iterate; or a larger accuracy, or solver="auto"'
        ) from None
    except RoundingError as error:
        raise InputError(
            f"rounding could move the result by {error.args[0]:.2g} sigma, and at most "
            f"{TOLERANCE / 2} is allowed. There is too little noise for a well-conditioned covariance: "
            + (_USE_DOUBLE if dtype == "float32" else _REGULARISE)
        ) from None


def trouble(solution: Solution) -> tuple[str, bool] | None:
    """Return what is wrong with the bands or the free amplitudes, and whether it rules out estimates."""
    pairs, names = solution.request.pairs, solution.request.survey.names
    moments, rounding, dtype = (
        solution.moments,
        solution.solver.quality.rounding,
        solution.problem.dtype,
    )
    found = _band_trouble(
        moments.without_extras, pairs, rounding, dtype, solution.problem.deprojection.below
    )
    if not moments.index.extras or (found and found[1]):
        return found
    if not _KERNEL_ROUNDING[dtype] * inflation(moments) <= TOLERANCE / 2:
        advice = f"; or {_USE_DOUBLE}" if dtype == "float32" else ""
        return f"{nuisance_trouble(moments, pairs, names, is_singular=True)}{advice}", True
    message = nuisance_trouble(moments, pairs, names, is_singular=False)
    return found or (None if message is None else (message, False))


def _band_trouble(
    moments: Moments, pairs: Sequence[Pair], rounding: float, dtype: str, below: int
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
        + (_DEPROJECTION if below > 2 else "")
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


def check_fit(measurement: Measurement, chi2: Array, solution: Solution) -> None:
    """Warn if d^T M d, with axes (realisation, field), or the power below the bands is far from the model's."""
    quality, problem, moments = solution.solver.quality, solution.problem, measurement.moments
    ratio = chi2.sum(axis=1).mean() / quality.dof
    half = len(chi2) * quality.dof**2 / quality.half_variance / 2
    chance = min(gammainc(half, half * ratio), gammaincc(half, half * ratio))
    mean = np.atleast_2d(measurement.amplitudes).mean(axis=0)
    departure = mean - moments.predict(moments.fiducial)
    if abs(ratio - 1) <= 0.1 or chance >= 1e-7:
        _check_below(measurement, departure)
        return
    warn(
        f"the model is far from the maps: d^T M d is {ratio:.3g} times its {quality.dof:.0f} degrees of "
        f"freedom{_worst_group(measurement, chi2, problem)}. {_worst_band(measurement, departure)}"
        "Check the units of maps and fiducial (C_ell, not D_ell), foregrounds or other power that the "
        "fiducial lacks, the noise level, the beam and pixel window, any rotation of the maps (rotated), and "
        "the band limit (lmax): pixel averages hold power above 3 nside, and maps from synfast do not. The "
        "error bars are those of the model: correct it, or let iterate do that"
        + (_SAMPLE_COVARIANCE if problem.truth.dense_fields and ratio > 1 else "")
    )


def _worst_band(measurement: Measurement, departure: Array) -> str:
    """Name the power that lies furthest from the fiducial, unless chance could explain it."""
    index, pulls = measurement.moments.index, departure / measurement.moments.errors
    sigmas = index.bandpowers(pulls)
    place, band = np.unravel_index(np.abs(sigmas).argmax(), sigmas.shape)
    below = pulls[index.of_kind("below")].max(initial=0)
    if below > max(abs(sigmas[place, band]), _NOTABLE):
        return (
            f"The power below the bands lies furthest off, at {below:.3g} sigma: give it to the fiducial, "
            f"or remove those multipoles with deproject_below={measurement.bins.lmin}. "
        )
    if abs(sigmas[place, band]) < _NOTABLE:
        return ""
    return (
        f"Of the bands, {measurement.pairs[int(place)]} from ell {measurement.bins.edges[band]} lies "
        f"furthest off, at {sigmas[place, band]:.3g} sigma. "
    )


def _worst_group(measurement: Measurement, chi2: Array, problem: Problem) -> str:
    """Name the fields that fit worst. Only a whole group of linked fields has a d^T M d of its own."""
    if problem.weighting is not None or len(problem.groups) < 2:
        return ""
    dof, mean = problem.deprojection.degrees_of_freedom, chi2.mean(axis=0)
    ratio, group = max(
        ((mean[group].sum() / dof[group].sum(), group) for group in problem.groups),
        key=lambda each: abs(each[0] - 1),
    )
    names = [measurement.fields[field].name for field in group]
    return f", and {ratio:.3g} times for {listing(names, 4)}"


def _check_below(measurement: Measurement, departure: Array) -> None:
    """Warn if the maps have so much more power below the bands than the fiducial that it widens an error.

    What leaks from there is subtracted, but it scatters like noise.
    """
    moments, index = measurement.moments, measurement.moments.index
    buffers = index.of_kind("below")
    if not buffers.size or (departure / moments.errors)[buffers].max() < _SURELY:
        return
    below = np.zeros(len(index))
    below[buffers] = departure[buffers]
    leak = moments.without_extras.solve(moments.fisher.times(below)[: index.nbandpower])
    is_auto = np.equal(*index.pairs.T)[:, None] & (moments.totals > 0)
    growth = index.bandpowers(leak) / np.where(is_auto, moments.totals, np.inf)
    place, band = np.unravel_index(growth.argmax(), growth.shape)
    if growth[place, band] > _WIDER:
        warn(
            f"below the bands, the maps have far more power than the fiducial. Its leak is subtracted, but "
            f"the error of {measurement.pairs[int(place)]} from ell {index.bands.edges[band]} is too small: "
            f"give the fiducial that power, as iterate does, or remove those multipoles with "
            f"deproject_below={measurement.bins.lmin}"
        )
