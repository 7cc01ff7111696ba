"""Averaged fields as users meet them: their maps, noise, simulations, files and warnings."""

import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import assert_follows, cap, dense_estimator, distance, errors, red, table

import tomoqml as tq
from tomoqml._estimator.survey import Survey
from tomoqml._geometry.averaging import means
from validation.averaged import averaging
from validation.masks import with_holes

pytestmark = pytest.mark.threaded

FINE, NPIX, BINS = 32, 12288, tq.Bins.linear(2, 9, 4)
MASK = with_holes(cap(FINE, 0.5), 0.15)
X, Y, Z = hp.pix2vec(FINE, np.arange(NPIX))
VARIANCE = 0.3 * np.exp(2 * X)
FIDUCIAL = {("g", "g"): red(95, 1.2) / 30}


def scalar(**keywords):
    return tq.Field("g", MASK, **({"noise": tq.PixelNoise(VARIANCE), "nside": 4} | keywords))


def test_every_pixel_with_an_observed_part_is_kept():
    field = scalar()
    assert field.nside == 4
    np.testing.assert_array_equal(field.mask, hp.ud_grade(1.0 * MASK, 4) > 0)
    result = dense_estimator([field], FIDUCIAL, BINS).estimate(
        tq.simulate([field], FIDUCIAL, None, 1)
    )
    assert result.provenance["sky"] == {"g": {"observed": MASK.mean(), "used": MASK.mean()}}
    assert result.provenance["lmax"] == {"g": 95}
    assert "100% of the observed sky used" in repr(result)


@pytest.mark.parametrize("spin", [0, 2])
def test_templates_are_means_by_inverse_noise_however_the_work_is_cut(spin, monkeypatch):
    monkeypatch.setattr(means, "_RUN", 150)
    template = np.array([X * Y, Z])[: 1 + spin // 2].squeeze()
    noise = tq.PixelNoise(VARIANCE) + tq.WhiteNoise(0.1 * hp.nside2pixarea(FINE))
    field = scalar(spin=spin, noise=noise, templates=[np.where(MASK, template, np.nan)])
    matrix, kept = averaging(MASK / (VARIANCE + 0.1), 4, spin)
    np.testing.assert_allclose(
        field.templates[..., kept].ravel(), matrix @ template.ravel(), atol=1e-13
    )


def test_a_huge_dipole_and_template_leave_no_trace():
    field = scalar(templates=[np.sin(40 * X)])
    qml, clean = (
        dense_estimator([field], FIDUCIAL, BINS),
        tq.simulate([field], FIDUCIAL, None, 1)["g"],
    )
    dirty = clean + 1e4 * (1 + X - 2 * Z + np.sin(40 * X))
    assert distance(qml.estimate({"g": dirty}), qml.estimate({"g": clean})) < 1e-4


def test_fine_maps_and_their_means_give_the_same_result():
    field = scalar()
    qml, fine = dense_estimator([field], FIDUCIAL, BINS), tq.simulate([field], FIDUCIAL, 3, 1)["g"]
    assert fine.shape == (3, NPIX)
    assert not fine[:, ~MASK].any()
    matrix, kept = averaging(MASK / VARIANCE, 4)
    coarse = np.full((3, 192), np.nan)
    coarse[:, kept] = fine @ matrix.T
    assert distance(qml.estimate({"g": coarse}), qml.estimate({"g": fine})) < 1e-10


@pytest.mark.parametrize("spin", [0, 2])
def test_white_noise_between_maps_of_different_nsides(spin):
    """The pixels of the coarser map are means of the finer one's, so the covariance is their overlap."""
    other = with_holes(cap(16, 0.5, (0, 1, 1)), 0.2)
    noise, shared = tq.WhiteNoise(2.0), {"b": tq.WhiteNoise(1.0)}
    fields = [
        tq.Field("a", MASK, spin=spin, noise=noise, cross_noise=shared, nside=4),
        tq.Field("b", other, spin=spin, noise=noise, nside=8),
    ]
    first = averaging(1.0 * MASK, 4, spin)[0]
    second = averaging(hp.ud_grade(1.0 * other, FINE), 8, spin)[0]
    expected = (first @ second.T).toarray() / hp.nside2pixarea(FINE)
    for order in (1, -1):
        survey = Survey(fields[::order], {}, None, "")
        rows, columns = survey.layout.values[::order]
        np.testing.assert_allclose(
            survey.noise().pixel_noise(survey.layout)[rows, columns].toarray(), expected, atol=1e-11
        )


def test_simulations_follow_the_model_at_any_nside():
    """Maps that were made for one nside are right for another, so their subpixels are."""
    stokes = np.array([[1.0], [0.2], [0.3]]) * VARIANCE

    def fields(nside):
        shared = {"b": tq.PixelNoise(0.8 * VARIANCE)}
        return [
            tq.Field("a", MASK, noise=tq.PixelNoise(VARIANCE), cross_noise=shared, nside=nside),
            tq.Field(
                "b",
                MASK,
                noise=tq.PixelNoise(VARIANCE) + tq.SpectrumNoise(red(95) / 99),
                nside=nside,
            ),
            tq.Field("s", MASK, spin=2, noise=tq.PixelNoise(stokes), nside=nside),
            tq.Field("c", cap(4, 0.8), noise=tq.PixelNoise(0.01)),
        ]

    cl = red(95, 1.2) / 300
    spectra = {(x, x): cl for x in ("a", "b", "s.E", "s.B", "c")}
    spectra |= {("a", "s.E"): cl / 2, ("b", "s.B"): cl / 2, ("a", "c"): cl / 2}
    maps = tq.simulate(fields(2), spectra, 500, 1)
    assert_follows(dense_estimator(fields(4), spectra, BINS).estimate(maps), spectra)


def test_noise_of_the_means_is_simulated_too():
    dense = 0.02 * np.eye(192) + 0.01 * np.outer(*2 * [np.sin(np.arange(192))])
    field = scalar(noise=tq.PixelNoise(np.linspace(0.01, 0.05, 192)) + tq.DenseNoise(dense))
    maps = tq.simulate([field], FIDUCIAL, 600, 1)
    assert_follows(dense_estimator([field], FIDUCIAL, BINS).estimate(maps), FIDUCIAL)


@pytest.mark.parametrize("keywords", [{}, {"precision": "single"}, {"weights": "uniform"}])
def test_saved_estimators_and_results_come_back_whole(keywords, tmp_path):
    counts = np.random.default_rng(1).poisson(3, 3072)
    galaxies, delta = tq.overdensity("n", counts, MASK, 4, completeness=VARIANCE, min_coverage=0.3)
    fields = [scalar(spin=2, templates=[[X, Y]]), galaxies]
    fiducial = {("g.E", "g.E"): red(95), ("g.B", "g.B"): red(95), ("n", "n"): red(200) / 1e4}
    maps = {"g": tq.simulate(fields, fiducial, None, 1)["g"], "n": delta}
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        qml = dense_estimator(fields, fiducial, tq.Bins.linear(2, 9, 2), **keywords).rebin(BINS)
        result = qml.estimate(maps)
        qml.save(tmp_path / "qml.h5")
        result.save(tmp_path / "result.h5")
        again = [
            tq.load(tmp_path / "qml.h5").estimate(maps),
            tq.load(tmp_path / "result.h5"),
            pickle.loads(pickle.dumps(result)),
        ]
    for each in again:
        assert distance(each, result) < 1e-9
        assert each.provenance["sky"] == result.provenance["sky"]
        assert repr(each) == repr(result)


def test_bands_past_three_nside_keep_their_model_when_dropped_and_saved(tmp_path):
    field = scalar(nside=8)
    qml = dense_estimator([field], FIDUCIAL, tq.Bins.from_edges([2, 10, 20, 32]))
    qml, maps = qml.rebin(tq.Bins.from_edges([2, 10])), tq.simulate([field], FIDUCIAL, None, 1)
    qml.save(tmp_path / "qml.h5")
    assert distance(tq.load(tmp_path / "qml.h5").estimate(maps), qml.estimate(maps)) < 1e-9


def test_tiles_on_disk_and_checkpoints_that_know_the_subpixels(tmp_path, force_layout):
    maps = tq.simulate([scalar()], FIDUCIAL, None, 1)
    moved = scalar(noise=tq.PixelNoise(np.roll(VARIANCE, 1)))
    expected = [
        dense_estimator([f], FIDUCIAL, BINS, weights="uniform").estimate(maps)
        for f in (scalar(), moved)
    ]
    force_layout(resident=False, tile=40)
    for field, reference in zip((scalar(), moved), expected, strict=True):
        qml = dense_estimator([field], FIDUCIAL, BINS, weights="uniform", workdir=tmp_path)
        assert distance(qml.estimate(maps), reference) < 1e-9


def test_the_plan_does_no_work_on_the_subpixels(monkeypatch):
    field = scalar()
    monkeypatch.setattr(means.Means, "padded", None)
    assert tq.plan([field], FIDUCIAL, BINS).groups == (field.mask.sum(),)


def test_a_fit_through_the_windows_recovers_the_amplitude():
    def model(amplitude):
        return {("g", "g"): amplitude * np.full(96, 1e-3)}

    field = scalar(noise=tq.WhiteNoise(1e-5))
    maps = tq.simulate([field], model(3.0), None, 1)
    found = tq.iterate([field], maps, BINS, model=model, start={"amplitude": 1.0}, solver="dense")
    assert found.converged
    assert abs(found.parameters.values["amplitude"] - 3) < 3 * found.parameters.errors["amplitude"]


def test_the_warning_of_aliased_b_modes_names_an_nside_that_cures_it():
    mask, spectra = (
        with_holes(cap(FINE, 0.08), 0.1),
        {("p.E", "p.E"): np.exp(-((np.arange(96) / 20) ** 2))},
    )

    def estimator(nside):
        field = tq.Field("p", mask, spin=2, noise=tq.WhiteNoise(2e-4), nside=nside)
        return dense_estimator(
            [field], spectra, tq.Bins.from_edges([2, 10]), pairs=[("p.B", "p.B")]
        )

    with pytest.warns(tq.AnalysisWarning, match=r"\('p.B', 'p.B'\).*nside=16$"):
        coarse = estimator(4).covariance()
    cured, best = estimator(16).covariance(), estimator(FINE).covariance()
    assert np.sqrt(cured / best) < 2 < 3 < np.sqrt(coarse / best)


def test_a_fiducial_that_stops_short_of_the_fine_map_is_warned_of():
    field, short = scalar(noise=None, nside=8), {("g", "g"): np.ones(48)}
    with pytest.warns(tq.AnalysisWarning, match="extend the spectra to ell 95, or give lmax=47"):
        warned = dense_estimator([field], short, tq.Bins.linear(2, 17, 8))
    quiet = dense_estimator([field], short, tq.Bins.linear(2, 17, 8), lmax=47)
    np.testing.assert_array_equal(warned.covariance(), quiet.covariance())


def test_a_beam_that_is_zero_at_some_multipoles():
    beam, maps = np.where(np.isin(np.arange(96), [0, 1, 30]), 0.0, 1), {"g": np.sin(99 * X)}
    holed = {("g", "g"): FIDUCIAL["g", "g"] * beam}
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        ours = dense_estimator([scalar(beam=beam)], FIDUCIAL, BINS).estimate(maps)
        theirs = dense_estimator([scalar()], holed, BINS).estimate(maps)
    assert np.abs((table(ours) - table(theirs)) / errors(theirs)).max() < 1e-9
    np.testing.assert_allclose(ours.window(("g", "g")), theirs.window(("g", "g")) * beam, atol=1e-9)


BLANK = np.where(np.arange(NPIX) == np.flatnonzero(MASK)[5], np.nan, VARIANCE)
MISTAKES = {
    "choose a divisor": lambda: scalar(nside=5),
    "cannot be degraded to 64": lambda: scalar(nside=64),
    "must be a whole number": lambda: scalar(nside="8"),
    "is blank or infinite in 1 observed pixels": lambda: scalar(noise=tq.PixelNoise(BLANK)),
    "is negative": lambda: scalar(noise=tq.PixelNoise(-VARIANCE)),
    "a map of 12288 pixels": lambda: scalar(noise=tq.PixelNoise(np.ones(768))),
    "before averaging": lambda: scalar(noise=tq.DenseNoise(np.eye(7))),
    "1 pixels inside the mask are blank": lambda: scalar(templates=[BLANK]),
    "their means at nside 4": lambda: scalar(templates=[np.ones(768)]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(tq.InputError, match=message):
        MISTAKES[message]()
