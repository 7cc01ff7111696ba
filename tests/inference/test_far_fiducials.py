"""The Wishart likelihood and chi-squared are honest where the sky is not the fiducial.

At the truth, the slope of an honest ln L has a mean of zero, and a variance equal to its mean curvature.
Coverage within 4 points of 68% allows the errors to be off by 8%, and 3,000 skies know them to 2%.
"""

import numpy as np
import pytest
from helpers import cap
from scipy import stats

import tomoqml as tq

# The estimator says so when the maps are far from its fiducial.
pytestmark = pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")

ELL, SKIES = np.arange(24.0), 3000
EE, BB = 0.05 / (1 + (ELL / 3.5) ** 4) + 1.5e-4, 2e-6 + 0 * ELL


def pulls(likelihood, model, truth, step):
    """The distance of each best fit from the truth, in quoted errors, after one Newton step."""
    low, middle, high = (likelihood(model(truth + n * step)) for n in (-1, 0, 1))
    return (high - low) / 2 / np.sqrt(np.mean(2 * middle - low - high))


def assert_honest(pulls):
    assert abs(pulls.mean()) < 0.1
    assert pulls.std() == pytest.approx(1, abs=0.08)


def rotated(degrees):
    c, s = np.cos(2 * np.radians(degrees)), np.sin(2 * np.radians(degrees))
    return {
        ("p.E", "p.E"): c * c * EE + s * s * BB,
        ("p.B", "p.B"): s * s * EE + c * c * BB,
        ("p.E", "p.B"): s * c * (EE - BB),
    }


@pytest.mark.parametrize(("fraction", "width"), [(0.65, 1), (0.3, 3)])
@pytest.mark.parametrize(("fiducial", "truth"), [(0, 0.35), (0.35, 0)])
def test_a_rotation_that_the_fiducial_lacks(fraction, width, fiducial, truth):
    fields = [tq.Field("p", cap(8, fraction), spin=2, noise=tq.WhiteNoise(4e-7))]
    qml = tq.Estimator(fields, rotated(fiducial), tq.Bins.linear(2, 16, width))
    result = qml.estimate(tq.simulate(fields, rotated(truth), SKIES, 1))
    assert_honest(pulls(tq.WishartLikelihood(result), rotated, truth, 1e-3))


def test_foregrounds_that_are_a_little_off():
    def model(r, dust=1.1, index=3.06):
        scales = {"low": (95 / 150) ** index, "mid": 1, "high": (353 / 150) ** index}
        return {
            (a, b): BB + r * EE + dust * scales[a] * scales[b] * 0.8 * (1 + ELL) ** -2.5
            for i, a in enumerate(scales)
            for b in list(scales)[i:]
        }

    levels = {"low": 2e-6, "mid": 2e-6, "high": 1e-4}
    fields = [tq.Field(name, cap(8, 0.65), noise=tq.WhiteNoise(n)) for name, n in levels.items()]
    qml = tq.Estimator(fields, model(0.003, 1, 3.04), tq.Bins.linear(2, 16))
    result = qml.estimate(tq.simulate(fields, model(0.003), SKIES, 1))
    assert_honest(pulls(tq.WishartLikelihood(result), model, 0.003, 1e-5))


def boosted(amplitude):
    return {("t", "t"): EE * np.where(ELL <= 10, amplitude, 1)}


def scalar(fraction=0.65, noise=1e-6):
    return [tq.Field("t", cap(8, fraction), noise=tq.WhiteNoise(noise))]


@pytest.mark.parametrize(("fiducial", "truth"), [(1, 3), (3, 1)])
def test_bands_that_are_narrower_than_the_mask_resolves(fiducial, truth):
    def model(amplitude):
        return {("t", "t"): (1 + ELL) ** -2 * np.where(ELL <= 10, amplitude, 1)}

    fields = scalar(0.33, 1e-3)
    qml = tq.Estimator(fields, model(fiducial), tq.Bins.linear(2, 16))
    result = qml.estimate(tq.simulate(fields, model(truth), SKIES, 1))
    assert_honest(pulls(tq.WishartLikelihood(result), model, truth, 1e-3))


@pytest.mark.parametrize("free_noise", [False, True])
@pytest.mark.parametrize(("fiducial", "truth"), [(1, 3), (3, 1)])
def test_a_patch_where_much_leaks_in_from_below_the_bands(fiducial, truth, free_noise):
    def model(amplitude):
        return {("t", "t"): amplitude * (1 + ELL) ** -3}

    fields = scalar(0.15, 1e-4)
    qml = tq.Estimator(fields, model(fiducial), tq.Bins.from_edges([8, 14]), free_noise=free_noise)
    result = qml.estimate(tq.simulate(fields, model(truth), SKIES, 1))
    assert_honest(pulls(tq.WishartLikelihood(result), model, truth, 1e-3))


def test_no_possible_theory_is_ruled_out():
    fields = scalar(0.33)
    qml = tq.Estimator(fields, boosted(1), tq.Bins.linear(2, 16))
    likelihood = tq.WishartLikelihood(qml.estimate(tq.simulate(fields, boosted(1), None, 1)))
    assert np.isfinite([likelihood({("t", "t"): 1e3 * (ell == ELL)}) for ell in range(24)]).all()


@pytest.mark.parametrize("truth", [0.5, 2])
@pytest.mark.parametrize("flaw", ["noise", "gain"])
def test_mocks_give_the_scatter_at_their_own_theory_and_the_likelihood_scales_it(flaw, truth):
    """The maps have 3,000 times the stated noise, or each has its own gain. The mocks are not at the fiducial."""
    qml, rng = tq.Estimator(scalar(), boosted(0.7), tq.Bins.linear(2, 16)), np.random.default_rng(1)

    def observed(amplitude):
        noisy = scalar(noise=3e-3 if flaw == "noise" else 1e-6)
        gains = 1 + 0.1 * (flaw == "gain") * rng.standard_normal((SKIES, 1))
        return qml.estimate({"t": gains * tq.simulate(noisy, boosted(amplitude), SKIES, rng)["t"]})

    result = observed(truth).with_mocks(observed(1), boosted(1))
    assert_honest(pulls(tq.WishartLikelihood(result), boosted, truth, 1e-3))


def test_the_theory_of_the_mocks_survives_files_and_rebinning(tmp_path):
    qml, wide = tq.Estimator(scalar(), boosted(1), tq.Bins.linear(2, 13)), tq.Bins.linear(2, 13, 3)
    data, mocks = (qml.estimate(tq.simulate(scalar(), boosted(1.2), n, 1)) for n in (None, 50))
    data.with_mocks(mocks, boosted(1.2)).save(tmp_path / "r.h5")
    loaded = tq.load(tmp_path / "r.h5").rebin(wide)
    ours = tq.WishartLikelihood(loaded)
    direct = tq.WishartLikelihood(data.rebin(wide).with_mocks(mocks.rebin(wide), boosted(1.2)))
    assert ours(boosted(2)) == pytest.approx(direct(boosted(2)))
    assert ours(boosted(1.2)) == pytest.approx(tq.GaussianLikelihood(loaded)(boosted(1.2)))


def probabilities(autos, cross, cross_only):
    """Those of chi-squared against the true theory, whose spectra are these multiples of the fiducial's."""
    fields = [tq.Field(name, cap(8, 0.65), noise=tq.WhiteNoise(3e-4)) for name in "ab"]
    fiducial = {("a", "a"): EE, ("a", "b"): 0.9 * EE, ("b", "b"): EE}
    theory = {(a, b): cl * (autos if a == b else cross) for (a, b), cl in fiducial.items()}
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 2), cross_only=cross_only)
    return tq.chi_squared(qml.estimate(tq.simulate(fields, theory, SKIES, 1)), theory).probability


@pytest.mark.long("case[024]")
@pytest.mark.parametrize(
    "case", [(3, 3, False), (3, 3, True), (1 / 3, 1 / 3, False), (1 / 3, 1 / 3, True), (1, 0, True)]
)
def test_the_probability_of_chi_squared_is_uniform_under_the_theory(case):
    """3,000 skies are within 0.036 of uniform 999 times in 1,000, and the distribution may be off by 0.02."""
    assert stats.kstest(probabilities(*case), "uniform").statistic < 0.056


def test_chi_squared_has_the_right_tail_where_a_few_modes_rule_it():
    """The difference of the maps has ten times the fiducial's power. The limit is three sampling errors."""
    assert np.mean(probabilities(1, 0, False) < 0.01) == pytest.approx(0.01, abs=0.0055)
