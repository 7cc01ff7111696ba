"""The plain ring-factored Fisher matrix, for scalar fields on one mask: a speed to beat."""

import healpy as hp
import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.special import sph_legendre_p_all


class Rings:
    """Y[(ell, mu), p] = legendre[|m|, ell, ring(p)] * trig[mu, p], with mu = 0, cos 1, sin 1, ..."""

    def __init__(self, mask, lmax, dtype):
        theta, phi = hp.pix2ang(hp.npix2nside(mask.size), np.flatnonzero(mask))
        rings, start, self.ring_of = np.unique(theta, return_index=True, return_inverse=True)
        self.slices = [slice(a, b) for a, b in zip(start, [*start[1:], theta.size], strict=True)]
        self.m = (np.arange(2 * lmax + 1) + 1) // 2
        angle = self.m[:, None] * phi
        trig = np.sqrt(2) * np.where(
            np.arange(2 * lmax + 1)[:, None] % 2, np.cos(angle), np.sin(angle)
        )
        trig[0] = 1
        self.trig = trig.astype(dtype)
        table = sph_legendre_p_all(lmax, lmax, rings)[0, :, : lmax + 1].transpose(1, 0, 2)
        table[np.abs(table) < 1e-18] = 0  # subnormal products are slow
        self.legendre = np.ascontiguousarray(table, dtype)

    def analyse(self, x, lmax, fourier, out):
        """out[ell, mu, :] = Y x for ell <= lmax; x is (pixel, width) in either memory order."""
        nmu = 2 * lmax + 1
        for r, ring in enumerate(self.slices):
            np.matmul(self.trig[:nmu, ring], x[ring], out=fourier[:nmu, r])
        for mu, m in enumerate(self.m[:nmu]):
            np.matmul(self.legendre[m, m : lmax + 1], fourier[mu], out=out[m : lmax + 1, mu])

    def covariance(self, cl, out):
        kernel = (self.legendre.transpose(0, 2, 1) * cl.astype(out.dtype)) @ self.legendre
        kernel = kernel[self.m].transpose(1, 0, 2)
        for r, ring in enumerate(self.slices):
            np.matmul(self.trig[:, ring].T, kernel[r][:, self.ring_of] * self.trig, out=out[ring])


def covariance(rings, cl, variance):
    """The lower block triangle of the pixel covariance, field by field."""
    nf, npix = len(cl), rings.trig.shape[1]
    cov = np.zeros((nf, npix, nf, npix), rings.trig.dtype)
    for a in range(nf):
        for b in range(a + 1):
            rings.covariance(cl[a, b], cov[a, :, b])
    cov = cov.reshape(nf * npix, -1)
    cov.flat[:: len(cov) + 1] += np.repeat(variance, npix).astype(cov.dtype)
    return cov


def weights(rings, cov, lmin):
    """Overwrite `cov` with its inverse, less every field's multipoles below `lmin`."""
    potrf, potri = get_lapack_funcs(("potrf", "potri"), (cov,))
    weight = potri(potrf(cov.T, overwrite_a=True, clean=False)[0], overwrite_c=True)[0].T
    for i in range(0, len(weight), 256):
        tile = weight[i : i + 256, i : i + 256]
        tile[:] = np.tril(tile) + np.tril(tile, -1).T
        weight[i : i + 256, i + 256 :] = weight[i + 256 :, i : i + 256].T
    low = [
        rings.legendre[rings.m[mu], ell][rings.ring_of] * rings.trig[mu]
        for ell in range(lmin)
        for mu in range(2 * ell + 1)
    ]
    z = np.kron(np.eye(len(cov) // rings.trig.shape[1], dtype=cov.dtype), np.array(low).T)
    wz = weight @ z
    get_blas_funcs("gemm", (cov,))(
        -1, wz, np.linalg.solve(z.T @ wz, wz.T), 1, weight.T, overwrite_c=True
    )
    return weight


def fisher(rings, weight, lmin):
    """F[ell, pair, ell', pair'], with pairs in the order of np.triu_indices."""
    (nmu, npix), nring, dtype = rings.trig.shape, len(rings.slices), weight.dtype
    nf, lmax = len(weight) // npix, nmu // 2
    half = np.zeros((lmax + 1, nmu, nf, nf, npix), dtype)
    fourier = np.empty((nmu, nring, npix), dtype)
    for a, b in np.ndindex(nf, nf):
        rings.analyse(weight.reshape(nf, npix, nf, npix)[a, :, b], lmax, fourier, half[:, :, a, b])

    a, c = np.triu_indices(nf)
    scale = np.outer(*2 * [np.where(a == c, 0.5, 1.0)])
    out = np.zeros((lmax + 1, a.size, lmax + 1, a.size))
    step = max(1, 1024 // nf**2)
    flat = [np.empty(nmu * size * min(step, nmu) * nf**2, dtype) for size in (nring, lmax + 1)]
    for ell in range(lmin, lmax + 1):
        gram = np.zeros((ell + 1, nf**2, nf**2))
        for first in range(0, 2 * ell + 1, step):
            x = half[ell, first : min(first + step, 2 * ell + 1)].reshape(-1, npix).T
            fourier = flat[0][: nmu * nring * x.shape[1]].reshape(nmu, nring, -1)
            block = flat[1][: nmu * (lmax + 1) * x.shape[1]].reshape(lmax + 1, nmu, -1)
            rings.analyse(x, ell, fourier, block)
            for other in range(lmin, ell + 1):
                g = block[other, : 2 * other + 1].reshape(-1, nf**2)
                gram[other] += g.T @ g
        t = gram.reshape(ell + 1, nf, nf, nf, nf)
        rows = scale * (t[:, a[:, None], a, c[:, None], c] + t[:, a[:, None], c, c[:, None], a])
        out[ell, :, : ell + 1] = rows.transpose(1, 0, 2)
        out[: ell + 1, :, ell] = rows.transpose(0, 2, 1)
    return out
