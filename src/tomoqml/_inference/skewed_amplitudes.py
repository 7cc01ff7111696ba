"""The density of one weighted sum of a band's spectra, given other such sums.

With nu modes, whose covariance is made the identity, a sum x = sqrt(nu) tr(W (estimate - 1)) has the cumulants

    <x^2> = 2 tr(W^2),    <x1 x2 x3> = 8 tr(W1 W2 W3) / sqrt(nu),    <x^4> - 3 <x^2>^2 = 48 tr(W^4) / nu.

Here the sums have unit variance and are uncorrelated. They still depend on each other: TE scatters more on a sky
whose TT is high, and EE is high if TE is far from its mean. For a 2 x 2 Wishart these two effects are all there is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.types import Array

# On the full sky a power has an edge at zero, but a mask can take an estimate past it. The edge of the density is
# blurred by this share of the theory's power plus the fiducial's.
_BLUR = 0.03
# The same for a variance that follows an earlier power.
_SOFT_EDGE = 0.2


class Amplitude(NamedTuple):
    """This is one sum in each band. Its arrays have axes (band, ...)."""

    #: W, with axes (band, component, component).
    weights: Array
    modes: Array
    #: With an axis of realisations. They have mean 0, and variance 1 once divided by `sigma`.
    values: Array
    sigma: Array
    skewness: Array
    kurtosis: Array
    #: What inexact regressions add to the blur of the edge.
    blur: Array | float = 0.0

    @classmethod
    def of(cls, weights: Array, modes: Array, values: Array) -> "Amplitude":
        """Return a sum with its own moments. `modes` has axes (band, 1)."""
        square = weights @ weights
        skewness = 8 * _trace(square, weights) / np.sqrt(modes)
        kurtosis = 48 * _trace(square, square) / modes
        return cls(weights, modes, values, np.ones(modes.shape), skewness, kurtosis)

    def with_unit_variance_at(self, mean: Array) -> "Amplitude":
        """Return the sum if its variance is 1 not here, but at another `mean` of its Meixner family.

        That is sigma^2 + skewness sigma mean + mean^2 / k = 1, solved so that sigma stays positive.
        """
        spare = (self.kurtosis - 1.5 * self.skewness**2) / 2
        sigma = 1 / np.sqrt(1 + np.maximum(spare, 0) * mean**2) - self.skewness * mean / 2
        return self._replace(sigma=_positive(sigma))

    def given(self, others: Sequence["Amplitude"]) -> "Amplitude":
        """Return the sum less what `others` predict of it, with the variance that they leave."""
        values, variance, kurtosis = (
            self.values / self.sigma,
            np.ones(self.sigma.shape),
            self.kurtosis,
        )
        blur = self.blur
        for other in others:
            x, both = other.values / other.sigma, self.weights @ other.weights
            scale = 8 / np.sqrt(np.maximum(self.modes, other.modes))
            # Regress this sum on the other's square, and this one's square on the other.
            covariance = scale * _trace(both, other.weights)
            slope = covariance / (2 + other.kurtosis - other.skewness**2)
            values = values - slope * (x**2 - 1 - other.skewness * x)
            blur = blur + np.abs(slope)
            growth = scale * _trace(both, self.weights)
            variance = variance * (1 - slope * covariance) * _positive(1 + growth * x)
            kurtosis = (3 + kurtosis) / (1 + growth**2) - 3
        return self._replace(
            values=values * self.sigma,
            sigma=self.sigma * np.sqrt(variance),
            kurtosis=np.maximum(kurtosis, 1.5 * self.skewness**2 + 1e-6),
            blur=blur,
        )

    def log_density(self, variance: Array) -> Array:
        """Return ln p of all bands, for each realisation. The `variance` is relative to the fiducial's."""
        blur = self.blur + _BLUR * (1 + 1 / np.sqrt(variance))
        skewness = self.skewness / np.hypot(1, blur)
        k = 2 / (self.kurtosis - self.skewness**2)
        each = meixner(self.values / self.sigma, skewness, k) - np.log(self.sigma)
        return np.asarray(each.sum(axis=0))


def meixner(x: Array, skewness: Array, k: Array) -> Array:
    """Return ln p of the Meixner distribution with mean 0, variance 1, and the excess kurtosis skewness^2 + 2 / k.

    It is the exponential family whose variance is a quadratic in the mean with no real root, as that of a
    cross-spectrum is. Its limits are the normal and the gamma distribution. With y = k tan(phi) + x sqrt(k) / cos(phi),

        p(y) = (2 cos(phi))^k exp(phi y) |Gamma((k + i y) / 2)|^2 / (4 pi Gamma(k)).
    """
    phi = np.arcsin(skewness * np.sqrt(k) / 2)
    width = np.sqrt(k) / np.cos(phi)
    y = k * np.tan(phi) + width * x
    constant = k * np.log(2 * np.cos(phi)) - special.gammaln(k) + np.log(width / (4 * np.pi))
    return np.asarray(phi * y + 2 * special.loggamma((k + 1j * y) / 2).real + constant)


def _trace(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("bac,bca->b", first, second)[:, None])


def _positive(x: Array) -> Array:
    return np.asarray((x + np.hypot(x, _SOFT_EDGE)) / (1 + np.hypot(1, _SOFT_EDGE)))
