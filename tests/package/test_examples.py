"""The worked examples, at a lower resolution."""

import numpy as np
from helpers import ROOT, shared

from examples import fnl, ksz, three_by_two
from tomoqml._job.job import Job


def test_three_by_two():
    chi2, count = three_by_two.main(nside=6)
    assert abs(chi2 - count) < 4 * np.sqrt(2 * count)


def test_f_nl_is_recovered():
    found, gain = fnl.main(nside=8)
    assert found.converged
    for name, value in fnl.TRUTH.items():
        assert abs(found.parameters.values[name] - value) < 3 * found.parameters.errors[name]
    assert gain > 1


def test_the_ksz_amplitude_is_recovered():
    found, gain = ksz.main(nside=8)
    assert abs(found.values["amplitude"] - ksz.TRUTH["amplitude"]) < 3 * found.errors["amplitude"]
    assert gain > 1


def test_the_manual_shows_the_job_of_the_survey_example():
    job = (ROOT / "examples/survey/job.toml").read_text("utf-8")
    assert job.split("\n\n", 1)[1] in (ROOT / "docs/how-to/survey.md").read_text("utf-8")


def test_the_real_data_jobs_are_ready_to_run(tmp_path):
    sizes = {
        path.stem: Job(path, shared("data"), tmp_path).plan().groups
        for path in ROOT.glob("examples/*.toml")
    }
    # With no theory table, the fitted fiducial links the two WISE bins into one group.
    # Its mask touches 8,763 pixels of nside 32.
    assert sizes == {
        "planck_smica": (1981,),
        "wmap_cross": (7602, 7602),
        "wise": (2 * 8763,),
        "wise_tomography": (8 * 2294,),
        "wmap_null": (2 * 2379,),
        "planck_smica_128": (146057,),
        "wise_native": (2 * 535190,),
    }
