"""The compiled loops of `b_patterns.OuterProducts`. Importing numba is slow, so only spin 2 imports them.

The real and imaginary parts are spelled out, as products of complex numbers take twice as long.
"""

from ..._core.compiling import compiled
from ..._core.types import Array


@compiled
def add_single_rows(
    starts: Array, pixels: Array, entries: Array, strengths: Array, x: Array, out: Array
) -> None:
    """Add strength v (v^T x) to `out`, for rows v that each have their own pixels."""
    (rows,) = entries
    for place in range(len(strengths)):
        start, stop, amplitude = starts[place], starts[place + 1], 0.0
        for k in range(start, stop):
            value = x[pixels[k]]
            amplitude += rows[k].real * value.real + rows[k].imag * value.imag
        amplitude *= strengths[place, 0]
        for k in range(start, stop):
            out[pixels[k]] += complex(amplitude * rows[k].real, amplitude * rows[k].imag)


@compiled
def add_paired_rows(
    starts: Array, pixels: Array, entries: Array, strengths: Array, x: Array, out: Array
) -> None:
    """Add strength v (v^T x) to `out`, for rows in pairs on the same pixels, which are read once for both."""
    firsts, seconds = entries
    for place in range(len(strengths)):
        start, stop, first, second = starts[place], starts[place + 1], 0.0, 0.0
        for k in range(start, stop):
            a, b, value = firsts[k], seconds[k], x[pixels[k]]
            first += a.real * value.real + a.imag * value.imag
            second += b.real * value.real + b.imag * value.imag
        first *= strengths[place, 0]
        second *= strengths[place, 1]
        for k in range(start, stop):
            a, b = firsts[k], seconds[k]
            out[pixels[k]] += complex(
                first * a.real + second * b.real, first * a.imag + second * b.imag
            )
