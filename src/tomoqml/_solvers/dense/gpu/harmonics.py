"""The tables of `Rings` on a device.

All rings are padded to the length of the longest, so that one batched product serves them all. The trig
functions are zero in the padding, so whatever a vector holds there does not count.
"""

from collections.abc import Iterator

import numpy as np

from ...._core.types import Array
from ...._geometry.ring_covariance import RingCovariance, trimmed
from ...._geometry.rings import Rings
from ...._runtime.device import Device, DeviceArray

#: A transform takes this many orders m at a time.
ORDERS = 16
#: The covariance takes as many rings at a time as keep K times trig to this many numbers.
WEIGHTED_NUMBERS = 2**25


def runs_of_orders(lmax: int) -> Iterator[range]:
    """Yield the orders m that are transformed together."""
    return (range(m, min(m + ORDERS, lmax + 1)) for m in range(0, lmax + 1, ORDERS))


class DeviceRings:
    """Holds the harmonics of one field's pixels, with no beam."""

    def __init__(self, device: Device, rings: Rings) -> None:
        self._device, self._xp, self._rings = device, device.xp, rings
        is_value = np.arange(rings.longest) < np.diff(rings.bounds)[:, None]
        places = np.zeros(is_value.shape, int)
        places[is_value] = np.arange(rings.size)
        #: The value at each padded place, and the padded place of each value.
        self._values = device.put(places.ravel())
        self._places = device.put(np.flatnonzero(is_value))
        trig = self._xp.take(device.put(rings.trig()), self._values, axis=2)
        trig = self._xp.reshape(trig, (rings.depth, -1, *is_value.shape))
        #: Axes (ring, node of the ring, mu, place along the ring).
        self._trig = device.empty(rings.nring, rings.depth, trig.shape[1], rings.longest)
        self._trig[...] = self._xp.permute_dims(trig, (2, 0, 1, 3))
        self._trig *= device.put(1.0 * is_value[:, None, None])
        self._tables = [device.put(table) for table in rings.tables]

    def _unpadded(self, x: DeviceArray, rings: range, axis: int) -> DeviceArray:
        """Drop the padding from an axis that runs over the places of some rings."""
        places = self._places[self._rings.values_of(rings)] - rings.start * self._rings.longest
        return self._xp.take(x, places, axis=axis)

    def _turned(self, x: DeviceArray) -> DeviceArray:
        """Return (-sine, cosine), as B modes need them, for `x` with axes (..., cosine or sine, any)."""
        return self._xp.stack([-x[..., 1, :], x[..., 0, :]], axis=-2)

    def harmonics(self, ell: Array, mu: Array, factors: Array) -> DeviceArray:
        """Return some modes times their `factors`, with axes (value, component, mode)."""
        xp, put, rings = self._xp, self._device.put, self._rings
        # The cosine of a B mode takes minus the sines, and its sine the cosines.
        waves = [(mu, factors), (mu ^ 1, np.where(mu % 2, factors, -factors))]
        out = []
        for table, (wave, scale) in zip(self._tables, waves, strict=False):
            rows = put(mu // 2 * (rings.lmax + 1) + ell)
            at_nodes = xp.take(xp.reshape(table, (-1, rings.nnode)), rows, axis=0).T * put(scale)
            at_nodes = xp.reshape(at_nodes, (rings.nring, rings.depth, -1, 1))
            out.append(xp.sum(at_nodes * xp.take(self._trig, put(wave), axis=2), axis=1).mT)
        padded = xp.reshape(xp.stack(out, axis=2), (-1, rings.ncomp, len(ell)))
        return self._unpadded(padded, range(rings.nring), axis=0)

    def padded(self, x: DeviceArray) -> DeviceArray:
        """Lay `x` (value, ...) out for `analyse`, with axes (ring, place along it, width)."""
        taken = self._xp.take(x, self._values, axis=0)
        return self._xp.reshape(taken, (self._rings.nring, self._rings.longest, -1))

    def analyse(self, padded: DeviceArray, m: range, beam: DeviceArray) -> Iterator[DeviceArray]:
        """Yield Y x for each component, with axes (m, ell, cosine or sine, width).

        The multipoles run from the first `m` to the end of the `beam`.
        """
        xp, rings, ell = self._xp, self._rings, slice(m.start, beam.shape[0])
        trig = self._trig[:, :, 2 * m.start : 2 * m.stop, :]
        sums = xp.reshape(trig, (rings.nring, -1, rings.longest)) @ padded
        by_m = xp.permute_dims(xp.reshape(sums, (rings.nnode, len(m), -1)), (1, 0, 2))
        for component, table in enumerate(self._tables):
            alm = (table[m.start : m.stop, ell, :] * beam[ell, None]) @ by_m
            alm = xp.reshape(alm, (len(m), -1, 2, padded.shape[2]))
            yield self._turned(alm) if component else alm

    def covariance(self, other: "DeviceRings", part: RingCovariance) -> DeviceArray:
        """Write out a covariance whose rows are of these rings, and whose columns are of the `other`."""
        xp, cl = self._xp, trimmed(part.cl)
        nell, terms = cl.shape[2], np.argwhere(cl.any(axis=2)).tolist()
        # Where just one of two components is a B mode, cosines pair with sines.
        kinds = sorted({i != j for i, j in terms})
        trig = other._trig[part.columns.start : part.columns.stop, :, : 2 * nell, :]
        trig = xp.reshape(trig, (len(part.columns), part.b.depth, nell, 2, -1))
        waves = xp.concat([other._turned(trig) if is_odd else trig for is_odd in kinds], axis=1)
        waves = xp.reshape(
            xp.permute_dims(waves, (0, 2, 1, 3, 4)), (*trig.shape[:3:2], -1, 2 * part.b.longest)
        )
        spectra, across = self._device.put(cl), part.b.nodes_of(part.columns)

        def between_rings(rows: range, is_odd: bool) -> DeviceArray:
            """Return K with axes (ring of the other, m, node of these rows, node of that ring)."""
            down = part.a.nodes_of(rows)
            k = sum(
                (self._tables[i][:nell, :nell, down].mT * ((-1 if i > j else 1) * spectra[i, j, :]))
                @ other._tables[j][:nell, :nell, across]
                for i, j in terms
                if (i != j) == is_odd
            )
            k = xp.reshape(k, (nell, -1, len(part.columns), part.b.depth))
            return xp.permute_dims(k, (2, 0, 1, 3))

        def of_rows(rows: range) -> DeviceArray:
            weighted = xp.concat([between_rings(rows, each) for each in kinds], axis=3) @ waves
            weighted = xp.reshape(weighted, (*weighted.shape[:3], 2, -1))
            weighted = xp.reshape(
                xp.permute_dims(weighted, (2, 1, 3, 0, 4)), (len(rows), part.a.depth * 2 * nell, -1)
            )
            left = self._trig[rows.start : rows.stop, :, : 2 * nell, :]
            padded = xp.reshape(left, (len(rows), -1, part.a.longest)).mT @ weighted
            padded = self._unpadded(xp.reshape(padded, (-1, weighted.shape[2])), rows, axis=0)
            return other._unpadded(padded, part.columns, axis=1)

        step = max(1, WEIGHTED_NUMBERS // weighted_per_ring(part.a, part.b, nell))
        starts = range(0, len(part.rows), step)
        return xp.concat([of_rows(part.rows[first : first + step]) for first in starts])


def padded_size(rings: Rings) -> int:
    """Count the places of all rings, with their padding."""
    return rings.nring * rings.longest


def weighted_per_ring(a: Rings, b: Rings, nell: int) -> int:
    """Count the numbers that the covariance of one ring of `a` with `b` takes at each step."""
    return max(nell * a.depth * max(2 * padded_size(b), b.nnode, nell), a.longest * padded_size(b))


def table_numbers(rings: Rings) -> int:
    """Count the numbers that `DeviceRings` keeps."""
    nell = rings.lmax + 1
    return (2 * nell * rings.depth + 2) * padded_size(rings) + rings.ncomp * nell**2 * rings.nnode
