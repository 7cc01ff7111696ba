"""The engine's work as tasks on named arrays, and what a runner of those tasks must offer."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Array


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


class Part(NamedTuple):
    """`function(out, tile, *arguments)` fills some `rows` of a piece's array from one tile."""

    tile: Key
    rows: slice
    function: Callable[..., None]
    arguments: tuple[Any, ...]


class Piece(NamedTuple):
    """An array of a given `shape`, made of `parts`; `store(buffer, array)` uses it."""

    shape: tuple[int, ...]
    parts: list[Part]
    store: Callable[[Array, Array], None]


class Round(NamedTuple):
    """Fill a buffer of `size` numbers from `pieces`; then `add(total, buffer, threads)`."""

    size: int
    pieces: list[Piece]
    add: Callable[[Array, Array, int], None]


class Runner(Protocol):
    """Stores arrays and runs tasks on them.

    A runner that resumes from a checkpoint skips the calls of `run`, `fold` and `note` that it
    has behind it. So the engine makes the same calls each time, and reads results with `fetch`
    and `stream` only inside a `note` or at the end.
    """

    def run(self, tasks: Sequence[Task]) -> None:
        """Run independent tasks, and store their arrays."""

    def fold(self, total: Task, rounds: Iterable[Round], done: Callable[[], None]) -> None:
        """Store the sum of `rounds` as the array that `total` describes, calling `done` on each."""

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        """Store a small array that is computed in this process."""

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield what each task returns, in order, and store nothing."""

    def fetch(self, key: Key) -> Array:
        """A stored array, for reading."""

    def drop(self, keys: Iterable[Key]) -> None:
        """Forget stored arrays."""

    def checkpoint(self) -> None:
        """Make the work so far outlast the process, if this runner can."""


def zeros(key: Key, shape: tuple[int, ...], dtype: str) -> Task:
    """A task that makes an array of zeros."""
    return Task(key, np.ndarray.fill, (0,), shape, dtype)


def substitute(value: Any, lookup: Callable[[Key], Any]) -> Any:
    """Replace an argument that is a key, or a list of keys, by what it stands for."""
    if isinstance(value, Key):
        return lookup(value)
    if isinstance(value, list):
        return [substitute(item, lookup) for item in value]
    return value


def allocate(tasks: Sequence[Task]) -> dict[Key, Array]:
    """The new arrays of some tasks, cut from one block so that they get large memory pages."""
    fresh = [(task, task.shape) for task in tasks if task.shape is not None]
    sizes = [math.prod(shape) * np.dtype(task.dtype).itemsize for task, shape in fresh]
    starts = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)])
    block = np.empty(starts[-1] + 64, np.uint8)
    starts += -block.ctypes.data % 64
    return {
        task.key: block[start : start + size].view(task.dtype).reshape(shape)
        for (task, shape), start, size in zip(fresh, starts, sizes, strict=False)
    }
