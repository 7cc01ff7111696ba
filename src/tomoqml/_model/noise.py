"""The kinds of noise, what each adds to the covariance N of one field or of two, and `Weights`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.checks import float_array, frozen, real_array, slices_of
from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._geometry.healpix import pixel_area
from .footprint import Footprint
from .local_noise import (
    ENTRIES,
    pixel_noise,
    require_everywhere,
    squared_sigma,
    variances_of_weights,
    white_noise,
)

# A dense matrix is compared with its transpose this many rows at a time.
_SYMMETRY_ROWS = 512
# A map of variances with more pixels than this is only ever averaged, and would take gigabytes.
_LARGEST_DOUBLE = 12 * 1024**2


class Terms(NamedTuple):
    """One term of the noise covariance between two fields. Exactly one of its three forms is not None."""

    #: Sparse, axes (value, value).
    local: sparse.csr_array | None = None
    #: Axes (component, component, ell).
    spectrum: Array | None = None
    #: Axes (value, value).
    dense: Array | None = None


class Noise(ABC):
    """Any kind of noise. Independent kinds add with `+`. The beam never applies to noise.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> tq.WhiteNoise(1e-4) + tq.SpectrumNoise(np.ones(24))
        WhiteNoise(0.0001) + SpectrumNoise(<array of shape (24,)>)
    """

    #: If it was taken from an averaged field, the nside of that field's means.
    _averaged_to: int | None = None

    @abstractmethod
    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        """Return this noise as the covariance of field `a` with field `b`."""

    def _parts(self) -> tuple[Noise, ...]:
        return (self,)

    def _arrays(self) -> list[tuple[str, Array]]:
        """Return the name and the array of each kind within it."""
        return [each for part in self._parts() for each in part._arrays()]

    def _scaled(self, factor: float) -> Noise:
        return NoiseSum(tuple(part._scaled(factor) for part in self._parts()))

    def __add__(self, other: Noise) -> Noise:
        if not isinstance(other, Noise):
            return NotImplemented
        total = NoiseSum((*self._parts(), *other._parts()))
        return marked(total, self._averaged_to or other._averaged_to)

    def __radd__(self, other: int) -> Noise:
        return self if other == 0 else NotImplemented


class NoiseSum(Noise):
    """A sum of independent kinds of noise."""

    def __init__(self, parts: tuple[Noise, ...]) -> None:
        self.parts = parts

    def _parts(self) -> tuple[Noise, ...]:
        return self.parts

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        return [terms for part in self.parts for terms in part._terms(a, b)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class _Kind(Noise):
    """A kind of noise that one array describes. That array is all that a saved estimator holds of it."""

    _values: Array

    def _arrays(self) -> list[tuple[str, Array]]:
        return [(name, self._values) for name, kind in KINDS.items() if isinstance(self, kind)]

    def _scaled(self, factor: float) -> Noise:
        ((name, values),) = self._arrays()
        scaled: Any = factor * values
        return KINDS[name](scaled)

    def __repr__(self) -> str:
        values = self._values
        shown = f"{values:g}" if values.ndim == 0 else f"<array of shape {values.shape}>"
        return f"{type(self).__name__}({shown})"

    def _where(self, a: Footprint, b: Footprint) -> str:
        place = f"of field {a.name!r}" if a is b else f"between {a.name!r} and {b.name!r}"
        return f"the {type(self).__name__} {place}"


class WhiteNoise(_Kind):
    """Noise with a flat spectrum.

    Args:
        n_ell: The level, in the maps' unit squared times steradians. It is the variance of a pixel
            times its area, for Q and for U alike.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> galaxies_per_steradian = 2e4
        >>> tq.WhiteNoise(1 / galaxies_per_steradian)  # their shot noise
        WhiteNoise(5e-05)
    """

    def __init__(self, n_ell: float) -> None:
        self._values = frozen(float_array(n_ell, "the level of WhiteNoise"))
        if self._values.ndim or not np.isfinite(self._values):
            raise InputError(
                "WhiteNoise takes one finite number: use SpectrumNoise for an N_ell, "
                "or PixelNoise for a map"
            )

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        return [Terms(local=white_noise(self._values, a, b, self._where(a, b)))]


class PixelNoise(_Kind):
    """Noise that is independent between pixels, and may vary over the sky.

    Args:
        variance: A number or a RING map of shape (npix,), in the maps' unit squared. For spin 2
            that holds for Q and for U; or give shape (3, npix), for the covariances QQ, UU and QU.
            For an averaged field it describes the fine map, unless it is a map at the nside of the
            means. An averaged field from `overdensity` or `catalog_field` takes only a map.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> hits = np.linspace(10, 100, 768)
        >>> tq.PixelNoise(2.0**2 / hits)
        PixelNoise(<array of shape (768,)>)
    """

    def __init__(self, variance: ArrayLike) -> None:
        self._values = frozen(_compact_copy(variance, "the variance of PixelNoise"))

    @classmethod
    def from_inverse(
        cls, weights: ArrayLike, *, sigma_0: float = 1.0, spin: int | None = None
    ) -> PixelNoise:
        """Make the noise whose covariance in each pixel is sigma_0^2 times the inverse of its weights.

        Args:
            weights: A RING map of inverse variances or of hits; three such maps, QQ, UU and QU; or
                six, II, IQ, IU, QQ, QU and UU. The field's mask must leave out the pixels in which
                they are zero or singular.
            sigma_0: The standard deviation for a weight of one, in the maps' unit.
            spin: For six maps, that of the field: 0 for I, or 2 for Q and U.

        Returns:
            The noise, with one map of variances, or those of QQ, UU and QU.

        Examples:
            >>> import numpy as np, tomoqml as tq
            >>> tq.PixelNoise.from_inverse(np.outer([40, 50, 5], np.ones(768)), sigma_0=3.3)
            PixelNoise(<array of shape (3, 768)>)
        """
        maps = np.atleast_2d(float_array(weights, "the weights of PixelNoise"))
        spins = {1: (None, 0, 2), 3: (None, 2), 6: (0, 2)}
        if maps.ndim != 2 or spin not in spins.get(len(maps), ()):
            raise InputError(
                f"the weights of PixelNoise have shape {maps.shape}, with spin={spin}: give one map, "
                "three (QQ, UU, QU) for spin 2, or six (II, IQ, IU, QQ, QU, UU) with spin=0 or spin=2"
            )
        wanted = ("II",) if len(maps) == 1 or spin == 0 else ENTRIES[3]
        variance = variances_of_weights(maps, ENTRIES.get(len(maps), wanted), wanted)
        return cls(squared_sigma(sigma_0) * variance[0 if len(wanted) == 1 else slice(None)])

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        return [Terms(local=pixel_noise(self._values, a, b, self._where(a, b)))]


def _compact_copy(values: ArrayLike, what: str) -> Array:
    """Return a `float_array`, but in single precision for a very large map whose values fit in that."""
    array, single = real_array(values, what), np.finfo(np.float32)
    if array.ndim == 0 or array.shape[-1] <= _LARGEST_DOUBLE:
        return float_array(array, what)
    out = np.empty(array.shape, np.float32)
    for where in slices_of(array.shape[-1]):
        part = float_array(array[..., where], what)
        sizes = np.abs(part[np.isfinite(part) & (part != 0)])
        if sizes.size and not single.tiny < sizes.min() <= sizes.max() < single.max:
            return float_array(array, what)
        out[..., where] = part
    return out


class SpectrumNoise(_Kind):
    """Isotropic noise with any spectrum. It counts up to the field's lmax at most.

    Args:
        n_ell: N_ell from ell 0, in the maps' unit squared times steradians. For spin 2 one row
            holds for E and for B, and two rows are EE and BB. In general the axes are (component of
            one field, component of the other, ell), which also serves different spins.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> tq.SpectrumNoise(1e-4 * (1 + 10 / (1 + np.arange(24))))  # with a knee near ell 10
        SpectrumNoise(<array of shape (24,)>)
    """

    def __init__(self, n_ell: ArrayLike) -> None:
        self._values = frozen(float_array(n_ell, "the spectrum of SpectrumNoise"))
        if not self._values.ndim:
            raise InputError("SpectrumNoise takes an N_ell from ell 0: use WhiteNoise for a number")

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        values, shape = self._values, (a.ncomp, b.ncomp)
        if a.spin == b.spin and values.shape[:-1] in [(), shape[:1]]:
            rows = np.broadcast_to(values, (shape[0], values.shape[-1]))
            values = np.where(np.eye(shape[0], dtype=bool)[..., None], rows, 0.0)
        if values.shape[:-1] != shape:
            raise InputError(
                f"{self._where(a, b)} has shape {self._values.shape}: give it the axes "
                f"({shape[0]}, {shape[1]}, ell), over the components of the two sides"
            )
        return [Terms(spectrum=values)]


class DenseNoise(_Kind):
    """Noise with a full covariance between pixels.

    Args:
        covariance: A matrix in the maps' unit squared. Each axis runs over a field's RING pixels:
            the whole sky, or the observed ones only. For spin 2, all of Q comes before all of U.
            For an averaged field, the pixels may be the fine ones or the means. It is not copied,
            so leave it unchanged while it is in use.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> tq.DenseNoise(0.01 * np.eye(192) + 0.001)  # with an offset that all pixels share
        DenseNoise(<array of shape (192, 192)>)
    """

    def __init__(self, covariance: ArrayLike) -> None:
        self._values = real_array(covariance, "the covariance of DenseNoise")
        if self._values.ndim != 2:
            raise InputError("DenseNoise takes a matrix: use PixelNoise for a map of variances")

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        where, matrix = self._where(a, b), self._values
        for axis, field in enumerate((a, b)):
            observed = np.tile(field.mask, field.ncomp)
            if field.means is not None and matrix.shape[axis] in _fine_sizes(field):
                averaging = field.means.matrix(field.spin)
                if matrix.shape[axis] != averaging.shape[1]:
                    averaging = averaging[:, np.tile(field.means.fine_mask(), field.ncomp)]
                matrix = (averaging @ matrix.swapaxes(0, axis)).swapaxes(0, axis)
            if matrix.shape[axis] == field.size:
                continue
            if matrix.shape[axis] != observed.size:
                fine = [_fine_sizes(field)] if field.means else []
                raise InputError(
                    f"{where} has shape {self._values.shape}, but {field.name!r} has "
                    f"{observed.size} values on the whole sky and {field.size} within its mask"
                    + "".join(f", or {whole} and {part} before averaging" for whole, part in fine)
                    + ": use one of those sizes"
                )
            matrix = matrix.compress(observed, axis=axis)
        matrix = np.asarray(matrix, dtype=float)
        # A pixel of no weight blanks its column too, so the diagonal tells how many there are.
        for entries in [matrix.diagonal()[:, None], matrix] if a is b else [matrix]:
            require_everywhere(np.isfinite(entries).all(axis=1), f"{where} is blank or infinite")
        if a is b:
            require_everywhere(matrix.diagonal() >= 0, f"{where} has a negative variance")
            limit = 1e-6 * matrix.diagonal().max()
            for first in range(0, len(matrix), _SYMMETRY_ROWS):
                rows = slice(first, first + _SYMMETRY_ROWS)
                if np.abs(matrix[rows] - matrix[:, rows].T).max() > limit:
                    raise InputError(f"{where} is not symmetric: give the whole covariance matrix")
        return [Terms(dense=matrix)]


def _fine_sizes(field: Footprint) -> tuple[int, ...]:
    """Return the numbers of values of an averaged field's fine map: on the whole sky, and observed."""
    if field.means is None:
        return ()
    return field.ncomp * field.fine_npix, field.ncomp * field.means.subpixels.size


#: The kinds of noise, by the names under which saved estimators hold them.
KINDS: dict[str, type[WhiteNoise | PixelNoise | SpectrumNoise | DenseNoise]] = {
    "white": WhiteNoise,
    "pixel": PixelNoise,
    "spectrum": SpectrumNoise,
    "dense": DenseNoise,
}


def check_noise(noise: object, what: str) -> Noise:
    """Return `noise`, or refuse a value that is no kind of noise."""
    if not isinstance(noise, Noise):
        raise InputError(
            f"{what} must be WhiteNoise, PixelNoise, SpectrumNoise, DenseNoise, SimulatedNoise or a "
            f"sum of them, not {type(noise).__name__}"
        )
    return noise


def terms_of(noise: Noise, a: Footprint, b: Footprint) -> list[Terms]:
    """Check a noise against two fields, or one field twice, and return what it adds to N."""
    return noise._terms(a, b)


def marked(noise: Noise, nside: int | None) -> Noise:
    """Return the same noise, marked as that of a field that is averaged to `nside`, or of none."""
    if noise._averaged_to == nside:
        return noise
    # `copy` would drop what a SimulatedNoise has fitted.
    out = object.__new__(type(noise))
    out.__dict__ |= noise.__dict__ | {"_averaged_to": nside}
    return out


def averaged_to(noise: Noise | None) -> int | None:
    """Return the nside of the averaged field from which any part of a noise was taken."""
    return None if noise is None else noise._averaged_to


def depends_on_pixels(noise: Noise | None, footprint: Footprint, has_new_mask: bool) -> bool:
    """Return whether any part of a noise holds only for a field's present means, or its present mask."""
    sizes = [footprint.ncomp * footprint.fine_npix]
    if not has_new_mask:
        sizes += _fine_sizes(footprint) or [footprint.size]
    return any(
        len(values) not in sizes
        if kind == "dense"
        else footprint.means is not None and values.shape[-1:] == footprint.mask.shape
        for kind, values in noise_as_arrays(noise)
        if kind != "spectrum"
    )


def covariance_at(noise: Noise | None, nside: int, places: Array, ncomp: int) -> Array:
    """Return the covariance (pixel, map, map) that white and pixel noise give to pixels at `nside`.

    Noise that describes other maps counts as zero.
    """
    total, npix = np.zeros((places.size, ncomp, ncomp)), 12 * nside**2
    for name, values in noise_as_arrays(noise):
        if name == "white":
            values = np.asarray(values / pixel_area(nside))
        if name in ("white", "pixel") and values.shape in [(), (npix,)]:
            for i in range(ncomp):
                total[:, i, i] += values[places] if values.ndim else values
        elif name == "pixel" and ncomp == 2 and values.shape == (3, npix):
            total += values[:, places].T[:, [[0, 2], [2, 1]]]
    return total


def noise_as_arrays(noise: Noise | None) -> list[tuple[str, Array]]:
    """Return each kind within a noise as its name in `KINDS`, or "simulated", and the array that describes it."""
    return [] if noise is None else noise._arrays()


def parts_of(noise: Noise | None) -> tuple[Noise, ...]:
    """Return the kinds that a noise is the sum of."""
    return () if noise is None else noise._parts()


def scaled_noise(noise: Noise, factor: float) -> Noise:
    """Return the noise whose covariance is `factor` times that of another."""
    return marked(noise._scaled(factor), noise._averaged_to)


def dense_terms_numbers(noise: Noise | None, rows: int, columns: int) -> int:
    """Count the doubles that `terms_of` allocates for dense noise between fields of these sizes."""
    total = 0
    for matrix in (values for name, values in noise_as_arrays(noise) if name == "dense"):
        total += rows * columns // 8 + 2 * _SYMMETRY_ROWS * columns
        if matrix.shape != (rows, columns) or matrix.dtype != float:
            total += rows * (columns + matrix.shape[1])
    return total


#: The noise of fields by name, and that between fields by pair of names.
NoiseModel = Mapping[str | Pair, Noise | None]


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights from other spectra, other noise or both. The estimate stays unbiased.

    Args:
        spectra: C_ell by pair, like a fiducial. By default the estimator's fiducial.
        noise: Replacements for the noise of fields, by name, and between fields, by pair of names.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> bins, cautious = tq.Bins.linear(2, 17, 4), tq.Weights(noise={"g": tq.WhiteNoise(1e-2)})
        >>> best = tq.Estimator(fields, fiducial, bins).covariance()
        >>> other = tq.Estimator(fields, fiducial, bins, weights=cautious).covariance()
        >>> bool(np.all(other.diagonal() > best.diagonal()))
        True
    """

    spectra: Spectra | None = None
    noise: NoiseModel | None = None
