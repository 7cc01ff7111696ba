"""One measurement, in a process of its own. It prints its figures as one line of JSON."""

import gc
import io
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import nullcontext, redirect_stderr
from itertools import pairwise
from pathlib import Path

import ducc0
import numpy as np
from scipy.linalg import lapack

import tomoqml as tq
from tomoqml._job import job as job_files
from tomoqml._job.clusters import local_cluster
from tomoqml._runtime.threads import thread_count
from tomoqml._solvers.dense import costs, passes
from tomoqml._solvers.dense.kernel.plain import PlainKernel

from . import namaster, polyspec, rivals
from .cases import Job, finest_maps, job_named


def start(what, job, threads=None, python=sys.executable, **options):
    """Begin a measurement in a fresh process."""
    command = [python, "-m", "benchmarks.measure", json.dumps([what, job, options])]
    limits = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if threads else ()
    env = os.environ | dict.fromkeys(limits, str(threads))
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1], env=env)


def finish(process):
    """Its figures, or None if it ran past its limit."""
    output = process.communicate()[0]
    if process.returncode == -signal.SIGALRM:
        return None
    if process.returncode:
        raise SystemExit(f"this measurement failed: {process.args[-1]}")
    return json.loads(output.splitlines()[-1])


def measure(what, job, **options):
    return finish(start(what, job, **options))


def peak_memory():
    """Of this process alone. On Linux, ru_maxrss starts from the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def tables(result):
    return np.array([result[p] for p in result.pairs]), np.array(
        [result.error(*p) for p in result.pairs]
    )


def ours(job, more=0, workers=0, answer=False, plain_kernel=False, **keywords):
    """From the inputs to estimates and errors. `more` realisations follow, timed apart."""
    maps, marks = job.maps(), {}
    if plain_kernel:
        passes.kernel_for = costs.kernel_for = PlainKernel
    start_up = gpu_start_up() if keywords.get("device") else 0
    with local_cluster(workers, 1) if workers else nullcontext() as client:
        if client:  # the workers' imports are no part of the job
            client.run(Job("1x4").maps)
        arguments, own = job.arguments()
        plan = tq.plan(*arguments, **own | keywords, client=client)
        del arguments  # the job must not find what the plan has made of its fields
        gc.collect()
        marks["set-up"] = begin = time.perf_counter()
        arguments, own = job.arguments()

        def note(stage, _):
            marks.setdefault(stage, time.perf_counter())

        qml = tq.Estimator(*arguments, **own | keywords, client=client, progress=note)
        note("estimate", 0)
        result = qml.estimate(maps)
        values, errors = tables(result)
        end = time.perf_counter()
        workers_peak = max(client.run(peak_memory).values()) if client else 0
    out = {
        "seconds": end - begin,
        "stages": dict(zip(marks, np.diff([*marks.values(), end]), strict=True)),
        "memory": peak_memory(),
        "worker_memory": workers_peak,
        "start_up": start_up,
        "device_memory": sys.modules["torch"].cuda.max_memory_reserved() if start_up else 0,
        "plan": vars(plan),
        "samples": result.provenance.get("monte_carlo"),
    }
    truth = np.array(list(result.predict(arguments[1]).values()))
    out["pulls"] = [
        np.mean((values - truth) / errors),
        np.var((values - truth) / errors),
        values.size,
    ]
    if answer:
        out["answer"] = [values.tolist(), errors.tolist()]
    if more:
        maps, begin = job.maps(more), time.perf_counter()
        result = qml.estimate(maps)
        out["more"] = time.perf_counter() - begin
        pulls = (tables(result)[0] - truth[:, None]) / errors[:, None]
        out["pulls"] = [pulls.mean(), pulls.var(), pulls.size]
    return out


def gpu_start_up():
    """Import PyTorch and load its kernels, by a job that is too small to take any time itself."""
    begin, job = time.perf_counter(), job_named("survey2x4")
    (fields, fiducial, _), _ = job.arguments()
    tq.Estimator(fields, fiducial, tq.Bins([2, 9]), solver="dense", device="cuda").estimate(
        job.maps()
    )
    return time.perf_counter() - begin


def finest(job):
    """One field from nside 4096, whose double-precision inputs stay in memory throughout."""
    mask, variance, values = finest_maps()
    inputs, begin = peak_memory(), time.perf_counter()
    fields = [tq.Field("g", mask, noise=tq.PixelNoise(variance), nside=job.nside)]
    fiducial = {("g", "g"): 1e-4 / np.arange(1.0, 3 * 4096 + 1)}
    arguments = fields, fiducial, tq.Bins.linear(2, 2 * job.nside + 1, 4)
    plan = tq.plan(*arguments)
    result = tq.Estimator(*arguments, progress=False).estimate({"g": values})
    return {
        "seconds": time.perf_counter() - begin,
        "inputs": inputs,
        "memory": peak_memory(),
        "plan": vars(plan),
        "sky": result.provenance["sky"]["g"]["used"],
    }


def job_file(path, data):
    """From a job file to its outputs, with the stages of all its estimators added up."""
    marks = [("reading", time.perf_counter())]

    def note(stage, _=0):
        if stage != marks[-1][0]:
            marks.append((stage, time.perf_counter()))

    with tempfile.TemporaryDirectory() as folder:
        job = job_files.Job(path, data, folder)
        note("planning")
        plan = job.plan()
        note("set-up")
        result = job.run(progress=note)
        note("writing")
        job.write(result)
        note("end")
    stages = Counter()
    for (stage, begin), (_, end) in pairwise(marks):
        stages[stage] += end - begin
    del stages["planning"]
    starts = [when for stage, when in marks if stage in ("covariance", "writing")]
    return {
        "seconds": stages.total(),
        "stages": stages,
        "estimators": np.diff(starts).tolist(),
        "memory": peak_memory(),
        "plan": vars(plan),
    }


def inversion(job):
    return inversion_of(job.groups)


def inversion_of(groups):
    """LAPACK's dpotrf and dpotri on matrices of some sizes, scaled as n^3 from 12,000 for larger ones."""
    n = min(groups[0], 12_000)
    lapack.dpotrf(np.eye(500))
    matrix = np.full((n, n), 0.5, order="F")
    matrix.flat[:: n + 1] = n
    begin = time.perf_counter()
    lapack.dpotri(lapack.dpotrf(matrix, overwrite_a=True, clean=False)[0], overwrite_c=True)
    return {"seconds": (time.perf_counter() - begin) * sum((size / n) ** 3 for size in groups)}


def gpu_inversion(job):
    """PyTorch's Cholesky factor and inverse on the GPU, scaled as n^3 from 36,000. It is the best of three."""
    import torch

    n, times = min(job.groups[0], 36_000), []
    matrix = torch.full((n, n), 0.5, dtype=torch.float64, device="cuda").fill_diagonal_(n)
    for _ in range(3):
        begin = time.perf_counter()
        float(torch.cholesky_inverse(torch.linalg.cholesky(matrix))[0, 0])
        times.append(time.perf_counter() - begin)
    return {"seconds": min(times) * sum((size / n) ** 3 for size in job.groups)}


def transform_pair(job):
    """One full-sky, spin-0 synthesis and its adjoint to 3 nside - 1, on all threads. It is the best of several."""
    rings, times = ducc0.healpix.Healpix_Base(job.nside, "RING").sht_info(), []
    settings = {"lmax": job.lmax, "spin": 0, "nthreads": thread_count(), **rings}
    alm = np.ones((1, (job.lmax + 1) * (job.lmax + 2) // 2), complex)
    while len(times) < 7 or sum(times) < 1:
        begin = time.perf_counter()
        ducc0.sht.adjoint_synthesis(map=ducc0.sht.synthesis(alm=alm, **settings), **settings)
        times.append(time.perf_counter() - begin)
    return {"seconds": min(times)}


def beside_polyspec(job, checkout, bands):
    """Both codes on one field in equal bands, with the largest differences of their results."""
    (fields, fiducial, _), keywords = job.arguments()
    bins, maps = tq.Bins(np.linspace(2, job.lmax, bands + 1).round()), job.maps()
    begin = time.perf_counter()
    result = tq.Estimator(
        fields, fiducial, bins, deproject_below=0, progress=False, **keywords
    ).estimate(maps)
    seconds, ((values,), (errors,)) = time.perf_counter() - begin, tables(result)
    departures, sigma, figures = polyspec.estimate(job, bins.edges, maps["f0"], checkout)
    shifts = (values - result.predict(fiducial)["f0", "f0"] - departures) / errors
    return figures | {
        "ours": seconds,
        "shift": np.abs(shifts).max(),
        "errors": np.abs(sigma / errors - 1).max(),
    }


def beside_namaster(job):
    return namaster.compare(job)


def rival(job, name, limit, checkout=None):
    """A small job first, which compiles the code and is checked like the real one."""
    small = Job("tqu4" if 2 in job.spins else f"{len(job.spins)}x4")
    small.mask = np.ones(small.mask.size, bool)
    small.lmax, small.cl = 7, small.cl[..., :8]
    for each in (small, job):
        maps, begin = each.maps(), time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, limit if each is job else 0)
        with redirect_stderr(io.StringIO()):  # qmlfast draws progress bars
            values, errors = (
                rivals.qube(each, maps) if name == "QUBE" else rivals.qmlfast(each, maps, checkout)
            )
        signal.setitimer(signal.ITIMER_REAL, 0)
        out = {"seconds": time.perf_counter() - begin, "memory": peak_memory()}

        (fields, fiducial, bins), _ = each.arguments()
        if name == "QUBE":
            fiducial = {pair: cl * (np.arange(cl.size) >= 2) for pair, cl in fiducial.items()}
        qml = tq.Estimator(
            fields, fiducial, bins, deproject_below=0 if name == "QUBE" else 2, progress=False
        )
        with warnings.catch_warnings(
            action="ignore"
        ):  # the maps hold ell < 2, which QUBE's model lacks
            own, sigma = tables(qml.estimate(maps))
        out["difference"] = max(
            np.abs((values - own) / sigma).max(), np.abs(errors / sigma - 1).max()
        )
        if not out["difference"] < 1e-6:
            raise SystemExit(f"{name} differs by {out['difference']:.2g} sigma on {each.name}")
    return out


if __name__ == "__main__":
    kind, subject, settings = json.loads(sys.argv[1])
    of_jobs = ours, finest, inversion, gpu_inversion, transform_pair, rival
    of_jobs += beside_polyspec, beside_namaster
    function = {each.__name__: each for each in (*of_jobs, job_file, inversion_of)}[kind]
    print(json.dumps(function(job_named(subject) if function in of_jobs else subject, **settings)))
