"""From survey maps to the maps that are analysed: degrading, and counts to overdensities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import binary_mask, float_array, whole_number
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels
from .._sphere.window import pixel_window
from .field import Field
from .noise import PixelNoise

MIN_COVERAGE = 0.9


class Degraded(NamedTuple):
    """A map at the resolution of the analysis."""

    #: The mean over observed subpixels, and NaN outside `mask`.
    map: Array
    #: True where the coverage is enough.
    mask: Array
    #: The observed fraction of each pixel.
    coverage: Array
    #: The noise variance of the mean, for `PixelNoise`, if that of the subpixels was given.
    variance: Array | None


class Coarsening:
    """Sums over the `observed` subpixels of each pixel at a lower `nside`."""

    def __init__(self, observed: Array, nside: int, min_coverage: float) -> None:
        self.fine = pixels.nside_of(observed.size, "the map")
        self.nside = whole_number(nside, "nside", least=1)
        if self.fine % self.nside:
            raise InputError(
                f"a map at nside {self.fine} cannot be degraded to {nside}: choose a divisor"
            )
        if not 0 <= min_coverage <= 1:
            raise InputError(f"min_coverage must be from 0 to 1, not {min_coverage!r}")
        self.observed, self._where = observed, np.flatnonzero(observed)
        self._parents = pixels.parents(self.fine, self.nside, self._where)
        self.count = np.bincount(self._parents, minlength=12 * self.nside**2)
        self.coverage = self.count / (self.fine // self.nside) ** 2
        self.mask = (self.coverage >= min_coverage - 1e-12) & (self.count > 0)

    def sum(self, values: Array, spin: int = 0) -> Array:
        """Of a map; with a spin, of two maps, turned first to the axes of the large pixel."""
        own = values[..., self._where]
        if not spin:
            return np.bincount(self._parents, own, self.count.size)
        turned = (own[0] + 1j * own[1]) * np.exp(1j * spin * self._turn())
        return np.stack(
            [np.bincount(self._parents, p, self.count.size) for p in (turned.real, turned.imag)]
        )

    def _turn(self) -> Array:
        """The angle by which parallel transport to the large pixel's centre turns a direction."""
        theta, phi = pixels.angles(self.fine, self._where)
        centre, meridian = pixels.angles(self.nside, self._parents)
        across = (phi - meridian + np.pi) % (2 * np.pi) - np.pi
        ratio = np.cos((theta + centre) / 2) / np.cos((theta - centre) / 2)
        return np.asarray(2 * np.arctan(np.tan(across / 2) * ratio))

    def per_pixel(self, sums: Array, divisor: Array) -> Array:
        """A ratio, and NaN outside the mask."""
        out = np.full(sums.shape, np.nan)
        np.divide(sums, divisor, out=out, where=self.mask)
        return out

    def mean(self, values: Array, spin: int = 0) -> Array:
        """Like `sum`."""
        return self.per_pixel(self.sum(values, spin), self.count)

    def covariance(self, variance: Array, other: "Coarsening") -> Array:
        """Of this mean with another's, from that of subpixels: a number, a map, or QQ, UU and QU."""
        if variance.shape not in [(), self.observed.shape, (3, *self.observed.shape)]:
            raise InputError(
                f"the variance has shape {variance.shape}: give a number, or maps like the data"
            )
        shared = np.where(other.observed, variance, 0)
        if shared.ndim == 1:
            sums = self.sum(shared)
        else:
            mean = self.sum((shared[0] + shared[1]) / 2)
            excess, qu = self.sum(np.stack([(shared[0] - shared[1]) / 2, shared[2]]), spin=4)
            sums = np.stack([mean + excess, mean - excess, qu])
        return self.per_pixel(sums, self.count * np.maximum(other.count, 1))


def resampled(values: Array, nside: int, what: str, spin: int = 0) -> Array:
    """Maps at another nside: copies of coarser pixels, or means of finer ones."""
    own = pixels.nside_of(values.shape[-1], what)
    if own == nside:
        return values
    if max(own, nside) % min(own, nside):
        raise InputError(f"{what} has nside {own}, which does not nest with the map's {nside}")
    if own < nside:
        return values[..., pixels.parents(nside, own, np.arange(12 * nside**2))]
    means = Coarsening(np.ones(values.shape[-1], bool), nside, 1)
    if spin or values.ndim == 1:
        return means.mean(values.astype(float), spin)
    return np.stack([means.mean(row) for row in values])


def degrade(
    values: ArrayLike,
    nside: int,
    mask: ArrayLike | None = None,
    *,
    spin: int = 0,
    variance: ArrayLike | None = None,
    min_coverage: float = MIN_COVERAGE,
) -> Degraded:
    """Average a RING map over the observed subpixels of larger pixels.

    The signal then has the window `pixel_window(nside, ...)`, which belongs in the field's beam.
    The noise has none. Returns a named tuple of the `map`, its `mask`, the `coverage` of each pixel
    and the noise `variance`.

    Args:
        values: The map, or (Q, U) for spin 2. Blank pixels count as unobserved.
        nside: The new resolution.
        mask: True where observed, at any nside.
        spin: 0 or 2. Q and U are parallel-transported before they are averaged.
        variance: The noise variance of the small pixels, as for `PixelNoise`.
        min_coverage: The observed fraction that a pixel needs to be kept.
    """
    array = float_array(values, "the map")
    if spin not in (0, 2) or array.shape[:-1] != ((2,) if spin else ()) or not array.ndim:
        raise InputError(f"degrade takes one map, or (Q, U) with spin=2, not shape {array.shape}")
    observed = np.isfinite(np.atleast_2d(array)).all(axis=0)
    if mask is not None:
        fine = pixels.nside_of(observed.size, "the map")
        observed &= resampled(binary_mask(mask, "the mask"), fine, "the mask") >= max(
            min_coverage, 1e-9
        )
    coarse = Coarsening(observed, nside, min_coverage)
    noise = (
        None
        if variance is None
        else coarse.covariance(float_array(variance, "the variance"), coarse)
    )
    return Degraded(coarse.mean(array, spin), coarse.mask, coarse.coverage, noise)


def counts_to_density(
    name: str, counts: Array, squares: Array | None, completeness: Array, coarse: Coarsening
) -> tuple[Array, Array]:
    """The overdensity, and the variance of its shot noise."""
    if np.any(counts[coarse.observed] < 0):
        raise InputError(
            f"the counts of field {name!r} are negative in places: are they overdensities?"
        )
    if squares is None and np.any(np.abs((counts[coarse.observed] + 0.5) % 1 - 0.5) > 1e-4):
        raise InputError(
            f"the counts of field {name!r} are not whole numbers, so their shot noise is unknown: "
            "give the sums of squared weights as squares"
        )
    total, area = coarse.sum(counts), coarse.sum(completeness)
    if not total[coarse.mask].any():
        raise InputError(
            f"field {name!r} has no objects in the pixels that are kept: check the mask"
        )
    expected = area * total[coarse.mask].sum() / area[coarse.mask].sum()
    squared = total if squares is None else coarse.sum(squares)
    weight = squared[coarse.mask].sum() / total[coarse.mask].sum()
    return coarse.per_pixel(total, expected) - 1, coarse.per_pixel(
        np.full(area.size, weight), expected
    )


def overdensity(
    name: str,
    counts: ArrayLike,
    mask: ArrayLike | None,
    nside: int,
    *,
    completeness: ArrayLike | None = None,
    squares: ArrayLike | None = None,
    templates: Sequence[ArrayLike] = (),
    min_coverage: float = MIN_COVERAGE,
) -> tuple[Field, Array]:
    """A field, with its shot noise and pixel window, and its overdensity map, from galaxy counts.

    The mean density comes from the counts, so deproject at least the monopole.

    Args:
        name: The field's name.
        counts: A RING map of the number of objects, or of the sum of their weights.
        mask: True where observed, at any nside; None if `completeness` says it all.
        nside: The resolution of the analysis.
        completeness: The expected share of objects found, at any nside. Zero is unobserved.
        squares: For weighted objects, the map of the sum of their squared weights.
        templates: Maps to deproject, at any nside.
        min_coverage: The observed fraction that a pixel needs to be kept.
    """
    number = float_array(counts, f"the counts of field {name!r}")
    squared = None if squares is None else float_array(squares, "the squared weights")
    if number.ndim != 1 or (squared is not None and squared.shape != number.shape):
        raise InputError(
            f"the counts of field {name!r}, and any squares, must be one map of one size"
        )
    fine = pixels.nside_of(number.size, f"the counts of field {name!r}")
    observed, found = selection(
        fine,
        None if mask is None else binary_mask(mask, f"the mask of field {name!r}"),
        None if completeness is None else float_array(completeness, "the completeness"),
        min_coverage,
    )
    coarse = Coarsening(observed & np.isfinite(number), nside, min_coverage)
    delta, variance = counts_to_density(name, number, squared, found, coarse)
    maps = [
        coarse.mean(resampled(float_array(t, "a template"), fine, "a template")) for t in templates
    ]
    beam = pixel_window(nside, 8 * nside)
    return Field(name, coarse.mask, noise=PixelNoise(variance), beam=beam, templates=maps), delta


def selection(
    nside: int, mask: Array | None, completeness: Array | None, min_coverage: float
) -> tuple[Array, Array]:
    """Which pixels of a map at `nside` are observed, and the share of objects found in each."""
    covered = np.ones(12 * nside**2) if mask is None else resampled(mask, nside, "the mask") * 1.0
    found = covered
    if completeness is not None:
        if completeness.ndim != 1 or np.any(completeness < 0) or np.isinf(completeness).any():
            raise InputError("the completeness must be one map of finite values, zero or more")
        found = covered * resampled(np.nan_to_num(completeness), nside, "the completeness")
    return (covered >= min_coverage) & (found > 0), found
