"""PolySpec (O. Philcox) with its optimal weights, run to the iterative solver's default accuracy.

Its settings are tuned for it first, off the clock. It subtracts no bias, so the mean of its numerator under the
fiducial comes from 100 simulations, which makes 0.1 sigma.
"""

import contextlib
import importlib.util
import io
import time
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np

SIMULATIONS = 100
# The Fisher matrix takes realisations until every error bar is known to this share, and at least so many.
ERROR, LEAST = 0.01, 5


def _module(checkout, name):
    """These modules need no build, unlike the package that holds them."""
    spec = importlib.util.spec_from_file_location(name, Path(checkout, "polyspec", f"{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _quickest_settings(numerator, data, sigma):
    """Of its two preconditioners and all thresholds, the quickest that is within 0.1 sigma of converged."""
    converged, found = numerator(data, thresh=1e-12, preconditioner="pseudo_inverse"), []
    for preconditioner in ("pseudo_inverse", "harmonic"):
        for thresh in 10.0 ** -np.arange(2, 13):
            settings, begin = (
                {"thresh": thresh, "preconditioner": preconditioner},
                time.perf_counter(),
            )
            if np.all(np.abs(numerator(data, **settings) - converged) < 0.1 * sigma):
                found.append((time.perf_counter() - begin, settings))
                break
    return min(found, key=lambda each: each[0])[1]


def estimate(job, edges, data, checkout):
    """Return the bandpowers less the fiducial's, their errors, and the time and settings."""
    signal, variance, mask = job.cl[0, 0], job.noise[0] * job.variance, job.mask.astype(float)[None]
    total = signal + variance[job.mask].mean() * hp.nside2pixarea(job.nside)
    rng = np.random.default_rng(0)
    with contextlib.redirect_stdout(io.StringIO()):
        base = _module(checkout, "base").PolySpec(job.nside, {"TT": total}, pol=False)
        weights = _module(checkout, "weighting").Weightings(
            base, mask, {"TT": signal}, variance[None]
        )
        binned = _module(checkout, "pspec_bin").PSpecBin

        def estimator(**settings):
            weigh = partial(weights.applySinv_optimal, nstep=5000, **settings)
            return binned(base, mask, weigh, edges, fields=["TT"])

        def numerator(values, **settings):
            return estimator(**settings).Cl_numerator(mask * values)[0]

        def simulated():
            sky = hp.synfast(signal, job.nside, job.lmax)
            return sky + np.sqrt(variance) * rng.standard_normal(sky.size)

        np.random.seed(0)  # noqa: NPY002  (healpy has no other)
        of_data = numerator(data, thresh=1e-8)
        settings = _quickest_settings(
            numerator, data, of_data * np.sqrt(2 / (mask.mean() * np.diff(edges**2)))
        )
        begin, fishers, own = time.perf_counter(), [], estimator(**settings)
        departure = numerator(data, **settings)
        departure -= np.mean(
            [numerator(simulated(), **settings) for _ in range(SIMULATIONS)], axis=0
        )
        while len(fishers) < LEAST or _error_of_errors(fishers) > ERROR:
            fishers.append(own.compute_fisher_contribution(len(fishers)))
    covariance = np.linalg.inv(np.mean(fishers, axis=0))
    described = f"{settings['preconditioner']}, threshold {settings['thresh']:g}, {len(fishers)} realisations"
    figures = {"seconds": time.perf_counter() - begin, "settings": described}
    return covariance @ departure, np.sqrt(covariance.diagonal()), figures


def _error_of_errors(fishers):
    diagonals = np.einsum("nii->ni", fishers)
    return np.max(diagonals.std(axis=0, ddof=1) / diagonals.mean(axis=0)) / (
        2 * np.sqrt(len(fishers))
    )
