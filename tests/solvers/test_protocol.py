"""What every exact `Solver` must do, and that the front door asks no more of one."""

import numpy as np
import pytest
from helpers import (
    distance,
    matrix_distance,
    mixed_spins,
    problem_of,
    red,
    whole,
)
from plain_solver import PlainSolver, as_matrix
from scipy import linalg

import tomoqml as tq
from tomoqml._model.field import changed
from tomoqml._qml.failures import SingularCovarianceError
from tomoqml._runtime.resources import Resources
from tomoqml._solvers.choice import SOLVERS
from tomoqml._solvers.protocol import Solver

FIELDS, FIDUCIAL = mixed_spins(2)
FIELDS[0] = changed(FIELDS[0], beam=tq.pixel_window(2, 5), templates=[np.arange(48) % 5])
BINS, WIDER = tq.Bins.from_edges([2, 3, 5]), tq.Bins.from_edges([2, 5])
MAPS = tq.simulate(FIELDS, FIDUCIAL, 3, 1)
KEYWORDS = [
    {},
    {"weights": "decoupled"},
    {"weights": "uniform", "pairs": [("s.E", "a"), ("b", "b")]},
]


@pytest.fixture(params=[SOLVERS["dense"], PlainSolver])
def kind(request):
    return request.param


@pytest.fixture(params=KEYWORDS, ids=["optimal", "decoupled", "uniform"])
def keywords(request):
    return request.param


@pytest.fixture
def solver(kind, keywords):
    return kind.build(problem_of(FIELDS, FIDUCIAL, BINS, **keywords), Resources(), None)


def test_it_has_every_member_of_the_protocol(solver):
    assert [name for name in vars(Solver) if name[0] != "_" and not hasattr(solver, name)] == []


def test_its_weights_are_the_deprojected_inverse(solver):
    problem = solver.problem
    m, z = solver.weigh(np.eye(problem.sky.size)), linalg.block_diag(*problem.deprojection.removed)
    c = as_matrix(problem.inverted, problem.sky)
    assert matrix_distance(m @ c @ m, m) < 1e-11
    assert np.abs(m @ z).max() < 1e-11 * np.abs(m).max()
    assert np.sum(m * c) == pytest.approx(len(z) - z.shape[1])


def statistics_over_a_root(solver, covariance):
    """Summed over the columns of a root of C, a quadratic form gives its exact mean."""
    problem = solver.problem
    root = np.linalg.cholesky(as_matrix(covariance, problem.sky))
    return solver.statistics(np.linalg.solve(problem.mixing_of_values.toarray(), root))


def test_its_statistics_have_the_stated_means(solver):
    q, chi2, _ = statistics_over_a_root(solver, solver.problem.truth)
    scatter = np.sqrt((solver.moments.q_covariance or solver.moments.fisher).diagonal())
    assert np.abs((q.sum(axis=0) - solver.moments.q_mean) / scatter).max() < 1e-10
    assert chi2.sum() == pytest.approx(solver.quality.dof)


def test_the_variance_of_chi2_is_that_of_its_weights(solver):
    half = solver.weigh(as_matrix(solver.problem.truth, solver.problem.sky))
    assert solver.quality.half_variance == pytest.approx(np.sum(half * half.T), rel=1e-10)


def test_the_covariance_of_q_under_the_model_is_that_of_the_moments(solver):
    stated = whole(solver.moments.q_covariance or solver.moments.fisher)
    assert matrix_distance(whole(solver.q_moments(solver.problem.truth).covariance), stated) < 1e-10


def test_it_reports_progress_up_to_one(kind):
    seen = []
    kind.build(problem_of(FIELDS, FIDUCIAL, BINS), Resources(), lambda _, share: seen.append(share))
    assert seen[-1] == pytest.approx(1)


@pytest.mark.parametrize("method", ["plan", "build"])
def test_it_refuses_a_problem_with_no_answer(kind, method):
    problem = problem_of([tq.Field("a", np.ones(48))], {("a", "a"): red(4)}, BINS)
    with pytest.raises(SingularCovarianceError):
        getattr(kind, method)(problem, Resources(), *[None] * (method == "build"))


def test_the_front_door_works_with_another_solver(keywords, monkeypatch, tmp_path):
    expected = tq.Estimator(FIELDS, FIDUCIAL, BINS, **keywords)
    monkeypatch.setitem(SOLVERS, "dense", PlainSolver)
    assert tq.plan(FIELDS, FIDUCIAL, BINS).seconds == 1
    tq.Estimator(FIELDS, FIDUCIAL, BINS, **keywords).save(tmp_path / "plain.h5")
    qml, truth = tq.load(tmp_path / "plain.h5"), {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert distance(qml.estimate(MAPS), expected.estimate(MAPS)) < 1e-10
    assert distance(qml.rebin(WIDER).estimate(MAPS), expected.rebin(WIDER).estimate(MAPS)) < 1e-10
    assert matrix_distance(qml.covariance(truth), expected.covariance(truth)) < 1e-10
