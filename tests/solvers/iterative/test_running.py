"""The iterative solver on threads, disks and clusters, and what it refuses."""

import tracemalloc

import numpy as np
import pytest
from helpers import cap, distance, errors, mixed_spins, red, table
from threadpoolctl import threadpool_limits

import tomoqml as tq
from benchmarks.cases import NativeJob
from tomoqml._core.errors import collected_warnings
from tomoqml._estimator import responses
from tomoqml._geometry.rings import Rings
from tomoqml._job.cli import main
from tomoqml._job.clusters import local_cluster
from tomoqml._runtime import resources, tasks
from tomoqml._solvers.iterative import costs
from tomoqml._solvers.iterative.conjugate_gradients import IterativeWeights
from tomoqml._solvers.iterative.sampler import Sampler

FIELDS, FIDUCIAL = mixed_spins()
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, None, 1)


def build(fields=FIELDS, **keywords):
    usual = {"solver": "iterative", "accuracy": 0.5, "pairs": [("a", "s.E")]}
    return tq.Estimator(fields, FIDUCIAL, BINS, **usual | keywords)


@pytest.fixture(scope="module")
def qml():
    return build()


def assert_same(first, second):
    first, second = first.estimate(MAPS), second.estimate(MAPS)
    np.testing.assert_array_equal(table(first), table(second))
    np.testing.assert_array_equal(errors(first), errors(second))


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given[1]) or original(*given))
    return calls


@pytest.mark.parametrize("threads", [1, 3])
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(qml, threads):
    with threadpool_limits(threads):
        assert_same(build(), qml)


def test_another_seed_gives_another_result(qml):
    assert distance(build(seed=1).estimate(MAPS), qml.estimate(MAPS)) > 1e-3


def test_a_cluster_gives_the_same_bits(qml):
    pytest.importorskip("distributed")
    with local_cluster(2, 1) as client:
        there = build(client=client)
    assert_same(there, qml)


def test_an_interrupted_job_resumes_with_its_finished_probes(qml, tmp_path, monkeypatch):
    def interrupt(stage, share):
        if stage == "probes" and share > 0.6:
            raise KeyboardInterrupt

    calls = counting(monkeypatch, Sampler, "__call__")
    with pytest.raises(KeyboardInterrupt):
        build(workdir=tmp_path, progress=interrupt)
    assert_same(build(workdir=tmp_path), qml)
    assert len(set(map(repr, calls))) == len(calls)

    files, before = sorted(tmp_path.glob("*/*.npy")), len(calls)
    files[0].write_bytes(files[0].read_bytes()[:-30])
    content = bytearray(files[1].read_bytes())
    content[len(content) // 2] ^= 1
    files[1].write_bytes(content)
    assert_same(build(workdir=tmp_path), qml)
    assert len(calls) == before + 2


def test_progress_rises_to_one():
    shares = []
    build(progress=lambda _, share: shares.append(share))
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_a_saved_estimator_takes_one_solve_for_each_map(qml, tmp_path, monkeypatch):
    qml.save(tmp_path / "qml.h5")
    expected, solves = qml.estimate(MAPS), counting(monkeypatch, IterativeWeights, "solve")
    result = tq.load(tmp_path / "qml.h5").estimate(MAPS)
    assert len(solves) == 1
    assert distance(result, expected) < 1e-12
    assert result.provenance["monte_carlo"] == expected.provenance["monte_carlo"]


def test_the_command_reports_the_scatter(qml, tmp_path, capsys):
    qml.estimate(MAPS).save(tmp_path / "result.h5")
    assert main(["show", str(tmp_path / "result.h5")]) == 0
    worst = max(tq.load(tmp_path / "result.h5").provenance["monte_carlo"]["bandpowers"])
    assert f"simulations leave a scatter of at most {worst:.2g} sigma" in capsys.readouterr().out


@threadpool_limits.wrap(1)
def test_the_plan_covers_the_arrays_of_a_build(monkeypatch):
    monkeypatch.setattr(resources, "memory_taken", lambda: 0)
    arguments, keywords = NativeJob("native1+1x32").arguments()
    arguments = *arguments[:2], tq.Bins([40, 96])
    keywords |= {"accuracy": 1.0, "deproject_below": 2}
    # That block is never touched. The compiler holds no arrays, and a first build loads it off the count.
    monkeypatch.setattr(tasks, "keep_freed_memory", lambda: None)
    monkeypatch.setattr(costs, "_COMPILER_BYTES", 0)
    tq.Estimator(*arguments, **keywords)
    plan = tq.plan(*arguments, **keywords)
    tracemalloc.start()
    try:
        tq.Estimator(*arguments, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plan.memory / 2 < peak < plan.memory
    assert "weights by iteration" in str(plan)


def test_nothing_on_its_way_makes_the_tables_of_the_dense_solver(monkeypatch):
    """At nside 256 they would take 20 GB. Here they are small, so the limit is lowered to match."""
    monkeypatch.setattr(responses, "_MOST_TABLE_BYTES", 0)
    fields, bins = [tq.Field("g", cap(8, 0.8), templates=[np.arange(768) % 5])], tq.Bins([4, 12])
    noisy = [tq.Field(name, cap(8, 0.8), noise=tq.WhiteNoise(1e-3)) for name in "gh"]
    fiducial, keywords = (
        {("g", "g"): red(23), ("h", "h"): red(23)},
        {"solver": "iterative", "accuracy": 0.5},
    )
    maps, lmaxes, make = tq.simulate(noisy, fiducial, None, 1), [], Rings._make_trig
    monkeypatch.setattr(Rings, "_make_trig", lambda rings: lmaxes.append(rings.lmax) or make(rings))
    with collected_warnings():
        tq.iterate(fields, {"g": maps["g"]}, bins, max_rounds=1, **keywords)
    qml = tq.Estimator(noisy, fiducial, bins, cross_only=True, **keywords)
    qml.estimate(maps)
    qml.wiener_filter(maps)
    assert max(lmaxes) < bins.lmin


def large_job():
    return (
        [tq.Field("g", cap(128, 0.9), noise=tq.WhiteNoise(1e-3))],
        {("g", "g"): red(383)},
        tq.Bins.linear(2, 383, 32),
    )


@pytest.mark.parametrize("call", [tq.Estimator, tq.plan])
def test_a_dense_job_that_is_too_large_gives_the_price_of_this_solver(call):
    with pytest.raises(
        tq.InputError, match=r'With solver="iterative", .* about [\d.]+ \w+ and [\d.]+ [MG]B'
    ):
        call(*large_job(), memory="4GB")


def test_the_memory_cap_takes_threads_away_and_then_refuses(monkeypatch):
    monkeypatch.setattr(resources, "memory_taken", lambda: 0)
    monkeypatch.setattr(resources, "thread_count", lambda: 64)
    free = tq.plan(*large_job(), solver="iterative")
    capped = tq.plan(*large_job(), solver="iterative", memory=free.memory // 2)
    assert capped.memory <= free.memory // 2
    assert 16 < capped.threads < 32
    with pytest.raises(tq.InputError, match=r"needs .* of memory .* lower deproject_below"):
        tq.plan(
            *large_job()[:2],
            tq.Bins([60, 384]),
            solver="iterative",
            memory="4GB",
            deproject_below=60,
        )


DENSE = tq.DenseNoise(np.eye(192))
REFUSED = {
    "DenseNoise of 'a'": {"fields": [FIELDS[0].replace(noise=DENSE), *FIELDS[1:]]},
    "DenseNoise of 'b'": {"weights": tq.Weights(noise={"b": DENSE})},
    "SimulatedNoise of field 'a'": {
        "fields": [
            FIELDS[0].replace(
                noise=tq.SimulatedNoise(np.random.default_rng(0).normal(size=(40, 192)))
            ),
            *FIELDS[1:],
        ]
    },
    "cannot take a basis": {"basis": {}},
    'precision="single"': {"precision": "single"},
    "from 0.001 to 1, not 10": {"accuracy": 10},
    "from 0.001 to 1, not nan": {"accuracy": np.nan},
    "seed": {"seed": -1},
    "'iterative'": {"solver": "iterate"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_it_cannot_do_is_refused_by_name(message):
    with pytest.raises(tq.InputError, match=message):
        build(**REFUSED[message])


def test_dense_noise_is_refused_as_another_truth(qml):
    with pytest.raises(tq.InputError, match="DenseNoise of 'a'"):
        qml.covariance(noise={"a": DENSE})
