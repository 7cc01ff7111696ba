"""The rank-truncated basis keeps what its tolerance says."""

import numpy as np
import pytest
import textbook
from helpers import (
    cap,
    red,
)

import tomoqml as tq


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6])
def test_it_keeps_the_eigenvalues_above_the_tolerance(tolerance):
    field = tq.Field("a", cap(8, 0.15), beam=red(9, 0.5))
    derivative = textbook.Model([field], [9]).signal({("a", "a"): 1.0 * (np.arange(10) >= 5)})
    values = np.linalg.eigvalsh(derivative)[::-1]
    (factor,) = tq.band_basis([field], tq.Bins.from_edges([5, 10]), tolerance)["a"]
    kept = np.linalg.svd(factor[:, field.mask], compute_uv=False) ** 2
    np.testing.assert_allclose(kept, values[values > tolerance * values[0]], rtol=1e-7)
