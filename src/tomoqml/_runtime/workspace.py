"""Buffers that each thread keeps from one piece of work to the next, and their sizes."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array

# glibc keeps freed blocks that are smaller than this, which would take a job past its memory cap.
# Large buffers therefore reserve at least this much; pages that are never touched cost nothing.
_MAPPED = 2**25 + 2**12
#: The size of a cache line.
LINE_BYTES = 64


def lanes_of(dtype: Any) -> int:
    """Return how many numbers fill a cache line."""
    return LINE_BYTES // int(np.dtype(dtype).itemsize)


def aligned(shape: tuple[int, ...], dtype: Any, memory: Array | None = None) -> Array:
    """Return an uninitialised array that starts on a cache line. Any `memory` needs a cache line to spare."""
    if memory is None:
        memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % LINE_BYTES)


def padded_length(length: int, line: int) -> int:
    """Round a `length` up to an odd number of cache lines, each of `line` numbers.

    Rows of that length fall in different sets of the cache, and so do not evict one another.
    """
    return (-(-length // line) | 1) * line


class Buffer(NamedTuple):
    """Describes an array in a workspace, so that a planner can count what the work will take."""

    name: object
    shape: tuple[int, ...]
    #: Whether it is made by `Workspace.rows`.
    is_padded: bool = False
    #: The axes of the array that is handed out, if they are not in the order of its memory.
    axes: tuple[int, ...] | None = None

    @property
    def visible_shape(self) -> tuple[int, ...]:
        """This is the shape of the array that is handed out."""
        return tuple(self.shape[axis] for axis in self.axes or range(len(self.shape)))

    def size(self, item: int) -> int:
        """Count its bytes, if each number takes `item`."""
        row = math.prod(self.shape[1:])
        return (
            item
            * self.shape[0]
            * (padded_length(row, LINE_BYTES // item) if self.is_padded else row)
        )


def workspace_bytes(buffers: Iterable[Buffer], item: int) -> int:
    """Count the bytes of a workspace that has served some buffers. It keeps the largest of each name."""
    largest: dict[object, int] = {}
    for buffer in buffers:
        largest[buffer.name] = max(largest.get(buffer.name, 0), buffer.size(item))
    return sum(largest.values())


class Workspace:
    """Holds one thread's buffers, and keeps them between pieces because fresh memory is slow to touch."""

    def __init__(self) -> None:
        self._buffers: dict[object, Array] = {}

    def array(self, name: object, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return an uninitialised array that replaces the last one of this name."""
        size = math.prod(shape) * np.dtype(dtype).itemsize + LINE_BYTES
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(size if size < 2**22 else max(size, _MAPPED), np.uint8)
        return aligned(shape, dtype, self._buffers[name])

    def rows(self, name: object, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return such an array whose first axis is padded; see `padded_length`."""
        length = math.prod(shape[1:])
        stride = padded_length(length, lanes_of(dtype))
        return self.array(name, (shape[0], stride), dtype)[:, :length].reshape(shape)

    def take(self, buffer: Buffer, dtype: Any) -> Array:
        """Return the array that a `Buffer` describes."""
        array = (self.rows if buffer.is_padded else self.array)(buffer.name, buffer.shape, dtype)
        return array.transpose(buffer.axes) if buffer.axes else array


_idle_workspaces: deque[Workspace] = deque()


@contextmanager
def workspace() -> Iterator[Workspace]:
    """Borrow a workspace that no other thread is using."""
    try:
        space = _idle_workspaces.pop()
    except IndexError:
        space = Workspace()
    yield space
    _idle_workspaces.append(space)


def release_workspaces() -> None:
    """Free the buffers that nobody is using."""
    _idle_workspaces.clear()
