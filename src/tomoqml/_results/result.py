"""Estimated spectra, with their covariance and windows, as users see them."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._core.checks import frozen
from .._core.errors import InputError
from .._core.types import Array, FilePath, Pair, Spectra
from .._model.bins import Bins
from .._model.spectra import all_pairs
from .csv_file import write_csv
from .html_table import html_table
from .measurement import Measurement
from .result_file import write_result
from .sacc_file import write_sacc

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ByPair(dict[Pair, Array]):
    """A dictionary in which either order names a pair."""

    def __missing__(self, pair: Pair) -> Array:
        if pair[::-1] not in self:
            raise KeyError(pair)
        return self[pair[1], pair[0]]


class Result:
    """Bandpowers with their covariance and windows, from `Estimator.estimate` or `load`.

    `result[a, b]` holds the bandpowers of the sky's C_ell, with noise subtracted and beams
    removed, after a leading axis of realisations if the maps had one. A result cannot be changed.
    """

    def __init__(self, measurement: Measurement) -> None:
        self._measurement = measurement

    @property
    def ell(self) -> Array:
        """The mean multipole of each band."""
        return self.bins.ell

    @property
    def bins(self) -> Bins:
        """The bands."""
        return self._measurement.bins

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The estimated pairs, in order."""
        return self._measurement.pairs

    @property
    def components(self) -> tuple[str, ...]:
        """The components of all fields, in order."""
        return self._measurement.components

    @property
    def chi2(self) -> float | Array:
        """The goodness of fit d^T M d, of each realisation if there are several."""
        chi2 = self._measurement.chi2
        return frozen(chi2) if chi2.ndim else float(chi2)

    @property
    def dof(self) -> float:
        """The mean of `chi2` under the model: with optimal weights, the number of modes."""
        return self._measurement.dof

    @property
    def fiducial(self) -> dict[Pair, Array]:
        """The fiducial C_ell of every pair, and zero at multipoles that the model does not use."""
        spectra = self._measurement.moments.fiducial.copy()
        return ByPair(zip(all_pairs(self.components), spectra, strict=True))

    @property
    def provenance(self) -> dict[str, Any]:
        """What produced the result: the version, the time, the resolved options and any job file."""
        return copy.deepcopy(self._measurement.provenance)

    def __getitem__(self, pair: Pair) -> Array:
        return self._measurement.estimates[..., self._measurement.place(pair), :]

    def __contains__(self, pair: object) -> bool:
        return isinstance(pair, tuple) and pair in self._measurement.places

    def error(self, a: str, b: str) -> Array:
        """The standard deviations of `result[a, b]`."""
        return frozen(self._measurement.errors[self._measurement.place((a, b))].copy())

    def unit(self, a: str, b: str) -> str | None:
        """The product of the two fields' units, if either is known."""
        return self._measurement.unit(a, b)

    def covariance(self, p: Pair | None = None, q: Pair | None = None) -> Array:
        """The whole covariance, pair-major, or the block (band of `p`, band of `q` or `p`)."""
        if p is None and q is not None:
            raise InputError("give both pairs of a block of the covariance, or neither")
        rows, columns = (None if pair is None else self._measurement.place(pair) for pair in (p, q))
        return self._measurement.covariance(rows, columns)

    def window(self, p: Pair, q: Pair | None = None) -> Array:
        """Axes (band, ell from 0): the response of the bandpowers of `p` to C_ell of `q` or `p`."""
        return self._measurement.window(p, q)

    def predict(self, spectra: Spectra) -> dict[Pair, Array]:
        """The expected bandpowers under a theory, by pair."""
        return ByPair(zip(self.pairs, self._measurement.predict(spectra), strict=True))

    def rebin(self, bins: Bins) -> Result:
        """The result that wider or fewer bands would have given, with the same deprojection."""
        return Result(self._measurement.rebinned(bins))

    def save(self, path: FilePath) -> None:
        """Write everything to an HDF5 file for `load`."""
        write_result(self._measurement, path)

    def save_csv(self, path: FilePath) -> None:
        """Write a table with one row for each pair and band."""
        write_csv(self._measurement, path)

    def save_sacc(self, path: FilePath, quantities: Mapping[str, str] | None = None) -> None:
        """Write a SACC FITS file. It needs the extra `sacc`."""
        write_sacc(self._measurement, path, quantities or {})

    def plot(
        self,
        kind: str = "spectra",
        *,
        theory: Spectra | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> Figure:
        """A figure of the result."""
        from .figures import figure  # Matplotlib is slow to import

        return figure(self._measurement, kind, theory, pairs)

    def __repr__(self) -> str:
        return f"<Result: {self._measurement.summary()}>"

    def _repr_html_(self) -> str:
        return html_table(self._measurement)


def measurement_of(result: Result) -> Measurement:
    """Return what a result holds, for the rest of the package."""
    return result._measurement


def with_notes(result: Result, **notes: Any) -> Result:
    """Return a copy of a result with more entries in its provenance."""
    measurement = result._measurement
    return Result(replace(measurement, provenance=measurement.provenance | notes))
