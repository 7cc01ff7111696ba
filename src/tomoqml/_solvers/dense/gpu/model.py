"""What a device holds of the sky: the tables of each field's harmonics, and the covariances of the Gaussians."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._core.types import Array
from ...._geometry.response import Response
from ...._geometry.rings import Rings
from ...._qml.sky import Sky
from ...._runtime.device import Device, DeviceArray
from .harmonics import DeviceRings

#: The rows of a Gaussian's covariance are cut into patches of this many pixels.
PATCH = 64


class NearBlocks(NamedTuple):
    """Holds the sparse covariances S_j between two fields as dense blocks.

    Each patch of the first field meets only the values of the second that lie in it or near it. Blocks are
    padded with zeros to one shape.
    """

    #: The values of each patch, and those that it meets, as flat arrays of (patch, place).
    rows: DeviceArray
    columns: DeviceArray
    #: Axes (Gaussian, patch, column, row).
    blocks: DeviceArray


class DeviceSky:
    """Copies each part of a `sky` to a device when it is first needed."""

    def __init__(self, device: Device, sky: Sky) -> None:
        self.device, self.sky = device, sky
        self._rings: dict[Rings, DeviceRings] = {}
        self._near: dict[object, NearBlocks] = {}

    def rings(self, rings: Rings) -> DeviceRings:
        """Return the tables of some field."""
        if rings not in self._rings:
            self._rings[rings] = DeviceRings(self.device, rings)
        return self._rings[rings]

    def near(self, a: int, b: int) -> NearBlocks | None:
        """Return the covariances of the Gaussians between two fields, if they have any."""
        sky = self.sky
        if not (matrices := sky.gaussian_covariances(a, b)):
            return None
        if (key := near_key(sky, a, b)) not in self._near:
            arrays = _as_blocks(matrices, _patches(sky.responses[a]))
            self._near[key] = NearBlocks(*map(self.device.put, arrays))
        return self._near[key]


def near_key(sky: Sky, a: int, b: int) -> object:
    """Return what is equal for the pairs of fields that share their `NearBlocks`."""
    return sky.rings[a], sky.rings[b], sky.small_scales and sky.small_scales.basis(a, b)


def _patches(response: Response) -> list[Array]:
    """Return the values of each patch, found by halving the pixels across their longest extent."""
    directions, npix = response.pixelization.directions(response.pixels), response.pixels.size

    def halved(pixels: Array) -> list[Array]:
        if pixels.size <= PATCH:
            return [np.concatenate([pixels + npix * each for each in range(response.ncomp)])]
        own = directions[pixels]
        order = pixels[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")]
        cut = PATCH * -(-pixels.size // (2 * PATCH))
        return halved(order[:cut]) + halved(order[cut:])

    return halved(np.arange(npix))


def _as_blocks(
    matrices: list[sparse.csr_array], patches: list[Array]
) -> tuple[Array, Array, Array]:
    """Return the arrays of `NearBlocks`."""
    height, width = matrices[0].shape
    rows = np.zeros((len(patches), len(patches[0])), int)
    patch_of, row_of = np.empty((2, height), int)
    for patch, values in enumerate(patches):
        rows[patch, : len(values)] = values
        patch_of[values], row_of[values] = patch, np.arange(len(values))

    entries = [matrix.tocoo() for matrix in matrices]
    is_met = np.zeros((len(patches), width), bool)
    for each in entries:
        is_met[patch_of[each.row], each.col] = True
    # The values that a patch meets come first, in order.
    columns = np.argsort(~is_met, axis=1, kind="stable")[:, : max(is_met.sum(axis=1).max(), 1)]
    column_of = np.cumsum(is_met, axis=1) - 1

    blocks = np.zeros((len(matrices), *columns.shape, rows.shape[1]))
    for block, each in zip(blocks, entries, strict=True):
        own = patch_of[each.row]
        block[own, column_of[own, each.col], row_of[each.row]] = each.data
    return rows.ravel(), columns.ravel(), blocks
