"""The large B modes of a spin-2 field, as a correction to its sparse factor.

Where E has far more power than B and the noise, the inverse covariance gives B modes far more weight than
E modes. A few neighbours cannot tell the two apart on large scales, so the sparse factor gives both the
weight of E, and conjugate gradients would take many steps to find the B modes.

A round pattern of polarisation at 45 degrees to its radius is pure B, whatever its profile. (It is the
null test of the aperture mass.) Such patterns v are laid out at every octave of scale, and

    sum over v of v v^T / (v^T C v)

gives those modes their weight back. Through holes and edges a round pattern would see the large E modes, and
give them too much weight. So each is changed a little, until it is blind to them on the pixels that it has.

Both this correction and the sparse factor of spin 2 are held as `OuterProducts`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._core.types import Array
from ..._geometry import healpix
from ..._geometry.frames import PixelCentres, south_and_east, turn_between
from ..._runtime.threads import in_order

# The values are first summed in cells, of which this many lie between neighbouring centres.
_CELLS_PER_SPACING = 4
# A pattern is r^2 times a Gaussian of this width, in spacings. It ends at this many widths.
_WIDTH, _EXTENT = 0.7, 3.0
# The patterns of all octaves overlap, and together count each mode about this many times.
_OVERLAP = 3.0
# An octave gets patterns if E has this many times the power of B there, both with the noise.
_LEAST_CONTRAST = 4.0
# A pattern is blind to the E modes whose potential is a polynomial of this degree at most.
_DEGREE = 6
# On few cells those modes are not independent. So this share is added to the overlap of each with itself.
_RIDGE = 1e-3
# This many patterns are made together.
_BATCH = 64


@dataclass(frozen=True)
class OuterProducts:
    """Holds the sum of strength v v^T over some sparse rows v, in sets of one or two on the same pixels.

    Rows and vectors hold Q + iU, so v^T x is the real part of conj(v) . x.

    As real sparse matrices, they would take as long as the transforms. Here Q and U share an index, a row is
    used a second time while it is in the cache, and it is held in single precision. All arithmetic is in
    double precision, so the sum stays symmetric and positive, as conjugate gradients need.
    """

    #: Where the entries of each set start, and where the last ends. Unsigned numbers index faster.
    starts: Array
    #: The pixel of each entry, unsigned too.
    pixels: Array
    #: Axes (row of a set, entry). They are of order one, and the strengths carry the units.
    entries: Array
    #: Axes (set, row of the set).
    strengths: Array

    @classmethod
    def of_factor(cls, pixels: Array, rows: Array) -> Self:
        """Return U U^T, from what `sparse_factor` gives for spin 2."""
        npix, count = pixels.shape
        strengths = np.einsum("prv,prv->pr", rows, rows)
        entries = np.empty((2, npix, count), np.complex64)
        for part, values in zip((entries.real, entries.imag), np.split(rows, 2, 2), strict=True):
            np.divide(values, np.sqrt(strengths)[..., None], out=part.swapaxes(0, 1))
        starts = count * np.arange(npix + 1, dtype=np.uint64)
        return cls(starts, pixels.astype(np.uint32).ravel(), entries.reshape(2, -1), strengths)

    def add_product(self, x: Array, out: Array) -> None:
        """Add the product with `x` to `out`. Both run over the pixels."""
        from . import kernels

        add = kernels.add_single_rows if len(self.entries) == 1 else kernels.add_paired_rows
        add(self.starts, self.pixels, self.entries, self.strengths, x, out)


class _Cells(NamedTuple):
    """Holds groups of near pixels, with `points` and `frames` as for `PixelCentres`."""

    points: Array
    frames: Array
    #: The sum of the weights of its pixels.
    weights: Array


class Octave(NamedTuple):
    """Holds the patterns of one scale. Both parts act on Q + iU."""

    #: From the cells of the octave before, or from the pixels, to its own cells.
    summing: sparse.csr_array
    #: These lie on its cells.
    patterns: OuterProducts


def scales_for(nside: int, spectra: Array) -> list[int]:
    """Return the nsides of the centres that some `spectra` (E or B, ell) with their noise call for."""
    scales = [2**power for power in range((nside // _CELLS_PER_SPACING).bit_length() - 1, 0, -1)]
    # A pattern is mostly made of multipoles near twice the nside of its centres.
    e, b = spectra.take([2 * scale for scale in scales], axis=1, mode="clip")
    return [
        scale for scale, is_needed in zip(scales, e > _LEAST_CONTRAST * b, strict=True) if is_needed
    ]


def octaves_of(
    pixel_centres: PixelCentres, weights: Array, scales: list[int], maps: Iterable[Array]
) -> list[Octave]:
    """Return patterns on pixels of some `weights`, scaled by their variance in a few random `maps` of Q + iU."""
    summings: list[sparse.csr_array] = []
    patterns = []
    cells = _Cells(pixel_centres.points, pixel_centres.frames, weights)
    for scale in scales:
        finer = cells
        _, cell = np.unique(
            _pixels_at(_CELLS_PER_SPACING * scale, finer.points), return_inverse=True
        )
        sums = np.transpose([np.bincount(cell, finer.weights * each) for each in finer.points.T])
        points = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        cells = _Cells(points, south_and_east(points), np.bincount(cell, finer.weights))
        # Only the pixels are weighted. A cell's value is a sum, which holds their weights already.
        entries = turn_between(finer.frames, cells.frames[cell]) ** 2 * (1 if summings else weights)
        summings.append(sparse.csr_array((entries, (cell, np.arange(cell.size)))))
        patterns.append(_patterns(scale, cells))
    variances, count = [np.zeros(each.shape[0]) for each in patterns], 0
    for stokes in maps:
        count += 1
        for summing, rows, variance in zip(summings, patterns, variances, strict=True):
            stokes = summing @ stokes
            variance += (rows @ stokes.conj()).real ** 2
    return [
        Octave(summing, _weighted(rows, _OVERLAP * variance / count))
        for summing, rows, variance in zip(summings, patterns, variances, strict=True)
    ]


def weigh_b_modes(octaves: Sequence[Octave], x: Array) -> Array:
    """Return the sum over patterns of v v^T x, for `x` as Q + iU. With no patterns, that is zero."""
    if not octaves:
        return np.zeros_like(x)
    (summing, patterns), *coarser = octaves
    sums = summing @ x
    out = weigh_b_modes(coarser, sums)
    patterns.add_product(sums, out)
    return np.asarray((summing.T @ out.conj()).conj())


def _weighted(rows: sparse.csr_array, variances: Array) -> OuterProducts:
    """Return the outer products of some `rows`, each over its variance. Those with none are left out."""
    strengths = np.divide(1, variances, out=np.zeros(variances.size), where=variances > 0)
    return OuterProducts(
        rows.indptr.astype(np.uint64),
        rows.indices.astype(np.uint32),
        rows.data.astype(np.complex64)[None],
        strengths[:, None],
    )


def _pixels_at(nside: int, points: Array) -> Array:
    x, y, z = points.T
    return healpix.pixels_at(nside, *np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _patterns(scale: int, cells: _Cells) -> sparse.csr_array:
    """Return a pattern around each pixel at nside `scale` that holds any of the `cells`."""
    centres = healpix.directions(scale, np.unique(_pixels_at(scale, cells.points))).T
    width, tree = _WIDTH * np.sqrt(healpix.pixel_area(scale)), KDTree(cells.points)
    batches = np.split(centres, range(_BATCH, len(centres), _BATCH))
    rows = in_order(partial(_around, tree, cells, width), batches)
    return sparse.vstack(list(rows), format="csr")


def _around(tree: KDTree, cells: _Cells, width: float, centres: Array) -> sparse.csr_array:
    """Return the patterns around some `centres`. The arrays in here have axes (pattern, near cell)."""
    most = max(2, tree.query_ball_point(centres, _EXTENT * width, return_length=True).max())
    distances, near = tree.query(centres, most)
    profile = (np.exp(-((distances / width) ** 2) / 2) - np.exp(-(_EXTENT**2) / 2)).clip(min=0)
    is_inside = profile > 0
    near = np.where(is_inside, near, near[:, :1])
    frames = south_and_east(centres)[:, None]
    offsets = np.sum(frames * cells.points[near], axis=-1) / width
    stokes = _blind_to_e(1j * offsets**2 * profile, offsets, cells.weights[near], profile**0.25)
    stokes *= turn_between(frames, cells.frames[near]) ** 2
    places = np.nonzero(is_inside)[0].astype(np.int32), near[is_inside].astype(np.int32)
    return sparse.csr_array((stokes[is_inside], places), shape=(len(centres), tree.n))


def _blind_to_e(stokes: Array, offsets: Array, weights: Array, taper: Array) -> Array:
    """Return patterns orthogonal to the smooth E modes, by subtracting tapered such modes from `stokes`."""
    modes = _smooth_e_modes(offsets).view(float)
    seen, changes = (modes * np.repeat(each, 2, axis=1)[:, None] for each in (weights, taper))
    overlaps = seen @ changes.mT
    diagonal = np.einsum("pii->pi", overlaps)
    diagonal += _RIDGE * diagonal + 1e-12 * diagonal.max()
    amounts = np.linalg.solve(overlaps, seen @ stokes.view(float)[..., None])
    return np.asarray(stokes - (amounts.mT @ changes)[:, 0].view(complex))


def _smooth_e_modes(w: Array) -> Array:
    """Return Q + iU of E modes at some complex offsets `w`, with the modes along a new second axis.

    On a plane, an E mode is the second derivative of a real potential by the conjugate of w.
    """
    powers = [w**power for power in range(_DEGREE + 1)]

    def derivative(a: int, b: int) -> Array:
        """Return that of w^a times the conjugate of w^b."""
        return np.asarray(b * (b - 1) * powers[a] * powers[max(b - 2, 0)].conj())

    modes: list[Array] = []
    for a in range(2, _DEGREE + 1):
        for b in range(min(a, _DEGREE - a) + 1):
            first, second = derivative(a, b), derivative(b, a)
            modes += [first] if a == b else [first + second, 1j * (first - second)]
    return np.stack(modes, axis=1)
