"""Rows of a catalogue of values that describe one object."""

import logging

import healpy as hp
import numpy as np
import pytest
from helpers import shared

import tomoqml as tq
from tomoqml._catalogs import repeats
from tomoqml._job.job import Job
from tomoqml._model.noise import noise_as_arrays

COUNT, RNG = 40_000, np.random.default_rng(0)
LON, LAT = RNG.uniform(0, 360, COUNT), np.degrees(np.arcsin(RNG.uniform(-1, 1, COUNT)))
# The object of each row. A fifth of them have two rows, and some have three.
OBJECTS = RNG.permutation(np.r_[:COUNT, : COUNT // 5, : COUNT // 20])
WEIGHTS = RNG.uniform(0.5, 2, OBJECTS.size)
PIXELS = hp.ang2pix(4, LON, LAT, lonlat=True)
# The sampling error of a level from all objects, with a factor of two for their uneven weights.
ERROR = 2 * np.sqrt(2 / COUNT)


def variance_of(noise):
    return sum(values for _, values in noise_as_arrays(noise))


def true_variance(common):
    """That of the pixels' means, if rows have unit variance and those of one object have a part in `common`."""
    of_objects = np.bincount(PIXELS, np.bincount(OBJECTS, WEIGHTS) ** 2)
    of_rows, totals = (np.bincount(PIXELS[OBJECTS], WEIGHTS**power) for power in (2, 1))
    return (common * of_objects + (1 - common) * of_rows) / totals**2


def noisy_rows(common, shape=()):
    rng = np.random.default_rng(1)
    own = rng.standard_normal((*shape, OBJECTS.size))
    return (
        np.sqrt(common) * rng.standard_normal((*shape, COUNT))[..., OBJECTS]
        + np.sqrt(1 - common) * own
    )


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(repeats, "_SAMPLE", 4000)
    monkeypatch.setattr(repeats, "_PART", 20_000)


@pytest.mark.parametrize("common", [1, 0.6, 0])
@pytest.mark.parametrize(("spin", "signal"), [(0, 0), (0, 3), (2, 0)])
def test_the_noise_holds_what_the_rows_of_one_object_share(common, spin, signal):
    values = noisy_rows(common, (2,) if spin else ()) + signal * np.sin(np.radians(LAT[OBJECTS]))
    field, means = tq.catalog_field(
        "s", LON[OBJECTS], LAT[OBJECTS], values, 4, weights=WEIGHTS, spin=spin
    )
    assert np.mean(variance_of(field.noise) / true_variance(common)) == pytest.approx(
        1, abs=3 * ERROR
    )
    if not spin:
        sums, totals = (np.bincount(PIXELS[OBJECTS], each) for each in (WEIGHTS * values, WEIGHTS))
        np.testing.assert_allclose(means, sums / totals, atol=1e-12)


def test_positions_may_differ_in_their_rounding_and_their_range():
    is_other = np.arange(OBJECTS.size) % 2 == 0
    lon = np.where(is_other, (LON[OBJECTS] - 360).astype(np.float32), LON[OBJECTS])
    field, _ = tq.catalog_field("s", lon, LAT[OBJECTS].round(5), noisy_rows(1), 4, weights=WEIGHTS)
    assert np.mean(variance_of(field.noise) / true_variance(1)) == pytest.approx(1, abs=3 * ERROR)


@pytest.mark.parametrize("signal", [0, 3])
@pytest.mark.parametrize("kind", ["an arcsecond apart", "in tiny pixels"])
def test_positions_may_be_measured_twice_or_name_tiny_pixels(kind, signal):
    lon, lat = LON[OBJECTS], LAT[OBJECTS]
    if kind == "in tiny pixels":
        lon, lat = hp.pix2ang(4096, hp.ang2pix(4096, lon, lat, lonlat=True), lonlat=True)
    else:
        lon, lat = np.random.default_rng(3).normal([lon, lat], 0.5 / 3600)
    values = noisy_rows(1) + signal * np.sin(np.radians(lat))
    field, _ = tq.catalog_field("s", lon, lat, values, 4, weights=WEIGHTS)
    assert np.mean(variance_of(field.noise) / true_variance(1)) == pytest.approx(1, abs=3 * ERROR)


def test_a_large_file_is_read_again_and_merged_in_parts(tmp_path, request, caplog):
    columns = {"ra": LON[OBJECTS], "dec": LAT[OBJECTS], "v": noisy_rows(1), "w": WEIGHTS}
    whole, _ = tq.catalog_field(
        "s", columns["ra"], columns["dec"], columns["v"], 4, weights=WEIGHTS
    )
    request.getfixturevalue("small_memory")
    np.savez(tmp_path / "rows.npz", **columns)
    with caplog.at_level(logging.INFO, "tomoqml"):
        (field,), _ = tq.Catalog(tmp_path / "rows.npz", weight="w").fields(
            "s", "v", 4, progress=False
        )
    # Objects that share a cell and a spot of 0.01 degrees by chance are merged too.
    spots = np.c_[hp.ang2pix(64, LON, LAT, lonlat=True), np.round(100 * LON), np.round(100 * LAT)]
    assert f" {OBJECTS.size - len(np.unique(spots, axis=0)):,} rows repeat" in caplog.text
    np.testing.assert_allclose(variance_of(field.noise), variance_of(whole.noise), rtol=1e-6)


@pytest.mark.usefixtures("small_memory")
def test_a_large_catalogue_with_independent_noise_is_read_once(caplog):
    with caplog.at_level(logging.INFO, "tomoqml"):
        field, _ = tq.catalog_field(
            "s", LON[OBJECTS], LAT[OBJECTS], noisy_rows(0), 4, weights=WEIGHTS
        )
    assert "repeat" not in caplog.text
    assert np.mean(variance_of(field.noise) / true_variance(0)) == pytest.approx(1, abs=3 * ERROR)


def test_rows_at_the_centres_of_pixels_are_different_objects():
    lon, lat = hp.pix2ang(4, PIXELS, lonlat=True)
    field, _ = tq.catalog_field("s", lon, lat, np.random.default_rng(2).standard_normal(COUNT), 4)
    assert np.mean(variance_of(field.noise) * np.bincount(PIXELS)) == pytest.approx(
        1, abs=3 * ERROR
    )


def test_two_fields_of_a_job_share_the_noise_of_repeated_rows(tmp_path):
    columns = {"ra": LON[OBJECTS], "dec": LAT[OBJECTS], "v": noisy_rows(1), "w": WEIGHTS}
    np.savez(tmp_path / "rows.npz", lot=OBJECTS % 2, **columns)
    text = "[bins]\nlmin = 2\nlmax = 5\nwidth = 2\n"
    for name, cut in ("all", "lot < 2"), ("half", "lot < 1"):
        text += f'[[field]]\nname = "{name}"\nnside = 4\n'
        text += f'catalog = {{file = "rows.npz", values = "v", weight = "w", cuts = "{cut}"}}\n'
    (tmp_path / "job.toml").write_text(text)
    field, _ = Job(tmp_path / "job.toml").fields
    # The mean of a random half has the covariance with that of all that the latter has with itself.
    for noise in field.noise, field.cross_noise["half"]:
        assert np.mean(variance_of(noise) / true_variance(1)) == pytest.approx(1, abs=3 * ERROR)


def test_supernovae_that_several_surveys_saw_count_once():
    path = shared("data/catalogues/Pantheon+SH0ES.dat")
    rows = np.genfromtxt(path, names=True, usecols=["RA", "DEC", "c"])
    places, owners, count = np.unique(
        np.c_[rows["RA"], rows["DEC"]], axis=0, return_inverse=True, return_counts=True
    )
    colours = np.bincount(owners.ravel(), rows["c"]) / count
    once, _ = tq.catalog_field("c", *places.T, colours, 2, weights=count)
    (field,), _ = tq.Catalog(path).fields("c", "c", 2, progress=False)
    np.testing.assert_allclose(variance_of(field.noise), variance_of(once.noise), rtol=0.01)
