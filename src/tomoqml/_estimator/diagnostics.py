"""Whether a result can be trusted, and what to tell the user if not."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy.special import gammainc, gammaincc

from .._core.errors import InputError, listing, warn
from .._core.types import Array, Pair
from .._qml.moments import Moments
from .._solvers.dense.build import TOLERANCE, Quality, RoundingError
from .._solvers.dense.inverse import SingularCovarianceError

# Bands are too narrow for the sky when undoing their coupling raises a variance this many times.
_NARROW = 1e3
_COMFORTABLE = 30.0
# The relative rounding of the Fisher kernel's sums, which F^-1 amplifies.
_KERNEL_ROUNDING = {"float64": 1e-15, "float32": 3e-7}
_REGULARISE = (
    "add regularising noise to the maps and the same to the model, as with PixelNoise(variance) "
    "at about 1e-4 of the maps' variance, or add_noise in a job file"
)


@contextmanager
def explained(names: Sequence[str], dtype: str) -> Iterator[None]:
    """Turn the engine's numerical failures into errors that name the cause."""
    fix = 'use precision="double"' if dtype == "float32" else _REGULARISE
    try:
        yield
    except SingularCovarianceError as error:
        precision = " in single precision" if dtype == "float32" else ""
        raise InputError(
            f"the covariance of {listing(names[f] for f in error.args[0])} is not positive definite"
            f"{precision}: there is too little noise for the modes that the signal leaves empty, "
            f"or the noise is no covariance; {fix}"
        ) from None
    except RoundingError as error:
        raise InputError(
            f"rounding could move the result by {error.args[0]:.2g} sigma, which is not safely below "
            f"{TOLERANCE}, as there is too little noise for a well-conditioned covariance: {fix}"
        ) from None


def band_trouble(
    response: Moments, pairs: Sequence[Pair], rounding: float, dtype: str
) -> tuple[str, bool] | None:
    """What is wrong with the bands, if anything, and whether it rules out estimates."""
    coupling = response.band_inflation
    error = rounding * np.sqrt(coupling) + _KERNEL_ROUNDING[dtype] * response.inflation
    fatal = not error <= TOLERANCE / 2
    if not fatal and coupling < _NARROW:
        return None
    for block in response.blocks:
        for empty in np.flatnonzero(~(block.fisher.matrix.diagonal() > 0))[:1]:
            place, band = divmod(empty, len(response.bands))
            return (
                f"the maps hold no information on {pairs[block.fisher.pairs[place]]} in the band "
                f"from ell {response.bands.edges[band]}: check the beams and what is deprojected, "
                "or leave that band out"
            ), True
    if coupling < _NARROW and dtype == "float32":
        return (
            f"single precision could move the result by {error:.2g} sigma, above the limit of "
            f'{TOLERANCE}: use precision="double"'
        ), True
    if coupling < _NARROW:
        return (
            "the maps cannot tell the estimated spectra apart to working precision: leave out "
            "fields that repeat others, estimate fewer pairs, or use wider bands and more noise"
        ), True
    width = response.narrowest_width(_COMFORTABLE)
    state = "singular" if fatal else "nearly singular, and neighbouring bands are anticorrelated"
    return (
        f"there is too little sky for bands this narrow, so the Fisher matrix is {state}: use "
        + (f"bands of width {width} or more" if width else "one band, or more sky")
        + " (rebin does that without a new calculation)"
    ), fatal


def check_refinement(response: Moments, correction: Array, estimates: Array) -> None:
    """Refuse single-precision estimates that a step in double precision moved too far."""
    pull = np.abs(estimates - response.predict(response.fiducial)) / response.errors
    error = np.abs(response.solve(correction) / response.errors).max()
    error += _KERNEL_ROUNDING["float32"] * np.sqrt(response.inflation) * pull.max()
    if not error <= TOLERANCE / 2:
        raise InputError(
            f"single precision moves the estimates of these maps by up to {error:.2g} sigma: use "
            'precision="double", and check that the model has the units of the maps'
        )


def check_fit(chi2: Array, quality: Quality, names: Sequence[str], modes: Array | None) -> None:
    """Warn if d^T M d, with axes (realisation, field), is far from what the model expects.

    `modes` is each field's share of the degrees of freedom, where that is known.
    """
    ratio = chi2.sum(axis=1).mean() / quality.dof
    half = len(chi2) * quality.dof**2 / quality.half_variance / 2
    chance = min(gammainc(half, half * ratio), gammaincc(half, half * ratio))
    where = ""
    if modes is not None and len(names) > 1:
        each = chi2.mean(axis=0) / np.maximum(modes, 1)
        worst = int(np.argmax(np.abs(each - 1)))
        where = f", and {each[worst]:.3g} times for field {names[worst]!r}"
    if abs(ratio - 1) > 0.1 and chance < 1e-7:
        warn(
            f"the model is far from the maps: d^T M d is {ratio:.3g} times its {quality.dof:.0f} "
            f"degrees of freedom{where}. Check the units of maps and fiducial (C_ell, not D_ell), "
            "the noise level, the beam and pixel window, and the band limit (lmax): pixel averages "
            "hold power above 3 nside, and maps from synfast do not"
        )
