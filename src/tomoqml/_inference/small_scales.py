"""What an iteration with no model knows of the power below its pixels, and what it owes to not knowing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._averaging.detail import Detail, detail_of_map
from .._core.checks import real_array
from .._core.types import Array, Maps
from .._estimator.responses import beams_of
from .._estimator.survey import Survey
from .._model.field import Field, footprint_of, template_values
from .._model.local_noise import describes_means
from .._model.noise import covariance_at, noise_as_arrays
from .._qml.blocks import Block, BlockDiagonal
from .._results.measurement import Measurement

# The standard deviation of the power above 3 nside, as a share of itself: where it is measured in the
# fine map, and where it is extrapolated from the bands, whose slope is good to about 0.3.
_MEASURED, _EXTRAPOLATED = 0.1, 0.35


class DetailBand(NamedTuple):
    """One field's detail is a broad band of the sum of its auto-spectra."""

    field: str
    detail: Detail
    #: The derivative of its power by the sky's C_ell, through the beam.
    window: Array
    #: What all of the stated noise adds to it.
    noise: float


def detail_bands(survey: Survey, maps: Maps) -> list[DetailBand]:
    """Return the bands of those fields whose fine maps are at hand."""
    beams = beams_of(survey.fields, [limit for limit, _ in survey.limits])
    isotropic, out = np.einsum("aal->al", survey.noise().cl), []
    for field, beam, components in zip(survey.fields, beams, survey.sky.components, strict=True):
        if (detail := _detail(field, real_array(maps[field.name], "the map"))) is not None:
            window = detail.window(survey.sky.lmax)
            noise = detail.noise + isotropic[components].sum(axis=0) @ window
            out.append(DetailBand(field.name, detail, window * beam**2, float(noise)))
    return out


def _detail(field: Field, maps: Array) -> Detail | None:
    """The contrasts would count the small scales of templates, and noise that is only known as means."""
    footprint = footprint_of(field)
    if footprint.means is None or len(template_values(field)):
        return None
    if maps.shape[-1] == footprint.mask.size:
        return footprint.detail_behind(maps)
    for kind, values in noise_as_arrays(field.noise):
        if kind not in ("white", "spectrum") and (
            kind != "pixel" or describes_means(values, footprint)
        ):
            return None
    one = maps.reshape(maps.shape[-footprint.ncomp :])
    noise = partial(covariance_at, field.noise, footprint.fine, ncomp=footprint.ncomp)
    return detail_of_map(footprint.means, lambda places: one[..., places], noise, field.spin)


def with_aliasing_doubt(measurement: Measurement, measured: Sequence[str]) -> Measurement:
    """Add to the covariance the doubt in each field's power above 3 nside. Some fields' was `measured`."""
    moments, ell = measurement.moments, np.arange(measurement.moments.fiducial.shape[1])
    owners = [field.name for field in measurement.field_of.values()]
    changes = []
    for field in measurement.fields:
        is_own = np.equal(owners, field.name) / 2
        share = np.add.outer(is_own, is_own)[np.triu_indices(len(owners))]
        above = ell >= max(3 * field.nside, measurement.bins.lmax + 1)
        doubt = _MEASURED if field.name in measured else _EXTRAPOLATED
        changes.append(doubt * moments.couple(moments.fiducial * np.outer(share, above)))
    if not np.any(changes):
        return measurement
    of_q = np.array(changes)
    blocks = (moments.q_covariance or moments.fisher).blocks
    widened = BlockDiagonal(Block(i, matrix + of_q[:, i].T @ of_q[:, i]) for i, matrix in blocks)
    return replace(measurement, moments=replace(moments, q_covariance=widened))
