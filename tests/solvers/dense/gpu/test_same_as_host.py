"""Seeded property tests: on a device, the dense solver gives what it does on the host."""

import numpy as np
import pytest
from devices import device_named, random_job
from helpers import distance, errors, matrix_distance

import tomoqml as tq
from tomoqml._estimator import options
from tomoqml._solvers.dense.gpu import costs, harmonics, model, pass_costs, traces

# The random cases end their spectra early, and many can hardly tell their noise from signal.
pytestmark = pytest.mark.filterwarnings("ignore:the signal of field|the maps can hardly tell")
TOLERANCE = 1e-8
SEEDS = {
    "optimal": range(40),
    "averaged": range(900, 912),
    "uniform": range(100, 106),
    "other": range(200, 208),
    "cross": range(300, 305),
    "decoupled": range(398, 410),
    "basis": range(700, 703),
    "noise": range(1001, 1009),
    "fine": range(6),
    "fine noise": range(6, 9),
    "fine cross": range(9, 12),
}
# Between them, these have every kind of field, noise and weights.
STRICT = [
    ("optimal", 16),
    ("other", 201),
    ("decoupled", 401),
    ("basis", 700),
    ("noise", 1003),
    ("fine noise", 6),
]
EVERY = [(kind, seed) for kind, seeds in SEEDS.items() for seed in seeds]
CASES = [("strict", *each) for each in STRICT]
CASES += [(name, *each) for name in ("numpy", "cuda") for each in EVERY]


def cut_up(monkeypatch, seed):
    """Give a small job many strips, steps, runs of orders and patches, as a large one has."""
    monkeypatch.setattr(costs, "_TILES", (60 + 13 * (seed % 7),) * 2)
    monkeypatch.setattr(pass_costs, "_MOST_TERMS", 30 + 11 * (seed % 5))
    monkeypatch.setattr(harmonics, "ORDERS", 5 + seed % 4)
    monkeypatch.setattr(harmonics, "WEIGHTED_NUMBERS", 30_000)
    monkeypatch.setattr(traces, "_MAP_NUMBERS", 1)
    monkeypatch.setattr(model, "PATCH", 24)


@pytest.mark.long("numpy-*")
@pytest.mark.parametrize(("name", "kind", "seed"), CASES)
def test_estimates_covariance_and_windows(name, kind, seed, monkeypatch, record_property):
    device = device_named(name)
    monkeypatch.setattr(options, "cuda", lambda: device)
    if seed % 3:
        cut_up(monkeypatch, seed)
    arguments, keywords, maps = random_job(kind, seed)
    on_host, on_device = (
        tq.Estimator(*arguments, **keywords, solver="dense", device=each) for each in (None, "cuda")
    )
    expected, found = on_host.estimate(maps), on_device.estimate(maps)
    assert found.provenance["device"] == device.name

    differences = [distance(found, expected)]
    names = [each for field in arguments[0] for each in field.components]
    for source in ((a, b) for i, a in enumerate(names) for b in names[i:]):
        ours, theirs = ([r.window(pair, source) for pair in r.pairs] for r in (found, expected))
        differences.append(np.abs(np.subtract(ours, theirs) / errors(expected)[..., None]).max())
    for field in expected.provenance["free_noise"] or []:
        (level, error), (ours, own_error) = (r.noise_level(field) for r in (expected, found))
        differences += [np.abs(ours - level).max() / error, abs(own_error / error - 1)]
    truth = {(each, each): 1.5 * arguments[1][each, each] for each in names}
    differences.append(matrix_distance(on_device.covariance(truth), on_host.covariance(truth)))
    record_property("difference", float(np.max(differences)))
    assert np.max(differences) < TOLERANCE
    np.testing.assert_allclose(found.chi2, expected.chi2, rtol=1e-9)
    assert found.dof == pytest.approx(expected.dof, rel=1e-9)
