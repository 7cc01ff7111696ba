"""From a user's arguments to a solver that is built, or to the plan of one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._core.errors import InputError
from .._core.types import Spectra
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.bins import Bins
from .._model.field import Field, check_fields, footprint_of
from .._model.simulated_noise import simulated_parts
from .._qml.model_error import bandpower_biases
from .._runtime.machine import format_size
from .._runtime.progress import Report, reporter
from .._runtime.resources import Resources
from .._runtime.threads import serial_blas
from .._solvers.buffered import Buffered
from .._solvers.plan import Plan, TooLargeError, format_time
from .._solvers.protocol import Built
from .diagnostics import explained
from .fidelity_ladder import FidelityLadder
from .noise_stacks import joint_stacks, with_stacks
from .options import Options
from .request import Setup, setup_bytes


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


def build(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options
) -> tuple[Setup, Built]:
    """Check a job, and do its costly work."""
    resources, ladder = options.resources(), FidelityLadder()

    def price_of(other: Options) -> Plan:
        return price(fields, fiducial, bins, other, resources, ladder.fidelity)

    with serial_blas(), pointing_to_iterative(options, price_of):
        while True:
            setup = _setup(fields, fiducial, bins, options, resources, ladder.fidelity)
            with (
                reporter(options.progress) as report,
                explained(setup.survey.fields, options.precision),
            ):
                joint_stacks(setup.survey)  # this checks them before the work
                if solver := _accurate_solver(setup, resources, report, ladder):
                    return setup, solver


def _accurate_solver(
    setup: Setup, resources: Resources, report: Report | None, ladder: FidelityLadder
) -> Built | None:
    """Return the solver of a job, or None if its averaged fields need a finer model."""
    problem = setup.problem
    with ladder.trying(setup.survey, problem.dtype):
        plain = setup.options.solver_class.build(problem, resources, report)
        solver = in_bands(with_stacks(setup, plain), setup.bins)
        biases = bandpower_biases(problem, solver.moments, solver.weigh, solver.statistics)
        if ladder.accepts(setup.survey, biases):
            return solver
        solver.discard()
    return None


def in_bands(solver: Built, bins: Bins) -> Built:
    """Return a solver of the user's `bins`, given one that may have narrower bands, or more of them."""
    problem, bands = solver.problem, bins
    is_buffered = problem.buffer_width is not None and problem.bands.lmin < bins.lmin
    if not isinstance(solver, Buffered) and (is_buffered or problem.above is not None):
        return Buffered(solver, bands)
    return (
        solver
        if np.array_equal(bands.edges, solver.moments.index.bands.edges)
        else solver.rebinned(bands)
    )


def price(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    resources: Resources,
    fidelity: Fidelity = QUICKEST,
) -> Plan:
    """Make the checks of `build`, and say what it would take at a `site`."""
    setup = _setup(fields, fiducial, bins, options, resources, fidelity)
    with explained(setup.survey.fields, options.precision):
        problem = setup.problem
        # The pass over the model of simulated noise costs what weights that are not optimal do.
        is_simulated = bool(joint_stacks(setup.survey))
        return options.solver_class.plan(
            problem.with_truth(problem.truth) if is_simulated else problem, resources
        )


def admit(
    fields: Sequence[Field], fiducial: Spectra, options: Options, resources: Resources
) -> None:
    """Refuse a job that is too large even to be set up, or far too large for its solver."""
    require_supported(fields, options)
    options.solver_class.screen([footprint_of(field) for field in fields], options.dtype, resources)
    resources.admit_setup(setup_bytes(fields, fiducial, options))


def _setup(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    resources: Resources,
    fidelity: Fidelity,
) -> Setup:
    fields = check_fields(fields)
    admit(fields, fiducial, options, resources)
    return Setup(fields, fiducial, bins, options, fidelity=fidelity)
