"""Turn what users pass into clean numbers and arrays, or say what is wrong with it."""

import math
import numbers
from collections.abc import Collection, MutableSequence
from itertools import chain
from typing import Any

import numpy as np

from .errors import InputError, suggest
from .types import Array

#: HEALPix's mark for a blank pixel.
UNSEEN = -1.6375e30
_LISTS = (tuple, MutableSequence)


def whole_number(value: Any, what: str, *, least: int, most: int | None = None) -> int:
    """Return `value` as an int within the given bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not math.isfinite(value)
        or value % 1
    ):
        raise InputError(f"{what} must be a whole number, not {value!r}")
    number = int(float(value))
    if number < least:
        raise InputError(f"{what} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise InputError(f"{what} can be at most {most}, not {number}")
    return number


def random_generator(rng: Any) -> np.random.Generator:
    """Return a random generator, given one, a seed, or None for fresh randomness."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a NumPy Generator or a seed, not {rng!r}") from None


def one_of(value: Any, what: str, choices: Collection[str]) -> str:
    """Return `value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} cannot be {value!r}: {suggest(value, choices)}")
    return value


def real_array(values: Any, what: str) -> Array:
    """Return `values` as an array of real numbers, without a copy if possible; masked entries are NaN."""
    try:
        array = np.asarray(_filled(np.asanyarray(_filled(values))))
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {array.dtype} values")
    return array


def _filled(values: Any) -> Any:
    """Put NaN in the masked entries of an array, or of all arrays in a list, whose masks NumPy would drop."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, values.data)
    if hasattr(type(values), "unmasked"):  # astropy's Masked
        return np.where(values.mask, np.nan, values.unmasked)
    if isinstance(values, _LISTS) and _holds_masks([values]):
        return [_filled(each) for each in values]
    return values


def _holds_masks(lists: Any) -> bool:
    """Search lists of any depth. It takes a whole level at a time, as a loop over numbers is slow."""
    # A sum is several times quicker still, and only plain numbers add up to a plain number.
    first, plain = next(chain.from_iterable(lists), None), (float, int, bool)
    if type(first) in plain and type(sum(chain.from_iterable(lists))) in plain:
        return False
    kinds = set(map(type, chain.from_iterable(lists)))
    if any(issubclass(kind, np.ma.MaskedArray) or hasattr(kind, "unmasked") for kind in kinds):
        return True
    inner = {kind for kind in kinds if issubclass(kind, _LISTS)}
    items = chain.from_iterable(lists)
    return bool(inner) and _holds_masks(
        [*items] if inner == kinds else [x for x in items if type(x) in inner]
    )


def may_hold_blanks(values: Array) -> bool:
    """Return False if one quick pass shows that no value is NaN or near UNSEEN."""
    return not float(values.min(initial=0)) > UNSEEN / 2


def float_array(values: Any, what: str) -> Array:
    """Return a native float64 copy of `values`, with NaN in every blank or masked entry."""
    array = np.array(real_array(values, what), dtype=float, order="C")
    for part in slices_of(array.size):
        some = array.reshape(-1)[part]
        if may_hold_blanks(some):
            # Text may give UNSEEN to as few as three digits.
            some[(some > UNSEEN * (1 + 2e-3)) & (some < UNSEEN * (1 - 2e-3))] = np.nan
    return array


def slices_of(size: int) -> list[slice]:
    """Cut up a map, so that work on a large one makes no further arrays of its size."""
    return [slice(first, first + 2**20) for first in range(0, size, 2**20)]


def frozen(array: Array) -> Array:
    """Make `array` read-only, and return it."""
    array.flags.writeable = False
    return array


def binary_mask(values: Any, what: str) -> Array:
    """Return a boolean copy of a mask. Blank pixels are unobserved, and fractions are refused."""
    array = real_array(values, what)
    if array.ndim != 1:
        raise InputError(f"{what} must be one HEALPix map, not an array of shape {array.shape}")
    if array.dtype == bool:
        return array.copy()
    parts = (float_array(array[part], what) for part in slices_of(array.size))
    other = np.concatenate([[], *(x[~np.isnan(x) & (x != 0) & (x != 1)] for x in parts)])
    if other.size:
        raise InputError(
            f"{what} has {other.size} pixels that are neither 0 nor 1 (from "
            f"{other.min():.7g} to {other.max():.7g}): apply a threshold, as in "
            "mask > 0.5 or mask_threshold in a job file, or give it as completeness"
        )
    return np.asarray(array == 1)
