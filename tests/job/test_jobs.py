"""Job files and the command line."""

import re
import warnings

import healpy as hp
import numpy as np
import pytest
from helpers import cap, damaged, distance, mixed_spins, red, two_fields

import tomoqml as tq
from tomoqml._job.cli import main
from tomoqml._job.job import Job

JOB = """\
[bins]
lmin = 2
lmax = 9
width = 4

[theory]
file = "theory.txt"
kind = "Cl"

[defaults]
mask = "maps/mask.fits"  # très important

[[field]]
name = "g{n}"
map = "maps/delta_*.fits"
white_noise = [2e-3, 5e-3]
"""
FIELDS, FIDUCIAL = two_fields(names=("g1", "g2"))
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, None, 1)


def write(path, values, **keywords):
    hp.write_map(path, values, dtype=np.float64, overwrite=True, **keywords)


def write_theory(folder, spectra):
    columns = np.column_stack([np.arange(len(next(iter(spectra.values())))), *spectra.values()])
    np.savetxt(folder / "theory.txt", columns, header=" ".join(["ell", *map("x".join, spectra)]))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "maps").mkdir()
    write(
        tmp_path / "maps/mask.fits",
        hp.reorder(1.0 * FIELDS[0].mask, r2n=True),
        nest=True,
        coord="G",
    )
    write(tmp_path / "maps/delta_9.fits", MAPS["g1"], coord="G", column_units="K")
    write(tmp_path / "maps/delta_10.fits", MAPS["g2"], column_units="mK")
    write_theory(tmp_path, FIDUCIAL)
    return tmp_path


def command(folder, job, *options, name="run"):
    (folder / "job.toml").write_bytes(job if isinstance(job, bytes) else job.encode())
    return main([name, str(folder / "job.toml"), *options])


def run(folder, job=JOB, *options):
    assert command(folder, job, *options) == 0
    return tq.load(folder / "job.h5")


@pytest.fixture(scope="module")
def reference():
    return tq.Estimator(FIELDS, FIDUCIAL, BINS).estimate(MAPS)


def test_a_job_equals_the_same_in_python(folder, reference):
    result = run(folder, JOB + '[output]\ncsv = "out/table.csv"\nfigures = "out/figure.pdf"\n')
    assert distance(result, reference) < 1e-12
    assert [result.unit(*pair) for pair in result.pairs] == ["K^2", "K mK", "mK^2"]
    assert result.provenance["job"].startswith(JOB)
    assert len(list((folder / "out").iterdir())) == 4


@pytest.mark.parametrize(
    "job",
    [
        JOB.replace("\n", "\r\n").encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("cp1252"),
        JOB.replace('"maps/mask.fits"', r"'maps\mask.fits'").replace("maps/delta", r"maps\\delta"),
    ],
)
def test_jobs_as_windows_saves_them(job, folder, reference):
    assert distance(run(folder, job), reference) < 1e-12


MISTAKES = [
    (JOB.replace("width", "widht"), r"'widht' is no key in \[bins\]: did you mean 'width'"),
    (
        JOB.replace("white_noise", "white_nois").replace("lmin = 2", 'lmin = "2"'),
        "'white_noise'.*'lmin' in .bins. should be a valid integer",
    ),
    (JOB.replace("[theory]", "[theroy]"), "did you mean 'theory'"),
    (JOB + 'precision = "single"', r"it belongs in \[estimator\]"),
    (JOB + 'beam = {file = "b.txt", colum = 1}', "number 1, beam: did you mean 'column'"),
    (JOB + 'pixel_noise = {file = "v.fits", colum = 1}', "did you mean 'column'"),
    (JOB.replace("maps/mask", r"maps\mask"), "Write paths with /"),
    (JOB.replace("maps/mask", r"maps\new"), "control character"),
    (JOB.replace('"Cl"', "\u201cCl\u201d"), "straight quotes"),
    (JOB.replace("g{n}", "é{n}").encode("cp1252"), "save it as UTF-8"),
    (JOB.replace("mask.fits", "msak.fits") + 'beam = "b.txt"', "did you mean 'mask.fits'.*b.txt"),
    (JOB.replace("delta_*", "none_*"), "no file .* matches"),
    (JOB.replace("g{n}", ""), "the name of .*number 1 must be text that is not empty"),
    (JOB.replace(", 5e-3", ""), "has 2 fields, but its white_noise lists 1"),
    (JOB.replace("g{n}", "h{n}"), "no auto-spectrum of 'h1'.*key theory"),
    (JOB.replace("lmax = 9", "lmax = 20"), "need 21 multipoles"),
    (JOB + "spin = 2", "no auto-spectrum of 'g1.E'"),
    (JOB + 'counts = "maps/mask.fits"', "exactly one of"),
    (JOB + "nside = 8", "cannot be degraded"),
    (JOB + '[output]\nresult = "theory.txt"', "also an input"),
    (JOB + '[output]\ncsv = "maps"', "is a folder"),
    (JOB + '[estimator]\nmemory = "1MB"', "this job needs"),
    (JOB + '[[cross_noise]]\nfields = ["g1", "g3"]', "no field"),
    ("", "'bins' is missing"),
]


@pytest.mark.parametrize(("job", "message"), MISTAKES)
def test_bad_input_is_one_line_and_loses_nothing(job, message, folder, capsys):
    (folder / "job.h5").write_text("earlier")
    assert command(folder, job) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"error: .*{message}", line)
    assert (folder / "job.h5").read_text() == "earlier"


def test_the_job_reader_fails_only_with_input_errors(folder):
    rng, outcomes = np.random.default_rng(2), set()
    whole = (
        JOB
        + 'templates = [{file = "maps/delta_9.fits", column = 0}]\nnside = 4\n[estimator]\npairs = [["g1", "g2"]]\n'
    )
    values = [
        "0",
        "-1",
        "1e300",
        "true",
        '""',
        '"x"',
        "[]",
        "[[]]",
        '["a", 1]',
        "{}",
        "[{}]",
        "1979-05-27",
        "nan",
        "99999999999",
    ]
    for trial in range(700):
        lines = whole.splitlines()
        at = rng.choice([i for i, line in enumerate(lines) if " = " in line])
        lines[at] = f"{lines[at].split(' = ')[0]} = {rng.choice(values)}"
        (folder / "job.toml").write_bytes(
            damaged(whole.encode(), rng) if trial % 2 else "\n".join(lines).encode()
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                outcomes.add(type(Job(folder / "job.toml").plan()))
        except tq.InputError:
            outcomes.add(None)
    assert outcomes == {tq.Plan, None}


def test_different_frames_are_refused_naming_both_files(folder, capsys):
    write(folder / "maps/delta_10.fits", MAPS["g2"], coord="C")
    assert command(folder, JOB) == 2
    assert re.search(
        r"delta_9\.fits is in Galactic .*delta_10\.fits is in equatorial", capsys.readouterr().err
    )


def test_blank_pixels_are_dropped_aloud(folder, capsys):
    lost = np.isin(np.arange(192), np.flatnonzero(FIELDS[0].mask)[:5])
    write(folder / "maps/delta_10.fits", np.where(lost, hp.UNSEEN, MAPS["g2"]))
    result = run(folder)
    assert "field 'g2': dropped 5 pixels" in capsys.readouterr().err
    fields = [FIELDS[0], tq.Field("g2", FIELDS[1].mask & ~lost, noise=FIELDS[1].noise)]
    assert distance(result, tq.Estimator(fields, FIDUCIAL, BINS).estimate(MAPS)) < 1e-12


def test_fractional_masks_need_a_threshold(folder, capsys, reference):
    write(folder / "maps/mask.fits", 0.1 + 0.8 * FIELDS[0].mask)
    assert command(folder, JOB) == 2
    assert "mask_threshold" in capsys.readouterr().err
    assert distance(run(folder, JOB + "mask_threshold = 0.5"), reference) < 1e-12


def test_spin_2_and_every_kind_of_noise(folder):
    rng, (_, fiducial) = np.random.default_rng(1), mixed_spins()
    mask, stokes = FIELDS[0].mask, rng.uniform([[1], [1], [-0.5]], [[2], [2], [0.5]], (3, 192)) / 50
    dense, spectrum, beam = (
        np.cov(rng.normal(size=(192, 300))) / 50,
        red(20) / 100,
        hp.gauss_beam(0.1, 11),
    )
    template = rng.normal(size=(2, 192))
    fields = [
        tq.Field(
            "a",
            mask,
            noise=tq.WhiteNoise(1e-3) + tq.SpectrumNoise(spectrum),
            beam=beam,
            cross_noise={"b": tq.PixelNoise(0.004) + tq.DenseNoise(dense / 20)},
        ),
        tq.Field(
            "b",
            mask,
            noise=tq.PixelNoise(stokes[0]) + tq.DenseNoise(dense),
            beam=beam * tq.pixel_window(4, 11),
        ),
        tq.Field("s", mask, spin=2, noise=tq.PixelNoise(stokes), templates=[template]),
    ]
    maps = tq.simulate(fields, fiducial, None, 1)
    write(
        folder / "all.fits",
        [maps["a"], maps["b"] / 1000, *maps["s"], *stokes, *template],
        column_names=["A", "B", "Q", "U", "QQ", "UU", "QU", "TQ", "TU"],
    )
    np.save(folder / "dense.npy", dense)
    np.savetxt(folder / "ell.txt", np.c_[np.arange(21), spectrum], header="ell noise")
    np.savetxt(folder / "beam.txt", beam)
    write_theory(folder, fiducial)
    job = (
        JOB.split("[[field]]")[0]
        + f"""
        [[field]]
        name = "a"
        map = "all.fits"
        white_noise = 1e-3
        spectrum_noise = "ell.txt"
        beam = "beam.txt"
        [[field]]
        name = "b"
        map = {{file = "all.fits", column = "B"}}
        scale = 1000
        pixel_noise = {{file = "all.fits", column = 4}}
        dense_noise = "dense.npy"
        fwhm_arcmin = {np.degrees(0.1) * 60}
        pixel_window = true
        [[field]]
        name = "s"
        spin = 2
        map = {{file = "all.fits", column = ["Q", "U"]}}
        pixel_noise = {{file = "all.fits", column = ["QQ", "UU", "QU"]}}
        templates = {{file = "all.fits", column = [7, 8]}}
        [[cross_noise]]
        fields = ["a", "b"]
        pixel_noise = 0.004
        dense_noise = {{file = "dense.npy", scale = 0.05}}
        """
    )
    assert distance(run(folder, job), tq.Estimator(fields, fiducial, BINS).estimate(maps)) < 1e-9


def test_a_theory_table_needs_no_b_modes(folder):
    write(folder / "s.fits", [MAPS["g1"], MAPS["g2"]])
    write_theory(folder, {("s.E", "s.E"): red(11)})
    job = '[[field]]\nspin = 2\nmap = {file = "s.fits", column = [0, 1]}\nwhite_noise = 0.01'
    (folder / "job.toml").write_text(JOB.split("[[field]]")[0] + job, "utf-8")
    assert list(Job(folder / "job.toml").fiducial) == [("s.E", "s.E")]


@pytest.mark.parametrize("least", [None, 0.8])
def test_finer_maps_are_averaged_with_their_noise_and_window(folder, least):
    rng = np.random.default_rng(1)
    mask, fiducial = cap(16, 0.7) & (rng.random(3072) < 0.95), {("g", "g"): red(47, 2.5)}
    fine = tq.simulate([tq.Field("g", mask, noise=tq.WhiteNoise(1e-3))], fiducial, None, 1)["g"]
    write(folder / "maps/mask.fits", 1.0 * mask)
    write(folder / "g.fits", fine)
    write_theory(folder, fiducial)
    write(folder / "variance.fits", variance := np.linspace(0.1, 1, 3072))
    job = JOB.split("[[field]]")[0] + '[[field]]\nmap = "g.fits"\nnside = 4\nwhite_noise = 1e-3\n'
    job += 'pixel_noise = "variance.fits"\n' + (f"min_coverage = {least}" if least else "")
    kept = mask & hp.ud_grade(hp.ud_grade(1.0 * mask, 4) >= (least or 0), 16).astype(bool)
    noise = tq.WhiteNoise(1e-3) + tq.PixelNoise(variance)
    field = tq.Field("g", kept, noise=noise, beam=tq.pixel_window(16, 128), nside=4)
    with warnings.catch_warnings(action="ignore"):  # the map has less noise than this model
        result, expected = (
            run(folder, job),
            tq.Estimator([field], fiducial, BINS).estimate({"g": fine}),
        )
    assert distance(result, expected) < 1e-10
    assert result.provenance["sky"] == {"g": {"observed": mask.mean(), "used": kept.mean()}}
    assert f"{'92.1' if least else 100}% of the observed sky used" in repr(result)


def test_counts_under_a_finer_mask_keep_all_the_sky(folder):
    rng = np.random.default_rng(1)
    mask, fiducial = cap(16, 0.7) & (rng.random(3072) < 0.8), {("g", "g"): red(47) / 1e5}
    counts, dust = rng.poisson(90 * hp.ud_grade(1.0 * mask, 4)), rng.normal(size=768)
    for name, values in (("maps/mask", 1.0 * mask), ("g", counts), ("dust", dust)):
        write(folder / f"{name}.fits", values)
    write_theory(folder, fiducial)
    result = run(
        folder, JOB.split("[[field]]")[0] + '[[field]]\ncounts = "g.fits"\ntemplates = "dust.fits"'
    )
    field, delta = tq.overdensity("g", counts, mask, 4, templates=[dust])
    assert distance(result, tq.Estimator([field], fiducial, BINS).estimate({"g": delta})) < 1e-10
    assert result.provenance["sky"] == {"g": {"observed": mask.mean(), "used": mask.mean()}}


def test_dense_noise_keeps_the_pixels_that_degrade_would(folder):
    """A matrix over the observed pixels was made for those, and a whole-sky one is not of the fine map."""
    mask = cap(8, 0.6) & (np.arange(768) % 11 > 0)
    kept = tq.degrade(np.ones(768), 4, mask).mask
    write(folder / "maps/mask.fits", 1.0 * mask)
    write(folder / "g.fits", np.sin(np.arange(768.0)))
    write_theory(folder, {("g", "g"): red(23)})
    job = JOB.split("[[field]]")[0] + '[[field]]\nmap = "g.fits"\nnside = 4\ndense_noise = "n.npy"'
    fields, noise = [], np.diag(np.linspace(1, 2, 192))
    for matrix in (noise, noise[kept][:, kept]):
        np.save(folder / "n.npy", matrix)
        (folder / "job.toml").write_text(job, "utf-8")
        fields += Job(folder / "job.toml").fields
        np.testing.assert_array_equal(fields[-1].mask, kept)
    whole, cut = (
        tq.Estimator([field], {("g", "g"): red(23)}, BINS).covariance() for field in fields
    )
    np.testing.assert_allclose(whole, cut, rtol=1e-10)
    np.save(folder / "n.npy", np.eye(768))
    with pytest.raises(tq.InputError, match="use one of those sizes"):
        Job(folder / "job.toml")


def test_a_catalogue_with_no_theory_table(folder):
    rng, completeness = np.random.default_rng(1), np.linspace(0.4, 1, 768)
    delta = tq.simulate([tq.Field("g", np.ones(768))], {("g", "g"): red(23, 2) / 30}, 2, 1)["g"]
    counts = rng.poisson(20 * completeness * (1 + delta))
    rows = [
        np.repeat(np.c_[*hp.pix2ang(8, np.arange(768), lonlat=True), np.full(768, z)], n, 0)
        for z, n in zip((0.2, 0.7), counts, strict=True)
    ]
    np.savetxt(
        folder / "objects.csv", np.concatenate(rows), "%.6f", ",", header="RA,DEC,Z", comments=""
    )
    write(folder / "found.fits", completeness, coord="C")
    job = """
        bins = {edges = [2, 6, 10]}
        [[field]]
        name = "g{n}"
        catalog = {file = "objects.csv", redshift = "z", edges = [0, 0.5, 1]}
        completeness = "found.fits"
        nside = 4
        """
    result = run(folder, job)
    fields, maps = zip(
        *(
            tq.overdensity(f"g{i + 1}", counts[i], None, 4, completeness=completeness)
            for i in range(2)
        ),
        strict=True,
    )
    direct = tq.iterate(fields, dict(zip(("g1", "g2"), maps, strict=True)), BINS)
    assert result.provenance["iteration"]["converged"]
    assert distance(result, direct.result) < 1e-6


def test_forty_fields_take_a_few_lines(folder, capsys):
    for i in range(40):
        write(folder / f"maps/shell{i}.fits", MAPS["g1"])
    job = 'bins = {lmin = 2, lmax = 9}\n[[field]]\nmap = "maps/shell*.fits"\nwhite_noise = 1e-3'
    assert command(folder, job, name="plan") == 0
    assert "memory" in capsys.readouterr().out
    assert [field.name for field in Job(folder / "job.toml").fields] == [
        f"shell{i}" for i in range(40)
    ]


def test_other_folders_for_inputs_and_outputs(folder, reference):
    (folder / "jobs").mkdir()
    assert (
        command(folder / "jobs", JOB, "--data", str(folder), "--output", str(folder / "out")) == 0
    )
    assert distance(tq.load(folder / "out/job.h5"), reference) < 1e-12


@pytest.mark.long
def test_a_job_on_a_cluster(folder, reference, capsys):
    pytest.importorskip("distributed")
    from tomoqml._job.clusters import local_cluster

    assert distance(run(folder, JOB, "--workers", "2"), reference) < 1e-9
    with local_cluster(1, 1) as client:
        client.write_scheduler_file(folder / "scheduler.json")
        for address in (client.scheduler.address, str(folder / "scheduler.json")):
            assert distance(run(folder, JOB, "--scheduler", address), reference) < 1e-9
            assert command(folder, JOB, "--scheduler", address, name="plan") == 0
            assert "per worker" in capsys.readouterr().out


def test_init_writes_a_job_that_runs(folder, monkeypatch):
    monkeypatch.chdir(folder / "maps")
    mask, fiducial = cap(16, 0.3), {("g1", "g1"): red(47)}
    for old in ("delta_9.fits", "delta_10.fits"):
        (folder / "maps" / old).unlink()
    write("mask.fits", 1.0 * mask)
    write(
        "delta_a.fits",
        tq.simulate([tq.Field("g1", mask, noise=tq.WhiteNoise(1e-4))], fiducial, None, 1)["g1"],
    )
    write_theory(folder / "maps", fiducial)
    assert [main(["init"]), main(["init"]), main(["run", "job.toml"])] == [0, 2, 0]
    assert tq.load("spectra.h5").pairs == (("g1", "g1"),)


def test_demo_and_show(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    result = tq.load("demo.h5")
    assert len(result.pairs) == 10
    assert abs(result.chi2 - result.dof) < 4 * np.sqrt(2 * result.dof)
    assert main(["show", "demo.h5", "--pair", "b1", "a1", "--figure", "one.svg"]) == 0
    assert f"{result['a1', 'b1'][0]:.5e}" in capsys.readouterr().out
    assert (tmp_path / "one.svg").stat().st_size > 0
    (tmp_path / "demo.toml").write_text("# mine")
    assert [main(["demo"]), main(["show", "demo.toml"]), main(["shwo"])] == [2, 2, 2]
    assert (tmp_path / "demo.toml").read_text() == "# mine"
