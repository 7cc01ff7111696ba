"""Results as a CSV table."""

import csv
import io
from itertools import pairwise

from .._core.types import FilePath
from .._io.saving.writing import replacing
from .measurement import Measurement

_COLUMNS = ("a", "b", "ell_min", "ell_max", "ell", "cl", "error", "fiducial", "unit")
# These follow if a noise level is free. They are filled in for the spectra within that field.
_LEVEL_COLUMNS = ("noise_level", "noise_level_error")


def _as_text(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula. The apostrophe is its mark for text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "'")) else text


def write_csv(measurement: Measurement, path: FilePath) -> None:
    """Write one row for each pair and band, and for each realisation if there are several."""
    stacked, errors = measurement.is_stacked, measurement.errors
    fiducial, edges = measurement.fiducial_bandpowers, measurement.bins.edges.tolist()
    text = io.StringIO()
    writer = csv.writer(text)
    levels = measurement.noise_levels
    writer.writerow([*_COLUMNS, *["realisation"] * stacked, *_LEVEL_COLUMNS * bool(levels)])
    for count, estimates in enumerate(measurement.realisations):
        for p, pair in enumerate(measurement.pairs):
            first, second = (measurement.field_of[name].name for name in pair)
            noise: list[float | str] = ["", ""] if levels else []
            if first == second and first in levels:
                noise = [float(levels[first][0].ravel()[count]), levels[first][1]]
            for band, (lo, hi) in enumerate(pairwise(edges)):
                numbers = (
                    measurement.bins.ell[band],
                    estimates[p, band],
                    errors[p, band],
                    fiducial[p, band],
                )
                unit = _as_text(measurement.unit(*pair) or "")
                row = [*map(_as_text, pair), lo, hi - 1, *map(float, numbers), unit]
                writer.writerow([*row, *([count] if stacked else []), *noise])
    with replacing(path) as draft:
        # Excel reads accents as UTF-8 only after a byte-order mark.
        draft.write_bytes(
            text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
        )
