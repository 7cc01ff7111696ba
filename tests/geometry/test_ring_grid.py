"""The transforms with no tables, and the correlation functions, against the tables."""

import numpy as np
import pytest
from helpers import cap, mixed_spins

import tomoqml as tq
from tomoqml._estimator import responses
from tomoqml._geometry.averaging.mean_response import mean_response
from tomoqml._geometry.averaging.means import Means
from tomoqml._geometry.pixelization import Healpix
from tomoqml._geometry.response import Response
from tomoqml._geometry.ring_grid import random_signs, real_factors, synthesis
from tomoqml._solvers.iterative.sparse_factor import RoughCorrelation


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("nside", [2, 8])
def test_means_of_specks_have_the_response_of_their_tables(nside, spin):
    """The fit is good to 1e-5 at the last multipole, where the nodes themselves err far more."""
    rng = np.random.default_rng(nside)
    plain = mean_response(Means.within(rng.random(12 * 32**2) < 0.1, nside), spin, 40)
    rings, x = plain.rings, rng.normal(size=(plain.size, 2))
    expected = rings.analyse(x, 40)
    error, size = (
        np.sum(a**2, axis=(0, 2, 3))[2:] for a in (plain.analyse(x, 40) - expected, expected)
    )
    assert np.sqrt(error / size).max() < 1e-5
    assert np.sqrt(error / size)[:4].max() < 1e-7
    values, tabulated = rings.synthesise(expected), mean_response(plain.means, spin, 40)
    tabulated.is_tabulated = True
    np.testing.assert_allclose(plain.synthesise(expected), values, atol=1e-5 * np.abs(values).max())
    np.testing.assert_allclose(
        plain.harmonics(3, spin // 2), tabulated.harmonics(3, spin // 2), atol=1e-12
    )


@pytest.mark.parametrize("spin", [0, 2])
def test_means_on_many_rings_are_those_of_the_fine_map(spin):
    """With so many rings ducc0 interpolates between latitudes. At half the nside, the nodes are exact."""
    rng, lmax = np.random.default_rng(0), 200
    means = Means.within(rng.random(12 * 128**2) < 0.02, 64)
    grid, alm = mean_response(means, spin, lmax).grid, random_signs(rng, 1 + spin // 2, lmax)
    m, ell = np.triu_indices(lmax + 1)
    (fine,) = synthesis(alm[None, :, ell, m], 128, spin, lmax, 1)
    expected, values = means.mean(lambda where: fine[:, where], spin).ravel(), grid.synthesise(alm)
    assert np.std(values - expected) < 1e-5 * np.std(expected)
    grid.analyse(values, back := np.zeros_like(alm))
    products = alm.view(float) * back.view(float) * real_factors(alm) ** 2
    assert products.sum() == pytest.approx(values @ values, rel=1e-8)


@pytest.mark.parametrize("spin", [0, 2])
def test_a_correlation_is_the_sum_over_harmonics(spin):
    rings = Response(Healpix(4), np.flatnonzero(cap(4, 0.9))[::7], spin, 11)
    cl, y = (
        np.random.default_rng(0).random((rings.ncomp, 12)),
        rings.analyse(np.eye(rings.size), 11),
    )
    expected = np.einsum("almi,al,almj->ij", y, cl, y)
    (found,) = RoughCorrelation(cl).among(rings.centres(), np.arange(rings.pixels.size)[None])
    np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


def test_a_seed_gives_the_same_maps_with_and_without_tables(monkeypatch):
    with_tables = tq.simulate(*mixed_spins(), 2, 1)
    monkeypatch.setattr(responses, "_MOST_TABLE_BYTES", 0)
    for name, maps in tq.simulate(*mixed_spins(), 2, 1).items():
        np.testing.assert_allclose(maps, with_tables[name], atol=1e-12)
