"""Tables of n(z), by samples, centres and edges."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import shared

import tomoqml as tq
from tomoqml._io.spectra.redshift_table import read_nz

EDGES = np.linspace(0, 1.5, 61)
LOW, HIGH = EDGES[:-1], EDGES[1:]
MID = (LOW + HIGH) / 2
N = np.exp(-((MID - 0.6) ** 2) / 0.03).round(3)


def read(path, column=None, z=None, z_at=None):
    return read_nz(path, column, z, z_at, None)


def mean(nz):
    return np.average(nz[0], weights=nz[1])


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("z n", [MID, N], {}),
        ("z_mid n", [MID, N], {}),
        ("", [MID, N], {}),
        ("Z_LOW Z_MID Z_HIGH BIN1", [LOW, MID, HIGH, N], {}),
        ("nz zmax zmin", [N, HIGH, LOW], {}),
        ("# binstart, density", [LOW, N], {}),
        ("z_high n", [HIGH, N], {}),
        ("z n", [LOW, N], {"z_at": "start"}),
        ("", [HIGH, N], {"z_at": "end"}),
        ("", [LOW, MID, HIGH, N], {"column": 3}),
        ("", [LOW, HIGH, N], {}),
        ("[0]-z_low [1]-z_mid [2]-z_high [3]-nz", [LOW, MID, HIGH, N], {"column": 3}),
        ("z_edges n", [EDGES, np.r_[N, np.nan]], {}),
    ],
)
def test_every_form_gives_the_centres(header, columns, keys, tmp_path):
    np.savetxt(tmp_path / "nz.txt", np.transpose(columns), header=header)
    np.testing.assert_allclose(read(tmp_path / "nz.txt", **keys), [MID, N])


def test_the_output_of_histogram_and_a_column_of_remarks(tmp_path):
    np.savez(tmp_path / "a.npz", edges=EDGES, counts=N)
    Table({"remark": ["see, the paper"] * 60, "z": MID, "n": N}).write(tmp_path / "b.csv")
    (tmp_path / "c.txt").write_text("".join(f"{z} {n} fine\n" for z, n in zip(MID, N, strict=True)))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read(path), [MID, N])
    with pytest.raises(tq.InputError, match="say which of"):
        read(tmp_path / "b.csv", column=1)


@pytest.mark.parametrize(
    ("header", "columns", "keys", "message"),
    [
        ("", [LOW, MID, N], {"column": 2}, "give z_at"),
        ("edges n", [LOW, N], {}, "give z_at"),
        ("z is the lower edge of each bin\nz n", [LOW, N], {}, "give z_at"),
        ("z_low n", [LOW, N], {"z_at": "end"}, "leave z_at out"),
        ("z a b", [MID, N, N], {}, "with the key column"),
        ("x n", [MID, N], {}, "with the key z"),
    ],
)
def test_what_is_open_is_asked_for(header, columns, keys, message, tmp_path):
    np.savetxt(tmp_path / "nz.txt", np.transpose(columns), header=header)
    with pytest.raises(tq.InputError, match=message):
        read(tmp_path / "nz.txt", **keys)


@pytest.mark.parametrize("n", [[1], [1, 3], [0, 0, 2, 2, 0], [1] * 40])
def test_a_coarse_histogram_keeps_its_area_mean_and_clustering(n, tmp_path):
    edges, n = 0.4 + 0.01 * np.arange(len(n) + 1), np.array(n)
    np.savetxt(tmp_path / "nz.txt", np.c_[edges[:-1], edges[1:], n], header="z_min z_max n")
    z = np.linspace(0, 1, 1_000_001)
    fine = np.interp(z, *read(tmp_path / "nz.txt"), left=0, right=0)
    assert fine.mean() == pytest.approx(0.01 * n.sum(), rel=1e-4)
    assert mean([z, fine]) == pytest.approx(mean([edges[1:] - 0.005, n]), abs=1e-6)
    assert np.mean(fine**2) == pytest.approx(0.01 * np.sum(n**2), rel=0.02)


def test_the_two_files_of_kids_agree():
    starts = read(shared("data/redshifts/K1000_TOMO1_Nz.asc"))
    centres = read(shared("data/redshifts/K1000_nz.fits"), "BIN1")
    # The first row is at z 0, and is no bin.
    assert [mean(starts[:, 1:]), mean(centres[:, 1:])] == pytest.approx([0.2571] * 2, abs=5e-5)


@pytest.mark.parametrize("header", ["z_min z_max n", ""])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("starts", "ends", "n"),
    [
        ([0.1, 0.2, 0.3, 0.6, 0.7], [0.2, 0.3, 0.4, 0.7, 0.8], [1, 5, 9, 2, 1]),
        ([0, 0.2, 0.4, 0.6, 0.8, 1], [0.2, 0.4, 0.6, 0.8, 1, 3], [1, 4, 8, 6, 3, 0.2]),
        (np.geomspace(0.01, 3, 8)[:-1], np.geomspace(0.01, 3, 8)[1:], [9, 8, 7, 6, 5, 4, 3]),
        ([*LOW, 1.5], [*HIGH, 4], [*N + 0.1, 0.05]),
    ],
)
def test_uneven_bins_and_gaps_keep_their_objects(starts, ends, n, header, order, tmp_path):
    np.savetxt(tmp_path / "nz.txt", np.c_[starts, ends, n][::order], header=header)
    z = np.linspace(0, 5, 1_000_001)
    fine = np.interp(z, *read(tmp_path / "nz.txt"), left=0, right=0)
    objects = np.subtract(ends, starts) * n
    assert 5 * fine.mean() == pytest.approx(objects.sum(), rel=1e-3)
    assert mean([z, fine]) == pytest.approx(mean([np.add(starts, ends) / 2, objects]), abs=1e-3)


def test_two_shells_and_bins_that_make_no_density(tmp_path):
    path = tmp_path / "nz.txt"
    np.savetxt(path, [[0.2, 0.3, 1], [0.7, 0.8, 1]], header="z_min z_max n")
    assert np.interp([0.1, 0.25, 0.5, 0.75, 0.9], *read(path)) == pytest.approx([0, 1, 0, 1, 0])
    np.savetxt(path, [[0.2, 0.3, 1], [0.3, 0.8, 1]], header="z_min z_max counts")
    with pytest.raises(tq.InputError, match="divide it by the widths"):
        read(path)
    np.savetxt(path, [[0.2, 0.5, 1], [0.3, 0.8, 1]], header="z_min z_max n")
    with pytest.raises(tq.InputError, match="overlap"):
        read(path)


def test_a_table_with_no_names_or_no_bin_is_refused(tmp_path):
    Table({"__index_level_0__": MID}).write(tmp_path / "index.fits")
    with pytest.raises(tq.InputError, match="no names for its columns"):
        read(tmp_path / "index.fits")
    (tmp_path / "edge.txt").write_text("z_min n\n0.1 nan\n")
    with pytest.raises(tq.InputError, match="no bin"):
        read(tmp_path / "edge.txt")
