"""The true covariance of averaged pixels by brute force, and an estimator's exact moments on them.

The truth takes one pair of transforms at the fine resolution for each large pixel, and uses nothing
of tomoqml. No sky is simulated.
"""

from itertools import pairwise

import ducc0
import healpy as hp
import numpy as np
from scipy import sparse


def averaging(weights, nside, spin=0):
    """The sparse matrix from a fine map to weighted means, and the large pixels that it keeps.

    For spin 2 it acts on Q followed by U, after parallel transport to each large pixel's centre.
    """
    fine, small = hp.get_nside(weights), np.flatnonzero(weights)
    parents = hp.ang2pix(nside, *hp.pix2ang(fine, small))
    kept, row = np.unique(parents, return_inverse=True)
    share = weights[small] / np.bincount(row, weights[small])[row]
    if not spin:
        return sparse.csr_array((share, (row, small)), shape=(kept.size, weights.size)), kept
    (theta, phi), (centre, meridian) = hp.pix2ang(fine, small), hp.pix2ang(nside, parents)
    across = (phi - meridian + np.pi) % (2 * np.pi) - np.pi
    ratio = np.cos((theta + centre) / 2) / np.cos((theta - centre) / 2)
    turned = share * np.exp(2j * spin * np.arctan(np.tan(across / 2) * ratio))
    matrix = sparse.csr_array((turned, (row, small)), shape=(kept.size, weights.size))
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.block_array(blocks, format="csr"), kept


class Truth:
    """Some fields, each of which is the mean of a fine map with its own map of `weights`."""

    def __init__(self, fields, weights, threads=1):
        self.fields, self.fine, self.threads = fields, [hp.get_nside(w) for w in weights], threads
        both = [averaging(1.0 * w, f.nside, f.spin) for f, w in zip(fields, weights, strict=True)]
        self.matrices, self.kept = zip(*both, strict=True)
        ends = np.cumsum([0, *(matrix.shape[0] for matrix in self.matrices)])
        self.slices, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def signal(self, spectra):
        """The covariance of all means, for spectra of one length that hold any beams."""
        out, lmax = np.zeros((self.size, self.size)), len(next(iter(spectra.values()))) - 1
        ell = hp.Alm.getlm(lmax)[0]
        where = [
            ducc0.healpix.Healpix_Base(fine, "RING").sht_info()
            | {"lmax": lmax, "spin": field.spin, "nthreads": self.threads}
            for field, fine in zip(self.fields, self.fine, strict=True)
        ]
        either = spectra | {pair[::-1]: cl for pair, cl in spectra.items()}
        by_mode = {pair: cl[ell] for pair, cl in either.items()}
        for a, (field, matrix) in enumerate(zip(self.fields, self.matrices, strict=True)):
            for row, target in enumerate(out[self.slices[a]]):
                shape = matrix[[row]].toarray().reshape(len(field.components), -1)
                alm = ducc0.sht.adjoint_synthesis(map=shape, **where[a])
                for b, other in enumerate(self.fields[: a + 1]):
                    mixed = [
                        sum(by_mode.get((x, y), 0) * alm[i] for i, x in enumerate(field.components))
                        for y in other.components
                    ]
                    sky = ducc0.sht.synthesis(alm=np.array(mixed), **where[b])
                    target[self.slices[b]] = self.matrices[b] @ sky.ravel()
        return np.tril(out) + np.tril(out, -1).T

    def noise(self, variances):
        """The covariance of all means, for one variance of the fine pixels of each field."""
        blocks = [
            matrix.multiply(np.resize(variance, matrix.shape[1])) @ matrix.T
            for matrix, variance in zip(self.matrices, variances, strict=True)
        ]
        return sparse.block_diag(blocks).toarray()

    def ensemble(self, covariance):
        """Maps of means whose mean outer product is the covariance: their mean estimate is exact."""
        vectors = np.sqrt(self.size) * np.linalg.cholesky(covariance).T
        maps = {}
        for field, kept, values in zip(self.fields, self.kept, self.slices, strict=True):
            out = np.zeros((self.size, len(field.components), field.mask.size))
            out[..., kept] = vectors[:, values].reshape(self.size, -1, kept.size)
            maps[field.name] = out if field.spin else out[:, 0]
        return maps

    def biases(self, qml, spectra, covariance):
        """The expected estimates less `predict`, in error bars, with axes (pair, band)."""
        result = qml.estimate(self.ensemble(covariance))
        expected = result.predict(spectra)
        return np.array(
            [(result[p].mean(axis=0) - expected[p]) / result.error(*p) for p in result.pairs]
        )


def error_ratios(qml, covariance):
    """The true scatter of the estimates over the stated errors, with axes (pair, band).

    The covariance of q is tr(P_A X P_B X) / 2 with X = M C M. Here C is the truth, and M and the
    harmonics are those that the estimator applies to maps.
    """
    solver, problem = qml._solution.solver, qml._solution.problem
    bins = problem.bands  # with any buffer bands below the first
    sky, mixing = problem.sky, problem.mixing_of_values
    half = mixing.T @ solver.weigh(mixing @ np.linalg.cholesky(covariance))
    alm = sky.analyse(half, bins.lmax) * np.sqrt(bins.shape[: bins.lmax + 1])[:, None, None]
    rows = [
        np.concatenate([alm[:, ell, : 2 * ell + 2] for ell in range(lo, hi)], axis=1)
        for lo, hi in pairwise(bins.edges)
    ]
    (a, c), (b, d) = problem.index.pairs.T[:, :, None], problem.index.pairs.T
    factors = np.where(a == c, 0.5, 1) * np.where(b == d, 0.5, 1)
    of_q = np.empty((len(b), len(bins), len(b), len(bins)))
    for i, j in np.ndindex(len(bins), len(bins)):
        h = (rows[i][:, None] @ rows[j].mT).reshape(sky.ncomp, sky.ncomp, -1)
        t = np.tensordot(h, h, (2, 2))
        of_q[:, i, :, j] = factors * (t[a, b, c, d] + t[a, d, c, b])
    inverse = solver.moments.solve(np.eye(len(problem.index)))
    scatter = np.sqrt(np.diag(inverse @ of_q.reshape(inverse.shape) @ inverse))
    return (scatter / solver.moments.errors).reshape(len(b), -1)[:, problem.nbuffer :]
