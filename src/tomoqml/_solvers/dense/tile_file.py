"""The tiles of M in a saved estimator: one dataset each, and notes on where they were cut."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._core.types import Array
from ..._io.saving import hdf5
from ..._qml.problem import Problem
from ..._runtime import interrupts
from ..._runtime.runners.local import LocalRunner
from ..._runtime.tasks import Key
from ..protocol import Stored
from .tiles import TiledMatrix, segments_at
from .weights import TiledWeights


def write_tiles(weights: TiledWeights, file: Any) -> dict[str, Any]:
    """Store the tiles one at a time, and return the notes that `read_tiles` needs."""
    matrix = weights.matrix
    for key in matrix.tiles():
        with interrupts.allowed():  # a cluster may be slow to answer
            tile = weights.runner.fetch(key)
        hdf5.write_array(file, _tile_name(key), tile)
    cuts = [
        [0, *(segment.rings.stop for segment in matrix.segments if segment.field == field)]
        for field in range(weights.problem.sky.nfield)
    ]
    return {"groups": matrix.groups, "cuts": cuts}


def read_tiles(problem: Problem, stored: Stored, room: float) -> TiledWeights:
    """Load the tiles if they fit in `room` bytes, and else leave them in the file."""
    segments = segments_at(problem.sky, stored.notes["cuts"])
    matrix = TiledMatrix("weights", segments, stored.notes["groups"], problem.dtype)
    if sum(tile.nbytes for tile in stored.file["tiles"].values()) >= room:
        return TiledWeights(problem, matrix, _FileRunner(stored.path))
    runner = LocalRunner()
    for key in matrix.tiles():
        runner.arrays[key] = stored.file[_tile_name(key)][()]
        interrupts.deliver()
    return TiledWeights(problem, matrix, runner)


def _tile_name(key: Key) -> str:
    return f"tiles/{key.row} {key.column}"


class _FileRunner(LocalRunner):
    """Reads each tile when it is needed, for weights that do not fit the memory."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        import h5py

        self._file = h5py.File(path, "r", locking=False)

    def fetch(self, key: Key) -> Array:
        return np.asarray(self._file[_tile_name(key)])
