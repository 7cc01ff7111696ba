"""Where a field is observed, and the step between its maps and its observed values.

A map covers the whole sky. The estimator sees only the observed values: the pixels inside the mask
in RING order, and for spin 2 all of Q followed by all of U. For an averaged field those pixels are
the means of a finer map.
"""

import copy
import math
from typing import Literal, NamedTuple, Self

import numpy as np

from .._core.checks import float_array, frozen
from .._core.errors import InputError
from .._core.types import Array
from .._geometry.averaging.means import Means
from .._geometry.averaging.subpixel_power import SubpixelPower
from .._geometry.healpix import nside_of
from .._geometry.pixelization import Healpix, Pixelization


class KeptRandoms(NamedTuple):
    """The sums of w and of w^2 over a field's randoms, in any unit, with axes (w or w^2, RING pixel)."""

    in_pixels: Array
    in_subpixels: Array


class Census(NamedTuple):
    """The objects in each observed pixel. Two censuses give the noise that their fields share."""

    #: The sums of w and of w^2 over the objects. For counts, these are the expected sums.
    weights: Array
    squares: Array
    #: The noise variance that the objects give to the pixel.
    variance: Array
    #: For counts, the sums of w that were observed.
    found: Array | None = None
    randoms: KeptRandoms | None = None

    def at(self, is_kept: Array) -> "Census":
        """Return the census of some of its pixels."""
        return Census(*(x[is_kept] if isinstance(x, np.ndarray) else x for x in self))  # type: ignore[arg-type]


class Footprint:
    """The observed pixels of the field called `name`, given its checked boolean `mask`.

    Args:
        means: How the pixels are averaged from a finer HEALPix map, if they are.
        observed_sky: The fraction of the sky that was observed, if some of that was left out.
        used_sky: The fraction that is used, if that is less than the pixels cover.
        pixelization: What the mask's pixels are; by default HEALPix.
    """

    def __init__(
        self,
        name: str,
        mask: Array,
        spin: int,
        means: Means | None = None,
        observed_sky: float | None = None,
        used_sky: float | None = None,
        pixelization: Pixelization | None = None,
    ) -> None:
        what = f"the mask of field {name!r}"
        self.name, self.mask, self.spin, self.means = name, frozen(mask), spin, means
        self.pixelization = pixelization or Healpix(nside_of(mask.size, what))
        if mask.shape != (self.pixelization.npix,):
            raise InputError(
                f"{what} has shape {mask.shape}, but its maps have {self.pixelization.npix} pixels"
            )
        self.nside = self.pixelization.resolution
        #: The nside of the maps that the field describes, before any averaging, and their length.
        self.fine = self.nside if means is None else means.fine
        self.fine_npix = mask.size if means is None else 12 * means.fine**2
        #: One map for spin 0, and two for spin 2. The field has as many components.
        self.ncomp = 2 if spin else 1
        #: The number of observed values.
        self.size = int(mask.sum()) * self.ncomp
        self.used_sky = self._covered_sky() if used_sky is None else used_sky
        self.observed_sky = self.used_sky if observed_sky is None else observed_sky
        #: Whether `Field` made it from a mask, or `overdensity` or `catalog_field` from objects.
        self.made_from: Literal["mask", "objects"] | None = None
        #: The first multipole that all of a job's files describe. Lower ones are deprojected.
        self.first_known = 2
        #: Where the user gets only a map of means: that map, and the subpixel power behind it.
        self.made: tuple[Array, SubpixelPower | None] | None = None
        #: For counts and for values at points, the objects behind its pixels.
        self.census: Census | None = None

    @classmethod
    def of_means(
        cls,
        name: str,
        means: Means,
        spin: int,
        observed_sky: float | None = None,
        used_sky: float | None = None,
    ) -> Self:
        """Return the footprint of some means. Those of one subpixel each need no averaging."""
        mask = np.zeros(12 * means.nside**2, bool)
        mask[means.pixels] = True
        averaging = means if means.fine > means.nside else None
        return cls(name, mask, spin, averaging, observed_sky, used_sky)

    @property
    def is_healpix(self) -> bool:
        """Whether its pixels are those of HEALPix, which alone can be averaged and rotated."""
        return isinstance(self.pixelization, Healpix)

    def _covered_sky(self) -> float:
        """Return the fraction of the sky in its pixels, or for an averaged field in its subpixels."""
        if not self.is_healpix:
            return float(self.pixelization.areas(np.flatnonzero(self.mask)).sum() / (4 * np.pi))
        count = self.size // self.ncomp if self.means is None else self.means.subpixels.size
        return count / self.fine_npix

    def renamed(self, name: str) -> Self:
        """Return the same footprint for a field of another name."""
        out = copy.copy(self)
        out.name = name
        return out

    def cut(self, mask: Array) -> Self:
        """Return the part within a boolean `mask`, which is true only where its own is."""
        out, is_kept = copy.copy(self), mask[self.mask]
        out.mask, out.size = frozen(mask), int(mask.sum()) * self.ncomp
        out.means = self.means and self.means.only(is_kept)
        out.census = self.census and self.census.at(is_kept)
        share = out._covered_sky() / self._covered_sky()
        out.used_sky, out.observed_sky = share * self.used_sky, share * self.observed_sky
        return out

    def subpixel_power_behind(self, maps: Array) -> SubpixelPower | None:
        """Return the subpixel power that was measured with a map of means, if `maps` is that map."""
        if self.made is None:
            return None
        made, given = (self.values_of(each, "the map") for each in (self.made[0], maps))
        return self.made[1] if np.allclose(made, given, rtol=1e-6, atol=0) else None

    def as_means(self) -> Means:
        """Return its means. A pixel that is not averaged is its own one subpixel."""
        if not self.is_healpix:
            raise InputError(f"field {self.name!r} cannot be averaged, as it is no HEALPix map")
        return self.means or Means.within(self.mask, self.nside)

    def values_of(self, maps: Array, what: str) -> Array:
        """Return the observed values of one map or of a stack, with axes (map, value)."""
        self.count_maps(maps, what)
        blanks = 0

        def checked(values: Array) -> Array:
            nonlocal blanks
            values = float_array(values, what)
            is_finite = np.isfinite(values)
            if is_finite.all():
                return values
            blanks += int(np.sum(~is_finite.reshape(-1, values.shape[-1]).all(axis=0)))
            return np.zeros_like(values)

        if self.means is None or maps.shape[-1] == self.mask.size:
            values = checked(maps.compress(self.mask, axis=-1))
        else:
            values = self.means.mean(lambda subpixels: checked(maps[..., subpixels]), self.spin)
        if blanks:
            raise InputError(
                f"{what}: {blanks} pixels inside the mask are blank or infinite; "
                "leave them out of the mask"
            )
        return values.reshape(-1, self.size)

    def maps_of(self, values: Array) -> Array:
        """Spread values with axes (map, value) into full-sky maps that are zero outside the mask."""
        out = np.zeros((len(values), self.ncomp, self.mask.size))
        out[..., self.mask] = values.reshape(*out.shape[:2], self.size // self.ncomp)
        return out if self.spin else out[:, 0]

    def count_maps(self, maps: Array, what: str) -> int | None:
        """Return the number of maps in a stack, or None for one map with no leading axis."""
        fine, means = (
            (2, npix) if self.spin else (npix,) for npix in (self.fine_npix, self.mask.size)
        )
        if maps.shape in (fine, means):
            return None
        if maps.shape[1:] in (fine, means) and len(maps):
            return len(maps)
        kind = "(Q, U) " if self.spin else ""
        if not self.is_healpix:
            raise InputError(
                f"{what}: the shape is {maps.shape}, but {kind}maps on the pixels of the mask have "
                f"shape {fine}, after an optional leading axis"
            )
        advice = (
            "degrade finer maps first, or give the field their mask and an nside to average them to"
            if self.means is None
            else f"their means at nside {self.nside} are taken too"
        )
        raise InputError(
            f"{what}: the shape is {maps.shape}, but full-sky {kind}maps at nside {self.fine} "
            f"have shape {fine}, after an optional leading axis; {advice}"
        )


def as_percent(share: float) -> str:
    """Write a share of the observed sky. It is rounded down, so 100% means that nothing was left out."""
    return f"{math.floor(1000 * share + 1e-6) / 10:g}%"
