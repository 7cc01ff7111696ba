"""The Gaussians' covariance of Q and U against brute force.

A band hardly feels a fault in these matrices, so their elements are compared.
"""

import numpy as np
from helpers import cap

import tomoqml as tq
from tomoqml._geometry.averaging import near_pairs
from tomoqml._geometry.averaging.gaussians import last_harmonic
from tomoqml._geometry.averaging.integrand import AveragedField, Integrand
from tomoqml._geometry.averaging.means import Means
from tomoqml._qml.small_scales import SmallScalePower
from validation.averaged import Truth
from validation.masks import MOST_ERROR, with_holes

NSIDE, LMAX = 8, 95
#: The axes of Q and U turn fastest at a pole, which this holds.
POLAR_CAP = cap(32, 0.1, (0.2, 0.1, 0.9))


def errors(mask, power):
    """The error of each element over the two deviations, for the first Gaussian with a matrix of E and B power."""
    side = AveragedField(Means.within(mask, NSIDE), 2)
    small_scales = SmallScalePower(
        [side], np.ones((1, LMAX + 1)), [LMAX], [2], NSIDE, last_harmonic(NSIDE), is_precise=False
    )
    cl = np.multiply.outer(power, small_scales.basis(0, 0).gaussians[0])
    rest, covariance = small_scales.fitted(0, 0, cl)
    cl[..., : rest.shape[2]] -= rest
    truth = Truth([tq.Field("p", mask, spin=2, nside=NSIDE)], [mask]).signal(
        {("p.E", "p.E"): cl[0, 0], ("p.E", "p.B"): cl[0, 1], ("p.B", "p.B"): cl[1, 1]}
    )
    deviations = np.sqrt(truth.diagonal())
    return (covariance.toarray() - truth) / np.outer(deviations, deviations)


def test_e_and_b_power_that_are_correlated():
    assert np.abs(errors(with_holes(POLAR_CAP, 0.15), [[1, 0.5], [0.5, 0.4]])).max() < MOST_ERROR


def test_the_term_for_curvature_brings_the_covariance_nearer_the_truth(monkeypatch):
    curved = errors(POLAR_CAP, [[1, 0], [0, 0]])
    integrate = Integrand.__call__
    monkeypatch.setattr(near_pairs, "_known", {})
    # The separation of the two pixels enters through that term alone.
    monkeypatch.setattr(
        Integrand, "__call__", lambda self, products, d: integrate(self, products, 0 * d)
    )
    flat = errors(POLAR_CAP, [[1, 0], [0, 0]])
    assert np.linalg.norm(curved) < np.linalg.norm(flat)
