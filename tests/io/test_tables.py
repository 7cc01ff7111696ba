"""Theory tables, beams and noise matrices."""

import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import damaged

import tomoqml as tq

ELL = np.arange(13.0)
DL = {"TT": 1000 / (ELL + 1), "EE": 0.03 + ELL / 64, "BB": 1e-3 * ELL, "TE": 2.5 - ELL / 4}
CL = {
    tuple(name): np.r_[0, 0, 2 * np.pi * dl[2:] / (ELL * (ELL + 1))[2:]] for name, dl in DL.items()
}


def text(header="# L TT EE BB TE", order=("TT", "EE", "BB", "TE"), first=2, separator=" "):
    rows = [
        [f"{ell}", *(f"{DL[name][ell] * (ell > 1):.12e}" for name in order)]
        for ell in range(first, 13)
    ]
    return "\n".join([header, *map(separator.join, rows)]) + "\n"


def read(tmp_path, content, *arguments, **keywords):
    (tmp_path / "table.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return tq.read_spectra(tmp_path / "table.txt", *arguments, **keywords)


def assert_same(spectra, expected=CL):
    assert {frozenset(pair) for pair in spectra} == {frozenset(pair) for pair in expected}
    for pair, cl in expected.items():
        np.testing.assert_allclose(spectra.get(pair, spectra.get(pair[::-1])), cl, rtol=1e-11)


COMMAS = text("L,TT,EE,BB,TE", separator=",")
FORMS = {
    "from ell 2": text(),
    "from ell 0": text(first=0),
    "no comment mark": text("   L    TT   EE   BB   TE"),
    "Planck's order": text("L TT TE EE BB", ("TT", "TE", "EE", "BB")),
    "CLASS's order": text("# 1:l 2:TT 3:EE 4:TE 5:BB", ("TT", "EE", "TE", "BB")),
    "commas": COMMAS,
    "commas and spaces": text("ell, TT, EE, BB, TE", separator=", "),
    "semicolons": COMMAS.replace(",", ";"),
    "decimal commas": COMMAS.replace(",", ";").replace(".", ","),
    "tabs": COMMAS.replace(",", "\t"),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in COMMAS.splitlines()),
    "trailing cells": COMMAS.replace("\n", ",,\r\n") + ",,,,,,\r\n",
    "byte-order mark": COMMAS.encode("utf-8-sig"),
    "UTF-16": text().encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-le"),
    "old Mac": text().replace("\n", "\r"),
    "code page": ("Spectres calculés, µK²\n" + text()).encode("cp1252"),
    "Fortran": text().replace("e+", "D+").replace("e-", "D-"),
    "blank lines and a title": "Run 7, of 2024\n\n" + text().replace("\n5", "\n\n# remark\n5"),
    "reversed": "\n".join(["# L TT EE BB TE", *text().splitlines()[:0:-1]]),
    "minus sign": text().replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_spectra(form, tmp_path):
    assert_same(read(tmp_path, FORMS[form], kind="Dl"))


def test_a_column_of_notes_is_left_out_aloud(tmp_path):
    noted = COMMAS.replace("TE", "TE,notes").replace("\n3,", ',"fine, I think"\n3,')
    with pytest.warns(tq.AnalysisWarning, match="'notes'"):
        assert_same(read(tmp_path, noted, kind="Dl"))


@pytest.mark.parametrize("cell", ["(0.5)", "0.5-"])
def test_a_column_of_odd_negative_numbers_is_no_column_of_notes(cell, tmp_path):
    rows = "".join(f"{ell},1,1,{cell}\n" for ell in range(2, 6))
    with pytest.raises(tq.InputError, match="where a number should be"):
        read(tmp_path, f"L,TT,EE,TE\n{rows}", kind="Dl")


def test_a_misspelt_cross_spectrum_is_not_silently_zero(tmp_path):
    names = {"t": "T", "e": "E"}
    with pytest.warns(tq.AnalysisWarning, match="name no pair.*T.E"):
        spectra = read(tmp_path, text("# L TT EE BB T.E"), names, kind="Dl")
    assert set(spectra) == {("t", "t"), ("e", "e")}
    assert len(read(tmp_path, text("# L TT EE error TE"), names, kind="Dl")) == 3


def test_with_no_header_the_user_names_the_columns(tmp_path):
    with pytest.raises(tq.InputError, match="name them all"):
        read(tmp_path, text(""), kind="Dl")
    with pytest.raises(tq.InputError, match="has 5 columns"):
        read(tmp_path, text(""), kind="Dl", columns=["ell", "TT"])
    assert_same(read(tmp_path, text(""), kind="Dl", columns=["ell", "TT", "EE", "BB", "TE"]))
    with pytest.raises(tq.InputError, match=r"header .* has 'EE' where columns has 'TE'"):
        read(tmp_path, text(), kind="Dl", columns=["ell", "TT", "TE", "EE", "BB"])


def test_dl_or_cl_is_never_guessed(tmp_path):
    with pytest.raises(tq.InputError, match="does not say whether"):
        read(tmp_path, text())
    for header in (
        "# [l(l+1)/2pi] C_l's\n# l TT EE BB TE",
        "ell Dl_TT Dl_EE Dl_BB Dl_TE",
        "# kind = Dl\n# l TT EE BB TE",
        "#    L    TT             EE             BB             TE",
    ):
        assert_same(read(tmp_path, text(header)))
    assert read(tmp_path, text("ell Cl_TT Cl_EE Cl_BB Cl_TE"))["T", "T"][3] == 250
    with pytest.raises(tq.InputError, match="says Dl, but kind is 'Cl'"):
        read(tmp_path, text("ell Dl_TT Dl_EE Dl_BB Dl_TE"), kind="Cl")


@pytest.mark.parametrize(
    ("header", "a", "b"),
    [
        (
            "# 1:l 2:dens[1]-dens[1] 3:dens[2]-dens[2] 4:lens[1]-lens[1] 5:dens[1]-dens[2]",
            "dens[1]",
            "dens[2]",
        ),
        ("# L W1xW1 W2xW2 W3xW3 W2xW1", "W1", "W2"),
        ("ell fluxxflux x2xx2 cxc fluxxx2", "flux", "x2"),
        ("ell d_1xd_1 d_2xd_2 d_3xd_3 d_1xd_2", "d_1", "d_2"),
    ],
)
def test_components_by_the_headers_names(header, a, b, tmp_path):
    spectra = read(tmp_path, text(header), {"g": a, "h": b}, kind="Dl", scale=2)
    assert_same(
        spectra,
        {("g", "g"): 2 * CL["T", "T"], ("h", "h"): 2 * CL["E", "E"], ("g", "h"): 2 * CL["T", "E"]},
    )


def test_npz_tables(tmp_path):
    np.savez(tmp_path / "cl.npz", ell=ELL[2:], **{name: dl[2:] for name, dl in DL.items()})
    assert_same(tq.read_spectra(tmp_path / "cl.npz", kind="Dl"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("\n5 ", "\n4 "), "ell 4 twice"),
        (text().replace("\n5 ", "\n#5 "), "skips from ell 4 to 6"),
        (text().replace("\n5 ", "\n5.5 "), "whole numbers"),
        (text().replace("2.500000000000e+02", "n/a"), "not finite at ell 3"),
        (text().replace("3.333333333333e+02", "oops"), "line 2 .* 'oops'"),
        (text().replace("2.500000000000e+02", "nan"), "not finite at ell 3"),
        (text()[:-30], "line 12 .* columns"),
        ("ell;TT\n2;1,234\n3;2,345\n", "decimals or thousands"),
        (text("L TT EE TT TE"), "same name"),
        ("", "no rows"),
        (b"PK\3\4 a spreadsheet", "a spreadsheet"),
    ],
)
def test_damaged_tables_name_the_cause(content, message, tmp_path):
    with pytest.raises(tq.InputError, match=message):
        read(tmp_path, content, kind="Dl")


@pytest.mark.long
def test_table_readers_fail_only_with_input_errors(tmp_path):
    rng, outcomes = np.random.default_rng(1), set()
    for form in list(FORMS.values()) * 40:
        (tmp_path / "table.txt").write_bytes(
            damaged(form if isinstance(form, bytes) else form.encode(), rng)
        )
        for reader in (
            lambda path: tq.read_spectra(path, kind="Dl"),
            tq.read_beam,
            tq.read_covariance,
        ):
            try:
                with warnings.catch_warnings(action="ignore"):
                    outcomes.add(type(reader(tmp_path / "table.txt")))
            except tq.InputError:
                outcomes.add(None)
    assert outcomes == {dict, np.ndarray, None}


def test_camb_in_memory():
    dl = {name: values * (ELL > 1) for name, values in DL.items()}
    assert_same(tq.from_camb(np.column_stack(list(dl.values())), kind="Dl"))
    sources = {
        "TxT": dl["TT"],
        "PxP": dl["EE"],
        "PxT": dl["TE"],
        "TxP": dl["TE"],
        "W1xW1": dl["BB"],
    }
    root = np.sqrt(np.maximum(ELL * (ELL + 1), 1))
    expected = {
        ("t", "t"): CL["T", "T"],
        ("p", "p"): CL["E", "E"] / root**2,
        ("t", "p"): CL["T", "E"] / root,
    }
    assert_same(tq.from_camb(sources, {"t": "T", "p": "P"}, kind="Dl"), expected)


@pytest.mark.parametrize(
    ("order", "labels"),
    [
        ("healpy", "aa bb cc ab bc ac"),
        ("healpy", "aa bb cc ab"),
        ("healpy-old", "aa ab ac bb bc cc"),
        ("glass", "aa bb ab cc bc ac"),
    ],
)
def test_orderings_of_lists(order, labels):
    spectra = tq.from_list([[i] for i in range(len(labels.split()))], "abc", order=order)
    assert {"".join(pair): cl[0] for pair, cl in spectra.items()} == {
        name: i for i, name in enumerate(labels.split())
    }


def test_beams_in_every_form(tmp_path):
    beam = hp.gauss_beam(0.1, 20)
    np.save(tmp_path / "a.npy", beam)
    np.savetxt(tmp_path / "b.txt", beam)
    np.savetxt(tmp_path / "c.txt", np.c_[np.arange(21), beam, 0 * beam])
    np.savetxt(
        tmp_path / "d.csv", np.c_[beam, np.arange(21)], delimiter=",", header="B_l,ell", comments=""
    )
    fits.writeto(tmp_path / "e.fits", np.array([beam, 0 * beam]))
    hp.write_cl(tmp_path / "f.fits", beam, dtype=np.float64)
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(tq.read_beam(path), beam, rtol=1e-15)
    np.savetxt(tmp_path / "late.txt", np.c_[np.arange(21), beam][2:])
    np.testing.assert_allclose(tq.read_beam(tmp_path / "late.txt")[2:], beam[2:], rtol=1e-15)


def test_noise_matrices_in_every_form(tmp_path):
    matrix = np.random.default_rng(1).normal(size=(96, 96))
    order = np.r_[hp.nest2ring(2, np.arange(48)), 48 + hp.nest2ring(2, np.arange(48))]
    sign = np.repeat([1, -1], 48)
    np.save(tmp_path / "a.npy", matrix)
    np.savez(tmp_path / "b.npz", cov=matrix)
    np.savetxt(tmp_path / "c.txt", matrix)
    matrix.tofile(tmp_path / "d.bin")
    fits.writeto(
        tmp_path / "e.fits", matrix[np.ix_(order, order)], fits.Header({"ORDERING": "NESTED"})
    )
    fits.writeto(
        tmp_path / "f.fits", matrix * np.outer(sign, sign), fits.Header({"POLCCONV": "IAU"})
    )
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(tq.read_covariance(path), matrix)
