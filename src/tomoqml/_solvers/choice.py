"""The solvers that there are, and which exact one is the quicker for a problem."""

from collections.abc import Sequence

from .._model.footprint import Footprint
from .._qml.problem import Problem
from .._runtime.resources import Resources, core_speed
from . import direct
from .dense import layout
from .dense import solver as dense
from .dense.gpu import costs as gpu_costs
from .dense.gpu import solver as gpu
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
# Whoever asks for a GPU gets it, unless the direct solver saves this many seconds.
_LEAST_SECONDS_BESIDE_GPU = 10


def kind_of(solver: str, is_on_gpu: bool) -> SolverKind:
    """Return a solver by its name. Only the dense one runs on a GPU."""
    return gpu.KIND if is_on_gpu else SOLVERS[solver]


def refuse_if_far_too_large(
    footprints: Sequence[Footprint], dtype: str, resources: Resources
) -> None:
    """Refuse fields that no exact solver could take, before anything of their size is made.

    Of the two, the dense one needs the less memory.
    """
    if resources.device is None:
        layout.screen(footprints, dtype, resources)
    else:
        gpu_costs.screen(footprints, resources.device)


def quickest(problem: Problem, resources: Resources) -> tuple[str, str]:
    """Return the quicker exact solver that fits, and why, for a problem as the dense solver takes it.

    If neither fits, it is the one that needs the less memory, which will then say so. A job that is too large
    for its GPU is refused, as the host might take far longer.
    """
    by_pixels = _plan_or_refusal("direct", problem, resources)
    by_rings = (
        gpu.plan(problem, resources)
        if resources.device
        else _plan_or_refusal("dense", problem, resources)
    )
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
    saving = by_rings.seconds - by_pixels.seconds
    if saving * by_pixels.threads * core_speed() < _LEAST_SAVING or (
        resources.device and saving < _LEAST_SECONDS_BESIDE_GPU
    ):
        return "dense", "the direct one would save next to nothing"
    if resources.device:
        return (
            "direct",
            f"the CPU is the quicker here: the GPU would take about {format_time(by_rings.seconds)}",
        )
    return "direct", f"the dense one would take about {format_time(by_rings.seconds)}{caveat}"


def _plan_or_refusal(solver: str, problem: Problem, resources: Resources) -> Plan | TooLargeError:
    try:
        return SOLVERS[solver].plan(problem, resources)
    except TooLargeError as error:
        return error.with_traceback(None)
