"""Whether effects of the pixels reach the bands: power aliased by averaging, and the shifts of a rotation."""

from collections.abc import Iterator

import numpy as np

from .._core.types import Array
from .._geometry.matching import Matching
from .._qml.moments import Moments
from .survey import Survey

# Aliased power dominates a band when it is this many times all other signal and noise there.
_DOMINANT = 2.0
# A signal is cut short if the last third of its multipoles moves a band by this many sigmas.
_FELT = 0.1
# A map's rotation is ignored if no spectrum could move by this many sigmas, in all of its bands together.
_NEGLIGIBLE = 0.03


def aliasing_warnings(survey: Survey, moments: Moments, is_lmax_given: bool) -> Iterator[str]:
    """Yield what the user should know of each averaged field whose auto-spectra are estimated."""
    pairs = moments.index.pairs
    for field, footprint in enumerate(survey.footprints):
        is_its_own = survey.layout.field_of_component[pairs[:, 0]] == field
        autos = np.flatnonzero(is_its_own & (pairs[:, 0] == pairs[:, 1]))
        if footprint.means is not None and autos.size:
            yield from _dominated(survey, moments, field, autos)
        if footprint.means is not None and is_its_own.any() and not is_lmax_given:
            yield from _cut_short(survey, moments, field, np.flatnonzero(is_its_own))


def _from_above(moments: Moments, first: int) -> Array:
    """Return what the fiducial from multipole `first` on adds to the bands, with axes (pair, band)."""
    first = max(first, moments.index.bands.lmax + 1)
    above = moments.fiducial * (np.arange(moments.fiducial.shape[1]) >= first)
    return moments.index.bandpowers(moments.solve(moments.couple(above)))


def _dominated(survey: Survey, moments: Moments, field: int, autos: Array) -> Iterator[str]:
    """A band's error is proportional to all the power in it."""
    footprint = survey.footprints[field]
    aliased = _from_above(moments, 3 * footprint.nside)[autos]
    # Undoing the mask's coupling can take the noise of a band below zero, but its signal is there all the same.
    signal = moments.index.bandpowers(
        moments.solve(moments.couple(moments.fiducial * moments.covered))
    )
    rest = np.maximum(moments.totals[autos] - aliased, signal[autos])
    is_dominated = (rest > 0) & (aliased > _DOMINANT * rest)
    if not is_dominated.any():
        return
    # Smaller pixels fold in only what lies above their own 3 nside, and no more of it than now.
    finer = (
        n
        for n in range(2 * footprint.nside, footprint.fine, footprint.nside)
        if footprint.fine % n == 0
    )
    cure = next(
        (n for n in finer if np.all((_from_above(moments, 3 * n)[autos] < rest)[is_dominated])),
        footprint.fine,
    )
    factors = 1 + aliased / np.where(is_dominated, rest, np.inf)
    place, band = np.unravel_index(factors.argmax(), factors.shape)
    name = survey.components[moments.index.pairs[autos[place], 0]]
    edges = moments.index.bands.edges
    yield (
        f"power from below the pixels of nside {footprint.nside} dominates the errors of "
        f"{(name, name)} in {is_dominated[place].sum()} of its bands. It is subtracted, but at ell "
        f"{edges[band]} to {edges[band + 1] - 1} the error is about {float(f'{factors.max():.2g}'):g} "
        f"times what it need be: give field {footprint.name!r} nside={cure}"
    )


def _cut_short(survey: Survey, moments: Moments, field: int, places: Array) -> Iterator[str]:
    footprint, (limit, reason) = survey.footprints[field], survey.limits[field]
    if limit >= 2 * footprint.fine:
        return
    shifts = _from_above(moments, 2 * limit // 3) / moments.index.bandpowers(moments.errors)
    if (shift := np.abs(shifts[places]).max()) > _FELT:
        yield (
            f"the signal of field {footprint.name!r} stops at ell {limit}, as {reason}, but its map "
            f"at nside {footprint.fine} holds smaller scales. The last third of those multipoles adds "
            f"up to {shift:.2g} sigma to a band, and any power above them biases it: extend the "
            f"spectra to ell {3 * footprint.fine - 1}, or give lmax={limit} if the sky really ends there"
        )


def is_felt(survey: Survey, moments: Moments, name: str, matching: Matching) -> bool:
    """Return whether the displacements of the values of the field called `name` could move a spectrum.

    They take the share `damping` of the power at each multipole, and may give it to another component
    of that field, as from E to B.
    """
    index, owners = moments.index, survey.layout.field_of_component
    last = index.bands.edges[1:] - 1
    power = np.zeros((survey.layout.nfield, len(last)))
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
