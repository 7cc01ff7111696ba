"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._averaging.detail import Detail, detail_of_map
from .._averaging.means import Means
from .._core.errors import InputError
from .._core.types import Array
from .._io.containers.units import kelvin_after, kelvin_in
from .._model.analysis_pixels import require_divisor, weighted_by_noise
from .._model.averaging import MIN_COVERAGE, reader, resampled, whole_sky
from .._model.density import Counted, detail_of_counts, observed_density
from .._model.field import Field, field_on, footprint_of
from .._model.footprint import Footprint, as_percent
from .._model.noise import Noise, PixelNoise, covariance_at, noise_as_arrays
from .._model.randoms import Randoms
from .._model.selection import SelectionFunction, finest_nside
from .._sphere import pixels
from .._sphere.matching import Matching
from .beams import beam_of_job
from .catalogs import JobCatalogs
from .entries import Entry
from .field_keys import has_values
from .files import JobFiles, ReadMaps, Side
from .job_noise import NoiseReader, summed
from .masks import JobMasks
from .schema import FieldKeys, File
from .stacks import mock_densities, read_like, simulated_noise

log = logging.getLogger("tomoqml")


@dataclass(frozen=True)
class Observation:
    """Holds a field and its map, and how they were read."""

    field: Field
    values: Array
    side: Side
    #: The maps of any mocks, along the first axis.
    mocks: Array


class _Reduced(NamedTuple):
    """Holds a field's data as means, before all that does not depend on their kind."""

    footprint: Footprint
    values: Array
    noise: list[Noise]
    #: As they were read, at any nside.
    templates: list[Array]
    mocks: Array
    detail: Detail | None
    #: How its map was read. The values are not used.
    read: ReadMaps
    side: Side


class Observer:
    """Makes the fields of a job. With no theory, their detail is measured too."""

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
        footprint, values, noise, templates, mocks, detail, read, side = reduced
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
        footprint.made = None if detail is None else (values, detail)
        removed = [
            _averaged(each, footprint.as_means(), keys.spin, "a template") for each in templates
        ] + unmeasured
        beam = beam_of_job(self._files, keys, footprint, read.multipoles, self._lmax)
        unit = keys.unit or (read.unit if keys.map is not None and keys.scale == 1 else None)
        matching = read.rotation and Matching(read.rotation, side.nside)
        field = field_on(footprint, summed(noise), beam, removed, unit=unit, matching=matching)
        return Observation(field, values, side, mocks)

    def _companions(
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
        templates, noise = self._companions(entry, read, side, fine)
        _leave_out_blanks(selection, templates, noise)
        # Dense noise describes the pixels as its maker degraded them: plain means, and nearly whole.
        least = _least_coverage(selection, keys.min_coverage, has_dense_noise or nside == fine)
        means, is_simulated = selection.means(nside, least), keys.noise_simulations or keys.splits
        wants_detail = not (self._has_theory or has_dense_noise or is_simulated)
        detail = _detail(keys, read, means, summed(noise)) if wants_detail else None
        if not has_dense_noise:
            means = weighted_by_noise(selection.by_coverage(means), summed(noise), keys.spin)
        values = keys.scale * _averaged(read.values, means, keys.spin, "the map")
        if is_simulated:
            stack = self._stack(keys.noise_simulations or keys.splits, keys, read, means)
            noise.append(simulated_noise(self._files, entry, stack, values, fine))
        mocks = self._stack(keys.mocks, keys, read, means)
        footprint = selection.footprint(means, keys.spin)
        return _Reduced(footprint, values, noise, templates, mocks, detail, read, side)

    def _stack(self, sources: list[File], keys: FieldKeys, like: ReadMaps, means: Means) -> Array:
        """Read, average and scale maps that are like the field's own, along a first axis."""
        maps = read_like(self._files, sources, keys, like)
        return np.array([keys.scale * _averaged(each, means, keys.spin, "a map") for each in maps])

    def _of_counts(self, entry: Entry, has_dense_noise: bool) -> _Reduced:
        keys = entry.keys
        read, counted, selection = self._counts(entry)
        side, fine = _side(entry, read), selection.fine
        nside = require_divisor(entry.name, side.nside, keys.nside or side.nside)
        templates, noise = self._companions(entry, read, side, fine)
        others = [counted.squares, *(counted.randoms[:2] if counted.randoms else ())]
        _leave_out_blanks(selection, [*templates, *others], noise)
        least = _least_coverage(selection, keys.min_coverage, has_dense_noise or nside == fine)
        density, footprint = observed_density(counted, selection, nside, least)
        wants_detail = not (self._has_theory or has_dense_noise or noise)
        detail = detail_of_counts(counted, selection, density.means) if wants_detail else None
        mocks = np.zeros(0)
        if keys.mocks:
            mocks = mock_densities(
                self._files, entry, read, selection, selection.means(nside, least), density
            )
        noise.append(PixelNoise(density.variance))
        return _Reduced(footprint, density.delta, noise, templates, mocks, detail, read, side)

    def _counts(self, entry: Entry) -> tuple[ReadMaps, Counted, SelectionFunction]:
        """Return how a field's counts were read, the counts with any randoms, and where they are observed."""
        keys = entry.keys
        if entry.source is None:
            counted, rotation, mask, completeness = self._catalogs.counted(entry)
            read = ReadMaps(counted.counts, None, None, rotation)
        else:
            read = self._files.maps(entry.source, keys, keep=False)
            squares, randoms, random_squares = (
                None if each is None else self._beside(each, keys, read)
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

    def _beside(self, source: File, keys: FieldKeys, counts: ReadMaps) -> Array:
        """Read a map of sums that belongs to some `counts`."""
        return next(read_like(self._files, [source], keys, counts))

    def _of_points(self, entry: Entry) -> _Reduced:
        field, values = self._catalogs.points(entry)
        footprint, read = footprint_of(field), ReadMaps(values, None, None)
        # A job states the window of the subpixels as a part of the beam.
        footprint.window = None
        side = _side(entry, read)._replace(nside=footprint.fine)
        templates, noise = self._companions(entry, read, side, footprint.fine)
        detail = None if noise or footprint.made is None else footprint.made[1]
        noise += filter(None, [field.noise])
        return _Reduced(footprint, values, noise, templates, np.zeros(0), detail, read, side)


def _side(entry: Entry, read: ReadMaps) -> Side:
    keys = entry.keys
    kelvin = kelvin_in(keys.unit) if keys.unit else kelvin_after(read.kelvin, keys.scale)
    nside = pixels.nside_of(read.values.shape[-1], f"the map of field {entry.name!r}")
    return Side(keys.spin, keys.nest, keys.frame, kelvin, nside, unit=read.unit)


def _averaged(maps: Array, means: Means, spin: int, what: str) -> Array:
    return whole_sky(means, means.mean(reader(maps, means.fine, what, spin), spin))


def _detail(keys: FieldKeys, read: ReadMaps, means: Means, noise: Noise | None) -> Detail | None:
    fine_map = reader(read.values, means.fine, "the map", keys.spin)
    of_noise = partial(covariance_at, noise, means.fine, ncomp=1 + keys.spin // 2)
    return detail_of_map(means, lambda places: keys.scale * fine_map(places), of_noise, keys.spin)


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
