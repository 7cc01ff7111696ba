"""Job files that start from a survey's own products."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from helpers import cap, distance, errors, red, table

import tomoqml as tq
from tomoqml._catalogs.shared_objects import with_shared_randoms
from tomoqml._job.job import Job
from tomoqml._model.field import footprint_of
from tomoqml._model.noise import noise_as_arrays, terms_of
from validation.skies import draw_alm

pytestmark = pytest.mark.threaded

BINS = "[bins]\nlmin = 2\nlmax = 5\nwidth = 2\n"
CCL = """
[theory]
limber = true
cosmology = {Omega_c = 0.25, Omega_b = 0.05, h = 0.7, n_s = 1, sigma8 = 0.8, transfer_function = "bbks"}
"""
RNG, MASK, Z = np.random.default_rng(0), cap(16, 0.7), np.linspace(0, 1, 50)
RA, SINE, REDSHIFT, WEIGHT, E1, E2 = RNG.uniform(
    [[0], [-1], [0], [1], [-1], [-1]], [[360], [1], [1], [2], [1], [1]], (6, 30_000)
)
DEC = np.degrees(np.arcsin(SINE))
INSIDE = MASK[hp.ang2pix(16, RA, DEC, lonlat=True)]


@pytest.fixture
def folder(tmp_path):
    columns = {"ra": RA, "dec": DEC, "z": REDSHIFT, "w": WEIGHT, "e1": E1, "e2": E2}
    Table(columns).write(tmp_path / "objects.fits")
    np.savez(tmp_path / "randoms.npz", ra=RA[::-1], dec=DEC)
    hp.write_map(tmp_path / "mask.fits", MASK, dtype=float, coord="C")
    np.savetxt(tmp_path / "nz.txt", np.c_[Z, Z * (1 - Z) ** 3, Z**3 * (1 - Z)])
    return tmp_path


def job_of(folder, text, top=""):
    (folder / "job.toml").write_text(top + BINS + text)
    return Job(folder / "job.toml")


def variance_of(noise):
    return sum(values for _, values in noise_as_arrays(noise))


def assert_same(job, field, means):
    (own,) = (each for each in job.fields if each.name == field.name)
    np.testing.assert_allclose(job.maps[field.name], means, atol=1e-12)
    np.testing.assert_allclose(variance_of(own.noise), variance_of(field.noise), rtol=1e-6)


SURVEY = """
[defaults]
nside = 2
mask = "mask.fits"
[[field]]
name = "g{n}"
catalog = {file = "objects.fits", redshift = "z", edges = [0, 0.3, 0.6]}
randoms = "randoms.npz"
nz = {file = "nz.txt", column = "{n}"}
bias = [1.2, 1.5]
[[field]]
name = "s"
spin = 2
catalog = {file = "objects.fits", values = ["e1", "-e2"], weight = "w", cuts = "z >= 0.5"}
multiplicative_bias = 0.1
nz = {file = "nz.txt", column = 2}
[output]
sacc = "job.sacc"
"""


def test_a_survey_gives_what_python_gives_with_both_solvers(folder):
    pytest.importorskip("pyccl")
    job, kept = job_of(folder, CCL + SURVEY), INSIDE & (REDSHIFT >= 0.5)
    result = job.run(progress=False)
    job.write(result)

    def counts(lon, lat):
        return np.bincount(
            hp.ang2pix(32, lon, lat, lonlat=True), minlength=12 * 32**2
        ) * hp.ud_grade(1.0 * MASK, 32)

    made = [
        tq.overdensity(name, counts(RA[rows], DEC[rows]), None, 2, randoms=counts(RA[::-1], DEC))
        for name, rows in {"g1": REDSHIFT < 0.3, "g2": (REDSHIFT >= 0.3) & (REDSHIFT < 0.6)}.items()
    ]
    shear = [E1[kept], -E2[kept]]
    made.append(
        tq.catalog_field(
            "s",
            RA[kept],
            DEC[kept],
            shear,
            2,
            weights=WEIGHT[kept],
            spin=2,
            multiplicative_bias=0.1,
        )
    )
    model = tq.CCLModel.of(tq.load(folder / "job.h5"))
    assert (model.parameters["bias_g2"], model()["g1", "s.E"][2] < 0) == (1.5, True)
    qml = tq.Estimator([field for field, _ in made], model(), job.bins)
    assert distance(result, qml.estimate({field.name: means for field, means in made})) < 1e-6
    tracers = pytest.importorskip("sacc").Sacc.load_fits(str(folder / "job.sacc")).tracers
    assert tracers["s"].quantity == "galaxy_shear"
    np.testing.assert_allclose(tracers["g2"].nz, Z**3 * (1 - Z))

    other = job_of(folder, CCL + SURVEY + '[estimator]\nsolver = "iterative"\naccuracy = 0.3').run(
        progress=False
    )
    assert np.std((table(other) - table(result)) / errors(result)) < 0.3


def test_a_shear_with_no_theory(folder):
    text = '[[field]]\nname = "s"\nspin = 2\nnside = 4\ncatalog = {file = "objects.fits", values = ["e1", "e2"]}'
    result = job_of(folder, text).run(progress=False)
    assert np.abs(table(result) / errors(result)).max() < 4


def test_samples_from_one_file_get_their_cross_noise(folder):
    text = '[defaults]\nnside = 2\nmask = "mask.fits"\n'
    for name, keys in {"a": 'cuts = "z < 0.6"', "b": 'cuts = "z > 0.4", weight = "w"'}.items():
        text += f'[[field]]\nname = "{name}"\ncatalog = {{file = "objects.fits", {keys}}}\n'
        text += f'[[field]]\nname = "v{name}"\ncatalog = {{file = "objects.fits", values = "e1", {keys}}}\n'
    a, va, b, _ = job_of(folder, text).fields
    assert (list(a.cross_noise), list(va.cross_noise), list(b.cross_noise)) == (["b"], ["vb"], [])

    def sums(rows, weights):
        return np.bincount(hp.ang2pix(2, RA, DEC, lonlat=True), rows * INSIDE * weights, 48)[a.mask]

    both = sums(abs(REDSHIFT - 0.5) < 0.1, WEIGHT)
    first, second = sums(REDSHIFT < 0.6, 1), sums(REDSHIFT > 0.4, WEIGHT)
    area = hp.ud_grade(1.0 * MASK, 2)[a.mask]
    expected = both.sum() / first.sum() / second.sum() * area.sum() / area
    np.testing.assert_allclose(variance_of(a.cross_noise["b"])[a.mask], expected)
    ratios = variance_of(va.cross_noise["vb"])[a.mask] * first * second
    assert ratios.sum() / both.sum() == pytest.approx(E1.var(), rel=0.05)

    stated = job_of(
        folder, text + f'[[cross_noise]]\nfields = ["b", "a"]\nshared = {both.sum() / 2}'
    ).fields
    np.testing.assert_allclose(variance_of(stated[2].cross_noise["a"])[a.mask], expected / 2)
    assert not stated[0].cross_noise


def test_two_values_of_the_same_objects_share_their_noise_but_not_their_signal(folder):
    """The correlation from 30,000 objects has an error of about 0.005."""
    first, second = E1 + 3 * SINE, 100 * (0.8 * E2 - 0.6 * E1 + 3 * SINE)
    np.savez(folder / "two.npz", ra=RA, dec=DEC, a=first, b=second)
    text = "[defaults]\nnside = 2\n"
    for name in "ab":
        text += f'[[field]]\nname = "{name}"\ncatalog = {{file = "two.npz", values = "{name}"}}\n'
    covariance = variance_of(job_of(folder, text).fields[0].cross_noise["b"])
    counts = np.bincount(hp.ang2pix(2, RA, DEC, lonlat=True))
    assert np.mean(covariance * counts) / (100 * E1.var()) == pytest.approx(-0.6, abs=0.025)


def test_randoms_that_are_cut_to_two_footprints(folder):
    text = "[defaults]\nnside = 2\n"
    for name, cuts in {"a": ("z < 0.5", "dec < 60"), "b": ("z > 0.5", "dec > -60")}.items():
        text += f'[[field]]\nname = "{name}"\ncatalog = {{file = "objects.fits", cuts = {list(cuts)}}}\n'
        text += f'randoms = {{file = "randoms.npz", cuts = "{cuts[1]}"}}\n'
    _, b = with_shared_randoms(job_of(folder, text).fields)
    places = hp.ang2pix(2, RA[::-1], DEC, lonlat=True)
    first, second, both = (
        np.bincount(places, rows) for rows in (DEC < 60, DEC > -60, abs(DEC) < 60)
    )
    ratios = variance_of(b.cross_noise["a"]) * first * second / both
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_shared_objects_that_cannot_be_modelled_are_named(folder):
    text = ""
    for name, nside in ("a", 2), ("b", 3):
        text += f'[[field]]\nname = "{name}"\nnside = {nside}\n'
        text += 'catalog = {file = "objects.fits", values = "e1"}\n'
    with pytest.warns(tq.AnalysisWarning, match="do not nest.* Any noise that they share stays"):
        assert not job_of(folder, text).fields[0].cross_noise


@pytest.mark.parametrize("values", ["", ', values = "e1"'])
def test_objects_that_are_shared_at_two_nsides(folder, values):
    """The mean of a subsample has the covariance with that of all objects that the latter has with itself."""
    text = '[defaults]\nmask = "mask.fits"\n'
    for name, nside, cut in ("all", 2, "z < 2"), ("some", 4, "z < 0.5"):
        text += f'[[field]]\nname = "{name}"\nnside = {nside}\n'
        text += f'catalog = {{file = "objects.fits", cuts = "{cut}"{values}}}\n'
    whole, some = job_of(folder, text).fields
    shared = terms_of(whole.cross_noise["some"], *map(footprint_of, (whole, some)))[0].local.tocoo()
    assert shared.nnz == some.mask.sum()
    ratios = shared.data / variance_of(whole.noise)[whole.mask][shared.row]
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


def test_objects_beyond_the_randoms_are_named(folder):
    randoms = '{file = "randoms.npz", cuts = "dec < 20"}'
    with pytest.warns(
        tq.AnalysisWarning, match="of the objects of field 'objects_1' .* no randoms"
    ):
        job_of(folder, f'[[field]]\nnside = 2\ncatalog = "objects.fits"\nrandoms = {randoms}')


def test_maps_of_counts_and_of_randoms(folder):
    counts, randoms = RNG.poisson(5 * MASK), RNG.poisson(50 * MASK)
    np.savez(folder / "maps.npz", n=counts, r=0.5 * randoms, squares=0.25 * randoms, nest=False)
    text = '[[field]]\nname = "g"\nnside = 4\n' + "".join(
        f'{key} = {{file = "maps.npz", column = "{column}"}}\n'
        for key, column in {"counts": "n", "randoms": "r", "random_squares": "squares"}.items()
    )
    assert_same(job_of(folder, text), *tq.overdensity("g", counts, None, 4, randoms=randoms))


@pytest.mark.parametrize("form", ["healsparse", "threshold", "completeness", "mocpy"])
def test_a_sparse_mask_cuts_objects_at_its_own_resolution(form, folder):
    fine = (
        hp.ud_grade(1.0 * MASK, 64)
        * (RNG.uniform(size=12 * 64**2) > 0.3)
        * RNG.uniform(0.2, 1, 12 * 64**2)
    )
    nested, keys = hp.reorder(fine, r2n=True), 'mask = "sparse"'
    if form == "mocpy":
        pytest.importorskip("mocpy").MOC.from_healpix_cells(np.flatnonzero(nested), 6, 6).save(
            folder / "sparse"
        )
    else:
        kind = bool if form == "healsparse" else np.float64
        stored = pytest.importorskip("healsparse").HealSparseMap.make_empty(4, 64, kind)
        stored[np.flatnonzero(nested)] = nested[nested > 0].astype(kind)
        stored.write(str(folder / "sparse"))
    mask, completeness = fine > 0, None
    if form == "threshold":
        mask, completeness, keys = (
            fine > 0.5,
            fine,
            keys + '\nmask_threshold = 0.5\ncompleteness = "sparse"',
        )
    elif form == "completeness":
        completeness, keys = fine, 'completeness = "sparse"'
    job = job_of(folder, f'[[field]]\nname = "g"\nnside = 2\ncatalog = "objects.fits"\n{keys}')
    counts = np.bincount(hp.ang2pix(64, RA, DEC, lonlat=True), minlength=fine.size)
    assert_same(job, *tq.overdensity("g", counts, mask, 2, completeness=completeness))


def test_fields_in_other_frames_move_with_their_masks(folder):
    """Values outside the mask are huge, and the catalogue has no objects there, so any slip would show."""
    fine = hp.ud_grade(1.0 * MASK, 64)
    hp.write_map(folder / "t.fits", np.where(fine, 1, 1e9), dtype=float)
    lon, lat = hp.pix2ang(64, np.flatnonzero(fine), lonlat=True)
    np.savez(folder / "even.npz", ra=lon, dec=lat)
    text = """[defaults]\nnside = 2\nmask = "mask.fits"
        [[field]]\nname = "t"\nmap = "t.fits"\nwhite_noise = 1\nframe = "equatorial"
        [[field]]\nname = "g"\ncatalog = "even.npz"
        [[field]]\nname = "s"\nspin = 2\ncatalog = {file = "objects.fits", values = ["e1", "e2"]}"""
    job = job_of(folder, text, 'rotate_to = "galactic"\n')
    np.testing.assert_allclose(job.maps["t"][job.fields[0].mask], 1)
    np.testing.assert_allclose(job.maps["g"][job.fields[1].mask], 0, atol=1e-12)
    shear = [E1[INSIDE], E2[INSIDE]]
    assert_same(
        job,
        *tq.catalog_field("s", RA[INSIDE], DEC[INSIDE], shear, 2, spin=2, frame="C", rotate_to="G"),
    )
    assert np.mean(job.fields[0].mask == job.fields[2].mask) > 0.95
    with pytest.raises(tq.InputError, match=r"t\.fits states no known coordinate frame"):
        job_of(folder, text.replace('frame = "equatorial"', ""), 'rotate_to = "galactic"\n')


def test_a_lensing_map_as_harmonics_has_no_pixel_window_and_ends_with_them(folder):
    alm = next(draw_alm("k", {("k", "k"): red(30) * (np.arange(31) > 1)}, 30, RNG))[0]
    hp.write_alm(folder / "klm.fits", alm)
    job = job_of(folder, '[[field]]\nname = "k"\nmap = "klm.fits"\nmask = "mask.fits"\nnside = 4')
    np.testing.assert_array_equal(job.fields[0].beam, np.ones(31))
    np.testing.assert_allclose(
        job.maps["k"], tq.degrade(hp.alm2map(alm, 16), 4, MASK, min_coverage=0).map, atol=1e-12
    )


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("spin = 2", "", "two with spin = 2"),
        ('values = ["e1", "-e2"], ', "", "name the catalog's values"),
        ("bias = [1.2, 1.5]", "bias = [1.2]", "2 fields, but its bias lists 1"),
        ("bias = [1.2, 1.5]", "", "'g1' needs its bias"),
        ("bias = [1.2, 1.5]", "multiplicative_bias = 0.1", "needs a catalog with values"),
        ('"randoms.npz"', '{file = "randoms.npz", column = 1}', "take no 'column'"),
        ('"randoms.npz"', '{file = "randoms.npz", labl = "a"}', "did you mean 'label'"),
        (
            '"randoms.npz"',
            '{file = "randoms.npz", label = "a", labels = [1, 2, 3]}',
            "its randoms have 3",
        ),
        (", column = 2", "", "say which of '0', '1', '2' .* with the key column"),
        ("column = 2", "column = 0", "counts from 0"),
        ("limber = true", 'file = "nz.txt"', "either a file or a cosmology"),
        ("limber = true", 'kind = "Cl"', "'kind' describes a theory table"),
        (CCL, "", "'bias' has no effect without a cosmology"),
    ],
)
def test_mistakes(right, wrong, message, folder):
    pytest.importorskip("pyccl")
    with pytest.raises(tq.InputError, match=message):
        job_of(folder, (CCL + SURVEY).replace(right, wrong))
