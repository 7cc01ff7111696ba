"""Repeated measurements, and the cells of the tables that show them."""

import numpy as np

from .measure import measure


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


def stages(run):
    """The seconds of the stages that take a hundredth of a run or more."""
    return ", ".join(
        f"{name} {each:.3g}" for name, each in run["stages"].items() if each > run["seconds"] / 100
    )


def gigabytes(run):
    return f"{run['memory'] / 1e9:.2f} ({run['plan']['memory'] / 1e9:.2f})"


def seconds(run):
    """The time of a run, with the planner's in brackets."""
    return "{} ({})".format(
        *(f"{x:.3g}" if x < 100 else f"{x:,.0f}" for x in (run["seconds"], run["plan"]["seconds"]))
    )
