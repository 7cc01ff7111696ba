"""Fields of values at points."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from helpers import assert_follows, distance

import tomoqml as tq
from tomoqml._core.errors import collected_warnings
from tomoqml._model.noise import noise_as_arrays
from validation.points import sky_at, smooth_spectrum, uneven_points
from validation.skies import draw_alm

pytestmark = pytest.mark.threaded

LON, LAT = uneven_points(6000, np.random.default_rng(0))
RNG = np.random.default_rng(1)
SIGMA = 2 ** (np.cos(np.radians(LON)) / 2) * RNG.lognormal(0, 0.35, LON.size)
SHAPES = SIGMA * RNG.standard_normal((2, LON.size))
PIXELS = hp.ang2pix(4, LON, LAT, lonlat=True)


def variance_of(field):
    return noise_as_arrays(field.noise)[0][1][field.mask]


def test_a_scalar_is_the_weighted_mean_of_each_pixel():
    field, means = tq.catalog_field("v", LON, LAT, SHAPES[0], 4, weights=SIGMA)
    sums, totals = (np.bincount(PIXELS, each, 192) for each in (SIGMA * SHAPES[0], SIGMA))
    np.testing.assert_array_equal(field.mask, totals > 0)
    np.testing.assert_allclose(means[field.mask], sums[field.mask] / totals[field.mask])
    assert np.isnan(means[~field.mask]).all()


@pytest.mark.parametrize("spin", [0, 2])
def test_skies_at_the_exact_places_follow_the_model(spin):
    """The values have no noise of their own, so all that the scatter holds is signal below the cells."""
    cl, names = smooth_spectrum(4), ["s.E", "s.B"] if spin else ["s"]
    truth = {(names[0],) * 2: cl}
    skies = draw_alm(names, truth, cl.size - 1, np.random.default_rng(2))
    made = [
        tq.catalog_field(
            "s", LON, LAT, sky_at(LON, LAT, alm, spin).squeeze(), 4, weights=SIGMA, spin=spin
        )
        for _, alm in zip(range(150), skies, strict=False)
    ]
    with collected_warnings():  # of aliased E modes
        qml = tq.Estimator([made[0][0]], truth, tq.Bins.linear(2, 9, 4))
    assert_follows(qml.estimate({"s": np.array([means for _, means in made])}), truth)


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("spin", [0, 2])
def test_the_noise_is_unbiased_whatever_the_weights_and_holds_no_signal(spin, power):
    """The statistic is the noise bias of an estimator that the noise dominates, less one."""
    rng, weights, excess = np.random.default_rng(power), SIGMA**-power, []
    exact = np.bincount(PIXELS, (weights * SIGMA) ** 2, 192), np.bincount(PIXELS, weights, 192)
    signal = 0.7 * np.sin(np.radians(2 * LON)) * np.cos(np.radians(LAT)) + (0 if spin else 500)
    for _ in range(30):
        values = signal + SIGMA * rng.standard_normal((2, LON.size))
        field, _ = tq.catalog_field(
            "s", LON, LAT, values if spin else values[0], 4, weights=weights, spin=spin
        )
        true, ours = exact[0][field.mask] / exact[1][field.mask] ** 2, variance_of(field)
        excess.append(np.sum(true / ours**2) / np.sum(1 / ours) - 1)
    assert abs(np.mean(excess)) < 4 * np.std(excess) / np.sqrt(30) < 0.04


def test_the_noise_follows_the_depth_where_weights_do_not():
    field, _ = tq.catalog_field("s", LON, LAT, SHAPES, 4, spin=2)
    counts = np.bincount(PIXELS, minlength=192)[field.mask]
    true = np.bincount(PIXELS, SIGMA**2, 192)[field.mask] / counts
    assert np.corrcoef(true, variance_of(field) * counts)[0, 1] > 0.7


def test_a_multiplicative_bias_and_the_unit_of_the_weights():
    plain, means = tq.catalog_field("s", LON, LAT, SHAPES, 4, weights=SIGMA, spin=2)
    biased, others = tq.catalog_field(
        "s", LON, LAT, 0.8 * SHAPES, 4, weights=1e-9 * SIGMA, spin=2, multiplicative_bias=-0.2
    )
    np.testing.assert_allclose(others, means, atol=1e-12)
    np.testing.assert_allclose(variance_of(biased), variance_of(plain), rtol=1e-4)


def test_rotated_shear_is_that_of_the_rotated_sky():
    alm = next(draw_alm("EB", {("E", "E"): np.r_[0, 0, 1, 1, 1.0]}, 4, np.random.default_rng(3)))
    rotator = hp.Rotator(coord="CG")
    lon, lat = rotator(LON, LAT, lonlat=True)
    there = sky_at(lon, lat, np.array([rotator.rotate_alm(each) for each in alm]), 2)
    _, expected = tq.catalog_field("s", lon, lat, there, 4, spin=2)
    _, means = tq.catalog_field(
        "s", LON, LAT, sky_at(LON, LAT, alm, 2), 4, spin=2, frame="C", rotate_to="galactic"
    )
    np.testing.assert_allclose(means, expected, atol=1e-4)


def test_angles_with_a_unit_and_objects_with_no_weight():
    weights, values = np.where(LAT > 0, 1.0, 0.0), np.where(LAT > 0, SHAPES[0], np.nan)
    _, means = tq.catalog_field(
        "v", np.radians(LON) * u.rad, LAT * u.deg, values, 4, weights=weights
    )
    _, expected = tq.catalog_field("v", LON[LAT > 0], LAT[LAT > 0], SHAPES[0][LAT > 0], 4)
    np.testing.assert_allclose(means, expected)


def test_a_field_keeps_its_response_when_it_is_made_again_or_saved(tmp_path):
    field, means = tq.catalog_field("s", LON, LAT, SHAPES, 2, spin=2)
    again = field.replace(unit="1")
    arguments = {("s.E", "s.E"): 1e-3 * smooth_spectrum(4)}, tq.Bins.linear(2, 5, 2)
    qml = tq.Estimator([field], *arguments)
    qml.save(tmp_path / "qml.h5")
    for other in tq.Estimator([again], *arguments), tq.load(tmp_path / "qml.h5"):
        assert distance(other.estimate({"s": means}), qml.estimate({"s": means})) < 1e-10


@pytest.mark.parametrize(("count", "message"), [(150, "noise only to"), (25, "signal included")])
def test_too_few_objects_for_the_noise(count, message):
    with pytest.warns(tq.AnalysisWarning, match=f"{message}.*free_noise"):
        field, _ = tq.catalog_field("v", LON[:count], LAT[:count], SHAPES[0, :count], 4)
    assert (variance_of(field) > 0).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": SHAPES}, "give spin=2"),
        ({"values": SHAPES.T, "spin": 2}, r"as \[Q, U\]"),
        ({"lat": LAT[1:]}, "for each object"),
        ({"lat": LAT + 90}, "on the sphere"),
        ({"weights": -SIGMA}, "object 0 .* zero or more"),
        ({"weights": 0 * SIGMA}, "no objects"),
        ({"values": np.r_[SHAPES[0, 1:], np.nan]}, "object 5999 .* values finite"),
        ({"multiplicative_bias": SIGMA}, "their weighted mean"),
        ({"rotate_to": "galactic"}, "give its frame"),
        ({"frame": "galaxy cluster"}, "no coordinate frame"),
    ],
)
def test_bad_points(changes, message):
    with pytest.raises(tq.InputError, match=message):
        tq.catalog_field(
            **{"name": "v", "lon": LON, "lat": LAT, "values": SHAPES[0], "nside": 4} | changes
        )


def test_radians_are_noticed():
    with pytest.warns(tq.AnalysisWarning, match="look like radians"):
        tq.catalog_field("v", np.radians(LON), np.radians(LAT), SHAPES[0], 4)
