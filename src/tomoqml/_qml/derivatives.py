"""The derivatives of the covariance, P_A = dC / dc_A (equations 2, 33 and 39 of the paper).

For the bandpower of components a and c in band b, with Y_a,ell the rows of the response that
belong to component a at one multipole, beam included,

    P_A = w sum over ell in b of shape[ell] (Y_a,ell^T Y_c,ell + Y_c,ell^T Y_a,ell),

where w is 1/2 for an auto-spectrum and 1 for a cross-spectrum. No P_A is ever formed. For a vector
x, one transform gives x^T P_A x for every bandpower at once.

A basis (section 3.3) replaces the harmonics of each band by fewer rows V_a of its own, so that
P_A = w (V_a^T V_c + V_c^T V_a). The derivative by a noise level is that field's noise.
"""

from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .._model.bins import band_matrix
from .._runtime.threads import in_order
from .amplitudes import AmplitudeIndex, pair_factors
from .covariance import Covariance
from .sky import Sky


@dataclass(frozen=True)
class Derivatives:
    """Stands for every P_A. They act on the user's fields, not on the mixed ones."""

    sky: Sky
    index: AmplitudeIndex
    #: By band and then component, the factors V with axes (row, value of the component's field).
    basis: list[list[Array]] | None = None
    #: The derivative by each extra amplitude of the index, in its order.
    extras: tuple[Covariance, ...] = ()
    #: The field within which each of those lies.
    noisy_fields: tuple[int, ...] = ()

    def quadratic_forms(self, x: Array) -> Array:
        """Return x^T P_A x / 2 with axes (vector, amplitude), for `x` with axes (value, vector)."""
        step = self.sky.vectors_per_transform(self.index.bands.lmax + 1)
        parts = (np.ascontiguousarray(x[:, i : i + step]) for i in range(0, x.shape[1], step))
        # With no tables, one transform can be large, and takes all threads itself.
        each = in_order if self.sky.responses[0].is_tabulated else map
        bandpowers = np.concatenate(list(each(self._bandpower_forms, parts)))
        return np.hstack([bandpowers, self.extra_forms(x)])

    def extra_forms(self, x: Array) -> Array:
        """Return the quadratic forms of the extra amplitudes alone."""
        forms = [np.einsum("vr,vr->r", x, each.times(self.sky, x)) / 2 for each in self.extras]
        return np.reshape(forms, (len(self.extras), x.shape[1])).T

    def _bandpower_forms(self, x: Array) -> Array:
        """Return the quadratic forms of the bandpowers alone."""
        a, c = self.index.pairs.T
        if self.basis is None:
            nell = self.index.bands.lmax + 1
            alm = self.sky.analyse(x, nell - 1)
            by_ell = [np.einsum("lmr,lmr->rl", alm[i], alm[j]) for i, j in self.index.pairs]
            sums = np.stack(by_ell, axis=1) @ band_matrix(self.index.bands, nell).T
        else:
            by_band = (self.project(factors, x) for factors in self.basis)
            sums = np.stack([np.einsum("amr,cmr->rac", y, y)[:, a, c] for y in by_band], axis=2)
        return np.asarray(sums * pair_factors(a, c)[:, None]).reshape(x.shape[1], -1)

    def project(self, factors: list[Array], x: Array) -> Array:
        """Return V x for the `factors` of one band, with axes (component, row, vector)."""
        values = [self.sky.values[field] for field in self.sky.field_of_component]
        return np.stack([factor @ x[where] for factor, where in zip(factors, values, strict=True)])
