"""Writing loops for LLVM, and compiling them for this processor.

numba would take longer to start than a small job takes to run, and it cannot be told to keep sums in
registers. So these few loops go straight to llvmlite, on which numba is built. A function here does
not compute: it writes down the instructions that will.
"""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir

from ....._runtime import interrupts

_INTEGER, _LANE, _POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
_NUMBERS = {"float64": ir.DoubleType(), "float32": ir.FloatType()}
_FOLDER = Path(__file__).with_name("__pycache__")
_compiling = threading.Lock()


class Integer:
    """Stands for an index or an address that is known only when the code runs."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder = builder
        self.value: Any = _INTEGER(value) if isinstance(value, int) else value

    def _with(self, operation: str, other: "Integer | int") -> "Integer":
        return Integer(self._builder, getattr(self._builder, operation)(self.value, _raw(other)))

    def __add__(self, other: "Integer | int") -> "Integer":
        return self._with("add", other)

    def __sub__(self, other: "Integer | int") -> "Integer":
        return self._with("sub", other)

    def __mul__(self, other: "Integer | int") -> "Integer":
        return self._with("mul", other)

    def compared(self, sign: str, other: "Integer | int") -> Any:
        """Return a condition, such as that this is `"<"` another."""
        return self._builder.icmp_signed(sign, self.value, _raw(other))

    def at_most(self, other: "Integer | int") -> "Integer":
        """Return the smaller of the two."""
        smaller = self._builder.select(self.compared("<", other), self.value, _raw(other))
        return Integer(self._builder, smaller)


def _raw(number: Integer | int) -> Any:
    return _INTEGER(number) if isinstance(number, int) else number.value


class Strided(NamedTuple):
    """Stands for an array, by its address and the steps of its axes in bytes."""

    address: Integer
    strides: Sequence[Integer]

    def at(self, *indices: Integer | int) -> "Strided":
        """Return the part at some indices of the first axes."""
        address = self.address
        for stride, index in zip(self.strides, indices, strict=False):
            address = address + stride * index
        return Strided(address, self.strides[len(indices) :])


class Code:
    """Holds one function of integers while it is written. Its arithmetic is on vectors of `lanes` numbers."""

    def __init__(self, arguments: int, dtype: str, lanes: int) -> None:
        self.module, self.lanes, self.item = ir.Module(), lanes, np.dtype(dtype).itemsize
        kind = ir.FunctionType(ir.VoidType(), [_INTEGER] * arguments)
        function = ir.Function(self.module, kind, "routine")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._arguments = iter(function.args)
        self.number = _NUMBERS[dtype]
        self.vector = ir.VectorType(self.number, lanes)
        self.zero = self.vector(None)
        self._fused = ir.Function(
            self.module,
            ir.FunctionType(self.vector, [self.vector] * 3),
            f"llvm.fmuladd.v{lanes}f{8 * self.item}",
        )

    def argument(self) -> Integer:
        """Take the next argument."""
        return Integer(self.builder, next(self._arguments))

    def array(self, axes: int) -> Strided:
        """Take the next arguments as an address and some strides."""
        return Strided(self.argument(), [self.argument() for _ in range(axes)])

    def either(self, condition: Any, if_true: int, if_false: int) -> Integer:
        """Return one of two integers."""
        return Integer(self.builder, self.builder.select(condition, _raw(if_true), _raw(if_false)))

    def _pointer(self, address: Integer) -> Any:
        return self.builder.inttoptr(address.value, _POINTER)

    def load(self, address: Integer, kind: Any) -> Any:
        """Read a `number` or a `vector`."""
        return self.builder.load(self._pointer(address), align=self.item, typ=kind)

    def store(self, value: Any, address: Integer) -> None:
        """Write a number or a vector."""
        self.builder.store(value, self._pointer(address), align=self.item)

    def load_integer(self, address: Integer, bits: int = 64) -> Integer:
        """Read an integer."""
        value = self.builder.load(self._pointer(address), typ=ir.IntType(bits))
        return Integer(self.builder, self.builder.sext(value, _INTEGER))

    def load_factor(self, address: Integer) -> Any:
        """Read a double as a `number`."""
        value = self.builder.load(self._pointer(address), typ=ir.DoubleType())
        return self.builder.fptrunc(value, self.number)

    def prefetch(self, address: Integer) -> None:
        """Start to fetch an address into the cache. A wrong address does no harm."""
        pointer = self._pointer(address)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _LANE, _LANE, _LANE])
        function = self.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        for_reading, into_every_cache, of_data = _LANE(0), _LANE(3), _LANE(1)
        self.builder.call(function, [pointer, for_reading, into_every_cache, of_data])

    def shuffled(self, vector: Any, lanes: Sequence[int], second: Any = None) -> Any:
        """Return some lanes of a vector. Those of any `second` vector are counted after its own."""
        order = ir.VectorType(_LANE, len(lanes))([_LANE(lane) for lane in lanes])
        return self.builder.shuffle_vector(vector, second or vector.type(None), order)

    def spread(self, number: Any) -> Any:
        """Return a vector that has one number in every lane."""
        first = self.builder.insert_element(self.zero, number, _LANE(0))
        return self.shuffled(first, [0] * self.lanes)

    def sum_of_lanes(self, vector: Any) -> Any:
        """Return the sum of a vector's numbers."""
        while (half := vector.type.count // 2) >= 1:
            halves = (self.shuffled(vector, range(at, at + half)) for at in (0, half))
            vector = self.builder.fadd(*halves)
        return self.builder.extract_element(vector, _LANE(0))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        """Return a b + c, lane by lane."""
        return self.builder.call(self._fused, [a, b, c])

    def loop(
        self,
        start: Integer | int,
        stop: Integer,
        body: Callable[[Integer, list[Any]], tuple[Integer, list[Any]]],
        carried: Sequence[Any] = (),
    ) -> list[Any]:
        """Write `while i < stop: i, carried = body(i, carried)`, and return what is carried out."""
        builder, before = self.builder, self.builder.block
        inside, after = builder.append_basic_block(), builder.append_basic_block()
        first = [_raw(start), *carried]
        builder.cbranch(stop.compared(">", start), inside, after)

        # A phi is a variable whose value depends on the block from which the code arrives.
        builder.position_at_end(inside)
        current = [builder.phi(value.type) for value in first]
        index, changed = body(Integer(builder, current[0]), current[1:])
        last = builder.block
        builder.cbranch(index.compared("<", stop), inside, after)

        builder.position_at_end(after)
        final = [builder.phi(value.type) for value in first]
        for phis in (current, final):
            for phi, old, new in zip(phis, first, [index.value, *changed], strict=True):
                phi.add_incoming(old, before)
                phi.add_incoming(new, last)
        return final[1:]

    def each(
        self, start: Integer | int, stop: Integer, body: Callable[[Integer], None], step: int = 1
    ) -> None:
        """Write `for i in range(start, stop, step): body(i)`."""

        def one(index: Integer, _: list[Any]) -> tuple[Integer, list[Any]]:
            body(index)
            return index + step, []

        self.loop(start, stop, one)

    def compile(self) -> Callable[..., None]:
        """Finish the function, and return it. Other threads run while it is called."""
        self.builder.ret_void()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        self.module.triple, processor = binding.get_process_triple(), binding.get_host_cpu_name()
        machine = binding.Target.from_triple(self.module.triple).create_target_machine(
            cpu=processor, features=_features(), jit=True
        )
        text = str(self.module)
        kept = _KeptCode(f"{text} {processor} {_features()} {binding.llvm_version_info}")
        engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.set_object_cache(kept.write, kept.read)
        engine.finalize_object()
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(self.builder.function.args))
        function: Any = kind(engine.get_function_address("routine"))
        function.engine = engine  # it owns the memory of the code
        return function  # type: ignore[no-any-return]


class _KeptCode:
    """Keeps machine code beside Python's own compiled files, if that folder can be written.

    A process that finds it there never loads LLVM's code generator, which takes 25 MB.
    """

    def __init__(self, source: str) -> None:
        self._name = hashlib.sha256(source.encode()).digest()
        self._path = _FOLDER / f"loops-{self._name.hex()[:24]}.bin"

    def _sealed(self, code: bytes) -> bytes:
        return hashlib.sha256(self._name + code).digest() + code

    def read(self, _module: Any) -> bytes | None:
        """Return the code, unless it is missing or damaged, as when another process is writing it."""
        with suppress(OSError):
            stored = self._path.read_bytes()
            if self._sealed(stored[32:]) == stored:
                return stored[32:]
        return None

    def write(self, _module: Any, code: bytes) -> None:
        with suppress(OSError):
            _FOLDER.mkdir(exist_ok=True)
            self._path.write_bytes(self._sealed(code))


def routine(write: Callable[..., Code]) -> Callable[..., Callable[..., None]]:
    """Turn a function that writes code into one that returns it compiled, once for each set of arguments."""
    known: dict[tuple[Any, ...], Callable[..., None]] = {}

    @wraps(write)
    def compiled(*arguments: Any) -> Callable[..., None]:
        if arguments not in known:
            # LLVM calls back into Python, which would lose a Ctrl-C.
            with _compiling, interrupts.held():
                if arguments not in known:
                    known[arguments] = write(*arguments).compile()
        return known[arguments]

    return compiled


@cache
def _features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system, and then goes by the processor's name.
        return ""


def register_bytes() -> int:
    """Return the size of the vectors of which this processor can hold sixteen."""
    return 64 if "+avx512f" in _features() else 32
