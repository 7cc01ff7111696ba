"""Results as text: remarks for the terminal, a CSV table, and an HTML table for notebooks."""

import csv
import html
import io
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from .._core.names import printable
from .._core.types import Array, FilePath
from .._io.writing import replacing
from .measurement import Measurement

# Each kind of remark is made for at most so many fields, and so many templates of each.
_MOST_REMARKS = 8
_COLUMNS = ("a", "b", "ell_min", "ell_max", "ell", "cl", "error", "fiducial", "unit")
# These follow if a noise level is free. They are filled in for the spectra within that field.
_LEVEL_COLUMNS = ("noise_level", "noise_level_error")


def remarks(measurement: Measurement, with_templates: bool = True) -> Iterator[str]:
    """Yield the state of any iteration or probes, and the first realisation's noise levels and templates."""
    if (found := measurement.provenance.get("iteration")) and "converged" in found:
        state = "converged" if found["converged"] else "did NOT converge"
        yield (
            f"the iteration {state} in {len(found['changes'])} rounds; the last moved the fiducial by "
            f"{found['changes'][-1]:.2g} sigma"
        )
    if scatter := measurement.provenance.get("monte_carlo"):
        yield (
            f"{scatter['probes']} probes and {scatter['simulations']} simulations leave a scatter of at most "
            f"{max(scatter['bandpowers']):.2g} sigma in a bandpower, and {max(scatter['errors']):.2%} in an error bar"
        )
    levels = measurement.noise_levels
    for name, (level, error) in islice(levels.items(), _MOST_REMARKS):
        yield f"noise level of {name}: {_with_error(level, error)}"
    templates = measurement.templates if with_templates else {}
    for name, (amplitudes, errors) in islice(templates.items(), _MOST_REMARKS):
        each = list(map(_with_error, np.moveaxis(amplitudes, -1, 0), errors))
        more = f", and {len(each) - _MOST_REMARKS} more" if len(each) > _MOST_REMARKS else ""
        yield f"templates of {name}: {', '.join(each[:_MOST_REMARKS])}{more}"
    if max(len(levels), len(templates)) > _MOST_REMARKS:
        yield "the result holds those of the other fields"


def _with_error(values: Array, error: float) -> str:
    return f"{np.ravel(values)[0]:.4g} +- {error:.2g}" if np.isfinite(error) else "not distinct"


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


def html_table(measurement: Measurement) -> str:
    """Return the first pairs and bands as HTML, in which names stay plain text."""
    pairs, bands = measurement.pairs[:6], range(min(len(measurement.bins), 30))
    values = measurement.realisations[0]
    errors, edges = measurement.errors, measurement.bins.edges
    head = "".join(f"<th>{html.escape(printable(f'{a} × {b}'))}</th>" for a, b in pairs)
    rows = [
        f"<tr><th>{edges[i]}–{edges[i + 1] - 1}</th>"
        + "".join(f"<td>{values[p, i]:.4g} ± {errors[p, i]:.2g}</td>" for p in range(len(pairs)))
        + "</tr>"
        for i in bands
    ]
    cut = len(pairs) * len(bands) < measurement.estimates.size
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{measurement.summary()}'
        f"{'. The first entries:' if cut else ''}</p>"
        + "".join(f"<p>{html.escape(printable(line))}</p>" for line in remarks(measurement))
        + f"<table><tr><th>ell</th>{head}</tr>{''.join(rows)}</table></div>"
    )
