"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from dataclasses import dataclass

import numpy as np

from .._core.checks import binary_mask
from .._core.errors import InputError
from .._core.types import Array
from .._io.containers.units import kelvin_after, kelvin_in
from .._io.spectra.ell_functions import EllFunction, checked_values, read_functions
from .._model.averaging import MIN_COVERAGE, Coarsening, resampled
from .._model.counts import counts_to_density, selection
from .._model.field import Field
from .._model.noise import DenseNoise, Noise, NoiseSum, PixelNoise, SpectrumNoise, WhiteNoise
from .._sphere import pixels
from .._sphere.wigner import MAX_ELL
from .._sphere.window import pixel_window
from .columns import beam_function, noise_spectra
from .entries import Entry
from .files import JobFiles, Side, unit_factor
from .schema import FieldKeys, File, NoiseKeys

log = logging.getLogger("tomoqml")


@dataclass(frozen=True)
class Observation:
    """Holds a field and its map, and how they were read and degraded."""

    field: Field
    values: Array
    coarse: Coarsening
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

    def observe(self, entry: Entry) -> Observation:
        """Read and prepare one field."""
        keys, name = entry.keys, entry.name
        least = MIN_COVERAGE if keys.min_coverage is None else keys.min_coverage
        mask, unit, kelvin = self._mask(keys), None, None
        completeness = self._map(keys.completeness, keys)
        if entry.source is None:
            sizes = [each.shape[-1] for each in (mask, completeness) if each is not None]
            if not sizes or keys.nside is None or keys.catalog is None:
                raise InputError(
                    f"the catalogue of field {name!r} needs nside, and a mask or completeness"
                )
            nside = max(pixels.nside_of(max(sizes), "the mask"), keys.nside)
            values, squares = (
                each[entry.index] for each in self._files.counts(keys.catalog, nside)
            )
        else:
            values, unit, kelvin = self._files.maps(entry.source, keys.nest, keys.spin, keep=False)
            squares = self._map(keys.squares, keys, keep=False)
        unit = keys.unit or (unit if keys.map is not None and keys.scale == 1 else None)
        kelvin = kelvin_in(keys.unit) if keys.unit else kelvin_after(kelvin, keys.scale)
        side = Side(keys.spin, keys.nest, kelvin)
        fine = pixels.nside_of(values.shape[-1], f"the map of field {name!r}")
        observed, found = selection(fine, mask, completeness, max(least, 1e-9))

        templates = [
            resampled(
                self._files.maps(each, keys.nest, keys.spin).values, fine, each.file, keys.spin
            )
            for each in keys.templates
        ]
        variance = self._variance(keys, fine, side, side)
        usable = observed.copy()
        for array in (values, squares, variance, *templates):
            if array is not None and array.ndim:
                usable &= np.isfinite(np.atleast_2d(resampled(array, fine, "a map"))).all(axis=0)
        if dropped := int((observed & ~usable).sum()):
            log.warning(f"field {name!r}: dropped {dropped} pixels that are blank inside the mask")
        coarse = Coarsening(usable, keys.nside or fine, least)
        if not coarse.mask.any():
            raise InputError(
                f"no pixel of field {name!r} is left: check its mask, or lower min_coverage"
            )

        side = side._replace(mask=coarse.mask)
        noise = self.noise(keys, entry.white_noise, (side, side), (coarse, coarse))
        if keys.map is None:
            values, shot = counts_to_density(name, values, squares, found, coarse)
            noise.append(PixelNoise(shot))
        else:
            values = coarse.mean(values * keys.scale, keys.spin)
        if keys.add_noise is not None:
            values = values + keys.add_noise * self._rng.standard_normal(values.shape)
            noise.append(PixelNoise(keys.add_noise**2))
        field = Field(
            name,
            coarse.mask,
            spin=keys.spin,
            noise=NoiseSum(tuple(noise)) if noise else None,
            beam=self._beam(keys, coarse),
            templates=[coarse.mean(template, keys.spin) for template in templates],
            unit=unit,
        )
        return Observation(field, values, coarse, side)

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

    def noise(
        self,
        keys: NoiseKeys,
        white: float | None,
        sides: tuple[Side, Side],
        coarsenings: tuple[Coarsening, Coarsening],
    ) -> list[Noise]:
        """Return the noise of a field, or between two, after degrading."""
        out: list[Noise] = []
        a, b = coarsenings
        variance, degraded = self._variance(keys, a.fine, *sides), a.fine != a.nside
        if (white is not None or variance is not None) and (a.fine, a.nside) != (b.fine, b.nside):
            raise InputError("white or pixel noise between two fields needs maps of one nside")
        if white is not None:
            per_pixel = np.array(white / pixels.pixel_area(a.fine))
            out.append(PixelNoise(a.covariance(per_pixel, b)) if degraded else WhiteNoise(white))
        if variance is not None:
            out.append(PixelNoise(a.covariance(variance, b) if degraded else variance))
        if source := keys.spectrum_noise:
            rows = self._noise_spectra(source, *sides)
            for side, coarse in zip(sides, coarsenings, strict=True):
                if coarse.fine != coarse.nside:
                    rows = rows[:, : self._reach(coarse.nside) + 1]
                    rows = rows * pixel_window(coarse.nside, rows.shape[1] - 1, side.spin)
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

    def _reach(self, nside: int) -> int:
        return min(max(8 * nside, self._lmax or 0), MAX_ELL)

    def _beam(self, keys: FieldKeys, coarse: Coarsening) -> Array | None:
        ell, factors = np.arange(self._reach(coarse.nside) + 1), []
        if keys.beam is not None:
            path = self._files.folder.path(keys.beam.file)
            chosen = beam_function(path, read_functions(path), keys.beam, keys.spin)
            factors.append(self._values(keys.beam, chosen))
        if keys.fwhm_arcmin is not None:
            sigma = np.radians(keys.fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
            factors.append(np.exp(-np.maximum(ell * (ell + 1) - keys.spin**2, 0) * sigma**2 / 2))
        averaged = keys.map is None or coarse.fine != coarse.nside
        if averaged if keys.pixel_window is None else keys.pixel_window:
            factors.append(pixel_window(coarse.nside, ell[-1], keys.spin))
        length = min((factor.size for factor in factors), default=0)
        return np.prod([factor[:length] for factor in factors], axis=0) if factors else None
