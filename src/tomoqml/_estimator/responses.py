"""From fields to their responses: how far each signal goes, and which transform serves it."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from .._geometry.averaging.gaussians import last_harmonic, scale_for
from .._geometry.averaging.integrand import AveragedField
from .._geometry.averaging.mean_response import ExactMeanResponse, Fidelity, mean_response
from .._geometry.averaging.means import Means
from .._geometry.response import Response
from .._geometry.wigner import MAX_ELL
from .._model.analysis_pixels import MAX_FINE_NSIDE
from .._model.field import Field, footprint_of, matching_of
from .._model.rotation import at_true_places
from .._qml.sky import Sky
from .._qml.small_scales import SmallScalePower
from .._solvers.protocol import Transforms

# `SmallScalePower.remove_overlap` divides by the beam, which is therefore held above this share of its peak.
_LEAST_BEAM = 1e-7
# Larger tables of harmonics take longer to make than they save in a few transforms.
_MOST_TABLE_BYTES = 2**28


def highest_lmax(fields: Sequence[Field]) -> int:
    """Return the most that `lmax` may be. Only averaged fields can go past the tables of harmonics."""
    return 8 * MAX_FINE_NSIDE if all(footprint_of(f).means for f in fields) else MAX_ELL


def default_limit(field: Field) -> tuple[int, str]:
    """Return where a field's signal ends if nothing ends it sooner, and the rule that says so."""
    fine = footprint_of(field).fine
    if field.beam is None:
        return 3 * fine - 1, "with no beam and no lmax it ends at 3 nside - 1"
    return min(8 * fine, highest_lmax([field])), "with no lmax it ends at 8 nside"


def last_multipole(field: Field) -> int:
    """Return where a field's signal ends by default, under spectra of any length."""
    beam, limit = field.beam, default_limit(field)[0]
    return limit if beam is None else min(limit, beam.size - 1)


def beams_of(fields: Sequence[Field], limits: Sequence[int]) -> Array:
    """Return the beams with axes (field, ell). A field sees no signal past its limit."""
    beams = np.zeros((len(fields), max(2, *limits) + 1))
    for beam, field, limit in zip(beams, fields, limits, strict=True):
        beam[: limit + 1] = 1 if (given := field.beam) is None else given[: limit + 1]
    return beams


def sky_of(
    fields: Sequence[Field],
    sides: Sequence[AveragedField | None],
    limits: Sequence[int],
    transforms: Transforms | None,
    last_band: int,
    fidelity: Fidelity,
) -> Sky:
    """Return the responses of some fields.

    Args:
        fields: The fields.
        sides: What `averaged_fields` gives for them.
        limits: The last multipole of each.
        transforms: The form that a solver needs. By default, tables are used if they are small.
        last_band: The last multipole that is estimated.
        fidelity: How fine the model of averaged fields is. With "samples" it is exact.
    """
    beams, small_scales = beams_of(fields, limits), None
    top = reach = beams.shape[1] - 1
    scale = scale_for(max((side.means.nside for side in sides if side), default=0), last_band)
    scale *= 2**fidelity.doublings
    if transforms != "samples":
        # Gaussians serve only averaged fields, so the transforms hold all the signal of the others.
        plain = [limit for side, limit in zip(sides, limits, strict=True) if side is None]
        reach = min(top, max([last_harmonic(scale), *plain]))
    if reach < top:
        for beam in (beam for beam, limit in zip(beams, limits, strict=True) if limit > reach):
            least = _LEAST_BEAM * np.abs(beam).max()
            beam[: reach + 1][np.abs(beam[: reach + 1]) < least] = least
        ncomps, is_precise = [len(field.components) for field in fields], fidelity.doublings > 0
        small_scales = SmallScalePower(sides, beams, limits, ncomps, scale, reach, is_precise)
    bare = _bare_responses(
        fields, sides, reach, None if transforms == "samples" else fidelity.nodes
    )
    is_tabulated = transforms == "rings" or (
        transforms is None
        and sum(each.rings.table_bytes() for each in set(bare)) <= _MOST_TABLE_BYTES
    )
    for response in bare:
        response.is_tabulated = is_tabulated
    # Fields with the same pixels and beam get the same object, and are transformed together.
    known: dict[tuple[Response, bytes], Response] = {}
    responses = [
        known.setdefault((response, beam.tobytes()), response.through_beam(beam))
        for response, beam in zip(bare, beams, strict=True)
    ]
    return Sky(responses, small_scales, uses_correlations=transforms == "samples")


def _bare_responses(
    fields: Sequence[Field],
    sides: Sequence[AveragedField | None],
    lmax: int,
    more_nodes: int | None,
) -> list[Response]:
    """Return each field's response with no beam. With no `more_nodes`, that of means is exact.

    Fields on the same pixels get the same object.
    """
    known: dict[object, Response] = {}
    out = []
    for field, side in zip(fields, sides, strict=True):
        pixelization = footprint_of(field).pixelization
        key = side or (pixelization, field.mask.tobytes(), field.spin)
        if key in known:
            pass
        elif side is None:
            known[key] = Response(pixelization, np.flatnonzero(field.mask), field.spin, lmax)
        elif more_nodes is None:
            known[key] = ExactMeanResponse(side.means, side.spin, lmax)
        else:
            known[key] = mean_response(side.means, side.spin, lmax, more_nodes)
        out.append(known[key])
    return out


def averaged_fields(fields: Sequence[Field]) -> list[AveragedField | None]:
    """Return each averaged field's means and spin. Fields that are averaged alike get the same means.

    A rotated map counts as averaged, as its values lie off the rings.
    """
    distinct: list[Means] = []
    sides: list[AveragedField | None] = []
    for field in fields:
        matching, footprint = matching_of(field), footprint_of(field)
        means = footprint.as_means() if matching else footprint.means
        if means is not None:
            like = next((each for each in distinct if each.is_like(means)), None)
            distinct += [] if like else [means]
            means = like or means
            means = at_true_places(means, matching) if matching else means
        sides.append(None if means is None else AveragedField(means, field.spin))
    return sides
