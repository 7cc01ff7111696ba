"""Which pairs of pixels each bump links, and on what grid of wave vectors it is integrated."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .flat_sky import WaveGrid
from .means import Means
from .tail_basis import TailBasis

# A bump of width sigma is taken to link points up to this many radians / sigma apart. It is more
# between two fields of spin 2, where what is left out would show as B modes.
_RANGE, _POLARISED_RANGE = 4.2, 5.0
# The subpixels of a large pixel lie typically, and at most, this many radians / nside from its centre.
_TYPICAL_RADIUS, _LARGEST_RADIUS = 0.8, 1.07
# The first bump of each level.
_LEVEL_STARTS = (0, 3, 6)
# Spectra that end below this many times the scale do so where B modes still feel it.
_EARLY_END = 20


class AveragedField(NamedTuple):
    """This is all that the covariance of a bump needs to know of a field."""

    means: Means
    spin: int

    @property
    def ncomp(self) -> int:
        return 2 if self.spin else 1


class Level(NamedTuple):
    """A level is some consecutive `bumps`, which share their pairs of pixels and one grid."""

    bumps: slice
    #: Pixels whose centres are further apart than this angle are not linked.
    distance: float
    grid: WaveGrid
    #: The end of the spectra is softened over this width in ell, as a sharp one rings without end.
    edge: float


def levels_of(a: AveragedField, b: AveragedField, basis: TailBasis) -> list[Level]:
    """Group the bumps. The lower ones link more pixels, and the higher need more wave vectors."""
    cuts = sorted({min(cut, len(basis)) for cut in (*_LEVEL_STARTS, len(basis))})
    sizes, is_polarised = 1 / a.means.nside + 1 / b.means.nside, bool(a.spin and b.spin)
    ends_early = is_polarised and basis.lmax < _EARLY_END * basis.scale
    sharpest = float(basis.widths[0 if ends_early else cuts[-2]])
    out = []
    for first, stop in pairwise(cuts):
        width, top, edge = basis.widths[first], float(basis.ends[stop - 1]) + 1, sharpest / 2
        if top > basis.lmax:
            width, top = min(width, sharpest), top + 3.5 * edge
        stray = math.hypot(a.means.stray, b.means.stray)
        if basis.is_precise:
            distance = half_side = _POLARISED_RANGE / width + _LARGEST_RADIUS * sizes + 3 * stray
        else:
            reach = (_POLARISED_RANGE if is_polarised else _RANGE) / width + 1.5 * stray
            distance = np.hypot(reach, _TYPICAL_RADIUS * sizes)
            half_side = np.hypot(reach, _LARGEST_RADIUS * sizes)
        # In a square of this size, the periodic images of a linked pixel are not linked.
        grid = WaveGrid(2 * float(half_side), top)
        out.append(Level(slice(first, stop), float(distance), grid, edge))
    return out
