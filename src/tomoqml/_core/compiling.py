"""Compiling loops with numba. Importing it is slow, so modules of such loops are imported on use."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., None]) -> Any:
    """Return a function that is compiled at its first call, and that lets other threads run."""
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No folder takes the cache, as in a read-only container.
        return numba.njit(function, nogil=True)
