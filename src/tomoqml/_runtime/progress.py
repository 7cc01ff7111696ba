"""Progress through the stages of a job as one fraction, and the bar that shows it."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from tqdm import tqdm

from .._core.errors import InputError

#: Seconds before the bar appears, so that quick work stays silent.
DELAY = 3.0

#: Is called with the name of the present stage, and the fraction of the whole job that is finished.
Report = Callable[[str, float], None]


class Tracker:
    """Calls `report(stage, fraction of the whole job)`, given the expected cost of each stage."""

    def __init__(
        self, costs: Mapping[str, float] | None = None, report: Report | None = None
    ) -> None:
        self._costs, self._report = costs or {}, report
        self._earlier_cost = 0.0

    def start(self, stage: str) -> Callable[[float], None]:
        """Begin a stage. Call the returned function with the share of it that is finished."""
        before, cost = self._earlier_cost, self._costs.get(stage, 0.0)
        total = sum(self._costs.values()) or 1.0
        self._earlier_cost += cost

        def done(share: float) -> None:
            if self._report is not None:
                self._report(stage, min(float(before + share * cost) / float(total), 1.0))

        done(0.0)
        return done


@contextmanager
def reporter(progress: bool | Report | None) -> Iterator[Report | None]:
    """Yield the function that a solver reports to, given the user's `progress`."""
    if callable(progress):
        yield progress
    elif progress is False:
        yield None
    elif progress is True or progress is None:
        is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
        with tqdm(
            total=1.0,
            delay=DELAY,
            mininterval=0.3 if is_interactive else 10 * DELAY,
            miniters=0,
            smoothing=0,
            leave=not is_interactive,
            bar_format="{desc:<11}{percentage:3.0f}% |{bar:30}| {elapsed} gone, {remaining} left",
        ) as bar:

            def report(stage: str, fraction: float) -> None:
                bar.set_description_str(stage, refresh=False)
                # The bar stays just below its total, which rounding could otherwise pass.
                bar.update(min(fraction - bar.n, (1 - bar.n) * (1 - 1e-9)))

            yield report
    else:
        raise InputError("progress must be True, False or a function of (stage, fraction)")
