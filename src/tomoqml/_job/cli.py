"""The command line. Each command imports what it needs, so that help comes at once."""

import io
import logging
import sys
import warnings
from collections.abc import Callable
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .._core.errors import AnalysisWarning, InputError
from .._core.names import FIGURE_KINDS, printable
from .._core.version import __version__

if TYPE_CHECKING:
    from .._results.result import Result
    from .job import Job

log = logging.getLogger("tomoqml")
_PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tomoqml")
def commands() -> None:
    """Optimal (QML) angular power spectra of many correlated, masked sky maps."""


def _job_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(
        [
            click.argument("job", type=_PATH),
            click.option("--data", type=_PATH, help="Folder of the inputs, if not the job file's."),
            click.option(
                "--output", type=_PATH, help="Folder for the outputs, if not the job file's."
            ),
            click.option(
                "--scheduler", metavar="ADDRESS", help="A Dask scheduler, or its scheduler file."
            ),
            click.option(
                "--workers", type=click.IntRange(1), help="Start a local Dask cluster of this size."
            ),
        ]
    ):
        command = option(command)
    return command


@commands.command()
@_job_options
def run(
    job: Path, data: Path | None, output: Path | None, scheduler: str | None, workers: int | None
) -> None:
    """Estimate the spectra that a job file describes."""
    from .job import Job

    _run(Job(job, data, output), scheduler, workers)


def _run(job: "Job", scheduler: str | None = None, workers: int | None = None) -> None:
    from .clusters import connect

    with connect(scheduler, workers) as client:
        result = job.run(client)
        job.write(result)  # before the cluster closes, which can fail or hang
    click.echo("\n".join(map(printable, job.summary(result))))


@commands.command()
@_job_options
def plan(
    job: Path, data: Path | None, output: Path | None, scheduler: str | None, workers: int | None
) -> None:
    """Check a job file, and say what it will take."""
    from .._inference.iteration.planning import USUAL_ROUNDS
    from .clusters import connect
    from .job import Job

    checked = Job(job, data, output)
    with connect(scheduler, workers) as client:
        click.echo(checked.plan(client))
    if checked.fiducial is None:
        click.echo(
            f"With no theory table, the time includes {USUAL_ROUNDS} rounds to find the fiducial; "
            "some maps need twice as many."
        )


@commands.command()
@click.argument("result", type=_PATH)
@click.option(
    "--figure", type=_PATH, help="Where to save the figure; by default beside the result."
)
@click.option(
    "--kind", type=click.Choice(FIGURE_KINDS), default="spectra", help="What the figure shows."
)
@click.option(
    "--pair", "pairs", nargs=2, multiple=True, metavar="A B", help="Show this pair; repeatable."
)
def show(result: Path, figure: Path | None, kind: str, pairs: tuple[tuple[str, str], ...]) -> None:
    """Print a saved result as a table, and draw it."""
    from .._estimator.estimator import load
    from .._io.writing import check_writable, replacing
    from .._results.result import Result, measurement_of
    from .._results.tables import remarks

    saved = load(result)
    if not isinstance(saved, Result):
        raise InputError(f"{result} holds an estimator, not a result: apply it to maps in Python")
    drawn = saved.plot(kind, pairs=pairs)
    figure = check_writable(figure or result.with_name(f"{result.stem}_{kind}.png"))
    if figure.suffix[1:].lower() not in drawn.canvas.get_supported_filetypes():
        raise InputError(f"{figure} names no image format: end it with .png, .pdf or .svg")
    measurement = measurement_of(saved)
    click.echo("\n".join(map(printable, [measurement.summary(), *remarks(measurement)])))
    _print_bandpowers(saved, pairs)
    with replacing(figure) as draft:
        drawn.savefig(draft)
    log.info(f"wrote {figure}")


def _print_bandpowers(saved: "Result", pairs: tuple[tuple[str, str], ...]) -> None:
    expected = saved.predict(saved.fiducial)
    for a, b in pairs or saved.pairs:
        unit, values = saved.unit(a, b), saved[a, b].reshape(-1, len(saved.ell))
        notes = (f" [{unit}]" if unit else "") + (
            ", the first realisation" if len(values) > 1 else ""
        )
        click.echo(
            f"\n{printable(f'{a} x {b}{notes}')}\n{'ell':>9}{'C_ell':>14}{'error':>14}{'fiducial':>14}"
        )
        rows = zip(
            pairwise(saved.bins.edges), values[0], saved.error(a, b), expected[a, b], strict=True
        )
        for (lo, hi), *numbers in rows:
            band = f"{lo}-{hi - 1}" if hi > lo + 1 else str(lo)
            click.echo(f"{band:>9}" + "".join(f"{number:14.5e}" for number in numbers))


@commands.command()
@click.argument("job", type=_PATH, default="job.toml")
def init(job: Path) -> None:
    """Write a commented job file to start from."""
    from .._io.writing import check_writable, replacing

    if check_writable(job).exists():
        raise InputError(f"{job} exists already: name another file")
    with replacing(job) as draft:
        draft.write_bytes((resources.files("tomoqml._job") / "template.toml").read_bytes())
    log.info(f"wrote {job}")


@commands.command()
def demo() -> None:
    """Simulate the paper's four fields in this folder, and estimate their spectra."""
    from .demo import write_demo
    from .job import Job

    path = write_demo(Path())
    log.info(f"wrote {path} and its maps")
    job = Job(path)
    # The user chose none of these names, so a file that has one may be anything.
    for key, output in list(job.outputs.items()):
        if output.exists():
            log.warning(f"{output} exists and is kept: tomoqml run {path} would replace it")
            del job.outputs[key]
    _run(job)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + printable(record.getMessage()), err=True)


def main(arguments: list[str] | None = None) -> int:
    """Run a command. Bad input gets one line and the status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may hold what the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    handler, level = _Messages(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", AnalysisWarning)
            warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
            return int(commands.main(arguments, "tomoqml", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 2
    except click.ClickException as error:
        message, status = f"{error.format_message()} See tomoqml --help.", 2
    except InputError as error:
        message, status = str(error), 2
    except MemoryError:
        message, status = "out of memory: set memory and workdir under [estimator]", 1
    except click.Abort:
        message, status = (
            "interrupted; with a workdir, the job resumes from its last checkpoint",
            130,
        )
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
