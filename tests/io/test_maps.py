"""Maps in every form, and their preparation."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import cap

import tomoqml as tq
from tomoqml._io.maps import map_layouts

NSIDE, NPIX = 16, 3072
X, Y, Z = hp.pix2vec(NSIDE, np.arange(NPIX))
MAPS = np.array([X + Z**2, Y, X * Y + 2]).astype("f4").astype(float)
SEEN = cap(NSIDE, 0.4)
CUT = np.where(SEEN, MAPS, np.nan)
NESTED = hp.reorder(MAPS, r2n=True)


def table(path, columns, **header):
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    hdu.header.update({"ORDERING": "RING", "NSIDE": NSIDE} | header)
    hdu.writeto(path)


def image(path, data, kind=fits.PrimaryHDU):
    hdu = kind(data)
    hdu.header.update(ORDERING="RING", NSIDE=NSIDE)
    hdu.writeto(path)


def compressed(path):
    hp.write_map(path, MAPS, dtype=np.float32)
    path.write_bytes(gzip.compress(path.read_bytes()))


def extensions(path):
    hdus = [fits.BinTableHDU(np.rec.fromarrays([values], names=["SIGNAL"])) for values in NESTED]
    primary = fits.PrimaryHDU(header=fits.Header({"ORDERING": "NESTED"}))
    fits.HDUList([primary, *hdus]).writeto(path)


FORMS = {
    "1024 to a row": (lambda p: hp.write_map(p, MAPS, dtype=np.float32), MAPS),
    "one to a row": (lambda p: hp.write_map(p, MAPS, dtype=np.float64, fits_IDL=False), MAPS),
    "nested": (lambda p: hp.write_map(p, NESTED, nest=True, dtype=np.float64), MAPS),
    "gzip": (compressed, MAPS),
    "unseen": (lambda p: hp.write_map(p, np.nan_to_num(CUT, nan=hp.UNSEEN), dtype=np.float32), CUT),
    "partial": (
        lambda p: hp.write_map(
            p, np.nan_to_num(CUT, nan=hp.UNSEEN), partial=True, dtype=np.float32
        ),
        CUT,
    ),
    "cut sky, nested": (
        lambda p: table(
            p,
            {"PIXEL": hp.ring2nest(NSIDE, np.flatnonzero(SEEN))}
            | dict(zip("ABC", MAPS[:, SEEN], strict=True)),
            ORDERING="NEST",
        ),
        CUT,
    ),
    "bad data": (
        lambda p: table(
            p,
            dict(zip("ABC", np.nan_to_num(CUT, nan=-999.9).astype("f4"), strict=True)),
            BAD_DATA=-999.9,
        ),
        CUT,
    ),
    "image": (lambda p: image(p, MAPS), MAPS),
    "image by columns": (lambda p: image(p, MAPS.T), MAPS),
    "extensions": (extensions, MAPS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("run", [map_layouts._RUN, 500], ids=["whole", "in runs"])
def test_every_fits_form_gives_the_same_map(form, run, tmp_path, monkeypatch):
    monkeypatch.setattr(map_layouts, "_RUN", run)
    write, expected = FORMS[form]
    write(tmp_path / "map.fits")
    first = tq.read_map(tmp_path / "map.fits")
    assert first.dtype == np.dtype(float)
    np.testing.assert_array_equal(first, expected[0])
    np.testing.assert_array_equal(tq.read_map(tmp_path / "map.fits", [2, 1]), expected[[2, 1]])


def test_integer_columns_with_a_null_value(tmp_path):
    column = fits.Column("N", "J", null=-1, array=np.where(SEEN, 5, -1))
    fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": "RING"})).writeto(
        tmp_path / "n.fits"
    )
    np.testing.assert_array_equal(tq.read_map(tmp_path / "n.fits", "n"), np.where(SEEN, 5, np.nan))


def test_unstated_ordering(tmp_path):
    np.save(tmp_path / "ring.npy", MAPS)
    np.save(tmp_path / "nested.npy", NESTED[0])
    with pytest.warns(tq.AnalysisWarning, match=r"read as RING\. Set nest"):
        np.testing.assert_array_equal(tq.read_map(tmp_path / "ring.npy", 1), MAPS[1])
    with pytest.warns(tq.AnalysisWarning, match="far smoother read as NESTED"):
        np.testing.assert_array_equal(tq.read_map(tmp_path / "nested.npy"), NESTED[0])
    np.testing.assert_array_equal(tq.read_map(tmp_path / "nested.npy", nest=True), MAPS[0])
    np.testing.assert_array_equal(tq.read_map(tmp_path / "ring.npy", nest=False), MAPS[0])


@pytest.mark.parametrize(
    "names",
    [
        ("I_STOKES", "Q_STOKES", "U_STOKES"),
        ("TEMPERATURE", "Q-POLARISATION", "U-POLARISATION"),
        ("IMAP", "QMAP", "UMAP"),
    ],
)
def test_iau_polarisation_is_turned_to_healpix(names, tmp_path):
    table(
        tmp_path / "iau.fits",
        dict(zip(names, MAPS * [[1], [1], [-1]], strict=True)),
        POLCCONV="IAU",
    )
    np.testing.assert_array_equal(tq.read_map(tmp_path / "iau.fits", [0, 1, 2]), MAPS)
    np.testing.assert_array_equal(tq.read_map(tmp_path / "iau.fits", names[2]), MAPS[2])


def test_iau_covariances_change_sign_only_where_odd_in_u(tmp_path):
    table(
        tmp_path / "iau.fits",
        dict(zip(["QQ_COV", "UU_COV", "QU_COV"], MAPS, strict=True)),
        POLCCONV="IAU",
    )
    np.testing.assert_array_equal(
        tq.read_map(tmp_path / "iau.fits", [0, 1, 2]), MAPS * [[1], [1], [-1]]
    )


def test_files_that_are_no_map(tmp_path):
    hp.write_map(tmp_path / "map.fits", MAPS, dtype=np.float64)
    (tmp_path / "short.fits").write_bytes((tmp_path / "map.fits").read_bytes()[:20_000])
    (tmp_path / "text.fits").write_text("not a map")
    table(tmp_path / "moc.fits", {"UNIQ": 4 + np.arange(12), "PROB": np.ones(12)}, ORDERING="NUNIQ")
    table(tmp_path / "nside.fits", {"T": np.ones(768)})
    np.save(tmp_path / "odd.npy", np.ones(100))
    cases = {
        ("mpa.fits", 0): "did you mean 'map.fits'",
        ("map.fits", 3): "no column 3",
        ("map.fits", "TEMPRATURE"): "did you mean 'TEMPERATURE'",
        ("short.fits", 0): "cannot be read",
        ("text.fits", 0): "cannot be read",
        ("moc.fits", 0): "NUNIQ",
        ("nside.fits", 0): "states nside 16 but has 768",
        ("odd.npy", 0): "holds no HEALPix map",
    }
    for (name, column), message in cases.items():
        with pytest.raises(tq.InputError, match=message):
            tq.read_map(tmp_path / name, column)
