"""Maps of the sky by component, which can draw themselves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._core.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FilteredMaps(dict[str, Array]):
    """What `Estimator.wiener_filter` returns: a dictionary of full-sky RING maps, by component.

    Attributes:
        units: The unit of each map, by component.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4))
        >>> filtered = qml.wiener_filter(tq.simulate(fields, fiducial, rng=1))
        >>> list(filtered)
        ['g']
    """

    def __init__(
        self, maps: Mapping[str, Array], masks: Mapping[str, Array], units: Mapping[str, str | None]
    ) -> None:
        super().__init__(maps)
        self._masks, self.units = masks, units

    def plot(self) -> Figure:
        """Draw the maps. The sky that was not observed is pale.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> filtered.plot().savefig("filtered.png")
        """
        from .figures import sky_figure  # Matplotlib is slow to import

        return sky_figure(self, self._masks, self.units)
