import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, errors, matrix_distance, predicted, red, table

import tomoqml as tq
from tomoqml._model.field import changed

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
    simulated = [changed(f, noise=tq.SimulatedNoise(stacks[f.name], model)) for f in modelled]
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


def test_a_model_that_is_unlike_the_maps_is_reported():
    with pytest.warns(tq.AnalysisWarning, match="strays from its model"):
        tq.Field("a", MASK, noise=tq.SimulatedNoise(draws(4, 1) * (1 + 3 * cap(4, 0.3))))
    field = tq.Field("a", cap(8, 0.8), noise=tq.SimulatedNoise(coloured(20, 1, 8, 0)))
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
