"""A job's masks and completeness maps: as maps that suit a field's own, and as a test of each object."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._catalogs.selection import finest_nside
from .._core.checks import binary_mask
from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._geometry.frames import Rotation
from .._io.maps.read_map import Resolution, open_maps
from .._io.maps.sparse_maps import SparseMap
from .._model.analysis_pixels import subpixel_nside
from .._model.degrade import resampled
from .._runtime.machine import require_memory
from .columns import data_columns
from .files import JobFiles, ReadMaps, nside_between_frames
from .schema import FieldKeys, File

# A sparse completeness that lies under a mask keeps its own pixels up to this nside.
_FINEST_COMPLETENESS = 4096


class JobMasks:
    """Reads masks. Where one is finer than the map that is made of it, that holds the covered share of each pixel."""

    def __init__(self, files: JobFiles) -> None:
        self._files = files
        self._sparse: dict[str, tuple[SparseMap, Rotation | None] | None] = {}

    def _as_sparse(self, source: File, keys: FieldKeys) -> tuple[SparseMap, Rotation | None] | None:
        """Return a file's sparse map and its rotation to the job's frame, unless it is to be read as a whole map."""
        key = repr((source, keys.frame))
        if key not in self._sparse:
            with open_maps(self._files.folder.path(source.file)) as file:
                sparse = data_columns(file, source, 0)[0][0].sparse
            is_plain = source.fill in (None, 0) and source.nside is None
            self._sparse[key] = (
                (sparse, self._files.rotation(source, sparse.header.frame, keys.frame))
                if sparse and is_plain
                else None
            )
        return self._sparse[key]

    def is_sparse(self, keys: FieldKeys) -> bool:
        """Return whether a field's mask or completeness is a sparse map."""
        return any(self._as_sparse(each, keys) for each in (keys.mask, keys.completeness) if each)

    def _values(self, source: File, keys: FieldKeys, sparse: Resolution) -> ReadMaps:
        """Return the values of a file in its own frame. `sparse` says how far to reduce a sparse one."""
        choose = partial(data_columns, source=source, spin=0)
        read = partial(self._files.unrotated, source, keys, choose, sparse)
        return self._files.remembered((source, keys.nest, keys.frame, sparse), read)

    def _coverage(self, source: File, keys: FieldKeys, most: int) -> ReadMaps:
        """Return a mask in its own frame. A sparse one is no finer than nside `most`."""
        found = self._as_sparse(source, keys)
        if found is None:
            read = self._values(source, keys, Resolution(None, 0 if source.nside else None))
            return read._replace(values=_is_observed(read.values, source, keys))
        sparse, rotation = found
        nside = min(sparse.nside, most)
        if sparse.nside % nside:
            raise InputError(
                f"{source.file} has nside {sparse.nside}, which does not nest with the map's {nside}"
            )

        def read_sparse() -> ReadMaps:
            require_memory(
                120 * nside**2, f"reading {source.file}", "give it a lower nside", self._files.cap
            )
            share = sparse.means(
                nside, lambda values: _is_observed(source.scale * values, source, keys)
            )
            return ReadMaps(_simplest(share), None, None, rotation)

        return self._files.remembered((source, keys.frame, keys.mask_threshold, nside), read_sparse)

    def of_map(self, keys: FieldKeys, nside: int, own: Rotation | None) -> Array | None:
        """Return the mask of a field whose map is at `nside`, and took its `own` rotation to the job's frame."""
        if keys.mask is None:
            return None
        read = self._coverage(keys.mask, keys, nside)
        if read.rotation != own:
            read = self._coverage(keys.mask, keys, nside_between_frames(nside))
        mask = self._files.beside(read, 0, keys.mask.file, nside, own)
        # A mask that is no finer than the map only chooses pixels, and so takes those that it covers whole.
        chooses = read.values.dtype == bool and read.values.size <= 12 * nside**2
        return mask == 1 if chooses else mask

    def of_count_map(
        self, keys: FieldKeys, nside: int, own: Rotation | None
    ) -> tuple[Array | None, Array | None]:
        """Return the mask and the completeness of counts at `nside`, which took their `own` rotation."""
        if keys.randoms is not None:
            return self.of_map(keys, nside, own), None
        most = max(nside, subpixel_nside(keys.nside or nside))
        mask, completeness, rotation = self.unrotated(keys, most)
        if rotation == own or (mask is None and completeness is None):
            return self.in_frame(mask, completeness, rotation, nside)
        mask = self.of_map(keys, nside, own)
        share = None
        if keys.completeness is not None:
            read = self._values(keys.completeness, keys, Resolution(nside_between_frames(nside), 0))
            read = read._replace(values=np.nan_to_num(read.values))
            share = self._files.beside(read, 0, keys.completeness.file, nside, own)
        if mask is None or mask.dtype == bool:
            return mask, share
        return None, mask if share is None else mask * share

    def unrotated(
        self, keys: FieldKeys, most: int
    ) -> tuple[Array | None, Array | None, Rotation | None]:
        """Return the boolean mask and the completeness of some counts in their own frame, and their rotation.

        A mask that covers pixels in part, or that may do so once it is rotated, goes into the completeness.
        """
        mask = completeness = None
        if keys.completeness is not None:
            # Under a mask, it is the mask that says how much of a pixel is observed.
            sparse = Resolution(_FINEST_COMPLETENESS) if keys.mask else Resolution(most, 0)
            completeness = self._values(keys.completeness, keys, sparse)
        share = None if completeness is None else completeness.values
        if keys.mask is not None:
            mask = self._coverage(keys.mask, keys, finest_nside(most, share))
        rotations = {each.rotation for each in (mask, completeness) if each is not None}
        if len(rotations) > 1:
            raise InputError(
                "a field's mask and completeness must be in one frame: rotate one of them first"
            )
        rotation = rotations.pop() if rotations else None
        if mask is None or (mask.values.dtype == bool and rotation is None):
            return None if mask is None else mask.values, share, rotation
        if share is None:
            return None, mask.values, rotation
        nside = finest_nside(1, mask.values, share)
        share = resampled(np.nan_to_num(share), nside, "the completeness")
        return None, share * resampled(mask.values, nside, "the mask"), rotation

    def in_frame(
        self, mask: Array | None, completeness: Array | None, rotation: Rotation | None, nside: int
    ) -> tuple[Array | None, Array | None]:
        """Rotate what `unrotated` returns, like counts at `nside`."""
        if completeness is None:
            return mask, None
        read = ReadMaps(completeness, None, None, rotation)
        return mask, np.asarray(self._files.in_frame(read, 0, "the mask", nside).values, float)

    def inside(self, keys: FieldKeys, frame: str | None) -> Callable[[Array, Array], Array] | None:
        """Return the test of whether positions are observed. They are in `frame`, if the job rotates anything."""
        tests = [self._test(each, keys, frame) for each in (keys.mask, keys.completeness) if each]
        if not tests:
            return None
        return lambda lon, lat: np.logical_and.reduce([test(lon, lat) for test in tests])

    def _test(
        self, source: File, keys: FieldKeys, frame: str | None
    ) -> Callable[[Array, Array], Array]:
        found, is_mask = self._as_sparse(source, keys), source is keys.mask
        if found is None:
            read = (
                self._coverage(source, keys, 1)
                if is_mask
                else self._values(source, keys, Resolution())
            )
            observed, rotation = read.values > 0, read.rotation
            nside = healpix.nside_of(observed.size, source.file)
        else:
            rotation = found[1]
        own = self._files.rotate_to if rotation is None else rotation.start

        def test(lon: Array, lat: Array) -> Array:
            if own and frame and own != frame:
                lon, lat = Rotation(frame, own).positions(lon, lat)
            if found is None:
                return np.asarray(observed[healpix.pixels_at(nside, lon, lat)])
            values = source.scale * found[0].at(lon % 360, lat)
            return _is_observed(values, source, keys) if is_mask else values > 0

        return test


def _is_observed(values: Array, source: File, keys: FieldKeys) -> Array:
    is_above = values if keys.mask_threshold is None else values > keys.mask_threshold
    return binary_mask(is_above, f"the mask {source.file}")


def _simplest(share: Array) -> Array:
    """Return a map of covered shares, which is boolean if each pixel is whole or empty."""
    return share > 0 if np.all((share == 0) | (share == 1)) else share
