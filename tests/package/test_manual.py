"""The manual's code runs, and the manual covers the whole interface."""

import re

import pytest
from helpers import ROOT

import tomoqml as tq
from tomoqml._job import schema
from tomoqml._job.cli import main


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if blocks(page, "(?:python|toml)")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_of_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {})
    for job in blocks(page, "toml"):
        (tmp_path / "job.toml").write_text(job, "utf-8")
        assert schema.parse(tmp_path / "job.toml")[0].field
        if code:  # which has written the job's maps
            assert main(["run", "job.toml"]) == 0


def test_every_public_name_is_documented():
    documented = re.findall(
        r"^::: tomoqml\.(\w+)$", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.M
    )
    assert sorted([*documented, "__version__"]) == sorted(tq.__all__)


def test_every_key_of_a_job_is_documented():
    page = (ROOT / "docs/reference/job-files.md").read_text("utf-8")
    assert [key for key in schema._KEYS if not re.search(rf"`\[*{key}\b", page)] == []
