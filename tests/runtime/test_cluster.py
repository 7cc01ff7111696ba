"""Jobs on a real cluster of worker processes."""

import os
import signal
import time
from functools import partial

import numpy as np
import psutil
import pytest
from helpers import cap, distance, matrix_distance, mixed_spins, red

import tomoqml as tq
from tomoqml._job.clusters import local_cluster
from tomoqml._runtime import cluster
from tomoqml._runtime.workspace import workspace

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

FIELDS, FIDUCIAL = mixed_spins()
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, 3, 1)
JOBS = {
    "mixed spins": {},
    "groups": {"fiducial": {pair: cl for pair, cl in FIDUCIAL.items() if pair != ("a", "s.E")}},
    "decoupled": {"weights": "decoupled"},
    "own basis": {"basis": tq.band_basis(FIELDS, BINS)},
    "iterative": {"solver": "iterative", "accuracy": 0.5, "pairs": [("a", "s.E")]},
}


@pytest.fixture(scope="module")
def client():
    with local_cluster(2, 1) as started:
        yield started


def build(job, **keywords):
    return tq.Estimator(
        **({"fields": FIELDS, "fiducial": FIDUCIAL, "bins": BINS} | JOBS[job] | keywords)
    )


@pytest.mark.long("mixed spins", "own basis")
@pytest.mark.parametrize("job", JOBS)
def test_the_cluster_equals_one_machine(job, client):
    assert distance(build(job, client=client).estimate(MAPS), build(job).estimate(MAPS)) < 1e-9


def test_averaged_fields_on_the_cluster(client):
    mask = cap(16, 0.6) & (np.arange(3072) % 7 > 0)
    fields = [
        tq.Field(n, mask, spin=s, noise=tq.WhiteNoise(2e-3), nside=4)
        for n, s in (("a", 0), ("s", 2))
    ]
    fiducial = {("a", "a"): red(47), ("a", "s.E"): red(47) / 2, ("s.E", "s.E"): red(47)}
    fiducial["s.B", "s.B"] = red(47)
    maps = tq.simulate(fields, fiducial, 2, 1)
    there, here = (
        tq.Estimator(fields, fiducial, BINS, cross_only=True, client=each).estimate(maps)
        for each in (client, None)
    )
    assert distance(there, here) < 1e-9


@pytest.mark.long("groups*", "decoupled*")
@pytest.mark.parametrize(
    ("job", "stage"),
    [
        ("mixed spins", "inverse"),
        ("groups", "Fisher"),
        ("decoupled", "errors"),
        ("iterative", "probes"),
    ],
)
def test_a_lost_worker_costs_only_time(job, stage):
    calls = []

    def kill_midway(now, _):
        calls.append(now)
        if now == stage and calls.count(stage) == 2:
            os.kill(victim, signal.SIGKILL)

    # The survivor may be calling the lost worker, and by default would try that for half a minute.
    patience = dask.config.set({"distributed.comm.timeouts.connect": "10s"})
    with patience, local_cluster(2, 1) as own:
        # The worker is lost for good: Dask does not always manage to replace one.
        own.run(lambda dask_worker: dask_worker.close_gracefully(), nanny=True)
        victim, survivor = own.run(os.getpid).values()
        result = build(job, client=own, progress=kill_midway).estimate(MAPS)
        assert list(own.run(os.getpid).values()) == [survivor]
    assert calls.count(stage) > 2
    assert distance(result, build(job).estimate(MAPS)) < 1e-9


class Counted:
    """A function of jobs that counts how often this process has pickled it."""

    times_sent = 0

    def __reduce__(self):
        Counted.times_sent += 1
        return partial, (dict.fromkeys,)


def test_jobs_come_back_in_order_and_their_function_is_sent_once(client):
    runner, function, kept = cluster.ClusterRunner(client), Counted(), []
    jobs = [f"{number:02}" for number in range(30)]
    runner.map(function, jobs[:1], lambda *pair: kept.append(pair), 1)
    after_first = Counted.times_sent
    runner.map(function, jobs[1:], lambda *pair: kept.append(pair), 1)
    assert kept == [(job, dict.fromkeys(job)) for job in jobs]
    assert Counted.times_sent == after_first > 0


def test_tiles_are_spread_and_stay_on_the_workers(client, tmp_path):
    qml, local = build("mixed spins", client=client), build("mixed spins")
    futures = [
        qml._solution.solver.weights.runner._futures[key]
        for key in qml._solution.solver.weights.matrix.tiles()
    ]
    held = [worker for workers in client.who_has(futures).values() for worker in workers]
    assert all(0 < held.count(worker) < len(futures) for worker in client.nthreads())
    truth = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert matrix_distance(qml.covariance(truth), local.covariance(truth)) < 1e-9
    qml.save(tmp_path / "qml.h5")
    assert distance(tq.load(tmp_path / "qml.h5").estimate(MAPS), local.estimate(MAPS)) < 1e-9


def test_an_interrupt_frees_the_cluster(client):
    def interrupt(stage, _):
        if stage == "Fisher":
            raise KeyboardInterrupt

    def held():
        return {key for keys in client.has_what().values() for key in keys}

    before = held()
    with pytest.raises(KeyboardInterrupt):
        build("mixed spins", client=client, progress=interrupt)
    for _ in range(600):
        if held() <= before:
            break
        time.sleep(0.1)
    assert held() <= before


def test_a_job_that_stops_among_waiting_tasks_leaves_the_client_connected(client):
    runner, connection = cluster.ClusterRunner(client), client.scheduler_comm
    gate = distributed.Event(client=client)
    last = first = runner._submit("first", 0, lambda sealed: sealed.value.wait(), gate, [])
    for _ in range(2):
        last = runner._submit("next", 0, lambda *_: None, None, [last])
    # By the time that this returns, the scheduler knows that the middle future is gone.
    client.submit(int, pure=False, workers=runner._homes[1:]).result()
    runner.cancel()
    gate.set()
    assert client.submit(int, pure=False).result() == 0
    assert client.scheduler_comm is connection
    assert {first.key, last.key}.isdisjoint(client.cluster.scheduler.tasks)


def test_a_paused_worker_frees_its_spare_memory_or_ends_the_job(client, monkeypatch):
    def pause_above(spare_bytes, dask_worker):
        used = psutil.Process().memory_info().rss
        manager = dask_worker.memory_manager
        manager.memory_pause_fraction = (used + spare_bytes) / manager.memory_limit

    def keep_a_buffer():
        with workspace() as space:
            space.array("spare", (10**8,), "uint8")[:] = 1

    def wait_until_paused():
        for _ in range(600):
            if {each["status"] for each in client.scheduler_info()["workers"].values()} == {
                "paused"
            }:
                return
            time.sleep(0.05)
        pytest.fail("the workers did not pause")

    monkeypatch.setattr(cluster, "LOOK_EVERY", 0.1)
    try:
        client.run(cluster._free_spare_memory)
        client.run(pause_above, 5 * 10**7)
        client.run(keep_a_buffer)
        wait_until_paused()
        future = client.submit(int, pure=False)
        cluster.wait_for(client, [future])
        assert future.status == "finished"

        monkeypatch.setattr(cluster, "PATIENCE", 0.3)
        client.run(pause_above, -(10**8))
        wait_until_paused()
        with pytest.raises(tq.InputError, match=r"paused the worker .* give them more memory"):
            build("mixed spins", client=client)
    finally:
        client.run(pause_above, 10**10)


def test_failures_on_workers_are_explained(client):
    twins = [tq.Field(name, cap(4, 0.5)) for name in "ab"]
    with pytest.raises(tq.InputError, match="regularising noise"):
        tq.Estimator(
            twins, dict.fromkeys([("a", "a"), ("a", "b"), ("b", "b")], red(11)), BINS, client=client
        )


def test_the_planner_knows_the_workers(client):
    plan = tq.plan(FIELDS, FIDUCIAL, BINS, client=client)
    assert (plan.storage, plan.threads) == ("cluster", 2)
    assert plan.worker_memory > 0
    huge = [tq.Field("a", cap(512, 0.9), noise=tq.WhiteNoise(1))]
    with pytest.raises(tq.InputError, match="would fit"):
        tq.plan(huge, {}, BINS, client=client)


def test_a_local_cluster_listens_on_loopback_only(client):
    own = {os.getpid(), *client.run(os.getpid).values()}
    sockets = [each for each in psutil.net_connections() if each.pid in own]
    listening = [each.laddr.ip for each in sockets if each.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}


def test_an_adaptive_cluster_starts_from_no_workers():
    with local_cluster(0, 1, memory=10**9) as own:
        own.cluster.adapt(minimum=0, maximum=1, interval="0.1s")
        qml = build("mixed spins", client=own)
        assert distance(qml.estimate(MAPS), build("mixed spins").estimate(MAPS)) < 1e-9
    with pytest.raises(tq.InputError, match="cluster is gone"):
        qml.estimate(MAPS)


def test_workers_with_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(tq.InputError, match=r"install tomoqml 99\.0 for the scheduler"):
        build("mixed spins", client=client)
