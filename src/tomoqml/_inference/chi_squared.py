"""Whether bandpowers agree with a theory, or with zero.

A bandpower of few modes is not Gaussian, so the sum of squares of k of them has more than the variance 2 k.
The excess follows from the fourth moments of a Wishart matrix. The probability is that of the F distribution
with the same mean and variance, which becomes the chi-squared one where modes are many. With a covariance
from mocks it is Hotelling's, which is an F distribution too.

The covariance holds for the fiducial. Under another theory it is a matrix B times that, and the first three
cumulants of chi^2 go as t_n = tr B^n. Its distribution is then taken to be the shifted and scaled chi-squared
distribution with the same three (Pearson 1959):

    chi^2 = t_1 + (t_3 / t_2) (chi^2_h - h),        h = t_2^3 / t_3^2.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._qml.amplitudes import pair_index
from .._results.result import Result, measurement_of
from .data_vector import DataVector
from .knox import KnoxBands


@dataclass(frozen=True, eq=False)
class ChiSquared:
    """What `chi_squared` found.

    Attributes:
        value: The chi-squared, of each realisation if there are several.
        dof: The number of bandpowers. Nothing is taken off for parameters that were fitted to them.
        probability: The chance of a larger value, if the theory is true.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4))
        >>> tq.chi_squared(qml.estimate(tq.simulate(fields, fiducial, 5, rng=1))).probability.shape
        (5,)
    """

    value: float | Array
    dof: int
    probability: float | Array

    def __repr__(self) -> str:
        return f"<ChiSquared: {in_words(self)}>"


def in_words(found: ChiSquared) -> str:
    """Describe a chi-squared, or the mean of several."""
    if np.size(found.value) > 1:
        return f"a mean of {np.mean(found.value):.1f} for {found.dof} bandpowers"
    value, chance = np.ravel(found.value)[0], np.ravel(found.probability)[0]
    shown = f"{chance:.2g}" if chance >= 1e-6 else "under 1e-06"
    return f"{value:.1f} for {found.dof} bandpowers, probability {shown}"


def chi_squared(
    result: Result,
    theory: Spectra | float | None = None,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    pairs: Sequence[Pair] | None = None,
) -> ChiSquared:
    """Compare bandpowers with a theory, or with zero for a null test.

    The value is taken with the result's covariance. The probability allows for the scatter that the theory
    gives, for the tails of bands with few modes, and for a covariance from mocks. Below about 0.001 it
    is only a rough figure.

    Args:
        result: An estimated or loaded result.
        theory: Spectra, like a fiducial; by default the fiducial. Or 0, for the fiducial with the chosen
            pairs set to zero.
        lmin: As for `GaussianLikelihood`.
        lmax: As for `GaussianLikelihood`.
        pairs: As for `GaussianLikelihood`.

    Returns:
        The chi-squared with its probability.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("p", np.arange(768) < 500, spin=2, noise=tq.WhiteNoise(1e-3))]
        >>> fiducial = {("p.E", "p.E"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4))
        >>> result = qml.estimate(tq.simulate(fields, fiducial, rng=1))
        >>> null = tq.chi_squared(result, 0, pairs=[("p.E", "p.B"), ("p.B", "p.B")])
        >>> null.dof, null.probability > 0.01
        (8, True)
    """
    if not isinstance(result, Result):
        raise InputError("chi_squared takes a Result, from estimate or load")
    vector = DataVector(measurement_of(result), lmin, lmax, pairs)
    if isinstance(theory, numbers.Number) and theory != 0:
        raise InputError(f"the theory must be spectra, or 0 for a null test, not {theory!r}")
    spectra = result.fiducial
    if isinstance(theory, numbers.Number):
        for a, b in np.sort(vector.pairs, axis=1):
            spectra[result.components[a], result.components[b]] *= 0
    elif theory is not None:
        spectra = theory  # type: ignore[assignment]
    laid_out = vector.measurement.laid_out(spectra)
    moments = vector.measurement.moments
    expected = vector.select(moments.index.bandpowers(moments.predict(laid_out)))
    residuals = vector.whitened(vector.data - expected)
    value, count = np.sum(residuals**2, axis=-1), residuals.shape[-1]
    traces = _traces(vector, laid_out)
    first, second, third = traces.sum(axis=1)
    scale, effective_dof = third / second, second**3 / third**2
    reduced = np.maximum(1 + (value - first) / (scale * effective_dof), 0)
    # fdtrc is the survival function of the F distribution, whose denominator has `freedom` degrees of freedom.
    if (mocks := vector.measurement.mocks) is not None:
        freedom = float(len(mocks) - count)
        chance = fdtrc(effective_dof, freedom, reduced * freedom / (len(mocks) - 1))
    else:
        excess = _excess_variances(vector) @ traces[1] / len(vector.pairs) / scale**2
        freedom = 4 + 2 * effective_dof * (effective_dof + 2) / excess
        chance = fdtrc(effective_dof, freedom, reduced * freedom / (freedom - 2))
    return ChiSquared(
        value if value.ndim else float(value), count, chance if value.ndim else float(chance)
    )


def _traces(vector: DataVector, theory: Array) -> Array:
    """Return tr B, tr B^2 and tr B^3 in each band, for a `theory` with axes (all pairs, ell)."""
    measurement, order = vector.measurement, np.arange(len(vector.pairs))
    mocks, ncomp = measurement.mocks, len(measurement.components)
    known = measurement.moments.fiducial if mocks is None else mocks.spectra
    unchanged = np.full((3, len(vector.bands)), float(len(order)))
    if known is None:  # mocks of unknown spectra are taken to be the theory's
        return unchanged
    # A theory of cross-spectra may leave out the auto-spectra.
    is_missing = np.equal(*np.triu_indices(ncomp)) & ~theory.any(axis=1)
    is_missing[pair_index(vector.pairs, ncomp)] = False
    theory = np.where(is_missing[:, None], known, theory)
    if np.array_equal(theory, known):
        return unchanged
    try:
        bands = KnoxBands(vector, order, order)
    except InputError:  # release 0.1 did not keep the noise of cross-spectra
        return unchanged
    ratio = np.linalg.solve(
        *(bands.covariance(bands.total(bands.signal(each))) for each in (known, theory))
    )
    return np.array([np.linalg.matrix_power(ratio, n).trace(axis1=1, axis2=2) for n in (1, 2, 3)])


def _excess_variances(vector: DataVector) -> Array:
    """Return what few modes add to the variance of each band's chi-squared.

    It is exact on the full sky for all spectra of any components, and for any spectra of independent ones.
    """
    measurement = vector.measurement
    is_used = np.zeros((len(measurement.components),) * 2)
    is_used[*vector.pairs.T] = is_used[*vector.pairs.T[::-1]] = 1
    partners = is_used.sum(axis=1) + is_used.diagonal()
    of_one_mode = 2 * partners @ partners + is_used.sum() + 3 * is_used.trace()
    shares = np.array([field.sky_fraction for field in measurement.field_of.values()])
    modes = shares[partners > 0].min() * np.diff(measurement.bins.edges**2)[vector.bands]
    return np.asarray(of_one_mode / modes)
