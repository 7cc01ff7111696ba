"""Noise that is stated in pixels: its sparse covariance over observed values, and variances from weights.

A variance is a number, a map, or for spin 2 three maps of QQ, UU and QU. If it describes a fine map, the means
in the large pixels p and q of two fields have the covariance

    N[p, q] = sum over subpixels i of share_p[i] share_q[i] variance[i].

Surveys often publish weights instead: hits, or the inverse of the covariance of each pixel or of the whole map.
The last part of this file inverts those.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import sparse

from .._core.checks import float_array, slices_of
from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._geometry.averaging.means import Means
from .footprint import Footprint

#: The entries of a pixel's covariance, by the number of its maps, in the order in which they are given.
ENTRIES = {2: ("QQ", "UU"), 3: ("QQ", "UU", "QU"), 6: ("II", "IQ", "IU", "QQ", "QU", "UU")}
# A weight that is this small beside the others is the rounding of a zero, in single and in double precision.
_SINGLE_ZERO, _DOUBLE_ZERO = 1e-6, 1e-12


def require_everywhere(good: Array | np.bool, complaint: str) -> None:
    """Refuse noise that is wrong in some observed pixels."""
    _refuse(np.count_nonzero(~good), complaint)


def _refuse(count: int | np.integer, complaint: str) -> None:
    if count:
        raise InputError(f"{complaint} in {count} observed pixels: correct or mask them")


def describes_means(variance: Array, footprint: Footprint) -> bool:
    """Return whether a variance is that of a field's observed values, and not of a finer map.

    A number describes the field's map before any averaging.
    """
    if variance.ndim:
        return bool(variance.shape[-1:] == footprint.mask.shape)
    return footprint.means is None


def pixel_noise(variance: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    """Return the covariance of two fields' values, given that of the pixels of the coarser map."""
    averaged = [each for each in (a, b) if each.means is not None]
    is_of_objects = averaged and all(each.made_from == "objects" for each in averaged)
    if is_of_objects and not variance.ndim and a.nside == b.nside:
        raise InputError(
            f"{where} is a number, which could describe the pixels at nside {a.nside} or their "
            f"subpixels at nside {averaged[0].fine}: give a map at the nside that you mean, as in "
            f"np.full({a.mask.size}, variance), or give WhiteNoise"
        )
    of_values = a.pixelization == b.pixelization and all(
        describes_means(variance, each) for each in (a, b)
    )
    npix = min(a.fine_npix, b.fine_npix)
    fits_subpixels = _are_nested(a, b) and (a.fine == b.fine or variance.shape[-1:] == (npix,))
    if a.spin != b.spin or not (of_values or fits_subpixels):
        raise _unlike_fields(where)
    leading = [(), (3,)] if a.spin else [()]
    if variance.ndim and not (
        variance.shape[:-1] in leading and (of_values or variance.shape[-1] == npix)
    ):
        stokes = ", or three such maps (QQ, UU, QU)" if a.spin else ""
        raise InputError(
            f"{where} has shape {variance.shape}: give a number or a map of {npix} pixels{stokes}"
        )
    if of_values:
        return _within_pixels(variance, a, b, where)
    return _between_means(variance, a, b, where)


def white_noise(level: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    """Return the covariance of two fields' values, where a pixel has the variance `level` / area.

    Averaged maps may differ in nside.
    """
    is_averaged = a.means is not None or b.means is not None
    are_alike = _are_nested(a, b) if is_averaged else a.pixelization == b.pixelization
    if a.spin != b.spin or not are_alike:
        raise _unlike_fields(where)
    if not is_averaged:
        return _within_pixels(level, a, b, where, per_area=True)
    variance = np.asarray(level / healpix.pixel_area(min(a.fine, b.fine)))
    return _between_means(variance, a, b, where)


def _are_nested(a: Footprint, b: Footprint) -> bool:
    """Return whether each pixel of one field's fine map lies within one of the other's."""
    return a.is_healpix and b.is_healpix and max(a.fine, b.fine) % min(a.fine, b.fine) == 0


def _unlike_fields(where: str) -> InputError:
    return InputError(
        f"{where} needs fields of one nside and spin: give it as SpectrumNoise or DenseNoise"
    )


class _CheckedVariance:
    """Reads a variance at some pixels, and counts those in which it is impossible."""

    def __init__(self, variance: Array, is_own: bool) -> None:
        self._variance, self._is_own = variance, is_own
        self._counts = np.zeros(3, int)

    def read(self, places: Array) -> Array:
        """Return the variance with axes (one or three, pixel), and zero where it is not finite."""
        variance = self._variance
        values = np.atleast_2d(
            variance[..., places].astype(float) if variance.ndim else np.full(places.size, variance)
        )
        is_finite = np.isfinite(values).all(axis=0)
        values[:, ~is_finite] = 0
        self._counts[0] += np.count_nonzero(~is_finite)
        if self._is_own:
            self._counts[1] += np.count_nonzero((values[:2] < 0).any(axis=0))
        if self._is_own and len(values) == 3:
            self._counts[2] += np.count_nonzero(values[2] ** 2 > values[0] * values[1] * (1 + 1e-6))
        return values

    def report(self, where: str) -> None:
        """Refuse the variance, if any pixel that was read is impossible."""
        _refuse(self._counts[0], f"{where} is blank or infinite")
        _refuse(self._counts[1], f"{where} is negative")
        _refuse(self._counts[2], f"{where}, read as (QQ, UU, QU), has QU^2 above QQ UU")


def _within_pixels(
    variance: Array, a: Footprint, b: Footprint, where: str, per_area: bool = False
) -> sparse.csr_array:
    """Return the covariance of two fields on the same pixels. `per_area` divides by their areas."""
    shared, checked = np.flatnonzero(a.mask & b.mask), _CheckedVariance(variance, a is b)
    values = checked.read(shared)
    checked.report(where)
    if per_area:
        values /= a.pixelization.areas(shared)
    blocks = {(i, i): values[0] for i in range(a.ncomp)}
    if len(values) == 3:
        blocks = {(0, 0): values[0], (1, 1): values[1], (0, 1): values[2], (1, 0): values[2]}
    rows, columns = (np.cumsum(field.mask)[shared] - 1 for field in (a, b))
    return _matrix(blocks, rows, columns, a, b)


def _between_means(variance: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    """Return N[p, q] as above. The sum runs over the subpixels of the finer of the two maps."""
    if a.fine < b.fine:
        return sparse.csr_array(_between_means(variance, b, a, where).T)
    first, second, checked = a.as_means(), b.as_means(), _CheckedVariance(variance, a is b)
    lookup = None if first is second else _SubpixelLookup(second)
    total = sparse.csr_array((a.size, b.size))
    for run in first.runs():
        rows = run.owners + run.rows.start
        columns, shares = (
            (rows, run.shares) if lookup is None else lookup.of(first.fine, run.subpixels)
        )
        shared = shares > 0
        subpixels, rows, columns = run.subpixels[shared], rows[shared], columns[shared]
        places = subpixels if a.fine == b.fine else healpix.parents(a.fine, b.fine, subpixels)
        values = checked.read(places) * (run.shares * shares)[shared]
        blocks = {(0, 0): values[0]}
        if a.spin:
            blocks = _turned(
                values, first.turn(subpixels, rows), second.turn(subpixels, columns, first.fine)
            )
        total += _matrix(blocks, rows, columns, a, b)
    checked.report(where)
    return total


def _turned(values: Array, first: Array, second: Array) -> dict[tuple[int, int], Array]:
    """Return the covariances of Q and U after each field's Q + iU is multiplied by its phase.

    The mean of QQ and UU has spin 0, and the rest has spin 4.
    """
    mean, excess = values[:2].mean(axis=0) * first * second.conj(), np.zeros(1)
    if len(values) == 3:
        excess = ((values[0] - values[1]) / 2 + 1j * values[2]) * first * second
    return {
        (0, 0): (mean + excess).real,
        (1, 1): (mean - excess).real,
        (1, 0): (excess + mean).imag,
        (0, 1): (excess - mean).imag,
    }


def _matrix(
    blocks: dict[tuple[int, int], Array], rows: Array, columns: Array, a: Footprint, b: Footprint
) -> sparse.csr_array:
    """Sum entries into a matrix. `blocks` holds their values by (map of a, map of b)."""
    is_new = (np.diff(rows, prepend=-1) != 0) | (np.diff(columns, prepend=-1) != 0)
    starts = np.flatnonzero(is_new)
    values = np.concatenate([np.add.reduceat(each, starts) for each in blocks.values()])
    places = (
        np.concatenate([rows[starts] + i * a.size // a.ncomp for i, _ in blocks]),
        np.concatenate([columns[starts] + j * b.size // b.ncomp for _, j in blocks]),
    )
    return sparse.csr_array((values, places), shape=(a.size, b.size))


class _SubpixelLookup:
    """Finds the large pixel and the share of any subpixel of some means."""

    def __init__(self, means: Means) -> None:
        self._means, self._shares = means, np.zeros(12 * means.fine**2)
        for run in means.runs():
            self._shares[run.subpixels] = run.shares

    def of(self, nside: int, places: Array) -> tuple[Array, Array]:
        """Return the large pixel and the share of the subpixel that holds each of some pixels at `nside`.

        The share is zero where that subpixel is not observed.
        """
        means = self._means
        parents = healpix.parents(nside, means.nside, places)
        shares = self._shares[healpix.parents(nside, means.fine, places)]
        return np.searchsorted(means.pixels, parents), shares


def squared_sigma(sigma_0: float) -> float:
    """Return the variance for a weight of one."""
    value = float_array(sigma_0, "sigma_0")
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"sigma_0 must be one number above zero, not {sigma_0!r}")
    return float(value) ** 2


def variances_of_weights(weights: Array, entries: Sequence[str], wanted: Sequence[str]) -> Array:
    """Invert each pixel's matrix of `weights` (entry, pixel), and return its `wanted` entries.

    Entries go by two Stokes letters, and those that are not given are zero. The result is NaN where
    the weights do not determine it, and negative where one on the diagonal is.
    """
    letters = sorted(set("".join(entries)))
    place = {a + b: (i, j) for i, a in enumerate(letters) for j, b in enumerate(letters)}
    out = np.empty((len(wanted), weights.shape[-1]))
    for part in slices_of(out.shape[1]):
        matrix = np.zeros((len(letters), len(letters), out[:, part].shape[1]))
        for entry, values in zip(entries, weights[:, part], strict=True):
            matrix[place[entry]] = matrix[place[entry[::-1]]] = values
        inverse = _inverted_blocks(matrix)
        out[:, part] = [inverse[place[entry]] for entry in wanted]
    return out


@np.errstate(all="ignore")
def _inverted_blocks(matrix: Array) -> Array:
    """Invert symmetric matrices with axes (row, column, pixel) by Gauss-Jordan sweeps, which overwrite them."""
    diagonal, is_empty = np.einsum("iip->ip", matrix).copy(), np.abs(matrix).sum(axis=1) == 0
    is_regular = np.ones(matrix.shape[-1], bool)
    for k in range(len(matrix)):
        pivot = np.where(is_empty[k], 1, matrix[k, k])
        is_regular &= pivot > _SINGLE_ZERO * diagonal[k]
        row = matrix[k] / pivot
        matrix -= matrix[:, k, None] * row
        matrix[k] = matrix[:, k] = row
        matrix[k, k] = -1 / pivot
    inverse = np.where(is_regular & ~is_empty & ~is_empty[:, None], -matrix, np.nan)
    return np.where((diagonal < 0).any(axis=0), -1.0, inverse)


def covariance_of_weights(weights: Array, what: str) -> tuple[Array, Array]:
    """Invert a dense N^-1 as a whole, so that any block of the result is the covariance of its pixels.

    Returns:
        The covariance, with NaN in the rows and columns of no weight; and the other modes of no
        weight, with axes (mode, value). Their noise is infinite, so the covariance holds only once
        they are deprojected.
    """
    if weights.shape[0] != weights.shape[1]:
        raise InputError(f"{what} has shape {weights.shape}, but an inverse covariance is square")
    kept = np.flatnonzero(np.nan_to_num(weights).any(axis=1))
    matrix = weights[np.ix_(kept, kept)]
    complaint = InputError(
        f"{what} is no inverse covariance, which is finite, symmetric, not all zero, and gives no "
        "mode a negative weight: check the file"
    )
    if not (kept.size and np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
        raise complaint
    with np.errstate(over="ignore"):
        zero = _SINGLE_ZERO if np.array_equal(matrix, matrix.astype(np.float32)) else _DOUBLE_ZERO
    # With a unit diagonal, shallow pixels are not mistaken for modes of no weight.
    sizes = matrix.diagonal() ** -0.5
    matrix *= np.outer(sizes, sizes)
    if np.abs(matrix - matrix.T).max() > 10 * _SINGLE_ZERO:
        raise complaint
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    if values[0] < -_SINGLE_ZERO * values[-1]:
        raise complaint
    is_free = values < max(zero * values[-1], -2 * values[0])
    vectors *= sizes[:, None]
    modes = np.zeros((np.count_nonzero(is_free), len(weights)))
    modes[:, kept] = vectors[:, is_free].T
    vectors /= np.sqrt(np.where(is_free, 1, values))
    covariance = np.full(weights.shape, np.nan)
    covariance[np.ix_(kept, kept)] = vectors @ vectors.T
    return covariance, modes
