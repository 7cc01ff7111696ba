"""The fields that a solver works with, as combinations K of the user's.

The estimator is the same for any invertible K: the data become K d, the covariance K C K^T, and the
weights of the user's fields are K^T M K. Each field is scaled to a variance near one, so that single
precision holds any units. For decoupled weights, alike fields are also rotated until they are nearly
independent, and M then leaves out what still links them.
"""

import numpy as np
from scipy import linalg

from .._core.types import Array
from .covariance import Covariance
from .deprojection import Deprojection
from .sky import Groups, Sky, linked_and_alike


def rescaling(sky: Sky, covariance: Covariance) -> Array:
    """Return a diagonal mixing. Its entries are powers of two, so that applying it rounds nothing."""
    variance = covariance.variances(sky)
    return np.diag(np.exp2(-np.round(np.log2(np.where(variance > 0, variance, 1)) / 2)))


def alike_fields(
    sky: Sky, covariance: Covariance, deprojection: Deprojection, fixed: set[int]
) -> Groups:
    """Return the sets of linked fields that share a response, a noise pattern and their templates."""
    variance, templates = covariance.pixel_noise(sky).diagonal(), deprojection.templates
    patterns = [variance[where] / (variance[where].mean() or 1) for where in sky.values]

    def are_alike(a: int, b: int) -> bool:
        return (
            sky.responses[a] is sky.responses[b]
            and not fixed & {a, b}
            and np.array_equal(templates[a], templates[b])
            and np.allclose(patterns[a], patterns[b], rtol=1e-3, atol=0)
        )

    return linked_and_alike(covariance.links(sky), are_alike)


def decoupling(sky: Sky, covariance: Covariance, sets: Groups, important: range) -> Array:
    """Return a mixing that diagonalises the noise and the mean signal-to-noise in each set of fields.

    The mean is over the `important` multipoles.
    """
    ell = np.array(important)
    mixing = np.eye(sky.nfield)
    for fields in (fields for fields in sets if len(fields) > 1):
        signal, noise = _signal_and_noise(sky, covariance, fields)
        total = signal[ell] + noise
        scale = total.mean(axis=0).diagonal() + 1e-100
        size = np.einsum("laa->la", total) @ (1 / scale)
        # Every multipole counts alike whatever its power, and the many modes of high ones a little more.
        importance = np.divide(np.sqrt(ell + 1), size, out=np.zeros(ell.size), where=size > 0)
        floor = 1e-8 * np.diag(scale)
        vectors = linalg.eigh(np.tensordot(importance, total, 1), noise + floor)[1].T
        mixing[np.ix_(fields, fields)] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return mixing


def _signal_and_noise(sky: Sky, covariance: Covariance, fields: list[int]) -> tuple[Array, Array]:
    """Return spectra (ell, field, field), averaged over E and B, and the mean pixel noise as a spectrum."""
    response = sky.responses[fields[0]]
    components = sky.components_of(fields).reshape(len(fields), response.ncomp).T
    cl, local = covariance.spectra(sky), covariance.pixel_noise(sky)
    signal = np.mean([cl[np.ix_(each, each)] for each in components], axis=0)
    where = [sky.values[field] for field in fields]
    noise = np.array([[local[a, b].diagonal().mean() for b in where] for a in where])
    values, vectors = np.linalg.eigh(noise * response.pixel_area)
    return signal.transpose(2, 0, 1), (vectors * np.maximum(values, 0)) @ vectors.T
