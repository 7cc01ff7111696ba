"""Random maps that healsparse and mocpy write are read as the maps that they were given."""

import gzip
import json

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import tomoqml as tq
from tomoqml._io.maps.read_map import open_maps
from tomoqml._job.job import Job

healsparse, mocpy = map(pytest.importorskip, ("healsparse", "mocpy"))
pytestmark = pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:Integer maps")

NSIDE, NPIX = 16, 3072
NUMBERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
CONTAINERS = {
    "fits": {},
    "uncompressed": {"nocompress": True},
    "parquet": {"format": "parquet", "nside_io": 1},
    "hdf5": {"format": "hdf5"},
}


def generator(*case):
    return np.random.default_rng(list(repr(case).encode()))


def random_pixels(rng, nside_coverage):
    """NESTED pixels in blocks of the coverage map, which come in no order, and are full or not."""
    blocks = rng.permutation(np.arange(NPIX).reshape(12 * nside_coverage**2, -1))[:7]
    return [block[rng.uniform(size=block.size) < rng.choice([0.3, 0.8, 1])] for block in blocks]


def random_values(rng, dtype):
    """A whole sky of values that span their type, and are none of the sentinels below."""
    if dtype == "?":
        return rng.uniform(size=NPIX) < 0.6
    if dtype[0] == "f":
        return rng.normal(size=NPIX).astype(dtype)
    values = rng.integers(np.iinfo(dtype).min + 1, np.iinfo(dtype).max, NPIX, dtype)
    return np.where(values == 7, 8, values)


def filled(rng, values, **keywords):
    """A HealSparse map of some of the values, and where those are."""
    nside_coverage, is_set = int(rng.choice([1, 2, 4])), np.zeros(NPIX, bool)
    stored = healsparse.HealSparseMap.make_empty(nside_coverage, NSIDE, values.dtype, **keywords)
    for pixels in random_pixels(rng, nside_coverage):
        stored[pixels], is_set[pixels] = values[pixels], True
    return stored, is_set


def assert_reads(path, nested, column=None):
    """Hold a file to a NESTED map at its own nside and all lower ones, and at random positions."""
    nested, own = nested.astype(float), hp.npix2nside(nested.size)
    np.testing.assert_array_equal(tq.read_map(path, column), hp.reorder(nested, n2r=True))
    rounding = 1e-13 * np.nanmax(np.abs(nested), initial=0)
    for nside, fill in (own // 2, None), (own // 4, 0), (own // 8, -1), (1, None):
        values = nested if fill is None else np.nan_to_num(nested, nan=fill)
        means = hp.reorder(np.nanmean(values.reshape(12 * nside**2, -1), axis=1), n2r=True)
        found = tq.read_map(path, column, nside=nside, fill=fill)
        np.testing.assert_allclose(found, means, rtol=0, atol=rounding)
    with open_maps(path) as file:
        sparse = file.find(column)[0].sparse
    if sparse is not None:
        lon, lat = np.random.default_rng(0).uniform([[0], [-90]], [[360], [90]], (2, 2000))
        expected = nested[hp.ang2pix(own, lon, lat, nest=True, lonlat=True)]
        np.testing.assert_array_equal(sparse.at(lon, lat), expected)


@pytest.mark.parametrize("container", [*CONTAINERS, "healpix"])
@pytest.mark.parametrize("sentinel", [None, 7])
@pytest.mark.parametrize("dtype", NUMBERS)
def test_numbers(dtype, sentinel, container, tmp_path):
    if (dtype, container) == ("i1", "healpix"):
        pytest.skip("astropy writes a column of int8 as booleans")
    rng = generator(dtype, sentinel, container)
    values = random_values(rng, dtype)
    stored, is_set = filled(rng, values, sentinel=sentinel and values.dtype.type(sentinel).item())
    stored.write(str(tmp_path / "map"), **CONTAINERS.get(container, {"format": "healpix"}))
    assert_reads(tmp_path / "map", np.where(is_set, values.astype(float), np.nan))


def test_an_export_may_list_the_pixel_whose_number_is_the_sentinel(tmp_path):
    stored = healsparse.HealSparseMap.make_empty(1, NSIDE, "u2")
    stored[np.arange(10)] = np.ones(10, "u2")
    stored.write(str(tmp_path / "map"), format="healpix")
    assert_reads(tmp_path / "map", np.where(np.arange(NPIX) < 10, 1, np.nan))


def test_an_export_of_booleans_and_a_group_of_another_name(tmp_path):
    stored = healsparse.HealSparseMap.make_empty(1, NSIDE, bool)
    stored[np.arange(10)] = np.ones(10, bool)
    stored.write(str(tmp_path / "export"), format="healpix")
    assert_reads(tmp_path / "export", np.where(np.arange(NPIX) < 10, 1, np.nan))
    stored.write(str(tmp_path / "map"), format="hdf5", hdf5_group="masks/gold")
    assert_reads(tmp_path / "map", np.arange(NPIX) < 10)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("keywords", [{}, {"sentinel": True}, {"bit_packed": True}], ids=str)
def test_booleans(keywords, container, tmp_path):
    rng = generator(keywords, container)
    stored, _ = filled(rng, random_values(rng, "?"), **keywords)
    stored.write(str(tmp_path / "map"), **CONTAINERS[container])
    assert_reads(tmp_path / "map", stored[np.arange(NPIX)])


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("primary", ["f4", "f8", "i2", "u1", "u2", "u8", "?"])
def test_records(primary, container, tmp_path):
    rng = generator(primary, container)
    # astropy writes a column of int8 as booleans.
    dtypes = NUMBERS[container in ("fits", "uncompressed") :]
    names = {f"of_{each}": each for each in [*dtypes, "?"]} | {"the_primary": primary}
    names = {name.replace("?", "bool"): names[name] for name in rng.permutation([*names]).tolist()}
    records = np.empty(NPIX, list(names.items()))
    for name, dtype in names.items():
        records[name] = random_values(rng, dtype)
    stored, _ = filled(rng, records, primary="the_primary")
    stored.write(str(path := tmp_path / "map"), **CONTAINERS[container])
    is_valid = stored.get_values_pix(np.arange(NPIX), valid_mask=True)
    expected = {name: np.where(is_valid, records[name].astype(float), np.nan) for name in names}
    assert_reads(path, expected["the_primary"])
    assert_reads(path, expected["of_bool"], "of_bool")
    every = hp.reorder(list(expected.values()), n2r=True)
    np.testing.assert_array_equal(tq.read_map(path, list(names)), every)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_job_takes_the_primary_column_and_a_true_sentinel(container, tmp_path):
    rng = generator(container)
    records = np.empty(NPIX, [("depth", "f8"), ("airmass", "f8"), ("signal", "f8")])
    for name in records.dtype.names:
        records[name] = random_values(rng, "f8")
    stored = healsparse.HealSparseMap.make_empty(1, NSIDE, records.dtype, primary="signal")
    stored[np.arange(NPIX)] = records
    stored.write(str(tmp_path / "map"), **CONTAINERS[container])
    holes, is_hole = filled(rng, np.zeros(NPIX, bool), sentinel=True)
    holes.write(str(tmp_path / "mask"), **CONTAINERS[container])
    (tmp_path / "job.toml").write_text(
        "[bins]\nlmin = 2\nlmax = 5\nwidth = 2\n"
        '[[field]]\nname = "a"\nmap = "map"\nmask = "mask"\npixel_noise = 1.0\n'
    )
    if container != "hdf5":  # which sorts the columns by name
        by_name = tq.read_map(tmp_path / "map", ["depth", "airmass", "signal"])
        np.testing.assert_array_equal(tq.read_map(tmp_path / "map", [0, 1, 2]), by_name)
    job, observed = Job(tmp_path / "job.toml"), hp.reorder(~is_hole, n2r=True)
    np.testing.assert_array_equal(job.fields[0].mask, observed)
    expected = hp.reorder(records["signal"], n2r=True)
    np.testing.assert_array_equal(job.maps["a"][observed], expected[observed])


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_states_its_frame(container, tmp_path):
    rng, path = generator(container), tmp_path / "map"
    stored, _ = filled(rng, random_values(rng, "f8"), metadata={"COORDSYS": "G"})
    stored.write(str(path), **CONTAINERS[container])
    np.testing.assert_array_equal(tq.read_map(path, rotate_to="galactic"), tq.read_map(path))


def test_an_offset_that_would_round_the_values_away_is_refused(tmp_path):
    stored = healsparse.HealSparseMap.make_empty(1, NSIDE, "u8")
    stored[np.arange(10)] = np.ones(10, "u8")
    stored.write(str(path := tmp_path / "map"))
    path.write_bytes(path.read_bytes().replace(b"%d" % 2**63, b"%d" % (2**63 - 1)))
    with pytest.raises(tq.InputError, match="save the map as int64"):
        tq.read_map(path)


def test_parquet_whose_folders_sort_out_of_order_is_refused(tmp_path):
    for name, blocks in ("sorted", [1200, 1500]), ("unsorted", [200, 1500]):
        stored = healsparse.HealSparseMap.make_empty(16, 32, "f8")
        stored[4 * np.array(blocks)] = np.array([1.0, 2.0])
        stored.write(str(tmp_path / name), format="parquet", nside_io=16)
    found = tq.read_map(tmp_path / "sorted", nside=16)
    assert found[hp.nest2ring(16, [1200, 1500])].tolist() == [1, 2]
    with pytest.raises(tq.InputError, match="write it with nside_io=8"):
        tq.read_map(tmp_path / "unsorted")


def as_text(form, change=str, encoding="utf-8", fold=0):
    return lambda moc, path: path.write_text(change(moc.to_string(form, fold)), encoding)


def packed(moc, path):
    moc.save(str(path))
    path.write_bytes(gzip.compress(path.read_bytes()))


def as_ranges(moc, path):
    table = fits.BinTableHDU.from_columns(
        [fits.Column("RANGE", "1K", array=moc.to_depth29_ranges.ravel().astype("i8"))]
    )
    table.header.update(
        MOCVERS="2.0", MOCDIM="SPACE", ORDERING="RANGE", COORDSYS="C", MOCORD_S=moc.max_order
    )
    table.writeto(path)


# The releases of mocpy have different names for the argument that asks for version 1.
MOC_WRITERS = {
    "FITS 2": lambda moc, path: moc.save(str(path), "fits"),
    "FITS 1": lambda moc, path: moc.save(str(path), "fits", False, True),
    "FITS 2 by astropy": lambda moc, path: moc.serialize("fits").writeto(path),
    "FITS 1 by astropy": lambda moc, path: moc.serialize("fits", None, True).writeto(path),
    "FITS ranges": as_ranges,
    "FITS packed": packed,
    "ASCII": lambda moc, path: moc.save(str(path), "ascii"),
    "ASCII folded": as_text("ascii", fold=30),
    "ASCII serialized": lambda moc, path: path.write_text(moc.serialize("str")),
    "ASCII commas": as_text("ascii", lambda text: text.replace(" ", ",")),
    "ASCII prefix": as_text("ascii", lambda text: f"s{text}"),
    "ASCII spaced": as_text("ascii", lambda x: "\n s " + x.replace(" ", "\r\n").replace("/", "/ ")),
    "ASCII UTF-16": as_text("ascii", encoding="utf-16"),
    "JSON": lambda moc, path: moc.save(str(path), "json"),
    "JSON folded": as_text("json", fold=30, encoding="utf-8-sig"),
    "JSON serialized": lambda moc, path: path.write_text(json.dumps(moc.serialize("json"))),
    "JSON prefix": as_text("json", lambda text: f'{{"s": {text}}}'),
}


@pytest.mark.parametrize("cells", ["ragged", "coarse", "all", "none"])
@pytest.mark.parametrize("form", MOC_WRITERS)
def test_mocs(form, cells, tmp_path):
    inside = {
        "ragged": np.concatenate(random_pixels(generator(form), 1)),
        "coarse": np.arange(256, 832),
        "all": np.arange(NPIX),
        "none": np.arange(0),
    }[cells]
    moc = mocpy.MOC.from_healpix_cells(inside, 4, 4) if inside.size else mocpy.MOC.new_empty(4)
    MOC_WRITERS[form](moc, tmp_path / "moc")
    lon, lat = hp.pix2ang(NSIDE, np.arange(NPIX), nest=True, lonlat=True) * units.deg
    expected = moc.contains_lonlat(lon, lat)
    assert np.flatnonzero(expected).tolist() == sorted(inside)
    assert_reads(tmp_path / "moc", expected)


def test_the_moc_that_healsparse_writes(tmp_path):
    rng = generator("moc")
    stored, _ = filled(rng, random_values(rng, "?"))
    stored.write_moc(str(tmp_path / "moc"))
    assert_reads(tmp_path / "moc", stored[np.arange(NPIX)])


def test_the_cells_of_a_moc_may_be_unsorted_and_lie_within_larger_ones(tmp_path):
    (tmp_path / "moc").write_text("2/50,9,20-22,41 1/5,2 3/")
    inside = np.isin(np.arange(768) // 4, [*range(8, 12), *range(20, 24), 41, 50])
    assert_reads(tmp_path / "moc", inside)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t20/1 s3/0-2", "more than the sky"),
        ("t20/1", "more than the sky"),
        ("61/1 5", "more than the sky"),
        ('{"t": {"20": [1]}}', "more than the sky"),
        ('[{"t": {"20": [1]}, "s": {"3": [0]}}]', "more than the sky"),
        ("1/48", "a cell that its order lacks"),
        ('{"1": [48]}', "a cell that its order lacks"),
        ("1/3-1", "a falling range"),
        ('{"1": [1.5]}', "cannot be read"),
        ('{"1": [1, 2', "cannot be read"),
    ],
)
def test_text_that_is_no_moc_of_the_sky_is_refused(text, message, tmp_path):
    (tmp_path / "moc").write_text(text)
    with pytest.raises(tq.InputError, match=message):
        tq.read_map(tmp_path / "moc")
