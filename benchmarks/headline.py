"""The jobs that people run, beside their inversion time and other codes."""

import importlib.util
import tempfile

import click

from .measure import measure
from .report import gigabytes, quickest, row, seconds, stages

# The jobs of the table, and the other codes that finish each in minutes.
RIVALS = {
    "survey4x16": ("NaMaster",),
    "survey1x32": ("NaMaster",),
    "survey3+3x16": ("NaMaster",),
    "survey1+1x32": ("NaMaster",),
    "survey10x16": ("NaMaster",),
    "windowed4x16": (),
    "windowed1x32": (),
    "windowed3+3x16": (),
    "windowed1+1x32": (),
    "4x16": ("qmlfast", "QUBE"),
    "10x16": ("qmlfast",),
    "1x32": ("qmlfast", "QUBE"),
    "3x32": ("qmlfast",),
    "tqu16": ("QUBE",),
    "1x64": (),
}


@click.command()
@click.argument("jobs", nargs=-1)
@click.option(
    "--qmlfast", "checkout", type=click.Path(exists=True, resolve_path=True), help="A checkout."
)
@click.option("--namaster", "python", help="A Python that has both NaMaster and tomoqml.")
@click.option("--limit", default=300.0, help="Seconds after which qmlfast or QUBE is over.")
@click.option("--alone", is_flag=True, help="Leave out the other codes.")
def table(jobs, checkout, python, limit, alone):
    """Each job beside its inversion time, and any of qmlfast, QUBE and NaMaster."""
    present = {"qmlfast": checkout, "QUBE": importlib.util.find_spec("qube"), "NaMaster": python}
    names = ("Job", "Best seconds (planned)", "Median", "Of which", "Inversion, s", "x inversion")
    row(*names, "Peak GB (planned)", "Other codes", header=True)
    for job in jobs or RIVALS:
        ours, inverse = quickest(job, ["ours", "inversion"])
        others = [
            _namaster(job, ours, python)
            if name == "NaMaster"
            else _exact(job, ours, name, limit, checkout)
            for name in RIVALS.get(job, ())
            if present[name] and not alone
        ]
        row(
            job,
            seconds(ours),
            f"{ours['median']:.3g}",
            stages(ours),
            f"{inverse['seconds']:.3g}",
            f"{ours['seconds'] / inverse['seconds']:.2f}",
            gigabytes(ours),
            "; ".join(others),
        )


def _exact(job, ours, name, limit, checkout):
    """Describe a run of qmlfast or QUBE. It runs once, so our best run would flatter us."""
    run = measure("rival", job, name=name, limit=limit, checkout=checkout)
    if run is None:
        return f"{name} takes over {limit / ours['median']:.3g} x as long"
    return (
        f"{name} takes {run['seconds'] / ours['median']:.3g} x as long, "
        f"and agrees to {run['difference']:.0e} sigma"
    )


def _namaster(job, ours, python):
    run = measure("beside_namaster", job, python=python)
    errors = ", ".join(f"{name} {ratio:.2f}" for name, ratio in run["errors"].items())
    return (
        f"NaMaster takes {run['seconds']:.3g} s, {run['seconds'] / ours['median']:.2g} x as long "
        f"({run['spectra']:.3g} s without the covariance); its error bars over ours: {errors}"
    )


@click.command()
@click.argument("data", type=click.Path(exists=True, resolve_path=True))
def wise(data):
    """examples/wise.toml from files to outputs. DATA holds its inputs."""
    run = measure("job_file", "examples/wise.toml", data=data)
    inverse = min(measure("inversion_of", run["plan"]["groups"])["seconds"] for _ in range(2))
    names = ("Seconds (planned)", "Of which", "Inversion, s", "x inversion", "Peak GB (planned)")
    row(*names, "Estimators, s", header=True)
    row(
        seconds(run),
        stages(run),
        f"{inverse:.3g}",
        f"{run['seconds'] / inverse:.1f}",
        gigabytes(run),
        ", ".join(f"{each:.0f}" for each in run["estimators"]),
    )


@click.command()
@click.argument("weights", type=click.Choice(["optimal", "decoupled"]))
@click.option("--job", default="ksz", help="surveyksz has fine maps, and ksz8x32 fewer fields.")
@click.option("--workdir", help="Lets the tiles go to a folder below this one.")
def forty(weights, job, workdir):
    """The 40-field job in single precision, with the pulls of further realisations."""
    options = {"weights": weights, "precision": "single", "memory": "20GB"}
    before, more = measure("inversion", job)["seconds"], 8 if job.startswith("survey") else 16
    with tempfile.TemporaryDirectory(dir=workdir) as folder:
        run = measure("ours", job, **options, more=more, workdir=workdir and folder)
    inverse = min(before, measure("inversion", job)["seconds"])
    names = ("Weights", "Seconds (planned)", "Of which", "x inversion", "Peak GB (planned)")
    row(*names, "Pulls: mean, variance", header=True)
    row(
        weights,
        seconds(run),
        stages(run),
        f"{run['seconds'] / inverse:.3f}",
        gigabytes(run),
        "{:.3f}, {:.3f} (of {:,})".format(*run["pulls"]),
    )
