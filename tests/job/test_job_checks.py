"""The keys of job files for unknown noise, mocks and the referee's checks."""

import csv
import json
import re
import warnings

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, red

import tomoqml as tq
from tomoqml._job.cli import main

JOB = """\
[bins]
lmin = 2
lmax = 9
width = 4

[theory]
file = "theory.txt"
kind = "Cl"

[[field]]
name = ["v", "<w é>"]
map = {file = "map_*.fits", column = 1}
theory = "T"
scale = 10
mask = "mask.fits"
"""
NOISE = "white_noise = 2e-3\n"
NAMES, MASK, BINS = ("v", "<w é>"), cap(4, 0.8), tq.Bins.linear(2, 9, 4)
ONE_SKY = {(a, b): red(11) for a in NAMES for b in NAMES}
FIELDS = [tq.Field(name, MASK, noise=tq.WhiteNoise(2e-3)) for name in NAMES]
MOCKS = tq.simulate(FIELDS, ONE_SKY, 13, 1)
MAPS = {name: stack[-1] for name, stack in MOCKS.items()}
DUST = np.sin(np.arange(192.0))


def write(path, values, unit="K"):
    hp.write_map(path, [0 * values, values / 10], dtype=float, coord="G", column_units=unit)


@pytest.fixture
def folder(tmp_path):
    hp.write_map(tmp_path / "mask.fits", MASK, dtype=float)
    hp.write_map(tmp_path / "dust.fits", DUST, dtype=float)
    for n, name in enumerate(NAMES, 1):
        write(tmp_path / f"map_{n}.fits", MAPS[name])
    np.savetxt(tmp_path / "theory.txt", np.c_[np.arange(12), red(11)], header="ell TT")
    return tmp_path


def command(folder, job):
    (folder / "job.toml").write_text(job, "utf-8")
    return main(["run", str(folder / "job.toml")])


def test_a_run_ends_with_the_checks_and_writes_their_files(folder, capsys):
    keys = """templates = "dust.fits"
[estimator]
free_noise = "v"
[checks]
zero = [["<w é>", "v"]]
differences = [["v", "<w é>"]]
[output]
csv = "out/x.csv"
figures = "out/x.png"
wiener = "out/sky.fits"
"""
    assert command(folder, JOB + NOISE + keys) == 0
    fields = [tq.Field(f.name, MASK, noise=f.noise, templates=[DUST]) for f in FIELDS]
    qml = tq.Estimator(fields, ONE_SKY, BINS, free_noise="v")
    result, lines = qml.estimate(MAPS), capsys.readouterr().out.splitlines()
    null = result.difference(*NAMES)
    expected = [
        f"noise level of v: {result.noise_level('v')[0]:.4g}",
        *(f"templates of {name}: {result.template_amplitudes(name)[0][0]:.4g}" for name in NAMES),
        f"chi-squared of all spectra against the theory: {tq.chi_squared(result).value:.1f} for 6",
        f"chi-squared of <w é> x v against zero: {tq.chi_squared(result, 0, pairs=[NAMES]).value:.1f}",
        f"chi-squared of v less <w é> against zero: {tq.chi_squared(null, 0).value:.1f} for 2",
    ]
    assert [line[: len(start)] for line, start in zip(lines[1:], expected, strict=True)] == expected
    assert "&lt;w é&gt;: " in result._repr_html_()

    def rows(name):
        return list(csv.DictReader((folder / "out" / name).read_text("utf-8-sig").splitlines()))

    assert [row["noise_level"] != "" for row in rows("x.csv")] == [True] * 2 + [False] * 4
    assert [float(row["cl"]) for row in rows("x_difference_1.csv")] == pytest.approx(
        null[null.pairs[0]]
    )
    second, header = hp.read_map(folder / "out/sky.fits", hdu=2, h=True)
    np.testing.assert_allclose(second, qml.wiener_filter(MAPS)[NAMES[1]], atol=1e-9)
    assert dict(header)["COORDSYS"] == "G"
    assert {"x_wiener.png", "x_difference_1.png"} < {
        path.name for path in (folder / "out").iterdir()
    }

    sacc = pytest.importorskip("sacc")
    result.save_sacc(folder / "x.sacc")
    levels = json.loads(sacc.Sacc.load_fits(str(folder / "x.sacc")).metadata["noise_levels"])
    assert levels == {"v": list(result.noise_level("v"))}


@pytest.mark.parametrize("key", ["noise_simulations", "splits"])
def test_stacks_of_noise_are_read_like_the_map_and_in_its_unit(key, folder):
    hits, fields = 1 + np.arange(192) / 100, []
    hp.write_map(folder / "hits.fits", hits, dtype=float)
    for n, name in enumerate(NAMES, 1):
        stack = 0.2 * np.random.default_rng(n).normal(size=(3, 192)) / np.sqrt(hits)
        stack *= 1.7 if key == "splits" else 1
        stack += MAPS[name] - stack.mean(axis=0) if key == "splits" else 0
        for i, each in enumerate(stack):
            write(folder / f"noise_{n}_{i}.fits", 1e3 * each, "mK")
        make = tq.SimulatedNoise.from_splits if key == "splits" else tq.SimulatedNoise
        fields.append(tq.Field(name, MASK, noise=make(stack, tq.PixelNoise(1 / hits))))
    assert command(folder, f'{JOB}{key} = "noise_{{n}}_*.fits"\nhits = "hits.fits"') == 0
    assert (
        distance(tq.load(folder / "job.h5"), tq.Estimator(fields, ONE_SKY, BINS).estimate(MAPS))
        < 1e-9
    )


def test_a_map_that_is_not_the_mean_of_its_splits_is_reported(folder, capsys):
    for n, name in enumerate(NAMES, 1):
        for i, noise in enumerate(0.2 * np.random.default_rng(n).normal(size=(2, 192))):
            write(folder / f"half_{n}_{i}.fits", MAPS[name] + noise)
    assert command(folder, JOB + 'splits = "half_{n}_*.fits"') == 0
    assert "the map of field 'v' is not the plain mean of its splits" in capsys.readouterr().err


def test_mocks_give_the_covariance_and_the_mean(folder):
    for n, name in enumerate(NAMES, 1):
        for i, each in enumerate(MOCKS[name][:12]):
            write(folder / f"mock_{n}_{i}.fits", each)
    job = JOB.replace('"Cl"', '"Cl"\nof_mocks = true') + NOISE + 'mocks = "mock_{n}_*.fits"'
    assert command(folder, job) == 0
    qml = tq.Estimator(FIELDS, ONE_SKY, BINS)
    expected = qml.estimate(MAPS).with_mocks(
        qml.estimate({k: v[:12] for k, v in MOCKS.items()}), ONE_SKY
    )
    assert distance(tq.load(folder / "job.h5"), expected) < 1e-9


@pytest.mark.filterwarnings("default::tomoqml.AnalysisWarning")
@pytest.mark.parametrize("density", [100, 200])
def test_mocks_of_counts_are_overdensities_with_the_shot_noise_of_the_data(folder, capsys, density):
    rng = np.random.default_rng(0)
    counts, mocks = rng.poisson(100, 192), rng.poisson(density, (8, 192))
    for name, each in [("counts", counts), *enumerate(mocks)]:
        hp.write_map(folder / f"n_{name}.fits", each, dtype=float)
    np.savetxt(folder / "theory.txt", np.c_[np.arange(40), 1e-6 * red(39)], header="ell TT")
    keys = (
        'name = "g"\ncounts = "n_counts.fits"\nmocks = "n_?.fits"\ntheory = "T"\nmask = "mask.fits"'
    )
    assert command(folder, JOB.split("name =")[0] + keys) == 0
    assert ("times the shot noise" in capsys.readouterr().err) == (density != 100)
    result = tq.load(folder / "job.h5")
    field, _ = tq.overdensity("g", counts, MASK, nside=4)
    deltas = np.array([tq.overdensity("g", each, MASK, nside=4)[1] for each in mocks])
    with warnings.catch_warnings(action="ignore"):
        of_mocks = tq.Estimator([field], result.fiducial, BINS).estimate({"g": deltas})
    np.testing.assert_allclose(result.error("g", "g"), of_mocks["g", "g"].std(0, ddof=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('[checks]\ndifferences = [["v", "x"]]', "names 'x', which is no field"),
        ('[estimator]\ncross_only = true\n[checks]\nzero = [["v", "v"]]', "does not estimate"),
        (
            '[estimator]\ncross_only = true\n[checks]\ndifferences = [["v", "<w é>"]]',
            "not estimated",
        ),
        ('[checks]\nwiener = "x.fits"', r"belongs in \[output\]"),
        ('hits = "dust.fits"', "serve noise_simulations or splits"),
        ('splits = "map_*.fits"\nnoise_simulations = "map_*.fits"', "either"),
        ('splits = "map_1.fits"', "two or more"),
        ('mocks = "map_*.fits"', "at least 4"),
        ('mocks = "none_*.fits"', "no file .* matches"),
    ],
)
def test_wrong_keys_are_refused_before_the_work(keys, message, folder, capsys):
    assert command(folder, JOB + NOISE + keys) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
