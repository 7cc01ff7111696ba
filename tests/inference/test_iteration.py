from functools import partial
from itertools import combinations_with_replacement, islice, product

import healpy as hp
import numpy as np
import pytest
from helpers import cap, errors, mixed_spins, predicted, red, table, two_fields

import tomoqml as tq
from tomoqml._estimator.options import Options
from tomoqml._estimator.survey import Survey
from tomoqml._geometry.averaging.means import Means
from tomoqml._geometry.averaging.subpixel_power import subpixel_power_of
from tomoqml._inference.iteration.last_estimate import with_own_autos, with_power_law_weights
from tomoqml._inference.iteration.smooth_search import Point, Powers, RoughWindows, Search
from tomoqml._inference.iteration.smoothing import subpixel_bands
from validation import no_theory


def model(amplitude):
    return {pair: amplitude * cl for pair, cl in two_fields(8)[1].items()}


def test_iteration_through_a_model_forgets_its_start():
    fields, truth = two_fields(8, 0.4)
    maps, bins = tq.simulate(fields, truth, None, 1), tq.Bins.linear(2, 23, 4)
    low, high = (
        tq.iterate(fields, maps, bins, model=model, start={"amplitude": a}, tolerance=0.01)
        for a in (0.1, 20)
    )
    assert low.converged
    assert high.converged
    assert high.history[0].reduced_chi2 < 0.5 < high.history[-1].reduced_chi2
    sigma = low.parameters.errors["amplitude"]
    assert low.parameters.values["amplitude"] == pytest.approx(
        high.parameters.values["amplitude"], abs=0.02 * sigma
    )
    assert low.parameters.values["amplitude"] == pytest.approx(1, abs=3 * sigma)


@pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")
def test_the_error_of_the_first_round_suits_the_sky_and_not_the_start():
    """A Gaussian likelihood's would be a third as large."""
    fields, truth = two_fields(8, 0.4)
    maps, bins = tq.simulate(fields, truth, None, 1), tq.Bins.linear(2, 23, 4)
    found = tq.iterate(fields, maps, bins, model=model, start={"amplitude": 0.3}, max_rounds=1)
    expected = tq.forecast(fields, model, found.parameters.values, bins)
    assert found.parameters.errors == pytest.approx(expected.errors, rel=0.1)


def test_failing_to_converge_is_reported():
    fields, truth = two_fields(8, 0.4)
    maps = tq.simulate(fields, truth, None, 1)
    with pytest.warns(tq.AnalysisWarning, match="still moves"):
        found = tq.iterate(fields, maps, tq.Bins.linear(2, 23, 4), max_rounds=1)
    assert (found.converged, len(found.history)) == (False, 1)
    assert "not converged" in repr(found)


def surveys():
    fields, truth = two_fields(8, 0.6)
    yield fields, truth
    yield fields, {pair: red(23) * (1, 0.98, 1)[i] for i, pair in enumerate(truth)}
    yield fields, {("a", "a"): red(23, 2.5)}
    yield (
        [tq.Field("a", cap(8, 0.6), noise=tq.WhiteNoise(1e-4), beam=tq.pixel_window(8, 64))],
        {("a", "a"): red(64, 1)},
    )
    yield mixed_spins(8)


@pytest.mark.long("fields4*")
@pytest.mark.parametrize(("fields", "truth"), list(surveys()))
def test_with_no_model_the_result_is_that_of_the_true_fiducial(fields, truth):
    maps, bins = tq.simulate(fields, truth, None, 2), tq.Bins.linear(4, 15, 4)
    found, known = tq.iterate(fields, maps, bins), tq.Estimator(fields, truth, bins).estimate(maps)
    assert found.converged
    assert np.abs((table(found.result) - table(known)) / errors(known)).max() < 0.7
    assert (
        np.abs((table(found.result) - predicted(found.result, truth)) / errors(found.result)).max()
        < 4.5
    )
    assert np.median(errors(found.result) / errors(known)) == pytest.approx(1, abs=0.2)
    names, fiducial = found.result.components, found.result.fiducial
    cl = np.array([[fiducial[a, b][4:] for a in names] for b in names]).T
    assert np.linalg.eigvalsh(cl).min() > 0


def test_free_noise_follows_the_maps_and_missing_noise_is_fitted():
    beam, truth = np.exp(-0.01 * np.arange(24.0) ** 2), {("a", "a"): red(23)}
    real = tq.Field("a", cap(8, 0.8), noise=tq.WhiteNoise(3e-4), beam=beam)
    maps, bins = tq.simulate([real], truth, None, 1), tq.Bins.linear(2, 13, 4)
    known = tq.Estimator([real], truth, bins).estimate(maps)
    for noise, unit in (tq.WhiteNoise(1e-4), 1e-4), (None, 1):
        found = tq.iterate([real.replace(noise=noise)], maps, bins, free_noise=bool(noise))
        level, error = found.result.noise_level("a")
        assert level * unit == pytest.approx(3e-4, abs=3 * error * unit)
        assert error < 0.15 * level
        assert np.abs((table(found.result) - table(known)) / errors(known)).max() < 1
        again = tq.Estimator(found.fields, found.result.fiducial, bins).estimate(maps)
        assert again.chi2 == pytest.approx(again.dof, rel=0.05)


def test_the_answer_depends_neither_on_the_stop_nor_on_units():
    fields, truth = two_fields()
    maps, bins = tq.simulate(fields, truth, None, 3), tq.Bins.linear(2, 9, 4)
    usual, long = (tq.iterate(fields, maps, bins, tolerance=each).result for each in (0.2, 0.01))
    assert np.abs((table(usual) - table(long)) / errors(long)).max() < 0.05
    np.testing.assert_allclose(errors(usual), errors(long), rtol=0.05)
    scaled = [fields[0], fields[1].replace(noise=tq.WhiteNoise(5e9))]
    other = tq.iterate(scaled, maps | {"b": 1e6 * maps["b"]}, bins).result
    assert np.abs((table(other) / [[1], [1e6], [1e12]] - table(usual)) / errors(usual)).max() < 0.01


def test_the_last_weights_do_not_follow_the_fiducial_within_a_band():
    bins, rng = tq.Bins.from_edges([2, 6, 12]), np.random.default_rng(0)
    smooth = {("a", "a"): 1 / (np.arange(16) + 0.5) ** 2}
    ragged = {("a", "a"): smooth["a", "a"] * rng.uniform(0.7, 1.3, 16)}
    np.testing.assert_allclose(
        with_power_law_weights(Options(), smooth, bins).weights["a", "a"], smooth["a", "a"]
    )
    power_law = with_power_law_weights(Options(), ragged, bins).weights["a", "a"]
    slopes = np.diff(np.log(power_law[6:12])) / np.diff(np.log(np.arange(6, 12) + 0.5))
    assert slopes == pytest.approx(slopes[0])
    np.testing.assert_array_equal(power_law[12:], ragged["a", "a"][12:])


def test_the_gradient_of_the_smooth_fit_is_that_of_its_cost():
    rng, nodes, grid = np.random.default_rng(0), np.array([2, 4, 7, 11]), np.r_[0:13, 20, 40, 80]
    shapes = (4, 16, 2), (1, 4, 2), (2, 16, 2), (2, 1)
    windows = RoughWindows(grid, *(rng.uniform(0.1, 0.4, shape) for shape in shapes))
    search = Search(
        nodes,
        windows,
        Powers(4.0 * nodes, np.array([30, 50])),
        np.zeros((4, 2, 2)),
        np.ones(2, bool),
    )
    found = Powers(np.tile([[2, 0.5], [0.5, 1]], (4, 1, 1)), np.array([3.0, 5.0]))
    fixed = Powers(0.1 * found.bands, 0.1 * found.scalars)
    logs = rng.normal(size=(2, 4, 2, 2)) / 4
    point, step = (
        Point(x + x.swapaxes(1, 2), rng.normal(size=2) / 4, rng.normal(size=1)) for x in logs
    )
    low, high = (
        search.cost(Point(*(p + h * s for p, s in zip(point, step, strict=True))), found, fixed)[0]
        for h in (-1e-6, 1e-6)
    )
    gradient = search.cost(point, found, fixed)[1]
    assert sum(map(np.vdot, gradient, step)) == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_the_subpixel_power_of_healpy_maps_is_what_its_window_says():
    sky = no_theory.SKIES["Galaxies"]
    fields, skies = no_theory.survey(sky), []
    survey = Survey(fields, {}, None, "the start", 1)
    for maps in islice(no_theory.fine_maps(sky, fields, np.random.default_rng(1)), 20):
        (band,) = subpixel_bands(survey, maps)
        skies.append(band.subpixel_power.power)
    # The iteration allows for an error of 10% in this power.
    assert np.mean(skies) == pytest.approx(
        band.window @ sky.spectra["g", "g"] + band.noise, rel=0.1
    )


def test_a_strong_quadrupole_converges_and_a_band_that_hides_it_is_reported():
    x, y, z = hp.pix2vec(4, np.arange(192))
    mean = 16000 * (1 + 0.015 * x + 0.12 * (1 / 3 - (0.87 * y + 0.5 * z) ** 2))
    field, delta = tq.overdensity("g", np.random.default_rng(2).poisson(mean), np.abs(z) > 0.3, 4)
    with pytest.warns(tq.AnalysisWarning, match="changes so much within the band from ell 1"):
        assert tq.iterate([field], {"g": delta}, tq.Bins.from_edges([1, 6, 9])).converged
    result = tq.iterate([field], {"g": delta}, tq.Bins.from_edges([1, 2, 3, 6, 9])).result
    assert result["g", "g"][1] == pytest.approx(0.12**2 * 16 * np.pi / 225, rel=0.2)
    assert result.error("g", "g")[1] > 0.4 * result["g", "g"][1]


@pytest.mark.parametrize("spin", [0, 2])
def test_the_window_of_the_subpixel_power_holds_at_the_largest_scales(spin):
    # The sum over all modes of one multipole is the expectation, with no sampling error.
    ell, fine = 3, 32
    quarters = Means.within(np.random.default_rng(0).random(12 * fine**2) > 0.06, 16)
    total = 0
    for m, unit in [(0, 1), *product(range(1, ell + 1), np.sqrt([0.5 + 0j, -0.5]))]:
        alm = np.zeros(hp.Alm.getsize(ell), complex)
        alm[hp.Alm.getidx(ell, ell, m)] = unit
        maps = hp.alm2map_spin([alm, 0 * alm], fine, 2, ell) if spin else [hp.alm2map(alm, fine)]
        values = quarters.mean(partial(np.take, np.array(maps), axis=-1), spin)
        contrast = subpixel_power_of(quarters, values, np.zeros(quarters.pixels.size), spin)
        total += contrast.power
    # The iteration allows for an error of 10% in this power.
    assert total == pytest.approx(contrast.window(ell)[ell], rel=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*changes so much within the band")
def test_power_that_turns_up_above_the_bands_is_found_in_the_fine_map():
    ell = np.arange(96.0)
    truth = {("g", "g"): 1e-4 * ((np.maximum(ell, 1) / 20) ** -4 + (ell / 20) ** 2)}
    sky = no_theory.Sky(truth, {"g": (0, 3e-7)}, "", fwhm_degrees=7)
    fields = no_theory.survey(sky)
    ratios = [
        tq.iterate(fields, maps, sky.bins).result.fiducial["g", "g"][30] / truth["g", "g"][30]
        for maps in islice(no_theory.fine_maps(sky, fields, np.random.default_rng(1)), 4)
    ]
    # One sky gives this to about 25%. Spectra that keep the slope of the bands have under half.
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_own_autos_change_only_the_diagonal_of_the_inverse():
    names, matrix = "abc", np.array([[1, 0.95, 0.3], [0.95, 1, 0.2], [0.3, 0.2, 1]])
    fiducial = {
        (names[a], names[b]): np.full(4, matrix[a, b]) for a in range(3) for b in range(a, 3)
    }
    autos = np.array([[0.2, 3], [0.25, 2], [1, 50]])
    found = with_own_autos(fiducial, names, autos)
    matrices = np.array([[found[min(a, b), max(a, b)] for a in names] for b in names]).T
    np.testing.assert_allclose(np.einsum("laa->al", matrices[:2]), autos, rtol=1e-3)
    np.testing.assert_array_equal(matrices[2:], [matrix, matrix])
    assert np.triu(np.linalg.inv(matrices) - np.linalg.inv(matrix), 1) == pytest.approx(0, abs=1e-8)


def test_own_autos_that_the_sweeps_do_not_reach_are_reported(caplog):
    def fitted(correlation, second_auto):
        fiducial = {("a", "a"): [1.0], ("a", "b"): [correlation], ("b", "b"): [1.0]}
        return with_own_autos(fiducial, "ab", np.array([[1], [second_auto]]))

    with caplog.at_level("INFO", "tomoqml"):
        fitted(0.9, 2)
        assert not caplog.text
        fitted(0.999, 1.02)
        assert "after 200 sweeps" in caplog.text
    with pytest.warns(tq.AnalysisWarning, match="auto-spectra of 'a' below ell 1 still differ"):
        found = fitted(0.999, 2)
    assert found["a", "b"] ** 2 < found["a", "a"] * found["b", "b"]


def test_a_shared_quadrupole_does_not_lend_its_power_to_the_next_multipoles(monkeypatch):
    names, ell = "abcdef", np.arange(12)
    fields = [tq.Field(name, cap(4, 0.8), noise=tq.WhiteNoise(1e-5)) for name in names]
    truth = {
        (a, b): red(11) * ((a == b) + 100 * (ell == 2))
        for a, b in combinations_with_replacement(names, 2)
    }
    maps, bins = tq.simulate(fields, truth, None, 1), tq.Bins.from_edges([2, 3, 4, 5, 9])

    def excess():
        fiducial = tq.iterate(fields, maps, bins).result.fiducial
        return np.mean([fiducial[a, a][3:5] / truth[a, a][3:5] for a in names])

    with_own = excess()
    monkeypatch.setattr(Search, "pooled_bands", 0)
    assert with_own < excess() / 2
