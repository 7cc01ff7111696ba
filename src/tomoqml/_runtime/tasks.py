"""Describing work apart from where it runs, and running it in this process.

A solver describes its work as tasks on named arrays, and hands them to a `Runner`. The runner owns the
arrays, and so decides whether they lie in memory (`LocalRunner`), on disk or on the workers of a cluster.

`Runner.fold` adds up a long sum, each term of which depends on many stored arrays. In the dense solver, the
sum is the Fisher matrix, a term is a range of azimuthal orders m, and the stored arrays are the tiles of the
weight matrix. A term is described at three levels, so that a cluster can work on each tile where it lies:

- A `Strip` is the work on one stored array. It gives some rows of a piece.
- A `Piece` is an array that is stacked from strips. It gives one part of a summand's buffer.
- A `Summand` is one term of the sum. When its buffer is full, the term is computed from it and added in.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.types import Array
from .machine import keep_freed_memory
from .threads import for_each, in_order, thread_count
from .workspace import LINE_BYTES, Buffer, aligned, release_workspaces, workspace

#: The result of a job of `Runner.map`: arrays by name.
Arrays = dict[str, Array]
#: Takes in a job and its result.
Keep = Callable[[Any, Arrays], None]


class Key(NamedTuple):
    """The name of a stored array. Among a task's arguments, it stands for that array."""

    name: str
    row: int = 0
    column: int = 0


@dataclass(frozen=True, slots=True)
class Task:
    """A call of `function(*arguments)`.

    A task that is `run` fills the array stored under `key`, which it gets as an extra first
    argument: a new one if it states a `shape`, else the one stored there now.
    """

    key: Key
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    shape: tuple[int, ...] | None = None
    dtype: str = "float64"
    #: Whether the array is temporary: it is dropped before the next ones of its name are made, which
    #: can therefore take over its memory.
    passing: bool = False


class Strip(NamedTuple):
    """Some `rows` of a piece, which `function(out, source, *arguments)` computes from one stored array."""

    source: Key
    rows: slice
    function: Callable[..., None]
    arguments: tuple[Any, ...]


class Piece(NamedTuple):
    """An array that is stacked from `strips`, and that gives one part of a summand's buffer."""

    #: The shape of the array, and its place in a thread's workspace.
    buffer: Buffer
    strips: list[Strip]
    #: `store(buffer of the summand, array)` writes that part. No two pieces write the same part.
    store: Callable[[Array, Array], None]


class Summand(NamedTuple):
    """One term of a sum. It is computed from a buffer of `size` numbers, which its `pieces` fill."""

    size: int
    pieces: list[Piece]
    #: `add(total, buffer, threads)` computes the term, and adds it to the total.
    add: Callable[[Array, Array, int], None]


class Runner(Protocol):
    """Stores arrays and runs tasks on them.

    A runner that resumes from a checkpoint skips the calls of `run`, `fold` and `note` that were
    finished before it. So a solver must make the same calls each time, and may read results with `fetch`
    and `stream` only inside a `note` or at the end.
    """

    def run(self, tasks: Sequence[Task]) -> None:
        """Run independent tasks, and store their arrays."""

    def fold(self, total: Task, summands: Iterable[Summand], done: Callable[[], None]) -> None:
        """Store the sum of `summands` as the array that `total` describes, calling `done` on each."""

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        """Store the small array that `function` returns. It is called in this process."""

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield what each task returns, in order, and store nothing."""

    def map(
        self, function: Callable[[Any], Arrays], jobs: Sequence[Any], keep: Keep, threads: int
    ) -> None:
        """Call `keep(job, function(job))` for each of many independent jobs.

        `keep` is called in this thread and in the order of the jobs. The function may be large, as
        it travels once to each worker of a cluster. In this process, `threads` jobs run at a time.
        A checkpoint knows a job by its `repr`, so one runner serves only one function.
        """

    def fetch(self, key: Key) -> Array:
        """Return a stored array, for reading."""

    def drop(self, keys: Iterable[Key]) -> None:
        """Forget stored arrays."""

    def scratch(self) -> AbstractContextManager["Runner"]:
        """Yield a runner for one later calculation. It can read these arrays, and frees its own at the end."""

    def checkpoint(self) -> None:
        """Make the work so far outlast the process, if this runner can."""


def zeros(key: Key, shape: tuple[int, ...], dtype: str) -> Task:
    """Return a task that makes an array of zeros."""
    return Task(key, np.ndarray.fill, (0,), shape, dtype)


def substitute(value: Any, lookup: Callable[[Key], Any]) -> Any:
    """Replace an argument that is a key, or a list of keys, by what it stands for."""
    if isinstance(value, Key):
        return lookup(value)
    if isinstance(value, list):
        return [substitute(item, lookup) for item in value]
    return value


class LocalRunner:
    """A `Runner` on the threads of this process, with its arrays in memory.

    Arrays that it does not hold are read from `base`.
    """

    def __init__(self, base: Runner | None = None) -> None:
        self._base = base
        self.arrays: dict[Key, Array] = {}
        #: The memory of the last temporary arrays, by name.
        self._spare: dict[str, Array] = {}

    def run(self, tasks: Sequence[Task]) -> None:
        self.arrays.update(_allocate(tasks, self._spare))
        for_each(lambda task: self.call(task, self.arrays[task.key]), tasks)

    def fold(self, total: Task, summands: Iterable[Summand], done: Callable[[], None]) -> None:
        self.run([total])
        buffer = np.empty(0, total.dtype)
        for summand in summands:
            if buffer.size < summand.size:
                del buffer
                buffer = aligned((summand.size,), total.dtype)
            self.add_summand(total.key, summand, buffer)
            done()
        release_workspaces()

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        self._spare.clear()
        release_workspaces()
        self.arrays[key] = function()

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        return in_order(self.call, tasks)

    def map(
        self, function: Callable[[Any], Arrays], jobs: Sequence[Any], keep: Keep, threads: int
    ) -> None:
        keep_freed_memory()
        waiting, results = deque(enumerate(jobs)), dict[int, Arrays]()
        caller = threading.current_thread()

        def hand_over() -> None:
            while waiting and waiting[0][0] in results:
                number, job = waiting.popleft()
                keep(job, results.pop(number))

        def work(number: int) -> None:
            results[number] = function(jobs[number])
            if threading.current_thread() is caller:
                hand_over()

        for_each(work, range(len(jobs)), threads)
        hand_over()

    def fetch(self, key: Key) -> Array:
        if key in self.arrays or self._base is None:
            return self.arrays[key]
        return self._base.fetch(key)

    @contextmanager
    def scratch(self) -> Iterator[Runner]:
        runner = LocalRunner(base=self)
        try:
            yield runner
        finally:  # a notebook keeps the frames of an interrupted call, and would keep the arrays
            runner.arrays.clear()
            runner._spare.clear()

    def drop(self, keys: Iterable[Key]) -> None:
        for key in keys:
            self.arrays.pop(key, None)

    def checkpoint(self) -> None:
        """Memory does not outlast the process."""

    def call(self, task: Task, *out: Array) -> Any:
        """Call a task's function, with stored arrays in place of its keys."""
        return task.function(*out, *(substitute(a, self.fetch) for a in task.arguments))

    def add_summand(self, key: Key, summand: Summand, buffer: Array) -> None:
        """Fill the `buffer` from the pieces of a summand, and add it to the total under `key`."""
        for_each(partial(self._fill_piece, buffer), summand.pieces)
        summand.add(self.arrays[key], buffer, thread_count())

    def _fill_piece(self, buffer: Array, piece: Piece) -> None:
        with workspace() as space:
            array = space.take(piece.buffer, buffer.dtype)
            for strip in piece.strips:
                strip.function(array[strip.rows], self.fetch(strip.source), *strip.arguments)
            piece.store(buffer, array)


def _allocate(tasks: Sequence[Task], spare: dict[str, Array]) -> dict[Key, Array]:
    """Make the new arrays of some tasks, each starting on a cache line.

    Those of one name are cut from one block, which is then large enough to get huge pages. `spare` keeps
    the blocks of temporary arrays from one call to the next.
    """
    by_name: dict[str, list[tuple[Task, int]]] = {}
    for task in tasks:
        if task.shape is not None:
            size = math.prod(task.shape) * np.dtype(task.dtype).itemsize
            by_name.setdefault(task.key.name, []).append((task, size))
    out = {}
    for name, fresh in by_name.items():
        starts = np.cumsum([0, *(-(-size // LINE_BYTES) * LINE_BYTES for _, size in fresh)])
        block = spare.pop(name, np.empty(0, np.uint8))
        if block.size < starts[-1] + LINE_BYTES:
            block = np.empty(starts[-1] + LINE_BYTES, np.uint8)
        if fresh[0][0].passing:
            spare[name] = block
        starts += -block.ctypes.data % LINE_BYTES
        for (task, size), start in zip(fresh, starts, strict=False):
            out[task.key] = block[start : start + size].view(task.dtype).reshape(task.shape)
    return out
