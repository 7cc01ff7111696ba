"""Estimated spectra, with their covariance and windows."""

import copy
import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.checks import frozen
from .._core.errors import InputError, listing, warn
from .._core.types import Array, FilePath, Pair, Spectra
from .._model.bins import Bins, check_coarser
from .._model.field import component_names
from .._model.spectra import all_pairs, as_array, pair_of, require_length, tables_of
from .._qml.bands import Bands
from .._qml.moments import Moments, times
from .._qml.problem import pair_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FieldSummary(NamedTuple):
    """What a result keeps of a field."""

    name: str
    spin: int
    nside: int
    sky_fraction: float
    lmax: int
    unit: str

    @property
    def components(self) -> tuple[str, ...]:
        return component_names(self.name, self.spin)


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

    def __init__(
        self,
        fields: tuple[FieldSummary, ...],
        pairs: tuple[Pair, ...],
        bins: Bins,
        response: Moments,
        estimates: Array,
        chi2: Array | float,
        dof: float,
        provenance: dict[str, Any],
    ) -> None:
        self._fields, self._pairs, self._bins, self._response = fields, pairs, bins, response
        self._estimates, self._dof, self._provenance = frozen(estimates), dof, provenance
        self._chi2 = frozen(np.array(chi2))
        self._field_of = {name: field for field in fields for name in field.components}
        self._places = {p: i for i, pair in enumerate(pairs) for p in (pair, pair[::-1])}

    def _place(self, pair: Any) -> int:
        a, b = pair_of(pair, self.components, "the request")
        place = self._places.get((self.components[a], self.components[b]))
        if place is None:
            raise InputError(
                f"{tuple(pair)} was not estimated: the pairs are {listing(self.pairs)}"
            )
        return place

    @property
    def ell(self) -> Array:
        """The mean multipole of each band."""
        return self._bins.ell

    @property
    def bins(self) -> Bins:
        """The bands."""
        return self._bins

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The estimated pairs, in order."""
        return self._pairs

    @property
    def components(self) -> tuple[str, ...]:
        """The components of all fields, in order."""
        return tuple(self._field_of)

    @property
    def chi2(self) -> float | Array:
        """The goodness of fit d^T M d, of each realisation if there are several."""
        return frozen(self._chi2) if self._chi2.ndim else float(self._chi2)

    @property
    def dof(self) -> float:
        """The mean of `chi2` under the model: with optimal weights, the number of modes."""
        return self._dof

    @property
    def fiducial(self) -> dict[Pair, Array]:
        """The fiducial of every pair, and zero at multipoles that the model does not use."""
        return ByPair(zip(all_pairs(self.components), self._response.fiducial.copy(), strict=True))

    @property
    def provenance(self) -> dict[str, Any]:
        """What produced the result: the version, the time, the options and any job file."""
        return copy.deepcopy(self._provenance)

    def __getitem__(self, pair: Pair) -> Array:
        return frozen(self._estimates[..., self._place(pair), :])

    def __contains__(self, pair: object) -> bool:
        return isinstance(pair, tuple) and pair in self._places

    def error(self, a: str, b: str) -> Array:
        """The standard deviations of `result[a, b]`."""
        return frozen(self._response.errors[self._place((a, b))].copy())

    def unit(self, a: str, b: str) -> str | None:
        """The product of the two fields' units, if either is known."""
        pair_of((a, b), self.components, "the request")
        first, second = (self._field_of[name].unit for name in (a, b))
        if first and first == second:
            return f"{first}^2" if first.isalpha() else f"({first})^2"
        return f"{first} {second}".strip() or None

    def covariance(self, p: Pair | None = None, q: Pair | None = None) -> Array:
        """The whole covariance, pair-major, or the block (band of `p`, band of `q` or `p`)."""
        if p is None and q is not None:
            raise InputError("give both pairs of a block of the covariance, or neither")
        rows = np.arange(len(self.pairs)) if p is None else np.array([self._place(p)])
        columns = rows if q is None else np.array([self._place(q)])
        return self._response.covariance_between(rows, columns)

    def window(self, p: Pair, q: Pair | None = None) -> Array:
        """Axes (band, ell from 0): the response of the bandpowers of `p` to C_ell of `q` or `p`."""
        source = np.array(pair_of(p if q is None else q, self.components, "the request"))
        return self._response.window(self._place(p), int(pair_index(source, len(self.components))))

    def _theory(self, spectra: Spectra) -> Array:
        """Spectra as an array (all pairs, ell)."""
        names, response = self.components, self._response
        tables = tables_of(spectra, names, "the theory")
        reach = np.array([self._field_of[name].lmax for name in names])
        long = {
            (a, b): t for (a, b), t in tables.items() if min(reach[a], reach[b]) >= self.bins.lmax
        }
        require_length(long, names, self.bins.lmax, "the theory", "the bands need")
        ell = np.arange(response.fiducial.shape[1])
        first = np.array([self._field_of[name].spin for name in names])
        used = (ell >= np.maximum(first, self._provenance["deproject_below"])[:, None]) & (
            ell <= reach[:, None]
        )
        short = {pair: t.size for pair, t in tables.items() if t.size <= min(reach[list(pair)])}
        if short:
            self._check_tail(short)
        return np.asarray(as_array(tables, names, used, "the theory")[np.triu_indices(len(names))])

    def _check_tail(self, lengths: dict[tuple[int, int], int]) -> None:
        """Warn if spectra end where the fiducial still affects the bands."""
        response = self._response
        tail = np.zeros_like(response.fiducial)
        for pair, length in lengths.items():
            index = pair_index(np.array(pair), len(self.components))
            tail[index, length:] = response.fiducial[index, length:]
        shift = np.abs(response.solve(response.respond(tail)) / response.errors).max()
        if shift > 0.05:
            warn(
                f"the theory stops at ell {min(lengths.values()) - 1} and counts as zero above, "
                f"where the fiducial adds up to {shift:.2g} sigma to a band: extend it to ell "
                f"{tail.shape[1] - 1}, unless the sky really ends there"
            )

    def predict(self, spectra: Spectra) -> dict[Pair, Array]:
        """The expected bandpowers under a theory, by pair: what a likelihood compares with the data.

        As in a fiducial, an absent pair is zero. So is a spectrum past its end.
        """
        return ByPair(zip(self.pairs, self._response.predict(self._theory(spectra)), strict=True))

    def rebin(self, bins: Bins) -> "Result":
        """The result that wider or fewer bands would have given, with the same deprojection."""
        check_coarser(bins, self.bins)
        if self._provenance["basis"] != "harmonics":
            raise InputError(
                "a result in its own basis cannot be rebinned: build another estimator"
            )
        old, bands = self._response, Bands(bins.edges, bins.shape)
        new = old.rebinned(bands)
        q = times([block.fisher for block in old.blocks], self._estimates) + old.bias
        estimates = new.solve(q @ old.merging(bands).T - new.bias)
        return Result(
            self._fields, self.pairs, bins, new, estimates, self._chi2, self.dof, self._provenance
        )

    def _noted(self, **notes: Any) -> "Result":
        """A copy with more provenance."""
        other = copy.copy(self)
        other._provenance = self._provenance | notes
        return other

    def _single(self, what: str) -> Array:
        """The estimates (pair, band), which must be of one realisation."""
        if self._estimates.size != self._response.trace.size:
            raise InputError(
                f"{what} takes one realisation, but this result holds {len(self._estimates)}: "
                "estimate one set of maps"
            )
        return self._estimates.reshape(self._response.trace.shape)

    def save(self, path: FilePath) -> None:
        """Write everything to an HDF5 file for `load`. An earlier file is replaced only on success."""
        from .result_file import write_result

        write_result(self, path)

    def save_csv(self, path: FilePath) -> None:
        """Write a table with one row for each pair and band."""
        from .csv_file import write_csv

        write_csv(self, path)

    def save_sacc(self, path: FilePath, quantities: Mapping[str, str] | None = None) -> None:
        """Write a SACC FITS file. It needs the extra `sacc`.

        Args:
            path: Where to write.
            quantities: By field name, what it measures, such as `"galaxy_density"` or
                `"cmb_temperature"`. Without it the generic types `cl_00`, `cl_0e`... are used.
        """
        from .sacc_file import write_sacc

        write_sacc(self, path, quantities or {})

    def plot(
        self,
        kind: str = "spectra",
        *,
        theory: Spectra | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> "Figure":
        """A figure of `"spectra"` with errors, theory and residuals, `"correlation"` or `"windows"`.

        `theory` is by default the fiducial. Past 21 pairs, spectra are shown as a map of residuals
        and windows for a selection: name `pairs` to see others.
        """
        from .figures import figure

        return figure(self, kind, theory, pairs)

    def _summary(self) -> str:
        count = f"{len(self._estimates)} realisations, " if self._estimates.ndim == 3 else ""
        return (
            f"{len(self.pairs)} spectra in {len(self.bins)} bands from ell {self.bins.lmin} to "
            f"{self.bins.lmax}; {count}d^T M d = {self._chi2.mean():.1f} for {self.dof:.1f} "
            "degrees of freedom"
        )

    def __repr__(self) -> str:
        return f"<Result: {self._summary()}>"

    def _repr_html_(self) -> str:
        pairs, bands = self.pairs[:6], range(min(len(self.bins), 30))
        values = self._estimates.reshape(-1, *self._response.trace.shape)[0]
        errors, edges = self._response.errors, self.bins.edges
        head = "".join(f"<th>{html.escape(f'{a} × {b}')}</th>" for a, b in pairs)
        rows = [
            f"<tr><th>{edges[i]}–{edges[i + 1] - 1}</th>"
            + "".join(
                f"<td>{values[p, i]:.4g} ± {errors[p, i]:.2g}</td>" for p in range(len(pairs))
            )
            + "</tr>"
            for i in bands
        ]
        cut = len(pairs) * len(bands) < self._estimates.size
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._summary()}'
            f"{'. The first entries:' if cut else ''}</p>"
            f"<table><tr><th>ell</th>{head}</tr>{''.join(rows)}</table></div>"
        )
