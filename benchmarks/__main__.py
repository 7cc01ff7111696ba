"""Benchmarks. Each prints a Markdown table whose ratios come from that one run."""

import itertools
import platform
import tempfile
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_info

import tomoqml as tq

from .cases import Job
from .choices import basis, cluster, decoupled, finest, kernels, limits, patches, scaling
from .gpu import gpu
from .headline import forty, table, wise
from .native import native, polyspec
from .report import row

COMMANDS = [
    table,
    wise,
    forty,
    finest,
    kernels,
    patches,
    limits,
    cluster,
    basis,
    decoupled,
    scaling,
    native,
    polyspec,
    gpu,
]


@click.group(commands=COMMANDS)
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
