"""The response of weighted means of a fine map.

Its transforms take a few latitudes, the nodes of `quadrature`, in each ring of large pixels. For spin 2,
the turn to the centre of a large pixel mixes the Q and U of its subpixels. So each ring has its nodes twice:
first for the Q of the subpixels, and then for their U.

The response with no such approximation is here too: the direct solver uses it, and the others are checked
against it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._runtime.threads import thread_count
from .. import healpix
from ..correlation import Samples
from ..frames import PixelCentres, centres_at
from ..pixelization import Healpix
from ..response import Response
from ..ring_grid import RingGrid, RingLayout, Transform, pixel_grid, zero_coefficients
from ..rings import Rings, turned
from ..wigner import legendre_table, polarised_tables
from .means import Means
from .quadrature import RingRule, mean_grid, ring_rules

# With this many more nodes, a multipole that is deprojected is exact to rounding in the map.
_NODES_FOR_DEPROJECTION = 5
# With this many more than the model takes, a ring of large pixels is as good as exact.
_MORE_NODES = 8
# For each node of a pixel: the entries of its row of the grid, and the numbers of its rule, at most.
_NUMBERS_PER_NODE = 100

# These outlive an estimator, as the next round of an iteration needs the same ones.
_known_rules: WeakKeyDictionary[Means, dict[tuple[int, int, int], list[RingRule]]] = (
    WeakKeyDictionary()
)
_known_folding: WeakKeyDictionary[Means, dict[int, Array]] = WeakKeyDictionary()


class Fidelity(NamedTuple):
    """Says how far a model of the means is refined beyond the quickest. With enough of both, it is exact."""

    #: The ring transforms go twice as far for each of these, and leave that much less to the Gaussians.
    doublings: int = 0
    #: Each ring of large pixels has this many more latitudes than its last multipole asks for.
    nodes: int = 0


QUICKEST = Fidelity()


class MeanRings(Rings):
    """Holds the tables of means, with `order` nodes in each ring.

    `rules` is the quadrature rule of each ring, or a function that finds them once a transform needs them.
    """

    def __init__(
        self,
        layout: RingLayout,
        spin: int,
        lmax: int,
        order: int,
        rules: list[RingRule] | Callable[[], list[RingRule]],
    ) -> None:
        super().__init__(layout, spin, lmax)
        self.depth, self._order = order * self.ncomp, order
        self._rules = rules if callable(rules) else lambda: rules

    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments(), self._order, self._rules()

    @property
    def distinct_nodes(self) -> int:
        """The rings of U have the same nodes as those of Q."""
        return self.nnode // self.ncomp

    def _make_trig(self) -> Array:
        longitudes = np.split(self.layout.longitudes, self.bounds[1 : len(self.theta)])
        rings = zip(self._rules(), longitudes, strict=True)
        waves = np.concatenate([rule.waves(phi, self.lmax) for rule, phi in rings], axis=3)
        waves[:, :, 1:] *= np.sqrt(2)
        trig = np.stack([waves.real, waves.imag], axis=3)
        if not self.spin:
            return np.asarray(trig[0])
        cosine, sine = trig
        from_q = np.concatenate([cosine, sine], axis=3)
        from_u = np.concatenate([turned(sine), -turned(cosine)], axis=3)
        return np.concatenate([from_q, from_u])

    def _make_tables(self) -> list[Array]:
        theta = np.concatenate([rule.nodes for rule in self._rules()])
        if not self.spin:
            return [legendre_table(0, theta, self.lmax)]
        by_ring = (self.lmax + 1, self.lmax + 1, -1, self._order)
        w, x = (table.reshape(by_ring) for table in polarised_tables(theta, self.lmax))
        return [
            np.tile(np.concatenate(pair, axis=3).reshape(*by_ring[:3]), 2)
            for pair in ((w, x), (x, w))
        ]


class MeanResponse(Response):
    """This is the response of some `means`, from `order` latitudes in each ring.

    If it `is_precise`, its `grid` takes more points, for more digits.
    """

    def __init__(
        self, means: Means, spin: int, lmax: int, order: int, is_precise: bool = False
    ) -> None:
        super().__init__(Healpix(means.nside), means.pixels, spin, lmax)
        self.means, self.order = means, min(order, means.rings_across)
        self._is_precise = is_precise

    @property
    def has_all_nodes(self) -> bool:
        """This says whether every ring of the fine map is a node."""
        return self.order == self.means.rings_across

    @property
    def is_exact(self) -> bool:
        return self.has_all_nodes and self.is_tabulated

    @property
    def samples_per_pixel(self) -> int:
        return int(self.means.counts.max())

    def _make_rings(self) -> Rings:
        rules = partial(_rules, self.means, self.spin, self.lmax, self.order)
        layout = self.pixelization.rings(self.pixels)
        return MeanRings(layout, self.spin, self.lmax, self.order, rules)

    def _make_grid(self) -> RingGrid:
        rules = _rules(self.means, self.spin, self.lmax, self.order)
        return mean_grid(self.rings.layout, self.spin, self.lmax, rules, self._is_precise)

    def _make_samples(self) -> Samples:
        rows = np.arange(self.pixels.size)
        subpixels, shares = self.means.padded(rows)
        weights = shares * self.means.turn(subpixels, rows[:, None]) if self.spin else shares
        return Samples(self.spin, *healpix.angles(self.means.fine, subpixels), weights)

    def _rings_up_to(self, ell: int) -> Rings:
        """Return tables with extra nodes, as a deprojected dipole can be a thousand times the signal."""
        order = min(self.order + _NODES_FOR_DEPROJECTION, self.means.rings_across)
        # Rules are dear, so one set serves all multipoles up to the next power of two.
        rules = _rules(self.means, self.spin, 2 ** max(ell, 7).bit_length() - 1, order)
        return MeanRings(self.rings.layout, self.spin, ell, order, rules)

    def centres(self) -> PixelCentres:
        """Return where the observed parts of the pixels lie."""
        return centres_at(self.means.centroids.T, self.pixelization.directions(self.pixels))

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.order, self._is_precise, self.means.digest


class ExactMeanResponse(MeanResponse):
    """This is the response of some `means` with no approximation: it transforms the fine map."""

    def __init__(self, means: Means, spin: int, lmax: int) -> None:
        super().__init__(means, spin, lmax, means.rings_across)

    @property
    def is_exact(self) -> bool:
        return True

    def _make_grid(self) -> RingGrid:
        return _fine_grid(self.means, self.spin)


def mean_response(means: Means, spin: int, lmax: int, more_nodes: int = 0) -> MeanResponse:
    """Return the response of some means, with the nodes that its last multipole needs, or more."""
    order = math.ceil(0.5 + 0.5 * max(lmax / means.nside, 5))
    # Over latitudes that scatter normally, a wave's power by polynomial degree follows Poisson's law.
    phase = lmax * means.stray / math.sqrt(2)
    order += round(phase**2 + 3.5 * phase)
    return MeanResponse(means, spin, lmax, order + more_nodes, more_nodes > 0)


def _rules(means: Means, spin: int, lmax: int, order: int) -> list[RingRule]:
    known = _known_rules.setdefault(means, {})
    if (spin, lmax, order) not in known:
        known[spin, lmax, order] = ring_rules(means, spin, lmax, order)
    return known[spin, lmax, order]


def true_grid(model: Response, lmax: int) -> Transform:
    """Return the transform of the fine map, or for one far finer than `lmax` a smaller one as good."""
    if not isinstance(model, MeanResponse):
        return model.grid
    if nearly := _nearly_true(model.means, model.spin, lmax):
        return nearly.grid
    return _fine_grid(model.means, model.spin)


def folding(means: Means, lmax: int) -> Array:
    """Return roughly what share of the power at each multipole is aliased to a low one by the means.

    That is the spectrum of the map of their weights, as in the mode coupling of a pseudo-C_ell.
    """
    known = _known_folding.setdefault(means, {})
    if lmax not in known:
        alm = zero_coefficients(1, lmax)
        _fine_grid(means, 0).analyse(means.totals, alm, thread_count())
        power = np.einsum("lm,lm->l", *2 * [alm[0].view(float)]) - np.abs(alm[0, :, 0]) ** 2 / 2
        window = np.full(means.nside, 1 / means.nside)
        smooth = np.convolve(np.pad(power, window.size, "reflect"), window, "same")
        known[lmax] = smooth[window.size : -window.size] / power[: 2 * means.nside].sum()
    return known[lmax]


def _fine_grid(means: Means, spin: int) -> RingGrid:
    rings = pixel_grid(Healpix(means.fine).rings(means.subpixels), spin)
    shares = [
        run.shares * means.turn(run.subpixels, run.owners + run.rows.start) if spin else run.shares
        for run in means.runs()
    ]
    shape = (means.pixels.size, rings.counts.sum())
    reading = sparse.csr_array((np.concatenate(shares), rings.reading, means.starts), shape=shape)
    return RingGrid(spin, rings.theta, rings.counts, rings.first_phi, reading)


def grid_bytes(model: Response, lmax: int) -> tuple[int, int]:
    """Count about what `true_grid` keeps, and what making or using it holds for a while."""
    if not isinstance(model, MeanResponse):
        return 0, 0
    means, ncomp, sines = model.means, model.ncomp, np.sin(model.rings.theta)
    if nearly := _nearly_true(means, model.spin, lmax):
        kept = 16 * _NUMBERS_PER_NODE * nearly.rings.depth * means.pixels.size
        across, along = nearly.rings.depth // ncomp, 4.4 * lmax * sines.sum()
    else:
        kept = 8 * (1 + ncomp) * means.subpixels.size
        across, along = means.fine // means.nside, 4 * means.fine * np.minimum(1.3 * sines, 1).sum()
    # ducc0 holds the points, and the sums for every m on each ring, and on its own rings if those are fewer.
    rings = across * sines.size
    using = ncomp * (24 * across * along + 16 * (lmax + 1) * (rings + min(rings, 2 * lmax)))
    return kept, int(max(2 * kept, using))


def _nearly_true(means: Means, spin: int, lmax: int) -> MeanResponse | None:
    """Return a model with ample nodes, if its grid has under half as many points as the fine map."""
    model = mean_response(means, spin, lmax, _MORE_NODES)
    return model if 2 * lmax * model.order < means.fine**2 / means.nside else None
