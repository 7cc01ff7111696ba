"""The response of weighted means, as a ring transform with the nodes of `quadrature`.

For spin 2, the turn to the centre of a large pixel mixes the Q and U of its subpixels. So each ring
has its nodes twice: first for the Q of the subpixels, and then for their U.
"""

import math
import pickle
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..._core.types import Array
from ..._runtime.threads import thread_count
from ..frames import PixelCentres, centres_at
from ..healpix import directions
from ..pixelization import Healpix
from ..ring_grid import RingGrid, pixel_grid, zero_coefficients
from ..rings import Rings, turned
from ..wigner import legendre_table, polarised_tables
from .means import Means
from .quadrature import RingRule, mean_grid, ring_rules


class Fidelity(NamedTuple):
    """Each of the two approximations has its own remedy. With enough of both, the model is exact."""

    #: The ring transforms go twice as far for each of these, and leave that much less to the Gaussians.
    doublings: int = 0
    #: Each ring of large pixels has this many more latitudes than its last multipole asks for.
    nodes: int = 0


QUICKEST = Fidelity()


# With this many more nodes, a multipole that is deprojected is exact to rounding in the map.
_NODES_FOR_DEPROJECTION = 5

# Rules outlive an estimator, as the next round of an iteration needs the same ones.
_known_rules: WeakKeyDictionary[Means, dict[tuple[int, int, int], list[RingRule]]] = (
    WeakKeyDictionary()
)


class MeanRings(Rings):
    """This is the `Response` of the means in some large `pixels`, with harmonics up to `lmax`.

    Args:
        order: The number of latitudes in each ring.
        rules: Returns the rule of each ring. It is called only once a transform needs them.
        means: What the rules were made from. It stays in the process that made them.
        is_precise: Whether the transform with no tables takes more points, for more digits.
    """

    def __init__(
        self,
        nside: int,
        pixels: Array,
        spin: int,
        lmax: int,
        order: int,
        rules: Callable[[], list[RingRule]],
        means: Means | None = None,
        is_precise: bool = False,
    ) -> None:
        super().__init__(nside, pixels, spin, lmax)
        self.depth, self.means = order * self.ncomp, means
        self._order, self._rules, self._is_precise = order, rules, is_precise

    @property
    def is_exact(self) -> bool:
        """This says whether every ring of the fine map is a node."""
        assert self.means is not None
        return self._order == self.means.rings_across

    @property
    def distinct_nodes(self) -> int:
        """The rings of U have the same nodes as those of Q."""
        return self.nnode // self.ncomp

    def _twin(self) -> "MeanRings":
        where = self.nside, self.pixels, self.spin, self.lmax
        return MeanRings(*where, self._order, self._rules, self.means, self._is_precise)

    @cached_property
    def _packed(self) -> bytes:
        where = self.nside, self.pixels, self.spin, self.lmax
        return pickle.dumps((*where, self._order, self._rules(), self._is_precise))

    def __reduce__(self) -> tuple[Callable[..., Rings], tuple[Any, ...]]:
        """Travel as the rules alone, with neither the tables nor the subpixels."""
        beam = None if self.beam is None else self.beam.tobytes()
        assert isinstance(self.bare, MeanRings)
        return _restore, (self.bare._packed, beam, self.dtype)

    def identity(self) -> tuple[Any, ...]:
        """Return all that defines this response."""
        return *super().identity(), self._order, self._is_precise, self.means and self.means.digest

    def centres(self) -> PixelCentres:
        """Return where the observed parts of the pixels lie."""
        assert self.means is not None
        return centres_at(self.means.centroids.T, directions(self.nside, self.pixels).T)

    def _make_grid(self) -> RingGrid:
        return mean_grid(
            self.nside, self.pixels, self.spin, self.lmax, self._rules(), self._is_precise
        )

    def truncated(self, lmax: int) -> Rings:
        """Return the bare harmonics up to a low `lmax`, from more nodes than the transforms use.

        They are what is deprojected, and a dipole can be a thousand times the signal.
        """
        assert self.means is not None
        # Rules are dear, so one set serves all multipoles up to the next power of two.
        reach = 2 ** max(lmax, 7).bit_length() - 1
        precise = _of_order(self.means, self.spin, reach, self._order + _NODES_FOR_DEPROJECTION)
        return MeanRings(self.nside, self.pixels, self.spin, lmax, precise._order, precise._rules)

    def _make_trig(self) -> Array:
        longitudes = np.split(self.phi, self.bounds[1 : len(self.theta)])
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

    def harmonics(self, ell: int, component: int) -> Array:
        """Return the harmonics of one multipole, as precisely as `truncated` gives them."""
        if self.means is None:
            return super().harmonics(ell, component)
        beam = 1.0 if self.beam is None else self.beam[ell]
        return beam * self.truncated(ell).harmonics(ell, component)


def mean_rings(means: Means, spin: int, lmax: int, more_nodes: int = 0) -> MeanRings:
    """Return the response of some means, with the nodes that its last multipole needs, or more."""
    order = math.ceil(0.5 + 0.5 * max(lmax / means.nside, 5))
    # Over latitudes that scatter normally, a wave's power by polynomial degree follows Poisson's law.
    phase = lmax * means.stray / math.sqrt(2)
    order += round(phase**2 + 3.5 * phase)
    return _of_order(means, spin, lmax, order + more_nodes, more_nodes > 0)


def _of_order(
    means: Means, spin: int, lmax: int, order: int, is_precise: bool = False
) -> MeanRings:
    order = min(order, means.rings_across)

    def rules() -> list[RingRule]:
        known = _known_rules.setdefault(means, {})
        if (spin, lmax, order) not in known:
            known[spin, lmax, order] = ring_rules(means, spin, lmax, order)
        return known[spin, lmax, order]

    return MeanRings(means.nside, means.pixels, spin, lmax, order, rules, means, is_precise)


@lru_cache(maxsize=64)
def _restore(packed: bytes, beam: bytes | None, dtype: str) -> Rings:
    if beam is None and dtype == "float64":
        nside, pixels, spin, lmax, order, rules, is_precise = pickle.loads(packed)
        return MeanRings(nside, pixels, spin, lmax, order, lambda: rules, None, is_precise)
    rings = _restore(packed, None, "float64")
    return (rings if beam is None else rings.through_beam(np.frombuffer(beam))).factored(dtype)


# With this many more latitudes than the model takes, a ring of large pixels is as good as exact.
_MORE_NODES = 8
# For each node of a pixel: the entries of its row of the grid, and the numbers of its rule, at most.
_NUMBERS_PER_NODE = 100

_known_folding: WeakKeyDictionary[Means, dict[int, Array]] = WeakKeyDictionary()


def true_grid(model: Rings, lmax: int) -> RingGrid:
    """Return the transform of the fine map, or for one far finer than `lmax` a smaller one as good."""
    if not isinstance(model, MeanRings) or model.means is None:
        return model.grid
    means, spin = model.means, model.spin
    if nearly := _nearly_true(means, spin, lmax):
        return nearly.grid
    return _fine_grid(means, spin)


def folding(means: Means, lmax: int) -> Array:
    """Return roughly what share of the power at each multipole the means show at a low one.

    That is the spectrum of the map of their weights, as in a pseudo-C_ell.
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


def grid_bytes(model: Rings, lmax: int) -> tuple[int, int]:
    """Count about what `true_grid` keeps, and what making or using it holds for a while."""
    if not isinstance(model, MeanRings) or model.means is None:
        return 0, 0
    means, ncomp, sines = model.means, model.ncomp, np.sin(model.theta)
    if nearly := _nearly_true(means, model.spin, lmax):
        kept = 16 * _NUMBERS_PER_NODE * nearly.depth * means.pixels.size
        across, along = nearly.depth // ncomp, 4.4 * lmax * sines.sum()
    else:
        kept = 8 * (1 + ncomp) * means.subpixels.size
        across, along = means.fine // means.nside, 4 * means.fine * np.minimum(1.3 * sines, 1).sum()
    # ducc0 holds the points, and the sums for every m on each ring, and on its own rings if those are fewer.
    rings = across * sines.size
    using = ncomp * (24 * across * along + 16 * (lmax + 1) * (rings + min(rings, 2 * lmax)))
    return kept, int(max(2 * kept, using))


def _nearly_true(means: Means, spin: int, lmax: int) -> MeanRings | None:
    """Return a model with ample nodes, if its grid has under half as many points as the fine map."""
    model = mean_rings(means, spin, lmax, _MORE_NODES)
    return model if 2 * lmax * model.depth / model.ncomp < means.fine**2 / means.nside else None
