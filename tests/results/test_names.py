"""Names and units stay text in every output, whatever characters they have."""

import csv
import io
import subprocess
import sys
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.io import fits

import tomoqml as tq
from tomoqml._core.names import FIGURE_KINDS

NAMES = ("\x1b[1m\x07%41\r\n", "%s$\\x$-->\t\x9b\uffff")
UNIT = "\x08%d$"
SPELT = r"\x1b[1m\x07%41\r\n"


def analysis(names, unit=None):
    fields = [tq.Field(name, np.ones(48), noise=tq.WhiteNoise(0.1), unit=unit) for name in names]
    fiducial = {(name, name): np.ones(6) for name in names}
    return tq.Estimator(fields, fiducial, tq.Bins([2, 4])), tq.simulate(fields, fiducial, None, 0)


def result_of(names, unit=None):
    qml, maps = analysis(names, unit)
    return qml.estimate(maps)


def is_printable(text):
    return text.replace("\n", "").isprintable()


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("kind", [*FIGURE_KINDS, "maps"])
def test_figures(kind):
    qml, maps = analysis(NAMES, UNIT)
    figure = qml.wiener_filter(maps).plot() if kind == "maps" else qml.estimate(maps).plot(kind)
    files = {form: io.BytesIO() for form in ("svg", "pdf", "png")}
    for form, file in files.items():
        figure.savefig(file, format=form, dpi=30)
    ElementTree.fromstring(files["svg"].getvalue())
    assert SPELT in files["svg"].getvalue().decode()


def test_csv_hdf5_and_html(tmp_path):
    qml, maps = analysis(NAMES, UNIT)
    result = qml.estimate(maps)
    result.save_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [(row["a"], row["b"], row["unit"]) for row in csv.DictReader(file)]
    assert rows == [(*pair, result.unit(*pair)) for pair in result.pairs]
    result.save(tmp_path / "result.h5")
    qml.save(tmp_path / "estimator.h5")
    for again in tq.load(tmp_path / "result.h5"), tq.load(tmp_path / "estimator.h5").estimate(maps):
        assert [(*pair, again.unit(*pair)) for pair in again.pairs] == rows
    assert SPELT in "".join(ElementTree.fromstring(result._repr_html_()).itertext())
    shown = [result, qml, tq.plan(qml.fields, {}, tq.Bins([2, 4])), *qml.fields]
    assert is_printable("".join(map(str, shown)))


@pytest.mark.parametrize("form", ["fits", "hdf5"])
def test_sacc(form, tmp_path):
    sacc = pytest.importorskip("sacc")
    kept = ["top 10%", "5%z", "%", "a&b's", "A", "x" * 70 + "'s"]
    encoded = [*NAMES, "top10%dense", "%41", "%2541", "%e9", "y" * 70 + "&", "z" * 60 + "' / b" * 3]
    names = kept + encoded
    result = result_of(names)
    nz = {name: ([0, 1, 2], [0, 1 + place, 0]) for place, name in enumerate(names)}
    result.save_sacc(tmp_path / "spectra", nz=nz, format=form)
    file = getattr(sacc.Sacc, f"load_{form}")(str(tmp_path / "spectra"))
    found = {unquote(name): tracer.nz[1] for name, tracer in file.tracers.items()}
    assert found == {name: n[1] for name, (_, n) in nz.items()}
    assert [tuple(map(unquote, point.tracers)) for point in file.data] == list(result.pairs)
    assert set(kept) <= set(file.tracers)


@pytest.mark.long
def test_the_terminal_and_the_maps_of_a_job(tmp_path):
    names, unit = [NAMES[0], "é" * 12 + "1", "é" * 12 + "2"], UNIT + "é" * 12

    def quoted(text):
        return '"' + "".join(f"\\u{ord(letter):04x}" for letter in text) + '"'

    text = '[bins]\nlmin = 2\nlmax = 3\nwidth = 2\n[output]\nwiener = "maps.fits"\n'
    for place, name in enumerate(names):
        np.save(tmp_path / f"{place}.npy", np.random.default_rng(place).normal(size=48))
        text += f'[[field]]\nname = {quoted(name)}\nunit = {quoted(unit)}\nmap = "{place}.npy"\n'
        text += "nest = false\npixel_noise = 1.0\n"
    (tmp_path / "job.toml").write_text(text)
    printed = ""
    for words in ["run", "job.toml"], ["plan", "job.toml"], ["show", "job.h5"]:
        command = [sys.executable, "-X", "utf8", "-m", "tomoqml", *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr
        printed += (done.stdout + done.stderr).decode()
    assert is_printable(printed) and SPELT in printed
    with fits.open(tmp_path / "maps.fits") as hdus:
        found = [(hdu.header["EXTNAME"], hdu.header["TUNIT1"]) for hdu in hdus[1:]]
    assert [tuple(map(unquote, each)) for each in found] == [(name, unit) for name in names]
