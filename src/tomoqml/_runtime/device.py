"""A GPU as the array API standard shows it: a namespace of functions, and a place for arrays.

Only this file knows that the library is PyTorch. Tests put NumPy and array-api-strict in its place.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NoReturn

import numpy as np

from .._core.errors import InputError, optional
from .._core.types import Array

#: An array in a device's memory. Use on it only what the array API standard has.
DeviceArray = Any


@dataclass(frozen=True, eq=False)
class Device:
    """Makes arrays of doubles on one device, and brings them back."""

    name: str
    #: The array API namespace, and its objects for this device and for the host.
    xp: Any
    place: Any
    host: Any
    #: This returns the bytes that new arrays may take.
    free_memory: Callable[[], int]
    #: This gives the memory of deleted arrays back to other programs.
    release: Callable[[], None] = lambda: None
    #: What the library raises for a matrix with no Cholesky factor, and if it runs out of memory.
    not_definite: type[Exception] = np.linalg.LinAlgError
    out_of_memory: type[Exception] = MemoryError

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an estimator on a GPU cannot be pickled or copied: save it, and load it where it is needed"
        )

    def put(self, array: Array) -> DeviceArray:
        """Copy an array to the device."""
        return self.xp.asarray(np.ascontiguousarray(array), device=self.place, copy=True)

    def get(self, array: DeviceArray) -> Array:
        """Return an array on the host."""
        return np.asarray(self.xp.asarray(array, device=self.host))

    def zeros(self, *shape: int) -> DeviceArray:
        """Return an array of zeros."""
        return self.xp.zeros(shape, dtype=self.xp.float64, device=self.place)

    def empty(self, *shape: int) -> DeviceArray:
        """Return an array that is yet to be filled."""
        return self.xp.empty(shape, dtype=self.xp.float64, device=self.place)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Explain a lack of memory within the block, and release what is unused after it."""
        try:
            yield
        except self.out_of_memory:
            raise InputError(
                f"the {self.name} ran out of memory, though the job fitted when it was planned: "
                "check whether another program or estimator has begun to use it"
            ) from None
        finally:
            self.release()

    @cached_property
    def speed(self) -> float:
        """This is the measured number of double-precision operations per second, in a matrix product."""
        size, times = 128, [0.0]
        while min(times) < 0.002 and size < 4096:
            size, times = 2 * size, []
            matrix = self.zeros(size, size) + 1
            for _ in range(3):
                start = time.perf_counter()
                float((matrix @ matrix)[0, 0])  # reading a number waits for the device
                times.append(time.perf_counter() - start)
        return 2 * size**3 / min(times)


@cache
def cuda() -> Device:
    """Return the current CUDA device, or say why there is none."""
    try:
        torch, xp = optional("torch", "cuda"), optional("array_api_compat.torch", "cuda")
    except InputError as error:
        raise InputError(f'with device="cuda", {error}; or leave out device') from error
    if torch.version.cuda is None:
        raise InputError(
            f'device="cuda" needs PyTorch with CUDA, but version {torch.__version__} here was built '
            "without it: install a CUDA build, or leave out device"
        )
    if not torch.cuda.is_available():
        raise InputError(
            f'device="cuda" needs an NVIDIA GPU with a driver for CUDA {torch.version.cuda}, but PyTorch '
            "finds none: run on a node that has one, check nvidia-smi and CUDA_VISIBLE_DEVICES, or "
            "leave out device"
        )
    place = torch.device("cuda", torch.cuda.current_device())

    def free_memory() -> int:
        torch.cuda.empty_cache()
        return int(torch.cuda.mem_get_info(place)[0])

    return Device(
        torch.cuda.get_device_name(place),
        xp,
        place,
        torch.device("cpu"),
        free_memory,
        torch.cuda.empty_cache,
        torch.linalg.LinAlgError,
        torch.cuda.OutOfMemoryError,
    )
