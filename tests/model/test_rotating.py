"""Rotated maps, against skies whose a_lm healpy has rotated exactly.

An estimate is linear in d d^T. So its mean is exact over a stack that holds each harmonic of the sky
and each pixel of the noise once, and that stack gives its true covariance too.
"""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from helpers import assert_follows, cap, distance, errors, predicted, table

import tomoqml as tq
from tomoqml._core.errors import collected_warnings
from tomoqml._geometry.frames import Rotation
from tomoqml._geometry.matching import rotated_maps
from tomoqml._job.job import Job
from tomoqml._model.data import Data
from tomoqml._model.field import matching_of

FRAMES, BINS = ("Galactic", "equatorial"), tq.Bins.linear(2, 9, 2)
TO_GALACTIC = hp.Rotator(coord="CG")


def spectrum(slope, lmax):
    return np.where(np.arange(lmax + 1) < 2, 0, (np.arange(lmax + 1) + 1.0) ** -slope)


def in_both_frames(alm, nside, spin):
    """The maps (map, pixel) of a scalar or of E modes, in Galactic and in equatorial coordinates."""
    lmax = hp.Alm.getlmax(alm.size)
    return [
        hp.alm2map_spin([each, 0 * each], nside, 2, lmax) if spin else [hp.alm2map(each, nside)]
        for each in (TO_GALACTIC.rotate_alm(alm), alm)
    ]


@cache
def harmonics(nside, spin):
    """The multipole of each real harmonic to 3 nside - 1, and its maps (frame, harmonic, map, pixel)."""
    ell, m = hp.Alm.getlm(3 * nside - 1)
    units = np.eye(ell.size, dtype=complex) * np.where(m, 0.5**0.5, 1)
    every = np.concatenate([units, 1j * units[m > 0]])
    maps = np.array([in_both_frames(alm, nside, spin) for alm in every])
    return np.concatenate([ell, ell[m > 0]]), maps.swapaxes(0, 1)


def read_rotated(folder, values, column=0, **keywords):
    hp.write_map(folder / "map.fits", values, coord="G", dtype=float, overwrite=True)
    return tq.read_map(folder / "map.fits", column, rotate_to="equatorial", **keywords)


def sky(nside, seed=0, slope=2):
    """One scalar sky, in Galactic and in equatorial coordinates."""
    ell, maps = harmonics(nside, 0)
    amplitudes = np.random.default_rng(seed).standard_normal(ell.size)
    return (amplitudes * np.sqrt(spectrum(slope, 3 * nside - 1))[ell]) @ maps[:, :, 0]


def noisy_sky(seed=0):
    """A Galactic sky at nside 8, with white noise of power 1e-5."""
    noise = np.random.default_rng([seed, 1]).standard_normal(768)
    return sky(8, seed)[0] + np.sqrt(1e-5 / hp.nside2pixarea(8)) * noise


@pytest.mark.long("8-2-3")
@pytest.mark.parametrize(
    ("fine", "spin", "slope"), [(4, 0, 0), (4, 0, 4), (4, 2, 2), (8, 0, 0), (8, 2, 3)]
)
def test_spectra_of_a_rotated_map_are_unbiased_and_their_errors_honest(tmp_path, fine, spin, slope):
    cl, npix = spectrum(slope, 3 * fine - 1), 12 * fine**2
    level = 0.01 * cl[8] / hp.nside2pixarea(fine)
    variance = level * np.exp(np.random.default_rng(1).uniform(-1, 1, npix))
    mask = read_rotated(tmp_path, cap(fine, 0.7) & (np.arange(npix) % 11 > 0)) > 0.5
    noise = tq.PixelNoise(read_rotated(tmp_path, variance))
    fields = [
        tq.Field("a", mask, spin=spin, noise=noise, nside=4, rotated=FRAMES),
        tq.Field("b", cap(fine, 0.8), spin=spin, noise=tq.PixelNoise(level), nside=4),
    ]
    a, b = (field.components[0] for field in fields)
    fiducial = {(a, a): cl, (a, b): cl, (b, b): cl}
    with collected_warnings():  # so few pixels fold much power into the bands
        qml = tq.Estimator(fields, fiducial, BINS)

    ell, (old, new) = harmonics(fine, spin)
    amplitudes, units = (
        np.sqrt(cl[ell])[:, None, None],
        np.eye(old[0].size).reshape(-1, *old[0].shape),
    )
    old = np.concatenate([amplitudes * old, np.sqrt(variance) * units, 0 * units])
    new = np.concatenate([amplitudes * new, 0 * units, np.sqrt(level) * units])
    roots = {"a": rotated_maps(old, Rotation(*FRAMES), spin), "b": new}

    def estimate(combined):
        with collected_warnings():  # such maps are not meant to fit the model
            return qml.estimate({n: combined(x if spin else x[:, 0]) for n, x in roots.items()})

    mean = estimate(lambda root: np.sqrt(len(root)) * root)
    assert np.abs((table(mean).mean(axis=0) - predicted(mean, fiducial)) / errors(mean)).max() < 0.1
    draws = np.random.default_rng(2).standard_normal((1000, len(old)))
    assert_follows(estimate(lambda root: np.tensordot(draws, root, 1)), fiducial)


@pytest.fixture(scope="module")
def scalar():
    """The keywords of a field at nside 8, and the other arguments of its estimator."""
    keywords = {"name": "t", "mask": cap(8, 0.6), "noise": tq.WhiteNoise(1e-5)}
    return keywords, {("t", "t"): spectrum(2, 23)}, tq.Bins.linear(2, 17, 4)


@pytest.mark.parametrize(
    "handled",
    [
        lambda maps: maps[0],
        lambda maps: [np.where(cap(8, 0.6), 2 * each, 0) / 2 for each in maps],
        np.array,
    ],
)
def test_a_field_need_not_say_that_its_map_was_rotated(tmp_path, scalar, handled):
    keywords, fiducial, bins = scalar
    maps = {"t": handled([read_rotated(tmp_path, noisy_sky(seed)) for seed in range(4)])}
    told, untold = (
        tq.Estimator([tq.Field(**keywords, rotated=frames)], fiducial, bins)
        for frames in (FRAMES, None)
    )
    assert distance(untold.estimate(maps), told.estimate(maps)) < 1e-9
    wide = tq.Bins([2, 10, 18])
    assert distance(untold.rebin(wide).estimate(maps), told.rebin(wide).estimate(maps)) < 1e-9


@pytest.mark.parametrize("slope", [4, 2, 0, -4, -40])
def test_a_map_that_was_not_rotated_is_not_taken_for_one(tmp_path, slope):
    read_rotated(tmp_path, np.ones(768))
    fields = (tq.Field("t", cap(8, 0.6)),)
    maps = {"t": np.array([sky(8, seed, slope)[1] for seed in range(50)])}
    assert Data(fields, maps).fields_as_rotated() == fields


def test_likelihoods_iteration_and_filters_find_the_rotation_too(tmp_path, scalar):
    keywords, fiducial, bins = scalar
    maps, found = {"t": read_rotated(tmp_path, noisy_sky())}, []
    for frames in (FRAMES, None):
        fields = [tq.Field(**keywords, rotated=frames)]
        found.append(
            [
                tq.PixelLikelihood(fields, maps)(fiducial),
                *tq.Estimator(fields, fiducial, bins).wiener_filter(maps)["t"],
                *tq.iterate(fields, maps, bins, start=fiducial, tolerance=9).result["t", "t"],
            ]
        )
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_a_map_that_is_far_finer_than_the_bands_needs_no_second_estimator(tmp_path):
    fields = [tq.Field("t", cap(64, 0.6), noise=tq.WhiteNoise(1e-3), nside=2)]
    qml = tq.Estimator(fields, {("t", "t"): spectrum(2, 9)}, tq.Bins([2, 4]), lmax=9)
    result = qml.estimate({"t": read_rotated(tmp_path, hp.ud_grade(sky(4)[0], 64))})
    assert "rotated" not in result.provenance["observations"][0]


def is_taken_as_rotated(values):
    (field,) = Data([tq.Field("t", cap(8, 0.6))], {"t": values}).fields_as_rotated()
    return matching_of(field) is not None


def test_maps_that_are_made_of_rotated_ones_are_known_by_their_values(tmp_path, caplog):
    """These are pure noise, which does not show its past in any other way."""
    first, second, native = np.random.default_rng(5).standard_normal((3, 768))
    first, second = read_rotated(tmp_path, first), read_rotated(tmp_path, second)
    for made in (
        np.array([first, second], dtype=np.float32),
        2.7 + 1e-6 * (first - 3 * second),
        np.where(cap(8, 0.6), first, np.nan),
        hp.remove_dipole(first),
    ):
        assert is_taken_as_rotated(made)
    with pytest.warns(tq.AnalysisWarning, match="only 1 in 2 are as read_map rotated them"):
        is_taken_as_rotated([first, native])
    first[:] = native
    assert not any(map(is_taken_as_rotated, [first, np.zeros(768), np.ones(768)]))
    assert "rotated" not in caplog.text


def test_a_rotated_map_that_was_changed_may_still_show_it(tmp_path, caplog):
    moved = read_rotated(tmp_path, sky(8, slope=4)[0])
    assert is_taken_as_rotated(np.exp(moved))
    assert "are taken as rotated from Galactic to equatorial" in caplog.text


@pytest.mark.parametrize("spin", [0, 2])
def test_simulations_and_saved_estimators_keep_the_rotation(tmp_path, spin):
    field = tq.Field("a", cap(4, 0.8), spin=spin, noise=tq.WhiteNoise(1e-4), rotated=FRAMES)
    fiducial = {field.components[:1] * 2: spectrum(2, 11)}
    tq.Estimator([field], fiducial, BINS).save(tmp_path / "qml.h5")
    maps = tq.simulate([field], fiducial, 600, rng=1)
    assert_follows(tq.load(tmp_path / "qml.h5").estimate(maps), fiducial)


def test_the_iterative_solver_models_the_rotation_too(tmp_path, scalar):
    keywords, fiducial, bins = scalar
    fields, maps = [tq.Field(**keywords)], {"t": read_rotated(tmp_path, noisy_sky())}
    dense, iterative = (
        tq.Estimator(fields, fiducial, bins, solver=solver).estimate(maps)
        for solver in ("dense", "iterative")
    )
    assert np.abs((table(iterative) - table(dense)) / errors(dense)).max() < 0.4  # 4 accuracies


def test_rotations_that_cannot_be_modelled_are_named(tmp_path, scalar):
    keywords, fiducial, bins = scalar
    maps = {"t": read_rotated(tmp_path, noisy_sky())}
    with pytest.raises(tq.InputError, match="rotated from and to"):
        tq.Field(**keywords, rotated="galactic")
    with pytest.raises(tq.InputError, match="rotated in different ways"):
        tq.PixelLikelihood([tq.Field(**keywords, rotated=("E", "C"))], maps)
    tq.Estimator([tq.Field(**keywords)], fiducial, bins).save(tmp_path / "qml.h5")
    with pytest.raises(tq.InputError, match=r"rotated=\('Galactic', 'equatorial'\)"):
        tq.load(tmp_path / "qml.h5").estimate(maps)
    with pytest.warns(tq.AnalysisWarning, match="to a Field with nside=4"):
        tq.degrade(maps["t"], 4)


def job_of(folder, text, frame):
    top = f'rotate_to = "{frame}"\n[bins]\nlmin = 2\nlmax = 17\nwidth = 4\n[theory]\nfile = "cl.npz"\n'
    cl = spectrum(2, 64)
    np.savez(folder / "cl.npz", ell=np.arange(65), TT=cl)
    (folder / "job.toml").write_text(
        f'{top}kind = "Cl"\n[[field]]\nname = "t"\ntheory = "T"\n{text}'
    )
    return Job(folder / "job.toml")


@pytest.mark.parametrize(
    "text",
    [
        'map = "t.fits"\npixel_noise = "variance.fits"\ntemplates = ["template.fits"]',
        'map = "t.fits"\nnoise_simulations = "noise_*.fits"\nhits = "hits.fits"',
        'counts = "counts.fits"\ncompleteness = "hits.fits"',
        'counts = "counts.fits"\nrandoms = "randoms.fits"',
    ],
)
def test_a_job_gives_the_same_spectra_in_any_frame(tmp_path, text):
    rng = np.random.default_rng(3)
    hits = rng.uniform(0.5, 1, 768)
    noises = {f"noise_{i}": 0.1 * rng.standard_normal(768) / np.sqrt(hits) for i in range(5)}
    files = noises | {
        "t": sky(8)[0] + noises.pop("noise_4"),
        "mask": cap(8, 0.6),
        "variance": 0.01 / hits,
        "hits": hits,
        "template": sky(8, seed=1)[0],
        "counts": rng.poisson(100 * hits * np.exp(sky(8)[0] / 2)),
        "randoms": rng.poisson(1000 * hits),
    }
    for name, values in files.items():
        hp.write_map(tmp_path / f"{name}.fits", values, coord="G", dtype=float)
    with collected_warnings():  # the theory is not that of the counts
        own, other = (
            job_of(tmp_path, f'mask = "mask.fits"\n{text}', frame).run(progress=False)
            for frame in FRAMES
        )
    assert "rotated" in other.provenance["observations"][0]
    assert distance(other, own) < 0.1


def test_an_overdensity_of_rotated_counts_has_the_spectra_of_the_counts_as_they_were(tmp_path):
    counts = np.random.default_rng(4).poisson(100 * np.exp(sky(8)[0] / 2))
    mask, fiducial, results = cap(8, 0.6), {("g", "g"): spectrum(2, 64) / 4}, []
    for read in (np.asarray, lambda values: read_rotated(tmp_path, values)):
        field, delta = tq.overdensity("g", read(counts), read(mask), 8)
        with collected_warnings():  # the counts are lognormal
            qml = tq.Estimator([field], fiducial, tq.Bins.linear(2, 17, 4))
            results.append(qml.estimate({"g": delta}))
    assert matching_of(field).rotation == FRAMES
    assert distance(*results) < 0.1


def test_a_job_lays_masks_and_templates_from_another_frame_on_the_pixels_of_their_map(tmp_path):
    """The map is the height along one axis, as is the template. The mask is where that is positive."""
    axis = np.array([0.6, 0.0, 0.8])
    true = TO_GALACTIC.mat @ axis @ hp.pix2vec(8, np.arange(768))
    height = axis @ hp.pix2vec(32, np.arange(12 * 32**2))
    for name, values, frame in (("t", true, "G"), ("fine", height, "C"), ("mask", height > 0, "C")):
        hp.write_map(tmp_path / f"{name}.fits", values, coord=frame, dtype=float)
    text = 'map = "t.fits"\nmask = "mask.fits"\ntemplates = ["fine.fits"]\nwhite_noise = 1'
    job = job_of(tmp_path, text, "equatorial")
    (field,), side = job.fields, hp.nside2resol(8)
    assert 0 < job.maps["t"][field.mask].min() < side / 2
    # Moved whole at nside 8, the two would differ by 0.77 sides times a slope of 0.58, rms.
    assert np.std((job.maps["t"] - field.templates[0])[field.mask]) < 0.45 * side / 8
