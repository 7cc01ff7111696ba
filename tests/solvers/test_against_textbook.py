"""Seeded property tests: both exact solvers, and both kernels of the dense one, equal the textbook estimator."""

from unittest import mock

import numpy as np
import pytest
from averaged_cases import AveragedCase
from helpers import matrix_distance, predicted, problem_of, table
from random_cases import Case
from scipy import linalg
from threadpoolctl import threadpool_limits

import tomoqml as tq
from tomoqml._geometry import ring_covariance
from tomoqml._solvers import direct_costs
from tomoqml._solvers.dense import passes
from tomoqml._solvers.dense.kernel import plain
from tomoqml._solvers.dense.kernel.compiled import first_side, second_side, shapes
from tomoqml._solvers.dense.sandwich import inner_factor

# The spectra of the random cases end early on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the signal of field .* stops at")
TOLERANCE = 1e-8


@pytest.fixture(autouse=True)
def cut_up(request, force_layout, monkeypatch):
    """Most cases get small batches, tiles, slabs and kernels, and half get runs of multipoles.

    Half of the cases with small tiles share them between two threads.
    """
    seed = request.node.callspec.params["seed"]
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
            tile=40 + 13 * (seed % 7),
            modes=6 + 33 * (seed % 5),
            sandwich_modes=8 + 27 * (seed % 4),
        )
    with threadpool_limits(2 if seed % 3 == 2 else None, user_api="blas"):
        yield


def estimators(case, **keywords):
    """Yield the direct solver's estimator, and then the dense one's with each kernel."""
    yield case.estimator(solver="direct", **keywords)
    for least_compiled in (np.inf, 0):
        with mock.patch.object(passes, "_COMPILED_FROM", least_compiled):
            yield case.estimator(solver="dense", **keywords)


def assert_equal(case, reference, truth=None, same_fit=False, **keywords):
    """Hold each of the `estimators` to a reference, with its covariance under any other `truth`."""
    estimates, covariance, theory = (
        reference.estimate(case.maps),
        reference.covariance(),
        case.spectra(),
    )
    sigma, mean = np.sqrt(covariance.diagonal()).reshape(reference.shape), reference.predict(theory)
    source = case.every[case.rng.integers(len(case.every))]
    windows, d = reference.window(source), case.model.vectors(case.maps)
    other = truth and reference.covariance(case.model.signal(truth) + case.noise)
    for qml in estimators(case, **keywords):
        result = qml.estimate(case.maps)
        assert np.abs((table(result) - estimates) / sigma).max() < TOLERANCE
        assert matrix_distance(result.covariance(), covariance) < TOLERANCE
        assert np.abs((predicted(result, theory) - mean) / sigma).max() < TOLERANCE
        found = np.array([result.window(pair, source) for pair in result.pairs])
        assert np.abs((found - windows) / sigma[..., None]).max() < TOLERANCE
        if same_fit:
            np.testing.assert_allclose(result.chi2, np.sum(d @ reference.m * d, axis=1), rtol=1e-9)
            assert result.dof == pytest.approx(np.sum(reference.m * reference.truth), rel=1e-9)
        if truth:
            assert matrix_distance(qml.covariance(truth), other) < TOLERANCE


def by_field(case, matrix, groups):
    """`matrix` without its blocks between groups of fields."""
    group = np.repeat(groups, [own.stop - own.start for own in case.model.slices])
    return matrix * (group[:, None] == group)


@pytest.mark.long("3?")
@pytest.mark.parametrize("seed", range(40))
def test_optimal_weights(seed):
    case = Case(seed, spins=(0,) if seed < 14 else (0, 2))
    assert_equal(case, case.reference(), same_fit=True)


@pytest.mark.long("90[1345]", "910")
@pytest.mark.parametrize("seed", range(900, 912))
def test_averaged_fields(seed):
    case = AveragedCase(seed)
    assert_equal(case, case.reference(), case.spectra() if seed % 3 == 1 else None, same_fit=True)


@pytest.mark.parametrize("seed", range(100, 106))
def test_uniform_weights(seed):
    case = Case(seed)
    assert_equal(case, case.reference(np.eye(case.model.size)), weights="uniform")


@pytest.mark.long("204")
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
    assert_equal(case, reference, same_fit=True, weights=weights)


@pytest.mark.parametrize("seed", range(210, 216))
def test_weights_that_differ_only_at_low_multipoles(seed):
    case = Case(seed, dense=False)
    spectra = {pair: cl.copy() for pair, cl in case.fiducial.items()}
    for pair, cl in spectra.items():
        cl[:4] *= 1.5 if pair[0] == pair[1] else 0.5
    keywords = {"weights": spectra, "deproject_below": case.below}
    assert inner_factor(problem_of(case.fields, case.fiducial, case.bins, **keywords)).is_difference
    assert_equal(
        case, case.reference(case.model.signal(spectra) + case.noise), same_fit=True, **keywords
    )


@pytest.mark.long("30[24]")
@pytest.mark.parametrize("seed", range(300, 305))
def test_cross_only(seed):
    case = (Case if seed < 304 else AveragedCase)(seed, alike=True)
    groups = [0] * (len(case.fields) - 1) + [1]
    reference = case.reference(by_field(case, case.covariance(), groups))
    assert_equal(case, reference, cross_only=[[field.name for field in case.fields[:-1]]])


@pytest.mark.long("398")
@pytest.mark.parametrize("seed", range(398, 410))
def test_decoupled_weights(seed):
    case = (AveragedCase if seed < 400 else Case)(seed, alike=seed < 406)
    keywords = {"weights": "decoupled", "deproject_below": case.below}
    # The rotation is the estimator's choice: any invertible one must give an exact result.
    mixing, sizes = (
        problem_of(case.fields, case.fiducial, case.bins, **keywords).mixing,
        [own.stop - own.start for own in case.model.slices],
    )
    if seed < 406:
        assert np.count_nonzero(mixing) == mixing.size
    rotation = np.block(
        [[mixing[a, b] * np.eye(n, k) for b, k in enumerate(sizes)] for a, n in enumerate(sizes)]
    )
    alone = by_field(case, rotation @ case.covariance() @ rotation.T, range(len(sizes)))
    reference = case.reference(m=rotation.T @ case.model.weights(alone, case.below) @ rotation)
    assert_equal(case, reference, same_fit=True, **keywords)


@pytest.mark.parametrize("seed", range(500, 510))
def test_covariance_under_another_truth(seed):
    case = Case(seed)
    truth = case.spectra()
    expected = case.reference().covariance(case.model.signal(truth) + case.noise)
    for qml in estimators(case):
        assert matrix_distance(qml.covariance(truth), expected) < TOLERANCE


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
    assert_equal(
        case, case.reference(inverted, derivatives=derivatives), basis=basis, weights=weights
    )


@pytest.mark.parametrize("seed", range(700, 703))
def test_whole_band_basis_is_the_harmonic_one(seed):
    case = Case(seed)
    assert_equal(case, case.reference(), basis=tq.band_basis(case.fields, case.bins, tolerance=0))


@pytest.mark.parametrize("seed", range(800, 803))
def test_projector_pseudo_inverse_is_exact_deprojection(seed):
    """Tegmark's M = pi (pi C pi + eta Z Z^T)^-1 pi, for any eta."""
    case = Case(seed)
    case.below = case.bins.lmin
    z = case.model.removed(case.below)
    assert z.size
    pi = np.eye(len(z)) - z @ z.T
    m = pi @ linalg.inv(pi @ case.covariance() @ pi + 10.0 ** (seed - 801) * z @ z.T) @ pi
    assert_equal(case, case.reference(m=m))
