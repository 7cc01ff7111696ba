"""The response of a mean to a harmonic, from a few latitudes in each ring of large pixels.

Across one such ring, a Legendre function Lambda(theta) is nearly a polynomial. So it is interpolated
between a few nodes theta_k, with Lagrange's polynomials L_k:

    sum over i of share[i] Lambda(theta_i) exp(i m phi_i) = sum over k of Lambda(theta_k) wave[k, m],

    wave[k, m] = sum over i of share[i] L_k(theta_i) exp(i m phi_i).

The nodes are those of Gauss's rule for the shares of the whole ring, where the interpolation errs
least. No sum over subpixels is taken for each m. Instead exp(i m phi) is expanded in Chebyshev
polynomials across the pixel, whose few moments give every wave.

`ring_rules` finds the nodes and those moments. `mean_grid` turns them into a transform with no tables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.special import jv

from ..._core.types import Array
from ..._runtime.threads import in_order
from .. import healpix
from ..ring_grid import RingGrid, RingLayout
from .means import Means

# This many subpixels go through the polynomials together.
_BATCH = 2**15
# The points of `mean_grid` reach this many spacings past each side of a pixel. The first is good to 1e-5.
_MARGIN, _PRECISE_MARGIN = 5, 9
# Its fit is made at this many values of m, at most.
_ORDERS = 96


class RingRule(NamedTuple):
    """A rule holds all that the response needs to know of one ring of large pixels."""

    #: The colatitudes of its nodes.
    nodes: Array
    #: No subpixel lies further in longitude from the centre of its pixel.
    half_width: float
    #: Axes (pixel, part, node, Chebyshev polynomial). For spin 2, the two parts hold the cosine and
    #: the sine of the turn to the pixel's centre.
    moments: Array

    def waves(self, longitudes: Array, lmax: int) -> Array:
        """Return the waves of pixels centred on `longitudes`, with axes (part, node, m, pixel)."""
        m = np.arange(lmax + 1)
        expansion = chebyshev_waves(m * self.half_width, self.moments.shape[3])
        waves = (self.moments @ expansion).transpose(1, 2, 3, 0)
        return np.asarray(waves * np.exp(1j * m[:, None] * longitudes))


def chebyshev_waves(k: Array, count: int) -> Array:
    """Return the first Chebyshev coefficients of exp(i k x), by Jacobi and Anger, with axes (degree, k)."""
    degree = np.arange(count)[:, None]
    return np.asarray(np.where(degree, 2, 1) * 1j**degree * jv(degree, k))


def highest_order(argument: float) -> int:
    """Return the order past which the Bessel functions of some argument are below 1e-8."""
    return int(argument + 6 * np.cbrt(argument) + 4)


def ring_rules(means: Means, spin: int, lmax: int, order: int) -> list[RingRule]:
    """Return the rule of each ring that has pixels, with `order` nodes and for m up to `lmax`."""
    _, firsts = np.unique(means.centres[0], return_index=True)
    rings = np.split(np.arange(means.pixels.size), firsts[1:])
    return list(in_order(lambda rows: _rule(means, rows, spin, lmax, order), rings))


class _Batch(NamedTuple):
    """Holds the subpixels of some pixels of a ring. All but `rows` have axes (pixel, subpixel)."""

    rows: Array
    subpixels: Array
    shares: Array
    theta: Array
    #: The longitude from the centre of the large pixel.
    across: Array


def _batches(means: Means, ring: Array) -> Iterator[_Batch]:
    step = max(1, _BATCH // means.counts[ring].max())
    for first in range(0, len(ring), step):
        rows = ring[first : first + step]
        subpixels, shares = means.padded(rows)
        theta, phi = healpix.angles(means.fine, subpixels)
        across = (phi - means.centres[1][rows, None] + np.pi) % (2 * np.pi) - np.pi
        yield _Batch(rows, subpixels, shares, theta, across)


def _rule(means: Means, ring: Array, spin: int, lmax: int, order: int) -> RingRule:
    batches = list(_batches(means, ring))
    by_batch = [_by_latitude(each.theta.ravel(), each.shares.ravel()) for each in batches]
    latitudes, weights = _by_latitude(*map(np.concatenate, zip(*by_batch, strict=True)))
    nodes, lagrange = _gauss_rule(latitudes, weights, order)
    half_width = max(1e-12, *(np.abs(batch.across).max() for batch in batches))
    degree = highest_order(lmax * half_width)
    moments = np.zeros((len(ring), 2 if spin else 1, order, degree + 1))
    for batch in batches:
        at_subpixels = lagrange[:, np.searchsorted(latitudes, batch.theta)].swapaxes(0, 1)
        factors = (at_subpixels * batch.shares[:, None])[:, None]
        if spin:
            turn = means.turn(batch.subpixels, batch.rows[:, None])[:, None, None]
            factors = np.concatenate([factors * turn.real, factors * turn.imag], axis=1)
        polynomials = chebyshev.chebvander(batch.across / half_width, degree)
        moments[batch.rows - ring[0], :, : len(nodes)] = factors @ polynomials[:, None]
    return RingRule(np.resize(nodes, order), half_width, moments)


def _gauss_rule(theta: Array, weight: Array, order: int) -> tuple[Array, Array]:
    """Return the nodes for some weighted latitudes, and Lagrange's polynomials (node, latitude) at those.

    By Golub and Welsch, both come from the eigenvectors of theta between orthonormal polynomials. The product
    formula would not do: many nodes crowd onto single latitudes, and it magnifies their rounding without limit.
    """
    if theta.size <= order:
        return theta, np.eye(theta.size)
    x, root = np.interp(theta, theta[[0, -1]], [-1, 1]), np.sqrt(weight)
    polynomials, following = np.empty((order, theta.size)), root
    for degree in range(order):
        lower = polynomials[:degree]
        # Gram-Schmidt is done twice. Where the new polynomial nearly lies among the lower ones, one pass
        # cancels most digits, and leaves it only roughly orthogonal to them.
        for _ in range(2):
            following = following - (lower @ following) @ lower
        polynomials[degree] = following / np.linalg.norm(following)
        following = x * polynomials[degree]
    nodes, vectors = np.linalg.eigh(polynomials * theta @ polynomials.T)
    cardinal = vectors.T @ polynomials
    return nodes, (cardinal @ root)[:, None] * cardinal / root


def _by_latitude(theta: Array, weight: Array) -> tuple[Array, Array]:
    distinct, place = np.unique(theta, return_inverse=True)
    return distinct, np.bincount(place, weight)


def mean_grid(
    layout: RingLayout, spin: int, lmax: int, rules: list[RingRule], is_precise: bool
) -> RingGrid:
    """Return the grid of the means in some large pixels, given the rule of each of their rings.

    Each node becomes a ring of points, twice as dense as its highest m needs. A pixel's waves are then
    fitted by those of the few points j around it,

        wave[k, m] = sum over j of weight[k, j] exp(i m phi_j).

    The fit is made once for each ring, to the Chebyshev polynomials, and each pixel's moments do the rest.
    """
    _, counts, first_phi, ring, place = layout
    places = np.split(place, np.flatnonzero(np.diff(ring)) + 1)
    order, points, weights, lengths = len(rules[0].nodes), [], [], list[int]()
    margin = _PRECISE_MARGIN if is_precise else _MARGIN
    for rule, count, own in zip(rules, counts, places, strict=True):
        top = min(lmax, highest_order((lmax + 1) * np.sin(rule.nodes).max()) + spin)
        per_pixel = max(1, -(-4 * top // count))
        length = per_pixel * count
        offsets, fit = _fit(rule, 2 * np.pi / length, top, margin)
        moments = rule.moments[:, 0] + 1j * rule.moments[:, 1] if spin else rule.moments[:, 0]
        along = (per_pixel * own[:, None, None] + offsets) % length
        first_points = order * sum(lengths) + length * np.arange(order)[:, None]
        points.append((first_points + along).reshape(len(own), -1).astype(np.int32))
        weights.append((moments @ fit).ravel())
        lengths.append(length)
    entries = np.concatenate([np.full(len(each), each.shape[1]) for each in points])
    reading = sparse.csr_array(
        (
            np.concatenate(weights),
            np.concatenate([each.ravel() for each in points]),
            np.append(0, np.cumsum(entries)).astype(np.int32 if entries.sum() < 2**31 else int),
        ),
        shape=(ring.size, order * sum(lengths)),
    )
    theta = np.concatenate([rule.nodes for rule in rules])
    return RingGrid(spin, theta, np.repeat(lengths, order), np.repeat(first_phi, order), reading)


def _fit(rule: RingRule, spacing: float, top: int, margin: int) -> tuple[Array, Array]:
    """Return the offsets of grid points from a pixel's centre, and their fitted weights (polynomial, point)."""
    reach = int(rule.half_width / spacing) + margin
    offsets = np.arange(-reach, reach + 1)
    m = np.linspace(0, top, min(top + 1, max(_ORDERS, 4 * reach)))
    # Steep spectra have most of their power at low m, so those count for more.
    importance = 1 / (0.03 + m / top)[:, None] ** 2
    waves = importance * np.exp(1j * spacing * m[:, None] * offsets)
    wanted = importance * chebyshev_waves(m * rule.half_width, rule.moments.shape[3]).T
    sides = (np.vstack([each.real, each.imag]) for each in (waves, wanted))
    return offsets, np.linalg.lstsq(*sides, rcond=1e-12)[0].T  # type: ignore[call-overload]
