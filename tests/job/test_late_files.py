"""Jobs with a file that starts above ell 2, while the sky has much power below it."""

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance

import tomoqml as tq
from tomoqml._job.job import Job

ELL = np.arange(24)
CL = np.where(ELL < 2, 0, (ELL + 1.0) ** -4)
COLUMNS = {"theory": CL, "beam": np.exp(-((ELL / 20) ** 2)), "noise": 1e-4 / (1 + ELL**2)}
JOB = """
[bins]
edges = [{lmin}, 12, 18]
[theory]
file = "theory.txt"
kind = "Cl"
[[field]]
name = "T"
map = "map.fits"
mask = "mask.fits"
beam = "beam.txt"
spectrum_noise = "noise.txt"
white_noise = 1e-8
[estimator]
"""


def job_with(folder, late, lmin=8, more="", brighter=1):
    """A job in which one file starts at ell 5. The multipoles below that may be `brighter` in its map."""
    for name, values in COLUMNS.items():
        table = np.c_[ELL, values][5 if name == late else 0 :]
        np.savetxt(folder / f"{name}.txt", table, header="ell TT")
    ell, m = hp.Alm.getlm(23)
    real, imaginary = np.random.default_rng(1).standard_normal((2, ell.size))
    power = (CL * COLUMNS["beam"] ** 2 + COLUMNS["noise"])[ell]
    alm = np.sqrt(power) * np.where(m, (real + 1j * imaginary) / np.sqrt(2), real)
    noise = np.sqrt(1e-8 / hp.nside2pixarea(8)) * np.random.default_rng(2).standard_normal(768)
    sky = hp.alm2map(np.where(ell < 5, brighter, 1) * alm, 8) + noise
    hp.write_map(folder / "map.fits", sky, dtype=float, overwrite=True)
    hp.write_map(folder / "mask.fits", cap(8, 0.5), dtype=float, overwrite=True)
    hp.write_alm(folder / "alm.fits", alm * (ell >= 5), overwrite=True)
    text = JOB.format(lmin=lmin)
    if late == "alm":
        text = text.replace('"map.fits"', '{file = "alm.fits", nside = 8}')
    (folder / "job.toml").write_text(text + more)
    return Job(folder / "job.toml")


@pytest.mark.parametrize("late", COLUMNS)
def test_what_a_table_lacks_does_not_enter_the_spectra(tmp_path, late):
    with pytest.warns(tq.AnalysisWarning, match=f"{late}.txt starts at ell 5, so lower multipoles"):
        jobs = [job_with(tmp_path, late, lmin=5, brighter=each) for each in (1, 30)]
    whole = job_with(tmp_path, None, lmin=5, more="deproject_below = 5").run(progress=False)
    for job in jobs:
        assert distance(job.run(progress=False), whole) < 1e-6


@pytest.mark.parametrize("late", ["theory", "alm"])
def test_the_multipoles_between_a_late_file_and_the_bands_are_still_marginalised(tmp_path, late):
    with pytest.warns(tq.AnalysisWarning, match="starts at ell 5, so lower multipoles"):
        job = job_with(tmp_path, late)
    qml = tq.Estimator(job.fields, job.fiducial, job.bins)
    usual, bright = (qml.estimate(job_with(tmp_path, None, brighter=each).maps) for each in (1, 30))
    assert distance(bright, usual) < 1e-6
    more = {("T", "T"): np.where(ELL < 8, 3, 1) * CL}
    np.testing.assert_allclose(
        usual.predict(more)["T", "T"], usual.predict({("T", "T"): CL})["T", "T"], rtol=1e-6
    )


@pytest.mark.parametrize("late", [*COLUMNS, "alm"])
def test_a_job_that_would_use_the_missing_multipoles_is_refused(tmp_path, late):
    with pytest.raises(tq.InputError, match="starts at ell 5, but the bands at 4"):
        job_with(tmp_path, late, lmin=4)
    with pytest.raises(tq.InputError, match="deproject_below = 3 keeps lower multipoles"):
        job_with(tmp_path, late, more="deproject_below = 3")
    job_with(tmp_path, late, more="deproject_below = 5")  # and this has nothing to warn of
