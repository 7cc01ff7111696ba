"""The Gaussian likelihood of the maps themselves (equation 11 of the paper), with Z marginalised.

    -2 ln p = d^T M d + ln det C + ln det (Z^T C^-1 Z) + (degrees of freedom) ln 2 pi.

The sweep that makes M passes both determinants on its way. Z is orthonormal, so this is the density
of the data in the space that deprojection leaves.
"""

import numpy as np

from ..._core.types import Array
from ..._qml.problem import Problem
from ..._qml.rounding import Operator
from ..._runtime.progress import Tracker
from ..._runtime.runners.local import LocalRunner
from ..._runtime.site import Site
from ..._runtime.threads import serial_blas
from .costs import Costs
from .placement import layout_for
from .stages import make_weights


def log_likelihood(problem: Problem, site: Site, data: Array) -> tuple[Array, Operator]:
    """Return ln p of the user's `data` (value, realisation), and M. The problem's mixing may only scale."""
    layout, runner = layout_for(Costs(problem), site), LocalRunner()
    with serial_blas():
        weights, determinants, _ = make_weights(problem, layout, runner, Tracker())
        scale, dof = problem.mixing.diagonal(), problem.deprojection.degrees_of_freedom
        d = problem.deprojection.remove(data * scale[problem.sky.field_of_value, None])
        logdet = sum(runner.fetch(key)[0] for key in determinants) - 2 * dof @ np.log(scale)
        chi2 = np.einsum("vr,vr->r", d, weights.times(d))
        return np.asarray(-(chi2 + logdet + dof.sum() * np.log(2 * np.pi)) / 2), weights.times
