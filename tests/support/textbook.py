"""The textbook estimator, with every matrix written out and its harmonics from healpy.

It shares no code with the package. Noise comes as plain matrices, built beside the Noise objects.
"""

from functools import cache
from itertools import pairwise

import healpy as hp
import numpy as np
from scipy import linalg, special


@cache
def harmonics(nside, spin, ell):
    """Real harmonics of one multipole, with axes (component, mode, value on the whole sky)."""
    lmax = max(ell, 2)
    out = np.zeros((2 if spin else 1, 2 * ell + 1, (2 if spin else 1) * 12 * nside**2))
    modes = [(0, 1.0)] + [(m, z / np.sqrt(2)) for m in range(1, ell + 1) for z in (1, -1j)]
    for component in range(len(out) if ell >= spin else 0):
        for i, (m, value) in enumerate(modes):
            alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
            alm[1 + component if spin else 0, hp.Alm.getidx(lmax, ell, m)] = value
            maps = hp.alm2map(alm, nside, lmax=lmax, pol=True)
            out[component, i] = maps[1:].ravel() if spin else maps[0]
    return out


class Model:
    """Fields whose signal goes to `lmaxes`, one for each."""

    def __init__(self, fields, lmaxes):
        self.fields, self.lmaxes, self.lmax = fields, lmaxes, max(lmaxes)
        self.kept = [np.tile(f.mask, 2 if f.spin else 1) for f in fields]
        ends = np.cumsum([0, *(kept.sum() for kept in self.kept)])
        self.slices, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self.where = {c: (i, j) for i, f in enumerate(fields) for j, c in enumerate(f.components)}

    def modes(self, component, ell, beam=True):
        """Axes (mode, value of the whole data vector)."""
        i, j = self.where[component]
        field, out = self.fields[i], np.zeros((2 * ell + 1, self.size))
        if ell <= self.lmaxes[i]:
            scale = field.beam[ell] if beam and field.beam is not None else 1
            out[:, self.slices[i]] = (
                scale * harmonics(field.nside, field.spin, ell)[j][:, self.kept[i]]
            )
        return out

    def signal(self, spectra, beam=True):
        out = np.zeros((self.size, self.size))
        for (a, b), cl in spectra.items():
            ells = np.flatnonzero(cl[: self.lmax + 1])
            if ells.size:
                rows, columns = (self.slices[self.where[c][0]] for c in (a, b))
                left = np.concatenate([cl[ell] * self.modes(a, ell, beam)[:, rows] for ell in ells])
                right = np.concatenate([self.modes(b, ell, beam)[:, columns] for ell in ells])
                out[rows, columns] += (term := left.T @ right)
                if a != b:
                    out[columns, rows] += term.T
        return out

    def removed(self, below):
        """An orthonormal basis of the deprojected modes."""
        rows = [self.modes(c, ell, beam=False) for c in self.where for ell in range(below)]
        for field, kept, own in zip(self.fields, self.kept, self.slices, strict=True):
            for template in field.templates:
                rows.append(np.zeros((1, self.size)))
                rows[-1][0, own] = template.ravel()[kept]
        return linalg.orth(np.concatenate(rows).T) if rows else np.zeros((self.size, 0))

    def weights(self, covariance, below):
        inverse = np.linalg.inv(covariance)
        half = inverse @ (z := self.removed(below))
        return inverse - half @ np.linalg.solve(z.T @ half, half.T)

    def vectors(self, maps):
        """Axes (realisation, value)."""
        both = zip(self.fields, self.kept, strict=True)
        return np.hstack([np.reshape(maps[f.name], (-1, k.size))[:, k] for f, k in both])


class PointsModel(Model):
    """One scalar field whose observed values lie at any colatitudes and longitudes."""

    def __init__(self, field, lmax, theta, phi):
        super().__init__([field], [lmax])
        self.angles = theta, phi

    def modes(self, component, ell, beam=True):
        y = special.sph_harm_y(ell, np.arange(ell + 1)[:, None], *self.angles)
        return np.vstack([y[:1].real, np.sqrt(2) * y[1:].real, np.sqrt(2) * y[1:].imag])


class Estimator:
    """The formulas of the manual, given the weight matrix `m`."""

    def __init__(self, model, fiducial, noise, bins, pairs, m, derivatives=None):
        self.model, self.m, self.shape = model, m, (len(pairs), len(bins))
        if derivatives is None:
            ell, derivatives = np.arange(bins.lmax + 1), []
            for pair in pairs:
                for lo, hi in pairwise(bins.edges):
                    derivatives.append(model.signal({pair: bins.shape * (ell >= lo) * (ell < hi)}))
        self.p = np.array(derivatives)
        self.quadratic = m @ self.p @ m / 2
        self.fisher = self.traces(self.p)
        rest = {pair: np.array(cl, float) for pair, cl in fiducial.items()}
        for pair, cl in rest.items():
            if pair in pairs or pair[::-1] in pairs:
                cl[bins.lmin : bins.lmax + 1] = 0
        self.noise = noise
        self.bias = self.traces([noise + model.signal(rest)])[:, 0]
        self.truth = noise + model.signal(fiducial)

    def traces(self, matrices):
        return self.quadratic.reshape(len(self.p), -1) @ np.reshape(matrices, (len(matrices), -1)).T

    def estimate(self, maps):
        d = self.model.vectors(maps)
        q = np.einsum("ari,ri->ar", d @ self.quadratic, d)
        return np.linalg.solve(self.fisher, q - self.bias[:, None]).T.reshape(-1, *self.shape)

    def covariance(self, truth=None):
        truth = self.truth if truth is None else truth
        inverse = np.linalg.inv(self.fisher)
        halves = self.quadratic @ truth
        return inverse @ (2 * np.tensordot(halves, halves, ([1, 2], [2, 1]))) @ inverse

    def predict(self, spectra):
        mean = self.traces([self.noise + self.model.signal(spectra)])[:, 0]
        return np.linalg.solve(self.fisher, mean - self.bias).reshape(self.shape)

    def window(self, source):
        """Axes (pair, band, ell)."""
        ells = np.eye(self.model.lmax + 1)
        response = self.traces([self.model.signal({source: one}) for one in ells])
        return np.linalg.solve(self.fisher, response).reshape(*self.shape, -1)
