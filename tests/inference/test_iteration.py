import numpy as np
import pytest
from helpers import cap, errors, mixed_spins, predicted, red, table, two_fields

import tomoqml as tq


def model(amplitude):
    return {pair: amplitude * cl for pair, cl in two_fields(8)[1].items()}


def test_iteration_through_a_model_forgets_its_start():
    fields, truth = two_fields(8, 0.4)
    maps, bins = tq.simulate(fields, truth, None, 1), tq.Bins.linear(2, 23, 4)
    low, high = (
        tq.iterate(fields, maps, bins, model=model, start={"amplitude": a}, tolerance=0.01)
        for a in (0.1, 20)
    )
    assert low.converged
    assert high.converged
    assert high.history[0].reduced_chi2 < 0.5 < high.history[-1].reduced_chi2
    sigma = low.parameters.errors["amplitude"]
    assert low.parameters.values["amplitude"] == pytest.approx(
        high.parameters.values["amplitude"], abs=0.02 * sigma
    )
    assert low.parameters.values["amplitude"] == pytest.approx(1, abs=3 * sigma)


def test_failing_to_converge_is_reported():
    fields, truth = two_fields(8, 0.4)
    maps = tq.simulate(fields, truth, None, 1)
    with pytest.warns(tq.AnalysisWarning, match="still moves"):
        found = tq.iterate(fields, maps, tq.Bins.linear(2, 23, 4), max_rounds=1)
    assert (found.converged, len(found.history)) == (False, 1)
    assert "not converged" in repr(found)


def surveys():
    fields, truth = two_fields(8, 0.6)
    yield fields, truth
    yield fields, {pair: red(23) * (1, 0.98, 1)[i] for i, pair in enumerate(truth)}
    yield fields, {("a", "a"): red(23, 2.5)}
    yield (
        [tq.Field("a", cap(8, 0.6), noise=tq.WhiteNoise(1e-4), beam=tq.pixel_window(8, 64))],
        {("a", "a"): red(64, 1)},
    )
    yield mixed_spins(8)


@pytest.mark.parametrize(("fields", "truth"), list(surveys()))
def test_with_no_model_the_result_is_that_of_the_true_fiducial(fields, truth):
    maps, bins = tq.simulate(fields, truth, None, 2), tq.Bins.linear(4, 15, 4)
    found, known = tq.iterate(fields, maps, bins), tq.Estimator(fields, truth, bins).estimate(maps)
    assert found.converged
    assert np.abs((table(found.result) - table(known)) / errors(known)).max() < 0.7
    assert (
        np.abs((table(found.result) - predicted(found.result, truth)) / errors(found.result)).max()
        < 4.5
    )
    assert np.median(errors(found.result) / errors(known)) == pytest.approx(1, abs=0.2)
    names, fiducial = found.result.components, found.result.fiducial
    cl = np.array([[fiducial[a, b][4:] for a in names] for b in names]).T
    assert np.linalg.eigvalsh(cl).min() > 0
