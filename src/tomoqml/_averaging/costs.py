"""The memory and the arithmetic of `near_pairs`, from the sizes of its levels alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._sphere.pixels import pixel_area
from .levels import AveragedField, levels_of
from .near_pairs import BLOCK, Request, sharing_transforms
from .tail_basis import TailBasis

# Measured, in the operations of a large matrix product that take as long: one subpixel on its way
# through a transform, and one wave vector.
_PER_POINT, _PER_WAVE = 3600.0, 400.0
# One more pair of spins adds this share.
_SHARING = 0.15


class NearCosts(NamedTuple):
    """These are upper estimates for the bump covariances of two sides."""

    #: The entries of the matrix that links the most pixels, and those of all bumps together.
    widest: int
    entries: int
    #: The bytes that are held only while they are made.
    passing_bytes: int
    operations: float


def near_costs(a: AveragedField, b: AveragedField, basis: TailBasis) -> NearCosts:
    """Price `bump_covariances`."""
    sizes, operations = [], 0.0
    most = int(max(a.means.counts.max(), b.means.counts.max()))
    levels = levels_of(a, b, basis)
    for level in levels:
        neighbours = min(np.pi * level.distance**2 / pixel_area(b.means.nside), b.means.pixels.size)
        pairs = a.means.pixels.size * neighbours
        sizes.append((int(pairs) * a.ncomp * b.ncomp, len(basis.widths[level.bumps])))
        each = _PER_POINT * most + _PER_WAVE * (2 * level.grid.count + 1) * (level.grid.count + 1)
        operations += pairs * each / (2 if a == b else 1)
    # A block's neighbours lie in the next rings, which are 2 / (3 nside) apart or more.
    longest = np.unique(b.means.centres[0], return_counts=True)[1].max()
    margin = (1.5 * levels[0].distance * b.means.nside + 1) * longest * most
    shapes = min(2 * BLOCK + margin, most * (a.means.pixels.size + b.means.pixels.size))
    waves = (2 * levels[-1].grid.count + 1) ** 2 * len(basis) * a.ncomp * b.ncomp
    matrices = max(size * (60 + 24 * bumps) for size, bumps in sizes)
    return NearCosts(
        sizes[0][0],
        sum(size * bumps for size, bumps in sizes),
        int(16 * shapes + 40 * waves + matrices),
        operations,
    )


def near_operations(requests: Iterable[Request]) -> float:
    """Count the operations of some requests together. Those that share their transforms add little."""
    groups = (
        [near_costs(*each).operations for each in group] for group in sharing_transforms(requests)
    )
    return sum(max(group) * (1 + _SHARING * (len(group) - 1)) for group in groups)
