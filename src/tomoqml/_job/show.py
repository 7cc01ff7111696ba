"""The command `tomoqml show`."""

import logging
from itertools import pairwise
from pathlib import Path

import click

from .._core.errors import InputError
from .._core.names import printable
from .._estimator.estimator import load
from .._io.writing import check_writable, replacing
from .._results.result import Result, measurement_of
from .._results.tables import remarks

log = logging.getLogger("tomoqml")


def show_result(
    result: Path, figure: Path | None, kind: str, pairs: tuple[tuple[str, str], ...]
) -> None:
    """Print a saved result as a table, and draw it."""
    saved = load(result)
    if not isinstance(saved, Result):
        raise InputError(f"{result} holds an estimator, not a result: apply it to maps in Python")
    drawn = saved.plot(kind, pairs=pairs)
    figure = check_writable(figure or result.with_name(f"{result.stem}_{kind}.png"))
    if figure.suffix[1:].lower() not in drawn.canvas.get_supported_filetypes():
        raise InputError(f"{figure} names no image format: end it with .png, .pdf or .svg")
    measurement = measurement_of(saved)
    click.echo("\n".join(map(printable, [measurement.summary(), *remarks(measurement)])))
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
    with replacing(figure) as draft:
        drawn.savefig(draft)
    log.info(f"wrote {figure}")
