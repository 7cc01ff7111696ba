"""Catalogues as users read them: into maps of counts, or into fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..._core.errors import InputError
from ..._core.types import Array, FilePath
from ..._model.field import Field, checked_name
from ..._model.points.point_field import field_of_points, shear_responses
from ..._runtime.progress import Report
from .binning import Counts, counts_of, value_sums_of
from .choice import ObjectChoice
from .reading import Sample

Names = str | Sequence[str]


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [names]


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
