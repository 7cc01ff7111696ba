from dataclasses import replace

import numpy as np
import pytest
import textbook
from ducc0.healpix import Healpix_Base
from helpers import mixed_spins, predicted, red, small_result, table, two_fields
from random_cases import Case
from scipy import linalg, stats

import tomoqml as tq
from tomoqml._results.result import measurement_of

FIDUCIAL = two_fields()[1]


def test_gaussian_with_cuts():
    result = small_result(n=3)
    theory = {pair: 1.2 * cl for pair, cl in result.fiducial.items()}
    kept = np.array([9, 10, 5, 6])
    difference = (table(result) - predicted(result, theory)).reshape(3, -1)[:, kept]
    expected = (
        -np.sum(
            difference @ np.linalg.inv(result.covariance()[np.ix_(kept, kept)]) * difference, axis=1
        )
        / 2
    )
    likelihood = tq.GaussianLikelihood(result, lmin=3, lmax=8, pairs=[("b", "b"), ("b", "a")])
    np.testing.assert_allclose(likelihood(theory), expected)
    with pytest.raises(tq.InputError, match="no band lies"):
        tq.GaussianLikelihood(result, lmin=9)


@pytest.mark.parametrize("seed", range(20, 25))
def test_pixel_likelihood_is_the_gaussian_density_of_what_deprojection_leaves(seed):
    case = Case(seed)
    kept = linalg.null_space(case.model.removed(case.below).T)
    expected = stats.multivariate_normal(cov=kept.T @ case.covariance() @ kept).logpdf(
        case.model.vectors(case.maps) @ kept
    )
    likelihood = tq.PixelLikelihood(case.fields, case.maps, deproject_below=case.below)
    np.testing.assert_allclose(likelihood(case.fiducial), expected, rtol=1e-9)


def test_on_the_full_sky_the_low_ell_likelihood_is_the_wishart_and_the_pixel_one():
    rng, names, noise = np.random.default_rng(1), "abc", 1e-3
    fields = [tq.Field(name, np.ones(768), noise=tq.WhiteNoise(noise)) for name in names]

    def spectra():
        factor = rng.normal(size=(7, 3, 6))
        cl = factor @ factor.transpose(0, 2, 1) / 6
        return cl, {
            (names[a], names[b]): cl[:, a, b] for a, b in zip(*np.triu_indices(3), strict=True)
        }

    (_, fiducial), *theories = (spectra() for _ in range(4))
    maps = tq.simulate(fields, fiducial, None, 1)
    result = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 6)).estimate(maps)
    measured = np.array([[result[a, b] for a in names] for b in names]).T + noise * np.eye(3)

    def wishart(cl):
        total = cl + noise * np.eye(3)
        return sum(
            stats.wishart(2 * n + 1, total[n] / (2 * n + 1)).logpdf(measured[n - 2])
            for n in range(2, 7)
        )

    ours, exact = tq.WishartLikelihood(result), tq.PixelLikelihood(fields, maps, deproject_below=2)
    values = np.array([[ours(named), wishart(cl), exact(named)] for cl, named in theories])
    changes = values[1:] - values[0]
    assert np.abs(changes).min() > 1
    # Harmonics are orthogonal on HEALPix pixels only to about 1e-2, and that enters squared.
    np.testing.assert_allclose(changes, changes[:, [1, 1, 1]], rtol=1e-4)


def test_low_ell_likelihood_with_mixed_spins_follows_the_pixel_likelihood():
    fields, fiducial = mixed_spins()
    maps = tq.simulate(fields, fiducial, 100, 1)
    result = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 6)).estimate(maps)
    theory = {
        pair: cl * np.where(np.arange(12) < 5, 1.8 ** pair.count("a"), 1)
        for pair, cl in fiducial.items()
    }
    kinds = (
        tq.PixelLikelihood(fields, maps, deproject_below=2),
        tq.WishartLikelihood(result),
        tq.GaussianLikelihood(result),
    )
    exact, ours, gaussian = (each(theory) - each(fiducial) for each in kinds)
    assert np.sqrt(np.mean((ours - exact) ** 2)) < 0.2 * exact.std()
    assert np.abs(gaussian - exact).mean() > 20 * np.abs(ours - exact).mean()


def test_impossible_theories_and_incomplete_pairs():
    fields, fiducial = two_fields()
    result, wrong = small_result(), fiducial | {("a", "b"): 5 * red(11)}
    assert tq.WishartLikelihood(result)(wrong) == -np.inf
    assert tq.PixelLikelihood(fields, tq.simulate(fields, fiducial, None, 1))(wrong) == -np.inf
    cuts = {"pairs": [("b", "b")], "lmax": 5}
    assert tq.WishartLikelihood(result, **cuts)(fiducial) == pytest.approx(
        tq.GaussianLikelihood(result, **cuts)(fiducial)
    )


def model(amplitude, tilt=0.0):
    return {pair: amplitude * cl * (np.arange(1, 13) / 5) ** tilt for pair, cl in FIDUCIAL.items()}


@pytest.mark.long
def test_a_linear_fit_is_generalised_least_squares():
    result = small_result()
    zero, one = (predicted(result, model(a)).ravel() for a in (0, 1))
    weights = np.linalg.solve(result.covariance(), one - zero)
    variance = 1 / (weights @ (one - zero))
    best = variance * weights @ (table(result).ravel() - zero)
    likelihood = tq.GaussianLikelihood(result)
    found = tq.fit(likelihood, model, {"amplitude": 3.0})
    assert (found.values["amplitude"], found.covariance[0, 0]) == pytest.approx((best, variance))
    assert tq.fit(likelihood, model, {"amplitude": 3.0}, bounds={"amplitude": (2, 4)}).values[
        "amplitude"
    ] == pytest.approx(2)

    pytest.importorskip("emcee")
    chain, again = (
        tq.fit(likelihood, model, {"amplitude": 3.0}, method="emcee", rng=1) for _ in range(2)
    )
    assert chain.values == again.values
    assert chain.values["amplitude"] == pytest.approx(best, abs=0.2 * np.sqrt(variance))
    assert chain.errors == pytest.approx(found.errors, rel=0.15)


def test_a_subclass_that_changes_ln_l_is_not_fitted_by_least_squares():
    fields, truth = two_fields(8, 0.4)
    result = tq.Estimator(fields, truth, tq.Bins.linear(2, 17, 4)).estimate(
        tq.simulate(fields, truth, rng=1)
    )

    class Twice(tq.GaussianLikelihood):
        def __call__(self, spectra):
            return 2 * super().__call__(spectra)

    def scaled(amplitude):
        return {pair: amplitude * cl for pair, cl in truth.items()}

    once, twice = (
        tq.fit(kind(result), scaled, {"amplitude": 1.0}) for kind in (tq.GaussianLikelihood, Twice)
    )
    assert 2 * twice.covariance == pytest.approx(once.covariance, rel=1e-6)


def test_a_low_ell_fit_finds_the_maximum_and_its_curvature():
    likelihood = tq.WishartLikelihood(small_result())
    found = tq.fit(likelihood, model, {"amplitude": 2.0})
    best, step = found.values["amplitude"], found.errors["amplitude"] / 10
    low, middle, high = (likelihood(model(best + n * step)) for n in (-1, 0, 1))
    assert (middle - low, middle - high) == pytest.approx((0.005, 0.005), rel=0.05)


def test_degenerate_parameters_are_named():
    with pytest.raises(tq.InputError, match="'x', 'y' free"):
        tq.fit(tq.GaussianLikelihood(small_result()), lambda x, y: model(x * y), {"x": 1, "y": 1})


@pytest.mark.parametrize("fraction", [0.7, 0.12])
def test_a_forecast_is_the_information_in_the_maps(fraction):
    """On the small patch, single multipoles cannot be estimated, and the forecast still holds."""
    fields, fiducial = two_fields(fraction=fraction)
    exact = textbook.Model(fields, [11, 11])
    noise = np.diag(np.repeat([2e-3, 5e-3], fields[0].mask.sum())) * 192 / (4 * np.pi)
    m = exact.weights(exact.signal(fiducial) + noise, 1)
    slopes = [
        m @ exact.signal({p: cl * f for p, cl in fiducial.items()})
        for f in (1, np.log(np.arange(1, 13) / 5))
    ]
    fisher = np.einsum("aij,bji->ab", slopes, slopes) / 2
    truth, bins = {"amplitude": 1.0, "tilt": 0.0}, tq.Bins.linear(1, 11)
    optimal = tq.forecast(fields, model, truth, bins)
    np.testing.assert_allclose(optimal.covariance, np.linalg.inv(fisher), rtol=1e-6)
    assert (
        tq.forecast(fields, model, truth, bins, weights="uniform").errors["tilt"]
        > optimal.errors["tilt"]
    )


def test_a_forecast_with_other_weights_is_the_error_of_a_fit():
    fields, fiducial = two_fields()
    bins, keywords = tq.Bins.linear(2, 9, 4), {"cross_only": True, "weights": "uniform"}
    result = tq.Estimator(fields, fiducial, bins, **keywords).estimate(
        tq.simulate(fields, fiducial, None, 1)
    )
    expected = tq.fit(tq.GaussianLikelihood(result), model, {"amplitude": 1.0}).errors
    assert tq.forecast(fields, model, {"amplitude": 1.0}, bins, **keywords).errors == pytest.approx(
        expected
    )


@pytest.mark.parametrize("kind", [tq.GaussianLikelihood, tq.WishartLikelihood])
def test_a_best_fit_on_a_bound_is_found(kind):
    def with_tensors(r):
        return {("t", "t"): red(11, 2) + r * 0.01 * np.exp(-np.arange(12) / 4)}

    fields = [tq.Field("t", np.arange(192) < 150, noise=tq.WhiteNoise(1e-4))]
    qml, on_bound = tq.Estimator(fields, with_tensors(0), tq.Bins.linear(2, 9, 2)), 0
    sigma = tq.forecast(fields, with_tensors, {"r": 0.0}, qml.bins).errors["r"]
    assert tq.forecast(fields, with_tensors, {"r": 1e-300}, qml.bins).errors["r"] == pytest.approx(
        sigma
    )
    for seed in range(8):
        likelihood = kind(qml.estimate(tq.simulate(fields, with_tensors(0), None, seed)))
        free = tq.fit(likelihood, with_tensors, {"r": 0.5}).values["r"]
        bounded = tq.fit(likelihood, with_tensors, {"r": 0.5}, bounds={"r": (0, None)})
        assert bounded.values["r"] == pytest.approx(max(free, 0), abs=0.01 * sigma)
        if free < 0:
            on_bound += 1
            assert bounded.errors["r"] == pytest.approx(sigma, rel=1e-3)
    assert on_bound


def test_a_chain_gives_the_upper_limit_of_a_truncated_gaussian():
    pytest.importorskip("emcee")
    likelihood = tq.GaussianLikelihood(small_result())
    free = tq.fit(likelihood, model, {"amplitude": 1.0})
    best, sigma = free.values["amplitude"], free.errors["amplitude"]
    bounds = {"amplitude": (best + sigma, None)}
    chain = tq.fit(likelihood, model, {"amplitude": 3.0}, bounds=bounds, method="emcee", rng=1)
    # At least 12 walkers times 26 independent samples put the 95% point within 0.1 sigma rms.
    limit = best + sigma * stats.truncnorm(1, np.inf).ppf(0.95)
    assert np.quantile(chain.samples, 0.95) == pytest.approx(limit, abs=0.3 * sigma)


def test_cobaya_finds_the_best_fit(tmp_path):
    cobaya = pytest.importorskip("cobaya")

    class Amplitude(cobaya.Theory):
        params = {"amplitude": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, amplitude=None):
            state["tomoqml_spectra"] = model(amplitude)

        def get_can_provide(self):
            return ["tomoqml_spectra"]

        def get_Cl(self, ell_factor=True, units=None):
            assert (ell_factor, units) == (False, "FIRASmuK2")
            return dict(
                zip(("tt", "te", "ee"), self.current_state["tomoqml_spectra"].values(), strict=True)
            )

    result = small_result()
    result.save(tmp_path / "result.h5")
    options = {"result": str(tmp_path / "result.h5"), "lmax": 7}
    info = {
        "theory": {"toy": Amplitude},
        "params": {"amplitude": {"prior": {"min": 0.2, "max": 4}, "ref": 1}},
    }
    direct = tq.WishartLikelihood(result, lmax=7)
    for extra in ({}, {"cmb": {"a": "t", "b": "e"}}):
        info["likelihood"] = {"tomoqml.cobaya.QMLLikelihood": options | extra}
        assert cobaya.get_model(info).loglike({"amplitude": 1.3})[0] == pytest.approx(
            direct(model(1.3))
        )
    # Lensed spectra are right only if the theory code goes far past the multipoles of the maps.
    (asked,) = cobaya.get_model(info).likelihood.values()
    assert asked.get_requirements() == {"Cl": dict.fromkeys(("tt", "te", "ee"), 2500)}
    _, sampler = cobaya.run(
        info | {"sampler": {"minimize": {"method": "scipy", "best_of": 1, "seed": 1}}}
    )
    best = tq.fit(direct, model, {"amplitude": 1.0}).values["amplitude"]
    assert sampler.products()["minimum"]["amplitude"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("lmin", "lmax", "count"), [(4, 7, 2), (5, 7, 1), (4, 6, 1), (2, 9, 4)])
def test_a_band_that_touches_the_limits_is_kept(lmin, lmax, count):
    assert f"in {count} bands" in repr(tq.GaussianLikelihood(small_result(), lmin=lmin, lmax=lmax))


@pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")
@pytest.mark.parametrize("amplitude", [0.02, 1.5, 300])
def test_correlated_auto_spectra_on_the_full_sky_have_the_slope_of_their_true_covariance(amplitude):
    """Two maps correlate at 0.8 in every theory, and only their auto-spectra are used."""
    fields = [tq.Field(name, np.ones(768), noise=tq.WhiteNoise(1e-7)) for name in "ab"]

    def spectra(x):
        return {("a", "a"): x * red(6), ("a", "b"): 0.8 * x**0.5 * red(6), ("b", "b"): red(6)}

    maps = tq.simulate(fields, spectra(amplitude), None, 1)
    result = tq.Estimator(fields, spectra(1), tq.Bins.linear(2, 6)).estimate(maps)
    likelihood = tq.WishartLikelihood(result, pairs=[("a", "a"), ("b", "b")])
    low, high = (likelihood(spectra(amplitude * np.exp(step))) for step in (-1e-3, 1e-3))
    a, b = (result[n, n] / spectra(amplitude)[n, n][2:] - 1 for n in "ab")
    modes = 2 * np.arange(2, 7) + 1
    assert (high - low) / 2e-3 == pytest.approx(
        modes / 2 @ (a - 0.64 * b) / (1 - 0.64**2), abs=0.05
    )


def test_by_default_the_pixel_likelihood_ignores_a_monopole_and_a_dipole_as_the_estimator_does():
    fields, fiducial = two_fields()
    maps = tq.simulate(fields, fiducial, None, 1)
    offset = 30 + 20 * Healpix_Base(4, "RING").pix2vec(np.arange(192))[:, 0]
    plain, shifted = (
        tq.PixelLikelihood(fields, maps | {"a": maps["a"] + each})(fiducial) for each in (0, offset)
    )
    assert shifted == pytest.approx(plain, abs=1e-6)
    assert plain == tq.PixelLikelihood(fields, maps, deproject_below=2)(fiducial)


def test_the_low_ell_likelihood_has_no_mean_slope_at_a_truth_far_from_its_fiducial():
    fields, fiducial = mixed_spins()
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 2))

    def theory(x):
        boost = np.where(np.arange(12) < 5, np.exp(x), 1)
        return {
            pair: cl * boost ** (pair.count("s.B") + pair.count("a"))
            for pair, cl in fiducial.items()
        }

    result = qml.estimate(tq.simulate(fields, fiducial, None, 1))
    mean = replace(measurement_of(result), amplitudes=predicted(result, theory(1.5)).ravel())
    low, middle, high = (
        tq.WishartLikelihood(tq.Result(mean))(theory(x)) for x in (1.499, 1.5, 1.501)
    )
    assert abs(high - low) / 2 / np.sqrt(2 * middle - low - high) < 1e-4
