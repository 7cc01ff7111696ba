"""The high multipoles of a spectrum, as a sum of a few smooth Gaussians.

A small part of a pixel has most of its variance far above the bands, where ring transforms would be
too dear. So a spectrum is split in two:

    C_ell = rest[ell] + sum over j of amplitude[j] Gaussian[j, ell].

The Gaussians widen with ell. One of width sigma correlates points only within a few
radians / sigma, so it links only near pixels. The amplitudes are a least-squares fit to the high
multipoles. Their residual, rough or smooth, goes through the ring transforms up to
`last_harmonic`. Above that it is dropped. The means respond smoothly there, and the residual
is orthogonal to anything smooth.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.types import Array

#: Below this nside, a pixel's neighbourhood is too curved to be taken as flat.
LEAST_SCALE = 8
# All of these are in units of the scale: the last multipole of the ring transforms, the first of
# the fit, the centre of the first Gaussian, the least width of any, and where all fade out towards ell 0.
_LAST_HARMONIC = 5.0
_FIT_START = 3.0
_FIRST_CENTRE = 4.0
_WIDTH = 0.9
_ONSET = 2.5
# At high multipoles, a Gaussian's width is this share of its ell.
_RELATIVE_WIDTH = 0.15
# Centres lie this many widths apart, and a Gaussian is negligible this many widths from its centre.
_SPACING = 1.5
_EXTENT = 3.5


def scale_for(nside: int, last_band: int) -> int:
    """Return the scale for maps of up to `nside`. The fit must start above the bands."""
    return max(nside, LEAST_SCALE, int(np.ceil(last_band / _FIT_START)))


def last_harmonic(scale: int) -> int:
    """Return the multipole up to which the ring transforms must go."""
    return int(_LAST_HARMONIC * scale)


def last_unfitted(scale: int) -> int:
    """Return the multipole up to which a spectrum has no effect on the amplitudes of the Gaussians."""
    return int(_FIT_START * scale)


@dataclass(frozen=True)
class GaussianBasis:
    """Holds the Gaussians for spectra that end at `lmax`. The `scale` is the nside that they suit."""

    scale: int
    lmax: int
    #: Whether the Gaussians link all pixels that come within their range, and not just the typical ones.
    is_precise: bool = False

    def _stretched(self, ell: Array | float) -> Array:
        """Return the coordinate u(ell), an arcsinh, in which every Gaussian has unit width."""
        return np.asarray(
            np.arcsinh(ell * _RELATIVE_WIDTH / (_WIDTH * self.scale)) / _RELATIVE_WIDTH
        )

    def _multipole(self, stretched: Array) -> Array:
        return np.asarray(
            np.sinh(stretched * _RELATIVE_WIDTH) * _WIDTH * self.scale / _RELATIVE_WIDTH
        )

    @cached_property
    def _centres(self) -> Array:
        first, last = self._stretched(np.array([_FIRST_CENTRE * self.scale, self.lmax]))
        return np.arange(first, last + _SPACING, _SPACING)

    def __len__(self) -> int:
        return len(self._centres)

    @property
    def widths(self) -> Array:
        """These are the widths of the Gaussians, in ell."""
        return np.hypot(_WIDTH * self.scale, _RELATIVE_WIDTH * self._multipole(self._centres))

    @property
    def ends(self) -> Array:
        """These are the multipoles above which each Gaussian is negligible, or the spectra end."""
        return np.minimum(self._multipole(self._centres + _EXTENT), self.lmax)

    def at(self, ell: Array, which: slice = slice(None)) -> Array:
        """Return some Gaussians at a row of multipoles, which need not be whole, with axes (Gaussian, ell)."""
        distance = np.minimum(np.abs(self._stretched(ell) - self._centres[which, None]), 12)
        # Only a spectrum that starts as ell^4 gives Q and U a correlation of short range.
        onset = np.expm1(-((ell / (_ONSET * self.scale)) ** 2)) ** 2
        return np.asarray(onset * np.exp(-(distance**2) / 2))

    @cached_property
    def gaussians(self) -> Array:
        """These are the Gaussians, with axes (Gaussian, ell)."""
        return self.at(np.arange(self.lmax + 1.0))

    @cached_property
    def fit(self) -> Array:
        """This matrix, with axes (Gaussian, ell), takes a spectrum to the amplitudes of the Gaussians.

        A mean's response to a multipole falls as ell^-2 if the pixel is whole, and rises as ell if it
        is a speck. The weights lie between these, and fade in above the bands.
        """
        ell = np.arange(self.lmax + 1) / self.scale
        fading = np.clip((ell - _FIT_START) / (_LAST_HARMONIC - _FIT_START), 0, 1) ** 4
        root = np.sqrt(fading / np.maximum(ell, 1))
        return np.asarray(np.linalg.pinv((self.gaussians * root).T, rcond=1e-3) * root)
