"""Full-sky maps as a HEALPix FITS file, with one extension for each."""

import math
from collections.abc import Mapping
from urllib.parse import quote

from ..._core.types import Array, FilePath
from .writing import replacing

_SYSTEMS = {"Galactic": "G", "equatorial": "C", "ecliptic": "E"}


def write_maps(
    path: FilePath, maps: Mapping[str, Array], units: Mapping[str, str | None], frame: str | None
) -> None:
    """Write RING maps. FITS holds only ASCII, so other letters of a name or unit are percent-encoded."""
    from astropy.io import fits

    extensions = [fits.PrimaryHDU()]
    for name, values in maps.items():
        unit = quote((units[name] or "").replace("μ", "u").replace("µ", "u"), safe=" /^*()")
        table = fits.BinTableHDU.from_columns(
            [fits.Column("SIGNAL", "D", unit or None, array=values)]
        )
        nside = math.isqrt(values.size // 12)
        table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
        table.header["EXTNAME"] = quote(name)
        if frame in _SYSTEMS:
            table.header["COORDSYS"] = _SYSTEMS[frame]
        extensions.append(table)
    with replacing(path) as draft:
        fits.HDUList(extensions).writeto(draft)
