"""Small seeded versions of the long validation."""

import tomllib

import pytest
from helpers import ROOT, shared

from validation import beyond, inference, page, paper, real_data
from validation.defaults import sweep

EXPERIMENTS = {
    "full sky": lambda: paper.full_sky(nside=8),
    "low multipoles": lambda: paper.low_multipoles(nside=8, count=1500),
    "wrong fiducial": lambda: paper.wrong_fiducial(nside=8, count=1000),
    "one field": lambda: paper.one_field(count=1000),
    "two fields": lambda: paper.two_fields(nside=8),
    "bands": lambda: paper.bands(count=1000),
    "iteration": lambda: paper.iteration(nside=8, method="optimiser", rounds=4),
    "coverage": lambda: inference.coverage(count=1000),
    "tensors": lambda: inference.tensors(count=200),
    "unlike fiducials": lambda: inference.unlike_fiducials(count=1000),
    "cross-only": lambda: inference.cross_only(count=600),
    "null tests": lambda: inference.null_tests(count=1000),
    "mocks": lambda: inference.mocks(count=150),
    "aliasing": lambda: beyond.aliasing(nside=8, count=2000, shallow=False),
    "NaMaster": beyond.namaster,
    "error bars": beyond.error_bars,
    "defaults": lambda: sweep.random_surveys(range(12), skies=1000),
    "Planck": lambda: real_data.planck(shared("data")),
}


@pytest.mark.long(
    "unlike fiducials", "aliasing", "coverage", "tensors", "mocks", "full sky", "low multipoles"
)
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiment(name):
    section = EXPERIMENTS[name]()
    assert section.checks
    assert not section.failures


def test_a_number_that_is_off_fails_and_writes_no_page(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "DOCS", tmp_path)

    def experiment():
        section = page.Section("Title", "")
        section.check("A ratio", "1", [1.0, 1.2], 0.9, 1.1)
        return section

    with pytest.raises(SystemExit, match=r"A ratio is 1 to 1\.2"):
        page.write("page", "", "", [experiment])
    assert not list(tmp_path.iterdir())


FAULTS = tomllib.loads((ROOT / "validation/planted_faults.toml").read_text("utf-8"))


@pytest.mark.parametrize("name", FAULTS)
def test_each_planted_fault_still_matches_the_source_and_the_tests(name):
    fault = FAULTS[name]
    assert (ROOT / "src/tomoqml" / fault["file"]).read_text("utf-8").count(fault["right"]) == 1
    assert (ROOT / "tests" / fault["tests"]).exists()
