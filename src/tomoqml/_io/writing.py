"""The user's output files: checking their paths, replacing them atomically, and HEALPix maps in FITS."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from .._core.errors import InputError
from .._core.types import Array, FilePath
from .._runtime.atomic import atomic_write

#: The value of COORDSYS in a HEALPix header, for each frame.
_COORDSYS = {"Galactic": "G", "equatorial": "C", "ecliptic": "E"}


def check_writable(path: FilePath) -> Path:
    """Return `path`, if a file can be written there. Missing folders do not count against it."""
    try:
        file = Path(path).expanduser()
        target = file.resolve()
        folder = next(parent for parent in target.parents if parent.exists())
        longest = max(len(os.fsencode(part)) for part in target.parts)
        is_folder, is_special = file.is_dir(), file.exists() and not file.is_file()
    except (OSError, TypeError, ValueError, RuntimeError, StopIteration):
        raise InputError(f"{path!r} cannot be the name of a file: choose another") from None
    if longest > 255:
        raise InputError(f"{file} has a name of more than 255 bytes: choose a shorter one")
    if is_special:
        what = "a folder" if is_folder else "a device or a pipe"
        raise InputError(f"{file} is {what}: name a file to write")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {file}, as {folder} is no writable folder: choose another")
    return file


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds.

    This is `atomic_write` for a path that the user gave. It follows links, and explains any failure.
    """
    named = check_writable(path)
    file = named.resolve()
    try:
        with atomic_write(file, named.suffix[:20]) as draft:
            yield draft
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise InputError(
            f"cannot write {file} ({cause}): free space, or choose another place"
        ) from error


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
        if frame in _COORDSYS:
            table.header["COORDSYS"] = _COORDSYS[frame]
        extensions.append(table)
    with replacing(path) as draft:
        fits.HDUList(extensions).writeto(draft)
