"""The fields that a solver works with, as combinations K of the user's.

The estimator is the same for any invertible K: the data become K d, the covariance K C K^T, and the
weights of the user's fields are K^T M K. Each field is scaled to a variance near one, so that single
precision holds any units. For decoupled weights, alike fields are also rotated until they are nearly
independent, and M then leaves out what still links them.
"""

import numpy as np
from scipy import linalg, sparse

from .._core.types import Array
from .._geometry.healpix import pixel_area
from .covariance import Covariance
from .deprojection import Deprojection
from .sky import Groups, Sky, linked_and_alike


def rescaling(sky: Sky, covariance: Covariance) -> Array:
    """Return a diagonal mixing. Its entries are powers of two, so that applying it rounds nothing."""
    variance = covariance.variances(sky)
    return np.diag(np.exp2(-np.round(np.log2(np.where(variance > 0, variance, 1)) / 2)))


def on_components(sky: Sky, mixing: Array) -> Array:
    """Return a mixing of fields as a matrix over components."""
    field = sky.field_of_component
    place = np.arange(sky.ncomp) - np.array([where.start for where in sky.components])[field]
    return np.asarray(mixing[np.ix_(field, field)] * (place[:, None] == place))


def on_values(sky: Sky, mixing: Array) -> sparse.csr_array:
    """Return a mixing of fields as a sparse matrix over data vectors."""
    a, b = np.nonzero(mixing)
    index = [np.arange(where.start, where.stop) for where in sky.values]
    rows, columns = (np.concatenate([index[field] for field in side]) for side in (a, b))
    entries = np.repeat(mixing[a, b], [len(index[field]) for field in a])
    return sparse.csr_array((entries, (rows, columns)), shape=(sky.size, sky.size))


def mixed(sky: Sky, mixing: Array, covariance: Covariance) -> Covariance:
    """Return the covariance of the mixed fields. Fields with dense noise may only be scaled."""
    components, values = on_components(sky, mixing), on_values(sky, mixing)
    cl = components @ covariance.cl.transpose(2, 0, 1) @ components.T
    dense = {
        (a, b): (factor * mixing[a, a] * mixing[b, b], matrix)
        for (a, b), (factor, matrix) in covariance.dense.items()
    }
    local = sparse.csr_array(values @ covariance.local @ values.T)
    return Covariance(np.ascontiguousarray(cl.transpose(1, 2, 0)), local, dense)


def alike_fields(
    sky: Sky, covariance: Covariance, deprojection: Deprojection, fixed: set[int]
) -> Groups:
    """Return the sets of linked fields that share a response, a noise pattern and their templates."""
    variance, templates = covariance.local.diagonal(), deprojection.templates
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
    signal = np.mean([covariance.cl[np.ix_(each, each)] for each in components], axis=0)
    where = [sky.values[field] for field in fields]
    noise = np.array([[covariance.local[a, b].diagonal().mean() for b in where] for a in where])
    values, vectors = np.linalg.eigh(noise * pixel_area(response.nside))
    return signal.transpose(2, 0, 1), (vectors * np.maximum(values, 0)) @ vectors.T
