"""What every `Response` must do, and that the beam has no other way in."""

import itertools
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

import tomoqml as tq
from tomoqml._geometry.averaging.mean_response import ExactMeanResponse
from tomoqml._geometry.averaging.means import Means
from tomoqml._geometry.correlation import PixelPairs
from tomoqml._geometry.pixelization import Healpix
from tomoqml._geometry.response import Response
from tomoqml._model.bins import Bins, band_matrix
from tomoqml._qml.amplitudes import AmplitudeIndex
from tomoqml._qml.covariance import Covariance, observed_covariance
from tomoqml._qml.derivatives import Derivatives
from tomoqml._qml.sky import Sky

LMAX, MASK = 7, cap(4, 0.6)
BEAM = np.exp(-0.02 * np.arange(LMAX + 1) ** 2)


def at_centres(spin, is_tabulated=True, pixels=None):
    response = Response(
        Healpix(4), np.flatnonzero(MASK)[:114] if pixels is None else pixels, spin, LMAX
    )
    response.is_tabulated = is_tabulated
    return response


def untabulated(spin):
    return at_centres(spin, is_tabulated=False)


def means(spin):
    return ExactMeanResponse(Means.within(cap(8, 0.3), 4), spin, LMAX)


@pytest.fixture(
    params=itertools.product([at_centres, untabulated, means], [0, 2]),
    ids=lambda each: f"{each[0].__name__}-{each[1]}",
)
def response(request):
    make, spin = request.param
    return make(spin).through_beam(BEAM)


@pytest.mark.parametrize("spin", [0, 2])
def test_correlation_functions_give_the_covariance_of_the_harmonics(response, spin):
    """The second field is the whole sky, so some pairs of points are the same, and some opposite."""
    rng, other = np.random.default_rng(0), at_centres(spin, pixels=np.arange(192))
    left, right = (each.analyse(np.eye(each.size), LMAX) for each in (response.bare, other))
    derivatives = np.einsum("almp,clmq->aclpq", left, right)
    spectra, matrices = (
        rng.normal(size=(2, *derivatives.shape[:3])),
        rng.normal(size=(2, *derivatives.shape[3:])),
    )
    pairs = PixelPairs(response.samples, other.samples, LMAX)
    np.testing.assert_allclose(
        pairs.covariances(spectra), np.tensordot(spectra, derivatives, 3), atol=1e-10
    )
    np.testing.assert_allclose(
        pairs.traces(matrices), np.einsum("npq,aclpq->nacl", matrices, derivatives), atol=1e-9
    )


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
    sky, rng = Sky([response, at_centres(0, response.is_tabulated)]), np.random.default_rng(1)
    pairs, bands = (
        np.stack(np.triu_indices(sky.ncomp), axis=1),
        Bins([2, 4, LMAX + 1], shape=red(LMAX)),
    )
    index = AmplitudeIndex(pairs, sky.ncomp, bands)
    amplitudes, signal = rng.normal(size=len(index)), np.zeros((sky.ncomp, sky.ncomp, LMAX + 1))
    signal[*pairs.T] = signal[*pairs.T[::-1]] = index.bandpowers(amplitudes) @ band_matrix(
        bands, LMAX + 1
    )
    no_noise = Covariance([])
    x = rng.normal(size=(sky.size, 4))
    through_c = np.sum(x * observed_covariance(sky, signal, no_noise, 0).times(sky, x), axis=0)
    np.testing.assert_allclose(
        2 * Derivatives(sky, index).quadratic_forms(x) @ amplitudes, through_c, rtol=1e-11
    )


@pytest.mark.parametrize("spin", [0, 2])
def test_rings_have_the_signal_of_healpy(spin):
    response = at_centres(spin, pixels=np.flatnonzero(MASK)).through_beam(BEAM)
    theirs = BEAM[5] * textbook.harmonics(4, spin, 5)[..., np.tile(MASK, response.ncomp)]
    ours = np.array([response.harmonics(5, component) for component in range(response.ncomp)])
    np.testing.assert_allclose(
        *(np.einsum("amp,cmq->acpq", y, y) for y in (ours, theirs)), atol=1e-13
    )


def test_rings_travel_without_their_tables_and_are_told_apart():
    response = at_centres(2).through_beam(BEAM)
    tables, message = response.rings.tables, pickle.dumps(response.rings)
    assert len(message) < tables[0].nbytes / 2
    np.testing.assert_array_equal(pickle.loads(message).tables, tables)
    assert pickle.dumps(response.identity()) != pickle.dumps(response.bare.identity())


def test_the_beam_enters_through_apply_beam_alone(monkeypatch):
    """If that one method applies the beam twice, all numbers are those of the beam's square."""
    fields, fiducial = two_fields()

    def estimator(beam):
        beamed = [fields[0].replace(beam=beam), fields[1]]
        return tq.Estimator(beamed, fiducial, tq.Bins.linear(2, LMAX, 3), lmax=LMAX)

    squared = estimator(BEAM**2)
    maps = tq.simulate(squared.fields, fiducial, 2, 1, lmax=LMAX)
    expected, once = squared.estimate(maps), Response.apply_beam
    monkeypatch.setattr(
        Response, "apply_beam", lambda self, x, axis: once(self, once(self, x, axis), axis)
    )
    assert distance(estimator(BEAM).estimate(maps), expected) < 1e-10
