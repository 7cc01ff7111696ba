"""Running independent pieces of work on our own threads, while BLAS is held to one thread.

Threaded BLAS spins at every barrier, and becomes very slow when its cores are shared. Our threads only
ever wait for whole pieces of work. There are as many of them as the user's settings allow BLAS.

OpenBLAS, as in NumPy's wheels, has one limit on its threads for the whole process. The first thread to
enter `serial_blas` lowers that limit, and the last to leave restores it. Other libraries, such as MKL, have
a limit for each thread, so every thread lowers and restores its own.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.types import Array
from . import interrupts
from .machine import cpu_limit
from .workspace import release_workspaces

T = TypeVar("T")
R = TypeVar("R")

# The settings that count where threadpoolctl finds no library, as with Apple's Accelerate.
_VARIABLES = (
    "VECLIB_MAXIMUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
)
# A matrix product is spread over threads if it has at least this many multiplications.
_LARGE_PRODUCT = 1e8


@dataclass
class _Holders:
    """What the threads that are inside `serial_blas` share."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    count: int = 0
    #: How many threads the user's settings allowed when the first of them entered.
    allowed: int = 1
    #: The limits of the whole process that the last of them will restore, by library.
    to_restore: dict[Any, int] = field(default_factory=dict)


class _ThisThread(threading.local):
    is_inside = False


_holders, _this_thread = _Holders(), _ThisThread()


@contextmanager
def serial_blas(keep: bool = False) -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads it had: that many are ours to use.

    Blocks may nest, and may overlap in several threads. The last to end frees the workspaces, unless
    it asks to `keep` them for the next.
    """
    if _this_thread.is_inside:
        yield _holders.allowed
        return
    own: dict[Any, int] | None = None
    try:
        with interrupts.held(), _holders.lock:
            limits = {each: each.num_threads or 1 for each in _controller().lib_controllers}
            if not _holders.count:
                _holders.allowed, _holders.to_restore = _allowed_threads([*limits.values()]), {}
            threaded = {each: limit for each, limit in limits.items() if limit > 1}
            shared = {each: limit for each, limit in threaded.items() if _has_shared_limit(each)}
            own = {each: limit for each, limit in threaded.items() if each not in shared}
            _holders.to_restore |= shared
            _holders.count, _this_thread.is_inside = _holders.count + 1, True
            _set_limits(dict.fromkeys(threaded, 1))
        yield _holders.allowed
    finally:
        if own is not None:
            with interrupts.held(), _holders.lock:
                _holders.count, _this_thread.is_inside = _holders.count - 1, False
                _set_limits(own | ({} if _holders.count else _holders.to_restore))
                if not keep and not _holders.count:
                    release_workspaces()


def thread_count() -> int:
    """Return how many threads the user's settings allow."""
    with serial_blas(keep=True) as threads:
        return threads


def in_order(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function(item)` for each item, in order.

    Threads work on a few items at a time, and none runs while the caller handles the results.
    """
    queue, step, results = iter(items), 4 * thread_count(), dict[int, R]()

    def store(numbered: tuple[int, T]) -> None:
        results[numbered[0]] = function(numbered[1])

    while some := list(islice(queue, step)):
        for_each(store, enumerate(some))
        yield from map(results.pop, range(len(some)))


def for_each(
    function: Callable[[T], object], items: Iterable[T], threads: int | None = None
) -> None:
    """Call `function` on every item, on several threads that take the items in order. This thread is one.

    After an error or Ctrl-C no more items start, and every thread has ended before it is raised.
    """
    queue, failures = deque(items), list[BaseException]()

    def work() -> None:
        try:
            with serial_blas(keep=True):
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
        others = []
        for _ in range(min(threads or allowed, len(queue)) - 1):
            others.append(threading.Thread(target=work))
            try:
                others[-1].start()
            except RuntimeError:  # under a limit on threads or address space, fewer do the work
                others.pop()
                break
        work()
        while others:
            others.pop().join()
    if failures:
        raise failures[0]


def product(a: Array, b: Array) -> Array:
    """Return the matrix product a b, with the rows of a large one spread over threads."""
    out = np.empty((len(a), *b.shape[1:]), np.result_type(a, b))
    with serial_blas() as threads:
        if out.size * len(b) < _LARGE_PRODUCT:
            return np.matmul(a, b, out=out)
        step = -(-len(a) // threads)
        parts = [slice(first, first + step) for first in range(0, len(a), step)]
        for_each(lambda rows: np.matmul(a[rows], b, out=out[rows]), parts)
    return out


@cache
def _controller() -> Any:
    """Return threadpoolctl's handle on the BLAS libraries. Finding them is slow, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


def _has_shared_limit(library: Any) -> bool:
    """Return whether a library has one limit for the whole process, as threadpoolctl documents it.

    If another library has one too, it is still restored, by the thread that lowered it.
    """
    return bool(library.internal_api == "openblas" and library.threading_layer != "openmp")


def _set_limits(limits: dict[Any, int]) -> None:
    """Give each library its number of threads.

    The limits must outlast this call, so they are set directly. But in threadpoolctl, a thread that
    sets OpenBLAS's limit shuts out all other threads until it leaves a `with` block. The block here
    serves only for that, and limits no library. Within a user's own block, only the user's thread can
    change the limit: a job in another thread may run slower, and the end of that block restores it.
    """
    if limits:
        with _controller().select(user_api=[]).limit(limits=None):
            for library, count in limits.items():
                library.set_num_threads(count)


def _allowed_threads(limits: list[int]) -> int:
    """Return the least of the machine's cores and the libraries' `limits`, or else the environment's."""
    if not limits:
        settings = [os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES]
        limits = [int(text) for text in settings if text.isdecimal() and int(text) > 0]
    return max(1, min([*limits, cpu_limit()]))
