from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import cap, red

import tomoqml as tq
from tomoqml._results.result import measurement_of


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
    np.testing.assert_allclose(ours[:, 2:], expected[:, 2:14], rtol=0.1)
