"""`Field.replace`, and the refusal of a field that is rebuilt from the parts of an averaged one."""

import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, red

import tomoqml as tq

RNG = np.random.default_rng(0)
X, Y, Z = hp.pix2vec(16, np.arange(3072))
MASK = cap(16, 0.7) & (RNG.random(3072) > 0.2)
VARIANCE, COUNTS, MAP = np.exp(2 * X), RNG.poisson(9, 3072), RNG.normal(size=3072)
NORTH = np.arange(192) < 120
BINS, FRAMES = tq.Bins.linear(2, 9, 4), ("galactic", "equatorial")

pytestmark = pytest.mark.filterwarnings("ignore:the model is far from the maps")


def of_map(name="g", mask=MASK, **changes):
    keywords = {"noise": tq.PixelNoise(VARIANCE), "beam": tq.pixel_window(16, 47), "nside": 4}
    return tq.Field(name, mask, **keywords | changes)


def of_counts(name="g", **keywords):
    return tq.overdensity(name, COUNTS, MASK, 4, completeness=1 + X / 2, **keywords)


def of_points():
    rng = np.random.default_rng(1)
    lon, lat, values = rng.uniform([0, -50, -1], [300, 80, 1], (20_000, 3)).T
    return tq.catalog_field("g", lon, lat, values, 4)


AVERAGED = {"map": lambda: (of_map(), MAP), "counts": of_counts, "points": of_points}


def estimator(field, **options):
    return tq.Estimator([field], {(field.name,) * 2: 1e-3 * red(200)}, BINS, **options)


def assert_alike(first, second, values=MAP):
    results = [estimator(each).estimate({each.name: values}) for each in (first, second)]
    assert distance(*results) < 1e-10
    assert repr(first) == repr(second)


@pytest.mark.parametrize("kind", AVERAGED)
def test_labels_change_no_number(kind):
    field, values = AVERAGED[kind]()
    other = field.replace(name="h", unit="K", spin=0, nside=4, rotated=None, mask=field.mask)
    assert (other.name, other.unit, field.name, field.unit) == ("h", "K", "g", None)
    assert_alike(other.replace(name="g"), field, values)


@pytest.mark.parametrize(
    "changes",
    [
        {"beam": None},
        {"beam": tq.pixel_window(16, 40) ** 2},
        {"templates": [X * Y]},
        {"rotated": FRAMES},
        {"noise": tq.PixelNoise(3 * VARIANCE)},
        {"nside": 8},
        {"mask": MASK & (Z > 0.1)},
        {"mask": cap(16, 0.9), "nside": 8, "noise": tq.PixelNoise(1 / VARIANCE)},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_it_gives_the_field_that_those_keywords_would_have_made(changes):
    assert_alike(of_map().replace(**changes), of_map(**changes))


def test_a_field_can_become_averaged_or_cease_to_be():
    kept = {"templates": [X * Y], "rotated": FRAMES}
    assert_alike(of_map(nside=None, **kept).replace(nside=4), of_map(**kept))
    assert repr(of_map().replace(nside=None)) == repr(of_map(nside=None))


def test_a_cut_leaves_out_whole_pixels():
    field = of_map(templates=[X * Y], rotated=FRAMES)
    fine_cut = MASK & (hp.ud_grade(1.0 * NORTH, 16) > 0)
    expected = of_map(mask=fine_cut, templates=[X * Y], rotated=FRAMES)
    assert_alike(field.replace(mask=field.mask & NORTH), expected)
    plain = tq.Field("g", np.arange(192) < 150, templates=[np.arange(192)])
    np.testing.assert_array_equal(plain.replace(mask=NORTH).templates[0], NORTH * np.arange(192))


def test_a_new_noise_keeps_the_weights_of_the_means():
    field = of_map(templates=[MAP])
    other = field.replace(noise=tq.PixelNoise(1 / VARIANCE), templates=[MAP])
    np.testing.assert_array_equal(other.templates, field.templates)
    field, delta = of_counts()
    assert_alike(field.replace(noise=None).replace(noise=field.noise), field, delta)


def test_templates_of_counts_come_later_as_they_would_at_first():
    field, delta = of_counts(templates=[X * Y])
    more = field.replace(templates=[*field.templates, Z**3])
    assert_alike(more, of_counts(templates=[X * Y, Z**3])[0], delta)


def test_a_renamed_and_cut_field_of_counts_still_shares_objects():
    field, _ = of_counts()
    part = field.replace(name="part", mask=field.mask & NORTH)
    assert "part" in of_counts("all", shared={part: 100})[0].cross_noise


def test_an_unknown_keyword():
    with pytest.raises(TypeError, match="'template': did you mean 'templates'"):
        of_map().replace(template=[X])


COARSE_NOISE = tq.PixelNoise(np.ones(192))
REFUSALS = {
    "make a new Field": lambda: of_map().replace(spin=2),
    "not empty": lambda: of_map().replace(name=""),
    "is empty": lambda: of_map().replace(mask=np.zeros(192)),
    "192 or 3072": lambda: of_map().replace(mask=np.ones(768)),
    "field.mask & mask": lambda: of_map().replace(mask=np.ones(192)),
    "choose a divisor": lambda: of_map().replace(nside=3),
    "the templates too": lambda: of_map(templates=[X]).replace(nside=8),
    "its templates only": lambda: tq.Field("g", MASK, templates=[X]).replace(mask=Z > -2),
    "the noise too": lambda: of_map(noise=COARSE_NOISE).replace(mask=MASK & (Z > 0)),
    "its noise only": lambda: of_map(noise=tq.DenseNoise(np.eye(192))).replace(nside=8),
    "holds its noise": lambda: tq.Field("g", NORTH, noise=tq.DenseNoise(np.eye(120))).replace(
        mask=NORTH[::-1]
    ),
    "the cross_noise too": lambda: of_map(cross_noise={"h": COARSE_NOISE}).replace(nside=8),
    "objects.*another nside": lambda: of_counts()[0].replace(nside=2),
    "objects.*a mask of its subpixels": lambda: of_counts()[0].replace(mask=MASK),
    "objects.*another rotation": lambda: of_points()[0].replace(rotated=FRAMES),
    r"np.full\(192": lambda: of_counts()[0].replace(noise=tq.PixelNoise(0.5)),
    "is a number": lambda: estimator(
        of_points()[0], weights=tq.Weights(noise={"g": tq.PixelNoise(0.5)})
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_honoured_is_refused(message):
    with pytest.raises(tq.InputError, match=message):
        REFUSALS[message]()


WHITE = tq.WhiteNoise(1e-3)
RECIPES = {
    "whole": lambda f: tq.Field("g", f.mask, noise=f.noise, beam=f.beam, templates=f.templates),
    "renamed": lambda f: tq.Field("h", f.mask, noise=f.noise, beam=f.beam, nside=4),
    "cut": lambda f: tq.Field("h", np.where(NORTH, f.mask, False), noise=f.noise),
    "summed": lambda f: tq.Field("h", f.mask, noise=sum([WHITE, f.noise, WHITE])),
    "shared": lambda f: tq.Field("h", f.mask, noise=WHITE, cross_noise={"g": f.noise}),
    "beam": lambda f: tq.Field("h", f.mask, noise=WHITE, beam=0.9 * f.beam[:30]),
    "copied beam": lambda f: tq.Field("h", f.mask, noise=WHITE, beam=np.pad(f.beam, (0, 9))),
    "mask": lambda f: tq.Field("g", f.mask & NORTH, noise=WHITE),
}


@pytest.mark.parametrize("kind", AVERAGED)
def test_rebuilding_an_averaged_field_is_refused(kind, tmp_path):
    field = AVERAGED[kind]()[0]
    estimator(field).save(tmp_path / "qml.h5")
    for each in field, pickle.loads(pickle.dumps(field)), *tq.load(tmp_path / "qml.h5").fields:
        for recipe in RECIPES.values():
            with pytest.raises(tq.InputError, match="use replace"):
                recipe(each)


def test_the_templates_of_old_means_are_refused_for_new_ones():
    field, cut = of_map(noise=WHITE, templates=[MAP]), MASK & (MAP < 1)
    for templates in field.templates, [*field.templates, MAP**2]:
        with pytest.raises(tq.InputError, match=r"not field\.templates"):
            field.replace(mask=cut, templates=templates)
    assert_alike(
        tq.Field("g", MASK, noise=WHITE, beam=field.beam, templates=field.templates, nside=4), field
    )


@pytest.mark.parametrize("kind", [kind for kind in AVERAGED if kind != "map"])
def test_the_noise_of_objects_is_refused_on_a_fine_mask(kind):
    field = AVERAGED[kind]()[0]
    with pytest.raises(tq.InputError, match="use replace"):
        tq.Field("g", np.repeat(True, MASK.size), spin=field.spin, noise=field.noise, nside=4)


def test_other_uses_of_a_fields_parts_are_allowed():
    field = of_map(noise=WHITE)
    assert_alike(tq.Field("g", MASK, noise=field.noise, beam=field.beam, nside=4), field)
    plain = tq.Field("v", field.mask, noise=WHITE, beam=tq.pixel_window(4, 32), templates=[NORTH])
    again = tq.Field("v", plain.mask, noise=plain.noise, beam=plain.beam, templates=plain.templates)
    assert_alike(again, plain, MAP[:192])
    assert isinstance(field.mask.sum(), np.integer) and repr(field.beam).startswith("array(")
