"""Noise that is independent between the pixels of a map, as a sparse matrix over observed values.

A variance is a number, a map, or for spin 2 three maps of QQ, UU and QU. The mean of a large pixel has
the covariance

    N[p, q] = sum over subpixels i of share_p[i] share_q[i] variance[i].
"""

import numpy as np
from scipy import sparse

from .._averaging.means import Means
from .._core.errors import InputError
from .._core.types import Array
from .._sphere import pixels
from .footprint import Footprint


def require_everywhere(good: Array | np.bool, complaint: str) -> None:
    """Refuse noise that is wrong in some observed pixels."""
    _refuse(np.count_nonzero(~good), complaint)


def _refuse(count: int | np.integer, complaint: str) -> None:
    if count:
        raise InputError(f"{complaint} in {count} observed pixels: correct or mask them")


def describes_means(variance: Array, footprint: Footprint) -> bool:
    """Return whether a variance is that of a field's observed values, and not of a finer map.

    A number belongs to the map that the user holds. For an `overdensity`, that is the map of means.
    """
    if variance.ndim:
        return bool(variance.shape[-1:] == footprint.mask.shape)
    return footprint.means is None or footprint.window is not None


def pixel_noise(variance: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    """Return the covariance of two fields' values, given that of the pixels of the coarser map."""
    of_values = a.nside == b.nside and all(describes_means(variance, each) for each in (a, b))
    coarser, finer = sorted((a.fine, b.fine))
    npix = 12 * coarser**2
    is_nested = finer == coarser or (finer % coarser == 0 and variance.shape[-1:] == (npix,))
    if a.spin != b.spin or not (of_values or is_nested):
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
    """Return the covariance of two fields' values for a flat spectrum. Averaged maps may differ in nside."""
    coarser, finer = sorted((a.fine, b.fine))
    variance = np.asarray(level / pixels.pixel_area(coarser))
    if a.means is None and b.means is None:
        return pixel_noise(variance, a, b, where)
    if a.spin != b.spin or finer % coarser:
        raise _unlike_fields(where)
    return _between_means(variance, a, b, where)


def _unlike_fields(where: str) -> InputError:
    return InputError(
        f"{where} needs fields of one nside and spin: give it as SpectrumNoise or DenseNoise"
    )


class _Faults:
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


def _within_pixels(variance: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    shared, faults = np.flatnonzero(a.mask & b.mask), _Faults(variance, a is b)
    values = faults.read(shared)
    faults.report(where)
    blocks = {(i, i): values[0] for i in range(a.ncomp)}
    if len(values) == 3:
        blocks = {(0, 0): values[0], (1, 1): values[1], (0, 1): values[2], (1, 0): values[2]}
    rows, columns = (np.cumsum(field.mask)[shared] - 1 for field in (a, b))
    return _matrix(blocks, rows, columns, a, b)


def _between_means(variance: Array, a: Footprint, b: Footprint, where: str) -> sparse.csr_array:
    """Sum over the subpixels of `a`, each of which lies within one subpixel of `b`, or the reverse."""
    if a.fine < b.fine:
        return sparse.csr_array(_between_means(variance, b, a, where).T)
    first, second, faults = a.as_means(), b.as_means(), _Faults(variance, a is b)
    lookup = None if first is second else _Lookup(second)
    total = sparse.csr_array((a.size, b.size))
    for run in first.runs():
        rows = run.owners + run.rows.start
        columns, shares = (
            (rows, run.shares) if lookup is None else lookup.of(first.fine, run.subpixels)
        )
        shared = shares > 0
        subpixels, rows, columns = run.subpixels[shared], rows[shared], columns[shared]
        places = subpixels if a.fine == b.fine else pixels.parents(a.fine, b.fine, subpixels)
        values = faults.read(places) * (run.shares * shares)[shared]
        blocks = {(0, 0): values[0]}
        if a.spin:
            blocks = _turned(
                values, first.turn(subpixels, rows), second.turn(subpixels, columns, first.fine)
            )
        total += _matrix(blocks, rows, columns, a, b)
    faults.report(where)
    return total


def _turned(values: Array, first: Array, second: Array) -> dict[tuple[int, int], Array]:
    """Return the covariances of Q and U after each side is turned by its own factor.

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


class _Lookup:
    """Finds the large pixel and the share of any subpixel of some means."""

    def __init__(self, means: Means) -> None:
        self._means, self._shares = means, np.zeros(12 * means.fine**2)
        for run in means.runs():
            self._shares[run.subpixels] = run.shares

    def of(self, nside: int, places: Array) -> tuple[Array, Array]:
        """Return both for the subpixels that hold some pixels at `nside`. A share of zero is unobserved."""
        means = self._means
        parents = pixels.parents(nside, means.nside, places)
        shares = self._shares[pixels.parents(nside, means.fine, places)]
        return np.searchsorted(means.pixels, parents), shares
