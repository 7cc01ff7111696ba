"""A progress bar with the time remaining."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from ._core.errors import InputError
from ._engine.progress import Report

# Seconds before the bar appears, so that quick work stays silent.
DELAY = 3.0


@contextmanager
def reporter(progress: bool | Report | None) -> Iterator[Report | None]:
    """What the engine calls, given the user's `progress`."""
    if callable(progress):
        yield progress
    elif progress is False:
        yield None
    elif progress is True or progress is None:
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        with tqdm(
            total=1.0,
            delay=DELAY,
            mininterval=0.3 if live else 10 * DELAY,
            miniters=0,
            smoothing=0,
            leave=not live,
            bar_format="{desc:<11}{percentage:3.0f}% |{bar:30}| {elapsed} gone, {remaining} left",
        ) as bar:

            def report(stage: str, fraction: float) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update(min(fraction - bar.n, (1 - bar.n) * (1 - 1e-9)))

            yield report
    else:
        raise InputError("progress must be True, False or a function of (stage, fraction)")
