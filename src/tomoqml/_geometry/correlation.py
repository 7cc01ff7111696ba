"""The covariance that a spectrum gives to the values at any few points."""

import numpy as np

from .._core.types import Array
from .frames import PixelCentres

# The table holds this many angles for each multipole. They are even in the root of the chord, which
# resolves the peak at zero.
_ANGLES_PER_ELL = 200


class Correlation:
    """Holds the correlation functions of one field, given its spectra with axes (component, ell).

    For spin 2, let e be the frame of a site, and P = Q + iU. Then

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
        """Return covariances with axes (set, value, value), for `sets` of sites with axes (set, member).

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
