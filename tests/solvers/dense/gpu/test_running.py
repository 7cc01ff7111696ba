"""What a user of device="cuda" meets: refusals, plans, files, job files and iteration."""

import gc
import pickle
import subprocess
import sys
import tracemalloc
import weakref
from dataclasses import replace
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from devices import device_named, fine_survey
from helpers import cap, distance, matrix_distance, mixed_spins, problem_of, red, two_fields

import tomoqml as tq
from tomoqml._estimator import options
from tomoqml._job.job import Job
from tomoqml._runtime import device as devices
from tomoqml._solvers.dense.gpu import costs, harmonics, model, pass_costs, solver, traces

FIELDS, FIDUCIAL = mixed_spins()
BINS = tq.Bins.linear(2, 9, 4)
MAPS = tq.simulate(FIELDS, FIDUCIAL, 2, 1)


def use(monkeypatch, device):
    monkeypatch.setattr(options, "cuda", lambda: device)
    return device


@pytest.fixture(params=["numpy", "cuda"])
def device(request, monkeypatch):
    monkeypatch.setattr(costs, "_TILES", (100, 100))
    return use(monkeypatch, device_named(request.param))


def never(stage, fraction):
    raise AssertionError(f"the stage {stage} was begun")


def torch_with(cuda):
    return SimpleNamespace(
        __version__="2.11",
        version=SimpleNamespace(cuda=cuda),
        cuda=SimpleNamespace(is_available=lambda: False),
    )


@pytest.mark.parametrize(
    ("torch", "message"),
    [
        (None, "needs the package torch: install tomoqml with the extra 'cuda'"),
        (torch_with(None), "version 2.11 here was built without it"),
        (torch_with("13.0"), "needs an NVIDIA GPU with a driver for CUDA 13.0"),
    ],
)
def test_what_is_missing_is_named_before_any_work(torch, message, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch", torch)
    monkeypatch.setitem(sys.modules, "array_api_compat.torch", np)
    monkeypatch.setattr(options, "cuda", devices.cuda.__wrapped__)
    for function in (tq.Estimator, tq.plan):
        with pytest.raises(tq.InputError, match=message):
            function(FIELDS, FIDUCIAL, BINS, device="cuda", progress=never)
    with pytest.raises(tq.InputError, match=message):
        tq.iterate(FIELDS, {k: v[0] for k, v in MAPS.items()}, BINS, device="cuda", progress=never)
    (tmp_path / "map.fits").write_text("this is never read")
    with pytest.raises(tq.InputError, match=message):
        job_in(tmp_path, "device = 'cuda'")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"device": "gpu"}, "device.*'cuda'"),
        ({"device": "cuda:1"}, "CUDA_VISIBLE_DEVICES"),
        ({"device": "cuda", "solver": "direct"}, "runs the dense solver, not the direct one"),
        ({"device": "cuda", "solver": "iterative"}, "not the iterative one"),
        ({"device": "cuda", "client": object()}, "not on a cluster"),
    ],
)
def test_options_that_cannot_go_together(keywords, message):
    with pytest.raises(tq.InputError, match=message):
        tq.Estimator(FIELDS, FIDUCIAL, BINS, **keywords)


def test_cpu_is_the_default():
    result = tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cpu").estimate(MAPS)
    assert "device" not in result.provenance
    assert tq.plan(FIELDS, FIDUCIAL, BINS, device="cpu").device_memory == 0


@pytest.mark.parametrize(
    ("free", "needs"), [(10**5, "for its matrix alone"), (10**8, r"needs \d+ MB")]
)
def test_too_little_memory_is_refused_before_any_work(free, needs, monkeypatch):
    use(monkeypatch, device_named("numpy", free))
    message = f'{needs}.*, but the NumPy has .* free.*iterative" and no device'
    with pytest.raises(tq.InputError, match=message):
        tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cuda", progress=never)


def test_short_memory_gets_smaller_tiles(monkeypatch):
    """The matrix of 49,152 values takes 9.7 GB, and must fit a card of 16."""
    fields = [tq.Field("g", np.ones(49_152), noise=tq.WhiteNoise(1e-4))]
    arguments, sizes = (fields, {("g", "g"): red(191)}, tq.Bins.linear(2, 128, 16)), []
    for free in (15e9, 80e9):
        use(monkeypatch, device_named("numpy", free))
        sizes.append(tq.plan(*arguments, solver="dense", device="cuda").device_memory)
    assert 4 * 49_152**2 < sizes[0] <= 15e9 < sizes[1]


def test_pickling_points_to_save(device):
    with pytest.raises(TypeError, match="save it"):
        pickle.dumps(tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cuda"))


def test_memory_that_is_lost_during_the_work_is_explained(monkeypatch):
    use(monkeypatch, device_named("numpy"))

    def report(stage, _):
        if stage == "inverse":
            raise MemoryError

    with pytest.raises(tq.InputError, match=r"ran out of memory.*another program"):
        tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cuda", progress=report)


def test_the_plan_names_the_device_and_its_memory(device):
    plan = tq.plan(FIELDS, FIDUCIAL, BINS, device="cuda")
    assert (plan.solver, plan.storage, plan.device) == ("dense", "device", device.name)
    assert f"weights on the {device.name}" in str(plan)
    assert "MB on the GPU" in str(plan)


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize(
    "keywords", [{}, {"weights": "decoupled"}, {"cross_only": True, "free_noise": True}]
)
@pytest.mark.long("keywords[01]-1")
@pytest.mark.filterwarnings("ignore:the signal of field|the maps can hardly tell")
def test_the_plan_counts_what_the_device_holds(keywords, share, monkeypatch):
    """NumPy stands in, so that every array is traced. The second share forces smaller steps."""
    for name, value in (("_LIBRARIES", 0), ("_GAPS", 1), ("_TILES", (100, 100))):
        monkeypatch.setattr(costs, name, value)
    monkeypatch.setattr(harmonics, "WEIGHTED_NUMBERS", 50_000)
    monkeypatch.setattr(traces, "_MAP_NUMBERS", 50_000)
    monkeypatch.setattr(costs, "realisations_per_batch", lambda size: 8)
    arguments = (*fine_survey(5), tq.Bins([2, 7, 12]))
    keywords = keywords | {"device": "cuda", "solver": "dense"}
    use(monkeypatch, device_named("numpy"))
    free = int(share * tq.plan(*arguments, **keywords).device_memory)
    use(monkeypatch, device_named("numpy", free))
    planned, peaks = tq.plan(*arguments, **keywords).device_memory, []

    def build(problem, resources, report):
        problem.truth.times(problem.sky, np.ones((problem.sky.size, 1)))  # makes the host's tables
        tracemalloc.start()
        built = solver.build(problem, resources, report)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return built

    monkeypatch.setattr(solver, "KIND", solver.KIND._replace(build=build))
    tq.Estimator(*arguments, **keywords)
    assert planned / 2.5 < peaks[0] <= planned <= free


@pytest.mark.parametrize(("spin", "nside"), [(0, 16), (2, 8)])
def test_the_plan_bounds_the_blocks_of_near_pixels(spin, nside):
    mask = cap(8 * nside, 0.7) & ~cap(8 * nside, 0.2)
    field = tq.Field("a", mask, spin=spin, noise=tq.WhiteNoise(1e-3), nside=nside)
    fiducial = {(field.components[0],) * 2: red(24 * nside - 1)}
    sky = problem_of([field], fiducial, BINS).sky
    blocks = model.DeviceSky(device_named("numpy"), sky).near(0, 0).blocks
    assert 1 <= np.prod(pass_costs._near_shape(sky, 0, 0)) / blocks.size < 2


def test_a_small_patch_still_goes_to_the_direct_solver_if_that_saves_much(monkeypatch):
    slow = use(monkeypatch, replace(device_named("numpy", 10**12)))
    vars(slow)["speed"] = 1e10
    fields = [tq.Field("a", cap(128, 0.001), noise=tq.WhiteNoise(1e-6))]
    plan = tq.plan(fields, {("a", "a"): red(383)}, tq.Bins([2, 200, 380]), device="cuda")
    assert (plan.solver, plan.device) == ("direct", None)
    assert "the CPU is the quicker here" in plan.reason


@pytest.mark.parametrize("keywords", [{}, {"weights": "decoupled", "precision": "single"}])
def test_a_saved_estimator_opens_with_no_device(keywords, device, tmp_path, monkeypatch):
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cuda", **keywords)
    qml.save(tmp_path / "estimator.h5")
    qml.estimate(MAPS).save(tmp_path / "result.h5")
    monkeypatch.setattr(options, "cuda", None)
    loaded, result = tq.load(tmp_path / "estimator.h5"), tq.load(tmp_path / "result.h5")
    assert (result.provenance["device"], result.provenance["precision"]) == (device.name, "double")
    assert distance(loaded.estimate(MAPS), result) < 1e-10
    truth = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert matrix_distance(loaded.covariance(truth), qml.covariance(truth)) < 1e-10


@pytest.mark.long("numpy")
def test_opening_it_imports_no_library_of_the_gpu(device, tmp_path):
    tq.Estimator(FIELDS, FIDUCIAL, BINS, device="cuda").save(tmp_path / "estimator.h5")
    code = "import sys, tomoqml; tomoqml.load(sys.argv[1]); print('torch' in sys.modules)"
    assert (
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "estimator.h5"])
        == b"False\n"
    )


@pytest.mark.filterwarnings("ignore:the SimulatedNoise")
def test_simulated_noise_templates_and_the_wiener_filter(device):
    (a, b), fiducial = two_fields()
    rng = np.random.default_rng(0)
    a = a.replace(noise=tq.SimulatedNoise(0.2 * rng.standard_normal((30, 192)), a.noise))
    fields = [a, b.replace(templates=rng.standard_normal((2, 192)))]
    maps = tq.simulate(fields, fiducial, None, 1)
    ours, host = (tq.Estimator(fields, fiducial, BINS, device=each) for each in ("cuda", None))
    assert distance(ours.estimate(maps), host.estimate(maps)) < 1e-8
    found, expected = (each.wiener_filter(maps)["b"] for each in (ours, host))
    np.testing.assert_allclose(found, expected, atol=1e-10 * expected.std(), rtol=0)


def smooth_and_quiet(noise):
    beam = hp.gauss_beam(np.radians(24), 31)
    field = tq.Field("a", cap(8, 0.6), spin=2, noise=tq.WhiteNoise(noise), beam=beam)
    return [field], {("a.E", "a.E"): red(31, 2)}, tq.Bins.linear(2, 13, 4)


def test_an_ill_conditioned_covariance_keeps_as_many_digits_as_on_the_host(device, monkeypatch):
    """Both are backward stable. Without its refinement, the device loses a factor of 60."""
    monkeypatch.setattr(costs, "_TILES", (320, 320))
    ours, host = (
        tq.Estimator(*smooth_and_quiet(1e-10), solver="dense", device=each)._solution.solver.quality
        for each in ("cuda", None)
    )
    assert ours.rounding < 5 * host.rounding


def test_a_singular_covariance_is_named(device):
    with pytest.raises(tq.InputError, match="the covariance of 'a' is not positive definite"):
        tq.Estimator(*smooth_and_quiet(1e-30), device="cuda")


def job_in(folder, keys):
    text = "bins = {lmin = 2, lmax = 9, width = 4}\n[[field]]\nname = 'a'\nmap = 'map.fits'\n"
    (folder / "job.toml").write_text(f"{text}[estimator]\nworkdir = 'work'\n{keys}")
    return Job(folder / "job.toml")


def test_a_job_with_no_theory_holds_one_matrix_at_a_time(device, tmp_path, monkeypatch):
    hp.write_map(
        tmp_path / "map.fits", np.where(FIELDS[0].mask, MAPS["a"][0], hp.UNSEEN), dtype=float
    )
    made, make = [], solver._make_weights

    def watched(*arguments):
        assert not any(each() for each in made)
        weights = make(*arguments)
        made.append(weakref.ref(weights.triangles[0]))
        return weights

    monkeypatch.setattr(solver, "_make_weights", watched)
    job = job_in(tmp_path, "device = 'cuda'")
    assert job.plan().device == device.name
    gc.disable()  # a collection knows nothing of the device's memory, and may never come
    try:
        result = job.run(progress=False)
    finally:
        gc.enable()
    assert len(made) > 2
    assert result.provenance["device"] == device.name
    (tmp_path / "work").rename(tmp_path / "earlier")
    # The rounds end with a search, which is good to far less than the tolerance of 0.2 sigma.
    assert distance(result, job_in(tmp_path, "solver = 'dense'").run(progress=False)) < 1e-3
