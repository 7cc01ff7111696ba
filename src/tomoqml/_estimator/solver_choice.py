"""What the iterative solver cannot do, and when to point a user to it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from .._core.errors import InputError
from .._model.field import Field
from .._model.simulated_noise import simulated_parts
from .._runtime.machine import format_size
from .._solvers.plan import Plan, TooLargeError, format_time
from .options import Options


def require_supported(fields: Sequence[Field], options: Options) -> None:
    """Refuse what only the dense solver can do. Dense noise shows later, wherever it was given."""
    if not options.is_iterative:
        return
    if options.basis is not None:
        raise InputError(
            'solver="iterative" cannot take a basis: leave that out, or use solver="dense"'
        )
    if options.dtype != "float64":
        raise InputError(
            'solver="iterative" holds no matrix that precision="single" could halve: leave that out'
        )
    for field in (field for field in fields if simulated_parts(field.noise)):
        raise InputError(
            f'solver="iterative" cannot take the SimulatedNoise of field {field.name!r}: give it a PixelNoise or '
            'SpectrumNoise, and correct the result by simulations with with_mocks; or use solver="dense"'
        )


@contextmanager
def pointing_to_iterative(options: Options, price: Callable[[Options], Plan]) -> Iterator[None]:
    """If a dense job is too large, add to its error what the iterative solver would take."""
    try:
        yield
    except TooLargeError as error:
        try:
            plan = price(replace(options, solver="iterative", precision="double"))
        except InputError:
            raise InputError(str(error)) from None
        raise InputError(
            f'{error} With solver="iterative", the same estimator would take about '
            f"{format_time(plan.seconds)} and {format_size(plan.memory)}."
        ) from None
