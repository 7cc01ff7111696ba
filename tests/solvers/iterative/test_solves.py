"""M by conjugate gradients, and the random vectors that go through it."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from averaged_cases import AveragedCase
from helpers import cap, matrix_distance, problem_of, red
from random_cases import Case
from scipy import linalg

import tomoqml as tq
from benchmarks.cases import ragged
from tomoqml._geometry.frames import PixelCentres, south_and_east
from tomoqml._model.bins import band_matrix
from tomoqml._qml.gridded import Draws
from tomoqml._solvers.iterative import b_patterns, conjugate_gradients, preconditioner
from tomoqml._solvers.iterative.b_patterns import OuterProducts
from tomoqml._solvers.iterative.conjugate_gradients import IterativeWeights
from tomoqml._solvers.iterative.probes import BandProbes, probes_for_exact

BINS = tq.Bins.linear(2, 9, 4)


def both_problems(case):
    return (
        problem_of(case.fields, case.fiducial, case.bins, deproject_below=case.below, solver=solver)
        for solver in ("dense", "iterative")
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_solve_is_as_close_to_the_deprojected_inverse_as_asked(seed):
    """The error that is left is an estimate, so it may be three times too low."""
    dense, problem = both_problems(
        (AveragedCase if seed > 3 else Case)(seed, alike=seed % 2, dense=False)
    )
    c, z = (
        dense.truth.times(dense.sky, np.eye(dense.sky.size)),
        linalg.block_diag(*dense.deprojection.removed),
    )
    outside = linalg.null_space(z.T) if z.size else np.eye(len(c))
    b, weights = np.random.default_rng(seed).normal(size=len(c)), IterativeWeights.of(problem)
    exact = outside @ np.linalg.solve(outside.T @ c @ outside, outside.T @ b)
    for tolerance in (1e-2, 1e-5):
        error = weights.solve(b, tolerance)[0] - exact
        assert np.sqrt(error @ c @ error / (b @ exact)) < 3 * tolerance


@pytest.mark.parametrize("unit", [1.0, 1e-60, 1e60])
def test_the_compiled_products_are_those_of_plain_matrices_in_any_units(unit):
    """Single precision rounds an entry by 6e-8. The product is symmetric to double precision all the same."""
    rng, npix, count = np.random.default_rng(0), 30, 7
    pixels = np.array([rng.permutation(npix)[:count] for _ in range(npix)])
    rows, plain = unit * rng.normal(size=(npix, 2, 2 * count)), np.zeros((npix, 2, 2 * npix))
    np.put_along_axis(plain, np.hstack([pixels, pixels + npix])[:, None], rows, axis=2)
    paired = OuterProducts.of_factor(pixels, rows)
    single = replace(paired, entries=paired.entries[:1], strengths=paired.strengths[:, :1].copy())
    for products, v in (paired, np.vstack(plain)), (single, plain[:, 0]):
        out = np.zeros((2 * npix, npix), complex)
        for x, image in zip(np.vstack([np.eye(npix), 1j * np.eye(npix)]), out, strict=True):
            products.add_product(x, image)
        matrix = np.hstack([out.real, out.imag]) / unit**2
        np.testing.assert_allclose(matrix, v.T @ v / unit**2, rtol=0, atol=2e-7 * matrix.max())
        np.testing.assert_allclose(matrix, matrix.T, rtol=0, atol=1e-14 * matrix.max())


def steps_for(fields, fiducial):
    problem = problem_of(fields, fiducial, BINS, solver="iterative")
    ((_, maps),) = Draws.of(problem.truth, problem.sky).draw(np.random.default_rng(0))
    return IterativeWeights.of(problem).solve(maps, 1e-3)[1]


def test_the_b_patterns_shorten_the_solves_of_shear(monkeypatch):
    job = (
        [tq.Field("s", ragged(32), spin=2, noise=tq.WhiteNoise(1e-3))],
        {("s.E", "s.E"): red(95, 1)},
    )
    with_patterns = steps_for(*job)
    monkeypatch.setattr(preconditioner, "scales_for", lambda *_: [])
    assert with_patterns < 0.75 * steps_for(*job)


def test_the_b_patterns_do_not_see_large_e_modes_through_holes(monkeypatch):
    """What is left comes from the sphere's curvature over a pattern, a few percent in amplitude at most."""
    mask = ragged(32)
    points = np.transpose(hp.pix2vec(32, np.flatnonzero(mask)))
    centres = PixelCentres(points, south_and_east(points), np.zeros(len(points)))
    noise = np.random.default_rng(0).standard_normal((16, 2 * len(points))).view(complex)
    e_modes = np.zeros((2, hp.Alm.getsize(3)), complex)
    e_modes[0, hp.Alm.getidx(3, np.array([2, 3, 3]), np.array([1, 0, 3]))] = 1, 1, 1j
    x = [1, 1j] @ np.array(hp.alm2map_spin(e_modes, 32, 2, 3))[:, mask]

    def weight():
        octaves = b_patterns.octaves_of(centres, np.ones(len(points)), [8], noise)
        return np.vdot(x, b_patterns.weigh_b_modes(octaves, x)).real

    blind = weight()
    monkeypatch.setattr(b_patterns, "_blind_to_e", lambda stokes, *_: stokes)
    assert 0 < blind < 1e-2 * weight()


@pytest.mark.parametrize("count", [1, 3, 40])
def test_shear_on_a_few_scattered_pixels_mostly_without_noise_is_solved(count):
    mask = np.isin(np.arange(768), np.random.default_rng(0).permutation(768)[:count])
    noise = tq.PixelNoise(np.where(np.cumsum(mask) % 3 == 2, 0.1, 0.0))
    fields, fiducial = [tq.Field("s", mask, spin=2, noise=noise)], {("s.E", "s.E"): red(23, 1)}
    problem = problem_of(fields, fiducial, BINS, solver="iterative")
    weights, b = IterativeWeights.of(problem), np.ones(2 * count)
    image = weights.systems[0].covariance.times(weights.solve(b, 1e-8)[0])
    np.testing.assert_allclose(image, b, rtol=1e-5)


def test_fields_that_are_nearly_the_same_take_no_more_steps_than_one():
    fields = [tq.Field(name, cap(8, 0.5), noise=tq.WhiteNoise(1e-4)) for name in "ab"]
    one, cl = steps_for(fields[:1], {("a", "a"): red(23)}), red(23)
    assert steps_for(fields, {("a", "a"): cl, ("a", "b"): 0.9999 * cl, ("b", "b"): cl}) < 1.5 * one


def test_a_solve_that_does_not_converge_names_its_likely_cause(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 40)
    fields = [tq.Field("g", cap(8, 0.5), noise=tq.WhiteNoise(1e-9))]
    with pytest.raises(
        tq.InputError, match=r"'g' has not converged in 40 steps.*too little noise.*add_noise"
    ):
        tq.Estimator(fields, {("g", "g"): red(12)}, BINS, solver="iterative")


def test_draws_have_the_covariance_of_averaged_fields_with_tails():
    mask = cap(16, 0.6) & (np.arange(3072) % 7 > 0)
    fields = [
        tq.Field(n, mask, spin=s, noise=tq.WhiteNoise(1e-4), nside=2)
        for n, s in (("a", 0), ("s", 2))
    ]
    cl = red(47, 0) * (1 + np.cos(np.arange(48)))
    problem = problem_of(
        fields, {("a", "a"): cl, ("a", "s.E"): cl / 2, ("s.E", "s.E"): cl}, BINS, solver="iterative"
    )
    draws, rng, count = Draws.of(problem.truth, problem.sky), np.random.default_rng(0), 400
    by_sign = [dict(draws.draw(rng)) for _ in range(count)]
    s, t = (np.array([each[sign] for each in by_sign]) for sign in (1, -1))
    expected = problem.truth.times(problem.sky, np.eye(problem.sky.size))
    # Of 5,000 entries, none lies 5 sigma off. Without t, the diagonal as a whole would be too high.
    assert matrix_distance((s.T @ s - t.T @ t) / count, expected) < 5 * np.sqrt(2 / count)
    ratios = np.array([np.mean(x**2 / expected.diagonal(), axis=1) for x in (s, t)])
    assert abs(np.mean(ratios[0] - ratios[1]) - 1) < 4 * np.std(ratios[0] - ratios[1]) / np.sqrt(
        count
    )


def test_all_probes_of_a_band_add_up_to_its_derivative():
    fields = [tq.Field("g", cap(4, 0.7), noise=tq.WhiteNoise(1e-3), beam=red(11, 0.3))]
    problem = problem_of(
        fields, {("g", "g"): red(11)}, tq.Bins([2, 5], shape="Dl"), solver="iterative"
    )
    (band,), sky = BandProbes.of_each_band(problem), problem.sky.gridded([0])
    numbers = range(probes_for_exact(2, 5))
    z = (
        np.vstack([band.vectors(sky, np.random.default_rng(1), n) for n in numbers])
        / band.whitening
    )
    y = problem.sky.analyse(np.eye(sky.size), 4)[0]
    expected = np.einsum("lmi,l,lmj->ij", y, band_matrix(problem.bands, 5)[0], y)
    np.testing.assert_allclose(z.T @ z / len(z), expected, atol=1e-12)
