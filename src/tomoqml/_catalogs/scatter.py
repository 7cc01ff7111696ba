"""The noise of a field at points, from the scatter of its values.

A cell is a subpixel that holds objects, with weights w and values v. The model holds the signal as averaged
over each cell. What an object adds to that, whether its own shape or the signal on smaller scales, is
independent from one object to the next, and is the noise. Objects in one cell have only the signal in
common, which tells the two apart with no theory.

An object of weight w is given the variance

    level (1 - share + share typical_weight / w).

The share is zero if weights say nothing of the noise, and one if they are inverse variances. The level of
a large pixel follows the scatter in the eight around it. Its own scatter would bias the spectra, as a
pixel in which that is low by chance would both weigh more and have too little noise taken off.

The overall level comes from one of two statistics:

- Where an object's noise outweighs the signal, as for shear, from the sum of w^2 v^2, less the mean
  product of neighbours. That is unbiased however the variances depend on the weights.
- Else from the same statistic in each cell, about the mean of the other cells of its pixel. Where the
  signal still makes that noisy, it gives way to the residuals about each cell's own mean. Those leave
  the signal out exactly, but are unbiased only as far as the form above holds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means

# Cells are made larger until they keep this share of the degrees of freedom that whole pixels of the
# analysis have, or this many for each such pixel.
_KEPT_SHARE, _AMPLE = 0.25, 50
# With fewer degrees of freedom than this for each pixel, the error of the level shows in the spectra.
_FEW = 2
# With fewer than this in all, the scatter within pixels is of no use.
_TOO_FEW = 30
# In a cell with less freedom, one object outweighs the others so far that rounding hides the scatter.
_LEAST_FREEDOM = 1e-4
# The share is fitted to about this many cells, at most.
_SAMPLE = 200_000
# The form of the variances may put the level from the residuals off by about this share.
_MISFIT = 0.15


@dataclass(frozen=True)
class Cells:
    """The ascending RING `pixels` at `nside` that hold objects, and `sums` with axes (which, pixel).

    The sums are those of w, w^2, w^3 and w^2 |v|^2; then of w v for each component; then of w^2 v.
    Q and U are measured on the axes of the pixel's centre.
    """

    nside: int
    pixels: Array
    sums: Array
    #: If repeated rows were merged into objects, the sums of w^2 over the rows.
    row_squares: Array | None = None

    @property
    def ncomp(self) -> int:
        """One for a scalar, and two for Q and U."""
        return (len(self.sums) - 4) // 2

    @property
    def weights(self) -> Array:
        """The sums of w."""
        return np.asarray(self.sums[0])

    @property
    def squares(self) -> Array:
        """The sums of w^2."""
        return np.asarray(self.sums[1])

    @property
    def means(self) -> Array:
        """The weighted means of v, with axes (component, pixel)."""
        return np.asarray(self.sums[4 : 4 + self.ncomp] / self.weights)

    @cached_property
    def freedom(self) -> Array:
        """The degrees of freedom of each pixel's scatter: (sum of w)^2 / (sum of w^2) - 1."""
        return np.asarray(self.weights**2 / self.squares - 1)

    @cached_property
    def residuals(self) -> Array:
        """The sums of w^2 (v - mean)^2, for one component."""
        means = self.means
        crossed = np.sum(means * self.sums[4 + self.ncomp :], axis=0)
        total = self.sums[3] - 2 * crossed + self.squares * np.sum(means**2, axis=0)
        return np.asarray(np.maximum(total, 0) / self.ncomp)

    def expected_residuals(self) -> tuple[Array, Array]:
        """Return the means of `residuals` if an object's variance is one, and if it is 1 / w."""
        ratio = self.squares / self.weights
        return self.squares - 2 * self.sums[2] / self.weights + ratio**2, self.weights - ratio

    def powers(self) -> tuple[Array, Array]:
        """Return the sums of (w v)^2, and those of w v times w v over pairs of different objects.

        Both are for one component. A scalar is taken about its mean over all objects.
        """
        firsts, powers = self.sums[4 : 4 + self.ncomp], self.sums[3]
        if self.ncomp == 1:
            mean = firsts.sum() / self.weights.sum()
            firsts = firsts - mean * self.weights
            powers = np.maximum(powers - 2 * mean * self.sums[5] + mean**2 * self.squares, 0)
        return powers / self.ncomp, (np.sum(firsts**2, axis=0) - powers) / self.ncomp

    def owners(self, nside: int) -> tuple[Array, Array]:
        """Return the pixels at a lower `nside` that hold these, and the place of each one's among them."""
        parents, is_held = (
            healpix.parents(self.nside, nside, self.pixels),
            np.zeros(12 * nside**2, bool),
        )
        is_held[parents] = True
        return np.flatnonzero(is_held), (np.cumsum(is_held) - 1)[parents]

    def merged(self, nside: int) -> "Cells":
        """Return the sums in the pixels of a lower `nside`."""
        (held, owners), sums = self.owners(nside), list(self.sums)
        if self.ncomp == 2:
            own, centres = healpix.angles(self.nside, self.pixels), healpix.angles(nside, held)
            turn = np.exp(
                2j * healpix.transport_angle(own, (centres[0][owners], centres[1][owners]))
            )
            for q in (4, 6):
                stokes = (sums[q] + 1j * sums[q + 1]) * turn
                sums[q : q + 2] = stokes.real, stokes.imag
        return Cells(nside, held, np.array([np.bincount(owners, each) for each in sums]))

    def averaging(self, nside: int) -> Means:
        """Return the means at a lower `nside` in which each of these pixels counts by its weights."""
        weights = np.zeros(12 * self.nside**2)
        weights[self.pixels] = self.weights
        return Means.within(weights > 0, nside).weighted(weights.__getitem__)


def finest_with_scatter(cells: Cells, nside: int) -> Cells:
    """Merge cells, four into one, until enough objects have a neighbour in their own."""
    levels = [cells]
    while levels[-1].nside > nside:
        levels.append(levels[-1].merged(levels[-1].nside // 2))
    whole, count = levels[-1], levels[-1].pixels.size
    needed = np.clip(_KEPT_SHARE * whole.freedom.sum(), _FEW * count, _AMPLE * count)
    return next((each for each in levels if each.freedom.sum() >= needed), whole)


def noise_sums(name: str, cells: Cells, large: Cells) -> Array:
    """Return the sum of w^2 times the variance of one component, over the objects of each cell.

    `large` holds the same objects in the pixels of the analysis.
    """
    owners = cells.owners(large.nside)[1]
    powers, products = cells.powers()
    if not _has_scatter(name, cells, large):
        return np.asarray(cells.squares * powers.sum() / cells.squares.sum())
    serves = cells.freedom > _LEAST_FREEDOM
    if not cells.residuals[serves].any():
        return np.zeros(cells.pixels.size)
    typical = cells.squares.sum() / cells.weights.sum()
    share = _share_by_weight(cells, serves, typical)
    model = (1 - share) * cells.squares + share * typical * cells.weights
    of_pixels = np.bincount(owners, model)

    signal = _signal(cells, products, owners)
    if 2 * signal @ large.squares < powers.sum():
        pattern = _pattern(large, _ratios(large, share, typical), large.freedom)
        ratios = (np.bincount(owners, powers) - signal * large.squares) / of_pixels
        # These are the weights with which an estimator that the noise dominates feels its level.
        level = np.average(ratios / pattern, weights=large.weights**2 / of_pixels / pattern)
    else:
        freedom = cells.freedom * serves
        importance = np.bincount(owners, freedom)
        ratios = np.bincount(owners, freedom * _ratios(cells, share, typical))
        ratios = ratios / np.where(importance, importance, 1)
        pattern = _pattern(large, ratios, importance)
        level = np.average(ratios / pattern, weights=importance)
        # Each large pixel has a term in the error of either statistic, for the error of their difference.
        of_residuals = importance * (ratios / pattern - level) / importance.sum()
        felt = (large.weights / of_pixels / pattern) ** 2
        found, modelled = (
            felt * np.bincount(owners, each * serves)
            for each in (_powers_less_products(cells, owners), model * pattern[owners])
        )
        excess = (found - level * modelled) / modelled.sum()
        doubt = np.sum((excess - excess.mean() - of_residuals) ** 2)
        level += excess.sum() / (1 + doubt / (_MISFIT * level) ** 2)
    return np.asarray(max(level, 0) * pattern[owners] * model)


def _powers_less_products(cells: Cells, owners: Array) -> Array:
    """Return an unbiased sum of w^2 times the variance, in each cell that holds two objects or more."""
    firsts, seconds = np.split(cells.sums[4:], 2)
    overall = firsts.sum(axis=1, keepdims=True) / cells.weights.sum()
    # Any centre that is independent of a cell's noise will do, and the nearer its signal the better.
    excess = firsts - overall * cells.weights
    others = np.array(
        [np.bincount(owners, each)[owners] - each for each in (*excess, cells.weights)]
    )
    centre = overall + others[:-1] / (others[-1] + _LEAST_FREEDOM * cells.weights)
    powers = cells.sums[3] + np.sum(centre * (centre * cells.squares - 2 * seconds), axis=0)
    products = np.sum((firsts - centre * cells.weights) ** 2, axis=0) - powers
    return np.asarray((powers - products / np.maximum(cells.freedom, _LEAST_FREEDOM)) / cells.ncomp)


def noise_correlation(first: Cells, second: Cells, total: Cells, nside: int) -> float:
    """Return the correlation of the noise in two values of the same objects, given also the cells of their `total`.

    It is zero if hardly any objects share a pixel. So few add little to a cross-spectrum.
    """
    levels = [finest_with_scatter(each, nside) for each in (first, second, total)]
    freedom = levels[0].freedom
    a, b, both = (each.residuals[freedom > _LEAST_FREEDOM].sum() for each in levels)
    if freedom.sum() < 1 or not a * b:
        return 0.0
    return float(np.clip((both - a - b) / (2 * np.sqrt(a * b)), -1, 1))


def _has_scatter(name: str, cells: Cells, large: Cells) -> bool:
    """Return whether enough objects have neighbours, and warn if only few do."""
    total, advice = cells.freedom.sum(), f"give the estimator free_noise=[{name!r}], or lower nside"
    if cells.weights.sum() ** 2 < 2 * cells.squares.sum():
        raise InputError(f"field {name!r} has too few objects with a weight to tell their noise")
    if total < _TOO_FEW:
        warn(
            f"hardly any pixel of field {name!r} holds two objects, so its noise is the scatter of "
            f"all values, signal included: {advice}"
        )
    elif total < _FEW * large.pixels.size:
        warn(
            f"field {name!r} has few objects in a pixel of nside {large.nside}, so their scatter "
            f"gives its noise only to {np.sqrt(2 / cells.ncomp / total):.1%}: {advice}"
        )
    return bool(total >= _TOO_FEW)


def _signal(cells: Cells, products: Array, owners: Array) -> Array:
    """Return the square of the signal in each large pixel: the mean product of two values in one cell.

    A pixel with few such pairs takes it from the whole field.
    """
    pairs = np.bincount(owners, cells.freedom * cells.squares)
    freedom, overall = np.bincount(owners, cells.freedom), products.sum() / pairs.sum()
    own = np.bincount(owners, products) / np.where(freedom > _LEAST_FREEDOM, pairs, np.inf)
    return np.asarray(overall + (own - overall) * freedom / (freedom + _FEW))


def _ratios(cells: Cells, share: float, typical: float) -> Array:
    """Return the residuals over their expectation at a level of one, and zero in cells that have none."""
    alike, by_weight = cells.expected_residuals()
    expected = (1 - share) * alike + share * typical * by_weight
    return np.asarray(cells.residuals / np.where(cells.freedom > _LEAST_FREEDOM, expected, np.inf))


def _share_by_weight(cells: Cells, serves: Array, typical: float) -> float:
    """Return the likeliest share, if each cell's residuals are their expectation times a chi-squared."""
    some = np.flatnonzero(serves)
    some = some[:: max(1, some.size // _SAMPLE)]
    alike, by_weight = (each[some] for each in cells.expected_residuals())
    residuals, freedom = cells.residuals[some], cells.freedom[some] / cells.freedom[some].sum()
    if not residuals.any():
        return 0.0

    def cost(share: float) -> float:
        expected = (1 - share) * alike + share * typical * by_weight
        return float(freedom @ np.log(expected) + np.log(freedom @ (residuals / expected)))

    inner = scipy.optimize.minimize_scalar(cost, bounds=(0, 1), options={"xatol": 1e-4}).x
    # Equal weights say nothing of the share, and rounding must not choose one.
    costs = {share: cost(share) for share in (0.0, 1.0, float(inner))}
    return next(share for share, each in costs.items() if each <= min(costs.values()) + 1e-12)


def _pattern(large: Cells, ratios: Array, freedom: Array) -> Array:
    """Return each large pixel's level over the mean, as a regression on its neighbours' `ratios` predicts it."""
    if not (mean := np.average(ratios, weights=freedom)):
        return np.ones(ratios.size)
    excess, sums = ratios / mean - 1, np.zeros((2, 12 * large.nside**2 + 1))
    sums[:, large.pixels] = freedom * excess, freedom
    # A neighbour that does not exist has the number -1, and so finds the spare entry.
    around, count = sums[:, healpix.all_neighbours(large.nside, large.pixels)].sum(axis=1)
    around /= count + _TOO_FEW
    spread = freedom @ around**2
    slope = np.clip(freedom @ (around * excess) / spread, 0, 1) if spread else 0
    return np.asarray(1 + slope * around)
