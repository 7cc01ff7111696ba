"""Opening a saved file, whichever of the two kinds it is."""

from .._core.types import FilePath
from .._io.saving import hdf5
from .._results.result import Result
from .._results.result_file import read_result
from .._runtime import interrupts
from .estimator import Estimator, estimator_of
from .estimator_file import read_estimator


@interrupts.held()
def load(path: FilePath) -> Result | Estimator:
    """Open a file that `Result.save` or `Estimator.save` wrote, and return what was saved."""
    with hdf5.opening(path) as (file, full_path):
        if file.attrs["format"] == "tomoqml result":
            return Result(read_result(file))
        return estimator_of(*read_estimator(file, full_path))
