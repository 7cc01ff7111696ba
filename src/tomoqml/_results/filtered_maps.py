"""Maps of the sky by component, which can draw themselves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._core.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FilteredMaps(dict[str, Array]):
    """This dictionary of full-sky RING maps knows each one's mask and unit."""

    def __init__(
        self, maps: Mapping[str, Array], masks: Mapping[str, Array], units: Mapping[str, str | None]
    ) -> None:
        super().__init__(maps)
        self._masks, self.units = masks, units

    def plot(self) -> Figure:
        """Return a Matplotlib figure of the maps, in which the sky that was not observed is pale."""
        from .sky_figure import sky_figure  # Matplotlib is slow to import

        return sky_figure(self, self._masks, self.units)
