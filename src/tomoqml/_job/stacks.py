"""The maps of a job that are like a field's own: simulations of noise, splits and mocks."""

from collections.abc import Iterator

import numpy as np

from .._averaging.means import Means
from .._core.errors import InputError, warn
from .._core.types import Array
from .._model.averaging import resampled
from .._model.density import Counted, Density, density_of
from .._model.noise import Noise, PixelNoise
from .._model.selection import SelectionFunction
from .._model.simulated_noise import SimulatedNoise
from .entries import Entry
from .files import JobFiles, ReadMaps
from .schema import FieldKeys, File

# A map may differ from the mean of its splits by this share of the variance of that mean's noise.
_ASTRAY = 0.02
# Mocks of counts may have this share more or less shot noise than the data, whose total is itself random.
_OTHER_SHOT = 0.03


def read_like(
    files: JobFiles, sources: list[File], keys: FieldKeys, like: ReadMaps
) -> Iterator[Array]:
    """Read maps that must be like the field's own, one at a time and in its unit."""
    for source in sources:
        read = files.maps(source, keys, keys.spin, keep=False)
        if read.values.shape != like.values.shape:
            raise InputError(f"{source.file} must have the nside of its field's own map")
        if read.rotation != like.rotation:
            raise InputError(f"{source.file} must be in the frame of its field's own map")
        yield read.values * (read.kelvin / like.kelvin if read.kelvin and like.kelvin else 1)


def mock_densities(
    files: JobFiles,
    entry: Entry,
    like: ReadMaps,
    selection: SelectionFunction,
    means: Means,
    data: Density,
) -> Array:
    """Return the overdensities of a field's mocks of counts, and warn if their shot noise is not the data's."""
    mocks, shots = [], []
    for counts in read_like(files, entry.keys.mocks, entry.keys, like):
        _, delta, variance, _ = density_of(Counted(counts, None), selection, means)
        mocks.append(delta)
        shots.append(variance[means.pixels].sum() / data.variance[means.pixels].sum())
    if mocks and abs(np.mean(shots) - 1) > _OTHER_SHOT:
        warn(
            f"the mocks of field {entry.name!r} have {np.mean(shots):.3g} times the shot noise of its "
            "counts, so their covariance and their mean are not the data's: give mocks with as many objects"
        )
    return np.array(mocks)


def simulated_noise(files: JobFiles, entry: Entry, stack: Array, data: Array, nside: int) -> Noise:
    """Return the noise of a field, given its averaged `stack` and `data`, and the nside before averaging."""
    keys, model = entry.keys, None
    if keys.hits is not None:
        hits = resampled(files.maps(keys.hits, keys, nside=nside).values, nside, "the hits")
        model = PixelNoise(1 / np.where(hits > 0, hits, np.nan))
    if not keys.splits:
        return SimulatedNoise(stack, model)
    noise = SimulatedNoise.from_splits(stack, model)
    of_mean = np.nansum(stack.var(axis=0, ddof=1)) / len(stack)
    if np.nansum((data - stack.mean(axis=0)) ** 2) > _ASTRAY * of_mean:
        warn(
            f"the map of field {entry.name!r} is not the plain mean of its splits, so they may not show "
            "its noise: give their mean as the map, or use cross_only on the splits"
        )
    return noise
