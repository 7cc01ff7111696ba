"""Tasks on threads, with every array in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..._core.types import Array
from ..tasks import Key, Piece, Runner, Summand, Task, allocate, substitute
from ..threads import for_each, in_order, thread_count
from ..workspace import aligned, release_workspaces, workspace


class LocalRunner:
    """This `Runner` works in one process. Arrays that it does not hold are read from `base`."""

    def __init__(self, base: Runner | None = None) -> None:
        self._base = base
        self.arrays: dict[Key, Array] = {}
        self._spare: dict[str, Array] = {}

    def run(self, tasks: Sequence[Task]) -> None:
        self.arrays.update(allocate(tasks, self._spare))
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

    def discard(self) -> None:
        """There is no checkpoint to remove."""

    def call(self, task: Task, *out: Array) -> Any:
        """Call a task's function, with stored arrays in place of its keys."""
        return task.function(*out, *(substitute(a, self.fetch) for a in task.arguments))

    def add_summand(self, key: Key, summand: Summand, buffer: Array) -> None:
        """Fill the `buffer` from the pieces of a summand, and add it to the total under `key`."""
        for_each(partial(self._fill, buffer), summand.pieces)
        summand.add(self.arrays[key], buffer, thread_count())

    def _fill(self, buffer: Array, piece: Piece) -> None:
        with workspace() as space:
            array = space.take(piece.buffer, buffer.dtype)
            for strip in piece.strips:
                strip.function(array[strip.rows], self.fetch(strip.source), *strip.arguments)
            piece.store(buffer, array)
