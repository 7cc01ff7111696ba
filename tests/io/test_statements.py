"""What a file states is honoured or refused, and what it leaves open is asked for."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import tomoqml as tq

VALUES = np.random.default_rng(1).normal(size=(3, 192))
RA, DEC = np.random.default_rng(2).uniform([[0], [-90]], [[360], [90]], (2, 100))
COUNTS = np.bincount(hp.ang2pix(4, RA, DEC, lonlat=True), minlength=192)


def extension(columns, name=None, **cards):
    hdu = fits.BinTableHDU(Table(columns), name=name)
    hdu.header.update(cards)
    return hdu


@pytest.fixture
def write(tmp_path):
    def write(*extensions):
        fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(tmp_path / "a.fits", overwrite=True)
        return tmp_path / "a.fits"

    return write


@pytest.mark.parametrize(
    "signs",
    [
        {"Q": 1, "U": -1, "Q_VAR": 1, "U_VAR": 1},
        {"U_STOKES": -1, "WEI_Q": 1, "WEI_U": 1, "COV_QU": -1, "IU_COV": -1, "SIGMA_U": 1},
        {"TEMPERATURE": 1, "N_OBS": 1},
        {"II": 1, "QQ": 1, "UU": 1},
        {"QMAP": 1, "UMAP": -1, "HITS": 1},
    ],
)
def test_only_what_is_odd_in_u_changes_sign(signs, write):
    path = write(extension(dict.fromkeys(signs, np.ones(48)), ORDERING="RING", POLCCONV="IAU"))
    assert tq.read_map(path, list(signs))[:, 0].tolist() == list(signs.values())


def test_an_unnamed_u_is_negated_with_a_warning(write):
    path = write(extension(dict(zip("ABC", VALUES, strict=True)), ORDERING="RING", POLCCONV="IAU"))
    with pytest.warns(tq.AnalysisWarning, match="does not say which column is U"):
        np.testing.assert_array_equal(tq.read_map(path, 2), -VALUES[2])


def test_the_polarised_cut_sky_format_of_healpix(write):
    cards = {"ORDERING": "RING", "NSIDE": 4, "INDXSCHM": "EXPLICIT", "GRAIN": 1, "POLCCONV": "IAU"}
    names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
    common = {"N_OBS": np.ones(150, int), "SERROR": np.full(150, 0.5)}
    path = write(
        *(
            extension({"PIXEL": np.arange(150), "SIGNAL": own[:150]} | common, name, **cards)
            for name, own in zip(names, VALUES, strict=True)
        )
    )
    read = tq.read_map(path, range(9))[:, :150]
    np.testing.assert_array_equal(read[::3], VALUES[:, :150] * [[1], [1], [-1]])
    assert (read[2::3] == 0.5).all()


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"ORDERING": "RING", "HPXNEST": True}, "contradicts itself"),
        ({"ORDERING": "SPIRAL"}, "RING or NESTED"),
        ({"ORDERING": "RING", "POLCCONV": "OTHER"}, "COSMO or IAU"),
        ({"ORDERING": "RING", "PIXTYPE": "GLESP"}, "HEALPIX is expected"),
        ({"ORDERING": "RING", "INDXSCHM": "SPARSE"}, "IMPLICIT or EXPLICIT"),
    ],
)
def test_statements_that_are_not_understood_are_refused(cards, message, write):
    with pytest.raises(tq.InputError, match=message):
        tq.read_map(write(extension({"T": VALUES[0]}, **cards)))


def test_maps_in_a_vector_column_and_under_one_name(write):
    path = write(extension({"FLUX": VALUES.T}, ORDERING="RING", NSIDE=4))
    np.testing.assert_array_equal(tq.read_map(path, [0, 1, 2]), VALUES)
    path = write(extension({"map1": VALUES[0], "map2": VALUES[1]}, ORDERING="RING"))
    path.write_bytes(path.read_bytes().replace(b"map2", b"map1"))
    np.testing.assert_array_equal(tq.read_map(path, 1), VALUES[1])
    with pytest.raises(tq.InputError, match="several maps named 'map1'"):
        tq.read_map(path, "map1")


def test_a_stack_of_more_maps_than_pixels(tmp_path):
    stack = np.arange(200 * 48.0).reshape(200, 48)
    np.save(tmp_path / "stack.npy", stack)
    np.testing.assert_array_equal(tq.read_map(tmp_path / "stack.npy", 7, nest=False), stack[7])
    np.save(tmp_path / "stack.npy", stack[:108])
    with pytest.warns(tq.AnalysisWarning, match="either axis"):
        assert tq.read_map(tmp_path / "stack.npy", nest=False).size == 48


def test_a_beam_beside_the_maps_of_planck(write):
    beam = np.exp(-(np.arange(17.0) ** 2) / 200)
    maps = extension({"I_STOKES": VALUES[0]}, PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=4)
    path = write(maps, extension({"INT_BEAM": beam, "POL_BEAM": beam**2}, "BEAMTF"))
    np.testing.assert_array_equal(tq.read_beam(path), beam)
    np.testing.assert_array_equal(tq.read_beam(path, "POL_BEAM"), beam**2)
    with pytest.raises(tq.InputError, match="only maps"):
        tq.read_beam(write(maps))


def test_functions_of_ell_that_are_scaled_late_or_banded(tmp_path):
    path, ell = tmp_path / "noise.txt", np.arange(2.0, 40)
    np.savetxt(path, np.c_[ell, 1e-3 * ell * (ell + 1) / 2 / np.pi], header="ell Dl")
    np.testing.assert_allclose(tq.read_beam(path), 1e-3)
    np.savetxt(path, np.c_[ell + 8, 1 / ell])
    with pytest.warns(tq.AnalysisWarning, match="starts at ell 10"):
        assert tq.read_beam(path)[10] == 0.5
    for centres in (4.5 + 10 * ell, 5 * ell):
        np.savetxt(path, np.c_[centres, 1 / ell])
        with pytest.raises(tq.InputError, match="every multipole"):
            tq.read_beam(path)


@pytest.mark.parametrize(
    "header",
    [
        "RA [deg] Dec [deg] z",
        "Columns: ra dec z",
        "RA and Dec in degrees\nra dec z",
        "Sorted by Dec RA\nra dec z",
        "ra, dec, z",
    ],
)
def test_the_header_of_a_catalogue_is_the_line_that_fits(header, tmp_path):
    np.savetxt(tmp_path / "objects.txt", np.c_[RA, DEC, 0 * RA], header=header)
    np.testing.assert_array_equal(tq.read_catalog(tmp_path / "objects.txt", 4).counts[0], COUNTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# catalogue ra dec\n# ra dec z\n1 2 3\n", "several lines that could be its header"),
        ("# ra dec\n7 1 2\n", "fits its rows"),
        ("ra dec z\n1 2 3\n2 3\n", "line 3 .* fewer columns"),
        ("ra,dec,ra\n1,2,3\n", "2 columns named 'ra'"),
        ("ra [Mpc],dec\n1,2\n", "no known angle"),
        ("ra,dec\n-9999,2\n", "on the sphere"),
    ],
)
def test_catalogues_that_leave_their_positions_open(text, message, tmp_path):
    (tmp_path / "objects.txt").write_text(text)
    with pytest.raises(tq.InputError, match=message):
        tq.read_catalog(tmp_path / "objects.txt", 4)


@pytest.mark.parametrize(
    ("unit", "lon", "lat"), [("rad", np.radians(RA), np.radians(DEC)), ("hour", RA / 15, DEC)]
)
def test_positions_that_look_like_another_unit(unit, lon, lat, write):
    path = write(extension({"ra": lon, "dec": lat}))
    with pytest.warns(tq.AnalysisWarning, match=f"look like {unit}"):
        tq.read_catalog(path, 4)
    np.testing.assert_array_equal(tq.read_catalog(path, 4, unit=unit).counts[0], COUNTS)
    with pytest.raises(tq.InputError, match="leave unit out"):
        tq.read_catalog(write(extension({"ra": RA, "dec": DEC}, TUNIT1="deg")), 4, unit=unit)


def test_null_redshifts_are_in_no_bin(write):
    path = write(extension({"ra": RA, "dec": DEC, "bin": np.arange(100) % 2}, TNULL3=0))
    with pytest.warns(tq.AnalysisWarning, match="50 objects .* have no bin"):
        assert tq.read_catalog(path, 4, redshift="bin", edges=[0, 2]).counts.sum() == 50


def test_a_catalogue_in_another_format_is_named(tmp_path):
    (tmp_path / "objects.bin").write_bytes(bytes(range(256)))
    with pytest.raises(tq.InputError, match=r"it is binary data: .* convert it"):
        tq.read_catalog(tmp_path / "objects.bin", 4)


def test_nest_as_text_goes_by_its_meaning(tmp_path):
    np.save(tmp_path / "map.npy", VALUES[0])
    np.save(tmp_path / "matrix.npy", np.diag(VALUES[0]))
    reordered = hp.reorder(VALUES[0], n2r=True)
    for nest, expected in {"RING": VALUES[0], "false": VALUES[0], "nested": reordered}.items():
        np.testing.assert_array_equal(tq.read_map(tmp_path / "map.npy", nest=nest), expected)
        matrix = tq.read_covariance(tmp_path / "matrix.npy", nest=nest)
        np.testing.assert_array_equal(matrix.diagonal(), expected)
    with pytest.raises(tq.InputError, match="nest must be True"):
        tq.read_map(tmp_path / "map.npy", nest="auto")


def test_a_list_of_pixels_with_no_nside_takes_the_users(write):
    listed = np.arange(20, 190, 3)
    path = write(extension({"HPIX": listed, "FRACGOOD": VALUES[0, listed]}, ORDERING="RING"))
    expected = np.where(np.isin(np.arange(192), listed), VALUES[0], np.nan)
    np.testing.assert_array_equal(tq.read_map(path, nside=4), expected)
    for nside in (None, 2):
        with pytest.raises(tq.InputError, match="states no NSIDE: give theirs as nside"):
            tq.read_map(path, nside=nside)
    with pytest.warns(tq.AnalysisWarning, match="would fit a lower one"):
        tq.read_map(path, nside=8)


def test_a_zip_of_a_folder_of_maps(tmp_path):
    (tmp_path / "maps").mkdir()
    np.save(tmp_path / "maps/dust.npy", VALUES[0])
    np.save(tmp_path / "maps/stars.npy", VALUES[1])
    path = shutil.make_archive(tmp_path / "maps", "zip", tmp_path, "maps")
    np.testing.assert_array_equal(tq.read_map(path, "stars", nest=False), VALUES[1])
    hp.write_map(tmp_path / "maps/cmb.fits", VALUES[2], dtype=float)
    with pytest.raises(tq.InputError, match=r"maps/cmb\.fits.* unpack it"):
        tq.read_map(shutil.make_archive(tmp_path / "maps", "zip", tmp_path, "maps"))


def test_a_noise_spectrum_whose_remarks_speak_of_dl_asks_for_its_kind(tmp_path):
    path, ell = tmp_path / "noise.txt", np.arange(2.0, 40)
    np.savetxt(path, np.c_[ell, ell * (ell + 1) / 2 / np.pi], header="Noise, as D_l\nell N")
    with pytest.raises(tq.InputError, match='give kind = "Dl"'):
        tq.read_beam(path)
    np.testing.assert_allclose(tq.read_beam(path, kind="Dl"), 1)
    np.savetxt(path, np.c_[ell, 1 / ell], header="exp(-l(l+1) sigma^2 / 2)\nell B")
    np.testing.assert_allclose(tq.read_beam(path)[2:], 1 / ell)


def test_columns_with_no_names_are_called_by_the_numbers_that_choose_them(tmp_path):
    np.savetxt(tmp_path / "noise.txt", [[ell, 0.2, 0.3] for ell in range(9)])
    assert [tq.read_beam(tmp_path / "noise.txt", each)[2] for each in (0, 1)] == [0.2, 0.3]
    with pytest.raises(tq.InputError, match=r"its 2 functions: .* without quotes"):
        tq.read_beam(tmp_path / "noise.txt", "1")
