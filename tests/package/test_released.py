"""Whatever a release offered is still there, and is called in the same way."""

import json
from pathlib import Path

import pytest
from surface import surface

RELEASES = sorted(Path(__file__).parent.glob("released/*.json"))
# Released defaults that gave wrong results, with what stands in their place.
CORRECTED = {
    "read_map": {"positional_or_keyword column=0": "positional_or_keyword column=None"},
    "overdensity": {"keyword_only min_coverage=0.9": "keyword_only min_coverage=0.0"},
    "PixelLikelihood": {"keyword_only deproject_below=0": "keyword_only deproject_below=None"},
    "iterate": {
        "keyword_only likelihood='GaussianLikelihood'": "keyword_only likelihood='WishartLikelihood'"
    },
}
CORRECTED_OPTIONS = {"QMLLikelihood.kind='gaussian'": "QMLLikelihood.kind='wishart'"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def accepts_the_same_calls(old, new):
    """Positional parameters keep their places, keywords their defaults, and new ones are optional."""
    # A parameter that was required may gain a default.
    new = [each.split("=")[0] if each.split("=")[0] in old else each for each in new]
    positional = [each for each in old if each.startswith("positional")]
    added = set(new) - set(old)
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in each or each.startswith("var_") for each in added)
    )


def test_names_and_signatures(released):
    today = surface()["python"]
    names = [CORRECTED_OPTIONS.get(name, name) for name in released["python"]]
    assert [name for name in names if name not in today] == []
    signatures = {
        name: [CORRECTED.get(name, {}).get(each, each) for each in old]
        for name, old in released["python"].items()
        if old is not None
    }
    assert [
        name for name, old in signatures.items() if not accepts_the_same_calls(old, today[name])
    ] == []


def test_returned_tuples_unpack_as_before(released):
    today = surface()["tuples"]
    assert {name: today[name] for name in released["tuples"]} == released["tuples"]


@pytest.mark.parametrize("kind", ["flags", "job keys"])
def test_flags_and_job_keys(released, kind):
    """A key that was required may gain a default, but no default may change."""
    present = surface()[kind]
    assert set(released[kind]) - {*present, *(each.split("=")[0] for each in present)} == set()


OLD = ["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"]


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ([*OLD, "keyword_only d=None"], True),
        ([*OLD, "keyword_only d"], False),
        (OLD[:2], False),
        ([*OLD[:2], "keyword_only c=3"], False),
        ([OLD[0], "positional_or_keyword d=0", *OLD[1:]], False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(new, is_compatible):
    assert accepts_the_same_calls(OLD, new) == is_compatible
