"""Rotating a user's maps, if the memory allows it."""

from .._core.types import Array
from .._runtime.machine import require_memory
from .._sphere.frames import Rotation
from .._sphere.matching import BYTES_PER_PIXEL, rotated_maps, rotated_variances

#: Stands for the spin of maps of QQ, UU and QU.
VARIANCES = 4


def rotated(
    maps: Array, rotation: Rotation | None, spin: int, what: object, cap: int | None = None
) -> Array:
    """Return maps in another frame, or as they are if there is no `rotation`."""
    if rotation is None:
        return maps
    size = maps.nbytes + BYTES_PER_PIXEL * maps.shape[-1]
    require_memory(size, f"rotating {what}", "give it a lower nside, or allow more memory", cap)
    return (
        rotated_variances(maps, rotation)
        if spin == VARIANCES
        else rotated_maps(maps, rotation, spin)
    )
