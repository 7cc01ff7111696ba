"""Maps that were rotated to another frame: rotating them, modelling that, and recognising them.

A rotation moves each pixel whole to a pixel of the new frame, by a one-to-one `Matching`. The model then puts
each value at its true place, where it was measured.

A field need not say that its maps were rotated. `read_map` keeps a sample of the values of each map that it
rotates, and any map that is a linear combination of those samples was rotated too. A map that was changed in
other ways, as by adding noise, is tested statistically: after a rotation, pixels that were neighbours in the old
frame are more alike than those that are neighbours now. That test can err, so it is reported.
"""

import logging
from collections.abc import Callable
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from .._core.checks import slices_of
from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .._geometry.frames import Rotation, frame_named
from .._geometry.matching import BYTES_PER_PIXEL, Matching, rotated_maps, rotated_variances
from .._runtime.machine import require_memory

log = logging.getLogger("tomoqml")
#: Stands for the spin of maps of QQ, UU and QU.
VARIANCES = 4
# True places are rounded to a grid that is this many times finer than the analysis, and than the map.
_FINER_THAN_ANALYSIS, _FINER_THAN_MAP = 2048, 16
# This many values of each rotated map are kept, and this many of them are compared, at most.
_KEPT, _COMPARED = 4096, 512
# A map may be a sum of this many rotated ones, with this many compared values to each.
_MOST_TERMS, _VALUES_PER_TERM = 16, 8
# Values that differ by this share are the same, but for rounding to single precision.
_ROUNDING = 1e-5
# Any other map is taken as rotated if this many of its values, at most, show that by this many sigmas.
_TESTED, _EVIDENT = 2**17, 5.0

# By matching, the samples of the maps that it rotated, each under its hash.
_samples: dict[Matching, dict[int, Array]] = {}
# The results of `at_true_places`, which last as long as the means do.
_displaced: WeakKeyDictionary[Means, dict[Matching, Means]] = WeakKeyDictionary()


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
    """Return the means of a rotated map, with each subpixel moved to where its value was measured.

    The pixels, their order and their shares stay as they are, so these describe the same data vector.
    They serve only the response to the sky, as their subpixels are those of a far finer grid.
    """
    known = _displaced.setdefault(means, {})
    if matching not in known:
        fine = max(_FINER_THAN_ANALYSIS * means.nside, _FINER_THAN_MAP * means.fine)
        places = np.empty(means.subpixels.size, np.int64)
        for part in slices_of(places.size):
            directions = matching.true_directions(means.fine, means.subpixels[part])
            places[part] = healpix.pixels_towards(fine, directions)
        known[matching] = Means(
            means.nside, fine, means.pixels, means.starts, places, means.weights, matching.stray
        )
    return known[matching]


def remember(maps: Array, matching: Matching) -> None:
    """Keep a sample of some maps (map, pixel) that were rotated by a `matching`."""
    for values in maps[:, _places(matching.nside)]:
        sample = np.where(np.isfinite(values), values, 0)
        _samples.setdefault(matching, {})[hash(sample.tobytes())] = sample


def matchings_behind(
    maps: Array,
    observed: Callable[[], Array],
    what: str,
    matters: Callable[[Matching], bool] = lambda matching: True,
) -> list[Matching]:
    """Return the matchings that rotated some maps (..., pixel), of those that matter.

    They are compared within the boolean map that `observed` returns, if it is at their nside.
    """
    npix = maps.shape[-1]
    possible = [each for each in list(_samples) if 12 * each.nside**2 == npix and matters(each)]
    if not possible:
        return []
    maps, within = maps.reshape(-1, npix), observed()
    if within.size != npix:
        within = np.isfinite(maps[0])
    if known := [each for each in possible if _holds_samples(maps, each, within, what)]:
        return known
    sigmas = {each: _evidence(maps, each, within) for each in possible}
    best = max(possible, key=sigmas.__getitem__)
    if sigmas[best] < _EVIDENT:
        return []
    log.warning(
        f"{what} are taken as rotated from {best.rotation.start} to {best.rotation.end} coordinates, "
        f"which they show at {sigmas[best]:.0f} sigma: state that with the keyword rotated, as "
        "noisier maps would not show it"
    )
    return [best]


def _holds_samples(maps: Array, matching: Matching, observed: Array, what: str) -> bool:
    """Return whether any of some maps (map, pixel) is made of those that a `matching` has rotated."""
    places = _places(matching.nside)
    chosen = np.flatnonzero(observed[places])[:_COMPARED]
    verdicts = _are_combinations(
        np.nan_to_num(maps[:, places[chosen]].astype(float), posinf=0, neginf=0),
        np.array([each[chosen] for each in list(_samples[matching].values())]),
        healpix.directions(matching.nside, places[chosen]),
    )
    if any(verdicts) and not all(verdicts):
        warn(
            f"of {what}, only {sum(verdicts)} in {len(verdicts)} are as read_map rotated them, "
            "but all are modelled as rotated: if the others were not, estimate them apart"
        )
    return any(verdicts)


@lru_cache(maxsize=4)
def _places(nside: int) -> Array:
    """Return the pixels that are sampled: a random choice, but always the same."""
    npix = 12 * nside**2
    return np.random.default_rng(0).choice(npix, min(npix, _KEPT), replace=False)


def _are_combinations(maps: Array, known: Array, directions: Array) -> list[bool]:
    """Return whether each map is a linear combination of `known` ones, a monopole and a dipole.

    The last axis runs over some pixels in the given `directions`. Maps too plain to tell are left out.
    """
    if maps.shape[1] < 2 * _VALUES_PER_TERM:
        return []
    smooth = np.linalg.qr(np.c_[np.ones(maps.shape[1]), directions.T])[0]
    rough = known - known @ smooth @ smooth.T
    sizes = np.linalg.norm(rough, axis=1)
    varies = sizes > _ROUNDING**2 * np.linalg.norm(known, axis=1)
    known = rough[varies] / sizes[varies, None]
    verdicts = []
    for values in maps:
        rest = values - smooth @ (values @ smooth)
        # Sparse counts could agree by chance, so only values off the median count.
        terms = min(_MOST_TERMS, np.count_nonzero(values != np.median(values)) // _VALUES_PER_TERM)
        if terms and np.linalg.norm(rest) > _ROUNDING**2 * np.linalg.norm(values):
            basis = known[np.argsort(-np.abs(known @ rest))[:terms]].T
            misfit = rest - basis @ np.linalg.lstsq(basis, rest, rcond=_ROUNDING / 10)[0]
            verdicts.append(bool(np.linalg.norm(misfit) < _ROUNDING * np.linalg.norm(rest)))
    return verdicts


def _evidence(maps: Array, matching: Matching, observed: Array) -> float:
    """Return by how many sigmas values are more like their old neighbours than their new ones."""
    places, old = np.flatnonzero(observed), matching.sources
    places = places[:: 1 + places.size // _TESTED]
    new = np.empty_like(old)
    new[old] = np.arange(old.size, dtype=old.dtype)
    # These four neighbours share an edge with a pixel.
    now = healpix.all_neighbours(matching.nside, places)[::2]
    before = new[healpix.all_neighbours(matching.nside, old[places])[::2]]
    is_inside = (observed[now] & observed[before]).all(axis=0)
    places, now, before = places[is_inside], now[:, is_inside], before[:, is_inside]
    some = maps[: 1 + _TESTED // max(places.size, 1)]

    def distance(others: Array) -> Array:
        return np.asarray(np.abs(some[:, places] - some[:, others].mean(axis=1)))

    def sigmas(others: Array) -> float:
        with np.errstate(all="ignore"):
            near, far = distance(before), distance(others)
            # As a share, so that no bright pixel outweighs the others.
            gain = np.nansum((far - near) / (far + near), axis=0)
        return float(gain.sum() / max(np.linalg.norm(gain), 1))

    # Under a blue spectrum, any pixels are more alike than neighbours. So old neighbours must beat
    # distant pixels too.
    return min(sigmas(now), sigmas(np.roll(now, places.size // 2, axis=1)))
