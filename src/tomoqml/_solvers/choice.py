"""The solvers that there are. The front door meets them here, and only as `Solver`."""

from .dense.solver import DenseSolver
from .protocol import Solver

SOLVERS: dict[str, type[Solver]] = {"dense": DenseSolver}


def chosen_solver() -> type[Solver]:
    """Return the solver that builds estimators."""
    return SOLVERS["dense"]
