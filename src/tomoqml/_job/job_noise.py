"""From the keys of a job file to the noise of a field, or between two."""

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._io.spectra.ell_functions import read_functions
from .._model.degrade import resampled
from .._model.noise import DenseNoise, Noise, NoiseSum, PixelNoise, SpectrumNoise, WhiteNoise
from .columns import noise_spectra
from .files import JobFiles, Side, unit_factor
from .schema import EllFile, File, NoiseFile, NoiseKeys


class NoiseReader:
    """Reads the noise of a job."""

    def __init__(self, files: JobFiles) -> None:
        self._files = files

    def _variance(self, keys: NoiseKeys, nside: int, a: Side, b: Side) -> Array | None:
        if not isinstance(keys.pixel_noise, File):
            return None if keys.pixel_noise is None else np.array(keys.pixel_noise)
        values = self._files.variance(keys.pixel_noise, a, b)
        if values.shape[-1] != 12 * nside**2:
            raise InputError(
                f"the variance in {keys.pixel_noise.file} must have the map's nside, {nside}: give "
                "the map at the nside of its noise, or sum the hits or weights within its pixels"
            )
        # With only QQ and UU, the two are independent.
        return (
            np.stack([*values, np.zeros_like(values[0])]) if values.shape[:-1] == (2,) else values
        )

    def between(self, keys: NoiseKeys, sides: tuple[Side, Side]) -> Noise | None:
        """Return the noise between two fields that are already observed."""
        a, b = (side.footprint for side in sides)
        assert a is not None and b is not None
        if keys.pixel_noise is not None and (sides[0].nside, a.fine) != (sides[1].nside, b.fine):
            raise InputError("pixel noise between two fields needs maps of one nside")
        for source in keys.pixel_noise, keys.dense_noise:
            if isinstance(source, NoiseFile) and source.stated_kind not in (None, "covariance"):
                raise InputError(
                    f"the noise between two fields has no inverse or root of its own: save their "
                    f"covariance in place of {source.file}"
                )
        local = self.local(keys, keys.white_noise, sides, a.fine)
        return summed(local + self.other(keys, sides)[0])

    def local(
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

    def other(self, keys: NoiseKeys, sides: tuple[Side, Side]) -> tuple[list[Noise], list[Array]]:
        """Return the spectrum and dense noise of a field, or between two, whose footprints are known.

        With them come the maps of any modes whose noise is infinite, which must be deprojected.
        """
        out: list[Noise] = []
        modes: list[Array] = []
        if source := keys.spectrum_noise:
            rows = self._noise_spectra(source, *sides)
            out.append(SpectrumNoise(rows[0] if len(rows) == 1 else rows))
        if keys.dense_noise:
            matrix, modes = self._files.covariance(keys.dense_noise, *sides)
            out.append(DenseNoise(matrix))
        return out, modes

    def _noise_spectra(self, source: EllFile, a: Side, b: Side) -> Array:
        """Return noise spectra with axes (E and B, or one row for both; ell)."""
        path = self._files.folder.path(source.file)
        chosen = noise_spectra(path, read_functions(path, source.kind), source, a.spin)
        if not chosen:
            raise InputError(f"no column of {source.file} is asked for: name at least one")
        rows = [
            self._files.function_values(source, each) * unit_factor(source, each.unit, a, b)
            for each in chosen
        ]
        return np.array([row[: min(map(len, rows))] for row in rows])


def summed(parts: list[Noise]) -> Noise | None:
    """Return the sum of some kinds of noise, or None if there are none."""
    return NoiseSum(tuple(parts)) if parts else None
