"""A measurement as the table that a notebook shows."""

import html

from .._core.names import printable
from .measurement import Measurement
from .remarks import remarks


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
