"""The index and the header that pandas adds to a table are never taken for its values."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import tomoqml as tq

pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")

ELL, BEAM = np.arange(21), hp.gauss_beam(0.15, 20)
SKY = np.random.default_rng(0).normal(size=768)
FRAMES = {
    "named index": pd.DataFrame({"ell": ELL, "b": BEAM})[2:].set_index("ell"),
    "sliced": pd.DataFrame({"b": BEAM})[2:],
    "chosen rows": pd.DataFrame({"b": BEAM}, index=list(ELL))[2:],
    "spare index": pd.DataFrame({"ell": ELL[2:], "b": BEAM[2:]}),
    "no names": pd.DataFrame(np.c_[ELL, BEAM][2:]),
    "series": pd.Series(BEAM).to_frame(),
}


@pytest.mark.parametrize("form", ["csv", "parquet", "feather"])
@pytest.mark.parametrize("name", FRAMES)
def test_beams_keep_their_multipoles(name, form, tmp_path):
    getattr(FRAMES[name], f"to_{form}")(tmp_path / "beam")
    np.testing.assert_allclose(tq.read_beam(tmp_path / "beam")[2:], BEAM[2:], 1e-15)


@pytest.mark.parametrize("form", ["csv", "parquet", "feather"])
def test_maps_keep_their_pixels(form, tmp_path):
    cap, order = np.where(np.arange(768) < 576, np.nan, SKY), np.argsort(SKY)
    for frame, expected in [
        (pd.DataFrame({"T": SKY})[576:], cap),
        (pd.Series(cap).to_frame(), cap),
        (pd.DataFrame({"pixel": np.arange(576, 768), "T": SKY[576:]}), cap),
        (pd.DataFrame({"T": SKY}).reset_index(), SKY),
        (pd.DataFrame({"ra": SKY**2, "dec": -SKY, "T": SKY}), SKY),
        (pd.DataFrame({"ipring": order, "T": SKY[order]}), SKY),
        (pd.DataFrame({"index": SKY, "error": SKY**2}), SKY),
        (pd.DataFrame({"theta": SKY, "delta": SKY**2}), SKY),
    ]:
        getattr(frame, f"to_{form}")(tmp_path / "map")
        np.testing.assert_allclose(tq.read_map(tmp_path / "map", nest=False, nside=8), expected)


def test_a_theory_has_no_use_for_the_index(tmp_path):
    pd.DataFrame({"ell": ELL, "Cl_TT": BEAM})[2:].to_parquet(tmp_path / "cl")
    np.testing.assert_array_equal(tq.read_spectra(tmp_path / "cl")["T", "T"][2:], BEAM[2:])


def test_shuffled_rows_with_any_index(tmp_path):
    order = np.argsort(SKY)
    Table({"idx": order, "T": SKY[order]}).write(tmp_path / "map.fits")
    np.testing.assert_array_equal(tq.read_map(tmp_path / "map.fits", nest=False), SKY)


def test_a_header_of_numbers_is_asked_about(tmp_path):
    path = tmp_path / "table.csv"
    pd.Series(BEAM).to_csv(path, index=False)
    with pytest.raises(tq.InputError, match="header that pandas gives"):
        tq.read_beam(path)
    pd.DataFrame(SKY.reshape(-1, 3)).to_csv(path, index=False)
    with pytest.raises(tq.InputError, match="header that pandas gives"):
        tq.Catalog(path, columns=["ra", "dec", "z"]).counts(1)
    path.write_text("0,1\n1,0.9\n2,0.7\n")
    assert tq.read_beam(path).tolist() == [1, 0.9, 0.7]


def test_its_own_hdf5_is_refused(tmp_path):
    """This is what to_hdf writes for one column."""
    with h5py.File(tmp_path / "map.h5", "w") as file:
        file["frame/axis1"], file["frame/block0_values"] = np.arange(768), SKY[:, None]
        file["frame"].attrs["pandas_type"] = b"frame"
    with pytest.raises(tq.InputError, match="to_parquet"):
        tq.read_map(tmp_path / "map.h5", nest=False)
