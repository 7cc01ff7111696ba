"""What the dense solver's options and limits cost, and how its time grows."""

import tempfile
import time
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg

import tomoqml as tq

from .cases import Job, job_named, small_patch
from .measure import finish, measure, start, tables
from .report import gigabytes, quickest, row, seconds, stages


def side_by_side(count):
    """The seconds of the slowest of `count` jobs that start together, each on every core."""
    processes = [start("ours", "3x32") for _ in range(count)]
    return max(finish(process)["seconds"] for process in processes)


@click.command()
def finest():
    """One field from nside 4096 to 32, with a noise map and the signal to ell 12,287."""
    run = measure("finest", "1x32")
    row("Sky", "Seconds (planned)", "Peak GB (planned)", "GB before the field is made", header=True)
    row(f"{run['sky']:.1%}", seconds(run), gigabytes(run), f"{run['inputs'] / 1e9:.2f}")


@click.command()
@click.argument("jobs", nargs=-1)
def kernels(jobs):
    """The plain Fisher kernel beside the compiled one."""
    row("Job", "Fisher, s: compiled", "Plain", "Whole job, s: compiled", "Plain", "x", header=True)
    for job in jobs or ("survey10x16", "survey3+3x16", "survey1+1x32", "windowed1+1x32", "1x64"):
        runs = [measure("ours", job, plain_kernel=each) for each in (False, True)]
        fisher, whole = [run["stages"]["Fisher"] for run in runs], [run["seconds"] for run in runs]
        row(job, *(f"{x:.1f}" for x in fisher + whole), f"{whole[1] / whole[0]:.2f}")


@click.command()
def patches():
    """A scalar and a shear field on small patches, which the direct solver takes."""
    row("Job", "Values", "Seconds (planned)", "Peak GB (planned)", "Dense, planned s", header=True)
    for job in ("patch1+1x256", "patch1x512", "patch1+1x256from1024"):
        run, (arguments, keywords) = measure("ours", job), job_named(job).arguments()
        dense = tq.plan(*arguments, **keywords, solver="dense", memory="1TB")
        row(job, sum(dense.groups), seconds(run), gigabytes(run), f"{dense.seconds:,.0f}")


@click.command()
def limits():
    """Many realisations, a tight memory cap, and two jobs side by side."""
    row("Case", "Measured", header=True)
    (run,) = quickest("4x16", ["ours"], more=1000)
    build = run["seconds"] - run["stages"]["estimate"]
    row(
        "1,000 further realisations of 4x16",
        f"{run['more']:.2f} s, {run['more'] / build:.2f} x the build",
    )

    free = measure("ours", "3x32", answer=True)
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:
        capped = measure("ours", "3x32", answer=True, memory="600MB", workdir=folder)
    (a, sigma), (b, _) = (np.array(each["answer"]) for each in (free, capped))
    row(
        "3x32 under 600 MB, with a workdir",
        f"peak {gigabytes(capped)} GB, tiles on {capped['plan']['storage']}, "
        f"{capped['seconds'] / free['seconds']:.2f} x the time, within {np.abs((a - b) / sigma).max():.0e} sigma",
    )
    # A shared machine's speed drifts, so one job and two take turns.
    ratios = [side_by_side(2) / side_by_side(1) for _ in range(5)]
    row(
        "Two 3x32 jobs side by side",
        f"{np.median(ratios):.2f} x the time of one ({min(ratios):.2f} to {max(ratios):.2f})",
    )


@click.command()
@click.option("--job", default="3x32")
def cluster(job):
    """Local Dask workers of one thread each, beside one process of two threads."""
    row("Run", "Seconds (planned)", "Of which", "Peak GB per worker (planned)", header=True)
    seconds = {}
    for label, options in {
        "One process": {"threads": 2},
        "One worker": {"workers": 1},
        "Two workers": {"workers": 2},
    }.items():
        (run,) = quickest(job, ["ours"], **options)
        seconds[label] = run["seconds"]
        memory = f"{run['worker_memory'] / 1e9:.2f} ({run['plan']['worker_memory'] / 1e9:.2f})"
        row(
            label,
            f"{run['seconds']:.1f} ({run['plan']['seconds']:.1f})",
            stages(run),
            memory * ("workers" in options),
        )
    print(
        f"\nTwo workers take {seconds['Two workers'] / seconds['One process']:.2f} times as long as one "
        f"process, and are {seconds['One worker'] / seconds['Two workers']:.2f} times faster than one worker."
    )


@click.command()
def basis():
    """The rank-truncated band basis beside the ring path, in bands of 6 on 5.5% of the sky."""
    row(
        "nside",
        "Tolerance",
        "Modes kept",
        "x the ring path's time",
        "Largest shift, sigma",
        header=True,
    )
    for nside in (16, 32):
        fields = [tq.Field("a", small_patch(nside), noise=tq.WhiteNoise(1e-3))]
        fiducial = {("a", "a"): np.maximum(np.arange(3.0 * nside), 1) ** -2}
        bins, maps = tq.Bins.linear(0, 3 * nside - 1, 6), tq.simulate(fields, fiducial, None, 1)
        for tolerance in (None, 1e-8, 1e-4, 1e-2):
            times = []
            for _ in range(3):
                begin = time.perf_counter()
                factors = tolerance and tq.band_basis(fields, bins, tolerance)
                values, errors = tables(
                    tq.Estimator(fields, fiducial, bins, basis=factors, progress=False).estimate(
                        maps
                    )
                )
                times.append(time.perf_counter() - begin)
            if tolerance is None:
                ring, exact = min(times), values
            else:
                kept = sum(map(len, factors["a"])) / (3 * nside) ** 2
                row(
                    nside,
                    f"{tolerance:g}",
                    f"{kept:.0%}",
                    f"{min(times) / ring:.1f}",
                    f"{np.abs((values - exact) / errors).max():.0e}",
                )


@click.command()
def decoupled():
    """How much decoupled weights widen the errors of five fields at nside 16, in bands of 2."""
    row("Fiducial", "Median error", "Worst combination of bandpowers", header=True)
    for correlation in (None, 0.9, 0.99):
        job, label = Job("5x16"), "The benchmark's, with slopes from -1 to -1.8"
        if correlation:
            auto, z = np.einsum("aal->al", job.cl), np.arange(5)
            job.cl = correlation ** np.abs(z[:, None] - z)[..., None] * np.sqrt(
                auto[:, None] * auto
            )
            label = f"The same, with neighbours correlated at {correlation}"
        arguments = *job.arguments()[0][:2], tq.Bins.linear(2, 47, 2)
        best, ours = (
            tq.Estimator(*arguments, weights=w, progress=False).covariance()
            for w in ("optimal", "decoupled")
        )
        growth = np.median(ours.diagonal() / best.diagonal()), linalg.eigvalsh(ours, best)[-1]
        row(label, *(f"+{np.sqrt(each) - 1:.1%}" for each in growth))


@click.command()
@click.argument("path", default="docs/figures/scaling.png")
def scaling(path):
    """Draw the cost against the number of fields and against nside."""
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    panels = {
        "fields, at nside 16": ([1, 2, 4, 8, 16], "{}x16"),
        "nside, for one field": ([8, 16, 32, 64], "1x{}"),
    }
    series = {
        "optimal": ("ours", {}),
        "decoupled": ("ours", {"weights": "decoupled"}),
        "inversion time": ("inversion", {}),
    }
    for axes, (label, (sizes, pattern)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for colour, (name, (kind, options)) in enumerate(series.items()):
            if name != "decoupled" or label.startswith("fields"):
                jobs = map(pattern.format, sizes)
                seconds = [quickest(job, [kind], 0, **options)[0]["seconds"] for job in jobs]
                axes.loglog(
                    sizes,
                    seconds,
                    "--" if kind == "inversion" else "o-",
                    color=f"C{colour}",
                    label=name,
                )
                print(label, name, np.round(seconds, 2), flush=True)
        axes.set(xlabel=label, ylabel="seconds")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)
    figure.savefig(path)
