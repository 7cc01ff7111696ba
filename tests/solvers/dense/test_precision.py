"""Single precision is right to 0.01 sigma, or refused."""

import warnings

import healpy as hp
import numpy as np
import pytest
from helpers import cap, distance, mixed_spins, red

import tomoqml as tq


@pytest.mark.parametrize("weights", ["optimal", "decoupled", "uniform"])
def test_single_equals_double(weights):
    fields, fiducial = mixed_spins(8)
    arguments, maps = (
        (fields, fiducial, tq.Bins.linear(2, 23, 4)),
        tq.simulate(fields, fiducial, 3, 1),
    )
    single, double = (
        tq.Estimator(*arguments, weights=weights, precision=p).estimate(maps)
        for p in ("single", "double")
    )
    assert 0 < distance(single, double) < 1e-3


@pytest.mark.long("*-uniform")
@pytest.mark.parametrize("weights", ["optimal", "decoupled", "uniform"])
@pytest.mark.parametrize(
    ("fraction", "correlation", "width"), [(1, 0.5, 2), (0.5, 0.9999, 2), (0.3, 0.9, 1)]
)
def test_never_silently_off(weights, fraction, correlation, width):
    """Lower the noise under a wide beam until single precision must give up."""
    outcomes = []
    for noise in 10.0 ** -np.arange(1, 13):
        beam, mask = hp.gauss_beam(0.7, 17), cap(6, fraction)
        fields = [tq.Field(name, mask, noise=tq.WhiteNoise(noise), beam=beam) for name in "ab"]
        fiducial = {("a", "a"): red(17), ("b", "b"): red(17), ("a", "b"): correlation * red(17)}
        maps = tq.simulate(fields, fiducial, 2, 1)
        arguments = (fields, fiducial, tq.Bins.linear(2, 17, width * 2))
        try:
            with warnings.catch_warnings(action="ignore"):
                single = tq.Estimator(*arguments, weights=weights, precision="single").estimate(
                    maps
                )
        except tq.InputError:
            outcomes.append(False)
            continue
        with warnings.catch_warnings(action="ignore"):
            assert distance(single, tq.Estimator(*arguments, weights=weights).estimate(maps)) < 0.01
        outcomes.append(True)
    assert outcomes[0]
    assert outcomes[-1] == (weights == "uniform")  # those invert nothing that is ill-conditioned


def test_maps_far_from_the_model_are_refused():
    fields, fiducial = mixed_spins()
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4), precision="single")
    with pytest.raises(tq.InputError, match='precision="double"'):
        qml.estimate(
            {name: 1e4 * each for name, each in tq.simulate(fields, fiducial, None, 1).items()}
        )
