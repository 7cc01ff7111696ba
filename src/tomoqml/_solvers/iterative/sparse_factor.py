"""A sparse U with U U^T near the inverse covariance of one field (Vecchia 1988).

The pixels are put in a random order, and each is predicted from the nearest of those before it. The
errors of those predictions are nearly independent, and U^T makes them with unit variance. Early pixels
lie far apart, and so carry the large scales.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._core.types import Array
from ..._geometry.frames import PixelCentres
from ..._runtime.threads import for_each

#: A row of U^T holds this many pixels: its own, and those that predict it.
PIXELS_PER_ROW = 31
# This many pixels are predicted together.
_BATCH = 128
# This share of its variance is added to each value, which keeps a smooth field's matrices invertible.
_JITTER = 1e-9
# The table holds this many angles for each multipole. They are even in the root of the chord, which
# resolves the peak at zero.
_ANGLES_PER_ELL = 200


class RoughCorrelation:
    """Holds rough correlation functions of one field, given its spectra with axes (component, ell).

    For spin 2, let e be the frame of a pixel, and P = Q + iU. Then

        <P P'*> = xi_+ (e . e'*)^2 / (1 + cos)^2,        <P P'> = xi_- (e . e')^2 / (1 - cos)^2,

    where xi_+ sums EE + BB with Wigner's d_2,2, and xi_- sums EE - BB with d_2,-2. The table holds them
    with their denominators.
    """

    def __init__(self, spectra: Array) -> None:
        self.ncomp, nell = spectra.shape
        self._step = np.sqrt(2) / (_ANGLES_PER_ELL * max(nell, 20))
        half_chord = np.clip(np.arange(0, 1.001 * np.sqrt(2), self._step) ** 2 / 2, 1e-7, 1 - 1e-7)
        theta, spin = 2 * np.arcsin(half_chord), 2 * (self.ncomp - 1)

        def summed(cl: Array) -> Array:
            alm = np.zeros((self.ncomp, nell), complex)
            alm[0] = cl * np.sqrt((2 * np.arange(nell) + 1) / (4 * np.pi))
            return _at_one_order(alm, theta, spin)

        if not spin:
            self._tables = [summed(spectra[0])[0].real]
        else:
            (w, x), (other_w, other_x) = (
                summed(spectra[0] + spectra[1]),
                summed(spectra[0] - spectra[1]),
            )
            self._tables = [
                -(w.real + x.imag) / (2 - 2 * half_chord**2) ** 2,
                -(other_w.real - other_x.imag) / (2 * half_chord**2) ** 2,
            ]
        self._slopes = [np.diff(table) for table in self._tables]

    def among(self, centres: PixelCentres, sets: Array) -> Array:
        """Return covariances with axes (set, value, value), for `sets` of pixels with axes (set, member).

        For spin 2 the values are the Q of all members, and then their U.
        """
        points = centres.points[sets]
        place = points @ points.mT
        place *= -2
        place += 2
        np.sqrt(np.sqrt(np.abs(place, out=place), out=place), out=place)
        place /= self._step
        below = place.astype(np.intp)
        place -= below
        both = zip(self._tables, self._slopes, strict=True)
        values = [table.take(below) + place * slope.take(below) for table, slope in both]
        if self.ncomp == 1:
            return np.asarray(values[0])
        e = centres.frames[sets]
        plus, minus = np.square(e @ e.conj().mT), np.square(e @ e.mT)
        plus *= values[0] / 2
        minus *= values[1] / 2
        total, difference = minus + plus, minus - plus
        return np.block([[total.real, difference.imag], [total.imag, -difference.real]])


def _at_one_order(alm: Array, theta: Array, spin: int) -> Array:
    """Return the sums over ell at m = `spin`, with axes (component, theta), for `alm` (component, ell)."""
    from ducc0.sht import alm2leg

    sums = alm2leg(
        alm=alm,
        lmax=alm.shape[1] - 1,
        theta=theta,
        spin=spin,
        mval=np.array([spin], np.uintp),
        mstart=np.zeros(1, np.uintp),
    )
    return np.asarray(sums[..., 0])


def sparse_factor(
    centres: PixelCentres, correlation: RoughCorrelation, noise: Array
) -> tuple[Array, Array]:
    """Return U^T, given the signal's `correlation` and the `noise` with axes (pixel, Q or U, Q or U).

    Returns:
        The set of pixels in the rows of each pixel, and those rows with axes (pixel, Q or U, value of the set).
    """
    npix, ncomp = noise.shape[:2]
    count, order = min(PIXELS_PER_ROW, npix), np.random.default_rng(0).permutation(npix)
    sets, rows = np.empty((npix, count), np.int32), np.empty((npix, ncomp, ncomp * count))

    def predict(tree: KDTree, ranks: Array) -> None:
        near = _earlier_neighbours(tree, ranks, count)
        pixels, own = order[near], order[ranks]
        sets[own] = pixels
        rows[own] = _rows(correlation.among(centres, pixels), noise[pixels], near <= ranks[:, None])

    start = 0
    while start < npix:
        stop = min(npix, max(2 * count, start + start // 4))
        tree = KDTree(centres.points[order[:stop]], balanced_tree=False)
        # In the order of the map, the pixels of a batch are near one another.
        ranks = start + np.argsort(order[start:stop])
        for_each(partial(predict, tree), np.split(ranks, range(_BATCH, len(ranks), _BATCH)))
        start = stop
    return sets, rows


def _earlier_neighbours(tree: KDTree, ranks: Array, count: int) -> Array:
    """Return for some points of a tree their own rank, and then the nearest ranks, earlier ones first."""
    searched = tree.n if tree.n <= 2 * count else count + count // 2
    near = tree.query(tree.data[ranks], range(1, searched + 1))[1]
    kinds = np.where(near == ranks[:, None], -1, near > ranks[:, None])
    return np.take_along_axis(near, np.argsort(kinds, axis=1, kind="stable")[:, :count], axis=1)


def _rows(local: Array, noise: Array, is_earlier: Array) -> Array:
    """Return the rows of U^T for the first pixel of each set, with axes (set, Q or U, value of the set)."""
    nset, count, ncomp, _ = noise.shape
    np.einsum("sapcp->spac", local.reshape(nset, ncomp, count, ncomp, count))[...] += noise
    np.einsum("sii->si", local)[...] *= 1 + _JITTER
    if not is_earlier.all():
        is_used = np.tile(is_earlier, ncomp)
        local *= (is_used[:, None] & is_used[..., None]) | np.eye(ncomp * count, dtype=bool)
    inverse = np.linalg.solve(local, np.eye(ncomp * count)[None, :, ::count])
    # The table's errors can leave the first pixel's precision with a wrong sign. Any sign serves here.
    strengths, turn = np.linalg.eigh(inverse[:, ::count])
    return np.asarray((inverse @ (turn / np.sqrt(np.abs(strengths))[:, None])).mT)
