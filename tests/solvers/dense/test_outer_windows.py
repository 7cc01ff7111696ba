"""Large jobs take their windows outside the bands in single precision, unless that could matter."""

import numpy as np
import pytest
from averaged_cases import AveragedCase
from helpers import cap, predicted, red, table
from random_cases import Case

import tomoqml as tq
from tomoqml._solvers.dense import passes
from tomoqml._solvers.dense.kernel import totals

pytestmark = pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")


@pytest.fixture
def precisions(monkeypatch):
    """Treat every job as large, and record the precision of the windows in each pass."""
    used, accumulate = [], passes.Pass._accumulate

    def recording(self, runner, outer, done):
        used.append(outer or "float64")
        accumulate(self, runner, outer, done)

    monkeypatch.setattr(totals, "_LEAST_OPERATIONS", 0)
    monkeypatch.setattr(passes.Pass, "_accumulate", recording)
    return used


@pytest.mark.parametrize("seed", [20, 21, 22, 23, 901, 902])
def test_against_the_textbook(seed, precisions, force_layout):
    """The limit of predictions is a hundred times the rounding of single precision."""
    force_layout(modes=40 + 50 * (seed % 3))
    case = (Case if seed < 900 else AveragedCase)(seed)
    reference, result, theory = (
        case.reference(),
        case.estimator().estimate(case.maps),
        case.spectra(),
    )
    assert precisions == ["float32"]
    sigma = np.sqrt(reference.covariance().diagonal()).reshape(reference.shape)
    assert np.abs((table(result) - reference.estimate(case.maps)) / sigma).max() < 1e-8
    assert np.abs((predicted(result, theory) - reference.predict(theory)) / sigma).max() < 1e-5


def shear(fraction, width, beam=1.0, **options):
    field = tq.Field(
        "s", cap(6, fraction), spin=2, noise=tq.WhiteNoise(1e-6 * beam**2), beam=np.full(40, beam)
    )
    fiducial, bins = {("s.E", "s.E"): red(39)}, tq.Bins.linear(2, 13, width)
    maps = tq.simulate([field], fiducial, None, 1)
    result = tq.Estimator([field], fiducial, bins, **options).estimate(maps)
    return np.array([table(result), predicted(result, {("s.E", "s.E"): 2 * red(39)})])


@pytest.mark.parametrize(
    ("arguments", "options", "expected"),
    [
        ((0.33, 1), {}, ["float32", "float64"]),
        ((0.33, 1), {"free_noise": True}, ["float32", "float64"]),
        ((0.7, 4), {"free_above": True}, ["float64"]),
        ((0.7, 4, 1e-12), {}, ["float64"]),
    ],
    ids=["nearly singular", "with free noise", "free above", "a beam with a unit"],
)
def test_double_precision_where_it_matters(arguments, options, expected, precisions, monkeypatch):
    found = shear(*arguments, **options)
    assert precisions == expected
    monkeypatch.setattr(totals, "_LEAST_OPERATIONS", np.inf)
    np.testing.assert_array_equal(found, shear(*arguments, **options))
