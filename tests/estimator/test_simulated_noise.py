import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, errors, matrix_distance, predicted, red, table

import tomoqml as tq

BINS = tq.Bins.linear(2, 9, 4)
MASK = cap(4, 0.8)
FIDUCIAL = {("a", "a"): red(11) / 10, ("a", "b"): red(11) / 20, ("b", "b"): red(11) / 10}


def draws(count, seed, shape=(192,), sigma=0.3):
    return sigma * np.random.default_rng(seed).standard_normal((count, *shape))


@pytest.mark.parametrize("keywords", [{}, {"weights": "decoupled"}, {"cross_only": True}])
@pytest.mark.filterwarnings("ignore:the SimulatedNoise")
def test_the_mean_power_of_the_stack_is_subtracted_and_its_scatter_added(keywords):
    model = tq.WhiteNoise(5e-3) + tq.SpectrumNoise(red(11) / 100)
    stacks = {"a": draws(5, 1), "b": draws(5, 2) + draws(5, 1) / 2}
    modelled = [tq.Field(name, MASK, noise=model) for name in stacks]
    simulated = [f.replace(noise=tq.SimulatedNoise(stacks[f.name], model)) for f in modelled]
    ours, plain = (tq.Estimator(f, FIDUCIAL, BINS, **keywords) for f in (simulated, modelled))
    maps = tq.simulate(modelled, FIDUCIAL, None, 3)
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        of_stack = plain.estimate({name: 1e3 * each for name, each in stacks.items()})
        of_zero = plain.estimate({name: 0 * each for name, each in maps.items()})
    # What the stack adds to an estimate takes the place of what the model does.
    power = (table(of_stack) - table(of_zero)).mean(axis=0) / 1e6
    of_model = predicted(of_zero, {}) - table(of_zero)
    result = ours.estimate(maps)
    np.testing.assert_allclose(
        table(result), table(plain.estimate(maps)) + of_model - power, rtol=1e-7
    )
    finite = plain.covariance({}) / 5
    assert matrix_distance(result.covariance(), plain.covariance() + finite) < 1e-9
    twice = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert matrix_distance(ours.covariance(twice), plain.covariance(twice) + finite) < 1e-9


@pytest.mark.long
def test_splits_are_unbiased_with_the_right_errors_over_new_splits_each_time():
    hits, cl = 1 + 4 * cap(4, 0.4, (1, 0, 0)), {("a", "a"): red(11) / 100}
    skies = tq.simulate([tq.Field("a", MASK)], cl, 120, 1)["a"]
    pulls = []
    for seed, sky in enumerate(skies):
        splits = sky + draws(2, seed) / np.sqrt(hits)
        field = tq.Field(
            "a", MASK, noise=tq.SimulatedNoise.from_splits(splits, tq.PixelNoise(1 / hits))
        )
        result = tq.Estimator([field], cl, BINS, progress=False).estimate(
            {"a": splits.mean(axis=0)}
        )
        pulls.append((table(result) - predicted(result, cl)) / errors(result))
    assert np.abs(np.mean(pulls, axis=0)).max() < 4 / np.sqrt(120)
    assert np.std(pulls) == pytest.approx(1, abs=4 / np.sqrt(480))


def coloured(count, seed, nside, spin):
    """Noise by healpy, with a knee at ell 8 and a variance that changes over the sky."""
    np.random.seed(seed)  # noqa: NPY002
    n_ell, npix = 1e-3 * (8 / np.maximum(np.arange(3.0 * nside), 2)) ** 2, 12 * nside**2
    which = slice(1, 3) if spin else 0
    red_part = [hp.synfast([n_ell] * 3 + [0 * n_ell], nside, new=True)[which] for _ in range(count)]
    variance = 1e-3 * npix / (4 * np.pi) * (1 + 0.6 * hp.pix2vec(nside, np.arange(npix))[0])
    return red_part + draws(count, seed, np.shape(red_part)[1:], np.sqrt(variance))


@pytest.mark.long("8-2")
@pytest.mark.parametrize(("means", "spin"), [(8, 2), (4, 0)])
def test_the_fitted_model_gives_the_errors_of_coloured_uneven_noise(means, spin):
    nside = 8
    noise = tq.SimulatedNoise(coloured(1500, 1, nside, spin))
    field = tq.Field("a", cap(nside, 0.8), spin=spin, noise=noise, nside=means)
    nothing = {(name, name): np.zeros(3 * nside) for name in field.components}
    result = tq.Estimator([field], nothing, BINS).estimate({"a": coloured(1500, 2, nside, spin)})
    pulls = table(result) / errors(result)
    assert np.abs(pulls.mean(axis=0)).max() < 4 * np.sqrt(1 / 1500 + 1 / 1244)
    assert pulls.std(axis=0).ravel() == pytest.approx(1, abs=0.1)


def stated_over_true(splits, n_ell, variance, mask, bins, spin=0, model=None):
    """Return the errors from each set of splits, over those that the same estimator has with the true noise."""
    true, ratios = tq.PixelNoise(variance / 2) + tq.SpectrumNoise(n_ell / 2), []
    for each in splits:
        field = tq.Field("a", mask, spin=spin, noise=tq.SimulatedNoise.from_splits(each, model))
        nothing = {(name, name): 0 * n_ell for name in field.components}
        qml = tq.Estimator([field], nothing, bins, progress=False)
        # The mean of the splits and their difference add equally to the variance.
        exact = (
            2
            * tq.Estimator([field.replace(noise=true)], nothing, bins, progress=False).covariance()
        )
        ratios.append(np.sqrt(np.diag(qml.covariance()) / np.diag(exact)))
    return np.array(ratios)


@pytest.mark.long("*-False")
@pytest.mark.parametrize(("spin", "has_hits"), [(0, False), (0, True), (2, False)])
def test_two_splits_give_the_errors_of_red_noise(spin, has_hits):
    """The first band has 45 modes, so one map gives its noise to 21%, and the mean of 12 maps to 6%."""
    n_ell = 1e-3 * (8 / np.maximum(np.arange(24.0), 2)) ** 2
    variance = 1e-3 * 768 / (4 * np.pi) * (1 + 0.6 * hp.pix2vec(8, np.arange(768))[0])
    splits = coloured(24, 3, 8, spin).reshape(12, 2, *[2] * bool(spin), 768)
    model = tq.PixelNoise(variance) if has_hits else None
    ratios = stated_over_true(
        splits, n_ell, variance, cap(8, 0.6), tq.Bins([2, 9, 17]), spin, model
    )
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.2)


@pytest.mark.long
def test_a_model_from_the_same_splits_leaves_the_spectra_unbiased():
    bins, nothing, pulls = tq.Bins([2, 9, 17]), {("a", "a"): np.zeros(24)}, []
    for splits in coloured(60, 4, 8, 0).reshape(30, 2, 768):
        field = tq.Field("a", cap(8, 0.6), noise=tq.SimulatedNoise.from_splits(splits))
        result = tq.Estimator([field], nothing, bins, progress=False).estimate(
            {"a": splits.mean(axis=0)}
        )
        pulls.append(table(result) / errors(result))
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(30)
    assert np.std(pulls) == pytest.approx(1, abs=3.5 / np.sqrt(120))


def test_two_splits_give_the_errors_of_uneven_noise():
    variance = 1 + 7.0 * cap(8, 0.4)
    splits = draws(24, 5, (768,), np.sqrt(variance)).reshape(12, 2, 768)
    ratios = stated_over_true(splits, np.zeros(24), variance, np.ones(768, bool), tq.Bins([2, 17]))
    # The best weights are not known, but even ones would give 2.4.
    assert 0.95 < ratios.mean() < 1.3


def test_a_small_mask_does_not_flatten_the_spectrum():
    np.random.seed(6)  # noqa: NPY002
    n_ell = (20 / np.maximum(np.arange(48.0), 2)) ** 3
    maps = [hp.synfast(n_ell, 16) for _ in range(900)] + draws(
        900, 6, (3072,), np.sqrt(3072 / 4 / np.pi)
    )
    mask, bins, nothing = cap(16, 0.1), tq.Bins([6, 18, 33]), {("a", "a"): 0 * n_ell}
    ours, exact = (
        tq.Estimator([tq.Field("a", mask, noise=noise)], nothing, bins).covariance()
        for noise in (tq.SimulatedNoise(maps), tq.WhiteNoise(1.0) + tq.SpectrumNoise(n_ell))
    )
    assert np.sqrt(np.diag(ours) / np.diag(exact)) == pytest.approx(1, abs=0.1)


def striped(count, seed):
    """Noise with an offset in each ring, as from a scan along them."""
    rings = np.unique(hp.pix2ang(4, np.arange(192))[0], return_inverse=True)[1]
    return draws(count, seed) + draws(count, seed + 1, (15,))[:, rings]


@pytest.mark.parametrize("is_shared", [False, True])
def test_many_maps_give_the_errors_of_noise_that_no_smooth_model_describes(is_shared):
    """Variances from 2,700 and 4,000 maps of a few modes each give the ratio of the errors to 3%."""

    def noise(seed):
        if is_shared:
            return {"a": draws(4000, seed), "b": draws(4000, seed) + draws(4000, seed + 1) / 3}
        return {"a": striped(4000, seed)}

    fields = [
        tq.Field(name, MASK, noise=tq.SimulatedNoise(maps)) for name, maps in noise(1).items()
    ]
    nothing = {(field.name, field.name): np.zeros(12) for field in fields}
    qml = tq.Estimator(fields, nothing, BINS)
    result = qml.estimate(noise(3))
    assert (table(result) / errors(result)).std(axis=0).ravel() == pytest.approx(1, abs=0.1)
    assert matrix_distance(qml.covariance(nothing), qml.covariance()) < 1e-9


def test_a_model_that_is_unlike_a_few_maps_is_reported():
    model = tq.WhiteNoise(1e-3) + tq.SpectrumNoise(np.zeros(24))
    field = tq.Field("a", cap(8, 0.8), noise=tq.SimulatedNoise(coloured(20, 1, 8, 0), model))
    with pytest.warns(tq.AnalysisWarning, match=r"\('a', 'a'\) from ell 2 should be about"):
        tq.Estimator([field], {("a", "a"): np.zeros(24)}, BINS)


def test_saving_keeps_the_stack_and_its_model(tmp_path):
    noise = pickle.loads(pickle.dumps(tq.SimulatedNoise(draws(30, 1, (768,))))) + tq.WhiteNoise(
        1e-4
    )
    fields, cl = [tq.Field("a", cap(8, 0.8), noise=noise, nside=4)], {("a", "a"): red(23)}
    qml, maps = tq.Estimator(fields, cl, BINS, free_above=True), tq.simulate(fields, cl, None, 1)
    qml.save(tmp_path / "qml.h5")
    loaded = tq.load(tmp_path / "qml.h5")
    for other in (loaded, tq.Estimator(loaded.fields, cl, BINS, free_above=True)):
        assert distance(other.estimate(maps), qml.estimate(maps)) < 1e-8


def test_stacks_that_cannot_serve_are_refused():
    stack, blank = draws(3, 1), draws(3, 1)
    blank[1, np.flatnonzero(MASK)[0]] = np.nan
    noise, alike_within_mask = tq.SimulatedNoise(stack), np.where(MASK, stack[0], stack[:2])
    for make, message in [
        (lambda: tq.SimulatedNoise(stack[0]), "first axis of realisations"),
        (
            lambda: tq.Field("a", MASK, spin=2, noise=tq.SimulatedNoise(stack[:2])),
            r"one \(Q, U\) map",
        ),
        (lambda: tq.Field("a", MASK, noise=tq.SimulatedNoise(blank)), "1 pixels inside the mask"),
        (
            lambda: tq.Field("a", MASK, noise=tq.SimulatedNoise.from_splits(alike_within_mask)),
            "is zero",
        ),
        (lambda: tq.SimulatedNoise.from_splits(stack[[0, 1, 0]]), "splits 1 and 3 are the same"),
        (lambda: tq.SimulatedNoise.from_splits(stack[:1]), "two or more"),
        (lambda: tq.SimulatedNoise(stack, noise), "other kinds"),
        (
            lambda: tq.plan([tq.Field(n, MASK, noise=noise) for n in "ab"], FIDUCIAL, BINS),
            "same maps",
        ),
        (
            lambda: tq.plan([tq.Field(n, MASK, noise=noise + noise) for n in "ab"], FIDUCIAL, BINS),
            "two Simul",
        ),
    ]:
        with pytest.raises(tq.InputError, match=message):
            make()
