"""The solvers that there are, and which exact one is the quicker for a problem."""

from collections.abc import Sequence

from .._model.footprint import Footprint
from .._qml.problem import Problem
from .._runtime.resources import Resources, core_speed
from . import direct
from .dense import layout
from .dense import solver as dense
from .iterative import solver as iterative
from .plan import Plan, TooLargeError, format_time
from .protocol import SolverKind

SOLVERS: dict[str, SolverKind] = {
    "direct": direct.KIND,
    "dense": dense.KIND,
    "iterative": iterative.KIND,
}
# The direct solver keeps no checkpoints and uses no cluster. It is taken if it saves this many operations,
# which are about a second of one core.
_LEAST_SAVING = 5e10


def refuse_if_far_too_large(
    footprints: Sequence[Footprint], dtype: str, resources: Resources
) -> None:
    """Refuse fields that no exact solver could take, before anything of their size is made.

    Of the two, the dense one needs the less memory.
    """
    layout.screen(footprints, dtype, resources)


def quickest(problem: Problem, resources: Resources) -> tuple[str, str]:
    """Return the quicker exact solver that fits, and why, for a problem as the dense solver takes it.

    If neither fits, it is the one that needs the less memory, which will then say so.
    """
    by_pixels = _plan_or_refusal("direct", problem, resources)
    by_rings = _plan_or_refusal("dense", problem, resources)
    if isinstance(by_pixels, TooLargeError):
        is_smaller = isinstance(by_rings, TooLargeError) and by_pixels.needed < by_rings.needed
        return (
            ("direct", "it needs less") if is_smaller else ("dense", "the direct one does not fit")
        )
    caveat = "" if resources.workdir is None else "; it keeps no checkpoints"
    if isinstance(by_rings, TooLargeError):
        return "direct", f"the dense one does not fit{caveat}"
    if by_rings.seconds <= by_pixels.seconds:
        return "dense", f"the direct one would take about {format_time(by_pixels.seconds)}"
    if (by_rings.seconds - by_pixels.seconds) * by_pixels.threads * core_speed() < _LEAST_SAVING:
        return "dense", "the direct one would save next to nothing"
    return "direct", f"the dense one would take about {format_time(by_rings.seconds)}{caveat}"


def _plan_or_refusal(solver: str, problem: Problem, resources: Resources) -> Plan | TooLargeError:
    try:
        return SOLVERS[solver].plan(problem, resources)
    except TooLargeError as error:
        return error.with_traceback(None)
