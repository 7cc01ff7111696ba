"""The small-scale power of averaged fields, above the reach of their transforms. The paper has no such term.

There C_ell is expanded in Gaussians g_j(ell), each with a sparse pixel covariance S_j that depends on the
shapes of the pixels alone. With the rest of the spectrum, which the transforms take,

    S = Y^T rest Y + sum over j of amplitude[j] S_j.

The windows follow the same split: a solver finds the response of q to each multipole of the transforms,
and to each Gaussian.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement, groupby

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._geometry.averaging.gaussians import GaussianBasis
from .._geometry.averaging.integrand import AveragedField
from .._geometry.averaging.near_pairs import NearRequest, gaussian_covariances

# A Gaussian has ended where it is below this share of its peak.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class SmallScaleWindows:
    """Turns spectra into the columns of R, which are their low multipoles and then their Gaussians."""

    #: The number of multipoles that have columns of their own.
    nell: int
    #: Axes (component, ell). The Gaussians are fitted to spectra through their beams.
    beams: Array
    #: For each of all pairs, the last multipole of its Gaussians, or zero if it has none.
    ends: Array
    #: By that multipole, the matrix (Gaussian, ell) that gives the amplitudes. All have as many Gaussians.
    fits: dict[int, Array]

    @property
    def ngaussian(self) -> int:
        """This is the number of columns after those of the multipoles."""
        return max(map(len, self.fits.values()))

    def beam(self, spectrum: int) -> Array:
        """Return the product of the two beams of one of all pairs."""
        a, c = (side[spectrum] for side in np.triu_indices(len(self.beams)))
        return np.asarray(self.beams[a] * self.beams[c])

    def columns(self, spectra: Array) -> Array:
        """Return what R multiplies, for `spectra` with axes (all pairs, ell)."""
        a, c = np.triu_indices(len(self.beams))
        amplitudes = np.zeros((len(spectra), self.ngaussian))
        for end, fit in self.fits.items():
            chosen, beams = self.ends == end, self.beams[:, : end + 1]
            amplitudes[chosen] = (
                spectra[chosen, : end + 1] * beams[a[chosen]] * beams[c[chosen]] @ fit.T
            )
        return np.hstack([spectra[:, : self.nell], amplitudes])

    def of(self, cl: Array, spectrum: int) -> Array:
        """Return the `columns` of one of all pairs, given its spectrum."""
        end, amplitudes = int(self.ends[spectrum]), np.zeros(self.ngaussian)
        if end:
            amplitudes = self.fits[end] @ (cl * self.beam(spectrum))[: end + 1]
        return np.append(cl[: self.nell], amplitudes)

    def by_multipole(self, rows: Array, spectrum: int) -> Array:
        """Turn some `rows` of R for one of all pairs into the response to each of its multipoles."""
        out, end = np.zeros((len(rows), self.beams.shape[1])), int(self.ends[spectrum])
        if end:
            out[:, : end + 1] = (
                rows[:, self.nell :] @ self.fits[end] * self.beam(spectrum)[: end + 1]
            )
        out[:, : self.nell] += rows[:, : self.nell]
        return out


class SmallScalePower:
    """Holds the Gaussians of every pair of fields whose signal goes past `last_harmonic`.

    Args:
        sides: For each field its means and spin, or None if it is not averaged.
        beams: Axes (field, ell), to the last multipole of any field.
        limits: The last multipole of each field.
    """

    def __init__(
        self,
        sides: Sequence[AveragedField | None],
        beams: Array,
        limits: Sequence[int],
        ncomps: Sequence[int],
        scale: int,
        last_harmonic: int,
        is_precise: bool,
    ) -> None:
        self.sides, self.last_harmonic, self.lmax = list(sides), last_harmonic, beams.shape[1] - 1
        self._beams, self._limits = beams, np.array(limits)
        self._field_of_component = np.repeat(np.arange(len(sides)), ncomps)
        self._bases = {
            end: GaussianBasis(scale, end, is_precise) for end in set(limits) if end > last_harmonic
        }
        self.is_precise = is_precise
        self.scale, self.ngaussian = scale, max(map(len, self._bases.values()))

    def basis(self, a: int, b: int) -> GaussianBasis | None:
        """Return the Gaussians of the spectra between two fields, if those have any."""
        return self._bases.get(int(min(self._limits[a], self._limits[b])))

    def damping(self) -> Array:
        """Return the approximate squared pixel window, with axes (component, ell)."""
        nsides = np.array([np.inf if side is None else side.means.nside for side in self.sides])
        ell = np.arange(self.lmax + 1) / nsides[self._field_of_component, None]
        return np.asarray((1 + (ell / 3) ** 2) ** -1.5)

    def covariances(self, a: int, b: int) -> list[sparse.csr_array]:
        """Return S_j between the scalars or E modes of two fields, for each of their Gaussians."""
        basis, first, second = self.basis(a, b), self.sides[a], self.sides[b]
        if basis is None or first is None or second is None:
            return []
        return gaussian_covariances(first, second, basis)

    def distinct(self) -> list[NearRequest]:
        """Return each set of Gaussian covariances that some pair of fields needs, once."""
        found: dict[object, NearRequest] = {}
        for a, b in combinations_with_replacement(range(len(self.sides)), 2):
            basis, first, second = self.basis(a, b), self.sides[a], self.sides[b]
            if basis is not None and first is not None and second is not None:
                found.setdefault((frozenset((first, second)), basis), (first, second, basis))
        return list(found.values())

    def split(self, a: int, b: int, cl: Array) -> tuple[Array, sparse.csr_array | None]:
        """Return the rest of the spectra (component of a, of b, ell), and the covariance of their Gaussians."""
        if cl[..., self.last_harmonic + 1 :].any():
            return self.fitted(a, b, cl)
        return cl[..., : self.last_harmonic + 1], None

    def fitted(self, a: int, b: int, cl: Array) -> tuple[Array, sparse.csr_array | None]:
        """Return what `split` does, but fit Gaussians even to spectra that end early, as the windows do."""
        basis, rest = self.basis(a, b), cl[..., : self.last_harmonic + 1]
        if basis is None:
            return rest, None
        amplitudes, matrices = cl[..., : basis.lmax + 1] @ basis.fit.T, self.covariances(a, b)
        total = sparse.csr_array(matrices[0].shape)
        for i, j in zip(*np.nonzero(amplitudes.any(axis=2)), strict=True):
            of_e = _combination(amplitudes[i, j], matrices)
            of_e = _e_to_b(of_e.shape[0]) @ of_e if i else of_e
            total += of_e @ _e_to_b(of_e.shape[1]).T if j else of_e
        return rest - amplitudes @ basis.gaussians[:, : rest.shape[2]], total

    def without_gaussians_past(self, a: int, b: int, cl: Array, last: int) -> Array:
        """Return a copy of some spectra, less those of their Gaussians that reach past multipole `last`."""
        basis, out = self.basis(a, b), cl.copy()
        if basis is not None:
            is_past = basis.gaussians[:, last + 1 :].max(axis=1, initial=0) > _NEGLIGIBLE
            fitted = out[..., : basis.lmax + 1]
            fitted -= fitted @ basis.fit[is_past].T @ basis.gaussians[is_past]
        return out

    @cached_property
    def windows(self) -> SmallScaleWindows:
        """These turn spectra into the columns of R."""
        a, c = (self._field_of_component[i] for i in np.triu_indices(len(self._field_of_component)))
        ends = np.minimum(self._limits[a], self._limits[c])
        return SmallScaleWindows(
            self.last_harmonic + 1,
            self._beams[self._field_of_component],
            np.where(ends > self.last_harmonic, ends, 0),
            {
                end: np.pad(basis.fit, ((0, self.ngaussian - len(basis)), (0, 0)))
                for end, basis in self._bases.items()
            },
        )

    def remove_overlap(self, coupling: Array, sources: Array) -> None:
        """Subtract from R for each Gaussian the part that the multipoles' columns hold, in place.

        `coupling` has axes (amplitude, source, column), for some `sources` among all pairs.
        """
        windows, nell = self.windows, self.last_harmonic + 1
        for place, source in enumerate(sources):
            if basis := self._bases.get(int(windows.ends[source])):
                gaussians = basis.gaussians[:, :nell] / windows.beam(source)[:nell]
                coupling[:, place, nell : nell + len(basis)] -= (
                    coupling[:, place, :nell] @ gaussians.T
                )


def _combination(amplitudes: Array, matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Return the sum of amplitude[j] S_j.

    Each Gaussian links the pixels within some distance. So those with as many entries have them in the same
    places, and are added as plain arrays, which is far quicker.
    """
    sums = []
    for _, alike in groupby(zip(amplitudes, matrices, strict=True), lambda term: term[1].nnz):
        (amplitude, matrix), *others = alike
        sums.append(amplitude * matrix)
        for amplitude, matrix in others:
            sums[-1].data += amplitude * matrix.data
    return reduce(operator.add, reversed(sums))


def _e_to_b(size: int) -> sparse.csr_array:
    """Return the matrix that takes the (Q, U) of an E mode to those of a B mode, which are (-U, Q)."""
    return sparse.kron([[0, -1], [1, 0]], sparse.eye_array(size // 2), format="csr")


def by_component(x: Array, spin: int) -> Array:
    """Return `x` (value, ..., column) with its columns once for each component, as S_j must see them.

    Then x^T S_j y, with the S_j of two E modes, holds the products for all components.
    """
    if not spin:
        return np.ascontiguousarray(x)
    q, u = np.split(x, 2)
    return np.concatenate([x, np.concatenate([u, -q])], axis=-1)
