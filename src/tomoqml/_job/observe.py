"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from dataclasses import dataclass

import numpy as np

from .._core.checks import binary_mask
from .._core.errors import InputError
from .._core.types import Array
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.spectra.ell_functions import EllFunction, checked_values, read_functions
from .._model.averaging import MIN_COVERAGE, reader, resampled, whole_sky
from .._model.counts import density_of
from .._model.field import MAX_FINE_NSIDE, Field, field_on, require_divisor, weighted_by_noise
from .._model.footprint import Footprint
from .._model.noise import (
    DenseNoise,
    Noise,
    NoiseSum,
    PixelNoise,
    SpectrumNoise,
    WhiteNoise,
    noise_as_arrays,
)
from .._model.selection import Selection, finest_nside
from .._sphere import pixels
from .._sphere.wigner import MAX_ELL
from .._sphere.window import pixel_window
from .columns import beam_function, noise_spectra
from .entries import Entry
from .files import JobFiles, ReadMaps, Side, unit_factor
from .schema import FieldKeys, File, NoiseKeys

log = logging.getLogger("tomoqml")


@dataclass(frozen=True)
class Observation:
    """Holds a field and its map, and how they were read."""

    field: Field
    values: Array
    side: Side


class Observer:
    """Makes the fields of a job whose bands start at `lmin`."""

    def __init__(self, files: JobFiles, lmin: int, lmax: int | None, seed: int) -> None:
        self._files, self._lmin, self._lmax = files, lmin, lmax
        self._rng = np.random.default_rng(seed)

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
        keys, name = entry.keys, entry.name
        mask, completeness = self._mask(keys), self._map(keys.completeness, keys)
        read, squares = self._data(entry, mask, completeness)
        values, is_counts = read.values, keys.map is None
        unit = keys.unit or (read.unit if not is_counts and keys.scale == 1 else None)
        kelvin = kelvin_in(keys.unit) if keys.unit else kelvin_after(read.kelvin, keys.scale)
        given = pixels.nside_of(values.shape[-1], f"the map of field {name!r}")
        side, nside = (
            Side(keys.spin, keys.nest, kelvin, given),
            require_divisor(name, given, keys.nside or given),
        )
        fine = finest_nside(given, mask, completeness) if is_counts else given
        selection = Selection(name, fine, _is_finite(values), mask, completeness)

        templates = [
            (self._files.maps(each, keys.nest, keys.spin).values, each.file)
            for each in keys.templates
        ]
        noise = self._local_noise(keys, entry.white_noise, (side, side), fine)
        others = [
            squares,
            *(each for each, _ in templates),
            *(v for _, v in noise_as_arrays(_sum(noise))),
        ]
        _leave_out_blanks(selection, others)

        # Dense noise describes the pixels as its maker degraded them: plain means, and nearly whole.
        stays_whole = has_dense_noise or nside == fine
        least = (
            (MIN_COVERAGE if stays_whole else 0.0)
            if keys.min_coverage is None
            else keys.min_coverage
        )
        selection.leave_out_partial(least)
        means = selection.means(nside, least)
        if is_counts:
            means, values, shot = density_of(values, squares, selection, means)
            noise.append(PixelNoise(shot))
        else:
            if not has_dense_noise:
                means = weighted_by_noise(selection.by_coverage(means), _sum(noise), keys.spin)
            values = keys.scale * whole_sky(
                means, means.mean(reader(values, fine, "the map"), keys.spin)
            )
        footprint = selection.footprint(means, keys.spin)
        side = side._replace(footprint=footprint)
        noise += self._other_noise(keys, (side, side))
        if keys.add_noise is not None:
            values = values + keys.add_noise * self._rng.standard_normal(values.shape)
            noise.append(PixelNoise(np.full(footprint.mask.size, keys.add_noise**2)))
        removed = [
            whole_sky(means, means.mean(reader(each, fine, file, keys.spin), keys.spin))
            for each, file in templates
        ]
        field = field_on(footprint, _sum(noise), self._beam(keys, footprint), removed, unit=unit)
        return Observation(field, values, side)

    def _data(
        self, entry: Entry, mask: Array | None, completeness: Array | None
    ) -> tuple[ReadMaps, Array | None]:
        """Return a field's map or counts, and any sums of squared weights."""
        keys = entry.keys
        if entry.source is not None:
            read = self._files.maps(entry.source, keys.nest, keys.spin, keep=False)
            return read, self._map(keys.squares, keys, keep=False)
        if (mask is None and completeness is None) or keys.nside is None or keys.catalog is None:
            raise InputError(
                f"the catalogue of field {entry.name!r} needs nside, and a mask or completeness"
            )
        counts = self._files.counts(keys.catalog, finest_nside(keys.nside, mask, completeness))
        values, squares = (each[entry.index] for each in counts)
        return ReadMaps(values, None, None), squares

    def _variance(self, keys: NoiseKeys, nside: int, a: Side, b: Side) -> Array | None:
        if not isinstance(keys.pixel_noise, File):
            return None if keys.pixel_noise is None else np.array(keys.pixel_noise)
        values = self._files.variance(keys.pixel_noise, a, b)
        if values.shape[-1] != 12 * nside**2:
            raise InputError(
                f"the variance in {keys.pixel_noise.file} must have the map's nside, {nside}"
            )
        # With only QQ and UU, the two are independent.
        return (
            np.stack([*values, np.zeros_like(values[0])]) if values.shape[:-1] == (2,) else values
        )

    def cross_noise(self, keys: NoiseKeys, sides: tuple[Side, Side]) -> Noise | None:
        """Return the noise between two fields that are already observed."""
        a, b = (side.footprint for side in sides)
        assert a is not None and b is not None
        if keys.pixel_noise is not None and (sides[0].nside, a.fine) != (sides[1].nside, b.fine):
            raise InputError("pixel noise between two fields needs maps of one nside")
        local = self._local_noise(keys, keys.white_noise, sides, a.fine)
        return _sum(local + self._other_noise(keys, sides))

    def _local_noise(
        self, keys: NoiseKeys, white: float | None, sides: tuple[Side, Side], fine: int
    ) -> list[Noise]:
        """Return the white and pixel noise of a field, or between two, on pixels at nside `fine`."""
        out: list[Noise] = [] if white is None else [WhiteNoise(white)]
        given = sides[0].nside
        if (variance := self._variance(keys, given, *sides)) is not None:
            if fine > given:  # counts are modelled on the pixels of a finer mask
                variance = (fine // given) ** 2 * (
                    resampled(variance, fine, "the variance") if variance.ndim else variance
                )
            out.append(PixelNoise(variance))
        return out

    def _other_noise(self, keys: NoiseKeys, sides: tuple[Side, Side]) -> list[Noise]:
        out: list[Noise] = []
        if source := keys.spectrum_noise:
            rows = self._noise_spectra(source, *sides)
            out.append(SpectrumNoise(rows[0] if len(rows) == 1 else rows))
        if source := keys.dense_noise:
            out.append(DenseNoise(self._files.covariance(source, *sides)))
        return out

    def _noise_spectra(self, source: File, a: Side, b: Side) -> Array:
        """Return noise spectra with axes (E and B, or one row for both; ell)."""
        path = self._files.folder.path(source.file)
        chosen = noise_spectra(path, read_functions(path), source, a.spin)
        if not chosen:
            raise InputError(f"no column of {source.file} is asked for: name at least one")
        rows = [
            self._values(source, each) * unit_factor(source, each.unit, a, b) for each in chosen
        ]
        return np.array([row[: min(map(len, rows))] for row in rows])

    def _values(self, source: File, function: EllFunction) -> Array:
        path = self._files.folder.path(source.file)
        if function.first > max(self._lmin, 2):
            raise InputError(
                f"{path} starts at ell {function.first}, but the bands at {self._lmin}: extend the "
                "table, or raise lmin"
            )
        return source.scale * checked_values(path, function)

    def _beam(self, keys: FieldKeys, footprint: Footprint) -> Array | None:
        reach = max(8 * footprint.fine, self._lmax or 0)
        ell, factors = (
            np.arange(min(reach, 8 * MAX_FINE_NSIDE if footprint.means else MAX_ELL) + 1),
            [],
        )
        if keys.beam is not None:
            path = self._files.folder.path(keys.beam.file)
            chosen = beam_function(path, read_functions(path), keys.beam, keys.spin)
            factors.append(self._values(keys.beam, chosen))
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


def _sum(parts: list[Noise]) -> Noise | None:
    return NoiseSum(tuple(parts)) if parts else None


def _is_finite(maps: Array) -> Array:
    """Return where one map, or each of a stack, has a value."""
    return np.asarray(np.isfinite(np.atleast_2d(maps)).all(axis=0))


def _leave_out_blanks(selection: Selection, maps: list[Array | None]) -> None:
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
