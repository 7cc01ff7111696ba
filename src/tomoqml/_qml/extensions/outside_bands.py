"""Free amplitudes of the power outside the bands. The paper holds that power at the fiducial.

Below the first band, buffer bands are simply estimated with the others and marginalised; see `rebinning`.

The multipoles above the last band are cut into a few ranges. In each, every estimated spectrum gets one
amplitude E of the fiducial's shape. Its derivative reaches to the end of the signal, and a trace with
that would take a product of whole matrices. So E is measured by the combination of the q of all bands, with
a few buffer bands above the last, that is closest to its own statistic:

    q_E = J_E q,        J_E = t_E^T F^-1,        t_E = R (the shape of E).

R is known at every multipole, so the response of q_E to every amplitude is exactly J F J^T, and as in
`rebinning` the result is an estimator of the usual form. The buffer bands then drop out.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._core.types import Array
from ..._model.bins import Bins
from ..._runtime.threads import product
from ..amplitudes import above_name
from ..blocks import Block, BlockDiagonal
from ..buffers import AboveBands
from ..moments import Coupling, Moments
from ..problem import Problem
from ..rebinning import Rebinning

# With the bands marginalised and F scaled to a unit diagonal, smaller eigenvalues of the buffer bands are rounding.
_LEAST_LEFT = {"float64": 1e-7, "float32": 1e-4}
# The same for combinations of the bands themselves, if those are too narrow.
_LEAST_OF_BANDS = 1e-14


class Marginalising:
    """Maps all the bands that a solver measures to the user's `bands`, with the others as free amplitudes.

    That is a linear map q' = J q: those of `FreeAbove` and of `Rebinning`, as far as a problem needs them.
    """

    def __init__(self, problem: Problem, moments: Moments, bands: Bins) -> None:
        self._steps: list[FreeAbove | Rebinning] = []
        if problem.above is not None:
            self._steps.append(FreeAbove(moments, problem.above, problem.dtype))
            moments = self._steps[-1].moments(moments)
        if not np.array_equal(bands.edges, moments.index.bands.edges):
            is_free_above = problem.above is not None
            self._steps.append(
                Rebinning(moments, bands, is_free_above, problem.buffer_width, problem.dtype)
            )
            moments = self._steps[-1].moments(moments)
        #: The moments of the new amplitudes.
        self.moments = moments

    def vectors(self, q: Array) -> Array:
        """Return J q, for `q` with axes (..., amplitude)."""
        for step in self._steps:
            q = step.vectors(q)
        return q

    def matrix(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Return J times a symmetric matrix times J^T."""
        for step in self._steps:
            matrix = step.matrix(matrix)
        return matrix


class FreeAbove:
    """Applies J, from the amplitudes of `measured` moments to the bands and the ranges above them."""

    def __init__(self, measured: Moments, above: AboveBands, dtype: str) -> None:
        old, nbuffer = measured.index, len(above.edges) - 1
        bands = Bins(old.bands.edges[:-nbuffer], shape=old.bands.shape)
        is_buffer = np.zeros(len(old), bool)
        old.bandpowers(is_buffer)[:, -nbuffer:] = True
        #: The old amplitudes that stay, in their new order, and the new index of each old one.
        self._kept = np.flatnonzero(~is_buffer)
        self._new = np.where(is_buffer, -1, np.cumsum(~is_buffer) - 1)
        #: For each block of F: its old amplitudes, the new ones of its ranges, and their rows of J.
        self._rows: list[tuple[Array, Array, Array]] = []
        names: list[str] = []
        for block, coupling in zip(measured.fisher.blocks, measured.coupling, strict=True):
            responses = _responses(measured, block, coupling, above.starts)
            first = len(self._kept) + len(names)
            names += responses
            t = np.reshape(list(responses.values()), (len(responses), len(block.indices)))
            rows = _closest(block.matrix, is_buffer[block.indices], t, _LEAST_LEFT[dtype])
            self._rows.append((block.indices, first + np.arange(len(t)), rows))
        #: The index of the new amplitudes.
        self.index = replace(old, bands=bands, extras=(*old.extras, *names))

    def vectors(self, q: Array) -> Array:
        """Return J q, for `q` with axes (..., amplitude)."""
        ranges = [q[..., old] @ rows.T for old, _, rows in self._rows]
        return np.concatenate([q[..., self._kept], *ranges], axis=-1)

    def _within(self, indices: Array, values: Array) -> tuple[Array, Array]:
        """Apply J to the first axis of `values`, which runs over some whole blocks of F."""
        is_kept = self._new[indices] >= 0
        new, parts = [self._new[indices[is_kept]]], [values[is_kept]]
        for old, ranges, rows in self._rows:
            if old[0] in indices:
                own = values if len(old) == len(indices) else values[np.searchsorted(indices, old)]
                combined = product(rows, own.reshape(len(old), -1))
                new.append(ranges)
                parts.append(combined.reshape(len(rows), *values.shape[1:]))
        return np.concatenate(new), np.concatenate(parts)

    def matrix(self, matrix: BlockDiagonal) -> BlockDiagonal:
        """Return J times a symmetric matrix times J^T."""
        blocks = []
        for indices, values in matrix.blocks:
            new, both = self._within(indices, self._within(indices, values)[1].T)
            blocks.append(Block(new, (both + both.T) / 2))
        return BlockDiagonal(blocks)

    def moments(self, measured: Moments) -> Moments:
        """Return the moments of the new amplitudes."""
        coupling = [
            Coupling(sources, self._within(block.indices, matrix)[1])
            for block, (sources, matrix) in zip(
                measured.fisher.blocks, measured.coupling, strict=True
            )
        ]
        return replace(
            measured,
            index=self.index,
            fisher=self.matrix(measured.fisher),
            coupling=coupling,
            q_mean=self.vectors(measured.q_mean),
            q_covariance=measured.q_covariance and self.matrix(measured.q_covariance),
        )


def _responses(
    moments: Moments, block: Block, coupling: Coupling, starts: tuple[int, ...]
) -> dict[str, Array]:
    """Return t by name, for each range of a block's pairs in which the fiducial has any power.

    A cross-spectrum that is zero in the fiducial takes the geometric mean of its auto-spectra. For a
    component with no power, such as B, the other components of its block stand in.
    """
    index, fiducial, ell = moments.index, moments.fiducial, np.arange(moments.fiducial.shape[1])
    a, c = np.triu_indices(index.ncomp)
    autos, out = fiducial[a == c], {}
    for place in index.pairs_among(block.indices):
        spectrum = int(index.spectra[place])
        rows = coupling.matrix[:, np.searchsorted(coupling.sources, spectrum)]
        for lo, hi in pairwise([*starts, len(ell)]):
            inside = (ell >= lo) & (ell < hi)
            sides = [_stand_in(autos * inside, each) for each in index.pairs[place]]
            own = fiducial[spectrum] * inside
            shape = own if own.any() else np.sqrt(sides[0] * sides[1])
            t = rows @ (
                shape if moments.small_scales is None else moments.small_scales.of(shape, spectrum)
            )
            if t.any():
                out[above_name(place, lo)] = t
    return out


def _stand_in(autos: Array, component: int) -> Array:
    """Return a component's auto-spectrum, or that of the nearest one before it that has any power."""
    order = np.roll(np.arange(len(autos))[::-1], component + 1)
    return np.asarray(np.maximum(autos[order[autos[order].any(axis=1).argmax()]], 0))


def _closest(fisher: Array, is_buffer: Array, t: Array, least_left: float) -> Array:
    """Return t F^-1, by the Schur complement of the bands' block of F.

    The bands are eliminated first, so that dropping small eigenvalues among the buffer bands cannot bias them.
    """
    out = np.zeros(t.shape)
    if not len(t):
        return out
    scale = np.sqrt(np.where(fisher.diagonal() > 0, fisher.diagonal(), np.inf))
    unit, t = fisher / scale / scale[:, None], t / scale
    between = unit[np.ix_(is_buffer, ~is_buffer)]
    inverse = _pseudo_inverse(unit[np.ix_(~is_buffer, ~is_buffer)], _LEAST_OF_BANDS)
    through_bands = product(between, inverse)
    left = unit[np.ix_(is_buffer, is_buffer)] - product(through_bands, between.T)
    rest = t[:, is_buffer] - t[:, ~is_buffer] @ through_bands.T
    out[:, is_buffer] = rest @ _pseudo_inverse(left, least_left)
    out[:, ~is_buffer] = t[:, ~is_buffer] @ inverse - out[:, is_buffer] @ through_bands
    return np.asarray(out / scale)


def _pseudo_inverse(matrix: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = vectors[:, values > least]
    return product(kept / values[values > least], kept.T)
