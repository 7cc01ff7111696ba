"""The cross-power of many vectors, which is most of the work for F and R.

For vectors u_a,t and v_c,t, and summed over their terms t, it is

    sum over m of (Y_b u_a,t)[ell m] (Y_d v_c,t)[ell m]        for each multipole,
    u_a,t^T S_j v_c,t                                          for each Gaussian.

If u = v = M Y_a^T, with the modes of a band as the terms, that is the tensor T[ab, cd] of `kernel.gram`. The
columns (a, b) are laid out as they are there, in bundles of sectors.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from typing import NamedTuple

from ...._qml.sky import Sky
from ...._runtime.device import Device, DeviceArray
from .harmonics import runs_of_orders
from .model import DeviceSky

#: Narrow Gram products are widened to about this many columns.
GRAM_WIDTH = 128


class Sector(NamedTuple):
    """Some vectors share the response of a `field`. They come as one array with axes (value, vector, term)."""

    field: int
    nvector: int
    bundle: int


class Columns:
    """Lays out some `sectors`, which are sorted by their bundles, and says which bundles are multiplied."""

    def __init__(
        self, sky: Sky, sectors: Sequence[Sector], products: Sequence[tuple[int, int]]
    ) -> None:
        self.sectors, self.products = sectors, products
        #: The number of columns of each bundle, and where each sector's lie in its own.
        self.widths: list[int] = []
        self.places: list[slice] = []
        for bundle in range(sectors[-1].bundle + 1):
            own = [s.nvector * sky.rings[s.field].ncomp for s in sectors if s.bundle == bundle]
            self.places += [
                slice(end - n, end) for n, end in zip(own, accumulate(own), strict=True)
            ]
            self.widths.append(sum(own))

    def sector_pairs(self) -> Iterator[tuple[int, int, int]]:
        """Yield the place of a product and two of its sectors, for the upper triangle of all sectors."""
        which = {bundles: place for place, bundles in enumerate(self.products)}
        for (s, first), (t, second) in product(enumerate(self.sectors), repeat=2):
            if s <= t and (bundles := (first.bundle, second.bundle)) in which:
                yield which[bundles], s, t


class CrossPower:
    """Adds up the cross-power to multipole `lmax`, and then that of so many Gaussians."""

    def __init__(self, model: DeviceSky, columns: Columns, lmax: int, ngaussian: int) -> None:
        self._model, self._device, self._columns = model, model.device, columns
        self._nell, self._ngaussian = lmax + 1, ngaussian
        responses = [model.sky.responses[sector.field] for sector in columns.sectors]
        self._rings = [model.rings(each.rings) for each in responses]
        self._ncomps = [each.ncomp for each in responses]
        self._beams = [model.device.put(each.beam[: lmax + 1]) for each in responses]
        #: For each product, with axes (multipole or Gaussian, column of u, column of v).
        self.sums = [
            model.device.zeros(lmax + 1 + ngaussian, columns.widths[i], columns.widths[j])
            for i, j in columns.products
        ]

    def add(self, u: list[DeviceArray], v: list[DeviceArray]) -> None:
        """Add some terms, given by sector. Over all terms, the cross-power must be symmetric."""
        self._add_multipoles([u] if v is u else [u, v])
        if self._ngaussian:
            self._add_gaussians(u, v)

    def _add_multipoles(self, sides: list[list[DeviceArray]]) -> None:
        nterm = sides[0][0].shape[2]
        padded = [
            [rings.padded(x) for rings, x in zip(self._rings, side, strict=True)] for side in sides
        ]
        for m in runs_of_orders(self._nell - 1):
            h = [self._harmonics(side, m, nterm) for side in padded]
            for sums, (i, j) in zip(self.sums, self._columns.products, strict=True):
                sums[m.start : self._nell, ...] += gram(self._device, h[0][i], h[-1][j])
            del h

    def _harmonics(self, padded: list[DeviceArray], m: range, nterm: int) -> list[DeviceArray]:
        """Return the coefficients of each bundle, with axes (ell, column, mu and term)."""
        xp, columns, nell = self._device.xp, self._columns, self._nell - m.start
        out = [self._device.empty(nell, width, len(m), 2, nterm) for width in columns.widths]
        for s, (_, nvector, bundle) in enumerate(columns.sectors):
            for component, alm in enumerate(self._rings[s].analyse(padded[s], m, self._beams[s])):
                first = columns.places[s].start + component * nvector
                out[bundle][:, first : first + nvector, ...] = xp.permute_dims(
                    xp.reshape(alm, (len(m), nell, 2, nvector, nterm)), (1, 3, 0, 2, 4)
                )
        return [xp.reshape(each, (*each.shape[:2], -1)) for each in out]

    def _add_gaussians(self, u: list[DeviceArray], v: list[DeviceArray]) -> None:
        xp, columns = self._device.xp, self._columns
        for place, s, t in columns.sector_pairs():
            first, second = columns.sectors[s], columns.sectors[t]
            if (near := self._model.near(first.field, second.field)) is None:
                continue
            _, npatch, ncolumn, nrow = near.blocks.shape
            left, right = (
                xp.take(self._by_component(x, self._ncomps[sector]), values, axis=0)
                for x, sector, values in ((u[s], s, near.rows), (v[t], t, near.columns))
            )
            shapes = [(npatch, each.shape[1], each.shape[2] * nrow) for each in (left, right)]
            left = xp.reshape(xp.reshape(left, (npatch, nrow, -1)).mT, shapes[0])
            right = xp.reshape(right, (npatch, ncolumn, -1)).mT
            for j in range(near.blocks.shape[0]):
                spread = xp.reshape(right @ near.blocks[j, ...], shapes[1])
                power = xp.sum(gram(self._device, left, spread), axis=0)
                self.sums[place][self._nell + j, columns.places[s], columns.places[t]] += power
                if s != t and first.bundle == second.bundle:
                    self.sums[place][self._nell + j, columns.places[t], columns.places[s]] += (
                        power.T
                    )
                del spread
            del left, right

    def _by_component(self, x: DeviceArray, ncomp: int) -> DeviceArray:
        """Return the vectors once for each component, as `small_scales.by_component` does."""
        if ncomp == 1:
            return x
        xp, npix = self._device.xp, x.shape[0] // 2
        return xp.concat([x, xp.concat([x[npix:, ...], -x[:npix, ...]])], axis=1)


def gram(device: Device, left: DeviceArray, right: DeviceArray) -> DeviceArray:
    """Return left right^T, for stacks of matrices with few and long rows.

    A GPU shares out a product by its rows and columns, so most of it would stand idle. Each row is therefore
    cut into pieces that are rows of their own, and the products of like pieces are added.
    """
    xp, (count, rows, length), columns = device.xp, left.shape, right.shape[1]
    pieces = math.gcd(length, 2 ** max((GRAM_WIDTH // max(rows, columns)).bit_length() - 1, 0))
    if pieces == 1:
        return left @ right.mT
    left, right = (xp.reshape(each, (count, -1, length // pieces)) for each in (left, right))
    every = xp.reshape(left @ right.mT, (count, rows, pieces, columns, pieces))
    return xp.linalg.trace(xp.permute_dims(every, (0, 1, 3, 2, 4)))
