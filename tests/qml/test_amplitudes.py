"""The flat index, and that an amplitude which is no bandpower can join it."""

import numpy as np
import pytest
from helpers import (
    matrix_distance,
    problem_of,
    two_fields,
    whole,
)

import tomoqml as tq
from tomoqml._estimator.diagnostics import band_inflation, inflation
from tomoqml._model.bins import Bins, band_matrix
from tomoqml._qml.amplitudes import AmplitudeIndex
from tomoqml._qml.blocks import Block, BlockDiagonal
from tomoqml._qml.rebinning import Rebinning
from tomoqml._qml.statistics import statistics_of
from tomoqml._runtime.resources import Resources
from tomoqml._solvers import direct

BANDS = Bins([2, 4, 5, 8])
INDEX = AmplitudeIndex(np.array([[1, 0], [2, 2]]), 3, BANDS, ("noise", "dust"))


def test_bandpowers_come_pair_by_pair_and_then_the_extras():
    assert (len(INDEX), INDEX.nbandpower, INDEX.of_extra("dust")) == (8, 6, 7)
    assert INDEX.of_pairs([1, 0]).tolist() == [3, 4, 5, 0, 1, 2]
    assert INDEX.pairs_among(np.array([3, 4, 5, 6])).tolist() == [1]
    assert INDEX.bandpowers(np.arange(16).reshape(2, 8))[1].tolist() == [[8, 9, 10], [11, 12, 13]]
    assert INDEX.spectra.tolist() == [1, 5]


def test_blocks_act_as_the_matrix_that_they_stand_for():
    rng, matrix, blocks = np.random.default_rng(0), np.zeros((700, 700)), []
    for indices in np.split(rng.permutation(700), [1, 100]):
        factor = rng.normal(size=(len(indices), 2 * len(indices)))
        blocks.append(Block(np.sort(indices), factor @ factor.T))
        matrix[np.ix_(blocks[-1].indices, blocks[-1].indices)] = blocks[-1].matrix
    held, y = BlockDiagonal(blocks), rng.normal(size=(2, 3, 700))
    rows, columns = rng.integers(700, size=(2, 400))
    np.testing.assert_array_equal(held.between(rows, columns), matrix[np.ix_(rows, columns)])
    np.testing.assert_array_equal(held.diagonal(), matrix.diagonal())
    np.testing.assert_allclose(held.times(y), y @ matrix, atol=1e-9)
    assert matrix_distance(whole(held.inverse()), np.linalg.inv(matrix)) < 1e-12


FIELDS, FIDUCIAL = two_fields()
FIELDS[0] = FIELDS[0].replace(noise=tq.PixelNoise(np.linspace(0.01, 0.09, 192)))
BINS = tq.Bins.linear(2, 9, 2)


def with_noise_level(bins=BINS, **keywords):
    """The problem whose one extra amplitude is a change in the level of the first field's noise, solved."""
    problem = problem_of(FIELDS, FIDUCIAL, bins, "direct", free_noise=["a"], **keywords)
    return problem, direct.build(problem, Resources(), None)


@pytest.mark.parametrize("weights", ["optimal", "uniform"])
def test_a_noise_level_is_estimated_with_the_bandpowers(weights):
    """Summed over the columns of a root of the true covariance, q takes its exact mean."""
    problem, solver = with_noise_level(weights=weights)
    moments, (level,) = solver.moments, problem.derivatives.extras
    truth = problem.truth.matrix(problem.sky)
    truth += 0.3 * level.mixed(problem.sky, problem.mixing).matrix(problem.sky)
    root = np.linalg.solve(problem.mixing_of_values.toarray(), np.linalg.cholesky(truth))
    mean = moments.estimate(statistics_of(problem, solver.weigh, root).q.sum(axis=0))
    expected = moments.predict(moments.fiducial)
    expected[problem.index.of_extra("noise 0")] += 0.3
    assert np.abs((mean - expected) / moments.errors).max() < 1e-9


def test_a_free_noise_level_widens_the_errors_and_keeps_the_windows_normalised():
    moments = with_noise_level()[1].moments
    free, fixed = whole(moments.covariance), tq.Estimator(FIELDS, FIDUCIAL, BINS).covariance()
    widening = np.outer(free[-1, :-1], free[-1, :-1]) / free[-1, -1]
    assert (
        matrix_distance(free[:-1, :-1] - widening, fixed)
        < 1e-10
        < matrix_distance(free[:-1, :-1], fixed)
    )
    windows = moments.window(np.array([0, 1, 2, 3, 12]), 0) @ band_matrix(moments.index.bands, 12).T
    np.testing.assert_allclose(windows, np.eye(5, 4), atol=1e-10)
    assert 1 < band_inflation(moments.fisher, moments.index) < inflation(moments)


@pytest.mark.parametrize("weights", ["optimal", "uniform"])
def test_rebinning_passes_an_extra_amplitude_through(weights):
    wide = tq.Bins.from_edges([2, 6, 8])
    expected = with_noise_level(wide, weights=weights)[1].moments
    narrow = with_noise_level(weights=weights)[1].moments
    merged = Rebinning(narrow, wide).moments(narrow)
    assert matrix_distance(whole(merged.covariance), whole(expected.covariance)) < 1e-10
    assert np.abs(expected.solve(merged.bias - expected.bias) / expected.errors).max() < 1e-10
