"""Files of a_lm, as CMB lensing maps come, and the maps that they stand for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array
from ..._runtime.machine import require_memory
from ..._runtime.threads import thread_count
from ..._sphere.transforms import synthesis
from ..containers.parts import Column, Part


class Harmonics(NamedTuple):
    """Holds one set of coefficients for m >= 0, with the ell and the m of each."""

    ell: Array
    m: Array
    values: Array


def holds_harmonics(part: Part) -> bool:
    """Return whether a part is a table of complex coefficients."""
    return {"real", "imag"} <= set(_numeric_columns(part))


def _numeric_columns(part: Part) -> dict[str, Column]:
    # HEALPix names the first column with its formula, as in "index=l^2+l+m+1".
    return {each.name.lower().split("=")[0].strip(): each for each in part.columns if each.read}


def read_harmonics(part: Part) -> Harmonics:
    """Read the coefficients of a table that has HEALPix's index, columns of ell and m, or healpy's order."""
    path, columns = (
        part.header.path,
        {k: v.values().ravel() for k, v in _numeric_columns(part).items()},
    )
    values = columns["real"] + 1j * columns["imag"]
    if "index" in columns:
        ell = np.floor(np.sqrt(np.maximum(columns["index"] - 1, 0)))
        m = columns["index"] - 1 - ell * (ell + 1)
    elif "m" in columns and {"l", "ell"} & set(columns):
        ell, m = columns.get("l", columns.get("ell", np.zeros(0))), columns["m"]
    else:
        count = math.isqrt(2 * values.size)
        if count * (count + 1) != 2 * values.size:
            raise InputError(
                f"{path} has {values.size} coefficients, which no lmax gives in healpy's order: "
                "save them with healpy.write_alm, which states the ell and m of each"
            )
        m, ell = np.triu_indices(count)
    if not np.all((np.abs(m) <= ell) & (ell < 2**20) & (ell == np.floor(ell)) & (m == np.floor(m))):
        raise InputError(f"{path} lists an ell or an m that no harmonic has: correct it")
    if blank := np.count_nonzero(~np.isfinite(values) & (ell > 1)):
        warn(f"{blank} coefficients of {path} above ell 1 are blank, and count as zero")
    # Those of negative m follow from the others, as the map is real.
    is_kept = np.isfinite(values) & (m >= 0) & (values != 0)
    return Harmonics(ell[is_kept].astype(int), m[is_kept].astype(int), values[is_kept])


def synthesised(
    sets: Sequence[Harmonics], nside: int | None, spin: int, what: str, cap: int | None
) -> tuple[Array, range]:
    """Return maps at the centres of the pixels, and the multipoles that they hold.

    For spin 2, the two sets are E and B, and the maps Q and U. By default `nside` is the first power of
    two to reach half of the last multipole. A map holds none above 3 nside - 1.
    """
    first = min(int(each.ell.min(initial=2**20)) for each in sets)
    last = max(spin, *(int(each.ell.max(initial=0)) for each in sets))
    nside = nside or 2 ** max(math.ceil(math.log2(max(last, 2) / 2)), 0)
    lmax = min(last, 3 * nside - 1)
    size = len(sets) * (96 * nside**2 + 8 * lmax**2)
    require_memory(2 * size, what, "give it a lower nside, or allow more memory", cap)
    alm = np.zeros((len(sets), (lmax + 1) * (lmax + 2) // 2), complex)
    for out, (ell, m, values) in zip(alm, sets, strict=True):
        out[(m * (2 * lmax + 1 - m) // 2 + ell)[ell <= lmax]] = values[ell <= lmax]
    maps = synthesis(alm[None] if spin else alm[:, None], nside, spin, lmax, thread_count())
    return maps.reshape(len(sets), -1), range(first, lmax + 1)
