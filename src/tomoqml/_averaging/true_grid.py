"""The true response of weighted means, against which their model is checked."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._runtime.threads import thread_count
from .._sphere.ring_grid import RingGrid, pixel_grid, zero_coefficients
from .._sphere.rings import Rings
from .mean_rings import MeanRings, mean_rings
from .means import Means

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
    rings = pixel_grid(means.fine, means.subpixels, spin)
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
