"""Send real signals at many moments of some work, and print how each trial ended, as JSON.

    python tests/support/interrupted.py WORK SIGNAL FOLDER TRIALS

Each trial is a fork of this process, which is fresh and so has no threads of a test runner.
"""

import json
import os
import shutil
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from helpers import distance, matrix_distance, mixed_spins, zero_a_sector

import tomoqml as tq
from tomoqml._runtime import disk
from tomoqml._solvers.dense import layout

FIELDS, FIDUCIAL = mixed_spins()
BINS, RNG = tq.Bins.linear(2, 9, 4), np.random.default_rng(1)
MAPS, OTHER_MAPS = (tq.simulate(FIELDS, FIDUCIAL, None, seed) for seed in (1, 2))
TRUTH = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
# Seconds after which a trial counts as hanging.
PATIENCE = 60


def build(fiducial=FIDUCIAL, **keywords):
    return tq.Estimator(FIELDS, fiducial, BINS, weights="decoupled", progress=False, **keywords)


def cut_up(resident):
    """Make small jobs run like large ones, with a checkpoint after every step."""
    choose, disk.INTERVAL = layout.choose, 0
    layout.choose = lambda *a: replace(
        choose(*a), tile=150, modes=60, sandwich_modes=60, resident=resident
    )


class Saving:
    """A save over an earlier file must leave the earlier one or the new one."""

    def __init__(self, folder, old, new):
        self.path, self.new = folder / "saved.h5", new
        self.earlier = folder / "earlier.h5"
        old.save(self.earlier)
        self.answers = {"old": self.result_of(old), "new": self.result_of(new)}

    def result_of(self, saved):
        return saved if isinstance(saved, tq.Result) else saved.estimate(MAPS)

    def prepare(self):
        shutil.copy(self.earlier, self.path)

    def work(self):
        self.new.save(self.path)

    def is_still_usable(self):
        return True

    def outcome(self):
        found = self.result_of(tq.load(self.path))
        return next((k for k, v in self.answers.items() if distance(found, v) < 1e-12), "WRONG")


class Running:
    """A stopped job must resume to the same bits, and every other time from a damaged checkpoint."""

    def __init__(self, folder, resident):
        cut_up(resident)
        self.workdir, self.trial = folder / "work", 0
        self.answer = build(workdir=folder / "whole").estimate(MAPS)

    def prepare(self):
        shutil.rmtree(self.workdir, ignore_errors=True)
        self.trial += 1

    def work(self):
        build(workdir=self.workdir).estimate(MAPS)

    def is_still_usable(self):
        return (
            distance(build().estimate(MAPS), self.answer) < 1e-10 if self.trial % 4 == 0 else True
        )

    def outcome(self):
        files = sorted(
            path for path in self.workdir.glob("*/*") if path.is_file() and path.stat().st_size
        )
        if files and self.trial % 2:
            zero_a_sector(files[RNG.integers(len(files))], RNG)
        same = distance(build(workdir=self.workdir).estimate(MAPS), self.answer) == 0
        return "right" if same else "WRONG"


class Using:
    """An estimator with its tiles on disk must give the same answers after an interrupt."""

    def __init__(self, folder):
        cut_up(resident=False)
        self.qml = build(workdir=folder)
        self.answers = self.work()

    def prepare(self):
        pass

    def work(self):
        return self.qml.estimate(MAPS), self.qml.covariance(TRUTH)

    def is_still_usable(self):
        result, covariance = self.work()
        return (
            distance(result, self.answers[0]) == matrix_distance(covariance, self.answers[1]) == 0
        )

    def outcome(self):
        return "right"


WORK = {
    "result": lambda folder: Saving(folder, *map(build().estimate, (MAPS, OTHER_MAPS))),
    "estimator": lambda folder: Saving(folder, build(), build(TRUTH)),
    "memory": lambda folder: Running(folder, resident=True),
    "disk": lambda folder: Running(folder, resident=False),
    "use": Using,
}
ENDINGS = {0: "finished", 1: "interrupted", -signal.SIGKILL: "killed", -signal.SIGALRM: "HANGS"}


def child(case, to_parent, from_parent):
    """Work, and wait for the parent's word that the signal is sent. It must not get lost."""
    signal.alarm(PATIENCE)
    try:
        try:
            os.write(to_parent, b".")
            case.work()
            os.write(to_parent, b".")
            was_sent = os.read(from_parent, 1) == b"y"
            time.sleep(1 if was_sent else 0)
            return 3 if was_sent else 0
        except KeyboardInterrupt:
            return 1 if case.is_still_usable() else 4
    except BaseException:
        traceback.print_exc()
        return 2


def trial(case, number=None, delay=0.0):
    """How the work ended under a signal, or with none; and how long it took."""
    case.prepare()
    (from_child, to_parent), (from_parent, to_child) = os.pipe(), os.pipe()
    if not (pid := os.fork()):
        os._exit(child(case, to_parent, from_parent))
    os.close(to_parent)
    os.read(from_child, 1)
    start = time.perf_counter()
    if number:
        time.sleep(delay)
        os.kill(pid, number)
    else:
        os.read(from_child, 1)
    seconds = time.perf_counter() - start
    os.write(to_child, b"y" if number else b"n")
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    for descriptor in (from_child, from_parent, to_child):
        os.close(descriptor)
    return ENDINGS.get(status, f"FAILED with {status}"), seconds


def main(work, signal_name, folder, trials):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    case, outcomes = WORK[work](Path(folder)), Counter()
    duration = min(trial(case)[1] for _ in range(2))
    for share in np.linspace(0, 1.1, int(trials)):
        ending, _ = trial(case, signal.Signals[signal_name], share * duration)
        outcomes[f"{ending}, {case.outcome()}"] += 1
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
