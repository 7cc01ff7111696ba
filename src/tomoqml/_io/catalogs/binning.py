"""Sums over the objects of a catalogue in pixels, for each of its bins."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..._core.checks import whole_number
from ..._core.errors import InputError
from ..._core.types import Array
from ..._model.points.objects import Objects
from ..._model.points.scatter import noise_correlation
from ..._model.points.sums import CountSums, ValueSums
from ..._runtime.machine import keep_freed_memory
from ..._runtime.progress import Report, reporter
from ..._runtime.threads import thread_count
from ..._sphere import pixels
from ..maps.healpix_maps import MAX_NSIDE
from .reading import Sample, objects_of


class Counts(NamedTuple):
    """Holds RING maps with axes (bin, pixel), for `overdensity`."""

    #: The sum of the weights.
    counts: Array
    #: The sum of the squared weights.
    squares: Array


def counts_of(
    sample: Sample, nside: int, progress: bool | Report, cap: int | None = None
) -> Counts:
    """Count a sample, within a `cap` on memory."""
    nside = whole_number(nside, "nside", least=1, most=MAX_NSIDE)
    sums = CountSums(sample.choice.count, nside, f"counting {sample.path}", cap)
    _add_all(sample, sums, progress)
    return Counts(sums.totals[..., 0], sums.totals[..., 1])


def value_sums_of(
    sample: Sample, nside: int, progress: bool | Report, cap: int | None = None
) -> ValueSums:
    """Sum the values of a sample for an analysis at `nside`, within a `cap` on memory."""
    sums = ValueSums(sample.choice.count, nside, len(sample.values), f"binning {sample.path}", cap)
    _add_all(sample, sums, progress)
    with closing(objects_of(sample, is_quiet=True)) as again:
        sums.merge_repeats(again)
    return sums


def _add_all(sample: Sample, sums: CountSums | ValueSums, progress: bool | Report) -> None:
    keep_freed_memory()
    with reporter(progress) as report, closing(objects_of(sample, report)) as chunks:
        _while_reading(chunks, sums.add)
    for place, totals in enumerate(sums.totals):
        if not totals[:, 0].any():
            raise InputError(
                f"{sample.path} has no objects{sample.choice.describe(place)}: check the file, its "
                f"bins and cuts{', and the mask' * bool(sample.inside)}"
            )


def _while_reading(chunks: Iterable[Objects], add: Callable[[Objects], None]) -> None:
    """Add the chunks in order. If a second thread is allowed, it adds one while the next is read."""
    with ThreadPoolExecutor(1) as helper:
        has_help, adding = thread_count() > 1, list[Future[None]]()
        for chunk in chunks:
            if adding:
                adding.pop().result()
            if has_help:
                adding.append(helper.submit(add, chunk))
            else:
                add(chunk)
        for each in adding:
            each.result()


def shared_weights(
    first: Sample, second: Sample, nside: int, progress: bool | Report
) -> dict[tuple[int, int], Array]:
    """Return maps of the sum of weight times weight, over the rows of one file that two samples both hold.

    They go by a bin of each sample. Pairs of bins that share nothing are left out. If the samples take
    different values, or calibrate them differently, each map is multiplied by the correlation of their noise.
    """
    npix, out = 12 * nside**2, dict[tuple[int, int], Array]()
    of_values = dict[tuple[int, int], ValueSums]()
    with (
        reporter(progress) as report,
        closing(objects_of(first, report, is_quiet=True)) as ones,
        closing(objects_of(second, is_quiet=True)) as others,
    ):
        for a, b in zip(ones, others, strict=True):
            rows = np.flatnonzero((a.bins >= 0) & (b.bins >= 0))
            places = pixels.pixels_at(nside, a.lon[rows], a.lat[rows])
            products = a.weights[rows] * b.weights[rows]
            pairs = a.bins[rows].astype(int) * second.choice.count + b.bins[rows]
            for pair in np.unique(pairs).tolist():
                key, own = divmod(pair, second.choice.count), pairs == pair
                np.add.at(out.setdefault(key, np.zeros(npix)), places[own], products[own])
                if _differ(first, second, *key):
                    if key not in of_values:
                        of_values[key] = ValueSums(3, nside, len(a.values), f"binning {first.path}")
                    _add_both(of_values[key], a, b, rows[own])
    for key, sums in of_values.items():
        if out[key].any():
            out[key] *= noise_correlation(sums.cells(0), sums.cells(1), sums.cells(2), nside)
    return out


def _differ(first: Sample, second: Sample, i: int, j: int) -> bool:
    """Return whether the values of a bin of each sample are not in proportion."""
    if first.responses is None or second.responses is None:
        return list(first.values) != list(second.values)
    ratios = first.responses[i] / second.responses[j]
    return list(first.values) != list(second.values) or not np.allclose(ratios, ratios[0])


def _add_both(sums: ValueSums, a: Objects, b: Objects, rows: Array) -> None:
    """Add some rows to three bins: with their values in `a`, with those in `b`, and with the sum of the two."""
    weights, first, second = (
        np.sqrt(a.weights[rows] * b.weights[rows]),
        a.values[:, rows],
        b.values[:, rows],
    )
    for place, values in enumerate([first, second, first + second]):
        bins = np.full(rows.size, place, np.int16)
        sums.add(Objects(bins, a.lon[rows], a.lat[rows], weights, values))
