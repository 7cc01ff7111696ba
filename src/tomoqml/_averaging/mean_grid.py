"""The response of weighted means as a `RingGrid`, for transforms with no tables.

Each node of `quadrature` becomes a ring of points, twice as dense as its highest m needs. A pixel's
waves are then fitted by those of the few points around it,

    wave[k, m] = sum over points j of weight[k, j] exp(i m phi_j).

The fit is made once for each ring, to the Chebyshev polynomials, and each pixel's moments do the rest.
"""

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._sphere.ring_grid import RingGrid, rings_holding
from .quadrature import RingRule, chebyshev_waves, highest_order

# The points reach this many spacings past each side of a pixel. The first is good to 1e-5.
_MARGIN, _PRECISE_MARGIN = 5, 9
# The fit is made at this many values of m, at most.
_ORDERS = 96


def mean_grid(
    nside: int, pixels: Array, spin: int, lmax: int, rules: list[RingRule], is_precise: bool
) -> RingGrid:
    """Return the grid of the means in some large `pixels`, given the rule of each of their rings."""
    _, counts, first_phi, ring, place = rings_holding(nside, pixels)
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
        shape=(pixels.size, order * sum(lengths)),
    )
    theta = np.concatenate([rule.nodes for rule in rules])
    return RingGrid(spin, theta, np.repeat(lengths, order), np.repeat(first_phi, order), reading)


def _fit(rule: RingRule, spacing: float, top: int, margin: int) -> tuple[Array, Array]:
    """Return the offsets of the points from a pixel's centre, and their weights (polynomial, point)."""
    reach = int(rule.half_width / spacing) + margin
    offsets = np.arange(-reach, reach + 1)
    m = np.linspace(0, top, min(top + 1, max(_ORDERS, 4 * reach)))
    # Steep spectra have most of their power at low m, so those count for more.
    importance = 1 / (0.03 + m / top)[:, None] ** 2
    waves = importance * np.exp(1j * spacing * m[:, None] * offsets)
    wanted = importance * chebyshev_waves(m * rule.half_width, rule.moments.shape[3]).T
    sides = (np.vstack([each.real, each.imag]) for each in (waves, wanted))
    return offsets, np.linalg.lstsq(*sides, rcond=1e-12)[0].T  # type: ignore[call-overload]
