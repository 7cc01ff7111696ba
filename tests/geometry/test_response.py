"""What every `Response` must do, and that the beam has no other way in."""

import pickle

import numpy as np
import pytest
import textbook
from helpers import (
    cap,
    distance,
    red,
    two_fields,
)
from scipy import sparse

import tomoqml as tq
from tomoqml._geometry.response import Response, Untabulated
from tomoqml._geometry.rings import Rings
from tomoqml._model.bins import Bins, band_matrix
from tomoqml._model.field import changed
from tomoqml._qml.amplitudes import AmplitudeIndex
from tomoqml._qml.covariance import Covariance, observed_covariance
from tomoqml._qml.derivatives import Derivatives
from tomoqml._qml.sky import Sky

LMAX, MASK = 7, cap(4, 0.6)
BEAM = np.exp(-0.02 * np.arange(LMAX + 1) ** 2)


class PairMeans:
    """A response that is not `Rings`: each value is the mean of two neighbouring values of one."""

    def __init__(self, inner, bare=None):
        self.nside, self.spin, self.lmax, self.ncomp = (
            inner.nside,
            inner.spin,
            inner.lmax,
            inner.ncomp,
        )
        self.size, self.bare, self.apply_beam = inner.size // 2, bare or self, inner.apply_beam
        self._inner, self._means = inner, np.kron(np.eye(self.size), [0.5, 0.5])

    def analyse(self, x, lmax):
        return self._inner.analyse(self._means.T @ x, lmax)

    def synthesise(self, alm):
        return self._means @ self._inner.synthesise(alm)

    def harmonics(self, ell, component):
        return self._inner.harmonics(ell, component) @ self._means.T


def rings(spin):
    return Rings(4, np.flatnonzero(MASK)[:114], spin, LMAX).through_beam(BEAM)


def untabulated(spin):
    return Untabulated(rings(spin).bare).through_beam(BEAM)


def pair_means(spin):
    return PairMeans(rings(spin), PairMeans(rings(spin).bare))


@pytest.fixture(
    params=[
        (rings, 0),
        (rings, 2),
        (pair_means, 0),
        (pair_means, 2),
        (untabulated, 0),
        (untabulated, 2),
    ],
    ids=lambda each: f"{each[0].__name__}-{each[1]}",
)
def response(request):
    make, spin = request.param
    return make(spin)


def test_analysis_is_the_transpose_of_synthesis(response):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(response.size, 3))
    alm = response.analyse(rng.normal(size=x.shape), LMAX)
    assert np.sum(response.analyse(x, LMAX) * alm) == pytest.approx(
        np.sum(x * response.synthesise(alm)), rel=1e-12
    )


def test_harmonics_are_the_rows_of_the_analysis(response):
    y = response.analyse(np.eye(response.size), LMAX)
    for component in range(response.ncomp):
        rows = np.delete(y[component, 5, :12], 1, axis=0)  # m = 0 has no sine
        np.testing.assert_allclose(response.harmonics(5, component), rows, atol=1e-14)


def test_a_response_is_its_beam_times_its_bare_self(response):
    x = np.eye(response.size)
    bare = response.bare.analyse(x, LMAX)
    np.testing.assert_allclose(response.analyse(x, LMAX), bare * BEAM[:, None, None], atol=1e-14)
    np.testing.assert_array_equal(response.apply_beam(bare, axis=1), bare * BEAM[:, None, None])


def test_the_covariance_is_the_sum_of_its_derivatives(response):
    """Equation 1 of the paper, with C from one route through the response and P_A from the other."""
    sky, rng = Sky([response, rings(0).bare]), np.random.default_rng(1)
    pairs, bands = (
        np.stack(np.triu_indices(sky.ncomp), axis=1),
        Bins([2, 4, LMAX + 1], shape=red(LMAX)),
    )
    index = AmplitudeIndex(pairs, sky.ncomp, bands)
    amplitudes, signal = rng.normal(size=len(index)), np.zeros((sky.ncomp, sky.ncomp, LMAX + 1))
    signal[*pairs.T] = signal[*pairs.T[::-1]] = index.bandpowers(amplitudes) @ band_matrix(
        bands, LMAX + 1
    )
    no_noise = Covariance(0 * signal, sparse.csr_array((sky.size, sky.size)))
    x = rng.normal(size=(sky.size, 4))
    through_c = np.sum(x * observed_covariance(sky, signal, no_noise, 0).times(sky, x), axis=0)
    np.testing.assert_allclose(
        2 * Derivatives(sky, index).quadratic_forms(x) @ amplitudes, through_c, rtol=1e-11
    )


@pytest.mark.parametrize("spin", [0, 2])
def test_rings_have_the_signal_of_healpy(spin):
    response = Rings(4, np.flatnonzero(MASK), spin, LMAX).through_beam(BEAM)
    theirs = BEAM[5] * textbook.harmonics(4, spin, 5)[..., np.tile(MASK, response.ncomp)]
    ours = np.array([response.harmonics(5, component) for component in range(response.ncomp)])
    np.testing.assert_allclose(
        *(np.einsum("amp,cmq->acpq", y, y) for y in (ours, theirs)), atol=1e-13
    )


def test_rings_travel_without_their_tables_and_are_told_apart():
    response = rings(2).factored("float32")
    tables, message = response.tables, pickle.dumps(response)
    assert len(message) < tables[0].nbytes / 2
    np.testing.assert_array_equal(pickle.loads(message).tables, tables)
    assert [name for name in vars(Response) if name[0] != "_" and not hasattr(response, name)] == []
    assert pickle.dumps(response.identity()) != pickle.dumps(response.bare.identity())


def test_the_beam_enters_through_apply_beam_alone(monkeypatch):
    """If that one method applies the beam twice, all numbers are those of the beam's square."""
    fields, fiducial = two_fields()

    def estimator(beam):
        beamed = [changed(fields[0], beam=beam), fields[1]]
        return tq.Estimator(beamed, fiducial, tq.Bins.linear(2, LMAX, 3), lmax=LMAX)

    squared = estimator(BEAM**2)
    maps = tq.simulate(squared.fields, fiducial, 2, 1, lmax=LMAX)
    expected, once = squared.estimate(maps), Rings.apply_beam
    monkeypatch.setattr(
        Rings, "apply_beam", lambda self, x, axis: once(self, once(self, x, axis), axis)
    )
    assert distance(estimator(BEAM).estimate(maps), expected) < 1e-10
