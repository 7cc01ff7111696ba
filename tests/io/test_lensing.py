"""Theory tables as CAMB, CLASS and HEALPix write them, converted to what a field measures."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import tomoqml as tq

ELL = np.arange(2.0, 33)
L = ELL * (ELL + 1)
D, MICROKELVIN = L / 2 / np.pi, 2.7255e6
# C_ell, with T and E in units of the CMB's temperature.
TT, EE, TE = 1.4e-10 / D, 4e-15 / D, 3e-13 / D
PP, TP = 3e-7 / L**2, 4e-9 / L**1.5
GG, GP, GT = 1e-5 + 0 * L, 1e-6 / L, 1e-9 / L
TO_KAPPA, TO_SHEAR = L / 2, -np.sqrt((ELL + 2) * (ELL + 1) * ELL * (ELL - 1)) / 2
CLASS_REMARKS = """\
dimensionless total [l(l+1)/2pi] C_l's
-> for CMB lensing (phi), these are C_l^phi-phi for the lensing potential.
   C_l^dd (deflection) = l(l+1) C_l^phi-phi
   C_l^gg (shear/convergence) = 1/4 (l(l+1))^2 C_l^phi-phi
"""


@pytest.fixture
def write(tmp_path):
    def write(columns, remarks=""):
        header = remarks + " ".join(["l", *columns])
        np.savetxt(tmp_path / "cl.dat", np.c_[ELL, *columns.values()], header=header)
        return tmp_path / "cl.dat"

    return write


def assert_spectra(read, expected):
    assert {frozenset(pair) for pair in read} == {frozenset(pair) for pair in expected}
    for pair, cl in expected.items():
        np.testing.assert_allclose(read.get(pair, read.get(pair[::-1]))[2:], cl, rtol=1e-12)


def class_format(write):
    columns = {
        "TT": TT,
        "phiphi": PP,
        "TPhi": TP,
        "dens[1]-dens[1]": GG,
        "T-dens[1]": GT,
        "phi-dens[1]": GP,
    }
    return write({name: D * cl for name, cl in columns.items()}, CLASS_REMARKS)


def test_the_two_formats_of_class_give_the_same_spectra(write):
    expected = {
        ("t", "t"): TT * MICROKELVIN**2,
        ("t", "k"): TP * MICROKELVIN * TO_KAPPA,
        ("t", "g"): GT * MICROKELVIN,
        ("k", "k"): PP * TO_KAPPA**2,
        ("k", "g"): GP * TO_KAPPA,
        ("g", "g"): GG,
    }
    names, quantities = {"t": "T", "k": "phi", "g": "dens[1]"}, {"k": "cmb_convergence"}
    read = tq.read_spectra(class_format(write), names, scale=MICROKELVIN**2, quantities=quantities)
    assert_spectra(read, expected)

    columns = {"TT": TT * MICROKELVIN**2, "dd": L * PP, "dT": np.sqrt(L) * MICROKELVIN * TP}
    columns |= {"dens[1]-dens[1]": GG, "T-dens[1]": GT, "phi-dens[1]": GP}
    remarks = "total [l(l+1)/2pi] C_l's (units: [microK]^2)\n(d), these are C_l^dd for the deflection field.\n"
    path = write({name: D * cl for name, cl in columns.items()}, remarks)
    assert_spectra(tq.read_spectra(path, names | {"k": "d"}, quantities=quantities), expected)


def test_a_scale_that_may_not_be_a_unit_says_what_it_did(write):
    with pytest.warns(tq.AnalysisWarning, match="applied to 'T', 'dens"):
        read = tq.read_spectra(class_format(write), {"t": "T", "g": "dens[1]"}, scale=2)
    assert_spectra(read, {("t", "t"): 2 * TT, ("t", "g"): 2 * GT, ("g", "g"): 2 * GG})


def test_the_two_files_of_camb_give_the_same_potential(write):
    cmb = {
        "TT": D * TT * MICROKELVIN**2,
        "EE": D * EE * MICROKELVIN**2,
        "TE": D * TE * MICROKELVIN**2,
    }
    scalar = cmb | {"PP": MICROKELVIN**2 * ELL**4 * PP, "TP": MICROKELVIN**2 * ELL**3 * TP}
    potential = cmb | {"BB": 0 * L, "PP": D * L * PP, "TP": D * np.sqrt(L) * MICROKELVIN * TP}
    expected = {("T", "T"): TT * MICROKELVIN**2, ("T", "P"): TP * MICROKELVIN, ("P", "P"): PP}
    for columns in (scalar, potential):
        assert_spectra(tq.read_spectra(write(columns), {"T": "T", "P": "P"}, kind="Dl"), expected)
    dimensionless = write({name: values / MICROKELVIN**2 for name, values in scalar.items()})
    with pytest.raises(tq.InputError, match="as in CAMB's scalCls"):
        tq.read_spectra(dimensionless, {"P": "P"}, kind="Dl")


def test_shear_from_a_potential_and_from_a_convergence(write):
    expected = {("g", "g"): GG, ("g", "s.E"): GP * TO_SHEAR, ("s.E", "s.E"): PP * TO_SHEAR**2}
    columns = {"dens[1]-dens[1]": GG, "lens[1]-lens[1]": PP, "dens[1]-lens[1]": GP}
    path = write({name: D * cl for name, cl in columns.items()}, CLASS_REMARKS)
    assert_spectra(tq.read_spectra(path, {"g": "dens[1]", "s.E": "lens[1]"}), expected)
    camb = {"W1xW1": GG, "W1xW2": GP * TO_KAPPA, "W2xW1": GP * TO_KAPPA, "W2xW2": PP * TO_KAPPA**2}
    camb = {name: np.r_[0, 0, cl] for name, cl in camb.items()}
    assert_spectra(tq.from_camb(camb, {"g": "W1", "s.E": "W2"}, kind="Cl"), expected)

    with pytest.warns(tq.AnalysisWarning, match="is the lensing potential"):
        assert_spectra(tq.read_spectra(path, {"k": "lens[1]"}), {("k", "k"): PP})
    for components in ({"s.B": "lens[1]"}, {"s.E": "dens[1]"}):
        with pytest.raises(tq.InputError, match="cannot be the theory of 's"):
            tq.read_spectra(path, components)


def test_the_shear_of_a_mass_is_tangential():
    """North of a mass, images are stretched from east to west, which is a positive gamma_1."""
    spectra = tq.from_camb({"W1xW1": np.ones(48)}, {"k": "W1", "s.E": "W1"}, kind="Cl")
    distance = np.arccos(hp.pix2vec(16, np.arange(3072))[0])
    kappa = hp.map2alm(np.exp(-(distance**2) / 0.02))
    _, gamma_1, _ = hp.alm2map([kappa, hp.almxfl(kappa, spectra["k", "s.E"]), 0 * kappa], 16)
    north, east = (hp.get_interp_val(gamma_1, *place, lonlat=True) for place in [(0, 15), (15, 0)])
    assert north > 0.05 > -0.05 > east


def test_lensing_pairs_that_class_left_out_are_named(write):
    path = write({"lens[1]-lens[1]": PP, "lens[2]-lens[2]": PP}, CLASS_REMARKS)
    with pytest.warns(tq.AnalysisWarning, match="non_diagonal"):
        tq.read_spectra(path, {"a.E": "lens[1]", "b.E": "lens[2]"})


def test_two_columns_of_one_pair_must_agree(write):
    columns = {"axa": 4 * GG, "axb": GG, "bxa": 1.5 * GG, "bxb": 3 * GG}
    with pytest.raises(tq.InputError, match="bxa and axb, which differ at ell 2"):
        tq.read_spectra(write(columns), kind="Cl")
    read = tq.read_spectra(write(columns), kind="Cl", columns=["l", "axa", "", "bxa", "bxb"])
    np.testing.assert_allclose(read["a", "b"][2:], 1.5 * GG)


@pytest.mark.parametrize(
    ("remarks", "message"),
    [
        ("C_l from CAMB, in muK^2\n", "does not say whether"),
        ("C_l of my model\n", "does not say whether"),
        ("D_l in muK^2\n", "does not say whether"),
        ("l(l+1) C_l\n", "does not say whether"),
        ("l EE TT\n", "several lines that could be its header"),
    ],
)
def test_what_a_table_leaves_open_is_asked_for(remarks, message, write):
    path = write({"TT": TT, "EE": EE}, remarks)
    with pytest.raises(tq.InputError, match=message):
        tq.read_spectra(path)
    read = tq.read_spectra(path, kind="Cl", columns=["l", "TT", "EE"])
    assert_spectra(read, {("T", "T"): TT, ("E", "E"): EE})


def test_each_column_has_its_own_kind(write):
    read = tq.read_spectra(write({"Dl_TT": D * TT, "Cl_PP": PP}))
    assert_spectra(read, {("T", "T"): TT, ("P", "P"): PP})


def test_the_last_columns_of_healpy_are_asked_for(tmp_path):
    cls = hp.anafast(np.random.default_rng(1).normal(size=(3, 192)))
    hp.write_cl(tmp_path / "cl.fits", cls)
    assert fits.getheader(tmp_path / "cl.fits", 1)["TTYPE5"] == "C-T"
    np.testing.assert_array_equal(
        tq.read_spectra(tmp_path / "cl.fits", {"t": "T", "e": "E"})["t", "e"], cls[3]
    )
    with pytest.raises(tq.InputError, match="whatever they hold"):
        tq.read_spectra(tmp_path / "cl.fits")
    read = tq.read_spectra(tmp_path / "cl.fits", columns=["TT", "EE", "BB", "TE", "EB", "TB"])
    np.testing.assert_array_equal(read["E", "B"], cls[4])
