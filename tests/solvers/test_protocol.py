"""What every `Solver` must do, and that none knows more of pixels or of a covariance than their seams say."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import textbook
from helpers import matrix_distance, mixed_spins, problem_of, red, table, whole
from scipy import linalg

import tomoqml as tq
from tomoqml._geometry.ring_grid import RingLayout, pixel_grid
from tomoqml._model.field import field_on
from tomoqml._model.footprint import Footprint
from tomoqml._qml.covariance import Covariance
from tomoqml._qml.failures import SingularCovarianceError
from tomoqml._qml.terms import DenseMatrix
from tomoqml._runtime.resources import Resources
from tomoqml._solvers.choice import SOLVERS
from tomoqml._solvers.protocol import Solver

FIELDS, FIDUCIAL = mixed_spins(2)
FIELDS[0] = FIELDS[0].replace(beam=tq.pixel_window(2, 5), templates=[np.arange(48) % 5])
BINS = tq.Bins.from_edges([2, 3, 5])
MAPS = tq.simulate(FIELDS, FIDUCIAL, 3, 1)
KEYWORDS = {
    "optimal": {},
    "decoupled": {"weights": "decoupled"},
    "uniform": {"weights": "uniform", "pairs": [("s.E", "a"), ("b", "b")]},
}
ACCURACY = 0.1


@pytest.fixture(scope="module", params=SOLVERS)
def name(request):
    return request.param


@pytest.fixture(scope="module", params=KEYWORDS)
def built(name, request):
    problem = problem_of(FIELDS, FIDUCIAL, BINS, solver=name, **KEYWORDS[request.param])
    return problem, SOLVERS[name].build(problem, Resources(), None)


def tolerance(name, exact, in_accuracies):
    """Exact solvers are held to rounding, and random traces to four times what they promise."""
    return 4 * ACCURACY * in_accuracies if name == "iterative" else exact


def test_this_file_tests_every_member():
    assert {each for each in vars(Solver) if each[0] != "_"} == {
        "weigh",
        "statistics",
        "moments",
        "quality",
        "q_moments",
        "refined",
    }


def test_weigh_applies_the_deprojected_inverse(name, built):
    problem, solver = built
    m, z = solver.weigh(np.eye(problem.sky.size)), linalg.block_diag(*problem.deprojection.removed)
    c, limit = (
        problem.inverted.times(problem.sky, np.eye(len(m))),
        1e-6 if name == "iterative" else 1e-11,
    )
    assert matrix_distance(m @ c @ m, m) < limit
    assert np.abs(m @ z).max() < limit * np.abs(m).max()
    assert np.sum(m * c) == pytest.approx(len(z) - z.shape[1])


def mean_statistics(problem, solver):
    """Summed over the columns of a root of C, a quadratic form gives its exact mean."""
    root = np.linalg.cholesky(problem.truth.times(problem.sky, np.eye(problem.sky.size)))
    data = np.linalg.solve(problem.mixing_of_values.toarray(), root)
    q, chi2, _ = solver.statistics(data)
    return q.sum(axis=0), chi2.sum()


def test_the_moments_hold_the_mean_of_q(name, built):
    moments, (q, _) = built[1].moments, mean_statistics(*built)
    scatter = np.sqrt((moments.q_covariance or moments.fisher).diagonal())
    assert np.abs((q - moments.q_mean) / scatter).max() < tolerance(name, 1e-10, 1)


def test_the_quality_holds_the_moments_of_chi2(name, built):
    problem, solver = built
    half = solver.weigh(problem.truth.times(problem.sky, np.eye(problem.sky.size)))
    # The simulations know the mean of d^T M d to `accuracy` times its scatter, which is under a third of it.
    share = tolerance(name, 1e-10, 1 / 3)
    assert solver.quality.dof == pytest.approx(mean_statistics(*built)[1], rel=share)
    assert solver.quality.half_variance == pytest.approx(np.sum(half * half.T), rel=share)
    assert (solver.quality.scatter is None) == (name != "iterative")


def test_q_moments_under_the_model_are_the_moments(name, built):
    problem, solver = built
    stated = whole(solver.moments.q_covariance or solver.moments.fisher)
    mean, covariance = solver.q_moments(problem.truth)
    assert matrix_distance(whole(covariance), stated) < tolerance(name, 1e-10, 0.2)
    shifts = (mean - solver.moments.q_mean) / np.sqrt(stated.diagonal())
    assert np.abs(shifts).max() < tolerance(name, 1e-10, np.sqrt(2))


def test_refined_takes_more_samples_only_if_the_traces_are_random(name, built):
    solver = built[1]
    assert solver.refined(0 * solver.moments.errors[None], None) is solver
    refined = solver.refined(100 * solver.moments.errors[None], None)
    if name == "iterative":
        assert refined.quality.scatter.tolerance < solver.quality.scatter.tolerance
    else:
        assert refined is solver


def test_it_reports_progress_up_to_one(name):
    seen = []
    tq.Estimator(FIELDS, FIDUCIAL, BINS, solver=name, progress=lambda _, share: seen.append(share))
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)


def test_it_refuses_a_problem_with_no_answer(name):
    arguments = [tq.Field("a", np.ones(48))], {("a", "a"): red(4)}, BINS
    with pytest.raises(SingularCovarianceError):
        SOLVERS[name].build(problem_of(*arguments, solver=name), Resources(), None)
    with pytest.raises(tq.InputError, match="not positive definite"):
        tq.plan(*arguments, solver=name)


def test_it_is_planned_saved_and_read(name, tmp_path):
    assert tq.plan(FIELDS, FIDUCIAL, BINS, solver=name).solver == name
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, solver=name, weights="uniform")
    qml.rebin(tq.Bins([2, 5])).save(tmp_path / "saved.h5")
    expected, found = (
        each.estimate(MAPS) for each in (qml.rebin(tq.Bins([2, 5])), tq.load(tmp_path / "saved.h5"))
    )
    np.testing.assert_allclose(table(found), table(expected), rtol=1e-9)
    assert found.provenance["solver"] == name


@dataclass(frozen=True, eq=False)
class SharedMode:
    """A kind of term that the package does not have: v v^T, which links all fields."""

    vector: np.ndarray

    def times(self, sky, x):
        return np.outer(self.vector, self.vector @ x)

    def between(self, sky, a, b):
        return [DenseMatrix(np.outer(self.vector[sky.values[a]], self.vector[sky.values[b]]))]

    def diagonal(self, sky):
        return self.vector**2

    def links(self, sky):
        return tuple(np.indices((sky.nfield, sky.nfield)).reshape(2, -1))

    def mixed(self, sky, mixing):
        return SharedMode(self.vector * mixing.diagonal()[sky.field_of_value])

    def identity(self):
        return (self.vector,)


def test_it_takes_a_new_kind_of_term(name):
    """The reference is the same matrix, given as dense noise."""
    fields = [FIELDS[0].replace(templates=None)]
    fiducial, size = {("a", "a"): FIDUCIAL["a", "a"]}, int(fields[0].mask.sum())
    vector = 0.3 * np.random.default_rng(0).normal(size=size)
    noisy = fields[0].replace(noise=fields[0].noise + tq.DenseNoise(np.outer(vector, vector)))
    expected = (
        SOLVERS["dense"].build(problem_of([noisy], fiducial, BINS), Resources(), None).moments
    )

    problem = problem_of(fields, fiducial, BINS, solver=name)
    terms = [*problem.truth.terms, SharedMode(vector).mixed(problem.sky, problem.mixing)]
    found = (
        SOLVERS[name].build(replace(problem, truth=Covariance(terms)), Resources(), None).moments
    )
    assert np.abs(found.errors / expected.errors - 1).max() < tolerance(name, 1e-10, 0.1)
    shifts = expected.solve(found.q_mean - expected.q_mean) / expected.errors
    assert np.abs(shifts).max() < tolerance(name, 1e-10, 1)


@dataclass(frozen=True)
class PlateCarree:
    """A pixelization that the package does not have: even steps in both angles, so of unequal areas."""

    rows: int

    @property
    def npix(self):
        return 2 * self.rows**2

    @property
    def resolution(self):
        return round(self.rows / 3)

    def angles(self, pixels):
        row, column = np.divmod(pixels, 2 * self.rows)
        return (row + 0.5) * np.pi / self.rows, column * np.pi / self.rows

    def directions(self, pixels):
        theta, phi = self.angles(pixels)
        return np.column_stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        )

    def areas(self, pixels):
        return np.sin(self.angles(pixels)[0]) * (np.pi / self.rows) ** 2

    def rings(self, pixels):
        theta, ring = np.unique(self.angles(pixels)[0], return_inverse=True)
        counts = np.full(theta.size, 2 * self.rows)
        return RingLayout(theta, counts, 0 * theta, ring, pixels % (2 * self.rows))

    def transform(self, pixels, spin):
        return pixel_grid(self.rings(pixels), spin)


class LonePoints(PlateCarree):
    """The same pixels, moved so that no two share a latitude."""

    def angles(self, pixels):
        theta, phi = super().angles(pixels)
        return theta + 0.1 * np.sin(pixels * 12.345), phi

    def rings(self, pixels):
        theta, phi = self.angles(pixels)
        return RingLayout(theta, np.ones(theta.size, int), phi, np.arange(theta.size), 0 * pixels)


@pytest.mark.parametrize("pixelization", [PlateCarree(9), LonePoints(9)], ids=["CAR", "points"])
def test_it_takes_other_pixels(name, pixelization):
    """The reference is the textbook estimator, with its harmonics from SciPy."""
    rng, lmax, bins = np.random.default_rng(0), 8, tq.Bins([2, 5, 8])
    mask, cl = rng.random(pixelization.npix) < 0.8, red(lmax)
    field = field_on(Footprint("a", mask, 0, pixelization=pixelization), noise=tq.WhiteNoise(0.003))
    maps, pixels = {"a": rng.normal(size=(1, mask.size)) * 0.45}, np.flatnonzero(mask)
    model = textbook.PointsModel(field, lmax, *pixelization.angles(pixels))
    noise, fiducial = np.diag(0.003 / pixelization.areas(pixels)), {("a", "a"): cl}
    covariance = model.signal(fiducial) + noise
    maps["a"][:, mask] = np.linalg.cholesky(covariance) @ rng.normal(size=pixels.size)
    reference = textbook.Estimator(
        model, fiducial, noise, bins, [("a", "a")], model.weights(covariance, 2)
    )

    result = tq.Estimator([field], fiducial, bins, solver=name).estimate(maps)
    sigma = np.sqrt(reference.covariance().diagonal())
    assert np.abs(result.error("a", "a") / sigma - 1).max() < tolerance(name, 1e-9, 0.1)
    assert np.abs((table(result) - reference.estimate(maps)) / sigma).max() < tolerance(
        name, 1e-9, 1
    )
