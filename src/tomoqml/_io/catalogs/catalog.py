"""Catalogues summed in pixels: into maps of counts, into fields, and into the noise that two share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._catalogs.point_field import field_of_points, shear_responses
from ..._catalogs.scatter import noise_correlation
from ..._catalogs.sums import CountSums, Objects, ValueSums
from ..._core.checks import whole_number
from ..._core.errors import InputError
from ..._core.types import Array, FilePath
from ..._geometry import healpix
from ..._model.field import Field, checked_name
from ..._runtime.machine import keep_freed_memory
from ..._runtime.progress import Report, reporter
from ..._runtime.threads import thread_count
from ..maps.read_map import MAX_NSIDE
from .choice import ObjectChoice
from .reading import Sample, objects_of

Names = str | Sequence[str]


class Counts(NamedTuple):
    """A catalogue's objects in pixels, for `overdensity`. Both are RING maps with axes (bin, pixel).

    Attributes:
        counts: The sum of the weights.
        squares: The sum of the squared weights.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> np.savetxt("galaxies.txt", [[10, 20], [30, -5]], header="ra dec")
        >>> counts, squares = tq.read_catalog("galaxies.txt", 8)
        >>> counts.shape
        (1, 768)
    """

    counts: Array
    squares: Array


class Catalog:
    """Some objects of one or more files, in bins. They are read in chunks, whatever their size.

    Args:
        path: A FITS, HDF5, Parquet, Feather, NumPy, VOTable or text file; a folder of Parquet files or
            a HATS catalogue; or a pattern such as `"parts/*.fits"`, or a list of any of these. Parquet
            and Feather need the extra `parquet`. The others may be compressed.
        lon: The column of longitudes. In an HDF5 file, columns may go by path, as in `"gold/ra"`.
        lat: The column of latitudes.
        weight: A column of weights; by default each object counts once.
        redshift: The column that `edges` divide.
        edges: Bin i is `edges[i] <= redshift < edges[i + 1]`. By default there is one bin.
        label: In their place, a column of numbers or text that names each object's bin.
        labels: The value of that column in each bin.
        cuts: What every object must pass, as in `["mag < 24.5", "flags & 6 == 0", "kind != 'QSO'"]`.
        columns: The name of every column, for text with no header or a plain array; `""` skips one.
        unit: That of the positions, if the file does not state it: `"deg"`, which is the default,
            `"rad"`, or `"hour"` for longitudes in hours and latitudes in degrees.
        table: The FITS extension or the HDF5 group, if several have these columns.
        frame: That of the positions, if neither the file nor the columns' names state it.
        rotate_to: The frame of the maps, such as `"galactic"`, `"equatorial"` or `"ecliptic"`.
            Shear is turned with the axes. By default nothing is rotated.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> rng = np.random.default_rng(1)
        >>> rows = rng.uniform([0, -60, 0, -0.5, -0.5], [90, 0, 1, 0.5, 0.5], (5000, 5))
        >>> np.savetxt("sources.txt", rows, header="ra dec z e1 e2")
        >>> sources = tq.Catalog("sources.txt", redshift="z", edges=[0, 0.5, 1], cuts=["dec < -5"])
    """

    def __init__(
        self,
        path: FilePath | Sequence[FilePath],
        *,
        lon: str = "ra",
        lat: str = "dec",
        weight: str | None = None,
        redshift: str | None = None,
        edges: ArrayLike | None = None,
        label: str | None = None,
        labels: Sequence[float | str] | None = None,
        cuts: Names = (),
        columns: Sequence[str] | None = None,
        unit: str | None = None,
        table: str | None = None,
        frame: str | None = None,
        rotate_to: str | None = None,
    ) -> None:
        choice = ObjectChoice(cuts, redshift, edges, label, labels)
        self._sample = Sample(
            path, lon, lat, weight, choice, unit, table, frame, rotate_to, columns
        )

    def counts(self, nside: int, *, progress: bool | Report = True) -> Counts:
        """Count the objects in pixels.

        Args:
            nside: The resolution of the maps. Use the mask's, or with randoms 8 to 16 times that of
                the analysis.
            progress: As for `Estimator`.

        Returns:
            A named tuple of RING maps for `overdensity`, each with shape (bin, npix): `counts` is the
            sum of the weights, and `squares` that of their squares.

        Examples:
            >>> sources.counts(8).counts.shape
            (2, 768)
        """
        return counts_of(self._sample, nside, progress)

    def fields(
        self,
        names: Names,
        values: Names,
        nside: int,
        *,
        multiplicative_bias: ArrayLike = 0.0,
        progress: bool | Report = True,
    ) -> tuple[list[Field], dict[str, Array]]:
        """Make a `catalog_field` of each bin.

        Args:
            names: A name for the field of each bin.
            values: The column of a scalar, or the two of a shear. A minus sign in front of a name
                flips that component.
            nside: The resolution of the analysis.
            multiplicative_bias: One m for all bins, or a list with one for each. For the two
                components of a shear, each entry is a pair, and `[[m1, m2]]` serves all bins.
            progress: As for `Estimator`.

        Returns:
            The fields, and their maps by name.

        Examples:
            >>> fields, maps = sources.fields(["near", "far"], ["e1", "-e2"], nside=4)
            >>> fields[0].components, maps["far"].shape
            (('near.E', 'near.B'), (2, 192))
        """
        names, values = [*map(checked_name, _listed(names))], _listed(values)
        if len(names) != (count := self._sample.choice.count):
            raise InputError(f"the catalogue has {count} bins: give as many names")
        if len(values) not in (1, 2):
            raise InputError(f"values must name one column, or the two of a shear, not {values}")
        responses = shear_responses(multiplicative_bias, count, len(values), "the catalogue")
        sample = replace(self._sample, values=values, responses=responses)
        sums = value_sums_of(sample, nside, progress)
        made = [field_of_points(name, sums.cells(i), nside) for i, name in enumerate(names)]
        return [field for field, _ in made], {field.name: each for field, each in made}


def read_catalog(
    path: FilePath,
    nside: int,
    *,
    lon: str = "ra",
    lat: str = "dec",
    weight: str | None = None,
    redshift: str | None = None,
    edges: ArrayLike | None = None,
    unit: str | None = None,
) -> Counts:
    """Count the objects of a catalogue in pixels, by redshift bin. It is short for `Catalog(...).counts`.

    Args:
        path: The file, in any format that `Catalog` reads.
        nside: The resolution of the maps. Use the mask's.
        lon: The column of longitudes, in the frame of the mask.
        lat: The column of latitudes.
        weight: A column of weights; by default each object counts once.
        redshift: The column that `edges` divide.
        edges: Bin i is `edges[i] <= redshift < edges[i + 1]`. By default there is one bin.
        unit: That of the positions, as for `Catalog`.

    Returns:
        A named tuple of RING maps for `overdensity`, each with shape (redshift bin, npix): `counts`
        is the sum of the weights, and `squares` that of their squares.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> rows = [[10, 20, 0.1], [30, -5, 0.4], [200, 60, 0.5]]
        >>> np.savetxt("galaxies.txt", rows, header="ra dec z")
        >>> found = tq.read_catalog("galaxies.txt", 8, redshift="z", edges=[0, 0.3, 0.6])
        >>> found.counts.shape, found.counts.sum(axis=1).tolist()
        ((2, 768), [1.0, 2.0])
    """
    catalog = Catalog(
        path, lon=lon, lat=lat, weight=weight, redshift=redshift, edges=edges, unit=unit
    )
    return catalog.counts(nside)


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
        _add_while_reading(chunks, sums.add)
    for place, totals in enumerate(sums.totals):
        if not totals[:, 0].any():
            raise InputError(
                f"{sample.path} has no objects{sample.choice.describe(place)}: check the file, its "
                f"bins and cuts{', and the mask' * bool(sample.inside)}"
            )


def _add_while_reading(chunks: Iterable[Objects], add: Callable[[Objects], None]) -> None:
    """Add the chunks in order. If a second thread is allowed, it adds one while the next is read."""
    with ThreadPoolExecutor(1) as pool:
        has_second_thread, adding = thread_count() > 1, list[Future[None]]()
        for chunk in chunks:
            if adding:
                adding.pop().result()
            if has_second_thread:
                adding.append(pool.submit(add, chunk))
            else:
                add(chunk)
        for each in adding:
            each.result()


def shared_weights(
    first: Sample, second: Sample, nside: int, progress: bool | Report
) -> dict[tuple[int, int], Array]:
    """Return maps of the sum of w_1 w_2 over the objects of one file that are in both samples.

    This gives the noise between two fields. The keys are a bin of each sample, and pairs that share
    no object are left out. If the samples take different values, or calibrate them differently,
    each map is multiplied by the correlation of their noise.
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
            places = healpix.pixels_at(nside, a.lon[rows], a.lat[rows])
            products = a.weights[rows] * b.weights[rows]
            pairs = a.bins[rows].astype(int) * second.choice.count + b.bins[rows]
            for pair in np.unique(pairs).tolist():
                key, own = divmod(pair, second.choice.count), pairs == pair
                np.add.at(out.setdefault(key, np.zeros(npix)), places[own], products[own])
                if _values_differ(first, second, *key):
                    if key not in of_values:
                        of_values[key] = ValueSums(3, nside, len(a.values), f"binning {first.path}")
                    _add_both(of_values[key], a, b, rows[own])
    for key, sums in of_values.items():
        if out[key].any():
            out[key] *= noise_correlation(sums.cells(0), sums.cells(1), sums.cells(2), nside)
    return out


def _values_differ(first: Sample, second: Sample, i: int, j: int) -> bool:
    """Return whether the values in bin i of one sample and bin j of the other are not proportional."""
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


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [names]
