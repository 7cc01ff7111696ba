"""What a result holds beside its spectra, in a few lines of text."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._core.types import Array
from .measurement import Measurement

# Each kind of remark is made for at most so many fields, and so many templates of each.
_MOST = 8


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
    for name, (level, error) in islice(levels.items(), _MOST):
        yield f"noise level of {name}: {_with_error(level, error)}"
    templates = measurement.templates if with_templates else {}
    for name, (amplitudes, errors) in islice(templates.items(), _MOST):
        each = list(map(_with_error, np.moveaxis(amplitudes, -1, 0), errors))
        more = f", and {len(each) - _MOST} more" if len(each) > _MOST else ""
        yield f"templates of {name}: {', '.join(each[:_MOST])}{more}"
    if max(len(levels), len(templates)) > _MOST:
        yield "the result holds those of the other fields"


def _with_error(values: Array, error: float) -> str:
    return f"{np.ravel(values)[0]:.4g} +- {error:.2g}" if np.isfinite(error) else "not distinct"
