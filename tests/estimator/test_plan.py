"""The plan refuses what the run refuses, and the memory cap holds from the first allocation."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, cap, distance, problem_of, red, two_fields

import tomoqml as tq
from tomoqml._estimator.options import Options
from tomoqml._estimator.request import setup_bytes
from tomoqml._estimator.survey import Survey
from tomoqml._inference.iteration.planning import plan_iteration
from tomoqml._runtime import machine, resources

FIELDS, FIDUCIAL = two_fields()
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, None, 1)
NOISE = tq.WhiteNoise(1e-3)
ONE = {"fiducial": {("a", "a"): red(11)}}
IMPOSSIBLE = {
    "deprojection removes all": ONE
    | {"fields": [tq.Field("a", cap(4, 0.05), noise=NOISE)], "bins": tq.Bins.linear(8, 9)}
    | {"deproject_below": 8},
    "regularising noise": ONE | {"fields": [tq.Field("a", np.ones(192))]},
    "neither noise nor power": {
        "fields": [tq.Field("a", np.ones(192))],
        "fiducial": {},
        "weights": "uniform",
    },
    "not a folder": {"workdir": f"{__file__}/work"},
    "the bands need": {"bins": tq.Bins.linear(2, 20)},
    "for its spectra and noise": {"memory": "1MB"},
}


@pytest.mark.parametrize("message", IMPOSSIBLE)
@pytest.mark.parametrize("function", [tq.plan, tq.Estimator])
def test_the_plan_and_the_run_refuse_alike(function, message):
    with pytest.raises(tq.InputError, match=message):
        function(**({"fields": FIELDS, "fiducial": FIDUCIAL, "bins": BINS} | IMPOSSIBLE[message]))


def allocated(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


NAMES = [f"f{i}" for i in range(16)]
LINKED = {(a, b): red(300) * (1 if a == b else 0.2) for a in NAMES for b in NAMES}
SETUPS = {
    "spectra": (
        1,
        tq.SpectrumNoise(red(300)),
        {"lmax": 300, "weights": LINKED, "cross_only": True},
    ),
    "pixels": (16, NOISE, {"lmax": 9, "weights": "decoupled"}),
    "dense": (8, tq.DenseNoise(np.eye(768, dtype="f4")), {"lmax": 9}),
}


@pytest.mark.parametrize("largest", SETUPS)
def test_what_comes_before_the_planner_is_counted_before_it(largest):
    nside, noise, keywords = SETUPS[largest]
    fields = [tq.Field(name, cap(nside, 0.9), noise=noise) for name in NAMES]
    used = allocated(lambda: problem_of(fields, LINKED, BINS, **keywords))
    survey = Survey(fields, LINKED, keywords["lmax"], "the fiducial")
    assert used <= setup_bytes(survey, keywords.get("weights") == "decoupled") < 6 * used


def test_many_fields_are_refused_before_their_spectra_are_laid_out():
    fields = [tq.Field(f"f{i}", np.ones(48), noise=NOISE) for i in range(160)]
    fiducial = {(field.name, field.name): red(768) for field in fields}

    def refused():
        with pytest.raises(tq.InputError, match="for its spectra"):
            tq.Estimator(fields, fiducial, BINS, lmax=768, memory=machine.memory_in_use() + 10**8)

    assert allocated(refused) < 8 * 160**2 * 769 / 100


def test_more_deprojected_modes_than_pixels_are_never_held_together():
    field = tq.Field("a", cap(64, 0.004), noise=NOISE)
    bins = tq.Bins.linear(60, 70, 11)
    problem = problem_of([field], {("a", "a"): red(70)}, bins, lmax=70, deproject_below=60)
    deprojection, rings = problem.deprojection, problem.sky.rings[0]
    harmonics = np.concatenate([rings.harmonics(ell, 0) for ell in range(60)])
    assert (
        allocated(lambda: deprojection.removed)
        < deprojection.working_bytes(0)
        < 1.5 * harmonics.nbytes
    )
    assert deprojection.removed[0].shape[1] < rings.size
    assert np.abs(deprojection.remove(harmonics.T)).max() < 1e-11


UNDER_ULIMIT = """
import resource, sys
import numpy as np, psutil
import tomoqml as tq

tq.Field, tq.plan  # the libraries load now
# The tiles take 600 MB. That fits a limit on address space only if none of it is merely reserved.
used = psutil.Process().memory_info()
limit = {"RLIMIT_AS": used.vms + 9 * 10**8, "RLIMIT_DATA": used.data + 9 * 10**8}.get(sys.argv[1], 5 * 10**8)
resource.setrlimit(getattr(resource, sys.argv[1]), (limit, limit))
fields = [tq.Field(name, np.ones(3072), noise=tq.WhiteNoise(1e-4)) for name in "abcd"]
fiducial = {(a, b): np.full(12, 1.0 if a == b else 0.3) for a in "abcd" for b in "abcd"}
print(tq.plan(fields, fiducial, tq.Bins.linear(2, 9, 4), workdir=sys.argv[2]).storage)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA", "RLIMIT_RSS"])
def test_the_plan_follows_a_ulimit(limit, tmp_path):
    command = [sys.executable, "-c", UNDER_ULIMIT, limit, tmp_path]
    assert subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout == b"disk\n"


def test_a_job_leaves_a_running_one_its_planned_memory():
    plans = [tq.plan(FIELDS, FIDUCIAL, BINS)]
    tq.Estimator(
        FIELDS, FIDUCIAL, BINS, progress=lambda *_: plans.append(tq.plan(FIELDS, FIDUCIAL, BINS))
    )
    own = plans[0].memory - machine.memory_in_use()
    assert plans[1].memory > plans[0].memory + own / 2
    assert not resources._promised


def test_an_iteration_is_priced_with_its_fields_linked_and_keeps_to_its_disk(tmp_path):
    planned, sizes = plan_iteration(FIELDS, BINS, Options(workdir=tmp_path)), []
    assert planned.groups == tq.plan(FIELDS, FIDUCIAL, BINS).groups

    def measure(*_):
        sizes.append(sum(path.stat().st_size for path in tmp_path.glob("*/*")))

    with pytest.warns(tq.AnalysisWarning, match="after 5 rounds"):
        tq.iterate(
            FIELDS, MAPS, BINS, workdir=tmp_path, tolerance=0, max_rounds=5, progress=measure
        )
    assert 0 < max(sizes) <= planned.disk
    assert len(list(tmp_path.glob("*/manifest.json"))) == 1


def test_the_time_of_an_iteration_adds_three_rounds_to_its_last_estimator(monkeypatch):
    one = tq.plan(FIELDS, FIDUCIAL, BINS)

    def price(fields, fiducial, bins, *_):
        return replace(one, seconds=100 if bins is BINS else 10)

    monkeypatch.setattr("tomoqml._inference.iteration.planning.price", price)
    assert plan_iteration(FIELDS, BINS, Options()).seconds == 130


def test_a_stopped_iteration_goes_on_from_its_round(tmp_path):
    def rounds_built(stop_at=None, workdir=tmp_path):
        started = []

        def progress(stage, fraction):
            started.extend([stage] * (fraction == 0 and stage == "covariance"))
            if len(started) == stop_at:
                raise KeyboardInterrupt

        return tq.iterate(FIELDS, MAPS, BINS, workdir=workdir, progress=progress), len(started)

    whole, count = rounds_built(workdir=None)
    with pytest.raises(KeyboardInterrupt):
        rounds_built(stop_at=3)
    resumed, rest = rounds_built()
    assert (rest, len(resumed.history)) == (count - 2, len(whole.history))
    assert distance(resumed.result, whole.result) == 0
