"""Threads over independent pieces of work, each with single-threaded BLAS.

Threaded BLAS spins at every barrier, and collapses when its cores are shared. These threads only
ever wait for whole pieces.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .._types import Array
from . import blas  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from .machine import cpu_limit

T = TypeVar("T")
R = TypeVar("R")

# glibc keeps freed blocks that are smaller than this, which would take a job past its memory cap.
# Large buffers therefore reserve at least this much; pages that are never touched cost nothing.
_MAPPED = 2**25 + 2**12


class Workspace:
    """One thread's buffers, kept between pieces because fresh memory is slow to touch."""

    def __init__(self) -> None:
        self._buffers: dict[object, Array] = {}

    def array(self, name: object, shape: tuple[int, ...], dtype: Any) -> Array:
        """An uninitialised array that replaces the last one of this name."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(size if size < 2**22 else max(size, _MAPPED), np.uint8)
        return np.ndarray(shape, dtype, self._buffers[name])

    def rows(self, name: object, shape: tuple[int, ...], dtype: Any) -> Array:
        """Like `array`, with the first axis padded so that its rows fall in different cache sets."""
        length, line = math.prod(shape[1:]), 64 // np.dtype(dtype).itemsize
        stride = (-(-length // line) | 1) * line
        return self.array(name, (shape[0], stride), dtype)[:, :length].reshape(shape)


class _State:
    lock = threading.Lock()
    users = 0
    threads = 1
    limiter: Any = None
    idle: list[Workspace] = []  # noqa: RUF012


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas(keep: bool = False) -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads it had: that many are ours to use.

    The last user to leave frees the workspaces, unless it asks to `keep` them for the next.
    """
    with _State.lock:
        if not _State.users:
            counts = [library["num_threads"] for library in _libraries().info()]
            _State.threads = max(1, min([*counts, cpu_limit()]))
            _State.limiter = _libraries().limit(limits=1)
        _State.users += 1
    try:
        yield _State.threads
    finally:
        with _State.lock:
            _State.users -= 1
            if not _State.users:
                _State.limiter.restore_original_limits()
                if not keep:
                    release_workspaces()


def thread_count() -> int:
    """How many threads the usual settings allow."""
    with serial_blas() as threads:
        return threads


@contextmanager
def workspace() -> Iterator[Workspace]:
    """Borrow buffers."""
    with _State.lock:
        space = _State.idle.pop() if _State.idle else Workspace()
    yield space
    _State.idle.append(space)


def release_workspaces() -> None:
    """Free the buffers that nobody is using."""
    _State.idle = []


def in_order(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map `function` over threads, holding only a few results at a time."""
    with serial_blas() as threads, ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 3 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def for_each(
    function: Callable[[T], object], items: Iterable[T], threads: int | None = None
) -> None:
    """Call `function` on every item, in threads that start them in order. This thread is one."""
    queue, failures = deque(items), list[BaseException]()

    def work() -> None:
        try:
            while not failures:
                try:
                    item = queue.popleft()
                except IndexError:
                    return
                function(item)
        except BaseException as error:
            failures.append(error)

    with serial_blas() as allowed:
        helpers = [
            threading.Thread(target=work) for _ in range(min(threads or allowed, len(queue)) - 1)
        ]
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]


def product(a: Array, b: Array) -> Array:
    """The matrix product a b, with the rows of a large one spread over threads."""
    out = np.empty((len(a), *b.shape[1:]), np.result_type(a, b))
    with serial_blas() as threads:
        if out.size * len(b) < 1e8:
            return np.matmul(a, b, out=out)
        step = -(-len(a) // threads)
        parts = [slice(first, first + step) for first in range(0, len(a), step)]
        for_each(lambda rows: np.matmul(a[rows], b, out=out[rows]), parts)
    return out
