from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import cap, red
from scipy import integrate

import tomoqml as tq
from tomoqml._inference.partial_wishart import meixner
from tomoqml._results.result import measurement_of
from validation import cross_likelihood

SKIES = 2000


def assert_is_a_likelihood(result, model, truth, steps, **cuts):
    """The sampling errors are 0.022 in the bias and about 0.02 in the spread. A spread of 1.09 covers 64%."""
    likelihood = tq.WishartLikelihood(result, **cuts)
    bias, spread, covariance = cross_likelihood.bias_and_spread(likelihood, model, truth, steps)
    np.testing.assert_allclose(bias, 0, atol=0.15)
    np.testing.assert_allclose(spread, 1, atol=0.09)
    return covariance


@pytest.mark.long("eight-*", "one-1")
@pytest.mark.parametrize("factor", [1, 3, 1 / 3])
@pytest.mark.parametrize(
    "survey", [cross_likelihood.one_pair(), cross_likelihood.ksz(4, 2)], ids=["one", "eight"]
)
def test_f_nl_under_a_null_fiducial(survey, factor):
    qml = survey.estimator(cross_likelihood.null(survey.model(0, 1), factor))
    for truth in ((0, 1), (20, 1)):
        assert_is_a_likelihood(survey.skies(qml, truth, SKIES), survey.model, truth, (0.1, 0.01))


def test_the_scatter_of_fifty_pairs_does_not_bias_a_large_f_nl():
    survey = cross_likelihood.ksz()
    result = survey.skies(
        survey.estimator(cross_likelihood.null(survey.model(0, 1))), (40, 1), 1000
    )
    assert_is_a_likelihood(result, survey.model, (40, 1), (0.1, 0.01))


@pytest.mark.parametrize("noise", [2e-3, 2e-5])
def test_tau_from_two_splits_under_a_null_fiducial(noise):
    survey = cross_likelihood.splits(noise)
    result = survey.skies(
        survey.estimator(cross_likelihood.null(survey.model(0, 0))), (0, 0), SKIES
    )
    assert_is_a_likelihood(result, survey.model, (0, 0), (0.01, 0.01))


def test_one_auto_spectrum_with_a_cross_spectrum_from_a_complete_result():
    survey = replace(cross_likelihood.one_pair(), cross_only=False)
    result = survey.skies(
        survey.estimator(cross_likelihood.null(survey.model(0, 1))), (10, 1), SKIES
    )
    pairs = [("g", "v"), ("g", "g")]
    assert_is_a_likelihood(result, survey.model, (10, 1), (0.1, 0.01), pairs=pairs)


def test_galaxy_power_that_the_theory_lacks_is_not_taken_for_f_nl():
    survey = cross_likelihood.ksz(4, 2)

    def with_systematics(*truth):
        excess = {(g, g): 1 + (cross_likelihood.ELL < 8) for g in survey.cross_only[0]}
        return {pair: cl * excess.get(pair, 1) for pair, cl in survey.model(*truth).items()}

    qml = survey.estimator(cross_likelihood.null(survey.model(0, 1)))
    result = replace(survey, model=with_systematics).skies(qml, (0, 1), SKIES)
    bias, *_ = cross_likelihood.bias_and_spread(
        tq.WishartLikelihood(result), survey.model, (0, 1), (0.1, 0.01)
    )
    np.testing.assert_allclose(bias, 0, atol=0.15)


@pytest.mark.parametrize("are_spectra_given", [True, False])
def test_mocks_bring_noise_that_the_fields_lack(are_spectra_given, tmp_path):
    stated, real = cross_likelihood.splits(1e-3), cross_likelihood.splits(2e-3)
    qml = stated.estimator(cross_likelihood.null(stated.model(0, 0)))
    mocks = real.skies(qml, (0, 0), SKIES, seed=3)
    result = real.skies(qml, (0, 0), SKIES)
    result.with_mocks(mocks, real.model(0, 0) if are_spectra_given else None).save(
        tmp_path / "r.h5"
    )
    assert_is_a_likelihood(tq.load(tmp_path / "r.h5"), real.model, (0, 0), (0.01, 0.01))


@pytest.mark.long
def test_null_mocks_with_their_spectra_serve_a_truth_far_from_them(tmp_path):
    survey = cross_likelihood.ksz(4, 2)
    spectra = cross_likelihood.null(survey.model(0, 1))
    qml = survey.estimator(cross_likelihood.null(spectra, 3))
    mocks = replace(survey, model=lambda: spectra).skies(qml, (), SKIES, seed=3)
    survey.skies(qml, (20, 1), SKIES).with_mocks(mocks, spectra).save(tmp_path / "r.h5")
    assert_is_a_likelihood(tq.load(tmp_path / "r.h5"), survey.model, (20, 1), (0.1, 0.01))


def test_a_file_of_version_4_has_the_noise_of_each_component_alone(tmp_path):
    survey = cross_likelihood.one_pair()
    result = survey.skies(survey.estimator(survey.model(0, 1)), (0, 1), 3)
    measurement, theory = measurement_of(result), survey.model(5, 1.2)

    def saved_with(noise_power):
        tq.Result(replace(measurement, noise_power=noise_power)).save(tmp_path / "r.h5")
        return tq.WishartLikelihood(tq.load(tmp_path / "r.h5"))

    old = saved_with(np.einsum("aal->al", measurement.noise_power))
    np.testing.assert_allclose(old(theory), tq.WishartLikelihood(result)(theory))
    with pytest.raises(tq.InputError, match="estimate again"):
        saved_with(None)


def test_the_noise_power_holds_noise_that_fields_share():
    survey = cross_likelihood.ksz(1, 2)
    result = survey.skies(survey.estimator(cross_likelihood.null(survey.model(0, 1))), (0, 1), 1)
    noise = measurement_of(result).noise_power[..., 2:].mean(axis=-1)
    expected = [[1e-5, 0, 0], [0, 2e-5, 6e-6], [0, 6e-6, 2e-5]]
    np.testing.assert_allclose(noise, expected, rtol=0.1)


def test_ln_l_is_continuous_where_the_signal_vanishes():
    survey = cross_likelihood.ksz(4, 2)
    result = survey.skies(survey.estimator(cross_likelihood.null(survey.model(0, 1))), (0, 0), 10)
    likelihood = tq.WishartLikelihood(result)
    below, middle, above = (likelihood(survey.model(5, b_v)) for b_v in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose([below, above], [middle, middle], atol=1e-4)


@pytest.mark.parametrize(("skewness", "kurtosis"), [(0, 1.2), (1.2, 2.4), (-0.02, 0.002)])
def test_the_meixner_density_has_its_moments(skewness, kurtosis):
    x = np.linspace(-40, 40, 8001)
    p = np.exp(meixner(x, skewness, 2 / (kurtosis - skewness**2)))
    moments = [integrate.trapezoid(p * x**n, x) for n in range(5)]
    np.testing.assert_allclose(moments[:4], [1, 0, 1, skewness], atol=1e-6)
    assert moments[4] - 3 == pytest.approx(kurtosis, rel=1e-3)


def test_cross_spectra_of_splits_with_little_noise_have_the_likelihood_of_one_map(tmp_path):
    mask, cl, bins = cap(4, 0.8), red(23), tq.Bins.linear(2, 9, 2)
    # With power past 3 nside, no mode of the pixels is left to the noise.
    fields = [tq.Field(name, mask, noise=tq.WhiteNoise(1e-5), beam=np.ones(24)) for name in "abc"]

    def one_sky(amplitude, names="abc"):
        return dict.fromkeys(combinations_with_replacement(names, 2), amplitude * cl)

    maps = tq.simulate(fields, one_sky(1), 20, 1)
    tq.Estimator(fields, one_sky(1), bins, cross_only=True).estimate(maps).save(tmp_path / "r.h5")
    cross = tq.WishartLikelihood(tq.load(tmp_path / "r.h5"))
    auto = tq.WishartLikelihood(tq.Estimator(fields[:1], one_sky(1, "a"), bins).estimate(maps))
    for amplitude in (0.5, 3):
        expected = auto(one_sky(amplitude, "a")) - auto(one_sky(1, "a"))
        np.testing.assert_allclose(
            cross(one_sky(amplitude)) - cross(one_sky(1)), expected, atol=0.05 * expected.std()
        )
    with pytest.raises(tq.InputError, match=r"theory has no \('a', 'a'\)"):
        cross({("a", "b"): cl})
    assert np.all(cross(one_sky(1) | {("a", "b"): 5 * cl}) == -np.inf)


def test_the_noise_power_of_a_cross_only_result_is_the_fields_own():
    beam, n_ell = np.exp(-0.01 * np.arange(24.0) ** 2), 1e-3 * red(23, 1)
    fields = [
        tq.Field("a", cap(8, 0.7), noise=tq.WhiteNoise(2e-3), beam=beam),
        tq.Field(
            "s",
            cap(8, 0.8),
            spin=2,
            noise=tq.WhiteNoise(1e-3) + tq.SpectrumNoise([n_ell, 0 * n_ell]),
        ),
    ]
    qml = tq.Estimator(fields, {("a", "a"): red(23)}, tq.Bins.linear(2, 13, 4), cross_only=True)
    ours = measurement_of(
        qml.estimate(tq.simulate(fields, {("a", "a"): red(23)}, None, 1))
    ).noise_power
    expected = np.array([2e-3 / beam**2, 1e-3 + n_ell, 1e-3 + 0 * n_ell])
    np.testing.assert_allclose(ours.diagonal().T[:, 2:], expected[:, 2:14], rtol=0.1)
