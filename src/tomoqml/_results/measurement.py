"""What a result holds, as the rest of the package uses it: arrays, and the names that go with them.

`Result` is the public face of a `Measurement`. Writers, figures and likelihoods work on this.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import frozen
from .._core.errors import InputError, listing, warn
from .._core.types import Array, Pair, Spectra
from .._model.bins import Bins, check_coarser
from .._model.field import component_names, place_of
from .._model.footprint import as_percent
from .._model.spectra import as_array, pair_of, require_length, tables_of
from .._qml.amplitudes import noise_name, pair_index
from .._qml.moments import Moments
from .._qml.rebinning import Rebinning
from .mocks import Mocks


class FieldSummary(NamedTuple):
    """A result keeps this much of each field."""

    name: str
    spin: int
    nside: int
    #: The fraction of the sky that was used.
    sky_fraction: float
    lmax: int
    unit: str
    #: The fraction that was observed. Files from before version 3 do not hold it.
    observed_fraction: float | None = None

    @property
    def components(self) -> tuple[str, ...]:
        return component_names(self.name, self.spin)


class Fitted(NamedTuple):
    """These are the amplitudes of one field's templates, after any axis of realisations, and their errors."""

    amplitudes: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """Holds estimated amplitudes with their moments. Its bandpowers have axes (..., pair, band)."""

    fields: tuple[FieldSummary, ...]
    pairs: tuple[Pair, ...]
    bins: Bins
    moments: Moments
    #: Axes (amplitude), after one of realisations if the maps had one.
    amplitudes: Array
    #: d^T M d, with the axis of realisations if there is one.
    chi2: Array
    dof: float
    provenance: dict[str, Any]
    #: By the name of each field that has templates. Files from before version 4 do not hold them.
    templates: Mapping[str, Fitted] = dataclasses.field(default_factory=dict)
    #: A rough N_ell with axes (component, component, ell), where some auto-spectrum was not estimated.
    noise_power: Array | None = None
    #: If there are any, they give the covariance in place of the moments.
    mocks: Mocks | None = None

    @cached_property
    def field_of(self) -> dict[str, FieldSummary]:
        """This gives the field of each component, by name and in order."""
        return {name: field for field in self.fields for name in field.components}

    @cached_property
    def components(self) -> tuple[str, ...]:
        """These are the components of all fields, in order."""
        return tuple(self.field_of)

    @cached_property
    def places(self) -> dict[Pair, int]:
        """This gives the place of each estimated pair in `pairs`, under both orders of its names."""
        return {key: place for place, pair in enumerate(self.pairs) for key in (pair, pair[::-1])}

    def place(self, pair: Any) -> int:
        """Return the place of a pair that the user names, or say why it has none."""
        a, b = pair_of(pair, self.components, "the request")
        place = self.places.get((self.components[a], self.components[b]))
        if place is None:
            raise InputError(
                f"{tuple(pair)} was not estimated: the pairs are {listing(self.pairs)}"
            )
        return place

    def spectrum(self, pair: Any) -> int:
        """Return the place of a pair that the user names among all pairs, estimated or not."""
        numbers = pair_of(pair, self.components, "the request")
        return int(pair_index(np.array(numbers), len(self.components)))

    @property
    def is_stacked(self) -> bool:
        """This says whether the estimates have a leading axis of realisations."""
        return self.amplitudes.ndim == 2

    @property
    def estimates(self) -> Array:
        """These are the estimated bandpowers."""
        return self.moments.index.bandpowers(frozen(self.amplitudes))

    @property
    def realisations(self) -> Array:
        """These are the estimates with an axis of realisations, even if there is only one."""
        return self.moments.index.bandpowers(np.atleast_2d(self.amplitudes))

    @property
    def errors(self) -> Array:
        """These are the standard deviations of the bandpowers."""
        return self.moments.index.bandpowers((self.mocks or self.moments).errors)

    @cached_property
    def noise_levels(self) -> dict[str, tuple[Array, float]]:
        """This gives the factor on the stated noise and its error, for each field whose level is free."""
        index, out = self.moments.index, {}
        # Where the fiducial has another shape than the bands, a little of it would count as noise.
        excess = self.amplitudes - self.moments.predict(self.moments.fiducial)
        for number, field in enumerate(self.fields):
            if noise_name(number) in index.extras:
                place = index.of_extra(noise_name(number))
                # An iteration scales the noise of the model, and notes by how much.
                in_model = self.provenance.get("noise_factors", {}).get(field.name, 1.0)
                level = in_model * (1 + excess[..., place])
                out[field.name] = (
                    level,
                    in_model * float((self.mocks or self.moments).errors[place]),
                )
        return out

    def noise_level(self, name: Any) -> tuple[Array, float]:
        """Return one of the `noise_levels` by a user's name, or say why there is none."""
        place_of(name, [field.name for field in self.fields], "the request")
        if name not in self.noise_levels:
            raise InputError(
                f"the noise level of {name!r} was not estimated: give the estimator "
                f"free_noise=[{name!r}]"
            )
        return self.noise_levels[name]

    def fitted(self, name: Any) -> Fitted:
        """Return the fit of a field's templates by a user's name, or say why there is none."""
        place_of(name, [field.name for field in self.fields], "the request")
        if name not in self.templates:
            raise InputError(
                f"this result holds no amplitudes of templates of {name!r}: give the field "
                "templates, and estimate again"
            )
        return self.templates[name]

    def single(self, what: str) -> Array:
        """Return the estimates of the one realisation, or say that `what` takes no more than one."""
        if len(self.realisations) != 1:
            raise InputError(
                f"{what} takes one realisation, but this result holds {len(self.realisations)}: "
                "estimate one set of maps"
            )
        return np.asarray(self.realisations[0])

    def unit(self, a: str, b: str) -> str | None:
        """Return the product of the units of two components, if either is known."""
        pair_of((a, b), self.components, "the request")
        first, second = (self.field_of[name].unit for name in (a, b))
        if first and first == second:
            return f"{first}^2" if first.isalpha() else f"({first})^2"
        return f"{first} {second}".strip() or None

    def covariance(self, rows: ArrayLike | None = None, columns: ArrayLike | None = None) -> Array:
        """Return the covariance between the pairs at some places: by default all, and the same."""
        index = self.moments.index
        first = index.of_pairs(np.arange(len(self.pairs)) if rows is None else rows)
        second = first if columns is None else index.of_pairs(columns)
        return (self.mocks or self.moments.covariance).between(first, second)

    def window(self, pair: Pair, source: Pair | None = None) -> Array:
        """Return the window (band, ell) of a pair to the spectrum of `source`, by default its own."""
        spectrum = self.spectrum(pair if source is None else source)
        return self.moments.window(self.moments.index.of_pairs(self.place(pair)), spectrum)

    @cached_property
    def fiducial_bandpowers(self) -> Array:
        """These are the expected bandpowers under the fiducial."""
        return frozen(self.moments.index.bandpowers(self.moments.predict(self.moments.fiducial)))

    def predict(self, spectra: Spectra) -> Array:
        """Return the expected bandpowers under a theory."""
        return self.moments.index.bandpowers(self.moments.predict(self.laid_out(spectra)))

    def used_multipoles(self) -> Array:
        """Return where a spectrum has any effect, with axes (component, ell)."""
        fields, ell = self.field_of.values(), np.arange(self.moments.fiducial.shape[1])
        first = np.array([max(field.spin, self.provenance["deproject_below"]) for field in fields])
        return (ell >= first[:, None]) & (
            ell <= np.array([field.lmax for field in fields])[:, None]
        )

    def laid_out(self, spectra: Spectra) -> Array:
        """Check a user's spectra, and lay them out with axes (all pairs, ell)."""
        names, used = self.components, self.used_multipoles()
        tables = tables_of(spectra, names, "the theory")
        reach = np.array([self.field_of[name].lmax for name in names])
        long = {
            (a, b): t for (a, b), t in tables.items() if min(reach[a], reach[b]) >= self.bins.lmax
        }
        require_length(long, names, self.bins.lmax, "the theory", "the bands need")
        short = {pair: t.size for pair, t in tables.items() if t.size <= min(reach[list(pair)])}
        if short:
            self._check_tail(short)
        return np.asarray(as_array(tables, names, used, "the theory")[np.triu_indices(len(names))])

    def _check_tail(self, lengths: dict[tuple[int, int], int]) -> None:
        """Warn if spectra end where the fiducial still affects the bands."""
        moments = self.moments
        tail = np.zeros_like(moments.fiducial)
        for pair, length in lengths.items():
            index = pair_index(np.array(pair), len(self.components))
            tail[index, length:] = moments.fiducial[index, length:]
        shifts = moments.solve(moments.couple(tail)) / moments.errors
        shift = np.abs(moments.index.bandpowers(shifts)).max()
        if shift > 0.05:
            warn(
                f"the theory stops at ell {min(lengths.values()) - 1} and counts as zero above, "
                f"where the fiducial adds up to {shift:.2g} sigma to a band: extend it to ell "
                f"{tail.shape[1] - 1}, unless the sky really ends there"
            )

    def rebinned(self, bins: Bins) -> "Measurement":
        """Return the measurement in other `bins`, by way of q = F (estimate) + b."""
        check_coarser(bins, self.bins)
        if self.provenance["basis"] != "harmonics":
            raise InputError(
                "a result in its own basis cannot be rebinned: build another estimator"
            )
        rebinning = Rebinning(
            self.moments,
            bins,
            self.provenance.get("free_above", False),
            self.provenance.get("buffer_width"),
            "float32" if self.provenance["precision"] == "single" else "float64",
        )
        moments = rebinning.moments(self.moments)

        def merged(amplitudes: Array) -> Array:
            q = self.moments.fisher.times(amplitudes) + self.moments.bias
            return moments.estimate(rebinning.vectors(q))

        mocks = self.mocks and self.mocks.through(merged)
        return replace(
            self, bins=bins, moments=moments, amplitudes=merged(self.amplitudes), mocks=mocks
        )

    def summary(self) -> str:
        """Say in one line what was measured, how well the model fits, and how much sky was used."""
        count = f"{len(self.amplitudes)} realisations, " if self.is_stacked else ""
        return (
            f"{len(self.pairs)} spectra in {len(self.bins)} bands from ell {self.bins.lmin} to "
            f"{self.bins.lmax}; {count}d^T M d = {self.chi2.mean():.1f} for {self.dof:.1f} "
            f"degrees of freedom{self._sky_used()}"
            + (f"; errors from {len(self.mocks)} mocks" if self.mocks else "")
        )

    def _sky_used(self) -> str:
        shares = [f.sky_fraction / f.observed_fraction for f in self.fields if f.observed_fraction]
        span = " to ".join(dict.fromkeys(as_percent(pick(shares)) for pick in (min, max) if shares))
        return f"; {span} of the observed sky used" if span else ""
