"""The benchmark jobs through other codes. Each function returns estimates and errors (pair, ell)."""

import sys

import healpy as hp
import numpy as np


def qmlfast(job, maps, checkout):
    """Through its packed routines, with multipoles below 2 deprojected."""
    sys.path.insert(0, checkout)
    import qmlfast as code
    import utilities

    count, size = len(job.cl), int(job.mask.sum())
    theta, phi = (angle[job.mask] for angle in utilities.theta_phi(job.nside))
    legendre = utilities.get_Pl_ij(theta, phi, job.nside, lmax=job.lmax)
    variance = job.noise / hp.nside2pixarea(job.nside)
    covariance = np.empty((count, size, count, size))
    for a, b in zip(*np.triu_indices(count), strict=True):
        covariance[a, :, b] = covariance[b, :, a] = np.tensordot(job.cl[a, b], legendre, 1)
    del legendre
    covariance = covariance.reshape(count * size, -1)
    covariance.flat[:: len(covariance) + 1] += np.repeat(variance, size)
    low = np.kron(np.eye(count), utilities.low_ell_mode_matrix(theta, phi, 2))
    weights = utilities.deproject_inverse_woodbury(np.linalg.inv(covariance), low)
    del covariance

    basis = code.pack_sph_harm(
        utilities.sph_harm_y_real_all(job.lmax + 1, theta, phi, progress=False)
    )
    pairs = list(zip(*np.triu_indices(count), strict=True))
    index = np.array([(a, b, ell) for a, b in pairs for ell in range(2, job.lmax + 1)])
    common = (*basis, weights, index, count, size)
    inverse = np.linalg.inv(code.getF_packed(*common, np.ones((count, count))))
    data = np.array([values[job.mask] for values in maps.values()])
    y = code.get_y_packed(data, *common) - code.get_noise_bias_packed_white(*common, variance)
    return (inverse @ y).reshape(len(pairs), -1), np.sqrt(inverse.diagonal()).reshape(
        len(pairs), -1
    )


def qube(job, maps):
    """In its harmonic basis. It deprojects nothing, and its signal starts at ell 2."""
    from qube import Fisher, Spectra

    polarised = 2 in job.spins
    labels = list("TEB" if polarised else "PRSVWXYZ"[: len(job.cl)])
    pairs = [(a, b) for a in range(len(labels)) for b in range(a, len(labels))]
    spectra = {
        labels[a] + labels[b]: job.cl[a, b] * (np.arange(job.lmax + 1) >= 2) for a, b in pairs
    }
    settings = {
        "nside": job.nside,
        "spins": job.spins,
        "labels": labels,
        "physical_labels": list("TQU") if polarised else labels,
        "lmax": job.lmax,
        "lmax_signal": job.lmax,
        "smoothing_type": "none",
        "apply_pixwin": False,
        "nsims": 1,
        "feedback": 0,
    }
    sizes = [job.mask.sum() * (2 if spin else 1) for spin in job.spins]
    fisher = Fisher(
        settings,
        basis="harmonic",
        mask=np.tile(job.mask[:, None], len(labels)).astype(float),
        noise_cov1=np.diag(np.repeat(job.noise / hp.nside2pixarea(job.nside), sizes)),
        cls_data=spectra,
        fiducial_cls=spectra,
    )
    fisher.run()
    data = np.concatenate([values[..., job.mask].ravel() for values in maps.values()])
    estimator = Spectra(settings, fisher=fisher, basis="harmonic", maps1=data[:, None])
    estimator.run()
    where = fisher.get_bandpower_slices()
    order = [where.get(labels[a] + labels[b]) or where[labels[b] + labels[a]] for a, b in pairs]
    outputs = estimator.get_power_spectra(), estimator.get_error_bars()
    flat = [
        np.concatenate(list(v.values()), axis=None) if isinstance(v, dict) else np.ravel(v)
        for v in outputs
    ]
    return tuple(np.array([values[own] for own in order]) for values in flat)
