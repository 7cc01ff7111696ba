"""Threads over independent pieces of work, each with single-threaded BLAS.

Threaded BLAS spins at every barrier, and collapses when its cores are shared. These threads only
ever wait for whole pieces.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

import numpy as np

from .._core.types import Array
from . import interrupts
from .blas_limit import limit_is_held, one_blas_thread
from .workspace import release_workspaces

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
