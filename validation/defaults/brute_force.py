"""A survey's true covariance and its best estimator, with every matrix written out and nothing of tomoqml."""

from itertools import combinations_with_replacement, pairwise

import ducc0
import healpy as hp
import numpy as np
from scipy import linalg

from ..averaged import averaging


class Pixels:
    """The values that a survey's estimator sees: its pixels, or their means with inverse-variance weights."""

    def __init__(self, survey):
        self.survey, self.kept, self.slices, variances = survey, [], [], []
        #: By component: the places of its field's values, and their response to each real harmonic.
        self.responses, self.size = {}, 0
        for each in survey.maps:
            matrix, kept = averaging(each.mask / each.variance, survey.nside, each.spin)
            places = slice(self.size, self.size + matrix.shape[0])
            self.size = places.stop
            self.kept.append(kept)
            self.slices.append(places)
            variances.append(matrix**2 @ np.resize(each.variance, matrix.shape[1]))
            response, self.ell = _response(matrix, each)
            self.responses |= {c: (places, response[i]) for i, c in enumerate(each.components)}
        self.noise = np.diag(np.concatenate(variances))
        self.pairs = list(combinations_with_replacement(self.responses, 2))

    def modes(self, component, first, stop):
        """The response to some multipoles, with axes (value of the component's field, mode)."""
        return self.responses[component][1][:, slice(*np.searchsorted(self.ell, [first, stop]))]

    def signal(self, spectra):
        out = np.zeros((self.size, self.size))
        for (a, b), cl in spectra.items():
            if (ells := np.flatnonzero(cl)).size:
                first, stop = ells[0], ells[-1] + 1
                by_mode = np.repeat(cl[first:stop], 2 * np.arange(first, stop) + 1)
                term = self.modes(a, first, stop) * by_mode @ self.modes(b, first, stop).T
                rows, columns = self.responses[a][0], self.responses[b][0]
                out[rows, columns] += term
                if a != b:
                    out[columns, rows] += term.T
        return out

    def as_maps(self, vectors):
        """Spread vectors (realisation, value) over whole maps."""
        maps, npix = {}, 12 * self.survey.nside**2
        for each, kept, places in zip(self.survey.maps, self.kept, self.slices, strict=True):
            out = np.zeros((len(vectors), len(each.components), npix))
            out[..., kept] = vectors[:, places].reshape(len(vectors), -1, kept.size)
            maps[each.name] = out if each.spin else out[:, 0]
        return maps


def _response(matrix, observed):
    """Return an array with axes (component, value, real harmonic), and each harmonic's ell, which ascends."""
    lmax, count = observed.beam.size - 1, len(observed.components)
    grid = ducc0.healpix.Healpix_Base(hp.get_nside(observed.mask), "RING").sht_info()
    ell, m = hp.Alm.getlm(lmax)
    # The real and the imaginary part of each a_lm in turn, of which m = 0 has only the first.
    parts = np.flatnonzero(np.stack([m >= 0, m > 0], axis=1))
    parts = parts[np.argsort(ell[parts // 2], kind="stable")]
    scale = (observed.beam[ell] * np.where(m > 0, np.sqrt(2), 1))[parts // 2]
    out = np.empty((count, matrix.shape[0], parts.size))
    for row in range(matrix.shape[0]):
        shape = matrix[[row]].toarray().reshape(count, -1)
        alm = ducc0.sht.adjoint_synthesis(map=shape, lmax=lmax, spin=observed.spin, **grid)
        out[:, row] = alm.view(float)[:, parts] * scale
    return out, ell[parts // 2]


class BestEstimator:
    """The estimator that reaches the Cramér-Rao bound, if the power in one flat band below the first is free.

    The monopole and the dipole are removed, as far as they lie below the bands.
    """

    def __init__(self, pixels, covariance):
        edges = pixels.survey.edges.tolist()
        kept = min(2, edges[0])
        removed = np.hstack([_among_all(pixels, component, kept) for component in pixels.responses])
        root = np.linalg.cholesky(covariance)
        rest = linalg.null_space(linalg.solve_triangular(root, removed, lower=True).T)
        #: Takes a vector to unit Gaussians, in which no removed mode has a part.
        self.whitening = linalg.solve_triangular(root.T, rest).T
        bands = list(pairwise([kept] * (kept < edges[0]) + edges))
        ell = np.arange(edges[-1])
        self.derivatives = np.array(
            [
                self.whitening @ pixels.signal({pair: (ell >= lo) * (ell < hi)}) @ self.whitening.T
                for pair in pixels.pairs
                for lo, hi in bands
            ]
        )
        flat = self.derivatives.reshape(len(self.derivatives), -1)
        self.fisher = flat @ flat.T / 2
        norms = np.sqrt(self.fisher.diagonal())
        self._scaled = self.fisher / np.outer(norms, norms)
        #: The most that telling an amplitude from the others multiplies its variance.
        self.inflation = (inflations := np.abs(np.linalg.inv(self._scaled).diagonal())).max()
        #: Axes (pair, band).
        self.errors = (np.sqrt(inflations) / norms).reshape(-1, len(bands))[:, 1 - len(edges) :]

    def true_variances(self, vectors, estimates):
        """Return the variance of some other `estimates` (sky, bandpower), from skies of this covariance.

        Most of it is what they share with this estimator's quadratic forms, whose covariance is known
        exactly. Only the remainder is sampled.
        """
        white = vectors @ self.whitening.T
        forms = np.array([np.sum(white @ each * white, axis=1) for each in self.derivatives]).T
        forms = (forms - forms.mean(axis=0)) / (2 * np.sqrt(self.fisher.diagonal()))
        centred = estimates - estimates.mean(axis=0)
        shares = np.linalg.lstsq(forms, centred)[0]
        remainder = np.sum((centred - forms @ shares) ** 2, axis=0) / (len(forms) - 1 - len(shares))
        return np.sum(shares * (self._scaled @ shares), axis=0) + remainder


def _among_all(pixels, component, stop):
    """The multipoles below `stop` of one component, as columns over all values."""
    modes = pixels.modes(component, 0, stop)
    out = np.zeros((pixels.size, modes.shape[1]))
    out[pixels.responses[component][0]] = modes
    return out
