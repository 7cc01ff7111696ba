"""A sum of outer products of sparse rows, which is what both parts of a spin-2 preconditioner are.

As real sparse matrices, they would take as long as the transforms. Here Q and U share an index, a row is
used a second time while it is in the cache, and it is held in single precision. All arithmetic is in
double precision, so the sum stays symmetric and positive, as conjugate gradients need.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.types import Array


@dataclass(frozen=True)
class OuterProducts:
    """Holds the sum of strength v v^T over some rows v, in sets of one or two rows on the same pixels.

    Rows and vectors hold Q + iU, so v^T x is the real part of conj(v) . x.
    """

    #: Where the entries of each set start, and where the last ends. Unsigned numbers index faster.
    starts: Array
    #: The pixel of each entry, unsigned too.
    pixels: Array
    #: Axes (row of a set, entry). They are of order one, and the strengths carry the units.
    entries: Array
    #: Axes (set, row of the set).
    strengths: Array

    @classmethod
    def of_factor(cls, pixels: Array, rows: Array) -> Self:
        """Return U U^T, from what `sparse_factor` gives for spin 2."""
        npix, count = pixels.shape
        strengths = np.einsum("prv,prv->pr", rows, rows)
        entries = np.empty((2, npix, count), np.complex64)
        for part, values in zip((entries.real, entries.imag), np.split(rows, 2, 2), strict=True):
            np.divide(values, np.sqrt(strengths)[..., None], out=part.swapaxes(0, 1))
        starts = count * np.arange(npix + 1, dtype=np.uint64)
        return cls(starts, pixels.astype(np.uint32).ravel(), entries.reshape(2, -1), strengths)

    def add_product(self, x: Array, out: Array) -> None:
        """Add the product with `x` to `out`. Both run over the pixels."""
        from . import kernels

        add = kernels.add_single_rows if len(self.entries) == 1 else kernels.add_paired_rows
        add(self.starts, self.pixels, self.entries, self.strengths, x, out)
