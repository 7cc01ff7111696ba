"""The planner's count of a thread's buffers, against what the Fisher kernel asks for."""

import math
import tracemalloc
import weakref

import numpy as np
import pytest
from helpers import problem_of
from threadpoolctl import threadpool_limits

import tomoqml as tq
from tomoqml._runtime.resources import Resources
from tomoqml._runtime.workspace import Workspace
from tomoqml._solvers.dense import layout, solver
from tomoqml._solvers.dense.costs import Costs, PassCosts


@pytest.mark.parametrize(("nside", "spins"), [(32, [0]), (16, [0]), (8, [0, 2]), (8, [0, 0, 0])])
def test_the_plan_counts_every_buffer_of_a_thread(nside, spins, monkeypatch, force_layout):
    force_layout(is_compiled=True)
    asked, counted = {}, []
    array, thread_bytes = Workspace.array, PassCosts.thread_bytes

    def asking(self, name, shape, dtype):
        if name != "weighted":  # of the covariance, and freed before the Fisher stage
            asked[name] = max(asked.get(name, 0), math.prod(shape) * np.dtype(dtype).itemsize)
        return array(self, name, shape, dtype)

    def counting(self, modes, tile):
        counted.append(thread_bytes(self, modes, tile))
        return counted[-1]

    monkeypatch.setattr(Workspace, "array", asking)
    monkeypatch.setattr(PassCosts, "thread_bytes", counting)
    mask = np.arange(12 * nside**2) < 3 * nside**2
    fields = [tq.Field(f"f{i}", mask, spin=s, noise=tq.WhiteNoise(1)) for i, s in enumerate(spins)]
    names = [name for field in fields for name in field.components if not name.endswith("B")]
    fiducial = {(a, b): np.full(3 * nside, 1.0 if a == b else 0.1) for a in names for b in names}
    with threadpool_limits(1):
        tq.Estimator(fields, fiducial, tq.Bins.linear(2, 3 * nside - 1, 11), progress=False)
    assert counted[-1] / 2 < sum(asked.values()) <= counted[-1]


@pytest.mark.parametrize(("nside", "spins"), [(16, [0]), (8, [0, 2]), (8, [0, 0, 0])])
def test_the_plan_counts_what_the_plain_kernel_holds(nside, spins, force_layout):
    force_layout(is_compiled=False)
    mask = np.arange(12 * nside**2) < 3 * nside**2
    fields = [tq.Field(f"f{i}", mask, spin=s, noise=tq.WhiteNoise(1)) for i, s in enumerate(spins)]
    names = [name for field in fields for name in field.components if not name.endswith("B")]
    fiducial = {(a, b): np.full(3 * nside, 1.0 if a == b else 0.1) for a in names for b in names}
    problem, marks = problem_of(fields, fiducial, tq.Bins.linear(2, 2 * nside, 5)), {}

    def report(stage, _):
        if stage not in marks:
            marks[stage] = tracemalloc.get_traced_memory()
            tracemalloc.reset_peak()

    tracemalloc.start()
    solver.build(problem, Resources(), report)
    tracemalloc.stop()
    costs = Costs(problem)
    chosen = layout.choose(costs, Resources().limits)
    counted = costs.first.total_bytes + costs.first.slab_bytes(chosen.modes)
    counted += costs.first.thread_bytes(chosen.modes, chosen.tile)
    assert counted / 3 < marks["bandpowers"][1] - marks["Fisher"][0] <= counted


def build_averaged():
    mask = np.arange(12 * 32**2) < 3 * 32**2
    fields = [tq.Field(name, mask, noise=tq.WhiteNoise(1), nside=8) for name in "abc"]
    fiducial = {(a, b): np.full(96, 1.0 if a == b else 0.1) for a in "abc" for b in "abc"}
    with threadpool_limits(1):
        tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4), progress=False)


@pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")
def test_the_plan_counts_the_buffer_for_the_covariance_of_averaged_fields(monkeypatch):
    asked, counted = [], []
    array, fill_bytes = Workspace.array, Costs.fill_bytes

    def asking(self, name, shape, dtype):
        if name == "weighted":
            asked.append(math.prod(shape) * np.dtype(dtype).itemsize)
        return array(self, name, shape, dtype)

    def counting(self, tile):
        counted.append(fill_bytes(self, tile))
        return counted[-1]

    monkeypatch.setattr(Workspace, "array", asking)
    monkeypatch.setattr(Costs, "fill_bytes", counting)
    build_averaged()
    assert counted[-1][0] / 2 < max(asked) <= counted[-1][0]


@pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")
def test_a_buffer_is_freed_when_a_larger_one_replaces_it(monkeypatch, force_layout):
    """The plan counts only the largest of each name."""
    force_layout(is_compiled=True)
    latest, replaced, array = {}, [], Workspace.array

    def asking(self, name, shape, dtype):
        out, before = array(self, name, shape, dtype), latest.get((id(self), name))
        if before is not None and before() is not out.base:
            replaced.append((name, before() is None))
        latest[id(self), name] = weakref.ref(out.base)
        return out

    monkeypatch.setattr(Workspace, "array", asking)
    build_averaged()
    assert replaced
    assert [name for name, is_freed in replaced if not is_freed] == []
