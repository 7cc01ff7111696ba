"""What all figures share. They use no global state of Matplotlib, and names are never parsed as TeX."""

import io
from typing import Any

from matplotlib.figure import Figure

from .._core.names import printable
from .._core.types import Pair

DATA, THEORY = "#1f4e79", "#d1662a"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """Notebooks show this figure even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def short_name(name: str) -> str:
    """Return a name that fits in a title. SVG cannot hold control characters, so those are spelt out."""
    return printable(name if len(name) <= 24 else f"{name[:11]}…{name[-11:]}")


def title_of(pair: Pair) -> str:
    """Return the title of a spectrum."""
    return " × ".join(map(short_name, pair))
