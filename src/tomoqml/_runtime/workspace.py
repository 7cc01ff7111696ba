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


def padded_length(length: int, line: int) -> int:
    """Round up to an odd number of cache lines, so that rows of this length fall in different sets."""
    return (-(-length // line) | 1) * line


class Buffer(NamedTuple):
    """Describes an array in a workspace, so that a planner can count what the work will take."""

    name: object
    shape: tuple[int, ...]
    #: Whether it is made by `Workspace.rows`.
    is_padded: bool = False

    def size(self, item: int) -> int:
        """Count its bytes, if each number takes `item`."""
        row = math.prod(self.shape[1:])
        return item * self.shape[0] * (padded_length(row, 64 // item) if self.is_padded else row)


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
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(size if size < 2**22 else max(size, _MAPPED), np.uint8)
        return np.ndarray(shape, dtype, self._buffers[name])

    def rows(self, name: object, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return such an array whose first axis is padded; see `padded_length`."""
        length = math.prod(shape[1:])
        stride = padded_length(length, 64 // np.dtype(dtype).itemsize)
        return self.array(name, (shape[0], stride), dtype)[:, :length].reshape(shape)

    def take(self, buffer: Buffer, dtype: Any) -> Array:
        """Return the array that a `Buffer` describes."""
        return (self.rows if buffer.is_padded else self.array)(buffer.name, buffer.shape, dtype)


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
