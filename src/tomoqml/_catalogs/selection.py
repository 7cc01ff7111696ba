"""Which part of the sky a map observed, from a mask and a completeness that may have any nside."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .._model.analysis_pixels import means_within
from .._model.degrade import checked_coverage, reader, resampled
from .._model.footprint import Footprint


class SelectionFunction:
    """Where the field called `name` is observed, on pixels at nside `fine`.

    Args:
        has_data: A boolean map at `fine` or below, which is false where the data are blank.
        mask: A boolean map, or None.
        completeness: The share of objects that are found, or None. Zero and blank are unobserved.
    """

    def __init__(
        self, name: str, fine: int, has_data: Array, mask: Array | None, completeness: Array | None
    ) -> None:
        self.name, self.fine = name, fine
        self.observed = np.ones(12 * fine**2, bool)
        self._covered: Callable[[Array], Array] | None = None
        self._complete: Callable[[Array], Array] | None = None
        if completeness is not None:
            if completeness.ndim != 1 or np.any(completeness < 0) or np.isinf(completeness).any():
                raise InputError("the completeness must be one map of finite values, zero or more")
            if completeness.size > self.observed.size:
                completeness = resampled(np.nan_to_num(completeness), fine, "the completeness")
            self._complete = reader(completeness, fine, "the completeness")
            self.observed &= resampled(completeness > 0, fine, "the completeness")
        if mask is not None:
            covered = resampled(mask, fine, "the mask")
            self.observed &= covered > 0
            if covered.dtype != bool:
                self._covered = covered.__getitem__
        within_mask = self._area(self.observed)
        has_mask = mask is not None or completeness is not None
        blanks = self.leave_out(resampled(has_data, fine, "the map"))
        #: How many pixels inside the mask have no data. With no mask, the blanks are the mask.
        self.blanks = blanks if has_mask else 0
        #: The fraction of the sky that was observed. With no mask, blank pixels do not count.
        self.sky = within_mask if has_mask else self._area(self.observed)

    def _area(self, observed: Array) -> float:
        covered = observed if self._covered is None else self._covered(observed)
        return float(covered.sum() / observed.size)

    def leave_out(self, is_usable: Array) -> int:
        """Leave out the pixels where a boolean map at `fine` is false, and return how many were observed."""
        before = np.count_nonzero(self.observed)
        self.observed &= is_usable
        return int(before - np.count_nonzero(self.observed))

    def leave_out_partial(self, least: float) -> None:
        """Leave out the pixels at `fine` of which a finer mask covers less than a given share."""
        if self._covered is not None:
            self.observed[self.observed] = self._covered(self.observed) >= least - 1e-12

    def found(self, subpixels: Array) -> Array:
        """Return the share of objects that is found in some observed pixels, for a mask no finer than they."""
        return np.ones(subpixels.size) if self._complete is None else self._complete(subpixels)

    def means(self, nside: int, min_coverage: float) -> Means:
        """Return the plain means in the pixels at `nside` of which at least `min_coverage` is observed."""
        least = checked_coverage(min_coverage)
        if self.observed.any():
            means = means_within(self.name, self.observed, nside)
            coverage = means.coverage * (1 if self._covered is None else means.mean(self._covered))
            if coverage.max() >= least:
                return means.only(coverage >= least)
        raise InputError(
            f"no pixel of field {self.name!r} is left: check its mask, or lower min_coverage"
        )

    def by_coverage(self, means: Means) -> Means:
        """Weight each subpixel of some means by the share of it that a finer mask covers."""
        return means if self._covered is None else means.weighted(self._covered)

    def footprint(self, means: Means, spin: int) -> Footprint:
        """Return the footprint of some of these means, which knows how much of the sky they use."""
        return Footprint.of_means(self.name, means, spin, self.sky, self._area(means.fine_mask()))


def finest_nside(least: int, *maps: Array | None) -> int:
    """Return the largest of an nside and those of a mask and a completeness, if they are given."""
    sizes = [each.shape[-1] for each in maps if each is not None]
    return max([least, *(healpix.nside_of(size, "the mask or completeness") for size in sizes)])
