"""The moments of the quadratic statistics q, and the bandpowers that follow from them.

    <q> = trace + R (C_ell - fiducial),     estimate = F^-1 (q - trace + R fiducial_covered).

Both R and F are block diagonal, with one block for each pair of groups. Windows are F^-1 R, and
are formed on request: R is the largest array of a result.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._core.types import Array
from .._runtime.sweep import NotPositiveDefiniteError, dense_inverse
from .._runtime.threads import product, serial_blas
from .bands import Bands


@dataclass(frozen=True)
class Square:
    """A diagonal block of a matrix over bandpowers."""

    #: Places in the list of estimated pairs.
    pairs: Array
    #: Pair-major.
    matrix: Array


@dataclass(frozen=True)
class Block:
    """The estimated pairs of one block of F, and their response to the sky."""

    fisher: Square
    #: The spectra that they respond to, as ascending places among all pairs of components.
    sources: Array
    #: R, with axes (pair, band, source, ell).
    response: Array


@dataclass(frozen=True)
class Moments:
    """All that turns q into bandpowers, with their windows and covariance."""

    bands: Bands
    #: The place of each estimated pair among all pairs of components.
    pairs: Array
    blocks: list[Block]
    #: <q> under the fiducial, with axes (pair, band).
    trace: Array
    #: Axes (all pairs, ell).
    fiducial: Array
    #: The covariance G of q, or None where it equals F.
    spread: list[Square] | None

    @cached_property
    def inverses(self) -> list[Square] | None:
        """F^-1, or None if F is singular."""
        try:
            return [replace(b.fisher, matrix=_inverse(b.fisher.matrix)) for b in self.blocks]
        except NotPositiveDefiniteError:
            return None

    @cached_property
    def inflation(self) -> float:
        """The largest factor by which undoing the coupling of bands raises a variance."""
        if self.inverses is None:
            return np.inf
        both = zip(self.blocks, self.inverses, strict=True)
        return max(float((b.fisher.matrix.diagonal() * i.matrix.diagonal()).max()) for b, i in both)

    @cached_property
    def band_inflation(self) -> float:
        """Like `inflation`, from the coupling within each spectrum alone."""
        n, worst = len(self.bands), 1.0
        for block in self.blocks:
            count = len(block.fisher.pairs)
            own = np.einsum("papb->pab", block.fisher.matrix.reshape(count, n, count, n))
            diagonal = np.einsum("paa->pa", own)
            if diagonal.min() <= 0:
                return np.inf
            scale = diagonal**-0.5
            values, vectors = np.linalg.eigh(own * scale[:, :, None] * scale[:, None])
            if values.min() <= 0:
                return np.inf
            worst = max(worst, float((vectors**2 / values[:, None]).sum(axis=2).max()))
        return worst

    @cached_property
    def covariance(self) -> list[Square]:
        """The covariance of the bandpowers."""
        return self._regular() if self.spread is None else self.sandwich(self.spread)

    @cached_property
    def errors(self) -> Array:
        """Standard deviations, with axes (pair, band)."""
        out = np.empty(self.trace.shape)
        for square in self.covariance:
            out[square.pairs] = np.sqrt(square.matrix.diagonal()).reshape(-1, len(self.bands))
        return out

    @cached_property
    def covered(self) -> Array:
        """Which entries of `fiducial` some estimated band covers."""
        out = np.zeros(self.fiducial.shape, bool)
        out[self.pairs, self.bands.ell.start : self.bands.ell.stop] = True
        return out

    @cached_property
    def bias(self) -> Array:
        """b, with axes (pair, band): what noise and the rest of the fiducial add to q."""
        return np.asarray(self.trace - self.respond(self.fiducial * self.covered))

    @cached_property
    def _block_of(self) -> Array:
        """For each estimated pair, its place in `blocks`."""
        return _owners([block.fisher for block in self.blocks])

    @cached_property
    def _covariance_block_of(self) -> Array:
        """For each estimated pair, its place in `covariance`."""
        return _owners(self.covariance)

    def knowing(self, covariance: list[Square]) -> "Moments":
        """This response, with its stored covariance in place of a new inversion."""
        self.__dict__["covariance"] = covariance
        if self.spread is None:
            self.__dict__["inverses"] = covariance
        return self

    def _regular(self) -> list[Square]:
        if self.inverses is None:
            raise NotPositiveDefiniteError
        return self.inverses

    def respond(self, spectra: Array) -> Array:
        """R times spectra (all pairs, ell), with axes (pair, band)."""
        out = np.empty(self.trace.shape)
        with serial_blas():
            for block in self.blocks:
                flat = block.response.reshape(len(block.fisher.matrix), -1)
                values = product(flat, spectra[block.sources].ravel())
                out[block.fisher.pairs] = values.reshape(-1, len(self.bands))
        return out

    def solve(self, y: Array) -> Array:
        """F^-1 y, for `y` with axes (..., pair, band)."""
        return times(self._regular(), y)

    def predict(self, spectra: Array) -> Array:
        """The expected bandpowers (pair, band) of spectra (all pairs, ell)."""
        return self.solve(self.respond(spectra - self.fiducial * ~self.covered))

    def window(self, pair: int, source: int) -> Array:
        """Axes (band, ell): the response of one estimated pair to one of all pairs."""
        n = len(self.bands)
        block, inverse = self.blocks[self._block_of[pair]], self._regular()[self._block_of[pair]]
        if source not in block.sources:
            return np.zeros((n, self.fiducial.shape[1]))
        first = n * int(np.flatnonzero(inverse.pairs == pair)[0])
        column = block.response[:, :, np.searchsorted(block.sources, source)]
        return product(inverse.matrix[first : first + n], column.reshape(-1, column.shape[2]))

    def covariance_between(self, rows: Array, columns: Array) -> Array:
        """The covariance of two lists of estimated pairs, pair-major."""
        needed = [self.covariance[i] for i in np.unique(self._covariance_block_of[rows])]
        return gather(needed, rows, columns, len(self.bands))

    def sandwich(self, spread: list[Square]) -> list[Square]:
        """F^-1 G F^-1. Each block of `spread` is made of whole blocks of F."""
        out = []
        for square in spread:
            needed = [self._regular()[i] for i in np.unique(self._block_of[square.pairs])]
            inverse = gather(needed, square.pairs, square.pairs, len(self.bands))
            matrix = product(product(inverse, square.matrix), inverse)
            out.append(Square(square.pairs, (matrix + matrix.T) / 2))
        return out

    def merging(self, bands: Bands) -> Array:
        """Axes (new band, old band): each new band's derivative as a sum of the old ones'."""
        nell = self.fiducial.shape[1]
        old, new = self.bands.matrix(nell), bands.matrix(nell)
        return np.asarray(new @ old.T / (old**2).sum(axis=1))

    def rebinned(self, bands: Bands) -> "Moments":
        """The response of wider bands, each a union of these."""
        merge = self.merging(bands)
        blocks = [
            Block(
                _merged(block.fisher, merge),
                block.sources,
                np.stack([np.tensordot(merge, rows, 1) for rows in block.response]),
            )
            for block in self.blocks
        ]
        spread = self.spread and [_merged(square, merge) for square in self.spread]
        return Moments(bands, self.pairs, blocks, self.trace @ merge.T, self.fiducial, spread)

    def narrowest_width(self, most: float) -> int | None:
        """The least width of merged bands whose `band_inflation` is at most `most`, if any."""
        edges, shape = self.bands.edges, self.bands.shape
        for width in range(2, len(self.bands.ell) + 1):
            kept = [edges[0]]
            for edge in edges[1:]:
                if edge - kept[-1] >= width or edge == edges[-1]:
                    kept.append(edge)
            bands = Bands(np.array(kept), shape)
            merge = self.merging(bands)
            blocks = [replace(b, fisher=_merged(b.fisher, merge)) for b in self.blocks]
            if replace(self, bands=bands, blocks=blocks).band_inflation <= most:
                return int(max(hi - lo for lo, hi in pairwise(kept)))
        return None


def _owners(squares: list[Square]) -> Array:
    out = np.empty(sum(len(square.pairs) for square in squares), int)
    for place, square in enumerate(squares):
        out[square.pairs] = place
    return out


def times(squares: list[Square], y: Array) -> Array:
    """A symmetric block-diagonal matrix times `y`, which has axes (..., pair, band)."""
    out = np.empty(y.shape)
    with serial_blas():
        for square in squares:
            own = y[..., square.pairs, :]
            flat = own.reshape(-1, len(square.matrix))
            out[..., square.pairs, :] = product(flat, square.matrix).reshape(own.shape)
    return out


def gather(squares: list[Square], rows: Array, columns: Array, nband: int) -> Array:
    """The part of a block-diagonal matrix between two lists of pairs, pair-major."""
    out = np.zeros((len(rows), nband, len(columns), nband))
    for square in squares:
        (i, own_i), (j, own_j) = (
            np.nonzero(side[:, None] == square.pairs) for side in (rows, columns)
        )
        source = square.matrix.reshape(len(square.pairs), nband, -1, nband)
        for target, own in zip(i, own_i, strict=True):
            out[target][:, j] = source[own][:, own_j]
    return out.reshape(len(rows) * nband, -1)


def _merged(square: Square, merge: Array) -> Square:
    count, old = len(square.pairs), merge.shape[1]
    half = square.matrix.reshape(count, old, count, old) @ merge.T
    whole = merge @ half.reshape(count, old, -1)
    return Square(square.pairs, whole.reshape(count * len(merge), -1))


def _inverse(matrix: Array) -> Array:
    if not matrix.diagonal().min() > 0:
        raise NotPositiveDefiniteError
    return dense_inverse(matrix)
