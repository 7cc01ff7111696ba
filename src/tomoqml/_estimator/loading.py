"""Opening a saved file, whichever of the two kinds it is."""

from __future__ import annotations

from .._core.types import FilePath
from .._io.saving import hdf5
from .._results.result import Result
from .._results.result_file import read_result
from .._runtime import interrupts
from .estimator import Estimator, estimator_of
from .estimator_file import read_estimator


@interrupts.held()
def load(path: FilePath) -> Result | Estimator:
    """Open a file that `Result.save` or `Estimator.save` wrote, in this release or an earlier one.

    Args:
        path: The HDF5 file. One that was damaged or changed after it was saved is refused.

    Returns:
        The result or the estimator that was saved.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4)).save("estimator.h5")
        >>> tq.load("estimator.h5").bins
        <Bins: 4 bands from ell 2 to 17>
    """
    with hdf5.opening(path) as (file, full_path):
        if file.attrs["format"] == "tomoqml result":
            return Result(read_result(file))
        return estimator_of(*read_estimator(file, full_path))
