"""Reading a map, as users call it."""

from __future__ import annotations

import numbers

import numpy as np

from ..._core.checks import whole_number
from ..._core.errors import InputError, warn
from ..._core.types import Array, FilePath
from ..._model.rotated_maps import remember
from ..._model.rotating import rotated
from ..._sphere.frames import frame_of, rotation_to
from ..._sphere.matching import Matching
from ..._sphere.pixels import nside_of
from ..containers.header import given_nest
from .healpix_maps import MAX_NSIDE, Columns, Resolution, open_maps


def read_map(
    path: FilePath,
    column: Columns | None = None,
    *,
    nest: bool | None = None,
    nside: int | None = None,
    fill: float | None = None,
    spin: int | None = None,
    frame: str | None = None,
    rotate_to: str | None = None,
) -> Array:
    """Read HEALPix maps from a table or an array, a HealSparse map, a MOC, or a file of a_lm.

    Args:
        path: The file. It may be compressed, or hold part of the sky. HealSparse and MOCs need the
            extras `healsparse` and `moc`.
        column: A number from 0, counted through all extensions, or a name, from the first
            extension that has it. A list of them gives a stack, such as (Q, U). A column of pixel
            indices does not count. U is negated if the header says `POLCCONV = 'IAU'`. The
            default is the first map, or the primary column of HealSparse records.
        nest: Whether the file is NESTED, if it does not state its ordering.
        nside: The resolution of the result; by default the file's. A larger pixel is the mean of
            those of its parts that have a value. For a MOC or a boolean HealSparse map, that is the
            share of it which is covered. A set of a_lm is summed at the pixels' centres, up to ell
            3 nside - 1; by default at the first power of two that reaches half of its last ell.
            For a list of pixels that states no nside, it is that of their numbers.
        fill: The value of blank pixels, before any mean is taken. Give 0 for a completeness.
        spin: 2 says that the two columns are Q and U, or for a_lm E and B. It matters for `nside`
            and for `rotate_to`. By default they are scalars, but columns that are named as Q or U are
            rotated only if you say which they are.
        frame: That of the file, if it does not state it.
        rotate_to: The frame of the result, such as `"galactic"`, `"equatorial"` or `"ecliptic"`. Each
            pixel moves whole, to within about one pixel of its true place, so masks and noise stay
            what they are, and the estimator models each value at its true place. Rotate all maps of a
            field at one nside. If you save them, or mix them with other maps, give the `Field` `rotated`.

    Returns:
        A full-sky RING map of float64 in the file's unit, with NaN in blank pixels. Its shape is
        (npix,), or (column, npix) for a list of columns.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> import healpy as hp
        >>> hp.write_map("tqu.fits", np.ones((3, 192)), nest=True, coord="G", dtype=np.float32)
        >>> tq.read_map("tqu.fits", ["Q_POLARISATION", "U_POLARISATION"]).shape
        (2, 192)
        >>> tq.read_map("tqu.fits", [1, 2], spin=2, rotate_to="equatorial").shape
        (2, 192)
    """
    nest = given_nest(nest)
    if nside is not None:
        nside = whole_number(nside, "nside", least=1, most=MAX_NSIDE)
    if not isinstance(fill, numbers.Real | None):
        raise InputError(f"fill must be a number, not {fill!r}")
    with open_maps(path, nside) as file:
        chosen = file.find(column)
        if spin not in (None, 0, 2) or (spin and len(chosen) != 2):
            raise InputError("spin must be 0, or 2 with two columns, as in column=[1, 2]")
        stack = file.read(chosen, nest, ("Q", "U") if spin else None, None, Resolution(nside, fill))
    if nest is not None and any(header.nested == (not nest) for header in stack.headers):
        warn(
            f"{path} states its ordering, so nest={nest} is ignored; the map returned is always RING"
        )
    values, rotation = stack.values, None
    if frame is not None or rotate_to is not None:
        rotation = rotation_to(path, frame_of(path, stack.headers[0].frame, frame), rotate_to)
    # healpy gives these names to any two or three maps, so they do not decide.
    if spin is None and any({"Q", "U"} & set(each.stokes.letters) for each in chosen):
        advice = "read Q and U together, with spin=2, or give spin=0 if they are scalars"
        if rotation is not None:
            raise InputError(
                f"columns of {path} are named as Q or U, which turn with the axes in a rotation: {advice}"
            )
        if values.shape[-1] < chosen[0].npix:
            warn(f"columns of {path} are named as Q or U, but are averaged as scalars: {advice}")
    if rotation is not None:
        values = rotated(values, rotation, spin or 0, path)
        remember(values, Matching(rotation, nside_of(values.shape[-1], str(path))))
    return values[0] if isinstance(column, int | np.integer | str | None) else values
