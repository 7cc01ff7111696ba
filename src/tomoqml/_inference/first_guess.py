"""Where an iteration with no model starts: at the variance of the maps."""

import numpy as np

from .._core.types import Array, Maps, Pair
from .._estimator.survey import Survey
from .._model.data import Data
from .._qml.covariance import Covariance


def map_variances(survey: Survey, maps: Maps) -> Array:
    """Return the mean square of each field's values, without what is deprojected."""
    data = survey.deprojection().remove(Data(survey.fields, maps).vectors())
    return np.array([np.mean(data[values] ** 2) for values in survey.sky.values])


def flat_start(survey: Survey, maps: Maps) -> dict[Pair, Array]:
    """Return independent fields with flat ell (ell + 1) C_ell that explains each map's variance."""
    sky, ell = survey.sky, np.arange(survey.sky.lmax + 1.0)
    shape = 1 / np.maximum(ell * (ell + 1), 1)
    unit = np.eye(sky.ncomp)[..., None] * shape * survey.used
    noise, total = survey.noise(), map_variances(survey, maps)
    signal = survey.covariance(unit, Covariance(0 * noise.cl, 0 * noise.local)).variances(sky)
    amplitude = np.maximum(total - noise.variances(sky), 0.05 * total) / signal
    return {
        (name, name): amplitude[field] * shape
        for name, field in zip(survey.components, sky.field_of_component, strict=True)
    }
