"""The exact Gaussian likelihood of the maps themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError
from .._core.types import Array, Maps, Spectra
from .._estimator.diagnostics import explained
from .._estimator.options import Options
from .._estimator.setup import setup_bytes
from .._estimator.survey import Survey
from .._model.data import Data, fields_of_rotated
from .._model.field import Field, check_fields, footprint_of
from .._model.spectra import as_array, possible
from .._qml.amplitudes import AmplitudeIndex
from .._qml.bands import Bands
from .._qml.derivatives import Derivatives
from .._qml.mixing import mixed, rescaling
from .._qml.problem import Problem
from .._runtime.site import Site
from .._solvers.dense.pixel_likelihood import log_likelihood
from .._solvers.dense.solver import DenseSolver


class PixelLikelihood:
    """The exact likelihood of the maps, with deprojected modes marginalised. Call it with spectra.

    Every call inverts the covariance, so it suits small maps and checks.

    Args:
        fields: How each field was observed.
        maps: As for `Estimator.estimate`.
        deproject_below: Multipoles below this are removed, as are the fields' templates. By default
            those are the monopole and the dipole, as for an `Estimator` whose bands start at ell 2.
        lmax: As for `Estimator`.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> def model(amplitude):
        ...     return {("g", "g"): amplitude / (1 + np.arange(24.0)) ** 2}
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> maps = tq.simulate(fields, model(1.0), None, rng=1)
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
        self._fields, self._lmax = fields_of_rotated(check_fields(fields), maps), lmax
        below = 2 if deproject_below is None else deproject_below
        self._below = whole_number(below, "deproject_below", least=0)
        DenseSolver.screen([footprint_of(field) for field in self._fields], "float64", Site())
        data = Data(self._fields, maps)
        self._data, self._stacked = data.vectors(), data.stacked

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
        what = "the theory"
        site = Site()
        site.admit_setup(setup_bytes(self._fields, spectra, Options(lmax=self._lmax)))
        survey = Survey(
            self._fields, spectra, self._lmax, what, self._below, self._below, is_tabulated=True
        )
        if self._below > survey.sky.lmax:
            raise InputError(
                f"deproject_below = {self._below} removes every multipole, as the signal ends at "
                f"ell {survey.sky.lmax}: lower it, or raise lmax"
            )
        sky, signal = survey.sky, as_array(survey.tables, survey.components, survey.used, what)
        try:
            signal = possible(signal, survey.components, what)
        except InputError:
            return np.full(self._data.shape[1], -np.inf) if self._stacked else -np.inf
        covariance = survey.covariance(signal, survey.noise())
        mixing = rescaling(sky, covariance)
        # The solver checks its rounding by band: one band holds all multipoles of the responses.
        band = Bands(np.array([self._below, sky.last_harmonic + 1]), np.ones(sky.last_harmonic + 1))
        problem = Problem(
            sky,
            mixed(sky, mixing, covariance),
            None,
            survey.deprojection(),
            Derivatives(sky, AmplitudeIndex(np.zeros((1, 2), int), sky.ncomp, band)),
            signal[np.triu_indices(sky.ncomp)],
            mixing,
            "float64",
        )
        with explained(self._fields, "double"):
            values = log_likelihood(problem, site, self._data)
        return values if self._stacked else float(values[0])
