"""The large B modes of a spin-2 field, as a correction to its sparse factor.

Where E has far more power than B and the noise, the inverse covariance gives B modes far more weight than
E modes. A few neighbours cannot tell the two apart on large scales, so the sparse factor gives both the
weight of E, and conjugate gradients would take many steps to find the B modes.

A round pattern of polarisation at 45 degrees to its radius is pure B, whatever its profile. (It is the
null test of the aperture mass.) Such patterns v are laid out at every octave of scale, and

    sum over v of v v^T / (v^T C v)

gives those modes their weight back. A pattern that the mask cuts sees E, and so counts for little.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._core.types import Array
from ..._sphere import pixels as healpix
from ..._sphere.sites import Sites, south_and_east, turn_between

# The values are first summed in cells, of which this many lie between neighbouring centres.
_CELLS_PER_SPACING = 4
# A pattern is r^2 times a Gaussian of this width, in spacings. It ends at this many widths.
_WIDTH, _EXTENT = 0.7, 3.0
# The patterns of all octaves overlap, and together count each mode about this many times.
_OVERLAP = 3.0
# An octave gets patterns if E has this many times the power of B there, both with the noise.
_LEAST_CONTRAST = 4.0


class Octave(NamedTuple):
    """Holds the patterns of one scale. Both matrices act on all Q and then all U."""

    #: From the cells of the octave before, or from the pixels, to its own cells.
    summing: sparse.csr_array
    #: Axes (pattern, value of a cell).
    patterns: sparse.csr_array


def scales_for(nside: int, spectra: Array) -> list[int]:
    """Return the nsides of the centres that some `spectra` (E or B, ell) with their noise call for."""
    scales = [2**power for power in range((nside // _CELLS_PER_SPACING).bit_length() - 1, 0, -1)]
    # A pattern is mostly made of multipoles near twice the nside of its centres.
    e, b = spectra.take([2 * scale for scale in scales], axis=1, mode="clip")
    return [
        scale for scale, is_needed in zip(scales, e > _LEAST_CONTRAST * b, strict=True) if is_needed
    ]


def octaves_of(
    sites: Sites, weights: Array, scales: list[int], maps: Iterable[Array]
) -> list[Octave]:
    """Return patterns on pixels of some `weights`, scaled by their variance in a few random `maps`."""
    octaves, points, frames = [], sites.points, sites.frames
    for scale in scales:
        _, cell = np.unique(_pixels_at(_CELLS_PER_SPACING * scale, points), return_inverse=True)
        sums = np.transpose([np.bincount(cell, each) for each in points.T])
        points = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        frames, before = south_and_east(points), frames
        turn = sparse.csr_array(
            (weights * turn_between(before, frames[cell]) ** 2, (cell, np.arange(cell.size)))
        )
        summing = sparse.block_array(
            [[turn.real, -turn.imag], [turn.imag, turn.real]], format="csr"
        )
        summing.eliminate_zeros()
        octaves.append(Octave(summing, _patterns(scale, points, frames)))
        weights = np.ones(len(points))
    variances, count = [np.zeros(each.patterns.shape[0]) for each in octaves], 0
    for values in maps:
        count += 1
        for variance, amplitudes in zip(variances, _amplitudes(octaves, values), strict=True):
            variance += amplitudes**2
    for (_, patterns), variance in zip(octaves, variances, strict=True):
        deviation = np.sqrt(np.where(variance > 0, _OVERLAP * variance / count, np.inf))
        patterns.data /= np.repeat(deviation, np.diff(patterns.indptr))
    return octaves


def weigh_b_modes(octaves: Sequence[Octave], x: Array) -> Array:
    """Return the sum over patterns of v v^T x."""
    out: Array = np.zeros(1)
    for (summing, patterns), amplitudes in reversed(
        [*zip(octaves, _amplitudes(octaves, x), strict=True)]
    ):
        out = summing.T @ (out + patterns.T @ amplitudes)
    return out


def _amplitudes(octaves: Sequence[Octave], x: Array) -> list[Array]:
    out = []
    for summing, patterns in octaves:
        x = summing @ x
        out.append(patterns @ x)
    return out


def _pixels_at(nside: int, points: Array) -> Array:
    x, y, z = points.T
    return healpix.pixels_at(nside, *np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _patterns(scale: int, points: Array, frames: Array) -> sparse.csr_array:
    """Return a pattern around each pixel at nside `scale` that holds any of the `points`."""
    centres = healpix.directions(scale, np.unique(_pixels_at(scale, points))).T
    width = _WIDTH * np.sqrt(healpix.pixel_area(scale))
    near = KDTree(centres).sparse_distance_matrix(
        KDTree(points), _EXTENT * width, output_type="ndarray"
    )
    centre, cell = near["i"].astype(np.int32), near["j"].astype(np.int32)
    # This points towards the centre, on the axes of the cell. Its square is a radial polarisation.
    towards = sum(frames[cell, axis] * centres[centre, axis] for axis in range(3))
    profile = np.exp(-((near["v"] / width) ** 2) / 2) - np.exp(-(_EXTENT**2) / 2)
    shape = len(centres), len(points)
    stokes = sparse.csr_array((1j * towards**2 * profile, (centre, cell)), shape=shape)
    return sparse.hstack([stokes.real, stokes.imag], format="csr")
