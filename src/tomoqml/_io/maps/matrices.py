"""Dense pixel-pixel noise covariances from files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..._geometry import healpix
from ..._model.local_noise import covariance_of_weights, squared_sigma
from ..._runtime.machine import require_memory
from ..containers.files import reading
from ..containers.header import Header, given_nest
from ..containers.opening import open_parts
from ..containers.parts import Column, Part
from .stokes import require_covariance

_KIND = "a covariance matrix"


class Axis(NamedTuple):
    """What one axis of a matrix runs over: I, QU or IQU, one after the other, at some or all pixels."""

    #: True for the RING pixels that the axis has.
    mask: Array
    #: The Stokes parameter of each map.
    maps: str


class StoredMatrix(NamedTuple):
    """A matrix as its file has it."""

    values: Array
    header: Header
    unit: str | None


def read_covariance(
    path: FilePath,
    *,
    nest: bool | None = None,
    kind: Literal["covariance", "inverse"] | None = None,
    sigma_0: float | None = None,
) -> Array:
    """Read a matrix for `DenseNoise`.

    Args:
        path: A FITS image, .npy, .npz, text, or raw float64 in .bin.
        nest: Whether the file is NESTED, if it does not state its ordering. By default it is RING.
        kind: What the file holds. By default it is a covariance, unless its names, unit or remarks
            suggest otherwise: then it is refused.
        sigma_0: The covariance is its square times the inverse of the file's matrix.

    Returns:
        The covariance, in the file's unit. A NESTED full-sky one, of one map or of Q and then U, comes
        back in RING order. Pixels to which an inverse gives no weight are NaN, and must be masked.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> np.save("noise.npy", 0.01 * np.eye(48))
        >>> tq.read_covariance("noise.npy").shape
        (48, 48)
    """
    if kind not in (None, "inverse", "covariance" if sigma_0 is None else None):
        raise InputError(f'kind must be "inverse", or with no sigma_0 "covariance", not {kind!r}')
    factor = 1.0 if sigma_0 is None else squared_sigma(sigma_0)
    kind = kind if sigma_0 is None else "inverse"
    matrix = _in_ring_order(path, given_nest(nest), read_matrix(path, kind=kind))
    if kind != "inverse":
        return matrix
    covariance, modes = covariance_of_weights(matrix, str(path))
    if len(modes):
        raise InputError(
            f"{path} gives no weight to {len(modes)} modes, whose noise is thus infinite: give it as "
            "the dense_noise of a job file, which deprojects them"
        )
    return factor * covariance


def _in_ring_order(path: FilePath, nest: bool | None, stored: StoredMatrix) -> Array:
    """Return a matrix in our conventions, with no mask to tell which pixels its axes run over."""
    nested = nest if stored.header.nested is None else stored.header.nested
    if not nested and not stored.header.iau:
        return stored.values
    axes = [_full_sky(size, stored.header.nside) for size in stored.values.shape]
    if all(axes):
        return in_our_convention(stored, [axis for axis in axes if axis], bool(nested))
    if nested:
        raise InputError(
            f"{path} is NESTED but not full-sky I, QU or IQU: put its observed pixels in RING order, or give "
            "it as the dense_noise of a job file, which knows the mask"
        )
    if any(size % 2 for size in stored.values.shape):
        return stored.values
    warn(f"{path} has the IAU's sign of U, and the second half of each axis is taken to be U")
    halves = [Axis(np.ones(size // 2, bool), "QU") for size in stored.values.shape]
    return in_our_convention(stored, halves, nested=False)


def _full_sky(size: int, nside: int | None) -> Axis | None:
    """Return the axis of one, two or three full-sky maps that has this size, if there is one."""
    for maps in ("I", "QU", "IQU"):
        npix, rest = divmod(size, len(maps))
        if not rest and (npix == 12 * nside**2 if nside else healpix.is_map_size(npix)):
            return Axis(np.ones(npix, bool), maps)
    return None


def in_our_convention(stored: StoredMatrix, axes: Sequence[Axis], nested: bool) -> Array:
    """Return the matrix in RING order, and with HEALPix's sign of U. `stored` may be overwritten."""
    matrix, orders = stored.values, []
    for view, (mask, maps) in zip((matrix, matrix.T), axes, strict=True):
        count = int(mask.sum())
        if stored.header.iau and "U" in maps:
            view[-count:] *= -1
        if nested:
            nested_number = healpix.nested_to_ring(np.arange(mask.size))[mask]
            place = np.argsort(np.argsort(nested_number))
            orders.append((count * np.arange(len(maps))[:, None] + place).ravel())
    return matrix[np.ix_(*orders)] if nested else matrix


def read_matrix(
    path: FilePath, which: int | str | None = None, cap: int | None = None, kind: str | None = None
) -> StoredMatrix:
    """Return the one matrix of a file, or that with a name or a number, within a `cap` on memory.

    If the user has not stated its `kind`, it must pass for a covariance.
    """
    with reading(path, _KIND) as file:
        if file.suffix.lower() == ".bin":
            if kind is None:
                require_covariance(path, "", None, None)
            _require_room(path, file.stat().st_size // 8, cap, kind)
            return StoredMatrix(_square(path, np.fromfile(file)), Header(file, {}), None)
    with open_parts(path, _KIND) as parts:
        part, columns = _choose(path, parts, which)
        if kind is None:
            require_covariance(path, columns[0].name, columns[0].unit, part)
        _require_room(path, len(columns) * math.prod(columns[0].shape), cap, kind)
        values = (
            columns[0].values()
            if len(columns) == 1
            else np.stack([c.values() for c in columns], axis=1)
        )
        return StoredMatrix(_square(path, values), part.header, columns[0].unit)


def _require_room(path: FilePath, numbers: int, cap: int | None, kind: str | None) -> None:
    """Check the memory for the file's numbers, a float64 copy, a reordered one, and any inversion."""
    copies = 6 if kind == "inverse" else 3
    require_memory(copies * 8 * numbers, f"reading {path}", "keep only the observed pixels", cap)


def _choose(
    path: FilePath, parts: list[Part], which: int | str | None
) -> tuple[Part, list[Column]]:
    """Return the columns of the wanted matrix: one array, or the n columns of a table of n rows."""
    found: list[tuple[Part, list[Column]]] = []
    for part in parts:
        columns = [each for each in part.columns if each.read is not None]
        is_one_matrix = len(columns) > 1 and all(each.shape == (len(columns),) for each in columns)
        found += [(part, columns)] if is_one_matrix else [(part, [each]) for each in columns]
    # Beside a matrix there may be a mask, or a list of pixels.
    found = [(p, c) for p, c in found if len(c) > 1 or len(c[0].shape) > 1] or found
    names = [columns[0].name or part.name for part, columns in found]
    if not found:
        raise InputError(f"{path} holds no matrix: check the file")
    if which is None and len(found) == 1:
        return found[0]
    if which is None and all(part.header.is_fits for part, _ in found):
        warn(
            f"{path} holds {len(found)} matrices, and the first is read: save the covariance alone"
        )
        return found[0]
    if isinstance(which, str) and which.upper() in map(str.upper, names):
        return found[[name.upper() for name in names].index(which.upper())]
    if isinstance(which, int) and 0 <= which < len(found):
        return found[which]
    raise InputError(
        f"{path} holds {len(found)} matrices, {listing(names)}: save the covariance alone, or name "
        "one as the column of a job file"
    )


def _square(path: FilePath, values: Array) -> Array:
    """Return a matrix, which a file may hold as its entries in one row."""
    if values.size == max(values.shape) and math.isqrt(values.size) ** 2 == values.size:
        values = values.reshape(math.isqrt(values.size), -1)
    if values.ndim != 2 or not values.size:
        raise InputError(f"{path} holds an array of shape {values.shape}, which is no matrix")
    return values
