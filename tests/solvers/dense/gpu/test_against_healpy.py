"""One field on a quarter of the sky, at an nside that the host cannot solve, held to healpy's transforms."""

import healpy as hp
import numpy as np
import pytest
from devices import device_named
from helpers import whole

import tomoqml as tq
from benchmarks.cases import footprint
from tomoqml._estimator import options

NOISE, TOLERANCE = 1e-3, 1e-8


def analysed(x, mask, lmax):
    """Y x, for one vector over the observed pixels."""
    full = np.zeros(mask.size)
    full[mask] = x
    return hp.map2alm(full, lmax, iter=0) * mask.size / (4 * np.pi)


def harmonics(ell, mask):
    """The real harmonics of one multipole, with axes (pixel, mode)."""
    out = []
    for m, value in [(0, 1), *((m, v / np.sqrt(2)) for m in range(1, ell + 1) for v in (1, 1j))]:
        alm = np.zeros(hp.Alm.getsize(ell), complex)
        alm[hp.Alm.getidx(ell, ell, m)] = value
        out.append(hp.alm2map(alm, hp.npix2nside(mask.size), ell)[mask])
    return np.transpose(out)


@pytest.mark.parametrize(("name", "nside"), [("numpy", 8), ("cuda", 128)])
def test_the_weights_the_traces_and_q(name, nside, monkeypatch, record_property):
    device = device_named(name)
    monkeypatch.setattr(options, "cuda", lambda: device)
    mask, lmax, rng = footprint(nside), 3 * nside - 1, np.random.default_rng(0)
    cl, modes = 1 / np.arange(1.0, lmax + 2), 2 * np.arange(lmax + 1) + 1
    field, bins = tq.Field("g", mask, noise=tq.WhiteNoise(NOISE)), tq.Bins.linear(2, lmax, 2)
    solution = tq.Estimator(
        [field], {("g", "g"): cl}, bins, solver="dense", device="cuda"
    )._solution
    scale, moments = solution.problem.mixing.item(), solution.moments
    fisher, errors = whole(moments.fisher), {}
    sigma = np.sqrt(fisher.diagonal())

    def weigh(x):
        return scale**2 * solution.solver.weigh(x)

    def power(x):
        """x^T P_ell x / 2, summed over some vectors."""
        return sum(hp.alm2cl(analysed(each, mask, lmax)) for each in x.T) * modes / 2

    def in_bands(by_ell):
        return np.add.reduceat(by_ell, bins.edges[:-1])

    # M inverts C, but for the monopole and the dipole.
    x, low = rng.standard_normal(mask.sum()), np.hstack([harmonics(ell, mask) for ell in (0, 1)])
    x -= low @ np.linalg.lstsq(low, x)[0]
    alm = hp.almxfl(analysed(x, mask, lmax), cl)
    d = hp.alm2map(alm, nside, lmax)[mask] + NOISE / hp.nside2pixarea(nside) * x
    errors["weights"] = np.abs(weigh(d[:, None] + 5 * low[:, 2:3])[:, 0] - x).max()

    maps = tq.simulate([field], {("g", "g"): cl}, rng=rng)["g"][mask, None]
    q = solution.statistics(maps).q[0]
    errors["q"] = np.abs((q - in_bands(power(weigh(maps)))) / sigma).max()

    for band in (0, len(bins) // 3, len(bins) - 1):
        y = np.hstack([harmonics(ell, mask) for ell in range(*bins.edges[band : band + 2])])
        weighted = weigh(y)
        row = power(weighted)
        errors[f"mean of q {band}"] = (
            abs(np.vdot(y, weighted) / 2 - moments.q_mean[band]) / sigma[band]
        )
        errors[f"F {band}"] = np.abs((in_bands(row) - fisher[band]) / sigma / sigma[band]).max()
        errors[f"R {band}"] = np.abs(row - moments.coupling[0].matrix[band, 0]).max() / row.max()
    record_property("difference", float(max(errors.values())))
    assert np.max(list(errors.values())) < TOLERANCE, errors
