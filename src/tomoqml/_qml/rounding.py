"""What rounding in M does to the estimates, measured and repaired.

The covariance can be applied exactly, in double precision, with no matrix. And since M C M = M,
the error of a product y = M x shows in the residual x - C y. One step

    y + M (x - C y)

leaves an error of second order. It serves as the exact product against which rounding is measured,
and it makes estimates in single precision good to a small fraction of their error bars.
"""

from collections.abc import Callable

import numpy as np

from .._core.types import Array
from .problem import Problem

#: The most that rounding may move a bandpower, in its sigmas. Half is for the build, half for maps.
TOLERANCE = 0.01

#: A matrix as a function of vectors with axes (value, width), in the solver's fields.
Operator = Callable[[Array], Array]


def refined(problem: Problem, weigh: Operator, x: Array, rough: Array) -> Array:
    """Improve `rough`, which is M x as `weigh` gave it, by one step against the exact covariance."""
    remove = problem.deprojection.remove
    rough = remove(rough)
    return rough + remove(weigh(remove(x - problem.inverted.times(problem.sky, rough))))


def rounding_error(problem: Problem, weigh: Operator, sandwich: Operator | None = None) -> float:
    """Measure a bound on what rounding in M, or in a `sandwich` M C M, does to q, in its sigmas.

    Random vectors go through the operator and through its refinement. The relative difference in
    a band bounds that of the band's trace, which is sqrt(modes) times the scatter of q at most.
    """
    sky, remove = problem.sky, problem.deprojection.remove
    z = remove(np.random.default_rng(0).standard_normal((sky.size, 2)))
    rough = weigh(z)
    exact = refined(problem, weigh, z, rough)
    if sandwich is not None:
        y = remove(problem.truth.times(sky, exact))
        rough, exact = sandwich(z), refined(problem, weigh, y, weigh(y))
    nell = problem.bands.ell.stop
    in_band = (problem.bands.matrix(nell) > 0).T
    power = (sky.bare.analyse(np.hstack([exact, rough - exact]), nell - 1) ** 2).sum(axis=2)
    size, error = (power[..., part].sum(axis=2) @ in_band for part in (slice(2), slice(2, 4)))
    modes = (2 * np.arange(nell) + 1) @ in_band
    ratio = np.divide(error, size, out=np.zeros_like(size), where=size > 0)
    return float(np.sqrt((ratio * modes).max()))
