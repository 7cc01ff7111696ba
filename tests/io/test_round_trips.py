"""Random tables and maps that astropy, pandas, pyarrow and h5py write read as those libraries read them back."""

import importlib
import warnings

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

import tomoqml as tq
from tomoqml._io.catalogs import reading

pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")

ROWS = 192  # so that each column is also a map at nside 4
TYPES = ["?", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
WORDS = ["LRG", "ELG, faint", "radio loud", "007"]


def random_columns(rng, dtype):
    """Positions, weights, words, and a column x of some type that may lack entries."""
    if dtype in ("f4", "f8"):
        x = rng.uniform(-1, 1, ROWS).round(1).astype(dtype)
    elif dtype == "?":
        x = rng.random(ROWS) < 0.5
    else:  # neighbours that a float would not tell apart
        x = np.iinfo(dtype).max - rng.integers(2, 9, ROWS).astype(dtype)
    return {
        "ra": rng.uniform(0, 6.28, ROWS),
        "dec": rng.uniform(-1.5, 1.5, ROWS),
        "kind": rng.choice(WORDS, ROWS),
        "x": np.ma.masked_array(x, rng.random(ROWS) < rng.choice([0, 0.3])),
        "w": rng.uniform(1, 2, ROWS),
    }


def through_astropy(form, **options):
    def round_trip(path, columns, rng):
        kind = QTable if rng.random() < 0.3 and form in ("fits", "hdf5", "ascii.ecsv") else Table
        table = kind(columns | {"x": MaskedColumn(columns["x"])}, units={"ra": "rad", "dec": "rad"})
        if form == "ascii.mrt":  # whose writer fails on blanks and on single precision
            table["x"] = columns["x"].filled(0) + np.int64(0)
        table.write(path, format=form, overwrite=True, **options)
        same = {key: options[key] for key in options.keys() & {"delimiter"} if "ecsv" not in form}
        back = Table.read(path, format=form, **same)
        return {name: np.ma.asarray(back[name].data) for name in columns}, back["ra"].unit == "rad"

    return round_trip


def through_pandas(form, **options):
    def round_trip(path, columns, rng):
        x = pd.Series(columns["x"].data).convert_dtypes(convert_integer=True)
        frame = pd.DataFrame(columns | {"x": x.mask(columns["x"].mask)})
        index = {"index": rng.random() < 0.5} if form == "csv" else {}
        getattr(frame, f"to_{form}")(path, **options, **index)
        exact = {"float_precision": "round_trip", "dtype": {"kind": str}} if form == "csv" else {}
        back = getattr(pd, f"read_{form}")(path, dtype_backend="pyarrow", **options, **exact)
        return of_arrow(pa.Table.from_pandas(back), columns), False

    return round_trip


def through_pyarrow(form, write, **options):
    def round_trip(path, columns, rng):
        module, table = importlib.import_module(f"pyarrow.{form}"), pa.table(columns)
        if rng.random() < 0.5 and form != "csv":
            table = table.set_column(2, "kind", table["kind"].dictionary_encode())
        getattr(module, write)(table, path, **options)
        return of_arrow(
            (module.read_csv if form == "csv" else module.read_table)(path), columns
        ), False

    return round_trip


def of_arrow(table, names):
    columns = {name: table[name].combine_chunks() for name in names}
    out = {name: np.ma.masked_array(each.to_numpy(False)) for name, each in columns.items()}
    x = columns["x"]
    filled = x.fill_null(x.drop_null()[0]).to_numpy(False)
    return out | {"x": np.ma.masked_array(filled, x.is_null().to_numpy(False))}


def through_h5py(is_records):
    def round_trip(path, columns, rng):
        plain = {name: np.ma.getdata(each) for name, each in columns.items()}
        plain["kind"] = plain["kind"].astype("S" if rng.random() < 0.5 else h5py.string_dtype())
        with h5py.File(path, "w") as file:
            if is_records:
                file["a/b"] = np.rec.fromarrays(
                    plain.values(), [(k, v.dtype) for k, v in plain.items()]
                )
            for name, each in {} if is_records else plain.items():
                file.create_dataset(f"a/b/{name}", data=each, compression="gzip")
            return {name: np.ma.asarray(file["a/b"][name]) for name in columns}, False

    return round_trip


WRITERS = {
    "astropy fits": through_astropy("fits"),
    "astropy fits with masks": through_astropy("fits", serialize_method="data_mask"),
    "astropy hdf5": through_astropy("hdf5", serialize_meta=True),
    "astropy parquet": through_astropy("parquet"),
    "astropy ecsv": through_astropy("ascii.ecsv"),
    "astropy ecsv with masks": through_astropy(
        "ascii.ecsv", delimiter=",", serialize_method="data_mask"
    ),
    "astropy votable": through_astropy("votable"),
    "astropy binary votable": through_astropy("votable", tabledata_format="binary2"),
    **{
        f"astropy {form}": through_astropy(f"ascii.{form}")
        for form in ("basic", "commented_header", "csv", "tab", "ipac", "mrt", "fixed_width")
    },
    "pandas csv": through_pandas("csv"),
    "pandas european csv": through_pandas("csv", sep=";", decimal=",", encoding="utf-16"),
    "pandas tabs": through_pandas("csv", sep="\t", compression="gzip"),
    "pandas parquet": through_pandas("parquet"),
    "pandas feather": through_pandas("feather"),
    "pyarrow parquet": through_pyarrow("parquet", "write_table", row_group_size=50),
    "pyarrow feather": through_pyarrow("feather", "write_feather", chunksize=50),
    "pyarrow csv": through_pyarrow("csv", "write_csv"),
    "h5py columns": through_h5py(False),
    "h5py records": through_h5py(True),
}
# These formats have no unsigned integers, or none this large.
LACKING = {"votable": ["u2", "u4", "u8"], "ipac": ["u8"], "mrt": ["u8"]}


@pytest.mark.parametrize("writer", WRITERS)
def test_tables_and_maps(writer, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 80)
    for seed, dtype in enumerate(TYPES):
        if dtype in LACKING.get(writer.split()[-1], ()):
            continue
        rng, path = np.random.default_rng([seed, len(writer)]), tmp_path / dtype.replace("?", "b")
        columns = random_columns(rng, dtype)
        with warnings.catch_warnings(action="ignore"):
            back, has_unit = WRITERS[writer](path, columns, rng)
        x, words = back["x"], np.strings.strip(np.ma.getdata(back["kind"]).astype(str))
        if (
            x.dtype.kind in "SUO"
        ):  # where a library reads its own booleans or large integers as text
            x = columns["x"]
        np.testing.assert_array_equal(
            tq.read_map(path, "x", nest=False), x.astype(float).filled(np.nan), dtype
        )

        limit, word = np.sort(x.compressed())[x.count() * 2 // 3], rng.choice(WORDS)
        cuts = [f"x >= {limit}", f"kind != '{word}'"]
        unit = None if has_unit else "rad"
        counts = tq.Catalog(path, weight="w", cuts=cuts, unit=unit).counts(4, progress=False).counts
        pixels = hp.ang2pix(4, *np.degrees([back["ra"], back["dec"]]), lonlat=True)
        passes = (x >= limit).filled(False) & (words != word)
        np.testing.assert_allclose(counts[0], np.bincount(pixels, back["w"] * passes, 192), 1e-14)


@pytest.mark.parametrize(
    "form",
    [
        "latex",
        "aastex",
        "html",
        "rst",
        "fixed_width_two_line",
        "qdp",
        "rdb",
        "json",
        "orc",
        "stata",
        "pickle",
    ],
)
def test_other_formats_are_read_rightly_or_refused(form, tmp_path):
    columns = {
        name: random_columns(np.random.default_rng(0), "f8")[name] for name in ("ra", "dec", "w")
    }
    if hasattr(pd.DataFrame, f"to_{form}") and form not in ("latex", "html"):
        getattr(pd.DataFrame(columns), f"to_{form}")(tmp_path / "table")
    else:
        Table(columns).write(tmp_path / "table", format=f"ascii.{form}")
    try:
        counts = tq.read_catalog(tmp_path / "table", 4, weight="w", unit="rad").counts[0]
    except tq.InputError as error:
        assert "table" in str(error)
    else:
        pixels = hp.ang2pix(4, *np.degrees([columns["ra"], columns["dec"]]), lonlat=True)
        np.testing.assert_allclose(counts, np.bincount(pixels, columns["w"], 192))


@pytest.mark.parametrize("dtype", TYPES[1:])
@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
def test_images(kind, dtype, tmp_path):
    if kind is fits.CompImageHDU and dtype in ("i8", "u8"):
        dtype = "i4"  # tiles have at most 32 bits
    hdu = kind(np.random.default_rng(0).uniform(0, 9, (2, ROWS)).astype(dtype))
    fits.HDUList([hdu] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), hdu]).writeto(
        tmp_path / "a"
    )
    read = tq.read_map(tmp_path / "a", [0, 1], nest=False)
    np.testing.assert_array_equal(read, fits.getdata(tmp_path / "a"))


@pytest.mark.parametrize(
    ("scale", "zero", "blank"),
    [
        (1, 0, 0),
        (0.5, 2.5, 0),
        (0.5, 3, -7),
        (1, 2**15, -7),
        (1, 2**15, -7.0),
        (0.5, 2.5, 0.0),
        (1, 0, -7.0),
    ],
)
def test_scaled_images_with_blanks(scale, zero, blank, tmp_path):
    stored = np.arange(-100, 92, dtype="i2")
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    (tmp_path / "a").write_bytes(hdu.header.tostring().encode() + stored.astype(">i2").tobytes())
    expected = np.where(stored == blank, np.nan, stored * float(scale) + zero)
    np.testing.assert_array_equal(tq.read_map(tmp_path / "a", nest=False), expected)


def test_a_quarter_of_the_sky_in_blank_rows_is_no_smaller_map(tmp_path):
    values = np.where(np.arange(ROWS) >= 144, np.arange(ROWS), np.nan)
    for columns in ({"Q": values}, {"Q": values, "U": values}):
        pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
        np.testing.assert_array_equal(tq.read_map(tmp_path / "a.csv", nest=False), values)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_index_of_pandas_numbers_the_pixels(form, tmp_path):
    values = np.random.default_rng(0).normal(size=ROWS)
    getattr(pd.DataFrame({"T": values}).sort_values("T"), f"to_{form}")(tmp_path / "a")
    np.testing.assert_array_equal(tq.read_map(tmp_path / "a", nest=False), values)


def test_what_savetxt_rounds_or_turns(tmp_path):
    sky = np.where(np.arange(ROWS) % 3, 0.5, hp.UNSEEN)
    np.savetxt(tmp_path / "a", sky, fmt="%.2e")
    np.testing.assert_array_equal(np.isnan(tq.read_map(tmp_path / "a", nest=False)), sky < 0)
    np.savetxt(tmp_path / "b", [np.arange(21), hp.gauss_beam(0.1, 20)])
    np.testing.assert_array_equal(tq.read_beam(tmp_path / "b"), hp.gauss_beam(0.1, 20))
    np.savetxt(tmp_path / "c", np.c_[hp.gauss_beam(0.1, 20), np.arange(21)][2:])
    np.testing.assert_array_equal(tq.read_beam(tmp_path / "c")[2:], hp.gauss_beam(0.1, 20)[2:])
    np.savetxt(tmp_path / "d", np.c_[np.arange(21) / 4, hp.gauss_beam(0.1, 20)], header="theta B")
    with pytest.raises(tq.InputError, match="rises evenly"):
        tq.read_beam(tmp_path / "d")


def test_a_column_of_grouped_digits_is_no_column_of_notes(tmp_path):
    (tmp_path / "a").write_text('ell,Dl_TT,Dl_EE\n2,"1,020.5",1\n3,"1,030.5",2\n')
    with pytest.raises(tq.InputError, match=r"line 2 .* '1,020\.5'"):
        tq.read_spectra(tmp_path / "a")
