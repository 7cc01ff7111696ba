"""Warnings name the right cause, with figures that are true."""

import re

import numpy as np
import pytest
from helpers import cap, red

import tomoqml as tq
from tomoqml._core.errors import collected_warnings

BINS = tq.Bins([2, 8, 14, 20])


def told(fields, fiducial, maps, bins=BINS):
    with collected_warnings() as messages:
        tq.Estimator(fields, fiducial, bins).estimate(maps)
    return " ".join(messages)


@pytest.mark.parametrize("correlation", [0, 0.999])
def test_only_a_group_of_linked_fields_is_blamed_for_a_misfit(correlation):
    fields = [tq.Field(name, cap(8, 0.6), noise=tq.WhiteNoise(1e-6)) for name in "abc"]
    fiducial = {(name, name): red(23) for name in "abc"} | {("b", "c"): correlation * red(23)}
    maps = tq.simulate(fields, fiducial, 50, 1)
    text = told(fields, fiducial, maps | {"a": 2 * maps["a"]})
    assert float(re.search(r"and (\S+) times for '?a'?\.", text)[1]) == pytest.approx(4, rel=0.05)
    assert "('a', 'a') from ell 14 lies furthest off" in text


def test_power_that_the_fiducial_lacks_below_the_bands_is_named_if_it_widens_an_error():
    fields, bins = [tq.Field("a", cap(8, 0.3), noise=tq.WhiteNoise(1e-3))], tq.Bins([8, 14, 20])
    fiducial = {("a", "a"): np.full(24, 1e-3)}
    truth = {("a", "a"): np.where(np.arange(24) < 8, 5e-2, 1e-3)}
    assert not told(fields, truth, maps := tq.simulate(fields, truth, None, 1), bins)
    assert "below the bands" in told(fields, fiducial, maps, bins)


def test_the_cost_of_aliasing_is_about_the_true_factor():
    """Without the power from below the pixels, the error is the stated factor smaller."""
    ell, bins = np.arange(96), tq.Bins([2, 10, 18])
    fields = [tq.Field("a", cap(32, 0.6), noise=tq.WhiteNoise(1e-8), nside=8)]
    with collected_warnings() as messages:
        aliased = tq.Estimator(fields, {("a", "a"): np.where(ell < 24, 1e-4, 1e-1)}, bins)
    clean = tq.Estimator(fields, {("a", "a"): np.where(ell < 24, 1e-4, 0)}, bins)
    factor = np.sqrt(aliased.covariance().diagonal() / clean.covariance().diagonal()).max()
    stated = float(re.search(r"about (\S+) times what it need be", " ".join(messages))[1])
    assert stated == pytest.approx(factor, rel=0.3)
