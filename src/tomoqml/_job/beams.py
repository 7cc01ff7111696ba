"""What a job's field lacks of the sky's signal: its beam, its pixel window, and what reading it cost."""

import logging

import numpy as np

from .._core.types import Array
from .._io.spectra.ell_functions import read_functions
from .._model.analysis_pixels import MAX_FINE_NSIDE
from .._model.footprint import Footprint
from .._sphere.wigner import MAX_ELL
from .._sphere.window import pixel_window
from .columns import beam_function
from .files import JobFiles
from .schema import FieldKeys

log = logging.getLogger("tomoqml")


def beam_of_job(
    files: JobFiles,
    keys: FieldKeys,
    footprint: Footprint,
    multipoles: range | None,
    lmax: int | None,
) -> Array | None:
    """Return the product of a field's beams. A map that is made from a_lm holds only their `multipoles`."""
    reach = max(8 * footprint.fine, lmax or 0)
    ell = np.arange(min(reach, 8 * MAX_FINE_NSIDE if footprint.means else MAX_ELL) + 1)
    factors = [] if multipoles is None else [np.ones(multipoles.stop)]
    if keys.beam is not None:
        path = files.folder.path(keys.beam.file)
        chosen = beam_function(path, read_functions(path, keys.beam.kind), keys.beam, keys.spin)
        factors.append(files.function_values(keys.beam, chosen))
    if keys.fwhm_arcmin is not None:
        sigma = np.radians(keys.fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
        factors.append(np.exp(-np.maximum(ell * (ell + 1) - keys.spin**2, 0) * sigma**2 / 2))
    averaged = keys.map is None or (footprint.means is not None and multipoles is None)
    if averaged if keys.pixel_window is None else keys.pixel_window:
        factors.append(pixel_window(footprint.fine, ell[-1], keys.spin))
    elif footprint.means is not None and keys.beam is not None:
        log.warning(
            f"field {footprint.name!r}: the averaging to nside {footprint.nside} is modelled, so "
            f"{keys.beam.file} must not hold the window of those pixels"
        )
    length = min((factor.size for factor in factors), default=0)
    return np.prod([factor[:length] for factor in factors], axis=0) if factors else None
