"""Saved results and estimators, and CSV."""

import csv
import errno
import json

import h5py
import numpy as np
import pytest
from helpers import (
    FORMATS,
    distance,
    errors,
    mixed_spins,
    predicted,
    saved_maps,
    small_result,
    table,
)
from random_cases import Case

import tomoqml as tq
from tomoqml._io import hdf5
from tomoqml._runtime.resources import Resources

NAMES = ("=z/1 é", '$b$, "two"')


@pytest.mark.parametrize("n", [None, 3])
def test_a_result_comes_back_whole(n, tmp_path):
    result = small_result(NAMES, n)
    result.save(tmp_path / "new/result.h5")
    loaded = tq.load(tmp_path / "new/result.h5")
    assert distance(loaded, result) == 0
    assert (loaded.provenance, loaded.dof, loaded.components) == (
        result.provenance,
        result.dof,
        NAMES,
    )
    np.testing.assert_array_equal(loaded.chi2, result.chi2)
    np.testing.assert_array_equal(loaded.window(NAMES), result.window(NAMES))
    assert loaded.provenance["tomoqml"] == tq.__version__


@pytest.mark.parametrize("seed", range(20, 26))
def test_an_estimator_comes_back_whole(seed, tmp_path):
    case = Case(seed, alike=seed == 21)
    keywords = [
        {},
        {"weights": "decoupled"},
        {"precision": "single"},
        {"weights": tq.Weights(case.spectra(), {"f0": tq.PixelNoise(3.0)})},
        {"basis": tq.band_basis(case.fields, case.bins, 1e-3)},
        {"weights": "uniform", "pairs": None},
    ][seed - 20]
    qml = case.estimator(**keywords)
    qml.save(tmp_path / "qml.h5")
    assert (
        distance(tq.load(tmp_path / "qml.h5").estimate(case.maps), qml.estimate(case.maps)) < 1e-12
    )


def test_weights_too_large_for_memory_stay_in_their_file(tmp_path, monkeypatch):
    fields, fiducial = mixed_spins()
    qml, maps = (
        tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9)).rebin(tq.Bins.linear(4, 9, 3)),
        tq.simulate(fields, fiducial, 2, 1),
    )
    qml.save(tmp_path / "qml.h5")
    monkeypatch.setattr(Resources, "capacity", 0)
    loaded = tq.load(tmp_path / "qml.h5")
    assert not loaded._solution.solver.weights.runner.arrays
    assert distance(loaded.estimate(maps), qml.estimate(maps)) < 1e-12


@pytest.mark.parametrize("version", range(1, max(hdf5.VERSIONS.values()) + 1))
def test_every_format_version_still_opens(version):
    """The files hold one job, and were written once, by the release that introduced each version."""
    expected = json.loads((FORMATS / "v1.json").read_text("utf-8"))
    stored, qml = (tq.load(FORMATS / f"{kind}_v{version}.h5") for kind in ("result", "estimator"))
    for result in (stored, qml.estimate(expected["maps"])):
        assert [list(pair) for pair in result.pairs] == expected["pairs"]
        assert result.unit(*result.pairs[0]) == "μK^2"
        np.testing.assert_allclose(table(result), expected["estimates"], rtol=1e-8)
        np.testing.assert_allclose(errors(result), expected["errors"], rtol=1e-8)
        np.testing.assert_allclose(
            predicted(result, result.fiducial), expected["predicted"], rtol=1e-8, atol=1e-12
        )
        assert result.chi2 == pytest.approx(expected["chi2"])


def test_files_of_averaged_fields_still_open():
    """They hold the bumps of the tails. An estimator's response must also be made again as it was."""
    expected = json.loads((FORMATS / "averaged_v3.json").read_text("utf-8"))
    stored, qml = (tq.load(FORMATS / f"averaged_{kind}_v3.h5") for kind in ("result", "estimator"))
    with pytest.warns(tq.AnalysisWarning, match="far from the maps"):
        again = qml.estimate(saved_maps("averaged_estimator_v3.h5"))
    for result in (stored, again):
        flat = dict.fromkeys(result.pairs, np.ones(129))
        np.testing.assert_allclose(table(result), expected["estimates"], rtol=1e-8)
        np.testing.assert_allclose(errors(result), expected["errors"], rtol=1e-8)
        np.testing.assert_allclose(predicted(result, flat), expected["predicted"], rtol=1e-8)
        assert result.provenance["sky"] == expected["sky"]


def test_files_that_cannot_be_loaded(tmp_path):
    path = tmp_path / "result.h5"
    result = small_result()
    result.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(tq.InputError, match="upgrade tomoqml"):
        tq.load(path)
    for content in (whole[:5000], b"text", whole.replace(table(result)[0, :1].tobytes(), bytes(8))):
        path.write_bytes(content)
        with pytest.raises(tq.InputError, match="cannot be read"):
            tq.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path, result = tmp_path / "result.h5", small_result()
    result.save(path)
    before = path.read_bytes()

    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(hdf5, "write_array", full)
    with pytest.raises(tq.InputError, match="No space left"):
        result.save(path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]


def test_csv_keeps_numbers_exact_and_names_as_text(tmp_path):
    result = small_result(NAMES)
    result.save_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (rows[4]["a"], rows[4]["b"], rows[4]["ell_min"], rows[4]["ell_max"]) == (
        f"'{NAMES[0]}",
        NAMES[1],
        "2",
        "3",
    )
    assert [float(row["cl"]) for row in rows] == table(result).ravel().tolist()
    assert [float(row["error"]) for row in rows] == errors(result).ravel().tolist()


def test_files_with_free_amplitudes_templates_mocks_and_stacks_still_open():
    expected = json.loads((FORMATS / "unknowns_v4.json").read_text("utf-8"))
    stored, qml = (tq.load(FORMATS / f"unknowns_{kind}_v4.h5") for kind in ("result", "estimator"))
    again = qml.estimate(saved_maps("unknowns_estimator_v4.h5"))
    for result, key in (stored, "errors from mocks"), (again, "errors"):
        np.testing.assert_allclose(table(result), expected["estimates"], rtol=1e-8)
        np.testing.assert_allclose(errors(result), expected[key], rtol=1e-8)
        assert result.noise_level("a")[0] == pytest.approx(expected["level"])
        np.testing.assert_allclose(
            result.template_amplitudes("a"), expected["templates"], rtol=1e-8
        )


def test_files_with_buffers_a_rotated_field_and_a_finer_model_still_open():
    expected = json.loads((FORMATS / "buffers_v5.json").read_text("utf-8"))
    stored, qml = (tq.load(FORMATS / f"buffers_{kind}_v5.h5") for kind in ("result", "estimator"))
    for result, key in (stored, "with mocks"), (qml.estimate(expected["maps"]), "plain"):
        np.testing.assert_allclose(table(result), expected[key]["estimates"], rtol=1e-7)
        np.testing.assert_allclose(errors(result), expected[key]["errors"], rtol=1e-7)
        np.testing.assert_allclose(
            predicted(result, result.fiducial), expected[key]["predicted"], rtol=1e-7
        )


def test_a_file_of_the_direct_solver_still_opens():
    expected = json.loads((FORMATS / "direct_v5.json").read_text("utf-8"))
    result = tq.load(FORMATS / "direct_estimator_v5.h5").estimate(expected["maps"])
    np.testing.assert_allclose(table(result), expected["estimates"], rtol=1e-7)
    np.testing.assert_allclose(errors(result), expected["errors"], rtol=1e-7)
    assert result.provenance["solver"] == "direct"


def test_files_of_the_iterative_solver_still_open():
    """A new solve may take another path. It ends within a fifth of the accuracy of 0.2, as did the first."""
    expected = json.loads((FORMATS / "iterative_v4.json").read_text("utf-8"))
    stored, qml = (tq.load(FORMATS / f"iterative_{kind}_v4.h5") for kind in ("result", "estimator"))
    for result, most in (stored, 1e-8), (qml.estimate(expected["maps"]), 2 * 0.2 / 5):
        assert np.abs((table(result) - expected["estimates"]) / errors(result)).max() < most
        np.testing.assert_allclose(errors(result), expected["errors"], rtol=1e-8)
        assert result.provenance["monte_carlo"] == expected["monte_carlo"]
        assert (result.provenance["solver"], result.provenance["seed"]) == ("iterative", 5)


@pytest.mark.parametrize(("count", "panels"), [(8, 36), (13, 5)])
def test_many_fields_get_a_triangle_of_spectra_while_it_is_legible(count, panels):
    names = [f"${i}" for i in range(count)]
    fields = [tq.Field(name, np.ones(48), noise=tq.WhiteNoise(1e-2)) for name in names]
    fiducial = {(name, name): np.ones(6) for name in names}
    result = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 5, 2)).estimate(
        tq.simulate(fields, fiducial, None, 1)
    )
    figure = result.plot()
    assert len(figure.axes) == panels
    if count == 8:
        (axes,) = (each for each in figure.axes if each.get_title("right") == "$1 × $4")
        assert axes.get_subplotspec().get_geometry()[2] == 4 * 8 + 1
        ratio = axes.containers[0].lines[0].get_ydata() / result["$1", "$4"]
        assert np.allclose(ratio, 1)
