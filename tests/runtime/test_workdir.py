"""Checkpoints, tiles on disk, and the planner."""

import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, cap, distance, matrix_distance, mixed_spins, red
from threadpoolctl import threadpool_info, threadpool_limits

import tomoqml as tq
from tomoqml._runtime import disk, machine
from tomoqml._runtime.resources import Resources
from tomoqml._runtime.tasks import LocalRunner

pytestmark = pytest.mark.threaded

FIELDS, FIDUCIAL = mixed_spins()
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, None, 1)
LAYOUT = {"tile": 150, "modes": 40, "sandwich_modes": 40}

KILLED = """
import os, signal, sys
from dataclasses import replace
from helpers import mixed_spins
import tomoqml as tq
from tomoqml._solvers.dense import layout, passes
from tomoqml._runtime import disk

folder, stage, resident = sys.argv[1], sys.argv[2], sys.argv[3] == "True"
choose, passes._COMPILED_FROM = layout.choose, 0
layout.choose = lambda *a: replace(choose(*a), tile=150, modes=40, sandwich_modes=40, resident=resident)
disk.INTERVAL, calls, write = 0, [], disk.DiskRunner._write

def progress(now, fraction):
    calls.append(now)
    if now == stage == "bandpowers":
        os.kill(os.getpid(), signal.SIGKILL)

def write_then_die(self, key, array):
    # In the middle of a step: some of its files are there, and no checkpoint names them.
    write(self, key, array)
    if calls.count(stage) >= (1 if stage in ("covariance", "sandwich") else 3):
        os.kill(os.getpid(), signal.SIGKILL)

disk.DiskRunner._write = write_then_die
tq.Estimator(*mixed_spins(), tq.Bins.linear(2, 9, 4), weights="decoupled", workdir=folder, progress=progress)
"""


def run(fields=FIELDS, fiducial=FIDUCIAL, bins=BINS, **keywords):
    return tq.Estimator(fields, fiducial, bins, **({"weights": "decoupled"} | keywords)).estimate(
        MAPS
    )


@pytest.fixture
def work(monkeypatch):
    """The tasks and pieces that the runner of a workdir really computes."""
    done = []
    for name in ("call", "_fill_piece"):
        method = getattr(LocalRunner, name)
        monkeypatch.setattr(
            disk.DiskRunner, name, lambda *a, method=method: done.append(1) or method(*a)
        )
    return done


@pytest.mark.long("*-True")
@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize(
    "stage", ["covariance", "inverse", "Fisher", "sandwich", "errors", "bandpowers"]
)
def test_a_killed_job_resumes(stage, resident, tmp_path, force_layout, work):
    command = [sys.executable, "-c", KILLED, tmp_path / "killed", stage, str(resident)]
    assert (
        subprocess.run(command, cwd=ROOT / "tests/support", check=False).returncode
        == -signal.SIGKILL
    )
    force_layout(**LAYOUT, resident=resident)
    whole = run(workdir=tmp_path / "whole")
    everything = len(work)
    assert distance(run(workdir=tmp_path / "killed"), whole) == 0
    assert stage == "covariance" or len(work) - everything < everything


@pytest.mark.parametrize("weights", ["optimal", "uniform"])
def test_tiles_on_disk_give_the_answer_in_memory(weights, tmp_path, force_layout):
    reference = tq.Estimator(FIELDS, FIDUCIAL, BINS, weights=weights)
    force_layout(**LAYOUT, resident=False)
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, weights=weights, workdir=tmp_path)
    assert all(key.name != "weights" for key in qml._solution.solver.weights.runner.arrays)
    assert distance(qml.estimate(MAPS), reference.estimate(MAPS)) < 1e-10
    truth = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert matrix_distance(qml.covariance(truth), reference.covariance(truth)) < 1e-10


CHANGES = {
    "mask": lambda: {
        "fields": [
            *FIELDS[:2],
            tq.Field("s", FIELDS[2].mask & cap(4, 0.98), spin=2, noise=FIELDS[2].noise),
        ]
    },
    "noise": lambda: {"fields": [FIELDS[0].replace(noise=tq.WhiteNoise(2.001e-3)), *FIELDS[1:]]},
    "beam": lambda: {"fields": [FIELDS[0].replace(beam=np.full(12, 0.999)), *FIELDS[1:]]},
    "template": lambda: {
        "fields": [FIELDS[0].replace(templates=[np.arange(192) % 3]), *FIELDS[1:]]
    },
    "fiducial": lambda: {"fiducial": FIDUCIAL | {("a", "s.E"): 0.301 * red(11)}},
    "shape": lambda: {"bins": tq.Bins.linear(2, 9, 4, shape="Dl")},
    "edges": lambda: {"bins": tq.Bins.from_edges([2, 5, 10])},
    "pairs": lambda: {"pairs": [("a", "b")]},
    "deprojection": lambda: {"deproject_below": 1},
    "weights": lambda: {"weights": "optimal"},
    "precision": lambda: {"precision": "single"},
}


@pytest.mark.parametrize("change", CHANGES)
def test_changed_inputs_never_reuse_old_tiles(change, tmp_path):
    run(workdir=tmp_path)
    assert distance(run(workdir=tmp_path, **CHANGES[change]()), run(**CHANGES[change]())) == 0
    assert len(list(tmp_path.iterdir())) == 2


def test_a_damaged_checkpoint_is_computed_again(tmp_path):
    first = run(workdir=tmp_path)
    tile = max(tmp_path.glob("*/*.npy"), key=lambda path: path.stat().st_size)
    tile.write_bytes(tile.read_bytes()[:200])
    assert distance(run(workdir=tmp_path), first) == 0


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch):
    opened, real = [], Path.open

    def filling(path, mode="r", *rest, **keywords):
        opened.extend([path] * (mode == "wb"))
        if len(opened) > 10:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, mode, *rest, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        with pytest.raises(tq.InputError, match=r"No space left.*resumes"):
            run(workdir=tmp_path)
    assert distance(run(workdir=tmp_path), run()) == 0


def test_too_little_disk_is_refused_before_any_work(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(tq.InputError, match=r"of disk, but .* has 1 kB free"):
        run(workdir=tmp_path, solver="dense")
    assert not list(tmp_path.iterdir())


def test_two_jobs_do_not_share_a_checkpoint(tmp_path):
    def start_another(stage, _):
        if stage == "Fisher":
            run(workdir=tmp_path)

    with pytest.raises(tq.InputError, match="already running"):
        run(workdir=tmp_path, progress=start_another)


def test_a_checkpoint_is_discarded_only_by_the_job_that_first_wrote_it(tmp_path):
    def run_jobs(resources, count):
        with resources.runner(lambda: "job", resident=True) as runner:
            runner.map(lambda job: {"x": np.array(job)}, range(count), lambda *_: None, 1)

    first, second = Resources(workdir=tmp_path), Resources(workdir=tmp_path)
    for resources, count in [(first, 2), (first, 2), (second, 2), (second, 3)]:
        run_jobs(resources, count)
    second.discard_checkpoint()
    assert len(list(tmp_path.glob("job/*.npy"))) == 3
    first.discard_checkpoint()
    assert not list(tmp_path.iterdir())


def test_the_plan_follows_the_memory_cap(tmp_path):
    fields = [tq.Field(name, cap(32, 0.5), noise=tq.WhiteNoise(1e-3)) for name in "ab"]
    arguments = (
        fields,
        {("a", "a"): red(95), ("b", "b"): red(95), ("a", "b"): red(95) / 2},
        tq.Bins.linear(2, 95, 4),
    )
    cap_bytes = machine.memory_in_use() + 400_000_000
    roomy, tight = (
        tq.plan(*arguments, memory="64GB"),
        tq.plan(*arguments, memory=cap_bytes, workdir=tmp_path),
    )
    assert (roomy.storage, roomy.disk, roomy.groups) == ("memory", 0, (12288,))
    assert roomy.memory > 8 * 12288**2 / 2
    assert tight.storage == "disk"
    assert tight.memory <= cap_bytes
    assert "weights on disk" in str(tight)
    with pytest.raises(tq.InputError, match=r"needs .* of memory.*Nside 16 would fit.*workdir"):
        tq.Estimator(*arguments, memory=cap_bytes)


def test_progress_rises_to_one():
    seen = []
    run(progress=lambda stage, fraction: seen.append((stage, fraction)))
    stages, fractions = zip(*seen, strict=True)
    assert list(dict.fromkeys(stages)) == [
        "covariance",
        "inverse",
        "Fisher",
        "sandwich",
        "errors",
        "bandpowers",
    ]
    assert list(fractions) == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)


def test_long_work_shows_the_time_remaining(monkeypatch, capsys):
    run()
    assert not capsys.readouterr().err
    monkeypatch.setattr("tomoqml._runtime.progress.DELAY", 0)
    run()
    assert "left" in capsys.readouterr().err


def test_threads_follow_the_usual_settings_and_restore_them():
    before = json.dumps(threadpool_info())
    with threadpool_limits(1):
        assert tq.plan(FIELDS, FIDUCIAL, BINS).threads == 1
        serial = run()
    assert distance(run(), serial) == 0
    assert json.dumps(threadpool_info()) == before


@pytest.mark.parametrize("keyword", ["noise", "weights", "basis"])
def test_large_inputs_that_differ_in_one_number_share_no_checkpoint(keyword, tmp_path):
    for last in (1.0, 1.001):
        varied = np.diag(np.where(np.arange(192) == np.flatnonzero(FIELDS[0].mask)[-1], last, 1))
        noise = tq.DenseNoise(0.03 * varied)
        field = FIELDS[0].replace(noise=noise) if keyword == "noise" else FIELDS[0]
        keywords = {"weights": tq.Weights(noise={"a": noise}), "basis": {"a": [varied]}}
        keywords = {name: value for name, value in keywords.items() if name == keyword}
        tq.Estimator(
            [field], {("a", "a"): red(11)}, tq.Bins.linear(2, 9, 8), workdir=tmp_path, **keywords
        )
    assert len(list(tmp_path.iterdir())) == 2
