"""A field's settings reach all of its files, and the files' statements are compared."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import cap, distance, red

import tomoqml as tq
from tomoqml._job.job import Job
from tomoqml._model.noise import noise_as_arrays

MASK, BINS, ELL = cap(4, 0.7), tq.Bins.linear(2, 9, 4), np.arange(12.0)
CL, TO_NESTED = red(11), hp.nest2ring(4, np.arange(192))
FIDUCIAL = {0: {("a", "a"): CL}, 2: {("a.E", "a.E"): CL, ("a.B", "a.B"): CL / 2}}
VARIANCE = np.outer([0.02, 0.03, 0.005], 4.0 ** hp.pix2vec(4, np.arange(192))[2])


def write(path, values, **keywords):
    hp.write_map(path, values, dtype=float, overwrite=True, **keywords)


def job(folder, field, theory='file = "cl.txt", kind = "Cl"', more=""):
    text = (
        f"bins = {{lmin = 2, lmax = 9, width = 4}}\ntheory = {{{theory}}}\n[[field]]\nname = 'a'\n"
    )
    (folder / "job.toml").write_text(f"{text}{field}\n{more}")
    return Job(folder / "job.toml")


@pytest.fixture
def folder(tmp_path):
    np.savetxt(
        tmp_path / "cl.txt", np.c_[ELL, CL, CL, CL / 2, CL], header="ell axa a.Exa.E a.Bxa.B bxb"
    )
    write(tmp_path / "mask.fits", 1.0 * MASK)
    write(tmp_path / "map.fits", np.random.default_rng(1).normal(size=(3, 192)))
    return tmp_path


def assert_gives(folder, keys, spin, unit=None, **model):
    """The job's result is that of a field made by hand."""
    fields = [tq.Field("a", MASK, spin=spin, **model)]
    maps = tq.simulate(fields, FIDUCIAL[spin], None, 1)
    write(folder / "map.fits", maps["a"], column_units=unit)
    source = f'map = {{file = "map.fits", column = {[0, 1] if spin else 0}}}\nspin = {spin}\n'
    result = job(folder, f'{source}mask = "mask.fits"\n{keys}').run(progress=False)
    assert distance(result, tq.Estimator(fields, FIDUCIAL[spin], BINS).estimate(maps)) < 1e-9


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("is_cut", [False, True])
def test_nest_and_the_sign_of_u_reach_dense_noise(spin, is_cut, folder):
    count = 2 if spin else 1
    root = 0.01 * np.random.default_rng(2).normal(size=(192 * count, 400))
    matrix = root @ root.T
    kept = TO_NESTED[MASK[TO_NESTED]] if is_cut else TO_NESTED
    order = np.concatenate([kept, kept + 192][:count])
    sign = np.where(order < 192, 1, -1)
    stored = matrix[np.ix_(order, order)] * np.outer(sign, sign)
    fits.writeto(folder / "noise.fits", stored, fits.Header({"POLCCONV": "IAU"}))
    assert_gives(
        folder, 'dense_noise = "noise.fits"\nnest = true', spin, noise=tq.DenseNoise(matrix)
    )


@pytest.mark.parametrize(
    ("names", "rows"),
    [(["QQ", "UU", "QU"], [0, 1, 2]), (["II_COV", "QQ_COV", "QU_COV", "UU_COV"], [0, 0, 2, 1])],
)
def test_a_file_of_variances_gives_all_its_columns(names, rows, folder):
    write(folder / "variance.fits", VARIANCE[rows], column_names=names)
    assert_gives(folder, 'pixel_noise = "variance.fits"', 2, noise=tq.PixelNoise(VARIANCE))


@pytest.mark.parametrize(("header", "rows"), [("", [0, 1]), ("ell TT BB EE", [1, 1, 0])])
def test_a_file_of_noise_spectra_gives_e_and_b(header, rows, folder):
    spectra = np.outer([2e-3, 3e-3], np.ones(12))
    np.savetxt(folder / "noise.txt", np.c_[ELL, spectra[rows].T], header=header)
    noise = tq.SpectrumNoise(spectra) + tq.PixelNoise(0.01)
    assert_gives(folder, 'spectrum_noise = "noise.txt"\npixel_noise = 0.01', 2, noise=noise)


@pytest.mark.parametrize("spin", [0, 2])
def test_a_beam_is_that_of_the_spin(spin, folder):
    beams = np.exp(-np.outer([0.01, 0.02], ELL**2))
    np.savetxt(folder / "beam.txt", np.c_[ELL, beams.T], header="ell INT_BEAM POL_BEAM")
    model = {"noise": tq.PixelNoise(0.01), "beam": beams[spin // 2]}
    assert_gives(folder, 'beam = "beam.txt"\npixel_noise = 0.01', spin, **model)


def test_stated_units_of_temperature_are_converted(folder):
    write(folder / "variance.fits", 1e-6 * VARIANCE[0], column_units="K^2")
    np.savetxt(folder / "cl.txt", np.c_[ELL, 1e6 * CL], header="in muK^2\nell TT")
    assert_gives(
        folder,
        'pixel_noise = "variance.fits"\ntheory = "T"',
        0,
        "mK",
        noise=tq.PixelNoise(VARIANCE[0]),
    )
    scaled = job(folder, 'map = "map.fits"\nscale = 1e3\ntheory = "T"')
    np.testing.assert_allclose(scaled.fiducial["a", "a"], 1e6 * CL)
    stated = job(
        folder, 'map = "map.fits"\ntheory = "T"', 'file = "cl.txt", kind = "Cl", scale = 2.0'
    )
    np.testing.assert_allclose(stated.fiducial["a", "a"], 2e6 * CL)


def test_the_quantity_of_a_field_converts_a_potential(folder):
    np.savetxt(folder / "cl.txt", np.c_[ELL, CL], header="ell PP")
    field = 'map = "map.fits"\ntheory = "P"\n'
    fiducial = job(folder, field + 'quantity = "cmb_convergence"').fiducial
    np.testing.assert_allclose(fiducial["a", "a"], CL * (ELL * (ELL + 1) / 2) ** 2)
    with pytest.warns(tq.AnalysisWarning, match="is the lensing potential"):
        job(folder, field)


@pytest.mark.parametrize("key", ["SKYCOORD", "COORDSYS", "FRAME"])
@pytest.mark.parametrize("kind", ["templates", "pixel_noise", "dense_noise"])
def test_every_file_must_share_the_frame(key, kind, folder):
    write(folder / "map.fits", VARIANCE[0], coord="C")
    values = np.eye(192) if kind == "dense_noise" else VARIANCE[0]
    fits.writeto(folder / "other.fits", values, fits.Header({key: "Galactic", "ORDERING": "RING"}))
    with pytest.raises(
        tq.InputError, match=r"map\.fits is in equatorial .*other\.fits is in Galactic"
    ):
        job(folder, f'map = "map.fits"\n{kind} = "other.fits"')


def test_cross_noise_takes_the_ordering_of_its_fields(folder):
    np.save(folder / "cross.npy", VARIANCE[2][TO_NESTED])
    keys = 'map = "map.fits"\npixel_noise = 1.0\nnest = true\n'
    more = f"[[field]]\nname = 'b'\n{keys}[[cross_noise]]\nfields = ['a', 'b']\npixel_noise = 'cross.npy'"
    ((_, variance),) = noise_as_arrays(job(folder, keys, more=more).fields[0].cross_noise["b"])
    np.testing.assert_array_equal(variance, VARIANCE[2])


def test_what_a_job_leaves_open_is_asked_for(folder):
    shear = 'map = {file = "map.fits", column = [1, 2]}\nspin = 2\n'
    np.savetxt(folder / "late.txt", np.c_[ELL + 4, CL])
    np.savetxt(folder / "three.txt", np.c_[ELL, CL, CL, CL])
    write(folder / "six.fits", np.ones((6, 192)), column_names=list("ABCDEF"))
    for keys, message in [
        ('spectrum_noise = "late.txt"', "starts at ell 4, but the bands at 2"),
        ('spectrum_noise = "three.txt"', "are EE and BB"),
        ('pixel_noise = "six.fits"', "are QQ, UU and QU"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            job(folder, shear + keys)
    with pytest.warns(tq.AnalysisWarning, match="against their names"):
        job(folder, shear.replace("[1, 2]", "[0, 1]"))
    write(folder / "sigma.fits", VARIANCE[0], column_names=["SIGMA"])
    with pytest.raises(tq.InputError, match='give it kind = "deviation"'):
        job(folder, shear + 'pixel_noise = "sigma.fits"')


def test_blanks_are_blamed_on_the_file_that_has_them(folder, caplog):
    place = np.arange(192)
    write(folder / "part.fits", np.where(place < 50, np.nan, 1.0))
    write(folder / "variance.fits", np.where(place < 57, np.nan, 1.0))
    (field,) = job(folder, 'map = "part.fits"\npixel_noise = "variance.fits"').fields
    assert field.mask.sum() == 192 - 57
    assert "dropped 7 pixels that have data, but are blank in its noise" in caplog.text
    assert "inside the mask" not in caplog.text
