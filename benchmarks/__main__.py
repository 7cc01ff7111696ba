"""Benchmarks. Each prints a Markdown table whose ratios come from that one run."""

import importlib.util
import itertools
import platform
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg
from threadpoolctl import threadpool_info

import tomoqml as tq

from .cases import Job, small_patch
from .measure import finish, measure, start, tables

# The jobs of the table, and the other codes that finish each in minutes.
RIVALS = {
    "4x16": ("qmlfast", "QUBE"),
    "10x16": ("qmlfast",),
    "1x32": ("qmlfast", "QUBE"),
    "3x32": ("qmlfast",),
    "tqu16": ("QUBE",),
    "1x64": (),
}
SURVEYS = ("4x16", "1x32", "3+3x16", "1+1x32", "10x16")
NATIVE = ("1x32", "1x64", "1x128", "1x256", "1x512", "0+1x256", "3+3x128")
STAGES = ("set-up", "pixels", "covariance", "inverse", "Fisher", "sandwich", "errors", "bandpowers")


def row(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))


def quickest(job, kinds, budget=12.0, **options):
    """Take turns at several measurements, 3 to 12 times. Keep each one's best, with its median."""
    runs = []
    while len(runs) < 3 or (len(runs) < 12 and sum(r[0]["seconds"] for r in runs) < budget):
        runs.append([measure(kind, job, **(options if kind == "ours" else {})) for kind in kinds])
    return [
        min(each, key=lambda run: run["seconds"])
        | {"median": np.median([run["seconds"] for run in each])}
        for each in zip(*runs, strict=True)
    ]


def side_by_side(count):
    """The seconds of the slowest of `count` jobs that start together, each on every core."""
    processes = [start("ours", "3x32") for _ in range(count)]
    return max(finish(process)["seconds"] for process in processes)


def stages(run):
    return ", ".join(
        f"{name} {run['stages'][name]:.3g}" for name in STAGES if name in run["stages"]
    )


def gigabytes(run):
    return f"{run['memory'] / 1e9:.2f} ({run['plan']['memory'] / 1e9:.2f})"


@click.group()
def main():
    """Run them on an otherwise idle machine."""
    cpuinfo = Path("/proc/cpuinfo")
    model = (
        cpuinfo.read_text().split("model name")[-1].split("\n")[0].strip("\t: ")
        if cpuinfo.exists()
        else ""
    )
    threads = tq.plan(*Job("1x4").arguments()[0]).threads
    libraries = {
        f"{each['internal_api']} ({each.get('architecture', 'default')} kernels)"
        for each in threadpool_info()
        if each["user_api"] == "blas"
    }
    machine = f"{model or platform.machine()}, {threads} threads"
    print(machine, f"NumPy {np.__version__}", *sorted(libraries), sep=", ", end="\n\n", flush=True)


@main.command()
@click.argument("jobs", nargs=-1)
@click.option(
    "--qmlfast", "checkout", type=click.Path(exists=True, resolve_path=True), help="A checkout."
)
@click.option("--limit", default=300.0, help="Seconds after which a rival is over.")
@click.option("--alone", is_flag=True, help="Leave out qmlfast and QUBE.")
def table(jobs, checkout, limit, alone):
    """Each job beside its inversion time, the sketch, qmlfast and QUBE."""
    present = {"qmlfast": checkout, "QUBE": importlib.util.find_spec("qube")}
    names = ("Job", "Seconds: best (median)", "Of which", "x inversion", "Sketch, s")
    row(*names, "x faster: qmlfast", "QUBE", "Peak GB (planned)", header=True)
    differences = {}
    for job in jobs or RIVALS:
        sketched = job in ("4x16", "1x32")
        ours, inverse, *sketch = quickest(job, ["ours", "inversion", *["sketch"] * sketched])
        cells = []
        for name in present:
            if alone or name not in RIVALS.get(job, present) or not present[name]:
                cells.append("")
                continue
            run = measure("rival", job, name=name, limit=limit, checkout=checkout)
            # A rival runs once, so our best run would flatter us.
            ratio = (limit if run is None else run["seconds"]) / ours["median"]
            cells.append(f"{'over ' * (run is None)}{ratio:.3g}")
            if run is not None:
                differences[name] = max(differences.get(name, 0), run["difference"])
        ratio = f"{ours['seconds'] / inverse['seconds']:.2f}"
        own = f"{sketch[0]['seconds']:.3g}" if sketch else ""
        seconds = f"{ours['seconds']:.3g} ({ours['median']:.3g})"
        row(job, seconds, stages(ours), ratio, own, *cells, gigabytes(ours))
    for name, difference in differences.items():
        print(f"\n{name} agrees to {difference:.1e} sigma.")


@main.command()
@click.argument("jobs", nargs=-1)
def survey(jobs):
    """Jobs from fine maps with a ragged mask, beside their inversion time. 3+3x16 has 3 of shear."""
    row("Job", "Seconds (planned)", "Of which", "x inversion", "Peak GB (planned)", header=True)
    for job in jobs or SURVEYS:
        ours, inverse = quickest(f"survey{job}", ["ours", "inversion"])
        seconds = f"{ours['seconds']:.3g} ({ours['plan']['seconds']:.2g})"
        row(
            job,
            seconds,
            stages(ours),
            f"{ours['seconds'] / inverse['seconds']:.1f}",
            gigabytes(ours),
        )


@main.command()
@click.argument("jobs", nargs=-1)
@click.option(
    "--figure", "path", help="Also time the dense solver, and draw both against nside here."
)
def native(jobs, path):
    """The iterative solver in transform pairs. 0+1x256 is one shear field at nside 256."""
    names = ("Job", "Seconds (planned)", "Transform pairs", "Probes", "Simulations")
    row(*names, "Peak GB (planned)", header=True)
    seconds = {}
    for job in jobs or NATIVE:
        before, run, after = (
            measure(kind, f"native{job}") for kind in ("transform_pair", "ours", "transform_pair")
        )
        seconds[job], samples = run["seconds"], run["samples"]
        pairs = run["seconds"] / min(before["seconds"], after["seconds"])
        time_taken = f"{run['seconds']:,.1f} ({run['plan']['seconds']:,.0f})"
        row(
            job,
            time_taken,
            f"{pairs:,.0f}",
            samples["probes"],
            samples["simulations"],
            gigabytes(run),
        )
    if path:
        draw_solvers(
            {int(job[2:]): each for job, each in seconds.items() if job.startswith("1x")}, path
        )


def draw_solvers(iterative, path):
    dense = {
        nside: measure("ours", f"native1x{nside}", solver="dense")["seconds"] for nside in (32, 64)
    }
    print(
        "\nThe dense solver:", ", ".join(f"{each:.3g} s at nside {n}" for n, each in dense.items())
    )
    figure = Figure(figsize=(6.4, 3.8), dpi=100, layout="constrained")
    axes, beyond = figure.subplots(), np.array([64, 128, 256])
    axes.loglog(dense.keys(), dense.values(), "o-", color="C0", label="dense")
    axes.loglog(
        beyond, dense[64] * (beyond / 64) ** 6, ":", color="C0", label="dense, scaled as nside⁶"
    )
    axes.loglog(iterative.keys(), iterative.values(), "s-", color="C1", label="iterative")
    axes.set(xlabel="nside", ylabel="seconds")
    axes.set_xticks(list(iterative), map(str, iterative))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path)


@main.command()
@click.argument("checkout", type=click.Path(exists=True, resolve_path=True))
@click.option("--job", default="1x64")
@click.option("--bands", "counts", type=int, multiple=True, default=(4, 12))
def polyspec(checkout, job, counts):
    """The iterative solver beside PolySpec, from a checkout, at the same accuracy."""
    names = ("Bands", "Seconds", "PolySpec, s", "x faster", "Its settings")
    row(*names, "Largest difference", header=True)
    for bands in counts:
        run = measure("beside_polyspec", f"native{job}", checkout=checkout, bands=bands)
        row(
            bands,
            f"{run['ours']:.3g}",
            f"{run['seconds']:,.0f}",
            f"{run['seconds'] / run['ours']:.0f}",
            run["settings"],
            f"{run['shift']:.2f} sigma, and {run['errors']:.1%} in an error bar",
        )


@main.command()
def finest():
    """One field from nside 4096 to 32, with a noise map and the signal to ell 12,287."""
    run = measure("finest", "1x32")
    row("Sky", "Seconds (planned)", "Peak GB (planned)", "GB before the field is made", header=True)
    seconds = f"{run['seconds']:.0f} ({run['plan']['seconds']:.0f})"
    row(f"{run['sky']:.1%}", seconds, gigabytes(run), f"{run['inputs'] / 1e9:.2f}")


@main.command()
@click.argument("weights", type=click.Choice(["optimal", "decoupled"]))
@click.option("--job", default="ksz", help="ksz8x32 is a smaller one of the same kind.")
def forty(weights, job):
    """The 40-field job in single precision, with the pulls of 16 further realisations."""
    before = measure("inversion", job)["seconds"]
    run = measure("ours", job, weights=weights, precision="single", memory="20GB", more=16)
    inverse = min(before, measure("inversion", job)["seconds"])
    names = ("Weights", "Seconds (planned)", "Of which", "x inversion", "Peak GB (planned)")
    row(*names, "Pulls: mean, variance", header=True)
    row(
        weights,
        f"{run['seconds']:.0f} ({run['plan']['seconds']:.0f})",
        stages(run),
        f"{run['seconds'] / inverse:.3f}",
        gigabytes(run),
        "{:.3f}, {:.3f} (of {:,})".format(*run["pulls"]),
    )


@main.command()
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


@main.command()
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


@main.command()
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


@main.command()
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


@main.command()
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


@main.command()
@click.option(
    "--rows", default=100_000_000, help="The size of the catalogue. A row takes 32 bytes of disk."
)
def catalog(rows):
    """Bin a catalogue in each format, beside reading its columns."""
    from . import catalogs  # it needs pyarrow

    kinds = ("reading", "binning")
    row("Format", "Work", "From", "Reading, s", "Binning, s", "x reading", "Peak GB", header=True)
    for ending in catalogs.FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            catalogs.write(path := Path(folder, f"objects.{ending}"), rows)
            for work, source in itertools.product(catalogs.COLUMNS, ("disk", "cache")):
                runs = [
                    [catalogs.measure(path, work, kind, source) for kind in kinds] for _ in range(3)
                ]
                (reading, _), (binning, memory) = np.median(runs, axis=0)
                figures = (reading, binning, binning / reading, memory / 1e9)
                row(ending, work, source, *(f"{x:.2f}" for x in figures))


main()
