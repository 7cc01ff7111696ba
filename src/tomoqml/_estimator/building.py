"""From a user's arguments to a solution, or to the plan of one."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from .._core.errors import InputError
from .._core.types import Spectra
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.bins import Bins
from .._model.field import Field
from .._qml.model_error import bandpower_biases
from .._qml.problem import Problem
from .._runtime.machine import format_size
from .._runtime.progress import reporter
from .._runtime.resources import Resources
from .._runtime.threads import serial_blas
from .._solvers.choice import quickest
from .._solvers.plan import ASKED_FOR, Plan, TooLargeError, format_time
from .diagnostics import explained
from .fidelity_ladder import FidelityLadder
from .noise_stacks import with_stacks
from .options import Options
from .request import Choice, Request
from .solution import Solution

log = logging.getLogger("tomoqml")


def build(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    resources: Resources | None = None,
) -> Solution:
    """Check a job, and do its costly work, by default with the resources that its options give."""
    resources, ladder = resources or options.resources(), FidelityLadder()

    def price_of(other: Options) -> Plan:
        return price(fields, fiducial, bins, other, resources, ladder.fidelity)

    with serial_blas(), pointing_to_iterative(options, price_of):
        request = Request(fields, fiducial, bins, options, resources)
        while (solution := _accurate_solution(request, resources, ladder)) is None:
            pass
        return solution


def _accurate_solution(
    request: Request, resources: Resources, ladder: FidelityLadder
) -> Solution | None:
    """Return the solution of a job, or None if its averaged fields need a finer model."""
    survey = request.survey
    choice, problem = _chosen(request, resources, ladder.fidelity)
    if resources.device and choice.device is None:
        log.warning(f"the direct solver is taken, as {choice.reason}")
    with (
        reporter(request.options.progress) as report,
        explained(survey.fields, problem.dtype),
        ladder.trying(survey.names, problem),
    ):
        solver = choice.kind.build(problem, resources, report)
        moments = with_stacks(survey, request.stacks, problem, solver)
        solution = Solution(request, problem, solver, choice, moments, request.bins)
        biases = bandpower_biases(problem, solution.moments, solver.weigh, solution.statistics)
        if ladder.accepts(survey.names, problem.sky, biases):
            return solution
        resources.discard_checkpoint()
    return None


def _chosen(request: Request, resources: Resources, fidelity: Fidelity) -> tuple[Choice, Problem]:
    """Return the solver that was asked for or else the quicker exact one, and the problem as it takes it."""
    asked = request.options.solver
    device = resources.device.name if resources.device and asked != "iterative" else None
    choice = Choice("dense" if asked == "auto" else asked, ASKED_FOR, fidelity, device)
    problem = request.problem(choice)
    if asked != "auto":
        return choice, problem
    solver, reason = quickest(_as_priced(request, problem), resources)
    if solver == "dense":
        return choice._replace(reason=reason), problem
    choice = Choice(solver, reason, fidelity)
    return choice, request.problem(choice)


def _as_priced(request: Request, problem: Problem) -> Problem:
    """The pass over the model of simulated noise costs what weights that are not optimal do."""
    return problem.with_truth(problem.truth) if request.stacks else problem


def price(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    resources: Resources,
    fidelity: Fidelity = QUICKEST,
) -> Plan:
    """Make the checks of `build`, and say what it would take."""
    request = Request(fields, fiducial, bins, options, resources)
    choice, problem = _chosen(request, resources, fidelity)
    with explained(request.survey.fields, problem.dtype):
        plan = choice.kind.plan(_as_priced(request, problem), resources)
        problem.require_solvable()
    return replace(plan, reason=choice.reason)


@contextmanager
def pointing_to_iterative(options: Options, price: Callable[[Options], Plan]) -> Iterator[None]:
    """If an exact job is too large, add to its error what the iterative solver would take."""
    try:
        yield
    except TooLargeError as error:
        try:
            plan = price(replace(options, solver="iterative", precision="double"))
        except InputError:
            raise InputError(str(error)) from None
        on_host = " and no device" if options.device == "cuda" else ""
        raise InputError(
            f'{error} With solver="iterative"{on_host}, the same estimator would take about '
            f"{format_time(plan.seconds)} and {format_size(plan.memory)}."
        ) from None
