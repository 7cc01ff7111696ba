"""The noise that a job states, for a field or between two: its files, their conventions and their units."""

import logging
import math
import re
from pathlib import Path

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.types import Array
from .._geometry import healpix
from .._io.containers.units import kelvin_in, temperature_power
from .._io.maps.map_layouts import StoredMap
from .._io.maps.matrices import Axis, in_our_convention, read_matrix
from .._io.maps.read_map import MapFile, Resolution
from .._io.spectra.ell_functions import read_functions
from .._model.degrade import resampled
from .._model.local_noise import ENTRIES, covariance_of_weights, variances_of_weights
from .._model.noise import DenseNoise, Noise, NoiseSum, PixelNoise, SpectrumNoise, WhiteNoise
from .._model.rotation import VARIANCES
from .columns import noise_columns, noise_spectra
from .files import JobFiles, ReadMaps, Side
from .schema import EllFile, File, NoiseFile, NoiseKeys

log = logging.getLogger("tomoqml")


class NoiseReader:
    """Reads the noise of a job."""

    def __init__(self, files: JobFiles) -> None:
        self._files = files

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
            matrix, modes = self._read_covariance(keys.dense_noise, *sides)
            out.append(DenseNoise(matrix))
        return out, modes

    def _variance(self, keys: NoiseKeys, nside: int, a: Side, b: Side) -> Array | None:
        """Return the pixel_noise of some keys as `PixelNoise` takes it, for maps at `nside`."""
        if not isinstance(keys.pixel_noise, File):
            return None if keys.pixel_noise is None else np.array(keys.pixel_noise)
        values = self._read_variance(keys.pixel_noise, a, b)
        if values.shape[-1] != 12 * nside**2:
            raise InputError(
                f"the variance in {keys.pixel_noise.file} must have the map's nside, {nside}: give "
                "the map at the nside of its noise, or sum the hits or weights within its pixels"
            )
        # With only QQ and UU, the two are independent.
        return (
            np.stack([*values, np.zeros_like(values[0])]) if values.shape[:-1] == (2,) else values
        )

    def _read_variance(self, source: NoiseFile, a: Side, b: Side) -> Array:
        """Return the covariance of two fields' pixels: a map, or maps of QQ, UU and any QU."""
        like, entries = a._replace(nest=_shared_nest(source, a, b)), list[str]()

        def choose(file: MapFile) -> tuple[list[StoredMap], None]:
            chosen = noise_columns(
                self._files.folder.path(source.file), file, source, a.spin, a.unit
            )
            entries.extend(each.stokes.letters for each in chosen)
            return chosen, None

        def read() -> ReadMaps:
            maps = self._files.unrotated(source, like, choose, Resolution())
            values = np.atleast_2d(maps.values)
            if source.stated_kind == "deviation":
                values *= np.abs(values)  # a negative one is then refused as a variance
            elif source.stated_kind == "inverse":
                has_both = a.spin and {*ENTRIES[2]} <= {*entries}
                values = variances_of_weights(
                    values, entries, ENTRIES[3] if has_both else entries[:1]
                )
            maps = maps._replace(values=values[0] if len(values) == 1 else values)
            return self._files.in_frame(
                maps, VARIANCES if len(values) > 1 else 0, source.file, None
            )

        if source.nside is not None:
            raise InputError(
                f"the variance in {source.file} cannot be brought to another nside: leave that out, "
                "and save it at the map's"
            )
        maps = self._files.remembered(
            (source, like.nest, like.frame, "variance", a.spin, a.unit), read
        )
        factor = _pixel_factor(source, maps.unit, a, b)
        return maps.values if factor == 1 else factor * maps.values

    def _read_covariance(self, source: NoiseFile, a: Side, b: Side) -> tuple[Array, list[Array]]:
        """Return the dense covariance of two fields' RING pixels, and maps of any modes of infinite noise."""
        path, kind = self._files.folder.path(source.file), source.stated_kind
        if kind == "deviation":
            raise InputError(
                f"the deviations in {path} are no dense noise: give them as pixel_noise"
            )
        if isinstance(source.column, list):
            raise InputError(
                f"dense noise is one matrix of {source.file}, not {listing(source.column)}"
            )
        stored = read_matrix(path, source.column, self._files.cap, kind)
        if self._files.rotation(source, stored.header.frame, a.frame):
            raise InputError(
                f"the dense noise in {path} cannot be rotated: rotate the job to its frame"
            )
        nested = (
            _shared_nest(source, a, b) if stored.header.nested is None else stored.header.nested
        )
        if nested is None and self._files.has_nested_maps:
            warn(
                f"{path} does not state its ordering, and is read as RING, though maps of this job "
                "are NESTED. Set nest to say which it is"
            )
        axes = [
            _axis(path, side, size) for side, size in zip((a, b), stored.values.shape, strict=True)
        ]
        matrix = in_our_convention(stored, axes, bool(nested))
        modes: list[Array] = []
        scale = source.scale
        if kind == "inverse":
            if scale <= 0:
                raise InputError(f"the scale of the inverse in {path} must be above zero")
            matrix, modes = _inverted(path, matrix, axes[0], a)
            scale = 1 / scale
        matrix *= scale * _pixel_factor(source, stored.unit, a, b)
        for axis, footprint in enumerate((a.footprint, b.footprint)):
            # A matrix of the whole sky could otherwise pass for one of the fine pixels.
            if footprint and footprint.means and matrix.shape[axis] > footprint.size:
                matrix = matrix.compress(np.tile(footprint.mask, footprint.ncomp), axis=axis)
        return matrix, modes

    def _noise_spectra(self, source: EllFile, a: Side, b: Side) -> Array:
        """Return noise spectra with axes (E and B, or one row for both; ell)."""
        path = self._files.folder.path(source.file)
        chosen = noise_spectra(path, read_functions(path, source.kind), source, a.spin)
        if not chosen:
            raise InputError(f"no column of {source.file} is asked for: name at least one")
        rows = [
            self._files.function_values(source, each) * _spectrum_factor(source, each.unit, a, b)
            for each in chosen
        ]
        return np.array([row[: min(map(len, rows))] for row in rows])


def summed(parts: list[Noise]) -> Noise | None:
    """Return the sum of some kinds of noise, or None if there are none."""
    return NoiseSum(tuple(parts)) if parts else None


def _shared_nest(source: File, a: Side, b: Side) -> bool | None:
    """Return the ordering that the job gives a file of two fields."""
    given = {side.nest for side in (a, b)} - {None} if source.nest is None else {source.nest}
    if len(given) > 1:
        raise InputError(
            f"the two fields of {source.file} differ in nest: give the file a nest of its own"
        )
    return given.pop() if given else None


def _axis(path: Path, side: Side, size: int) -> Axis:
    """Return what an axis of some size runs over, in the matrix of a file."""
    footprint, maps = side.footprint, "QU" if side.spin else "I"
    assert footprint is not None
    for mask in (footprint.mask, np.ones_like(footprint.mask)):
        if mask.sum() * len(maps) == size:
            return Axis(mask, maps)
    raise InputError(
        f"the dense noise in {path} has an axis of {size}, but at nside {footprint.nside} field "
        f"{footprint.name!r} has {footprint.mask.size * len(maps)} values on the whole sky and "
        f"{footprint.size} within its mask: use one of those sizes"
    )


def _inverted(path: Path, weights: Array, axis: Axis, side: Side) -> tuple[Array, list[Array]]:
    """Return the covariance of a field's dense `weights`, and maps of the modes that have none."""
    assert side.footprint is not None
    covariance, modes = covariance_of_weights(weights, str(path))
    name, shape = side.footprint.name, (len(axis.maps), -1)
    is_blank = np.isnan(covariance.diagonal()).reshape(shape).any(axis=0)
    if count := np.count_nonzero(is_blank & side.footprint.mask[axis.mask]):
        raise InputError(
            f"{path} gives no weight to {count} observed pixels of field {name!r}, whose noise is "
            "thus infinite: give the field a mask that leaves them out"
        )
    maps = np.zeros((len(modes), len(axis.maps), axis.mask.size))
    for out, mode in zip(maps, modes, strict=True):
        out[:, axis.mask] = mode.reshape(shape)
    if len(modes):
        log.warning(f"field {name!r}: deprojected {len(modes)} modes that have no weight in {path}")
    return covariance, list(maps if side.spin else maps[:, 0])


def _pixel_factor(source: NoiseFile, unit: str | None, a: Side, b: Side) -> float:
    """Return the factor that takes the covariance from a file in some `unit` to that of the fields."""
    size, power = temperature_power(unit) or (None, None)
    is_per_area = re.search(r"K\S*[ .*-](a(rc)?min|sr$)", unit or "")
    if is_per_area and source.sigma_0 is None and "scale" not in source.model_fields_set:
        side = 60 * math.degrees(math.sqrt(healpix.pixel_area(a.nside)))
        raise InputError(
            f"{source.file} is in {unit}, so it is not the noise of one pixel: give it the scale that "
            f"makes it so, in its field's unit. A pixel is {side:.5g} arcmin wide"
        )
    if source.sigma_0 is not None:
        if power == -2:
            raise InputError(
                f'{source.file} is in {unit}, so it holds its sigma_0 already: give kind = "inverse" '
                "in its place"
            )
        return source.sigma_0**2
    if "scale" in source.model_fields_set or not (size and a.kelvin and b.kelvin):
        return 1.0
    expected = {"inverse": -2, "deviation": 1}.get(str(source.kind), 2)
    if power != expected and not np.allclose([a.kelvin, b.kelvin], size, atol=0):
        raise InputError(
            f"the unit {unit} of {source.file} does not suit its kind, and cannot be converted to "
            "that of its field: give the file a scale"
        )
    return _converted(source, unit, size / a.kelvin * size / b.kelvin)


def _spectrum_factor(source: File, unit: str | None, a: Side, b: Side) -> float:
    """Return the factor from a squared `unit` of temperature to that of the fields, for noise with no `scale`."""
    of_noise, first, second = kelvin_in(unit, squared=True), a.kelvin, b.kelvin
    if "scale" in source.model_fields_set or not (of_noise and first and second):
        return 1.0
    return _converted(source, unit, of_noise / first * of_noise / second)


def _converted(source: File, unit: str | None, factor: float) -> float:
    if not np.isclose(factor, 1):
        log.info(f"{source.file} is converted from {unit} to the unit of its field")
    return factor
