"""The numbers of qmlfast and QUBE."""

import numpy as np
import pytest
from helpers import errors, matrix_distance, table

import tomoqml as tq
from validation.page import REFERENCE


@pytest.mark.parametrize(
    ("name", "spins"),
    [("qmlfast_three_scalars", (0, 0, 0)), ("qube_temperature_polarisation", (0, 2))],
)
def test_estimates_and_fisher_matrix(name, spins):
    data = np.load(REFERENCE / f"{name}.npz")
    fields = [
        tq.Field(f"f{i}", data["mask"], spin=spin, noise=tq.PixelNoise(data["noise_variance"][i]))
        for i, spin in enumerate(spins)
    ]
    names = [name for field in fields for name in field.components]
    fiducial = {(names[a], names[b]): data["cl"][a, b] for a, b in data["pairs"]}
    maps = {f.name: data["maps"][:, slice(i, None) if f.spin else i] for i, f in enumerate(fields)}
    bins = tq.Bins.linear(data["ell"][0], data["ell"][-1])
    qml = tq.Estimator(fields, fiducial, bins, deproject_below=int(data["deproject_below"]))
    result = qml.estimate(maps)

    assert list(result.pairs) == list(fiducial)
    estimates = np.abs((table(result) - data["estimates"]) / errors(result)).max()
    fisher = matrix_distance(np.linalg.inv(result.covariance()), data["fisher"])
    print(f"{name}: estimates {estimates:.1e}, Fisher matrix {fisher:.1e}")
    assert estimates < 1e-9
    assert fisher < 1e-9
