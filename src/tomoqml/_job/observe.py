"""From the files of a job to fields and maps at the resolution of the analysis."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._checks import binary_mask
from .._errors import InputError
from .._io.catalog import Counts, read_catalog
from .._io.instrument import read_beam, read_covariance
from .._io.maps import Columns, MapFile, read_map_file
from .._model.field import Field
from .._model.noise import DenseNoise, Noise, NoiseSum, PixelNoise, SpectrumNoise, WhiteNoise
from .._prepare import MIN_COVERAGE, Coarsening, counts_to_density, resampled, selection
from .._sphere import pixels
from .._sphere.wigner import MAX_ELL
from .._sphere.window import pixel_window
from .._types import Array
from .entries import Entry, Folder
from .schema import Catalog, FieldKeys, File, NoiseKeys

log = logging.getLogger("tomoqml")


@dataclass(frozen=True)
class Observation:
    """A field and its map, and how they were degraded."""

    field: Field
    values: Array
    coarse: Coarsening


class Observer:
    """Reads the files of one job, and checks that they share a coordinate frame."""

    def __init__(self, folder: Folder, lmax: int | None, seed: int) -> None:
        self._folder, self._lmax = folder, lmax
        self._rng = np.random.default_rng(seed)
        self._frame: tuple[str, Path] | None = None
        self._catalog: tuple[Catalog, int, Counts] | None = None
        self._shared: dict[str, MapFile] = {}

    def _note_frame(self, frame: str | None, path: Path) -> None:
        if frame is not None:
            self._frame = self._frame or (frame, path)
            if self._frame[0] != frame:
                raise InputError(
                    f"{self._frame[1]} is in {self._frame[0]} coordinates, but {path} is in {frame} "
                    "ones: rotate one of them"
                )

    def _read(
        self, source: File, nest: bool | None, columns: Columns = 0, keep: bool = True
    ) -> MapFile:
        """A map. Those that many fields may share are kept, while they are few."""
        path, key = self._folder.path(source.file), repr((source, nest, columns))
        if key in self._shared:
            return self._shared[key]
        columns = columns if source.column is None else source.column
        read = read_map_file(path, columns, nest if source.nest is None else source.nest)
        self._note_frame(read.frame, path)
        read = read._replace(
            values=read.values * source.scale, unit=read.unit if source.scale == 1 else None
        )
        if keep and len(self._shared) < 8:
            self._shared[key] = read
        return read

    def _like_data(self, source: File, keys: FieldKeys, keep: bool = True) -> MapFile:
        """One map, or (Q, U)."""
        listed = len(source.column) if isinstance(source.column, list) else 1
        if (source.column is not None or keys.spin) and listed != (2 if keys.spin else 1):
            example = "[1, 2]" if keys.spin else "0"
            raise InputError(
                f"say which columns of {source.file} hold the spin-{keys.spin} field, as in "
                f'{{file = "{source.file}", column = {example}}}, by number from 0 or by name'
            )
        read = self._read(source, keys.nest, keep=keep)
        return read if keys.spin else read._replace(values=read.values.ravel())

    def _mask(self, keys: FieldKeys) -> Array | None:
        if keys.mask is None:
            return None
        values = self._read(keys.mask, keys.nest).values
        if keys.mask_threshold is not None:
            values = values > keys.mask_threshold
        return binary_mask(values, f"the mask {keys.mask.file}")

    def _counts(self, entry: Entry, nside: int) -> tuple[Array, Array]:
        """Of one bin of a catalogue."""
        catalog = entry.keys.catalog
        assert catalog is not None
        if self._catalog is None or self._catalog[:2] != (catalog, nside):
            path = self._folder.path(catalog.file)
            frames = {"ra": "equatorial", "l": "Galactic", "glon": "Galactic"}
            self._note_frame(frames.get(catalog.lon.lower()), path)
            self._catalog = (
                catalog,
                nside,
                read_catalog(path, nside, **catalog.model_dump(exclude={"file"})),
            )
        return self._catalog[2].counts[entry.index], self._catalog[2].squares[entry.index]

    def observe(self, entry: Entry) -> Observation:
        """Read and prepare one field."""
        keys, name = entry.keys, entry.name
        least = MIN_COVERAGE if keys.min_coverage is None else keys.min_coverage
        mask, unit, squares = self._mask(keys), None, None
        completeness = (
            self._read(keys.completeness, keys.nest).values if keys.completeness else None
        )
        if entry.source is None:
            sizes = [each.shape[-1] for each in (mask, completeness) if each is not None]
            if not sizes or keys.nside is None:
                raise InputError(
                    f"the catalogue of field {name!r} needs nside, and a mask or completeness"
                )
            values, squares = self._counts(
                entry, max(pixels.nside_of(max(sizes), "the mask"), keys.nside)
            )
        else:
            values, _, unit = self._like_data(entry.source, keys, keep=False)
            squares = (
                self._read(keys.squares, keys.nest, keep=False).values if keys.squares else None
            )
        fine = pixels.nside_of(values.shape[-1], f"the map of field {name!r}")
        observed, found = selection(fine, mask, completeness, max(least, 1e-9))

        templates = [
            resampled(self._like_data(each, keys).values, fine, each.file, keys.spin)
            for each in keys.templates
        ]
        variance = self._variance(keys, fine, keys.nest)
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

        noise = self.noise(keys, entry.white_noise, keys.spin, keys.nest, coarse, coarse)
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
            unit=keys.unit or (unit if keys.map is not None and keys.scale == 1 else None),
        )
        return Observation(field, values, coarse)

    def _variance(self, keys: NoiseKeys, nside: int, nest: bool | None) -> Array | None:
        if not isinstance(keys.pixel_noise, File):
            return None if keys.pixel_noise is None else np.array(keys.pixel_noise)
        values = self._read(keys.pixel_noise, nest).values
        if values.shape[-1] != 12 * nside**2:
            raise InputError(
                f"the variance in {keys.pixel_noise.file} must have the map's nside, {nside}"
            )
        return values[0] if values.shape[:-1] == (1,) else values

    def noise(
        self,
        keys: NoiseKeys,
        white: float | None,
        spin: int,
        nest: bool | None,
        a: Coarsening,
        b: Coarsening,
    ) -> list[Noise]:
        """The noise of a field, or between two, after degrading."""
        out: list[Noise] = []
        variance, degraded = self._variance(keys, a.fine, nest), a.fine != a.nside
        if (white is not None or variance is not None) and (a.fine, a.nside) != (b.fine, b.nside):
            raise InputError("white or pixel noise between two fields needs maps of one nside")
        if white is not None:
            per_pixel = np.array(white / pixels.pixel_area(a.fine))
            out.append(PixelNoise(a.covariance(per_pixel, b)) if degraded else WhiteNoise(white))
        if variance is not None:
            out.append(PixelNoise(a.covariance(variance, b) if degraded else variance))
        if source := keys.spectrum_noise:
            path = self._folder.path(source.file)
            columns = source.column if isinstance(source.column, list) else [source.column or 0]
            rows = source.scale * np.array([read_beam(path, column) for column in columns])
            for side in (a, b):
                if side.fine != side.nside:
                    rows = rows[:, : self._reach(side.nside) + 1]
                    rows = rows * pixel_window(side.nside, rows.shape[1] - 1, spin)
            out.append(SpectrumNoise(rows[0] if len(rows) == 1 else rows))
        if source := keys.dense_noise:
            matrix = read_covariance(self._folder.path(source.file), nest=source.nest)
            out.append(DenseNoise(source.scale * matrix))
        return out

    def _reach(self, nside: int) -> int:
        return min(max(8 * nside, self._lmax or 0), MAX_ELL)

    def _beam(self, keys: FieldKeys, coarse: Coarsening) -> Array | None:
        ell, factors = np.arange(self._reach(coarse.nside) + 1), []
        if keys.beam is not None:
            if isinstance(keys.beam.column, list):
                raise InputError(
                    f"a beam is one column of {keys.beam.file}, not {keys.beam.column}"
                )
            factors.append(
                keys.beam.scale
                * read_beam(self._folder.path(keys.beam.file), keys.beam.column or 0)
            )
        if keys.fwhm_arcmin is not None:
            sigma = np.radians(keys.fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
            factors.append(np.exp(-np.maximum(ell * (ell + 1) - keys.spin**2, 0) * sigma**2 / 2))
        averaged = keys.map is None or coarse.fine != coarse.nside
        if averaged if keys.pixel_window is None else keys.pixel_window:
            factors.append(pixel_window(coarse.nside, ell[-1], keys.spin))
        length = min((factor.size for factor in factors), default=0)
        return np.prod([factor[:length] for factor in factors], axis=0) if factors else None
