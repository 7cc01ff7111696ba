"""SciPy's BLAS and LAPACK on row-major arrays, in place and without Python's global lock.

`scipy.linalg.blas` holds the lock and `numpy.matmul` cannot add to its output, so neither can
update submatrices from several threads. These are the routines that SciPy exports for Cython.

Fortran sees a row-major array as its transpose. So each call swaps upper and lower, and left and right.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .._core.types import Array

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str) -> tuple[Any, Any]:
    """Return a routine, and the integer type of this build of SciPy."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    signature = _name_of(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    integer = ctypes.c_int if b", int *" in signature else ctypes.c_int64
    return prototype(_pointer_of(capsule, signature)), integer


def _has_contiguous_rows(a: Array) -> bool:
    is_in_order = a.strides[1] == a.itemsize and a.strides[0] >= a.shape[1] * a.itemsize
    return bool(a.flags.c_contiguous or is_in_order)


def _call(name: str, dtype: np.dtype[Any], *arguments: Any, info: bool = False) -> int:
    """Call a routine, and return LAPACK's status if it has an `info` argument.

    Each array among the arguments stands for two of Fortran's: its address and its leading dimension.
    """
    prefix, real = ("s", ctypes.c_float) if dtype == np.float32 else ("d", ctypes.c_double)
    routine, integer = _routine(prefix + name)
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if value.dtype != dtype or not _has_contiguous_rows(value):
                raise TypeError(f"{name} needs {dtype} arrays whose rows are contiguous")
            leading = value.strides[0] // value.itemsize if len(value) > 1 else value.shape[1]
            passed += [value.ctypes.data, ctypes.byref(integer(leading))]
        elif isinstance(value, bytes):
            passed.append(value)
        else:
            passed.append(ctypes.byref((real if isinstance(value, float) else integer)(value)))
    status = integer(0)
    routine(*passed, *([ctypes.byref(status)] if info else []))
    return int(status.value)


def add_product(c: Array, alpha: float, a: Array, b: Array, beta: float = 1.0) -> None:
    """Set c to beta c + alpha a b. Either factor may be the transpose of a row-major array."""
    if a.shape[1] != b.shape[0] or c.shape != (a.shape[0], b.shape[1]):
        raise ValueError(f"cannot add {a.shape} x {b.shape} to {c.shape}")
    (flag_a, left), (flag_b, right) = (
        (b"N", x) if _has_contiguous_rows(x) else (b"T", x.T) for x in (a, b)
    )
    _call("gemm", c.dtype, flag_b, flag_a, *c.shape[::-1], b.shape[0], alpha, right, left, beta, c)


def add_square(c: Array, alpha: float, a: Array, upper: bool = False) -> None:
    """Add alpha a a^T to the lower triangle of `c`, or to the `upper` one."""
    _call("syrk", c.dtype, b"L" if upper else b"U", b"T", *a.shape, alpha, a, 1.0, c)


def cholesky(a: Array) -> bool:
    """Overwrite the lower triangle of `a` with its Cholesky factor; false if there is none."""
    return _call("potrf", a.dtype, b"U", len(a), a, info=True) == 0


def invert_factor(a: Array) -> None:
    """Overwrite the lower triangle L of `a` with L^-1."""
    _call("trtri", a.dtype, b"U", b"N", len(a), a, info=True)


def square_factor(a: Array) -> None:
    """Overwrite the lower triangle L of `a` with that of L^T L."""
    _call("lauum", a.dtype, b"U", len(a), a, info=True)


def divide(b: Array, factor: Array) -> None:
    """Set b to b L^-T, with L the lower triangle of `factor`."""
    _call("trsm", b.dtype, b"L", b"U", b"T", b"N", *b.shape[::-1], 1.0, factor, b)


def multiply(b: Array, alpha: float, factor: Array, *, transposed: bool) -> None:
    """Set b to alpha b L, or to alpha L^T b, with L the lower triangle of `factor`."""
    side, flag = (b"R", b"T") if transposed else (b"L", b"N")
    _call("trmm", b.dtype, side, b"U", flag, b"N", *b.shape[::-1], alpha, factor, b)
