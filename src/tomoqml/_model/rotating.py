"""Rotating a user's maps, and finding where the values of a rotated map really lie."""

from weakref import WeakKeyDictionary

import numpy as np

from .._averaging.means import Means
from .._core.checks import slices_of
from .._core.errors import InputError
from .._core.types import Array
from .._runtime.machine import require_memory
from .._sphere import pixels
from .._sphere.frames import Rotation, frame_named
from .._sphere.matching import BYTES_PER_PIXEL, Matching, rotated_maps, rotated_variances

#: Stands for the spin of maps of QQ, UU and QU.
VARIANCES = 4
# True places are rounded to a grid that is this many times finer than the analysis, and than the map.
_FINER_THAN_ANALYSIS, _FINER_THAN_MAP = 2048, 16

# These outlive an estimator, like all that is known of the means themselves.
_known: WeakKeyDictionary[Means, dict[Matching, Means]] = WeakKeyDictionary()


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


def stated_matching(frames: object, nside: int, name: str) -> Matching | None:
    """Return the matching that a user's keyword `rotated` names, for maps at `nside`."""
    if frames is None:
        return None
    if not (isinstance(frames, tuple | list) and len(frames) == 2 and all(frames)):
        raise InputError(
            f"rotated of field {name!r} must name the frames that its maps were rotated from and "
            f'to, as in ("galactic", "equatorial"), not {frames!r}'
        )
    start, end = (str(frame_named(each)) for each in frames)
    return None if start == end else Matching(Rotation(start, end), nside)


def at_true_places(means: Means, matching: Matching) -> Means:
    """Return the means of a rotated map as the sky enters them: with each subpixel where its value was measured.

    The pixels, their order and their shares stay as they are, so these describe the same data vector.
    They serve only the response to the sky, as their subpixels are those of a far finer grid.
    """
    known = _known.setdefault(means, {})
    if matching not in known:
        fine = max(_FINER_THAN_ANALYSIS * means.nside, _FINER_THAN_MAP * means.fine)
        places = np.empty(means.subpixels.size, np.int64)
        for part in slices_of(places.size):
            directions = matching.true_directions(means.fine, means.subpixels[part])
            places[part] = pixels.pixels_towards(fine, directions)
        known[matching] = Means(
            means.nside, fine, means.pixels, means.starts, places, means.weights, matching.stray
        )
    return known[matching]
