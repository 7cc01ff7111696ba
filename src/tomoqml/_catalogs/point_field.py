"""From the objects of a catalogue to an averaged field, and its map."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import float_array, real_array, slices_of
from .._core.errors import InputError, warn
from .._core.types import Array
from .._geometry.averaging.subpixel_power import SubpixelPower, can_be_quartered, subpixel_power_of
from .._geometry.frames import frame_named, rotation_to
from .._geometry.window import window_of_counts
from .._model.degrade import whole_sky
from .._model.field import Field, checked_name, field_on
from .._model.footprint import Census, Footprint
from .._model.noise import PixelNoise
from .scatter import Cells, finest_with_scatter, noise_sums
from .sums import TELLING_COUNT, Objects, ValueSums, checked_objects, look_like_radians


def catalog_field(
    name: str,
    lon: ArrayLike,
    lat: ArrayLike,
    values: ArrayLike,
    nside: int,
    *,
    weights: ArrayLike | None = None,
    spin: int = 0,
    multiplicative_bias: ArrayLike = 0.0,
    frame: str | None = None,
    rotate_to: str | None = None,
) -> tuple[Field, Array]:
    """Turn values at points, such as shear or peculiar velocities, into a map and the field that describes it.

    Each pixel at `nside` holds the weighted mean of its objects, and is modelled as just that: their
    positions, in subpixels of up to 16 times that nside, make its response. The scatter of the values
    within those subpixels gives the noise; rows at one position count as one object. The fiducial
    should go to three times the subpixels' nside, which printing the field shows.
    `Catalog.fields` does the same from a file of any size.

    Args:
        name: The field's name.
        lon: The longitudes in degrees, of shape (object,).
        lat: The latitudes in degrees.
        values: Shape (object,), or for spin 2 (2, object) with (Q, U) in the HEALPix convention.
            Many surveys need `[e1, -e2]`; see the manual's page on catalogues.
        nside: The resolution of the analysis.
        weights: Zero or more, in any unit; by default all equal.
        spin: 0 or 2.
        multiplicative_bias: The m of the whole sample, or for spin 2 a pair (m1, m2). Each component
            is divided by its 1 + m, which may include a shear response, before it is rotated.
        frame: That of the positions, if they are to be rotated.
        rotate_to: The frame of the map, such as `"galactic"`. Q and U are turned with the axes.

    Returns:
        The field, with its noise, and the window of its subpixels as its beam; and the map, of shape
        (12 nside^2,) or (2, 12 nside^2), with NaN in the pixels that hold no object.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 90, 20_000), rng.uniform(-60, 0, 20_000)
        >>> e1, e2 = rng.normal(0, 0.26, (2, 20_000))
        >>> field, shear = tq.catalog_field("s", ra, dec, [e1, -e2], 8, spin=2)
        >>> field.components, shear.shape
        (('s.E', 's.B'), (2, 768))
    """
    checked_name(name)
    if spin not in (0, 2):
        raise InputError(f"the spin of field {name!r} must be 0 or 2, not {spin!r}")
    bias = float_array(multiplicative_bias, f"the multiplicative_bias of field {name!r}")
    bias = bias[None] if bias.shape == (2,) else bias
    response = shear_responses(bias, 1, 2 if spin else 1, f"field {name!r}")
    rotation = rotation_to(f"field {name!r}", frame_named(frame), rotate_to)
    columns = _columns(name, lon, lat, weights, values, spin)
    sums = ValueSums(1, nside, len(columns) - 3, f"binning field {name!r}")
    least, most = np.full(2, np.inf), np.full(2, -np.inf)

    def chunks() -> Iterator[Objects]:
        for part in slices_of(columns[0].size):
            objects, low, high = _checked(name, columns, part)
            least[:], most[:] = np.fmin(least, low), np.fmax(most, high)
            objects = objects._replace(values=objects.values / response.T)
            yield objects if rotation is None else objects.rotated(rotation)

    for objects in chunks():
        sums.add(objects)
    sums.merge_repeats(chunks())
    if not sums.totals[0, :, 0].any():
        raise InputError(f"field {name!r} has no objects with a weight above zero")
    if columns[0].size >= TELLING_COUNT and look_like_radians(least, most):
        warn(f"the positions of field {name!r} are read as degrees, but look like radians")
    return field_of_points(name, sums.cells(0), int(nside))


def shear_responses(multiplicative_bias: ArrayLike, bins: int, ncomp: int, what: str) -> Array:
    """Return 1 + m with axes (bin, component). The outer axis of a list of m is always that of the bins."""
    what = f"the multiplicative_bias of {what}"
    bias = float_array(multiplicative_bias, what)
    if bias.shape not in [(), (bins,), *([(1, 2), (bins, 2)] if ncomp == 2 else [])]:
        forms = "one number" + (f", or one for each of its {bins} bins" if bins > 1 else "")
        if ncomp == 2:
            forms += ", or by component [[m1, m2]]" + (
                " or a pair for each bin" if bins > 1 else ""
            )
        raise InputError(
            f"{what} has shape {bias.shape}: give {forms}. For an m of each object, give their "
            "weighted mean"
        )
    if not np.all((bias > -1) & (bias < np.inf)):
        raise InputError(f"{what} must be finite and above -1, as values are divided by 1 + m")
    return np.broadcast_to(1 + (bias[:, None] if bias.ndim == 1 else bias), (bins, ncomp))


def _columns(
    name: str,
    lon: ArrayLike,
    lat: ArrayLike,
    weights: ArrayLike | None,
    values: ArrayLike,
    spin: int,
) -> list[Array]:
    """Return the longitudes, the latitudes, the weights and each component of the values."""
    lon, lat = (_degrees(each, f"the positions of field {name!r}") for each in (lon, lat))
    values = real_array(values, f"the values of field {name!r}")
    weights = real_array(1.0 if weights is None else weights, f"the weights of field {name!r}")
    wanted = (2, *lon.shape) if spin else lon.shape
    if lon.ndim != 1 or lat.shape != lon.shape or weights.shape not in [(), lon.shape]:
        raise InputError(
            f"field {name!r} needs one longitude, latitude and weight for each object, but those "
            f"have the shapes {lon.shape}, {lat.shape} and {weights.shape}"
        )
    if values.shape != wanted:
        fix = "give them as [Q, U]" if spin else "for a shear, give spin=2"
        raise InputError(
            f"the values of field {name!r} have shape {values.shape}, not {wanted}: {fix}"
        )
    return [lon, lat, np.broadcast_to(weights, lon.shape), *np.atleast_2d(values)]


def _degrees(angles: ArrayLike, what: str) -> Array:
    """Return angles in degrees, from the unit that an astropy quantity or column states."""
    array, unit = real_array(angles, what), getattr(angles, "unit", None)
    if unit is None or not hasattr(unit, "is_equivalent") or not unit.is_equivalent("deg"):
        return array
    return np.asarray(array * unit.to("deg"))


def _checked(name: str, columns: list[Array], part: slice) -> tuple[Objects, Array, Array]:
    entries = float_array([each[part] for each in columns], f"the objects of field {name!r}")

    def describe(row: int) -> str:
        lon, lat, weight, *values = entries[:, row].tolist()
        return (
            f"object {part.start + row} of field {name!r} lies at ({lon}, {lat}), with the weight "
            f"{weight} and the values {values}"
        )

    bins = np.zeros(entries.shape[1], np.int16)
    return checked_objects(Objects(bins, entries[0], entries[1], entries[2], entries[3:]), describe)


def field_of_points(
    name: str, cells: Cells, nside: int, response: float = 1.0
) -> tuple[Field, Array]:
    """Return the field and the map of some objects, whose values are `response` times the true ones."""
    # The objects that two fields share are counted by rows.
    of_rows = cells.row_squares
    squares = None if of_rows is None else np.bincount(cells.owners(nside)[1], of_rows)
    cells, spin = finest_with_scatter(cells, nside), 2 if cells.ncomp == 2 else 0
    large, means = cells.merged(nside), cells.averaging(nside)
    noise = noise_sums(name, cells, large) / response**2
    variance = _variance(cells, noise, large)
    values = whole_sky(means, large.means / response)[slice(None) if spin else 0]
    footprint = Footprint.of_means(name, means, spin)
    footprint.census = Census(
        large.weights, large.squares if squares is None else squares, variance
    )
    footprint.made_from = "objects"
    if footprint.means is not None:
        footprint.made = values.copy(), _subpixel_power(cells, noise, nside, response)
    own_noise = PixelNoise(whole_sky(means, variance))
    return field_on(footprint, own_noise, window_of_counts(cells.nside, spin)), values


def _variance(cells: Cells, noise: Array, large: Cells) -> Array:
    """Return the variance of the means in `large` pixels, given the `noise_sums` of their cells."""
    return np.asarray(np.bincount(cells.owners(large.nside)[1], noise) / large.weights**2)


def _subpixel_power(
    cells: Cells, noise: Array, nside: int, response: float
) -> SubpixelPower | None:
    if not can_be_quartered(nside, cells.nside):
        return None
    quarters = cells.merged(2 * nside)
    variance = _variance(cells, noise, quarters)
    spin = 2 if cells.ncomp == 2 else 0
    return subpixel_power_of(
        cells.averaging(2 * nside), quarters.means / response, cells.ncomp * variance, spin
    )
