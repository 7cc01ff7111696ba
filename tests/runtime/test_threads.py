"""Threads, BLAS limits and interrupts."""

import gc
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import small_result, two_fields
from threadpoolctl import threadpool_info, threadpool_limits

import tomoqml as tq
from tomoqml._runtime import interrupts, threads

pytestmark = pytest.mark.threaded


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def job(during):
    tq.Estimator(*two_fields(), tq.Bins.linear(2, 9, 4), progress=lambda *_: during())


def test_overlapping_jobs_hold_blas_to_one_thread_and_give_it_back():
    before, seen = blas_threads(), []
    if max(before) == 1:
        pytest.skip("BLAS has only one thread here")
    started, first_ended = threading.Event(), threading.Event()

    def second_waits():
        started.set()
        first_ended.wait(60)
        seen.extend(blas_threads())

    with ThreadPoolExecutor(1) as pool:
        second = []

        def start_second():
            if not second:
                second.append(pool.submit(job, second_waits))
                started.wait(60)

        job(start_second)
        first_ended.set()
        second[0].result()
        assert blas_threads() == before
        pool.submit(job, second_waits).result()
    assert set(seen) == {1}
    assert blas_threads() == before


def test_nested_blocks_in_many_threads_restore_the_users_limit():
    def enter_often(_):
        seen = set()
        for _ in range(200):
            with threads.serial_blas():
                with threads.serial_blas():
                    pass
                seen.update(each.num_threads for each in threads._controller().lib_controllers)
        return seen

    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(enter_often, range(4))) == {1}
        assert blas_threads() == before
        with threadpool_limits(3, user_api="blas"):
            chosen = blas_threads()
            list(pool.map(enter_often, range(4)))
            assert enter_often(0) == {1}
            assert blas_threads() == chosen
    assert blas_threads() == before


class LimitOfEachThread(threading.local):
    """Stands for MKL, whose limit holds for the thread that sets it."""

    user_api, internal_api, num_threads = "blas", "mkl", 2

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_of_each_thread_is_set_in_every_thread(monkeypatch):
    library, seen, both = LimitOfEachThread(), [], threading.Barrier(2)
    monkeypatch.setattr(threads._controller(), "lib_controllers", [library])
    threads.for_each(lambda _: (both.wait(60), seen.append(library.num_threads)), range(2), 2)
    assert (seen, library.num_threads) == ([1, 1], 2)


@pytest.mark.parametrize(
    ("name", "value", "count"),
    [("OMP_NUM_THREADS", "3,2", 3), ("VECLIB_MAXIMUM_THREADS", "1", 1), ("OMP_NUM_THREADS", "", 8)],
)
def test_the_environment_counts_where_no_library_is_found(name, value, count, monkeypatch):
    monkeypatch.setattr(threads._controller(), "lib_controllers", [])
    monkeypatch.setattr(threads, "cpu_limit", lambda: 8)
    for other in threads._VARIABLES:
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setenv(name, value)
    assert threads.thread_count() == count


@pytest.fixture
def ctrl_c():
    """Let SIGINT raise, as it does not in tests that a shell started in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_held_interrupt_arrives_where_it_is_safe(ctrl_c):
    handler, steps = signal.getsignal(signal.SIGINT), []
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        with interrupts.held():
            signal.raise_signal(signal.SIGINT)
        steps.append("went on")
        interrupts.deliver()
        steps.append("too far")
    with pytest.raises(KeyboardInterrupt), interrupts.held(), interrupts.allowed():
        signal.raise_signal(signal.SIGINT)
        steps.append("too far")
    assert steps == ["went on"]
    assert signal.getsignal(signal.SIGINT) is handler


def with_interrupt_at(work, moment):
    """Send SIGINT at one of the function calls of `work`, and return how many it made."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event == "call"
        if calls == moment:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    try:
        sys.setprofile(count)
        work()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("saves", [True, False])
def test_no_interrupt_is_lost_as_a_file_is_closed(saves, ctrl_c, tmp_path):
    result, path = small_result(), tmp_path / "result.h5"
    result.save(path)
    work = (lambda: result.save(path)) if saves else (lambda: tq.load(path))
    gc.disable()  # as the finalisers of earlier garbage would change the count
    try:
        work()
        last = with_interrupt_at(work, None)
        for moment in range(last - 60, last + 1):
            with pytest.raises(KeyboardInterrupt):
                with_interrupt_at(work, moment)
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        gc.enable()


def test_an_interrupt_leaves_no_thread_at_work(ctrl_c):
    done, before = [], threading.active_count()

    def piece(number):
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        threading.Event().wait(0.01)
        done.append(number)

    with pytest.raises(KeyboardInterrupt):
        threads.for_each(piece, range(10_000), 3)
    assert threading.active_count() <= before
    assert len(done) < 10_000
