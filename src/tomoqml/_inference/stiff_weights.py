"""Weights that do not follow the maps within a band, for the last estimate of an iteration with no model.

A fiducial that was fitted to the maps is high wherever they happen to be, and optimal weights would count
those multipoles less. That lowers a wide band by about 0.2 sigma, and by more with many linked fields. So the
weights take only each band's mean from the fiducial. Within the bands, a component follows the bands' shape
times one power law. The error bars remain those of the fiducial itself.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._core.types import Spectra
from .._estimator.options import Options
from .._model.bins import Bins
from .smooth_family import log_ell


def with_stiff_weights(options: Options, fiducial: Spectra, bins: Bins) -> Options:
    """Replace optimal weights, given a fiducial that has every pair and positive auto-spectra."""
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
