"""The exact Gaussian likelihood of the maps themselves."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError
from .._core.types import Array, Maps, Spectra
from .._estimator.diagnostics import explained
from .._estimator.fidelity_ladder import FidelityLadder
from .._estimator.request import setup_bytes
from .._estimator.survey import Survey
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.bins import Bins
from .._model.data import Data
from .._model.field import Field, check_fields, footprint_of
from .._model.spectra import as_array, possible
from .._qml.amplitudes import AmplitudeIndex
from .._qml.covariance import observed_covariance
from .._qml.derivatives import Derivatives
from .._qml.mixing import rescaling
from .._qml.model_error import likelihood_biases
from .._qml.problem import Problem
from .._qml.roots import root
from .._runtime.resources import Resources
from .._solvers.choice import refuse_if_far_too_large
from .._solvers.dense.solver import log_likelihood

_WHAT = "the theory"


class PixelLikelihood:
    """The exact likelihood of the maps, with deprojected modes marginalised. Call it with spectra.

    Every call inverts the covariance, so it suits small maps and checks.

    Args:
        fields: How each field was observed.
        maps: As for `Estimator.estimate`.
        deproject_below: Multipoles below this are removed, as are the fields' templates. By default
            those are the monopole, the dipole and any that the fields' files lack, as for `Estimator`.
        lmax: As for `Estimator`.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), rng=1)
        >>> likelihood = tq.PixelLikelihood(fields, maps)
    """

    def __init__(
        self,
        fields: Sequence[Field],
        maps: Maps,
        *,
        deproject_below: int | None = None,
        lmax: int | None = None,
    ) -> None:
        data = Data(check_fields(fields), maps)
        self._fields, self._lmax = data.fields_as_rotated(), lmax
        if deproject_below is None:
            deproject_below = max(footprint_of(field).first_known for field in self._fields)
        self._below = whole_number(deproject_below, "deproject_below", least=0)
        refuse_if_far_too_large(
            [footprint_of(field) for field in self._fields], "float64", Resources()
        )
        self._data, self._stacked = data.vectors(), data.stacked
        #: The model of any averaged fields, and the latest signals for which it was found to serve.
        self._fidelity, self._checked = QUICKEST, deque[Array](maxlen=8)

    def __call__(self, spectra: Spectra) -> float | Array:
        """Evaluate a theory.

        Args:
            spectra: C_ell by pair, like a fiducial.

        Returns:
            The normalised ln p(maps | spectra): a number, or an array of shape (realisation,). It is
            minus infinity for spectra that are no covariance.

        Examples:
            >>> likelihood(model(1.0)) > likelihood(model(2.0)), likelihood(model(-1.0))
            (True, -inf)
        """
        resources, ladder = Resources(), FidelityLadder(self._fidelity)
        survey = Survey(self._fields, spectra, self._lmax, _WHAT, self._below)
        resources.admit_setup(setup_bytes(survey))
        if self._below > survey.layout.lmax:
            raise InputError(
                f"deproject_below = {self._below} removes every multipole, as the signal ends at "
                f"ell {survey.layout.lmax}: lower it, or raise lmax"
            )
        signal = as_array(survey.tables, survey.components, survey.used, _WHAT)
        try:
            signal = possible(signal, survey.components, _WHAT)
        except InputError:
            return np.full(self._data.shape[1], -np.inf) if self._stacked else -np.inf
        while (values := self._accurate_values(survey, signal, resources, ladder)) is None:
            pass
        self._fidelity = ladder.fidelity
        return values if self._stacked else float(values[0])

    def _accurate_values(
        self, survey: Survey, signal: Array, resources: Resources, ladder: FidelityLadder
    ) -> Array | None:
        """Return ln p, or None if averaged fields need a finer model."""
        problem = _problem(survey, signal, ladder.fidelity)
        with explained(self._fields, problem.dtype), ladder.trying(survey.names, problem):
            values, weigh = log_likelihood(problem, resources, self._data)
            if any(_are_alike(signal, each) for each in self._checked.copy()):
                return values
            if ladder.accepts(survey.names, problem.sky, likelihood_biases(problem, weigh)):
                self._checked.appendleft(signal)
                return values
        return None


def _problem(survey: Survey, signal: Array, fidelity: Fidelity) -> Problem:
    sky = survey.sky("rings", survey.below, fidelity)
    covariance = observed_covariance(sky, signal, survey.noise(), survey.below)
    mixing = rescaling(sky, covariance)
    # The solver checks its rounding by band: one band holds all multipoles of the responses.
    band = Bins([survey.below, sky.last_harmonic + 1])
    return Problem(
        sky,
        covariance.mixed(sky, mixing),
        None,
        survey.deprojection(sky),
        Derivatives(sky, AmplitudeIndex(np.zeros((1, 2), int), sky.ncomp, band)),
        signal[np.triu_indices(sky.ncomp)],
        mixing,
        "float64",
    )


def _are_alike(first: Array, second: Array) -> bool:
    """Return whether two signals (component, component, ell) agree to a factor of two in every mode."""
    return first.shape == second.shape and all(
        root((2 * a - b).transpose(2, 0, 1)) is not None for a, b in permutations([first, second])
    )
