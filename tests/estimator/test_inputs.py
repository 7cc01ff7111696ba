"""What users bring as arrays, and what each input must give."""

import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, errors, red, table, two_fields

import tomoqml as tq
from benchmarks.cases import small_patch

BINS = tq.Bins.linear(2, 9, 2)
MASK, CL, NOISE = cap(4, 0.7), red(11), tq.WhiteNoise(1e-3)
MAP = (
    tq.simulate([tq.Field("a", MASK, noise=NOISE)], {("a", "a"): CL}, None, 1)["a"]
    .astype("f4")
    .astype(float)
)


def estimate(mask=MASK, values=MAP, cl=CL, bins=BINS, **keywords):
    field = tq.Field("a", mask, **({"noise": NOISE} | keywords))
    return tq.Estimator([field], {("a", "a"): cl}, bins).estimate({"a": values})


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(">f8"),
        lambda a: a.astype("f4"),
        lambda a: a.astype(">f4"),
        read_only,
        lambda a: np.repeat(a, 3)[::3],
        lambda a: np.ma.masked_array(a + 7 * ~MASK, ~MASK),
        lambda a: a.tolist(),
    ],
)
def test_any_form_of_array_gives_the_same_result(form):
    assert distance(estimate(form(1.0 * MASK), form(MAP)), estimate()) == 0


@pytest.mark.parametrize("dtype", [bool, "u1", ">i2", "i8"])
def test_integer_masks(dtype):
    assert distance(estimate(MASK.astype(dtype)), estimate()) == 0


@pytest.mark.parametrize("blank", [np.nan, np.float32(-1.6375e30), hp.UNSEEN, np.inf])
def test_blank_pixels(blank):
    values = np.where(MASK, MAP, blank)
    assert distance(estimate(values=values), estimate()) == 0
    values[np.flatnonzero(MASK)[:3]] = blank
    with pytest.raises(tq.InputError, match="field 'a': 3 pixels inside the mask are blank"):
        estimate(values=values)


def test_inputs_are_neither_changed_nor_kept():
    mask, values, cl = MASK.copy(), MAP.copy(), CL.copy()
    qml = tq.Estimator([tq.Field("a", mask, noise=NOISE)], {("a", "a"): cl}, BINS)
    mask[:], cl[:] = False, 0
    assert distance(qml.estimate({"a": values}), estimate()) == 0
    np.testing.assert_array_equal(values, MAP)


def test_fractional_masks_are_never_made_binary():
    with pytest.raises(tq.InputError, match=r"threshold.*completeness"):
        tq.Field("a", 0.5 * MASK)


def test_long_beams_and_fiducials_are_accepted():
    assert distance(estimate(cl=red(500)), estimate()) == 0
    assert distance(estimate(beam=np.ones(999)), estimate()) == 0


@pytest.mark.parametrize("short", [{"cl": CL[:7]}, {"beam": np.ones(7)}])
def test_short_ones_are_refused_with_both_lengths(short):
    with pytest.raises(tq.InputError, match=r"need 10 .* has 7 values"):
        estimate(**short)


@pytest.mark.parametrize(
    ("beam", "length", "lmax", "expected"),
    [
        (None, 99, None, 11),
        (99, 99, None, 32),
        (20, 99, None, 19),
        (99, 15, None, 14),
        (None, 99, 40, 40),
    ],
)
def test_how_far_the_signal_is_held(beam, length, lmax, expected):
    fields = [tq.Field("a", MASK, noise=NOISE, beam=beam and np.ones(beam))]
    fiducial = {("a", "a"): red(length - 1)}
    maps = tq.simulate(fields, fiducial, None, 1, lmax=lmax)
    result = tq.Estimator(fields, fiducial, BINS, lmax=lmax).estimate(maps)
    assert result.window(("a", "a")).shape == (4, expected + 1)


def test_a_fiducial_may_diverge_where_it_is_deprojected():
    assert distance(estimate(cl=np.r_[np.inf, np.nan, CL[2:]]), estimate()) == 0


def test_impossible_fiducials():
    fields, fiducial = two_fields()
    bound = np.sqrt(fiducial["a", "a"] * fiducial["b", "b"])
    with pytest.raises(tq.InputError, match=r"'a' and 'b' have a correlation of 1\.01 at ell 7"):
        tq.Estimator(
            fields, fiducial | {("a", "b"): bound * np.where(np.arange(12) == 7, 1.01, 0.5)}, BINS
        )
    with pytest.raises(tq.InputError, match=r"'b' in the fiducial is negative at ell 4"):
        tq.Estimator(
            fields, fiducial | {("b", "b"): CL * np.where(np.arange(12) == 4, -1, 1)}, BINS
        )
    three = {(a, a): CL for a in "abc"} | {("a", "b"): 0.9 * CL, ("b", "c"): 0.9 * CL}
    with pytest.raises(tq.InputError, match=r"'a', 'b', 'c' are not a covariance at ell 2"):
        tq.Estimator([*fields, tq.Field("c", MASK, noise=NOISE)], three, BINS)


def test_rounding_in_a_printed_table_is_tolerated():
    fields = [tq.Field(name, MASK, noise=tq.WhiteNoise(1e-6)) for name in "ab"]
    exact = {("a", "a"): CL, ("a", "b"): 1.7 * CL, ("b", "b"): 1.7**2 * CL}
    printed = {pair: np.array([float(f"{c:.4e}") for c in cl]) for pair, cl in exact.items()}
    assert np.any(printed["a", "b"] ** 2 > printed["a", "a"] * printed["b", "b"])
    rounded, reference = (
        tq.Estimator(fields, cl, BINS).covariance().diagonal() for cl in (printed, exact)
    )
    np.testing.assert_allclose(rounded, reference, rtol=1e-2)


def test_no_noise_works_if_the_covariance_allows_it():
    fields = [tq.Field("a", cap(4, 0.5), beam=hp.gauss_beam(0.1, 24))]
    fiducial = {("a", "a"): red(24)}
    result = tq.Estimator(fields, fiducial, BINS).estimate(tq.simulate(fields, fiducial, 200, 1))
    assert result.chi2.mean() == pytest.approx(result.dof, rel=0.05)


@pytest.mark.parametrize("fwhm", [0.0, 1.0])
def test_no_noise_else_names_the_cause_and_the_fix(fwhm):
    with pytest.raises(tq.InputError, match=r"too little noise.*regularising noise"):
        estimate(np.ones(192), noise=None, beam=hp.gauss_beam(fwhm, 11 + int(20 * fwhm)))


def test_too_little_sky_names_a_width_that_works():
    fields, fiducial = (
        [tq.Field("a", small_patch(16), noise=tq.WhiteNoise(1e-4))],
        {("a", "a"): red(47)},
    )
    maps = tq.simulate(fields, fiducial, None, 1)
    with pytest.warns(tq.AnalysisWarning, match="too little sky") as caught:
        qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 47))
    with pytest.raises(tq.InputError, match=r"bands of width \d+"):
        qml.estimate(maps)
    bins = tq.Bins.linear(2, 47, int(str(caught[0].message).split("width ")[1].split()[0]))
    assert (
        distance(
            qml.rebin(bins).estimate(maps), tq.Estimator(fields, fiducial, bins).estimate(maps)
        )
        < 1e-9
    )


def test_redundant_templates_change_nothing():
    a, b = np.random.default_rng(1).normal(size=(2, 192))
    redundant = [a, 1e9 * b, a, (0.3 * a - b).astype("f4"), 1.0 * ~MASK, np.ones(192)]
    assert distance(estimate(templates=redundant), estimate(templates=[a, b])) < 1e-6
    assert estimate(templates=redundant).dof == MASK.sum() - 4 - 2


def test_deprojected_modes_leave_no_trace():
    template = np.random.default_rng(1).normal(size=192)
    dirty = MAP + 1e5 * (template + 3 + hp.pix2vec(4, np.arange(192))[0])
    assert (
        distance(estimate(values=dirty, templates=[template]), estimate(templates=[template]))
        < 1e-8
    )


@pytest.mark.parametrize("factor", [1e6, 1e-15])
@pytest.mark.parametrize(
    ("keywords", "limit"),
    [({}, 1e-10), ({"weights": "decoupled"}, 1e-8), ({"precision": "single"}, 1e-3)],
)
def test_units_only_rescale_the_result(factor, keywords, limit):
    fields, fiducial = two_fields()
    maps = tq.simulate(fields, fiducial, None, 1)
    reference = tq.Estimator(fields, fiducial, BINS, **keywords).estimate(maps)
    fields[1] = fields[1].replace(noise=tq.WhiteNoise(5e-3 * factor**2))
    scaled = {pair: cl * factor ** pair.count("b") for pair, cl in fiducial.items()}
    result = tq.Estimator(fields, scaled, BINS, **keywords).estimate(
        maps | {"b": factor * maps["b"]}
    )
    back = factor ** -np.arange(3.0)[:, None]
    assert np.abs((table(result) * back - table(reference)) / errors(reference)).max() < limit
    np.testing.assert_allclose(errors(result) * back, errors(reference), rtol=limit)


@pytest.mark.parametrize("factor", [1e3, 0.5])
def test_a_model_far_from_the_maps_warns(factor):
    with pytest.warns(tq.AnalysisWarning, match=r"units.*noise.*beam.*band limit"):
        result = estimate(values=factor * MAP)
    assert result.chi2 == pytest.approx(factor**2 * estimate().chi2)


def test_a_job_too_large_is_refused_with_what_would_fit():
    field = tq.Field("a", np.ones(12 * 512**2, bool), noise=NOISE)
    with pytest.raises(tq.InputError, match=r"needs at least 39\.6 TB.*Nside \d+ would fit"):
        tq.Estimator([field], {("a", "a"): red(1535)}, tq.Bins.linear(2, 1535))


FIELDS, FIDUCIAL = two_fields()
SHEAR = tq.Field("s", MASK, spin=2, noise=NOISE)


def build(fields=FIELDS, fiducial=FIDUCIAL, bins=BINS, **keywords):
    return tq.Estimator(fields, fiducial, bins, **keywords)


def shared_noise(noise, **others):
    return [FIELDS[0].replace(**others), FIELDS[1].replace(cross_noise={"a": noise})]


MISTAKES = {
    "12 nside": lambda: tq.Field("a", np.ones(100)),
    "is empty": lambda: tq.Field("a", 0 * MASK),
    "0 or 2": lambda: tq.Field("a", MASK, spin=1),
    "must be text": lambda: tq.Field("", MASK),
    "must be WhiteNoise": lambda: tq.Field("a", MASK, noise=1e-3),
    "limit of 1024": lambda: tq.Field("a", np.ones(12 * 2048**2, bool)),
    "limit of 256": lambda: build([tq.Field(f"f{i}", MASK) for i in range(257)], {}),
    "at most 3072": lambda: tq.Bins.linear(2, 5000),
    "is negative in 134": lambda: tq.Field("a", MASK, noise=tq.PixelNoise(-1)),
    "a map of 192 pixels": lambda: tq.Field("a", MASK, noise=tq.PixelNoise(np.ones(768))),
    r"QU\^2 above": lambda: tq.Field(
        "a", MASK, spin=2, noise=tq.PixelNoise(np.ones(192) * [[1], [1], [2]])
    ),
    "not symmetric": lambda: tq.Field("a", MASK, noise=tq.DenseNoise(np.tri(192))),
    "has a negative variance": lambda: tq.Field("a", MASK, noise=tq.DenseNoise(-np.eye(192))),
    "has 9 values, but bands to ell 9": lambda: estimate(noise=tq.SpectrumNoise(CL[:9])),
    "use one of those sizes": lambda: tq.Field("a", MASK, noise=tq.DenseNoise(np.eye(5))),
    "use SpectrumNoise": lambda: tq.WhiteNoise(CL),
    "SpectrumNoise of field 'a' has 5 values": lambda: estimate(noise=tq.SpectrumNoise(CL[:5])),
    "larger than their own noise": lambda: build(shared_noise(tq.WhiteNoise(4e-3))),
    "stated twice": lambda: build(shared_noise(NOISE, cross_noise={"b": NOISE})),
    "one nside and spin": lambda: build([FIELDS[0], SHEAR.replace(cross_noise={"a": NOISE})], {}),
    "must increase": lambda: tq.Bins.from_edges([2, 6, 6]),
    "whole number": lambda: tq.Bins.from_edges([2, 6.5]),
    "start the bands at ell 1": lambda: tq.Bins.linear(0, 5, shape="Dl"),
    "must come from Bins": lambda: build(bins=[2, 5]),
    "named 'a'": lambda: build([FIELDS[0], FIELDS[0]]),
    "use 's.E' or 's.B'": lambda: build([SHEAR], {("s", "s"): CL}),
    "no modes below ell 2": lambda: build([SHEAR], {}, tq.Bins.linear(1, 5)),
    "both orders": lambda: build(fiducial=FIDUCIAL | {("b", "a"): 0.1 * CL}),
    "not finite at ell 5": lambda: estimate(cl=np.where(np.arange(12) == 5, np.nan, CL)),
    "twice": lambda: build(pairs=[("a", "b"), ("b", "a")]),
    "a pair is two components": lambda: build(pairs=("a", "b")),
    "would remove the first band": lambda: build(deproject_below=3),
    "removes all": lambda: estimate(cap(4, 0.015)),
    "lmax = 20 needs 21 values": lambda: build(lmax=20),
    "did you mean 'decoupled'": lambda: build(weights="decoupeld"),
    "precision cannot be": lambda: build(precision="half"),
    "such as": lambda: build(memory="plenty"),
    "at least two fields": lambda: build(cross_only=[["a", "b"]]),
    "no map of field 'b'": lambda: build().estimate({"a": MAP}),
    "degrade finer maps": lambda: estimate(values=np.ones(768)),
    "same leading axis": lambda: build().estimate({"a": MAP, "b": [MAP, MAP]}),
    "real numbers": lambda: estimate(values=MAP + 1j),
    "can only merge or drop": lambda: build().rebin(tq.Bins.linear(2, 9, 3)),
    "cannot change the shape": lambda: build().rebin(tq.Bins.linear(2, 9, 4, shape="Dl")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(tq.InputError, match=message):
        MISTAKES[message]()


def test_diagonal_noise_never_becomes_a_dense_matrix():
    fields = shared_noise(tq.PixelNoise(np.full(192, 1e-3)))
    problem = build(fields)._solution.problem
    assert not problem.truth.dense_fields
    assert problem.truth.pixel_noise(problem.sky).nnz == 4 * MASK.sum()


def test_models_survive_pickling_and_print_usefully():
    field = pickle.loads(pickle.dumps(FIELDS[0].replace(noise=NOISE + tq.PixelNoise(MAP**2))))
    assert repr(field) == (
        "<Field 'a': spin 0, nside 4, 69.8% of the sky, "
        "WhiteNoise(0.001) + PixelNoise(<array of shape (192,)>), no beam>"
    )
    assert "3 pairs, 4 bands from ell 2 to 9" in repr(build())
    assert tq.Bins.linear(2, 9, 3).ell.tolist() == [3, 6, 8.5]
