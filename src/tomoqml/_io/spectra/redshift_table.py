"""A redshift distribution from a table: samples of n(z), or a histogram by its centres or its edges."""

import math
import re
from pathlib import Path

import numpy as np

from ..._core.errors import InputError, listing
from ..._core.types import Array
from ..containers.opening import open_parts
from ..containers.parts import Part, column_indices, find_table, is_pandas_index, require_one_header

# The names of a column of redshifts, by where in a bin they lie. The first that a table has is taken.
_Z = r"(z|redshifts?)?(bin)?"
_REDSHIFT_NAMES = {
    "centre": rf"{_Z}(mid(dle)?|cen\w*|mean)s?z?",
    "sample": r"z|redshifts?",
    "start": rf"{_Z}(lo|low(er)?|min|start|left|begin)(edge)?s?z?",
    "end": rf"{_Z}(hi|high(er)?|max|end|stop|right|up(per)?)(edge)?s?z?",
    "edge": rf"{_Z}(bins|edges?)",
}
# Linear interpolation between the centres of a histogram lowers the integral of n^2, and so the
# clustering. If it would lose more than this fraction, each bin is cut into steps that lose a
# quarter of it.
_MOST_LOST = 0.02
# Printed edges may be off by this share of a bin.
_ROUNDING = 0.05
# Uneven bins are spread over at most this many even ones.
_MOST_BINS = 4000


def read_nz(
    path: Path, column: int | str | None, z: int | str | None, z_at: str | None, table: str | None
) -> Array:
    """Return samples of n(z) for linear interpolation, as the two rows z and n.

    `column` and `z` choose the columns, by name or by number from 0. `z_at` says whether the
    redshifts are each bin's `"centre"`, `"start"` or `"end"`.
    """
    with open_parts(path, "a redshift distribution", lambda x: any(map(_place_in_bin, x))) as parts:
        columns = _columns(path, parts, [x for x in (column, z) if isinstance(x, str)], table)
        remarks = " ".join(line for part in parts for line in part.remarks)
    names = list(columns)

    def find(given: int | str | None, candidates: list[str], key: str, what: str) -> str:
        text = str(candidates[0] if given is None and len(candidates) == 1 else given)
        if text not in names and text.isdecimal() and int(text) < len(names):
            # It is open whether a number counts columns of text.
            is_clear = all(columns[name].size for name in names[: int(text) + 1])
            text = names[int(text)] if is_clear else "None"
        if text == "None":
            raise InputError(
                f"say which of {listing(names)} in {path} holds {what}, with the key {key} and its name"
            )
        return names[column_indices(path, names, [text])[0]]

    named = next(
        filter(None, ([x for x in names if _place_in_bin(x) == each] for each in _REDSHIFT_NAMES)),
        [],
    )
    z_name = find(z, names[:1] if names[0] == "0" else named, "z", "the redshifts")
    redshifts = columns[z_name]
    if not (redshifts.size and np.isfinite(redshifts).all()):
        raise InputError(
            f"the redshifts {z_name!r} in {path} are not all finite numbers: correct them"
        )
    if redshifts[0] > redshifts[-1]:
        columns = {name: values[::-1] for name, values in columns.items()}
        redshifts = columns[z_name]

    redshift_columns = {z_name} | {
        name for name in names if _is_of_same_bins(redshifts, columns[name], name)
    }
    others = [name for name in names if name not in redshift_columns and columns[name].size]
    n_name = find(column, others, "column", "this field's n(z)")
    n, place = columns[n_name], _place_in_bin(z_name)
    if n_name == z_name or not n.size or redshifts.size - n.size not in (0, 1):
        raise InputError(
            f"{n_name!r} in {path} is no n(z) at the redshifts {z_name!r}: check column, which counts from 0"
        )
    if z_at and place in ("centre", "start", "end") and z_at != place:
        raise InputError(f"{z_name!r} in {path} is named as each bin's {place}: leave z_at out")

    # A column of edges is one longer than that of n(z), or has a last row in which that is blank.
    if n.size < redshifts.size or (np.isnan(n[-1]) and place in ("start", "edge")):
        return _histogram(path, n_name, redshifts[:-1], redshifts[1:], n[: redshifts.size - 1])
    # Or two columns hold the lower and the upper edges.
    beside = sorted(redshift_columns - {n_name}, key=lambda name: columns[name].sum())
    lowest, highest = columns[beside[0]], columns[beside[-1]]
    is_named = _place_in_bin(beside[0]) == "start" and _place_in_bin(beside[-1]) == "end"
    do_touch = np.abs(lowest[1:] - highest[:-1]) < _ROUNDING * np.diff(lowest)
    if np.all(highest > lowest) and (is_named or do_touch.any() or n.size == 1):
        return _histogram(path, n_name, lowest, highest, n)

    # Otherwise there is one redshift for each value.
    place = z_at or place or ("sample" if np.array_equal(lowest, highest) else "edge")
    if place == "edge" or (
        place == "sample" and re.search(r"(?i)\bedges?\b|\bbin.?start", remarks)
    ):
        raise InputError(
            f"{path} leaves open where in their bins the redshifts {z_name!r} lie: give z_at = "
            '"centre", "start" or "end"'
        )
    if place == "sample" or n.size < 2:
        return np.array([redshifts, n])
    # The bins at the two ends are as wide as those beside them.
    more = np.pad(redshifts, 1, "reflect", reflect_type="odd")
    edges = {"start": more[1:], "end": more[:-1], "centre": (more[1:] + more[:-1]) / 2}[place]
    # Only the edge that was added is kept from going below zero, as a negative redshift is refused.
    edges = np.maximum(edges, min(redshifts[0], 0))
    return _histogram(path, n_name, edges[:-1], edges[1:], n)


def _place_in_bin(name: str) -> str | None:
    """Return where in its bin a redshift lies, by the column's name, or None if it is no redshift."""
    plain = re.sub(r"[\s_-]", "", name.lower())
    return next(
        (place for place, names in _REDSHIFT_NAMES.items() if re.fullmatch(names, plain)), None
    )


def _columns(
    path: Path, parts: list[Part], wanted: list[str], table: str | None
) -> dict[str, Array]:
    """Return the columns of a table by name, or those of an array by number. One of text is empty."""
    if not any(part.is_table for part in parts):
        array = np.atleast_2d(parts[0].columns[0].values())
        # A table in text may well have few rows, but then has no more than some columns.
        is_across = array.shape[1] > max(len(array), 4 * parts[0].is_text)
        return {str(place): row for place, row in enumerate(array if is_across else array.T)}
    chosen = find_table(path, parts, wanted, table)
    require_one_header(path, chosen.rival_headers)
    # The edges and the counts of an .npz are two parts, as they differ in length.
    alike = [chosen] if chosen.header.is_fits else [x for x in parts if x.name == chosen.name]
    listed = [
        each
        for part in alike
        for each in part.columns
        if not is_pandas_index(each.name, or_unnamed=True)
    ]
    names = [each.name for each in listed]
    if not names:
        raise InputError(f"{path} has no names for its columns: name them, as in z and n")
    column_indices(path, names, names)  # which refuses a repeated name
    return {x.name: x.values().ravel() if x.read else np.empty(0) for x in listed}


def _is_of_same_bins(redshifts: Array, values: Array, name: str) -> bool:
    """Return whether a column has other redshifts of the same bins, such as their edges."""
    if values.size != redshifts.size or not np.all(np.diff(values) > 0):
        return False
    # Each lies between the redshifts of the rows before and after.
    steps = _ROUNDING * np.diff(redshifts)
    is_between = (values[:-1] <= redshifts[1:] + steps) & (values[1:] >= redshifts[:-1] - steps)
    return _place_in_bin(name) is not None or bool(is_between.all() and values.size > 1)


def _histogram(path: Path, name: str, starts: Array, ends: Array, n: Array) -> Array:
    """Return samples of a density that is `n` within some bins, and zero outside them."""
    if not n.size:
        raise InputError(f"{path} has one edge and so no bin: check its redshifts")
    widths, gaps = ends - starts, starts[1:] - ends[:-1]
    if widths[0] < 0 or np.any(widths[1:] <= 0) or np.any(gaps < -_ROUNDING * widths[1:]):
        raise InputError(f"the bins of {path} overlap or are out of order: check its redshifts")
    # A first bin that is centred on zero is half as wide, and still one of even bins.
    whole = widths[1:] if starts[0] == 0 and widths.size > 1 and widths[0] < widths[1] else widths
    is_even = np.ptp(whole) <= 2 * _ROUNDING * whole.min() and 2.2 * widths[0] >= whole.min()
    if not is_even and re.fullmatch(r"(\w*_)?counts?", name, re.IGNORECASE):
        raise InputError(
            f"the bins of {path} differ in width, so {name!r} is no density: divide it by the widths, "
            "and name it dndz"
        )
    if is_even and np.all(gaps <= _ROUNDING * widths[1:]):
        return _samples(np.append(starts, ends[-1]), n)
    count = min(4 * round((ends[-1] - starts[0]) / widths[widths > 0].min()), _MOST_BINS)
    edges = np.linspace(starts[0], ends[-1], count + 1)
    below = (edges[:, None] - starts).clip(0, widths) @ n
    return _samples(edges, np.diff(below) / np.diff(edges))


def _samples(edges: Array, n: Array) -> Array:
    """Return samples of a density that is `n` between some even `edges`, and zero outside."""
    padded = np.pad(np.where(np.isfinite(n), n, 0), 1)
    lost = np.sum(np.diff(padded) ** 2) / 6 / (np.sum(padded**2) or 1)
    steps = 1 if lost < _MOST_LOST else math.ceil(4 * lost / _MOST_LOST)
    z = np.interp((np.arange(n.size * steps) + 0.5) / steps, np.arange(edges.size), edges)
    rows = np.array([z, np.repeat(n, steps)])
    # A line to zero, one step beyond an end, holds what the last half step would.
    if n[0]:
        first = [0, n[0]] if edges[0] == 0 else [max(2 * edges[0] - z[0], 0), 0]
        rows = np.c_[first, rows]
    return np.c_[rows, [2 * edges[-1] - z[-1], 0]] if n[-1] else rows
