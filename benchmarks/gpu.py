"""The dense solver on a GPU, beside that GPU's inversion time, the same machine's cores, and qmlfast."""

import click
import numpy as np

from .measure import measure
from .report import gigabytes, row, seconds, stages

# Each job, and whether the cores and qmlfast finish it in a minute or so.
JOBS = {
    "3x32": (True, True),
    "survey10x32": (True, False),
    "ksz": (False, False),
    "1x128": (False, False),
}


@click.command()
@click.argument("jobs", nargs=-1)
@click.option(
    "--qmlfast", "checkout", type=click.Path(exists=True, resolve_path=True), help="A checkout."
)
@click.option("--limit", default=120.0, help="Seconds after which qmlfast is over.")
def gpu(jobs, checkout, limit):
    """Jobs with device="cuda", with the pulls of further realisations."""
    names = ("Job", "Seconds (planned)", "Of which", "Inversion, s", "x inversion", "Start-up, s")
    row(*names, "GPU GB (planned)", "Host GB (planned)", "Pulls", "Others", header=True)
    for job in jobs or JOBS:
        on_cores, has_rival = JOBS.get(job, (False, False))
        run = measure("ours", job, device="cuda", solver="dense", more=16, answer=on_cores)
        inverse, others = measure("gpu_inversion", job)["seconds"], []
        if on_cores:
            others.append(_beside_the_cores(job, run))
        if has_rival and checkout:
            rival = measure("rival", job, name="qmlfast", limit=limit, checkout=checkout)
            others.append(f"qmlfast {rival['seconds']:.3g} s" if rival else f"qmlfast > {limit} s")
        row(
            job,
            seconds(run),
            stages(run),
            f"{inverse:.3g}",
            f"{run['seconds'] / inverse:.2f}",
            f"{run['start_up']:.1f}",
            f"{run['device_memory'] / 1e9:.1f} ({run['plan']['device_memory'] / 1e9:.1f})",
            gigabytes(run),
            "{:.3f}, {:.3f} (of {:,})".format(*run["pulls"]),
            "; ".join(others),
        )
    print(f"\nOn the {run['plan']['device']}.")


def _beside_the_cores(job, on_gpu):
    run = measure("ours", job, solver="dense", answer=True)
    (values, errors), (own, own_errors) = (np.array(each["answer"]) for each in (run, on_gpu))
    difference = max(np.abs((own - values) / errors).max(), np.abs(own_errors / errors - 1).max())
    return (
        f"{run['plan']['threads']} cores {run['seconds']:.3g} s, the same to {difference:.0e} sigma"
    )
