"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._catalogs.counts import (
    Counted,
    Density,
    density_of,
    observed_density,
    subpixel_power_of_counts,
)
from .._catalogs.randoms import Randoms
from .._catalogs.selection import SelectionFunction, finest_nside
from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .._geometry.averaging.subpixel_power import SubpixelPower, subpixel_power_of_map
from .._geometry.matching import Matching
from .._geometry.wigner import MAX_ELL
from .._geometry.window import pixel_window
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.spectra.ell_functions import read_functions
from .._model.analysis_pixels import MAX_FINE_NSIDE, require_divisor, weighted_by_noise
from .._model.degrade import MIN_COVERAGE, reader, resampled, whole_sky
from .._model.field import Field, field_on, footprint_of
from .._model.footprint import Footprint, as_percent
from .._model.noise import Noise, PixelNoise, covariance_at, noise_as_arrays
from .._model.simulated_noise import SimulatedNoise
from .catalogs import JobCatalogs
from .columns import beam_function
from .entries import Entry, has_values
from .files import JobFiles, ReadMaps, Side
from .job_noise import NoiseReader, summed
from .masks import JobMasks
from .schema import FieldKeys, File

log = logging.getLogger("tomoqml")
# A map may differ from the mean of its splits by this share of the variance of that mean's noise.
_ASTRAY = 0.02
# Mocks of counts may have this share more or less shot noise than the data, whose total is itself random.
_OTHER_SHOT = 0.03


@dataclass(frozen=True)
class Observation:
    """A field and its map, and how they were read."""

    field: Field
    values: Array
    side: Side
    #: The maps of any mocks, along the first axis.
    mocks: Array


class _Reduced(NamedTuple):
    """A field's map, counts or values at points, reduced to means. The rest is alike for all three."""

    footprint: Footprint
    values: Array
    noise: list[Noise]
    #: As they were read, at any nside.
    templates: list[Array]
    mocks: Array
    subpixel_power: SubpixelPower | None
    #: How its map was read. The values are not used.
    read: ReadMaps
    side: Side


class Observer:
    """Makes the fields of a job. With no theory, their subpixel power is measured too."""

    def __init__(
        self,
        files: JobFiles,
        masks: JobMasks,
        catalogs: JobCatalogs,
        lmax: int | None,
        seed: int,
        has_theory: bool,
    ) -> None:
        self._files, self._catalogs, self._masks = files, catalogs, masks
        self._lmax, self._has_theory = lmax, has_theory
        self._noise = NoiseReader(files)
        self._rng, self._mock_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])

    def observe(self, entry: Entry, has_dense_noise: bool) -> Observation:
        """Read and prepare one field. `has_dense_noise` includes any that it shares with others."""
        keys = entry.keys
        if has_values(keys):
            reduced = self._of_points(entry)
        elif keys.map is None:
            reduced = self._of_counts(entry, has_dense_noise)
        else:
            reduced = self._of_map(entry, has_dense_noise)
        footprint, values, noise, templates, mocks, subpixel_power, read, side = reduced
        if footprint.used_sky < footprint.observed_sky:
            share = footprint.used_sky / footprint.observed_sky
            log.info(f"field {entry.name!r} uses {as_percent(share)} of its observed sky")
        if read.multipoles is not None and entry.source is not None:
            if not read.multipoles:
                raise InputError(
                    f"the a_lm in {entry.source.file} are all zero up to ell {read.multipoles.stop - 1}: "
                    "check the file, or read it at a higher nside"
                )
            self._files.low.note(entry.source.file, read.multipoles.start, usual=keys.spin)
        side = side._replace(footprint=footprint)
        others, unmeasured = self._noise.other(keys, (side, side))
        noise += others
        if keys.add_noise is not None:
            values = values + keys.add_noise * self._rng.standard_normal(values.shape)
            mocks = mocks + keys.add_noise * self._mock_rng.standard_normal(mocks.shape)
            noise.append(PixelNoise(np.full(footprint.mask.size, keys.add_noise**2)))
        footprint.made = None if subpixel_power is None else (values, subpixel_power)
        removed = [
            _averaged(each, footprint.as_means(), keys.spin, "a template") for each in templates
        ] + unmeasured
        beam = _beam(self._files, keys, footprint, read.multipoles, self._lmax)
        unit = keys.unit or (read.unit if keys.map is not None and keys.scale == 1 else None)
        matching = read.rotation and Matching(read.rotation, side.nside)
        field = field_on(footprint, summed(noise), beam, removed, unit=unit, matching=matching)
        return Observation(field, values, side, mocks)

    def _templates_and_noise(
        self, entry: Entry, read: ReadMaps, side: Side, fine: int
    ) -> tuple[list[Array], list[Noise]]:
        """Return a field's templates, and its white and pixel noise on pixels at nside `fine`."""
        keys = entry.keys
        templates = [
            self._files.template(each, keys, fine, read.rotation) for each in keys.templates
        ]
        return templates, self._noise.local(keys, entry.white_noise, (side, side), fine)

    def _of_map(self, entry: Entry, has_dense_noise: bool) -> _Reduced:
        keys = entry.keys
        assert entry.source is not None
        read = self._files.maps(entry.source, keys, keys.spin, keep=False)
        side = _side(entry, read)
        fine, nside = side.nside, require_divisor(entry.name, side.nside, keys.nside or side.nside)
        selection = SelectionFunction(
            entry.name,
            fine,
            _is_finite(read.values),
            self._masks.of_map(keys, fine, read.rotation),
            None,
        )
        templates, noise = self._templates_and_noise(entry, read, side, fine)
        _leave_out_blanks(selection, templates, noise)
        # Dense noise describes the pixels as its maker degraded them: plain means, and nearly whole.
        least = _least_coverage(selection, keys.min_coverage, has_dense_noise or nside == fine)
        means, is_simulated = selection.means(nside, least), keys.noise_simulations or keys.splits
        wants_subpixel_power = not (self._has_theory or has_dense_noise or is_simulated)
        subpixel_power = (
            _subpixel_power(keys, read, means, summed(noise)) if wants_subpixel_power else None
        )
        if not has_dense_noise:
            means = weighted_by_noise(selection.by_coverage(means), summed(noise), keys.spin)
        values = keys.scale * _averaged(read.values, means, keys.spin, "the map")
        if is_simulated:
            stack = self._stack(keys.noise_simulations or keys.splits, keys, read, means)
            noise.append(_simulated_noise(self._files, entry, stack, values, fine))
        mocks = self._stack(keys.mocks, keys, read, means)
        footprint = selection.footprint(means, keys.spin)
        return _Reduced(footprint, values, noise, templates, mocks, subpixel_power, read, side)

    def _stack(self, sources: list[File], keys: FieldKeys, like: ReadMaps, means: Means) -> Array:
        """Read, average and scale maps that are like the field's own, along a first axis."""
        maps = _read_like(self._files, sources, keys, like)
        return np.array([keys.scale * _averaged(each, means, keys.spin, "a map") for each in maps])

    def _of_counts(self, entry: Entry, has_dense_noise: bool) -> _Reduced:
        keys = entry.keys
        read, counted, selection = self._counts(entry)
        side, fine = _side(entry, read), selection.fine
        nside = require_divisor(entry.name, side.nside, keys.nside or side.nside)
        templates, noise = self._templates_and_noise(entry, read, side, fine)
        others = [counted.squares, *(counted.randoms[:2] if counted.randoms else ())]
        _leave_out_blanks(selection, [*templates, *others], noise)
        least = _least_coverage(selection, keys.min_coverage, has_dense_noise or nside == fine)
        density, footprint = observed_density(counted, selection, nside, least)
        wants_subpixel_power = not (self._has_theory or has_dense_noise or noise)
        subpixel_power = (
            subpixel_power_of_counts(counted, selection, density.means)
            if wants_subpixel_power
            else None
        )
        mocks = np.zeros(0)
        if keys.mocks:
            mocks = _mock_densities(
                self._files, entry, read, selection, selection.means(nside, least), density
            )
        noise.append(PixelNoise(density.variance))
        return _Reduced(
            footprint, density.delta, noise, templates, mocks, subpixel_power, read, side
        )

    def _counts(self, entry: Entry) -> tuple[ReadMaps, Counted, SelectionFunction]:
        """Return how a field's counts were read, the counts with any randoms, and where they are observed."""
        keys = entry.keys
        if entry.source is None:
            counted, rotation, mask, completeness = self._catalogs.counted(entry)
            read = ReadMaps(counted.counts, None, None, rotation)
        else:
            read = self._files.maps(entry.source, keys, keep=False)
            squares, randoms, random_squares = (
                None if each is None else self._sums_like(each, keys, read)
                for each in (keys.squares, keys.randoms, keys.random_squares)
            )
            counted = Counted(
                read.values,
                squares,
                None if randoms is None else Randoms(randoms, random_squares),
            )
            mask, completeness = self._masks.of_count_map(
                keys, _side(entry, read).nside, read.rotation
            )
        fine = _side(entry, read).nside
        if counted.randoms is None:
            # Counts are sums over whatever a finer mask leaves of their pixels.
            fine = finest_nside(fine, mask, completeness)
        elif mask is None:
            # Blanks of other maps are to count only where something was observed.
            nside = require_divisor(entry.name, fine, keys.nside or fine)
            mask = resampled(counted.counts + counted.randoms.counts > 0, nside, "the randoms") > 0
        has_data = _is_finite(read.values)
        return read, counted, SelectionFunction(entry.name, fine, has_data, mask, completeness)

    def _sums_like(self, source: File, keys: FieldKeys, counts: ReadMaps) -> Array:
        """Read a map of sums that belongs to some `counts`."""
        return next(_read_like(self._files, [source], keys, counts))

    def _of_points(self, entry: Entry) -> _Reduced:
        field, values = self._catalogs.points(entry)
        footprint, read = footprint_of(field), ReadMaps(values, None, None)
        # In a job, a number for pixel_noise describes the subpixels.
        footprint.made_from = None
        side = _side(entry, read)._replace(nside=footprint.fine)
        templates, noise = self._templates_and_noise(entry, read, side, footprint.fine)
        subpixel_power = None if noise or footprint.made is None else footprint.made[1]
        noise += filter(None, [field.noise])
        return _Reduced(
            footprint, values, noise, templates, np.zeros(0), subpixel_power, read, side
        )


def _beam(
    files: JobFiles,
    keys: FieldKeys,
    footprint: Footprint,
    multipoles: range | None,
    lmax: int | None,
) -> Array | None:
    """Return the product of a field's beams. A map that is made from a_lm holds only their `multipoles`."""
    reach = max(8 * footprint.fine, lmax or 0)
    ell = np.arange(min(reach, 8 * MAX_FINE_NSIDE if footprint.means else MAX_ELL) + 1)
    factors = [] if multipoles is None else [np.ones(multipoles.stop)]
    if keys.beam is not None:
        path = files.folder.path(keys.beam.file)
        chosen = beam_function(path, read_functions(path, keys.beam.kind), keys.beam, keys.spin)
        factors.append(files.function_values(keys.beam, chosen))
    if keys.fwhm_arcmin is not None:
        sigma = np.radians(keys.fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
        factors.append(np.exp(-np.maximum(ell * (ell + 1) - keys.spin**2, 0) * sigma**2 / 2))
    averaged = keys.map is None or (footprint.means is not None and multipoles is None)
    if averaged if keys.pixel_window is None else keys.pixel_window:
        factors.append(pixel_window(footprint.fine, ell[-1], keys.spin))
    elif footprint.means is not None and keys.beam is not None:
        log.warning(
            f"field {footprint.name!r}: the averaging to nside {footprint.nside} is modelled, so "
            f"{keys.beam.file} must not hold the window of those pixels"
        )
    length = min((factor.size for factor in factors), default=0)
    return np.prod([factor[:length] for factor in factors], axis=0) if factors else None


def _read_like(
    files: JobFiles, sources: list[File], keys: FieldKeys, like: ReadMaps
) -> Iterator[Array]:
    """Read maps that must be like the field's own, one at a time and in its unit."""
    for source in sources:
        read = files.maps(source, keys, keys.spin, keep=False)
        if read.values.shape != like.values.shape:
            raise InputError(f"{source.file} must have the nside of its field's own map")
        if read.rotation != like.rotation:
            raise InputError(f"{source.file} must be in the frame of its field's own map")
        yield read.values * (read.kelvin / like.kelvin if read.kelvin and like.kelvin else 1)


def _mock_densities(
    files: JobFiles,
    entry: Entry,
    like: ReadMaps,
    selection: SelectionFunction,
    means: Means,
    data: Density,
) -> Array:
    """Return the overdensities of a field's mocks of counts, and warn if their shot noise is not the data's."""
    mocks, shots = [], []
    for counts in _read_like(files, entry.keys.mocks, entry.keys, like):
        _, delta, variance, _ = density_of(Counted(counts, None), selection, means)
        mocks.append(delta)
        shots.append(variance[means.pixels].sum() / data.variance[means.pixels].sum())
    if mocks and abs(np.mean(shots) - 1) > _OTHER_SHOT:
        warn(
            f"the mocks of field {entry.name!r} have {np.mean(shots):.3g} times the shot noise of its "
            "counts, so their covariance and their mean are not the data's: give mocks with as many objects"
        )
    return np.array(mocks)


def _simulated_noise(files: JobFiles, entry: Entry, stack: Array, data: Array, nside: int) -> Noise:
    """Return the noise of a field, given its averaged `stack` and `data`, and the nside before averaging."""
    keys, model = entry.keys, None
    if keys.hits is not None:
        hits = resampled(files.maps(keys.hits, keys, nside=nside).values, nside, "the hits")
        model = PixelNoise(1 / np.where(hits > 0, hits, np.nan))
    if not keys.splits:
        return SimulatedNoise(stack, model)
    noise = SimulatedNoise.from_splits(stack, model)
    of_mean = np.nansum(stack.var(axis=0, ddof=1)) / len(stack)
    if np.nansum((data - stack.mean(axis=0)) ** 2) > _ASTRAY * of_mean:
        warn(
            f"the map of field {entry.name!r} is not the plain mean of its splits, so they may not show "
            "its noise: give their mean as the map, or use cross_only on the splits"
        )
    return noise


def _side(entry: Entry, read: ReadMaps) -> Side:
    keys = entry.keys
    kelvin = kelvin_in(keys.unit) if keys.unit else kelvin_after(read.kelvin, keys.scale)
    nside = healpix.nside_of(read.values.shape[-1], f"the map of field {entry.name!r}")
    return Side(keys.spin, keys.nest, keys.frame, kelvin, nside, unit=read.unit)


def _averaged(maps: Array, means: Means, spin: int, what: str) -> Array:
    """Return the means of maps at any nside, as maps with NaN where nothing is observed."""
    return whole_sky(means, means.mean(reader(maps, means.fine, what, spin), spin))


def _subpixel_power(
    keys: FieldKeys, read: ReadMaps, means: Means, noise: Noise | None
) -> SubpixelPower | None:
    fine_map = reader(read.values, means.fine, "the map", keys.spin)
    of_noise = partial(covariance_at, noise, means.fine, ncomp=1 + keys.spin // 2)
    return subpixel_power_of_map(
        means, lambda places: keys.scale * fine_map(places), of_noise, keys.spin
    )


def _is_finite(maps: Array) -> Array:
    """Return where one map, or each of a stack, has a value."""
    return np.asarray(np.isfinite(np.atleast_2d(maps)).all(axis=0))


def _leave_out_blanks(
    selection: SelectionFunction, maps: Sequence[Array | None], noise: list[Noise]
) -> None:
    """Leave out the pixels in which other maps of a field are blank, and say how many are lost."""
    of_others = 0
    for each in [*maps, *(values for _, values in noise_as_arrays(summed(noise)))]:
        if each is not None and each.ndim:
            of_others += selection.leave_out(
                resampled(_is_finite(each), selection.fine, "a map") == 1
            )
    causes = {
        "are blank inside the mask": selection.blanks,
        "have data, but are blank in its noise, templates, squares or randoms, or have no weight": of_others,
    }
    for cause, count in causes.items():
        if count:
            log.warning(
                f"field {selection.name!r}: dropped {count} pixels that {cause} (at nside {selection.fine})"
            )


def _least_coverage(selection: SelectionFunction, stated: float | None, is_whole: bool) -> float:
    """Apply and return the `stated` least coverage. By default any will do, unless pixels are taken as whole."""
    default = MIN_COVERAGE if is_whole else 0.0
    least = default if stated is None else stated
    selection.leave_out_partial(least)
    return least
