"""The iterative solver, beside its transforms, the dense solver and PolySpec."""

import click
import numpy as np
from matplotlib.figure import Figure

from .measure import measure
from .report import gigabytes, row

NATIVE = ("1x32", "1x64", "1x128", "1x256", "1x512", "0+1x256", "3+3x128")


@click.command()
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


@click.command()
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
