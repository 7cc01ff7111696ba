"""The solvers that there are. The front door meets them here, and only as `Solver`."""

from .dense.solver import DenseSolver
from .iterative.solver import IterativeSolver
from .protocol import Solver

SOLVERS: dict[str, type[Solver]] = {"dense": DenseSolver, "iterative": IterativeSolver}
