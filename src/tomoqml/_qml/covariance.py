"""The covariance of the data (equation 1 of the paper).

    C = S + N,        S = Y^T C_ell Y.

It is never formed whole, but kept as three terms that are each cheap to apply:

    C = Y_bare^T cl Y_bare + local + dense.

Here cl is the signal's spectra through the beams plus any isotropic noise, local is the noise that
links no two different pixels, and dense is any noise that was given as a full matrix. For averaged
fields, `tails` turns the highest multipoles of cl into a sparse matrix too.
"""

import dataclasses
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.types import Array
from .sky import Groups, Sky, same_group


class Between(NamedTuple):
    """This is the covariance of one field with another, in the three forms that a solver applies."""

    #: Axes (component, component, ell), up to the last multipole of the responses.
    cl: Array
    #: Sparse, axes (value, value): all that links only near pixels.
    near: sparse.csr_array
    #: A factor, and the matrix that it multiplies, if there is one.
    dense: tuple[float, Array | None]


@dataclasses.dataclass(frozen=True)
class Covariance:
    """A symmetric matrix over data vectors is held as an isotropic, a local and a dense term."""

    #: Axes (component, component, ell): the signal through the beams, plus isotropic noise.
    cl: Array
    #: Sparse, axes (value, value): noise that links no two different pixels.
    local: sparse.csr_array
    #: By fields (a, b) with a >= b: a factor, and the matrix that it multiplies.
    dense: dict[tuple[int, int], tuple[float, Array]] = dataclasses.field(default_factory=dict)

    def links(self, sky: Sky) -> Array:
        """Return which fields the covariance correlates, as a square boolean matrix."""
        links = np.eye(sky.nfield, dtype=bool)
        a, b = np.nonzero(self.cl.any(axis=2))
        links[sky.field_of_component[a], sky.field_of_component[b]] = True
        a, b = self.local.nonzero()
        links[sky.field_of_value[a], sky.field_of_value[b]] = True
        for pair in self.dense:
            links[pair] = links[pair[::-1]] = True
        return links

    def between(self, sky: Sky, a: int, b: int) -> Between:
        """Return the covariance of field `a` with field `b`."""
        cl = self.cl[sky.components[a], sky.components[b]]
        near = self.local[sky.values[a], sky.values[b]]
        if sky.small_scales is not None:
            cl, tail = sky.small_scales.split(a, b, cl)
            near = near if tail is None else near + tail
        factor, dense = self.dense.get((max(a, b), min(a, b)), (0.0, None))
        return Between(cl, near, (factor, dense if dense is None or a >= b else dense.T))

    def within(self, sky: Sky, groups: Groups) -> "Covariance":
        """Return this covariance without its terms between groups, as in the paper's section 2.4."""
        kept = same_group(groups, sky.nfield)
        local = self.local.tocoo(copy=True)
        local.data *= kept[sky.field_of_value[local.row], sky.field_of_value[local.col]]
        local.eliminate_zeros()
        cl = self.cl * kept[np.ix_(sky.field_of_component, sky.field_of_component)][..., None]
        return Covariance(cl, local.tocsr(), {k: v for k, v in self.dense.items() if kept[k]})

    def variances(self, sky: Sky) -> Array:
        """Return each field's typical variance in a pixel."""
        per_ell = (2 * np.arange(sky.lmax + 1) + 1) / (4 * np.pi)
        power, diagonal = np.einsum("aal,l->a", self.cl, per_ell), self.local.diagonal()
        if sky.small_scales is not None:
            power = np.einsum("aal,al->a", self.cl, per_ell * sky.small_scales.damping())
        out = np.empty(sky.nfield)
        for a, values in enumerate(sky.values):
            factor, matrix = self.dense.get((a, a), (0.0, np.zeros((1, 1))))
            noise = np.median(diagonal[values] + factor * matrix.diagonal())
            out[a] = power[sky.components[a]].mean() + noise
        return out

    def times(self, sky: Sky, x: Array) -> Array:
        """Return C x in double precision, for `x` with axes (value, width)."""
        out: Array = self.local @ x
        cl = self._add_small_scales(sky, x, out) if self.cl.any() else self.cl
        step = sky.vectors_per_transform(sky.last_harmonic)
        for first in range(0, x.shape[1] if cl.any() else 0, step):
            alm = sky.bare.analyse(x[:, first : first + step], sky.last_harmonic)
            by_ell = alm.reshape(*alm.shape[:2], -1).transpose(1, 0, 2)
            correlated = np.ascontiguousarray(cl.transpose(2, 0, 1)) @ by_ell
            out[:, first : first + step] += sky.bare.synthesise(
                correlated.transpose(1, 0, 2).reshape(alm.shape)
            )
        for (a, b), (factor, matrix) in self.dense.items():
            out[sky.values[a]] += factor * (matrix @ x[sky.values[b]])
            if a != b:
                out[sky.values[b]] += factor * (matrix.T @ x[sky.values[a]])
        return out

    def _add_small_scales(self, sky: Sky, x: Array, out: Array) -> Array:
        """Add to `out` what the Gaussians of any tails make of `x`, and return the rest of the spectra."""
        if sky.small_scales is None:
            return self.cl
        cl = np.empty((sky.ncomp, sky.ncomp, sky.last_harmonic + 1))
        for a, b in combinations_with_replacement(range(sky.nfield), 2):
            first, second = sky.components[a], sky.components[b]
            rest, near = sky.small_scales.split(a, b, self.cl[first, second])
            cl[first, second], cl[second, first] = rest, rest.swapaxes(0, 1)
            if near is not None:
                out[sky.values[a]] += near @ x[sky.values[b]]
            if near is not None and a != b:
                out[sky.values[b]] += near.T @ x[sky.values[a]]
        return cl


def observed_covariance(sky: Sky, signal: Array, noise: Covariance, below: int) -> Covariance:
    """Return S + N, for `signal` spectra with axes (component, component, ell) before the beams.

    M does not depend on the power in the deprojected multipoles, those under `below`. They are
    given that of the first multipole that is kept, which conditions C best.
    """
    cl = sky.through_beams(signal) + noise.cl
    cl[..., :below] = cl[..., min(below, sky.lmax), None]
    return Covariance(cl, noise.local, noise.dense)
