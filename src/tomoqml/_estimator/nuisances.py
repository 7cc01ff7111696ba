"""The free amplitudes of noise, and of the power below and above the bands; and whether the maps can bear them."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError, listing
from .._core.types import Array, Pair
from .._geometry.wigner import MAX_ELL
from .._model.bins import Bins
from .._model.field import Field, footprint_of, place_of
from .._qml.amplitudes import noise_name
from .._qml.buffers import AboveBands, buffers_above
from .._qml.covariance import Covariance
from .._qml.moments import Moments
from .options import Options
from .survey import Survey

log = logging.getLogger("tomoqml")
# The user is told if the free amplitudes widen an error bar this many times.
_WIDENED = 3.0


def freed_fields(free_noise: Any, fields: Sequence[Field]) -> list[int]:
    """Return the places of the fields whose noise level is free."""
    known = [field.name for field in fields]
    if isinstance(free_noise, bool | np.bool | None):
        chosen = [i for i, field in enumerate(fields) if free_noise and field.noise]
        if free_noise and not chosen:
            raise _no_noise(known[0])
        return chosen
    if not np.iterable(free_noise):
        raise InputError(f"free_noise must be True, or names of fields, not {free_noise!r}")
    names = [free_noise] if isinstance(free_noise, str) else free_noise
    return sorted({place_of(name, known, "free_noise") for name in names})


def _no_noise(name: str) -> InputError:
    return InputError(
        f"free_noise scales the noise of a field, but {name!r} has none: give it a first guess, "
        "such as a WhiteNoise"
    )


def noise_derivative(survey: Survey, field: int) -> Covariance:
    """Return one field's own noise. What it shares with other fields is not part of that."""
    noise = survey.noise_alone({field: survey.fields[field].noise})
    if not noise.terms:
        raise _no_noise(survey.names[field])
    return noise


def first_kept(options: Options, bins: Bins, survey: Survey) -> int:
    """Return the first multipole that is not deprojected.

    By default a monopole and a dipole are, and whatever the fields or their fiducial do not describe.
    """
    if options.deproject_below is None:
        first = min(max(each.first_known for each in survey.footprints), bins.lmin)
        return first if first == bins.lmin else _start_of_fiducial(survey, first, bins.lmin)
    below = whole_number(options.deproject_below, "deproject_below", least=0)
    if below > bins.lmin:
        raise InputError(
            f"deproject_below = {below} would remove the first band, which starts at ell "
            f"{bins.lmin}: lower it, or start the bands at {below}"
        )
    return below


def _start_of_fiducial(survey: Survey, first: int, lmin: int) -> int:
    """Return the multipole, from `first` to `lmin`, at which the last auto-spectrum to begin does so.

    Below it the weights would expect no signal. Any that the sky has there would swamp the bands, and no
    free amplitude could take it out. A spectrum with no power at `lmin` either, as of B modes, is meant so.
    """
    late = None
    for (a, b), cl in survey.tables.items():
        if a == b and cl.size > lmin and cl[lmin] > 0:
            lacking = np.flatnonzero((cl[:lmin] == 0) | np.isnan(cl[:lmin]))
            if lacking.size and lacking[-1] >= first:
                first, late = int(lacking[-1]) + 1, survey.components[a]
    if late is not None:
        log.warning(
            f"the fiducial of {late!r} starts at ell {first}, so lower multipoles are deprojected. On a "
            "small part of the sky, that widens the errors of the first bands: a fiducial that starts "
            "at ell 2 would avoid it, as would deproject_below=2 if the sky truly has no power there"
        )
    return first


def buffer_width(fields: Sequence[Field]) -> int:
    """Return how wide a buffer below the bands must be, to cost the first band little.

    A cap that covers a share f of the sky blurs multipoles over about 1 / sqrt(f).
    """
    return round(2 / math.sqrt(min(footprint_of(field).used_sky for field in fields)))


def wants_free_above(free_above: Any, has_basis: bool) -> bool:
    """Check the option `free_above`."""
    if not isinstance(free_above, bool | np.bool):
        raise InputError(f"free_above must be True or False, not {free_above!r}")
    if free_above and has_basis:
        raise InputError("free_above needs the bands' own harmonics: leave out basis or free_above")
    return bool(free_above)


def resolved_width(fields: Sequence[Field]) -> int:
    """Return about how wide a band must be, for the smallest mask to tell it from its neighbours."""
    return round(1 / min(float(field.mask.mean()) for field in fields))


def _width_above(fields: Sequence[Field]) -> int:
    return max(2, resolved_width(fields))


def last_buffer_above(fields: Sequence[Field], bins: Bins) -> int:
    """Return the last multipole that is worth measuring, to learn the power above some bands."""
    resolved, width = 3 * max(field.nside for field in fields) - 1, _width_above(fields)
    return max(min(resolved, max(3 * bins.lmax, bins.lmax + 6 * width)), bins.lmax + 2 * width)


def bands_above(survey: Survey, bins: Bins, pairs: Array) -> AboveBands | None:
    """Cut up the multipoles above the bands, or return None if no estimated pair has signal there."""
    limits = np.array([limit for limit, _ in survey.limits])
    reach = int(limits[survey.layout.field_of_component[pairs]].min(axis=1).max())
    last = min(last_buffer_above(survey.fields, bins), reach, MAX_ELL)
    return buffers_above(bins.lmax + 1, last, _width_above(survey.fields))


def nuisance_trouble(
    moments: Moments, pairs: Sequence[Pair], names: Sequence[str], is_singular: bool
) -> str | None:
    """Say if the free amplitudes take much of what the bands know, given that F without them is sound."""
    index = moments.index
    noisy = [name for field, name in enumerate(names) if noise_name(field) in index.extras]
    has_above = index.of_kind("above").size > 0
    effect, band = "the bands cannot be estimated", None
    if not is_singular:
        free, fixed = (index.bandpowers(each.errors) for each in (moments, moments.without_extras))
        place, band = np.unravel_index((free / fixed).argmax(), free.shape)
        if (factor := (free / fixed)[place, band]) < _WIDENED:
            return None
        effect = (
            f"the error of {pairs[int(place)]} from ell {index.bands.edges[band]} is "
            f"{float(f'{factor:.2g}'):g} times what it would be if that were known"
        )
    if index.of_kind("below").size and not noisy and (band == 0 or not has_above):
        return (
            f"the maps can hardly tell the first band from the multipoles below it, so {effect}. A "
            "wider first band, or one that starts at ell 2, would help"
        )
    if not noisy:
        return (
            f"the maps can hardly tell the power above the bands from that within them, so {effect}. "
            "Bands that end lower, a higher nside, or a theory that needs no free_above would help"
        )
    return (
        f"the maps can hardly tell the noise of {listing(noisy, 4)} from signal, so {effect}. These "
        "would: cross-spectra of splits (cross_only), noise measured from splits (SimulatedNoise), "
        "a higher nside, or bands that end where the noise starts to dominate"
        + (", with a theory above them in place of free_above" if has_above else "")
    )
