"""From a user's arguments to a solver that is built, or to the plan of one."""

from collections.abc import Sequence

from .._averaging.fidelity import QUICKEST, Fidelity
from .._core.types import Spectra
from .._model.bins import Bins
from .._model.field import Field, check_fields, footprint_of
from .._qml.bands import Bands
from .._qml.model_error import bandpower_biases
from .._runtime.progress import Report, reporter
from .._runtime.site import Site
from .._runtime.threads import serial_blas
from .._solvers.buffered import Buffered
from .._solvers.plan import Plan
from .._solvers.protocol import Built
from .diagnostics import explained
from .fidelity_ladder import FidelityLadder
from .noise_stacks import joint_stacks, with_stacks
from .options import Options
from .setup import Setup, setup_bytes
from .solver_choice import pointing_to_iterative, require_supported


def build(
    fields: Sequence[Field], fiducial: Spectra, bins: Bins, options: Options
) -> tuple[Setup, Built]:
    """Check a job, and do its costly work."""
    site, ladder = options.site(), FidelityLadder()

    def price_of(other: Options) -> Plan:
        return price(fields, fiducial, bins, other, site, ladder.fidelity)

    with serial_blas(), pointing_to_iterative(options, price_of):
        while True:
            setup = _setup(fields, fiducial, bins, options, site, ladder.fidelity)
            with (
                reporter(options.progress) as report,
                explained(setup.survey.fields, options.precision),
            ):
                joint_stacks(setup.survey)  # this checks them before the work
                if solver := _accurate_solver(setup, site, report, ladder):
                    return setup, solver


def _accurate_solver(
    setup: Setup, site: Site, report: Report | None, ladder: FidelityLadder
) -> Built | None:
    """Return the solver of a job, or None if its averaged fields need a finer model."""
    problem = setup.problem
    with ladder.trying(setup.survey, problem.dtype):
        plain = setup.options.solver_class.build(problem, site, report)
        solver = in_bands(with_stacks(setup, plain), setup.bins)
        biases = bandpower_biases(problem, solver.moments, solver.weigh, solver.statistics)
        if ladder.accepts(setup.survey, biases):
            return solver
        solver.discard()
    return None


def in_bands(solver: Built, bins: Bins) -> Built:
    """Return a solver of the user's `bins`, given one that may have narrower bands, or more of them."""
    problem, bands = solver.problem, Bands(bins.edges, bins.shape)
    is_buffered = problem.buffer_width is not None and problem.bands.ell.start < bins.lmin
    if not isinstance(solver, Buffered) and (is_buffered or problem.above is not None):
        return Buffered(solver, bands)
    return solver if bands.is_like(solver.moments.index.bands) else solver.rebinned(bands)


def price(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    site: Site,
    fidelity: Fidelity = QUICKEST,
) -> Plan:
    """Make the checks of `build`, and say what it would take at a `site`."""
    setup = _setup(fields, fiducial, bins, options, site, fidelity)
    with explained(setup.survey.fields, options.precision):
        problem = setup.problem
        # The pass over the model of simulated noise costs what weights that are not optimal do.
        is_simulated = bool(joint_stacks(setup.survey))
        return options.solver_class.plan(
            problem.with_truth(problem.truth) if is_simulated else problem, site
        )


def admit(fields: Sequence[Field], fiducial: Spectra, options: Options, site: Site) -> None:
    """Refuse a job that is too large even to be set up, or far too large for its solver."""
    require_supported(fields, options)
    options.solver_class.screen([footprint_of(field) for field in fields], options.dtype, site)
    site.admit_setup(setup_bytes(fields, fiducial, options))


def _setup(
    fields: Sequence[Field],
    fiducial: Spectra,
    bins: Bins,
    options: Options,
    site: Site,
    fidelity: Fidelity,
) -> Setup:
    fields = check_fields(fields)
    admit(fields, fiducial, options, site)
    return Setup(fields, fiducial, bins, options, fidelity=fidelity)
