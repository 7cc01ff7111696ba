"""Bands of multipoles (section 2.3 of the paper, equations 22 and 39).

A mask of angular size theta cannot tell multipoles apart that differ by less than 1 / theta. So
the spectrum is given one amplitude c_b in each band, and a fixed shape within it:

    C_ell = c_b shape[ell]    for ell in band b.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import float_array, frozen, one_of, whole_number
from .._core.errors import InputError
from .._core.types import Array
from .._geometry.wigner import MAX_ELL


class Bins:
    """Adjacent bands of multipoles. Make them with `linear` or `from_edges`.

    The shape is scaled to a mean of one in each band. So a bandpower is always a C_ell: the band's
    mean, when the sky has that shape. `len(bins)` is the number of bands.

    Args:
        edges: The first multipole of each band, and then one past the last multipole.
        shape: How C_ell varies within a band: `"Cl"` for flat C_ell, `"Dl"` for flat
            ell (ell + 1) C_ell, or positive values from ell 0.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> bins = tq.Bins([2, 6, 12], shape="Dl")
        >>> len(bins), bins.lmax, bins.ell.tolist()
        (2, 11, [3.5, 8.5])
    """

    def __init__(self, edges: ArrayLike, *, shape: str | ArrayLike = "Cl") -> None:
        values = float_array(edges, "the edges of the bands")
        if values.ndim != 1 or values.size < 2:
            raise InputError("the edges of the bands must be a list of at least two multipoles")
        whole = [
            whole_number(e, "a band's edge", least=0, most=MAX_ELL + 1) for e in values.tolist()
        ]
        if any(lo >= hi for lo, hi in pairwise(whole)):
            raise InputError(f"the edges of the bands must increase, but they are {whole}")
        self._edges = frozen(np.array(whole))
        self._shape = frozen(self._normalised(shape))

    @classmethod
    def linear(cls, lmin: int, lmax: int, width: int = 1, *, shape: str | ArrayLike = "Cl") -> Self:
        """Make bands of one width. The last may be short.

        Args:
            lmin: The first multipole.
            lmax: The last multipole, which is included.
            width: The number of multipoles in a band.
            shape: As for `Bins`.

        Returns:
            The bands.

        Examples:
            >>> tq.Bins.linear(2, 11, width=4).edges.tolist()
            [2, 6, 10, 12]
        """
        lmin = whole_number(lmin, "lmin", least=0)
        lmax = whole_number(lmax, "lmax", least=lmin, most=MAX_ELL)
        width = whole_number(width, "width", least=1)
        return cls([*range(lmin, lmax + 1, width), lmax + 1], shape=shape)

    @classmethod
    def from_edges(cls, edges: ArrayLike, *, shape: str | ArrayLike = "Cl") -> Self:
        """Make bands of any widths.

        Args:
            edges: Band i is `edges[i] <= ell < edges[i + 1]`.
            shape: As for `Bins`.

        Returns:
            The bands.

        Examples:
            >>> tq.Bins.from_edges([2, 5, 10, 20])
            <Bins: 3 bands from ell 2 to 19>
        """
        return cls(edges, shape=shape)

    def _normalised(self, shape: Any) -> Array:
        ell = np.arange(self.lmax + 1.0)
        if not isinstance(shape, str):
            values = float_array(shape, "the shape of the bands")
        elif one_of(shape, "the shape of the bands", ("Cl", "Dl")) == "Cl":
            values = np.ones(ell.size)
        elif self.lmin == 0:
            raise InputError("flat D_ell has no C_ell at ell 0: start the bands at ell 1 or above")
        else:
            values = 1 / np.maximum(ell * (ell + 1), 1)
        if values.ndim != 1 or values.size < ell.size:
            raise InputError(
                f"the shape of the bands has {values.size} values, but bands to ell {self.lmax} "
                f"need {ell.size}, from ell 0"
            )
        in_bands = values[self.lmin : ell.size]
        if not np.all(np.isfinite(in_bands) & (in_bands > 0)):
            raise InputError("the shape of the bands must be positive and finite in every band")
        out = np.zeros(ell.size)
        for lo, hi in pairwise(self._edges):
            mean = values[lo:hi].mean()
            # A shape that is already scaled, such as a stored one, keeps every bit.
            out[lo:hi] = values[lo:hi] / (1 if abs(mean - 1) < 1e-14 else mean)
        return out

    @property
    def edges(self) -> Array:
        """The first multipole of each band, then one past the last multipole."""
        return self._edges

    @property
    def shape(self) -> Array:
        """C_ell per unit bandpower, from ell 0."""
        return self._shape

    @property
    def ell(self) -> Array:
        """The mean multipole of each band."""
        return frozen((self._edges[:-1] + self._edges[1:] - 1) / 2)

    @property
    def lmin(self) -> int:
        """The first multipole of the first band."""
        return int(self._edges[0])

    @property
    def lmax(self) -> int:
        """The last multipole of the last band."""
        return int(self._edges[-1]) - 1

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __repr__(self) -> str:
        return f"<Bins: {len(self)} bands from ell {self.lmin} to {self.lmax}>"


def multipoles(bins: Bins) -> range:
    """Return the multipoles that some bands cover."""
    return range(bins.lmin, bins.lmax + 1)


def band_of(bins: Bins, ell: int) -> int:
    """Return the band that holds a multipole."""
    return int(np.searchsorted(bins.edges, ell, side="right")) - 1


def band_matrix(bins: Bins, nell: int) -> Array:
    """Return the derivative of C_ell by each bandpower (the paper's S), with axes (band, ell)."""
    out = np.zeros((len(bins), nell))
    for band, (lo, hi) in enumerate(pairwise(bins.edges)):
        out[band, lo:hi] = bins.shape[lo:hi]
    return out


def end_to_end(lower: Bins, upper: Bins) -> Bins:
    """Return the bands of both, given that the `upper` ones start where the `lower` ones end."""
    shape = np.append(lower.shape, upper.shape[upper.lmin :])
    return Bins(np.append(lower.edges[:-1], upper.edges), shape=shape)


def check_bins(bins: object) -> Bins:
    """Return `bins`, or refuse a value that is not a `Bins`."""
    if not isinstance(bins, Bins):
        raise InputError("bins must come from Bins.linear(lmin, lmax, width) or Bins.from_edges")
    return bins


def check_coarser(new: Bins, old: Bins) -> None:
    """Refuse `new` unless each of its bands is a union of `old` ones."""
    strangers = np.setdiff1d(check_bins(new).edges, old.edges)
    if strangers.size:
        raise InputError(
            f"rebinning can only merge or drop bands, but {strangers[0]} is not among the edges "
            f"{old.edges.tolist()}: choose from those, or build a new estimator"
        )
    for lo, hi in pairwise(old.edges[(old.edges >= new.lmin) & (old.edges <= new.lmax + 1)]):
        ratio = new.shape[lo:hi] / old.shape[lo:hi]
        if np.ptp(ratio) > 1e-10 * ratio[0]:
            raise InputError(
                f"rebinning cannot change the shape within the band from ell {lo} to {hi - 1}: "
                "give the new bins the old shape, or build a new estimator"
            )
