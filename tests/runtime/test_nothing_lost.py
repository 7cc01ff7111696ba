"""Signals, damaged files and failing outputs give the right answer or a clear error."""

import copy
import errno
import fcntl
import json
import os
import pickle
import shutil
import stat
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from helpers import (
    FORMATS,
    ROOT,
    distance,
    matrix_distance,
    saved_maps,
    small_result,
    two_fields,
    zero_a_sector,
)

import tomoqml as tq

pytestmark = pytest.mark.threaded

FIELDS, FIDUCIAL = two_fields()
BINS, MAPS = tq.Bins.linear(2, 9, 4), tq.simulate(FIELDS, FIDUCIAL, None, 1)


def signalled(work, signal, folder, trials):
    command = [
        sys.executable,
        ROOT / "tests/support/interrupted.py",
        work,
        signal,
        folder,
        str(trials),
    ]
    # Threads must hand on a Ctrl-C, but have no part in a kill. There they would only slow the trials.
    env = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if signal == "SIGKILL" else {})
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=env)
    return set(json.loads(done.stdout))


@pytest.mark.long("result-SIGKILL*", "estimator-SIGINT*")
@pytest.mark.parametrize(("signal", "ending"), [("SIGINT", "interrupted"), ("SIGKILL", "killed")])
@pytest.mark.parametrize("work", ["result", "estimator"])
def test_a_stopped_save_leaves_the_old_file_or_the_new(work, signal, ending, tmp_path):
    outcomes = signalled(work, signal, tmp_path, 25)
    assert f"{ending}, old" in outcomes
    assert outcomes <= {f"{ending}, old", f"{ending}, new"}
    small_result().save(tmp_path / "saved.h5")  # which clears what killed saves left
    assert sorted(path.name for path in tmp_path.iterdir()) == ["earlier.h5", "saved.h5"]


@pytest.mark.long("memory-SIGINT*", "disk-SIGKILL*")
@pytest.mark.parametrize(("signal", "ending"), [("SIGINT", "interrupted"), ("SIGKILL", "killed")])
@pytest.mark.parametrize("tiles", ["memory", "disk"])
def test_a_stopped_run_resumes_to_the_same_answer(tiles, signal, ending, tmp_path):
    assert signalled(tiles, signal, tmp_path, 8) == {f"{ending}, right"}


@pytest.mark.long
def test_an_estimator_is_whole_after_an_interrupt(tmp_path):
    assert signalled("use", "SIGINT", tmp_path, 10) == {"interrupted, right"}


@pytest.mark.long("*_v[234].h5")
@pytest.mark.filterwarnings("ignore:.*far from the maps")
@pytest.mark.parametrize("name", sorted(path.name for path in FORMATS.glob("*.h5")))
def test_a_lost_sector_of_a_saved_file_is_refused_or_harmless(name, tmp_path):
    maps, rng = saved_maps(name), np.random.default_rng(1)

    def answer(path):
        saved = tq.load(path)
        return saved if isinstance(saved, tq.Result) else saved.estimate(maps)

    right, refusals, path = answer(FORMATS / name), 0, tmp_path / name
    for _ in range(60):
        shutil.copyfile(FORMATS / name, path)
        zero_a_sector(path, rng)
        try:
            found = answer(path)
        except tq.InputError:
            refusals += 1
        else:
            assert (distance(found, right), found.chi2, found.dof) == (0, right.chi2, right.dof)
            assert "v1" in name or path.read_bytes() == (FORMATS / name).read_bytes()
    assert refusals


def test_a_version_1_file_with_a_zeroed_chunk_index_is_refused(tmp_path):
    path = shutil.copyfile(FORMATS / "result_v1.h5", tmp_path / "result.h5")
    with h5py.File(path, "r+") as file:
        trace = file.pop("trace")[()]
        chunked = file.create_dataset("trace", data=trace, chunks=(1, 1), fletcher32=True)
        address = chunked.id.get_chunk_info(1).byte_offset.to_bytes(8, "little")
    tq.load(path)
    path.write_bytes(path.read_bytes().replace(address, bytes(8)))
    with pytest.raises(tq.InputError, match="trace is damaged"):
        tq.load(path)


def test_a_result_that_was_edited_is_refused(tmp_path):
    small_result().save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file["estimates"][0, 0] = 1.0
    with pytest.raises(tq.InputError, match="fails its checksum"):
        tq.load(tmp_path / "result.h5")


@pytest.mark.parametrize("resident", [True, False])
def test_a_lost_sector_of_a_checkpoint_is_computed_again(resident, tmp_path, force_layout):
    force_layout(resident=resident)
    rng = np.random.default_rng(2)
    right = tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path).estimate(MAPS)
    for pattern in ["*/*.npy"] * 12 + ["*/manifest.json"]:
        files = sorted(tmp_path.glob(pattern), key=lambda path: path.stat().st_size)
        zero_a_sector(files[-1 - rng.integers(min(len(files), 4))], rng)
        again = tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path).estimate(MAPS)
        assert distance(again, right) == 0


@pytest.mark.parametrize("size", [0, 4, 200])
def test_a_round_of_an_iteration_that_was_cut_short_is_done_again(size, tmp_path):
    right = tq.iterate(FIELDS, MAPS, BINS, workdir=tmp_path).result
    (first,) = tmp_path.glob("rounds-*/round-0.npy")
    whole = first.read_bytes()
    first.write_bytes(whole[:size])
    assert distance(tq.iterate(FIELDS, MAPS, BINS, workdir=tmp_path).result, right) == 0
    assert first.read_bytes() == whole


def test_tiles_that_change_under_an_estimator_are_refused(tmp_path, force_layout):
    force_layout(resident=False)
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path)
    tile = max(tmp_path.glob("*/*.npy"), key=lambda path: path.stat().st_size)
    zero_a_sector(tile, np.random.default_rng(1))
    with pytest.raises(tq.InputError, match="changed or removed while it was in use"):
        qml.estimate(MAPS)


def refuse_locks(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_file_locks_a_job_runs_and_still_keeps_others_out(tmp_path, monkeypatch):
    def start_another(stage, _):
        if stage == "Fisher":
            tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path)

    refuse_locks(monkeypatch, errno.ENOSYS)  # as Lustre does, if it is mounted without them
    with pytest.raises(tq.InputError, match="already running"):
        tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path, progress=start_another)
    found = tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path).estimate(MAPS)
    assert distance(found, tq.Estimator(FIELDS, FIDUCIAL, BINS).estimate(MAPS)) == 0


def test_a_file_system_whose_locks_fail_is_a_clear_error(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOLCK)  # as NFS does, if it has no lock service
    with pytest.raises(tq.InputError, match=r"cannot lock files .* choose a workdir on another"):
        tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path)


def test_a_file_that_another_program_has_locked_is_loaded_and_replaced(tmp_path):
    result, path = small_result(), tmp_path / "result.h5"
    result.save(path)
    with path.open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        assert distance(tq.load(path), result) == 0
        result.save(path)


@pytest.mark.parametrize("tiles", ["memory", "disk"])
def test_an_estimator_serves_several_threads(tiles, tmp_path, force_layout):
    force_layout(tile=100, resident=tiles == "memory")
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, workdir=tmp_path if tiles == "disk" else None)

    def answers(factor):
        truth = {pair: factor * cl for pair, cl in FIDUCIAL.items()}
        return qml.covariance(truth), qml.estimate(
            {k: v + factor / 99 * v for k, v in MAPS.items()}
        )

    right = {factor: answers(factor) for factor in (1, 2, 3)}
    with ThreadPoolExecutor(3) as pool:
        for factor, found in zip([1, 2, 3] * 6, pool.map(answers, [1, 2, 3] * 6), strict=True):
            assert matrix_distance(found[0], right[factor][0]) < 1e-12
            assert distance(found[1], right[factor][1]) < 1e-12


def test_an_iteration_swallows_no_warning_of_another_thread():
    def other_job(*_):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(qml.estimate, {name: 10 * each for name, each in MAPS.items()}).result()

    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        calls = []
        tq.iterate(FIELDS, MAPS, BINS, progress=lambda *_: calls or calls.append(other_job()))
    assert any("far from the maps" in str(each.message) for each in seen)


def test_an_estimator_keeps_its_own_copy_of_the_weights_noise(tmp_path):
    noise = {"a": tq.WhiteNoise(1e-2)}
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS, weights=tq.Weights(noise=noise))
    noise["a"] = tq.WhiteNoise(1.0)
    qml.save(tmp_path / "qml.h5")
    truth = {pair: 2 * cl for pair, cl in FIDUCIAL.items()}
    assert (
        matrix_distance(tq.load(tmp_path / "qml.h5").covariance(truth), qml.covariance(truth))
        < 1e-12
    )


@pytest.mark.parametrize("trip", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_what_inference_returns_can_be_copied_and_pickled(trip):
    def model(amplitude):
        return {pair: amplitude * cl for pair, cl in FIDUCIAL.items()}

    found = tq.iterate(FIELDS, MAPS, BINS, model=model, start={"amplitude": 1.2})
    back = trip(found)
    assert distance(back.result, found.result) == 0
    assert dict(back.parameters.values) == dict(found.parameters.values)
    assert back.history[0].parameters.errors == found.history[0].parameters.errors
    assert not back.result["a", "a"].flags.writeable
    likelihood = tq.WishartLikelihood(found.result)
    assert trip(likelihood)(model(1.1)) == likelihood(model(1.1))
    qml = tq.Estimator(FIELDS, FIDUCIAL, BINS)
    assert distance(trip(qml).estimate(MAPS), qml.estimate(MAPS)) == 0


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
@pytest.mark.parametrize("method", ["save", "save_csv", "save_sacc"])
def test_outputs_keep_their_permissions_and_links(method, mode, tmp_path):
    if method == "save_sacc":
        pytest.importorskip("sacc")
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("earlier")
    target.chmod(mode)
    link.symlink_to(target)
    getattr(small_result(), method)(link)
    assert link.is_symlink()
    assert (stat.S_IMODE(target.stat().st_mode), target.stat().st_size > 100) == (mode, True)


def test_a_new_output_follows_the_umask_and_no_pipe_is_replaced(tmp_path):
    (tmp_path / "plain").touch()
    small_result().save(tmp_path / "new.h5")
    assert (tmp_path / "new.h5").stat().st_mode == (tmp_path / "plain").stat().st_mode
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(tq.InputError, match="a device or a pipe"):
        small_result().save_csv(tmp_path / "pipe")
