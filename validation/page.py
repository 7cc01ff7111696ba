"""Checks and figures, and the page of the manual that they make."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

REFERENCE = Path(__file__).parent / "reference"
DOCS = Path(__file__).parents[1] / "docs/appendix"


@dataclass
class Section:
    """One experiment. Each check is (what, the figure to compare with, ours, lowest, highest)."""

    title: str
    text: str
    checks: list = field(default_factory=list)
    figure: Figure | None = None

    def check(self, what, theirs, ours, low, high):
        """`ours` is a number, or several that must all lie within the limits."""
        self.checks.append((what, theirs, np.atleast_1d(ours), low, high))

    def axes(self, columns=1):
        self.figure = Figure(figsize=(max(6.4, 4.8 * columns), 3.6), dpi=90, layout="constrained")
        return self.figure.subplots(1, columns)

    @property
    def failures(self):
        return [
            f"{self.title}: {what} is {_span(ours)}, outside {low:.3g} to {high:.3g}"
            for what, _, ours, low, high in self.checks
            if not np.all((ours >= low) & (ours <= high))
        ]


def _span(values):
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (values.min(), values.max())))


def run(experiments):
    """Run the experiments, print their figures and return their sections, unless one of them fails."""
    sections = []
    for experiment in experiments:
        sections.append(section := experiment())
        for what, _, ours, low, high in section.checks:
            print(
                f"{section.title}: {what}: {_span(ours)} (allowed {low:.3g} to {high:.3g})",
                flush=True,
            )
    if failures := [failure for section in sections for failure in section.failures]:
        raise SystemExit("\n".join(["FAILED", *failures]))
    return sections


def write(name, introduction, column, experiments):
    """Run the experiments and write their page, unless one of them fails."""
    sections = run(experiments)
    lines = [introduction.strip()]
    (DOCS / "figures").mkdir(parents=True, exist_ok=True)
    for experiment, section in zip(experiments, sections, strict=True):
        key = experiment.__name__
        lines += ["", f"## {section.title}", "", " ".join(section.text.split()), ""]
        lines += [f"| Quantity | {column} | tomoqml | Allowed |", "|---|---|---|---|"]
        lines += [
            f"| {what} | {theirs} | {_span(ours)} | {low:.3g} to {high:.3g} |"
            for what, theirs, ours, low, high in section.checks
        ]
        if section.figure is not None:
            section.figure.savefig(DOCS / f"figures/{key}.png", dpi=section.figure.dpi)
            lines += ["", f"![{section.title}](figures/{key}.png)"]
    (DOCS / f"{name}.md").write_text("\n".join(lines) + "\n", "utf-8")
