"""Threads over independent pieces of work, each with single-threaded BLAS.

Threaded BLAS spins at every barrier, and collapses when its cores are shared. These threads only
ever wait for whole pieces.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import Any, ClassVar, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.types import Array
from . import interrupts
from .machine import cpu_limit
from .workspace import release_workspaces

# Holding BLAS to one thread while our own threads work, and giving its threads back.
#
# Some libraries keep one limit for the whole process, as OpenBLAS does in NumPy's wheels. Others keep
# one for each thread, as MKL does. Every thread that computes therefore sets the limit. A limit of
# the process is given back by the last thread to leave, and a thread's own limit by that thread.


# The settings that count where threadpoolctl finds no library, as with Apple's Accelerate.
_VARIABLES = (
    "VECLIB_MAXIMUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
)


class _Process:
    """Keeps what all threads that hold the limit share."""

    lock = threading.Lock()
    users = 0
    threads = 1
    #: The limits of the process that are to be given back.
    original: ClassVar[dict[Any, int]] = {}


class _Thread(threading.local):
    inside = False


_thread = _Thread()


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _set(counts: dict[Any, int]) -> None:
    """Give each library its number of threads.

    Since threadpoolctl 3.8, a thread that sets OpenBLAS's limit shuts out all other threads until
    it leaves a `with` block. The block here limits no library, so its end undoes nothing else.
    Within a user's own block, only the user's thread can change the limit. A job in another thread
    may then run slower, and the end of that block restores the limit.
    """
    with _controller().select(user_api=[]).limit(limits=None):
        for library, count in counts.items():
            library.set_num_threads(count)


@cache
def _limit_is_per_thread(library: Any) -> bool:
    """Lower the limit in a passing thread, and see whether only that thread has the new one."""
    seen_there: list[int] = []
    lowered, looked = threading.Event(), threading.Event()

    def lower() -> None:
        before = library.num_threads
        try:
            _set({library: 1})
            seen_there.append(library.num_threads)
        finally:
            lowered.set()
            looked.wait()
            _set({library: before})

    other = threading.Thread(target=lower)
    other.start()
    lowered.wait()
    seen_here = library.num_threads
    looked.set()
    other.join()
    return seen_there != [seen_here]


def _allowed_threads(counts: list[int]) -> int:
    """Return the least of the machine's cores and the libraries' `counts`, or else the environment's."""
    if not counts:
        settings = [os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES]
        counts = [int(text) for text in settings if text.isdecimal() and int(text) > 0]
    return max(1, min([*counts, cpu_limit()]))


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads it had: that many are ours to use."""
    if _thread.inside:
        yield _Process.threads
        return
    of_thread: dict[Any, int] | None = None
    try:
        with interrupts.held(), _Process.lock:
            counts = {each: each.num_threads or 1 for each in _controller().lib_controllers}
            if not _Process.users:
                _Process.threads, _Process.original = _allowed_threads([*counts.values()]), {}
            threaded = {each: count for each, count in counts.items() if count > 1}
            of_thread = {
                each: count for each, count in threaded.items() if _limit_is_per_thread(each)
            }
            _Process.users, _thread.inside = _Process.users + 1, True
            _Process.original |= {
                each: threaded[each] for each in threaded.keys() - of_thread.keys()
            }
            _set(dict.fromkeys(threaded, 1))
        yield _Process.threads
    finally:
        if of_thread is not None:
            with interrupts.held(), _Process.lock:
                _Process.users, _thread.inside = _Process.users - 1, False
                _set(of_thread | ({} if _Process.users else _Process.original))


def limit_is_held() -> bool:
    """Return whether any thread is within `one_blas_thread`."""
    return _Process.users > 0


T = TypeVar("T")
R = TypeVar("R")


@contextmanager
def serial_blas(keep: bool = False) -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads it had: that many are ours to use.

    The last user to leave frees the workspaces, unless it asks to `keep` them for the next.
    """
    try:
        with one_blas_thread() as threads:
            yield threads
    finally:
        if not keep and not limit_is_held():
            release_workspaces()


def thread_count() -> int:
    """Return how many threads the usual settings allow."""
    with one_blas_thread() as threads:
        return threads


def in_order(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map `function` over threads, a few items at a time. No thread runs while the caller does."""
    queue, step, results = iter(items), 4 * thread_count(), dict[int, R]()

    def store(numbered: tuple[int, T]) -> None:
        results[numbered[0]] = function(numbered[1])

    while some := list(islice(queue, step)):
        for_each(store, enumerate(some))
        yield from map(results.pop, range(len(some)))


def for_each(
    function: Callable[[T], object], items: Iterable[T], threads: int | None = None
) -> None:
    """Call `function` on every item, in threads that start them in order. This thread is one.

    After an error or Ctrl-C no more items start, and every thread has ended before it is raised.
    """
    queue, failures = deque(items), list[BaseException]()

    def work() -> None:
        try:
            with one_blas_thread():
                while not failures:
                    interrupts.deliver()
                    try:
                        item = queue.popleft()
                    except IndexError:
                        return
                    function(item)
        except BaseException as error:
            failures.append(error)

    with serial_blas() as allowed, interrupts.held():
        helpers = []
        for _ in range(min(threads or allowed, len(queue)) - 1):
            helpers.append(threading.Thread(target=work))
            try:
                helpers[-1].start()
            except RuntimeError:  # under a limit on threads or address space, fewer do the work
                helpers.pop()
                break
        work()
        while helpers:
            helpers.pop().join()
    if failures:
        raise failures[0]


def product(a: Array, b: Array) -> Array:
    """Return the matrix product a b, with the rows of a large one spread over threads."""
    out = np.empty((len(a), *b.shape[1:]), np.result_type(a, b))
    with serial_blas() as threads:
        if out.size * len(b) < 1e8:
            return np.matmul(a, b, out=out)
        step = -(-len(a) // threads)
        parts = [slice(first, first + step) for first in range(0, len(a), step)]
        for_each(lambda rows: np.matmul(a[rows], b, out=out[rows]), parts)
    return out
