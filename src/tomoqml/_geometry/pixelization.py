"""Where the values of a map lie on the sphere. The estimator and its solvers ask only this of pixels."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._core.types import Array
from . import healpix
from .ring_grid import RingLayout, Transform, pixel_grid


class Pixelization(Protocol):
    """Describes the pixels of a whole map. Its methods take the ascending numbers of some `pixels`.

    Equal pixelizations compare and hash alike, so that fields on the same pixels share their work.
    Checkpoints tell them apart by their `repr`.
    """

    @property
    def npix(self) -> int:
        """This is the number of pixels of a whole map."""

    @property
    def resolution(self) -> int:
        """This is the nside of HEALPix pixels of about the same size. Defaults scale with it."""

    def areas(self, pixels: Array) -> Array:
        """Return the area of each pixel, in steradians."""

    def angles(self, pixels: Array) -> tuple[Array, Array]:
        """Return the colatitude and the longitude of each pixel's centre, in radians."""

    def directions(self, pixels: Array) -> Array:
        """Return the unit vector of each pixel's centre, with axes (pixel, xyz)."""

    def rings(self, pixels: Array) -> RingLayout:
        """Return the rings of constant latitude that hold the pixels. A lone point is a ring by itself."""

    def transform(self, pixels: Array, spin: int) -> Transform:
        """Return the harmonic transform between a sky and the values at the pixels' centres."""


@dataclass(frozen=True)
class Healpix:
    """This is the `Pixelization` of HEALPix maps in RING order."""

    nside: int

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def resolution(self) -> int:
        return self.nside

    def areas(self, pixels: Array) -> Array:
        return np.broadcast_to(healpix.pixel_area(self.nside), pixels.shape)

    def angles(self, pixels: Array) -> tuple[Array, Array]:
        return healpix.angles(self.nside, pixels)

    def directions(self, pixels: Array) -> Array:
        return healpix.directions(self.nside, pixels).T

    def rings(self, pixels: Array) -> RingLayout:
        from ducc0.healpix import Healpix_Base

        every = Healpix_Base(self.nside, "RING").sht_info()
        starts = every["ringstart"].astype(int)
        own = np.searchsorted(starts, pixels, side="right") - 1
        used, ring = np.unique(own, return_inverse=True)
        counts = every["nphi"][used].astype(int)
        return RingLayout(
            every["theta"][used], counts, every["phi0"][used], ring, pixels - starts[own]
        )

    def transform(self, pixels: Array, spin: int) -> Transform:
        return pixel_grid(self.rings(pixels), spin)
