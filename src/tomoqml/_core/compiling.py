"""Compiling loops with numba. Importing it is slow, so modules of such loops are imported on use."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def compiled(function: Callable[..., None]) -> Any:
    """Return a function that is compiled at its first call, and that lets other threads run.

    Each process compiles anew. numba's cache would save a second, but it has no checksum: a full disk
    or an empty file raises an error, and damaged machine code is run as it is.
    """
    # With its helpers inlined, a loop compiles a little sooner.
    return numba.njit(function, nogil=True, inline="always")


def _prefetching(_context: Any, address: Any) -> tuple[Any, Callable[..., None]]:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, flag = ir.PointerType(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_writing, into_every_cache, of_data = flag(1), flag(3), flag(1)
        place = builder.inttoptr(arguments[0], pointer)
        builder.call(function, [place, for_writing, into_every_cache, of_data])

    return numba.void(address), generate


#: In a compiled loop, this starts to fetch an address into the cache. A wrong address does no harm.
prefetch: Any = intrinsic(_prefetching)
