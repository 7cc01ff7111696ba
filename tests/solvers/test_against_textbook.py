"""Seeded property tests: both exact solvers, and both kernels of the dense one, equal the textbook estimator."""

import numpy as np
import pytest
from averaged_cases import AveragedCase
from helpers import matrix_distance, predicted, table
from random_cases import Case
from scipy import linalg
from threadpoolctl import threadpool_limits

import tomoqml as tq
from tomoqml._geometry import ring_covariance
from tomoqml._solvers import direct_costs
from tomoqml._solvers.dense.kernel import plain
from tomoqml._solvers.dense.kernel.compiled import first_side, second_side, shapes
from tomoqml._solvers.dense.sandwich import inner_factor

# The spectra of the random cases end early on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the signal of field .* stops at")
TOLERANCE = 1e-8


@pytest.fixture(autouse=True, params=["direct", "plain kernel", "compiled kernel"])
def cut_up(request, force_layout, monkeypatch):
    """Most cases get small batches, tiles, slabs and kernels, and half get runs of multipoles.

    Half of the cases with small tiles share them between two threads.
    """
    seed, is_compiled = request.node.callspec.params["seed"], request.param == "compiled kernel"
    monkeypatch.setattr(Case, "solver", "direct" if request.param == "direct" else "dense")
    force_layout(is_compiled)
    if seed % 2:
        monkeypatch.setattr(shapes, "_LINES", 20 * (1 + seed % 7))
    if seed % 4 == 1:
        monkeypatch.setattr(second_side, "_WIDE", 2)
    if seed % 3:
        monkeypatch.setattr(shapes, "_ORDERS", 8)
        monkeypatch.setattr(first_side, "_SET_BYTES", 1)
        monkeypatch.setattr(plain, "_ROWS", 24)
        monkeypatch.setattr(direct_costs, "_BATCH_BYTES", 2e6 * (seed % 7))
        monkeypatch.setattr(ring_covariance, "_COLUMNS", 24 + seed % 5)
        monkeypatch.setattr(ring_covariance, "_PRODUCT_NUMBERS", 2000)
        force_layout(
            is_compiled,
            tile=40 + 13 * (seed % 7),
            modes=6 + 33 * (seed % 5),
            sandwich_modes=8 + 27 * (seed % 4),
        )
    with threadpool_limits(2 if seed % 3 == 2 else None, user_api="blas"):
        yield


def assert_equal(case, qml, reference):
    result, covariance = qml.estimate(case.maps), reference.covariance()
    sigma = np.sqrt(covariance.diagonal()).reshape(reference.shape)
    assert np.abs((table(result) - reference.estimate(case.maps)) / sigma).max() < TOLERANCE
    assert matrix_distance(result.covariance(), covariance) < TOLERANCE

    theory = case.spectra()
    assert np.abs((predicted(result, theory) - reference.predict(theory)) / sigma).max() < TOLERANCE
    source = case.every[case.rng.integers(len(case.every))]
    windows = np.array([result.window(pair, source) for pair in result.pairs])
    assert np.abs((windows - reference.window(source)) / sigma[..., None]).max() < TOLERANCE
    return result


def assert_same_fit(case, result, reference):
    d = case.model.vectors(case.maps)
    np.testing.assert_allclose(result.chi2, np.sum(d @ reference.m * d, axis=1), rtol=1e-9)
    assert result.dof == pytest.approx(np.sum(reference.m * reference.truth), rel=1e-9)


def by_field(case, matrix, groups):
    """`matrix` without its blocks between groups of fields."""
    group = np.repeat(groups, [own.stop - own.start for own in case.model.slices])
    return matrix * (group[:, None] == group)


@pytest.mark.parametrize("seed", range(40))
def test_optimal_weights(seed):
    case = Case(seed, spins=(0,) if seed < 14 else (0, 2))
    reference = case.reference()
    assert_same_fit(case, assert_equal(case, case.estimator(), reference), reference)


@pytest.mark.parametrize("seed", range(900, 912))
def test_averaged_fields(seed):
    case = AveragedCase(seed)
    reference, qml = case.reference(), case.estimator()
    assert_same_fit(case, assert_equal(case, qml, reference), reference)
    if seed % 3 == 1:
        truth = case.spectra()
        expected = reference.covariance(case.model.signal(truth) + case.noise)
        assert matrix_distance(qml.covariance(truth), expected) < TOLERANCE


@pytest.mark.parametrize("seed", range(100, 106))
def test_uniform_weights(seed):
    case = Case(seed)
    assert_equal(case, case.estimator(weights="uniform"), case.reference(np.eye(case.model.size)))


@pytest.mark.parametrize("seed", range(200, 208))
def test_weights_from_other_spectra_and_noise(seed):
    case = Case(seed)
    spectra = case.spectra(groups=case.rng.integers(2, size=len(case.fields)))
    weights, noise = spectra, case.noise
    if seed % 2:
        changes = {f.name: tq.PixelNoise(0.7) for f in case.fields}
        changes |= {(f.name, other): None for f in case.fields for other in f.cross_noise}
        weights, noise = tq.Weights(spectra, changes), 0.7 * np.eye(case.model.size)
    reference = case.reference(case.model.signal(spectra) + noise)
    assert_same_fit(case, assert_equal(case, case.estimator(weights=weights), reference), reference)


@pytest.mark.parametrize("seed", range(210, 216))
def test_weights_that_differ_only_at_low_multipoles(seed):
    case = Case(seed, dense=False)
    spectra = {pair: cl.copy() for pair, cl in case.fiducial.items()}
    for pair, cl in spectra.items():
        cl[:4] *= 1.5 if pair[0] == pair[1] else 0.5
    qml, reference = (
        case.estimator(weights=spectra),
        case.reference(case.model.signal(spectra) + case.noise),
    )
    assert inner_factor(qml._solution.problem).is_difference
    assert_same_fit(case, assert_equal(case, qml, reference), reference)


@pytest.mark.parametrize("seed", range(300, 305))
def test_cross_only(seed):
    case = (Case if seed < 304 else AveragedCase)(seed, alike=True)
    groups = [0] * (len(case.fields) - 1) + [1]
    qml = case.estimator(cross_only=[[field.name for field in case.fields[:-1]]])
    assert_equal(case, qml, case.reference(by_field(case, case.covariance(), groups)))


@pytest.mark.parametrize("seed", range(398, 410))
def test_decoupled_weights(seed):
    case = (AveragedCase if seed < 400 else Case)(seed, alike=seed < 406)
    qml = case.estimator(weights="decoupled")
    # The rotation is the estimator's choice: any invertible one must give an exact result.
    mixing, sizes = (
        qml._solution.problem.mixing,
        [own.stop - own.start for own in case.model.slices],
    )
    if seed < 406:
        assert np.count_nonzero(mixing) == mixing.size
    rotation = np.block(
        [[mixing[a, b] * np.eye(n, k) for b, k in enumerate(sizes)] for a, n in enumerate(sizes)]
    )
    alone = by_field(case, rotation @ case.covariance() @ rotation.T, range(len(sizes)))
    reference = case.reference(m=rotation.T @ case.model.weights(alone, case.below) @ rotation)
    assert_same_fit(case, assert_equal(case, qml, reference), reference)


@pytest.mark.parametrize("seed", range(500, 510))
def test_covariance_under_another_truth(seed):
    case = Case(seed)
    truth = case.spectra()
    expected = case.reference().covariance(case.model.signal(truth) + case.noise)
    assert matrix_distance(case.estimator().covariance(truth), expected) < TOLERANCE


@pytest.mark.parametrize("seed", range(600, 606))
def test_own_basis(seed):
    case = Case(seed)
    ranks = case.rng.integers(3, 9, len(case.bins))
    basis, rows = {}, {}
    for name, (i, _) in case.model.where.items():
        field = case.fields[i]
        shape = (2, field.mask.size) if field.spin else (field.mask.size,)
        basis[name] = [case.rng.normal(size=(rank, *shape)) for rank in ranks]
        rows[name] = [np.zeros((rank, case.model.size)) for rank in ranks]
        for row, factor in zip(rows[name], basis[name], strict=True):
            row[:, case.model.slices[i]] = factor.reshape(len(factor), -1)[:, case.model.kept[i]]
    derivatives = [
        v.T @ w if a == b else v.T @ w + w.T @ v
        for a, b in case.pairs
        for v, w in zip(rows[a], rows[b], strict=True)
    ]
    weights, inverted = ("uniform", np.eye(case.model.size)) if seed % 2 else ("optimal", None)
    qml = case.estimator(basis=basis, weights=weights)
    assert_equal(case, qml, case.reference(inverted, derivatives=derivatives))


@pytest.mark.parametrize("seed", range(700, 703))
def test_whole_band_basis_is_the_harmonic_one(seed):
    case = Case(seed)
    qml = case.estimator(basis=tq.band_basis(case.fields, case.bins, tolerance=0))
    assert_equal(case, qml, case.reference())


@pytest.mark.parametrize("seed", range(800, 803))
def test_projector_pseudo_inverse_is_exact_deprojection(seed):
    """Tegmark's M = pi (pi C pi + eta Z Z^T)^-1 pi, for any eta."""
    case = Case(seed)
    case.below = case.bins.lmin
    z = case.model.removed(case.below)
    assert z.size
    pi = np.eye(len(z)) - z @ z.T
    m = pi @ linalg.inv(pi @ case.covariance() @ pi + 10.0 ** (seed - 801) * z @ z.T) @ pi
    assert_equal(case, case.estimator(), case.reference(m=m))
