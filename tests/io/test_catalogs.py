"""Catalogues in the formats of surveys, with bins, cuts and values."""

import fcntl
import gzip
import logging

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import tomoqml as tq
from tomoqml._io.catalogs import reading
from tomoqml._model.noise import noise_as_arrays

pytestmark = pytest.mark.threaded

RNG = np.random.default_rng(0)
COLUMNS = dict(zip(["ra", "dec", "z", "w", "e1", "e2"], RNG.uniform(
    [[0], [-80], [0], [0.5], [-1], [-1]], [[360], [80], [1], [2], [1], [1]], (6, 1500)
), strict=True))  # fmt: skip
COLUMNS |= {"bin": RNG.integers(-1, 3, 1500), "kind": RNG.choice(["LRG", "ELG", "QSO"], 1500)}
TABLE = Table(COLUMNS)


def counted(is_kept, weights=None, lon=COLUMNS["ra"], lat=COLUMNS["dec"]):
    return np.bincount(
        hp.ang2pix(2, lon, lat, lonlat=True), is_kept * (1 if weights is None else weights), 48
    )


def write(path, form):
    if "parquet" in form:
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    if form == "parquet":
        parquet.write_table(arrow.table(COLUMNS), path, row_group_size=400)
    elif form == "parquet folder":
        parquet.write_to_dataset(arrow.table(COLUMNS), path, partition_cols=["bin", "kind"])
        (path / "README").write_text("A survey")
        (path / "_common_metadata").write_bytes(b"PAR1")
    elif form == "hdf5 columns":
        with h5py.File(path, "w") as file:
            file["other/ra"], file["other/loop"] = [1.0], h5py.SoftLink("/")
            for name, values in COLUMNS.items():
                stored = values.astype(object) if name == "kind" else values
                file.create_dataset(f"survey/gold/{name}", data=stored, compression="gzip")
    elif form == "hdf5 records":
        TABLE.write(path, format="hdf5", path="objects")
    elif form == "npy":
        with path.open("wb") as file:
            np.save(file, TABLE.as_array())
    else:
        TABLE.write(path, format={"fits": "fits", "csv": "ascii.csv"}[form.split(".")[0]])
        if form.endswith(".gz"):
            path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@pytest.mark.parametrize(
    "form",
    [
        "parquet",
        "parquet folder",
        "hdf5 columns",
        "hdf5 records",
        "npy",
        "fits",
        "fits.gz",
        "csv.gz",
    ],
)
def test_every_format_gives_the_same(form, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 256)
    path, shares = write(tmp_path / "objects", form), []
    by_number = tq.Catalog(
        path, weight="w", label="bin", labels=[2, 0], cuts=["z < 0.9", "kind != 'QSO'"]
    )
    counts, squares = by_number.counts(2, progress=lambda _, share: shares.append(share))
    passes = (COLUMNS["z"] < 0.9) & (COLUMNS["kind"] != "QSO")
    for place, label in enumerate([2, 0]):
        np.testing.assert_allclose(
            counts[place], counted(passes & (COLUMNS["bin"] == label), COLUMNS["w"])
        )
        np.testing.assert_allclose(
            squares[place], counted(passes & (COLUMNS["bin"] == label), COLUMNS["w"] ** 2)
        )
    assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1

    by_word = tq.Catalog(path, weight="w", label="kind", labels=["ELG", "LRG"])
    fields, maps = by_word.fields(["e", "l"], ["e1", "-e2"], 2, multiplicative_bias=[0, 0.1])
    ra, dec, _, w, e1, e2 = (COLUMNS[name][COLUMNS["kind"] == "LRG"] for name in list(COLUMNS)[:6])
    field, means = tq.catalog_field(
        "l", ra, dec, [e1, -e2], 2, weights=w, spin=2, multiplicative_bias=0.1
    )
    np.testing.assert_allclose(maps["l"], means, atol=1e-12)
    np.testing.assert_allclose(
        *(noise_as_arrays(f.noise)[0][1] for f in (fields[1], field)), rtol=1e-6
    )


@pytest.mark.parametrize("form", ["parquet", "hdf5", "attributes"])
def test_what_a_file_states_is_honoured(form, tmp_path):
    lon, lat = np.radians([COLUMNS["ra"], COLUMNS["dec"]])
    table, path = Table({"x": lon, "y": lat}, units=["rad", "rad"]), tmp_path / "objects"
    if form == "parquet":
        pytest.importorskip("pyarrow")
        table.write(path, format="parquet")
    elif form == "hdf5":
        table.write(path, format="hdf5", path="objects", serialize_meta=True)
    else:
        with h5py.File(path, "w") as file:
            file["a/x"], file["b/y"] = np.round(1e12 * lon).astype(int), lat
            file["a/x"].attrs.update(unit="rad", scale_factor=1e-12)
            file["b/y"].attrs["units"] = np.bytes_("radians")
    names = {"lon": "a/x", "lat": "b/y"} if form == "attributes" else {"lon": "x", "lat": "y"}
    np.testing.assert_array_equal(
        tq.Catalog(path, **names).counts(2).counts[0], counted(np.ones(1500))
    )


def test_a_table_is_chosen_by_name(tmp_path):
    with h5py.File(tmp_path / "objects.h5", "w") as file:
        for name in ("ra", "dec"):
            file[f"lens/{name}"], file[f"source/{name}"] = COLUMNS[name][:100], COLUMNS[name]
    assert tq.Catalog(tmp_path / "objects.h5", table="source").counts(2).counts.sum() == 1500
    with pytest.warns(tq.AnalysisWarning, match="choose among 'lens', 'source' with table"):
        tq.read_catalog(tmp_path / "objects.h5", 2)


def test_a_file_that_the_user_holds_open_is_read(tmp_path):
    with h5py.File(write(tmp_path / "objects", "hdf5 columns")):
        assert tq.read_catalog(tmp_path / "objects", 2).counts.sum() == 1500


def test_a_file_is_read_where_hdf5_gets_no_lock(tmp_path):
    with write(tmp_path / "objects", "hdf5 columns").open("rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        assert tq.read_catalog(tmp_path / "objects", 2).counts.sum() == 1500


def test_folders_may_be_named_for_columns_that_their_files_hold_too(tmp_path):
    (tmp_path / "bin=0").mkdir()
    write(tmp_path / "bin=0/Npix=3.parquet", "parquet")
    assert tq.Catalog(tmp_path, cuts="bin == 1").counts(2).counts.sum() == np.sum(
        COLUMNS["bin"] == 1
    )


def test_rows_that_are_left_out_are_counted_aloud(tmp_path, caplog):
    (tmp_path / "objects.csv").write_text(
        "ra,dec,z,flag\n1,2,0.5,0\n1,2,,0\n1,999,0.5,1\n1,2,0.5,\n1,2,7,0\n"
    )
    catalog = tq.Catalog(tmp_path / "objects.csv", redshift="z", edges=[0, 1], cuts="flag != 1")
    with (
        caplog.at_level(logging.INFO, "tomoqml"),
        pytest.warns(tq.AnalysisWarning, match="1 objects .* no z"),
    ):
        assert catalog.counts(1).counts.sum() == 1
    assert "1 of 5 objects are used; 2 fail a cut; 2 are in no bin" in caplog.text


def test_positions_are_rotated_when_asked(tmp_path):
    counts = (
        tq.Catalog(write(tmp_path / "objects", "npy"), rotate_to="galactic").counts(2).counts[0]
    )
    lon, lat = hp.Rotator(coord="CG")(COLUMNS["ra"], COLUMNS["dec"], lonlat=True)
    np.testing.assert_array_equal(counts, counted(np.ones(1500), None, lon, lat))


@pytest.mark.parametrize("form", ["parquet", "fits"])
def test_bad_requests(form, tmp_path):
    path = write(tmp_path / "objects", form)
    for keywords, message in [
        ({"cuts": "0.1 < z < 0.5"}, "each is one column"),
        ({"cuts": "kind == LRG"}, "quoted text"),
        ({"cuts": "zz < 1"}, "did you mean 'z'"),
        ({"cuts": "z > 2"}, "no objects"),
        ({"cuts": "bin == '1'"}, "without quotes"),
        ({"label": "kind", "labels": [1]}, "labels in quotes"),
        ({"label": "kind", "labels": ["BGS"]}, "no objects whose kind is 'BGS'"),
        ({"label": "bin", "labels": [1, 1]}, "different numbers"),
        ({"label": "bin"}, "both the label column"),
        ({"label": "bin", "labels": [1], "redshift": "z", "edges": [0, 1]}, "not both"),
        ({"frame": "galactic"}, "is in equatorial coordinates"),
        ({"table": "gold"}, "table"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            tq.Catalog(path, **keywords).counts(2)
    with pytest.raises(tq.InputError, match="1 bins: give as many names"):
        tq.Catalog(path).fields(["a", "b"], "e1", 2)
    with pytest.raises(tq.InputError, match="no Parquet files"):
        (tmp_path / "empty").mkdir()
        tq.read_catalog(tmp_path / "empty", 2)


@pytest.mark.parametrize("form", ["fits", "csv", "excel"])
def test_catalogues_are_counted_in_chunks(form, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 64)
    rng = np.random.default_rng(3)
    ra, dec, z, w = rng.uniform([[0], [-90], [0], [0.5]], [[360], [90], [1], [2]], (4, 500))
    path = tmp_path / f"catalogue.{form}"
    if form == "fits":
        Table({"RA": ra, "DEC": dec, "Z": z, "W": w}).write(path)
    else:
        rows = [
            "name,RA,DEC,Z,W",
            *(f'"a, b",{a!r},{b!r},{c!r},{d!r}' for a, b, c, d in np.c_[ra, dec, z, w].tolist()),
        ]
        text = "\n".join(rows)
        if form == "excel":
            text = (
                "A title\n\n"
                + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
                + "\r\n;;;;"
            )
        path.write_bytes(text.encode("utf-16" if form == "excel" else "utf-8"))
    counts, squares = tq.read_catalog(path, 4, weight="w", redshift="z", edges=[0.1, 0.5, 0.9])
    for i, inside in enumerate([(z >= 0.1) & (z < 0.5), (z >= 0.5) & (z < 0.9)]):
        pixels = hp.ang2pix(4, ra[inside], dec[inside], lonlat=True)
        np.testing.assert_allclose(counts[i], np.bincount(pixels, w[inside], 192))
        np.testing.assert_allclose(squares[i], np.bincount(pixels, w[inside] ** 2, 192))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec\n1,2\n3,95\n", "row 2 .* in degrees"),
        ("ra,dec\n1,x\n", "'dec' .* starts with 'x'"),
        ("ra,dec\n1,2\n#DIV/0!,3\n", "line 3 .* '#DIV/0!'"),
        ("l,b\n1,2\n", "lon and lat"),
        ("ra,dec\n", "no objects"),
    ],
)
def test_bad_catalogues(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(tq.InputError, match=message):
        tq.read_catalog(tmp_path / "bad.csv", 4)
