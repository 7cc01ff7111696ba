"""Each form of the sandwich's inner factor gives the same errors, also for averaged fields."""

import numpy as np
import pytest
from helpers import cap

import tomoqml as tq
from tomoqml._solvers.dense import sandwich

MASK, ELL = cap(32, 0.1), np.arange(96.0)
FIELDS = [
    tq.Field(name, MASK, spin=spin, noise=tq.WhiteNoise(1e-3), nside=8)
    for name, spin in (("g", 0), ("s", 2))
]
FIDUCIAL = {
    ("g", "g"): 1 / (1 + ELL),
    ("g", "s.E"): 0.4 / (1 + ELL),
    ("g", "s.B"): 0.1 / (1 + ELL),
    ("s.E", "s.E"): 1 / (1 + ELL),
    ("s.B", "s.B"): 0.3 / (1 + ELL),
}


def estimator(factor, last):
    weights = {pair: cl * np.where(last >= ELL, factor, 1) for pair, cl in FIDUCIAL.items()}
    return tq.Estimator(FIELDS, FIDUCIAL, tq.Bins.linear(2, 17, 8), weights=weights, solver="dense")


# The Gaussians are fitted above ell 24. Weights of far too much power would cost digits.
@pytest.mark.parametrize(
    ("factor", "last", "is_difference"), [(2, 24, True), (2, 30, False), (12, 24, False)]
)
def test_the_chosen_form_equals_the_whole_covariance_on_rings(
    factor, last, is_difference, monkeypatch
):
    qml = estimator(factor, last)
    inner = sandwich.inner_factor(qml._solution.problem)
    assert (inner.is_difference, inner.covariance is None) == (is_difference, not is_difference)
    monkeypatch.setattr(
        sandwich, "inner_factor", lambda problem: sandwich.InnerFactor(problem.truth)
    )
    expected = estimator(factor, last).covariance()
    sigma = np.sqrt(expected.diagonal())
    assert np.abs((qml.covariance() - expected) / np.outer(sigma, sigma)).max() < 1e-9
