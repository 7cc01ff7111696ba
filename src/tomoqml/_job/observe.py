"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._averaging.detail import Detail, detail_of_map
from .._averaging.means import Means
from .._core.checks import binary_mask
from .._core.errors import InputError
from .._core.types import Array
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.spectra.ell_functions import read_functions
from .._model.analysis_pixels import MAX_FINE_NSIDE, require_divisor, weighted_by_noise
from .._model.averaging import MIN_COVERAGE, reader, resampled, whole_sky
from .._model.density import Counted, density_of, detail_of_counts
from .._model.field import Field, field_on
from .._model.footprint import Footprint, as_percent
from .._model.noise import Noise, PixelNoise, covariance_at, noise_as_arrays
from .._model.selection import SelectionFunction, finest_nside
from .._sphere import pixels
from .._sphere.wigner import MAX_ELL
from .._sphere.window import pixel_window
from .columns import beam_function
from .entries import Entry
from .files import JobFiles, ReadMaps, Side
from .job_noise import NoiseReader, summed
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


class Observer:
    """Makes the fields of a job whose bands start at `lmin`. With no theory, their detail is measured too."""

    def __init__(
        self, files: JobFiles, lmin: int, lmax: int | None, seed: int, has_theory: bool
    ) -> None:
        self._files, self._lmin, self._lmax, self._has_theory = files, lmin, lmax, has_theory
        self._noise = NoiseReader(files, lmin)
        self._rng, self._mock_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])

    def _map(self, source: File | None, keys: FieldKeys, keep: bool = True) -> Array | None:
        return None if source is None else self._files.maps(source, keys.nest, keep=keep).values

    def _mask(self, keys: FieldKeys) -> Array | None:
        values = self._map(keys.mask, keys)
        if keys.mask is None or values is None:
            return None
        if keys.mask_threshold is not None:
            values = values > keys.mask_threshold
        return binary_mask(values, f"the mask {keys.mask.file}")

    def observe(self, entry: Entry, has_dense_noise: bool) -> Observation:
        """Read and prepare one field. `has_dense_noise` includes any that it shares with others."""
        keys, is_counts = entry.keys, entry.keys.map is None
        read, squares, selection = self._read(entry)
        unit = keys.unit or (read.unit if not is_counts and keys.scale == 1 else None)
        kelvin = kelvin_in(keys.unit) if keys.unit else kelvin_after(read.kelvin, keys.scale)
        side = Side(keys.spin, keys.nest, kelvin, pixels.nside_of(read.values.shape[-1], "the map"))
        nside, fine = (
            require_divisor(entry.name, side.nside, keys.nside or side.nside),
            selection.fine,
        )

        templates = [self._files.maps(each, keys.nest, keys.spin).values for each in keys.templates]
        noise = self._noise.local(keys, entry.white_noise, (side, side), fine)
        variances = [values for _, values in noise_as_arrays(summed(noise))]
        _leave_out_blanks(selection, [squares, *templates, *variances])
        # Dense noise describes the pixels as its maker degraded them: plain means, and nearly whole.
        means = _kept_means(selection, nside, keys.min_coverage, has_dense_noise or nside == fine)

        is_simulated = bool(keys.noise_simulations or keys.splits)
        wants_detail = not (self._has_theory or has_dense_noise or is_simulated)
        if is_counts:
            detail = (
                detail_of_counts(Counted(read.values, squares), selection, means)
                if wants_detail and not noise
                else None
            )
            density = density_of(Counted(read.values, squares), selection, means)
            mocks = mock_densities(self._files, entry, read, selection, means, density)
            means, values = density.means, density.delta
            noise.append(PixelNoise(density.variance))
        else:
            detail = _detail(keys, read, means, summed(noise)) if wants_detail else None
            if not has_dense_noise:
                means = weighted_by_noise(selection.by_coverage(means), summed(noise), keys.spin)
            values = keys.scale * _averaged(read.values, means, keys.spin, "the map")
            mocks = self._stack(keys.mocks, keys, read, means)
            if is_simulated:
                stack = self._stack(keys.noise_simulations or keys.splits, keys, read, means)
                noise.append(simulated_noise(self._files, entry, stack, values, fine))
        footprint = selection.footprint(means, keys.spin)
        if footprint.used_sky < footprint.observed_sky:
            share = footprint.used_sky / footprint.observed_sky
            log.info(f"field {entry.name!r} uses {as_percent(share)} of its observed sky")
        side = side._replace(footprint=footprint)
        noise += self._noise.other(keys, (side, side))
        if keys.add_noise is not None:
            values = values + keys.add_noise * self._rng.standard_normal(values.shape)
            mocks = mocks + keys.add_noise * self._mock_rng.standard_normal(mocks.shape)
            noise.append(PixelNoise(np.full(footprint.mask.size, keys.add_noise**2)))
        footprint.made = None if detail is None else (values, detail)
        removed = [_averaged(each, means, keys.spin, "a template") for each in templates]
        field = field_on(footprint, summed(noise), self._beam(keys, footprint), removed, unit=unit)
        return Observation(field, values, side, mocks)

    def _stack(self, sources: list[File], keys: FieldKeys, like: ReadMaps, means: Means) -> Array:
        """Read, average and scale maps that are like the field's own, along a first axis."""
        maps = read_like(self._files, sources, keys, like)
        return np.array([keys.scale * _averaged(each, means, keys.spin, "a map") for each in maps])

    def _read(self, entry: Entry) -> tuple[ReadMaps, Array | None, SelectionFunction]:
        """Return a field's map or counts, any sums of squared weights, and where it is observed."""
        keys = entry.keys
        mask, completeness = self._mask(keys), self._map(keys.completeness, keys)
        if entry.source is not None:
            read = self._files.maps(entry.source, keys.nest, keys.spin, keep=False)
            squares = self._map(keys.squares, keys, keep=False)
        elif (mask is None and completeness is None) or keys.nside is None or keys.catalog is None:
            raise InputError(
                f"the catalogue of field {entry.name!r} needs nside, and a mask or completeness"
            )
        else:
            counts = self._files.counts(keys.catalog, finest_nside(keys.nside, mask, completeness))
            values, squares = (each[entry.index] for each in counts)
            read = ReadMaps(values, None, None)
        fine = pixels.nside_of(read.values.shape[-1], f"the map of field {entry.name!r}")
        if keys.map is None:  # counts are sums over whatever a finer mask leaves of their pixels
            fine = finest_nside(fine, mask, completeness)
        return (
            read,
            squares,
            SelectionFunction(entry.name, fine, _is_finite(read.values), mask, completeness),
        )

    def _beam(self, keys: FieldKeys, footprint: Footprint) -> Array | None:
        reach = max(8 * footprint.fine, self._lmax or 0)
        ell, factors = (
            np.arange(min(reach, 8 * MAX_FINE_NSIDE if footprint.means else MAX_ELL) + 1),
            [],
        )
        if keys.beam is not None:
            path = self._files.folder.path(keys.beam.file)
            chosen = beam_function(path, read_functions(path), keys.beam, keys.spin)
            factors.append(self._files.function_values(keys.beam, chosen, self._lmin))
        if keys.fwhm_arcmin is not None:
            sigma = np.radians(keys.fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
            factors.append(np.exp(-np.maximum(ell * (ell + 1) - keys.spin**2, 0) * sigma**2 / 2))
        averaged = keys.map is None or footprint.means is not None
        if averaged if keys.pixel_window is None else keys.pixel_window:
            factors.append(pixel_window(footprint.fine, ell[-1], keys.spin))
        elif footprint.means is not None and keys.beam is not None:
            log.warning(
                f"field {footprint.name!r}: the averaging to nside {footprint.nside} is modelled, so "
                f"{keys.beam.file} must not hold the window of those pixels"
            )
        length = min((factor.size for factor in factors), default=0)
        return np.prod([factor[:length] for factor in factors], axis=0) if factors else None


def _averaged(maps: Array, means: Means, spin: int, what: str) -> Array:
    return whole_sky(means, means.mean(reader(maps, means.fine, what, spin), spin))


def _detail(keys: FieldKeys, read: ReadMaps, means: Means, noise: Noise | None) -> Detail | None:
    fine_map = reader(read.values, means.fine, "the map", keys.spin)
    of_noise = partial(covariance_at, noise, means.fine, ncomp=1 + keys.spin // 2)
    return detail_of_map(means, lambda places: keys.scale * fine_map(places), of_noise, keys.spin)


def _is_finite(maps: Array) -> Array:
    """Return where one map, or each of a stack, has a value."""
    return np.asarray(np.isfinite(np.atleast_2d(maps)).all(axis=0))


def _leave_out_blanks(selection: SelectionFunction, maps: list[Array | None]) -> None:
    """Leave out the pixels in which other maps of a field are blank, and say how many are lost."""
    dropped = selection.blanks
    for each in maps:
        if each is not None and each.ndim:
            dropped += selection.leave_out(
                resampled(_is_finite(each), selection.fine, "a map") == 1
            )
    if dropped:
        log.warning(
            f"field {selection.name!r}: dropped {dropped} pixels that are blank inside the mask"
        )


def _kept_means(
    selection: SelectionFunction, nside: int, stated: float | None, is_whole: bool
) -> Means:
    """Apply the `stated` least coverage. By default any will do, unless the model takes pixels as whole."""
    default = MIN_COVERAGE if is_whole else 0.0
    least = default if stated is None else stated
    selection.leave_out_partial(least)
    return selection.means(nside, least)
