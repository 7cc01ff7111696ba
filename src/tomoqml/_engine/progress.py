"""Progress through the stages of a job, as one fraction."""

from collections.abc import Callable, Mapping

Report = Callable[[str, float], None]


class Tracker:
    """Calls `report(stage, fraction of the whole job)`, given the expected cost of each stage."""

    def __init__(
        self, costs: Mapping[str, float] | None = None, report: Report | None = None
    ) -> None:
        self._costs, self._report = costs or {}, report
        self._behind = 0.0

    def start(self, stage: str) -> Callable[[float], None]:
        """Begin a stage. Call the returned function with the share of it that is finished."""
        before, cost = self._behind, self._costs.get(stage, 0.0)
        total = sum(self._costs.values()) or 1.0
        self._behind += cost

        def done(share: float) -> None:
            if self._report is not None:
                self._report(stage, min(float(before + share * cost) / float(total), 1.0))

        done(0.0)
        return done
