"""Figures of a measurement (spectra, residuals, correlations and windows), and of maps of the sky."""

import io
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._core.names import printable
from .._core.types import Array, Pair, Spectra
from .._geometry import healpix
from .measurement import Measurement

_DATA_COLOUR, _THEORY_COLOUR = "#1f4e79", "#d1662a"
# Names are the user's, and must not be read as TeX.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# Up to this many pairs get a large panel each.
_MOST_PANELS = 21
# A triangle of spectra is legible for up to so many components.
_MOST_IN_TRIANGLE = 12
# A map is this many pixels wide, and a figure shows at most so many.
_MAP_WIDTH, _MOST_MAPS = 600, 48


class NotebookFigure(Figure):
    """Notebooks show this figure even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _short_name(name: str) -> str:
    """Return a name that fits in a title. SVG cannot hold control characters, so those are spelt out."""
    return printable(name if len(name) <= 24 else f"{name[:11]}…{name[-11:]}")


def _title_of(pair: Pair) -> str:
    """Return the title of a spectrum."""
    return " × ".join(map(_short_name, pair))


def figure(
    measurement: Measurement, kind: str, theory: Spectra | None, pairs: Sequence[Pair] | None
) -> Figure:
    """Draw one kind of figure, for some pairs or all."""
    places = [measurement.place(pair) for pair in pairs or measurement.pairs]
    if kind == "correlation":
        return _correlation(measurement, places)
    if kind == "windows":
        return _windows(measurement, places)
    expected = measurement.fiducial_bandpowers if theory is None else measurement.predict(theory)
    # The mean of several realisations is drawn with the error of that mean.
    every = measurement.realisations
    values, errors = every.mean(axis=0), measurement.errors / math.sqrt(len(every))
    label = "fiducial" if theory is None else "theory"
    data = "estimate" if len(every) == 1 else f"mean of {len(every)}"
    rows, columns = _sides(measurement, places)
    is_many, count = len(places) > _MOST_PANELS, max(len(rows), len(columns))
    if kind == "residuals" or (is_many and count > _MOST_IN_TRIANGLE):
        return _overview(measurement, places, (values - expected) / errors, label)
    if kind == "triangle" or is_many:
        return _triangle(measurement, places, (values, errors, expected), (data, label))
    return _panels(measurement, places, (values, errors, expected), (data, label))


def _panels(
    measurement: Measurement,
    places: list[int],
    bandpowers: Sequence[Array],
    labels: tuple[str, str],
) -> Figure:
    """Draw each pair above its residuals. The `bandpowers` are the values, their errors, and what is expected."""
    (values, errors, expected), (name, factor) = bandpowers, _scaling(measurement)
    curves = [factor * each for each in bandpowers]
    out, cells = _grid(len(places), 3.0)
    for place, cell in zip(places, cells, strict=False):
        top, bottom = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0).subplots(sharex=True)
        _spectrum(top, measurement, place, curves, labels)
        top.set_title(_title_of(measurement.pairs[place]), fontsize=10, **_PLAIN)
        unit = measurement.unit(*measurement.pairs[place])
        top.set_ylabel(f"{name}  [{printable(unit)}]" if unit else name, **_PLAIN)
        pulls = (values[place] - expected[place]) / errors[place]
        bottom.axhspan(-1, 1, color="0.9")
        bottom.axhline(0, color=_THEORY_COLOUR, lw=0.8)
        bottom.plot(measurement.bins.ell, pulls, ".", color=_DATA_COLOUR, ms=4)
        reach = max(3.5, 1.2 * np.abs(pulls).max())
        bottom.set(xlabel=r"$\ell$", ylabel=r"$\Delta/\sigma$", ylim=(-reach, reach))
        bottom.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    out.legend(
        *out.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return out


def _grid(count: int, height: float) -> tuple[Figure, list[Any]]:
    """Return a figure, and the places in it of `count` panels."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows, zoom = math.ceil(count / columns), 1.6 if count == 1 else 1
    out = NotebookFigure(
        figsize=(3.9 * columns * zoom, (height * rows + 0.3) * zoom), dpi=110, layout="constrained"
    )
    cells = out.add_gridspec(rows, columns)
    return out, [cells[i // columns, i % columns] for i in range(count)]


def _sides(measurement: Measurement, places: list[int]) -> list[list[str]]:
    """Return the components that stand first in some pairs, and those that stand second."""
    sides = zip(*(measurement.pairs[place] for place in places), strict=True)
    return [[name for name in measurement.components if name in side] for side in sides]


def _scaling(measurement: Measurement) -> tuple[str, Array]:
    """Return whichever of 1, ell and ell (ell + 1) / 2 pi evens out the error bars most, with its label."""
    ell = measurement.bins.ell
    choices = {
        "Cℓ": np.ones(ell.size),
        "ℓ Cℓ": ell,
        "ℓ(ℓ+1) Cℓ / 2π": ell * (ell + 1) / (2 * np.pi),
    }
    size = measurement.errors * np.sqrt((2 * ell + 1) * np.diff(measurement.bins.edges))
    spread = {k: np.log(size * v).std(axis=1).mean() for k, v in choices.items() if v.all()}
    name = min(spread, key=spread.__getitem__)
    return name, choices[name]


def _spectrum(
    axes: Any, measurement: Measurement, place: int, curves: list[Array], labels: tuple[str, str]
) -> None:
    """Draw one pair of the `curves`: the values, their errors, and what is expected."""
    ell, (values, errors, expected) = measurement.bins.ell, (each[place] for each in curves)
    axes.axhline(0, color="0.8", lw=0.6)
    axes.plot(ell, expected, "-" if ell.size > 1 else "_", color=_THEORY_COLOUR, label=labels[1])
    axes.errorbar(ell, values, errors, fmt="o", ms=3, lw=0.9, color=_DATA_COLOUR, label=labels[0])
    axes.ticklabel_format(axis="y", scilimits=(-2, 4))


def _triangle(
    measurement: Measurement, places: list[int], curves: Sequence[Array], labels: tuple[str, str]
) -> Figure:
    """Draw each pair in the column of its first component and the row of its second."""
    (columns, rows), (name, factor) = _sides(measurement, places), _scaling(measurement)
    width, height = max(2.0 * len(columns) + 0.6, 5), max(1.55 * len(rows) + 0.8, 3.6)
    out = NotebookFigure(figsize=(width, height), dpi=110)
    # A fixed layout is many times quicker than a constrained one, for this many panels.
    margins = {
        "left": 0.95 / width,
        "right": 1 - 0.15 / width,
        "bottom": 0.6 / height,
        "top": 1 - 0.5 / height,
    }
    cells = out.add_gridspec(len(rows), len(columns), wspace=0.3, hspace=0.22, **margins)
    pairs = [measurement.pairs[place] for place in places]
    scaled = [factor * each for each in curves]
    units = {measurement.unit(*pair) for pair in pairs}
    lowest = {a: max(rows.index(d) for c, d in pairs if c == a) for a in columns}
    for place, (a, b) in zip(places, pairs, strict=True):
        axes = out.add_subplot(cells[rows.index(b), columns.index(a)])
        _spectrum(axes, measurement, place, scaled, labels)
        unit = measurement.unit(a, b) if len(units) > 1 else None
        title = _title_of((a, b)) + (f" [{_short_name(unit)}]" if unit else "")
        axes.set_title(title, fontsize=8 if len(title) < 22 else 5.5, loc="right", pad=3, **_PLAIN)
        axes.tick_params(labelsize=7, direction="in", labelbottom=rows.index(b) == lowest[a])
        axes.yaxis.get_offset_text().set_fontsize(7)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(4))
    out.supxlabel(r"$\ell$", y=0.1 / height)
    out.supylabel(
        f"{name}  [{printable(unit)}]" if len(units) == 1 and (unit := units.pop()) else name,
        x=0.12 / width,
        **_PLAIN,
    )
    out.legend(*axes.get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)
    return out


def _label(axis: Any, names: Sequence[str], positions: Array, most: int = 40, **style: Any) -> None:
    """Put names along an axis, thinned to at most so many."""
    step = math.ceil(len(names) / most)
    axis.set_ticks(
        positions[::step], [*map(printable, names[::step])], fontsize=8, **_PLAIN, **style
    )


def _overview(measurement: Measurement, places: list[int], pulls: Array, label: str) -> Figure:
    """Draw too many pairs for panels: the fit of each, every residual, and their distribution."""
    out = NotebookFigure(figsize=(16, 7), dpi=110, layout="constrained")
    axes = out.subplot_mosaic("ab;ac", width_ratios=(1, 1.1), height_ratios=(2, 1))
    pairs, pulls = [measurement.pairs[place] for place in places], pulls[places]
    rows, columns = _sides(measurement, places)
    fit = np.full((len(rows), len(columns)), np.nan)
    for (a, b), of_pair in zip(pairs, pulls, strict=True):
        fit[rows.index(a), columns.index(b)] = np.mean(of_pair**2)
    image = axes["a"].imshow(
        fit, cmap="viridis", vmin=0, vmax=max(2.0, np.nanmax(fit)), aspect="auto"
    )
    out.colorbar(image, label=f"mean squared residual from the {label}, in σ²")
    _label(axes["a"].yaxis, rows, np.arange(len(rows)))
    _label(axes["a"].xaxis, columns, np.arange(len(columns)), rotation=90)

    edges = np.arange(len(pairs) + 1) - 0.5
    mesh = axes["b"].pcolormesh(
        edges, measurement.bins.edges - 0.5, pulls.T, cmap="RdBu_r", vmin=-4, vmax=4
    )
    out.colorbar(mesh, label=r"$\Delta/\sigma$", extend="both")
    axes["b"].set_ylabel(r"$\ell$")
    _label(axes["b"].xaxis, [_title_of(pair) for pair in pairs], np.arange(len(pairs)), rotation=90)

    x = np.linspace(-4.5, 4.5, 200)
    axes["c"].hist(
        pulls.ravel(), "auto" if pulls.size < 500 else 50, density=True, color=_DATA_COLOUR
    )
    axes["c"].plot(
        x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=_THEORY_COLOUR, label="unit Gaussian"
    )
    axes["c"].set(
        xlabel=rf"$\Delta/\sigma$: mean {pulls.mean():.2f}, rms {np.sqrt(np.mean(pulls**2)):.2f}"
    )
    axes["c"].legend(frameon=False)
    return out


def _correlation(measurement: Measurement, places: list[int]) -> Figure:
    """Draw the correlation matrix of the bandpowers."""
    nband = len(measurement.bins)
    # More bandpowers than the image has pixels would only blur: show the leading pairs.
    shown = np.array(places[: max(1, 900 // nband)])
    sigma = measurement.errors[shown].ravel()
    matrix = measurement.covariance(shown) / np.outer(sigma, sigma)
    out = NotebookFigure(
        figsize=(9.5, 8), dpi=110 if len(matrix) < 300 else 170, layout="constrained"
    )
    axes = out.subplots()
    extent = (0, len(shown), len(shown), 0)
    image = axes.imshow(
        matrix, cmap="RdBu_r", vmin=-1, vmax=1, extent=extent, interpolation="nearest"
    )
    out.colorbar(image, label="correlation of bandpowers", shrink=0.8)
    if len(shown) == 1:
        centres, names = (
            (np.arange(nband) + 0.5) / nband,
            [f"{ell:g}" for ell in measurement.bins.ell],
        )
        axes.set(xlabel=r"$\ell$", ylabel=r"$\ell$")
        axes.set_title(_title_of(measurement.pairs[shown[0]]), **_PLAIN)
    else:
        centres, names = (
            np.arange(len(shown)) + 0.5,
            [_title_of(measurement.pairs[place]) for place in shown],
        )
        some = (
            f"the first {len(shown)} of {len(places)} pairs; " if len(shown) < len(places) else ""
        )
        axes.set_title(
            f"{some}ℓ = {measurement.bins.lmin} to {measurement.bins.lmax} within each pair"
        )
        for edge in range(1, len(shown) if len(shown) <= _MOST_PANELS else 0):
            axes.axhline(edge, color="0.6", lw=0.4)
            axes.axvline(edge, color="0.6", lw=0.4)
    _label(axes.yaxis, names, centres)
    _label(axes.xaxis, names, centres, rotation=90)
    return out


def _windows(measurement: Measurement, places: list[int]) -> Figure:
    """Draw the bandpower windows of each pair, or of a sample of them if there are many."""
    shown = places
    if len(places) > _MOST_PANELS:
        shown = [places[i] for i in np.linspace(0, len(places) - 1, 12).astype(int)]
    out, cells = _grid(len(shown), 2.4)
    for place, cell in zip(shown, cells, strict=True):
        axes, pair = out.add_subplot(cell), measurement.pairs[place]
        window = measurement.window(pair)[:, : 2 * measurement.bins.lmax + 1]
        for band, (lo, hi) in enumerate(pairwise(measurement.bins.edges)):
            axes.axvspan(lo - 0.5, hi - 0.5, color="0.93" if band % 2 else "white", lw=0)
            axes.stairs(window[band], np.arange(window.shape[1] + 1) - 0.5, baseline=None, lw=1)
        # Power past the bands can alias strongly into the last ones; the bands set the scale.
        in_bands = window[:, : measurement.bins.lmax + 1]
        axes.set(
            xlabel=r"$\ell$",
            ylabel=r"$W_{b\ell}$",
            ylim=(min(in_bands.min(), -0.1 * in_bands.max()) * 1.1, in_bands.max() * 1.15),
        )
        axes.set_title(_title_of(pair), fontsize=10, **_PLAIN)
    if len(shown) < len(places):
        out.suptitle(f"{len(shown)} of {len(places)} pairs")
    return out


def sky_figure(
    maps: Mapping[str, Array], masks: Mapping[str, Array], units: Mapping[str, str | None]
) -> Figure:
    """Draw each map in the Mollweide projection, with a colour scale of its own."""
    names = list(maps)[:_MOST_MAPS]
    columns = math.ceil(math.sqrt(len(names)))
    rows, zoom = math.ceil(len(names) / columns), 1.6 if len(names) == 1 else 1
    out = NotebookFigure(
        figsize=(4.8 * columns * zoom, 2.4 * rows * zoom), dpi=110, layout="constrained"
    )
    is_sky, longitude, latitude = _mollweide()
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
        axes.set_title(_short_name(name), fontsize=10, **_PLAIN)
        axes.set_axis_off()
        out.colorbar(shown, shrink=0.8).set_label(printable(units[name] or ""), **_PLAIN)
    if len(names) < len(maps):
        out.suptitle(f"the first {len(names)} of {len(maps)} maps")
    return out


def _mollweide() -> tuple[Array, Array, Array]:
    """Return which pixels of the image are on the sky, and their longitudes and latitudes in degrees."""
    x, y = np.meshgrid(
        np.linspace(-1.01, 1.01, _MAP_WIDTH), np.linspace(-1.01, 1.01, _MAP_WIDTH // 2)
    )
    is_sky = x**2 + y**2 < 1
    angle = np.arcsin(y[is_sky])
    latitude = np.degrees(np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi))
    return is_sky, -180 * x[is_sky] / np.cos(angle) % 360, latitude
