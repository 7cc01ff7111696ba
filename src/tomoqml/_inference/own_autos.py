"""The last fiducial of an iteration with no model, at multipoles that have fewer modes than components.

The smooth fit gives those multipoles one matrix of correlations. A strong quadrupole that several fields
share then lends its power to the next multipoles, and their errors can be three times those of each field
alone. So each auto-spectrum is set to its own fit there. Only the diagonal of the inverse matrix changes,
so the small differences between strongly correlated fields keep their size. The rounds do without this, as
it slows their convergence.
"""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array, Spectra
from .._model.spectra import all_pairs
from .._qml.amplitudes import as_matrices

# The variances are approached to this relative error, in at most so many sweeps.
_CLOSE, _MOST_SWEEPS = 1e-3, 200


def with_own_autos(fiducial: Spectra, components: Sequence[str], autos: Array) -> Spectra:
    """Return a fiducial of all pairs, with the given `autos` (component, ell) as far as those go."""
    pairs, count = all_pairs(components), autos.shape[1]
    spectra = np.array([fiducial[pair] for pair in pairs])
    matrices = _with_variances(as_matrices(spectra[:, :count].T, len(components)), autos.T)
    spectra[:, :count] = matrices[:, *np.triu_indices(len(components))].T
    return dict(zip(pairs, spectra, strict=True))


def _with_variances(covariances: Array, variances: Array) -> Array:
    """Return the nearest covariances that have some variances, by iterative proportional fitting.

    One variable at a time gets its variance, and the others keep their distribution at any value of it.
    """
    out = covariances.copy()
    for _ in range(_MOST_SWEEPS):
        for place in range(out.shape[1]):
            old = out[:, place, place]
            slopes, more = out[:, place] / old[:, None], variances[:, place] - old
            out += more[:, None, None] * slopes[:, :, None] * slopes[:, None]
        if np.allclose(np.einsum("laa->la", out), variances, rtol=_CLOSE, atol=0):
            break
    return out
