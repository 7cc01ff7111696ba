"""What a user asks of an estimator: checked once, turned into arrays once, and then into a solver's problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from .._core.checks import one_of, real_array, whole_number
from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.bins import Bins, check_bins, end_to_end, multipoles
from .._model.field import Field
from .._model.noise import NoiseModel, Weights, dense_terms_numbers
from .._model.simulated_noise import simulated_parts
from .._model.spectra import chosen_pairs, require_length, tables_of
from .._qml.amplitudes import AmplitudeIndex, noise_name
from .._qml.buffers import AboveBands, buffers_below
from .._qml.covariance import Covariance, observed_covariance
from .._qml.deprojection import Deprojection
from .._qml.derivatives import Derivatives
from .._qml.mixing import alike_fields, decoupling, rescaling
from .._qml.problem import Problem
from .._qml.sky import Groups, Sky, same_group
from .._qml.terms import SparseTerm
from .._runtime.resources import Resources
from .._solvers.choice import kind_of, refuse_if_far_too_large
from .._solvers.plan import ASKED_FOR
from .._solvers.protocol import SolverKind
from .band_basis import band_harmonics
from .noise_stacks import joint_stacks
from .nuisances import (
    bands_above,
    buffer_width,
    first_kept,
    freed_fields,
    last_buffer_above,
    noise_derivative,
    wants_free_above,
)
from .options import NAMED_WEIGHTS, Basis, NamedWeights, Options
from .survey import Survey

# How many arrays with axes (component, component, ell) are alive at once, at the most; and the same
# for the values and indices of sparse noise. A test holds both to what is allocated.
_SPECTRA_COPIES = 10
_NUMBERS_PER_SPARSE_ENTRY = 20


class Choice(NamedTuple):
    """Says how a request is solved."""

    solver: str
    reason: str = ASKED_FOR
    #: How fine the model of any averaged fields is.
    fidelity: Fidelity = QUICKEST
    #: The name of the GPU that it runs on, if any.
    device: str | None = None

    @property
    def kind(self) -> SolverKind:
        """This plans, builds and stores the solver."""
        return kind_of(self.solver, self.device is not None)


class Request:
    """Checks an estimator's arguments, and holds them as arrays. Nothing after this sees the user's own.

    A job that is far too large for the `resources` is refused before anything of its size is made. A saved
    estimator passes the `last_band` and the bands `above` that its weights and moments were made for.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        fiducial: Spectra,
        bins: Bins,
        options: Options,
        resources: Resources | None = None,
        last_band: int | None = None,
        above: AboveBands | None = None,
    ) -> None:
        self.bins = check_bins(bins)
        self.survey = survey = Survey(fields, fiducial, options.lmax, "the fiducial")
        if resources is not None:
            admit(survey, options, resources)
        survey.below = first_kept(options, bins, survey)

        self._groups = cross_groups(survey, options.cross_only)
        self._pairs = estimated_pairs(survey, options.pairs, self._groups)
        self.pairs = tuple((survey.components[a], survey.components[b]) for a, b in self._pairs)
        self._check_reach(self._pairs)
        #: The fiducial, with axes (component, component, ell) and before the beams; and the noise.
        self.signal = survey.signal(survey.tables, "the fiducial")
        self.noise = survey.noise(None, bins.lmax)

        self._noisy = freed_fields(options.free_noise, survey.fields)
        self._levels = tuple(noise_derivative(survey, field) for field in self._noisy)
        free_above = wants_free_above(options.free_above, options.basis is not None)
        if last_band is None:
            last_band = last_buffer_above(survey.fields, bins) if free_above else bins.lmax
        #: The last multipole that is measured, and how those above the bands are cut up if their power is free.
        self.last_band = last_band
        self.above = above or (bands_above(survey, bins, self._pairs) if free_above else None)

        weights = self._checked_weights(options.weights)
        self._weights = None
        if isinstance(weights, Weights):
            self._weights = self.other_model(weights.spectra, weights.noise, "the weights")
        self._basis = None if options.basis is None else self._factors(options.basis)
        #: The realisations of any simulated noise.
        self.stacks = joint_stacks(survey)
        #: The options as they were understood, and safe from the caller's later changes.
        self.options = replace(
            options,
            pairs=self.pairs,
            deproject_below=None if options.deproject_below is None else survey.below,
            lmax=None if options.lmax is None else int(options.lmax),
            cross_only=[[survey.names[f] for f in group] for group in self._groups or []] or False,
            free_noise=[survey.names[field] for field in self._noisy] or False,
            free_above=free_above,
            weights=weights,
            basis=None,
            accuracy=_checked_accuracy(options.accuracy),
            seed=whole_number(options.seed, "seed", least=0),
        )

    def other_model(
        self, spectra: Spectra | None, noise: NoiseModel | None, what: str
    ) -> tuple[Array, Covariance]:
        """Check other spectra or noise of the user's, and return the `signal` and the `noise` with those."""
        survey, signal = self.survey, self.signal
        if spectra is not None:
            tables = tables_of(spectra, survey.components, what)
            require_length(tables, survey.components, self.bins.lmax, what, "the bands need")
            signal = survey.signal(tables, what)
        return signal, self.noise if noise is None else survey.noise(noise, self.bins.lmax)

    def problem(self, choice: Choice, mixing: Array | None = None) -> Problem:
        """Return the problem as one solver takes it. A saved estimator passes its `mixing`."""
        survey, options = self.survey, self.options
        sky = survey.sky(choice.kind.transforms, self.last_band, choice.fidelity)
        truth = observed_covariance(sky, self.signal, self.noise, survey.below)
        deprojection, weighting = survey.deprojection(sky), self._weighting(sky, truth)
        if mixing is None:
            self._check_power(sky, truth)
            mixing = self._mixing(sky, truth, weighting or truth, deprojection)
        if options.weights == "decoupled" and truth.links(sky).sum() > sky.nfield:
            alone = [[field] for field in range(sky.nfield)]
            weighting = (weighting or truth).mixed(sky, mixing).within(sky, alone)
        elif weighting is not None:
            weighting = weighting.mixed(sky, mixing)

        bands, by_pair = self.bins, self.signal[np.triu_indices(sky.ncomp)]
        width = buffer_width(survey.fields) if options.deproject_below is None else None
        if width is not None and survey.below < bands.lmin:
            choices = np.arange(survey.below, bands.lmin + 1)
            bands = end_to_end(buffers_below(choices, width, by_pair, sky.ncomp), bands)
        nbuffer, basis = len(bands) - len(self.bins), self._basis
        if basis is not None:
            basis = [band_harmonics(sky, bands, band) for band in range(nbuffer)] + basis
        if self.above is not None:
            bands = self.above.extended(bands)
        index = AmplitudeIndex(self._pairs, sky.ncomp, bands, tuple(map(noise_name, self._noisy)))
        return Problem(
            sky,
            truth.mixed(sky, mixing),
            weighting,
            deprojection,
            Derivatives(sky, index, basis, self._levels, tuple(self._noisy)),
            by_pair,
            mixing,
            "float64" if choice.solver == "direct" or choice.device else options.dtype,
            options.accuracy,
            options.seed,
            self.above,
            width,
            nbuffer,
        )

    def _check_reach(self, pairs: Array) -> None:
        survey, bins = self.survey, self.bins
        estimated = np.unique(survey.layout.field_of_component[pairs])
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
        measured = set(survey.layout.components_of(estimated.tolist()))
        tables = {pair: table for pair, table in survey.tables.items() if measured.issuperset(pair)}
        require_length(tables, survey.components, bins.lmax, "the fiducial", "the bands need")

    def _check_power(self, sky: Sky, truth: Covariance) -> None:
        noisy = np.bincount(sky.field_of_value, truth.pixel_noise(sky).diagonal()) > 0
        for field in np.flatnonzero(~noisy & ~(truth.variances(sky) > 0)):
            raise InputError(
                f"field {self.survey.names[field]!r} has neither noise nor power in the fiducial, "
                "so its covariance is not positive definite and there are no error bars: give it "
                "a fiducial auto-spectrum, or its noise"
            )

    def _checked_weights(self, weights: str | Spectra | Weights) -> NamedWeights | Weights:
        if not isinstance(weights, Mapping | Weights):
            return cast(NamedWeights, one_of(weights, "weights", NAMED_WEIGHTS))
        weights = weights if isinstance(weights, Weights) else Weights(weights)
        if isinstance(weights.noise, Mapping):
            weights = replace(weights, noise=dict(weights.noise))
        if weights.spectra is None:
            return weights
        names = self.survey.components
        tables = tables_of(weights.spectra, names, "the weights")
        return replace(weights, spectra={(names[a], names[b]): cl for (a, b), cl in tables.items()})

    def _weighting(self, sky: Sky, truth: Covariance) -> Covariance | None:
        """Return the covariance that is inverted, before any decoupling, if that is not `truth`."""
        weighting = truth
        if self.options.weights == "uniform":
            variance = truth.variances(sky)
            diagonal = np.where(variance > 0, variance, 1)[sky.field_of_value]
            # So that every observed subpixel counts alike, as in a pseudo-C_ell of the fine maps.
            for footprint, values in zip(self.survey.footprints, sky.values, strict=True):
                if footprint.means is not None:
                    diagonal[values] /= np.tile(footprint.means.coverage, footprint.ncomp)
            weighting = Covariance([SparseTerm(sparse.diags_array(diagonal, format="csr"))])
        elif self._weights is not None:
            weighting = observed_covariance(sky, *self._weights, self.survey.below)
        if self._groups and np.any(weighting.links(sky) & ~same_group(self._groups, sky.nfield)):
            weighting = weighting.within(sky, self._groups)
        return None if weighting is truth else weighting

    def _mixing(
        self, sky: Sky, truth: Covariance, weighting: Covariance, deprojection: Deprojection
    ) -> Array:
        mixing = rescaling(sky, truth)
        if self.options.weights != "decoupled":
            return mixing
        scaled, fixed = weighting.mixed(sky, mixing), set(truth.dense_fields)
        sets = alike_fields(sky, scaled, deprojection, fixed)
        rotation = decoupling(sky, scaled, sets, multipoles(self.bins))
        return np.asarray(rescaling(sky, scaled.mixed(sky, rotation)) @ rotation @ mixing)

    def _factors(self, basis: Basis) -> list[list[Array]]:
        survey, count = self.survey, len(self.bins)
        if (
            not isinstance(basis, Mapping)
            or set(basis) != set(survey.components)
            or not all(map(np.iterable, basis.values()))
        ):
            raise InputError(f"basis must map each of {survey.components} to its factors, by band")
        out: list[list[Array]] = [[] for _ in range(count)]
        for name, index in zip(survey.components, survey.layout.field_of_component, strict=True):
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


def admit(survey: Survey, options: Options, resources: Resources) -> None:
    """Refuse a job that is too large even to be set up, or far too large for its solver."""
    _require_supported(survey.fields, options)
    if not options.is_iterative:
        refuse_if_far_too_large(survey.footprints, options.dtype, resources)
    is_decoupled = isinstance(options.weights, str) and options.weights == "decoupled"
    resources.admit_setup(setup_bytes(survey, is_decoupled))


def _require_supported(fields: Sequence[Field], options: Options) -> None:
    """Refuse what only the exact solvers can do. Dense noise shows later, wherever it was given."""
    if not options.is_iterative:
        return
    if options.basis is not None:
        raise InputError(
            'solver="iterative" cannot take a basis: leave that out, or use solver="auto"'
        )
    if options.dtype != "float64":
        raise InputError(
            'solver="iterative" holds no matrix that precision="single" could halve: leave that out'
        )
    for field in (field for field in fields if simulated_parts(field.noise)):
        raise InputError(
            f'solver="iterative" cannot take the SimulatedNoise of field {field.name!r}: give it a PixelNoise or '
            'SpectrumNoise, and correct the result by simulations with with_mocks; or use solver="auto"'
        )


def setup_bytes(survey: Survey, is_decoupled: bool = False) -> int:
    """Count the most bytes that making a problem holds at once, with no large allocation."""
    fields, layout = survey.fields, survey.layout
    numbers = sum(table.size for table in survey.tables.values()) + 3 * max(
        f.mask.size for f in fields
    )
    numbers += _SPECTRA_COPIES * layout.ncomp**2 * (layout.lmax + 1)
    size_of = {each.name: each.size for each in survey.footprints}
    for field in fields:
        # Decoupling spreads each pixel's noise over all fields.
        partners = len(fields) if is_decoupled else 1 + 2 * len(field.cross_noise)
        numbers += (
            _NUMBERS_PER_SPARSE_ENTRY * partners * size_of[field.name] * len(field.components)
        )
        for name, noise in {**field.cross_noise, field.name: field.noise}.items():
            numbers += dense_terms_numbers(noise, size_of[field.name], size_of.get(name, 0))
    return 8 * numbers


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
    layout = survey.layout
    if pairs is not None:
        return chosen_pairs(pairs, survey.components)
    every = np.stack(np.triu_indices(layout.ncomp), axis=1)
    if groups is None:
        return every
    return np.asarray(
        every[~same_group(groups, layout.nfield)[*layout.field_of_component[every.T]]]
    )


def _checked_accuracy(accuracy: Any) -> float:
    is_number = isinstance(accuracy, Real) and not isinstance(accuracy, bool)
    if not (is_number and 0.001 <= accuracy <= 1):
        raise InputError(
            f"accuracy is a share of an error bar, from 0.001 to 1, not {accuracy!r}: 0.1 suits most work"
        )
    return float(accuracy)
