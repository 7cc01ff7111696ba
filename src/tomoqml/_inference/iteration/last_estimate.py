"""The last estimate of an iteration with no model, which is in the user's bands.

Its fiducial was fitted to the same maps, and is not the true spectrum. Each function here deals with one
consequence of that: for the fiducial itself, the weights, the covariance, and the meaning of a wide band.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._core.errors import listing, warn
from ..._core.types import Array, Spectra
from ..._estimator.options import Options
from ..._model.bins import Bins
from ..._model.spectra import all_pairs
from ..._qml.amplitudes import as_matrices
from ..._qml.blocks import Block, BlockDiagonal
from ..._results.measurement import Measurement
from .smooth_search import log_ell

log = logging.getLogger("tomoqml")

# Auto-spectra are brought to within this relative error of their own fits, in at most so many sweeps.
_SWEEP_TOLERANCE, _MAX_SWEEPS = 1e-3, 200
# Cosmic variance scales with the fiducial, so one that is left further off than this gets a warning.
_NOTABLE_MISMATCH = 0.1
# The relative standard deviation of the power above 3 nside: where it is measured in the fine map, and
# where it is extrapolated from the bands, whose slope is good to about 0.3.
_MEASURED_ERROR, _EXTRAPOLATED_ERROR = 0.1, 0.35


def with_own_autos(fiducial: Spectra, components: Sequence[str], autos: Array) -> Spectra:
    """Return a fiducial of all pairs whose auto-spectra at the lowest multipoles are `autos` (component, ell).

    Where a multipole has fewer modes than there are components, the smooth fit gives several multipoles one
    correlation matrix. A strong quadrupole that several fields share then lends its power to the next
    multipoles, whose errors can be three times those of each field alone. So each auto-spectrum is set to
    its own fit there. The rounds do without this, as it slows their convergence.

    Only the diagonal of the inverse matrix changes, so the small differences between strongly correlated
    fields keep their size. For correlations above about 0.99 that takes more sweeps than are allowed. The
    result is then still positive definite, and the log says how far it is from `autos`.
    """
    pairs, count = all_pairs(components), autos.shape[1]
    spectra = np.array([fiducial[pair] for pair in pairs])
    matrices = _with_variances(as_matrices(spectra[:, :count].T, len(components)), autos.T)
    spectra[:, :count] = matrices[:, *np.triu_indices(len(components))].T

    mismatch = np.abs(np.einsum("laa->al", matrices) / autos - 1).max(axis=1, initial=0)
    if mismatch.max() > _SWEEP_TOLERANCE:
        names = [
            name for name, m in zip(components, mismatch, strict=True) if m > mismatch.max() / 2
        ]
        report = warn if mismatch.max() > _NOTABLE_MISMATCH else log.info
        report(
            f"after {_MAX_SWEEPS} sweeps, the fiducial auto-spectra of {listing(names)} below ell {count} "
            f"still differ by up to {mismatch.max():.1%} from a fit to each alone, as the fields are so "
            "strongly correlated. The error bars there may be off by as much: to avoid that, give a model"
        )
    return dict(zip(pairs, spectra, strict=True))


def _with_variances(covariances: Array, variances: Array) -> Array:
    """Bring covariances (ell, component, component) to some variances, by iterative proportional fitting.

    A sweep gives each variable a in turn its variance v_a, and keeps the distribution of the others given a:

        C += (v_a - C_aa) C[:, a] C[a, :] / C_aa^2.
    """
    out = covariances.copy()
    for _ in range(_MAX_SWEEPS):
        for a in range(out.shape[1]):
            old = out[:, a, a]
            slopes, increase = out[:, a] / old[:, None], variances[:, a] - old
            out += increase[:, None, None] * slopes[:, :, None] * slopes[:, None]
        if np.allclose(np.einsum("laa->la", out), variances, rtol=_SWEEP_TOLERANCE, atol=0):
            break
    return out


def with_power_law_weights(options: Options, fiducial: Spectra, bins: Bins) -> Options:
    """Replace optimal weights by those of spectra that are power laws within each band.

    A fiducial that was fitted to the maps is high wherever they happen to be, and optimal weights would count
    those multipoles less. That lowers a wide band by about 0.2 sigma, and by more with many linked fields. So
    the weights take only each band's mean from the fiducial, and within the bands a component follows the
    bands' shape times one power law. The error bars remain those of the fiducial itself.

    The fiducial must have every pair, and positive auto-spectra.
    """
    if (
        not isinstance(options.weights, str)
        or options.weights != "optimal"
        or len(bins) > bins.lmax - bins.lmin
    ):
        return options
    spectra = {pair: np.array(cl, float) for pair, cl in fiducial.items()}
    ell = np.arange(bins.lmin, bins.lmax + 1)
    modes, shape, roots = 2 * ell + 1, np.abs(bins.shape[ell]), {}
    shape = np.maximum(shape, 1e-6 * shape.max())
    for name in (a for a, b in spectra if a == b):
        ratio = np.maximum(spectra[name, name][ell], np.finfo(float).tiny) / shape
        slope = np.polyfit(log_ell(ell), np.log(ratio), 1, w=np.sqrt(modes))[0]
        roots[name] = np.sqrt(shape * np.exp(slope * log_ell(ell)))
    for (a, b), cl in spectra.items():
        curve = roots[a] * roots[b]
        for lo, hi in pairwise(bins.edges):
            band = slice(lo - bins.lmin, hi - bins.lmin)
            cl[lo:hi] = curve[band] * np.average(cl[lo:hi] / curve[band], weights=modes[band])
    return replace(options, weights=spectra)


def with_aliasing_error(measurement: Measurement, measured: Sequence[str]) -> Measurement:
    """Add to the covariance the uncertainty of each field's power above 3 nside, which aliases into the bands.

    If one standard deviation of a field's power moves q by dq, the covariance of q gains dq dq^T. `measured`
    names the fields whose power there was measured in their fine maps.
    """
    moments, ell = measurement.moments, np.arange(measurement.moments.fiducial.shape[1])
    owners = [field.name for field in measurement.field_of.values()]
    changes = []
    for field in measurement.fields:
        # A field's amplitude enters a spectrum once for each of its two components.
        is_own = np.equal(owners, field.name) / 2
        share = np.add.outer(is_own, is_own)[np.triu_indices(len(owners))]
        above = ell >= max(3 * field.nside, measurement.bins.lmax + 1)
        error = _MEASURED_ERROR if field.name in measured else _EXTRAPOLATED_ERROR
        changes.append(error * moments.couple(moments.fiducial * np.outer(share, above)))
    if not np.any(changes):
        return measurement
    dq = np.array(changes)
    blocks = (moments.q_covariance or moments.fisher).blocks
    widened = BlockDiagonal(Block(i, matrix + dq[:, i].T @ dq[:, i]) for i, matrix in blocks)
    return replace(measurement, moments=replace(moments, q_covariance=widened))


def warn_of_steep_bands(measurement: Measurement) -> None:
    """Warn where a spectrum changes so much within a band that its bandpower is far from its mean."""
    edges, moments = measurement.bins.edges, measurement.moments
    spectra = moments.fiducial[moments.index.spectra, : edges[-1]]
    means, found = (
        np.add.reduceat(spectra, edges[:-1], axis=1) / np.diff(edges),
        measurement.fiducial_bandpowers,
    )
    is_auto = np.equal(*moments.index.pairs.T)[:, None]
    for place, band in np.argwhere(is_auto & (means > 2 * found + 3 * measurement.errors))[:1]:
        warn(
            f"{measurement.pairs[place]} changes so much within the band from ell {edges[band]} that the "
            "bandpower shows little of its largest multipoles: use narrower bands there, and compare "
            "theories through predict"
        )
