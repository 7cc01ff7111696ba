"""The two compiled loops of `flat_sky`: the waves along each axis, and F from the sums of their products."""

from typing import Any

import numpy as np
from llvmlite import ir

from ..._core.types import Array
from ..._runtime.machine_code import Code, Integer, register_bytes, routine

#: Rows of points are padded to a multiple of this.
PADDING = 16

# A quarter turn as the sum of three numbers, by Cody and Waite; and the best polynomials for the sine and
# the cosine within an eighth of a turn, from their last terms. These are the values that NumPy uses.
_QUARTERS_PER_RADIAN = "0x1.45f306p-1"
_QUARTER = ("0x1.921fb0p0", "0x1.5110b4p-22", "0x1.846988p-48")
_SINE = ("0x1.7d3bbcp-19", "-0x1.a06bbap-13", "0x1.11119ap-7", "-0x1.555556p-3", "0x0")
_COSINE = ("0x1.98e616p-16", "-0x1.6c06dcp-10", "0x1.55553cp-5", "-0x1p-1", "0x1")
# Adding this rounds to a whole number, which then stands in the last bits.
_ROUNDING = "0x1.8p23"


def _address(array: Array, shape: tuple[int, ...]) -> int:
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise IndexError(f"a contiguous float32 array of shape {shape} is needed")
    return int(array.ctypes.data)


def waves(numbers: Array, points: Array, shares: Array, out: Array) -> None:
    """Set `out` (set, axis, cosine or sine, k, point) to the waves of some wave `numbers` at the points.

    `points` has axes (set, x or y, point), and the waves of x are multiplied by `shares` (set, point).
    """
    count, size, n = len(points), points.shape[2] // PADDING * PADDING, len(numbers)
    _waves()(
        count,
        size,
        n,
        _address(numbers, (n,)),
        _address(points, (count, 2, size)),
        _address(shares, (count, size)),
        _address(out, (count, 2, 2, n, size)),
    )


@routine
def _waves() -> Code:
    code = Code(7, "float32", register_bytes() // 4)
    count, size, n, numbers, points, shares, out = (code.argument() for _ in range(7))
    builder, row = code.builder, size * 4

    def wave(i: Integer, k: Integer) -> None:
        number = code.spread(code.load(numbers + k * 4, code.number))

        def some_points(offset: Integer) -> None:
            share = code.load(shares + i * row + offset, code.vector)
            for axis in range(2):
                place = code.load(points + (i * 2 + axis) * row + offset, code.vector)
                for part, value in enumerate(_cosine_and_sine(code, builder.fmul(number, place))):
                    target = out + ((i * 4 + (2 * axis + part)) * n + k) * row + offset
                    code.store(value if axis else builder.fmul(value, share), target)

        code.each(0, row, some_points, 4 * code.lanes)

    code.each(0, count, lambda i: code.each(0, n, lambda k: wave(i, k)))
    return code


def _cosine_and_sine(code: Code, angle: Any) -> tuple[Any, Any]:
    """Write both functions at once, as they share most of their work."""
    builder, integers = code.builder, ir.VectorType(ir.IntType(32), code.lanes)

    def constant(text: str) -> Any:
        return code.vector(float.fromhex(text))

    def polynomial(terms: tuple[str, ...], x: Any) -> Any:
        total = constant(terms[0])
        for term in terms[1:]:
            total = code.multiply_add(total, x, constant(term))
        return total

    shifted = code.multiply_add(angle, constant(_QUARTERS_PER_RADIAN), constant(_ROUNDING))
    quarters, bits = builder.fsub(shifted, constant(_ROUNDING)), builder.bitcast(shifted, integers)
    for part in _QUARTER:
        angle = code.multiply_add(quarters, constant(f"-{part}"), angle)
    square = builder.fmul(angle, angle)
    cosine = polynomial(_COSINE, square)
    sine = code.multiply_add(polynomial(_SINE, square), angle, angle)

    def negated_in_second_half(value: Any, turns: Any) -> Any:
        sign = builder.shl(builder.and_(turns, integers(2)), integers(30))
        return builder.bitcast(builder.xor(builder.bitcast(value, integers), sign), code.vector)

    is_odd = builder.icmp_signed("!=", builder.and_(bits, integers(1)), integers(0))
    return (
        negated_in_second_half(
            builder.select(is_odd, sine, cosine), builder.add(bits, integers(1))
        ),
        negated_in_second_half(builder.select(is_odd, cosine, sine), bits),
    )


def half_planes(sums: Array, out: Array) -> None:
    """Set `out` (set, k_x, k_y) to F, from the sums (set, wave of x, wave of y) of products of `waves`."""
    count, n = out.shape[:2]
    target = _address(out.view(np.float32), (count, n, 4 * n - 2))
    _half_planes(4 if n >= 4 else 1)(count, n, _address(sums, (count, 2 * n, 2 * n)), target)


@routine
def _half_planes(lanes: int) -> Code:
    code = Code(4, "float32", lanes)
    count, n, sums, out = (code.argument() for _ in range(4))
    builder = code.builder
    rising = [lane + part * lanes for lane in range(lanes) for part in range(2)]
    falling = [lane + part * lanes for lane in reversed(range(lanes)) for part in range(2)]

    def row(i: Integer, kx: Integer) -> None:
        of_cosine, of_sine = (sums + ((i * 2 + part) * n + kx) * n * 8 for part in range(2))
        centre = out + ((i * n + kx) * (n * 2 - 1) + n - 1) * 8

        def both_sides(first: Integer) -> None:
            ky = first.at_most(n - lanes)  # the last few overlap those before them
            cc, cs, sc, ss = (
                code.load(of_x + (n * part + ky) * 4, code.vector)
                for of_x in (of_cosine, of_sine)
                for part in range(2)
            )
            above = code.shuffled(builder.fsub(cc, ss), rising, builder.fsub(builder.fneg(sc), cs))
            below = code.shuffled(builder.fadd(cc, ss), falling, builder.fsub(cs, sc))
            code.store(above, centre + ky * 8)
            code.store(below, centre - (ky + (lanes - 1)) * 8)

        code.each(0, n, both_sides, lanes)

    code.each(0, count, lambda i: code.each(0, n, lambda kx: row(i, kx)))
    return code
