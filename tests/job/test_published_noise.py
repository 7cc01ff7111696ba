"""Inverse covariances, hits and deviations give the covariance that they stand for."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import cap, distance, red, shared

import tomoqml as tq
from tomoqml._job.job import Job
from tomoqml._model.noise import noise_as_arrays

RNG, MASK, CL = np.random.default_rng(0), cap(4, 0.7), red(11)
TO_NESTED, SIX = hp.nest2ring(4, np.arange(192)), ["II", "IQ", "IU", "QQ", "QU", "UU"]
ROOTS = RNG.normal(size=(192, 3, 8))
#: Axes (pixel, Stokes parameter, Stokes parameter).
COVARIANCE = 0.01 * ROOTS @ ROOTS.mT
WEIGHTS, HITS = np.linalg.inv(COVARIANCE), 1.0 * RNG.integers(5, 50, 192)


def entries(blocks, names):
    return np.array([blocks[:, "IQU".index(name[0]), "IQU".index(name[1])] for name in names])


def of_spin(blocks, spin):
    return entries(blocks, ["QQ", "UU", "QU"]) if spin else blocks[:, 0, 0]


def write(path, values, names=None, unit=None, **keywords):
    hp.write_map(
        path, values, dtype=float, column_names=names, column_units=unit, overwrite=True, **keywords
    )


@pytest.fixture
def folder(tmp_path):
    rows = np.c_[np.arange(12), CL, CL, CL / 2]
    np.savetxt(tmp_path / "cl.txt", rows, header="ell axa a.Exa.E a.Bxa.B")
    write(tmp_path / "mask.fits", 1.0 * MASK)
    write(tmp_path / "map.fits", np.random.default_rng(1).normal(size=(3, 192)), unit="mK")
    return tmp_path


def job(folder, keys, spin=0, top=""):
    (folder / "job.toml").write_text(
        f'{top}\nbins = {{lmin = 2, lmax = 9, width = 4}}\ntheory = {{file = "cl.txt", kind = "Cl"}}\n'
        f'[[field]]\nname = "a"\nspin = {spin}\nmask = "mask.fits"\n'
        f'map = {{file = "map.fits", column = {[1, 2] if spin else 0}}}\n{keys}'
    )
    return Job(folder / "job.toml")


def variance(folder, keys, spin=0, top=""):
    keys = f'pixel_noise = {{file = "noise.fits"{", " * bool(keys)}{keys}}}'
    ((_, values),) = noise_as_arrays(job(folder, keys, spin, top).fields[0].noise)
    return values


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("kind", ["covariance", "inverse"])
def test_six_entries_in_nested_order_with_the_iau_sign(kind, is_named, spin, folder):
    stored = entries(COVARIANCE if kind == "covariance" else WEIGHTS, SIX)
    stored = stored[:, TO_NESTED] * np.c_[[1, 1, -1, 1, -1, 1]]
    header = [("POLCCONV", "IAU")]
    write(
        folder / "noise.fits",
        stored,
        SIX if is_named else [*"ABCDEF"],
        nest=True,
        extra_header=header,
    )
    keys = f'kind = "{kind}"'
    if not is_named:
        with pytest.raises(tq.InputError, match="or list six as II"):
            variance(folder, keys, spin)
        keys += ", column = [0, 1, 2, 3, 4, 5]"
    np.testing.assert_allclose(variance(folder, keys, spin), of_spin(COVARIANCE, spin))


@pytest.mark.parametrize("spin", [0, 2])
def test_a_planck_map_gives_its_covariances_or_its_hits(spin, folder):
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", *(f"{each}_COV" for each in SIX)]
    stored = [*RNG.normal(size=(3, 192)), HITS, *(1e-6 * entries(COVARIANCE, SIX))]
    units, remark = (
        3 * ["K_CMB"] + [""] + 6 * ["(K_CMB)^2"],
        [("COMMENT", "Maps, hits and covariances")],
    )
    write(folder / "noise.fits", stored, names, units, extra_header=remark)
    np.testing.assert_allclose(variance(folder, "", spin), of_spin(COVARIANCE, spin))
    np.testing.assert_allclose(variance(folder, "sigma_0 = 3", spin), 9 / HITS)


def test_named_weights_bring_those_that_they_are_coupled_to(folder):
    write(folder / "noise.fits", entries(WEIGHTS, SIX), [f"{each}_IVAR" for each in SIX])
    found = variance(folder, 'kind = "inverse", column = [3, 5, 4]', 2)
    np.testing.assert_allclose(found, of_spin(COVARIANCE, 2))
    np.testing.assert_allclose(
        variance(folder, 'kind = "inverse", column = 0'), COVARIANCE[:, 0, 0]
    )


def test_wmap_weights_with_a_sigma_0(folder):
    def table(name, **columns):
        hdu = fits.BinTableHDU(
            np.rec.fromarrays([each[TO_NESTED] for each in columns.values()], names=[*columns]),
            name=name,
        )
        hdu.header["ORDERING"] = "NESTED"
        return hdu

    qq, uu, qu = of_spin(WEIGHTS, 2)
    maps = table("Stokes Maps", TEMPERATURE=qu, N_OBS=HITS)
    weights = table("Weight Arrays", N_OBS=HITS, QQ=qq, QU=qu, UU=uu)
    fits.HDUList([fits.PrimaryHDU(), maps, weights]).writeto(folder / "noise.fits")
    blocks = np.zeros_like(WEIGHTS)
    blocks[:, 1:, 1:] = 4 * np.linalg.inv(WEIGHTS[:, 1:, 1:])
    np.testing.assert_allclose(variance(folder, "sigma_0 = 2", 2), of_spin(blocks, 2))
    np.testing.assert_allclose(variance(folder, "sigma_0 = 2"), 4 / HITS)
    for spin, message in [(0, "N_OBS.* sigma_0"), (2, "WEIGHT ARRAYS.* sigma_0")]:
        with pytest.raises(tq.InputError, match=message):
            variance(folder, "", spin)


@pytest.mark.parametrize(
    ("keys", "power", "size", "unit"),
    [
        *(
            ('kind = "inverse"', -1, 1e-6, u)
            for u in ("uK^-2", "1/uK^2", "uK-2", "/uK2", "(uK_CMB)**-2")
        ),
        ('kind = "inverse", scale = 1e6', -1, 1e-6, "K^-2"),
        ('kind = "deviation"', 0.5, 1e-3, "K"),
        ('kind = "deviation", scale = 0.5', 0.5, 2, None),
        ("sigma_0 = 2, scale = 10", -1, 0.4, "counts"),
    ],
)
def test_units_and_a_scale_are_those_of_the_stored_values(keys, power, size, unit, folder):
    write(folder / "noise.fits", size * COVARIANCE[:, 0, 0] ** power, unit=unit)
    np.testing.assert_allclose(variance(folder, keys), COVARIANCE[:, 0, 0])


def test_deviations_of_q_and_u(folder):
    sigmas = entries(COVARIANCE, ["II", "QQ", "UU"]) ** 0.5
    names, header = ["SIGMA_I", "SIGMA_Q", "SIGMA_U"], [("POLCCONV", "IAU")]
    write(folder / "noise.fits", sigmas, names, extra_header=header)
    found = variance(folder, 'kind = "deviation"', 2)
    np.testing.assert_allclose(found, [*sigmas[1:] ** 2, np.zeros(192)])


def test_weights_are_inverted_before_they_are_rotated(folder):
    found, top = [], 'rotate_to = "galactic"\ndefaults = {frame = "equatorial"}'
    for kind, blocks in {"covariance": COVARIANCE, "inverse": WEIGHTS}.items():
        write(folder / "noise.fits", entries(blocks, SIX))
        found.append(variance(folder, f'kind = "{kind}"', 2, top))
    np.testing.assert_allclose(*found)
    assert not np.allclose(found[0], of_spin(COVARIANCE, 2))


def test_pixels_that_the_weights_do_not_determine_are_dropped(folder, caplog):
    blocks, (empty, once, unpolarised) = WEIGHTS.copy(), np.flatnonzero(MASK)[:3]
    pointing = np.array([1, np.cos(1), np.sin(1)])
    blocks[empty], blocks[once] = 0, np.outer(pointing, pointing).astype(np.float32)
    blocks[unpolarised] = np.diag([4, 0, 0])
    write(folder / "noise.fits", entries(blocks, SIX))
    for spin, lost in [(0, [empty, once]), (2, [empty, once, unpolarised])]:
        (field,) = job(folder, 'pixel_noise = {file = "noise.fits", sigma_0 = 1}', spin).fields
        assert np.flatnonzero(MASK & ~field.mask).tolist() == lost
        assert f"dropped {len(lost)} pixels" in caplog.text


def test_the_hits_of_a_real_survey(folder):
    path = shared("data/instrument/norm_nHits_SA_35FOV.fits")
    hits = hp.read_map(path, dtype=float)
    write(folder / "map.fits", RNG.normal(size=hits.size))
    write(folder / "mask.fits", np.ones(hits.size))
    with pytest.raises(tq.InputError, match=r"'nHits' in its file name.* sigma_0"):
        job(folder, f"nside = 4\npixel_noise = '{path}'")
    keys = f"nside = 4\npixel_noise = {{file = '{path}', sigma_0 = 2}}"
    ((_, found),) = noise_as_arrays(job(folder, keys).fields[0].noise)
    np.testing.assert_allclose(found, 4 / np.where(hits, hits, np.nan))


@pytest.mark.parametrize("key", ["pixel_noise", "dense_noise"])
@pytest.mark.parametrize(
    ("cards", "word", "fix"),
    [
        ({"COMMENT": "Res 4 N-Inverse file"}, "Inverse", 'kind = "inverse"'),
        ({"COMMENT": "N^-1 of the map"}, "N^-1", 'kind = "inverse"'),
        ({"EXTNAME": "INV_COV"}, "INV_COV", 'kind = "inverse"'),
        ({"BUNIT": "(km/s)^-2"}, "(km/s)^-2", 'kind = "inverse"'),
        ({"EXTNAME": "NHITS"}, "NHITS", "sigma_0"),
        ({"BUNIT": "counts"}, "counts", "sigma_0"),
        ({"COMMENT": "The standard deviation"}, "deviation", 'kind = "deviation"'),
        ({"BUNIT": "uK"}, "uK", 'kind = "deviation"'),
        ({"EXTNAME": "WHITE_NOISE", "COMMENT": "sigma^2 in double precision"}, None, None),
        ({"BUNIT": "km2 s-2"}, None, None),
    ],
)
def test_a_file_that_says_otherwise_is_no_covariance_by_default(key, cards, word, fix, folder):
    values = np.diag(HITS) if key == "dense_noise" else HITS
    fits.writeto(folder / "noise.fits", values, fits.Header(cards | {"ORDERING": "RING"}))
    if word is None:
        job(folder, f'{key} = "noise.fits"')
        return
    with pytest.raises(tq.InputError) as error:
        job(folder, f'{key} = "noise.fits"')
    assert all(each in str(error.value) for each in ("noise.fits", f"'{word}'", fix))
    job(folder, f'{key} = {{file = "noise.fits", kind = "covariance", scale = 1}}')


@pytest.mark.parametrize(
    ("keys", "unit", "sign", "message"),
    [
        ('kind = "deviation", sigma_0 = 1', None, 1, "leave out that or kind"),
        ("sigma_0 = 1", "mK^-2", 1, "holds its sigma_0 already"),
        ('kind = "inverse"', "uK^2", 1, "give the file a scale"),
        ('kind = "inverse"', None, -1, "is negative"),
        ('kind = "deviation"', None, -1, "is negative"),
        ('kind = "hits"', None, 1, "'inverse' or 'deviation'"),
        ("sigma0 = 1", None, 1, "did you mean 'sigma_0'"),
    ],
)
def test_keys_that_do_not_suit_the_file_are_refused(keys, unit, sign, message, folder):
    write(folder / "noise.fits", sign * HITS, unit=unit)
    with pytest.raises(tq.InputError, match=message):
        job(folder, f'pixel_noise = {{file = "noise.fits", {keys}}}').plan()


@pytest.mark.parametrize(
    ("names", "spin"), [(None, 0), (None, 2), (["I_STOKES", "Q_STOKES", "II_COV"], 2)]
)
def test_columns_that_their_names_leave_open_are_asked_for(names, spin, folder):
    write(folder / "noise.fits", of_spin(COVARIANCE, 2), names)
    with pytest.raises(tq.InputError, match="say which of the columns"):
        variance(folder, "", spin)


def test_a_depth_and_numbered_weights_are_asked_about(folder):
    write(folder / "noise.fits", HITS, ["DEPTH"], unit="uK-arcmin")
    with pytest.raises(tq.InputError, match=f"{hp.nside2resol(4, arcmin=True):.2f} arcmin wide"):
        variance(folder, 'kind = "deviation"')
    write(folder / "noise.fits", [HITS] * 4, ["N_OBS", "M11", "M12", "M22"])
    with pytest.raises(tq.InputError, match="say which of the columns"):
        variance(folder, "sigma_0 = 2", spin=2)


def test_noise_between_fields_is_a_covariance(folder):
    write(folder / "noise.fits", HITS)
    keys = '[[field]]\nname = "b"\ntheory = "a"\nmap = "map.fits"\n[[cross_noise]]\nfields = ["a", "b"]\n'
    with pytest.raises(tq.InputError, match="no inverse or root of its own"):
        job(folder, keys + 'pixel_noise = {file = "noise.fits", sigma_0 = 1}')


def test_weights_in_python():
    blocks = np.zeros_like(WEIGHTS)
    blocks[:, 1:, 1:] = np.linalg.inv(WEIGHTS[:, 1:, 1:])
    for weights, spin, right in [
        (HITS, None, 1 / HITS),
        (of_spin(WEIGHTS, 2), None, of_spin(blocks, 2)),
        *((entries(WEIGHTS, SIX), spin, of_spin(COVARIANCE, spin)) for spin in (0, 2)),
    ]:
        ((_, found),) = noise_as_arrays(tq.PixelNoise.from_inverse(weights, sigma_0=3, spin=spin))
        np.testing.assert_allclose(found, 9 * right)
    with pytest.raises(tq.InputError, match="with spin=0 or spin=2"):
        tq.PixelNoise.from_inverse(entries(WEIGHTS, SIX))


def dense_weights(spin, seen):
    """Returns a covariance, and the inverse of its block of `seen` pixels, with zeros elsewhere."""
    rows = np.tile(seen, 2 if spin else 1)
    root = 0.01 * RNG.normal(size=(rows.size, 2 * rows.size))
    covariance, weights = root @ root.T, np.zeros((rows.size, rows.size))
    weights[np.ix_(rows, rows)] = np.linalg.inv(covariance[np.ix_(rows, rows)])
    return covariance, weights


def write_as_nested_iau(path, matrix, dtype=float):
    order = np.r_[TO_NESTED, TO_NESTED + 192][: len(matrix)]
    sign = np.where(order < 192, 1, -1)
    header = fits.Header({"ORDERING": "NESTED", "POLCCONV": "IAU", "NSIDE": 4})
    fits.writeto(path, (matrix[np.ix_(order, order)] * np.outer(sign, sign)).astype(dtype), header)


def distance_from(found, spin, **model):
    field = tq.Field("a", MASK, spin=spin, **model)
    found.maps = tq.simulate([field], found.fiducial, None, 1)
    right = tq.Estimator([field], found.fiducial, found.bins).estimate(found.maps)
    return distance(found.run(progress=False), right)


@pytest.mark.parametrize("spin", [0, 2])
def test_the_covariance_of_observed_pixels_is_a_block_of_the_inverse(spin, folder):
    seen = cap(4, 0.9)
    covariance, weights = dense_weights(spin, seen)
    write_as_nested_iau(folder / "noise.fits", 4 * weights)
    keys = 'dense_noise = {file = "noise.fits", sigma_0 = 6, scale = 9}'
    assert distance_from(job(folder, keys, spin), spin, noise=tq.DenseNoise(covariance)) < 1e-9

    read, rows = tq.read_covariance(folder / "noise.fits", sigma_0=2), weights.any(axis=0)
    np.testing.assert_allclose(read, np.where(np.outer(rows, rows), covariance, np.nan), atol=1e-14)
    write(folder / "mask.fits", np.ones(192))
    with pytest.raises(tq.InputError, match=f"no weight to {np.sum(~seen)} observed pixels"):
        job(folder, keys, spin)


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize(("dtype", "limit"), [(float, 1e-9), (np.float32, 1e-4)])
def test_modes_with_no_weight_are_deprojected(spin, dtype, limit, folder):
    """Single precision rounds the weights by 6e-8, and their condition number is about 30."""
    covariance, weights = dense_weights(spin, cap(4, 0.9))
    modes = RNG.normal(size=(2, len(weights)))
    weighted = modes @ weights
    weights -= weighted.T @ np.linalg.solve(weighted @ modes.T, weighted)
    write_as_nested_iau(folder / "noise.fits", weights, dtype)
    found = job(folder, 'dense_noise = {file = "noise.fits", kind = "inverse"}', spin)
    model = {"noise": tq.DenseNoise(covariance), "templates": modes.reshape(2, -1, 192).squeeze()}
    assert distance_from(found, spin, **model) < limit
    with pytest.raises(tq.InputError, match="no weight to 2 modes"):
        tq.read_covariance(folder / "noise.fits", kind="inverse")


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 1], [1, 1]], [[0, 0], [0, 0]]]
)
def test_a_matrix_that_is_no_inverse_covariance_is_refused(matrix, tmp_path):
    np.save(tmp_path / "noise.npy", matrix)
    with pytest.raises(tq.InputError, match="is no inverse covariance"):
        tq.read_covariance(tmp_path / "noise.npy", kind="inverse")
