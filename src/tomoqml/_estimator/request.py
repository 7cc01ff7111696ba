"""An estimator's arguments, checked and turned into the problem that a solver takes."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from .._core.checks import one_of, real_array, whole_number
from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.bins import Bins, check_bins, end_to_end, multipoles
from .._model.field import Field, footprint_of
from .._model.noise import NoiseModel, Weights, dense_terms_numbers
from .._model.spectra import chosen_pairs, require_length, tables_of
from .._qml.amplitudes import AmplitudeIndex, noise_name
from .._qml.buffers import buffers_below
from .._qml.covariance import Covariance
from .._qml.deprojection import Deprojection
from .._qml.derivatives import Derivatives
from .._qml.extensions.outside_bands import AboveBands
from .._qml.mixing import alike_fields, decoupling, mixed, rescaling
from .._qml.problem import Problem
from .._qml.sky import Groups, same_group
from .band_basis import band_harmonics
from .nuisances import (
    buffer_width,
    first_kept,
    freed_fields,
    guards_for,
    last_guard,
    noise_derivative,
    wants_free_above,
)
from .options import DECIDING, NAMED_WEIGHTS, Basis, Options
from .responses import highest_lmax, last_multipole
from .survey import Survey


def cross_groups(survey: Survey, cross_only: Any) -> Groups | None:
    """Return the groups of fields that `cross_only` keeps apart, if it is set."""
    is_switch = isinstance(cross_only, bool | np.bool | None)
    if is_switch and not cross_only:
        return None
    named = [] if is_switch else cross_only
    if isinstance(named, Iterator):
        named = list(named)
    if (
        isinstance(named, str)
        or not np.iterable(named)
        or not all(isinstance(g, list | tuple) for g in named)
    ):
        raise InputError('cross_only must be True, or groups of fields like [["a", "b"], ["c"]]')
    groups = [sorted(survey.index(name, "cross_only") for name in g) for g in named if g]
    listed = [field for group in groups for field in group]
    if len(set(listed)) < len(listed):
        raise InputError("cross_only lists a field twice: each belongs to one group")
    groups += [[field] for field in range(len(survey.fields)) if field not in listed]
    if len(groups) < 2:
        raise InputError("cross_only needs at least two fields, in different groups")
    return sorted(groups)


def estimated_pairs(survey: Survey, pairs: Sequence[Pair] | None, groups: Groups | None) -> Array:
    """Return the components of the user's pairs, or of the default ones, with axes (pair, 2)."""
    sky = survey.sky
    if pairs is not None:
        return chosen_pairs(pairs, survey.components)
    every = np.stack(np.triu_indices(sky.ncomp), axis=1)
    if groups is None:
        return every
    return np.asarray(every[~same_group(groups, sky.nfield)[*sky.field_of_component[every.T]]])


# How many arrays with axes (component, component, ell) are alive at once, at the most; and the same
# for the values and indices of sparse noise. A test holds both to what is allocated.
_SPECTRA_COPIES = 10
_NUMBERS_PER_SPARSE_ENTRY = 20


def setup_bytes(fields: Sequence[Field], fiducial: Spectra, options: Options) -> int:
    """Count the most bytes that `Setup` holds at once, with no large allocation."""
    tables = fiducial.values() if isinstance(fiducial, Mapping) else []
    lengths = [operator.length_hint(table) for table in tables if np.iterable(table)]
    if options.lmax is None:
        nell = 1 + max(map(last_multipole, fields))
        nell = min(nell, max(lengths, default=nell))
    else:
        nell = whole_number(options.lmax, "lmax", least=0, most=highest_lmax(fields)) + 1
    ncomp = sum(len(field.components) for field in fields)
    numbers = (
        sum(lengths) + _SPECTRA_COPIES * ncomp**2 * nell + 3 * max(f.mask.size for f in fields)
    )
    size_of = {field.name: footprint_of(field).size for field in fields}
    # Decoupling spreads each pixel's noise over all fields.
    decoupled = isinstance(options.weights, str) and options.weights == "decoupled"
    for field in fields:
        partners = len(fields) if decoupled else 1 + 2 * len(field.cross_noise)
        numbers += (
            _NUMBERS_PER_SPARSE_ENTRY * partners * footprint_of(field).size * len(field.components)
        )
        for name, noise in {**field.cross_noise, field.name: field.noise}.items():
            numbers += dense_terms_numbers(noise, size_of[field.name], size_of.get(name, 0))
    return 8 * numbers


def _checked_accuracy(accuracy: Any) -> float:
    is_number = isinstance(accuracy, Real) and not isinstance(accuracy, bool)
    if not (is_number and 0.001 <= accuracy <= 1):
        raise InputError(
            f"accuracy is a share of an error bar, from 0.001 to 1, not {accuracy!r}: 0.1 suits most work"
        )
    return float(accuracy)


class Setup:
    """Checks what is to be estimated, and holds it both by name and as a `Problem`.

    A saved estimator passes the `mixing`, the `last_band`, the guards `above` the bands and the
    `fidelity` of averaged fields that its weights and moments were made for.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        fiducial: Spectra,
        bins: Bins,
        options: Options,
        mixing: Array | None = None,
        last_band: int | None = None,
        above: AboveBands | None = None,
        fidelity: Fidelity = QUICKEST,
    ) -> None:
        self.bins = check_bins(bins)
        below = first_kept(options, bins, fields, fiducial)
        is_free_below = options.deproject_below is None
        free_above = wants_free_above(options.free_above, options.basis is not None)
        if last_band is None:
            last_band = last_guard(fields, bins) if free_above else bins.lmax
        self.last_band = last_band
        self.survey = survey = Survey(
            fields,
            fiducial,
            options.lmax,
            "the fiducial",
            below,
            self.last_band,
            is_tabulated=not options.is_iterative,
            fidelity=fidelity,
        )
        self.groups = cross_groups(survey, options.cross_only)
        pairs = estimated_pairs(survey, options.pairs, self.groups)
        self.pairs = tuple((survey.components[a], survey.components[b]) for a, b in pairs)
        self._check_reach(pairs)
        self.signal = survey.signal(survey.tables, "the fiducial")
        noisy = freed_fields(options.free_noise, survey.fields)
        #: How the multipoles above the bands are cut up, if their power is free.
        self.above = above or (guards_for(survey, bins, pairs) if free_above else None)

        #: The options as they were understood, and safe from the caller's later changes.
        self.options = replace(
            options,
            pairs=self.pairs,
            deproject_below=None if is_free_below else below,
            lmax=None if options.lmax is None else int(options.lmax),
            cross_only=[[survey.names[f] for f in group] for group in self.groups or []] or False,
            free_noise=[survey.names[field] for field in noisy] or False,
            free_above=free_above,
            weights=self._weights(options.weights),
            basis=None,
            accuracy=_checked_accuracy(options.accuracy),
            seed=whole_number(options.seed, "seed", least=0),
        )
        bands, deprojection = bins, survey.deprojection()
        truth = self.covariance(None, None, "the fiducial")
        weighting = self._weighting(truth)
        if mixing is None:
            self._check_power(truth)
            mixing = self._mixing(truth, weighting or truth, deprojection, bands)
        if self.options.weights == "decoupled" and self._links_fields(truth):
            alone = [[field] for field in range(survey.sky.nfield)]
            weighting = mixed(survey.sky, mixing, weighting or truth).within(survey.sky, alone)
        elif weighting is not None:
            weighting = mixed(survey.sky, mixing, weighting)
        by_pair = self.signal[np.triu_indices(survey.sky.ncomp)]
        width = buffer_width(survey.fields) if is_free_below else None
        if width is not None and below < bins.lmin:
            choices = np.arange(below, bins.lmin + 1)
            bands = end_to_end(buffers_below(choices, width, by_pair, survey.sky.ncomp), bands)
        nbuffer, basis = len(bands) - len(bins), None
        if options.basis is not None:
            buffers = [band_harmonics(survey.sky, bands, band) for band in range(nbuffer)]
            basis = buffers + self._factors(options.basis)
        guarded = bands if self.above is None else self.above.extended(bands)
        index = AmplitudeIndex(pairs, survey.sky.ncomp, guarded, tuple(map(noise_name, noisy)))
        levels = tuple(noise_derivative(survey, field) for field in noisy)
        self.problem = Problem(
            survey.sky,
            mixed(survey.sky, mixing, truth),
            weighting,
            deprojection,
            Derivatives(survey.sky, index, basis, levels, tuple(noisy)),
            by_pair,
            mixing,
            options.dtype,
            self.options.accuracy,
            self.options.seed,
            self.above,
            width,
            nbuffer,
        )

    def resolved_options(self) -> dict[str, Any]:
        """Return the options that decide the result, with every default filled in, fit for JSON."""
        options, survey = self.options, self.survey
        return {name: getattr(options, name) for name in DECIDING} | {
            "pairs": [list(pair) for pair in self.pairs],
            "deproject_below": survey.below,
            "buffer_width": self.problem.buffer_width,
            "lmax": {
                name: lmax for name, (lmax, _) in zip(survey.names, survey.limits, strict=True)
            },
            "weights": options.weights if isinstance(options.weights, str) else "custom",
            "basis": "harmonics" if self.problem.derivatives.basis is None else "custom",
        }

    def covariance(
        self, spectra: Spectra | None, noise: NoiseModel | None, what: str
    ) -> Covariance:
        """Return the covariance of the user's fields, with the spectra or some noise replaced."""
        survey, signal = self.survey, self.signal
        if spectra is not None:
            tables = tables_of(spectra, survey.components, what)
            require_length(tables, survey.components, self.bins.lmax, what, "the bands need")
            signal = survey.signal(tables, what)
        return survey.covariance(signal, survey.noise(noise, self.bins.lmax))

    def _check_reach(self, pairs: Array) -> None:
        survey, bins = self.survey, self.bins
        estimated = np.unique(survey.sky.field_of_component[pairs])
        for index in estimated:
            field, (limit, reason) = survey.fields[index], survey.limits[index]
            if limit < bins.lmax:
                raise InputError(
                    f"the bands need {bins.lmax + 1} multipoles (to ell {bins.lmax}), but the signal "
                    f"of field {field.name!r} stops at ell {limit}, as {reason}: extend it, or end "
                    "the bands there"
                )
            if bins.edges[1] <= field.spin:
                raise InputError(
                    f"the spin-2 field {field.name!r} has no modes below ell 2: start the bands there"
                )
        measured = set(survey.sky.components_of(estimated.tolist()))
        tables = {pair: table for pair, table in survey.tables.items() if measured.issuperset(pair)}
        require_length(tables, survey.components, bins.lmax, "the fiducial", "the bands need")

    def _check_power(self, truth: Covariance) -> None:
        noisy = np.bincount(self.survey.sky.field_of_value, truth.local.diagonal()) > 0
        for field in np.flatnonzero(~noisy & ~(truth.variances(self.survey.sky) > 0)):
            raise InputError(
                f"field {self.survey.names[field]!r} has neither noise nor power in the fiducial, "
                "so its covariance is not positive definite and there are no error bars: give it "
                "a fiducial auto-spectrum, or its noise"
            )

    def _weights(self, weights: str | Spectra | Weights) -> str | Weights:
        if not isinstance(weights, Mapping | Weights):
            return one_of(weights, "weights", NAMED_WEIGHTS)
        weights = weights if isinstance(weights, Weights) else Weights(weights)
        if isinstance(weights.noise, Mapping):
            weights = replace(weights, noise=dict(weights.noise))
        if weights.spectra is None:
            return weights
        names = self.survey.components
        tables = tables_of(weights.spectra, names, "the weights")
        return replace(weights, spectra={(names[a], names[b]): cl for (a, b), cl in tables.items()})

    def _links_fields(self, covariance: Covariance) -> bool:
        return bool(covariance.links(self.survey.sky).sum() > self.survey.sky.nfield)

    def _weighting(self, truth: Covariance) -> Covariance | None:
        """Return the covariance that is inverted, before any decoupling, if that is not `truth`."""
        sky, weights = self.survey.sky, self.options.weights
        weighting = truth
        if weights == "uniform":
            variance = truth.variances(sky)
            diagonal = np.where(variance > 0, variance, 1)[sky.field_of_value]
            # So that every observed subpixel counts alike, as in a pseudo-C_ell of the fine maps.
            for footprint, values in zip(self.survey.footprints, sky.values, strict=True):
                if footprint.means is not None:
                    diagonal[values] /= np.tile(footprint.means.coverage, footprint.ncomp)
            weighting = Covariance(
                np.zeros_like(truth.cl), sparse.diags_array(diagonal, format="csr")
            )
        elif isinstance(weights, Weights):
            weighting = self.covariance(weights.spectra, weights.noise, "the weights")
        if self.groups and np.any(weighting.links(sky) & ~same_group(self.groups, sky.nfield)):
            weighting = weighting.within(sky, self.groups)
        return None if weighting is truth else weighting

    def _mixing(
        self, truth: Covariance, weighting: Covariance, deprojection: Deprojection, bands: Bins
    ) -> Array:
        sky = self.survey.sky
        mixing = rescaling(sky, truth)
        if self.options.weights != "decoupled":
            return mixing
        scaled, fixed = mixed(sky, mixing, weighting), {f for pair in truth.dense for f in pair}
        sets = alike_fields(sky, scaled, deprojection, fixed)
        rotation = decoupling(sky, scaled, sets, multipoles(bands))
        return np.asarray(rescaling(sky, mixed(sky, rotation, scaled)) @ rotation @ mixing)

    def _factors(self, basis: Basis) -> list[list[Array]]:
        survey, count = self.survey, len(self.bins)
        if (
            not isinstance(basis, Mapping)
            or set(basis) != set(survey.components)
            or not all(map(np.iterable, basis.values()))
        ):
            raise InputError(f"basis must map each of {survey.components} to its factors, by band")
        out: list[list[Array]] = [[] for _ in range(count)]
        for name, index in zip(survey.components, survey.sky.field_of_component, strict=True):
            if len(basis[name]) != count:
                raise InputError(
                    f"the basis of {name!r} has {len(basis[name])} factors for {count} bands: "
                    "give one for each band"
                )
            for band, factor in enumerate(basis[name]):
                what = f"factor {band} of the basis of {name!r}"
                out[band].append(survey.footprints[index].values_of(real_array(factor, what), what))
                if len(out[band][-1]) != len(out[band][0]):
                    raise InputError(f"{what} must have as many maps as the other components' do")
        return out
