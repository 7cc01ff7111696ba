"""The covariance that each Gaussian of a `GaussianBasis` gives to the means of near pixels.

A Gaussian links points only a few pixels apart, where the sky is nearly flat. So for each pixel p, the
subpixels of p and of each neighbour q are projected on the plane at p and transformed, and
`integrand` does the rest. No subpixels are merged, so edges and holes count at their true size.

The matrices are cached, as they do not depend on the fiducial. `gaussian_costs` prices them for the planner.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._core.types import Array
from ..._runtime.threads import for_each
from .. import healpix
from ..healpix import pixel_area
from .flat_sky import WaveGrid
from .gaussians import GaussianBasis
from .integrand import AveragedField, Integrand, Level, levels_of
from .means import Means

# The transforms of one batch of pairs hold about this many numbers.
_BATCH_NUMBERS = 2**18
# The directions of about this many subpixels, and of their neighbours, are held at a time.
_BLOCK = 2**22
# Measured, in the operations of a large matrix product that take as long: one subpixel on its way
# through a transform, and one wave vector.
_PER_POINT, _PER_WAVE = 3600.0, 400.0
# One more pair of spins adds this share.
_SHARING = 0.15


# These matrices outlive an estimator, as they do not depend on the fiducial.
_known: WeakKeyDictionary[Means, dict[tuple[object, ...], list[sparse.csr_array]]] = (
    WeakKeyDictionary()
)


#: This names the covariances of some Gaussians between two fields.
NearRequest = tuple[AveragedField, AveragedField, GaussianBasis]
_Spins = tuple[int, int]


def gaussian_covariances(
    a: AveragedField, b: AveragedField, basis: GaussianBasis
) -> list[sparse.csr_array]:
    """Return, for each Gaussian, the covariance (value of a, value of b) of the two E modes or scalars."""
    if _recalled(a, b, basis) is None:
        prepare([(a, b, basis)], lambda share: None)
    return _known[a.means][a.spin, b.means.digest, b.spin, basis]


def _recalled(
    a: AveragedField, b: AveragedField, basis: GaussianBasis
) -> list[sparse.csr_array] | None:
    known, key = _known.setdefault(a.means, {}), (a.spin, b.means.digest, b.spin, basis)
    mirrored = _known.get(b.means, {}).get((b.spin, a.means.digest, a.spin, basis))
    if key not in known and mirrored is not None:
        known[key] = [each.T for each in mirrored]
    return known.get(key)


def sharing_transforms(requests: Iterable[NearRequest]) -> list[list[NearRequest]]:
    """Group the requests that differ only in their spins, and have the same levels."""
    groups: dict[object, list[NearRequest]] = {}
    for a, b, basis in requests:
        key = a.means, b.means, basis, bool(a.spin and b.spin)
        groups.setdefault(key, []).append((a, b, basis))
    return list(groups.values())


def prepare(requests: Iterable[NearRequest], done: Callable[[float], None]) -> None:
    """Find the covariances that are not known yet, and call `done` with the share that is finished."""
    groups = sharing_transforms(each for each in requests if _recalled(*each) is None)
    for finished, group in enumerate(groups):
        (a, b, basis), levels = group[0], levels_of(*group[0])
        found: dict[_Spins, list[sparse.csr_array]] = {(x.spin, y.spin): [] for x, y, _ in group}
        for count, level in enumerate(levels, 1):
            for spins, matrices in _matrices(a.means, b.means, list(found), basis, level):
                found[spins] += matrices
            done((finished + count / len(levels)) / len(groups))
        for (first, second), matrices in found.items():
            _known[a.means][first, b.means.digest, second, basis] = matrices


def _matrices(
    a: Means, b: Means, spins: list[_Spins], basis: GaussianBasis, level: Level
) -> Iterator[tuple[_Spins, list[sparse.csr_array]]]:
    """Yield a level's matrices for each pair of spins. Of two pixels, the one further north has the tangent plane."""
    p, q = near_pixels(a, b, level.distance)
    (theta_p, phi_p), (theta_q, phi_q) = _centres(a, p), _centres(b, q)
    p_leads = (theta_p < theta_q) | ((theta_p == theta_q) & (phi_p <= phi_q))
    others = np.flatnonzero(~p_leads)
    others, swapped = others[np.lexsort((p[others], q[others]))], [each[::-1] for each in spins]
    if a is b:
        leading = _integrals(a, b, p[p_leads], q[p_leads], {*spins, *swapped}, basis, level)
        trailing = {each: leading[each][(p != q)[p_leads]] for each in swapped}
    else:
        leading = _integrals(a, b, p[p_leads], q[p_leads], spins, basis, level)
        trailing = _integrals(b, a, q[others], p[others], swapped, basis, level)
    for each in spins:
        values = np.empty((len(p), *leading[each].shape[1:]))
        values[p_leads], values[others] = leading[each], trailing[each[::-1]].mT
        yield each, list(_as_sparse(values, p, q, a.pixels.size, b.pixels.size))


def _as_sparse(
    values: Array, p: Array, q: Array, height: int, width: int
) -> Iterator[sparse.csr_array]:
    """Yield the matrix of each Gaussian, given `values` with axes (pair, Gaussian, Q or U of p, Q or U of q)."""
    rows = p[:, None, None] + height * np.arange(values.shape[2])[:, None]
    columns = q[:, None, None] + width * np.arange(values.shape[3])
    places = tuple(each.ravel().astype(np.int32) for each in np.broadcast_arrays(rows, columns))
    shape = (values.shape[2] * height, values.shape[3] * width)
    order = sparse.csr_array((np.arange(places[0].size), places), shape=shape)
    for of_gaussian in values.swapaxes(0, 1):
        yield sparse.csr_array(
            (of_gaussian.ravel()[order.data], order.indices, order.indptr), shape
        )


def near_pixels(a: Means, b: Means, distance: float) -> tuple[Array, Array]:
    """Return the places of all pairs of large pixels within some `distance`, in ascending order."""
    trees = [KDTree(healpix.directions(each.nside, each.pixels).T) for each in (a, b)]
    chord = 2 * np.sin(min(distance, np.pi) / 2)
    found = trees[0].sparse_distance_matrix(trees[1], chord, output_type="ndarray")
    order = np.lexsort((found["j"], found["i"]))
    return found["i"][order], found["j"][order]


def _centres(means: Means, rows: Array) -> tuple[Array, Array]:
    return means.centres[0][rows], means.centres[1][rows]


class _Shapes:
    """Holds the directions and shares of the subpixels of some large pixels, in single precision."""

    def __init__(self, means: Means, rows: Array) -> None:
        self._means, self._rows = means, np.unique(rows)
        most = means.counts[self._rows].max()
        self._directions = np.zeros((len(self._rows), 3, most), np.float32)
        self._shares = np.zeros((len(self._rows), most), np.float32)
        step = max(1, _BATCH_NUMBERS // most)
        for_each(self._load, [slice(i, i + step) for i in range(0, len(self._rows), step)])

    def _load(self, places: slice) -> None:
        subpixels, shares = self._means.padded(self._rows[places])
        count = shares.shape[1]
        self._directions[places, :, :count] = healpix.directions(self._means.fine, subpixels)
        self._shares[places, :count] = shares

    def transform(self, rows: Array, axes: Array, grid: WaveGrid) -> Array:
        """Return F for some pixels, each on the plane whose `axes` point south, east and up."""
        places, count = np.searchsorted(self._rows, rows), self._means.counts[rows].max()
        local = axes @ self._directions[places, :, :count]
        # To fourth order, 3 / (2 + cos t) is t / sin t, which keeps distances from the centre.
        points = local[:, :2] * (3 / (2 + local[:, 2:]))
        return grid.transform(points, self._shares[places, :count])


def _integrals(
    a: Means,
    b: Means,
    p: Array,
    q: Array,
    spins: Iterable[_Spins],
    basis: GaussianBasis,
    level: Level,
) -> dict[_Spins, Array]:
    """Return S by spins, with axes (pair, Gaussian, Q or U of p, Q or U of q), on the planes of the ascending `p`."""
    grid, integrands = level.grid, {each: Integrand(each, basis, level) for each in spins}
    out = {each: np.empty((len(p), *integrands[each].shape)) for each in integrands}
    most = max(a.counts.max(), b.counts.max())
    step = max(1, _BATCH_NUMBERS // (grid.vectors.size + most * min(grid.count, 8)))
    neighbours = healpix.directions(b.nside, b.pixels).T[:, :, None]

    def integrate(first: _Shapes, second: _Shapes, pairs: slice) -> None:
        centres, place = np.unique(p[pairs], return_inverse=True)
        axes = _local_axes(*_centres(a, centres))
        own = first.transform(centres, axes, grid)
        for start in range(0, len(place), step):
            some = place[start : start + step]
            batch = slice(pairs.start + start, pairs.start + start + len(some))
            products = second.transform(q[batch], axes[some], grid)
            np.conjugate(products, out=products)
            products *= own[some]
            separations = (axes[some] @ neighbours[q[batch]])[:, :2, 0]
            for each, integrand in integrands.items():
                out[each][batch] = integrand(products, separations)

    pairs_per_pixel = len(p) // max(np.unique(p).size, 1) + 1
    for block in _whole_pixels(p, 0, len(p), max(1, _BLOCK // most) * pairs_per_pixel):
        shapes = _Shapes(a, p[block]), _Shapes(b, q[block])
        for_each(partial(integrate, *shapes), _whole_pixels(p, block.start, block.stop, step))
        del shapes
    # So far, the Q and U of q are measured on the axes of p.
    for each in (each for each in out if each[1]):
        turn = np.exp(2j * healpix.transport_angle(_centres(a, p), _centres(b, q)))
        stokes = (out[each][..., 0] + 1j * out[each][..., 1]) * turn[:, None, None]
        out[each] = np.stack([stokes.real, stokes.imag], axis=3)
    return out


def _whole_pixels(p: Array, first: int, stop: int, step: int) -> list[slice]:
    """Cut some pairs into runs of about `step`, each of which has all pairs of its pixels `p`."""
    cuts = np.unique([*np.searchsorted(p, p[first:stop:step]), stop]).tolist()
    return [slice(*ends) for ends in pairwise(cuts)]


def _local_axes(theta: Array, phi: Array) -> Array:
    """Return the unit vectors to the south, the east and the zenith, with axes (place, which, xyz)."""
    south = [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    east = [-np.sin(phi), np.cos(phi), np.zeros_like(phi)]
    up = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return np.array([south, east, up], np.float32).transpose(2, 0, 1)


class GaussianCosts(NamedTuple):
    """These are upper estimates for the sparse covariances of the Gaussians."""

    #: The entries of the matrix that links the most pixels, and those of all Gaussians together.
    widest: int
    entries: int
    #: The bytes that are held only while they are made.
    passing_bytes: int
    operations: float
    #: The number of different sets of them.
    sets: int = 1


def _costs_of(a: AveragedField, b: AveragedField, basis: GaussianBasis) -> GaussianCosts:
    """Price `gaussian_covariances`."""
    sizes, operations = [], 0.0
    most = int(max(a.means.counts.max(), b.means.counts.max()))
    levels = levels_of(a, b, basis)
    for level in levels:
        neighbours = min(np.pi * level.distance**2 / pixel_area(b.means.nside), b.means.pixels.size)
        pairs = a.means.pixels.size * neighbours
        sizes.append((int(pairs) * a.ncomp * b.ncomp, len(basis.widths[level.gaussians])))
        each = _PER_POINT * most + _PER_WAVE * (2 * level.grid.count + 1) * (level.grid.count + 1)
        operations += pairs * each / (2 if a == b else 1)
    # A block's neighbours lie in the next rings, which are 2 / (3 nside) apart or more.
    longest = np.unique(b.means.centres[0], return_counts=True)[1].max()
    margin = (1.5 * levels[0].distance * b.means.nside + 1) * longest * most
    shapes = min(2 * _BLOCK + margin, most * (a.means.pixels.size + b.means.pixels.size))
    waves = (2 * levels[-1].grid.count + 1) ** 2 * len(basis) * a.ncomp * b.ncomp
    matrices = max(size * (60 + 24 * gaussians) for size, gaussians in sizes)
    return GaussianCosts(
        sizes[0][0],
        sum(size * gaussians for size, gaussians in sizes),
        int(16 * shapes + 40 * waves + matrices),
        operations,
    )


def gaussian_costs(requests: Sequence[NearRequest]) -> GaussianCosts:
    """Price some requests together. Those that share their transforms add few operations."""
    groups = [[_costs_of(*each) for each in group] for group in sharing_transforms(requests)]
    every = [each for group in groups for each in group]
    return GaussianCosts(
        max((each.widest for each in every), default=0),
        sum(each.entries for each in every),
        max((each.passing_bytes for each in every), default=0),
        sum(
            max(each.operations for each in group) * (1 + _SHARING * (len(group) - 1))
            for group in groups
        ),
        len(every),
    )
