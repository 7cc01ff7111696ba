"""Maps of the sky by component, which can draw themselves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from .._core.names import printable
from .._core.types import Array
from .._geometry import healpix
from .figures import PLAIN, NotebookFigure, short_name

_WIDTH, _MOST_MAPS = 600, 48


def sky_figure(
    maps: Mapping[str, Array], masks: Mapping[str, Array], units: Mapping[str, str | None]
) -> Figure:
    """Draw each map with a scale of its own."""
    names = list(maps)[:_MOST_MAPS]
    columns = math.ceil(math.sqrt(len(names)))
    rows, zoom = math.ceil(len(names) / columns), 1.6 if len(names) == 1 else 1
    out = NotebookFigure(
        figsize=(4.8 * columns * zoom, 2.4 * rows * zoom), dpi=110, layout="constrained"
    )
    is_sky, longitude, latitude = _projection()
    for place, name in enumerate(names, 1):
        values, axes = maps[name], out.add_subplot(rows, columns, place)
        at = healpix.pixels_at(healpix.nside_of(values.size, "the map"), longitude, latitude)
        image, opacity = np.zeros((2, *is_sky.shape))
        image[is_sky], opacity[is_sky] = values[at], np.where(masks[name][at], 1, 0.35)
        reach = np.abs(values[masks[name]]).max() or 1
        shown = axes.imshow(
            image, alpha=opacity, cmap="RdBu_r", vmin=-reach, vmax=reach, origin="lower"
        )
        axes.contour(is_sky, [0.5], colors="0.6", linewidths=0.5)
        axes.set_title(short_name(name), fontsize=10, **PLAIN)
        axes.set_axis_off()
        out.colorbar(shown, shrink=0.8).set_label(printable(units[name] or ""), **PLAIN)
    if len(names) < len(maps):
        out.suptitle(f"the first {len(names)} of {len(maps)} maps")
    return out


def _projection() -> tuple[Array, Array, Array]:
    """Return which pixels of the image are on the sky, and their longitudes and latitudes in degrees."""
    x, y = np.meshgrid(np.linspace(-1.01, 1.01, _WIDTH), np.linspace(-1.01, 1.01, _WIDTH // 2))
    is_sky = x**2 + y**2 < 1
    angle = np.arcsin(y[is_sky])
    latitude = np.degrees(np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi))
    return is_sky, -180 * x[is_sky] / np.cos(angle) % 360, latitude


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
        return sky_figure(self, self._masks, self.units)
