"""Catalogues over many files, with no header, from archives, and with cuts on columns as they are stored."""

from decimal import Decimal

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import shared

import tomoqml as tq
from tomoqml._job.job import Job

RA, DEC, Z = np.random.default_rng(0).uniform([[0], [-80], [0]], [[360], [80], [1]], (3, 300))
TABLE = Table({"ra": RA, "dec": DEC, "z": Z})


def counted(is_kept=1):
    return np.bincount(hp.ang2pix(2, RA, DEC, lonlat=True), np.ones(300) * is_kept, 48)


def assert_counts(path, is_kept=1, **keywords):
    counts = tq.Catalog(path, **keywords).counts(2, progress=False).counts
    np.testing.assert_array_equal(counts[0], counted(is_kept))


@pytest.fixture
def write_parquet():
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

    def write(path, rows=slice(None), **more):
        path.parent.mkdir(parents=True, exist_ok=True)
        parquet.write_table(arrow.table({"ra": RA[rows], "dec": DEC[rows]} | more), path)

    return write


def test_tiles_each_have_their_own_format_and_unit(tmp_path):
    TABLE[:100].write(tmp_path / "tile1.fits")
    TABLE[:0].write(tmp_path / "tile2.fits")
    in_radians = {"DEC": np.radians(DEC[100:200]), "RA": np.radians(RA[100:200])}
    Table(in_radians, units=["rad", "rad"]).write(tmp_path / "tile3.fits")
    TABLE[200:].write(tmp_path / "last.csv")
    assert_counts([tmp_path / "tile?.fits", tmp_path / "last.csv"])
    assert_counts(tmp_path / "*")
    fits.setval(tmp_path / "tile3.fits", "RADESYS", value="FK4", ext=1)
    for paths, message in [
        (["tile1.fits", "tile*"], "named twice"),
        (["tile*"], "the same frame"),
        (["tile1.fits", "other*"], "no file"),
        ([], "empty"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            tq.Catalog([tmp_path / each for each in paths]).counts(2)


def test_a_job_finds_the_objects_in_tiles_that_two_fields_share(tmp_path):
    np.savetxt(tmp_path / "north.txt", np.c_[RA, DEC][:200])
    np.savetxt(tmp_path / "south.txt", np.c_[RA, DEC][200:])
    hp.write_map(tmp_path / "mask.fits", np.ones(12), dtype=float)
    fields = "".join(
        f'[[field]]\nname = "{name}"\ncatalog = {{file = {file}, columns = ["ra", "dec"]}}\n'
        for name, file in [("all", '"*th.txt"'), ("some", '["north.txt"]')]
    )
    top = '[bins]\nedges = [1, 3]\n[defaults]\nmask = "mask.fits"\nnside = 1\n'
    (tmp_path / "job.toml").write_text(top + fields)
    job = Job(tmp_path / "job.toml")
    counts = np.bincount(hp.ang2pix(1, RA, DEC, lonlat=True))
    np.testing.assert_allclose(job.maps["all"], counts / 25 - 1, atol=1e-12)
    assert "some" in job.fields[0].cross_noise


@pytest.mark.parametrize("start", ["", "main", "main/dataset"])
def test_only_the_objects_of_a_hats_collection_count(start, tmp_path, write_parquet):
    write_parquet(tmp_path / "main/dataset/Norder=0/Dir=0/Npix=0.parquet", slice(100))
    write_parquet(tmp_path / "main/dataset/Norder=1/Dir=0/Npix=9/part.parquet", slice(100, None))
    write_parquet(tmp_path / "main/dataset/data_thumbnail.parquet", slice(2))
    write_parquet(tmp_path / "margin/dataset/Norder=0/Dir=0/Npix=0.parquet", slice(40))
    with pytest.raises(tq.InputError, match="several HATS catalogues"):
        assert_counts(tmp_path)
    (tmp_path / "collection.properties").write_text("#HATS\nhats_primary_table_url=main\n")
    (tmp_path / "main/hats.properties").write_text("hats_nrows=300\n")
    assert_counts(tmp_path / start)
    (tmp_path / "main/hats.properties").write_text("hats_nrows=400\n")
    with pytest.warns(tq.AnalysisWarning, match="states 400 objects, but its files hold 300"):
        assert_counts(tmp_path)


def test_parts_of_a_folder_may_lack_all_entries_of_a_column(tmp_path, write_parquet):
    write_parquet(tmp_path / "field=a%20b/0.parquet", slice(100), kind=["LRG"] * 100, z=Z[:100])
    nothing = {"kind": [None] * 200, "z": [None] * 200}
    write_parquet(
        tmp_path / "field=__HIVE_DEFAULT_PARTITION__/0.parquet", slice(100, None), **nothing
    )
    for cut in ("kind == 'LRG'", "z > 0", "field == 'a b'"):
        assert_counts(tmp_path, np.arange(300) < 100, cuts=cut)
    (tmp_path / "damaged.parquet").write_bytes(b"\0" * 9)
    with pytest.raises(tq.InputError, match="damaged"):
        assert_counts(tmp_path)


def test_the_real_catalogues():
    pytest.importorskip("pyarrow")
    collection = shared("data/catalogues/small_sky_order1_collection")
    assert tq.read_catalog(collection, 4).counts.sum() == 131
    assert tq.read_catalog(shared("data/catalogues/Pantheon+SH0ES.dat"), 4).counts.sum() == 1701


def test_the_user_names_the_columns_of_a_file_that_has_none(tmp_path):
    rows = np.c_[Z, DEC, RA]
    np.savetxt(tmp_path / "plain.txt", rows)
    np.savetxt(tmp_path / "remarked.txt", rows, header="RA and Dec")
    np.savetxt(tmp_path / "rivals.txt", rows, header="our ra dec\nz dec ra")
    np.save(tmp_path / "rows.npy", rows)
    np.save(tmp_path / "columns.npy", rows.T)
    for path in tmp_path.iterdir():
        assert_counts(path, Z < 0.5, columns=["z", "dec", "ra"], cuts="z < 0.5")
        for columns in (None, ["dec", "ra"]):
            with pytest.raises(tq.InputError, match="columns"):
                assert_counts(path, columns=columns)
    for name in ("named.csv", "named.fits"):
        TABLE.write(tmp_path / name)
        with pytest.raises(tq.InputError, match="leave columns out"):
            assert_counts(tmp_path / name, columns=["dec", "ra", "z"])


ROWS = [f"{i};{a!r};{b!r}" for i, (a, b) in enumerate(np.radians([RA, DEC]).T.tolist())]
TEXTS = {
    "VizieR": '<?xml version="1.0"?>\n<VOTABLE><RESOURCE><TABLE>\n<DATA><CSV colsep=";"><![CDATA[\n'
    "id;ra;dec\n ;rad;rad\n--;---;---\n{}\n]]></CSV></DATA>\n</TABLE></RESOURCE></VOTABLE>\n",
    "a row of units": "A title of 2024\nid;ra;dec\n-;[rad];[rad]\n{}\n",
    "a line break in a cell": 'id;ra [rad];dec [rad];note\n{};"two\nlines"\n',
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_archives_and_spreadsheets_save_it(form, tmp_path):
    (tmp_path / "objects").write_text(TEXTS[form].format("\n".join(ROWS)))
    assert_counts(tmp_path / "objects")


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("2021 release of 300\n300\nra dec", "{} {} #2"),
        ("Rows,300,\nhms,ra,dec", "10 11 12.1 +10 11 12,{},{}"),
        ("# hms\tra\tdec", "10 11 12.1\t{}\t{}"),
        ("ra dec 100 143", "{} {} 1 1"),
        ("ra;dec;list", "{};{};1,2,3,4,5"),
        ("# ra dec", "{}\t\t{}"),
        ("| ra | dec |\n|---|---|", "| {} | {} |"),
        ("name,ra,dec", "Abell 1 #2,{},{}"),
    ],
)
def test_numbers_in_titles_and_in_text_do_not_hide_the_header(above, row, tmp_path):
    (tmp_path / "objects").write_text("\n".join([above, *map(row.format, RA, DEC)]))
    assert_counts(tmp_path / "objects")


def test_rows_are_not_lost_in_silence(tmp_path):
    path = tmp_path / "objects"
    for text, message in [
        ("ra,dec\n1,2\nra,dec\n3,4\n", "line 3 .* 'ra'"),
        ("name ra dec\nA 1\nB 1 2\nC 1 2\n", "line 2 .* fewer columns"),
        ('ra,dec,note\n1,2,"open\n' + "3,4,a\n" * 200, "not closed"),
    ]:
        path.write_text(text)
        with pytest.raises(tq.InputError, match=message):
            tq.read_catalog(path, 2)
    path.write_text("ra,dec,kind\n1,2,LRG\n3,4,lrg\n")
    with pytest.warns(tq.AnalysisWarning, match="'lrg', which do not count as 'LRG'"):
        assert tq.Catalog(path, cuts="kind == 'LRG'").counts(2).counts.sum() == 1


def test_a_unit_in_a_remark_is_asked_for(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.radians([RA, DEC]).T, header="Angles in radians\nra dec")
    with pytest.raises(tq.InputError, match='give unit = "deg"'):
        assert_counts(tmp_path / "a.txt")
    assert_counts(tmp_path / "a.txt", unit="rad")


def test_cuts_and_edges_on_rounded_columns(tmp_path, write_parquet):
    tenths, identifiers = np.arange(300) % 10, 2**62 + np.arange(300)
    write_parquet(
        path := tmp_path / "a.parquet",
        single=(tenths / 10).astype("f4"),
        decimal=[Decimal(each) / 10 for each in tenths.tolist()],
        id=identifiers,
        wide=[Decimal(2 * each) for each in identifiers.tolist()],
    )
    for name in ("single", "decimal"):
        assert_counts(path, (tenths > 1) & (tenths <= 7), cuts=[f"{name} > 0.1", f"{name} <= 0.7"])
        assert_counts(path, (tenths >= 7) & (tenths < 9), redshift=name, edges=[0.7, 0.9])
        assert_counts(path, tenths == 3, label=name, labels=[0.3])
    assert_counts(path, np.arange(300) == 7, cuts=f"id == {2**62 + 7}")
    assert_counts(path, np.arange(300) == 7, label="id", labels=[2**62 + 7])
    assert_counts(path, np.arange(300) != 7, cuts=f"wide != {2**63 + 14}")


@pytest.mark.parametrize("dtype", ["u1", "i2", "i8", "u8", "f8"])
def test_cuts_on_bit_flags(dtype, tmp_path):
    flags = np.random.default_rng(1).integers(-128 * (dtype[0] != "u"), 128, 300)
    Table({"ra": RA, "dec": DEC, "z": Z, "flags": flags.astype(dtype)}).write(
        path := tmp_path / "a.fits"
    )
    assert_counts(path, flags & 6 == 0, cuts="flags & 6 == 0")
    assert_counts(path, flags & 0x41 != 0, cuts="(flags & 0x41) != 0")
    assert_counts(path, flags & 5 == 4, cuts="flags&0b101 == 0b100")
    with pytest.raises(tq.InputError, match="bit flags"):
        assert_counts(path, cuts="z & 1 == 0")


def test_the_standard_null_of_unsigned_integers(tmp_path):
    visits = np.where(Z < 0.5, 2**16 - 1, 5).astype("u2")
    Table({"ra": RA, "dec": DEC, "visits": visits}).write(path := tmp_path / "a.fits")
    fits.setval(path, "TNULL3", value=2**15 - 1, ext=1)
    assert_counts(path, Z >= 0.5, cuts="visits > 0")


@pytest.mark.parametrize("form", ["parquet", "ascii.ecsv", "fits"])
def test_masked_labels_count_for_nothing(form, tmp_path):
    pytest.importorskip("pyarrow")
    kind = np.ma.masked_array(["LRG"] * 4, [0, 1, 1, 0])
    table = Table({"ra": [10.0, 50, 90, 130], "dec": [1.0, 20, 30, 40], "kind": kind})
    options = {} if form == "parquet" else {"serialize_method": "data_mask"}
    table.write(tmp_path / "a", format=form, **options)
    assert tq.Catalog(tmp_path / "a", label="kind", labels=["LRG"]).counts(1).counts.sum() == 2


def test_files_must_agree_on_the_unit_of_a_column(tmp_path):
    for name, unit in ("a.fits", "km/s"), ("b.ecsv", "km/s"), ("c.fits", "m/s"):
        Table({"ra": [10.0], "dec": [1.0], "v": [3.0]}, units={"v": unit}).write(tmp_path / name)
    assert tq.Catalog(tmp_path / "[ab].*", cuts="v > 2").counts(1).counts.sum() == 2
    with pytest.raises(tq.InputError, match="bring the files to one unit"):
        tq.Catalog(tmp_path / "*", cuts="v > 2").counts(1)


def test_a_name_that_starts_like_a_comment_is_reported(tmp_path):
    (tmp_path / "a.csv").write_text("name,ra,dec\nA,10,10\n#2,50,20\nB,100,30\n")
    with pytest.warns(tq.AnalysisWarning, match="start with #"):
        tq.Catalog(tmp_path / "a.csv").counts(1)


@pytest.mark.parametrize("odd", ['1,2,"two\nlines"', "1,2,x\n\n,,\n# remark", " 1, 2, x # remark"])
@pytest.mark.parametrize("place", [5098, 5099, 5100])
def test_odd_lines_far_down_and_between_blocks(odd, place, tmp_path, monkeypatch):
    monkeypatch.setattr("tomoqml._io.catalogs.reading.CHUNK", 100)
    lines = ["ra,dec,note", *["10,20,x"] * 5400]
    lines[place] = odd
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert tq.Catalog(tmp_path / "a.csv", unit="deg").counts(1).counts.sum() == 5400
    (tmp_path / "a.csv").write_text(text := "\n".join([*lines, "10,north,x"]))
    with pytest.raises(tq.InputError, match=f"line {len(text.splitlines())} of .*'north'"):
        tq.Catalog(tmp_path / "a.csv", unit="deg").counts(1)
