"""From fields to their responses: how far each signal goes, and which transform serves it."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from .._geometry.averaging.gaussians import last_harmonic, scale_for
from .._geometry.averaging.integrand import AveragedField
from .._geometry.averaging.mean_response import Fidelity, mean_rings
from .._geometry.averaging.means import Means
from .._geometry.response import Response, Untabulated
from .._geometry.rings import Rings
from .._geometry.wigner import MAX_ELL
from .._model.analysis_pixels import MAX_FINE_NSIDE
from .._model.field import Field, beam_of, footprint_of, matching_of
from .._model.rotation import at_true_places
from .._qml.sky import Sky
from .._qml.small_scales import SmallScalePower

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
    beam, limit = beam_of(field), default_limit(field)[0]
    return limit if beam is None else min(limit, beam.size - 1)


def beams_of(fields: Sequence[Field], limits: Sequence[int]) -> Array:
    """Return the beams with axes (field, ell). A field sees no signal past its limit."""
    beams = np.zeros((len(fields), max(2, *limits) + 1))
    for beam, field, limit in zip(beams, fields, limits, strict=True):
        beam[: limit + 1] = 1 if (given := beam_of(field)) is None else given[: limit + 1]
    return beams


def sky_of(
    fields: Sequence[Field],
    limits: Sequence[int],
    last_band: int,
    is_tabulated: bool | None,
    fidelity: Fidelity,
) -> Sky:
    """Return the responses of some fields, given the last multipole of each and of the bands."""
    beams, sides = beams_of(fields, limits), _sides(fields)
    top, small_scales = beams.shape[1] - 1, None
    scale = scale_for(max((side.means.nside for side in sides if side), default=0), last_band)
    scale *= 2**fidelity.doublings
    # A field that is not averaged has no tail, so the transforms hold all of its signal.
    plain = [limit for side, limit in zip(sides, limits, strict=True) if side is None]
    reach = min(top, max([last_harmonic(scale), *plain]))
    if reach < top:
        for beam in (beam for beam, limit in zip(beams, limits, strict=True) if limit > reach):
            least = _LEAST_BEAM * np.abs(beam).max()
            beam[: reach + 1][np.abs(beam[: reach + 1]) < least] = least
        ncomps = [len(field.components) for field in fields]
        small_scales = SmallScalePower(
            sides, beams, limits, ncomps, scale, reach, fidelity.doublings > 0
        )

    bare = _bare_rings(fields, sides, reach, fidelity.nodes)
    if is_tabulated is None:
        is_tabulated = sum(rings.table_bytes for rings in set(bare)) <= _MOST_TABLE_BYTES
    shared = {rings: rings if is_tabulated else Untabulated(rings) for rings in bare}
    responses: list[Response] = [
        shared[rings].through_beam(beam) for rings, beam in zip(bare, beams, strict=True)
    ]
    return Sky(responses, small_scales)


def _bare_rings(
    fields: Sequence[Field], sides: list[AveragedField | None], lmax: int, more_nodes: int
) -> list[Rings]:
    """Return each field's harmonics with no beam. Fields on the same pixels get the same object."""
    known: dict[object, Rings] = {}
    out = []
    for field, side in zip(fields, sides, strict=True):
        key = side or (field.mask.tobytes(), field.spin)
        if key not in known:
            known[key] = (
                Rings(field.nside, np.flatnonzero(field.mask), field.spin, lmax)
                if side is None
                else mean_rings(side.means, side.spin, lmax, more_nodes)
            )
        out.append(known[key])
    return out


def _sides(fields: Sequence[Field]) -> list[AveragedField | None]:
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
