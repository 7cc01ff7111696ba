"""SACC files, read as firecrown reads them."""

from urllib.parse import unquote

import numpy as np
import pytest
from helpers import cap, mixed_spins, red, small_result, table

import tomoqml as tq

sacc = pytest.importorskip("sacc")
Z = np.linspace(0, 1, 11)


def saved(result, folder, *arguments, **keywords):
    result.save_sacc(folder / "spectra.sacc", *arguments, **keywords)
    return sacc.Sacc.load_fits(str(folder / "spectra.sacc"))


def residuals(file, rows, cl):
    """Data less theory in sigmas, with each window divided by its sum."""
    window = file.get_bandpower_windows(rows)
    theory = cl[window.values] @ (window.weight / window.weight.sum(axis=0))
    return (file.mean[rows] - theory) / np.sqrt(file.covariance.dense.diagonal()[rows])


def mixed_result(sign=1):
    fields, fiducial = mixed_spins()
    fiducial["a", "s.E"] = sign * fiducial["a", "s.E"]
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 2))
    return qml.estimate(tq.simulate(fields, fiducial, None, 1))


@pytest.mark.parametrize(
    ("quantities", "types"),
    [
        (None, {("a", "b"): "cl_00", ("a", "s.E"): "cl_0e", ("s.E", "s.B"): "cl_eb"}),
        (
            {"a": "galaxy_density", "b": "cmb_temperature", "s": "galaxy_shear"},
            {
                ("a", "a"): "galaxy_density_cl",
                ("b", "a"): "cmbGalaxy_temperatureDensity_cl",
                ("s.E", "a"): "galaxy_shearDensity_cl_e",
                ("b", "s.B"): "cmbGalaxy_temperatureShear_cl_b",
                ("s.E", "s.B"): "galaxy_shear_cl_eb",
            },
        ),
    ],
)
def test_it_reads_back_in_matching_order(quantities, types, tmp_path):
    result = mixed_result()
    file, expected = saved(result, tmp_path, quantities), result.predict(result.fiducial)
    assert len(file.mean) == table(result).size
    scales, offsets = (np.array(file.get_tag(name)) for name in ("scale", "offset"))
    np.testing.assert_allclose(file.mean * scales - offsets, table(result).ravel(), atol=1e-15)
    np.testing.assert_allclose(
        file.covariance.dense * np.outer(scales, scales), result.covariance()
    )
    for pair, kind in types.items():
        rows = file.indices(kind, tuple(name[0] for name in pair))
        np.testing.assert_array_equal(file.get_ell_cl(kind, pair[0][0], pair[1][0])[0], result.ell)
        ours = (result[pair] - expected[pair]) / result.error(*pair)
        np.testing.assert_allclose(residuals(file, rows, result.fiducial[pair]), ours, atol=1e-9)


@pytest.mark.parametrize("free_above", [False, True])
@pytest.mark.parametrize("shape", ["Cl", "Dl"])
def test_any_theory_of_one_field_has_our_residuals(shape, free_above, tmp_path):
    """The field is averaged, so that it responds to power far above the bands."""
    fields, fiducial = (
        [tq.Field("g", cap(16, 0.6), noise=tq.WhiteNoise(1e-4), nside=4)],
        {("g", "g"): red(47, 0.5)},
    )
    qml = tq.Estimator(
        fields, fiducial, tq.Bins.linear(2, 7, 3, shape=shape), free_above=free_above
    )
    result = qml.estimate(tq.simulate(fields, fiducial, None, 1))
    file = saved(result, tmp_path)
    for cl in 1.3 * fiducial["g", "g"], np.full(48, 0.3), red(47, 2):
        ours = (result["g", "g"] - result.predict({("g", "g"): cl})["g", "g"]) / result.error(
            "g", "g"
        )
        np.testing.assert_allclose(residuals(file, file.indices(), cl), ours, atol=1e-9)


@pytest.mark.parametrize(
    ("sign", "asked", "factor"), [(-1, None, -1), (1, None, 1), (1, True, -1), (-1, False, 1)]
)
def test_the_shear_gets_the_sign_of_ccl(sign, asked, factor, tmp_path):
    quantities = {"a": "galaxy_density", "s": "galaxy_shear"}
    file = saved(mixed_result(sign), tmp_path, quantities, negate_shear=asked)
    for point in file.data:
        assert np.sign(point["scale"]) == (factor if point.tracers.count("s") == 1 else 1)


def test_tracers_get_their_redshifts(tmp_path):
    file = saved(small_result(), tmp_path, {"a": "galaxy_density"}, nz={"a": (Z, Z**2)})
    assert (file.tracers["a"].quantity, file.tracers["b"].tracer_type) == ("galaxy_density", "Misc")
    np.testing.assert_array_equal([file.tracers["a"].z, file.tracers["a"].nz], [Z, Z**2])
    assert file.get_bandpower_windows([0]).values[-1] > 50  # or firecrown fails
    for nz, message in (
        ({"c": (Z, Z)}, "no field"),
        ({"a": Z}, r"must be \(z, n\)"),
        ({"a": (-Z, Z)}, "increase"),
    ):
        with pytest.raises(tq.InputError, match=message):
            small_result().save_sacc(tmp_path / "bad.sacc", nz=nz)


def test_hdf5_holds_the_same(tmp_path):
    result, nz = mixed_result(), {"a": (Z, Z)}
    result.save_sacc(tmp_path / "spectra.h5", nz=nz, format="hdf5")
    fits, hdf5 = saved(result, tmp_path, nz=nz), sacc.Sacc.load_hdf5(str(tmp_path / "spectra.h5"))
    np.testing.assert_array_equal(hdf5.mean, fits.mean)
    np.testing.assert_array_equal(hdf5.covariance.dense, fits.covariance.dense)
    np.testing.assert_array_equal(
        *(file.get_bandpower_windows([39]).weight for file in (hdf5, fits))
    )


def test_a_large_response_to_other_spectra_is_named(tmp_path):
    fields, fiducial = (
        [tq.Field("s", cap(8, 0.8), spin=2, noise=tq.WhiteNoise(1e-4))],
        {("s.E", "s.E"): red(23, 4)},
    )
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 11, 10), weights="uniform")
    result = qml.estimate(tq.simulate(fields, fiducial, None, 1))
    from_e = result.window(("s.B", "s.B"), ("s.E", "s.E")) @ result.fiducial["s.E", "s.E"]
    size = np.abs(from_e / result.error("s.B", "s.B")).max()
    with pytest.warns(tq.AnalysisWarning, match=rf"up to {size:.2g} sigma, in \('s.B', 's.B'\)"):
        assert saved(result, tmp_path).metadata["sigmas_from_other_spectra"] == pytest.approx(size)


def test_it_keeps_any_name(tmp_path):
    names = ("=z/1 é", '$b$, "two"')
    file = saved(small_result(names), tmp_path)
    assert tuple(map(unquote, file.tracers)) == names
    assert len(file.indices("cl_00", tuple(file.tracers))) == 4
    small_result(("a/b", "c")).save_sacc(tmp_path / "spectra.h5", format="hdf5")
    assert set(map(unquote, sacc.Sacc.load_hdf5(str(tmp_path / "spectra.h5")).tracers)) == {
        "a/b",
        "c",
    }
